"""Dynamic emulators, continued runs and forecasts, against systems whose answers are known."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import sphxr as sx

GRID = sx.Grid.gaussian(6)
MONTHS = xr.date_range("1900", periods=960, freq="MS")
TURN, KEPT = 2 * np.pi / 24, 0.95  # of the oscillation, in each step

pytestmark = pytest.mark.filterwarnings("ignore:an isotropic emulator fills its masked places")


def weather(times, timescale, seed=0, spectrum=None, **options):
    spectrum = spectrum or sx.Matern(1.5, 0.5)
    z = sx.red_noise(spectrum, timescale, times, 4, grid=GRID, seed=seed, **options).compute()
    return z.drop_vars("noise_step").drop_attrs(deep=False) / np.sqrt(
        spectrum.pointwise_variance(4)
    )


def wave(times, seed=0):
    """Return a damped wave that travels east, plus weather, and the wave's complex amplitude."""
    kicks = np.random.default_rng(seed).normal(size=(len(times) + 100, 2)) @ [1, 1j]
    amplitude = lfilter([np.sqrt(1 - KEPT**2)], [1, -KEPT * np.exp(1j * TURN)], kicks)[100:]
    noise = weather(np.arange(len(times)), 0.7, seed).assign_coords(time=times)
    shape = np.cos(np.radians(noise.lat)) * np.exp(-1j * np.radians(noise.lon))
    signal = xr.DataArray(amplitude, {"time": times}) * shape
    return (0.3 * noise + signal.real).rename("sst").assign_attrs(units="K"), signal


@pytest.fixture(scope="module")
def swinging():
    data, signal = wave(MONTHS)
    return data.sphere.fit_emulator(covariance="dynamic"), data, signal


@pytest.fixture(scope="module")
def everything():
    """Two masked variables with seasons, a predictor and two timescales, in two runs."""
    warming = xr.DataArray(np.linspace(0, 1, 400), {"time": MONTHS[:400]}, "time", "warming")
    times, cycle = MONTHS[:360], np.cos(warming.time.dt.month * np.pi / 6)
    fast, slow = (weather(times, tau, seed, samples=2) for seed, tau in enumerate(["20D", "600D"]))
    first = (wave(times)[0] + fast + slow) * (2 + cycle) + 5 * cycle + 3 * warming
    data = xr.Dataset({"a": first.where(fast.lat > -40), "b": fast - slow + 280})
    options = {"predictors": warming, "seasonal": True, "missing": "skip"}
    kinds = "isotropic", "empirical", "dynamic"
    return {x: data.sphere.fit_emulator(covariance=x, **options) for x in kinds}, data, warming


def test_a_travelling_wave_swings_and_is_forecast(swinging):
    emulator, _, _ = swinging
    assert "dynamic with" in repr(emulator) and "coupled with" in repr(emulator)
    run = emulator.simulate(MONTHS[:13], samples=3000, seed=0).isel(lat=3).compute()
    share = 0.944 / (0.944 + 0.09)  # cos² lat, beside the weather's variance
    for lag, shift in [(12, 0), (6, 0), (6, 3), (6, -3)]:
        found = xr.corr(run[0], run[lag].roll(lon=-shift), "sample").mean()
        expected = share * KEPT**lag * np.cos(lag * TURN - shift * np.pi / 6)
        assert found == pytest.approx(expected, abs=0.1)
    assert abs(run.std("sample") / emulator.std[3] - 1).max() < 4.5 / np.sqrt(6000)

    other, signal = wave(MONTHS[:200], seed=1)
    outlook = emulator.forecast(other, [6, 12]).isel(init=slice(20, None)).compute()
    best = (signal.rename(time="init") * (KEPT * np.exp(1j * TURN)) ** outlook.lead).real
    assert np.sqrt(((outlook["mean"] - best) ** 2).mean()) < 0.17
    left = np.cos(np.radians(other.lat)) ** 2 * (1 - KEPT ** (2 * outlook.lead)) + 0.09
    assert abs((outlook["std"] ** 2 / left).mean(["init", "lat", "lon"]) - 1).max() < 0.15


def test_the_operator_follows_the_seasons():
    kept = np.where(np.isin(MONTHS.month, [2, 3, 4, 5, 6, 7]), 0.3, 0.9)
    index, kicks = [0.0], np.random.default_rng(0).normal(size=MONTHS.size)
    for rho, kick in zip(kept, kicks, strict=True):
        index.append(rho * index[-1] + np.sqrt(1 - rho**2) * kick)
    data = 0.3 * weather(MONTHS, "9D") + xr.DataArray(index[1:], {"time": MONTHS})
    emulator = data.sphere.fit_emulator(covariance="dynamic", seasonal=True)
    run = emulator.simulate(MONTHS[:12], samples=3000, seed=0).sphere.global_mean().compute()
    lagged = xr.corr(run, run.shift(time=1), "sample")
    assert lagged[3:5].mean() == pytest.approx(0.3, abs=0.15)
    assert lagged[9:11].mean() == pytest.approx(0.9, abs=0.08)
    assert abs(run.std("sample") - 1).max() < 0.2


def test_two_timescales_give_long_means_their_variance():
    steps = np.arange(3000)
    data = 0.8 * weather(steps, 1.5) + 0.6 * weather(steps, 20, seed=1)
    emulator = data.sphere.fit_emulator(covariance="dynamic")
    run = emulator.simulate(steps[:150], samples=100, seed=0).compute()
    for length in (1, 15, 150):  # with one timescale, the last would have a third of it
        found = run[:length].mean("time").var("sample").mean()
        own = data.rolling(time=length).mean().var("time").mean()
        assert found == pytest.approx(float(own), rel=0.2)


@pytest.mark.parametrize("count", [8, 30])
def test_a_short_record_falls_back_to_red_noise(count):
    data = weather(np.arange(count), 0.7)
    emulator = data.sphere.fit_emulator(covariance="dynamic")
    assert "uncoupled" in repr(emulator) and "slow" not in repr(emulator)
    plain = data.sphere.fit_emulator(covariance="empirical")
    xr.testing.assert_allclose(emulator.std, plain.std)


def test_an_emulator_without_global_patterns_goes_on_from_a_map():
    data = weather(np.arange(8), 0.7)
    emulator = data.sphere.fit_emulator(covariance="empirical")
    assert "0 global patterns" in repr(emulator)
    kept = np.exp(-1 / emulator.timescale)
    mean = emulator.mean + kept * (data[-1] - emulator.mean)
    std = emulator.std * np.sqrt(1 - kept**2)
    outlook = emulator.forecast(data, 1).isel(init=-1, lead=0)
    np.testing.assert_allclose([outlook["mean"], outlook["std"]], [mean, std], rtol=1e-3)
    run = emulator.simulate(8, initial=data, samples=400, seed=0)
    assert abs((run.mean("sample") - mean) / std).max() < 4.5 / np.sqrt(400)


@pytest.mark.filterwarnings("ignore::sphxr.SphxrWarning")
@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.floats(1, 1.02), st.floats(0, np.pi))
def test_what_grows_or_never_fades_still_gives_a_stable_model(growth, turn):
    noise = weather(np.arange(100), 1)[:, 2:4, ::3]
    data = 0.01 * noise + growth**noise.time * np.cos(turn * noise.time - np.radians(noise.lon))
    emulator = data.sphere.fit_emulator(covariance="dynamic")
    run = emulator.simulate([10**5], initial=data, samples=500, seed=0)
    assert abs(run.std("sample") / emulator.std - 1).max() < 4.5 / np.sqrt(1000)


@pytest.mark.parametrize("covariance", ["isotropic", "empirical", "dynamic"])
def test_forecasts_of_red_noise(covariance):
    data = 2 * weather(np.arange(1500), 3) + 10
    outlook = data.sphere.fit_emulator(covariance=covariance).forecast(data[-30:], [0, 1, 4])
    assert outlook["mean"].dims == ("init", "lead", "lat", "lon") and not outlook.lead.attrs
    kept, outlook = np.exp(-outlook.lead / 3), outlook.compute()
    expected = 10 + kept * (data[-30:].rename(time="init") - 10)
    assert np.sqrt(((outlook["mean"] - expected) ** 2).mean()) < 0.12
    assert abs(outlook["mean"] - expected).sel(lead=0).max() < 0.1
    assert abs(outlook["std"].mean(["lat", "lon"]) - 2 * np.sqrt(1 - kept**2)).max() < 0.07


@pytest.mark.parametrize(
    ("covariance", "past"),
    [("isotropic", 20), ("empirical", 20), ("dynamic", 20), ("dynamic", 1), ("dynamic", "gaps")],
)
def test_members_have_the_forecasts_mean_and_spread(everything, covariance, past):
    emulators, data, warming = everything
    emulator, history = emulators[covariance], data.isel(sample=1, drop=True)
    if past == "gaps":
        history = history.where((history.time < history.time[-2]) | (history.lon < 170))
    history = history.isel(time=slice(-1 if past == 1 else -20, None))
    outlook = emulator.forecast(history, [1, 2, 7], predictors=warming).isel(init=-1).compute()
    times, members = outlook.valid_time.values, 2000
    run = emulator.simulate(times, initial=history, samples=members, seed=0, predictors=warming)
    mean, std = (
        outlook.sel(statistic=x).rename(lead="time").assign_coords(time=times)
        for x in ("mean", "std")
    )
    scores = ((run - mean) / std).to_dataarray().compute()
    assert abs(scores.mean("sample")).max() < 4.5 / np.sqrt(members)
    assert abs(scores.std("sample") - 1).max() < 4.5 / np.sqrt(2 * members)
    assert (run.a.isnull() == (run.lat < -40)).all() and (std.a.isnull() == (std.lat < -40)).all()


@pytest.mark.parametrize("covariance", ["isotropic", "empirical", "dynamic"])
def test_a_continued_run_has_the_law_of_an_unbroken_one(everything, covariance):
    emulator, options = everything[0][covariance], {"seed": 5, "predictors": everything[2]}
    whole = emulator.simulate(MONTHS[:8], samples=250, **options).compute()
    rest = emulator.simulate(MONTHS[4:8], initial=whole.isel(time=slice(4)), **options).compute()
    assert rest.noise_step.values.tolist() == [4, 5, 6, 7]
    joined = xr.concat([whole.isel(time=slice(4)), rest], "time").to_dataarray()
    whole = whole.to_dataarray()
    for time in (4, 7):
        ours, right = (
            xr.corr(x[:, 3], x[:, time], "sample").mean(["lat", "lon"]) for x in (joined, whole)
        )
        np.testing.assert_allclose(ours, right, atol=0.04)
        ratio = (joined[:, time].var("sample") / whole[:, time].var("sample")).mean(["lat", "lon"])
        np.testing.assert_allclose(ratio, 1, atol=0.07)
    earlier, later = (joined[:, i + 1] - joined[:, i] for i in (0, 4))
    assert abs(xr.corr(earlier, later, "sample").mean()) < 0.1


@pytest.mark.parametrize("covariance", ["isotropic", "dynamic"])
def test_members_keep_their_labels_and_values_in_any_subset(everything, covariance, no_compute):
    emulators, data, warming = everything
    data = data.isel(time=slice(5)).rename(sample="member_id").assign_coords(member_id=["r1", "r2"])

    def continued(initial, **options):
        return emulators[covariance].simulate(
            MONTHS[[5, 6, 20]], initial=initial, seed=1, predictors=warming, **options
        )

    with no_compute():
        both = continued(data.chunk(time=2))
        outlook = emulators[covariance].forecast(data.chunk(time=2), 1, predictors=warming)
    assert both.a.dims == ("time", "member_id", "lat", "lon")
    assert outlook.a.dims == ("statistic", "init", "lead", "member_id", "lat", "lon")
    xr.testing.assert_allclose(
        continued(data.sel(member_id="r2"), chunks={"time": 1}), both.sel(member_id="r2"), atol=1e-6
    )
    with pytest.raises(ValueError, match="2 members along 'member_id'"):
        continued(data, samples=5)


def test_one_series_starts_members_whose_predictors_differ(everything):
    emulators, data, warming = everything
    known = warming + xr.DataArray([0, 0.5], {"sample": [3, 4]})
    options = {"times": MONTHS[5], "initial": data.isel(time=slice(5), sample=0), "seed": 0}
    both = emulators["dynamic"].simulate(samples=[3, 4], predictors=known, **options)
    alone = emulators["dynamic"].simulate(samples=[4], predictors=known.sel(sample=4), **options)
    xr.testing.assert_allclose(both.sel(sample=[4]), alone, atol=1e-6)


def test_an_isotropic_forecast_beside_a_mask_says_that_its_spread_is_small(everything):
    emulators, data, warming = everything
    with pytest.warns(sx.SphxrWarning, match="an eighth too small"):
        emulators["isotropic"].forecast(data.isel(time=[0]), 1, predictors=warming).compute()


def test_a_forecast_sees_nothing_later_in_any_blocks(swinging, monkeypatch, tmp_path):
    emulator, data, _ = swinging
    early = emulator.forecast(data[:30], [1, 5]).compute()
    monkeypatch.setattr("sphxr.core.limits.BLOCK_BYTES", 1)
    late = emulator.forecast(data.where(data.time <= data.time[29], 1)[:50], [1, 5])
    assert len(late["mean"].chunks[0]) > 5
    xr.testing.assert_identical(late.isel(init=slice(30)), early)
    early.to_netcdf(tmp_path / "forecast.nc")
    assert (early["mean"].units, early["std"].units, early.lead.units) == ("K", "K", "months")


@pytest.mark.parametrize(
    ("freq", "calendar", "units"),
    [
        ("ME", "standard", "months"),
        ("YS", "noleap", "years"),
        ("D", "360_day", "days"),
        ("6h", "standard", None),
    ],
)
def test_valid_times_follow_the_calendar(freq, calendar, units):
    times = xr.date_range("2000", periods=40, freq=freq, calendar=calendar)
    data = weather(np.arange(40), 0.7).assign_coords(time=times)
    outlook = data.sphere.fit_emulator(covariance="empirical").forecast(data[:20], [1, 13])
    assert (outlook.valid_time == np.asarray(times)[np.arange(20)[:, None] + [1, 13]]).all()
    assert outlook.lead.attrs.get("units") == units


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_the_middles_of_months_lead_to_middles(swinging, calendar):
    emulator, data, _ = swinging
    edges = np.asarray(xr.date_range("1999", periods=17, freq="MS", calendar=calendar))
    middles = edges[:-1] + np.diff(edges) / 2
    outlook = emulator.forecast(data[:3].assign_coords(time=middles[:3]), [1, 13])
    assert (outlook.valid_time == middles[np.arange(3)[:, None] + [1, 13]]).all()


def test_a_marker_of_gaps_in_a_history_is_warned_of(swinging):
    emulator, data, _ = swinging
    with pytest.warns(sx.SphxrWarning, match="-999 lies far from all others"):
        emulator.forecast(data[:3].where(data.lat > -60, -999), 1)


def test_a_dynamic_emulator_takes_uneven_times_and_gaps(swinging):
    emulator, data, _ = swinging
    outlook = emulator.forecast(data[:40].where(data.time != data.time[38]), [2, 9]).isel(init=-1)
    times = [MONTHS[41], "1903-06-10", MONTHS[48]]
    run = emulator.simulate(times, initial=data[:40].drop_isel(time=38), samples=2000, seed=0)
    scores = (run[[0, 2]] - outlook["mean"].values[:, None]) / outlook["std"].values[:, None]
    assert abs(scores.mean("sample")).max() < 0.1 and abs(scores.std("sample") - 1).max() < 0.08


def test_one_field_starts_a_run_in_any_form(swinging):
    emulator, data, _ = swinging
    expected = emulator.simulate(MONTHS[10:12], initial=data[9:10], seed=0)
    for field in (data[9], data[9].T.rename(time="valid_time"), data[9].to_dataset(name="other")):
        xr.testing.assert_identical(
            emulator.simulate(MONTHS[10:12], initial=field, seed=0), expected
        )
    xr.testing.assert_equal(emulator.simulate(["31D", "61D"], initial=data[9], seed=0), expected)
    with pytest.warns(sx.SphxrWarning, match="lost its coordinate 'noise_step'"):
        emulator.simulate(MONTHS[12], initial=expected.drop_vars("noise_step"), seed=0)
    table = weather(np.arange(30), 1).sphere.to_coeffs()
    assert table.sphere.fit_emulator().simulate([30], initial=table).shape == (1, *table.shape[1:])


def test_refusals(swinging, everything):
    emulator, data, _ = swinging
    with pytest.raises(ValueError, match="evenly spaced"):
        data.drop_isel(time=5).sphere.fit_emulator(covariance="dynamic")
    data = data[:9]
    for history, leads, message in [
        (data.drop_isel(time=5), 1, "evenly spaced"),
        (data.assign_coords(time=xr.date_range("2000", periods=9)), 1, "whole steps"),
        (data[:, ::-1], 1, "another grid"),
        (data[:, :4], 1, "another grid"),
        (data.assign_attrs(units="degF"), 1, "in degF.*in K"),
        (data + 273.15, 1, "10 standard deviations"),
        (data[0].drop_vars("time"), 1, "dim 'time'"),
        *((data, leads, "whole numbers") for leads in (1.5, -1, [2, 1], [], np.inf, "3D")),
    ]:
        with pytest.raises(ValueError, match=message):
            emulator.forecast(history, leads)
    for times in (MONTHS[3], MONTHS[8:10]):
        with pytest.raises(ValueError, match="must end before"):
            emulator.simulate(times, initial=data)
    with pytest.raises(ValueError, match="same kind and calendar"):
        emulator.simulate(xr.date_range("2000", periods=2, calendar="noleap"), initial=data)
    emulators, data, warming = everything
    for history, predictors, message in [
        (data, None, "fitted with the predictors"),
        (data, warming[:360], "does not cover"),
        (data.a, warming, r"variables \['a', 'b'\]"),
    ]:
        with pytest.raises(ValueError, match=message):
            emulators["dynamic"].forecast(history, 1, predictors=predictors)
    with pytest.raises(ValueError, match="starts from a whole map"):
        emulators["isotropic"].forecast(data.where(data.lon > 0), 1, predictors=warming).compute()


def test_files_of_format_3(everything, tmp_path):
    emulators, data, warming = everything
    emulator, path = emulators["dynamic"], tmp_path / "emulator.nc"
    emulator.to_netcdf(path)
    saved, options = xr.load_dataset(path), {"initial": data, "predictors": warming, "seed": 0}
    assert saved.sphxr_emulator_format == 3
    runs = (x.simulate(MONTHS[360], **options) for x in (sx.Emulator.from_netcdf(path), emulator))
    xr.testing.assert_identical(*runs)
    for changed, message in [
        (saved.drop_vars("operator"), "lacks operator"),
        (saved.assign(operator=saved.operator * 3), "damaged.*not stable"),
        (saved.isel(state=slice(2)), "damaged"),
        (saved.assign(slow_share=saved.slow_share + 1), "damaged"),
    ]:
        changed.to_netcdf(path)
        with pytest.raises(ValueError, match=message):
            sx.Emulator.from_netcdf(path)


@pytest.mark.parametrize("name", ["1", "2_isotropic", "2_empirical"])
def test_files_of_earlier_releases_forecast(name):
    emulator = sx.Emulator.from_netcdf(Path(__file__).with_name(f"emulator_format_{name}.nc"))
    times = MONTHS[:40] if name != "1" else xr.date_range("2030", periods=40)
    known = {"predictors": None if name == "1" else xr.DataArray(np.zeros(40), {"time": times})}
    history = emulator.simulate(times[:3], seed=0, **known).compute()
    outlook = emulator.forecast(history, [0, 1], **known)
    assert (outlook.valid_time[:, 1] == times[1:4]).all()
    now = (outlook["mean"] if name == "1" else outlook.sel(statistic="mean")).sel(lead=0)
    difference = now.rename(init="time") - history
    assert abs(difference if name == "1" else difference.to_dataarray()).max() < 0.3


def test_only_the_cycles_of_the_sun_are_warned_of():
    noise = weather(MONTHS[:240], "20D")
    step = noise.time.copy(data=np.arange(240))
    (noise + 2 * np.sin(step / 5)).sphere.fit_emulator(covariance="dynamic")
    with pytest.warns(sx.SphxrWarning, match="seasonal=True"):
        (noise + 2 * np.sin(step * np.pi / 6)).sphere.fit_emulator(covariance="dynamic")
