"""The heat equation."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import lapack

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.core.reprs import product, symbol
from sphxr.core.sphere import eigenvalue
from sphxr.equations.base import ComparedByValue, Equation, is_plain, refuse_drift
from sphxr.labels import maps
from sphxr.linear.by_degree import ByDegree, Decay
from sphxr.linear.matrices import Basis, matrix_of
from sphxr.transforms.dealiased import ProductGrid
from sphxr.transforms.drivers import Setting
from sphxr.transforms.resampling import Resampled


@dataclass(frozen=True, repr=False, eq=False)
class Heat(ComparedByValue, Equation):
    r"""The heat equation, with optional damping, powers of the Laplacian and geography.

    .. math:: C\, du = -\left(\kappa\,(-\Delta)^p + \gamma\right) u\, dt + dL

    On :math:`S^n`, degree :math:`l` decays at the rate
    :math:`(\kappa\,(l(l+n-1)/R^2)^p + \gamma) / C`.

    On :math:`S^2`, each of :math:`C`, :math:`\kappa` and :math:`\gamma` may be a map: a global
    field, or its coefficients. With a map of :math:`\kappa`, diffusion is
    :math:`\nabla \cdot (\kappa \nabla u)`.

    Parameters
    ----------
    diffusivity : float or DataArray
        :math:`\kappa \ge 0`, in length to the power 2p per time: m²/s with a radius in
        metres, ``order=1``, and timedeltas or dates as times. A map needs ``order=1``.
    damping : float or DataArray
        :math:`\gamma \ge 0`, per time.
    order : float
        :math:`p > 0`. Above 1 it is hyperdiffusion, below 1 a fractional Laplacian.
    radius : float
        :math:`R`, the sphere's radius.
    capacity : float or DataArray
        :math:`C > 0`. The units above are for :math:`C = 1`. All else, the noise and any added
        terms too, is divided by it: with J/(m² K), they are fluxes in W/m².

    Examples
    --------
    >>> import sphxr as sx
    >>> start = sx.zeros(2)
    >>> start.loc[{"l": 1, "m": 0}] = 1.0
    >>> later = start.sphere.evolve(sx.Heat(), 0.5)
    >>> round(float(later.sel(l=1, m=0)), 6)  # exp(-2 * 0.5)
    0.367879
    """

    diffusivity: Any = 1.0
    damping: Any = 0.0
    order: float = 1.0
    radius: float = 1.0
    _: KW_ONLY
    capacity: Any = 1.0

    def __post_init__(self) -> None:
        checks.fields(self, maps.number_or_map(checks.nonnegative), "diffusivity", "damping")
        checks.fields(self, checks.positive, "order", "radius")
        checks.fields(self, maps.number_or_map(checks.positive), "capacity")
        if maps.is_map(self.diffusivity) and self.order != 1:
            raise ValueError(f"a map of diffusivity needs order=1, but order is {self.order:g}")

    def __hash__(self) -> int:
        return hash(self._key()[:4])

    def _key(self) -> tuple[Hashable, ...]:
        values = self.diffusivity, self.damping, self.order, self.radius, self.capacity
        return tuple(map(maps.key, values))

    def drift(self, l: NDArray[np.float64], dimension: int) -> NDArray[np.float64]:
        """Return minus the decay rate of each degree."""
        if self._named_maps():
            refuse_drift(self)
        laplacian = eigenvalue(l, dimension) / self.radius**2
        return -(self.diffusivity * laplacian**self.order + self.damping) / self.capacity

    def noise_input(self, l: NDArray[np.float64], dimension: int) -> ArrayLike:
        """Return the reciprocal of the capacity."""
        if self._named_maps():
            refuse_drift(self)
        return np.divide(super().noise_input(l, dimension), self.capacity)

    def _formula(self, field: str | None, fields: tuple[str | None, ...]) -> str:
        u, kappa = symbol(field), self.diffusivity
        if maps.is_map(kappa):
            spread = rf" + \nabla\cdot(\kappa(x)\,\nabla {u})"
        elif self.order == 1:
            spread = product(kappa, rf"\Delta {u}")
        else:
            spread = product(-kappa, rf"(-\Delta)^{{{self.order:g}}} {u}")
        decay = rf" - \gamma(x)\,{u}" if maps.is_map(self.damping) else product(-self.damping, u)
        return product(self.capacity, rf"\partial_t {u}", "C") + " =" + spread + decay

    def _named_maps(self) -> dict[str, xr.DataArray]:
        names = "capacity", "diffusivity", "damping"
        return {name: getattr(self, name) for name in names if maps.is_map(getattr(self, name))}

    def _discretised(self, setting: Setting) -> ByDegree | Medium:
        if not self._named_maps():
            return super()._discretised(setting)
        if not is_plain(self, Heat):
            raise TypeError(
                f"{type(self).__name__} changes the drift of Heat, so it cannot have maps"
            )
        grid, weights = setting.grid, {}
        for name, given in self._named_maps().items():
            check = checks.positive if name == "capacity" else checks.nonnegative
            weights[name] = Resampled(name, given, grid, check).weights()
        rates = np.zeros(grid.layout.lmax + 1)
        if "diffusivity" in weights:
            weights["diffusivity"] = weights["diffusivity"] / self.radius**2
        else:
            rates += (
                self.diffusivity * (eigenvalue(grid.layout.degrees) / self.radius**2) ** self.order
            )
        if "damping" not in weights:
            rates += self.damping
        capacity = weights.get("capacity", self.capacity)
        return Medium(grid, capacity, rates, weights.get("diffusivity"), weights.get("damping"))


@dataclass(frozen=True, eq=False)
class Medium:
    """`Heat` with maps, as M du = -K u dt + dL. Both matrices are symmetric.

    The maps may ring below zero, but M is positive definite and K semidefinite.
    """

    grid: ProductGrid
    capacity: np.ndarray | float
    rates: np.ndarray
    """The part of K that comes from numbers, by degree."""
    diffusivity: np.ndarray | None
    """The map, over the square of the radius."""
    damping: np.ndarray | None

    @property
    def speeds(self) -> np.ndarray:
        """The rates by which the part is judged to be graded. Seeds rest on maps not counting."""
        return self.rates

    @property
    def averaged(self) -> ByDegree:
        """The system with each map replaced by its mean."""
        gains = np.full(self.rates.size, 1 / np.mean(self.capacity))
        return Decay.of(self.mean_rates * gains, gains)

    def coordinates(self, layout: Layout, has_modes: bool) -> tuple[Basis, np.ndarray]:
        """Return a basis in which M is 1, and the drift in it."""
        # By Cholesky's factor the first coordinate is ∫ capacity u. Without damping its row and
        # column of K are exactly zero, and stay so, which conserves it over any time.
        lower = np.linalg.cholesky(matrix_of(lambda rows: self.times(rows, 1, 0), layout.size))
        inverse = np.ascontiguousarray(lapack.dtrtri(lower, lower=True)[0])
        stiffness = matrix_of(lambda rows: self.times(rows, 0, 1), layout.size)
        return Basis(lower, inverse, inverse.T.copy()), -inverse @ stiffness @ inverse.T

    @property
    def mean_rates(self) -> np.ndarray:
        """K by degree, with each map replaced by its mean."""
        diffusivity, damping = (
            0.0 if values is None else max(values.mean(), 0.0)
            for values in (self.diffusivity, self.damping)
        )
        return self.rates + diffusivity * eigenvalue(self.grid.layout.degrees) + damping

    def times(self, modes: np.ndarray, mass: float, stiffness: float) -> np.ndarray:
        """Return (mass M + stiffness K) times each row of packed `modes`."""
        grid = self.grid
        result = modes * grid.layout.spread(stiffness * self.rates)
        local = mass * self.capacity if mass else 0.0
        if stiffness and self.damping is not None:
            local = local + stiffness * self.damping
        result += grid.weighted(modes, local) if np.ndim(local) else local * modes
        if stiffness and self.diffusivity is not None:
            result -= stiffness * grid.divergence(self.diffusivity * grid.gradient(modes))
        return result
