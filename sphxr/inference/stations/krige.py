"""Kriging under the untruncated covariance: of the field on a grid, and of left-out stations."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sphxr.core import Floats, checks, limits
from sphxr.core.version import __version__
from sphxr.grids.grid import labelled_mesh
from sphxr.grids.voronoi import vectors_at
from sphxr.inference.stations.covariance import CovarianceTable, Factor
from sphxr.inference.stations.observations import (
    ZERO,
    Observations,
    Observed,
    Stations,
    by_network,
    read_observations,
    warn_of_outliers,
    warn_of_unused_fit,
)
from sphxr.labels import metadata
from sphxr.spectra import Spectrum, as_spectrum
from sphxr.spectra.models import warn_if_flat

_MAX_GIB = 32  # of a result that is not lazy
_ADVICE = "give a larger error=, or a rougher spectrum"


def krige(
    obj: Observed, spectrum: Any, grid: Any, *, error: ArrayLike, mean: float | None
) -> xr.Dataset:
    """Return the mean and standard deviation of the field on `grid`, given the observations."""
    spectrum, grid = as_spectrum(spectrum), labelled_mesh(grid)
    limits.field_size(math.prod(grid.shape), "this grid")
    observed, table, mean = _read(obj, spectrum, error, mean)
    places, coords = observed.places, grid.coords()
    if clash := [name for name in (*grid.dims, *coords) if name in places.dims]:
        raise ValueError(f"the grid and the observations both use {clash[0]!r}; rename one")
    lat, lon = grid.points()
    if (size := 2 * places.size * lat.size * _dtype(observed).itemsize / 2**30) > _MAX_GIB:
        raise ValueError(
            f"{places.size:,} fields on this grid would take {size:,.0f} GiB, past the limit of "
            f"{_MAX_GIB} GiB; krige a part of them at a time, or use a coarser grid"
        )
    _warn_if_swapped(max(observed.fields, key=len), lat, lon)
    means, stds = np.empty((2, places.size, lat.size), _dtype(observed))
    means[:], stds[:] = (np.nan, np.nan) if mean is None else (mean, math.sqrt(table.variance))
    for group, network in _networks(observed.fields, table, mean):
        for part in _blocks(lat.size, max(len(network.points), len(group))):
            points = vectors_at(lat.flat[part], lon.flat[part])
            means[group, part], stds[group, part] = network.at(points)
    labels = metadata.standalone_coords(places.coords, {*grid.dims, *coords})
    arrays = (
        xr.DataArray(x.reshape(places.shape + grid.shape), labels, (*places.dims, *grid.dims))
        .assign_coords(coords)
        .transpose(..., *grid.order)
        for x in (means, stds)
    )
    return _result(list(arrays), observed, spectrum, "kriging")


def cross_validate(
    obj: Observed, spectrum: Any, *, error: ArrayLike, mean: float | None
) -> xr.Dataset:
    """Return the mean and standard deviation of each observation, given the others."""
    spectrum = as_spectrum(spectrum)
    observed, table, mean = _read(obj, spectrum, error, mean)
    merged = [np.unique(stations.twins(), return_inverse=True) for stations in observed.fields]
    fields = [stations[kept] for stations, (kept, _) in zip(observed.fields, merged, strict=True)]
    if mean is None and max(map(len, fields)) < 2:
        raise ValueError("with mean=None, a station can be left out only if there is another")
    means, stds = ([np.empty(0)] * len(fields) for _ in range(2))
    for group, network in _networks(fields, table, mean):
        predicted, std = network.left_out()
        for i, row in zip(group, predicted, strict=True):
            means[i], stds[i] = row[merged[i][1]], std[merged[i][1]]
    arrays = [observed.like_given(x).astype(_dtype(observed)) for x in (means, stds)]
    return _result(arrays, observed, spectrum, "leave-one-out")


class _Network:
    """Fields that are observed at the same places, with the same errors."""

    def __init__(self, fields: Sequence[Stations], table: CovarianceTable, mean: float | None):
        self.stations, self.table, self.ordinary = fields[0], table, mean is None
        self.points, errors = fields[0].points, fields[0].errors
        self.factor = Factor(table, self.points, errors)
        self.values = np.array([stations.values for stations in fields])
        self.ones = self.factor.whiten(np.ones((errors.size, 1)))[:, 0]
        self.means = np.full(len(fields), mean or 0.0)
        if mean is None:  # by generalised least squares, about a first guess that saves digits
            self.means = self.values.mean(axis=1)
            self.means += self.ones @ self._whitened() / (self.ones @ self.ones)
        self.whitened = self._whitened()
        if self.factor.delicate:
            weights = self._weights()
            unmet = self.values - self.means[:, None] - errors**2 * weights
            for part in _blocks(errors.size, errors.size):
                unmet[:, part] -= weights @ table.between(self.points, self.points[part])
            for stations, row in zip(fields, unmet, strict=True):
                self.factor.refuse_unmet(stations, row, "with this spectrum", _ADVICE)

    def _whitened(self) -> Floats:
        return self.factor.whiten(self.values.T - self.means)

    def _weights(self) -> Floats:
        return np.array([self.factor.solve(row) for row in self.values - self.means[:, None]])

    def is_off_centre(self) -> bool:
        """Tell whether the fields' own means are over 5 standard errors from those assumed."""
        offsets = np.mean((self.ones @ self.whitened) ** 2) / (self.ones @ self.ones)
        rest = (np.sum(self.whitened**2, axis=0).mean() - offsets) / max(self.ones.size - 1, 1)
        return bool(offsets > 25 * max(rest, 1))  # the rest is 1 if the spectrum is right

    def at(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the mean of each field at unit vectors, and their one standard deviation."""
        cross = self.factor.whiten(self.table.between(self.points, points))
        variance = self.table.variance - np.einsum("ij,ij->j", cross, cross)
        if self.ordinary:
            variance += (1 - self.ones @ cross) ** 2 / (self.ones @ self.ones)
        return self.means[:, None] + self.whitened.T @ cross, np.sqrt(np.maximum(variance, 0))

    def left_out(self) -> tuple[Floats, Floats]:
        """Return the same for each observation given the others (Dubrule 1983), once."""
        count = len(self.points)
        if not self.factor.complete:
            first = np.setdiff1d(np.arange(count), self.factor.order)[0]
            raise ValueError(
                f"under this spectrum the others determine {self.stations.describe(first)} to "
                f"rounding, so there is no spread to compare it with; {_ADVICE}"
            )
        weights, of_ones = self._weights(), self.factor.solve(np.ones(count))
        precisions = self.factor.into_precisions()
        if self.ordinary:
            precisions -= of_ones**2 / (self.ones @ self.ones) if count > 1 else np.nan
        return self.values - weights / precisions, precisions**-0.5


def _read(
    obj: Observed, spectrum: Spectrum, error: ArrayLike, mean: float | None
) -> tuple[Observations, CovarianceTable, float | None]:
    warn_of_unused_fit(spectrum, error=error, mean=mean)
    warn_if_flat(spectrum)
    if mean is not None and (mean is not ZERO or spectrum.mean):
        mean = checks.finite("mean", mean)  # else it stays ZERO, for the observations to check
    observed, table = read_observations(obj, error), CovarianceTable.whole(spectrum)
    if not table.variance:
        raise ValueError("the spectrum is zero: the field is its mean everywhere")
    return observed, table, mean


def _networks(
    fields: Sequence[Stations], table: CovarianceTable, mean: float | None
) -> Iterator[tuple[list[int], _Network]]:
    """Factorise one network after another."""
    is_unchecked = mean is ZERO
    for stations in filter(len, fields):
        misfit = stations.values - (np.median(stations.values) if mean is None else mean)
        spread = np.hypot(math.sqrt(table.variance), stations.errors)
        if warn_of_outliers(stations, misfit / spread, "mean"):
            is_unchecked = False
            break
    for group in by_network(fields):
        network = _Network([fields[i] for i in group], table, mean)
        if is_unchecked and network.is_off_centre():
            is_unchecked = False
            checks.warn(
                f"the observations average {network.values.mean():.3g}, but the field is taken to "
                "have the default mean of 0; pass mean=None to estimate it, or 0 if that is meant"
            )
        yield group, network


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
    step = max(64, limits.BLOCK_BYTES // (8 * rows))
    return (slice(first, first + step) for first in range(0, count, step))


def _dtype(observed: Observations) -> np.dtype:
    return checks.working_dtype(observed.array.dtype)


def _result(
    arrays: list[xr.DataArray], observed: Observations, spectrum: Spectrum, method: str
) -> xr.Dataset:
    about = observed.array.attrs
    attrs = {"conditioned_on": f"{observed.describe()}, under {spectrum!r}"}
    result = xr.Dataset({"mean": arrays[0], "std": arrays[1]}, attrs=attrs)
    for name, quantity in ("mean", "mean"), ("std", "standard deviation"):
        subject = {"long_name": about.get("long_name", observed.array.name or "")}
        result[name].attrs = metadata.derived(subject, f"{method} {quantity}", about.get("units"))
        result[name].encoding = {}
    return result.assign_attrs(sphxr_version=__version__)
