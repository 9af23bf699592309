"""`areas`: what each position stands for, from cell bounds or else from its neighbours."""

from __future__ import annotations

import numpy as np
import xarray as xr

from sphxr.core import Floats, checks
from sphxr.core.sphere import EARTH_RADIUS
from sphxr.grids import locate, voronoi
from sphxr.grids.grid import LabelledMesh, labelled_mesh
from sphxr.grids.voronoi import vectors_at
from sphxr.labels import metadata

_CORNER = "__corner__"


def areas(obj: xr.DataArray | xr.Dataset, radius: float = 1) -> xr.DataArray:
    """Return the area of each position of a field's grid, on the field's own labels."""
    radius = checks.positive("radius", radius)
    field = locate.representative(obj) if isinstance(obj, xr.Dataset) else obj
    grid = labelled_mesh(field)
    grid.refuse_repeats()
    values = _from_dataset(obj, field, grid) if isinstance(obj, xr.Dataset) else None
    values = grid.own_cells.areas() if values is None else values
    units = {1: {"units": "sr"}, EARTH_RADIUS: {"units": "m2"}}.get(radius, {})
    others = {k for k, v in field.coords.items() if not v.ndim or not set(v.dims) <= set(grid.dims)}
    coords = metadata.standalone_coords(field.coords, others)
    result = xr.DataArray(
        values * radius**2, coords, grid.dims, "area", {"long_name": "cell area"} | units
    )
    unlabelled = {name: v for name, v in grid.coords().items() if name not in coords}
    return result.assign_coords(unlabelled).transpose(*grid.order)


def _from_dataset(ds: xr.Dataset, field: xr.DataArray, grid: LabelledMesh) -> Floats | None:
    """Return the solid angles of UGRID's faces or within the cell bounds, if there are any."""
    for faces in locate.faces_of(ds, grid.dims):
        values, used = _polygons(faces.corners)[0], faces.nodes >= 0
        if faces.dim in grid.dims:
            return values
        shares = np.broadcast_to((values / used.sum(axis=1))[:, None], used.shape)
        return np.asarray(np.bincount(faces.nodes[used], shares[used], grid.shape[0]), np.float64)
    names = locate.find(field)
    if None in names:
        return None
    found = [_corners(ds, field[name]) for name in names]
    if found[0] is None or found[1] is None:
        return None
    lat, lon = (x.set_dims((*grid.dims, _CORNER)).values for x in (found[0], found[1]))
    if lat.shape[-1] != lon.shape[-1]:
        return None
    if len(grid.dims) > 1 and any(map(_are_stale, found)):
        checks.warn(
            "the cells' bounds overlap or leave gaps, as they do after interp, coarsen or a slice "
            "with a step; for areas from the present positions, call areas on one variable"
        )
    if locate.are_bare_radians(names[0], *(field[name].variable for name in names)):
        lat, lon = np.rad2deg(lat), np.rad2deg(lon)
    placed = ~np.isnan(grid.points()[0])
    lat, lon, centres = (
        np.broadcast_to(x, placed.shape + x.shape[placed.ndim :])[placed]
        for x in (lat, lon, grid.points()[1])
    )
    is_box = lat.shape[-1] == 2
    values, middles = _boxes(lat, lon, centres) if is_box else _polygons(vectors_at(lat, lon))
    if empty := np.count_nonzero(~(values > 0)):
        raise ValueError(
            f"the bounds of {empty:,} cells enclose no area; call areas on one variable, to have "
            "them worked out from the positions instead"
        )
    sets, result = voronoi.distinct(middles), np.zeros(grid.shape)
    result[placed] = values / np.bincount(sets)[sets]
    return result


def _corners(ds: xr.Dataset, coord: xr.DataArray) -> xr.Variable | None:
    """Return a coordinate's bounds in degrees, along a last dim."""
    name = coord.name
    stated = locate.bounds_of(coord)
    usual = [f"{name}{ending}" for ending in (*locate.BOUNDS, "_b")] + [f"corner_{name}"]
    edges = next((ds.variables[key] for key in (stated, *usual) if key in ds.variables), None)
    if edges is None:
        return None
    if edges.ndim > coord.ndim and set(coord.dims) < set(edges.dims):
        *repeats, last = (dim for dim in edges.dims if dim not in coord.dims)
        values = edges.isel(dict.fromkeys(repeats, 0)).transpose(*coord.dims, last).values
    elif edges.shape == (*coord.shape[:-2], *(size + 1 for size in coord.shape[-2:])):
        nodes = edges.values  # neighbours share these corners
        ends = [nodes[..., :-1], nodes[..., 1:]]
        if coord.ndim > 1:
            ends = [end[..., :-1, :] for end in ends] + [end[..., 1:, :] for end in ends[::-1]]
        values = np.stack(ends, axis=-1)
    else:
        return None
    attrs = {"units": coord.attrs.get("units")} | edges.attrs
    variable = xr.Variable((*coord.dims, _CORNER), values, attrs)
    return variable.copy(data=locate.in_degrees(variable))


def _are_stale(edges: xr.Variable | None) -> bool:
    """Tell whether most cells along an axis fail to meet the next."""
    if edges is None or edges.shape[1:] != (2,) or len(edges) < 4:
        return False
    low, high = np.sort(edges.values)[np.argsort(edges.values.sum(axis=1))].T
    return bool(np.mean(np.abs(low[1:] - high[:-1]) > 0.1 * (high - low)[1:]) > 0.5)


def _boxes(lat: Floats, lon: Floats, centres: Floats) -> tuple[Floats, Floats]:
    """Return the areas between two latitudes and two longitudes, and a point within each."""
    heights = np.ptp(np.sin(np.deg2rad(lat.clip(-90, 90))), axis=-1)
    widths = np.ptp(lon, axis=-1)
    # Bounds such as (359.5, 0.5) wrap, and the centre tells which way round the cell goes.
    wraps = (widths > 180) & ((centres - lon.min(axis=-1)) % 360 > widths)
    areas = heights * np.deg2rad(np.where(wraps, 360 - widths, widths))
    return areas, vectors_at(lat.clip(-90, 90).mean(axis=-1), centres)


def _polygons(corners: Floats) -> tuple[Floats, Floats]:
    """Return the areas within great circles between corners, and a point within each."""
    first = corners[..., :1, :]
    corners = np.where(np.isnan(corners), first, corners)  # cells with fewer corners are padded
    fan = voronoi.triangle_areas(first, corners[..., 1:-1, :], corners[..., 2:, :])
    return np.abs(fan.sum(axis=-1)), corners.mean(axis=-2)
