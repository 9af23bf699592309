"""The transforms of NumPy batches, and the choice of engine.

An engine is a module with two functions on real arrays:

- ``synthesise(modes, layout, mesh, threads)``: (n, layout.size) to (n, *mesh.shape), in
  the precision of `modes`;
- ``analyse(values, layout, mesh, threads)``: the inverse, in float64.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sphxr.core import checks, limits
from sphxr.core.layout import Layout
from sphxr.grids.mesh import Gathered, Mesh, Vectors
from sphxr.transforms.basis import harmonics_at
from sphxr.transforms.engines import batched, ducc, shtools

_ENGINES = {"auto": batched, "ducc": ducc, "pyshtools": shtools}
NAMES = tuple(_ENGINES)


def check(engine: str, layout: Layout, mesh: Mesh) -> None:
    """Refuse an unknown engine, or one that cannot do this transform."""
    if checks.choice("engine", engine, NAMES) == "pyshtools":
        shtools.check(layout, mesh)


def synthesise(
    modes: np.ndarray, engine: str, layout: Layout, mesh: Mesh, threads: int
) -> np.ndarray:
    """Return the fields of a batch of real or complex packed coefficients."""
    if isinstance(mesh, Gathered):
        return mesh.from_base(synthesise(modes, engine, layout, mesh.base, threads))
    modes = modes.astype(checks.working_dtype(modes.dtype), copy=False)
    if isinstance(mesh, Vectors):
        return on_real_and_imaginary(_at_vectors, modes, layout, mesh)
    return on_real_and_imaginary(_ENGINES[engine].synthesise, modes, layout, mesh, threads)


def analyse(
    values: np.ndarray, engine: str, layout: Layout, mesh: Mesh, threads: int
) -> np.ndarray:
    """Return the packed coefficients of a batch of real or complex fields."""
    return on_real_and_imaginary(_ENGINES[engine].analyse, values, layout, mesh, threads)


def on_real_and_imaginary(
    function: Callable[..., np.ndarray], batch: np.ndarray, *args: object
) -> np.ndarray:
    """Apply a real linear map to a batch, to its real and imaginary parts if it has both."""
    real = function(batch.real, *args)
    if batch.dtype.kind != "c":
        return real
    result = real.astype(np.result_type(real.dtype, np.complex64))
    result.imag = function(batch.imag, *args)
    return result


def _at_vectors(modes: np.ndarray, layout: Layout, mesh: Vectors) -> np.ndarray:
    """Return the values at points of any S^n, as a product with the harmonics themselves."""
    points = mesh.vectors.reshape(-1, layout.dimension + 1)
    values = np.empty((len(modes), len(points)), modes.dtype)
    modes = np.ascontiguousarray(modes, np.float64)
    step = max(1, limits.BLOCK_BYTES // (8 * layout.size))
    for start in range(0, len(points), step):
        batch = slice(start, start + step)
        values[:, batch] = modes @ harmonics_at(points[batch], layout).T
    return values.reshape(-1, *mesh.shape)
