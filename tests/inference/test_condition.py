import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import sphxr as sx

SPECTRUM = sx.Matern(1, 0.4, variance=2)


def stations(count, seed=0):
    rng = np.random.default_rng(seed)
    lat, lon = np.rad2deg(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(-180, 180, count)
    coords = {"lat": ("station", lat), "lon": ("station", lon)}
    return xr.DataArray(rng.normal(size=count), coords, "station")


def at(field, where):
    return field.sphere.at(where.lat, where.lon).values


def covariance(a, b, lmax):
    lat, lon = np.deg2rad([a.lat.values, a.lon.values])[:, :, None]
    lat2, lon2 = np.deg2rad([b.lat.values, b.lon.values])
    cosine = np.sin(lat) * np.sin(lat2) + np.cos(lat) * np.cos(lat2) * np.cos(lon - lon2)
    l = np.arange(lmax + 1)
    return np.polynomial.legendre.legval(cosine, (2 * l + 1) / (4 * np.pi) * SPECTRUM(l))


@pytest.mark.parametrize(("count", "lmax"), [(1, 5), (40, 15), (300, 70)])
def test_exact_observations_against_dense_kriging(count, lmax):
    observed, targets = stations(count), stations(30, seed=1)
    prior = sx.gaussian_field(SPECTRUM, lmax, mean=0.7, samples=3, seed=0).compute()
    before = prior.copy()
    posterior = prior.sphere.condition(observed, SPECTRUM)
    gain = np.linalg.solve(
        covariance(observed, observed, lmax), covariance(observed, targets, lmax)
    )
    expected = at(prior, targets) + (observed.values - at(prior, observed)) @ gain
    np.testing.assert_allclose(at(posterior, targets), expected, atol=1e-8, rtol=0)
    np.testing.assert_allclose(at(posterior, observed) - observed.values, 0, atol=1e-9)
    xr.testing.assert_identical(prior, before)
    assert isinstance(posterior.data, np.ndarray)


@pytest.mark.parametrize(("count", "lmax"), [(12, 8), (90, 4)])
def test_noisy_observations_give_the_posterior_law(count, lmax):
    observed, members = stations(count), 4000
    observed["lat"][1], observed["lon"][1] = observed.lat[0], observed.lon[0]  # measured twice
    error = np.linspace(0.3, 1.5, count)
    targets = xr.concat([observed[:4], stations(4, seed=1)], "station")
    prior = sx.gaussian_field(SPECTRUM, lmax, samples=members, seed=0)
    values = at(prior.sphere.condition(observed, SPECTRUM, error=error, seed=0), targets)

    cross = covariance(observed, targets, lmax)
    gain = np.linalg.solve(covariance(observed, observed, lmax) + np.diag(error**2), cross)
    expected = covariance(targets, targets, lmax) - cross.T @ gain
    variance = np.diag(expected)
    assert (abs(values.mean(0) - observed.values @ gain) < 4 * np.sqrt(variance / members)).all()
    spread = np.sqrt((np.outer(variance, variance) + expected**2) / members)
    assert (abs(np.cov(values.T) - expected) < 4 * spread).all()


@pytest.mark.parametrize(("count", "lmax"), [(200, 6), (1500, 29)])
def test_more_exact_stations_than_coefficients(count, lmax):
    truth = sx.gaussian_field(SPECTRUM, lmax, seed=9).compute()
    where = stations(count)
    prior = sx.gaussian_field(SPECTRUM, lmax, samples=2, seed=0)
    posterior = prior.sphere.condition(where.copy(data=at(truth, where)), SPECTRUM)
    assert abs(posterior - truth).max() < 1e-9
    for error in 0, 1e-9:
        with pytest.raises(ValueError, match="no field of degree up to .* station"):
            prior.sphere.condition(where, SPECTRUM, error=error)


def test_a_smooth_spectrum_with_a_singular_matrix():
    smooth, where = sx.SquaredExponential(0.5), stations(600)
    observed = where.copy(data=at(sx.gaussian_field(smooth, 47, seed=9), where))
    posterior = sx.gaussian_field(smooth, 47, seed=0).sphere.condition(observed, smooth)
    np.testing.assert_allclose(at(posterior, where), observed, atol=1e-5, rtol=0)


@settings(max_examples=8)
@given(st.lists(st.integers(0, 5), min_size=1, unique=True), st.integers(1, 6))
def test_chunks_and_subsets_do_not_matter(members, size):
    def posterior(samples, chunks):
        prior = sx.gaussian_field(SPECTRUM, 9, samples=samples, seed=0, chunks=chunks)
        return prior.sphere.condition(stations(20), SPECTRUM, error=0.2, seed=5).compute()

    whole = posterior(6, None)
    xr.testing.assert_identical(posterior(members, {"sample": size}), whole.sel(sample=members))
    xr.testing.assert_identical(posterior(None, None), whole.sel(sample=0, drop=True))


def test_a_seed_keeps_its_values():
    observed = xr.DataArray([1.0, -1.0], {"lat": ("s", [10, 50]), "lon": ("s", [0, 200])}, "s")
    with pytest.warns(UserWarning, match="no sample"):
        posterior = sx.zeros(3).sphere.condition(observed, SPECTRUM, error=0.5, seed=11).compute()
    np.testing.assert_allclose(
        posterior.sel(l=1, m=[0, 1]), [-0.1811013766391171, 1.0621218658274318], rtol=1e-11
    )


def test_lazy_maps_keep_their_form(no_compute):
    options = {"grid": sx.Grid.regular(5), "samples": 2, "seed": 0, "dtype": "float32"}
    maps = sx.gaussian_field(SPECTRUM, 10, **options).rename("t").assign_attrs(units="K")
    maps, observed = maps.expand_dims(time=2), stations(10)
    with no_compute():
        result = maps.sphere.condition(observed, SPECTRUM, error=0.1, lmax=10)
    assert (result.name, result.units, result.dims) == ("t", "K", maps.dims)
    assert (result.compute().dtype, result.prior_seed) == (np.float32, 0)
    assert abs(result[0] - result[1]).max() > 0.01  # each time has its own errors
    again = maps.sphere.to_coeffs(10).sphere.condition(
        observed, SPECTRUM, error=0.1, seed=result.seed
    )
    np.testing.assert_allclose(result, again.sphere.to_grid(maps), atol=1e-5)
    other = maps.sphere.condition(observed + 1, SPECTRUM, error=0.1, lmax=10, seed=result.seed)
    assert (other - result).mean() > 0.1


def test_a_dataset_is_conditioned_by_name():
    prior, observed = sx.gaussian_field(SPECTRUM, 9, seed=0), stations(5)
    ds = xr.Dataset({"u": prior, "v": prior})
    result = ds.sphere.condition(observed.rename("v"), SPECTRUM)
    xr.testing.assert_identical(result.u, ds.u)
    np.testing.assert_allclose(at(result.v, observed), observed)
    with pytest.raises(ValueError, match="rename"):
        ds.sphere.condition(observed, SPECTRUM)


def test_nan_and_duplicate_stations():
    prior, observed = sx.gaussian_field(SPECTRUM, 9, samples=2, seed=0), stations(10)
    messy = observed[[*range(10), 3, 4]].copy()
    messy["lon"][10] += 360
    messy[11], messy["lat"][11] = np.nan, np.nan
    expected = prior.sphere.condition(observed, SPECTRUM)
    xr.testing.assert_allclose(prior.sphere.condition(messy, SPECTRUM), expected, atol=1e-10)
    messy[10] += 1
    with pytest.raises(ValueError, match="station 3 .* and station 10 .* duplicates"):
        prior.sphere.condition(messy, SPECTRUM)


def test_a_gap_moves_no_other_draw():
    prior, observed = sx.gaussian_field(SPECTRUM, 9, seed=0), stations(6)
    gap = prior.sphere.condition(observed.where(np.arange(6) != 2), SPECTRUM, error=0.5, seed=1)
    useless = prior.sphere.condition(
        observed, SPECTRUM, error=[0.5, 0.5, 1e12, 0.5, 0.5, 0.5], seed=1
    )
    xr.testing.assert_allclose(gap, useless, atol=1e-10)


def test_labelled_errors_and_other_coordinate_names():
    prior = sx.gaussian_field(SPECTRUM, 9, seed=0)
    observed = stations(3).assign_coords(station=["a", "b", "c"])
    error = xr.DataArray([0.3, 0.1, 0.2], {"station": ["c", "a", "b"]})
    renamed = observed.rename(lat="latitude", lon="longitude")
    xr.testing.assert_identical(
        prior.sphere.condition(renamed, SPECTRUM, error=error, seed=1),
        prior.sphere.condition(observed, SPECTRUM, error=[0.1, 0.2, 0.3], seed=1),
    )


def test_bad_input():
    prior, good = sx.gaussian_field(SPECTRUM, 4, seed=0), stations(3)
    for observed, options, error, message in [
        (good.values, {}, TypeError, "DataArray"),
        (good.drop_vars("lon"), {}, ValueError, "coordinate 'lon'"),
        (sx.zeros(2).sphere.to_grid(), {}, ValueError, "along one dim"),
        (good * np.nan, {}, ValueError, "none of the 3"),
        (good * np.inf, {}, ValueError, "station 0 .* infinite"),
        (good.assign_coords(lat=("station", [0, 91, 0])), {}, ValueError, "station 1 .* latitude"),
        (good.assign_coords(lon=("station", [0, 0, np.nan])), {}, ValueError, "station 2"),
        (good, {"error": -1}, ValueError, "standard deviation"),
        (good, {"error": [1, 1]}, ValueError, "each of the 3"),
        (stations(20_001), {}, ValueError, "limit .* krige gives"),
    ]:
        with pytest.raises(error, match=message):
            prior.sphere.condition(observed, SPECTRUM, **options)
    with pytest.raises(ValueError, match=r"S\^3"):
        sx.zeros(3, dimension=3).sphere.condition(good, SPECTRUM)
    with pytest.raises(ValueError, match="spectrum is zero"):
        prior.sphere.condition(good, np.zeros(5))


def test_conditioning_a_posterior_again_warns():
    prior = sx.gaussian_field(SPECTRUM, 8, seed=0).compute()
    posterior = prior.sphere.condition(stations(3), SPECTRUM)
    for samples in (posterior, posterior.sphere.to_grid()):
        with pytest.warns(UserWarning, match="already conditioned on 3 stations"):
            samples.sphere.condition(stations(2, seed=1), SPECTRUM)


@pytest.mark.parametrize("chosen", [3, [4, 5]])
def test_members_under_another_name(chosen):
    prior, options = sx.gaussian_field(SPECTRUM, 5, samples=6, seed=0), {"error": 0.5, "seed": 1}
    whole = prior.sphere.condition(stations(4), SPECTRUM, **options)
    some = prior.rename(sample="number").sel(number=chosen)
    found = some.sphere.condition(stations(4), SPECTRUM, sample_dim="number", **options)
    xr.testing.assert_equal(found, whole.rename(sample="number").sel(number=chosen))
    with pytest.warns(UserWarning, match="pass sample_dim='number'"):
        some.sphere.condition(stations(4), SPECTRUM, **options)
    some.sphere.condition(stations(4), SPECTRUM, seed=1)  # exact observations draw nothing
    with pytest.raises(ValueError, match="not among the input's dims"):
        prior.sphere.condition(stations(4), SPECTRUM, sample_dim="number")


@pytest.mark.parametrize("name", ["time", "valid_time"])
def test_times_that_would_be_ignored_warn(name):
    days = np.array(["2020-01-01", "2020-01-02"], "datetime64[ns]")
    prior = sx.red_noise(SPECTRUM, "1D", days, 5, seed=0)
    several = stations(2).assign_coords({name: ("station", days)})
    one = stations(2).assign_coords({name: days[0]})
    with pytest.warns(UserWarning, match="from several times"):
        prior[0].sphere.condition(several, SPECTRUM)
    for samples in (prior, prior[1]):
        with pytest.warns(UserWarning, match="not all at the time of the observations"):
            samples.sphere.condition(one, SPECTRUM)
    for observed in (one, one.expand_dims(name), several.where([True, False])):
        prior[0].sphere.condition(observed, SPECTRUM)
    prior.sphere.condition(stations(2), SPECTRUM)


@pytest.mark.parametrize(
    ("ours", "theirs"), [("time",) * 2, ("time", "valid_time"), ("level",) * 2]
)
def test_observations_with_one_label_leave_the_other_labels(ours, theirs):
    prior = sx.red_noise(SPECTRUM, 5, np.arange(3.0), 7, seed=0).compute().drop_vars("noise_step")
    prior, observed = prior.rename(time=ours), stations(3)
    posterior = prior.sphere.condition(observed.expand_dims({theirs: [1.0]}), SPECTRUM)
    xr.testing.assert_equal(posterior[::2], prior[::2])
    np.testing.assert_allclose(at(posterior[1], observed), observed)


def test_a_prior_that_is_no_sample_warns():
    prior = sx.gaussian_field(SPECTRUM, 15, samples=100, seed=0).compute()
    finer = prior[0].sphere.to_grid(sx.Grid.gaussian(32))
    for wrong in (sx.zeros(15), 0 * finer + 1, prior.mean("sample"), finer):
        with pytest.warns(UserWarning, match="no sample of the posterior"):
            wrong.sphere.condition(stations(3), SPECTRUM, error=0.1).compute()
    with pytest.warns(UserWarning, match="no sample of the posterior"):
        sx.zeros(0).sphere.condition(stations(1), [1.0]).compute()
    with pytest.warns(UserWarning, match="copies of one field"):
        prior[0].drop_vars("sample").expand_dims(number=3).sphere.condition(stations(3), SPECTRUM)
    finer.sphere.condition(stations(3), SPECTRUM, lmax=15)
    for lmax in (0, 1, 3):
        spectrum = np.ones(lmax + 1)
        small = sx.gaussian_field(spectrum, samples=50, seed=0, chunks={"sample": 1})
        small.sphere.condition(stations(3), spectrum, error=1).compute()


def test_observations_far_from_the_prior_warn():
    prior = sx.gaussian_field(SPECTRUM, 7, mean=288, seed=0).compute()
    with pytest.warns(UserWarning, match="same units and the same mean"):
        prior.sphere.condition(stations(5) + 15, SPECTRUM)
    with pytest.warns(UserWarning, match="station 1 .* code for a missing value"):
        prior.sphere.condition(stations(3).copy(data=[288, -999, 289]), SPECTRUM)


def test_observations_at_one_level_say_that_they_reach_all():
    spectrum = sx.Matern(1.5, 0.5)
    prior = sx.gaussian_field(spectrum, 7, samples=2, seed=0).expand_dims(level=[850, 500])
    where = {"lat": ("station", [0, 30]), "lon": ("station", [0, 100]), "level": 500}
    seen = xr.DataArray([0.5, -0.5], where, "station")
    with pytest.warns(sx.SphxrWarning, match="at level=500, but are applied at every level"):
        prior.sphere.condition(seen, spectrum)
    posterior = prior.sphere.condition(seen.expand_dims("level"), spectrum)
    np.testing.assert_array_equal(posterior.sel(level=850), prior.sel(level=850))
