"""Kriging under the untruncated covariance: of the field at targets, and of left-out stations."""

from __future__ import annotations

import math
import threading
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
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
    survey, mean = _read(obj, model, error, mean)
    if isinstance(survey.prior, Spectrum) and times is not None:
        raise ValueError(
            "a spectrum treats each time by itself, so it cannot predict other times; leave times "
            "out, or pass a Process, as from fit_process"
        )
    grid = next(iter(survey.maps.values()), None) if grid is None else grid
    arrays: dict[Hashable, list[xr.DataArray]]
    if isinstance(survey.prior, Spectrum):
        arrays = {None: _each_time(survey, survey.model(None, predictors), grid, mean)}
    else:
        arrays = _all_times(survey, _targets(survey, grid, times), predictors, mean)
    return _result(arrays, survey, "kriging")


def cross_validate(
    obj: Observed, model: Any, *, predictors: Any, error: ArrayLike, mean: float | None
) -> xr.Dataset:
    """Return the mean and standard deviation of each observation, given the others."""
    survey, mean = _read(obj, model, error, mean)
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
        own = [
            x[:, y.variable == survey.names.index(name)] for x, y in zip(found, given, strict=True)
        ]
        indices = [stations.index for stations in part.fields]
        arrays[name] = [part.like_given([x[k] for x in own], indices) for k in range(2)]
    return _result(arrays, survey, "leave-one-out")


def _read(obj: Observed, model: Any, error: ArrayLike, mean: Any) -> tuple[Survey, float | None]:
    survey = Survey(obj, model, error)
    if survey.maps:
        if mean is not ZERO:
            raise ValueError("an emulator supplies its own mean; leave mean out")
        return survey, 0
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

    def _whitened(self, values: Floats) -> Floats:
        return self.factor.whiten(np.ascontiguousarray(values.T[self.factor.order]))

    def _levels(self, values: Floats) -> Floats:
        """Return each field's constant, by generalised least squares if it is unknown."""
        if not self.ordinary:
            return np.zeros((len(values), 1))
        guess = values.mean(axis=1, keepdims=True)  # saves digits
        return (
            guess + (self.ones @ self._whitened(values - guess) / (self.ones @ self.ones))[:, None]
        )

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
        offsets = np.mean((self.ones @ white) ** 2) / (self.ones @ self.ones)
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
                    explained[part] -= unknown**2 / (self.ones @ self.ones)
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
            precisions -= of_ones**2 / (self.ones @ self.ones) if count > 1 else np.nan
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

    def at(self, lat: Floats, lon: Floats, time: Any, variable: int, spread: bool) -> Floats:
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
    """Where and when to predict. `time` is a column for whole maps, or a row with `lat`."""

    lat: Floats
    lon: Floats
    time: np.ndarray
    sizes: dict[Hashable, int]
    coords: xr.Coordinates
    order: tuple[Any, ...]

    def labelled(self, data: Any, places: xr.DataArray) -> xr.DataArray:
        """Return data over (fields, times, positions) with the labels of both."""
        if clash := [name for name in (*self.sizes, *self.coords) if name in places.dims]:
            raise ValueError(f"the grid and the observations both use {clash[0]!r}; rename one")
        labels = metadata.standalone_coords(places.coords, {*self.sizes, *self.coords})
        data = data.reshape((*places.shape, *self.sizes.values()))
        array = xr.DataArray(data, labels, (*places.dims, *self.sizes))
        return array.assign_coords(self.coords).transpose(*self.order)


def _on_grid(grid: Any, observed: Observations) -> Targets:
    mesh = labelled_mesh(grid)
    limits.field_size(math.prod(mesh.shape), "this grid")
    lat, lon = mesh.points()
    _warn_if_swapped(max(observed.fields, key=len), lat, lon)
    sizes, coords = dict(zip(mesh.dims, mesh.shape, strict=True)), xr.Coordinates(mesh.coords())
    return Targets(
        lat.ravel(), lon.ravel(), np.zeros((1, 1), int), sizes, coords, (..., *mesh.order)
    )


def _each_time(
    survey: Survey, model: FieldModel, grid: Any, mean: float | None
) -> list[xr.DataArray]:
    """Krige each field by itself, now."""
    observed, places = survey.first, survey.first.places
    targets = None if grid is None else _on_grid(grid, observed)
    dtype = checks.working_dtype(observed.array.dtype)
    sizes = [x.size for x in observed.entries] if targets is None else [targets.lat.size]
    if (size := 2 * places.size * max(sizes) * dtype.itemsize / 2**30) > _MAX_GIB:
        raise ValueError(
            f"{places.size:,} fields on this grid would take {size:,.0f} GiB, past the limit of "
            f"{_MAX_GIB} GiB; krige a part of them at a time, or use a coarser grid"
        )
    found = np.full((2, places.size, max(sizes)), np.nan, dtype)
    if mean is not None:
        found[0], found[1] = mean, np.sqrt(model.variances(np.empty((1, 3))))
    for group, kriging in _krigings(observed.fields, model, mean):
        if targets is not None:
            for part in _blocks(targets.lat.size, 2 * len(group)):
                found[:, group, part] = kriging.at(targets.lat[part], targets.lon[part], 0, 0, True)
            continue
        # Each field has its own entries, which are mostly at the same places as the last one's.
        last = np.empty(0)
        for k, i in enumerate(group):
            where = np.array(
                [x[i % len(x), observed.entries[i]] for x in (observed.lat, observed.lon)]
            )
            if not np.array_equal(where, last, equal_nan=True):
                last, values = where, kriging.at(where[0], where[1], 0, 0, True)
            found[:, i, : sizes[i]] = values[:, k]
    if targets is not None:
        return [targets.labelled(x, places) for x in found]
    rows = ([row[:size] for row, size in zip(x, sizes, strict=True)] for x in found)
    return [observed.like_given(x, observed.entries) for x in rows]


def _targets(survey: Survey, grid: Any, times: Any) -> Targets:
    """Return the targets under a model with time."""
    observed, label = survey.first, None
    array, known = observed.array, survey.times()
    if grid is not None:
        where = _on_grid(grid, observed)
        if isinstance(grid, xr.Dataset):
            grid = locate.representative(with_time_coords(grid))
        label = valid_time(grid) if isinstance(grid, xr.DataArray) and times is None else None
    else:
        dims = observed.along if times is None else observed.stations
        sizes = {dim: array.sizes[dim] for dim in dims}
        columns = [x.reshape(-1, math.prod(sizes.values())) for x in (observed.lat, observed.lon)]
        if any((np.fmax.reduce(x) > np.fmin.reduce(x)).any() for x in columns):
            raise ValueError("the stations move, so give a grid on which to predict these times")
        lat, lon = (np.fmax.reduce(x) for x in columns)
        others = {name for name, x in array.coords.items() if not set(x.dims) <= set(dims)}
        coords = metadata.standalone_coords(array.coords, others)
        if times is None:
            assert observed.times is not None
            index = observed.time[:1]
            time = np.where(index < 0, known[:1], observed.times.values[index])
            lat = np.where(index[0] < 0, np.nan, lat)
            return Targets(lat, lon, time, sizes, coords, observed.given_dims)
        where = Targets(lat, lon, np.empty(0), sizes, coords, (..., *dims))
    if label is not None and label.ndim and set(label.dims) <= set(where.sizes):  # a track
        time = survey.like_times("the grid's times", label.variable.set_dims(where.sizes).values)
        coords = where.coords.assign({label.name: metadata.standalone(label.variable)})
        return Targets(where.lat, where.lon, time.reshape(1, -1), where.sizes, coords, where.order)
    time = known if times is None else survey.like_times("times", times)
    if time.ndim > 1 or not time.size:
        raise ValueError(f"times must be one time or a list of them, but has shape {time.shape}")
    if "time" in where.sizes:
        raise ValueError("the positions lie along 'time'; rename that dim, or leave times out")
    labels = xr.Dataset(coords=where.coords)
    dims, attrs = ["time"] * time.ndim, getattr(observed.times, "attrs", {})
    coords = labels.drop_vars(stale_labels(labels)).assign_coords(time=(dims, time, attrs)).coords
    sizes = dict.fromkeys(dims, time.size) | where.sizes
    return Targets(where.lat, where.lon, time.reshape(-1, 1), sizes, coords, (*dims, *where.order))


def _all_times(
    survey: Survey, targets: Targets, predictors: Any, mean: float | None
) -> dict[Hashable, list[xr.DataArray]]:
    """Krige lazily, with a task for a few maps or a piece of a track."""
    times = survey.times(targets.time.ravel())
    model, fields = survey.model(times, predictors), survey.fields(times)
    if not all(map(len, fields)):
        empty = next(stations for stations in fields if not len(stations))
        raise ValueError(f"there are no observations for{empty.when[1:]}; drop that label")
    size = targets.lat.size
    step = (
        size if targets.time.size < size or size == 1 else math.prod([*targets.sizes.values()][1:])
    )
    step = step * max(1, _TARGETS // step)
    chunks = max(1, _TARGETS // size), step
    limits.task_count(len(targets.time) // chunks[0])
    lat, lon = (da.from_array(x[None], chunks) for x in (targets.lat, targets.lon))
    time = da.from_array(np.searchsorted(times, targets.time), chunks)
    found = np.empty((len(survey.names), 2, len(fields)), object)
    for group, kriging in _krigings(fields, model, mean):
        node = dask.delayed(kriging, name=f"kriging-{tokenize(kriging)}", traverse=False)
        for variable in range(len(survey.names)):
            both, alone = (
                da.blockwise(
                    *(Kriging.at, "sftp", node, None, lat, "tp", lon, "tp", time, "tp"),
                    new_axes={"s": 2, "f": len(group)},
                    variable=variable,
                    spread=spread,
                    meta=np.empty((0,) * 4),
                )
                for spread in (True, False)
            )
            # With one large factor, the mean alone is far less work than the spread.
            is_large = kriging.neighbourhoods is None and len(kriging.sites) > 2000
            for k, i in enumerate(group):
                found[variable, 0, i] = (alone if is_large else both)[0, k]
                found[variable, 1, i] = both[1, k]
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
