"""The size of a noise's coefficients: from a spectrum, or from variances over (l, m)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.noise.base import Term
from sphxr.spectra import Spectrum, as_spectrum, variances


@dataclass(frozen=True, eq=False)
class Amplitudes:
    """√A as a factor for each degree, times one for each coefficient if it is anisotropic."""

    degrees: np.ndarray
    weights: np.ndarray | None = None

    def packed(self, layout: Layout) -> np.ndarray:
        """Return √A for each coefficient."""
        spread = layout.spread(self.degrees)
        return spread if self.weights is None else spread * self.weights


@dataclass(frozen=True, repr=False, eq=False)
class SpectralTerm(Term):
    """A noise whose coefficient (l, m) is √A times a scalar Lévy process."""

    spectrum: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "spectrum", as_variances(self.spectrum))

    @property
    def _rates(self) -> tuple[float, float]:
        """The scalar process's mean and variance per unit of time."""
        return 0.0, 1.0


def rates_of(term: SpectralTerm) -> tuple[float, float]:
    """Return the mean and the variance of the term's scalar process, per unit of time."""
    return term._rates


def as_variances(given: Any) -> Spectrum | xr.DataArray:
    """Return the argument `spectrum` as a Spectrum, or as checked variances over (l, m)."""
    return _variance_table(given) if is_anisotropic(given) else as_spectrum(given)


def is_anisotropic(spectrum: Any) -> bool:
    """Tell whether `spectrum` gives each coefficient its own variance."""
    return isinstance(spectrum, xr.DataArray) and "m" in spectrum.dims


def amplitudes_of(spectrum: Any, layout: Layout) -> Amplitudes:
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
