"""Finding the cells around a place, for each way in which cells are laid out.

Places are latitudes and longitudes in degrees, and cells are counted along the flattened field.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.ndimage import median_filter
from scipy.spatial import KDTree

from sphxr.grids import voronoi
from sphxr.grids.mesh import Gathered, Healpix, Points, ReducedRings, chosen_copies

Neighbours = list[tuple[np.ndarray, np.ndarray]]
"""For each neighbour of a place, its cell and its weight."""

Found = tuple[np.ndarray, Neighbours]
"""Which places the grid covers, and their neighbours."""

_HALO = 6  # a halo, and the cells that it copies, lie within so many of an array's edge


class Locator:
    """The heaviest neighbour of a place is the cell that it lies in."""

    counted: Any = slice(None)
    """The cells that are drawn. A halo is not, since models often leave it unfilled."""

    def __call__(self, lat: np.ndarray, lon: np.ndarray) -> Found:
        raise NotImplementedError


class RowsAndColumns(Locator):
    """Rows of one latitude and columns of one longitude, in any order."""

    def __init__(
        self, lat: np.ndarray, lon: np.ndarray, whole: bool, table: np.ndarray | None = None
    ) -> None:
        """`table` has the cell at each row and column, or -1, if the field is stacked."""
        self.lat, self.lon, self.whole, self.table = lat, lon, whole, table
        if table is not None:
            self.counted = table[table >= 0]

    def __call__(self, lat: np.ndarray, lon: np.ndarray) -> Found:
        rows, in_rows = _bracket(self.lat, lat, periodic=False, whole=self.whole)
        columns, in_columns = _bracket(self.lon, lon, periodic=True, whole=self.whole)
        covered, neighbours = in_rows & in_columns, _product(rows, columns, self.lon.size)
        if self.table is None:
            return covered, neighbours
        covered &= self.table[_heavier(rows), _heavier(columns)] >= 0
        cells = [(self.table.ravel()[index], weight) for index, weight in neighbours]
        return covered, [(cell, weight * (cell >= 0)) for cell, weight in cells]


class Rows(Locator):
    """Rows round the globe, each with its own number of cells."""

    def __init__(self, rows: ReducedRings, cells: np.ndarray) -> None:
        """`cells` has the field's cell for each position of `rows`."""
        self.rows, self.counted = rows, cells

    def __call__(self, lat: np.ndarray, lon: np.ndarray) -> Found:
        rows, _ = _bracket(90 - np.degrees(self.rows.theta), lat, periodic=False, whole=True)
        neighbours = [
            (cell, row_weight * weight)
            for row, row_weight in rows
            for cell, weight in self._along(row, lon)
        ]
        neighbours.append(_foremost(self._own(lat, lon, _heavier(rows))))
        return np.ones(lat.shape, bool), [(self.counted[i], weight) for i, weight in neighbours]

    def _along(self, row: np.ndarray, lon: np.ndarray) -> Neighbours:
        count, start = self.rows.counts[row], self.rows.starts[row]
        steps = (np.radians(lon) - self.rows.phi0[row]) * count / (2 * np.pi)
        return [(start + step % count, weight) for step, weight in _either_side(steps)]

    def _own(self, lat: np.ndarray, lon: np.ndarray, row: np.ndarray) -> np.ndarray:
        return _heavier(self._along(row, lon))


class Pixels(Rows):
    """HEALPix, whose cells reach into the rows above and below."""

    def __init__(self, mesh: Healpix) -> None:
        self.base = mesh.base()
        info = self.base.sht_info()
        rows = ReducedRings(info["theta"], info["nphi"].astype(np.int64), info["phi0"], None)
        super().__init__(rows, mesh.to_standard(np.arange(mesh.shape[0])))

    def _own(self, lat: np.ndarray, lon: np.ndarray, row: np.ndarray) -> np.ndarray:
        return self.base.ang2pix(np.radians(np.stack([90 - lat, lon % 360], axis=-1)))


class Sheet(Locator):
    """A curvilinear array: the nearest node, then the offset from it in the grid's own steps."""

    def __init__(self, vectors: np.ndarray) -> None:
        self.shape = vectors.shape[:2]
        self.tangents = np.reshape(np.gradient(vectors, axis=(0, 1)), (2, -1, 3))
        self.reach = float(np.linalg.norm(self.tangents, axis=-1).max())
        rim = np.ones(self.shape, bool)
        rim[_HALO:-_HALO, _HALO:-_HALO] = False
        sets = np.empty(self.shape, np.int64)
        sets[rim] = voronoi.distinct(vectors[rim])
        sets[~rim] = sets[rim].max() + 1 + np.arange(np.count_nonzero(~rim))
        self.counted = chosen_copies(sets)
        self.copy = self.counted[sets.ravel()]
        self.tree = KDTree(vectors.reshape(-1, 3)[self.counted], balanced_tree=False)

    def __call__(self, lat: np.ndarray, lon: np.ndarray) -> Found:
        places = voronoi.vectors_at(lat, lon)
        distance, found = self.tree.query(places, distance_upper_bound=self.reach)
        covered = np.isfinite(distance)
        found = np.where(covered, found, 0)
        down, across = self.tangents[:, self.counted[found]]
        offset = places - self.tree.data[found]
        normal = np.cross(down, across)
        area = np.maximum(np.einsum("pi,pi->p", normal, normal), 1e-300)
        sides = []
        for index, size, turned in zip(
            np.unravel_index(self.counted[found], self.shape),
            self.shape,
            (np.cross(offset, across), np.cross(down, offset)),
            strict=True,
        ):
            shift = np.nan_to_num(np.einsum("pi,pi->p", turned, normal) / area)
            # A little over half a cell, so that the two edges of a cyclic grid meet.
            covered &= (index + shift > -0.6) & (index + shift < size - 0.4) & (abs(shift) < 2)
            steps = _either_side(np.clip(index + shift, 0, size - 1))
            sides.append([(np.minimum(step, size - 1), weight) for step, weight in steps])
        neighbours = _product(sides[0], sides[1], self.shape[1])
        return covered, [(self.copy[index], weight) for index, weight in neighbours]


class Triangles(Locator):
    """Any points, in the triangles that analysis makes of them: these know no faces or folds."""

    def __init__(self, cells: Gathered) -> None:
        points = Points(*cells.base.angles())
        self.counted = cells.chosen
        self.corners = voronoi.tessellate(points).triangles.astype(np.int64)
        self.tree = KDTree(voronoi.unit_vectors(*points.angles()), balanced_tree=False)
        self.reach = 0.6 * np.sqrt(cells.base.areas())
        self.start = np.full(self.counted.size, -1)
        self.start[self.corners] = np.arange(len(self.corners))[:, None]
        # The side opposite each corner is also a side, reversed, of the triangle beyond it.
        ends = np.roll(self.corners, -1, axis=1), np.roll(self.corners, 1, axis=1)
        sides = (np.minimum(*ends) * self.counted.size + np.maximum(*ends)).ravel()
        order = np.argsort(sides)
        shared = np.flatnonzero(np.diff(sides[order]) == 0)
        self.beyond = np.full(sides.size, -1)
        self.beyond[order[shared]] = order[shared + 1] // 3
        self.beyond[order[shared + 1]] = order[shared] // 3
        a, b, c = self.tree.data[self.corners.T]
        self.farthest = max(np.linalg.norm(side, axis=1).max() for side in (a - b, b - c, c - a))

    def __call__(self, lat: np.ndarray, lon: np.ndarray) -> Found:
        places = voronoi.vectors_at(lat, lon)
        distance, nearest = self.tree.query(places, distance_upper_bound=self.farthest)
        near = np.isfinite(distance)
        nearest = np.where(near, nearest, 0)
        triangle, weights = self._walk(places, np.where(near, self.start[nearest], -1))
        # A cell on the rim reaches past the last triangle.
        covered = (triangle >= 0) | (distance < self.reach[nearest])
        neighbours = [*zip(self.corners[triangle].T, weights.T, strict=True), _foremost(nearest)]
        return covered, [(self.counted[node], weight) for node, weight in neighbours]

    def _walk(self, places: np.ndarray, triangle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Step from `triangle` to the one around each place, or -1, and weigh its corners."""
        weights = np.zeros(places.shape)
        walking = np.flatnonzero(triangle >= 0)
        for _ in range(len(self.corners)):  # among Delaunay triangles, a walk never comes back
            if not walking.size:
                break
            place = places[walking]
            a, b, c = self.tree.data[self.corners[triangle[walking]].T] - place
            areas = np.column_stack(
                [np.einsum("pi,pi->p", place, np.cross(*side)) for side in ((b, c), (c, a), (a, b))]
            )
            total = areas.sum(axis=1)
            there = (areas.min(axis=1) >= -1e-6 * total) & (total > 0)
            weights[walking[there]] = areas[there] / total[there, None]
            walking = walking[~there]
            triangle[walking] = self.beyond[3 * triangle[walking] + areas[~there].argmin(axis=1)]
            walking = walking[triangle[walking] >= 0]
        return triangle, weights


class Cloud(Locator):
    """So many points that cells are hardly seen: the nearest few, with Franke-Little weights."""

    def __init__(self, vectors: np.ndarray) -> None:
        self.tree = KDTree(vectors.reshape(-1, 3), balanced_tree=False)
        some = self.tree.data[:: self.tree.n // 10_000 | 1]
        self.farthest = 2 * self._reach(some).max()  # searching a hole to its end is slow

    def __call__(self, lat: np.ndarray, lon: np.ndarray) -> Found:
        distances, nodes = self.tree.query(
            voronoi.vectors_at(lat, lon), 5, distance_upper_bound=self.farthest
        )
        distances, nodes = distances.T.clip(1e-12, self.farthest), nodes.T % self.tree.n
        # A weight falls to zero as its node leaves the nearest four, so there are no jumps.
        weights = (1 / distances[:4] - 1 / distances[4]) ** 2
        weights /= np.maximum(weights.sum(axis=0), 1e-300)
        covered = distances[0] < self.farthest
        covered[covered] = distances[0, covered] < self._reach(self.tree.data[nodes[0, covered]])
        return covered, list(zip(nodes[:4], weights, strict=True))

    def _reach(self, vectors: np.ndarray) -> np.ndarray:
        """Return a little more than the radius of the cells around some nodes."""
        return 0.75 * self.tree.query(vectors, [10])[0][:, 0]


def _foremost(cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a place's own cell as its heaviest neighbour, which interpolation starts from."""
    return cell, np.full(cell.shape, 2.0)


def _either_side(position: np.ndarray) -> Neighbours:
    below = np.floor(position).astype(np.int64)
    return [(below, 1 - (position - below)), (below + 1, position - below)]


def _heavier(pair: Neighbours) -> np.ndarray:
    return np.where(pair[0][1] >= pair[1][1], pair[0][0], pair[1][0])


def _product(rows: Neighbours, columns: Neighbours, width: int) -> Neighbours:
    return [(i * width + j, u * v) for i, u in rows for j, v in columns]


def _bracket(
    nodes: np.ndarray, at: np.ndarray, periodic: bool, whole: bool
) -> tuple[Neighbours, np.ndarray]:
    """Return the nodes, in any order, on either side of each place, and where they cover."""
    ordered, index = np.unique(nodes % 360 if periodic else nodes, return_index=True)
    closed = False
    if periodic:
        # Start after the widest gap, which is the outside of a regional grid.
        gaps = np.diff(ordered, append=ordered[0] + 360)
        shift = int(gaps.argmax()) + 1
        ordered, index = np.roll(ordered, -shift), np.roll(index, -shift)
        ordered = ordered[0] + (ordered - ordered[0]) % 360
        closed = whole or (gaps.size > 2 and gaps.max() < 1.5 * np.sort(gaps)[-2])
        if closed:
            ordered, index = np.append(ordered, ordered[0] + 360), np.append(index, index[0])
    steps = np.diff(ordered) if ordered.size > 1 else np.ones(1)
    # A step far wider than those around it is where rows or columns were dropped.
    usual = median_filter(steps, 5, mode="mirror")
    dropped = (steps > 2.5 * usual) & (not whole)
    first, last = np.where(dropped, usual, steps)[[0, -1]]
    low, high = ordered[0] - (0 if closed else first / 2), ordered[-1] + last / 2
    if periodic:
        at = low + (at - low) % 360
    else:  # a row within a step of a pole stands for the cap
        low = -90 if whole or ordered[0] - 1.01 * first <= -90 else low
        high = 90 if whole or ordered[-1] + 1.01 * last >= 90 else high
    position = np.interp(at, ordered, np.arange(ordered.size))
    covered = (at >= low) & (at <= high)
    if dropped.any():
        step, nearest = np.minimum(position.astype(int), steps.size - 1), np.rint(position)
        covered &= ~dropped[step] | (abs(at - ordered[nearest.astype(int)]) <= usual[step] / 2)
        position = np.where(dropped[step], nearest, position)
    sides = _either_side(position)
    return [(index[np.minimum(i, index.size - 1)], weight) for i, weight in sides], covered
