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
from sphxr.transforms.engines import memory, quadrature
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
    modes: np.ndarray, layout: Layout, mesh: Rings | Healpix, threads: int, repeated: bool = False
) -> np.ndarray:
    """Return the values of packed coefficients. If `repeated`, even small batches pay."""
    from sphxr.transforms.engines import ducc

    def by_kernels() -> np.ndarray:
        from sphxr.transforms.engines import batched_healpix, batched_rows

        batch = np.require(modes, requirements=["C", "W"])
        if isinstance(mesh, Healpix):
            (values,) = memory.empty(modes.dtype, (len(modes), *mesh.shape))
            fill = partial(batched_healpix.synthesise, layout.lmax, mesh)
            _share(fill, values, batch, _SYNTHESISED, threads)
            return mesh.from_standard(values)
        (values,) = memory.empty(modes.dtype, (len(modes), mesh.theta.size, mesh.nlon))
        fill = partial(batched_rows.synthesise, layout.lmax, mesh)
        _share(fill, values, batch, _SYNTHESISED, threads)
        return values if mesh.columns is None else np.take(values, mesh.columns, axis=-1)

    by_ducc = partial(ducc.synthesise, modes, layout, mesh, threads)
    return _faster(by_kernels, by_ducc, len(modes), _MIN_VALUES if repeated else layout.size)


def analyse(
    values: np.ndarray, layout: Layout, mesh: Rings | Healpix, threads: int, repeated: bool = False
) -> np.ndarray:
    """Return the packed coefficients of fields.

    If `repeated`, the grid is a plain Gaussian one, and even a single map pays.
    """
    from sphxr.transforms.engines import ducc

    def by_kernels() -> np.ndarray:
        from sphxr.transforms.engines import batched_healpix, batched_rows

        if isinstance(mesh, Healpix):
            fill = partial(batched_healpix.analyse, mesh)
        elif len(values) < _MIN_MAPS:
            fill = partial(batched_rows.analyse_singly, layout.lmax, mesh)
        else:
            fill = partial(batched_rows.analyse, layout.lmax, mesh)
        modes = np.empty((len(values), layout.size))
        _share(fill, modes, values, _ANALYSED, threads)
        return modes

    by_ducc = partial(ducc.analyse, values, layout, mesh, threads)
    if repeated:
        return _faster(by_kernels, by_ducc, _MIN_MAPS, _MIN_VALUES)
    computed = Layout(mesh.lmax) if isinstance(mesh, Healpix) else layout
    return _faster(by_kernels, by_ducc, len(values), computed.size)


def _faster(
    by_kernels: Callable[[], np.ndarray], by_ducc: Callable[[], np.ndarray], maps: int, size: int
) -> np.ndarray:
    """Transform `maps` fields of `size` coefficients by the kernels, if they pay and work."""
    if _failures or maps < _MIN_MAPS or maps * size < _MIN_VALUES:
        return by_ducc()
    try:
        from sphxr.compiled import jit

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
