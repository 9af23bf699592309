"""What a seed gives with an emulator or with stations. These numbers must never be regenerated."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sphxr as sx

SPECTRUM, GRID = sx.Matern(2, 0.6), sx.Grid.gaussian(8)
OPTIONS = {"samples": [0, 2**40], "seed": 2**62 + 12345}
MONTHS = xr.date_range("2000-01-01", periods=72, freq="MS")
LATER = MONTHS[[30, 31, 32, 40]]  # a long step is drawn in pieces
WARMING = xr.DataArray(np.linspace(0, 1, 72), {"time": MONTHS}, "time", "warming")
ALL_OPTIONS = {"predictors": WARMING, "seasonal": True, "missing": "skip"}


def weather(seed=0, times=MONTHS):
    z = sx.red_noise(SPECTRUM, "40D", times, 5, grid=GRID, seed=seed).compute()
    return z * (2 + np.sin(np.radians(z.lat)))


def climate():
    cycle = np.cos(WARMING.time.dt.month * np.pi / 6)
    return weather() * (2 + cycle) + 3 * cycle + 2 * WARMING


def land():
    return weather().where(lambda z: (z.lon < 200) & (z.lat > -50))


def pair(first):
    return xr.Dataset({"a": first, "b": weather(1) - weather()})


def long_record():
    """More times and patterns than are kept, so that mixtures stand for the rest."""
    days = xr.date_range("2000-01-01", periods=400)
    return sx.red_noise(sx.PowerLaw(2), "1D", days, 19, seed=0).sphere.to_grid().compute()


FITS = {
    "plain": lambda: (weather(), {}),
    "seasons": lambda: (climate() - 2 * WARMING, {"seasonal": True}),
    "predictor": lambda: (weather() + 2 * WARMING, {"predictors": WARMING}),
    "variables": lambda: (pair(weather()), {}),
    "mask": lambda: (land(), {"missing": "skip"}),
    "all options": lambda: (pair(climate().where(land().notnull())), ALL_OPTIONS),
    "long": lambda: (long_record(), {}),
}


def fitted(covariance, name):
    data, options = FITS[name]()
    emulator = data.sphere.fit_emulator(covariance=covariance, **options)
    return emulator.simulate(LATER, predictors=options.get("predictors"), **OPTIONS)


def stored(name, continued=False):
    emulator = sx.Emulator.from_netcdf(Path(__file__).with_name(f"emulator_format_{name}.nc"))
    known = {"predictors": None if name == "1" else WARMING}
    run = emulator.simulate(MONTHS[28:30] if continued else LATER, **known, **OPTIONS)
    return emulator.simulate(LATER, initial=run, seed=1, **known) if continued else run


def conditioned(name):
    prior = sx.red_noise(SPECTRUM, 2, [0.0, 1, 2], 9, **OPTIONS)
    where = {"lat": ("station", [-40.0, 5, 30, 70]), "lon": ("station", [10.0, 100, 200, 330])}
    values = [[1, -1, 0.5, 2], [0.3, np.nan, -2, 1]]
    series = xr.DataArray(values, {"time": [0.0, 2], **where}, ("time", "station"), "t")
    first, once = prior.isel(time=0, drop=True), series.isel(time=1, drop=True)
    prior, observed, options = {
        "exact": (first, once, {}),
        "errors": (first, once, {"error": [0.1, 0.2, 0.3, 0.4]}),
        "maps": (first.sphere.to_grid().compute(), once, {"error": 0.3}),
        "series": (prior, series, {"error": 0.3}),
        "copied": (first, series, {"error": 0.3}),
        "one time": (first, series.isel(time=[1]), {"error": 0.3}),
        "dataset": (first.to_dataset(name="t"), once, {"error": 0.3}),
        "named": (first.rename(sample="number"), once, {"error": 0.3, "sample_dim": "number"}),
    }[name]
    return prior.sphere.condition(observed, SPECTRUM, seed=7, **options)


FITTED = {
    ("isotropic", "plain"): [-0.030385, -1.982743],
    ("isotropic", "seasons"): [0.059153, -5.948224],
    ("isotropic", "predictor"): [-0.051616, -1.852196],
    ("isotropic", "variables"): [-0.204078, -0.668918],
    ("isotropic", "mask"): [0.077351, -0.970683],
    ("isotropic", "all options"): [-0.601352, 0.768651],
    ("isotropic", "long"): [0.082092, -0.096720],
    ("empirical", "plain"): [-0.120924, 2.535304],
    ("empirical", "seasons"): [0.038231, -1.440090],
    ("empirical", "predictor"): [-0.206407, -0.184134],
    ("empirical", "variables"): [-0.101787, -1.600571],
    ("empirical", "mask"): [-0.033578, 1.400266],
    ("empirical", "all options"): [-0.254524, -0.819623],
    ("empirical", "long"): [-0.354436, -0.295038],
}
STORED = {
    "1": [-0.64377730631, 188.43990613940],
    "2_isotropic": [0.16658357948, 1.66506047019],
    "2_empirical": [-0.23437334531, 2.03272305922],
    "3": [-0.22319758848, -0.06963058937],
}
CONTINUED = {
    "1": [-0.74156828209, 188.06214933248],
    "2_isotropic": [-0.3304391105, 0.02097134635],
    "2_empirical": [-0.27216614438, -0.39955001283],
    "3": [0.7947212063, -0.49333174726],
}
CONDITIONED = {
    "exact": [-0.25648687958, 0.04887854717],
    "errors": [-0.25431297455, 0.04656551177],
    "maps": [0.29623869793, 0.18349176701],
    "series": [-0.14743793282, 0.08672655585],
    "copied": [-0.01414287907, 0.18013636658],
    "one time": [-0.26425213172, 0.03782440424],
    "dataset": [-0.22673847144, 0.04859315749],
    "named": [-0.26425213172, 0.03782440424],
}


def fingerprint(result):
    """Return two sums with irregular weights, which any changed value would move."""
    result = result.to_dataarray() if isinstance(result, xr.Dataset) else result
    values = np.nan_to_num(result.values.astype(float)).ravel()
    index = np.arange(values.size)
    return np.array([values @ np.cos(index), values @ np.sin(index**1.5)]) / np.sqrt(values.size)


@pytest.mark.parametrize(("covariance", "name"), FITTED)
def test_a_fitted_emulator(covariance, name):
    # Anomalies are fitted in single precision, and patterns are rounded to 16 bits.
    tolerance = 2e-3 if covariance == "empirical" else 1e-4
    found = fingerprint(fitted(covariance, name))
    np.testing.assert_allclose(found, FITTED[covariance, name], rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", STORED)
def test_a_stored_emulator(name):
    np.testing.assert_allclose(fingerprint(stored(name)), STORED[name], rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", CONTINUED)
@pytest.mark.filterwarnings("ignore:an isotropic emulator fills its masked places")
def test_a_continued_run(name):
    # Weights are rounded to 24 bits, so another library's rounding may move one of them.
    found = fingerprint(stored(name, continued=True))
    np.testing.assert_allclose(found, CONTINUED[name], rtol=0, atol=1e-7)


@pytest.mark.parametrize("name", CONDITIONED)
def test_condition(name):
    np.testing.assert_allclose(fingerprint(conditioned(name)), CONDITIONED[name], rtol=0, atol=1e-9)
