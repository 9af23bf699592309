"""Synthesis of ensembles: the maps of a batch share their Legendre functions.

It serves rings that are symmetric about the equator and have room for every order.
"""

from __future__ import annotations

import math
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache

import numpy as np

from sphxr.core.layout import Layout
from sphxr.grids.mesh import Mesh, Rings

# Past this degree, sin(θ)^m underflows on rings that matter.
_MAX_DEGREE = 1279
_MAX_RINGS = 4096
_MIN_RINGS = 16
_MIN_MAPS = 3
# Less work than this does not repay loading the kernel.
_MIN_VALUES = 2**14
_CACHE_BYTES = 2**20
_KEPT_BYTES = 12 * 2**20

_local = threading.local()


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
        from sphxr.transforms.engines import ducc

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
def _plan(lmax: int, colatitudes: bytes) -> tuple[int, int, np.ndarray, tuple[np.ndarray, ...]]:
    """Return the number of symmetric rings, the mesh's first, and the kernels' tables."""
    from sphxr.transforms.engines.batched_kernels import LANES, beginnings, recurrence

    symmetric = _symmetric(np.frombuffer(colatitudes))
    assert symmetric is not None
    theta, first = symmetric
    half = theta[: LANES * math.ceil(theta.size / (2 * LANES))]
    slopes, scales = recurrence(lmax)
    whole = np.round(np.cos(half))
    rests = [-2 * np.sin(half / 2) ** 2, 2 * np.cos(half / 2) ** 2]
    x = np.array([whole, np.select([whole > 0, whole < 0], rests, np.cos(half))])
    return theta.size, first, scales, (x, slopes, *beginnings(x, np.sin(half), slopes, 1e-18))


def _work_space(dtype: np.dtype, *shapes: tuple[int, ...]) -> list[np.ndarray]:
    """Return uninitialised arrays on cache lines, which a thread reuses if they are small."""
    sizes = [64 * math.ceil(math.prod(shape) * dtype.itemsize / 64) for shape in shapes]
    raw = getattr(_local, "raw", None)
    if raw is None or raw.size < sum(sizes) + 64:
        raw = np.empty(max(sum(sizes) + 64, _KEPT_BYTES), np.uint8)
        if raw.size == _KEPT_BYTES:
            _local.raw = raw
    starts = np.cumsum([-raw.ctypes.data % 64, *sizes])
    return [np.ndarray(shape, dtype, raw, at) for shape, at in zip(shapes, starts, strict=False)]


def _fill(values: np.ndarray, modes: np.ndarray, lmax: int, mesh: Rings) -> None:
    """Go tile by tile, so that the Fourier coefficients never leave the cache."""
    from ducc0.fft import r2r_fftpack

    from sphxr.transforms.engines.batched_kernels import GROUP, LANES, by_order, legendre_sums

    rings, first, scales, tables = _plan(lmax, mesh.theta.tobytes())
    wanted = _CACHE_BYTES // (2 * LANES * mesh.nlon * modes.itemsize)
    groups = max(1, min(wanted // GROUP, math.ceil(len(modes) / GROUP)))
    fourier, table, columns = _work_space(
        modes.dtype,
        # The spare row keeps the maps from competing for the same cache sets.
        (groups * GROUP, 2, mesh.nlon + 1, LANES),
        (lmax + 1, LANES),
        (groups, (lmax + 1) * (lmax + 2) // 2, 2 * GROUP),
    )
    fourier[:, :, 2 * lmax + 1 :] = 0
    spectra = fourier[:, :, :-1].swapaxes(2, 3)
    for start in range(0, len(modes), groups * GROUP):
        part, out = (array[start : start + groups * GROUP] for array in (modes, values))
        by_order(columns, part, scales, float(mesh.phi0))
        for tile in range(math.ceil(rings / (2 * LANES))):
            legendre_sums(fourier, columns[: math.ceil(len(part) / GROUP)], table, tile, *tables)
            for side, row in enumerate([tile * LANES - first, rings - (tile + 1) * LANES - first]):
                low, high = max(row, 0), min(row + LANES, out.shape[1])
                source = spectra[: len(part), side, low - row : high - row]
                r2r_fftpack(source, (2,), False, False, out=out[:, low:high])
