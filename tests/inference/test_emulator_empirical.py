"""Emulators with patterns, predictors, seasons, gaps and several variables, on known truths."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import sphxr as sx
from sphxr.inference.emulator.anomalies import Persistence
from sphxr.inference.emulator.systems import patch_weights

LAT = xr.DataArray(np.arange(-78.75, 90, 22.5), dims="lat", attrs={"units": "degrees_north"})
LON = xr.DataArray(np.arange(0, 360, 22.5), dims="lon", attrs={"units": "degrees_east"})
THETA, PHI = np.deg2rad(np.meshgrid(LAT, LON, indexing="ij")).reshape(2, -1)
POINTS = np.array([np.cos(THETA) * np.cos(PHI), np.cos(THETA) * np.sin(PHI), np.sin(THETA)]).T
LOCAL = np.exp((POINTS @ POINTS.T - 1) / 0.5**2)
SEESAW = 0.8 * np.cos(THETA) ** 2 * np.cos(PHI)  # ties opposite sides of the equator together
TELECONNECTED = np.outer(SEESAW, SEESAW) + LOCAL**4 * np.sqrt(np.outer(*[1 - SEESAW**2] * 2))
EMPIRICAL = {"covariance": "empirical"}


def weather(times, rho=0.3, correlation=LOCAL, seed=0):
    """Return a series of unit variance, with the lag-one correlation `rho`."""
    times = np.arange(times) if isinstance(times, int) else times
    factor = np.linalg.cholesky(correlation + 1e-9 * np.eye(THETA.size))
    kicks = np.random.default_rng(seed).normal(size=(len(times) + 50, THETA.size)) @ factor.T
    values = lfilter([np.sqrt(1 - rho**2)], [1, -rho], kicks, axis=0)[50:]
    coords = {"time": times, "lat": LAT, "lon": LON}
    return xr.DataArray(values.reshape(-1, LAT.size, LON.size), coords, list(coords))


def columns(run):
    return run.values.reshape(-1, THETA.size)


def lagged(run):
    return xr.corr(run, run.shift(time=1), ["time", "sample"])


def rms(values):
    return np.sqrt(np.mean(np.square(np.asarray(values))))


def ramp(times, name="warming"):
    return xr.DataArray(np.linspace(0, 1, len(times)), {"time": times}, "time", name)


@pytest.fixture(scope="module")
def full():
    """An emulator with every option, and its predictor."""
    months = xr.date_range("2000-01-01", periods=72, freq="MS")
    warming, tas = ramp(months), weather(months, correlation=TELECONNECTED)
    data = xr.Dataset({"tas": 280 + tas + warming, "pr": tas + weather(months, seed=1)})
    data["tas"] = data.tas.where(data.lat > -50).assign_attrs(units="K")
    options = {"predictors": warming, "seasonal": True, "missing": "skip"}
    return data.sphere.fit_emulator(**EMPIRICAL, **options), warming


@pytest.mark.parametrize(("count", "error"), [(80, 0.9), (600, 1.1)])
def test_correlations_beat_a_short_records_own_and_match_a_long_ones(count, error):
    data = 3 * weather(count, correlation=TELECONNECTED)
    emulator = data.sphere.fit_emulator(**EMPIRICAL)
    run = emulator.simulate(np.arange(40) * 3, samples=200, seed=0).compute()
    ours, own = (np.corrcoef(columns(x).T) - TELECONNECTED for x in (run, data))
    assert rms(ours) < error * rms(own)
    assert abs(ours[64, 72]) < 3 / np.sqrt(count)  # of -0.59, half the globe apart
    assert abs(run.std(["time", "sample"]) / emulator.std - 1).max() < 4.5 / np.sqrt(2 * 8000)
    assert abs(emulator.std.mean() / 3 - 1) < 0.8 / np.sqrt(count)
    assert "global pattern" in repr(emulator)


def test_a_long_record_of_many_patterns_keeps_its_variance():
    data = sx.zeros(15).sphere.to_grid().expand_dims(time=np.arange(500))
    data = data.copy(data=np.random.default_rng(0).normal(size=data.shape))
    run = data.sphere.fit_emulator(**EMPIRICAL).simulate([0], samples=60, seed=0)
    assert abs(run.var("sample", ddof=1).mean() - 1) < 0.04


def test_memory_differs_by_place_and_holds_at_any_step():
    data = xr.where(weather(1).lat > 0, weather(900, 0.85), weather(900, 0.1, seed=1))
    emulator = data.sphere.fit_emulator(**EMPIRICAL)
    for step in (0.5, 1, 3):
        found = lagged(emulator.simulate(step * np.arange(40), samples=40, seed=0).compute())
        assert found.sel(lat=slice(0, 90)).mean() == pytest.approx(0.85**step, abs=0.04)
        if step >= 1:
            assert found.sel(lat=slice(-90, 0)).mean() == pytest.approx(0.1**step, abs=0.04)


def test_memory_differs_by_pattern():
    slow = weather(900, 0.9, seed=1)[:, 0, 0].drop_vars(["lat", "lon"])
    fast = weather(900, 0, LOCAL**4)
    data = fast + slow * fast[0].copy(data=2 * SEESAW.reshape(8, 16)).drop_vars("time")
    run = data.sphere.fit_emulator(**EMPIRICAL).simulate(np.arange(300), samples=8, seed=0)
    ours, own = (x.isel(lat=4, lon=0).compute() for x in (run, data))
    # With one timescale for the place, the correlation at lag 3 would be about 0.2 lower.
    for lag in (1, 3):
        found, expected = (float(xr.corr(x, x.shift(time=lag))) for x in (ours, own))
        assert found == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("covariance", ["empirical", "isotropic"])
def test_variables_of_unlike_memory_keep_their_correlation_from_the_start(covariance):
    smooth = np.exp(POINTS @ POINTS.T - 1) if covariance == "isotropic" else LOCAL
    slow, fast = weather(700, 0.8, smooth), weather(700, 0, smooth, seed=1)
    data = xr.Dataset({"tas": slow, "pr": 1e-5 * (0.8 * fast - 0.6 * slow), "land": slow[0] > 0})
    emulator = data.sphere.fit_emulator(covariance=covariance)
    run = emulator.simulate(np.arange(12), samples=200, seed=0).compute()
    assert list(run) == list(emulator.mean) == ["tas", "pr"]
    for time in (0, 11):
        found = xr.corr(run.tas[time], run.pr[time], "sample").mean()
        assert found == pytest.approx(-0.6, abs=0.06)
    assert run.pr.std() == pytest.approx(1e-5, rel=0.08)
    assert [lagged(run[name]).mean() for name in run] == pytest.approx([0.8, 0.288], abs=0.05)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(5, 180))
def test_patches_keep_every_variance_and_end_at_twice_their_radius(radius):
    psi = patch_weights(POINTS, radius).toarray()
    np.testing.assert_allclose((psi**2).sum(axis=1), 1)
    apart = np.rad2deg(np.arccos((POINTS @ POINTS.T).clip(-1, 1))) > 2 * radius
    assert not (psi @ psi.T)[apart].any()


def test_what_a_regression_leaves_of_red_noise():
    times, basis = (
        np.cumsum(np.linspace(0.5, 2, 15)),
        np.linalg.qr(np.vander(np.arange(30.0), 3))[0],
    )
    covariance = np.kron(np.eye(2), 3 * np.exp(-abs(times[:, None] - times) / 2))
    leave = np.eye(30) - basis @ basis.T
    steps = np.concatenate([np.diff(times), [np.inf], np.diff(times)])
    changes = np.diff(leave, axis=0)[np.isfinite(steps)]
    square, change = (np.trace(x @ covariance @ x.T) / len(x) for x in (leave, changes))
    found = Persistence.about_a_fit(steps, np.ptp(times), basis).parameters(
        square, np.array([change])
    )
    np.testing.assert_allclose(np.ravel(found), [3, 2], rtol=2e-3)


def test_runs_of_their_own_length_and_scenario_are_pooled():
    years = np.arange(1900, 1960)
    warming = ramp(years) * xr.DataArray([1, 4], {"member_id": ["low", "high"]})
    known = xr.Dataset({"warming": warming, "dust": np.sin(ramp(years) * 40) ** 8})
    noise = xr.concat([weather(years, seed=seed) for seed in (0, 1)], warming.member_id)
    data = 0.01 * noise + (2 + noise.lat / 90) * known.warming - 3 * known.dust + 280
    data = data.where((data.time < 1940) | (data.member_id == "high"))
    known = known.sel(member_id=["high", "low"])
    emulator = data.sphere.fit_emulator(**EMPIRICAL, predictors=known, missing="skip")
    assert emulator.std.mean() == pytest.approx(0.01, rel=0.08)

    future = xr.Dataset({"dust": ("time", [0, 1]), "warming": ("time", [2, 6])}, {"time": [0, 10]})
    future["warming"] = future.warming * xr.DataArray([1, 0, 2], {"sample": [7, 8, 9]})
    run = emulator.simulate([5], samples=[9, 7], seed=0, predictors=future)
    expected = (2 + run.lat / 90) * xr.DataArray([8, 4], dims="sample") - 1.5 + 280
    assert abs(run - expected).max() < 0.06


@pytest.mark.parametrize(
    ("freq", "years", "calendar"), [("MS", 40, "standard"), ("3D", 9, "360_day")]
)
def test_mean_response_and_spread_follow_the_year(freq, years, calendar):
    def truth(time, warming):
        phase = (time.dt.month - 0.5) / 12 if freq == "MS" else time.dt.decimal_year
        cycle = np.cos(2 * np.pi * phase)
        return 10 * cycle + (3 + 2 * cycle) * warming, 0.1 * (2 + cycle)

    dates = xr.date_range("2001", str(2001 + years), freq=freq, calendar=calendar)[:-1]
    z = weather(dates)
    annual = ramp(xr.date_range("2001", periods=years, freq="YS"))
    mean, spread = truth(z.time, (z.time.dt.year - 2001) / (years - 1))
    emulator = (mean + spread * z).sphere.fit_emulator(
        **EMPIRICAL, predictors=annual, seasonal=True
    )

    later = xr.date_range("2300", periods=12, freq="MS", calendar="noleap")
    scenario = xr.DataArray([0.8], {"year": [2300]})
    run = emulator.simulate(later, samples=50, seed=0, predictors=scenario).compute()
    mean, spread = truth(run.time, 0.8)
    assert abs(run.mean(["sample", "lat", "lon"]) - mean).max() < 0.12
    assert abs(np.sqrt(run.var("sample", ddof=1).mean(["lat", "lon"])) / spread - 1).max() < 0.13


def test_what_is_frozen_for_part_of_the_year_stays_so():
    data = weather(xr.date_range("2001", periods=96, freq="MS"))
    data = data.where((data.time.dt.month > 3) | (data.lat < 60), 271.35)
    run = data.sphere.fit_emulator(**EMPIRICAL, seasonal=True).simulate(data.time[:12], seed=0)
    np.testing.assert_allclose(run[:3, -1], 271.35)
    assert run[3:, -1].std() > 0.3


def test_isotropic_variables_under_masks_of_their_own():
    spectrum = sx.Matern(2, 0.5)
    z = sx.red_noise(spectrum, 2, np.arange(300), grid=sx.Grid.gaussian(12), seed=0).compute()
    is_land = (z.lon < 100) & (abs(z.lat) < 50)
    for data in (z.where(is_land), xr.Dataset({"a": z.where(is_land), "b": z.where(~is_land)})):
        run = data.sphere.fit_emulator(missing="skip").simulate([0, 1], samples=600, seed=0)
        run = run.compute() if isinstance(run, xr.DataArray) else run["a"].compute()
        assert (run.notnull() == is_land).all()
        for statistic in (
            lambda x: (x * x).mean(),
            lambda x: (x * x.shift(time=1)).mean(),
            lambda x: (x * x.shift(lon=2)).mean(),
        ):
            assert statistic(run) == pytest.approx(float(statistic(z.where(is_land))), abs=0.08)


def test_places_with_gaps():
    data = weather(100) + 5 * ramp(np.arange(100))
    data[:8, 0, 0] = data[:30, 0, 1] = data[:, 1] = np.nan
    options = {**EMPIRICAL, "predictors": ramp(data.time.values)}
    with pytest.raises(ValueError, match=r"18 of 128 points.*missing='skip'"):
        data.sphere.fit_emulator(**options)
    with pytest.warns(UserWarning, match="^1 points"):
        emulator = data.sphere.fit_emulator(**options, missing="skip")
    assert emulator.mean.isnull().sum() == emulator.timescale.isnull().sum() == 17
    line = np.polyfit(np.arange(8, 100), data[8:, 0, 0], 1)
    assert emulator.mean[0, 0] == pytest.approx(np.polyval(line, 49.5))


def test_any_mesh_and_order_gives_the_same_emulator():
    data = weather(40).astype("float32").rename("tas")
    expected = data.sphere.fit_emulator(**EMPIRICAL).simulate(0, seed=0)
    assert (expected.dims, expected.dtype, expected.name) == (("lat", "lon"), np.float32, "tas")
    stacked = data.stack(cell=["lat", "lon"]).chunk(time=7).isel(time=slice(None, None, -1))
    run = stacked.sphere.fit_emulator(**EMPIRICAL).simulate(0, seed=0)
    np.testing.assert_allclose(run, expected.values.ravel(), atol=0.01)
    for other in (data.transpose("lon", "time", "lat"), data[:, 2:6, :6]):
        emulator = other.sphere.fit_emulator(**EMPIRICAL)
        xr.testing.assert_allclose(emulator.mean, other.mean("time").astype(float), atol=1e-6)
        assert emulator.simulate([0], seed=0).dims[1:] == emulator.mean.dims


def test_members_are_lazy_and_the_same_in_any_subset_or_store(full, no_compute, tmp_path):
    emulator, warming = full
    times, options = warming.time[[0, 1, 2, 9, 30]], {"seed": 3, "predictors": warming}
    with no_compute():
        run = emulator.simulate(times, samples=5, **options)
    part = emulator.simulate(times[:4], samples=[4, 0], chunks={"time": 1, "sample": 1}, **options)
    xr.testing.assert_identical(part, run.isel(time=slice(4), sample=[4, 0]))
    xr.testing.assert_equal(emulator.simulate(times, **options), run.isel(sample=0, drop=True))
    part.sphere.to_zarr(tmp_path / "run.zarr")
    xr.testing.assert_equal(sx.open_zarr(tmp_path / "run.zarr"), part)
    assert (run.tas.units, run.tas.seed) == ("K", 3)


def test_files(full, tmp_path):
    path, smooth = tmp_path / "emulator.nc", weather(40, correlation=np.exp(POINTS @ POINTS.T - 1))
    pair = xr.Dataset({"a": smooth, "b": smooth.roll(lon=3)})
    for emulator, times, version in [
        (smooth.sphere.fit_emulator(missing="skip"), [0, 1], 1),
        (pair.sphere.fit_emulator(), [0, 1], 2),
        (full[0], full[1].time[:2], 2),
    ]:
        options = {"seed": 1, "predictors": full[1] if emulator is full[0] else None}
        emulator.to_netcdf(path)
        loaded, saved = sx.Emulator.from_netcdf(path), xr.load_dataset(path)
        assert saved.sphxr_emulator_format == version
        xr.testing.assert_identical(*(x.simulate(times, **options) for x in (loaded, emulator)))
    for changed, message in [
        (saved.drop_vars("patterns"), "lacks patterns"),
        (saved.isel(term=slice(3)), "damaged.*terms"),
        (saved.assign(seasonal_std=-saved.seasonal_std), "damaged"),
        (saved.assign(timescale=saved.timescale * 0), "damaged"),
    ]:
        changed.to_netcdf(path)
        with pytest.raises(ValueError, match=message):
            sx.Emulator.from_netcdf(path)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("empirical", [0.9719974841, 1.213718256, -0.1580250653, 1.036836494]),
        ("isotropic", [1.459698218, 2.659886685, -0.2774748624, 1.62257383]),
    ],
)
def test_files_of_format_2_still_give_their_values(name, expected):
    emulator = sx.Emulator.from_netcdf(Path(__file__).with_name(f"emulator_format_2_{name}.nc"))
    times = np.array(["2030-01-01", "2030-02-01", "2030-09-01"], "datetime64[s]")
    run = emulator.simulate(times, seed=7, predictors=ramp(times))
    np.testing.assert_allclose(run.to_dataarray()[:, 1:, 2, 3].values.ravel(), expected, rtol=1e-7)


def test_a_trend_is_warned_of_and_red_noise_seldom():
    with pytest.warns(UserWarning, match="has a trend.*predictors="):
        (weather(60) + 2 * ramp(np.arange(60))).sphere.fit_emulator(**EMPIRICAL)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(6):
            weather(50, 0.6, seed=seed).sphere.fit_emulator(**EMPIRICAL)
    assert len(caught) <= 1


def test_refused_fits():
    data = weather(xr.date_range("2001", periods=36, freq="MS"))
    line, month = ramp(data.time.values), data.time.dt.month
    for series, options, message in [
        (data[:5], {}, "at least 8 times"),
        (data[:8], {"predictors": line}, "too short.*at least 9"),
        (data[:20], {"seasonal": True}, "too short.*month 9"),
        (data[::3], {"seasonal": True}, "monthly or finer"),
        (weather(36), {"seasonal": True}, "needs dates"),
        (data, {"predictors": xr.Dataset({"a": line, "b": 2 * line + 1})}, "'b' is collinear.*'a'"),
        (data, {"predictors": 0 * line + 0.1}, "collinear with a constant"),
        (data, {"predictors": month, "seasonal": True}, "collinear with the seasons"),
        (data, {"predictors": line[:-1]}, "does not cover.*2003-12-01"),
        (data, {"predictors": line.where(month != 3)}, "no value at 3 of them"),
        (data, {"predictors": line.drop_isel(time=5)}, "does not cover"),
        (data, {"predictors": ramp(np.arange(36))}, "runs over numbers"),
        (data, {"predictors": data}, "must run over 'time'"),
        (data, {"predictors": line.expand_dims(sample=[1, 2])}, "given for the members"),
        (data, {"missing": "fill"}, "missing='skip'"),
        (xr.Dataset({"a": data, "b": 0 * data}), {}, "'b' does not change"),
        (xr.Dataset({"a": data, "b": data.expand_dims(level=2)}), {}, "on one grid"),
    ]:
        with pytest.raises(ValueError, match=message):
            series.sphere.fit_emulator(**EMPIRICAL, **options)
    with pytest.warns(UserWarning, match="finer times"):
        data[::3].sphere.fit_emulator(**EMPIRICAL, predictors=line)


def test_refused_simulations(full):
    emulator, warming = full
    for predictors, message in [
        (None, r"fitted with the predictors \['warming'\]"),
        (warming.to_dataset(name="other"), "lacks"),
        (warming[1:], "does not cover"),
    ]:
        with pytest.raises(ValueError, match=message):
            emulator.simulate(warming.time, predictors=predictors)
    with pytest.warns(UserWarning, match="baseline"):
        emulator.simulate(warming.time, predictors=warming + 288)
    with pytest.raises(ValueError, match="without predictors"):
        weather(20).sphere.fit_emulator(**EMPIRICAL).simulate([0], predictors=ramp([0]))
    with pytest.raises(AttributeError, match="no spectrum"):
        _ = emulator.spectrum


def test_a_grid_with_a_hole():
    z = sx.red_noise(sx.Matern(2, 0.6), 1, np.arange(60), grid=sx.Grid.healpix(8), seed=0)
    ocean = z.isel(cell=z.lat.values > -45).compute()
    with pytest.raises(ValueError, match="fit_emulator takes a grid with holes"):
        ocean.sphere.fit_emulator()
    for options in ({"missing": "skip"}, EMPIRICAL):
        run = ocean.sphere.fit_emulator(**options).simulate([0], samples=100, seed=0)
        assert float(run.std()) == pytest.approx(float(ocean.std()), rel=0.1)


def test_an_unsmoothed_global_mean_as_predictor_warns():
    series = sx.red_noise(sx.Matern(1, 0.5), 2, np.arange(60), 7, seed=0).sphere.to_grid().compute()
    series = series + series.time / 30
    mean = series.weighted(np.cos(np.deg2rad(series.lat))).mean(["lat", "lon"])
    with pytest.warns(UserWarning, match="even its weather"):
        series.sphere.fit_emulator(covariance="empirical", predictors=mean)
    smooth = mean.rolling(time=11, center=True, min_periods=1).mean()
    series.sphere.fit_emulator(covariance="empirical", predictors=smooth)
    (series - mean).sphere.fit_emulator(covariance="empirical", predictors=smooth)


def test_predictors_that_were_computed_from_the_time_axis():
    data = weather(xr.date_range("2001", periods=60, freq="MS"))
    about = {"standard_name": "time", "axis": "T"}
    pulse = (data.time.dt.year == 2003) * 1.0
    known = xr.Dataset({"warming": ramp(data.time.values), "pulse": pulse.assign_attrs(about)})
    emulator = (data - 10 * pulse).sphere.fit_emulator(**EMPIRICAL, predictors=known)
    run = emulator.simulate(data.time[24:36], predictors=known, samples=9, seed=0)
    assert run.mean() == pytest.approx(-10, abs=0.5)
    with pytest.warns(sx.SphxrWarning, match="'age' is left out"):
        data.sphere.fit_emulator(**EMPIRICAL, predictors=known.assign(age=data.time - data.time[0]))


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_means_that_are_stamped_at_the_end_of_their_bounds(calendar):
    edges = xr.date_range("2001", periods=49, freq="MS", calendar=calendar)
    data = weather(edges[1:]).to_dataset(name="tas")
    data["time_bnds"] = ("time", "nb"), np.c_[edges[:-1], edges[1:]]
    with pytest.warns(sx.SphxrWarning, match="ends of their bounds"):
        data.sphere.fit_emulator(**EMPIRICAL, seasonal=True)
    annual = xr.DataArray([0, 1, 3, 2, 4], {"year": range(2001, 2006)})
    with pytest.warns(sx.SphxrWarning, match="ends of their bounds"):
        data.sphere.fit_emulator(**EMPIRICAL, predictors=annual)
    data.sphere.fit_emulator(**EMPIRICAL)
    for times in (data.time_bnds.mean(data.time_bnds.dims[1]), edges[:-1]):
        data.assign_coords(time=times).sphere.fit_emulator(**EMPIRICAL, seasonal=True)


@pytest.mark.parametrize("places", [[3], [3, 70], [3, 70, 101], list(range(64, 72))])
def test_places_that_span_no_area(places):
    data = 2 * weather(400).stack(site=["lat", "lon"]).reset_index("site").isel(site=places)
    run = data.sphere.fit_emulator(**EMPIRICAL).simulate([0], samples=4000, seed=0)
    np.testing.assert_allclose(np.cov(run[0].values.T), np.cov(data.values.T), atol=0.5)
