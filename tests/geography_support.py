"""Fields and winds for the tests of equations with geography."""

import numpy as np
import xarray as xr

import sphxr as sx

EULER, RK4 = "exponential-euler", "exponential-rk4"
SMOOTH = sx.PowerLaw(4)


def angles(rows):
    """Return the latitude and longitude of a Gaussian grid in radians, as two maps."""
    zero = sx.zeros(rows - 1).sphere.to_grid()
    values = np.meshgrid(np.radians(zero.lat), np.radians(zero.lon), indexing="ij")
    return tuple(xr.DataArray(angle, zero.coords, zero.dims) for angle in values)


def field(lmax, seed=0):
    return sx.gaussian_field(SMOOTH, lmax=lmax, seed=seed).compute()


def solid_body(rows=8, tilt=0.0):
    """Return rotation by a radian per time, about an axis tilted from the pole towards 0°E."""
    lat, lon = angles(rows)
    u = np.cos(tilt) * np.cos(lat) - np.sin(tilt) * np.sin(lat) * np.cos(lon)
    return xr.Dataset({"u": u, "v": np.sin(tilt) * np.sin(lon)})


def continents(rows):
    """Return a raw mask, true on about a third of the globe."""
    lat, lon = angles(rows)
    return np.cos(lat) * np.sin(2 * lon) + np.sin(2 * lat) * np.cos(lon - 1) > 0.35
