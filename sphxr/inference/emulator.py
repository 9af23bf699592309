"""A fitted space-time model of a global series: simulating it, saving it and loading it."""

from __future__ import annotations

import numbers
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import checks, metadata
from sphxr.core import times as clock
from sphxr.core.version import __version__
from sphxr.grids.grid import labelled_mesh
from sphxr.simulate.members import labels_members
from sphxr.simulate.metadata import recorded
from sphxr.simulate.red_noise import red_noise
from sphxr.simulate.valid_time import stale_labels
from sphxr.spectra import as_spectrum
from sphxr.transforms.conversions import to_coeffs

FORMAT_KEY, FORMAT = "sphxr_emulator_format", 1
_VARIABLES = ("mean", "std", "spectrum", "timescale")
_SETTINGS = ("time_kind", "output", "output_dtype")


class Emulator:
    """The model x(t) = mean + std · z(t), in which z is isotropic red noise.

    Each coefficient of z of degree l has the variance ``spectrum[l]`` and the correlation
    exp(-lag / ``timescale[l]``) in time. Make one with ``fit_emulator`` or `from_netcdf`.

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
        name = f" of {self._data.attrs['variable']}" if "variable" in self._data.attrs else ""
        sizes = ", ".join(f"{dim}: {size}" for dim, size in self._data["mean"].sizes.items())
        return f"<Emulator{name} ({sizes}), lmax {self._data.sizes['l'] - 1}>"

    @property
    def mean(self) -> xr.DataArray:
        """The map of the mean over time."""
        return self._data["mean"].copy()

    @property
    def std(self) -> xr.DataArray:
        """The map of the standard deviation over time."""
        return self._data["std"].copy()

    @property
    def spectrum(self) -> xr.DataArray:
        """The variance of one coefficient of the standardised anomalies, over ``l``."""
        return self._data["spectrum"].copy()

    @property
    def timescale(self) -> xr.DataArray:
        """The decorrelation time over ``l``: in seconds, unless the times were numbers."""
        return self._data["timescale"].copy()

    def simulate(
        self,
        times: Any,
        *,
        samples: Any = None,
        seed: int | None = None,
        dtype: Any = None,
        chunks: Any = None,
    ) -> xr.DataArray:
        """Return a lazy ensemble on the data's grid and in its units.

        It is stationary from the first time, and independent of the data's own anomalies.

        Parameters
        ----------
        times : array_like
            Increasing, and not necessarily even. Numbers if the data's times were numbers;
            otherwise timedeltas or dates of any calendar.
        samples : int or sequence of int, optional
            The number of members, or their labels. By default there is no dim ``sample``.
        seed : int, optional
            By default a fresh one, which ``attrs["seed"]`` records.
        dtype : {"float64", "float32"}, optional
            By default that of the data.
        chunks : dict, optional
            Block sizes along ``time`` and ``sample``.
        """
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
        dtype = checks.precision(settings["output_dtype"] if dtype is None else dtype)
        mean, std = (data[name].variable.astype(dtype) for name in ("mean", "std"))
        anomalies = red_noise(
            data["spectrum"].values,
            data["timescale"].values,
            times,
            data.sizes["l"] - 1,
            grid=data["mean"],
            samples=samples,
            seed=seed,
            dtype=dtype,
            chunks=chunks,
        )
        values = anomalies.variable * std + mean
        result = metadata.labelled(values.data, values.dims, anomalies)
        # The data's lead time and member are not those of a simulation.
        like = data["mean"]
        stale = [*stale_labels(like), *(name for name in like.coords if labels_members(name, like))]
        result = result.assign_coords(like.drop_vars(stale).coords)
        result.name = settings.get("variable")
        result.attrs = recorded(data["mean"].attrs, seed=anomalies.attrs["seed"], model=repr(self))
        return to_coeffs(result) if settings["output"] == "coefficients" else result

    def to_netcdf(self, path: str | os.PathLike[str]) -> None:
        """Save the emulator as a NetCDF file, replacing any at `path`."""
        data = self._data.drop_encoding().assign_attrs(
            {FORMAT_KEY: FORMAT, "sphxr_version": __version__}
        )
        for variable in data.variables.values():
            variable.attrs = {str(key): _storable(value) for key, value in variable.attrs.items()}
        target = Path(path).expanduser().resolve()
        if not target.parent.is_dir():
            raise FileNotFoundError(f"the folder {target.parent} does not exist; create it first")
        # A write that fails leaves the earlier file whole.
        with tempfile.TemporaryDirectory(dir=target.parent) as folder:
            data.to_netcdf(Path(folder, "emulator.nc"), engine="netcdf4")
            Path(folder, "emulator.nc").replace(target)

    @classmethod
    def from_netcdf(cls, path: str | os.PathLike[str]) -> Emulator:
        """Load what `to_netcdf` saved. A seed then gives the values that it gave before."""
        data = xr.load_dataset(Path(path).expanduser(), engine="netcdf4", decode_timedelta=False)
        found = checks.unwrap(data.attrs.get(FORMAT_KEY))
        if isinstance(found, numbers.Real) and found != FORMAT:
            raise ValueError(
                f"{path} is an emulator of format {found}, but sphxr {__version__} reads "
                f"format {FORMAT}; upgrade sphxr"
            )
        lacking = [name for name in _VARIABLES if name not in data]
        lacking += [name for name in (FORMAT_KEY, *_SETTINGS) if name not in data.attrs]
        if lacking:
            raise ValueError(
                f"{path} is not a saved emulator: it lacks {', '.join(lacking)}; "
                "make one with .sphere.fit_emulator().to_netcdf(path)"
            )
        labelled_mesh(data["mean"])
        as_spectrum(data["spectrum"])
        if not (np.isfinite(data["mean"]) & (data["std"] >= 0)).all():
            raise ValueError(f"{path} is damaged: its maps have gaps, or a negative std")
        return cls._new(data)


def _storable(value: Any) -> Any:
    """Return an attribute as it is if NetCDF can hold it, and otherwise as text."""
    if isinstance(value, list | tuple) and all(isinstance(item, numbers.Real) for item in value):
        value = np.array(value)
    if isinstance(value, np.ndarray | np.generic | int | float):
        array = np.asarray(value)
        return value if array.dtype.kind in "iuf" and array.ndim <= 1 else str(value)
    return str(value)
