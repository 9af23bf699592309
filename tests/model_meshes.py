"""The positions of the meshes that models use, in degrees, made without the package."""

import numpy as np
import xarray as xr
from harmonic_oracles import gaussian_latitudes, longitudes, series


def degrees(x, y, z):
    return np.rad2deg(np.arctan2(z, np.hypot(x, y))), np.rad2deg(np.arctan2(y, x))


def vectors(lat, lon):
    lat, lon = np.deg2rad(np.broadcast_arrays(lat, lon))
    return np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)


def reduced(lat, counts, shifted=False):
    rows = [longitudes(count, shifted * 180 / count) for count in counts]
    return np.repeat(lat, counts), np.concatenate(rows)


def octahedral(n):
    counts = 20 + 4 * np.arange(n)
    return reduced(gaussian_latitudes(2 * n)[::-1], np.r_[counts, counts[::-1]])


def sinusoidal(n):
    """Even rows of nearly square cells, as in satellites' binned products."""
    lat = -90 + 90 * (np.arange(2 * n) + 0.5) / n
    return reduced(lat, np.rint(4 * n * np.cos(np.deg2rad(lat))).astype(int), shifted=True)


def cubed_sphere(n, corners=False):
    """Six faces of n × n cells; faces share their `corners` along each edge."""
    steps = np.arange(n + 1) if corners else np.arange(n) + 0.5
    a, b = np.meshgrid(*[np.tan(np.pi / 2 * (steps / n - 0.5))] * 2)
    faces = [np.roll([side + 0 * a, a, b], k, axis=0) for k in range(3) for side in (1, -1)]
    return degrees(*np.moveaxis(faces, 1, 0))


def spiral(count, refinement=1):
    """Fibonacci points, `refinement` times closer at the north pole and wider at the south."""
    k = np.arange(count)
    theta = 2 * np.arctan(np.tan(np.arccos(1 - (2 * k + 1) / count) / 2) / refinement)
    return 90 - np.rad2deg(theta), k * 180 * (3 - np.sqrt(5)) % 360


def tilted(lat, lon, angle=40):
    """Rows and columns about a displaced pole."""
    x, y, z = vectors(np.asarray(lat)[:, None], np.asarray(lon))
    cos, sin = np.cos(np.deg2rad(angle)), np.sin(np.deg2rad(angle))
    return degrees(cos * x + sin * z, y, cos * z - sin * x)


def folded(n):
    """A displaced-pole grid with an ocean model's halo: two columns, and a row over the pole."""
    lat, lon = tilted(-90 + 180 * (np.arange(n) + 0.5) / n, longitudes(2 * n))
    over = (np.vstack([x, np.roll(x[-1], n)]) for x in (lat, lon))
    return tuple(np.pad(x, [(0, 0), (1, 1)], "wrap") for x in over)


def field_at(coeffs, lat, lon):
    """The series at positions of any shape, as a DataArray."""
    dims = ("face", "y", "x")[-lat.ndim :] if lat.ndim > 1 else ("cell",)
    coords = {"lat": (dims, lat), "lon": (dims, lon)}
    return xr.DataArray(series(coeffs, lat, lon), coords, (*coeffs.dims[:-2], *dims))
