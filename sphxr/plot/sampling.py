"""Looking a field up at the places of pixels, with a locator for each layout of cells.

Places are latitudes and longitudes in degrees, and cells are counted along the flattened field.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from scipy.ndimage import median_filter
from scipy.spatial import KDTree

from sphxr.grids import voronoi
from sphxr.grids.grid import LabelledMesh, are_separable
from sphxr.grids.mesh import Gathered, Healpix, Points, ReducedRings, base_of, chosen_copies

# Triangles take too long for more cells, which are smaller than the pixels of a global map.
_MOST_TRIANGULATED = 500_000
_FEWEST_CELLS = 50
_MOST_JUDGED = 50_000
_STATION_DIMS = ("station", "site", "obs")

Neighbours = list[tuple[np.ndarray, np.ndarray]]
"""For each neighbour of a place, its cell and its weight."""

Found = tuple[np.ndarray, Neighbours]
"""Which places the grid covers, and their neighbours."""

_HALO = 6  # a halo, and the cells that it copies, lie within so many of an array's edge


@dataclass(frozen=True)
class Stencil:
    """Which of some places the grid covers, and the cells that give their values."""

    inside: np.ndarray
    drawn: np.ndarray
    """A hole in a global grid is drawn as missing data, but the outside of a region is blank."""
    index: np.ndarray
    weight: np.ndarray

    @cached_property
    def _nearest(self) -> np.ndarray:
        return np.take_along_axis(self.index, self.weight.argmax(axis=0)[None], axis=0)[0]

    def __call__(self, field: np.ndarray, smooth: bool) -> np.ndarray:
        """Return the field at the places: NaN outside, and exactly where its cells are NaN."""
        flat = np.ma.filled(np.ma.masked_invalid(field).astype(np.float64), np.nan).ravel()
        found = flat[self._nearest]
        if smooth:
            # Steps away from the nearest value leave a constant exact, and skip masked cells.
            steps = flat[self.index] - found
            steps[np.isnan(steps)] = 0
            found = found + np.einsum("kp,kp->p", steps, self.weight)
        values = np.full(self.inside.shape, np.nan)
        values[self.inside] = found
        return values


class Sampler:
    """The geometry of a grid, for drawing."""

    def __init__(self, grid: LabelledMesh) -> None:
        self.grid = grid
        self.lat, self.lon = grid.points()
        self.placed = ~np.isnan(self.lat)
        self._is_global = not isinstance(base_of(grid.mesh), Points)
        self._is_rectilinear = are_separable(self.lat, self.lon)
        self.healpix = isinstance(grid.mesh, Healpix)
        self.kept: dict[object, Stencil] = {}
        grid.refuse_repeats()

    @cached_property
    def outline(self) -> tuple[np.ndarray, np.ndarray]:
        """Enough of the grid's latitudes and longitudes to show how far it reaches."""
        if not self._is_sheet:
            return self.lat[self.placed], self.lon[self.placed]
        picks = np.ix_(*(np.linspace(0, n - 1, min(n, 200)).astype(int) for n in self.lat.shape))
        return self.lat[picks].ravel(), self.lon[picks].ravel()

    @cached_property
    def worldwide(self) -> bool:
        """Whether the grid spans most of the globe, though it may have holes."""
        return self._is_global or (np.ptp(self.outline[0]) > 110 and go_round(self.outline[1], 60))

    @cached_property
    def stations(self) -> bool:
        """Whether the positions are those of observations, with no field between them."""
        if self._is_global or self._is_sheet:
            return False
        if any(str(dim).lower().startswith(_STATION_DIMS) for dim in self.grid.dims):
            return True
        if self.lat.ndim > 1 and not self.placed.all():  # an ocean model, without its land
            return False
        return self._stacked is None and not _evenly_spread(voronoi.vectors_at(*self.outline))

    @cached_property
    def locator(self) -> Locator:
        """What finds the cells around a place. Only triangles need the mesh to be set up."""
        mesh, shape = self.grid.mesh, self.lat.shape
        if isinstance(mesh, Healpix):
            return Pixels(mesh)
        if isinstance(rows := base_of(mesh), ReducedRings):
            cells = mesh.chosen if isinstance(mesh, Gathered) else np.arange(self.lat.size)
            return ReducedRows(rows, cells)
        if self._is_rectilinear:
            if min(shape) < 2:
                raise ValueError(
                    f"a map needs at least 2 × 2 cells, but the shape is {shape}; draw a line "
                    "with xarray's .plot(), or markers with kind='scatter'"
                )
            whole = self.grid.coverage == "whole"
            return RowsAndColumns(self.lat[:, 0], self.lon[0], whole)
        small = self.lat.size <= _MOST_TRIANGULATED
        if self._is_sheet and len(shape) == 2 and not (small and self.worldwide):
            return Sheet(voronoi.vectors_at(self.lat, self.lon))
        if self._stacked is not None:
            return self._stacked
        if small or not self.placed.all():
            return Triangles(cast(Gathered, self.grid.cells))
        return Cloud(voronoi.vectors_at(self.lat, self.lon))

    def stencil(self, lat: np.ndarray, lon: np.ndarray) -> Stencil:
        """Return the stencil at places in degrees, which are NaN off the globe."""
        on_globe = is_on_globe(lat, lon)
        covered, neighbours = self.locator(lat[on_globe], lon[on_globe])
        inside = on_globe.copy()
        inside[on_globe] = covered
        index = np.array([index[covered] for index, _ in neighbours], dtype=np.int32)
        weight = np.array([weight[covered] for _, weight in neighbours], dtype=np.float32)
        return Stencil(inside, on_globe if self.worldwide else inside, index, weight)

    @cached_property
    def _is_sheet(self) -> bool:
        """Whether neighbours in the last two dims are neighbours on the globe, unlike drifters."""
        if self._is_rectilinear or min((1, *self.lat.shape)[-2:]) < 2 or not self.placed.all():
            return self._is_rectilinear
        middle = tuple(slice(max(n // 2 - 50, 0), n // 2 + 50) for n in self.lat.shape)
        vectors = voronoi.vectors_at(self.lat[middle], self.lon[middle])
        return all(
            np.median(np.linalg.norm(np.diff(vectors, 2, axis), axis=-1))
            <= np.median(np.linalg.norm(np.diff(vectors, 1, axis), axis=-1))
            for axis in (-2, -3)
            if vectors.shape[axis] > 2
        )

    @cached_property
    def _stacked(self) -> Locator | None:
        """The rows and columns that the positions list, perhaps without those on land or sea."""
        found = voronoi.lattice_of(self.lat.round(9), (self.lon % 360).round(9), 20)
        # Stations with rounded positions lie on rows and columns too, but not side by side.
        if found is None or found.side_by_side < 0.5 or not self.placed.all():
            return None
        return RowsAndColumns(found.rows, found.columns, self._is_global, found.table)


def is_on_globe(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Tell places from what a projection gives for the corners around its map."""
    return np.isfinite(lon) & (abs(lat) <= 90)


def go_round(lon: np.ndarray, gap: float) -> bool:
    """Tell whether longitudes go all round the globe, less than `gap` apart."""
    lon = np.unique(lon % 360)
    return bool(np.diff(lon, append=lon[0] + 360).max() < gap)


def _evenly_spread(vectors: np.ndarray) -> bool:
    """Tell the cells of a mesh from stations and tracks, by the distances to their neighbours.

    In a mesh, the nearest is nearly as far as the second and the fifth. Among random points it
    is on average 2/3 as far as the second, and along a track 1/3 as far as the fifth.
    """
    if len(vectors) > _MOST_JUDGED:  # a patch tells as much
        vectors = vectors[np.argpartition(-vectors @ vectors[len(vectors) // 2], _MOST_JUDGED)]
    vectors = vectors[:_MOST_JUDGED]
    vectors = vectors[np.unique(voronoi.distinct(vectors), return_index=True)[1]]
    if len(vectors) < _FEWEST_CELLS:
        return False
    some = vectors[:: len(vectors) // 2000 | 1]
    first, second, fifth = KDTree(vectors, balanced_tree=False).query(some, [2, 3, 6])[0].T
    return bool(np.mean(first / second) > 0.8 and np.mean(first / fifth) > 0.42)


class Locator:
    """The heaviest neighbour of a place is the cell that it lies in."""

    counted: slice | np.ndarray = slice(None)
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


class ReducedRows(Locator):
    """Rows round the globe, each with its own number of cells."""

    def __init__(self, rows: ReducedRings, cells: np.ndarray) -> None:
        """`cells` has the field's cell for each position of `rows`."""
        self.rows = rows
        self.counted: np.ndarray = cells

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


class Pixels(ReducedRows):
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
        self.counted: np.ndarray = chosen_copies(sets)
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
        self.counted: np.ndarray = cells.chosen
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
