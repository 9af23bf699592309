"""A fitted space-time model of a global series: simulating it, saving it and loading it."""

from __future__ import annotations

import math
import os
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.inference.emulator import draws, files, forced, isotropic, seasons
from sphxr.inference.emulator.predictors import names, scenario
from sphxr.labels import metadata
from sphxr.labels import times as clock
from sphxr.labels.members import labels_members
from sphxr.labels.metadata import recorded
from sphxr.labels.timeline import opening_timeline
from sphxr.labels.valid_time import stale_labels
from sphxr.random.stream import choose_seed
from sphxr.simulate.ensemble import sample_labels
from sphxr.transforms.conversions import to_coeffs


class Emulator:
    """The model x(t) = mean(t) + std(t) · z(t), in which z is Gaussian noise of unit variance.

    The mean may respond to predictors, and both maps may follow the seasons. The anomaly z is
    isotropic red noise, or has the data's own patterns. Make one with ``fit_emulator`` or
    `from_netcdf`. If it was fitted to several variables, its maps and results are Datasets.

    Examples
    --------
    >>> import numpy as np, sphxr as sx
    >>> series = sx.red_noise(sx.Matern(1, 0.5), 2, np.arange(100), 15, seed=0).sphere.to_grid()
    >>> emulator = series.sphere.fit_emulator()
    >>> dict(emulator.simulate(np.arange(10), samples=3, seed=1).sizes)
    {'time': 10, 'sample': 3, 'lat': 16, 'lon': 32}
    """

    _data: xr.Dataset

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("make an emulator with .sphere.fit_emulator() or Emulator.from_netcdf")

    @classmethod
    def _new(cls, data: xr.Dataset) -> Emulator:
        emulator = object.__new__(cls)
        emulator._data = data
        return emulator

    def __repr__(self) -> str:
        data, settings = self._data, self._data.attrs
        variables = ", ".join(name for name in self._variables() if name is not None)
        sizes = ", ".join(f"{dim}: {size}" for dim, size in self._template().sizes.items())
        if "patterns" in data:
            count, radius = settings["global_patterns"], settings["patch_radius"]
            about = [f"empirical with {count} global pattern{'' if count == 1 else 's'}"]
            about[0] += " and one patch" if math.isinf(radius) else f" and patches of {radius:g}°"
        else:
            about = [f"lmax {data.sizes['l'] - 1}"]
        if "seasonal_std" in data:
            harmonics = settings["response_waves"] // 2
            about += [f"seasonal by {settings['season']} with {harmonics} harmonics"]
        about += [f"predictors {', '.join(names(data))}"] if names(data) else []
        return f"<Emulator{variables and ' of '}{variables} ({sizes}), {', '.join(about)}>"

    def _variables(self) -> dict[str | None, xr.Dataset]:
        """Return the parameters of each variable, whose own attributes are those of its mean."""
        data = self._data
        if "field" not in data["mean"].dims:
            return {data.attrs.get("variable"): data}
        parts: dict[str | None, xr.Dataset] = {}
        for index, name in enumerate(data["field"].values.tolist()):
            part, attrs = data.isel(field=index, drop=True), data[f"attributes_{index}"].attrs
            spread = metadata.derived(attrs, "standard deviation", attrs.get("units"))
            mean, std = part["mean"].assign_attrs(attrs), part["std"].assign_attrs(spread)
            parts[name] = part.assign(mean=mean, std=std)
        return parts

    def _template(self) -> xr.DataArray:
        return next(iter(self._variables().values()))["mean"]

    def _parameter(self, name: str) -> Any:
        arrays = {key: part[name].copy() for key, part in self._variables().items()}
        return xr.Dataset(arrays) if len(arrays) > 1 else arrays.popitem()[1]

    @property
    def mean(self) -> Any:
        """The map of the mean over the year, with the predictors at their means in the fit."""
        return self._parameter("mean")

    @property
    def std(self) -> Any:
        """The map of the standard deviation about the mean, as a root mean square over the year."""
        return self._parameter("std")

    @property
    def spectrum(self) -> Any:
        """The variance of one coefficient of z, over ``l``. Only an isotropic emulator has one."""
        if "spectrum" not in self._data:
            raise AttributeError(
                "an emulator with covariance='empirical' has no spectrum; "
                "call .sphere.power_spectrum() on its simulations"
            )
        return self._parameter("spectrum")

    @property
    def timescale(self) -> Any:
        """The decorrelation time: in seconds, unless the times were numbers.

        It runs over ``l`` if the emulator is isotropic, and for several variables also over
        the independent noises that they mix. Otherwise it is a map, for the local part of z.
        """
        is_mixed = "mixing" in self._data
        return self._data["timescale"].copy() if is_mixed else self._parameter("timescale")

    def simulate(
        self,
        times: Any,
        *,
        samples: Any = None,
        seed: int | None = None,
        dtype: Any = None,
        chunks: Any = None,
        predictors: xr.DataArray | xr.Dataset | None = None,
    ) -> Any:
        """Return a lazy ensemble on the data's grid and in its units.

        Its anomalies are stationary from the first time, and independent of the data's own.
        A member has the same values in any subset of the members, and under any predictors
        the same anomalies.

        Parameters
        ----------
        times : array_like
            Increasing, and not necessarily even. Numbers if the data's times were numbers;
            otherwise timedeltas or dates of any calendar. A seasonal emulator needs dates.
        samples : int or sequence of int, optional
            The number of members, or their labels. By default there is no dim ``sample``.
        seed : int, optional
            By default a fresh one, which ``attrs["seed"]`` records.
        dtype : {"float64", "float32"}, optional
            By default that of the data.
        chunks : dict, optional
            Block sizes along ``time`` and ``sample``.
        predictors : DataArray or Dataset, optional
            Those of the fit, for any scenario that covers `times`. They may differ along
            ``sample``.

        Returns
        -------
        DataArray or Dataset
            Over ``(time, sample)`` and the grid; a Dataset if several variables were fitted.
        """
        data, settings = self._data, self._data.attrs
        self._check_unit(times)
        line, members = opening_timeline(times), sample_labels(samples)
        dtype = checks.precision(settings["output_dtype"] if dtype is None else dtype)
        season = settings.get("season", "none")
        phases = seasons.phase(line.labels, season)
        values = scenario(
            data, predictors, line.labels, np.empty(0) if members is None else members
        )
        terms = forced.terms(data, phases, values).swapaxes(0, 1)
        shares = seasons.shares(phases, seasons.PARTS[season])[:, None]

        like, seed = self._template(), choose_seed(seed)
        draw = draws.simulate if "patterns" in data else isotropic.simulate
        times = line.labels if line.is_scalar else times
        anomalies = draw(data, like, times, seed, dtype, samples=samples, chunks=chunks)
        # The data's lead time and member are not those of a simulation.
        stale = [*stale_labels(like), *(name for name in like.coords if labels_members(name, like))]
        results: dict[Hashable, xr.DataArray] = {}
        for (name, part), z in zip(self._variables().items(), anomalies, strict=True):
            means = [part["mean"].values, *(part["response"].values if "response" in part else ())]
            spreads = part["std"].values[None] if season == "none" else part["seasonal_std"].values
            field = z.data * forced.combined(shares, spreads, z)
            field += forced.combined(terms, np.array(means), z)
            result = metadata.labelled(field, z.dims, z).assign_coords(like.drop_vars(stale).coords)
            result.name = name
            result.attrs = recorded(part["mean"].attrs, seed=seed, model=repr(self))
            result = result.isel(time=0) if line.is_scalar else result
            results[name] = to_coeffs(result) if settings["output"] == "coefficients" else result
        if len(results) == 1:
            return results.popitem()[1]
        return xr.Dataset(results, attrs=recorded(seed=seed, model=repr(self)))

    def _check_unit(self, times: Any) -> None:
        data, settings = self._data, self._data.attrs
        are_numbers = clock.kind(clock.parse("times", times)) == "number"
        if are_numbers != (settings["time_kind"] == "number"):
            kinds = "plain numbers", "dates or timedeltas"
            raise TypeError(
                f"times are {kinds[not are_numbers]}, but the emulator was fitted on "
                f"{kinds[are_numbers]}; give the same kind, so that they share a unit"
            )
        ours = data["timescale"].attrs.get("units")
        theirs = str(getattr(times, "attrs", {}).get("units", "")).split(" since")[0]
        if are_numbers and ours and theirs and ours.rstrip("s") != theirs.rstrip("s"):
            checks.warn(
                f"times are in {theirs}, but are read as {ours}, like those that the emulator was "
                "fitted on; convert them"
            )

    def to_netcdf(self, path: str | os.PathLike[str]) -> None:
        """Save the emulator as a NetCDF file, replacing any at `path`."""
        files.save(self._data, path)

    @classmethod
    def from_netcdf(cls, path: str | os.PathLike[str]) -> Emulator:
        """Load what `to_netcdf` saved. A seed then gives the values that it gave before."""
        return cls._new(files.load(path))
