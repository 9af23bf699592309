"""Between our coefficients and the (2, l, m) arrays of geodesy, in any normalisation.

Such an array holds the cosine and sine terms of a real field, or the terms in e^(imφ) and
e^(-imφ) of a complex one, where Y(l, -m) = (-1)^m conj(Y(l, m)).
"""

from __future__ import annotations

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.transforms.coefficients import coordinates

NORMALIZATIONS = ("4pi", "ortho", "schmidt", "unnorm")


def check_convention(normalization: str, csphase: int) -> None:
    """Refuse anything but pyshtools' names for a normalisation and a phase."""
    checks.choice("normalization", normalization, NORMALIZATIONS)
    if isinstance(csphase, bool) or np.ndim(csphase) or csphase not in (1, -1):
        raise ValueError(
            "csphase must be 1 (without the Condon-Shortley phase) or -1 (with it), "
            f"but got {checks.describe(csphase)}"
        )


def from_cilm(cilm: np.ndarray, normalization: str, csphase: int) -> np.ndarray:
    """Turn (..., 2, l, m) into our (..., l, m) table of the same function."""
    lmax = cilm.shape[-1] - 1
    complex_basis = np.iscomplexobj(cilm)
    scaled = _rescale(cilm, _factors(lmax, normalization, csphase, complex_basis))
    cosine, sine = scaled[..., 0, :, 1:], scaled[..., 1, :, 1:]
    if complex_basis:
        plus, minus = cosine / np.sqrt(2), sine * _signs(lmax)[1:] / np.sqrt(2)
        cosine, sine = plus + minus, 1j * (plus - minus)
    return np.concatenate([sine[..., ::-1], scaled[..., 0, :, :1], cosine], axis=-1)


def to_cilm(table: np.ndarray, normalization: str, csphase: int) -> np.ndarray:
    """Turn our (l, m) table into (2, l, m) in double precision: the inverse of `from_cilm`."""
    lmax = table.shape[0] - 1
    complex_basis = np.iscomplexobj(table)
    cilm = np.stack([table[:, lmax:], table[:, lmax::-1]]) * np.float64(1)
    cilm[1, :, 0] = 0
    if complex_basis:
        cosine, sine = cilm[..., 1:] / np.sqrt(2)
        cilm[..., 1:] = cosine - 1j * sine, (cosine + 1j * sine) * _signs(lmax)[1:]
    return _rescale(cilm, 1 / _factors(lmax, normalization, csphase, complex_basis))


def labelled(table: np.ndarray, *leading: str) -> xr.DataArray:
    """Return a (..., l, m) table with its coordinates."""
    coords = coordinates(Layout(table.shape[-2] - 1))
    return xr.DataArray(table, dims=(*leading, "l", "m"), coords=coords)


def _signs(lmax: int) -> np.ndarray:
    return 1.0 - 2.0 * (np.arange(lmax + 1) % 2)


def _rescale(cilm: np.ndarray, factors: np.ndarray) -> np.ndarray:
    used = np.tri(cilm.shape[-1], dtype=bool) & (cilm != 0)
    if (used & np.isinf(factors)).any():
        raise ValueError(
            f"unnormalised coefficients up to l = {cilm.shape[-1] - 1} overflow when normalised; "
            "check the normalization"
        )
    return np.multiply(cilm, factors, out=np.zeros_like(cilm), where=used)


def _factors(lmax: int, normalization: str, csphase: int, complex_basis: bool) -> np.ndarray:
    """Return each harmonic (l, m ≥ 0) of the convention as a multiple of the orthonormal one."""
    l, m = np.ogrid[: lmax + 1, : lmax + 1]
    factors = np.full((lmax + 1, 1), 1.0 if normalization == "ortho" else np.sqrt(4 * np.pi))
    if normalization in ("schmidt", "unnorm"):
        factors = factors / np.sqrt(2 * l + 1)
    if normalization == "unnorm":
        # √((l+m)! / (l-m)!), as a running product over m.
        steps = np.where((m > 0) & (m <= l), (l + m) * (l - m + 1), 1)
        with np.errstate(over="ignore"):
            factors = factors * np.cumprod(np.sqrt(steps), axis=1)
        if not complex_basis:
            factors[:, 1:] /= np.sqrt(2)
    return factors * _signs(lmax) if csphase == -1 else factors
