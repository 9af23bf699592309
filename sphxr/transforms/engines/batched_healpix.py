"""The batched engine on HEALPix, where ducc0 goes between a ring's orders and its pixels."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from ducc0.sht import leg2map, map2leg
from scipy import sparse

from sphxr.compiled.simd import LANES
from sphxr.core.layout import Layout
from sphxr.grids.mesh import Healpix
from sphxr.transforms.engines import least_squares, legendre, quadrature
from sphxr.transforms.engines.analysis_kernels import GROUP
from sphxr.transforms.engines.preconditioners import preconditioner


def synthesise(lmax: int, mesh: Healpix, values: np.ndarray, modes: np.ndarray) -> None:
    """Fill `values` in ring order."""
    rings = mesh.base().sht_info()
    theta, dtype = rings.pop("theta"), np.result_type(modes.dtype, np.complex64)
    for maps, ring, spectra in legendre.sums(modes, lmax, theta, 0.0, 2 * lmax + 1):
        parts = np.zeros((len(spectra), LANES, 2 * lmax + 2), modes.dtype)
        parts[..., 0], parts[..., 2:] = spectra[:, 0], spectra[:, 1:-1].swapaxes(1, 2)
        tile = {name: array[ring : ring + LANES] for name, array in rings.items()}
        leg2map(leg=parts.view(dtype), map=values[maps], **tile)


def analyse(mesh: Healpix, modes: np.ndarray, values: np.ndarray) -> None:
    """Fill `modes` by least squares, with a normal matrix that needs no pixels, and so no FFT."""
    theta, areas = least_squares.ring_areas(mesh)
    weights = quadrature.folded(areas, legendre.padded(theta))
    rings, geometry = mesh.base().sht_info(), (mesh.lmax, theta, 0.0, 2 * mesh.lmax + 1)
    del rings["theta"]
    ring, place, aliasing = _aliases(mesh.nside)

    def integrals(transform: Callable[..., None], batch: np.ndarray) -> np.ndarray:
        result = np.empty((len(batch), Layout(mesh.lmax).size))
        legendre.integrals(result, *geometry, weights, lambda maps, to: transform(batch[maps], to))
        return result

    def of_fields(fields: np.ndarray, fourier: np.ndarray) -> None:
        fields = np.require(mesh.to_standard(fields), np.float64, "A")
        parts = map2leg(map=fields, mmax=mesh.lmax, **rings).view(np.float64)
        parts[..., 1] = parts[..., 0]
        np.divide(parts[..., 1:].transpose(1, 2, 0), rings["nphi"][:, None, None], out=fourier)

    def of_modes(trials: np.ndarray, fourier: np.ndarray) -> None:
        for maps, first, spectra in legendre.sums(trials, *geometry):
            for member, tile in enumerate(spectra, maps.start):  # NumPy is slow on short rows
                fourier[first : first + LANES, :, member] = tile[:-1].T
        fourier[ring, place] += aliasing @ fourier[ring, place]

    for start in range(0, len(values), GROUP):
        targets = integrals(of_fields, values[start : start + GROUP])
        found = least_squares.solve(partial(integrals, of_modes), targets, preconditioner(mesh))
        modes[start : start + GROUP] = found[:, : modes.shape[1]]


@lru_cache(maxsize=2)
def _aliases(nside: int) -> tuple[np.ndarray, np.ndarray, Any]:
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
