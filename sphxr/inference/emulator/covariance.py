"""An emulator as kriging needs it: its mean and its covariance between cells at given times.

A *site* is the index of a time, the flat index of a cell in the mesh, and that of a variable.
"""

from __future__ import annotations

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
from sphxr.inference.emulator.forced import Climate
from sphxr.inference.emulator.record import Step, predictor_names, scenario
from sphxr.inference.emulator.systems import Harmonics, Patterns
from sphxr.inference.stations.covariance import CovarianceTable, Lags
from sphxr.inference.stations.models import NearNeighbours, Neighbourhoods
from sphxr.spectra import as_spectrum

# No real map is a sum of an emulator's patterns or degrees alone. So that exact observations do
# not contradict it, this share of each site's variance is its own.
_NUGGET = 1e-3
_MOST_EXACT, _MOST_AT_A_TIME, _MARGIN = 3000, 700, 256  # observations


class _OfPatterns:
    """The covariance of z between pairs of (time, column)."""

    def __init__(self, system: Patterns, stamps: Floats, is_in_steps: bool) -> None:
        self.system, self.is_in_steps = system, is_in_steps
        self.elapsed = stamps[:, 1] * system.step if is_in_steps else stamps[:, 0]
        self.moves = [
            system.move(*pair) for pair in itertools.pairwise([systems.LONG_AGO, *stamps])
        ]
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

    def __init__(self, system: Harmonics, stamps: Floats, places: Floats) -> None:
        self.places, self.times = places, stamps[:, 0] / (stamps[-1, 0] or 1)
        self.totals = system.layout.counts @ (system.mixing**2).sum(axis=2) / (4 * np.pi)
        self.tables = []
        for noise, timescale in enumerate(system.timescales):
            lags = Lags.among(stamps[:, 0], lambda l, tau=timescale: 1 / tau[l.astype(int)], False)  # type: ignore[misc]
            own = system.mixing[..., noise].T
            for a, b in itertools.combinations_with_replacement(range(len(own)), 2):
                for sign in (1, -1):  # a table takes no negative spectrum
                    if (part := (sign * own[a] * own[b]).clip(0)).any():
                        self.tables.append(
                            (a, b, sign, CovarianceTable.of(as_spectrum(part), lags))
                        )

    def variances(self, time: np.ndarray, column: np.ndarray) -> Floats:
        return self.totals[column // len(self.places)]

    def between(self, rows: np.ndarray, columns: np.ndarray) -> Floats:
        (first, u), (second, v) = (
            (
                np.c_[self.places[column % len(self.places)], self.times[time]],
                column // len(self.places),
            )
            for time, column in (rows, columns)
        )
        matrix = np.zeros((len(first), len(second)))
        for a, b, sign, table in self.tables:
            for i, j in {(a, b), (b, a)}:
                matrix[np.ix_(u == i, v == j)] += sign * table.between(
                    first[u == i], second[v == j]
                )
        return matrix


class EmulatedField:
    """An emulator at some times."""

    def __init__(
        self, data: xr.Dataset, system: Patterns | Harmonics, times: np.ndarray, predictors: object
    ) -> None:
        self.data, self.times, self.predictors = data, times, predictors
        self.grid, stamps = labelled_mesh(system.like), systems.stamps_of(data, times)
        self.places = systems.unit_places(self.grid)
        self.cell = systems.flat(np.arange(system.like.size).reshape(self.grid.shape), self.grid)
        self.place, self.is_gap = np.argsort(self.cell), np.isnan(data["mean"].values.ravel())
        self.climate = Climate.of(
            data, times, np.zeros((1, times.size, len(predictor_names(data))))
        )
        self.z: _OfPatterns | _OfHarmonics
        if isinstance(system, Patterns):
            self.z = _OfPatterns(system, stamps, Step.of_emulator(data).is_whole(times))
        else:
            self.z = _OfHarmonics(system, stamps, self.places)

    def sites(self, lat: Floats, lon: Floats, time: np.ndarray, variable: int) -> Floats:
        """Return the sites of the nearest cells, or NaN outside the mask or the region."""
        distance, place = scipy.spatial.KDTree(self.places).query(vectors_at(lat, lon))
        is_outside = self.is_gap[variable * len(self.places) + place]
        if self.grid.coverage != "whole":
            sides, rows = np.sqrt(systems.flat_areas(self.grid)), np.unique(self.grid.points()[0])
            least = max(np.median(sides), np.radians(np.nanmedian(np.diff(rows, append=rows[0]))))
            is_outside |= distance > np.maximum(sides[place], least)
        sites = np.column_stack([time, self.cell[place], np.full(place.size, variable)])
        return np.where(is_outside[:, None], np.nan, sites)

    def _indices(self, sites: Floats) -> np.ndarray:
        time, cell, variable = sites.astype(int).T
        return np.array([time, variable * len(self.places) + self.place[cell]])

    def _sums(self, weights: Floats, maps: Floats, sites: Floats) -> Floats:
        time, column = self._indices(sites)
        return np.einsum("nk,kn->n", weights[time, 0], maps.reshape(len(maps), -1)[:, column])

    @functools.cached_property
    def _terms(self) -> Floats:
        values = scenario(self.data, self.predictors, self.times, np.empty(0))
        return Climate.of(self.data, self.times, values).terms

    def means(self, sites: Floats) -> Floats:
        """Return the mean at each site. Only this needs the predictors."""
        return self._sums(self._terms, self.climate.means, sites)

    def _spreads(self, sites: Floats) -> Floats:
        return self._sums(self.climate.shares, self.climate.spreads, sites)

    def variances(self, sites: Floats) -> Floats:
        """Return the variance at each site."""
        return self._spreads(sites) ** 2 * self.z.variances(*self._indices(sites))

    def between(self, rows: Floats, columns: Floats | None = None) -> Floats:
        """Return the covariance between two sets of sites."""
        columns = rows if columns is None else columns
        a, b = self._indices(rows), self._indices(columns)
        matrix = self.z.between(a, b)
        matrix[(a[0, :, None] == b[0]) & (a[1, :, None] == b[1])] /= 1 - _NUGGET
        matrix *= (1 - _NUGGET) * self._spreads(rows)[:, None]
        matrix *= self._spreads(columns)
        return np.ascontiguousarray(matrix)

    def neighbourhoods(self, sites: Floats) -> Neighbourhoods | None:
        """Return which observations inform a target: all, a window of times, or the nearest."""
        if len(sites) <= _MOST_EXACT:
            return None
        times, index, counts = np.unique(sites[:, 0], return_inverse=True, return_counts=True)
        if counts.max() <= _MOST_AT_A_TIME:
            return functools.partial(
                _windows, times, index, np.clip(_MARGIN // counts.max(), 1, 24)
            )
        # A step in time counts as two steps between stations.
        places = np.unique(self.places[self.place[sites[:, 1].astype(int)]], axis=0)
        speed = 2 * np.median(scipy.spatial.KDTree(places).query(places, 2)[0][:, 1])
        return functools.partial(
            self._nearest, NearNeighbours(self._points(sites), np.r_[1, 1, 1, speed])
        )

    def _points(self, sites: Floats) -> Floats:
        return np.c_[self.places[self.place[sites[:, 1].astype(int)]], sites[:, 0]]

    def _nearest(
        self, search: NearNeighbours, targets: Floats
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return search(self._points(targets))


def _windows(
    times: Floats, index: np.ndarray, width: int, targets: Floats
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Cut the observed `times` into blocks. A block is informed by itself and its neighbours."""
    blocks = np.searchsorted(times, targets[:, 0]).clip(max=times.size - 1) // width
    for block in np.unique(blocks):
        yield np.flatnonzero(blocks == block), np.flatnonzero(np.abs(index // width - block) <= 1)
