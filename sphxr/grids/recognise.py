"""Recognising the mesh behind positions in degrees, rounded or not, or behind HEALPix labels."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from sphxr.grids import latitudes
from sphxr.grids.mesh import (
    Digested,
    Gathered,
    Healpix,
    Mesh,
    Points,
    ReducedRings,
    Rings,
    SomePixels,
)

Degrees = NDArray[np.float64]
Index = NDArray[np.int64]

# Coordinates computed in float32, or printed to six digits, are this close, in degrees.
_SLACK = 5e-4

_FEWEST = 8  # a shorter axis could match by chance
_CUTS = (
    np.trunc,
    np.floor,
    np.rint,
    lambda x: np.trunc(x + np.sign(x) / 2),  # Fortran's NINT
)

_IDS = ("cell_ids", "healpix_index", "cell", "cells")
_ORDERS = ("healpix_order", "indexing_scheme", "ordering", "ORDERING")
_LEVELS = ("refinement_level", "healpix_level", "level")
_NSIDES = ("healpix_nside", "nside", "NSIDE")
_UNIQUE = ("nuniq", "zuniq")  # CF's ids that hold the level too
_FINEST = 29  # the last level whose ids fit 64 bits


def rectilinear(lat: Degrees, lon: Degrees) -> Mesh:
    """Return the mesh of the rows `lat` and the columns `lon`."""
    whole_lat, whole_lon = _uncut(lat, lon)
    _, first, row = np.unique(whole_lat, return_index=True, return_inverse=True)
    repeats = first.size < lat.size
    rings = _rings(whole_lat[first] if repeats else whole_lat, whole_lon)
    if rings is None:
        return Points.from_degrees(lat[:, None], lon[None, :])
    return Gathered(rings, row[:, None] * lon.size + np.arange(lon.size)) if repeats else rings


def scattered(lat: Degrees, lon: Degrees) -> Mesh:
    """Return the mesh of positions given one by one, in any order."""
    return _scattered(_Given(lat, lon))


@dataclass(frozen=True, eq=False)
class _Given(Digested):
    """Positions as the user wrote them, which are equal if their values are."""

    lat: Degrees
    lon: Degrees


@lru_cache(maxsize=2)
def _scattered(given: _Given) -> Mesh:
    lat, lon = given.lat, given.lon
    points = Points.from_degrees(lat, lon)
    if (healpix := _healpix(lat, lon, points)) is not None:
        return healpix
    levels, row = np.unique(lat.ravel().round(9), return_inverse=True)
    if not 1 < levels.size <= lat.size / 3:
        return points
    found = _stacked(levels, row, lon.ravel()) or _reduced(levels, row, lon.ravel())
    if found is None:
        return points
    base, index = found
    in_order = base.shape == lat.shape and np.array_equal(index, np.arange(lat.size))
    return base if in_order else Gathered(base, index.reshape(lat.shape))


def _rings(lat: Degrees, lon: Degrees) -> Rings | None:
    circle = _circle(lon)
    rows = _rows(lat)
    # One row across many columns is a slice of a field, though it is a Gaussian node too.
    if circle is None or rows is None or (lat.size == 1 and lon.size > 2):
        return None
    theta, rule, mirrored = rows
    nlon, origin, columns = circle
    return Rings(theta, nlon, math.radians(origin % 360), rule, mirrored, columns)


def _stacked(levels: Degrees, row: Index, lon: Degrees) -> tuple[Mesh, Index] | None:
    """Return the rows and columns that the positions list, and the place of each in them."""
    meridians, column = np.unique(lon.round(9), return_inverse=True)
    index, size = row * meridians.size + column, levels.size * meridians.size
    if size > lon.size or not np.bincount(index, minlength=size).all():
        return None
    rings = _rings(*_uncut(levels, meridians))
    return None if rings is None else (rings, index)


def _reduced(levels: Degrees, row: Index, lon: Degrees) -> tuple[Mesh, Index] | None:
    """Return the reduced rows that the positions list, and the place of each in them."""
    if (rows := _rows(levels[::-1])) is None:
        return None
    members = np.split(np.argsort(row, kind="stable"), np.cumsum(np.bincount(row))[:-1])
    index = np.empty(lon.size, np.int64)
    counts: list[int] = []
    origins, start = [], 0
    for level, where in zip(levels[::-1], members[::-1], strict=True):
        where = where[np.argsort(lon[where] % 360, kind="stable")]
        circle = _circle(lon[where])
        if circle is None and abs(level) < 90:
            return None
        count, origin, columns = circle or (1, lon[where.min()], np.zeros(where.size, np.int64))
        index[where] = start + (np.arange(count) if columns is None else columns)
        counts.append(count)
        origins.append(math.radians(origin % 360))
        start += count
    return ReducedRings(rows[0], np.array(counts), np.array(origins), rows[1]), index


def _healpix(lat: Degrees, lon: Degrees, points: Points) -> Healpix | None:
    nside = healpix_nside(lat.size)
    if lat.ndim != 1 or nside is None:
        return None
    pixels = Healpix(nside).base().ang2pix(np.column_stack(points.angles()))
    if np.bincount(pixels).max() > 1:
        return None
    mesh = Healpix(nside, None if np.array_equal(pixels, np.arange(lat.size)) else pixels)
    theta, phi = mesh.angles()
    errors = np.abs(theta - points.theta), np.abs((np.rad2deg(phi - points.phi) + 180) % 360 - 180)
    allowed = max(_tolerance(lat, 60 / nside), _tolerance(lon, 90 / nside))
    return mesh if max(np.rad2deg(errors[0].max()), errors[1].max()) <= allowed else None


def healpix_nside(count: int) -> int | None:
    """Return the nside that has `count` pixels, if there is one."""
    nside = math.isqrt(count // 12)
    return nside if nside and count == 12 * nside**2 else None


def extent(lat: Degrees, lon: Degrees) -> str:
    """Return the range of latitudes and longitudes in words."""
    west, east = lon.min(), lon.max()
    ordered, gaps = _gaps(lon)
    widest = int(gaps.argmax())
    # Across the seam, unless the gap is one of the narrow ones that any scattered points leave.
    if gaps[widest] > max(2 * (360 - (east - west)), 3 * np.median(gaps), 20):
        west, east = ordered[(widest + 1) % gaps.size], ordered[widest]
    return f"latitudes {lat.min():g} to {lat.max():g}, longitudes {west:g} to {east:g}"


def _gaps(lon: Degrees) -> tuple[Degrees, Degrees]:
    """Return the distinct longitudes eastwards from 0, and the gap east of each."""
    east, first = np.unique(lon.ravel() % 360, return_index=True)
    return lon.ravel()[first], np.diff(east, append=east[0] + 360)


def _decimals(values: Degrees) -> int | None:
    """Return the decimals, from 1 to 3, that coordinates may have been rounded to."""
    sample = values[:: max(1, values.size // 4999)]
    return next((d for d in (1, 2, 3) if np.abs(sample - sample.round(d)).max() <= 2e-5), None)


def _tolerance(values: Degrees, spacing: float) -> float:
    """Return how far from its node a coordinate may be, given the decimals it was saved with."""
    allowed = {1: 0.051, 2: 0.0101, 3: 0.00101, None: _SLACK}[_decimals(values)]
    # A float32 range drifts: the rounding of its step adds up along the way.
    if np.array_equal(values, values.astype(np.float32)):
        allowed = max(allowed, 180 / spacing * float(np.spacing(np.float32(90))))
    return min(allowed, 0.15 * spacing)


def _rows(lat: Degrees) -> tuple[NDArray[np.float64], str | None, bool] | None:
    """Return exact colatitudes in the order of `lat`, and their rule; None unless global."""
    theta = np.deg2rad(90 - np.clip(lat, -90, 90))
    order = np.argsort(theta)
    if np.any(np.diff(theta[order]) == 0):
        return None
    rules = latitudes.rules(lat.size)
    errors = {key: np.abs(nodes - theta[order]).max() for key, nodes in rules.items()}
    nearest = min(errors, key=errors.__getitem__)
    if errors[nearest] > math.radians(_tolerance(lat, 180 / lat.size)):
        return (theta, None, False) if latitudes.cover_the_globe(theta[order]) else None
    theta[order] = rules[nearest]
    return theta, *nearest


def _circle(lon: Degrees) -> tuple[int, float, NDArray[np.int64] | None] | None:
    """Return the count, origin and order of evenly spaced longitudes round the globe."""
    gaps = _gaps(lon)[1]
    nlon = int(np.count_nonzero(gaps > 0.25 * 360 / lon.size))  # repeated columns count once
    if nlon < 2:
        return None
    step = 360 / nlon
    steps = (lon - lon[0]) / step
    columns = np.rint(steps).astype(np.int64)
    offsets = lon - columns * step
    spread = float(np.ptp(offsets))
    columns %= nlon
    if spread > 2 * _tolerance(lon, step) or np.unique(columns).size < nlon:
        return None
    in_order = np.array_equal(columns, np.arange(lon.size))
    return nlon, _origin(lon, offsets, step), None if in_order else columns


def _origin(lon: Degrees, offsets: Degrees, step: float) -> float:
    """Return the first longitude: the plainest value that the columns' `offsets` round from."""
    blur = float(np.ptp(offsets))
    middle = float(offsets.min()) + blur / 2
    if np.array_equal(lon, lon.astype(np.float32)):
        blur += float(np.spacing(np.abs(lon).max().astype(np.float32))) / 2
    half_steps = round(2 * middle / step) * step / 2
    if _decimals(lon) == 2 and np.abs(offsets - half_steps).max() <= 0.00502:
        return half_steps
    plain = [half_steps]
    estimates = lon - offsets + middle  # after a roll, any column may be the one that is plain
    for decimals in range(5):
        shifts = estimates.round(decimals) - estimates
        plain.append(middle + float(shifts[np.abs(shifts).argmin()]))
    return next((x for x in plain if abs(x - middle) <= blur + 1e-12), middle)


def _uncut(lat: Degrees, lon: Degrees) -> tuple[Degrees, Degrees]:
    """Return the rows of a rule and the even columns that give just these integers.

    An axis that is evenly spaced as it stands, or that nothing gives, is taken at its word.
    """
    lat = _source(lat, _rules_near(lat))
    centred = lat.size > 1 and np.isclose(np.abs(lat).max(), 90 - 90 / lat.size)
    return lat, _source(lon, _columns_near(lon, bool(centred)))


def _source(values: Degrees, candidates: Iterable[Degrees]) -> Degrees:
    if values.size < _FEWEST or np.any(values % 1) or np.ptp(np.diff(values) % 360) == 0:
        return values
    sources = list(candidates)
    matches = (x for cut in _CUTS for x in sources if np.array_equal(cut(x.round(9)), values))
    return next(matches, values)


def _rules_near(lat: Degrees) -> Iterator[Degrees]:
    # Several rules may cut to the same integers, so the most common come first.
    rules = latitudes.rules(lat.size)
    for key in sorted(rules, key=lambda key: key[0] not in ("CC", "F1")):
        yield (90 - np.rad2deg(rules[key]))[:: 1 if lat[0] > lat[-1] else -1]


def _columns_near(lon: Degrees, centred: bool) -> Iterator[Degrees]:
    """Yield even longitudes near `lon`, on whole steps and on half steps from 0."""
    eastward = np.all(np.diff(lon) % 360 < 180)
    for count in (lon.size, lon.size - 1):  # the first column may be repeated at the end
        step = 360 / count if eastward else -360 / count
        near = round(lon[0] / step) + np.arange(-(count // 360) - 2, count // 360 + 3)
        for origin in (*(near + 0.5), *near) if centred else (*near, *(near + 0.5)):
            exact = (origin + np.arange(lon.size)) * step
            yield exact + 360 * np.rint((lon - exact) / 360)


def _orders(attrs: Mapping[str, ArrayLike]) -> set[str]:
    found = {str(attrs.get(key)).strip().lower() for key in _ORDERS}
    return {order.removesuffix("ed") for order in found & {"ring", "nest", "nested", *_UNIQUE}}


def states_healpix(variable: xr.Variable) -> bool:
    """Tell whether a variable's attributes say how HEALPix cells are numbered."""
    return bool(_orders(variable.attrs))


def _are_ids(name: Hashable, variable: xr.Variable) -> bool:
    named = str(name).lower() in _IDS or variable.attrs.get("standard_name") == "healpix_index"
    return variable.ndim == 1 and (named or variable.attrs.get("grid_name") == "healpix")


def healpix_dim(obj: xr.DataArray) -> Hashable | None:
    """Return the dim of the cells, if `obj` states a HEALPix order."""
    variables = obj.coords.variables
    if not any(map(states_healpix, (obj.variable, *variables.values()))):
        return None
    dims = [v.dims[0] for name, v in variables.items() if _are_ids(name, v)]
    return next(iter(dims + [dim for dim in obj.dims if str(dim).lower() in _IDS]), None)


def healpix_ids(obj: xr.DataArray, dim: Hashable) -> Hashable:
    """Return the coordinate that numbers the cells; the dim's own labels only for lack of one."""
    variables = obj.coords.variables
    names = [name for name, v in variables.items() if v.dims == (dim,) and _are_ids(name, v)]
    return min(
        names, key=lambda name: (not states_healpix(variables[name]), name == dim), default=dim
    )


def with_healpix_coords(ds: xr.Dataset) -> xr.Dataset:
    """Return `ds` with its HEALPix grid mapping and cell ids as coordinates."""
    for name, variable in ds.variables.items():
        if variable.size == 1 and states_healpix(variable):
            ds = ds.set_coords([name])
            if variable.dims == (name,):  # on a dim of its own, no field would carry it
                ds = ds.squeeze([name])
    if not any(map(states_healpix, ds.variables.values())):
        return ds
    return ds.set_coords([name for name in ds.data_vars if _are_ids(name, ds.variables[name])])


def _nsides(attrs: Mapping[str, ArrayLike]) -> Iterator[int]:
    # On a field itself, "level" is far more likely a height.
    levels = _LEVELS if {"grid_name", "grid_mapping_name"} & set(attrs) else _LEVELS[:-1]
    for key in (key for key in (*_NSIDES, *levels) if key in attrs):
        text = str(np.squeeze(attrs[key])).removesuffix(".0")
        if not text.isdecimal() or int(text) > (2**_FINEST if key in _NSIDES else _FINEST):
            raise ValueError(f"the attribute {key}={attrs[key]!r} is no HEALPix resolution")
        yield int(text) if key in _NSIDES else 2 ** int(text)


def healpix_cells(obj: xr.DataArray, dim: Hashable) -> Healpix | Points:
    """Return the cells along `dim`: all of HEALPix, or the centres of some."""
    stating = [v.attrs for v in (obj.variable, *obj.coords.variables.values()) if states_healpix(v)]
    orders = {order for attrs in stating for order in _orders(attrs)}
    nsides = {nside for attrs in stating for nside in _nsides(attrs)}
    if len(orders) > 1 or len(nsides) > 1:
        raise ValueError(
            f"the attributes contradict each other, with the HEALPix orders {sorted(orders)} and "
            f"nsides {sorted(nsides)}; remove those that are wrong"
        )
    name, nested = healpix_ids(obj, dim), orders != {"ring"}
    ids = obj[name].values
    if (scheme := orders.pop()) in _UNIQUE:
        levels, ids = _levels_and_pixels(ids, scheme)
        if np.ptp(levels):
            return _of_several_levels(levels, ids)
        nsides = {2 ** int(levels[0])}
    nside = min(nsides, default=healpix_nside(ids.size)) or 0
    count = 12 * nside**2
    valid = ids.dtype.kind in "iuf" and np.all((ids >= 0) & (ids < count) & (ids % 1 == 0))
    whole = valid and ids.size == count and np.bincount(ids.astype(np.int64)).max() == 1
    located = whole or (valid and nsides and name in obj.coords)
    if not located or (nested and nside & (nside - 1)):
        expected = (
            f"0 to {count - 1:,} at the stated nside={nside}" if nsides else "0 to 12·nside² - 1"
        )
        raise ValueError(
            f"the {ids.size:,} cells along {dim!r} are not a whole HEALPix map, which has the "
            f"pixels {expected}; to serve as a template, part of a map needs lat and lon "
            "coordinates, or its cell ids and their level"
        )
    pixels = ids.astype(np.int64)
    if nested:
        pixels = Healpix(nside).base("NEST").nest2ring(pixels)
    if not whole:
        base, area = Healpix(nside).base(), 4 * np.pi / count
        absent = np.setdiff1d(np.arange(min(count, pixels.size + 1)), pixels)[:1]
        holes = ((90 - x, y, math.degrees(area**0.5)) for x, y in np.rad2deg(base.pix2ang(absent)))
        theta, phi = base.pix2ang(pixels).T
        return SomePixels(theta, phi, np.full(pixels.size, area), next(holes, None))
    return Healpix(nside, None if np.array_equal(pixels, np.arange(count)) else pixels)


def _levels_and_pixels(ids: np.ndarray, scheme: str) -> tuple[Index, Index]:
    """Return the level and the nested index that each of CF's unique ids holds."""
    if ids.dtype.kind not in "iu":
        raise ValueError(f"HEALPix's {scheme} ids must be integers, but have dtype {ids.dtype}")
    ids, powers = ids.astype(np.int64), 4 ** np.arange(_FINEST + 1)
    if scheme == "nuniq":  # pixel + 4^(level + 1)
        levels = np.searchsorted(4 * powers[1:], ids, "right")
        pixels, rest = ids - 4 * powers[levels], 0 * ids
    else:  # (2·pixel + 1)·4^(29 - level)
        levels = _FINEST - np.searchsorted(powers[:-1], ids & -ids)
        pixels, rest = np.divmod(ids - powers[_FINEST - levels], 2 * powers[_FINEST - levels])
    if (wrong := ids[(pixels < 0) | (pixels >= 12 * powers[levels]) | (rest != 0)]).size:
        raise ValueError(f"{wrong[0]} is no id of a HEALPix cell in the scheme {scheme!r}")
    return levels, pixels


def _of_several_levels(levels: Index, pixels: Index) -> SomePixels:
    angles = np.empty((levels.size, 2))
    for level in np.unique(levels).tolist():
        angles[levels == level] = Healpix(2**level).base("NEST").pix2ang(pixels[levels == level])
    return SomePixels(angles[:, 0], angles[:, 1], np.pi / 3 / 4.0**levels, None)
