import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import gamma, kv
from scipy.stats import multivariate_normal

import sphxr as sx

SPECTRUM = sx.Matern(1, 0.4, variance=2)
DAYS = pd.date_range("2020-01-01", periods=4)


def stations(count, seed=0, width=60):
    rng = np.random.default_rng(seed)
    lat, lon = rng.uniform(-width, width, (2, count)) + np.array([[20], [0]])
    coords = {"lat": ("station", lat), "lon": ("station", lon)}
    return xr.DataArray(rng.normal(size=count), coords, "station", name="t")


def angles(a, b):
    lat, lon = np.deg2rad([a.lat.values, a.lon.values])[:, :, None]
    lat2, lon2 = np.deg2rad([b.lat.values, b.lon.values])
    half = (
        np.sin((lat - lat2) / 2) ** 2 + np.cos(lat) * np.cos(lat2) * np.sin((lon - lon2) / 2) ** 2
    )
    return 2 * np.arcsin(np.sqrt(half))


def planar_matern(theta, nu, length):
    x = np.maximum(np.sqrt(2 * nu) * theta / length, 1e-30)
    return 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x)


def drawn(where, covariance, times=None, seed=0):
    noise = np.random.default_rng(seed).normal(size=(times or 1, where.size))
    values = noise @ np.linalg.cholesky(covariance).T
    return where.expand_dims(time=times).copy(data=values) if times else where.copy(data=values[0])


def dense_kriging(k, observed, targets, error, mean):
    """Solve the kriging system, with a Lagrange multiplier if the mean is unknown."""
    matrix = k(angles(observed, observed)) + np.eye(observed.size) * np.square(error)
    cross = k(angles(observed, targets))
    if mean is None:
        matrix = np.pad(matrix, (0, 1), constant_values=1)
        matrix[-1, -1], cross, mean = 0, np.pad(cross, [(0, 1), (0, 0)], constant_values=1), 0
    weights = np.linalg.solve(matrix, cross)
    variance = k(np.zeros(1)) - (weights * cross).sum(axis=0)
    return mean + (observed.values - mean) @ weights[: observed.size], np.sqrt(variance)


def series():
    """Return four days of a network, with other gaps on each, and nothing on the third."""
    where = stations(40).assign_coords(station=[f"s{i:02}" for i in range(40)])
    covariance = SPECTRUM.covariance(angles(where, where)) + 0.09 * np.eye(40)
    observed = drawn(where, covariance, 4).assign_coords(time=DAYS)
    observed[0, :3] = observed[1, 5:9] = observed[2] = np.nan
    return observed


def log_likelihood(observed, spectrum, mean, error):
    fields = [field.dropna("station") for field in observed if field.count()]
    matrices = (spectrum.covariance(angles(y, y)) + error**2 * np.eye(y.size) for y in fields)
    pairs = zip(fields, matrices, strict=True)
    return sum(multivariate_normal.logpdf(y.values - mean, cov=matrix) for y, matrix in pairs)


@pytest.mark.parametrize(
    ("spectrum", "error", "mean"),
    [
        (sx.Matern(0.3, 0.4, variance=2), 0, 0.5),
        (sx.SquaredExponential(0.2), np.linspace(0.1, 1, 30), None),
        (sx.PowerLaw(3), 0.1, None),
        (sx.Spectrum.from_values(np.ones(20)), 0.1, 0),
    ],
)
def test_kriging_against_a_dense_solution(spectrum, error, mean):
    observed = stations(30).assign_attrs(units="K")
    kriged = observed.sphere.krige(spectrum, sx.Grid.regular(20), error=error, mean=mean)
    assert kriged["std"].dims == ("lat", "lon") and kriged["std"].units == "K"
    flat = kriged.stack(point=("lat", "lon"))
    expected = dense_kriging(spectrum.covariance, observed, flat, error, mean)
    np.testing.assert_allclose(flat.to_dataarray(), expected, atol=1e-9, rtol=0)


@settings(max_examples=8)
@given(st.floats(0.2, 2.5), st.floats(0.3, 3))
def test_kriging_over_kilometres_is_that_of_the_plane(nu, km):
    observed = stations(25, width=0.05)
    axes = {"lon": np.linspace(-0.05, 0.05, 4), "lat": np.linspace(20.05, 19.95, 3)}
    region = xr.DataArray(np.zeros((4, 3)), axes)
    kriged = observed.sphere.krige(sx.Matern(nu, km, radius=6371), region, error=0.1)
    assert kriged["mean"].dims == ("lon", "lat")
    flat = kriged.stack(point=("lat", "lon"))
    expected = dense_kriging(lambda x: planar_matern(x, nu, km / 6371), observed, flat, 0.1, 0)
    np.testing.assert_allclose(flat.to_dataarray(), expected, atol=1e-6, rtol=0)


def test_a_function_with_a_cut_off_is_kriged_as_its_table():
    observed, targets = stations(10), stations(20, seed=1)
    found = observed.sphere.krige(lambda l: 1.0 * (l < 60), targets)
    xr.testing.assert_allclose(found, observed.sphere.krige(np.ones(60), targets), atol=1e-8)


def test_kriging_is_the_mean_of_conditioning_and_keeps_memory_bounded():
    observed, table, grid = stations(300), SPECTRUM(np.arange(16)), sx.Grid.regular(1)
    with pytest.warns(UserWarning, match="no sample"):
        expected = [
            sx.zeros(15).sphere.condition(y, table, error=1, seed=0).compute()
            for y in (observed, 0 * observed)
        ]
    tracemalloc.start()
    kriged = observed.sphere.krige(table, grid, error=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * 8 * observed.size * kriged["mean"].size
    expected = (expected[0] - expected[1]).sphere.to_grid(grid)
    np.testing.assert_allclose(kriged["mean"], expected, atol=1e-9)


@pytest.mark.parametrize("mean", [0.5, None])
def test_cross_validation_against_leaving_out(mean):
    observed, error = stations(8), np.linspace(0, 0.7, 8)
    checked = observed.sphere.cross_validate(SPECTRUM, error=error, mean=mean)
    for i in range(8):
        rest = np.arange(8) != i
        k = SPECTRUM.covariance
        centre, std = dense_kriging(k, observed[rest], observed[[i]], error[rest], mean)
        expected = [centre[0], np.hypot(std[0], error[i])]
        np.testing.assert_allclose(checked.to_dataarray()[:, i], expected, rtol=1e-9)


@pytest.mark.parametrize("model", [sx.Matern, sx.SquaredExponential, sx.PowerLaw])
def test_the_fit_is_the_maximum_of_the_exact_likelihood(model):
    observed = 288 + 3 * series()
    fit = pickle.loads(pickle.dumps(observed.sphere.fit_stations(model)))
    best = {name: getattr(fit, name) for name in fit.standard_errors}

    def at(mean, error, **parameters):
        return log_likelihood(observed, model(**parameters), mean, error)

    assert at(**best) == pytest.approx(fit.log_likelihood, abs=1e-8)
    for name, error in fit.standard_errors.items():
        for step in (-0.05 * error, 0.05 * error):
            assert at(**best | {name: best[name] + step}) < fit.log_likelihood + 1e-4


@pytest.mark.slow
def test_standard_errors_cover_the_truth_on_a_network_of_kilometres():
    where, runs = stations(60, width=0.05), 30
    truth = {"nu": 1, "length_scale": 4, "variance": 4, "mean": 7, "error": 0.5}
    covariance = 4 * planar_matern(angles(where, where), 1, 4 / 6371) + 0.25 * np.eye(60)
    scores = []
    for seed in range(runs):
        fit = (7 + drawn(where, covariance, 150, seed)).sphere.fit_stations(sx.Matern, radius=6371)
        scores.append([(getattr(fit, k) - x) / fit.standard_errors[k] for k, x in truth.items()])
    spread = np.sqrt(np.mean(np.square(scores), axis=0))
    np.testing.assert_allclose(spread, 1, atol=2.8 / np.sqrt(2 * runs))
    assert np.sqrt(np.mean(spread**2)) == pytest.approx(1, abs=0.2)
    assert np.mean(np.abs(scores) < 1) == pytest.approx(0.683, abs=0.1)
    assert np.mean(np.abs(scores) < 1.96) == pytest.approx(0.95, abs=0.05)


def test_wind_speeds_along_tracks_exactly_and_approximately(data, monkeypatch):
    table = pd.read_csv(data / "jason3.csv").query("time < 6 * 3600").to_xarray()
    fit = table.sphere.fit_stations(sx.Matern, radius=sx.EARTH_RADIUS)
    # The chordal Matérn, which differs from ours only over long distances.
    assert fit.log_likelihood == pytest.approx(-844.26, abs=0.1)
    np.testing.assert_allclose([fit.mean, fit.variance, fit.nu], [8.00, 15.8, 0.775], rtol=0.01)
    checked = table.sphere.cross_validate(fit, error=fit.error, mean=fit.mean)
    assert 0.9 < ((table.windspeed - checked["mean"]) / checked["std"]).std() < 1.1

    monkeypatch.setattr("sphxr.inference.stations.fit.MAX_EXACT", 500)
    rough = table.sphere.fit_stations(sx.Matern, radius=sx.EARTH_RADIUS)
    assert 0 < abs(rough.log_likelihood - fit.log_likelihood) < 0.5
    for name, error in fit.standard_errors.items():
        assert abs(getattr(rough, name) - getattr(fit, name)) < 0.1 * error
        assert rough.standard_errors[name] == pytest.approx(error, rel=0.05)


@pytest.mark.parametrize("mean", [0.5, None])
def test_each_time_is_kriged_by_itself(mean, tmp_path):
    observed, grid = series(), sx.Grid.healpix(1)
    error = xr.DataArray(np.linspace(0.1, 0.5, 40), {"station": observed.station.values})
    options = {"error": error[::-1], "mean": mean}
    observed[3, :3] = np.nan  # the gaps of the first day
    kriged = observed.T.sphere.krige(SPECTRUM, grid, **options)
    checked = observed.T.sphere.cross_validate(SPECTRUM, **options)
    assert checked["std"].isnull().equals(observed.T.isnull())
    for i in (0, 1, 3):
        day = observed[i].sphere
        xr.testing.assert_allclose(kriged.isel(time=i), day.krige(SPECTRUM, grid, **options))
        xr.testing.assert_allclose(checked.isel(time=i), day.cross_validate(SPECTRUM, **options))
    nothing = [np.nan, np.nan] if mean is None else [mean, np.sqrt(2)]
    np.testing.assert_allclose(kriged.to_dataarray()[:, 2, 0], nothing)
    kriged.to_netcdf(tmp_path / "kriged.nc")
    checked.to_netcdf(tmp_path / "checked.nc")


def test_each_time_is_conditioned_by_itself(no_compute):
    observed = series()
    prior = sx.gaussian_field(SPECTRUM, 31, samples=2, seed=0).expand_dims(time=DAYS)
    prior = prior * xr.DataArray([1, -1, 0.9, 1.1], {"time": DAYS})
    with no_compute():
        posterior = prior.sphere.condition(observed[::-1], SPECTRUM)
    posterior, prior = posterior.compute(), prior.compute()
    np.testing.assert_array_equal(posterior[2], prior[2])
    for i in (0, 1, 3):
        np.testing.assert_array_equal(
            posterior[i], prior[i].sphere.condition(observed[i], SPECTRUM)
        )
    for samples, given_, expected in [
        (prior[1], observed, posterior[1]),
        (prior[:2], observed.rename(time="valid_time"), posterior[:2]),
        (prior, observed.dropna("time", how="all"), posterior),
    ]:
        xr.testing.assert_equal(samples.sphere.condition(given_, SPECTRUM), expected)
    timeless = prior[1].drop_vars("time").sphere.to_grid()
    copies = timeless.to_dataset(name="t").sphere.condition(observed, SPECTRUM).t
    assert copies.dims == ("time", "sample", "lat", "lon")
    np.testing.assert_allclose(copies.sel(time=DAYS[1]), posterior[1].sphere.to_grid(), atol=1e-9)
    with pytest.raises(ValueError, match="no label along 'time' in common"):
        prior.sphere.condition(observed.assign_coords(time=DAYS.shift(12, "h")), SPECTRUM)
    with pytest.warns(UserWarning, match="1 labels along 'time' that the samples lack"):
        prior.sphere.condition(observed.assign_coords(time=DAYS.shift(1)), SPECTRUM)


def test_tables_from_pandas():
    observed, grid = series().dropna("time", how="all"), sx.Grid.healpix(1)
    rows = observed.to_dataframe().dropna().reset_index().sample(frac=1, random_state=0)
    expected = observed.sphere.krige(SPECTRUM, grid, error=0.3)
    fit = observed.sphere.fit_stations(sx.SquaredExponential)
    prior = sx.gaussian_field(SPECTRUM, 31, seed=0).compute()
    posterior = prior.sphere.condition(observed, SPECTRUM)
    for frame in (rows, rows.set_index(["station", "time"])):
        table = frame.to_xarray()
        xr.testing.assert_allclose(table.sphere.krige(SPECTRUM, grid, error=0.3), expected)
        xr.testing.assert_allclose(prior.sphere.condition(table, SPECTRUM), posterior, atol=1e-9)
        found = table.sphere.fit_stations(sx.SquaredExponential)
        assert found.log_likelihood == pytest.approx(fit.log_likelihood)
    checked = rows.to_xarray().sphere.cross_validate(SPECTRUM, error=0.3)
    wide = observed.sphere.cross_validate(SPECTRUM, error=0.3)
    wide = wide.sel(time=checked.time, station=checked.station)
    np.testing.assert_allclose(checked["mean"], wide["mean"])
    with pytest.raises(ValueError, match=r"one column of numbers .* \['t', 'height'\]"):
        rows.assign(height=1.0).to_xarray().sphere.fit_stations(sx.Matern)
    untidy = rows.assign(time=rows.time + pd.to_timedelta(rows.index, "s")).to_xarray()
    with pytest.warns(UserWarning, match="taken as one field"):
        untidy.sphere.krige(SPECTRUM, grid, error=0.3)


def test_a_fit_warns_of_what_would_be_lost():
    observed = series()[3] + 5
    fit = (series() + 5).sphere.fit_stations(sx.Matern)
    with pytest.warns(UserWarning, match="pass error=fit.error, mean=fit.mean"):
        observed.sphere.krige(fit, observed)
    with pytest.warns(UserWarning, match="pass mean=fit.mean"):
        observed.sphere.cross_validate(fit, error=fit.error)
    observed.sphere.cross_validate(fit, error=0, mean=0)
    prior = sx.gaussian_field(fit, 31, mean=5, seed=0)
    with pytest.warns(UserWarning, match="pass error=fit.error,"):
        prior.sphere.condition(observed, fit)
    with pytest.warns(UserWarning, match="lmax=1 keeps"):
        prior.sphere.condition(observed, fit, error=fit.error, lmax=1)


def test_nan_and_duplicates():
    observed = series()[3].drop_vars("station")
    messy = observed[[*range(40), 3, 4]].copy()
    messy["lon"][40] += 360
    messy[41], messy["lat"][41] = np.nan, np.nan
    rough, targets = sx.Matern(0.1, 0.4), stations(5, seed=1)
    expected = observed.sphere.krige(rough, targets)
    xr.testing.assert_allclose(messy.sphere.krige(rough, targets), expected)
    expected = observed.sphere.cross_validate(rough)["std"].values
    found = messy.sphere.cross_validate(rough)["std"]
    np.testing.assert_allclose(found, [*expected, expected[3], np.nan])
    model = sx.SquaredExponential
    assert messy.sphere.fit_stations(model) == observed.sphere.fit_stations(model)
    messy[40] += 0.3
    fit = messy.sphere.fit_stations(model)
    assert fit.log_likelihood == pytest.approx(log_likelihood([messy], fit, fit.mean, fit.error))
    with pytest.raises(ValueError, match="station 3 .* and station 40 .* duplicates"):
        messy.sphere.krige(rough, targets)


def test_data_that_do_not_suit_the_model():
    noise, smooth = stations(200), sx.SquaredExponential(1)
    with pytest.raises(ValueError, match="no field with this spectrum passes"):
        noise.sphere.krige(smooth, noise)
    exact = noise.copy(data=np.sin(np.deg2rad(noise.lat)))
    np.testing.assert_allclose(exact.sphere.krige(smooth, noise)["mean"], exact, atol=1e-5)
    with pytest.raises(ValueError, match="no spread to compare"):
        exact.sphere.cross_validate(smooth)
    with pytest.warns(UserWarning, match="over 10 standard deviations"):
        (noise + 288).sphere.cross_validate(SPECTRUM)
    with pytest.warns(UserWarning, match="do not determine"):
        noise[:60].sphere.fit_stations(sx.Matern)
    lasting = series()[3].drop_vars("time") + xr.DataArray(
        np.random.default_rng(1).normal(0, 0.3, (20, 40)), dims=("time", "station")
    )
    with pytest.warns(UserWarning, match="successive fields"):
        lasting.sphere.fit_stations(sx.SquaredExponential)


def test_bad_input():
    good = stations(8)
    for observed, message in [
        (good.assign_coords(lat=good.lon + 150, lon=good.lat), "swapped"),
        (good * np.nan, "none of the 8"),
        (good[:0], "none of the 0"),
        (good * np.inf, "station 0 .* infinite"),
        (stations(1_000_001), "limit"),
    ]:
        for call in (
            lambda y: y.sphere.fit_stations(sx.Matern),
            lambda y: y.sphere.krige(SPECTRUM, good),
            lambda y: y.sphere.cross_validate(SPECTRUM),
        ):
            with pytest.raises(ValueError, match=message):
                call(observed)
    with pytest.raises(ValueError, match="too few stations"):
        good[:5].sphere.fit_stations(sx.Matern)
    with pytest.raises(ValueError, match="nothing to fit"):
        (0 * good).sphere.fit_stations(sx.Matern)
    with pytest.raises(TypeError, match="one of the classes"):
        good.sphere.fit_stations(SPECTRUM)
    with pytest.raises(ValueError, match="only if there is another"):
        good[0].sphere.cross_validate(SPECTRUM, mean=None)
    with pytest.raises(ValueError, match="diverges"):
        good.sphere.krige(sx.PowerLaw(2), good)


def test_a_result_too_large_for_memory_is_refused():
    with pytest.raises(ValueError, match="35 GiB"):
        stations(3).expand_dims(time=365).sphere.krige(SPECTRUM, sx.Grid.regular(0.1))


@pytest.mark.parametrize(
    ("lat", "lon"), [("lats", "lons"), ("LAT", "long"), ("nav_lat", "nav_lon")]
)
def test_stations_are_found_by_the_names_of_grids(lat, lon):
    observed, grid = stations(5), sx.Grid.healpix(1)
    renamed = observed.rename(lat=lat, lon=lon)
    for given_ in renamed, renamed.to_dataframe().to_xarray():
        assert given_.sphere.krige(SPECTRUM, grid).equals(observed.sphere.krige(SPECTRUM, grid))


def test_repeated_measurements_at_one_place():
    listed = stations(4).assign_coords(lat=("station", [3.0] * 4), lon=("station", [5.0] * 4))
    repeats = listed.assign_coords(lat=3.0, lon=5.0, time=DAYS[0])
    prior = sx.gaussian_field(SPECTRUM, 15, seed=0).compute()
    options = {"error": 0.3, "seed": 1}
    expected = prior.sphere.condition(listed, SPECTRUM, **options)
    for observed in repeats, repeats.expand_dims("level", -1):
        xr.testing.assert_equal(prior.sphere.condition(observed, SPECTRUM, **options), expected)
    assert repeats.sphere.krige(SPECTRUM, sx.Grid.healpix(1), error=0.3)["std"].dims == ("cell",)
    record = repeats.assign_coords(time=("station", DAYS))
    with pytest.warns(UserWarning, match="from several times"):
        xr.testing.assert_equal(prior.sphere.condition(record, SPECTRUM, **options), expected)


def test_untidy_tables():
    observed, grid = series().dropna("time", how="all"), sx.Grid.healpix(1)
    rows = observed.to_dataframe().reset_index()

    def kriged(frame):
        return frame.to_xarray().sphere.krige(SPECTRUM, grid, error=0.3)

    xr.testing.assert_equal(kriged(rows.convert_dtypes()), kriged(rows))
    for frame in rows.rename(columns={"time": "taken"}), rows.drop(columns="time"):
        with pytest.warns(UserWarning, match="113 observations are at only 40 places"):
            kriged(frame)
    kriged(rows.assign(time=DAYS[0], code="01234"))
    with pytest.raises(ValueError, match="needs a column 'lon'"):
        kriged(rows.rename(columns={"lon": "lng"}))
    with pytest.raises(TypeError, match="'t' holds numbers as text"):
        kriged(rows.assign(t=rows.t.astype(str), height=1.0))

    prior = sx.red_noise(SPECTRUM, "1D", DAYS, 15, seed=0).compute()
    options = {"error": 0.3, "seed": 0}
    expected = prior.sphere.condition(rows.to_xarray(), SPECTRUM, **options)
    for time in rows.time.astype(str), rows.time.dt.date, rows.time.dt.tz_localize("UTC"):
        for name in "time", "date":
            table = rows.drop(columns="time").assign(**{name: time}).to_xarray()
            xr.testing.assert_equal(prior.sphere.condition(table, SPECTRUM, **options), expected)
        xr.testing.assert_equal(kriged(rows.assign(time=time)), kriged(rows))
        table = rows.assign(time=time).set_index(["time", "station"]).to_xarray()
        assert prior.sphere.condition(table, SPECTRUM, **options).time.equals(prior.time)


@pytest.mark.slow
def test_standard_errors_cover_the_scales_of_a_single_field():
    where, truth = stations(100, width=15), sx.SquaredExponential(0.15, variance=4)
    covariance = truth.covariance(angles(where, where)) + 0.09 * np.eye(100)
    model, seeds = sx.SquaredExponential, range(100)
    fits = [drawn(where, covariance, seed=seed).sphere.fit_stations(model) for seed in seeds]
    true = {"length_scale": 0.15, "variance": 4, "mean": 0, "error": 0.3}
    misses = [[abs(getattr(x, k) - true[k]) / x.standard_errors[k] for k in true] for x in fits]
    covered = np.less(misses, 2).mean(axis=0)
    assert covered.min() > 0.88 and covered.mean() == pytest.approx(0.954, abs=0.03)


def test_two_standard_errors_reach_the_end_of_the_profile_likelihood():
    where, model = stations(100, width=15), sx.SquaredExponential
    covariance = model(0.15, variance=4).covariance(angles(where, where)) + 0.09 * np.eye(100)
    observed = drawn(where, covariance)
    fit = observed.sphere.fit_stations(model)
    far = fit.variance + 2 * fit.standard_errors["variance"]

    def loss(x):
        return fit.log_likelihood - log_likelihood([observed], model(x[0], far), x[1], x[2])

    start, options = [fit.length_scale, fit.mean, fit.error], {"fatol": 0.01, "xatol": 0.1}
    assert minimize(loss, start, method="Nelder-Mead", options=options).fun == pytest.approx(2, 0.2)


def test_a_length_in_kilometres_without_its_radius():
    with pytest.warns(UserWarning, match="radius"):
        stations(8).sphere.krige(sx.Matern(1, 637), stations(3, seed=1), error=1)


@pytest.mark.filterwarnings("ignore:these stations do not determine", "ignore:the search")
def test_a_fit_warns_of_a_code_for_gaps():
    observed = series()[3]
    observed[[4, 9, 20]] = -999
    with pytest.warns(UserWarning, match="station s04 .* over 10 standard deviations"):
        observed.sphere.fit_stations(sx.SquaredExponential)


def test_kriging_warns_of_a_forgotten_mean_and_of_swapped_angles():
    observed = series()[3]
    with pytest.warns(UserWarning, match="default mean of 0"):
        (observed + 6).sphere.krige(SPECTRUM, observed, error=0.3)
    (observed + 6).sphere.krige(SPECTRUM, observed, error=0.3, mean=0)
    europe = xr.Dataset(coords={"lat": np.arange(35, 71, 5), "lon": np.arange(-10, 41, 5)})
    observed = stations(30, width=10)
    observed["lat"] = observed.lat + 30
    observed.sphere.krige(SPECTRUM, europe, error=1)
    observed.sphere.krige(SPECTRUM, europe.assign_coords(lon=europe.lon + 100), error=1)
    with pytest.warns(UserWarning, match="lat and lon swapped"):
        observed.rename(lat="lon", lon="lat").sphere.krige(SPECTRUM, europe, error=1)
