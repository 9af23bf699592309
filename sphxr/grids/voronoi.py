"""The Delaunay triangles of points on the sphere, their Voronoi areas, and holes among them."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sphxr.core import Floats
from sphxr.grids.mesh import Mesh

REGIONAL_GAP = np.deg2rad(50)
"""Points that leave a cap of this radius empty are regional. Land alone leaves less."""
_HOLE = 4  # how many times wider than its surroundings an empty cap must be to count as a hole
_SAME = 2e-6  # radians: 13 m on Earth, and a few times the rounding of float32 degrees


class Tessellation(NamedTuple):
    """What distinct points make of the sphere."""

    triangles: NDArray[np.int32]
    """The corners of each Delaunay triangle, anticlockwise. Those across holes are left out."""
    areas: Floats
    degree: int
    """The highest degree that the points determine well, outside the holes."""
    hole: tuple[float, float, float] | None
    """Latitude, longitude and radius of the widest hole, in degrees."""


def unit_vectors(theta: Floats, phi: Floats) -> Floats:
    """Return positions as vectors along a new last axis."""
    x, y, z = np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)
    return np.stack(np.broadcast_arrays(x, y, z), axis=-1)


def vectors_at(lat: Floats, lon: Floats) -> Floats:
    """Return `unit_vectors` of positions in degrees."""
    return unit_vectors(np.deg2rad(90 - lat), np.deg2rad(lon))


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
        x, y, z = centres[widest]
        lat, lon, radius = np.rad2deg(
            [np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x), radii[widest]]
        )
        hole = float(lat), float(lon), float(radius)
    rim = np.bincount(triangles[empty].ravel(), minlength=len(vectors)) > 0
    triangles, centres, radii = triangles[~empty], centres[~empty], radii[~empty]
    areas = _areas(vectors, triangles, centres, rim)
    return Tessellation(triangles, areas, _degree(vectors[triangles.T], radii), hole)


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
