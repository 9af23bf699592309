"""The attributes of a result: those of its input that stay true, and how it was made."""

from __future__ import annotations

import re
from collections.abc import Container, Hashable, Iterable, Mapping, Sequence

import xarray as xr
from numpy.typing import ArrayLike

from sphxr.core.version import __version__

Attrs = Mapping[str, object]

_PACKING = "scale_factor add_offset _FillValue missing_value _Unsigned least_significant_digit"
_RANGES = (
    "valid_range valid_min valid_max actual_range unpacked_valid_range min_value max_value "
    "actual_min actual_max data_min data_max vmin vmax flag_values flag_masks flag_meanings"
)
_REFERENCES = "coordinates cell_measures ancillary_variables bounds _ChunkSizes"
_GRID = (
    "grid_type gridType CDI_grid_type CDI_grid_num_LPE number_of_grid_in_reference "
    "grid_mapping healpix_order healpix_nside indexing_scheme ordering ORDERING"
)
_STALE = frozenset(f"{_PACKING} {_RANGES} {_REFERENCES}".split())
_GRIB_GRID = re.compile(
    r"GRIB_(N[xy]?$|pl$|grid|missingValue|numberOfPoints|[ij][A-Z]|l\w+GridPoint)"
)
ORIGIN = "onset_origin"
"""The attribute with the date from which a dated run's timedelta onsets count."""
_OF_ONE_RUN = ("model", "noise", "method", "dt", "noise_dt", "path_start", ORIGIN)
_DESCRIPTIONS = ("units", "long_name", "standard_name", "short_name", "GRIB_units")


def is_coefficients(obj: xr.DataArray | xr.Dataset) -> bool:
    """Tell whether `obj` has the dims l and m, whole or not."""
    return "l" in obj.dims and "m" in obj.dims


def inherited(attrs: Attrs, *, same_grid: bool = False) -> dict[str, object]:
    """Return `attrs` without packing, ranges, and what describes the input's file or other grid."""

    def holds(key: str) -> bool:
        of_grid = key in _GRID.split() or _GRIB_GRID.match(str(key)) or key in mesh_links(attrs)
        return same_grid if of_grid else key not in _STALE

    return {key: value for key, value in attrs.items() if holds(key)}


def mesh_links(attrs: Attrs) -> dict[str, object]:
    """Return the attributes that tie a field to a UGRID mesh."""
    is_tied = "mesh" in attrs and str(attrs.get("location")) in ("node", "edge", "face")
    return {key: attrs[key] for key in ("mesh", "location")} if is_tied else {}


def derived(attrs: Attrs, quantity: str, units: object) -> dict[str, object]:
    """Return the attributes of another `quantity`, such as "Laplacian", of the same data."""
    result = {key: value for key, value in attrs.items() if key not in _DESCRIPTIONS}
    subject = str(attrs.get("long_name", "")).strip()
    result["long_name"] = f"{quantity} of {subject}" if subject else quantity
    return result | ({"units": units} if units else {})


def product_units(first: Attrs, second: Attrs) -> str | None:
    """Return the units of a product, if both factors state theirs."""
    units = [str(attrs.get("units", "")).strip() for attrs in (first, second)]
    if not all(units):
        return None
    if "1" in units:
        return units[units[0] == "1"]
    a, b = (unit if re.fullmatch(r"[^\W\d]+", unit) else f"({unit})" for unit in units)
    return f"{a}^2" if a == b else f"{a} {b}"


def standalone(variable: xr.Variable) -> xr.Variable:
    """Return a coordinate that names no bounds variable and remembers no file's chunks."""
    result = variable.copy(deep=False)
    result.attrs = {k: v for k, v in variable.attrs.items() if k not in ("bounds", "climatology")}
    dated = "units" in variable.encoding and "scale_factor" not in variable.encoding
    keep = ("units", "calendar", "dtype") if dated else ()
    result.encoding = {key: variable.encoding[key] for key in keep if key in variable.encoding}
    return result


def standalone_coords(coords: xr.Coordinates, without: Container[Hashable] = ()) -> xr.Coordinates:
    """Return `standalone` of the coordinates not named in `without`, with the same indexes."""
    variables = {k: standalone(v) for k, v in coords.variables.items() if k not in without}
    return xr.Coordinates(variables, {k: v for k, v in coords.xindexes.items() if k in variables})


def plain_labels(array: xr.DataArray, names: Iterable[Hashable]) -> dict[Hashable, xr.Variable]:
    """Return coordinates to label another array with: loaded, and a MultiIndex as its levels."""
    variables = array.coords.variables
    labels = {}
    for name in names:
        if name not in array.xindexes or not array.xindexes.is_multi(name):
            labels[name] = standalone(variables[name]).compute()
        elif name not in array.dims:
            level = variables[name]
            labels[name] = standalone(xr.Variable(level.dims, level.values, level.attrs))
    return labels


def labelled(
    data: ArrayLike, dims: tuple[Hashable, ...], like: xr.DataArray, more: Mapping | None = None
) -> xr.DataArray:
    """Return `data` with the name, attributes and coordinates of `like`, and `more` of those."""
    coords: xr.Coordinates = like.coords
    if more:  # as assign_coords does, without its costly alignment
        new = xr.Coordinates(more)
        old = {k: v for k, v in coords.variables.items() if k not in more}
        indexes = {k: v for k, v in coords.xindexes.items() if k in old}
        coords = xr.Coordinates({**old, **new.variables}, {**indexes, **new.xindexes})
    result = xr.DataArray(data, dims=dims, coords=coords, attrs=like.attrs)
    result.name = like.name  # the constructor would take a Dask array's name for None
    return result


def check_aligned(data: xr.DataArray, other: xr.DataArray, what: str) -> None:
    """Refuse `other` unless it has the length and labels of `data` along the dims they share."""
    for dim in (dim for dim in other.dims if dim in data.dims):
        ours, theirs = (array.indexes.get(dim) for array in (data, other))
        relabelled = ours is not None and theirs is not None and not ours.equals(theirs)
        if relabelled or data.sizes[dim] != other.sizes[dim]:
            raise ValueError(
                f"the data and {what} both run along {dim!r}, but their {data.sizes[dim]} and "
                f"{other.sizes[dim]} labels differ; bring the two onto the same labels with "
                ".sel or .interp, or rename the dim of one to get every pairing"
            )


def ending_with(array: xr.DataArray, dims: Sequence[Hashable]) -> xr.DataArray:
    """Return `array` with `dims` last: itself, if they already are."""
    return array if array.dims[-len(dims) :] == tuple(dims) else array.transpose(..., *dims)


def recorded(attrs: Attrs | None = None, /, **recipe: object) -> dict[str, object]:
    """Return `attrs` with a new recipe in place of an earlier one; None is left out."""
    kept = {key: value for key, value in (attrs or {}).items() if key not in _OF_ONE_RUN}
    given = {key: value for key, value in recipe.items() if value is not None}
    return {**kept, **given, "sphxr_version": __version__}


def of_companion(attrs: Attrs, component: str, is_timed: bool) -> dict[str, object]:
    """Return what the first component's `attrs` imply for one that the input lacks."""
    implied: dict[str, object] = {}
    if component == "velocity":
        if "long_name" in attrs:
            implied["long_name"] = f"rate of change of {attrs['long_name']}"
        if is_timed and "units" in attrs:
            implied["units"] = f"{attrs['units']} s-1"
    return implied
