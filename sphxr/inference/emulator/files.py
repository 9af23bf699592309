"""An emulator's NetCDF file, which holds its Dataset as it is. The manual describes the formats."""

from __future__ import annotations

import numbers
import os
from pathlib import Path

import numpy as np
import xarray as xr

from sphxr.core import checks, netcdf
from sphxr.core.version import __version__
from sphxr.grids.grid import labelled_mesh
from sphxr.inference.emulator import predictors, seasons
from sphxr.spectra import as_spectrum

_FORMAT_KEY, _FORMATS = "sphxr_emulator_format", (1, 2)


def save(data: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write format 1 if that can hold the emulator, since earlier releases read it."""
    version = 2 if "covariance" in data.attrs else 1
    netcdf.save(data.assign_attrs({_FORMAT_KEY: version, "sphxr_version": __version__}), path)


def load(path: str | os.PathLike[str]) -> xr.Dataset:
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
    settings += ["covariance", *seasons.NONE] if version == 2 else []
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
    terms += len(predictors.names(data)) * data.attrs.get("response_waves", 1)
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
