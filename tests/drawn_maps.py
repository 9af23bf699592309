"""A field known everywhere, and reading its values back from the pixels of a map."""

import cartopy.crs as ccrs
import numpy as np
import xarray as xr
from numpy.testing import assert_allclose

PLAIN = {"coastlines": False, "gridlines": False, "add_colorbar": False}
GREY = {"cmap": "gray", "vmin": -1, "vmax": 1, **PLAIN}


def truth(lat, lon):
    lat, lon = np.radians(lat), np.radians(lon)
    return 0.6 * np.cos(lat) * np.sin(lon + 1) + 0.5 * np.sin(lat)


def field(lat=None, lon=None):
    lat = np.arange(-87.5, 90, 5) if lat is None else lat
    lon = np.arange(0, 360, 5.0) if lon is None else lon
    return xr.DataArray(truth(lat[:, None], lon), coords={"lat": lat, "lon": lon}, name="u")


def colours_at(ax, lat, lon):
    """Return the rendered colours, from 0 to 1, at places on the map."""
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3] / 255
    points = np.c_[lon, lat].astype(float)
    if hasattr(ax, "projection"):
        points = ax.projection.transform_points(ccrs.PlateCarree(), *points.T)[:, :2]
    x, y = ax.transData.transform(points).astype(int).T
    return pixels[y, x]


def assert_shows_truth(ax, lat, lon, atol=0.04):
    lat, lon = (a.ravel() for a in np.meshgrid(lat, lon))
    assert_allclose(2 * colours_at(ax, lat, lon)[:, 0] - 1, truth(lat, lon), atol=atol)
