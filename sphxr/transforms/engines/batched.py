"""Transforms of ensembles: the maps of a batch share their Legendre functions.

It serves rings that are symmetric about the equator and have room for every order. Very few
maps go to ducc0, which is faster for them, and so do all if the kernels cannot be compiled.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from sphxr.core.layout import Layout
from sphxr.grids.mesh import Mesh, Rings
from sphxr.lazy.threads import in_pieces
from sphxr.transforms.engines import legendre, quadrature

# Past this degree, sin(θ)^m underflows on rings that matter.
_MAX_DEGREE = 1279
_MAX_RINGS = 4096
_MIN_RINGS = 16
_MIN_MAPS = 3
# Less work than this does not repay loading the kernel.
_MIN_VALUES = 2**14
_CACHE_BYTES = 2**20
_KEPT_BYTES = 32 * 2**20

_spare_memory: list[np.ndarray] = []
_failures: list[str] = []


def fits(layout: Layout, mesh: Mesh) -> bool:
    """Tell whether this engine can synthesise on a mesh."""
    return (
        isinstance(mesh, Rings)
        and layout.lmax <= _MAX_DEGREE
        and mesh.nlon > 2 * layout.lmax
        and _MIN_RINGS <= mesh.theta.size <= _MAX_RINGS
        and legendre.symmetric(mesh.theta)[0].size > 0
    )


def analyses(layout: Layout, mesh: Mesh) -> bool:
    """Tell whether this engine can analyse on a mesh."""
    return isinstance(mesh, Rings) and fits(layout, mesh) and quadrature.covers(mesh)


def synthesise(modes: np.ndarray, layout: Layout, mesh: Rings, threads: int) -> np.ndarray:
    """Return the values of packed coefficients."""
    from sphxr.transforms.engines import ducc

    if _repays(len(modes), layout):
        modes = np.require(modes, requirements=["C", "W"])
        values = np.empty((len(modes), mesh.theta.size, mesh.nlon), modes.dtype)
        if _filled(partial(_synthesise, layout.lmax, mesh), values, modes, 4, threads):
            return values if mesh.columns is None else np.take(values, mesh.columns, axis=-1)
    return ducc.synthesise(modes, layout, mesh, threads)


def analyse(values: np.ndarray, layout: Layout, mesh: Rings, threads: int) -> np.ndarray:
    """Return the packed coefficients of fields."""
    from sphxr.transforms.engines import ducc

    if _repays(len(values), layout):
        modes = np.empty((len(values), layout.size))
        if _filled(partial(_analyse, layout.lmax, mesh), modes, values, 8, threads):
            return modes
    return ducc.analyse(values, layout, mesh, threads)


def _repays(maps: int, layout: Layout) -> bool:
    if _failures or maps < _MIN_MAPS or maps * layout.size < _MIN_VALUES:
        return False
    from sphxr.core import jit

    return not jit.DISABLED


def _filled(
    fill: Callable[..., None], out: np.ndarray, batch: np.ndarray, group: int, threads: int
) -> bool:
    """Share a batch between threads in whole groups, and tell whether the kernels worked."""
    step = group * math.ceil(len(batch) / (group * threads))
    try:
        in_pieces(lambda maps: fill(out[maps], batch[maps]), len(batch), step, threads)
    except MemoryError:
        raise
    except Exception as error:  # numba, llvmlite and LLVM each fail in a way of their own
        _failures.append(f"{type(error).__name__}: {error}".splitlines()[0])
        logging.getLogger("sphxr").warning(
            "sphxr cannot use its vector kernels here (%s), so ensembles are transformed by "
            "ducc0, which gives the same results more slowly",
            _failures[0],
        )
    return not _failures


@contextmanager
def _work_space(dtype: Any, *shapes: tuple[int, ...]) -> Iterator[list[np.ndarray]]:
    """Lend uninitialised arrays on cache lines. Small ones are reused, as fresh pages are slow."""
    sizes = [64 * math.ceil(math.prod(shape) * np.dtype(dtype).itemsize / 64) for shape in shapes]
    try:
        raw = _spare_memory.pop()
    except IndexError:
        raw = np.empty(_KEPT_BYTES, np.uint8)  # only the pages that are touched count
    used = raw if sum(sizes) + 64 <= raw.size else np.empty(sum(sizes) + 64, np.uint8)
    starts = np.cumsum([-used.ctypes.data % 64, *sizes])
    yield [np.ndarray(shape, dtype, used, at) for shape, at in zip(shapes, starts, strict=False)]
    _spare_memory.append(raw)


def _phases(lmax: int, phi0: float, factor: float) -> np.ndarray:
    """Return the cosines and sines of m·phi0, times `factor` for m > 0."""
    angles = phi0 * np.arange(lmax + 1)
    phases = factor * np.array([np.cos(angles), np.sin(angles)])
    phases[0, 0] = 1
    return phases


def _synthesise(lmax: int, mesh: Rings, values: np.ndarray, modes: np.ndarray) -> None:
    """Go tile by tile, so that the Fourier coefficients never leave the cache."""
    from ducc0.fft import r2r_fftpack

    from sphxr.transforms.engines.synthesis_kernels import GROUP, LANES, by_order, legendre_sums

    theta, first = legendre.symmetric(mesh.theta)
    x, slopes, scales, firsts, starts = legendre.recurrence(lmax, theta.tobytes(), LANES)
    phases = _phases(lmax, mesh.phi0, math.sqrt(0.5))
    wanted = _CACHE_BYTES // (2 * LANES * mesh.nlon * modes.itemsize)
    groups = max(1, min(wanted // GROUP, math.ceil(len(modes) / GROUP)))
    with _work_space(
        modes.dtype,
        # The spare row keeps the maps from competing for the same cache sets.
        (groups * GROUP, 2, mesh.nlon + 1, LANES),
        (lmax + 1, LANES),
        (groups, (lmax + 1) * (lmax + 2) // 2, 2 * GROUP),
    ) as (fourier, table, columns):
        fourier[:, :, 2 * lmax + 1 :] = 0
        spectra = fourier[:, :, :-1].swapaxes(2, 3)
        for start in range(0, len(modes), groups * GROUP):
            part, out = (array[start : start + groups * GROUP] for array in (modes, values))
            by_order(columns, part, scales, phases)
            used = columns[: math.ceil(len(part) / GROUP)]
            for tile in range(len(firsts)):
                legendre_sums(fourier, used, table, tile, x, slopes, firsts, starts)
                for side, row in enumerate([tile * LANES, theta.size - (tile + 1) * LANES]):
                    row -= first
                    low, high = max(row, 0), min(row + LANES, out.shape[1])
                    source = spectra[: len(part), side, low - row : high - row]
                    r2r_fftpack(source, (2,), False, False, out=out[:, low:high])


def _analyse(lmax: int, mesh: Rings, modes: np.ndarray, values: np.ndarray) -> None:
    """Go group by group: the FFT of every ring, and then the sums over rings for each order."""
    from ducc0.fft import r2r_fftpack

    from sphxr.transforms.engines import analysis_kernels as kernels

    theta, first = legendre.symmetric(mesh.theta)
    tables = legendre.recurrence(lmax, theta.tobytes(), kernels.LANES)
    padded = tables.x.shape[1]
    weights = quadrature.weights(mesh.rule, theta.tobytes(), mesh.nlon, padded)
    phases = _phases(lmax, mesh.phi0, math.sqrt(2))
    with _work_space(
        np.float64,
        (theta.size, mesh.nlon + 1, kernels.GROUP),
        (6 * padded, kernels.LANES),
        (kernels.DEGREES, padded + 8),
        (kernels.ORDERS, lmax + 2 + kernels.DEGREES, kernels.LANES),
    ) as (fourier, *work):
        rows = slice(first, first + mesh.theta.size)
        fourier[:first] = fourier[rows.stop :] = fourier[:, -1] = 0
        for start in range(0, len(values), kernels.GROUP):
            part, out = (array[start : start + kernels.GROUP] for array in (values, modes))
            if mesh.columns is not None:
                part = part[..., np.unique(mesh.columns, return_index=True)[1]]
            spectra = fourier[rows, :-1, : len(part)].transpose(2, 0, 1)
            r2r_fftpack(np.require(part, np.float64, "A"), (2,), True, True, out=spectra)
            kernels.legendre_integrals(out, fourier, phases, *work, *weights, *tables)
