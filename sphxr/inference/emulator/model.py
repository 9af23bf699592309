"""A fitted emulator, and its NetCDF file, which holds its Dataset as it is."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Hashable, Mapping
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from sphxr.core import checks, netcdf, reprs
from sphxr.core.version import __version__
from sphxr.grids.grid import labelled_mesh
from sphxr.inference.emulator.draws import empirical_anomalies, isotropic_anomalies
from sphxr.inference.emulator.forced import NO_SEASONS, Climate
from sphxr.inference.emulator.record import predictor_names, scenario
from sphxr.labels import metadata
from sphxr.labels import times as clock
from sphxr.labels.members import labels_members
from sphxr.labels.metadata import recorded
from sphxr.labels.timeline import opening_timeline
from sphxr.labels.valid_time import stale_labels
from sphxr.random.stream import choose_seed
from sphxr.simulate.ensemble import sample_labels
from sphxr.spectra import as_spectrum
from sphxr.transforms.conversions import to_coeffs

Fields = xr.DataArray | xr.Dataset
_FORMAT_KEY, _FORMATS = "sphxr_emulator_format", (1, 2)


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
        about += [f"predictors {', '.join(predictor_names(data))}"] if predictor_names(data) else []
        return f"<Emulator{variables and ' of '}{variables} ({sizes}), {', '.join(about)}>"

    def _repr_html_(self) -> str:
        rows = [("variable", "units", "mean", "standard deviation")]
        for name, part in self._variables().items():
            mean, std = (f"{x.min():.4g} to {x.max():.4g}" for x in (part["mean"], part["std"]))
            rows.append((name or "", part["mean"].attrs.get("units", ""), mean, std))
        return reprs.table(repr(self)[1:-1], rows)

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

    def _parameter(self, name: str) -> Fields:
        arrays = {key: part[name].copy() for key, part in self._variables().items()}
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
                "an emulator with covariance='empirical' has no spectrum; "
                "call .sphere.power_spectrum() on its simulations"
            )
        return self._parameter("spectrum")

    @property
    def timescale(self) -> Fields:
        """The decorrelation time: in seconds, unless the times were numbers.

        It runs over ``l`` if the emulator is isotropic, and for several variables also over
        the independent noises that they mix. Otherwise it is a map, for the local part of z.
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
    ) -> Fields:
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
        members = np.empty(0) if members is None else members
        values = scenario(data, predictors, line.labels, members)
        like, seed = self._template(), choose_seed(seed)
        draw = empirical_anomalies if "patterns" in data else isotropic_anomalies
        times = line.labels if line.is_scalar else times
        anomalies = draw(data, like, times, seed, dtype, samples=samples, chunks=chunks)
        # The data's lead time and member are not those of a simulation.
        stale = [*stale_labels(like), *(name for name in like.coords if labels_members(name, like))]
        results: dict[Hashable, xr.DataArray] = {}
        for (name, part), z in zip(self._variables().items(), anomalies, strict=True):
            field = Climate.of(part, line.labels, values).restore(z.data)
            result = metadata.labelled(field, z.dims, z).assign_coords(like.drop_vars(stale).coords)
            result.name = name
            result.attrs = recorded(part["mean"].attrs, seed=seed, model=repr(self))
            result = result.isel(time=0) if line.is_scalar else result
            results[name] = to_coeffs(result) if settings["output"] == "coefficients" else result
        if len(results) == 1:
            return results.popitem()[1]
        return xr.Dataset(results, attrs=recorded(seed=seed, model=repr(self)))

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
        _save(self._data, path)

    @classmethod
    def from_netcdf(cls, path: str | os.PathLike[str]) -> Emulator:
        """Load what `to_netcdf` saved. A seed then gives the values that it gave before."""
        return cls._new(_load(path))


def _save(data: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write format 1 if that can hold the emulator, since earlier releases read it."""
    version = 2 if "covariance" in data.attrs else 1
    netcdf.save(data.assign_attrs({_FORMAT_KEY: version, "sphxr_version": __version__}), path)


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
    if fault := _damage(data, has_gaps=version == 2):
        raise ValueError(f"{path} is damaged: {fault}")
    return data


def _contents(data: xr.Dataset, version: object) -> tuple[list[str], list[str]]:
    """Return the variables and the attributes that a file with these settings must have."""
    variables = ["mean", "std", "timescale"]
    settings = [_FORMAT_KEY, "time_kind", "output", "output_dtype"]
    settings += ["covariance", *NO_SEASONS] if version == 2 else []
    if data.attrs.get("covariance") == "empirical":
        variables += ["patterns", "pattern_timescale"]
        settings += ["global_patterns", "patch_radius", "time_step"]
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
        own = data["pattern_timescale"][: data.attrs["global_patterns"]]
        if not ((is_gap | (data["timescale"] > 0)).all() and (own > 0).all()):
            return "its timescales are not all positive"
        if data["patterns"].dtype != np.int16 or not data.attrs["time_step"] > 0:
            return "its patterns are not 16-bit integers, or its time step is not positive"
    return None
