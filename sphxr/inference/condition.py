"""Samples given observations, by Matheron's rule.

If u is a prior sample and ε a draw of the observation errors, then u plus the kriged
misfit y - u(stations) - ε is an exact sample of the posterior.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from sphxr.core import checks
from sphxr.core.version import __version__
from sphxr.inference.inputs import real_variable
from sphxr.inference.kriging import Kriging
from sphxr.inference.stations import read_stations
from sphxr.random.stream import Stream, choose_seed, normals
from sphxr.simulate.ensemble import Ensemble
from sphxr.simulate.members import check_sample_dim, labels_members, warn_of_shared_draws
from sphxr.simulate.valid_time import differ, valid_time, with_time_coords
from sphxr.spectra import as_spectrum, variances
from sphxr.transforms.coefficients import MODE
from sphxr.transforms.datasets import require_spherical, with_results
from sphxr.transforms.expansion import expand


def condition(
    obj: Any,
    observations: xr.DataArray,
    spectrum: Any,
    *,
    error: Any = 0,
    seed: int | None = None,
    lmax: int | None = None,
    sample_dim: Hashable | None = None,
) -> Any:
    """Return prior samples, each moved to a sample of the posterior."""
    stations, spectrum = read_stations(observations, error), as_spectrum(spectrum)
    name = None
    if isinstance(obj, xr.Dataset):
        obj, name = _observed_variable(obj, observations)
    prior = real_variable(obj if name is None else with_time_coords(obj)[name], "condition")
    _warn_of_ignored_times(observations, prior)
    if sample_dim is not None:
        check_sample_dim(sample_dim, prior)
    elif seed is not None and stations.errors.any():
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
    lead = {dim: size for dim, size in modes.sizes.items() if dim != MODE}
    rows = Ensemble(lead, dict(modes.coords.variables), sample_dim)
    keys = rows.keys(Stream(seed, "condition", name))
    kriging = Kriging(stations, variances(spectrum, layout.lmax), layout)
    if isinstance(modes.data, np.ndarray):
        _warn_of_copies(modes, sample_dim)

    update: Any = _update_lazily if isinstance(modes.data, da.Array) else _update
    posterior = modes.copy(deep=False, data=update(modes.data, keys, kriging))
    posterior.attrs = {
        **modes.attrs,
        "conditioned_on": f"{stations.values.size} stations, under {spectrum!r}",
        "sphxr_version": __version__,
    }
    if stations.errors.any():
        if "seed" in modes.attrs:
            posterior.attrs.setdefault("prior_seed", modes.attrs["seed"])
        posterior.attrs["seed"] = seed
    result = expansion.restore(posterior)
    return result if name is None else with_results(obj, {name: result})


def _observed_variable(ds: xr.Dataset, observations: xr.DataArray) -> tuple[xr.Dataset, Hashable]:
    ds, names = require_spherical(ds)
    if observations.name not in names and len(names) > 1:
        raise ValueError(
            f"the observations are named {observations.name!r}, but the Dataset has "
            f"{tuple(names)}; rename them to the variable that they measure"
        )
    return ds, observations.name if observations.name in names else names[0]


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
        f"select one time in both, or drop {seen.name!r} from the observations if that is meant"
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
    distances = np.abs(misfit) * kriging.scale
    if distances.max() > 10:
        checks.warn(
            f"{kriging.stations.describe(int(np.argmax(distances > 10)))} is over 10 standard "
            "deviations from the prior; set a code for a missing value to NaN, and check that "
            "observations and prior have the same units and the same mean"
        )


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


def _update_lazily(modes: da.Array, keys: np.ndarray, kriging: Kriging) -> da.Array:
    stations = kriging.stations
    observed = tokenize(stations.lat, stations.lon, stations.values, stations.errors)
    token = tokenize(observed, stations.index, kriging.variances)
    modes = modes.rechunk({modes.ndim - 1: -1})
    axes = tuple(range(modes.ndim))
    return da.blockwise(
        _update,
        axes,
        modes,
        axes,
        da.from_array(keys, modes.chunks[:-1]),
        axes[:-1],
        # One node holds the factor, so that a worker receives it once.
        dask.delayed(kriging, name=f"kriging-{token}", traverse=False),
        None,
        name=f"condition-{tokenize(token, modes.name, keys)}",
        meta=np.empty((0,) * modes.ndim, modes.dtype),
    )
