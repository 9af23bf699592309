"""Kriging under the untruncated covariance: of the field at targets, and of left-out stations."""

from __future__ import annotations

import math
import threading
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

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
from sphxr.inference.stations.models import FieldModel, Prior, Survey, sites_of
from sphxr.inference.stations.observations import (
    ZERO,
    Errors,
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
from sphxr.spectra import Spectrum
from sphxr.spectra.models import warn_if_flat
from sphxr.transforms.datasets import with_time_coords
from sphxr.transforms.expansion import Array, GridLike

_MAX_GIB = 32  # of a result that is not lazy
_TARGETS = 2**14  # in a task, unless one map has more
_ADVICE = "give a larger error=, or a rougher spectrum"
_lock = threading.Lock()


def krige(
    obj: Observed,
    model: Prior,
    grid: GridLike | None,
    times: ArrayLike | None,
    predictors: Observed | None,
    error: Errors,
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
    obj: Observed, model: Prior, predictors: Observed | None, error: Errors, mean: float | None
) -> xr.Dataset:
    """Return the mean and standard deviation of each observation, given the others."""
    survey, mean = _read(obj, model, predictors, error, mean)
    times = survey.times()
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
    obj: Observed, model: Prior, predictors: Observed | None, error: Errors, mean: float | None
) -> tuple[Survey, float | None]:
    """Return the observations and the mean, checked against the model."""
    survey = Survey(obj, model, error)
    if survey.maps:
        if mean is not ZERO:
            raise ValueError("an emulator supplies its own mean; leave mean out")
        return survey, 0
    if predictors is not None:
        raise ValueError("predictors are for an Emulator that was fitted with them")
    warn_of_unused_fit(survey.prior, error=error, mean=mean)
    warn_if_flat(getattr(survey.prior, "spectrum", survey.prior))
    if mean is not None and (mean is not ZERO or getattr(survey.prior, "mean", None)):
        mean = checks.finite("mean", mean)  # else it stays ZERO, for the observations to check
    return survey, mean


class _Network:
    """Stations that are solved for at once. Values have a row for each field, less its mean.

    In `ordinary` kriging, each field also has an unknown constant: its level.
    """

    def __init__(self, model: FieldModel, sites: Floats, stations: Stations, ordinary: bool):
        self.model, self.sites, self.stations, self.ordinary = model, sites, stations, ordinary
        self.factor = Factor(model, sites, stations.errors)
        self.of_ones = self.factor.solve(np.ones(len(sites)))
        self.information = self.of_ones.sum()  # on the level

    def _solve(self, values: Floats) -> tuple[Floats, Floats]:
        """Return each field's level, by generalised least squares, and K⁻¹ times the rest."""
        levels = np.zeros((len(values), 1))
        if self.ordinary:
            levels += values.mean(axis=1, keepdims=True)  # saves digits
            levels += (values - levels) @ self.of_ones[:, None] / self.information
        return levels, self.factor.solve((values - levels).T).T

    def refuse_unmet(self, values: Floats) -> None:
        """Refuse exact observations that contradict each other under the model."""
        if self.factor.delicate:
            noise = self.stations.errors**2 * self._solve(values)[1]
            for row in values - noise - self.at(self.sites, values, spread=False)[0]:
                self.factor.refuse_unmet(self.stations, row, "with this spectrum", _ADVICE)

    def is_off_centre(self, values: Floats) -> bool:
        """Tell whether the fields' own means are over 5 standard errors from those assumed."""
        offsets = np.mean((values @ self.of_ones) ** 2) / self.information
        squares = np.sum(values * self._solve(values)[1], axis=1).mean()
        rest = (squares - offsets) / max(self.factor.order.size - 1, 1)
        return bool(offsets > 25 * max(rest, 1))  # the rest is 1 if the spectrum is right

    def at(self, targets: Floats, values: Floats, spread: bool) -> tuple[Floats, Floats]:
        """Return each field's mean at sites, and with `spread` the variance that is explained."""
        (levels, weights), order = self._solve(values), self.factor.order
        means, explained = np.empty((len(values), len(targets))), np.zeros(len(targets))
        weights = np.vstack([weights, self.of_ones])[:, order]
        for part in _blocks(len(targets), max(order.size, len(values))):
            cross = self.model.between(self.sites[order], targets[part])
            sums = blas.dgemm(1, cross.T, weights.T).T
            means[:, part] = levels + sums[:-1]
            if spread:
                white = self.factor.whiten(cross)
                explained[part] = np.einsum("ij,ij->j", white, white)
            if spread and self.ordinary:
                explained[part] -= (1 - sums[-1]) ** 2 / self.information
        return means, explained

    def left_out(self, rows: np.ndarray, values: Floats) -> tuple[Floats, Floats]:
        """Return some observations' means and spreads, each given the others (Dubrule 1983)."""
        count = len(self.sites)
        if (determined := np.setdiff1d(np.arange(count), self.factor.order)).size:
            raise ValueError(
                f"under this spectrum the others determine {self.stations.describe(determined[0])} "
                f"to rounding, so there is no spread to compare it with; {_ADVICE}"
            )
        precisions = np.hstack([self.factor.precisions(rows[x]) for x in _blocks(rows.size, count)])
        if self.ordinary:
            precisions -= self.of_ones[rows] ** 2 / self.information if count > 1 else np.nan
        return values[:, rows] - self._solve(values)[1][:, rows] / precisions, precisions**-0.5


class Kriging:
    """Fields that are observed at the same sites, with the same errors.

    `values` has a row for each, less the model's mean and `level`. The stations are factorised
    when they are first needed: all at once, or by the model's neighbourhoods.
    """

    def __init__(self, model: FieldModel, stations: Stations, ordinary: bool = False) -> None:
        self.stations, self.sites, self.ordinary = stations, sites_of(model, stations), ordinary
        self.model = model.observed_at(self.sites)
        self.neighbourhoods = self.model.neighbourhoods(self.sites)
        self.values, self.level = np.empty((0, len(stations))), 0.0
        self._whole: _Network | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_whole": None}  # a worker makes its own factor

    def network(self, rows: np.ndarray | slice, values: Floats) -> _Network:
        """Factorise some of the stations, and refuse `values` if no field passes through them."""
        network = _Network(self.model, self.sites[rows], self.stations[rows], self.ordinary)
        network.refuse_unmet(values[:, rows])
        return network

    def _parts(
        self, targets: Floats, values: Floats
    ) -> Iterator[tuple[np.ndarray, np.ndarray, _Network]]:
        """Yield rows of the targets, with the rows and the network of their stations."""
        if self.neighbourhoods is None:
            with _lock:
                self._whole = self._whole or self.network(slice(None), values)
            yield np.arange(len(targets)), np.arange(len(self.sites)), self._whole
            return
        for rows, chosen in self.neighbourhoods(targets):
            chosen = np.union1d(chosen, rows) if targets is self.sites else chosen
            if len(chosen):
                yield rows, chosen, self.network(chosen, values)

    def anomalies(self, targets: Floats, values: Floats, spread: bool) -> tuple[Floats, Floats]:
        """Return `_Network.at` for departures from the model's mean."""
        means, explained = np.zeros((len(values), len(targets))), np.zeros(len(targets))
        for rows, chosen, network in self._parts(targets, values):
            means[:, rows], explained[rows] = network.at(targets[rows], values[:, chosen], spread)
        return means, explained

    def at(
        self, lat: Floats, lon: Floats, time: ArrayLike = 0, variable: int = 0, spread: bool = True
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
        """Return the same for each observation, given the others."""
        found = np.empty((2, *self.values.shape))
        for rows, chosen, network in self._parts(self.sites, self.values):
            own = np.searchsorted(chosen, rows)
            found[0][:, rows], found[1][:, rows] = network.left_out(own, self.values[:, chosen])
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
        pilot = partial(_Network, model, kriging.sites[some], kriging.stations[some], False)
        if is_unchecked and not has_warned and pilot().is_off_centre(values[:, some]):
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
    order: tuple[Hashable, ...]

    @property
    def sizes(self) -> dict[Hashable, int]:
        return {**self.time.sizes, **self.lat.sizes, **self.lon.sizes}

    def labelled(self, data: Array, places: xr.DataArray) -> xr.DataArray:
        """Return data over the fields and then the targets, with the labels of both."""
        if clash := [name for name in (*self.sizes, *self.coords) if name in places.dims]:
            raise ValueError(f"the grid and the observations both use {clash[0]!r}; rename one")
        labels = metadata.standalone_coords(places.coords, {*self.sizes, *self.coords})
        data = data.reshape((*places.shape, *self.sizes.values()))
        array = xr.DataArray(data, labels, (*places.dims, *self.sizes))
        return array.assign_coords(self.coords).transpose(*self.order)


def _on_grid(grid: GridLike, observed: Observations) -> Targets:
    mesh = labelled_mesh(grid)
    limits.field_size(math.prod(mesh.shape), "this grid")
    _warn_if_swapped(max(observed.fields, key=len), *mesh.points())
    lat, lon = (xr.Variable(mesh.dims, x) for x in mesh.points())
    return Targets(lat, lon, xr.Variable((), 0), xr.Coordinates(mesh.coords()), (..., *mesh.order))


def _each_time(survey: Survey, grid: GridLike | None, mean: float | None) -> list[xr.DataArray]:
    """Krige each field by itself, now."""
    observed, places, model = survey.first, survey.first.places, survey.model(survey.times())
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


def _targets(survey: Survey, grid: GridLike | None, times: ArrayLike | None) -> Targets:
    """Return the targets under a model with time."""
    observed, known = survey.first, survey.times()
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
    survey: Survey, targets: Targets, predictors: Observed | None, mean: float | None
) -> dict[Hashable, list[xr.DataArray]]:
    """Krige lazily, with a task for a few maps or a piece of a track."""
    times, dims = survey.times(targets.time.values.ravel()), tuple(targets.sizes)
    model, fields = survey.model(times, predictors), survey.fields(times)
    if empty := [stations.when for stations in fields if not len(stations)]:
        raise ValueError(f"there are no observations for{empty[0][1:]}; drop that label")
    step = max(1, _TARGETS // math.prod(targets.sizes[dim] for dim in dims[1:]))
    index = xr.Variable(targets.time.dims, np.searchsorted(times, targets.time.values))
    axes = range(2, 2 + len(dims))  # after the statistic and the field
    arguments: list[object] = []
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
    """Cut columns of that many rows into blocks, which stay wide enough for fast products."""
    step = max(512, limits.BLOCK_BYTES // (8 * rows))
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
