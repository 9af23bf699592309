"""A fitted emulator, and its NetCDF file, which holds its Dataset as it is."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Hashable, Mapping
from functools import cached_property
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from sphxr.core import checks, netcdf, reprs
from sphxr.core.version import __version__
from sphxr.grids.grid import labelled_mesh
from sphxr.inference.emulator import dynamic
from sphxr.inference.emulator.covariance import EmulatedField
from sphxr.inference.emulator.forced import NO_SEASONS, climate_at, restored
from sphxr.inference.emulator.history import History, lead_label, outlooks, step_for
from sphxr.inference.emulator.predictors import predictor_names
from sphxr.inference.emulator.record import Fields
from sphxr.inference.emulator.systems import Harmonics, Patterns, Request, intervals_of
from sphxr.labels import metadata
from sphxr.labels import times as clock
from sphxr.labels.members import draw_labels, labels_members
from sphxr.labels.metadata import recorded
from sphxr.labels.timeline import opening_timeline
from sphxr.labels.valid_time import stale_labels
from sphxr.random.stream import choose_seed
from sphxr.simulate.ensemble import sample_labels
from sphxr.simulate.mistakes import warn_of_replay
from sphxr.spectra import as_spectrum
from sphxr.transforms.conversions import to_coeffs

_FORMAT_KEY, _FORMATS = "sphxr_emulator_format", (1, 2, 3)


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

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise TypeError("make an emulator with .sphere.fit_emulator() or Emulator.from_netcdf")

    @classmethod
    def _new(cls, data: xr.Dataset) -> Emulator:
        emulator = object.__new__(cls)
        emulator._data = data
        return emulator

    def _description(self) -> tuple[str, dict[str, str]]:
        """Return what is emulated, and the settings in words by their subject."""
        data, settings, about = self._data, self._data.attrs, {}
        variables = ", ".join(name for name in self._variables if name is not None)
        sizes = ", ".join(f"{dim}: {size}" for dim, size in self._template.sizes.items())
        subject = f"Emulator{variables and ' of '}{variables} ({sizes})"
        if "patterns" in data:
            count, radius = settings["global_patterns"], settings["patch_radius"]
            patterns = f"{count} global pattern{'' if count == 1 else 's'}"
            patches = "one patch" if math.isinf(radius) else f"patches of {radius:g}°"
            about["covariance"] = f"{settings['covariance']} with {patterns} and {patches}"
        else:
            subject += f", lmax {data.sizes['l'] - 1}"
        if "operator" in data:
            about["dynamics"] = dynamic.describe(data)
        if "seasonal_std" in data:
            harmonics = settings["response_waves"] // 2
            about["year"] = f"seasonal by {settings['season']} with {harmonics} harmonics"
        if names := predictor_names(data):
            about["response"] = f"predictors {', '.join(names)}"
        return subject, about

    def __repr__(self) -> str:
        subject, about = self._description()
        return f"<{', '.join([subject, *about.values()])}>"

    def _repr_html_(self) -> str:
        subject, about = self._description()
        rows = [("variable", "units", "mean", "standard deviation")]
        for name, part in self._variables.items():
            mean, std = (f"{x.min():.4g} to {x.max():.4g}" for x in (part["mean"], part["std"]))
            rows.append((name or "", part["mean"].attrs.get("units", ""), mean, std))
        settings = reprs.table("Settings", about.items()) if about else ""
        return reprs.table(subject, rows) + settings

    @cached_property
    def _variables(self) -> dict[str | None, xr.Dataset]:
        """The parameters of each variable, whose own attributes are those of its mean."""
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

    @cached_property
    def _fields(self) -> dict[Hashable, xr.DataArray]:
        """A map of each variable. The data's lead time and member are not those of a result."""
        like = self._data["mean"]
        stale = [*stale_labels(like), *(name for name in like.coords if labels_members(name, like))]
        maps = [part["mean"].drop_vars(stale) for part in self._variables.values()]
        for array, name in zip(maps, self._variables, strict=True):
            array.name = name
        return {x.name if len(maps) > 1 else None: x for x in maps}

    @property
    def _template(self) -> xr.DataArray:
        return next(iter(self._fields.values()))

    def _model(self, times: xr.DataArray, predictors: Fields | None) -> EmulatedField:
        """Return the field at `times`, for kriging."""
        self._check_unit(times)
        return EmulatedField(self._data, self._system(), clock.parse("times", times), predictors)

    def _system(self) -> Patterns | Harmonics:
        return (Patterns if "patterns" in self._data else Harmonics)(self._data, self._template)

    def _parameter(self, name: str) -> Fields:
        arrays = {key: part[name].copy() for key, part in self._variables.items()}
        return xr.Dataset(arrays) if len(arrays) > 1 else arrays.popitem()[1]

    @property
    def mean(self) -> Fields:
        """The map of the mean over the year, with the predictors at their means in the fit."""
        return self._parameter("mean")

    @property
    def std(self) -> Fields:
        """The map of the standard deviation about the mean, as a root mean square over the year."""
        return self._parameter("std")

    @property
    def spectrum(self) -> Fields:
        """The variance of one coefficient of z, over ``l``. Only an isotropic emulator has one."""
        if "spectrum" not in self._data:
            raise AttributeError(
                "an emulator that is not isotropic has no spectrum; "
                "call .sphere.power_spectrum() on its simulations"
            )
        return self._parameter("spectrum")

    @property
    def timescale(self) -> Fields:
        """The decorrelation time, in seconds unless the times were numbers.

        It runs over ``l`` if the emulator is isotropic, and for several variables also over
        the independent noises that they mix. Otherwise it is a map, for the local part of z, and
        in a dynamic emulator for the fast share of that.
        """
        is_mixed = "mixing" in self._data
        return self._data["timescale"].copy() if is_mixed else self._parameter("timescale")

    def simulate(
        self,
        times: ArrayLike,
        *,
        samples: ArrayLike | None = None,
        seed: int | None = None,
        dtype: DTypeLike | None = None,
        chunks: Mapping[str, int] | None = None,
        predictors: Fields | None = None,
        initial: Fields | None = None,
    ) -> Fields:
        """Return a lazy ensemble on the data's grid and in its units.

        Without `initial`, its anomalies are stationary from the first time, and independent of
        the data's own. A member has the same values in any subset of the members, and under any
        predictors the same anomalies.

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
            ``sample``. With `initial`, they must cover its times too.
        initial : DataArray or Dataset, optional
            One field with a time, or a series that ends before `times`, from which the members
            go on. A dynamic emulator remembers the past, so give it the series. If it has
            members, each is continued. Draws go on from its ``noise_step``, so a run that
            continues its own output gets new weather, though not that of the unbroken run.

        Returns
        -------
        DataArray or Dataset
            Over ``(time, sample)`` and the grid; a Dataset if several variables were fitted.
        """
        data, system, members = self._data, self._system(), sample_labels(samples)
        self._check_unit(times)
        dtype = checks.precision(data.attrs["output_dtype"] if dtype is None else dtype)
        labels = None if members is None else xr.DataArray(members, dims="sample", name="sample")
        if initial is None:
            line, belief = opening_timeline(times), None
            intervals = intervals_of(data, line.labels)
        else:
            history = self._history(initial, "initial")
            warn_of_replay(history.series.given[0].assign_attrs(noise="the emulator's"), seed)
            line, labels = history.continued(times), history.members_for(labels)
            members = None if labels is None else draw_labels(labels.name, labels.variable).ravel()
            # What is over ten memories old has left no trace.
            past = history.series.times
            past = past[clock.between(past, past[-1:]) <= 10 * system.reach]
            both = intervals_of(data, np.concatenate([past, line.labels]))
            before, intervals = np.split(both, [past.size])
            setting = system, climate_at(data, past, predictors, labels), before
            belief = history.beliefs(setting)[-1]
        climate, seed = climate_at(data, line.labels, predictors, labels), choose_seed(seed)
        anomalies = system.draw(Request(line, intervals, members, seed, dtype, chunks, belief))
        results, recipe = {}, {"seed": seed, "model": repr(self)}
        for index, (name, like) in enumerate(self._fields.items()):
            z = anomalies[index][:, None] if members is None else anomalies[index]
            result = _labelled(restored(z, climate, index), ("time",), labels, like)
            result = result.assign_coords(line.coordinates())
            result.name, result.attrs = like.name, recorded(like.attrs, **recipe)
            result = result.isel(time=0) if line.is_scalar else result
            results[name] = to_coeffs(result) if data.attrs["output"] == "coefficients" else result
        return xr.Dataset(results, attrs=recorded(**recipe)) if len(results) > 1 else results[name]

    def forecast(
        self, history: Fields, leads: ArrayLike, *, predictors: Fields | None = None
    ) -> xr.Dataset:
        r"""Return the mean and the spread of the forecast from each time of a history, lazily.

        They are those of the members that ``simulate(initial=)`` would draw. A state :math:`s`
        of covariance :math:`P`, which the maps up to that time give, goes on as

        .. math:: s \leftarrow \Phi s, \qquad P \leftarrow \Phi P \Phi^\top + Q.

        Parameters
        ----------
        history : DataArray or Dataset
            Maps like the data, at evenly spaced times. Each time is an ``init``, whose forecast
            uses nothing later. They may have members, and gaps unless the emulator is isotropic.
        leads : array_like of int
            Increasing whole numbers of the steps of the record that was fitted.
        predictors : DataArray or Dataset, optional
            Those of the fit, over `history` and up to the last valid time.

        Returns
        -------
        Dataset
            Maps of ``mean`` and ``std`` in the data's units, over ``(init, lead)``, with the
            coordinate ``valid_time``. Several variables each get a dim ``statistic`` instead.

        Examples
        --------
        >>> import numpy as np, sphxr as sx
        >>> series = sx.red_noise(sx.Matern(2, 0.7), 2, np.arange(400), 7, seed=0).sphere.to_grid()
        >>> emulator = series.sphere.fit_emulator()
        >>> outlook = emulator.forecast(series[-3:], [1, 2, 20])
        >>> share = outlook["std"][0] / emulator.std  # √(1 - exp(-lead))
        >>> share.mean(["lat", "lon"]).values.round(1)
        array([0.8, 0.9, 1. ])
        """
        data, past = self._data, self._history(history, "history")
        inits = past.series.times
        step = step_for(data, inits)
        lead = lead_label(leads, step, past.series.is_timed)
        valid = step.after(inits, lead.values)
        values = outlooks(data, self._system(), past, valid, predictors)
        about = past.series.given[0]["time"].attrs if not past.series.is_timed else {}
        about = {key: about[key] for key in ("units", "calendar") if key in about}
        result = xr.Dataset({}, {"init": ("init", inits, about), "lead": lead})
        result.coords["valid_time"] = ("init", "lead"), valid, about
        result.attrs = recorded(model=repr(self))
        for index, (name, like) in enumerate(self._fields.items()):
            own = np.moveaxis(values[:, :, :, :, index], (1, 2), (3, 0))
            both = _labelled(own, ("statistic", "init", "lead"), past.members, like)
            both = both.assign_coords(statistic=["mean", "std"]).assign_attrs(recorded(like.attrs))
            if "field" in data["mean"].dims:
                result[name] = both
            else:
                spread = metadata.derived(both.attrs, "standard deviation", like.attrs.get("units"))
                result["mean"] = both.sel(statistic="mean", drop=True)
                result["std"] = both.sel(statistic="std", drop=True)
                result["std"].attrs = spread
        return result

    def _history(self, obj: Fields, who: str) -> History:
        history = History.of(obj, list(self._fields.values()), who)
        self._check_unit(history.series.given[0]["time"])
        return history

    def _check_unit(self, times: ArrayLike) -> None:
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
        # The first format that can hold it, since earlier releases read that.
        data = self._data
        version = 3 if "operator" in data else 2 if "covariance" in data.attrs else 1
        netcdf.save(data.assign_attrs({_FORMAT_KEY: version, "sphxr_version": __version__}), path)

    @classmethod
    def from_netcdf(cls, path: str | os.PathLike[str]) -> Emulator:
        """Load what `to_netcdf` saved. A seed then gives the values that it gave before."""
        return cls._new(_load(path))


def _labelled(
    values: da.Array, dims: tuple[str, ...], members: xr.DataArray | None, like: xr.DataArray
) -> xr.DataArray:
    """Label values over `dims`, an axis of members, which may go, and the grid."""
    own = () if members is None else members.dims
    values = values if own else values[(slice(None),) * len(dims) + (0,)]
    array = xr.DataArray(xr.Variable((*dims, *own, *like.dims), values), like.coords)
    return array if members is None else array.assign_coords({members.name: members.variable})


def _load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read an emulator's Dataset, or say what is wrong with the file."""
    data = xr.load_dataset(Path(path).expanduser(), engine="netcdf4", decode_timedelta=False)
    version = checks.unwrap(data.attrs.get(_FORMAT_KEY))
    if isinstance(version, numbers.Real) and version not in _FORMATS:
        raise ValueError(
            f"{path} is an emulator of format {version}, but sphxr {__version__} reads "
            f"formats up to {_FORMATS[-1]}; upgrade sphxr"
        )
    variables, settings = _contents(data, version)
    lacking = [name for name in variables if name not in data.variables]
    if lacking := lacking + [name for name in settings if name not in data.attrs]:
        raise ValueError(
            f"{path} is not a saved emulator: it lacks {', '.join(lacking)}, which format "
            f"{version or 1} has; make one with .sphere.fit_emulator().to_netcdf(path)"
        )
    labelled_mesh(data["mean"])
    if "spectrum" in data:
        for spectrum in np.atleast_2d(data["spectrum"].values):
            as_spectrum(spectrum)
    if fault := _damage(data, has_gaps=version != 1):
        raise ValueError(f"{path} is damaged: {fault}")
    return data


def _contents(data: xr.Dataset, version: object) -> tuple[list[str], list[str]]:
    """Return the variables and the attributes that a file with these settings must have."""
    variables = ["mean", "std", "timescale"]
    settings = [_FORMAT_KEY, "time_kind", "output", "output_dtype"]
    settings += ["covariance", *NO_SEASONS] if version in (2, 3) else []
    if (covariance := str(data.attrs.get("covariance"))) in ("empirical", "dynamic"):
        inverse = ["operator", "noise_covariance", "memories", "slow_share"]
        variables += ["patterns", *(inverse if covariance == "dynamic" else ["pattern_timescale"])]
        settings += ["global_patterns", "patch_radius", "time_step", "fitted_times"]
        settings += ["step_months", "slow_timescale", "ridge"] if covariance == "dynamic" else []
    else:
        variables += ["spectrum", "mixing"] if "field" in data.dims else ["spectrum"]
    if data.attrs.get("season", "none") != "none":
        variables += ["response", "seasonal_std"]
    if "predictor" in data.dims:
        variables += ["response", "predictor_mean", "predictor_range", "predictor_units"]
    return variables + [f"attributes_{i}" for i in range(data.sizes.get("field", 0))], settings


def _damage(data: xr.Dataset, has_gaps: bool) -> str | None:
    terms = data.attrs.get("mean_waves", 1) - 1
    terms += len(predictor_names(data)) * data.attrs.get("response_waves", 1)
    if terms != data.sizes.get("term", 0):
        return f"its seasons and predictors make {terms} terms, which its response does not have"
    is_gap = data["mean"].isnull() & has_gaps
    for name in {"mean", "std", "seasonal_std", "response"} & set(data):
        if not (is_gap | np.isfinite(data[name]) & (("std" not in name) | (data[name] >= 0))).all():
            return "its maps have gaps, or a negative std"
    if "patterns" in data:
        count = data.attrs["global_patterns"]
        own = data["memories"] if "operator" in data else data["pattern_timescale"][:count]
        if not ((is_gap | (data["timescale"] > 0)).all() and (own > 0).all()):
            return "its timescales are not all positive"
        if data["patterns"].dtype != np.int16 or not data.attrs["time_step"] > 0:
            return "its patterns are not 16-bit integers, or its time step is not positive"
    if "operator" in data:
        shares = is_gap | (data["slow_share"] >= 0) & (data["slow_share"] < 1)
        if not (shares.all() and data.attrs["slow_timescale"] > 0 and dynamic.is_sound(data)):
            return "its dynamics are not stable, or do not fit its patterns"
    return None
