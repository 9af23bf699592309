"""Transforms of ensembles: the maps of a batch share their Legendre functions.

It serves rings that are symmetric about the equator and have room for every order, and
HEALPix. Very few maps go to ducc0, which is faster for them, and so do all if the kernels
cannot be compiled.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from sphxr.core.layout import Layout
from sphxr.grids.mesh import Healpix, Mesh, Rings
from sphxr.lazy.threads import in_pieces
from sphxr.transforms.engines import least_squares, quadrature
from sphxr.transforms.engines.preconditioners import preconditioner
from sphxr.transforms.engines.recurrence import symmetric

# Past this degree, sin(θ)^m underflows on rings that matter.
_MAX_DEGREE = 1279
_MAX_RINGS = 4096
_MIN_RINGS = 16
_MIN_MAPS = 3
# Less work than this does not repay loading the kernel.
_MIN_VALUES = 2**14
# Maps that the kernels take at a time, at most.
_SYNTHESISED, _ANALYSED = 4, 8

_failures: list[str] = []


def fits(layout: Layout, mesh: Mesh) -> bool:
    """Tell whether this engine can synthesise on a mesh."""
    if layout.lmax > _MAX_DEGREE:
        return False
    if isinstance(mesh, Healpix):
        return _MIN_RINGS < 4 * mesh.nside <= _MAX_RINGS
    return (
        isinstance(mesh, Rings)
        and mesh.nlon > 2 * layout.lmax
        and _MIN_RINGS <= mesh.theta.size <= _MAX_RINGS
        and symmetric(mesh.theta)[0].size > 0
    )


def analyses(layout: Layout, mesh: Mesh) -> bool:
    """Tell whether this engine can analyse on a mesh."""
    if isinstance(mesh, Healpix):
        return fits(layout, mesh) and mesh.lmax <= _MAX_DEGREE  # all its degrees are fitted
    return isinstance(mesh, Rings) and fits(layout, mesh) and quadrature.covers(mesh)


def synthesise(
    modes: np.ndarray, layout: Layout, mesh: Rings | Healpix, threads: int
) -> np.ndarray:
    """Return the values of packed coefficients."""
    from sphxr.transforms.engines import ducc

    def by_kernels() -> np.ndarray:
        batch = np.require(modes, requirements=["C", "W"])
        if isinstance(mesh, Healpix):
            values = np.empty((len(modes), *mesh.shape), modes.dtype)
            _share(partial(_to_pixels, layout.lmax, mesh), values, batch, _SYNTHESISED, threads)
            return mesh.from_standard(values)
        values = np.empty((len(modes), mesh.theta.size, mesh.nlon), modes.dtype)
        _share(partial(_to_rows, layout.lmax, mesh), values, batch, _SYNTHESISED, threads)
        return values if mesh.columns is None else np.take(values, mesh.columns, axis=-1)

    by_ducc = partial(ducc.synthesise, modes, layout, mesh, threads)
    return _faster(by_kernels, by_ducc, len(modes), layout.size)


def analyse(values: np.ndarray, layout: Layout, mesh: Rings | Healpix, threads: int) -> np.ndarray:
    """Return the packed coefficients of fields."""
    from sphxr.transforms.engines import ducc

    if isinstance(mesh, Healpix):
        fill, size = partial(_from_pixels, mesh), Layout(mesh.lmax).size
    else:
        fill, size = partial(_from_rows, layout.lmax, mesh), layout.size

    def by_kernels() -> np.ndarray:
        modes = np.empty((len(values), layout.size))
        _share(fill, modes, values, _ANALYSED, threads)
        return modes

    by_ducc = partial(ducc.analyse, values, layout, mesh, threads)
    return _faster(by_kernels, by_ducc, len(values), size)


def _faster(
    by_kernels: Callable[[], np.ndarray], by_ducc: Callable[[], np.ndarray], maps: int, size: int
) -> np.ndarray:
    """Transform `maps` fields of `size` coefficients by the kernels, if they pay and work."""
    if _failures or maps < _MIN_MAPS or maps * size < _MIN_VALUES:
        return by_ducc()
    try:
        from sphxr.core import jit

        if not jit.DISABLED:
            return by_kernels()
    except MemoryError:
        pass  # ducc0 needs less
    except Exception as error:  # numba, llvmlite and LLVM each fail in a way of their own
        result = by_ducc()  # if the input is at fault, this raises too
        _failures.append(f"{type(error).__name__}: {error}".splitlines()[0])
        logging.getLogger("sphxr").warning(
            "sphxr cannot use its vector kernels here (%s), so ensembles are transformed by "
            "ducc0, which gives the same results more slowly.",
            _failures[0],
        )
        return result
    return by_ducc()


def _share(
    fill: Callable[..., None], out: np.ndarray, batch: np.ndarray, group: int, threads: int
) -> None:
    """Share a batch between threads in whole groups, so that their number changes no bit."""
    step = group * math.ceil(len(batch) / (group * threads))
    in_pieces(lambda maps: fill(out[maps], batch[maps]), len(batch), step, threads)


def _to_rows(lmax: int, mesh: Rings, values: np.ndarray, modes: np.ndarray) -> None:
    from ducc0.fft import r2r_fftpack

    from sphxr.transforms.engines import legendre

    theta, first = symmetric(mesh.theta)
    for maps, ring, spectra in legendre.sums(modes, lmax, theta, mesh.phi0, mesh.nlon):
        row = ring - first
        low, high = max(row, 0), min(row + spectra.shape[1], values.shape[1])
        source = spectra[:, low - row : high - row]
        r2r_fftpack(source, (2,), False, False, out=values[maps, low:high])


def _from_rows(lmax: int, mesh: Rings, modes: np.ndarray, values: np.ndarray) -> None:
    from ducc0.fft import r2r_fftpack

    from sphxr.transforms.engines import legendre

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


def _to_pixels(lmax: int, mesh: Healpix, values: np.ndarray, modes: np.ndarray) -> None:
    from ducc0.sht import leg2map

    from sphxr.transforms.engines import legendre

    rings = mesh.base().sht_info()
    theta, dtype = rings.pop("theta"), np.result_type(modes.dtype, np.complex64)
    for maps, ring, spectra in legendre.sums(modes, lmax, theta, 0.0, 2 * lmax + 1):
        parts = np.insert(spectra, 1, 0, axis=2)  # the imaginary part of m = 0
        tile = {name: array[ring : ring + parts.shape[1]] for name, array in rings.items()}
        leg2map(leg=np.ascontiguousarray(parts).view(dtype), map=values[maps], **tile)


def _from_pixels(mesh: Healpix, modes: np.ndarray, values: np.ndarray) -> None:
    """Solve least squares with a normal matrix that needs no pixels, and so no FFT."""
    from ducc0.sht import map2leg

    from sphxr.transforms.engines import legendre

    theta, areas = least_squares.ring_areas(mesh)
    weights = quadrature.folded(areas, legendre.padded(theta))
    rings, geometry = mesh.base().sht_info(), (mesh.lmax, theta, 0.0, 2 * mesh.lmax + 1)
    del rings["theta"]
    *concerned, aliasing = least_squares.aliases(mesh.nside)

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
        for maps, ring, spectra in legendre.sums(trials, *geometry):
            fourier[ring : ring + spectra.shape[1], :, maps] = spectra.transpose(1, 2, 0)
        fourier[tuple(concerned)] += aliasing @ fourier[tuple(concerned)]

    for start in range(0, len(values), _ANALYSED):
        targets = integrals(of_fields, values[start : start + _ANALYSED])
        found = least_squares.solve(partial(integrals, of_modes), targets, preconditioner(mesh))
        modes[start : start + _ANALYSED] = found[:, : modes.shape[1]]
