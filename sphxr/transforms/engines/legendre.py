"""Between packed coefficients and the Fourier coefficients of symmetric rings, for a batch.

A ring's Fourier coefficients are in FFTPACK's order: that of m = 0, and then the real and the
imaginary part of each other m.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from sphxr.compiled.simd import LANES
from sphxr.transforms.engines import analysis_kernels, memory, single_kernels, synthesis_kernels
from sphxr.transforms.engines.quadrature import Weights
from sphxr.transforms.engines.recurrence import recurrence

_CACHE_BYTES = 2**20


def padded(theta: np.ndarray) -> int:
    """Return the number of rings that are computed: the first half, in whole tiles."""
    step = max(LANES, 8)  # the weights are applied eight rings at a time
    return step * math.ceil(theta.size / (2 * step))


def sums(
    modes: np.ndarray, lmax: int, theta: np.ndarray, phi0: float, length: int
) -> Iterator[tuple[slice, int, np.ndarray]]:
    """Yield some maps, a first ring, and from it on the coefficients (map, `length` + 1, ring).

    Each is valid until the next, and about the size of a core's cache. Its last row is
    spare: it keeps the maps from competing for the same cache sets.
    """
    group = synthesis_kernels.GROUP
    tables = recurrence(lmax, theta[: padded(theta)].tobytes(), LANES)
    phases = _phases(lmax, phi0, math.sqrt(0.5)).astype(modes.dtype)
    wanted = _CACHE_BYTES // (2 * LANES * length * modes.itemsize)
    wanted = max(wanted, min(2 * wanted, 4 * group))  # sharing the recurrence repays a spill
    groups = max(1, min(wanted // group, math.ceil(len(modes) / group)))
    fourier, table, work, columns = memory.empty(
        modes.dtype,
        (2, groups * group, length + 1, LANES),
        (lmax + 1, LANES),
        (2 * group * synthesis_kernels.DEGREES, LANES),
        (groups, (lmax + 1) * (lmax + 2) // 2, 2 * group),
    )
    fourier[:, :, 2 * lmax + 1 :] = 0
    for start in range(0, len(modes), groups * group):
        maps = slice(start, start + groups * group)
        count = len(modes[maps])
        synthesis_kernels.by_order(columns, modes[maps], phases, work)
        used = columns[: math.ceil(count / group)]
        north, south = fourier[:, :count]
        for tile in range(len(tables.firsts)):
            synthesis_kernels.legendre_sums(fourier, used, table, tile, *tables)
            yield maps, tile * LANES, north
            yield maps, theta.size - (tile + 1) * LANES, south


def integrals(
    modes: np.ndarray,
    lmax: int,
    theta: np.ndarray,
    phi0: float,
    length: int,
    weights: Weights,
    fill: Callable[[slice, np.ndarray], None],
) -> None:
    """Fill `modes`, from what `fill(maps, fourier)` puts into (ring, `length`, map)."""
    group, degrees = analysis_kernels.GROUP, analysis_kernels.DEGREES
    rings = padded(theta)
    tables = recurrence(lmax, theta[:rings].tobytes(), LANES)
    phases = _phases(lmax, phi0, math.sqrt(2))
    fourier, *work = memory.empty(
        np.float64,
        (theta.size, length + 1, group),
        (6 * rings, LANES),
        (degrees, rings + 8),
        (lmax + 1 + degrees, LANES + 1, LANES),
    )
    fourier[:, -1] = 0
    for start in range(0, len(modes), group):
        maps = slice(start, start + group)
        fill(maps, fourier[:, :-1, : len(modes[maps])])
        analysis_kernels.legendre_integrals(modes[maps], fourier, phases, *work, *weights, *tables)


def single_integrals(
    modes: np.ndarray,
    lmax: int,
    theta: np.ndarray,
    phi0: float,
    weights: Weights,
    fourier: np.ndarray,
) -> None:
    """Fill one field's `modes` from `fourier` (FFTPACK's order, ring), for diagonal weights."""
    tables = recurrence(lmax, theta[: padded(theta)].tobytes(), LANES)
    (sums,) = memory.empty(np.float64, (lmax + 1, 2, LANES))
    phases = _phases(lmax, phi0, math.sqrt(2))
    single_kernels.legendre_integrals(modes, fourier, phases, sums, weights.diagonal, *tables)


@lru_cache(maxsize=8)
def _phases(lmax: int, phi0: float, factor: float) -> np.ndarray:
    """Return the cosines and sines of m·phi0, times `factor` for m > 0."""
    angles = phi0 * np.arange(lmax + LANES)  # a vector may reach past the last order
    phases = factor * np.array([np.cos(angles), np.sin(angles)])
    phases[0, 0] = 1
    return phases
