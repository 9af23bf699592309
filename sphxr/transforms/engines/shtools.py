"""Transforms by the Fortran routines of pyshtools, on Gaussian and Driscoll-Healy grids.

pyshtools fixes the number of longitudes and starts them at 0, so rows are resampled by FFT.
Its routines are not thread-safe and run one at a time.
"""

from __future__ import annotations

import threading
from types import ModuleType

import numpy as np

from sphxr.core.layout import Layout
from sphxr.grids import latitudes
from sphxr.grids.mesh import Mesh, Rings, mirror_signs

LOCK = threading.Lock()
"""Held around every call of a Fortran transform."""

_MAX_DEGREE = 2800  # past this, its Legendre functions lose their accuracy and then overflow
_CONVENTION = {"norm": 4, "csphase": 1}  # orthonormal, without the Condon-Shortley phase


def check(layout: Layout, mesh: Mesh) -> None:
    """Refuse what this engine cannot do."""
    if not isinstance(mesh, Rings) or not (
        mesh.rule == latitudes.GAUSSIAN or (mesh.rule == "DH" and mesh.theta.size % 2 == 0)
    ):
        raise ValueError(
            "engine='pyshtools' works on Gaussian and Driscoll-Healy grids, and this grid is "
            "neither; use engine='auto' or 'ducc'"
        )
    if layout.lmax > _MAX_DEGREE:
        raise ValueError(
            f"lmax={layout.lmax:,} is past the limit of {_MAX_DEGREE:,} for engine='pyshtools'; "
            "use engine='auto' or 'ducc'"
        )
    if layout.lmax > mesh.lmax:
        raise ValueError(
            f"engine='pyshtools' needs a grid that resolves lmax={layout.lmax}, but this one "
            f"stops at {mesh.lmax}; use engine='auto' or 'ducc'"
        )


def synthesise(modes: np.ndarray, layout: Layout, mesh: Rings, threads: int) -> np.ndarray:
    """Return the values of packed coefficients on a mesh."""
    fortran, degree = _fortran(), _native_degree(mesh)
    options = {"lmax": degree, "lmax_calc": layout.lmax, "extend": 0, **_CONVENTION}
    values = np.empty((len(modes), *mesh.shape), modes.dtype)
    nodes, _ = _quadrature(mesh)
    positions, signs = _positions(layout), mirror_signs(layout) if mesh.mirrored else 1
    for index, field in enumerate(modes):
        cilm = np.zeros((2, degree + 1, degree + 1))
        cilm[positions] = field * signs
        with LOCK:
            if mesh.rule == latitudes.GAUSSIAN:
                rows = fortran.MakeGridGLQ(cilm, nodes, **options)
            else:
                rows = fortran.MakeGridDH(cilm, sampling=1, **options)
        rows = resample(rows, mesh.nlon, mesh.phi0, layout.lmax)
        values[index] = mesh.from_standard(rows[::-1] if mesh.mirrored else rows)
    return values


def analyse(values: np.ndarray, layout: Layout, mesh: Rings, threads: int) -> np.ndarray:
    """Return the packed coefficients of fields."""
    fortran, nlat = _fortran(), mesh.theta.size
    options = {"lmax_calc": layout.lmax, **_CONVENTION}
    nlon = 2 * nlat - 1 if mesh.rule == latitudes.GAUSSIAN else nlat
    modes = np.empty((len(values), layout.size))
    nodes, weights = _quadrature(mesh)
    positions, signs = _positions(layout), mirror_signs(layout) if mesh.mirrored else 1
    for index, field in enumerate(mesh.to_standard(values)):
        rows = resample(field[::-1] if mesh.mirrored else field, nlon, -mesh.phi0, layout.lmax)
        with LOCK:
            if mesh.rule == latitudes.GAUSSIAN:
                cilm = fortran.SHExpandGLQ(rows, weights, nodes, **options)
            else:
                cilm = fortran.SHExpandDH(rows, sampling=1, **options)
        modes[index] = cilm[positions] * signs
    return modes


def resample(rows: np.ndarray, nlon: int, shift: float, mmax: int) -> np.ndarray:
    """Return the orders up to `mmax` of periodic rows at `nlon` points, from `shift` radians on."""
    orders = np.fft.rfft(rows.astype(np.float64), norm="forward")[..., : mmax + 1]
    return np.fft.irfft(orders * np.exp(1j * shift * np.arange(mmax + 1)), nlon, norm="forward")


def _fortran() -> ModuleType:
    # With ducc0 installed, the functions in pyshtools.expand are ducc0's.
    from pyshtools.backends import shtools

    return shtools


def _native_degree(mesh: Rings) -> int:
    return latitudes.exact_degree(str(mesh.rule), mesh.theta.size)


def _quadrature(mesh: Rings) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
    if mesh.rule != latitudes.GAUSSIAN:
        return None, None
    fortran = _fortran()
    with LOCK:
        return fortran.SHGLQ(_native_degree(mesh))


def _positions(layout: Layout) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return where each packed coefficient sits in pyshtools' (cosine or sine, l, m) array."""
    l = layout.spread(layout.degrees)
    m = np.arange(layout.size) - l * (l + 1)
    return (m < 0).astype(int), l, np.abs(m)
