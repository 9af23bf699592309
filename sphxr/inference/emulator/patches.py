"""Overlapping round patches, whose squared weights add up to one at every place.

Independent draws for each patch, blended by these weights ψ, keep every variance. They multiply
the covariance of two places by Σ ψ(x) ψ(y), which falls from one to zero at twice the radius.
A seed's values depend on all of this, so it never changes.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import Floats
from sphxr.grids.grid import LabelledMesh
from sphxr.grids.voronoi import unit_vectors, vectors_at

_OVERLAP = 8  # patches that cover a place, on average


def flat(values: Floats, grid: LabelledMesh) -> Floats:
    """Return values in the shape of a mesh as a list, in the order of the user's dims."""
    return xr.Variable(grid.dims, values).transpose(*grid.order).values.ravel()


def positions(grid: LabelledMesh) -> Floats:
    """Return the unit vector of each place."""
    return vectors_at(*(flat(angle, grid).astype(float) for angle in grid.points()))


def weights(places: Floats, radius: float) -> Any:
    """Return ψ as sparse columns (place, patch), for a radius in degrees, which may be infinite."""
    from scipy.sparse import csc_array
    from scipy.spatial import KDTree

    if math.isinf(radius):
        return csc_array(np.ones((len(places), 1)))
    chord = 2 * math.sin(math.radians(radius) / 2)
    k = np.arange(math.ceil(4 * _OVERLAP / chord**2))  # a Fibonacci lattice
    centres = unit_vectors(np.arccos(1 - (2 * k + 1) / k.size), k * np.pi * (3 - 5**0.5))
    pairs = KDTree(places).sparse_distance_matrix(KDTree(centres), chord, output_type="ndarray")
    bumps = (1 - (pairs["v"] / chord) ** 2).clip(0) ** 1.5
    psi = csc_array((bumps, (pairs["i"], pairs["j"])), (len(places), k.size))
    psi.data /= np.sqrt(np.bincount(psi.indices, psi.data**2))[psi.indices]
    return psi
