"""An emulator as kriging needs it: its mean and its covariance between cells at given times.

A *site* is the index of a time, the flat index of a cell in the mesh, that of a variable, and the
cell's unit vector.

Patterns are learned from a few hundred maps at most. Where the observations at one time rival
those in number, kriging would take chance correlations r for laws, and be far off with a tiny
`std`. So it uses (1 - α) r + α r³, with an α that grows with their number. The cube is a
correlation too (Schur's product theorem), of the data's own shapes but of a far higher rank.
"""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Iterator

import numpy as np
import scipy
import xarray as xr

from sphxr.core import Floats
from sphxr.grids.grid import labelled_mesh
from sphxr.grids.voronoi import vectors_at
from sphxr.inference.emulator import systems
from sphxr.inference.emulator.forced import MapSum, climate_at, spread_at
from sphxr.inference.emulator.record import Step
from sphxr.inference.emulator.systems import Harmonics, Patterns
from sphxr.inference.stations.covariance import CovarianceTable, Lags
from sphxr.inference.stations.models import NearNeighbours, Neighbourhoods
from sphxr.labels import times as clock
from sphxr.spectra import as_spectrum

# No real map is a sum of an emulator's patterns or degrees alone. So that exact observations do
# not contradict it, this share of each site's variance is its own.
_NUGGET = 1e-3
# The largest α, which made `std` right on held-out maps. A long record counts as `_MOST_MAPS`,
# since an emulator keeps no more patterns.
_MOST_SHRINKAGE, _MOST_MAPS = 1 / 3, 384
_MOST_EXACT, _MOST_AT_A_TIME, _MARGIN = 3000, 700, 256  # observations


class _OfPatterns:
    """The covariance of z between pairs of (time, column)."""

    def __init__(self, system: Patterns, intervals: Floats, is_in_steps: bool) -> None:
        self.system, self.is_in_steps = system, is_in_steps
        lengths, steps, _ = intervals[1:].T
        self.elapsed = np.cumsum([0, *(steps * system.step if is_in_steps else lengths)])
        self.moves = [system.weights.transition(*interval) for interval in intervals]
        self.states = [self.moves[0].covariances[0]]
        for move in self.moves[1:]:
            self.states.append(move.predict(self.states[-1]))
        self.psi, self.row = system.blend().tocsr(), np.zeros(len(system.whole), int)
        self.row[system.active] = np.arange(system.active.size)

    def variances(self, time: np.ndarray, column: np.ndarray) -> Floats:
        found, count = self.system.variances[column], self.system.count
        for index in np.unique(time):
            whole = self.system.whole[column[time == index]]
            found[time == index] += np.sum(whole @ self.states[index][:count, :count] * whole, 1)
        return found

    def between(self, rows: np.ndarray, columns: np.ndarray) -> Floats:
        system, pair = self.system, (rows, columns)
        (a, ia), (b, ib) = (np.unique(x[1], return_inverse=True) for x in pair)
        (s, ja), (t, jb) = (np.unique(self.elapsed[x[0]], return_inverse=True) for x in pair)
        kicks = (system.others[a] / systems.UNIT) @ (system.others[b] / systems.UNIT).T
        kicks *= self.psi[self.row[a]].toarray() @ self.psi[self.row[b]].toarray().T
        matrix = self._global(rows, columns, True) + self._global(columns, rows, False).T
        for timescales, shares in zip(system.timescales, system.shares, strict=True):
            # Red noises of unlike memory keep only a part of the correlation of their kicks.
            u, v = (1 / timescales[x] for x in (a, b))
            u, v = (np.tanh(x * system.step / 2) for x in (u, v)) if self.is_in_steps else (u, v)
            same_time = kicks * 2 * np.outer(np.sqrt(shares[a] * u), np.sqrt(shares[b] * v))
            local = (same_time / (u[:, None] + v))[ia][:, ib]
            local *= np.exp((t - s[ja, None]).clip(max=0) / timescales[rows[1], None])[:, jb]
            local *= np.exp((s[:, None] - t[jb]).clip(max=0) / timescales[columns[1]])[ja]
            matrix += local
        return matrix

    def _global(self, rows: np.ndarray, columns: np.ndarray, at_once: bool) -> Floats:
        """Return the global part where a row is later than a column, or also `at_once`."""
        whole, count = self.system.whole, self.system.count
        matrix = np.zeros((rows.shape[1], columns.shape[1]))
        ties = np.zeros((len(self.states[0]), columns.shape[1]))  # of the state with the columns
        for time in range(columns[0].min(), rows[0].max() + 1):
            later, now = rows[0] == time, columns[0] == time
            earlier = self.moves[time].propagator @ ties
            ties = earlier.copy()
            ties[:, now] = self.states[time][:, :count] @ whole[columns[1, now]].T
            matrix[later] = whole[rows[1, later]] @ (ties if at_once else earlier)[:count]
        return matrix


class _OfHarmonics:
    """The same for an isotropic emulator, from a table for each noise and pair of variables."""

    def __init__(self, system: Harmonics, elapsed: Floats, places: Floats) -> None:
        self.places, self.times = places, elapsed / (elapsed[-1] or 1)
        own = system.layout.counts @ (system.mixing**2).sum(axis=2) / (4 * np.pi)
        # What the degrees leave of the unit variance is each site's own. Aliasing may leave none.
        self.totals, self.tables = np.maximum(own, 1), []
        for noise, timescale in enumerate(system.timescales):
            lags = Lags.among(elapsed, lambda l, tau=timescale: 1 / tau[l.astype(int)], False)  # type: ignore[misc]
            own = system.mixing[..., noise].T
            for a, b in itertools.combinations_with_replacement(range(len(own)), 2):
                for sign in (1, -1):  # a table takes no negative spectrum
                    if (part := (sign * own[a] * own[b]).clip(0)).any():
                        table = CovarianceTable.of(as_spectrum(part), lags)
                        self.tables.append((a, b, sign, table))

    def variances(self, time: np.ndarray, column: np.ndarray) -> Floats:
        return self.totals[column // len(self.places)]

    def between(self, rows: np.ndarray, columns: np.ndarray) -> Floats:
        (u, first), (v, second) = self._sites(*rows), self._sites(*columns)
        matrix = np.zeros((len(first), len(second)))
        for a, b, sign, table in self.tables:
            for i, j in {(a, b), (b, a)}:
                part = table.between(first[u == i], second[v == j])
                matrix[np.ix_(u == i, v == j)] += sign * part
        return matrix

    def _sites(self, time: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, Floats]:
        variable, place = np.divmod(column, len(self.places))
        return variable, np.c_[self.places[place], self.times[time]]


class EmulatedField:
    """An emulator at some times."""

    z: _OfPatterns | _OfHarmonics
    shrinkage, caveat = 0.0, ""

    def __init__(
        self, data: xr.Dataset, system: Patterns | Harmonics, times: np.ndarray, predictors: object
    ) -> None:
        self.data, self.times, self.predictors = data, times, predictors
        self.grid, self.spread = labelled_mesh(system.like), spread_at(data, times)
        self.places = systems.unit_places(self.grid)
        self.cell = systems.flat(np.arange(system.like.size).reshape(self.grid.shape), self.grid)
        self.place, self.is_gap = np.argsort(self.cell), np.isnan(data["mean"].values.ravel())
        if isinstance(system, Patterns):
            is_in_steps = Step.of_emulator(data).is_whole(times)
            self.z = _OfPatterns(system, systems.intervals_of(data, times), is_in_steps)
        else:
            self.z = _OfHarmonics(system, clock.between(times[:1], times), self.places)

    def sites(self, lat: Floats, lon: Floats, time: np.ndarray, variable: int) -> Floats:
        """Return the sites of the nearest cells, or NaN outside the mask or the region."""
        distance, place = scipy.spatial.KDTree(self.places).query(vectors_at(lat, lon))
        is_outside = self.is_gap[variable * len(self.places) + place]
        if self.grid.coverage != "whole":
            sides, rows = np.sqrt(systems.flat_areas(self.grid)), np.unique(self.grid.points()[0])
            least = max(np.median(sides), np.radians(np.nanmedian(np.diff(rows, append=rows[0]))))
            is_outside |= distance > np.maximum(sides[place], least)
        sites = np.c_[time, self.cell[place], np.full(place.size, variable), self.places[place]]
        return np.where(is_outside[:, None], np.nan, sites)

    def observed_at(self, sites: Floats) -> EmulatedField:
        """Return the field with the α for these observations, which is 0 if they are few."""
        if "patterns" not in self.data:
            return self
        count = np.bincount(np.unique(sites, axis=0)[:, 0].astype(int)).max()
        # Several runs give more patterns than times.
        maps = min(max(self.data.attrs["fitted_times"], self.data.sizes["pattern"]), _MOST_MAPS)
        field = copy.copy(self)
        field.shrinkage = _MOST_SHRINKAGE * max(count - maps / 10, 0) / (count + maps)
        if count > maps:
            field.caveat = (
                f"{count:,} observations at one time are too many for what an emulator learns "
                f"from {maps} maps: the members' mean is right, but their spread is too small, by "
                "a sixth to over a half; take it from krige's std, or thin the observations"
            )
        return field

    def _indices(self, sites: Floats) -> np.ndarray:
        time, cell, variable = sites[:, :3].astype(int).T
        return np.array([time, variable * len(self.places) + self.place[cell]])

    @functools.cached_property
    def _mean(self) -> MapSum:
        return climate_at(self.data, self.times, self.predictors)[0]

    def means(self, sites: Floats) -> Floats:
        """Return the mean at each site. Only this needs the predictors."""
        return self._mean.pick(*self._indices(sites))

    def variances(self, sites: Floats) -> Floats:
        """Return the variance at each site."""
        indices = self._indices(sites)
        return self.spread.pick(*indices) ** 2 * self.z.variances(*indices)

    def between(self, rows: Floats, columns: Floats | None = None) -> Floats:
        """Return the covariance between two sets of sites."""
        a, b = self._indices(rows), self._indices(rows if columns is None else columns)
        matrix, (u, v) = self.z.between(a, b), (self.z.variances(*x) + 1e-30 for x in (a, b))
        matrix *= 1 - self.shrinkage + self.shrinkage * matrix**2 / u[:, None] / v
        matrix *= 1 - _NUGGET
        row, column = np.nonzero((a[0, :, None] == b[0]) & (a[1, :, None] == b[1]))
        matrix[row, column] = u[row]
        matrix *= self.spread.pick(*a)[:, None]
        matrix *= self.spread.pick(*b)
        return np.ascontiguousarray(matrix)

    def neighbourhoods(self, sites: Floats) -> Neighbourhoods | None:
        """Return which observations inform a target: all, a window of times, or the nearest."""
        if len(sites) <= _MOST_EXACT:
            return None
        times, index, counts = np.unique(sites[:, 0], return_inverse=True, return_counts=True)
        if counts.max() <= _MOST_AT_A_TIME:
            width = np.clip(_MARGIN // counts.max(), 1, 24)
            return functools.partial(_windows, times, index, width)
        # A step in time counts as two steps between stations.
        places = np.unique(sites[:, 3:], axis=0)
        speed = 2 * np.median(scipy.spatial.KDTree(places).query(places, 2)[0][:, 1])
        return NearNeighbours(sites, np.array([speed, 0, 0, 1, 1, 1]))


def _windows(
    times: Floats, index: np.ndarray, width: int, targets: Floats
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Cut the observed `times` into blocks. A block is informed by itself and its neighbours."""
    blocks = np.searchsorted(times, targets[:, 0]).clip(max=times.size - 1) // width
    for block in np.unique(blocks):
        yield np.flatnonzero(blocks == block), np.flatnonzero(np.abs(index // width - block) <= 1)
