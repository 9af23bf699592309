"""Samples given observations, by Matheron's rule.

If u is a prior sample and ε a draw of the observation errors, then u plus the kriged
misfit y - u(stations) - ε is an exact sample of the posterior.

With Y the harmonics at the stations, A the spectrum and R the error variances, a misfit
d corrects the coefficients by A Yᵀ (Y A Yᵀ + R)⁻¹ d. The matrix is filled from the
covariance function, and Y is applied by fast transforms unless it is small, so that
nothing is of size stations × coefficients.
"""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import ArrayLike

from sphxr.core import Floats, checks
from sphxr.core.layout import Layout
from sphxr.core.version import __version__
from sphxr.grids.mesh import Points
from sphxr.inference.fit_spectrum import real_variable
from sphxr.inference.stations.covariance import CovarianceTable, Factor
from sphxr.inference.stations.observations import (
    Observed,
    Stations,
    read_observations,
    warn_of_outliers,
    warn_of_unused_fit,
)
from sphxr.labels.members import check_sample_dim, labels_members, warn_of_shared_draws
from sphxr.labels.valid_time import decoded, differ, role_of, valid_time
from sphxr.random.stream import Stream, choose_seed, normals
from sphxr.simulate.ensemble import Ensemble
from sphxr.spectra import as_spectrum, variances
from sphxr.transforms.basis import harmonics_at
from sphxr.transforms.coefficients import MODE
from sphxr.transforms.datasets import require_spherical, with_results, with_time_coords
from sphxr.transforms.engines.ducc import Transform
from sphxr.transforms.expansion import expand

_DENSE_ENTRIES = 1_000_000


def condition(
    obj: xr.DataArray | xr.Dataset,
    observations: Observed,
    spectrum: Any,
    *,
    error: ArrayLike = 0,
    seed: int | None = None,
    lmax: int | None = None,
    sample_dim: Hashable | None = None,
) -> xr.DataArray | xr.Dataset:
    """Return prior samples, each moved to a sample of the posterior."""
    spectrum = as_spectrum(spectrum)
    warn_of_unused_fit(spectrum, error=error)
    # Observations at one time or level concern that alone, if the samples have several.
    several = {dim for dim, size in obj.sizes.items() if size > 1 and not labels_members(dim, obj)}
    if isinstance(observations, xr.DataArray) and (seen := valid_time(observations)) is not None:
        several |= {*seen.dims} if any(role_of(d, obj[d].variable) for d in several) else set()
    observed = read_observations(observations, error, isinstance(observations, xr.Dataset), several)
    noisy = any(stations.errors.any() for stations in observed.fields)
    name = None
    if isinstance(obj, xr.Dataset):
        obj, name = _observed_variable(obj, observed.array)
    prior = real_variable(obj if name is None else with_time_coords(obj)[name], "condition")
    if not observed.places.ndim:
        _warn_of_ignored_times(observed.array, prior)
    places = _matched(observed.places, prior)
    if sample_dim is not None:
        check_sample_dim(sample_dim, prior)
    elif seed is not None and noisy:
        warn_of_shared_draws(prior)
    seed, expansion = choose_seed(seed), expand(prior if name is None else obj[name], lmax)
    modes, layout = expansion.modes, expansion.layout
    if layout.dimension != 2:
        raise ValueError(f"stations lie on S^2, but the samples are on S^{layout.dimension}")
    if "conditioned_on" in modes.attrs:
        checks.warn(
            f"these samples are already conditioned on {modes.attrs['conditioned_on']}, so they "
            "no longer have that spectrum, and the result is not the posterior given both sets; "
            "join the stations with xr.concat, and condition the prior once"
        )
    if new := [dim for dim in places.dims if dim not in modes.dims]:
        modes = modes.expand_dims({dim: places.sizes[dim] for dim in new})
        labels = {key: v for key, v in places.coords.variables.items() if set(v.dims) & set(new)}
        modes = modes.assign_coords(labels)
    lead = {dim: size for dim, size in modes.sizes.items() if dim != MODE}
    rows = Ensemble(lead, dict(modes.coords.variables), sample_dim)
    keys = rows.keys(Stream(seed, "condition", name))
    power = variances(spectrum, layout.lmax)
    if not power.any():
        raise ValueError(f"the spectrum is zero up to l = {layout.lmax}: nothing can change")
    model = CovarianceTable.truncated(power), power, layout
    if isinstance(modes.data, np.ndarray):
        _warn_of_copies(modes, sample_dim)

    def update(data: Any, keys: np.ndarray, place: int) -> Any:
        if place < 0 or not len(stations := observed.fields[place]):
            return data
        if not isinstance(data, da.Array):
            return _update(data, keys, Kriging(stations, *model))
        token = f"kriging-{tokenize(stations, power)}"
        # One node holds the factor, so that a worker receives it once. Those of many times
        # would not fit in memory together, so each is made when it is needed.
        if places.ndim:
            kriging = dask.delayed(partial(Kriging, stations, *model))(dask_key_name=token)
        else:
            kriging = dask.delayed(Kriging(stations, *model), name=token, traverse=False)
        return _update_lazily(data, keys, kriging)

    axes, front = modes.get_axis_num(places.dims), range(places.ndim)
    data, keys = (np.moveaxis(array, axes, front) for array in (modes.data, keys))
    parts = [update(data[i], keys[(*i, ...)], place) for i, place in np.ndenumerate(places.values)]
    data = np.moveaxis(np.stack(parts).reshape(data.shape), front, axes) if axes else parts[0]
    posterior = modes.copy(deep=False, data=data)
    posterior.attrs = {
        **modes.attrs,
        "conditioned_on": f"{observed.describe()}, under {spectrum!r}",
        "sphxr_version": __version__,
    }
    if noisy:
        if "seed" in modes.attrs:
            posterior.attrs.setdefault("prior_seed", modes.attrs["seed"])
        posterior.attrs["seed"] = seed
    result = expansion.restore(posterior)
    return with_results(obj, {name: result}) if isinstance(obj, xr.Dataset) else result


def _observed_variable(ds: xr.Dataset, observations: xr.DataArray) -> tuple[xr.Dataset, Hashable]:
    ds, names = require_spherical(ds)
    if observations.name not in names and len(names) > 1:
        raise ValueError(
            f"the observations are named {observations.name!r}, but the Dataset has "
            f"{tuple(names)}; rename them to the variable that they measure"
        )
    return ds, observations.name if observations.name in names else names[0]


def _matched(places: xr.DataArray, prior: xr.DataArray) -> xr.DataArray:
    """Return which of the observed fields belongs to each of the prior's labels, or -1."""
    seen, sampled = valid_time(places), valid_time(prior)
    if seen is not None and sampled is not None and seen.ndim == 1 and sampled.ndim <= 1:
        if seen.dtype.kind not in "iuf" and sampled.dtype.kind == "M":
            # A table may have text, or a time zone.
            dates = decoded(xr.Variable(seen.dims, seen.to_index().to_numpy()))
            seen = seen if dates is None else xr.DataArray(dates, dims=seen.dims, name=seen.name)
            places = places.assign_coords({seen.name: seen.variable})
        # The two may have different names for their times.
        own, (dim,) = seen.dims[0], sampled.dims or (sampled.name,)
        if own != dim and own not in prior.dims:
            places = places.drop_vars([k for k in places.coords if own in places[k].dims])
            places = places.rename({own: dim}).assign_coords({dim: seen.values})
            prior = prior.assign_coords({dim: sampled.variable.to_base_variable()})
    for dim in places.dims:
        if dim not in places.indexes or dim not in prior.coords:
            if prior.sizes.get(dim, places.sizes[dim]) != places.sizes[dim]:
                raise ValueError(
                    f"the samples have {prior.sizes[dim]} entries along {dim!r}, and the "
                    f"observations {places.sizes[dim]}; label that dim in both"
                )
            continue
        wanted, index = prior[dim].values, places.indexes[dim]
        if index.is_unique:
            found = index.get_indexer(np.ravel(wanted))
        elif np.array_equal(index, wanted):
            continue
        else:
            raise ValueError(f"the observations repeat a label along {dim!r}; drop the repeats")
        if (found < 0).all():
            raise ValueError(
                f"the samples and the observations have no label along {dim!r} in common: they "
                f"begin at {np.ravel(wanted)[0]} and {index[0]}; give both the same labels, and "
                "dates the same calendar"
            )
        if (found < 0).any() and (unused := index.size - np.unique(found[found >= 0]).size):
            checks.warn(
                f"the observations have {unused} labels along {dim!r} that the samples lack, and "
                f"those are left out, while {np.sum(found < 0)} of the samples' have no "
                "observations; give both the same labels"
            )
        chosen = xr.Variable(prior[dim].dims, found.reshape(wanted.shape))
        places = places.isel({dim: chosen}, drop=True).where(chosen >= 0, -1)
    return places


def _warn_of_ignored_times(observations: xr.DataArray, prior: xr.DataArray) -> None:
    observations = observations.squeeze()
    if observations.ndim:
        observations = observations[observations.notnull().values]
    seen, sampled = valid_time(observations), valid_time(prior)
    if seen is None:
        return
    first = seen[(0,) * seen.ndim]
    if differ(seen, first):
        fault = "the observations are from several times"
    elif sampled is not None and (sampled.size > 1 or differ(first, sampled)):
        fault = "the samples are not all at the time of the observations"
    else:
        return
    checks.warn(
        f"{fault}, but condition ignores times, and applies every observation to every field; "
        f"give the observations the dims (time, station), select one time in both, or drop "
        f"{seen.name!r} from the observations if that is meant"
    )


def _warn_of_copies(modes: xr.DataArray, sample_dim: Hashable | None) -> None:
    for dim, size in modes.sizes.items():
        are_members = size > 1 and (dim == sample_dim or labels_members(dim, modes))
        if are_members and modes.variable[{dim: 0}].equals(modes.variable[{dim: -1}]):
            checks.warn(
                f"the members along {dim!r} are copies of one field, so the result will have too "
                "little spread; add samples from gaussian_field to that field first"
            )


def _warn_of_a_wrong_prior(prior: np.ndarray, misfit: np.ndarray, kriging: Kriging) -> None:
    """Warn of what a sample of the spectrum, about any mean, would all but never show."""
    variances = kriging.layout.spread(kriging.variances)
    count = np.count_nonzero(variances)
    # A normal variable lies within 0.2 standard deviations of 0 with a chance of at most 16%.
    small = np.count_nonzero(prior**2 < 0.04 * variances)
    if count and (not prior.any() or small > 0.16 * count + max(0.34 * count, 4 * count**0.5)):
        checks.warn(
            "the prior varies far less than a sample of this spectrum, so the result is no sample "
            "of the posterior, and its spread is too small; condition fields from gaussian_field "
            "with this spectrum, and pass lmax= if their grid resolves more than they hold"
        )
    warn_of_outliers(kriging.stations, misfit * kriging.factor.scale, "prior")


def _update(block: np.ndarray, keys: np.ndarray, kriging: Kriging) -> np.ndarray:
    stations = kriging.stations
    result = np.empty(block.shape, block.dtype)
    for index in np.ndindex(block.shape[:-1]):
        prior = block[index].astype(np.float64)
        misfit = stations.values - kriging.at_stations(prior)
        if not any(index):
            _warn_of_a_wrong_prior(prior, misfit, kriging)
        if stations.errors.any():
            # By place in the input, so that a NaN at one station moves no other's draw.
            misfit -= stations.errors * normals(keys[index], stations.index[-1] + 1)[stations.index]
        result[index] = prior + kriging.correction(misfit)
    return result


def _update_lazily(modes: da.Array, keys: np.ndarray, kriging: Any) -> da.Array:
    modes = modes.rechunk({modes.ndim - 1: -1})
    axes = tuple(range(modes.ndim))
    return da.blockwise(
        _update,
        axes,
        modes,
        axes,
        da.from_array(keys, modes.chunks[:-1]),
        axes[:-1],
        kriging,
        None,
        name=f"condition-{tokenize(kriging.key, modes.name, keys)}",
        meta=np.empty((0,) * modes.ndim, modes.dtype),
    )


class Kriging:
    """The factorised covariance of one set of stations and one truncated spectrum."""

    def __init__(
        self, stations: Stations, table: CovarianceTable, variances: Floats, layout: Layout
    ) -> None:
        self.stations, self.variances, self.layout = stations, variances, layout
        small = len(stations) * layout.size <= _DENSE_ENTRIES
        self.basis = harmonics_at(stations.points, layout) if small else None
        self.transform = Transform(Points.from_degrees(stations.lat, stations.lon), layout.lmax)
        self.factor = Factor(table, stations.points, stations.errors)
        if self.factor.delicate:
            self.correction(stations.values)  # refuse impossible observations now

    def at_stations(self, modes: Floats) -> Floats:
        """Return Y times one packed field."""
        return (
            self.transform.synthesis(modes[None])[0] if self.basis is None else self.basis @ modes
        )

    def _from_stations(self, weights: Floats) -> Floats:
        """Return Yᵀ times a value for each station."""
        basis = self.basis
        return self.transform.adjoint(weights[None])[0] if basis is None else weights @ basis

    def correction(self, misfit: Floats) -> Floats:
        """Return the packed correction for the misfits of one field."""
        weights, modes = self._solve(misfit)
        if not self.factor.delicate:
            return modes
        # One refinement recovers the digits that large, cancelling weights have lost.
        more_weights, more_modes = self._solve(self._unmet(misfit, weights, modes))
        weights, modes = weights + more_weights, modes + more_modes
        self.factor.refuse_unmet(
            self.stations,
            self._unmet(misfit, weights, modes),
            f"of degree up to {self.layout.lmax} with this spectrum",
            "raise lmax, or give a larger error= for what it does not resolve",
        )
        return modes

    def _unmet(self, misfit: Floats, weights: Floats, modes: Floats) -> Floats:
        return misfit - self.at_stations(modes) - self.stations.errors**2 * weights

    def _solve(self, misfit: Floats) -> tuple[Floats, Floats]:
        weights = self.factor.solve(misfit)
        return weights, self._from_stations(weights) * self.layout.spread(self.variances)
