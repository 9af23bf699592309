"""The shallow-water equations.

Gravity waves on the layer at rest and friction are the linear part, and all else is one term.
That term works on the unit sphere, with winds times cos(lat): those are scalars of one degree
more, so that all fields of all members share their transforms.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass, fields
from typing import ClassVar, NoReturn

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sphxr.core import Floats, checks, pool
from sphxr.core.layout import Layout
from sphxr.core.reprs import number, product, symbol
from sphxr.core.sphere import eigenvalue
from sphxr.equations.base import ComparedByValue, Equation, refuse_drift
from sphxr.equations.heat import Heat
from sphxr.equations.terms import Breakdown, Fields, Rates, Tendency, Term
from sphxr.labels import maps, units
from sphxr.lazy.blocks import map_fields
from sphxr.linear.by_degree import ByDegree
from sphxr.linear.matrices import matrix
from sphxr.operators import winds
from sphxr.transforms.dealiased import ProductGrid
from sphxr.transforms.drivers import Setting
from sphxr.transforms.expansion import expand, resolution
from sphxr.transforms.resampling import Resampled
from sphxr.transforms.winds import pairs_in

_MEMBERS = 4  # at a time: their maps fill the batches of a transform, and still fit the cache


@dataclass(frozen=True, repr=False, eq=False)
class ShallowWater(ComparedByValue, Equation):
    r"""A thin layer of fluid on a rotating sphere.

    .. math::
        \partial_t \zeta &= -\nabla \cdot [(\zeta + f) \mathbf{v}] \\
        \partial_t \delta &= \mathbf{k} \cdot \nabla \times [(\zeta + f) \mathbf{v}]
                             - \Delta (g \eta + |\mathbf{v}|^2 / 2) \\
        \partial_t \eta &= -\nabla \cdot [(H + \eta - b) \mathbf{v}]

    The fields are the ``vorticity`` :math:`\zeta` and ``divergence`` :math:`\delta` of the wind
    :math:`\mathbf{v}`, per time, and the ``height`` :math:`\eta` of the surface above its level
    at rest. :math:`f = 2 \Omega \sin \phi` at the latitude :math:`\phi`. Each field also has
    friction, and may have a noise: ``noise={"height": Wiener(...)}``.

    A start is a `Dataset` of these fields, and may hold winds in place of the first two. A field
    that is left out is zero. `to_winds` reads the result. The exponential methods keep the
    gravity waves of the layer at rest exact. A `dt` in which the wind or the rotation would
    amplify waves gives a warning: for the wind, when the run is computed.

    Parameters
    ----------
    depth : float
        :math:`H > 0`. Lengths are in the unit of `radius`, and time is in seconds if the run's
        times are timedeltas or dates.
    rotation : float
        :math:`\Omega`, in radians per time: 7.292e-5 for the Earth.
    gravity : float
        :math:`g > 0`.
    radius : float
        The sphere's radius.
    orography : float or DataArray
        :math:`b`, the height of the bottom, as a global map. It is cut off at the run's `lmax`.
        The thickness :math:`H + \eta - b` has to stay positive.
    diffusivity, damping, order : float
        Friction, which acts on each field as in `Heat`.

    Examples
    --------
    A gravity wave of degree :math:`l` has the frequency :math:`\sqrt{g H l (l + 1)} / R`:

    >>> import numpy as np, xarray as xr, sphxr as sx
    >>> start = xr.Dataset({"height": sx.zeros(3)})
    >>> start.height.loc[{"l": 1, "m": 0}] = 1e-6
    >>> layer = sx.ShallowWater(depth=2, gravity=1)
    >>> later = start.sphere.evolve(layer, np.pi / 2, method="exponential-rk4", dt=0.5)
    >>> round(1e6 * float(later.height.sel(l=1, m=0)), 6)
    -1.0
    """

    depth: float
    rotation: float = 0.0
    _: KW_ONLY
    gravity: float = 9.80665
    radius: float = 1.0
    orography: float | xr.DataArray = 0.0
    diffusivity: float = 0.0
    damping: float = 0.0
    order: float = 1.0

    components: ClassVar[tuple[str, ...]] = ("vorticity", "divergence", "height")
    _has_input_for_each: ClassVar[bool] = True
    _takes_terms: ClassVar[bool] = False

    def __post_init__(self) -> None:
        checks.fields(self, checks.positive, "depth", "gravity", "radius", "order")
        checks.fields(self, checks.nonnegative, "diffusivity", "damping")
        checks.fields(self, checks.finite, "rotation")
        checks.fields(self, maps.number_or_map(checks.finite), "orography")

    def _key(self) -> tuple[Hashable, ...]:
        return tuple(maps.key(getattr(self, field.name)) for field in fields(self))

    def drift(self, l: Floats, dimension: int) -> NoReturn:
        """Refuse: the equations do not act on each harmonic alone."""
        refuse_drift(self)

    def balanced(self, flow: xr.Dataset | xr.DataArray) -> xr.Dataset:
        r"""Return the state in which a height balances the rotational part of a flow.

        .. math:: g \Delta \eta = \mathbf{k} \cdot \nabla \times [(\zeta + f) \mathbf{v}]
                  - \Delta |\mathbf{v}|^2 / 2

        Divergence then does not change at first, so the state sets off few gravity waves. For a
        weak flow this is geostrophic balance, in both hemispheres and across the equator.

        Parameters
        ----------
        flow : Dataset or DataArray
            Winds as `helmholtz` takes them, or a vorticity or streamfunction as `to_winds` does.
            It may be lazy, and have other dims such as levels or members.

        Returns
        -------
        Dataset
            ``vorticity``, a ``divergence`` of zero, and the ``height`` of mean zero. They are on
            the flow's grid, or coefficients if it was.

        Examples
        --------
        Under a westerly wind of 20 m/s, the surface drops by a kilometre towards the poles:

        >>> import numpy as np, xarray as xr, sphxr as sx
        >>> zero = sx.zeros(0).sphere.to_grid(sx.Grid.regular(10))
        >>> flow = xr.Dataset({"u": zero + 20 * np.cos(np.radians(zero.lat)), "v": zero})
        >>> state = sx.ShallowWater(8000, 7.292e-5, radius=sx.EARTH_RADIUS).balanced(flow)
        >>> round(float(state.height.sel(lat=0, lon=0) - state.height.sel(lat=90, lon=0)))
        968
        """
        source = winds.vorticity_of(flow, self.radius)
        vorticity, layout = source.modes, source.layout
        shape, dtype = (layout.size,), vorticity.dtype
        term, scale = Fluxes(self.rotation), self.radius**2 / self.gravity
        data = map_fields(
            _balance, vorticity.data, layout, term, scale, shape=shape, dtype=dtype, name="balance"
        )
        height = vorticity.copy(data=data)
        length = "units" in vorticity.attrs and units.times_length("1", self.radius, 1)
        height.attrs = {"long_name": "height"} | ({"units": length} if length else {})
        state = vorticity, xr.zeros_like(vorticity).assign_attrs(long_name="divergence"), height
        return xr.Dataset(dict(zip(self.components, map(source.restore, state), strict=True)))

    def _as_state(self, state: xr.DataArray | xr.Dataset) -> xr.Dataset:
        if isinstance(state, xr.DataArray):  # a wind or a geopotential must not pass for vorticity
            state = state.to_dataset(name=state.name or self.components[0])
        if pairs := pairs_in(state):
            if both := [name for name in self.components[:2] if name in state]:
                raise ValueError(f"the start has {both[0]} and also the winds {pairs[0]}; drop one")
            flow = winds.helmholtz(state, radius=self.radius)
            state = state.drop_vars(pairs[0]).assign(flow[["vorticity", "divergence"]])
        if given := [state[name] for name in self.components if name in state]:
            self._check_thickness(state.get("height"), resolution(given[0]))
        return state

    def _check_thickness(self, height: xr.DataArray | None, layout: Layout) -> None:
        """Refuse a start that is dry somewhere. One that is lazy is left to the first step."""
        if layout.dimension != 2 or (
            height is not None and (height.chunks or height.isnull().any())
        ):
            return
        grid = ProductGrid(layout, 2)
        surface = np.zeros(layout.size) if height is None else expand(height).modes.values.real
        above = surface.reshape(-1, layout.size) - self._bottom(grid)
        least = self.depth + min(grid.synthesise(modes[None]).min() for modes in above)
        checks.positive("the least thickness at the start, depth + height - orography,", least)

    def _bottom(self, grid: ProductGrid) -> np.ndarray:
        """Return the packed orography."""
        if isinstance(self.orography, xr.DataArray):
            return grid.analyse(Resampled("orography", self.orography, grid).smooth[None])[0]
        return self.orography * math.sqrt(4 * math.pi) * np.eye(1, grid.layout.size)[0]

    def _formula(self, field: str | None, fields: tuple[str | None, ...]) -> str:
        flux = r"[(\zeta" + product(2 * self.rotation, r"\sin\phi") + r")\,\mathbf{v}]"
        b = self.orography
        thickness = number(self.depth - b) if isinstance(b, float) else f"{self.depth:g} - b(x)"
        head = rf"\Delta({number(self.gravity)}\,\eta + |\mathbf{{v}}|^2/2)"
        letter, rates = {
            "vorticity": (r"\zeta", rf" - \nabla\cdot{flux}"),
            "divergence": (r"\delta", rf" + \mathbf{{k}}\cdot\nabla\times{flux} - {head}"),
            "height": (r"\eta", rf" - \nabla\cdot[({thickness} + \eta)\,\mathbf{{v}}]"),
        }[str(field)]
        friction = Heat(self.diffusivity, self.damping, self.order)._formula(field, fields)
        return friction.replace(symbol(field), letter).replace("=", "=" + rates)

    def _own_terms(self) -> tuple[Term, ...]:
        return (_Flow(self),)

    def _by_degree(self, l: ArrayLike, dimension: int) -> GravityWaves:
        laplacian = eigenvalue(np.array(l, float), dimension) / self.radius**2
        friction = -(self.diffusivity * laplacian**self.order + self.damping)
        # No wind has a mean vorticity or divergence. Noise adds none, and mass feels none.
        moves, zero = 1.0 * (laplacian > 0), 0 * laplacian
        drift = matrix(
            [friction, zero, zero],
            [zero, friction, self.gravity * laplacian],
            [zero, -self.depth * moves, friction],
        )
        return GravityWaves(drift, np.eye(3) * matrix([moves, moves, zero + 1]))


@dataclass(frozen=True, eq=False)
class GravityWaves(ByDegree):
    """Three entries with one rate of decay, of which the last two oscillate."""

    def propagator(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        drift = self.drift[index]
        rate, push, lift = drift[..., 0, 0], drift[..., 1, 2], drift[..., 2, 1]
        decay, angle = np.exp(rate * h), np.sqrt(-push * lift) * h
        cosine, sine, zero = decay * np.cos(angle), decay * h * np.sinc(angle / np.pi), 0 * decay
        return matrix([decay, zero, zero], [zero, cosine, push * sine], [zero, lift * sine, cosine])


@dataclass(frozen=True, repr=False)
class _Flow(Term):
    """All of the equations that couples the harmonics."""

    layer: ShallowWater

    def _named_maps(self) -> dict[str, xr.DataArray]:
        bottom = self.layer.orography
        return {"orography": bottom} if isinstance(bottom, xr.DataArray) else {}

    def _tendency(self, setting: Setting) -> Fluxes:
        layer = self.layer
        if setting.timeline.is_timed and layer.depth > layer.radius / 10:
            checks.warn(
                f"depth={layer.depth:g} is not shallow beside radius={layer.radius:g}; for the "
                "Earth, pass radius=sx.EARTH_RADIUS, which is in metres"
            )
        bottom = layer._bottom(setting.grid)
        return Fluxes(layer.rotation, layer.depth, bottom)


@dataclass(frozen=True, eq=False)
class Fluxes(Tendency):
    """What the wind's transport of vorticity and mass, and its energy, add to the three fields."""

    rotation: float
    depth: float = math.inf
    bottom: np.ndarray | float = 0.0
    """The packed orography."""

    def __call__(self, u: Fields, given: np.ndarray | None = None) -> Rates:
        from sphxr.transforms.kernels import fluxes

        grid, rates = u.grid, np.empty(u.modes.shape)
        weights, eigenvalues = grid.secants[:, 0] ** 2, eigenvalue(grid.layout.degrees)
        for first in range(0, len(rates), _MEMBERS):
            values, members = self._values(u, first), rates[first : first + _MEMBERS]
            (energies,) = pool.empty(float, (len(values), *grid.mesh.shape))
            for own, energy in zip(values, energies, strict=True):
                fluxes(own, energy, weights)
            members[:, 1] = grid.layout.spread(eigenvalues) * grid.analyse(energies)
            found = grid.analyse(values.reshape(-1, *grid.mesh.shape), grid.wider)
            pairs = found.reshape(len(values), 2, 2, -1)
            for own, (spin, mass) in zip(members, pairs, strict=True):
                own[0], own[2] = grid.convergence(spin), grid.convergence(mass)
                own[1] -= grid.convergence(spin, is_turned=True)
        return Rates(modes=rates)

    def winds(self, u: Fields, given: np.ndarray | None) -> np.ndarray:
        return u.grid.winds(u.modes[:, :2].reshape(len(u.modes), -1))

    def at_rest(self, l: np.ndarray) -> np.ndarray:
        at_pole = 2 * self.rotation * np.array([[0, -1, 0], [1, 0, 0], [0, 0, 0]])  # Coriolis
        return np.multiply.outer(l > 0, at_pole)

    def check(self, u: Fields) -> None:
        for first in range(0, len(u.modes), _MEMBERS):
            self._values(u, first)

    def _values(self, u: Fields, first: int) -> np.ndarray:
        """Return maps of some members' wind, absolute vorticity, and thickness less the depth."""
        grid, states, size = u.grid, u.modes[first : first + _MEMBERS], u.grid.layout.size
        inverse = -1 / eigenvalue(grid.layout.degrees).clip(1)
        modes = np.zeros((len(states), 4, grid.wider.size))
        for own, (vorticity, divergence, height) in zip(modes, states, strict=True):
            grid.add_gradient(own[:2], vorticity, inverse, is_turned=True)
            grid.add_gradient(own[:2], divergence, inverse)
            own[2, 1:size], own[3, :size] = vorticity[1:], height - self.bottom
        modes[:, 2, 2] += 2 * self.rotation * math.sqrt(4 * math.pi / 3)  # sin(lat) is Y₁₀
        values = grid.synthesise(modes.reshape(-1, grid.wider.size), grid.wider)
        values = values.reshape(len(states), 4, *grid.mesh.shape)
        if (is_dry := values[:, 3].min(axis=(1, 2)) <= -self.depth).any():
            raise Breakdown(first + int(is_dry.argmax()), "the layer ran dry", _DRY)
        return values


_DRY = (
    "depth + height - orography is no longer positive. If a shorter dt moves that time, the steps "
    "were too long for the wind; otherwise deepen the layer, or add friction"
)


def _balance(
    vorticity: np.ndarray, layout: Layout, term: Fluxes, scale: float, threads: int
) -> np.ndarray:
    """Return the packed heights whose pressure cancels what `term` adds to the divergence."""
    states = np.zeros((len(vorticity), 3, layout.size))
    states[:, 0] = vorticity
    rates = term(Fields(ProductGrid(layout, 2, threads > 1), states)).modes
    assert rates is not None
    return -scale * rates[:, 1] / layout.spread(eigenvalue(layout.degrees).clip(1))
