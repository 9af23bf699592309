"""The independent inputs of an equation: each component's initial value, and each noise."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.core.sphere import area
from sphxr.equations import Equation
from sphxr.equations.fractional import has_memory
from sphxr.grids.locate import spatial_dims
from sphxr.labels.valid_time import at_one_time, stale_labels
from sphxr.noise import Forcing, Impulses
from sphxr.noise.amplitudes import SpectralTerm, amplitudes_of, is_anisotropic, rates_of
from sphxr.noise.base import Term
from sphxr.noise.forcing import is_changing
from sphxr.noise.impulses import bump_profile
from sphxr.simulate.forcing import in_time
from sphxr.simulate.graph import check_finite
from sphxr.spectra import Spectrum, as_spectrum
from sphxr.spectra.base import last_degree
from sphxr.transforms.coefficients import MODE
from sphxr.transforms.datasets import require_spherical, with_time_coords
from sphxr.transforms.expansion import expand, resolution

_MAX_PROFILE = 2**22


@dataclass(frozen=True, eq=False)
class Input:
    """A random input with uncorrelated coefficients; for a noise, per unit of time.

    Coefficient (l, m) has the variance `variance`·A_l, averaged over m, and the mean
    `mean`·√A_l + `level` at (0, 0) + `field`.
    """

    term: Term | None = None
    """None for the initial value of `component`."""
    component: int = 0
    spectrum: Spectrum | None = None
    mean: float = 0.0
    variance: float = 0.0
    level: float = 0.0
    field: xr.DataArray | None = None
    """Packed, up to `field_lmax`."""
    field_lmax: int = -1

    @property
    def what(self) -> str:
        """What messages call its field."""
        return "the initial field" if self.term is None else "the forcing"

    @property
    def end(self) -> float:
        """The last degree of its series, which may be infinite."""
        if self.spectrum is None:
            return self.field_lmax
        last = last_degree(self.spectrum)
        return math.inf if last is None else last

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
            shared += product(self.mean, np.sqrt(self.powers(l, dimension)))
        return shared


def product(first: Any, second: Any) -> np.ndarray:
    """Multiply so that zero wins: jumps without a variance leave alone what they never hit."""
    with np.errstate(invalid="ignore"):
        return np.where((first == 0) | (second == 0), 0.0, first * second)


def initial_values(equation: Equation, initial: Any) -> dict[int, xr.DataArray | Spectrum]:
    """Return the field or the spectrum of each component that has one, by position."""
    name, components = type(equation).__name__, equation.components
    if isinstance(initial, xr.Dataset):
        initial, names = require_spherical(at_one_time(with_time_coords(initial)))
        initial = {key: initial[key] for key in names}
    if not isinstance(initial, Mapping):
        given = {0: initial}
    elif not components:
        raise TypeError(
            f"initial must be one field or one spectrum, but has the entries {list(initial)}; "
            "select one"
        )
    elif others := [key for key in initial if key not in components]:
        raise ValueError(
            f"{name} has the components {' and '.join(components)}, but initial has {others[0]!r}"
        )
    else:
        given = {components.index(key): value for key, value in initial.items()}
    values = {
        index: at_one_time(value) if _is_field(value) else as_spectrum(value)
        for index, value in sorted(given.items())
        if value is not None
    }
    for value in values.values():
        model = str(getattr(value, "attrs", {}).get("model"))
        if has_memory(equation) and model.startswith(f"{name}("):
            raise ValueError(
                f"{name} has memory, so its own output is no initial value: give the original "
                "field. To treat this field as a new beginning, call .drop_attrs() first"
            )
    return values


def timeless(field: xr.DataArray) -> xr.DataArray:
    """Return a field without the labels that say when it is valid."""
    field = at_one_time(field)
    return field.drop_vars([*stale_labels(field), "time", "noise_step"], errors="ignore")


def _is_field(value: Any) -> bool:
    if not isinstance(value, xr.DataArray):
        return False
    if "l" in value.dims:
        return "m" in value.coords or "m" in value.dims
    return value.ndim > 1 or "m" in value.dims or bool(spatial_dims(value))


@dataclass(frozen=True)
class DegreeRange:
    """The degrees at hand: tables must reach `least`, and nothing past `most` is wanted."""

    least: int
    most: int | None
    dimension: int

    def initial(self, component: int, value: xr.DataArray | Spectrum) -> Input:
        """Return the input of a fixed or a random initial value."""
        if isinstance(value, Spectrum):
            return Input(None, component, self._checked(value), variance=1.0)
        field, lmax = self._packed(value, "the initial field")
        return Input(None, component, field=field, field_lmax=lmax)

    def noise(self, term: Term) -> Input:
        """Return the input of one noise."""
        if is_changing(term := in_time(term)):
            raise ValueError(
                "this closed form needs a steady Forcing; select one time, or study an "
                "exponential method with convergence.in_time"
            )
        if isinstance(term, Forcing):
            field, lmax = self._packed(term.field, "the forcing")
            return Input(term, field=field, field_lmax=lmax)
        if isinstance(term, Impulses):
            return self._impulses(term)
        assert isinstance(term, SpectralTerm)
        mean, variance = rates_of(term) if getattr(term, "rate", 1) else (0.0, 0.0)
        variance = variance if math.isfinite(variance) else math.inf
        mean = mean if math.isfinite(mean) else math.nan
        if not is_anisotropic(term.spectrum):
            return Input(
                term,
                spectrum=self._checked(as_spectrum(term.spectrum)),
                mean=mean,
                variance=variance,
            )
        last = max(self.least, int(term.spectrum["l"].max())) if self.most is None else self.most
        layout = Layout(last, self.dimension)
        amplitudes = amplitudes_of(term.spectrum, layout).packed(layout)
        average = as_spectrum(layout.sum_orders(amplitudes**2) / layout.counts)
        drift = xr.DataArray(product(mean, amplitudes), dims=MODE) if mean else None
        return Input(
            term, 0, average, variance=variance, field=drift, field_lmax=last if mean else -1
        )

    def _impulses(self, term: Impulses) -> Input:
        # A bump at x has the coefficients b_l Y_lm(x), and x is uniform.
        last = self.most
        if last is None:
            last = max(4 * self.least, 1024, math.ceil(18 / math.radians(term.width)))
            if last > _MAX_PROFILE:
                raise ValueError(
                    f"the series of {term!r} runs past l = {_MAX_PROFILE:,}; pass reference="
                )
        profile = bump_profile(term, last, self.dimension) / math.sqrt(area(self.dimension))
        level = term.rate * float(profile[0])
        return Input(term, spectrum=as_spectrum(profile**2), variance=term.rate, level=level)

    def _checked(self, spectrum: Spectrum) -> Spectrum:
        if last_degree(spectrum) is not None:
            spectrum(np.arange(self.least + 1), self.dimension)  # refuses a short table
        return spectrum

    def _packed(self, field: xr.DataArray, what: str) -> tuple[xr.DataArray, int]:
        own = resolution(field)
        if own.dimension != self.dimension:
            raise ValueError(
                f"{what} is on S^{own.dimension}, but dimension={self.dimension}; "
                f"pass dimension={own.dimension}"
            )
        lmax = own.lmax if self.most is None else min(own.lmax, self.most)
        modes = timeless(expand(field, lmax).modes)
        if isinstance(modes.data, np.ndarray):
            check_finite(modes.data, what)
        return modes.astype(np.result_type(checks.working_dtype(modes.dtype), np.float64)), lmax
