"""The transforms on NumPy batches, and the choice of engine.

An engine is a module with these functions, all on real arrays:

- ``synthesise(modes, layout, mesh, threads)``: (n, layout.size) to (n, *mesh.shape), in
  the precision of `modes`;
- ``analyse(values, layout, mesh, threads)``, if it analyses: the inverse, in float64.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable
from typing import Any

import numpy as np

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.grids.mesh import Cells, Mesh, ReducedRings, Vectors
from sphxr.transforms.engines import batched, shtools

NAMES = ("auto", "ducc", "pyshtools")


def for_analysis(engine: str, layout: Layout, mesh: Mesh) -> str:
    """Return the module that serves the argument `engine`."""
    if checks.choice("engine", engine, NAMES) == "pyshtools":
        shtools.check(layout, mesh)
        return "shtools"
    if isinstance(mesh, ReducedRings | Cells):
        return "fitted"
    return "batched" if engine == "auto" and batched.analyses(layout, mesh) else "ducc"


def for_synthesis(engine: str, layout: Layout, mesh: Mesh) -> str:
    """Return the module that serves the argument `engine`; "auto" is the fastest that fits."""
    if isinstance(mesh, Vectors):
        return "direct"
    if engine == "auto" and batched.fits(layout, mesh):
        return "batched"
    return for_analysis(engine, layout, mesh)


def synthesise(
    modes: np.ndarray, module: str, layout: Layout, mesh: Mesh, threads: int
) -> np.ndarray:
    """Return the fields of a batch of real or complex packed coefficients."""
    engine = importlib.import_module(f"{__name__}.{module}")
    modes = modes.astype(checks.working_dtype(modes.dtype), copy=False)
    return on_real_and_imaginary(engine.synthesise, modes, layout, mesh, threads)


def analyse(
    values: np.ndarray, module: str, layout: Layout, mesh: Mesh, threads: int
) -> np.ndarray:
    """Return the packed coefficients of a batch of real or complex fields."""
    engine = importlib.import_module(f"{__name__}.{module}")
    return on_real_and_imaginary(engine.analyse, values, layout, mesh, threads)


def on_real_and_imaginary(
    function: Callable[..., np.ndarray], batch: np.ndarray, *args: Any
) -> np.ndarray:
    """Apply a real linear map to a batch, to its real and imaginary parts if it has both."""
    real = function(batch.real, *args)
    if batch.dtype.kind != "c":
        return real
    result = real.astype(np.result_type(real.dtype, np.complex64))
    result.imag = function(batch.imag, *args)
    return result
