import pickle

import numpy as np
import pytest
import xarray as xr
from scipy import optimize, stats

import sphxr as sx

MODELS = [sx.PowerLaw(2.7, 40), sx.Matern(1.2, 0.25, 3), sx.SquaredExponential(0.15, 0.02)]


def scores(fit, truth):
    errors = fit.standard_errors.items()
    return np.array([(getattr(fit, name) - getattr(truth, name)) / error for name, error in errors])


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("truth", MODELS)
def test_exact_powers_give_the_exact_parameters(truth, dimension):
    draws = sx.gaussian_field(truth, 24, dimension=dimension, seed=0).compute()
    fit = (np.sign(draws) * np.sqrt(truth(draws.l, dimension))).sphere.fit_spectrum(type(truth))
    assert type(fit) is type(truth)
    for name in fit.standard_errors:
        assert getattr(fit, name) == pytest.approx(getattr(truth, name), rel=1e-6)


def test_it_maximises_the_likelihood_of_the_coefficients():
    c = sx.gaussian_field(MODELS[1], 20, samples=3, seed=1).compute()
    used = c.where((abs(c.m) <= c.l) & (c.l >= 3) & (c.l <= 17))

    def cost(x):
        scale = np.sqrt(sx.Matern(*np.exp(x))(c.l.values))[:, None]
        return -np.nansum(stats.norm.logpdf(used.values, scale=scale))

    best = optimize.minimize(cost, np.log([1, 0.3, 2]), method="Nelder-Mead", tol=1e-8)
    fit = c.sphere.fit_spectrum(sx.Matern, lmin=3, lmax=17)
    np.testing.assert_allclose([fit.nu, fit.length_scale, fit.variance], np.exp(best.x), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("truth", MODELS)
def test_standard_errors_have_their_coverage(truth):
    trials = 150
    fields = sx.gaussian_field(truth, 31, samples=4 * trials, seed=2).compute()
    fits = (fields[4 * i : 4 * i + 4].sphere.fit_spectrum(type(truth)) for i in range(trials))
    z = np.array([scores(fit, truth) for fit in fits])
    assert (abs(z.mean(0)) < 3.5 / np.sqrt(trials)).all()
    assert (abs(z.std(0) - 1) < 3.5 / np.sqrt(2 * trials)).all()
    assert (abs((abs(z) < 1.96).mean(0) - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / trials)).all()


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    "truth", [sx.Matern(1.5, 1e6, 4, 6.4e6), sx.SquaredExponential(2e6, 4, 6.4e6)]
)
def test_maps_with_a_mean_on_a_finer_grid(truth, dtype):
    options = {"grid": sx.Grid.regular(3), "mean": 285, "samples": 6, "seed": 3, "dtype": dtype}
    maps = sx.gaussian_field(truth, 30, **options).coarsen(sample=2).construct(sample=("a", "b"))
    fit = xr.Dataset({"t": maps, "other": 1}).sphere.fit_spectrum(type(truth), radius=6.4e6)
    assert fit.radius == 6.4e6
    assert abs(scores(fit, truth)).max() < 4
    assert fit.standard_errors["length_scale"] < 0.05 * truth.length_scale
    assert pickle.loads(pickle.dumps(fit)).standard_errors == fit.standard_errors


def test_tiny_single_precision_values():
    truth = sx.PowerLaw(3, 1e-50)
    fit = sx.gaussian_field(truth, 31, seed=4, dtype="float32").sphere.fit_spectrum(sx.PowerLaw)
    assert abs(scores(fit, truth)).max() < 4


def test_a_model_that_does_not_suit_warns():
    with pytest.warns(UserWarning, match="nu ran to the end"):
        sx.gaussian_field(sx.PowerLaw(1), 63, samples=4, seed=5).sphere.fit_spectrum(sx.Matern)


def test_degrees_of_mere_rounding_warn_unless_left_out():
    packed = sx.gaussian_field(MODELS[1], 15, grid=sx.Grid.regular(4), samples=5, seed=1).round(3)
    with pytest.warns(UserWarning, match="far from the power of degrees 1 to 4.*lower lmax") as got:
        packed.sphere.fit_spectrum(sx.Matern)
    assert [warning.filename for warning in got] == [__file__]
    assert abs(scores(packed.sphere.fit_spectrum(sx.Matern, lmax=15), MODELS[1])).max() < 4


def test_bad_input():
    c = sx.gaussian_field(sx.PowerLaw(3), 8, samples=2, seed=6).compute()
    for obj, model, options, error, message in [
        (c, sx.Matern(1, 1), {}, TypeError, "without parameters"),
        (c * 1j, sx.Matern, {}, TypeError, "real"),
        (c, sx.Matern, {"lmin": 7}, ValueError, "only 2 degrees"),
        (c * 0, sx.Matern, {}, ValueError, "only 0 degrees"),
        (c, sx.Matern, {"lmax": 10}, ValueError, "no power at l = 9"),
        (c.where(c.l != 4, np.inf), sx.Matern, {}, ValueError, "not finite at l = 4"),
        (c[:0], sx.Matern, {}, ValueError, "no fields"),
        (xr.Dataset({"u": c, "v": c}), sx.Matern, {}, ValueError, "choose one"),
    ]:
        with pytest.raises(error, match=message):
            obj.sphere.fit_spectrum(model, **options)


def test_fields_that_are_not_independent_warn():
    spectrum = sx.Matern(1.5, 0.3)
    series = sx.red_noise(spectrum, 5, np.arange(20), 15, seed=0).compute()
    with pytest.warns(UserWarning, match="along 'time' have the correlation 0.8"):
        series.sphere.fit_spectrum(sx.Matern)
    series[::10].sphere.fit_spectrum(sx.Matern)
