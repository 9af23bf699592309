"""Samples given observations, by Matheron's rule.

If u is a prior sample and ε a draw of the observation errors, then u plus the kriged
misfit y - u(stations) - ε is an exact sample of the posterior.

With Y the harmonics at the stations, A the spectrum and R the error variances, a misfit
d corrects the coefficients by A Yᵀ (Y A Yᵀ + R)⁻¹ d. The matrix is filled from the
covariance function, and Y is applied by fast transforms unless it is small, so that
nothing is of size stations × coefficients. Under a process, each time's correction also
reaches the other times, and decays on the way. An emulator's maps are corrected cell by cell.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import dask
import dask.array as da
import numpy as np
import scipy
import xarray as xr
from dask.base import tokenize
from dask.delayed import Delayed

from sphxr.core import Floats, checks
from sphxr.core.layout import Layout
from sphxr.core.version import __version__
from sphxr.grids.grid import labelled_mesh
from sphxr.grids.mesh import Points
from sphxr.inference.fit_spectrum import real_variable
from sphxr.inference.process import Process
from sphxr.inference.stations.covariance import Factor
from sphxr.inference.stations.krige import Kriging
from sphxr.inference.stations.models import MAX_DENSE, IsotropicField, Prior, Survey
from sphxr.inference.stations.observations import (
    Errors,
    Observed,
    Stations,
    warn_of_outliers,
    warn_of_unused_fit,
)
from sphxr.labels import metadata
from sphxr.labels import times as clock
from sphxr.labels.members import check_sample_dim, labels_members, warn_of_shared_draws
from sphxr.labels.valid_time import decoded, differ, role_of, valid_time
from sphxr.random.stream import Stream, choose_seed, normals
from sphxr.simulate.ensemble import Ensemble
from sphxr.spectra import Spectrum, variances
from sphxr.transforms.basis import harmonics_at
from sphxr.transforms.coefficients import MODE
from sphxr.transforms.datasets import require_spherical, with_results, with_time_coords
from sphxr.transforms.engines.ducc import Transform
from sphxr.transforms.expansion import Array, expand

_DENSE_ENTRIES = 1_000_000


def condition(
    obj: xr.DataArray | xr.Dataset,
    observations: Observed,
    model: Prior,
    error: Errors,
    seed: int | None,
    lmax: int | None,
    sample_dim: Hashable | None,
) -> xr.DataArray | xr.Dataset:
    """Return prior samples, each moved to a sample of the posterior."""
    # Observations at one time or level concern that alone, if the samples have several.
    several = {dim for dim, size in obj.sizes.items() if size > 1 and not labels_members(dim, obj)}
    if isinstance(observations, xr.DataArray) and (seen := valid_time(observations)) is not None:
        several |= {*seen.dims} if any(role_of(d, obj[d].variable) for d in several) else set()
    survey = Survey(observations, model, error, kept=several)
    if not survey.maps:
        warn_of_unused_fit(survey.prior, error=error)
    priors = _observed_variables(obj, survey)
    first = next(iter(priors.values()))
    noisy = any(x.errors.any() for part in survey.parts.values() for x in part.fields)
    if sample_dim is not None:
        check_sample_dim(sample_dim, first)
    elif seed is not None and noisy:
        warn_of_shared_draws(first)
    if "conditioned_on" in first.attrs:
        checks.warn(
            f"these samples are already conditioned on {first.attrs['conditioned_on']}, so they "
            "no longer have that spectrum, and the result is not the posterior given both sets; "
            "join the stations with xr.concat, and condition the prior once"
        )
    stream = Stream(seed := choose_seed(seed), "condition", next(iter(priors)))
    if not survey.maps:
        results = {name: _by_degree(first, survey, stream, lmax, sample_dim) for name in priors}
    elif lmax is None:
        results = _by_cell(priors, survey, stream, sample_dim)
    else:
        raise ValueError("an emulator's samples are conditioned on its grid; leave lmax out")
    for result in results.values():
        result.attrs |= {"conditioned_on": survey.describe(), "sphxr_version": __version__}
        if noisy:
            if "seed" in result.attrs:
                result.attrs.setdefault("prior_seed", result.attrs["seed"])
            result.attrs["seed"] = seed
    return with_results(obj, results) if isinstance(obj, xr.Dataset) else results[None]


def _by_degree(
    prior: xr.DataArray, survey: Survey, stream: Stream, lmax: int | None, members: Hashable | None
) -> xr.DataArray:
    """Condition the coefficients of samples of a spectrum or a process."""
    observed, model = survey.first, survey.prior
    if (count := max(map(len, observed.fields))) > MAX_DENSE:
        raise ValueError(
            f"{count:,} observations are past the limit of {MAX_DENSE:,} for condition, whose "
            "samples are exact; average neighbouring ones, and reduce their error to match, or "
            "take a shorter period; krige gives the mean and the spread of up to a million"
        )
    along: list[Hashable] = []
    fields, times = observed.fields, np.zeros(1)
    if isinstance(model, Process):
        along, labels, fields = _at_the_priors_times(prior, survey)
        model._check_unit(np.sort(labels))
        times = clock.between(labels[:1], labels)
    else:
        if len(observed.stations) > 1 and observed.array.notnull().all():
            raise ValueError(
                "the observations are a whole field, which would leave nothing of the samples; "
                "give stations along one dim, or a field with gaps"
            )
        if not observed.places.ndim:
            _warn_of_ignored_times(observed.array, prior)
    for dim in (d for d, n in prior.sizes.items() if n > 1 and not labels_members(d, prior)):
        label = observed.array.coords.get(dim)
        if label is None or label.ndim or dim == members:
            continue
        if not role_of(dim, label.variable):
            checks.warn(
                f"the observations are at {dim}={label.values}, but are applied at every {dim} of "
                f"the samples; for that one alone, call .expand_dims({dim!r}) on them"
            )
    places, expansion = _matched(observed.places, prior), expand(prior, lmax)
    modes, layout = expansion.modes, expansion.layout
    if layout.dimension != 2:
        raise ValueError(f"stations lie on S^2, but the samples are on S^{layout.dimension}")
    if new := [dim for dim in places.dims if dim not in modes.dims]:
        modes = modes.expand_dims({dim: places.sizes[dim] for dim in new})
        coords = {key: v for key, v in places.coords.variables.items() if set(v.dims) & set(new)}
        modes = modes.assign_coords(coords)
    power = variances(getattr(model, "spectrum", model), layout.lmax)
    if not power.any():
        raise ValueError(f"the spectrum is zero up to l = {layout.lmax}: nothing can change")
    if isinstance(modes.data, np.ndarray):
        _warn_of_copies(modes, members)
    table, rates = Spectrum.from_values(power), np.zeros(power.size)
    if isinstance(model, Process):
        field = replace(model, spectrum=table)._field(times)
        rates = model._rates(layout.degrees.astype(float))
    else:
        field = IsotropicField.of(table)
    solver = partial(CoefficientKriging, field, power, rates, times, layout)

    def update(data: Array, keys: np.ndarray, place: int) -> Array:
        if place < 0 or not len(stations := fields[place]):
            return data
        if not isinstance(data, da.Array):
            return _update(data, keys, solver(stations))
        token = f"kriging-{tokenize(stations, power, rates, times)}"
        # One node holds the factor, so that a worker receives it once. Those of many times
        # would not fit in memory together, so each is made when it is needed.
        if places.ndim:
            kriging = dask.delayed(partial(solver, stations))(dask_key_name=token)
        else:
            kriging = dask.delayed(solver(stations), name=token, traverse=False)
        return _update_lazily(data, keys, kriging)

    # Each sample is a block of times by coefficients, and a spectrum's has one time.
    ordered = modes.transpose(*places.dims, ..., *along, MODE)
    keys = _keys(modes, [*along, MODE], stream, members).transpose(*places.dims, ...).values
    data = ordered.data if along else ordered.data[..., None, :]
    parts = [update(data[i], keys[(*i, ...)], place) for i, place in np.ndenumerate(places.values)]
    data = np.stack(parts).reshape(data.shape) if places.ndim else parts[0]
    posterior = ordered.copy(deep=False, data=data if along else data[..., 0, :])
    return expansion.restore(posterior.transpose(*modes.dims))


def _by_cell(
    priors: dict[Hashable, xr.DataArray], survey: Survey, stream: Stream, members: Hashable | None
) -> dict[Hashable, xr.DataArray]:
    """Condition an emulator's maps, with the variables in its order."""
    first, grid = next(iter(priors.values())), labelled_mesh(next(iter(survey.maps.values())))
    if any(metadata.is_coefficients(x) or labelled_mesh(x) != grid for x in priors.values()):
        raise ValueError(f"the samples must be maps on the emulator's grid, {grid!r}")
    if survey.first.places.size > 1:
        raise ValueError(
            f"observations for an emulator run along time and their stations, but these also run "
            f"along {survey.first.places.dims}; select one"
        )
    along, labels, (stations,) = _at_the_priors_times(first, survey)
    times, rank = np.unique(labels, return_inverse=True)
    model = survey.model(times)
    kriging = Kriging(model, replace(stations, time=rank[stations.time], times=times))
    if kriging.model.caveat:
        checks.warn(kriging.model.caveat)
    keys, seen = _keys(first, [*along, *grid.dims], stream, members), []
    ordered = [x.variable.transpose(*keys.dims, *along, *grid.dims) for x in priors.values()]
    for i in np.unique(stations.variable):
        own, maps = stations.variable == i, ordered[i].data.reshape(*keys.shape, labels.size, -1)
        seen.append(_picked(maps, stations.time[own], kriging.sites[own, 1].astype(int)))
    apply = partial(xr.apply_ufunc, dask="parallelized", dask_gufunc_kwargs={"allow_rechunk": True})
    misfits = apply(
        partial(_misfits, stations=stations),
        *(xr.Variable((*keys.dims, MODE), np.concatenate(seen, axis=-1)), keys),
        input_core_dims=[[MODE], []],
        output_core_dims=[[MODE]],
        output_dtypes=[float],
    )
    lat, lon = (x.ravel() for x in grid.points())
    results = {}
    for i, (name, prior) in enumerate(priors.items()):
        maps = apply(
            partial(_correct, kriging, model.sites(lat, lon, np.zeros(lat.size, int), i)),
            *(ordered[i], misfits, xr.Variable(along, rank if along else 0)),
            input_core_dims=[grid.dims, [MODE], []],
            output_core_dims=[grid.dims],
            output_dtypes=[prior.dtype],
        )
        results[name] = prior.copy(deep=False, data=maps.transpose(*prior.dims).data)
    return results


def _picked(maps: Array, times: np.ndarray, cells: np.ndarray) -> Array:
    """Return maps[..., times, cells]. Dask's own way makes keys that a cluster refuses."""
    (times, row), (cells, column) = (np.unique(x, return_inverse=True) for x in (times, cells))
    table = maps[..., cells][..., times, :].reshape(*maps.shape[:-2], -1)
    return table[..., row * cells.size + column]


def _correct(
    kriging: Kriging, sites: Floats, maps: np.ndarray, misfits: Floats, time: np.ndarray
) -> np.ndarray:
    """Add kriged misfits to maps over (members, times, cells), whose cells have these `sites`."""
    misfits, valid = misfits.reshape(-1, misfits.shape[-1]), ~np.isnan(sites[:, 0])
    targets = np.tile(sites[valid], (np.size(time), 1))
    targets[:, 0] = np.repeat(time, valid.sum())
    found = maps.reshape(len(misfits), np.size(time), -1).copy()
    change, _ = kriging.anomalies(targets, misfits, spread=False)
    found[..., valid] += change.reshape(*found.shape[:2], -1)
    return found.reshape(maps.shape)


def _misfits(at_stations: np.ndarray, keys: np.ndarray, stations: Stations) -> Floats:
    """Return the observations less each sample's values, and less a draw of their errors."""
    misfits = stations.values - at_stations
    if stations.errors.any():
        for index in np.ndindex(keys.shape):
            # By place in the input, so that a NaN at one station moves no other's draw.
            draws = normals(keys[index], stations.index[-1] + 1)
            misfits[index] -= stations.errors * draws[stations.index]
    return misfits


def _keys(
    samples: xr.DataArray, own: list[Hashable], stream: Stream, members: Hashable | None
) -> xr.Variable:
    """Return the key of each sample, which spans the dims `own`."""
    lead = {dim: size for dim, size in samples.sizes.items() if dim not in own}
    keys = Ensemble(lead, dict(samples.coords.variables), members).keys(stream)
    return xr.Variable(tuple(lead), keys)


def _at_the_priors_times(
    prior: xr.DataArray, survey: Survey
) -> tuple[list[Hashable], np.ndarray, list[Stations]]:
    """Return the prior's dim of time if any, its times, and stations with indices into those."""
    label = valid_time(prior)
    if label is None or label.ndim > 1 or np.unique(label).size < label.size:
        raise ValueError(
            "under a Process or an Emulator, the samples need distinct times along one dim, as "
            "its simulate gives them"
        )
    labels, seen = survey.like_times("the samples' times", label.values.ravel()), survey.times()
    ours, theirs = (clock.between(labels[:1], x) for x in (labels, seen))
    gaps, index = scipy.spatial.KDTree(ours[:, None]).query(theirs[:, None])
    fields = survey.fields(seen)
    for stations in fields:
        if (absent := gaps[stations.time] > 1e-12 * np.abs(ours).max()).any():
            raise ValueError(
                f"{stations.describe(int(absent.argmax()))} is at none of the samples' times; "
                "simulate them at the observations' times too, or round those to the samples'"
            )
    return list(label.dims), labels, [replace(x, time=index[x.time], times=labels) for x in fields]


def _observed_variables(
    obj: xr.DataArray | xr.Dataset, survey: Survey
) -> dict[Hashable, xr.DataArray]:
    """Return the samples that the observations inform, by name, or a lone array under None."""
    names: list[Hashable] = []
    if isinstance(obj, xr.Dataset):
        obj, names = require_spherical(with_time_coords(obj))
    if len(survey.names) > 1:
        if not set(survey.names) <= set(names):
            raise ValueError(f"the samples must have all the emulator's variables, {survey.names}")
        names = survey.names
    elif (name := survey.first.array.name) in names:
        names = [name]
    elif len(names) > 1:
        raise ValueError(
            f"the observations are named {name!r}, but the Dataset has "
            f"{tuple(names)}; rename them to the variable that they measure"
        )
    return {x: real_variable(obj if x is None else obj[x], "condition") for x in names or [None]}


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
    for dim in observations.dims:
        observations = observations.dropna(dim, how="all")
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
        f"{seen.name!r} from the observations if that is meant; a model from fit_process uses times"
    )


def _warn_of_copies(modes: xr.DataArray, sample_dim: Hashable | None) -> None:
    for dim, size in modes.sizes.items():
        are_members = size > 1 and (dim == sample_dim or labels_members(dim, modes))
        if are_members and modes.variable[{dim: 0}].equals(modes.variable[{dim: -1}]):
            checks.warn(
                f"the members along {dim!r} are copies of one field, so the result will have too "
                "little spread; add samples from gaussian_field to that field first"
            )


def _warn_of_a_wrong_prior(
    prior: np.ndarray, misfit: np.ndarray, kriging: CoefficientKriging
) -> None:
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
    warn_of_outliers(kriging.stations, misfit / kriging.factor.spread, "prior")


def _update(block: np.ndarray, keys: np.ndarray, kriging: CoefficientKriging) -> np.ndarray:
    result = np.empty(block.shape, block.dtype)
    for index in np.ndindex(block.shape[:-2]):
        prior, stations = block[index].astype(np.float64), kriging.stations
        values = kriging.at_stations(prior)
        if not any(index):
            _warn_of_a_wrong_prior(prior[0], stations.values - values, kriging)
        result[index] = prior + kriging.correction(_misfits(values, keys[(*index, ...)], stations))
    return result


def _update_lazily(modes: da.Array, keys: np.ndarray, kriging: Delayed) -> da.Array:
    axes, chunks = tuple(range(modes.ndim)), modes.chunks
    # A sample needs all of its times in one block, so a block may hold fewer samples.
    lead = dict.fromkeys(axes[:-2], "auto") if len(chunks[-2]) > 1 else {}
    modes = modes.rechunk({**lead, axes[-2]: -1, axes[-1]: -1})
    return da.blockwise(
        *(_update, axes, modes, axes, da.from_array(keys, modes.chunks[:-2]), axes[:-2]),
        *(kriging, None),
        name=f"condition-{tokenize(kriging.key, modes.name, keys)}",
        meta=np.empty((0,) * modes.ndim, modes.dtype),
    ).rechunk((*chunks[:-1], -1))


class CoefficientKriging:
    """The factorised covariance of stations, under a truncated spectrum whose degrees decay."""

    def __init__(
        self,
        field: IsotropicField,
        variances: Floats,
        rates: Floats,
        times: Floats,
        layout: Layout,
        stations: Stations,
    ) -> None:
        self.stations, self.variances, self.layout = stations, variances, layout
        self.rates, self.times = rates, times
        self.rows = {t: np.flatnonzero(stations.time == t) for t in np.unique(stations.time)}
        small = len(stations) * layout.size <= _DENSE_ENTRIES
        self.basis = harmonics_at(stations.points, layout) if small else None
        self.transforms = {
            t: Transform(Points.from_degrees(stations.lat[rows], stations.lon[rows]), layout.lmax)
            for t, rows in self.rows.items()
            if not small
        }
        sites = field.sites(stations.lat, stations.lon, stations.time, 0)
        self.factor = Factor(field, sites, stations.errors)
        if self.factor.delicate:
            self.correction(stations.values)  # refuse impossible observations now

    def at_stations(self, modes: Floats) -> Floats:
        """Return Y times one sample, over (time, coefficient)."""
        values = np.empty(len(self.stations))
        for t, rows in self.rows.items():
            if self.basis is None:
                values[rows] = self.transforms[t].synthesis(modes[t, None])[0]
            else:
                values[rows] = self.basis[rows] @ modes[t]
        return values

    def correction(self, misfit: Floats) -> Floats:
        """Return the correction of one sample for its misfits."""
        weights, modes = self._solve(misfit)
        if not self.factor.delicate and self.times.size == 1:
            return modes
        # One refinement recovers the digits that large, cancelling weights have lost, and those
        # that a table of lags lacks.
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
        # Sample by sample: a matrix of misfits would round differently in each chunking.
        weights, own = self.factor.solve(misfit), np.zeros((self.times.size, self.layout.size))
        for t, rows in self.rows.items():
            if self.basis is None:
                own[t] = self.transforms[t].adjoint(weights[None, rows])[0]
            else:
                own[t] = weights[rows] @ self.basis[rows]
        modes, order = own.copy(), np.argsort(self.times)
        for direction in order, order[::-1]:
            carried = np.zeros(self.layout.size)
            for before, t in itertools.pairwise(direction):
                kept = np.exp(-self.rates * abs(self.times[t] - self.times[before]))
                carried = (carried + own[before]) * self.layout.spread(kept)
                modes[t] += carried
        return weights, modes * self.layout.spread(self.variances)
