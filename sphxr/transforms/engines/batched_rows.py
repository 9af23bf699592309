"""The batched engine on rows of latitude: Legendre sums, and an FFT along each row."""

from __future__ import annotations

import numpy as np
from ducc0.fft import r2r_fftpack

from sphxr.compiled.simd import LANES
from sphxr.grids.mesh import Rings
from sphxr.transforms.engines import legendre, memory, quadrature
from sphxr.transforms.engines.fourier_kernels import plan, to_rows
from sphxr.transforms.engines.recurrence import symmetric


def synthesise(lmax: int, mesh: Rings, values: np.ndarray, modes: np.ndarray) -> None:
    """Fill `values`, with each longitude once and in order."""
    theta, first = symmetric(mesh.theta)
    steps = plan(mesh.nlon, values.dtype)
    (work,) = memory.empty(values.dtype, (mesh.nlon + 16, LANES))
    for maps, ring, fourier in legendre.sums(modes, lmax, theta, mesh.phi0, mesh.nlon):
        row = ring - first
        if steps:
            to_rows(values[maps], row, fourier, work, *steps)
        else:
            low, high = max(row, 0), min(row + LANES, values.shape[1])
            spectra = fourier[:, :-1, low - row : high - row].swapaxes(1, 2)
            r2r_fftpack(spectra, (2,), False, False, out=values[maps, low:high])


def analyse(lmax: int, mesh: Rings, modes: np.ndarray, values: np.ndarray) -> None:
    """Fill `modes` by the quadrature of the rows."""
    theta, first = symmetric(mesh.theta)
    rows = slice(first, first + mesh.theta.size)

    def transform(maps: slice, fourier: np.ndarray) -> None:
        fields = np.require(values[maps], np.float64, "A")
        if mesh.columns is not None:
            fields = fields[..., np.unique(mesh.columns, return_index=True)[1]]
        fourier[: rows.start] = fourier[rows.stop :] = 0
        r2r_fftpack(fields, (2,), True, True, out=fourier[rows].transpose(2, 0, 1))

    weights = quadrature.weights(mesh.rule, theta.tobytes(), mesh.nlon, legendre.padded(theta))
    legendre.integrals(modes, lmax, theta, mesh.phi0, mesh.nlon, weights, transform)


def analyse_singly(lmax: int, mesh: Rings, modes: np.ndarray, values: np.ndarray) -> None:
    """Fill `modes` one map at a time, on a Gaussian grid with each longitude once and in order."""
    theta = mesh.theta
    weights = quadrature.weights(mesh.rule, theta.tobytes(), mesh.nlon, legendre.padded(theta))
    fourier = np.empty((mesh.nlon, theta.size))
    for packed, field in zip(modes, values, strict=True):
        r2r_fftpack(np.require(field, np.float64, "A"), (1,), True, True, out=fourier.T)
        legendre.single_integrals(packed, lmax, theta, mesh.phi0, weights, fourier)
