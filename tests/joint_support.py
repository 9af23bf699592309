"""Joint spectra with known matrices, and a check of draws against them."""

import numpy as np
import xarray as xr

import sphxr as sx

LEVELS = [850, 500, 200]


def matrices(lmax, n=3, seed=0):
    """Return covariances whose correlations are strong, and differ from degree to degree."""
    roots = np.random.default_rng(seed).normal(size=(lmax + 1, n, n))
    return roots @ roots.mT / (1 + np.arange(lmax + 1)[:, None, None])


def on_levels(values):
    return sx.JointSpectrum(xr.DataArray(values, {"level": LEVELS}, ("l", "level", "other")))


def weather(lmax=4):
    """Return coefficients of two variables on levels and one at the surface, 1e10 apart in size."""
    rng = np.random.default_rng(1)
    z = sx.gaussian_field(np.ones(lmax + 1), samples=7 * 20, seed=5).values
    z = np.einsum("ij,tjlm->tilm", rng.normal(size=(7, 7)), z.reshape(20, 7, *z.shape[1:]))
    upper, coords = ("time", "level", "l", "m"), sx.zeros(lmax).coords
    variables = {
        "t": (upper, z[:, :3], {"units": "K"}),
        "ps": (("time", "l", "m"), 1e3 * z[:, 3], {"units": "Pa", "long_name": "pressure"}),
        "q": (upper, 1e-7 * z[:, 4:], {"units": "kg kg-1"}),
    }
    return xr.Dataset(variables, {**coords, "level": ("level", LEVELS, {"units": "hPa"})})


def products(draws):
    """Return the mean products (l, n, n) of coefficients, and how many went into each."""
    arrays = draws.data_vars.values() if isinstance(draws, xr.Dataset) else [draws]
    shape = draws.sizes["l"], draws.sizes["m"]
    c = np.concatenate([a.values.reshape(len(a), -1, *shape) for a in arrays], axis=1)
    counts = len(c) * (2 * np.arange(shape[0]) + 1)[:, None, None]
    return np.einsum("silm,sjlm->lij", c, c) / counts, counts


def standard_errors(expected, counts):
    variances = np.einsum("lii->li", expected)
    return np.sqrt((variances[:, None] * variances[..., None] + expected**2) / counts)


def assert_law(draws, expected):
    """Check every entry to 4.5 standard errors."""
    found, counts = products(draws)
    assert counts.min() >= 1000
    assert (abs(found - expected) <= 4.5 * standard_errors(expected, counts)).all()
