"""Closing the holes of a grid with points of our own, whose values count as missing."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from sphxr.grids import coverage, voronoi
from sphxr.grids.mesh import Cells, Gathered, Points


@lru_cache(maxsize=2)
def closed(points: Points) -> Gathered:
    """Return the cells of a partial grid, followed by as many more as make it whole."""
    own = coverage.cells_of(points)
    cells = own.base
    assert isinstance(cells, Cells)
    theta, phi = map(np.append, cells.angles(), in_holes(cells))
    areas = voronoi.tessellate(Points(theta, phi)).areas
    return Gathered(Cells(theta, phi, areas, cells.degree), own.index)


def in_holes(cells: Cells) -> tuple[voronoi.Floats, voronoi.Floats]:
    """Return the colatitudes and longitudes of even points where there are no cells."""
    from scipy.spatial import KDTree

    # Where there are cells, no place is further than this from one. A Fibonacci lattice of the
    # same spacing supports their degree with room to spare.
    spacing = 2.2 / (cells.degree + 1)
    k = np.arange(math.ceil(4 * np.pi / spacing**2))
    theta, phi = np.arccos(1 - (2 * k + 1) / k.size), k * np.pi * (3 - 5**0.5) % (2 * np.pi)
    lattice = voronoi.unit_vectors(theta, phi)
    tree = KDTree(voronoi.unit_vectors(*cells.angles()))
    distance = tree.query(lattice, distance_upper_bound=2 * spacing)[0]
    # Only points deep in a hole are sure to be in one. Those around them close its rim.
    to_deep = KDTree(lattice[distance > spacing]).query(lattice, distance_upper_bound=2 * spacing)[
        0
    ]
    added = np.isfinite(to_deep) & (distance > spacing / 2)
    return theta[added], phi[added]
