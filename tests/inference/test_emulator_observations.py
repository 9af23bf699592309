"""Emulators as the model of krige, cross_validate and condition, against their own members."""

import numpy as np
import pytest
import xarray as xr
from clusters import local_cluster
from zarr_support import interrupt, watched

import sphxr as sx
from sphxr.inference.emulator import covariance

GRID, MONTHS = sx.Grid.gaussian(6), xr.date_range("2000", periods=300, freq="MS")
KINDS = "isotropic", "empirical", "dynamic"
WARMING = xr.DataArray(np.linspace(0, 1, 300), {"time": MONTHS}, "time", "warming")
CELLS = {
    "lat": xr.DataArray([2, 2, 3, 4], dims="station"),
    "lon": xr.DataArray([0, 1, 5, 9], dims="station"),
}


def weather(timescale, seed):
    return sx.red_noise(sx.Matern(1.5, 0.8), timescale, MONTHS, 5, grid=GRID, seed=seed).compute()


@pytest.fixture(scope="module")
def data():
    """Two variables, of which one follows the other, with a mask and memories that differ."""
    fast, slow = weather("20D", 0), weather("200D", 1)
    cycle = np.cos(fast.time.dt.month * np.pi / 6)
    first = (fast + slow * (fast.lon < 180)) * (2 + cycle) + 5 * cycle + 3 * WARMING
    second = 280 - fast.roll(time=1) - slow
    pair = xr.Dataset({"a": first.where(fast.lat > -60), "b": second}).drop_vars("noise_step")
    return pair.transpose("time", "lon", "lat")


@pytest.fixture(scope="module")
def emulators(data):
    options = {"predictors": WARMING, "seasonal": True, "missing": "skip"}
    return {kind: data.sphere.fit_emulator(covariance=kind, **options) for kind in KINDS}


@pytest.mark.parametrize("kind", KINDS)
def test_kriging_is_the_regression_among_members(emulators, kind):
    emulator, count, error = emulators[kind], 6000, 0.3
    run = emulator.simulate(MONTHS[:4], samples=count, seed=0, predictors=WARMING).compute()
    seen = run.a.isel(CELLS).isel(time=[0, 2])
    known = seen.transpose("sample", ...).values.reshape(count, -1)
    wanted = run.to_dataarray().transpose("sample", ...).values.reshape(count, -1)
    ties = (known - known.mean(0)).T @ (wanted - wanted.mean(0)) / count
    gain = np.linalg.solve(np.cov(known.T) + error**2 * np.eye(8), ties)
    mean = wanted.mean(0) + (known[0] - known.mean(0)) @ gain
    std = np.sqrt(wanted.var(0) - np.sum(gain * ties, axis=0))

    beside = seen.isel(sample=0, drop=True).assign_coords(lon=seen.lon + 3)
    found = beside.sphere.krige(emulator, times=MONTHS[:4], error=error, predictors=WARMING)
    found = found.to_dataarray().transpose("statistic", "variable", "time", "lon", "lat")
    found = found.values.reshape(2, -1)
    assert (np.isnan(found[0]) == np.isnan(mean)).all()
    assert np.nanmax(abs(found[0] - mean) / std) < 0.2
    assert np.nanmax(abs(found[1] / std - 1)) < 0.05


@pytest.mark.parametrize("kind", ["isotropic", "dynamic"])
def test_conditioned_members_have_the_kriged_mean_and_spread(emulators, data, kind):
    emulator, seen = emulators[kind], data.isel(CELLS).isel(time=[0, 2])
    prior = emulator.simulate(MONTHS[:3], samples=1500, seed=0, predictors=WARMING).compute()
    members = prior.sphere.condition(seen, emulator, error=0.3, seed=1).compute()
    found = seen.sphere.krige(emulator, times=MONTHS[:3], error=0.3, predictors=WARMING).compute()
    scores = ((members - found.sel(statistic="mean")) / found.sel(statistic="std")).to_dataarray()
    assert abs(scores.mean("sample")).max() < 4.5 / np.sqrt(1500)
    assert abs(scores.std("sample") - 1).max() < 4.5 / np.sqrt(3000)


def test_windows_of_time_and_near_neighbours_lose_little(emulators, data, monkeypatch):
    emulator, options = emulators["dynamic"], {"error": 0.5, "predictors": WARMING}
    seen = data.a[:30].where(np.random.default_rng(0).random(data.a[:30].shape) < 0.3)
    exact = seen.sphere.krige(emulator, **options).a.compute()
    checked = seen.sphere.cross_validate(emulator, **options).a
    assert ((seen - checked[0]) / checked[1]).std() == pytest.approx(0.85, abs=0.2)
    for limit in ("_MOST_EXACT", "_MOST_AT_A_TIME"):
        monkeypatch.setattr(covariance, limit, 10)
        found = seen.sphere.krige(emulator, **options).a.compute()
        assert 0 < np.sqrt((((found[0] - exact[0]) / exact[1]) ** 2).mean()) < 0.2
        assert (found[1] / exact[1]).mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("kind", KINDS)
def test_exact_values_fill_the_gaps_of_a_series(data, kind):
    series = data.b + 0.02 * np.random.default_rng(0).normal(size=data.b.shape)
    emulator = series[:40].sphere.fit_emulator(covariance=kind)
    truth = series[100:104]
    gappy = truth.where((truth.time != truth.time[1]) | (truth.lon > 100))
    found = gappy.sphere.krige(emulator).compute()
    assert (
        abs(found["mean"] - gappy).max() < 1e-6 and found["std"].where(gappy.notnull()).max() < 1e-3
    )
    assert (found["mean"] - truth).where(gappy.isnull()).std() < 0.8 * series.std()


def test_stations_outside_and_missing_predictors_are_refused(emulators, data):
    seen = data.a.isel(CELLS)[:2]
    with pytest.raises(ValueError, match="fitted with the predictors"):
        seen.sphere.krige(emulators["dynamic"])
    with pytest.raises(ValueError, match="outside the emulator's mask"):
        seen.assign_coords(lat=seen.lat * 0 - 80).sphere.krige(
            emulators["dynamic"], predictors=WARMING
        )
    regional = data.b[:40, :4, 2:5].sphere.fit_emulator(covariance="empirical")
    seen = data.b.isel(CELLS)[:2]
    seen[:, :2].sphere.krige(regional)
    with pytest.raises(ValueError, match="outside the emulator's mask or region"):
        seen.sphere.krige(regional)


@pytest.mark.filterwarnings("ignore:degrees up to")
@pytest.mark.parametrize("kind", ["isotropic", "empirical"])
def test_large_gaps_in_exact_maps_are_filled_with_the_right_spread(kind):
    """The patterns as they are, or the grid's degrees alone, give errors of several `std`."""
    grid = sx.Grid.gaussian(20)
    maps = sx.red_noise(sx.Matern(1, 0.5), 0.2, np.arange(90), 40, grid=grid, seed=0).compute()
    emulator = maps[:60].sphere.fit_emulator(covariance=kind)
    truth = maps[60:].drop_vars(["time", "noise_step"]).rename(time="case").expand_dims(time=[0])
    is_gap = (abs(truth.lat) < 25) & (truth.lon % 120 < 45)
    found = truth.where(~is_gap).sphere.krige(emulator).compute()
    errors = (found["mean"] - truth).where(is_gap)
    assert float((errors / found["std"]).std()) == pytest.approx(1, abs=0.2)
    assert errors.std() < 0.7 * truth.std()


@pytest.mark.parametrize("variance", [0.8, 1.2])
def test_exact_series_are_kept_whatever_variance_the_degrees_hold(variance, tmp_path):
    series, path = weather("200D", 0), tmp_path / "emulator.nc"
    series.sphere.fit_emulator().to_netcdf(path)
    saved = xr.load_dataset(path)
    saved.assign(spectrum=variance * saved.spectrum).to_netcdf(path)
    emulator = sx.Emulator.from_netcdf(path)
    found = series[:3].sphere.krige(emulator, times=MONTHS[[0, 1, 2, 299]]).compute()
    np.testing.assert_allclose(found["mean"][:3], series[:3], atol=1e-6)
    np.testing.assert_allclose(found["std"][3], emulator.std * max(variance, 1) ** 0.5, rtol=0.01)


def test_members_that_a_dense_network_makes_too_alike_are_warned_of(data):
    emulator = data.b[:20].sphere.fit_emulator(covariance="empirical")
    prior, seen = emulator.simulate(MONTHS[:1], samples=2, seed=0), data.b[:1]
    prior.sphere.condition(seen.where(seen.lon < 80), emulator)
    with pytest.warns(sx.SphxrWarning, match="24 observations.*20 maps.*spread is too small"):
        prior.sphere.condition(seen.where(seen.lon < 100), emulator)


@pytest.mark.slow
def test_results_stream_from_a_cluster_and_resume(emulators, data, tmp_path):
    emulator, known = emulators["dynamic"], {"predictors": WARMING}

    def results(shift):
        past, seen = data.isel(time=slice(9)) + shift, data.a.isel(CELLS)[9:12] + shift
        options = {"samples": 2, "seed": 0, "chunks": {"time": 1}, **known}
        prior = emulator.simulate(MONTHS[9:12], **options)
        return {
            "run": emulator.simulate(MONTHS[9:12], initial=past, **options).a,
            "forecast": emulator.forecast(past, [1, 2], **known).a[0].chunk(init=3),
            "members": prior.sphere.condition(seen, emulator, error=0.3, seed=1).a,
        }

    stores = {}
    for name, result in results(0).items():
        store, folder = tmp_path / f"{name}.zarr", tmp_path / name
        stores[store] = watched(result, folder)
        interrupt(stores[store], store, folder, at=2)
    for name, other in results(0.5).items():
        with pytest.raises(ValueError, match="input"):
            watched(other, tmp_path / name).sphere.to_zarr(tmp_path / f"{name}.zarr", mode="resume")
    with local_cluster(tmp_path, workers=1, threads=2) as cluster, cluster.get_client():
        for store, result in stores.items():
            result.sphere.to_zarr(store, mode="resume")
    for store, result in stores.items():
        np.testing.assert_allclose(sx.open_zarr(store).a, result, rtol=1e-12)
