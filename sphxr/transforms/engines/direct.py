"""Synthesis at points of any S^n, as a product with the harmonics themselves."""

from __future__ import annotations

import numpy as np

from sphxr.core import limits
from sphxr.core.layout import Layout
from sphxr.grids.mesh import Vectors
from sphxr.transforms.basis import harmonics_at


def synthesise(modes: np.ndarray, layout: Layout, mesh: Vectors, threads: int) -> np.ndarray:
    """Return the values of packed coefficients at unit vectors."""
    points = mesh.vectors.reshape(-1, layout.dimension + 1)
    values = np.empty((len(modes), len(points)), modes.dtype)
    modes = np.ascontiguousarray(modes, np.float64)
    step = max(1, limits.BLOCK_BYTES // (8 * layout.size))
    for start in range(0, len(points), step):
        batch = slice(start, start + step)
        values[:, batch] = modes @ harmonics_at(points[batch], layout).T
    return values.reshape(-1, *mesh.shape)
