"""The batched transforms: Legendre sums to each ring, and a Fourier transform along it.

A ring's Fourier coefficients are in FFTPACK's order: that of m = 0, and then the real and the
imaginary part of each other m. On HEALPix, ducc0 goes between those and the ring's pixels.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial

import numpy as np
from ducc0.fft import r2r_fftpack
from ducc0.sht import leg2map, map2leg
from scipy import sparse

from sphxr.compiled.simd import LANES
from sphxr.core import pool
from sphxr.core.layout import Layout
from sphxr.grids.latitudes import GAUSSIAN
from sphxr.grids.mesh import Healpix, Rings
from sphxr.lazy.threads import in_pieces
from sphxr.transforms.engines import ducc, least_squares
from sphxr.transforms.engines.batched import kernels
from sphxr.transforms.engines.batched.tables import (
    Weights,
    folded,
    recurrence,
    rule_weights,
    symmetric,
)

_CACHE_BYTES = 2**20


def synthesise(
    modes: np.ndarray, layout: Layout, mesh: Rings | Healpix, threads: int
) -> np.ndarray:
    """Return the values of packed coefficients."""
    if isinstance(mesh, Healpix):
        fill, shape = partial(_to_pixels, layout.lmax, mesh), mesh.shape
    else:
        fill, shape = partial(_to_rows, layout.lmax, mesh), (mesh.theta.size, mesh.nlon)
    (values,) = pool.empty(modes.dtype, (len(modes), *shape))
    _share(fill, values, np.require(modes, requirements=["C", "W"]), 4, threads)
    return ducc.in_own_order(values, mesh)


def analyse(values: np.ndarray, layout: Layout, mesh: Rings | Healpix, threads: int) -> np.ndarray:
    """Return the packed coefficients of fields."""
    modes = np.empty((len(values), layout.size))
    if isinstance(mesh, Healpix):
        _share(partial(_from_pixels, mesh), modes, values, 8, threads)
    else:
        _share(partial(_from_rows, layout.lmax, mesh), modes, values, 8, threads)
    return modes


def _share(
    fill: Callable[..., None], out: np.ndarray, batch: np.ndarray, group: int, threads: int
) -> None:
    """Share a batch between threads in whole groups, so that their number changes no bit."""
    step = group * math.ceil(len(batch) / (group * threads))
    in_pieces(lambda maps: fill(out[maps], batch[maps]), len(batch), step, threads)


def _to_rows(lmax: int, mesh: Rings, values: np.ndarray, modes: np.ndarray) -> None:
    """Fill `values`, with each longitude once and in order."""
    theta, first = symmetric(mesh.theta)
    steps = kernels.plan(mesh.nlon, values.dtype)
    (work,) = pool.empty(values.dtype, (mesh.nlon + 16, LANES))
    for maps, ring, fourier in sums(modes, lmax, theta, mesh.phi0, mesh.nlon):
        row = ring - first
        if steps:
            kernels.to_rows(values[maps], row, fourier, work, *steps)
        else:
            low, high = max(row, 0), min(row + LANES, values.shape[1])
            spectra = fourier[:, :-1, low - row : high - row].swapaxes(1, 2)
            r2r_fftpack(spectra, (2,), False, False, out=values[maps, low:high])


def _from_rows(lmax: int, mesh: Rings, modes: np.ndarray, values: np.ndarray) -> None:
    """Fill `modes` by the quadrature of the rows."""
    theta, first = symmetric(mesh.theta)
    rows = slice(first, first + mesh.theta.size)

    def transform(maps: slice, fourier: np.ndarray) -> None:
        fields = np.require(values[maps], np.float64, "A")
        if mesh.columns is not None:
            fields = fields[..., np.unique(mesh.columns, return_index=True)[1]]
        fourier[: rows.start] = fourier[rows.stop :] = 0
        r2r_fftpack(fields, (2,), True, True, out=fourier[rows].transpose(2, 0, 1))

    weights = rule_weights(mesh.rule, theta.tobytes(), mesh.nlon, _padded(theta))
    # A last map on its own would take the time of a whole group.
    is_odd = len(modes) % kernels.ANALYSED == 1 and mesh.rule == GAUSSIAN and mesh.columns is None
    _integrals(modes[: len(modes) - is_odd], lmax, theta, mesh.phi0, mesh.nlon, weights, transform)
    if is_odd:
        tables = recurrence(lmax, theta[: _padded(theta)].tobytes(), LANES)
        fourier, work = pool.empty(np.float64, (mesh.nlon, theta.size), (lmax + 1, 2, LANES))
        r2r_fftpack(np.require(values[-1], np.float64, "A"), (1,), True, True, out=fourier.T)
        phases = _phases(lmax, mesh.phi0, math.sqrt(2))
        kernels.single_integrals(modes[-1], fourier, phases, work, weights.diagonal, *tables)


def _to_pixels(lmax: int, mesh: Healpix, values: np.ndarray, modes: np.ndarray) -> None:
    """Fill `values` in ring order."""
    rings = mesh.base().sht_info()
    theta, dtype = rings.pop("theta"), np.result_type(modes.dtype, np.complex64)
    for maps, ring, spectra in sums(modes, lmax, theta, 0.0, 2 * lmax + 1):
        parts = np.zeros((len(spectra), LANES, 2 * lmax + 2), modes.dtype)
        parts[..., 0], parts[..., 2:] = spectra[:, 0], spectra[:, 1:-1].swapaxes(1, 2)
        tile = {name: array[ring : ring + LANES] for name, array in rings.items()}
        leg2map(leg=parts.view(dtype), map=values[maps], **tile)


def _from_pixels(mesh: Healpix, modes: np.ndarray, values: np.ndarray) -> None:
    """Fill `modes` by least squares, with a normal matrix that needs no pixels, and so no FFT."""
    theta, areas = least_squares.ring_areas(mesh)
    weights = folded(areas, _padded(theta))
    rings, geometry = mesh.base().sht_info(), (mesh.lmax, theta, 0.0, 2 * mesh.lmax + 1)
    del rings["theta"]
    precondition = least_squares.preconditioner(mesh)
    ring, place, aliasing = _aliases(mesh.nside)

    def integrals(transform: Callable[..., None], batch: np.ndarray) -> np.ndarray:
        result = np.empty((len(batch), Layout(mesh.lmax).size))
        _integrals(result, *geometry, weights, lambda maps, to: transform(batch[maps], to))
        return result

    def of_fields(fields: np.ndarray, fourier: np.ndarray) -> None:
        fields = np.require(mesh.to_standard(fields), np.float64, "A")
        parts = map2leg(map=fields, mmax=mesh.lmax, **rings).view(np.float64)
        parts[..., 1] = parts[..., 0]
        np.divide(parts[..., 1:].transpose(1, 2, 0), rings["nphi"][:, None, None], out=fourier)

    def of_modes(trials: np.ndarray, fourier: np.ndarray) -> None:
        for maps, first, spectra in sums(trials, *geometry):
            for member, tile in enumerate(spectra, maps.start):  # NumPy is slow on short rows
                fourier[first : first + LANES, :, member] = tile[:-1].T
        fourier[ring, place] += aliasing @ fourier[ring, place]

    for start in range(0, len(values), kernels.ANALYSED):
        targets = integrals(of_fields, values[start : start + kernels.ANALYSED])
        found = least_squares.solve(partial(integrals, of_modes), targets, precondition)
        modes[start : start + kernels.ANALYSED] = found[:, : modes.shape[1]]


@lru_cache(maxsize=2)
def _aliases(nside: int) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """Return what the few pixels of HEALPix's rings add to their Fourier coefficients.

    That is the rings and the places, in FFTPACK's order, of the coefficients concerned, and a
    sparse matrix on them. On a ring of n pixels, the order m + kn passes for m, with the sign
    (-1)^k if the pixels start half a step from longitude zero.
    """
    lmax, rings = Healpix(nside).lmax, Healpix(nside).base().sht_info()
    reach = lmax * np.sin(rings["theta"])  # past this order, the harmonics fade on the ring
    tops = np.minimum(reach + 12 * np.cbrt(reach) + 20, lmax).astype(int)
    entries = []
    for ring, (n, top) in enumerate(zip(rings["nphi"].astype(int), tops, strict=True)):
        turns = np.arange(-(2 * top // n), top // n + 1)
        m, k = (array.ravel() for array in np.meshgrid(np.arange(top + 1), turns[turns != 0]))
        m, k = (array[np.abs(m + k * n) <= top] for array in (m, k))
        other, signs = m + k * n, (-1.0 if rings["phi0"][ring] else 1.0) ** k
        pairs = np.array([m, np.abs(other)])
        first, sine = ring * (2 * lmax + 1), pairs.all(axis=0)
        entries.append((first + np.maximum(2 * pairs - 1, 0), signs))
        entries.append((first + 2 * pairs[:, sine], (signs * np.sign(other))[sine]))
    positions, factors = (np.concatenate(parts, axis=-1) for parts in zip(*entries, strict=True))
    concerned, indices = np.unique(positions, return_inverse=True)
    matrix = sparse.csr_array((factors, tuple(indices.reshape(2, -1))), (concerned.size,) * 2)
    return *np.divmod(concerned, 2 * lmax + 1), matrix


def _padded(theta: np.ndarray) -> int:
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
    group = kernels.SYNTHESISED
    tables = recurrence(lmax, theta[: _padded(theta)].tobytes(), LANES)
    phases = _phases(lmax, phi0, math.sqrt(0.5)).astype(modes.dtype)
    wanted = _CACHE_BYTES // (2 * LANES * length * modes.itemsize)
    wanted = max(wanted, min(2 * wanted, 4 * group))  # sharing the recurrence repays a spill
    groups = max(1, min(wanted // group, math.ceil(len(modes) / group)))
    fourier, table, work, columns = pool.empty(
        modes.dtype,
        (2, groups * group, length + 1, LANES),
        (lmax + 1, LANES),
        (2 * group * kernels.REORDERED, LANES),
        (groups, (lmax + 1) * (lmax + 2) // 2, 2 * group),
    )
    fourier[:, :, 2 * lmax + 1 :] = 0
    for start in range(0, len(modes), groups * group):
        maps = slice(start, start + groups * group)
        count = len(modes[maps])
        kernels.by_order(columns, modes[maps], phases, work)
        used = columns[: math.ceil(count / group)]
        north, south = fourier[:, :count]
        for tile in range(len(tables.firsts)):
            kernels.legendre_sums(fourier, used, table, tile, *tables)
            yield maps, tile * LANES, north
            yield maps, theta.size - (tile + 1) * LANES, south


def _integrals(
    modes: np.ndarray,
    lmax: int,
    theta: np.ndarray,
    phi0: float,
    length: int,
    weights: Weights,
    fill: Callable[[slice, np.ndarray], None],
) -> None:
    """Fill `modes`, from what `fill(maps, fourier)` puts into (ring, `length`, map)."""
    group, degrees = kernels.ANALYSED, kernels.SUMMED
    rings = _padded(theta)
    tables = recurrence(lmax, theta[:rings].tobytes(), LANES)
    phases = _phases(lmax, phi0, math.sqrt(2))
    fourier, *work = pool.empty(
        np.float64,
        (theta.size, length + 1, group),
        (6 * rings, LANES),
        (degrees, rings + 8),
        (lmax + 1 + degrees, LANES + 1, LANES),
    )
    fourier[:, -1] = 0
    for start in range(0, len(modes), group):
        maps = slice(start, min(start + group, len(modes)))
        fill(maps, fourier[:, :-1, : len(modes[maps])])
        kernels.legendre_integrals(modes[maps], fourier, phases, *work, *weights, *tables)


@lru_cache(maxsize=8)
def _phases(lmax: int, phi0: float, factor: float) -> np.ndarray:
    """Return the cosines and sines of m·phi0, times `factor` for m > 0."""
    angles = phi0 * np.arange(lmax + LANES)  # a vector may reach past the last order
    phases = factor * np.array([np.cos(angles), np.sin(angles)])
    phases[0, 0] = 1
    return phases
