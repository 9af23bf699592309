"""Processes in space and time, against Legendre sums and dense solutions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from clusters import local_cluster
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import zeta
from scipy.stats import multivariate_normal

import sphxr as sx

HEAT = sx.Heat(0.02, damping=0.2)
TABLE = sx.Matern(1, 0.5, variance=2)(np.arange(16))
PROCESS = sx.Process(TABLE, HEAT)


def rows(count, seed=0, times=None):
    """Return observations that each have a place and a time."""
    rng = np.random.default_rng(seed)
    lat, lon = rng.uniform(-40, 40, (2, count))
    time = rng.uniform(0, 10, count) if times is None else rng.choice(times, count)
    coords = {"lat": ("row", lat), "lon": ("row", lon), "time": ("row", time)}
    return xr.DataArray(rng.normal(size=count), coords, "row", name="u")


def network(count=8, times=(0.0, 1, 2.5, 6)):
    where = rows(count).drop_vars("time").rename(row="station")
    values = np.random.default_rng(1).normal(size=(len(times), count))
    values[0, 1] = values[2, 3:6] = np.nan
    return where.expand_dims(time=list(times)).copy(data=values)


def flat(array):
    return [
        x.transpose(*array.dims).values.ravel()
        for x in xr.broadcast(array, array.lat, array.lon, array.time)
    ]


def separations(a, b):
    (_, lat, lon, time), (_, lat2, lon2, time2) = (np.array(flat(a))[..., None], flat(b))
    lat, lon, lat2, lon2 = map(np.deg2rad, (lat, lon, lat2, lon2))
    half = (
        np.sin((lat - lat2) / 2) ** 2 + np.cos(lat) * np.cos(lat2) * np.sin((lon - lon2) / 2) ** 2
    )
    return 2 * np.arcsin(np.sqrt(half)), np.abs(time - time2)


def summed(theta, lag, table=TABLE):
    """Return the covariance under HEAT, degree by degree."""
    l = np.arange(table.size)
    kept = np.exp(-np.multiply.outer(lag, 0.02 * l * (l + 1) + 0.2))
    series = np.moveaxis(kept * table * (2 * l + 1) / (4 * np.pi), -1, 0)
    return np.polynomial.legendre.legval(np.cos(theta), series, tensor=False)


def dense(observed, targets, error, mean):
    values = flat(observed)[0]
    valid = ~np.isnan(values)
    matrix = summed(*separations(observed, observed))[np.ix_(valid, valid)]
    matrix, cross = (
        matrix + error**2 * np.eye(valid.sum()),
        summed(*separations(observed, targets))[valid],
    )
    if mean is None:
        matrix = np.pad(matrix, (0, 1), constant_values=1)
        matrix[-1, -1], cross, mean = 0, np.pad(cross, [(0, 1), (0, 0)], constant_values=1), 0
    weights = np.linalg.solve(matrix, cross)
    variance = summed(0.0, 0.0) - (weights * cross).sum(axis=0)
    found = mean + (values[valid] - mean) @ weights[: valid.sum()], np.sqrt(variance.clip(0))
    return np.reshape(found, (2, *targets.shape))


def drawn(where, process, error, seed=0):
    theta, lag = separations(where, where)
    root = np.linalg.cholesky(process.covariance(theta, lag=lag) + error**2 * np.eye(where.size))
    values = root @ np.random.default_rng(seed).normal(size=where.size)
    return where.copy(data=values.reshape(where.shape))


@pytest.mark.parametrize(
    "spectrum", [sx.Matern(0.1, 0.2), sx.PowerLaw(2.2), sx.Matern(2, 0.01) + TABLE]
)
def test_the_covariance_of_rough_spectra_at_every_distance_and_lag(spectrum):
    theta, lags = np.array([0, 1e-5, 1e-3, 0.1, 2, np.pi]), np.array([1e-4, 0.01, 1, 30])[:, None]
    process, variance = sx.Process(spectrum, HEAT), spectrum.pointwise_variance()
    expected = summed(*np.broadcast_arrays(theta, lags), spectrum(np.arange(4000)))
    assert_allclose(process.covariance(theta, lag=-lags), expected, atol=1e-8 * variance, rtol=0)
    assert_allclose(process.covariance(theta), spectrum.covariance(theta), atol=1e-8 * variance)
    separable = sx.Process(spectrum, sx.Relaxation(3)).covariance(theta, lag=lags)
    assert_allclose(separable, spectrum.covariance(theta) * np.exp(-lags / 3), atol=1e-8 * variance)


def test_a_field_of_even_degrees_is_the_same_at_the_antipode():
    process = sx.Process(lambda l: (l % 2 == 0) * (l + 1.0) ** -2.2, HEAT)
    here, opposite = process.covariance([[0], [np.pi]], lag=[0, 1e-12, 1])
    assert_allclose(opposite, here, rtol=1e-7)
    # Σ (2l + 1) (l + 1)^-2.2 over even l is a sum over the odd numbers l + 1.
    odd = [(1 - 2**-s) * zeta(s) for s in (1.2, 2.2)]
    assert here[0] == pytest.approx((2 * odd[0] - odd[1]) / (4 * np.pi), rel=1e-7)


def test_the_variance_lost_in_an_instant_follows_the_spectrums_tail():
    # With A_l = l^-3, Σ A_l (1 - exp(-κ l² s)) 2l / 4π tends to √(π κ s) / 2π.
    process = sx.Process(sx.PowerLaw(3), HEAT)
    lost = process.covariance(0) - process.covariance(0, lag=1e-9)
    assert lost == pytest.approx(np.sqrt(np.pi * 0.02 * 1e-9) / (2 * np.pi), rel=1e-3)


@settings(max_examples=3, deadline=None)
@given(st.floats(0.1, 3), st.floats(0.01, 1))
def test_many_pairs_at_once_equal_a_few_at_a_time(nu, length):
    process = sx.Process(sx.Matern(nu, length), HEAT)
    theta, lag = 10 ** np.random.default_rng(0).uniform(-7, 0.49, (2, 3000))
    theta[:5], lag[3:9] = 0, 0
    expected = process.covariance(theta[:40], lag=lag[:40])
    assert_allclose(process.covariance(theta, lag=lag)[:40], expected, atol=2e-8, rtol=0)


def test_labelled_lags_and_timedeltas():
    process = sx.Process(TABLE, sx.Relaxation("2D"))
    lag = xr.DataArray(pd.to_timedelta([0, 2, -4], "D"), dims="lag")
    found = process.covariance(xr.DataArray([0, 0.3], dims="theta"), lag=lag)
    assert found.dims == ("theta", "lag")
    assert_allclose(found, np.outer(summed(np.array([0, 0.3]), np.zeros(2)), np.exp([0, -1, -2])))


@pytest.mark.parametrize("spectrum", [TABLE, sx.Matern(1, 0.5, variance=2)], ids=["table", "model"])
def test_its_noise_sustains_it(spectrum):
    process = sx.Process(spectrum, sx.Heat(0.06, damping=0.6, capacity=3))
    settled = sx.moments(process.equation, 1000, noise=process.noise, lmax=15)
    assert_allclose(settled["variance"].values.ravel(), TABLE)
    run = pickle.loads(pickle.dumps(process)).simulate([0, 0.7], 15, samples=300, seed=0).compute()
    l = np.arange(16)
    lagged = run[0].sphere.cross_spectrum(run[1]).mean("sample") / TABLE
    error = np.sqrt(2 / (300 * (2 * l + 1)))
    assert (abs(lagged - np.exp(-0.7 * (0.02 * l * (l + 1) + 0.2))) < 4 * error).all()
    assert process.simulate([0.7], initial=run[0], seed=0).equals(run[[1]])


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        (sx.Heat(), "degree 0 does not decay"),
        (sx.Wave(), "one real field"),
        (sx.Schrodinger(), "complex"),
        (HEAT + sx.Reaction(np.sin), "terms"),
        (sx.Heat(1, sx.zeros(2).sphere.to_grid() + 1), "maps"),
        (sx.Heat, "class itself"),
    ],
)
def test_equations_without_a_stationary_field_are_refused(equation, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sx.Process(TABLE, equation)


@pytest.mark.parametrize(("error", "mean"), [(0, 0.5), (0.3, None)])
def test_kriging_before_between_and_after_against_a_dense_solution(error, mean, no_compute):
    observed, options = network(), {"error": error, "mean": mean}
    with no_compute():
        maps = observed.sphere.krige(PROCESS, sx.Grid.regular(30), times=[9, -1, 1, 1.7], **options)
    assert maps["std"].dims == ("time", "lat", "lon") and maps["mean"].chunks
    assert_allclose(maps.to_dataarray(), dense(observed, maps["mean"], **options), atol=1e-7)
    track = rows(20, seed=3)
    expected = dense(observed, track, **options)
    for where in track, track.to_dataframe().to_xarray(), track.swap_dims(row="time"):
        found = observed.T.sphere.krige(PROCESS, where, **options)
        assert_allclose(found.to_dataarray(), expected, atol=1e-7)
        assert_allclose(found.time, track.time)
    filled = observed.T.sphere.krige(PROCESS, **options).to_dataarray()
    assert_allclose(filled, dense(observed, observed.T, **options), atol=2e-6)
    later = observed.sphere.krige(PROCESS, times=7, **options)
    assert_allclose(later.to_dataarray(), dense(observed, later["mean"], **options), atol=1e-7)


def test_tables_dates_and_other_dims_are_read_alike(tmp_path):
    observed, grid, options = network(), sx.Grid.healpix(1), {"error": 0.3, "mean": 0}
    expected = observed.sphere.krige(PROCESS, grid, **options).to_dataarray().values
    daily = sx.Process(TABLE, sx.Heat(0.02 / 86400, 0.2 / 86400))
    dated = observed.assign_coords(time=pd.Timestamp("2020") + pd.to_timedelta(observed.time, "D"))
    table = dated.to_dataframe().reset_index().sample(frac=1, random_state=0)
    for given_ in (
        dated.rename(time="valid_time"),
        dated.convert_calendar("noleap").chunk(time=1),
        table.to_xarray(),
        table.assign(time=table.time.astype(str)).to_xarray(),
        table.set_index(["station", "time"]).to_xarray(),
    ):
        found = given_.sphere.krige(daily, grid, **options)
        assert_allclose(found.to_dataarray(), expected, atol=1e-7)
        one = given_.sphere.krige(daily, grid, times="2020-01-02", **options)
        assert_allclose(one.to_dataarray(), expected[:, 1], atol=1e-7)
    found.to_netcdf(tmp_path / "kriged.nc")
    levels = xr.concat(
        [observed, 2 * observed, observed.fillna(0)], pd.Index([1, 2, 3], name="level")
    )
    found = levels.sphere.krige(PROCESS, grid, **options)["mean"]
    assert found.dims == ("time", "level", "cell")
    assert_allclose(found.sel(level=2), 2 * expected[0], atol=1e-7)


def test_a_field_with_gaps_is_filled_in_one_call():
    truth = PROCESS.simulate([0.0, 1, 2], grid=sx.Grid.gaussian(5), lmax=15, seed=0).compute()
    gappy = truth.where(np.random.default_rng(0).random(truth.shape) > 0.3).transpose("lon", ...)
    filled = gappy.sphere.krige(PROCESS, error=0.1)
    assert filled["mean"].dims == gappy.dims
    assert_allclose(filled.to_dataarray(), dense(gappy, gappy, 0.1, 0), atol=1e-7)
    alone = gappy.sphere.krige(TABLE, error=0.1).to_dataarray()
    assert isinstance(alone.data, np.ndarray)
    for one in gappy.transpose("time", ...):
        assert_allclose(alone.sel(time=one.time), dense(one, one, 0.1, 0), atol=1e-9)
    table = network().to_dataframe().reset_index().to_xarray()
    long, wide = (x.sphere.krige(TABLE, error=0.1).to_dataarray() for x in (table, network()))
    assert_allclose(long, wide.values.reshape(2, -1))


@pytest.mark.parametrize("mean", [0.5, None])
def test_cross_validation_leaves_out_one_observation_at_a_time(mean):
    observed = rows(9)
    checked = observed.sphere.cross_validate(PROCESS, error=0.3, mean=mean)
    for i in range(9):
        centre, std = dense(observed[np.arange(9) != i], observed[[i]], 0.3, mean)[:, 0]
        assert_allclose(checked.to_dataarray()[:, i], [centre, np.hypot(std, 0.3)], atol=1e-7)


@pytest.mark.parametrize(("error", "mean"), [(0, 0.5), (0.3, None)])
def test_a_factor_in_several_panels(error, mean, monkeypatch):
    observed, track, options = rows(23), rows(5, seed=1), {"error": error, "mean": mean}
    whole = observed.sphere.cross_validate(PROCESS, **options)
    monkeypatch.setattr("sphxr.inference.stations.covariance._PANEL", 5)
    found = observed.sphere.krige(PROCESS, track, **options).to_dataarray()
    assert_allclose(found, dense(observed, track, **options), atol=1e-7)
    monkeypatch.setattr(
        "sphxr.inference.stations.krige._blocks", lambda *_: [slice(7), slice(7, None)]
    )
    xr.testing.assert_allclose(observed.sphere.cross_validate(PROCESS, **options), whole)


@pytest.mark.slow
def test_results_go_through_a_cluster_into_a_store_that_knows_them(tmp_path):
    def results(observed):
        prior = PROCESS.simulate(observed.time, samples=2, seed=0, chunks={"sample": 1, "time": 2})
        kriged = observed.sphere.krige(PROCESS, sx.Grid.healpix(1), error={"u": 0.3})
        return kriged.assign(members=prior.sphere.condition(observed, PROCESS, error=0.3, seed=1))

    expected, store = results(network()).compute(), tmp_path / "results.zarr"
    with local_cluster(tmp_path) as cluster, cluster.get_client():
        results(network()).sphere.to_zarr(store)
    results(network()).sphere.to_zarr(store, mode="resume")
    xr.testing.assert_allclose(sx.open_zarr(store), expected, atol=1e-12)
    with pytest.raises(ValueError, match="resume"):
        results(2 * network()).sphere.to_zarr(store, mode="resume")


@pytest.mark.parametrize("timed", [False, True])
def test_large_networks_are_solved_by_near_neighbours(timed, monkeypatch):
    process = sx.Process(sx.Matern(1, 0.2), HEAT)
    model, observed = (process, rows(700)) if timed else (process.spectrum, rows(700, times=[0.0]))
    observed, targets = drawn(observed, process, 0.2), rows(200, seed=1)

    def both():
        kriged = observed.sphere.krige(model, targets, error=0.2).compute()
        return kriged, observed.sphere.cross_validate(model, error=0.2)

    exact = both()
    monkeypatch.setattr("sphxr.inference.stations.models.MAX_DENSE", 500)
    monkeypatch.setattr("sphxr.inference.stations.models._MOST_NEIGHBOURS", 300)
    for near, whole in zip(both(), exact, strict=True):
        assert 1e-6 < ((near["mean"] - whole["mean"]) / whole["std"]).std() < 0.05
        assert (
            1 - 1e-9
            < (near["std"] / whole["std"]).min()
            < (near["std"] / whole["std"]).max()
            < 1.02
        )


@pytest.mark.parametrize("lmax", [15, 200])
def test_exact_observations_correct_all_times_of_a_sample(lmax, no_compute):
    observed, table = network(), np.pad(TABLE, (0, 200))
    process = sx.Process(table, HEAT)
    prior = process.simulate([-1, 0, 1, 2, 2.5, 6, 7], lmax, seed=0, chunks={"time": 3})
    with no_compute():
        posterior = prior.sphere.condition(observed, process)
    assert posterior.chunks == prior.chunks
    stations = prior.sphere.at(observed.lat, observed.lon).sel(time=observed.time)
    change = (posterior - prior).sphere.to_grid(sx.Grid.healpix(1))
    assert_allclose(change, dense(observed - stations.values, change, 0, 0)[0], atol=1e-8)


def test_noisy_observations_give_the_posterior_law():
    observed, count = rows(10, times=[0.0, 2]), 1500
    prior = PROCESS.simulate([0, 1, 2], samples=count, seed=0).compute()
    options = {"error": 1.0, "seed": 1}
    posterior = prior.sphere.condition(observed, PROCESS, **options)
    values = posterior.sphere.at(observed.lat.values[:4], observed.lon.values[:4])
    mean, std = dense(observed, values.isel(sample=0, drop=True), 1.0, 0)
    assert (abs(values.mean("sample") - mean) < 4 * std / np.sqrt(count)).all()
    assert_allclose(values.std("sample"), std, rtol=4 / np.sqrt(2 * count))
    some = (
        prior.sel(sample=[7, 3])
        .chunk(sample=1, time=1)
        .sphere.condition(observed, PROCESS, **options)
    )
    xr.testing.assert_identical(some.compute(), posterior.sel(sample=[7, 3]))


def parameters(fit):
    owners = fit, fit.spectrum, fit.equation
    return {k: next(getattr(x, k) for x in owners if hasattr(x, k)) for k in fit.standard_errors}


def assert_is_the_maximum(fit, log_likelihood):
    best = parameters(fit)
    assert log_likelihood(**best) == pytest.approx(fit.log_likelihood, abs=1e-5)
    for name, error in fit.standard_errors.items():
        for step in (-0.1 * error, 0.1 * error):
            assert log_likelihood(**best | {name: best[name] + step}) < fit.log_likelihood + 5e-3


def test_the_fit_to_maps_is_the_maximum_of_the_exact_likelihood():
    times = np.cumsum(np.random.default_rng(0).choice([0.5, 1, 3], 30))
    modes = sx.Process(sx.Matern(1, 0.5), HEAT).simulate(times, 7, samples=2, seed=0).compute()
    maps = modes.sphere.to_grid().isel(time=slice(None, None, -1)).rename(time="valid_time")
    fit = maps.chunk(valid_time=7).sphere.fit_process(sx.Matern, sx.Heat, radius=2)
    assert (fit.mean, fit.error, fit.equation.radius) == (0, 0, 2)

    def log_likelihood(diffusivity, damping, **spatial):
        total, lags = 0, abs(times - times[:, None])
        for l in range(1, 8):
            kept = np.exp(-(diffusivity * l * (l + 1) / 4 + damping) * lags)
            series = modes.sel(l=l, m=slice(-l, l)).values.reshape(30, -1).T
            matrix = sx.Matern(**spatial, radius=2)(l) * kept
            total += multivariate_normal.logpdf(series, cov=matrix).sum()
        return total

    assert_is_the_maximum(fit, log_likelihood)


@pytest.mark.slow
def test_standard_errors_of_maps_cover_the_truth():
    truth, runs = sx.Process(sx.Matern(1, 0.5), HEAT), 40
    true = {"nu": 1, "length_scale": 0.5, "variance": 1, "diffusivity": 0.02, "damping": 0.2}
    series = truth.simulate(np.arange(300), 9, samples=runs, seed=0).compute()
    fits = [series[:, i].sphere.fit_process(sx.Matern, sx.Heat) for i in range(runs)]
    scores = [[(parameters(x)[k] - true[k]) / x.standard_errors[k] for k in true] for x in fits]
    assert_allclose(np.sqrt(np.mean(np.square(scores), axis=0)), 1, atol=2.8 / np.sqrt(2 * runs))


def test_the_fit_to_stations_is_the_maximum_of_the_exact_likelihood():
    truth = sx.Process(sx.SquaredExponential(0.4, variance=4), sx.Relaxation(3))
    observed = 10 + drawn(network(12, np.arange(12.0)), truth, 0.5)
    fit = observed.sphere.fit_process(sx.SquaredExponential, sx.Relaxation)
    theta, lag = separations(observed, observed)

    def log_likelihood(length_scale, variance, timescale, mean, error):
        matrix = sx.SquaredExponential(length_scale, variance).covariance(theta[:12, :12])
        matrix = np.tile(matrix, (12, 12)) * np.exp(-lag / timescale) + error**2 * np.eye(144)
        return multivariate_normal.logpdf(observed.values.ravel() - mean, cov=matrix)

    assert_is_the_maximum(fit, log_likelihood)
    with pytest.warns(sx.SphxrWarning, match="pass error=fit.error, mean=fit.mean"):
        observed.sphere.krige(fit)


def test_two_standard_errors_reach_the_end_of_the_restricted_likelihood():
    model = sx.SquaredExponential, sx.Relaxation
    truth = sx.Process(model[0](0.5, variance=4), model[1](4))
    observed = drawn(network(10, np.arange(7.0)), truth, 0.5)
    fit, (theta, lag) = observed.sphere.fit_process(*model), separations(observed, observed)

    def loss(logs, variance):
        """Minus the log-density of the differences between observations, which have no mean."""
        length, timescale, error = np.exp(logs)
        matrix = np.tile(model[0](length, variance).covariance(theta[:10, :10]), (7, 7))
        matrix = matrix * np.exp(-lag / timescale) + error**2 * np.eye(70)
        steps = np.diff(np.eye(70), axis=0)
        return -multivariate_normal.logpdf(
            np.diff(observed.values.flat), cov=steps @ matrix @ steps.T
        )

    start = np.log([fit.spectrum.length_scale, fit.equation.timescale, fit.error])
    top = minimize(lambda x: loss(x[1:], np.exp(x[0])), [np.log(4), *start], tol=0.01).fun
    far = fit.spectrum.variance + 2 * fit.standard_errors["variance"]
    # The search for the end stops within 0.5. Under the plain likelihood, the drop would be 1.
    assert minimize(loss, start, (far,), tol=0.01).fun - top == pytest.approx(2, abs=0.5)


def test_a_gap_late_in_a_lazy_series_makes_it_observations():
    maps = PROCESS.simulate([0.0, 1], grid=sx.Grid.gaussian(4), lmax=3, seed=0)
    with pytest.raises(ValueError, match="all the observations are 0"):
        (0 * maps).where((maps.time < 1) | (maps.lat > 0)).sphere.fit_process(sx.Matern, sx.Heat)


def test_near_neighbours_in_space_and_time_give_nearly_the_exact_fit(monkeypatch):
    truth = sx.Process(sx.PowerLaw(3, 100), sx.Relaxation(2))
    observed = drawn(rows(260, times=np.arange(6.0)), truth, 0.5)
    exact = observed.sphere.fit_process(sx.PowerLaw, sx.Relaxation)
    monkeypatch.setattr("sphxr.inference.stations.fit.MAX_EXACT", 200)
    near = observed.sphere.fit_process(sx.PowerLaw, sx.Relaxation)
    assert 0 < abs(near.log_likelihood - exact.log_likelihood) < 1
    for name, error in exact.standard_errors.items():
        assert abs(parameters(near)[name] - parameters(exact)[name]) < 0.25 * error


def test_a_mesh_holds_maps_but_scattered_places_are_stations():
    modes = sx.Process(sx.PowerLaw(3), sx.Relaxation(2)).simulate(range(30), 3, seed=0).compute()
    model, k = (sx.PowerLaw, sx.Relaxation), np.arange(200)
    lat, lon = np.rad2deg(np.arcsin((2 * k + 1) / 200 - 1)), k * 137.50776405 % 360
    maps = modes.sphere.at(lat, lon).rename(point="cell")
    expected = modes.sphere.fit_process(*model).log_likelihood
    assert maps.sphere.fit_process(*model).log_likelihood == pytest.approx(expected)
    scattered = modes.sphere.at(lat, np.random.default_rng(0).permutation(lon))
    with pytest.raises(ValueError, match="all the observations are 0"):
        (0 * scattered).rename(point="cell").sphere.fit_process(*model)


def test_a_climatology_in_the_maps_warns():
    weather = PROCESS.simulate(np.arange(40), 7, seed=0).compute()
    climate = 100 * sx.gaussian_field(sx.PowerLaw(4), 7, seed=1).compute()
    with pytest.warns(sx.SphxrWarning, match="very long memory; subtract a climatology"):
        (weather + climate).sphere.fit_process(sx.PowerLaw, sx.Relaxation)


def test_a_rate_that_the_data_cannot_fix_says_so():
    white = sx.gaussian_field(sx.PowerLaw(3), 7, samples=20, seed=0).rename(sample="time")
    with pytest.warns(sx.SphxrWarning, match="do not determine timescale"):
        white.assign_coords(time=np.arange(20) ** 2 % 23 + np.arange(20) * 30).sphere.fit_process(
            sx.PowerLaw, sx.Relaxation
        )


def test_mistakes_name_their_cause():
    observed, grid = network(), sx.Grid.healpix(1)
    dated = observed.assign_coords(time=pd.date_range("2020", periods=4))
    prior, fit = PROCESS.simulate([0, 1], seed=0), (sx.Matern, sx.Heat)
    undated = rows(5).assign_coords(time=("row", [0, 1, np.nan, 2, 3]))
    for call, message in [
        (lambda: observed.sphere.krige(TABLE, grid, times=[1]), "pass a Process"),
        (lambda: observed.drop_vars("time").sphere.krige(PROCESS), "need a coordinate .* 'time'"),
        (lambda: observed.sphere.krige(PROCESS, times=["2020-01-01"]), "of the kind 'datetime'"),
        (lambda: observed.sphere.krige(PROCESS, predictors=observed), "for an Emulator"),
        (lambda: observed.sphere.krige(sx.Process(TABLE, sx.Relaxation("1D"))), "plain numbers"),
        (lambda: observed.sphere.krige(PROCESS, error={"v": 1}), "lacks the observed 'u'"),
        (lambda: undated.sphere.krige(PROCESS), "station 2 .* needs a time"),
        (lambda: rows(4)[[0, 0]].copy(data=[1, 2]).sphere.krige(PROCESS), "duplicates"),
        (lambda: prior.sphere.condition(observed, PROCESS), "time 2.5.* none of the samples'"),
        (lambda: prior[0].drop_vars("time").sphere.condition(observed, PROCESS), "need distinct"),
        (lambda: rows(9, times=[2.0]).sphere.fit_process(*fit), "all at one time"),
        (lambda: prior[[0, 0, 1]].sphere.fit_process(*fit), "repeat a time"),
        (lambda: observed.sphere.fit_process(sx.Matern, HEAT), "classes sx.Heat and"),
        (
            lambda: (
                rows(1001).drop_vars("time").expand_dims(time=range(1000)).sphere.krige(PROCESS)
            ),
            "limit",
        ),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    with pytest.warns(sx.SphxrWarning, match="are per second"):
        dated.sphere.krige(PROCESS, grid)
    in_metres = sx.Matern(1, 1e6, radius=sx.EARTH_RADIUS)
    with pytest.warns(sx.SphxrWarning, match="give both the same radius"):
        sx.Process(in_metres, sx.Heat(1e6, damping=1e-6))
    sx.Process(in_metres, HEAT)
