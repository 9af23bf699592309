"""Fractional diffusion through `evolve`: its law, and what a seed promises."""

import pickle

import fractional_oracles as oracles
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import sphxr as sx
from sphxr.equations.fractional import Memory

HALF = sx.FractionalDiffusion(0.5)
WHITE = sx.PowerLaw(0)
# On either side of the number of steps at which the sampler changes what it remembers.
SHORT = np.array([0, 1e-12, 1e-6, 0.1, 0.11, 0.5, 2])
LONG = np.concatenate([SHORT, np.linspace(2, 3, 31)[1:]])
both_forms = pytest.mark.parametrize("times", [SHORT, LONG], ids=["few", "many"])


def evolve(times, equation=HALF, lmax=4, dimension=2, **options):
    options = {"noise": sx.Wiener(WHITE), "seed": 7, **options}
    return sx.zeros(lmax, dimension).sphere.evolve(equation, times, **options)


def half_order_covariance(lam, elapsed):
    def entry(s, t):
        return oracles.covariance(0.5, lam, min(s, t), abs(t - s)) if min(s, t) > 0 else 0.0

    return np.array([[entry(s, t) for s in elapsed] for t in elapsed])


def assert_covariance(paths, expected):
    """Check centred Gaussian paths (time, member) to 4.5 standard errors."""
    count, variance = paths.shape[1], np.diag(expected)
    error = np.sqrt((np.outer(variance, variance) + expected**2) / count)
    assert (np.abs(paths @ paths.T / count - expected) <= 4.5 * error).all()
    assert (np.abs(paths.mean(axis=1)) <= 4.5 * np.sqrt(variance / count)).all()


def members(run, l, orders):
    return run.sel(l=l, m=orders).values.reshape(run.sizes["time"], -1)


@pytest.mark.parametrize("alpha", [0.05, 0.75, 1])
def test_without_noise_a_field_relaxes_by_mittag_leffler(alpha):
    start = sx.gaussian_field(WHITE, 6, seed=0)
    equation = sx.FractionalDiffusion(alpha, diffusivity=3, radius=2)
    run = start.sphere.evolve(equation, 5 + SHORT[2:], start=5)
    for l in (0, 1, 6):
        left = oracles.relaxation(alpha, 0.75 * l * (l + 1), (5 + SHORT[2:]) - 5)
        assert_allclose(run.sel(l=l), np.outer(left, start.sel(l=l)), rtol=1e-11)


def test_the_start_is_returned_to_the_bit():
    start = sx.gaussian_field(WHITE, 6, seed=0)
    run = start.sphere.evolve(HALF, [0, 1], noise=sx.Wiener(WHITE), seed=0)
    assert_array_equal(run.isel(time=0), start)


@pytest.mark.parametrize("onset", [None, -3.0, 0.05, 0.1, 0.5, 9.0])
@both_forms
def test_paths_have_the_joint_law_from_the_onset(times, onset):
    run = evolve(times, lmax=2, noise=sx.Wiener([0, 1, 9], onset=onset), samples=1500)
    run = run.isel(time=[0, 1, 3, 4, 5, -1]).compute()
    expected = 9 * half_order_covariance(6, run.time.values - max(onset or 0, 0))
    assert_covariance(members(run, 2, slice(-2, 2)), expected)


@both_forms
def test_values_are_the_cholesky_factor_times_the_normals_of_the_noise(times):
    noise = sx.Wiener(WHITE, onset=0.05)
    path = noise.path(times, 4, seed=7).sel(l=4).values[2:8]
    elapsed = times[3:8] - 0.05
    normals = np.diff(path, axis=0) / np.sqrt(np.diff(elapsed, prepend=0))[:, None]
    expected = oracles.half_order_cholesky(20, elapsed) @ normals
    found = evolve(times, noise=noise).sel(l=4).values[3:8]
    assert_allclose(found, expected, rtol=0, atol=1e-7 * expected.std())


@both_forms
def test_order_one_gives_the_paths_of_heat(times):
    start = sx.gaussian_field(WHITE, 8, samples=2, seed=1)
    noise = sx.Wiener(WHITE) + sx.Wiener(sx.PowerLaw(2), onset=0.3) + sx.Forcing(start, onset=0.1)
    found, expected = (
        start.sphere.evolve(equation, times, noise=noise, seed=3)
        for equation in (sx.FractionalDiffusion(1, 0.5, 3), sx.Heat(0.5, radius=3))
    )
    assert_allclose(found, expected, rtol=0, atol=1e-11)


def test_forcing_adds_the_integral_of_the_relaxation():
    source = sx.gaussian_field(WHITE, 3, seed=2)
    run = evolve(SHORT, noise=sx.Forcing(source, onset=0.105), chunks={"time": 2})
    gains = [
        oracles.integral(lambda r: special.erfcx(12 * r**0.5), max(time - 0.105, 0))
        for time in SHORT
    ]
    assert_allclose(run.sel(l=3, m=source.m), np.outer(gains, source.sel(l=3)), rtol=1e-9)


@both_forms
def test_wiener_terms_with_different_onsets_are_independent(times):
    noise = sx.Wiener([1, 1]) + sx.Wiener([4, 4], onset=0.105)
    run = evolve(times, lmax=1, noise=noise, samples=2500).isel(time=[3, 4, 5, -1]).compute()
    elapsed = run.time.values
    expected = half_order_covariance(2, elapsed) + 4 * half_order_covariance(2, elapsed - 0.105)
    assert_covariance(members(run, 1, [-1, 0, 1]), expected)


@both_forms
def test_anisotropic_variances_scale_each_coefficient(times):
    variances = sx.gaussian_field(WHITE, 4, seed=5) ** 2
    expected = evolve(times) * np.sqrt(variances)
    assert_allclose(evolve(times, noise=sx.Wiener(variances)), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize(("dimension", "lam", "count"), [(1, 4, 2), (3, 8, 9), (4, 10, 14)])
def test_other_spheres(dimension, lam, count):
    run = evolve([0.4, 0.5], lmax=2, dimension=dimension, samples=8000 // count)
    assert_covariance(members(run, 2, range(count)), half_order_covariance(lam, [0.4, 0.5]))


def test_dates_count_in_seconds():
    equation = sx.FractionalDiffusion(0.7, diffusivity=1e9, radius=sx.EARTH_RADIUS)
    dates = np.datetime64("2020-01-01") + np.array([0, 1, 2, 30]) * np.timedelta64(1, "D")
    dated = evolve(dates, equation, noise=sx.Wiener(WHITE, onset=np.datetime64("2020-01-02T12")))
    plain = evolve(
        86_400 * np.array([0, 1, 2, 30]), equation, noise=sx.Wiener(WHITE, onset=129_600)
    )
    assert_allclose(dated, plain, rtol=1e-12)


@pytest.mark.parametrize("chunks", [{"time": 1, "sample": 1}, {"time": 4, "sample": 2}])
@both_forms
def test_chunks_threads_and_lmax_change_no_bit(times, chunks):
    noise = sx.Wiener(WHITE, onset=1e-9) + sx.Wiener(sx.PowerLaw(1), onset=0.3)

    def run(lmax, samples, chunks):
        start = sx.gaussian_field(WHITE, lmax, samples=samples, seed=0)
        forced = noise + sx.Forcing(sx.gaussian_field(WHITE, lmax, seed=1))
        equation = sx.FractionalDiffusion(0.9)
        return start.sphere.evolve(equation, times, noise=forced, seed=1, chunks=chunks)

    whole = run(140, 3, {"time": -1, "sample": -1}).compute(scheduler="synchronous")
    pieces = run(135, range(1, 3), chunks).compute(scheduler="threads", num_workers=3)
    assert_array_equal(pieces, whole.sel(sample=[1, 2]).sphere.truncate(135))


@pytest.mark.parametrize("alpha", [0.1, 0.999])
def test_later_times_change_a_path_only_within_the_accuracy(alpha):
    equation = sx.FractionalDiffusion(alpha)
    short, long = evolve(SHORT, equation, lmax=30), evolve([*LONG, 1e6], equation, lmax=30)
    deviation = np.sqrt(Memory(equation).covariance(np.arange(31), SHORT[:, None]))[..., None]
    assert (np.abs(long.values[: SHORT.size] - short.values) <= 1e-6 * deviation).all()


@pytest.mark.parametrize(
    ("alpha", "expected"),
    [
        (0.3, [-2.4178367e-05, -1.3515805e-02, 3.1881388e-02, 6.0969903e-02, 1.8237428e-01]),
        (0.95, [-2.8006219e-05, -4.7738575e-02, 9.7867314e-02, 3.9597744e-02, 4.0142511e-01]),
    ],
)
def test_seeded_values_never_change(alpha, expected):
    # The values are a dense Cholesky factor of K times the stream's normals.
    run = evolve(LONG, sx.FractionalDiffusion(alpha), noise=sx.Wiener(WHITE, onset=1e-7))
    assert_allclose(run.sel(l=3, m=-2)[[2, 3, 4, 6, -1]], expected, rtol=1e-5)


def test_a_run_is_lazy_and_named_by_its_recipe(no_compute):
    with no_compute():
        run = evolve(LONG)
        assert evolve(LONG).data.name == run.data.name
        others = evolve(LONG, sx.FractionalDiffusion(0.6)), evolve(LONG, seed=8), evolve(2 * LONG)
        assert run.data.name not in [other.data.name for other in others]
    xr.testing.assert_identical(pickle.loads(pickle.dumps(run)), run)


def test_single_precision_stays_single():
    start = sx.zeros(4, dtype="float32")
    run = start.sphere.evolve(HALF, LONG, noise=sx.Wiener(WHITE), seed=7)
    assert run.values.dtype == np.float32
    assert_array_equal(run, evolve(LONG).astype(np.float32))


def test_without_diffusion_the_path_is_the_noise():
    found = evolve(LONG, sx.FractionalDiffusion(0.3, diffusivity=0))
    assert_allclose(found, sx.Wiener(WHITE).path(LONG, 4, seed=7), rtol=0, atol=1e-12)


def test_what_is_not_offered_is_refused_at_the_call():
    with pytest.raises(ValueError, match="exact"):
        evolve([1], method="backward-euler")
    with pytest.raises(ValueError, match="Wiener"):
        evolve([1], noise=sx.Poisson(WHITE))
    with pytest.raises(ValueError, match="memory"):
        evolve([1, 2]).isel(time=0).sphere.evolve(HALF, [2], noise=sx.Wiener(WHITE), seed=7)
    with pytest.raises(ValueError, match="ratio is limited to 1e\\+100"):
        evolve([1e-200, 1])
