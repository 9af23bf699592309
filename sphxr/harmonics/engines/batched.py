"""Synthesis of ensembles: the maps of a batch share their Legendre functions.

It serves rings that are symmetric about the equator and have room for every order.
"""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache

import numpy as np

from sphxr.core.layout import Layout
from sphxr.harmonics.mesh import Mesh, Rings

# Past this degree, sin(θ)^m underflows on rings that matter.
_MAX_DEGREE = 1279
_MAX_RINGS = 4096
_MIN_RINGS = 16
_MIN_MAPS = 3
# Less work than this does not repay loading the kernel.
_MIN_VALUES = 2**14
_CACHE_BYTES = 2**19
_SHARED_MAPS = 8


def fits(layout: Layout, mesh: Mesh) -> bool:
    """Tell whether this engine can serve a mesh."""
    return (
        isinstance(mesh, Rings)
        and layout.lmax <= _MAX_DEGREE
        and mesh.nlon > 2 * layout.lmax
        and _MIN_RINGS <= mesh.theta.size <= _MAX_RINGS
        and _symmetric(mesh.theta) is not None
    )


def synthesise(modes: np.ndarray, layout: Layout, mesh: Rings, threads: int) -> np.ndarray:
    """Return the values of packed coefficients; ducc0 is faster for very few maps."""
    if len(modes) < _MIN_MAPS or modes.size < _MIN_VALUES:
        from sphxr.harmonics.engines import ducc

        return ducc.synthesise(modes, layout, mesh, threads)
    modes = np.require(modes, requirements=["C", "W"])
    values = np.empty((len(modes), mesh.theta.size, mesh.nlon), modes.dtype)
    step = 4 * math.ceil(len(modes) / (4 * threads))
    if step >= len(modes):
        _fill(values, modes, layout.lmax, mesh)
    else:
        parts = [slice(first, first + step) for first in range(0, len(modes), step)]
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda part: _fill(values[part], modes[part], layout.lmax, mesh), parts))
    return values if mesh.columns is None else np.take(values, mesh.columns, axis=-1)


def _symmetric(theta: np.ndarray) -> tuple[np.ndarray, int] | None:
    """Return mirror-symmetric colatitudes that hold `theta`, and where it starts in them."""
    for before, after in (([], []), ([np.pi - theta[-1]], []), ([], [np.pi - theta[0]])):
        rows = np.concatenate([before, theta, after])  # a grid may lack one pole
        if np.abs(rows + rows[::-1] - np.pi).max() < 2e-15:
            return rows, len(before)
    return None


@lru_cache(maxsize=4)
def _plan(lmax: int, colatitudes: bytes) -> tuple[int, int, tuple[np.ndarray, ...]]:
    """Return the number of symmetric rings, the mesh's first, and the kernel's tables."""
    from sphxr.harmonics.engines.batched_kernels import LANES, beginnings, recurrence

    symmetric = _symmetric(np.frombuffer(colatitudes))
    assert symmetric is not None
    theta, first = symmetric
    half = theta[: LANES * math.ceil(theta.size / (2 * LANES))]
    slopes, scales = recurrence(lmax)
    whole = np.round(np.cos(half))
    rests = [-2 * np.sin(half / 2) ** 2, 2 * np.cos(half / 2) ** 2]
    x = np.array([whole, np.select([whole > 0, whole < 0], rests, np.cos(half))])
    return theta.size, first, (x, slopes, scales, *beginnings(x, np.sin(half), slopes, 1e-18))


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return zeros that start on a cache line."""
    size = math.prod(shape)
    raw = np.zeros(size + 16, dtype)
    skip = -raw.ctypes.data % 64 // raw.itemsize
    return raw[skip : skip + size].reshape(shape)


def _fill(values: np.ndarray, modes: np.ndarray, lmax: int, mesh: Rings) -> None:
    import ducc0

    from sphxr.harmonics.engines.batched_kernels import GROUP, LANES, legendre_sums

    rings, first, tables = _plan(lmax, mesh.theta.tobytes())
    wanted = max(_SHARED_MAPS, _CACHE_BYTES // values[0].nbytes)
    groups = math.ceil(min(wanted, len(modes)) / GROUP)
    batch, line = groups * GROUP, 64 // modes.itemsize
    # Rows of an odd number of cache lines do not compete for the same cache sets.
    fourier = _aligned((batch, mesh.nlon + 1, line * (math.ceil(rings / line) | 1)), modes.dtype)
    table = _aligned((lmax + 1, LANES), modes.dtype)
    columns = _aligned((groups, lmax + 1, 2 * GROUP), modes.dtype)
    for start in range(0, len(modes), batch):
        part = modes[start : start + batch]
        legendre_sums(fourier, part, table, columns, rings, float(mesh.phi0), *tables)
        source = fourier[: len(part), 1:, first : first + mesh.theta.size].swapaxes(1, 2)
        ducc0.fft.r2r_fftpack(source, (2,), False, False, out=values[start : start + batch])
