"""From what the user has, coefficients or fields of any kind, to real values on a grid."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import cartopy.crs as ccrs
import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.grids import locate
from sphxr.grids.grid import Grid, labelled_mesh
from sphxr.plot import figures
from sphxr.transforms.conversions import to_grid
from sphxr.transforms.datasets import one_field, spherical_dims
from sphxr.transforms.expansion import resolution

_PARTS: dict[str, tuple[Any, str]] = {
    "real": (np.real, "real part of"),
    "imag": (np.imag, "imaginary part of"),
    "abs": (np.abs, "modulus of"),
    "phase": (np.angle, "phase of"),
}

_NAMES = {"latitude": "rlat", "longitude": "rlon"}
_POLE = ("grid_north_pole_longitude", "grid_north_pole_latitude", "north_pole_grid_longitude")


class Subject:
    """An array whose fields, one for each position along `kept`, are to be drawn."""

    def __init__(
        self,
        array: xr.DataArray,
        kept: Sequence[Hashable],
        part: str | None,
        rows: tuple[int, int],
        advice: str = "",
    ) -> None:
        """Coefficients are put on a grid of between `rows` latitudes, or more if they need it."""
        checks.working_dtype(array.dtype)
        self.synthesised = not spherical_dims(array) or "l" in spherical_dims(array)
        self.grid = labelled_mesh(_grid_for(array, *rows) if self.synthesised else array)
        self.array = _without_leftovers(array, kept, advice)
        if part is not None:
            checks.choice("part", part, tuple(_PARTS))
        self.part = part or ("real" if array.dtype.kind == "c" else None)

    @property
    def label(self) -> str:
        """What the values are, with their units."""
        name = figures.name_of(self.array)
        name = f"{_PARTS[self.part][1]} {name or 'the field'}" if self.part else name or "value"
        units = "rad" if self.part == "phase" else figures.units_of(self.array)
        return figures.wrap(name + (f" [{units}]" if units else ""))

    @property
    def blocky(self) -> bool:
        """Whether no values lie between those of two cells: categories, or a phase's jump."""
        packed = {"scale_factor", "add_offset"} & set(self.array.attrs)
        return self.part == "phase" or (self.array.dtype.kind in "biu" and not packed)

    def color_options(self, given: dict[str, Any]) -> dict[str, Any]:
        """Return the keywords for colours, which for a phase are by default cyclic."""
        if self.part != "phase" or "norm" in given:
            return dict(given)
        cmap = None if "colors" in given else "twilight_shifted"
        return {"vmin": -np.pi, "vmax": np.pi, "extend": "neither", "cmap": cmap, **given}

    def values(self, selection: xr.DataArray) -> np.ndarray:
        """Return a selection from `array` on the grid, which comes last, with NaN for gaps."""
        field = to_grid(selection, self.grid) if self.synthesised else selection
        values = self.grid.values_of(field)
        if self.part is None:
            return values
        return np.where(np.isnan(values), np.nan, _PARTS[self.part][0](values))


def _grid_for(coeffs: xr.DataArray, fewest: int, most: int) -> Grid:
    layout = resolution(coeffs)
    if layout.dimension != 2:
        raise ValueError(
            f"only fields on S^2 can be drawn, but these coefficients are on S^{layout.dimension}; "
            "evaluate a section with .sphere.at(points=...), or use .sphere.plot_spectrum()"
        )
    # With eight points to the shortest wave, straight lines between them do not show.
    needed = layout.lmax + 1
    return Grid.regular(180 / max(fewest, min(4 * needed, most), min(needed, 4 * most)))


def _without_leftovers(array: xr.DataArray, kept: Sequence[Hashable], advice: str) -> xr.DataArray:
    own = spherical_dims(array)
    for dim in kept:
        if dim not in array.dims or dim in own:
            others = tuple(dim for dim in array.dims if dim not in own)
            raise ValueError(
                f"{dim!r} is not among the dims that there are to draw along, {others}"
            )
    if len(set(kept)) < len(kept):
        raise ValueError(f"each dim can be drawn along once, but got {tuple(kept)}")
    if empty := [dim for dim, size in array.sizes.items() if size == 0]:
        raise ValueError(f"there is nothing to draw: the dim {empty[0]!r} is empty")
    return one_field(array, "a picture shows one field", kept, advice)


def with_true_positions(obj: Any) -> Any:
    """Return a DataArray or Dataset with 2-D latitudes and longitudes, if it lacks just those."""
    variables = obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables
    axes = [_rotated_axis(variables, axis) for axis in locate.AXES]
    if None in axes:
        return obj
    rotated = [variables[name].to_base_variable() for name in axes]
    dims = tuple(dict.fromkeys(dim for axis in rotated for dim in axis.dims))
    others = {k: v for k, v in variables.items() if k not in axes and set(v.dims) >= set(dims)}
    if all(locate.candidates(others, axis) for axis in locate.AXES):
        return obj
    poles = {_pole(x.attrs) for x in (obj, *variables.values()) if _POLE[1] in x.attrs}
    if not poles and all(locate.candidates(variables, axis) for axis in locate.AXES):
        return obj
    if len(poles) != 1:
        raise ValueError(
            f"{axes[0]!r} and {axes[1]!r} are about a rotated pole, so a map needs one grid "
            f"mapping with {_POLE[1]}, but there are {len(poles)}; open the file with "
            "decode_coords='all', or keep the mapping with .set_coords(...)"
        )
    y, x = np.broadcast_arrays(*(locate.in_degrees(axis.set_dims(dims)) for axis in rotated))
    found = ccrs.PlateCarree().transform_points(ccrs.RotatedPole(*poles.pop()), x, y)
    return obj.assign_coords(
        lat2d=(dims, found[..., 1], locate.LATITUDE),
        lon2d=(dims, found[..., 0], locate.LONGITUDE),
    )


def _rotated_axis(variables: Any, axis: str) -> Hashable | None:
    stated = [k for k, v in variables.items() if v.attrs.get("standard_name") == f"grid_{axis}"]
    names = (name for name in (_NAMES[axis], *stated) if name in variables)
    return next((name for name in names if variables[name].ndim == 1), None)


def _pole(mapping: dict[Any, Any]) -> tuple[float, ...]:
    mapping = {_POLE[2]: 0, **mapping}
    return tuple(checks.finite(key, np.ravel(mapping.get(key, np.nan))[0]) for key in _POLE)
