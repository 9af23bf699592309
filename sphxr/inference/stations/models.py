"""What kriging asks of a model, and observations read for one.

A spectrum is the case without time. A `Process` and an `Emulator` are `TimedModel`s.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Protocol, runtime_checkable

import numpy as np
import scipy
import xarray as xr
from numpy.typing import ArrayLike

from sphxr.core import Floats
from sphxr.grids.voronoi import vectors_at
from sphxr.inference.stations.covariance import Covariance, CovarianceTable
from sphxr.inference.stations.observations import Errors, Observed, Stations, read_observations
from sphxr.labels import times as clock
from sphxr.labels import units
from sphxr.labels.valid_time import decoded
from sphxr.spectra import Spectrum, SpectrumLike, as_spectrum

MAX_DENSE = 20_000  # observations that are solved for at once
# Each target takes this many of the nearest among all observations, an eighth, and a 64th.
_NEAREST = {1: 48, 8: 16, 64: 16}
_MOST_TARGETS, _MOST_NEIGHBOURS = 256, 1024  # of one group

Neighbourhoods = Callable[[Floats], Iterator[tuple[np.ndarray, np.ndarray]]]
"""Splits targets into groups, and yields the rows of each with the observations that inform it."""


class FieldModel(Covariance, Protocol):
    """A Gaussian field at some known times."""

    @property
    def caveat(self) -> str:
        """Why members that are conditioned with it have too little spread, or empty."""

    def observed_at(self, sites: Floats) -> FieldModel:
        """Return the model with which to solve for observations at these sites."""

    def sites(self, lat: Floats, lon: Floats, time: np.ndarray, variable: int) -> Floats:
        """Return the sites at positions in degrees and indices of times; NaN where there is none.

        On a grid, a site is the index of the time, the flat index of the cell, and the variable.
        """

    def means(self, sites: Floats) -> Floats:
        """Return the mean at each site."""

    def neighbourhoods(self, sites: Floats) -> Neighbourhoods | None:
        """Return which of the observations at `sites` inform which targets, or None for all."""


@runtime_checkable
class TimedModel(Protocol):
    """A model under which observations inform other times."""

    @property
    def _fields(self) -> Mapping[Hashable, xr.DataArray]:
        """A map of each variable, with a lone one under None. Empty if it has no grid."""

    def _model(self, times: xr.DataArray, predictors: Observed | None) -> FieldModel:
        """Return the field at distinct `times` in order."""


Prior = SpectrumLike | TimedModel


@dataclass(frozen=True, eq=False)
class IsotropicField(CovarianceTable):
    """The field of a spectrum or a process, of mean zero."""

    times: Floats | None = None
    """In units of the longest lag."""
    caveat = ""

    def observed_at(self, sites: Floats) -> IsotropicField:
        return self

    def sites(self, lat: Floats, lon: Floats, time: np.ndarray, variable: int) -> Floats:
        points = vectors_at(lat, lon)
        return points if self.times is None else np.column_stack([points, self.times[time]])

    def means(self, sites: Floats) -> Floats:
        return np.zeros(len(sites))

    def neighbourhoods(self, sites: Floats) -> Neighbourhoods | None:
        return None if len(sites) <= MAX_DENSE else NearNeighbours(sites, self.metric())


class NearNeighbours:
    """Compact groups of targets, each with all the observations that are near any of them.

    Thinned networks reach further, which matters in gaps and under large errors.
    """

    def __init__(self, sites: Floats, metric: Floats) -> None:
        self.order, self.metric = shuffled(sites), metric
        points = sites[self.order] * metric
        self.trees = [scipy.spatial.KDTree(points[: -(-len(points) // n)]) for n in _NEAREST]

    def __call__(self, targets: Floats) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        points = targets * self.metric
        for group in compact_groups(points, np.arange(len(points)), _MOST_TARGETS):
            found = [
                tree.query(points[group], range(1, min(count, tree.n) + 1))[1]
                for tree, count in zip(self.trees, _NEAREST.values(), strict=True)
            ]
            nearest, parts = self.order[np.hstack(found)], [np.arange(group.size)]
            while parts:
                rows = parts.pop()
                if (chosen := np.unique(nearest[rows])).size <= _MOST_NEIGHBOURS:
                    yield group[rows], chosen
                else:
                    parts += compact_groups(points[group], rows, rows.size - 1)


def shuffled(sites: Floats) -> np.ndarray:
    """Return a fixed random order of sites, in which that of the input plays no part."""
    return np.random.default_rng(0).permutation(np.lexsort(sites.T))


def compact_groups(points: Floats, rows: np.ndarray, size: int) -> list[np.ndarray]:
    """Halve a set of points across its longest side, until the groups have at most that size."""
    if rows.size <= size:
        return [rows]
    along = points[rows, np.ptp(points[rows], axis=0).argmax()]
    halves = np.array_split(rows[np.argsort(along, kind="stable")], 2)
    return [group for half in halves for group in compact_groups(points, half, size)]


def sites_of(model: FieldModel, stations: Stations) -> Floats:
    """Return the model's site for each station. Stations list one variable after another."""
    parts = {int(i): stations[stations.variable == i] for i in np.unique(stations.variable)}
    sites = np.vstack([model.sites(x.lat, x.lon, x.time, i) for i, x in parts.items()])
    if (outside := np.isnan(sites).any(axis=1)).any():
        raise ValueError(
            f"{stations.describe(int(outside.argmax()))} lies outside the emulator's mask or "
            f"region, as {outside.sum()} of the observations do; set those to NaN"
        )
    return sites


class Survey:
    """Observations of one variable or more, read as a model needs them."""

    def __init__(
        self, obj: Observed, model: Prior, error: Errors, kept: Collection[Hashable] | None = None
    ) -> None:
        self.prior = model if isinstance(model, TimedModel) else as_spectrum(model)
        self.maps = model._fields if isinstance(model, TimedModel) else {}
        self.names, self.parts = list(self.maps) or [None], {}
        for name, own in self._by_variable(obj).items():
            self.parts[name] = read_observations(own, error, isinstance(model, TimedModel), kept)
            if self.maps:
                units.check_same([self.parts[name].array, self.maps[name]])
        self.first, *others = self.parts.values()
        if not all(other.places.equals(self.first.places) for other in others):
            raise ValueError("besides time and place, all observed variables need the same dims")

    def _by_variable(self, obj: Observed) -> dict[Hashable, Observed]:
        if len(self.names) == 1:
            return {self.names[0]: obj}
        present = obj.data_vars if isinstance(obj, xr.Dataset) else [getattr(obj, "name", None)]
        if not (names := [name for name in self.names if name in present]):
            raise ValueError(
                f"the emulator has the variables {tuple(self.names)}, but the observations have "
                f"{tuple(present)}; rename them to what they measure"
            )
        others = {name: [other for other in names if other != name] for name in names}
        return {name: obj.drop_vars(others[name]) for name in names}

    def like_times(self, name: str, given: ArrayLike) -> np.ndarray:
        """Return times as the same kind as those of the observations."""
        seen, values = self.first.times.values, np.asarray(given)
        if clock.kind(seen) == "cftime" and (
            values.dtype.kind == "M" or clock.is_date_text(values)
        ):
            return clock.in_calendar_of(seen, values)
        if (times := decoded(xr.Variable(map(str, range(values.ndim)), values))) is None:
            times = clock.parse(name, values)  # says what is wrong
        if clock.kind(times) != clock.kind(seen):
            raise TypeError(
                f"{name} are of the kind {clock.kind(times)!r}, but the times of the observations "
                f"are of the kind {clock.kind(seen)!r}; give both as numbers, or both as dates"
            )
        if not clock.is_valid(times).all():
            raise ValueError(f"{name} must all be finite")
        return times

    def times(self, *more: np.ndarray) -> np.ndarray:
        """Return the distinct times in order, of the observations and of `more`."""
        seen = [part.times.values for part in self.parts.values()]
        return np.unique(np.concatenate([x[clock.is_valid(x)] for x in (*seen, *more)]))

    def model(self, times: np.ndarray, predictors: Observed | None = None) -> FieldModel:
        """Return the field at `times`, which a spectrum has no use for."""
        if isinstance(self.prior, Spectrum):
            if not (model := IsotropicField.of(self.prior)).variance:
                raise ValueError("the spectrum is zero: the field is its mean everywhere")
            return model
        labels = xr.DataArray(times, dims="time", attrs=self.first.times.attrs)
        return self.prior._model(labels, predictors)

    def fields(self, times: np.ndarray) -> list[Stations]:
        """Return each field's stations with all variables joined, and with indices into `times`."""
        joined, offset = [], 0
        for name, part in self.parts.items():
            index, variable = np.searchsorted(times, part.times.values), self.names.index(name)
            own = [replace(x, time=index[x.time], times=times) for x in part.fields]
            joined.append(
                [replace(x, variable=x.variable + variable, index=x.index + offset) for x in own]
            )
            offset += part.size
        return [reduce(add, parts) for parts in zip(*joined, strict=True)]

    def describe(self) -> str:
        """Say what a result is conditioned on."""
        count = sum(max(map(len, part.fields)) for part in self.parts.values())
        what = f"{count} {'stations' if isinstance(self.prior, Spectrum) else 'observations'}"
        if self.first.places.ndim:
            what = f"up to {what} for each of {len(self.first.fields)} fields"
        return f"{what}, under {self.prior!r}"
