"""The base class of linear equations."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import TYPE_CHECKING, ClassVar, NoReturn

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from sphxr.core.reprs import dataclass_repr
from sphxr.linear.by_degree import ByDegree, Decay, Spiral
from sphxr.transforms.drivers import Setting

if TYPE_CHECKING:
    from sphxr.equations.fractional import Memory
    from sphxr.equations.heat import Medium
    from sphxr.equations.terms import Term


class Equation(ABC):
    r"""A linear equation that acts on each spherical harmonic alone.

    Every coefficient of degree :math:`l` follows

    .. math:: du = D_l\, u\, dt + b_l\, dL,

    where :math:`u` is a real number, a complex number or a real vector. A subclass gives
    :math:`D_l` in `drift`. Exact sampling, the noises, `moments` and storage follow from it.
    The terms `Reaction`, `Advection` and `Barotropic` can be added to it with ``+``. For
    several fields that each have a noise and terms of their own, see `System`.

    Attributes
    ----------
    components : tuple of str
        For a vector :math:`u`, the names of its entries, which become the variables of the
        `Dataset` that `evolve` returns. Empty for a scalar.

    Notes
    -----
    A system may be stiff, and its components may differ greatly in size. With up to 50 of them,
    each covariance is right to 2e-9 of the product of its two standard deviations.

    Examples
    --------
    A pattern-forming equation, in which the degrees near 8 decay the slowest:

    >>> from dataclasses import dataclass
    >>> import sphxr as sx
    >>> @dataclass(frozen=True)
    ... class SwiftHohenberg(sx.Equation):
    ...     peak: int = 8
    ...     def drift(self, l, dimension):
    ...         return -0.1 - (1 - l * (l + 1) / (self.peak * (self.peak + 1))) ** 2
    >>> noise = sx.Wiener(sx.PowerLaw(0))
    >>> run = sx.zeros(20).sphere.evolve(SwiftHohenberg(), 50, noise=noise, samples=200, seed=0)
    >>> int(run.sphere.power_spectrum().mean("sample").idxmax("l"))
    8
    """

    components: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def drift(self, l: NDArray[np.float64], dimension: int) -> ArrayLike:
        r"""Return :math:`D_l`, per unit of time.

        Parameters
        ----------
        l : ndarray
            Degrees, as a 1-D array of floats.
        dimension : int
            The n of the sphere :math:`S^n`, where :math:`-\Delta` is :math:`l(l+n-1)`.

        Returns
        -------
        array_like
            Real or complex of shape ``(len(l),)``, or, with k `components`, real of shape
            ``(len(l), k, k)``.
        """

    def noise_input(self, l: NDArray[np.float64], dimension: int) -> ArrayLike:
        """Return :math:`b_l`: by default 1, or the last unit vector.

        The arguments are those of `drift`. The result broadcasts to ``(len(l),)``, or with
        k `components` to ``(len(l), k)``.
        """
        return np.eye(len(self.components))[-1] if self.components else 1.0

    def __add__(self, other: Equation) -> Equation:
        from sphxr.equations.terms import EquationSum, parts_of

        if not isinstance(other, Equation):
            return NotImplemented
        return EquationSum(parts_of(self) + parts_of(other))

    def __radd__(self, other: int) -> Equation:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __repr__(self) -> str:
        return dataclass_repr(self)

    def _repr_latex_(self) -> str | None:
        from sphxr.equations.terms import model_of

        try:
            return model_of(self).latex()
        except (TypeError, ValueError):  # no whole model yet, such as a lone Coupling
            return None

    # The rest is what a model asks of its equation. See `Model`, which takes it apart.

    _takes_terms: ClassVar[bool] = True
    _has_input_for_each: ClassVar[bool] = False
    """Whether each of the `components` has an input of its own, for its noise and its terms."""

    def _side_by_side(self) -> tuple[Equation, ...]:
        """Return the equations that stand side by side in this one. Each may have terms."""
        return (self,)

    def _own_terms(self) -> tuple[Term, ...]:
        """Return the terms that belong to it, and act on all its fields."""
        return ()

    def _as_state(self, given: xr.DataArray | xr.Dataset) -> xr.DataArray | xr.Dataset:
        """Return a user's initial state in the `components`, or refuse it."""
        if isinstance(given, xr.Dataset) or not self._has_input_for_each:
            return given
        is_field = given.name in self.components
        return given.to_dataset(name=given.name if is_field else self.components[0])

    def _named_maps(self) -> dict[str, xr.DataArray]:
        """Return its parameters that are maps, by what messages call them."""
        return {}

    def _formula(self, field: str | None, fields: tuple[str | None, ...]) -> str | None:
        """Return the LaTeX for one of `fields`, without noise. A term gives only what it adds."""
        return None

    def _as_memory(self) -> Memory | None:
        """Return what it has in place of a propagator, if its future depends on its past."""
        return None

    def _last_degree(self) -> float:
        """Return the highest degree for which it has a drift."""
        return math.inf

    def _has_timedelta(self) -> bool:
        """Tell whether a parameter is a timedelta, which plain numbers as times cannot match."""
        return False

    def _discretised(self, setting: Setting) -> ByDegree | Medium:
        """Return a linear part for one run."""
        return self._by_degree(setting.layout.degrees, setting.layout.dimension)

    def _by_degree(self, l: ArrayLike, dimension: int) -> ByDegree:
        """Return the system of the degrees `l`, in closed form where there is one."""
        degrees = np.array(l, np.float64)
        k = len(self.components)
        drift = tabulate(self, "drift", degrees, dimension, (k, k) if k else ())
        gain = tabulate(self, "noise_input", degrees, dimension, (k,) if k else ())
        is_complex = np.iscomplexobj(drift) or np.iscomplexobj(gain)
        if k and is_complex:
            raise TypeError(f"{self!r} has components, so its drift and noise_input must be real")
        if k:
            return ByDegree(drift, gain[..., None])
        return Spiral.of(drift, gain) if is_complex else Decay.of(-drift, gain)


class ComparedByValue(ABC):
    """Equality and a hash for an equation whose parameters may be arrays."""

    @abstractmethod
    def _key(self) -> Hashable:
        """Return its parameters in a form that compares and hashes."""

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ComparedByValue) or type(other) is not type(self):
            return NotImplemented
        return self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


def refuse_drift(equation: Equation) -> NoReturn:
    """Say that `equation` cannot be taken degree by degree."""
    raise TypeError(f"{equation!r} couples the harmonics, so it has no drift for each degree")


def is_plain(equation: Equation, owner: type[Equation]) -> bool:
    """Tell whether the closed forms of `owner` hold: a subclass may change its terms."""
    kind = type(equation)
    return kind.drift is owner.drift and kind.noise_input is owner.noise_input


def tabulate(
    equation: Equation, method: str, degrees: np.ndarray, dimension: int, shape: tuple[int, ...]
) -> np.ndarray:
    """Return "drift" or "noise_input" for each degree, checked to be finite and of `shape`."""
    values = np.asarray(getattr(equation, method)(degrees, dimension)) * 1.0
    name, wanted = f"{type(equation).__name__}.{method}", (degrees.size, *shape)
    if values.shape not in (wanted, shape):
        raise ValueError(
            f"{name} must have the shape {wanted} for {degrees.size} degrees and "
            f"components={equation.components}, but has {values.shape}"
        )
    values = np.broadcast_to(values, wanted).astype(np.result_type(values, np.float64))
    bad = ~np.isfinite(values).reshape(degrees.size, -1).all(axis=1)
    if bad.any():
        raise ValueError(f"{name} is not finite at l = {degrees[bad][0]:.0f}")
    return values
