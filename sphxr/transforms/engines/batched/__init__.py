"""Transforms of ensembles: the maps of a batch share their Legendre functions.

It serves rings that are symmetric about the equator and have room for every order, and
HEALPix. Other meshes go to ducc0. So do very few maps, for which it is faster, and all if the
kernels cannot be compiled.
"""

from __future__ import annotations

import logging

import numpy as np

from sphxr.core.layout import Layout
from sphxr.grids.mesh import Healpix, Mesh, Rings
from sphxr.transforms.engines import ducc
from sphxr.transforms.engines.batched.tables import has_weights, symmetric

# Past this degree, sin(θ)^m underflows on rings that matter.
_MAX_DEGREE = 1279
_MAX_RINGS = 4096
_MIN_RINGS = 16
_MIN_MAPS = 3
# Less work than this does not repay loading the kernel.
_MIN_VALUES = 2**14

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
    return isinstance(mesh, Rings) and fits(layout, mesh) and has_weights(mesh)


def synthesise(
    modes: np.ndarray, layout: Layout, mesh: Mesh, threads: int, repeated: bool = False
) -> np.ndarray:
    """Return the values of packed coefficients. If `repeated`, even small batches pay."""
    pays = _pays(len(modes), _MIN_VALUES if repeated else layout.size) and fits(layout, mesh)
    return _transformed("synthesise", pays, modes, layout, mesh, threads)


def analyse(
    values: np.ndarray, layout: Layout, mesh: Mesh, threads: int, repeated: bool = False
) -> np.ndarray:
    """Return the packed coefficients of fields. If `repeated`, even a single map pays."""
    size = (mesh.lmax + 1) ** 2 if isinstance(mesh, Healpix) else layout.size
    pays = (repeated or _pays(len(values), size)) and analyses(layout, mesh)
    return _transformed("analyse", pays, values, layout, mesh, threads)


def _pays(maps: int, size: int) -> bool:
    return maps >= _MIN_MAPS and maps * size >= _MIN_VALUES


def _transformed(name: str, pays: bool, *job: object) -> np.ndarray:
    """Transform by the kernels if that `pays` and they work, and otherwise by ducc0."""
    by_ducc = getattr(ducc, name)
    if _failures or not pays:
        return by_ducc(*job)
    try:
        from sphxr.compiled import jit
        from sphxr.transforms.engines.batched import rings

        if not jit.DISABLED:
            return getattr(rings, name)(*job)
    except MemoryError:
        pass  # ducc0 needs less
    except Exception as error:  # numba, llvmlite and LLVM each fail in a way of their own
        result = by_ducc(*job)  # if the input is at fault, this raises too
        _failures.append(f"{type(error).__name__}: {error}".splitlines()[0])
        logging.getLogger("sphxr").warning(
            "sphxr cannot use its vector kernels here (%s), so ensembles are transformed by "
            "ducc0, which gives the same results more slowly.",
            _failures[0],
        )
        return result
    return by_ducc(*job)
