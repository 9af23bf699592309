"""The four scalars that describe a flow, and knowing them among a user's variables."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import xarray as xr

from sphxr.core import checks
from sphxr.labels import units
from sphxr.transforms.datasets import require_spherical


class Scalar(NamedTuple):
    """How one of the four is labelled."""

    long_name: str
    standard_name: str
    length: int
    """The power of length by which its units differ from those of the winds."""
    other_standard_names: str
    usual_names: str


SCALARS = {
    "vorticity": Scalar(
        "relative vorticity",
        "atmosphere_relative_vorticity",
        -1,
        "atmosphere_upward_relative_vorticity ocean_relative_vorticity",
        "relative_vorticity vort vor vrt vr vo svo",
    ),
    "divergence": Scalar("divergence", "divergence_of_wind", -1, "", "div dv d sd"),
    "streamfunction": Scalar(
        "streamfunction",
        "atmosphere_horizontal_streamfunction",
        1,
        "",
        "stream_function stream strf psi sf",
    ),
    "velocity_potential": Scalar(
        "velocity potential", "atmosphere_horizontal_velocity_potential", 1, "", "velopot vp chi"
    ),
}
PARTS = (("vorticity", "streamfunction"), ("divergence", "velocity_potential"))
"""The rotational and the divergent part, each as a Laplacian and its inverse."""

# A result keeps its input's name, so the inverse Laplacian of `vorticity` is still called that.
_SOMETHING_ELSE = {-1: "^inverse Laplacian|absolute|potential.vorticity", 1: "^Laplacian"}
_UNITS = {-1: {"s": -1}, 1: {"m": 2, "s": -1}}


def find(obj: Any) -> dict[str, xr.DataArray]:
    """Return those of the four that `obj` has, by their own, CF's or the usual names."""
    ds = obj.to_dataset(name=obj.name or "") if isinstance(obj, xr.DataArray) else obj
    ds, names = require_spherical(ds)
    found = {}
    for key, scalar in SCALARS.items():
        standard = (scalar.standard_name, *scalar.other_standard_names.split())
        others = [name for name in names if name not in SCALARS]
        matches: list[Any] = (
            [name for name in names if name == key]
            or [name for name in others if str(ds[name].attrs.get("standard_name")) in standard]
            or [name for name in others if _is_usual(ds[name], key)]
        )
        if len(matches) > 1:
            raise ValueError(f"each of {tuple(matches)} could be the {key}; select one of them")
        if matches:
            found[key] = ds[matches[0]]
            _warn_if_contradicted(found[key], key)
    if not found:
        raise ValueError(
            f"to_winds needs one of {tuple(SCALARS)}, by name or CF standard name, but found "
            f"{tuple(names)}; say what the data are, as in .rename('streamfunction')"
        )
    for alike in zip(*PARTS, strict=True):
        units.check_same(found[key] for key in alike if key in found)
    return found


def units_of_the_winds(found: dict[str, xr.DataArray], radius: float) -> str | None:
    """Return the units of the winds, if all that state theirs agree."""
    speeds = {
        units.times_length(array.attrs.get("units"), radius, -SCALARS[key].length)
        for key, array in found.items()
    } - {None}
    return speeds.pop() if len(speeds) == 1 else None


def _is_usual(array: xr.DataArray, key: str) -> bool:
    """Tell by the name, which counts only if no standard name says otherwise."""
    unstated = str(array.attrs.get("standard_name", "unknown")) == "unknown"
    return unstated and str(array.name).lower() in (key, *SCALARS[key].usual_names.split())


def _warn_if_contradicted(array: xr.DataArray, key: str) -> None:
    length, attrs = SCALARS[key].length, array.attrs
    against = [
        name
        for name in ("long_name", "standard_name")
        if re.search(_SOMETHING_ELSE[length], str(attrs.get(name)), re.IGNORECASE)
    ]
    if units.powers(attrs.get("units")) == _UNITS[-length]:
        against.append("units")
    if against:
        checks.warn(
            f"{array.name!r} is taken as the {SCALARS[key].long_name}, but has "
            f"{against[0]}={attrs[against[0]]!r}; rename it to what it is, or correct that"
        )
