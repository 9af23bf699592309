"""Recognising the mesh behind latitudes and longitudes in degrees, rounded or not."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from sphxr.grids import latitudes
from sphxr.grids.mesh import Healpix, Points, Rings

Degrees = NDArray[np.float64]

# Coordinates computed in float32, or printed to six digits, are this close, in degrees.
_SLACK = 5e-4


def rectilinear(lat: Degrees, lon: Degrees) -> Rings | Points:
    """Return the mesh of the rows `lat` and the columns `lon`."""
    circle = _circle(lon)
    rows = _rows(lat)
    # One row across many columns is a slice of a field, though it is a Gaussian node too.
    if circle is None or rows is None or (lat.size == 1 and lon.size > 2):
        return Points.from_degrees(lat[:, None], lon[None, :])
    theta, rule, mirrored = rows
    nlon, origin, columns = circle
    return Rings(theta, nlon, math.radians(origin % 360), rule, mirrored, columns)


def scattered(lat: Degrees, lon: Degrees) -> Healpix | Points:
    """Return the mesh of positions given one by one: HEALPix in any order, or just points."""
    points = Points.from_degrees(lat, lon)
    nside = healpix_nside(lat.size)
    if lat.ndim != 1 or nside is None:
        return points
    pixels = Healpix(nside).base().ang2pix(np.column_stack(points.angles()))
    if np.bincount(pixels).max() > 1:
        return points
    mesh = Healpix(nside, None if np.array_equal(pixels, np.arange(lat.size)) else pixels)
    theta, phi = mesh.angles()
    errors = np.abs(theta - points.theta), np.abs(_wrap(np.rad2deg(phi - points.phi)))
    allowed = max(_tolerance(lat, 60 / nside), _tolerance(lon, 90 / nside))
    return mesh if max(np.rad2deg(errors[0].max()), errors[1].max()) <= allowed else points


def healpix_nside(count: int) -> int | None:
    """Return the nside that has `count` pixels, if there is one."""
    nside = math.isqrt(count // 12)
    return nside if nside and count == 12 * nside**2 else None


def is_global(lat: Degrees, lon: Degrees) -> bool:
    """Tell whether rows and columns leave no part of the globe out, evenly spaced or not."""
    gaps = np.sort(_gaps(lon)[1])
    all_round = gaps.size > 2 and gaps[-1] <= 1.5 * gaps[-2]
    return all_round and lat.size > 1 and _rows(np.unique(lat)) is not None


def extent(lat: Degrees, lon: Degrees) -> str:
    """Return the range of latitudes and longitudes in words."""
    west, east = lon.min(), lon.max()
    ordered, gaps = _gaps(lon)
    widest = int(gaps.argmax())
    if gaps[widest] > 2 * (360 - (east - west)) and gaps[widest] > 3 * np.median(gaps):
        west, east = ordered[(widest + 1) % gaps.size], ordered[widest]  # across the seam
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
    found = latitudes.match(theta[order], math.radians(_tolerance(lat, 180 / lat.size)))
    if found is None:
        return (theta, None, False) if latitudes.cover_the_globe(theta[order]) else None
    rule, mirrored = found
    nodes = latitudes.nodes(rule, lat.size)
    theta[order] = np.pi - nodes[::-1] if mirrored else nodes
    return theta, rule, mirrored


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
