"""Points that follow no known layout: their Voronoi cells, their holes, and what they cover."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sphxr.core import Floats
from sphxr.grids import latitudes
from sphxr.grids.mesh import (
    Cells,
    Gathered,
    Healpix,
    Mesh,
    Points,
    SomePixels,
    chosen_copies,
)

REGIONAL_GAP = np.deg2rad(50)
"""Points that leave a cap of this radius empty are regional. Land alone leaves less."""
_HOLE = 4  # how many times wider than its surroundings an empty cap must be to count as a hole
_SAME = 2e-6  # radians: 13 m on Earth, and a few times the rounding of float32 degrees

Coverage = Literal["whole", "partial", "regional"]
"""A partial grid spans the globe but has holes, as an ocean grid has over Antarctica."""
_SPARSEST = 8  # positions of a grid for each one that is left of it


class Tessellation(NamedTuple):
    """What distinct points make of the sphere."""

    triangles: NDArray[np.int32]
    """The corners of each Delaunay triangle, anticlockwise. Those across holes are left out."""
    cells: Cells


def unit_vectors(theta: Floats, phi: Floats) -> Floats:
    """Return positions as vectors along a new last axis."""
    x, y, z = np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)
    return np.stack(np.broadcast_arrays(x, y, z), axis=-1)


def vectors_at(lat: Floats, lon: Floats) -> Floats:
    """Return `unit_vectors` of positions in degrees."""
    return unit_vectors(np.deg2rad(90 - lat), np.deg2rad(lon))


def degrees_of(vectors: Floats) -> tuple[Floats, Floats]:
    """Return the latitudes and longitudes that vectors of any length point to."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.rad2deg(np.arctan2(z, np.hypot(x, y))), np.rad2deg(np.arctan2(y, x))


def triangle_areas(a: Floats, b: Floats, c: Floats) -> Floats:
    """Return the areas of spherical triangles, negative if they run clockwise.

    The formula is Van Oosterom and Strackee's (1983).
    """
    volume = _dot(a, np.cross(b - a, c - a))
    return np.asarray(2 * np.arctan2(volume, 1 + _dot(a, b) + _dot(b, c) + _dot(c, a)))


def distinct(vectors: Floats) -> NDArray[np.intp]:
    """Return a number for each vector, counting from 0, which those that coincide share."""
    from scipy import sparse
    from scipy.spatial import KDTree

    # Exact copies go first, since a row at a pole would make millions of pairs.
    boxes = np.rint((vectors + 1) * 2**23).astype(np.int64)
    keys = (boxes[:, 0] << 25) + boxes[:, 1] + 1j * boxes[:, 2]
    _, first, box = np.unique(keys, return_index=True, return_inverse=True)
    pairs = KDTree(vectors[first], balanced_tree=False).query_pairs(_SAME, output_type="ndarray")
    links = sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(first.size, first.size))
    sets = sparse.csgraph.connected_components(links, directed=False)[1][box]
    first = np.unique(sets, return_index=True)[1]
    return np.argsort(np.argsort(first))[sets]  # in the file's order, which keeps neighbours near


@lru_cache(maxsize=2)
def tessellate(mesh: Mesh) -> Tessellation:
    """Return the tessellation of a list of distinct positions."""
    vectors = unit_vectors(*mesh.angles())
    triangles = _delaunay(vectors)
    a, b, c = vectors[triangles.T]
    centres = _unit(np.cross(b - a, c - a))
    radii = 2 * np.arcsin(np.minimum(np.linalg.norm(centres - a, axis=1) / 2, 1))
    empty = _are_holes(triangles, radii, len(vectors))
    if empty.all():
        raise _too_few(len(vectors))
    hole = None
    if empty.any():
        widest = np.argmax(radii * empty)
        lat, lon = degrees_of(centres[widest])
        hole = float(lat), float(lon), math.degrees(radii[widest])
    rim = np.bincount(triangles[empty].ravel(), minlength=len(vectors)) > 0
    triangles, centres, radii = triangles[~empty], centres[~empty], radii[~empty]
    areas = _areas(vectors, triangles, centres, rim)
    degree = _degree(vectors[triangles.T], radii)
    return Tessellation(triangles, Cells(*mesh.angles(), areas, degree, hole))


def _degree(corners: Floats, radii: Floats) -> int:
    """Return the degree that even the coarsest triangle supports.

    A lattice of one triangle has rows as far apart as its greatest height h, and so resolves
    wavenumbers below π/h. A mesh is no lattice, so a tenth is left to spare. Any points resolve
    those below π/2r, if no circumradius exceeds r (Beurling's theorem).
    """
    shortest = np.linalg.norm(corners - np.roll(corners, 1, axis=0), axis=-1).min(axis=0)
    heights = 2 * triangle_areas(*corners) / shortest
    return int(np.maximum(0.9 * np.pi / heights.clip(1e-16), np.pi / 2 / radii).min() - 0.5)


def _delaunay(vectors: Floats) -> NDArray[np.int32]:
    """Return the faces of the convex hull, which on a sphere are the Delaunay triangles."""
    from scipy.spatial import ConvexHull

    # Stretching leaves the faces as they are, and keeps a small region from looking flat.
    stretched, widths, axes = np.linalg.svd(vectors - vectors.mean(axis=0), full_matrices=False)
    if len(vectors) < 4 or widths[-1] < 1e-14 * np.sqrt(len(vectors)):
        raise _too_few(len(vectors))
    triangles = ConvexHull(stretched, qhull_options="Qt Q5").simplices
    a, b, c = stretched[triangles.T]
    clockwise = _dot(a, np.cross(b - a, c - a)) * np.linalg.det(axes) < 0
    return np.where(clockwise[:, None], triangles[:, ::-1], triangles)


def _too_few(count: int) -> ValueError:
    return ValueError(f"these {count:,} positions span no area: they are too few, or in a line")


def _are_holes(triangles: NDArray[np.int32], radii: Floats, count: int) -> NDArray[np.bool_]:
    """Tell which circumcircles are far wider than those at their corners, and than most.

    The first test spares the coarse part of a refined mesh, and the second random points.
    """
    smallest, largest = np.full(count, np.inf), np.zeros(count)
    np.minimum.at(smallest, triangles.ravel(), np.repeat(radii, 3))
    np.maximum.at(largest, triangles.ravel(), np.repeat(radii, 3))
    usual = np.maximum(smallest[triangles].max(axis=1), np.median(radii))
    holes = (radii > _HOLE * usual) | (radii >= REGIONAL_GAP)
    # A model's mesh with land cut out also has islands, straits and lone cells in lakes. There,
    # whatever is wider than the coarsest of its even parts is land.
    even = (largest < 2 * smallest)[triangles].all(axis=1) & ~holes
    if holes.any() and even.mean() > 0.5:
        holes |= radii > 1.25 * np.quantile(radii[even], 0.999)
    return np.asarray(holes)


def _areas(
    vectors: Floats, triangles: NDArray[np.int32], centres: Floats, rim: NDArray[np.bool_]
) -> Floats:
    """Return the Voronoi areas. A cell on the `rim` of a hole reaches as far out as in."""
    areas, angles = np.zeros((2, len(vectors)))
    for turn in range(3):
        corners = np.roll(triangles, turn, axis=1)
        a, b, c = vectors[corners.T]
        parts = triangle_areas(a, _unit(a + b), centres) + triangle_areas(a, centres, _unit(a + c))
        # A centre may lie outside its triangle. On the rim, no neighbour makes up for that.
        whole = triangle_areas(a, b, c)
        parts = np.where(rim[corners[:, 0]], parts.clip(whole / 4, whole / 2), parts)
        left, right = np.cross(a, b - a), np.cross(a, c - a)
        angle = np.arctan2(_dot(a, np.cross(left, right)), _dot(left, right))
        areas += np.bincount(corners[:, 0], parts, len(vectors))
        angles += np.bincount(corners[:, 0], angle, len(vectors))
    areas *= np.where(rim, 2 * np.pi / np.maximum(angles, 0.5), 1)
    return np.where(areas > 0, areas, np.median(areas[areas > 0]))  # for points alone in a hole


def _dot(a: Floats, b: Floats) -> Floats:
    return np.asarray(np.einsum("...i,...i->...", a, b))


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def coverage_of(points: Points) -> Coverage:
    """Return how much of the globe the points cover."""
    if points.is_rectilinear:
        theta, gaps = np.unique(points.theta), _gaps(_meridians(points.phi)[0])
        outside = gaps[_are_open(gaps)].sum()
        if theta.size < 3 or outside >= REGIONAL_GAP:
            return "regional"
        if latitudes.cover_the_globe(theta):
            return "partial" if outside else "whole"
        # Ocean models stop at Antarctica.
        beyond = np.append(theta, np.linspace(theta[-1], np.pi, theta.size)[1:])
        steps = np.diff(theta)
        oceanic = theta[-1] >= np.deg2rad(150) and latitudes.cover_the_globe(beyond)
        return "partial" if oceanic and theta[0] <= 1.5 * steps[0] else "regional"
    vectors = unit_vectors(*points.angles()).reshape(-1, 3)
    middle = vectors.sum(axis=0)
    # Most regions show without the cost of a tessellation: nothing lies opposite their middle.
    nearest = -(vectors @ middle).min(initial=np.inf)
    if len(vectors) < 9 or nearest < np.cos(REGIONAL_GAP) * np.linalg.norm(middle):
        return "regional"
    try:
        hole = cells_of(points).base.hole
    except ValueError:  # they span no area
        return "regional"
    if hole is None:
        return "whole"
    return "regional" if math.radians(hole[2]) >= REGIONAL_GAP else "partial"


def shortfall(cells: Cells) -> str:
    """Return in words what a partial grid leaves out."""
    assert cells.hole
    lat, lon, radius = cells.hole
    share = max(100 - 25 / np.pi * cells.solid_angles.sum(), 0.01)
    pole = f"the {'north' if lat > 0 else 'south'} pole"
    place = pole if abs(lat) > 89.5 else f"latitude {lat:.0f}, longitude {lon:.0f}"
    return f"has no cells on {share:.2g}% of the globe, and none within {radius:.2g}° of {place}"


@lru_cache(maxsize=4)
def cells_of(points: Points) -> Gathered[Cells]:
    """Return the distinct points with their areas. This is the set-up of a mesh, done once."""
    if points.is_rectilinear:
        return _of_rows_and_columns(points, coverage_of(points) == "whole")
    theta, phi = (np.broadcast_to(angle, points.shape).ravel() for angle in points.angles())
    index = distinct(unit_vectors(theta, phi)).reshape(points.shape)
    chosen = chosen_copies(index)
    cells = tessellate(Points(theta[chosen], phi[chosen])).cells
    cells = _on_own_grid(cells) if cells.hole else cells
    if isinstance(points, SomePixels):
        hole = cells.hole or points.hole
        cells = replace(cells, solid_angles=points.solid_angles[chosen], hole=hole)
    return Gathered(cells, index)


@lru_cache(maxsize=2)
def own_cells_of(points: Points) -> Gathered[Cells]:
    """Return `cells_of`, where each cell that is left out of a grid counts as a hole."""
    cells = cells_of(points)
    if cells.base.hole or points.is_rectilinear:
        return cells
    own = _on_own_grid(cells.base)
    if own.solid_angles.sum() > 4 * np.pi * (1 - 1e-6):
        return cells
    return Gathered(replace(own, hole=(0.0, 0.0, 0.0)), cells.index)  # where is never reported


def _on_own_grid(cells: Cells) -> Cells:
    """Return the cells with the areas and the degree of the grid that they are left of, if any.

    Voronoi cells spill into small holes, as dropna leaves them.
    """
    angles, count = np.column_stack(cells.angles()), cells.theta.size
    for nside in (2**k for k in range(14) if count <= 12 * 4**k <= _SPARSEST * count):
        base = Healpix(nside).base()
        if np.allclose(base.pix2ang(base.ang2pix(angles)), angles, rtol=0, atol=2e-6):
            areas = np.full(count, np.pi / 3 / nside**2)
            return replace(cells, solid_angles=areas, degree=max(2 * nside, cells.degree))
    found = lattice_of(cells.theta, cells.phi, _SPARSEST)
    if found is None or min(found.table.shape) < 3:
        return cells
    steps = np.diff(found.rows), np.diff(found.columns)
    points = Points(found.rows[:, None], found.columns[None])
    is_whole = coverage_of(points) == "whole" and not any(_are_dropped(x).any() for x in steps)
    grid, known = _of_rows_and_columns(points, is_whole), found.table >= 0
    areas = np.empty(count)
    areas[found.table[known]] = grid.base.solid_angles[grid.index[known]]
    # Hexagons and nested grids lie on rows and columns too, but are no part of their product.
    is_even = found.side_by_side > 0.1 and all(map(_are_even, steps))
    if is_even or (cells.hole and areas.sum() > 0.6 * cells.solid_angles.sum()):
        return replace(cells, solid_angles=areas, degree=max(grid.base.degree, cells.degree))
    return cells


class Lattice(NamedTuple):
    """The rows and columns on which some points lie."""

    rows: Floats
    columns: Floats
    table: NDArray[np.int64]
    """The flat place of the point at each row and column, or -1."""
    side_by_side: float
    """The share of points that have a neighbour in the next row, or column if that is less."""


def lattice_of(north: Floats, east: Floats, sparsest: int) -> Lattice | None:
    """Return the points' rows and columns, unless those cross over `sparsest` times as often."""
    (rows, row), (columns, column) = (np.unique(x, return_inverse=True) for x in (north, east))
    if rows.size * columns.size > sparsest * north.size:
        return None
    places = (row * columns.size + column).reshape(north.shape)
    chosen, table = chosen_copies(places), np.full((rows.size, columns.size), -1)
    table.ravel()[places.ravel()[chosen]] = chosen
    known = table >= 0
    pairs = (known[1:] & known[:-1]).sum(), (known[:, 1:] & known[:, :-1]).sum()
    return Lattice(rows, columns, table, min(pairs) / chosen.size)


def _of_rows_and_columns(points: Points, is_whole: bool) -> Gathered[Cells]:
    theta, row = np.unique(points.theta.ravel(), return_inverse=True)
    phi, column = _meridians(points.phi)
    if min(theta.size, phi.size) < 2:
        raise ValueError("a single row or column spans no area, unless it has cell bounds")
    gaps, steps = _gaps(phi), np.append(np.diff(theta), 0)
    no_column = _are_open(gaps)
    no_row = (steps > 4 * np.maximum(np.roll(steps, 1), np.roll(steps, -1))) | (steps == 0)
    if not is_whole:
        no_column[:-1] |= _are_dropped(gaps[:-1])
        no_column[-1] |= _are_dropped(gaps)[-1]
        no_row[:-1] |= _are_dropped(steps[:-1])
    (west, east), (north, south) = _reaches(gaps, no_column), _reaches(steps, no_row)
    heights = np.cos(np.maximum(theta - north, 0)) - np.cos(np.minimum(theta + south, np.pi))
    # Degree l is a trigonometric polynomial along rows and columns: no gap may reach π/l.
    degree = math.ceil(np.pi / 2 / max(east.max(), south.max()) - 0.01) - 1
    # Where a partial grid has it; that of a region is never reported.
    hole = None if is_whole else (-90.0, 0.0, 180 - math.degrees(theta[-1]))
    if latitudes.cover_the_globe(theta) and (is_whole or not no_row[:-1].any()):
        heights, degree = latitudes.band_areas(theta), min(degree, latitudes.fitted_degree(theta))
        radius = math.degrees(gaps.max()) / 2
        hole = hole and (0.0, math.degrees(phi[gaps.argmax()]) + radius, radius)

    # A row at a pole is one point.
    counts = np.where(np.sin(theta) < 1e-9, 1, phi.size)
    ids = (np.cumsum(counts) - counts)[:, None] + np.arange(phi.size) % counts[:, None]
    areas = np.bincount(ids.ravel(), np.outer(heights, west + east).ravel()).astype(np.float64)
    index = ids[row[:, None], column]
    rows, columns = np.unravel_index(chosen_copies(index), index.shape)
    return Gathered(Cells(theta[row[rows]], phi[column[columns]], areas, degree, hole), index)


def _meridians(phi: Floats) -> tuple[Floats, NDArray[np.intp]]:
    """Return the distinct longitudes eastwards from 0, and which of them each column has."""
    sets = distinct(unit_vectors(np.array(np.pi / 2), phi.ravel()))
    return np.unique(phi.ravel()[chosen_copies(sets)][sets], return_inverse=True)


def _gaps(phi: Floats) -> Floats:
    """Return the gap east of each of some ascending longitudes."""
    return np.diff(phi, append=phi[0] + 2 * np.pi)


def _are_open(gaps: Floats) -> NDArray[np.bool_]:
    """Tell which gaps between longitudes are outside the grid, and not just wide cells."""
    if gaps.size < 3:
        return gaps == gaps.max()
    ordered = np.sort(gaps)
    if ordered[-2] < 1.1 * ordered[0]:  # even columns are whole only if none is left out
        return gaps > 1.5 * ordered[-2]
    beside = np.maximum(np.roll(gaps, 1), np.roll(gaps, -1))
    usual = np.maximum(beside, ordered[int(0.9 * (gaps.size - 1))])
    return (gaps > 4 * usual) | (gaps >= 2 * REGIONAL_GAP)


def _are_even(steps: Floats) -> bool:
    """Tell whether steps are those of an even or Gaussian axis, with a few places left out."""
    ratios = steps / steps.min()
    is_run = np.convolve(ratios > 1.5, np.ones(4)).max() == 4  # the coarse part of an axis
    return np.allclose(ratios, ratios.round(), rtol=0.02) and not is_run


def _are_dropped(steps: Floats) -> NDArray[np.bool_]:
    """Tell which steps pass over rows or columns that were dropped from an even axis."""
    return (steps > 1.5 * steps.min()) & _are_even(steps)


def _reaches(gaps: Floats, is_open: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """Return how far each cell reaches back and forth, given the cyclic gaps after each.

    That is halfway to its neighbour, and into an open gap as far as on its other side.
    """
    after = np.where(is_open, np.nan, gaps)
    before = np.roll(after, 1)
    inner = np.nan_to_num(np.fmin(before, after), nan=gaps[gaps > 0].min())
    return np.where(np.isnan(before), inner, before) / 2, np.where(is_open, inner, after) / 2


@lru_cache(maxsize=2)
def closed(points: Points) -> Gathered[Cells]:
    """Return the cells of a partial grid, and after them points in its holes, without values."""
    own = cells_of(points)
    theta, phi = map(np.append, own.base.angles(), in_holes(own.base))
    areas = tessellate(Points(theta, phi)).cells.solid_angles
    return Gathered(Cells(theta, phi, areas, own.base.degree), own.index)


def in_holes(cells: Cells) -> tuple[Floats, Floats]:
    """Return the colatitudes and longitudes of even points where there are no cells."""
    from scipy.spatial import KDTree

    # Where there are cells, no place is further than this from one. A Fibonacci lattice of the
    # same spacing supports their degree with room to spare.
    spacing = 2.2 / (cells.degree + 1)
    k = np.arange(math.ceil(4 * np.pi / spacing**2))
    theta, phi = np.arccos(1 - (2 * k + 1) / k.size), k * np.pi * (3 - 5**0.5) % (2 * np.pi)
    lattice = unit_vectors(theta, phi)
    tree = KDTree(unit_vectors(*cells.angles()))
    distance = tree.query(lattice, distance_upper_bound=2 * spacing)[0]
    # Only points deep in a hole are sure to be in one. Those around them close its rim.
    deep = KDTree(lattice[distance > spacing])
    to_deep = deep.query(lattice, distance_upper_bound=2 * spacing)[0]
    added = np.isfinite(to_deep) & (distance > spacing / 2)
    return theta[added], phi[added]
