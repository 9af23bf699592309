"""Spherical harmonics from SciPy, independent of the package, and fields made with them."""

import numpy as np
import xarray as xr
from scipy.special import sph_harm_y


def random_coeffs(lmax, seed=0, dtype="float64", **sizes):
    """Standard normal coefficients over `sizes` and then l and m."""
    rng = np.random.default_rng(seed)
    l, m = np.arange(lmax + 1), np.arange(-lmax, lmax + 1)
    shape = (*sizes.values(), l.size, m.size)
    values = rng.normal(size=shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.normal(size=shape)
    values = np.where(abs(m) <= l[:, None], values, 0).astype(dtype)
    return xr.DataArray(values, {"l": l, "m": m}, (*sizes, "l", "m"))


def series(coeffs, lat, lon):
    """Sum the series at latitudes and longitudes that broadcast against each other."""
    theta, phi = np.deg2rad(90 - np.asarray(lat, float)), np.deg2rad(np.asarray(lon, float))
    table = coeffs.transpose(..., "l", "m").values
    lmax = table.shape[-2] - 1
    total = 0
    for m in range(-lmax, lmax + 1):
        l = np.arange(abs(m), lmax + 1)
        legendre = sph_harm_y(l, abs(m), theta[..., None], 0).real * (-1) ** abs(m)
        wave = np.sin(-m * phi) if m < 0 else np.cos(m * phi)
        profile = np.tensordot(table[..., l, lmax + m], legendre, (-1, -1))
        total = total + profile * wave * (np.sqrt(2) if m else 1)
    return total


def field_on(coeffs, lat, lon):
    """The series on rows and columns, as a DataArray."""
    lat, lon = np.asarray(lat), np.asarray(lon)
    values = series(coeffs, lat[:, None], lon[None, :])
    return xr.DataArray(values, {"lat": lat, "lon": lon}, (*coeffs.dims[:-2], "lat", "lon"))


def gaussian_latitudes(count):
    return np.rad2deg(np.arcsin(np.polynomial.legendre.leggauss(count)[0]))


def longitudes(count, origin=0.0):
    return origin + 360 * np.arange(count) / count
