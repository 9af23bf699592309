"""Means and variances: of a noise, or of an initial field."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeGuard

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.labels.valid_time import at_one_time, stale_labels
from sphxr.linear.system import Amplitudes
from sphxr.spectra.base import Spectrum, SpectrumLike, as_spectrum, last_degree, variances
from sphxr.transforms.expansion import expand, resolution

if TYPE_CHECKING:
    from sphxr.noise.base import Drive


@dataclass(frozen=True, eq=False)
class Input:
    """A random input with uncorrelated coefficients; for a noise, per unit of time.

    Coefficient (l, m) has the variance `variance`·A_l, averaged over m, and the mean
    `mean`·√A_l + `level` at (0, 0) + `field`.
    """

    drive: Drive | None = None
    """None for the initial value of `component`."""
    component: int = 0
    spectrum: Spectrum | None = None
    mean: float = 0.0
    variance: float = 0.0
    level: float = 0.0
    field: xr.DataArray | None = None
    """Packed, up to `field_lmax`."""
    field_lmax: int = -1

    table: xr.DataArray | None = None
    """The variances over (l, m), if they differ within a degree."""
    column: np.ndarray | None = None
    """For one independent part of a joint noise, its weight at each partner's input, by degree."""
    is_shared: bool = False
    """Whether one scalar process drives all coefficients."""
    is_local: bool = False
    """Whether a jump is an event at one place. Then `spectrum` is cut off where it has faded."""

    @property
    def what(self) -> str:
        """What messages call its field."""
        return "the initial field" if self.drive is None else "the forcing"

    @property
    def end(self) -> float:
        """The last degree of its series, which may be infinite."""
        if self.spectrum is None:
            return self.field_lmax
        last = last_degree(self.spectrum)
        return math.inf if last is None else last

    @property
    def has_mean(self) -> bool:
        """Whether its mean exists."""
        return not math.isnan(self.mean) and not (
            self.field is not None and self.field.isnull().any()
        )

    def powers(self, l: np.ndarray, dimension: int) -> np.ndarray:
        """Return A_l, which is zero past the end of a table."""
        values, inside = np.zeros(l.size), l <= self.end
        if self.spectrum is not None and inside.any():
            values[inside] = self.spectrum(l[inside], dimension)
        return values

    def means(self, l: np.ndarray, dimension: int) -> np.ndarray:
        """Return the mean that all coefficients of a degree share."""
        shared = np.where(l == 0, self.level, 0.0)
        if self.mean:
            shared += zero_wins(self.mean, np.sqrt(self.powers(l, dimension)))
        return shared

    def amplitudes(self, layout: Layout) -> np.ndarray:
        """Return √A for each coefficient."""
        if self.table is not None:
            return amplitudes_of(self.table, layout).packed(layout)
        return layout.spread(np.sqrt(self.powers(layout.degrees, layout.dimension)))


def zero_wins(first: ArrayLike, second: ArrayLike) -> np.ndarray:
    """Multiply so that zero wins: jumps without a variance leave alone what they never hit."""
    with np.errstate(invalid="ignore"):
        return np.where(np.equal(first, 0) | np.equal(second, 0), 0.0, np.multiply(first, second))


def timeless(field: xr.DataArray) -> xr.DataArray:
    """Return a field without the labels that say when it is valid."""
    field = at_one_time(field)
    return field.drop_vars([*stale_labels(field), "time", "noise_step"], errors="ignore")


@dataclass(frozen=True)
class DegreeRange:
    """The degrees at hand: tables must reach `least`, and nothing past `most` is wanted."""

    least: int
    most: int | None
    dimension: int

    def initial(self, component: int, value: xr.DataArray | Spectrum) -> Input:
        """Return the input of a fixed or a random initial value."""
        if isinstance(value, Spectrum):
            return Input(None, component, self.checked(value), variance=1.0)
        field, lmax = self.packed(value, "the initial field")
        return Input(None, component, field=field, field_lmax=lmax)

    def checked(self, spectrum: Spectrum) -> Spectrum:
        """Return a spectrum, unless it is too short a table."""
        if last_degree(spectrum) is not None:
            spectrum(np.arange(self.least + 1), self.dimension)
        return spectrum

    def packed(self, field: xr.DataArray, what: str) -> tuple[xr.DataArray, int]:
        """Return a field's packed coefficients in double precision, and their lmax."""
        own = resolution(field)
        if own.dimension != self.dimension:
            raise ValueError(
                f"{what} is on S^{own.dimension}, but dimension={self.dimension}; "
                f"pass dimension={own.dimension}"
            )
        lmax = own.lmax if self.most is None else min(own.lmax, self.most)
        modes = timeless(expand(field, lmax).modes)
        if isinstance(modes.data, np.ndarray):
            checks.coefficients(modes.data, what)
        return modes.astype(np.result_type(checks.working_dtype(modes.dtype), np.float64)), lmax


def as_variances(given: SpectrumLike) -> Spectrum | xr.DataArray:
    """Return the argument `spectrum` as a Spectrum, or as checked variances over (l, m)."""
    return _variance_table(given) if is_anisotropic(given) else as_spectrum(given)


def is_anisotropic(spectrum: object) -> TypeGuard[xr.DataArray]:
    """Tell whether `spectrum` gives each coefficient its own variance."""
    return isinstance(spectrum, xr.DataArray) and "m" in spectrum.dims


def amplitudes_of(spectrum: SpectrumLike, layout: Layout) -> Amplitudes:
    """Return √A for `layout`, from a spectrum or from variances over (l, m)."""
    if not is_anisotropic(spectrum):
        return Amplitudes(np.sqrt(variances(spectrum, layout.lmax, layout.dimension)))
    for dim, labels in (("l", layout.degrees), ("m", layout.orders)):
        absent = np.setdiff1d(labels, spectrum[dim].values)
        if absent.size:
            raise ValueError(
                f"the variances lack {dim} = {absent[0]}, which lmax={layout.lmax} "
                f"on S^{layout.dimension} needs; extend them or lower lmax"
            )
    values = layout.pack(spectrum.sel(l=layout.degrees, m=layout.orders).values)
    bad = np.flatnonzero(~(np.isfinite(values) & (values >= 0)))
    if bad.size:
        raise ValueError(
            "the variances must be finite and not negative, but are "
            f"{values[bad[0]]:g} at l = {layout.spread(layout.degrees)[bad[0]]}"
        )
    return Amplitudes(np.ones(layout.lmax + 1), np.sqrt(values))


def _variance_table(table: xr.DataArray) -> xr.DataArray:
    if set(table.dims) != {"l", "m"} or not {"l", "m"} <= set(table.coords):
        raise ValueError(
            "anisotropic variances need exactly the labelled dims 'l' and 'm', "
            f"but have {table.dims}"
        )
    if checks.working_dtype(table.dtype).kind == "c":
        raise TypeError("anisotropic variances must be real, but are complex")
    return table.transpose("l", "m").compute().astype(np.float64)
