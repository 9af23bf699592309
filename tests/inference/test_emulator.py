from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sphxr as sx
from sphxr.inference.emulator.anomalies import Persistence
from sphxr.inference.emulator.fit import cycle, trend_share

LMAX = 7
DEGREES = np.arange(LMAX + 1)
SHAPE = sx.Matern(1, 0.5)
SPECTRUM = SHAPE(DEGREES) / SHAPE.pointwise_variance(LMAX)
TIMESCALE = 4 / np.sqrt(DEGREES + 1)


def series(times, seed=0, **options):
    options.setdefault("grid", sx.Grid.gaussian(16))
    z = sx.red_noise(SPECTRUM, TIMESCALE, times, LMAX, seed=seed, **options).compute()
    lat = np.deg2rad(z.lat.astype(z.dtype))
    field = z * (2 + np.sin(lat)) + 280 + 20 * np.cos(lat)
    return field.rename("tas").drop_attrs(deep=False).assign_attrs(units="K", long_name="air")


@pytest.fixture(scope="module")
def short():
    return series(np.arange(60))


@pytest.mark.parametrize("even", [True, False])
def test_recovery(even):
    count, members = 500, 8
    steps = np.ones(count) if even else np.random.default_rng(0).uniform(0.2, 1.8, count)
    emulator = series(np.cumsum(steps), samples=members).sphere.fit_emulator()
    lat, total = np.deg2rad(emulator.mean.lat), count * members
    spread = 2 + np.sin(lat)
    assert (abs(emulator.mean - 280 - 20 * np.cos(lat)) < 4.5 * spread * np.sqrt(5 / total)).all()
    assert abs(emulator.std / spread - 1).max() < 4.5 * np.sqrt(2.5 / (2 * total))
    rho, draws = np.exp(-1 / TIMESCALE), total * (2 * DEGREES + 1)
    error = np.sqrt(2 * (1 + rho**2) / (1 - rho**2) / draws)
    assert (abs(emulator.spectrum[: LMAX + 1] / SPECTRUM - 1) < 4 * error).all()
    error = TIMESCALE * np.sqrt((1 - rho**2) / draws) / rho
    assert (abs(emulator.timescale[: LMAX + 1] / TIMESCALE - 1) < 4 * error).all()


def test_short_records_are_not_biased_by_their_own_mean():
    times = np.cumsum(np.linspace(0.5, 2, 20))
    covariance = 3 * np.exp(-abs(times[:, None] - times) / 4)
    square = np.trace(covariance) / 20 - covariance.mean()
    change = np.mean(2 * 3 - 2 * np.diag(covariance, 1))
    memory = Persistence.about_a_fit(np.diff(times), np.ptp(times), np.full((20, 1), 20**-0.5), 600)
    found = memory.parameters(square, np.array([change]))
    np.testing.assert_allclose(np.ravel(found), [3, 4], rtol=1e-4)


def test_simulations_are_lazy_and_look_like_the_data(short, no_compute):
    data = short.isel(lat=slice(None, None, -1)).rename(lat="y").astype("float32")
    emulator = data.transpose("lon", "time", "y").chunk(time=7).sphere.fit_emulator()
    with no_compute():
        run = emulator.simulate([0, 0.5, 7], samples=4, seed=1)
    assert (run.name, run.units, run.long_name, run.seed) == ("tas", "K", "air", 1)
    assert (run.dims, run.compute().dtype) == (("time", "sample", "lon", "y"), np.float32)
    assert run.y.equals(data.y)
    part = emulator.simulate([0, 0.5, 7], samples=[2], seed=1, chunks={"time": 1})
    xr.testing.assert_allclose(part, run.sel(sample=[2]))
    assert repr(emulator) == "<Emulator of tas (lon: 32, y: 16), lmax 15>"


@pytest.mark.parametrize(
    "times",
    [
        np.arange(60) * np.timedelta64(6, "h"),
        xr.date_range("2001-01-01", periods=60, freq="6h"),
        xr.date_range("0001-02-25", periods=60, freq="6h", calendar="360_day", use_cftime=True),
    ],
)
def test_kinds_of_time(short, times):
    plain = short.sphere.fit_emulator()
    timed = short.assign_coords(time=times)[::-1].sphere.fit_emulator()
    np.testing.assert_allclose(timed.timescale, plain.timescale * 21600, rtol=1e-9)
    run = timed.simulate(times[:3], seed=1)
    np.testing.assert_allclose(run, plain.simulate([0, 1, 2], seed=1), rtol=1e-9)
    assert (run.time.values == np.asarray(times[:3])).all()
    with pytest.raises(TypeError, match="times are plain numbers"):
        timed.simulate([0, 1])
    with pytest.raises(TypeError, match="fitted on plain numbers"):
        plain.simulate(times)


def test_coefficients_give_coefficients(short):
    run = short.sphere.to_coeffs().sphere.fit_emulator().simulate([0, 1], seed=1)
    assert dict(run.sizes) == {"time": 2, "l": 16, "m": 31}
    assert abs(run.sphere.global_mean() - short.sphere.global_mean().mean()).max() < 4


def test_variance_below_the_resolution_is_warned_of(short):
    noise = short.copy(data=np.random.default_rng(0).normal(size=short.shape))
    with pytest.warns(UserWarning, match="hold only"):
        noise.sphere.fit_emulator()


@pytest.mark.parametrize("covariance", ["isotropic", "empirical"])
def test_a_marker_of_gaps_is_warned_of(short, covariance):
    with pytest.warns(UserWarning, match="-999 lies far from all others"):
        short.where(short.lat > -60, -999).sphere.fit_emulator(covariance=covariance)


def test_points_that_never_change_stay_so():
    emulator = series(np.arange(60), grid=sx.Grid.gaussian(48)).where(lambda x: x.lat < 30, 271.35)
    emulator = emulator.sphere.fit_emulator()
    assert (2 * emulator.spectrum.l + 1) @ emulator.spectrum / (4 * np.pi) == pytest.approx(
        1, abs=0.02
    )
    np.testing.assert_allclose(emulator.simulate([0], seed=0).sel(lat=slice(30, 90)), 271.35)


@pytest.mark.parametrize("grid", [sx.Grid.regular(10), sx.Grid.healpix(8)])
def test_saving_and_loading(grid, tmp_path):
    data = series(np.arange(30), grid=grid).assign_attrs(checked=True, note=None)
    emulator = data.expand_dims(height=[2.0]).sphere.fit_emulator()
    for _ in range(2):
        emulator.to_netcdf(tmp_path / "emulator.nc")
        loaded = sx.Emulator.from_netcdf(tmp_path / "emulator.nc")
    xr.testing.assert_equal(loaded.simulate([0, 1], seed=1), emulator.simulate([0, 1], seed=1))
    assert loaded.simulate([0], seed=1).units == "K"
    assert [path.name for path in tmp_path.iterdir()] == ["emulator.nc"]


def test_a_file_of_format_1_still_gives_its_values(tmp_path):
    path = Path(__file__).with_name("emulator_format_1.nc")
    times = np.array(["2030-01-01", "2030-01-03"], "datetime64[s]")
    run = sx.Emulator.from_netcdf(path).simulate(times, seed=7)
    np.testing.assert_allclose(run[:, 1, 2], [279.8645219542674, 280.2685414796261], rtol=1e-12)
    assert (run.name, run.units) == ("tas", "K")

    saved = xr.load_dataset(path)
    for changed, message in [
        (saved.assign_attrs(sphxr_emulator_format=4), "format 4.*upgrade"),
        (saved.drop_vars("std"), "not a saved emulator: it lacks std"),
        (saved.assign(spectrum=-saved.spectrum), "negative at l = 0"),
        (saved.assign(std=saved["std"] * np.nan), "damaged"),
    ]:
        changed.to_netcdf(tmp_path / "changed.nc")
        with pytest.raises(ValueError, match=message):
            sx.Emulator.from_netcdf(tmp_path / "changed.nc")


def test_trends_and_cycles_are_warned_of(short):
    with pytest.warns(UserWarning, match="has a trend"):
        (short + 0.1 * short.time).sphere.fit_emulator()
    months = xr.date_range("2000-01-01", periods=60, freq="MS")
    seasons = 4 * np.sin(2 * np.pi * short.time / 12) * np.sin(np.deg2rad(short.lat))
    with pytest.warns(UserWarning, match=r"cycle with a period of about 365\.\d days"):
        (short + seasons).assign_coords(time=months).sphere.fit_emulator()
    with pytest.warns(UserWarning, match="trend or cycle"):
        (short + 5 * seasons.roll(time=-3))[:12].sphere.fit_emulator()


@pytest.mark.parametrize("modes", [2, 30])
@pytest.mark.parametrize(("count", "rho"), [(12, 0), (12, 0.4), (40, 0.75), (200, 0), (200, 0.95)])
def test_red_noise_seldom_raises_an_alarm(rho, count, modes):
    rng, times, alarms = np.random.default_rng(0), np.arange(count, dtype=float), 0
    factor = np.linalg.cholesky(rho ** abs(times[:, None] - times))
    for _ in range(100):
        x = factor @ rng.normal(size=(1, count, modes)) / np.arange(1, modes + 1)
        x -= x.mean(axis=1, keepdims=True)
        x /= np.sqrt(np.sum(x**2) / count)
        alarms += trend_share(x, times) + cycle(x, times)[0] > 0
    assert alarms <= 4  # three standard errors above one in a hundred


@pytest.mark.parametrize("period", [2, 2.3, 7.7, 12.6, 40, 120])
@pytest.mark.parametrize("amplitude", [1.5, 100])
def test_cycles_of_any_period_are_found(period, amplitude):
    times = np.arange(120.0)
    x = np.random.default_rng(0).normal(size=(1, 120, 20))
    x[..., 3] += amplitude * np.cos(2 * np.pi * times / period + 1) * 2
    x -= x.mean(axis=1, keepdims=True)
    x /= np.sqrt(np.sum(x**2) / 120)
    share, found = cycle(x, times)
    assert share > 0
    assert abs(120 / found - 120 / period) <= 1


def test_a_climate_model(data):
    raw = xr.open_dataset(data / "TREFHT.B06.57.atm.1890-1999ANN.nc")["TREFHT"].load()
    with pytest.warns(UserWarning, match="has a trend"):
        raw.sphere.fit_emulator()
    trend = xr.polyval(raw.time, raw.polyfit("time", 1).polyfit_coefficients)
    detrended, members = raw - trend + trend.mean("time"), 8
    run = detrended.sphere.fit_emulator().simulate(raw.time, samples=members, seed=0).compute()

    def statistics(field):
        z = (field - field.mean("time")) / detrended.std("time")
        lagged = (z * z.shift(time=1)).mean("time").sphere.global_mean()
        return z.var("time"), z.sphere.power_spectrum().mean("time"), lagged

    _, spectrum, lagged = statistics(detrended)
    variances, spectra, laggeds = statistics(run)
    draws = members * raw.time.size
    assert abs(variances.mean("sample") - 1).max() < 5 * np.sqrt(2.2 / draws)
    error = np.sqrt(3 / (draws * (2 * spectrum.l + 1)))
    assert (abs(spectra.mean("sample") / spectrum - 1) < 4 * error).all()
    assert abs(laggeds.mean() - lagged) < 4 * laggeds.std(ddof=1) / np.sqrt(members)

    # In K the spectrum is that of the data's own z made isotropic, by turning it at random.
    std, rng = detrended.std("time"), np.random.default_rng(0)
    z = ((detrended - detrended.mean("time")) / std).sphere.to_coeffs()
    angles = rng.uniform([0, -1, 0], [360, 1, 360], (z.time.size, 3))
    angles[:, 1] = np.rad2deg(np.arccos(angles[:, 1]))
    turned = xr.concat([one.sphere.rotate(*by) for one, by in zip(z, angles, strict=True)], "time")
    powers = (turned.sphere.to_grid(std) * std).sphere.power_spectrum()
    ours = (run - run.mean("time")).sphere.power_spectrum().mean(["time", "sample"])
    error = powers.std("time") * np.sqrt((1 + 1.5 / members) / z.time.size)
    assert (abs(ours - powers.mean("time")) < 4 * error).all()


def test_a_daily_cycle(data):
    ds = xr.open_dataset(data / "t_in_Celsius_1.nc")
    with pytest.warns(UserWarning) as caught:
        ds.sphere.fit_emulator()
    assert any("period of about 24 hours" in str(warning.message) for warning in caught)


def test_bad_input(short):
    for bad, message in [
        (short.isel(time=0), "dim 'time'"),
        (short[:3], "at least 8 times"),
        (short[[0, *range(20)]], "repeated"),
        (short.assign_coords(time=short.time.where(short.time != 4)), r"time\[4\] is nan"),
        (short.expand_dims(level=2), "also the dim 'level'"),
        (short.where(short.lat < 80), "32 of 512 points"),
        (short * 0 + 0.1, "does not change"),
        (short.sel(lat=slice(0, 50)), "global|regional|globe"),
    ]:
        with pytest.raises(ValueError, match=message):
            bad.sphere.fit_emulator()


def test_times_and_members_under_other_names():
    day, dates = np.timedelta64(1, "D"), xr.date_range("2001-01-01", periods=60).values
    dates = dates + day * (np.arange(60) // 30)
    data = series(np.arange(60), samples=2).drop_vars("noise_step").assign_coords(time=dates)
    expected = data.sphere.fit_emulator().simulate(dates[:2], seed=0)
    text = [str(date)[:19].replace("T", "_").encode() for date in dates]
    forecast = data.rename(time="step", sample="number").assign_coords(step=dates - dates[0])
    for other in (
        data.rename(time="valid_time", sample="member_id").assign_coords(member_id=["a", "b"]),
        data.drop_vars("time").rename(time="Time").to_dataset().assign(Times=("Time", text)),
        data.assign_coords(step=day, valid_time=data.time + day, number=3),
        forecast.assign_coords(time=dates[0], valid_time=("step", dates)),
        forecast.expand_dims(time=dates[:1]),
        forecast,
    ):
        xr.testing.assert_equal(other.sphere.fit_emulator().simulate(dates[:2], seed=0), expected)


def test_numbers_that_are_not_what_they_seem_warn(short):
    months = [100 * year + month for year in range(1979, 1984) for month in range(1, 13)]
    with pytest.warns(UserWarning, match="dates written as digits"):
        short.assign_coords(time=months).sphere.fit_emulator()
    daily = short.assign_coords(time=short.time.assign_attrs(units="days since 2000-01-01"))
    emulator = daily.sphere.fit_emulator()
    emulator.simulate(daily.time)
    with pytest.warns(UserWarning, match="are in hours, but are read as days"):
        emulator.simulate(daily.time.assign_attrs(units="hours since 2000-01-01"))


@pytest.mark.parametrize(
    ("covariance", "powers"), [("isotropic", 0), ("isotropic", 3), ("empirical", 3)]
)
def test_std_allows_for_the_degrees_of_freedom_that_the_fit_takes(covariance, powers):
    times, lmax = np.arange(32), 31
    flat = np.full(lmax + 1, 4 * np.pi / (lmax + 1) ** 2)
    z = sx.red_noise(flat, 0.7, times, seed=0).sphere.to_grid().compute()
    known = xr.Dataset({f"t{k}": (z.time / 32) ** k for k in range(1, powers + 1)}) or None
    emulator = z.sphere.fit_emulator(covariance=covariance, predictors=known)
    # The residuals alone have 0.95 of the variance about a mean, and 0.81 about a cubic.
    error = np.sqrt(2 / 28) / (lmax + 1)
    assert (emulator.std**2).weighted(z.sphere.areas()).mean() == pytest.approx(1, abs=4 * error)


def test_constant_places_are_a_mask():
    z = sx.red_noise(SHAPE, 1.5, np.arange(100), grid=sx.Grid.gaussian(16), seed=0).compute()
    is_land = np.cos(np.radians(z.lat)) * np.sin(3 * np.radians(z.lon)) > 0.4
    expected = z.where(is_land).sphere.fit_emulator(missing="skip")
    found = z.where(is_land, 0).chunk(time=30).sphere.fit_emulator()
    np.testing.assert_allclose(found.spectrum, expected.spectrum, rtol=0.03)
    run = found.simulate([0], samples=400, seed=0).compute()
    ours, own = (xr.corr(x.where(is_land), x.where(is_land).roll(lon=1)) for x in (run, z))
    assert ours == pytest.approx(float(own), abs=0.02)
    assert not run.where(~is_land, 0).any()


@pytest.mark.parametrize("covariance", ["isotropic", "empirical"])
def test_negative_rain_is_warned_of(covariance):
    z = sx.red_noise(SHAPE, 1, np.arange(80), 5, grid=sx.Grid.gaussian(12), seed=0).compute()
    rain = (z + 3).clip(0) ** 3
    with pytest.warns(sx.SphxrWarning, match=r"never negative.* 1\d% .*np.cbrt"):
        rain.sphere.fit_emulator(covariance=covariance)
    np.cbrt(rain).sphere.fit_emulator(covariance=covariance)
