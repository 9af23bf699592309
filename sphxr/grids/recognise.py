"""Recognising the mesh behind latitudes and longitudes in degrees, rounded or not."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from sphxr.grids import integers, latitudes
from sphxr.grids.mesh import Gathered, Healpix, Mesh, Points, ReducedRings, Rings

Degrees = NDArray[np.float64]
Index = NDArray[np.int64]

# Coordinates computed in float32, or printed to six digits, are this close, in degrees.
_SLACK = 5e-4


def rectilinear(lat: Degrees, lon: Degrees) -> Mesh:
    """Return the mesh of the rows `lat` and the columns `lon`."""
    whole_lat, whole_lon = integers.uncut(lat, lon)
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
class _Given(Mesh):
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
    rings = _rings(*integers.uncut(levels, meridians))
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
    errors = np.abs(theta - points.theta), np.abs(_wrap(np.rad2deg(phi - points.phi)))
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


def _wrap(angle: Degrees) -> Degrees:
    return (angle + 180) % 360 - 180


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
