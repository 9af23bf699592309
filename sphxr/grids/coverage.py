"""Points that follow no known layout: how much of the globe they cover, and their cells."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from sphxr.core import Floats
from sphxr.grids import latitudes, voronoi
from sphxr.grids.mesh import (
    Cells,
    Gathered,
    Healpix,
    Mesh,
    Points,
    SomePixels,
    base_of,
    chosen_copies,
)

Kind = Literal["whole", "partial", "regional"]
"""A partial grid spans the globe but has holes, as an ocean grid has over Antarctica."""
_SPARSEST = 8  # positions of a grid for each one that is left of it


def kind_of(points: Points) -> Kind:
    """Return how much of the globe the points cover."""
    if points.is_rectilinear:
        theta, phi = np.unique(points.theta), _meridians(points.phi)[0]
        if theta.size < 3 or _open_gaps(phi).any():
            return "regional"
        if latitudes.cover_the_globe(theta):
            return "whole"
        # Ocean models stop at Antarctica.
        beyond = np.append(theta, np.linspace(theta[-1], np.pi, theta.size)[1:])
        steps = np.diff(theta)
        oceanic = theta[-1] >= np.deg2rad(150) and latitudes.cover_the_globe(beyond)
        return "partial" if oceanic and theta[0] <= 1.5 * steps[0] else "regional"
    vectors = voronoi.unit_vectors(*points.angles()).reshape(-1, 3)
    middle = vectors.sum(axis=0)
    # Most regions show without the cost of a tessellation: nothing lies opposite their middle.
    nearest = -(vectors @ middle).min(initial=np.inf)
    if len(vectors) < 9 or nearest < np.cos(voronoi.REGIONAL_GAP) * np.linalg.norm(middle):
        return "regional"
    try:
        cells = base_of(cells_of(points))
    except ValueError:  # they span no area
        return "regional"
    assert isinstance(cells, Cells)
    if cells.hole is None:
        return "whole"
    return "regional" if math.radians(cells.hole[2]) >= voronoi.REGIONAL_GAP else "partial"


def shortfall(mesh: Mesh) -> str:
    """Return in words what a partial grid leaves out."""
    cells = base_of(mesh)
    assert isinstance(cells, Cells) and cells.hole
    lat, lon, radius = cells.hole
    share = max(100 - 25 / np.pi * cells.solid_angles.sum(), 0.01)
    pole = f"the {'north' if lat > 0 else 'south'} pole"
    place = pole if abs(lat) > 89.5 else f"latitude {lat:.0f}, longitude {lon:.0f}"
    return f"has no cells on {share:.2g}% of the globe, and none within {radius:.2g}° of {place}"


@lru_cache(maxsize=4)
def cells_of(points: Points) -> Gathered:
    """Return the distinct points with their areas. This is the set-up of a mesh, done once."""
    if points.is_rectilinear:
        return _of_rows_and_columns(points)
    theta, phi = (np.broadcast_to(angle, points.shape).ravel() for angle in points.angles())
    index = voronoi.distinct(voronoi.unit_vectors(theta, phi)).reshape(points.shape)
    theta, phi = (angle[chosen_copies(index)] for angle in (theta, phi))
    found = voronoi.tessellate(Points(theta, phi))
    areas, degree, hole = found.areas, found.degree, found.hole
    # Voronoi cells spill into small holes, as dropna leaves them. Their own grid knows better,
    # unless the points are too sparse on it to be what is left of it.
    own = hole and (_on_healpix(theta, phi) or _on_rows_and_columns(theta, phi))
    if own and own[0].sum() > 0.6 * areas.sum():
        areas, degree = own[0], max(own[1], degree)
    if isinstance(points, SomePixels):  # a hole of a few pixels is too small to show as one
        areas = np.full(theta.size, np.pi / 3 / points.nside**2)
        centre = np.rad2deg(Healpix(points.nside).base().pix2ang(np.array([points.absent]))[0])
        hole = hole or (90 - centre[0], centre[1], math.degrees(areas[0] ** 0.5))
    return Gathered(Cells(theta, phi, areas, degree, hole), index)


def _on_healpix(theta: Floats, phi: Floats) -> tuple[Floats, int] | None:
    """Return the areas and the degree of points that are a good part of a HEALPix grid."""
    angles = np.column_stack([theta, phi])
    for nside in (2**k for k in range(14) if theta.size <= 12 * 4**k <= _SPARSEST * theta.size):
        base = Healpix(nside).base()
        if np.allclose(base.pix2ang(base.ang2pix(angles)), angles, rtol=0, atol=2e-6):
            return np.full(theta.size, np.pi / 3 / nside**2), 2 * nside
    return None


def _on_rows_and_columns(theta: Floats, phi: Floats) -> tuple[Floats, int] | None:
    """Return the same for points that are a good part of their rows times their columns."""
    (rows, row), (columns, column) = (np.unique(x, return_inverse=True) for x in (theta, phi))
    if min(rows.size, columns.size) < 3 or rows.size * columns.size > _SPARSEST * theta.size:
        return None
    whole = _of_rows_and_columns(Points(rows[:, None], columns[None]))
    assert isinstance(whole.base, Cells)
    return whole.base.solid_angles[whole.index[row, column]], whole.base.degree


def _of_rows_and_columns(points: Points) -> Gathered:
    theta, row = np.unique(points.theta.ravel(), return_inverse=True)
    phi, column = _meridians(points.phi)
    if min(theta.size, phi.size) < 2:
        raise ValueError("a single row or column spans no area, unless it has cell bounds")
    west, east = _reaches(np.diff(phi, append=phi[0] + 2 * np.pi), _open_gaps(phi))
    steps = np.append(np.diff(theta), 0)
    is_open = steps > 4 * np.maximum(np.roll(steps, 1), np.roll(steps, -1))
    north, south = _reaches(steps, is_open | (steps == 0))
    heights = np.cos(np.maximum(theta - north, 0)) - np.cos(np.minimum(theta + south, np.pi))
    # Degree l is a trigonometric polynomial along rows and columns: no gap may reach π/l.
    degree = math.ceil(np.pi / 2 / max(east.max(), south.max()) - 0.01) - 1
    hole = None
    if kind_of(points) == "whole":
        heights, degree = latitudes.band_areas(theta), min(degree, latitudes.fitted_degree(theta))
    else:  # where a partial grid has it; that of a region is never reported
        hole = -90.0, 0.0, 180 - math.degrees(theta[-1])
    # A row at a pole is one point.
    counts = np.where(np.sin(theta) < 1e-9, 1, phi.size)
    ids = (np.cumsum(counts) - counts)[:, None] + np.arange(phi.size) % counts[:, None]
    areas = np.bincount(ids.ravel(), np.outer(heights, west + east).ravel()).astype(np.float64)
    index = ids[row[:, None], column]
    rows, columns = np.unravel_index(chosen_copies(index), index.shape)
    return Gathered(Cells(theta[row[rows]], phi[column[columns]], areas, degree, hole), index)


def _meridians(phi: Floats) -> tuple[Floats, NDArray[np.intp]]:
    """Return the distinct longitudes eastwards from 0, and which of them each column has."""
    sets = voronoi.distinct(voronoi.unit_vectors(np.array(np.pi / 2), phi.ravel()))
    return np.unique(phi.ravel()[chosen_copies(sets)][sets], return_inverse=True)


def _open_gaps(phi: Floats) -> NDArray[np.bool_]:
    """Tell which gaps, east of each longitude, are outside the grid and not just wide cells."""
    gaps = np.diff(phi, append=phi[0] + 2 * np.pi)
    if gaps.size < 3:
        return gaps == gaps.max()
    ordered = np.sort(gaps)
    if ordered[-2] < 1.1 * ordered[0]:  # even columns are whole only if none is left out
        return gaps > 1.5 * ordered[-2]
    beside = np.maximum(np.roll(gaps, 1), np.roll(gaps, -1))
    usual = np.maximum(beside, ordered[int(0.9 * (gaps.size - 1))])
    return (gaps > 4 * usual) | (gaps >= 2 * voronoi.REGIONAL_GAP)


def _reaches(gaps: Floats, is_open: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """Return how far each cell reaches back and forth, given the cyclic gaps after each.

    That is halfway to its neighbour, and into an open gap as far as on its other side.
    """
    after = np.where(is_open, np.nan, gaps)
    before = np.roll(after, 1)
    inner = np.nan_to_num(np.fmin(before, after), nan=gaps[gaps > 0].min())
    return np.where(np.isnan(before), inner, before) / 2, np.where(is_open, inner, after) / 2
