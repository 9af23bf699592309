"""Kriging under the untruncated covariance: of the field at targets, and of left-out stations."""

from __future__ import annotations

import math
import threading
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import ArrayLike
from scipy.linalg import blas

from sphxr.core import Floats, checks, limits
from sphxr.core.version import __version__
from sphxr.grids import locate
from sphxr.grids.grid import labelled_mesh
from sphxr.grids.voronoi import vectors_at
from sphxr.inference.stations.covariance import Factor
from sphxr.inference.stations.models import FieldModel, Survey, sites_of
from sphxr.inference.stations.observations import (
    ZERO,
    Observations,
    Observed,
    Stations,
    by_network,
    varies,
    warn_of_outliers,
    warn_of_unused_fit,
)
from sphxr.labels import metadata
from sphxr.labels.valid_time import stale_labels, valid_time
from sphxr.spectra import Spectrum, as_spectrum
from sphxr.spectra.models import warn_if_flat
from sphxr.transforms.datasets import with_time_coords

_MAX_GIB = 32  # of a result that is not lazy
_TARGETS = 2**14  # in a task, unless one map has more
_ADVICE = "give a larger error=, or a rougher spectrum"
_lock = threading.Lock()


def krige(
    obj: Observed,
    model: Any,
    grid: Any,
    *,
    times: Any,
    predictors: Any,
    error: ArrayLike,
    mean: float | None,
) -> xr.Dataset:
    """Return the mean and standard deviation of the field on `grid`, given the observations."""
    survey, mean = _read(obj, model, predictors, error, mean)
    if not isinstance(survey.prior, Spectrum):
        grid = next(iter(survey.maps.values()), None) if grid is None else grid
        arrays = _all_times(survey, _targets(survey, grid, times), predictors, mean)
        return _result(arrays, survey, "kriging")
    if times is not None:
        raise ValueError(
            "a spectrum treats each time by itself, so it cannot predict other times; leave times "
            "out, or pass a Process, as from fit_process"
        )
    return _result({None: _each_time(survey, grid, mean)}, survey, "kriging")


def cross_validate(
    obj: Observed, model: Any, *, predictors: Any, error: ArrayLike, mean: float | None
) -> xr.Dataset:
    """Return the mean and standard deviation of each observation, given the others."""
    survey, mean = _read(obj, model, predictors, error, mean)
    times = None if isinstance(survey.prior, Spectrum) else survey.times()
    given = survey.fields(times)
    merged = [np.unique(stations.twins(), return_inverse=True) for stations in given]
    fields = [stations[kept] for stations, (kept, _) in zip(given, merged, strict=True)]
    if mean is None and max(map(len, fields)) < 2:
        raise ValueError("with mean=None, a station can be left out only if there is another")
    found = [np.empty((2, 0))] * len(fields)
    for group, kriging in _krigings(fields, survey.model(times, predictors), mean):
        for i, pair in zip(group, kriging.left_out().swapaxes(0, 1), strict=True):
            found[i] = pair[:, merged[i][1]]
    arrays = {}
    for name, part in survey.parts.items():
        variable = survey.names.index(name)
        own = [x[:, y.variable == variable] for x, y in zip(found, given, strict=True)]
        indices = [stations.index for stations in part.fields]
        arrays[name] = [part.like_given([x[k] for x in own], indices) for k in range(2)]
    return _result(arrays, survey, "leave-one-out")


def _read(
    obj: Observed, model: Any, predictors: Any, error: ArrayLike, mean: Any
) -> tuple[Survey, float | None]:
    survey = Survey(obj, model, error)
    if survey.maps:
        if mean is not ZERO:
            raise ValueError("an emulator supplies its own mean; leave mean out")
        return survey, 0
    if predictors is not None:
        raise ValueError("predictors are for an Emulator that was fitted with them")
    warn_of_unused_fit(survey.prior, error=error, mean=mean)
    warn_if_flat(getattr(survey.prior, "spectrum", None) or as_spectrum(model))
    if mean is not None and (mean is not ZERO or getattr(survey.prior, "mean", None)):
        mean = checks.finite("mean", mean)  # else it stays ZERO, for the observations to check
    return survey, mean


class _Network:
    """Stations that are solved for at once. Values have a row for each field, less its mean."""

    def __init__(self, model: FieldModel, sites: Floats, stations: Stations, ordinary: bool):
        self.model, self.stations, self.ordinary = model, stations, ordinary
        self.factor = Factor(model, sites, stations.errors)
        self.all_sites, self.sites = sites, sites[self.factor.order]
        self.ones = self._whitened(np.ones((1, len(sites))))[:, 0]
        self.information = self.ones @ self.ones  # on a constant

    def _whitened(self, values: Floats) -> Floats:
        return self.factor.whiten(np.ascontiguousarray(values.T[self.factor.order]))

    def _levels(self, values: Floats) -> Floats:
        """Return each field's constant, by generalised least squares if it is unknown."""
        if not self.ordinary:
            return np.zeros((len(values), 1))
        guess = values.mean(axis=1, keepdims=True)  # saves digits
        return guess + self._whitened(values - guess).T @ self.ones[:, None] / self.information

    def _weights(self, values: Floats) -> Floats:
        return np.array([self.factor.solve(row) for row in values - self._levels(values)])

    def refuse_unmet(self, values: Floats) -> None:
        """Refuse exact observations that contradict each other under the model."""
        if self.factor.delicate:
            weights, sites = self._weights(values), self.all_sites
            unmet = values - self._levels(values) - self.stations.errors**2 * weights
            for part in _blocks(len(sites), len(sites)):
                unmet[:, part] -= weights @ self.model.between(sites, sites[part])
            for row in unmet:
                self.factor.refuse_unmet(self.stations, row, "with this spectrum", _ADVICE)

    def is_off_centre(self, values: Floats) -> bool:
        """Tell whether the fields' own means are over 5 standard errors from those assumed."""
        white = self._whitened(values)
        offsets = np.mean((self.ones @ white) ** 2) / self.information
        rest = (np.sum(white**2, axis=0).mean() - offsets) / max(self.ones.size - 1, 1)
        return bool(offsets > 25 * max(rest, 1))  # the rest is 1 if the spectrum is right

    def at(self, targets: Floats, values: Floats, spread: bool) -> tuple[Floats, Floats]:
        """Return each field's mean at sites, and with `spread` the variance that is explained."""
        levels, explained = self._levels(values), np.zeros(len(targets))
        means, white = np.empty((len(values), len(targets))), self._whitened(values - levels)
        # Without the spread, the values are solved for in place of the targets.
        left = white if spread else blas.dtrsm(1.0, self.factor.lower, white, lower=1, trans_a=1)
        for part in _blocks(len(targets), max(len(self.sites), len(values))):
            cross = self.model.between(self.sites, targets[part])
            if spread:
                cross = self.factor.whiten(cross)
                explained[part] = np.einsum("ij,ij->j", cross, cross)
                if self.ordinary:
                    unknown = 1 - blas.dgemv(1.0, cross.T, self.ones)
                    explained[part] -= unknown**2 / self.information
            means[:, part] = levels + blas.dgemm(1.0, cross.T, left).T
        return means, explained

    def left_out(self, values: Floats) -> tuple[Floats, Floats]:
        """Return each observation's mean and spread given the others (Dubrule 1983), once."""
        count = len(self.stations)
        if not self.factor.complete:
            first = np.setdiff1d(np.arange(count), self.factor.order)[0]
            raise ValueError(
                f"under this spectrum the others determine {self.stations.describe(first)} to "
                f"rounding, so there is no spread to compare it with; {_ADVICE}"
            )
        weights, of_ones = self._weights(values), self.factor.solve(np.ones(count))
        precisions = self.factor.into_precisions()
        if self.ordinary:
            precisions -= of_ones**2 / self.information if count > 1 else np.nan
        return values - weights / precisions, precisions**-0.5


class Kriging:
    """Fields that are observed at the same sites, with the same errors.

    `values` has a row for each. The stations are factorised when they are first needed: all at
    once, or by the model's neighbourhoods.
    """

    def __init__(self, model: FieldModel, stations: Stations, ordinary: bool = False) -> None:
        self.model, self.stations, self.ordinary = model, stations, ordinary
        self.sites = sites_of(model, stations)
        self.neighbourhoods = model.neighbourhoods(self.sites)
        self.values, self.level = np.empty((0, len(stations))), 0.0
        self._whole: _Network | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_whole": None}  # a worker makes its own factor

    def network(self, rows: np.ndarray | slice) -> _Network:
        return _Network(self.model, self.sites[rows], self.stations[rows], self.ordinary)

    def _parts(self, targets: Floats, values: Floats) -> Iterator[tuple[Any, Any, _Network]]:
        """Yield rows of the targets, with the rows and the network of their stations."""
        if self.neighbourhoods is None:
            with _lock:
                if self._whole is None:
                    network = self.network(slice(None))
                    network.refuse_unmet(values)
                    self._whole = network
            yield slice(None), slice(None), self._whole
            return
        for rows, chosen in self.neighbourhoods(targets):
            chosen = np.union1d(chosen, rows) if targets is self.sites else chosen
            if len(chosen):
                network = self.network(chosen)
                network.refuse_unmet(values[:, chosen])
                yield rows, chosen, network

    def anomalies(self, targets: Floats, values: Floats, spread: bool) -> tuple[Floats, Floats]:
        """Return `_Network.at` for departures from the model's mean."""
        means, explained = np.zeros((len(values), len(targets))), np.zeros(len(targets))
        for rows, chosen, network in self._parts(targets, values):
            means[:, rows], explained[rows] = network.at(targets[rows], values[:, chosen], spread)
        return means, explained

    def at(
        self, lat: Floats, lon: Floats, time: Any = 0, variable: int = 0, spread: bool = True
    ) -> Floats:
        """Return the means and standard deviations, over (2, fields, *positions)."""
        lat, lon, time = np.broadcast_arrays(lat, lon, time)
        found, valid = np.full((2, len(self.values), lat.size), np.nan), np.isfinite(lat + lon)
        targets = self.model.sites(lat[valid], lon[valid], time[valid], variable)
        inside = ~np.isnan(targets).any(axis=1)
        if (index := np.flatnonzero(valid)[inside]).size:
            targets = targets[inside]
            means, explained = self.anomalies(targets, self.values, spread)
            found[0][:, index] = means + self.model.means(targets) + self.level
            found[1][:, index] = np.sqrt(np.maximum(self.model.variances(targets) - explained, 0))
        return found.reshape(2, -1, *lat.shape)

    def left_out(self) -> Floats:
        """Return the same for each observation given the others, once."""
        found, all_rows = np.empty((2, *self.values.shape)), np.arange(len(self.sites))
        for rows, chosen, network in self._parts(self.sites, self.values):
            own = np.searchsorted(all_rows[chosen], all_rows[rows])
            means, stds = network.left_out(self.values[:, chosen])
            found[0][:, rows], found[1][:, rows] = means[:, own], stds[own]
        found[0] += self.model.means(self.sites) + self.level
        return found


def _krigings(
    fields: Sequence[Stations], model: FieldModel, mean: float | None
) -> Iterator[tuple[list[int], Kriging]]:
    """Yield the fields of one network after another, and warn once of values that do not fit."""
    is_unchecked, has_warned = mean is ZERO, False
    for group in by_network(fields):
        kriging = Kriging(model, fields[group[0]], ordinary=mean is None)
        values = np.array([fields[i].values for i in group]) - model.means(kriging.sites)
        kriging.values, kriging.level = values - (mean or 0), mean or 0
        spread = np.hypot(np.sqrt(model.variances(kriging.sites)), kriging.stations.errors)
        for i, row in zip(group, kriging.values, strict=True):
            misfit = (row - (np.median(row) if mean is None else 0)) / spread.clip(1e-150)
            has_warned = has_warned or warn_of_outliers(fields[i], misfit, "mean")
        some = slice(None, None, 1 + len(kriging.sites) // 500)
        if is_unchecked and not has_warned and kriging.network(some).is_off_centre(values[:, some]):
            has_warned = True
            checks.warn(
                f"the observations average {values.mean():.3g}, but the field is taken to "
                "have the default mean of 0; pass mean=None to estimate it, or 0 if that is meant"
            )
        yield group, kriging


@dataclass(frozen=True, eq=False)
class Targets:
    """Where and when to predict, with the result's coordinates and its order of dims."""

    lat: xr.Variable
    lon: xr.Variable
    time: xr.Variable
    coords: xr.Coordinates
    order: tuple[Any, ...]

    @property
    def sizes(self) -> dict[Hashable, int]:
        return {**self.time.sizes, **self.lat.sizes, **self.lon.sizes}

    def labelled(self, data: Any, places: xr.DataArray) -> xr.DataArray:
        """Return data over the fields and then the targets, with the labels of both."""
        if clash := [name for name in (*self.sizes, *self.coords) if name in places.dims]:
            raise ValueError(f"the grid and the observations both use {clash[0]!r}; rename one")
        labels = metadata.standalone_coords(places.coords, {*self.sizes, *self.coords})
        data = data.reshape((*places.shape, *self.sizes.values()))
        array = xr.DataArray(data, labels, (*places.dims, *self.sizes))
        return array.assign_coords(self.coords).transpose(*self.order)


def _on_grid(grid: Any, observed: Observations) -> Targets:
    mesh = labelled_mesh(grid)
    limits.field_size(math.prod(mesh.shape), "this grid")
    _warn_if_swapped(max(observed.fields, key=len), *mesh.points())
    lat, lon = (xr.Variable(mesh.dims, x) for x in mesh.points())
    return Targets(lat, lon, xr.Variable((), 0), xr.Coordinates(mesh.coords()), (..., *mesh.order))


def _each_time(survey: Survey, grid: Any, mean: float | None) -> list[xr.DataArray]:
    """Krige each field by itself, now."""
    observed, places, model = survey.first, survey.first.places, survey.model(None)
    targets = None if grid is None else _on_grid(grid, observed)
    sizes = [x.size for x in observed.entries] if targets is None else [targets.lat.size]
    dtype = checks.working_dtype(observed.array.dtype)
    if (size := 2 * places.size * max(sizes) * dtype.itemsize / 2**30) > _MAX_GIB:
        raise ValueError(
            f"{places.size:,} fields on this grid would take {size:,.0f} GiB, past the limit of "
            f"{_MAX_GIB} GiB; krige a part of them at a time, or use a coarser grid"
        )
    found = np.full((2, places.size, max(sizes)), np.nan, dtype)
    if mean is not None:
        found[0], found[1] = mean, np.sqrt(model.variances(np.empty((1, 3))))
    if targets is not None:
        lat, lon = targets.lat.values.flat, targets.lon.values.flat
        for group, kriging in _krigings(observed.fields, model, mean):
            for part in _blocks(sizes[0], max(8, len(group) // 8)):
                found[:, group, part] = kriging.at(lat[part], lon[part])
        return [targets.labelled(x, places) for x in found]
    where = (observed.where[0] + 1j * observed.where[1]).set_dims(observed.array.sizes)
    rows = where.values.reshape(-1, observed.size)
    for group, kriging in _krigings(observed.fields, model, mean):
        own = [rows[i % len(rows), observed.entries[i]] for i in group]
        points, index = np.unique(np.concatenate(own), return_inverse=True)
        values = kriging.at(points.real, points.imag)
        for k, columns in enumerate(np.split(index, np.cumsum([x.size for x in own]))[:-1]):
            found[:, group[k], : columns.size] = values[:, k, columns]
    return [observed.like_given(x, observed.entries) for x in found]


def _targets(survey: Survey, grid: Any, times: Any) -> Targets:
    """Return the targets under a model with time."""
    observed, known = survey.first, survey.times()
    assert observed.times is not None
    if grid is None:
        *angles, index = observed.where
        dims = observed.along if times is None else observed.stations
        others = {k for k, x in observed.array.coords.items() if not set(x.dims) <= set(dims)}
        coords = metadata.standalone_coords(observed.array.coords, others)
        # A table repeats its positions along the other dims.
        if any(varies(x, dim) for x in angles for dim in x.dims if dim not in dims):
            raise ValueError("the stations move, so give a grid on which to predict these times")
        lat, lon = (x.reduce(np.fmax.reduce, [d for d in x.dims if d not in dims]) for x in angles)
        if times is None:
            time = index.copy(data=np.where(index < 0, known[0], observed.times.values[index]))
            return Targets(lat.where(index >= 0), lon, time, coords, observed.given_dims)
        where = Targets(lat, lon, xr.Variable((), 0), coords, (..., *dims))
    else:
        where = _on_grid(grid, observed)
        if isinstance(grid, xr.Dataset):
            grid = locate.representative(with_time_coords(grid))
        label = valid_time(grid) if isinstance(grid, xr.DataArray) and times is None else None
        if label is not None and label.ndim and set(label.dims) <= set(where.sizes):  # a track
            time = xr.Variable(label.dims, survey.like_times("the grid's times", label))
            coords = where.coords.assign({label.name: metadata.standalone(label.variable)})
            return replace(where, time=time, coords=coords)
    values = known if times is None else survey.like_times("times", times)
    if values.ndim > 1 or not values.size:
        raise ValueError(f"times must be one time or a list of them, but has shape {values.shape}")
    if "time" in where.sizes:
        raise ValueError("the positions lie along 'time'; rename that dim, or leave times out")
    time = xr.Variable(["time"] * values.ndim, values, observed.times.attrs)
    labels = xr.Dataset(coords=where.coords)
    coords = labels.drop_vars(stale_labels(labels)).assign_coords(time=time).coords
    return replace(where, time=time, coords=coords, order=(*time.dims, *where.order))


def _all_times(
    survey: Survey, targets: Targets, predictors: Any, mean: float | None
) -> dict[Hashable, list[xr.DataArray]]:
    """Krige lazily, with a task for a few maps or a piece of a track."""
    times, dims = survey.times(targets.time.values.ravel()), tuple(targets.sizes)
    model, fields = survey.model(times, predictors), survey.fields(times)
    if empty := [stations.when for stations in fields if not len(stations)]:
        raise ValueError(f"there are no observations for{empty[0][1:]}; drop that label")
    step = max(1, _TARGETS // math.prod(targets.sizes[dim] for dim in dims[1:]))
    index = xr.Variable(targets.time.dims, np.searchsorted(times, targets.time.values))
    axes = range(2, 2 + len(dims))  # after the statistic and the field
    arguments: list[Any] = []
    for part in targets.lat, targets.lon, index:
        arguments += part.set_dims(dims).chunk(dict.fromkeys(dims[:1], step)).data, tuple(axes)
    found = np.empty((len(survey.names), 2, len(fields)), object)
    for group, kriging in _krigings(fields, model, mean):
        node = dask.delayed(kriging, name=f"kriging-{tokenize(kriging)}", traverse=False)
        options = {"new_axes": {0: 2, 1: len(group)}, "meta": np.empty((0,) * (2 + len(dims)))}
        lazily = partial(da.blockwise, Kriging.at, (0, 1, *axes), node, None, *arguments, **options)
        # With one large factor, the mean alone is far less work than the spread.
        is_small = kriging.neighbourhoods is not None or len(kriging.sites) <= 2000
        for variable in range(len(survey.names)):
            means, stds = (lazily(variable=variable, spread=x) for x in (is_small, True))
            for k, i in enumerate(group):
                found[variable, 0, i], found[variable, 1, i] = means[0, k], stds[1, k]
    return {
        name: [targets.labelled(da.stack(list(x)), survey.first.places) for x in pair]
        for name, pair in zip(survey.names, found, strict=True)
    }


def _warn_if_swapped(stations: Stations, lat: Floats, lon: Floats) -> None:
    """Warn if the stations are far from a regional grid, and would be on it with swapped angles."""

    def cap(lat: Floats, lon: Floats) -> tuple[Floats, float]:
        points = vectors_at(lat, lon)
        centre = points.mean(axis=0)
        return centre, np.linalg.norm(points - centre, axis=1).max()

    some = np.linspace(0, lat.size - 1, 997).astype(int)
    (centre, radius), east = cap(lat.flat[some], lon.flat[some]), (stations.lon + 180) % 360 - 180
    given, swapped = (
        np.linalg.norm(other - centre) / max(radius, size, 1e-12)
        for other, size in (cap(stations.lat, east), cap(east, stations.lat))
    )
    if np.abs(east).max() <= 90 and given > 1 and swapped < min(1, given / 3):
        checks.warn(
            f"the stations, such as {stations.describe(0)}, lie far from the grid, but would lie "
            "on it with lat and lon swapped; check their names in both"
        )


def _blocks(count: int, rows: int) -> Iterator[slice]:
    step = max(256, limits.BLOCK_BYTES // (8 * rows))
    return (slice(first, first + step) for first in range(0, count, step))


def _result(arrays: dict[Hashable, list[xr.DataArray]], survey: Survey, method: str) -> xr.Dataset:
    """Return `mean` and `std`, or for several variables each along the dim `statistic`."""
    variables: dict[Hashable, xr.DataArray] = {}
    for name, pair in arrays.items():
        given = survey.parts.get(name, survey.first).array
        about = survey.maps[name].attrs if survey.maps else given.attrs
        subject = {"long_name": about.get("long_name", name or given.name or "")}
        pair = [x.astype(checks.working_dtype(given.dtype)).drop_encoding() for x in pair]
        if len(survey.names) > 1:
            both = xr.concat(pair, "statistic", coords="minimal", compat="override", join="exact")
            parts = {name: (both.assign_coords(statistic=["mean", "std"]), "mean and spread")}
        else:
            parts = {"mean": (pair[0], "mean"), "std": (pair[1], "standard deviation")}
        for key, (array, quantity) in parts.items():
            array.attrs = metadata.derived(subject, f"{method} {quantity}", about.get("units"))
            variables[key] = array
    attrs = {"conditioned_on": survey.describe(), "sphxr_version": __version__}
    return xr.Dataset(variables, attrs=attrs)
