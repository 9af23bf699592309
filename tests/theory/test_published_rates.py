"""The orders of convergence in the literature, for A_l = (l + 1)^-alpha at t = 1 from zero."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sphxr as sx
from sphxr.convergence import in_degree, in_time

DEGREES = [32, 64, 128, 256, 512]
STEPS = 4.0 ** -np.arange(5, 10)
EULER = ["forward-euler", "backward-euler"]


def wiener(alpha):
    return sx.Wiener(sx.PowerLaw(alpha))


def poisson(alpha):
    return sx.Poisson(sx.PowerLaw(alpha))


def check(study, predicted, computed=None):
    assert_allclose(study.predicted_rate, predicted, rtol=1e-12)
    assert_allclose(study.rate, predicted if computed is None else computed, rtol=0, atol=0.05)


def check_sampled(study, exact):
    """The closed form on the same range has the slope that the samples scatter about."""
    assert (study.rate_standard_error < 0.05).all()
    assert (abs(study.rate - exact.rate) < 4 * study.rate_standard_error).all()
    assert (abs(study.error - exact.error) < 4.5 * study.standard_error).all()


@pytest.mark.parametrize(("alpha", "computed"), [(3, 0.49), (5, 1.48)])
@pytest.mark.parametrize("options", [{}, {"error": "path", "seed": 1}])
def test_field(alpha, computed, options):
    study = in_degree(None, None, DEGREES, initial=sx.PowerLaw(alpha), **options)
    check(study, (alpha - 2) / 2, computed)


@pytest.mark.parametrize("n", [1, 3, 4])
def test_field_and_wave_on_other_spheres(n):
    check(in_degree(None, None, DEGREES, initial=sx.PowerLaw(5), dimension=n), (5 - n) / 2)
    study = in_degree(sx.Wave(), 1, DEGREES, noise=wiener(4.5), dimension=n)
    check(study, [(6.5 - n) / 2, (4.5 - n) / 2], [(6.5 - n) / 2 - 0.02, (4.5 - n) / 2 - 0.02])


@pytest.mark.parametrize(("alpha", "computed"), [(1, 0.49), (3, 1.48), (5, 2.47)])
@pytest.mark.parametrize("noise", [sx.Wiener, sx.Poisson, sx.NormalInverseGaussian])
def test_heat_strong_and_second_moment(alpha, computed, noise):
    noise = noise(sx.PowerLaw(alpha))
    check(in_degree(sx.Heat(), 1, DEGREES, noise=noise), alpha / 2, computed)
    check(in_degree(sx.Heat(), 1, DEGREES, noise=noise, error="second_moment"), alpha, 2 * computed)


@pytest.mark.parametrize(("alpha", "computed"), [(1, 1.48), (3, 2.47), (5, 3.45)])
def test_heat_mean(alpha, computed):
    study = in_degree(sx.Heat(), 1, DEGREES, noise=poisson(alpha), error="mean")
    check(study, alpha / 2 + 1, computed)


def test_wave_from_noise():
    check(in_degree(sx.Wave(), 1, DEGREES, noise=wiener(3)), [1.5, 0.5], [1.48, 0.49])
    study = in_degree(sx.Wave(), 1, DEGREES, noise=wiener(3), error="second_moment")
    check(study, [3, 1], [2.96, 0.98])


@pytest.mark.parametrize("s", [1.5, 2])
def test_wave_from_initial_data(s):
    on_the_edge = sx.PowerLaw(2 * s + 2)  # of H^s
    check(in_degree(sx.Wave(), 1, DEGREES, initial=on_the_edge), [s, s - 1])
    check(in_degree(sx.Wave(), 1, DEGREES, initial={"velocity": on_the_edge}), [s + 1, s])


@pytest.mark.parametrize("alpha", [3, 4])
def test_schrodinger(alpha):
    check(in_degree(sx.Schrodinger(), 1, DEGREES, noise=wiener(alpha)), alpha / 2 - 1)


def test_smooth_test_functions_have_twice_the_strong_rate():
    def bounded(u):
        return np.exp(-(u.sphere.norm() ** 2))

    options = {"noise": wiener(3), "reference": 64}
    study = in_degree(sx.Wave(), 1, [8, 16, 32], error=bounded, samples=300, seed=1, **options)
    squares = in_degree(sx.Wave(), 1, [8, 16, 32], error="second_moment", **options)
    assert_allclose(study.predicted_rate, [3, 1])
    # φ(u) - φ(u_lmax) is φ times the squared tail, to first order in that tail.
    assert_allclose(study.rate, squares.rate, atol=0.05)


@pytest.mark.parametrize("method", EULER)
def test_euler_mean(method):
    check(in_time(sx.Heat(), 1, STEPS, method=method, noise=poisson(1), error="mean"), 1)
    start = sx.gaussian_field(sx.PowerLaw(3), 64, seed=1)
    check(in_time(sx.Heat(), 1, STEPS, method=method, initial=start, error="mean"), 1)


@pytest.mark.parametrize(
    ("alpha", "strong", "second"),
    [(1, 0.25, 0.49), (2, 0.5, 0.87), (3, 0.74, 0.99), (4, 0.92, 1.0), (5, 0.98, 1.0)],
)
def test_euler_with_coupled_degrees(alpha, strong, second):
    options = {"method": "backward-euler", "noise": wiener(alpha)}
    check(in_time(sx.Heat(), 1, STEPS, **options), min(1, alpha / 4), strong)
    study = in_time(sx.Heat(), 1, STEPS, error="second_moment", **options)
    check(study, min(1, alpha / 2), second)
    assert list(study.lmax) == [31, 63, 127, 255, 511]


@pytest.mark.parametrize("method", EULER)
@pytest.mark.parametrize("error", ["strong", "second_moment"])
def test_euler_at_a_fixed_degree(method, error):
    check(in_time(sx.Heat(), 1, STEPS, method=method, lmax=8, noise=wiener(1), error=error), 1)


@pytest.mark.parametrize("alpha", [0.5, 0.75])
def test_fractional_initial_field(alpha):
    equation, initial = sx.FractionalDiffusion(alpha), sx.PowerLaw(3.5)
    check(in_degree(equation, 1e-24, DEGREES, initial=initial), 0.75)
    check(in_degree(equation, 1, DEGREES, initial=initial), 2.75)


@pytest.mark.parametrize(("alpha", "rate"), [(0.25, 2.25), (0.75, (0.5 + 8 / 3) / 2), (1, 1.25)])
def test_fractional_noise(alpha, rate):
    check(in_degree(sx.FractionalDiffusion(alpha), 1, DEGREES, noise=wiener(2.5)), rate)


def test_fractional_noise_carries_a_logarithm_at_one_half():
    study = in_degree(sx.FractionalDiffusion(0.5), 1, DEGREES, noise=wiener(2.5))
    study["rate"] = -np.polyfit(np.log(DEGREES), np.log(study.error / np.log(DEGREES) ** 0.5), 1)[0]
    check(study, 2.25)


def test_fractional_error_is_that_of_the_papers_figure_5a():
    initial = sx.PowerLaw(2.3, 4 * np.pi, shift=0)
    study = in_degree(sx.FractionalDiffusion(0.75), 1e-12, [200], initial=initial, reference=1500)
    assert_allclose(study.error / np.sqrt(4 * np.pi), 0.785, atol=0.002)


@pytest.mark.parametrize(
    ("alpha", "time", "rate"), [(0.75, 1e-12, 0.15), (0.5, 1e-5 + 2e-13, 2.15), (0.5, 1e-4, 2.25)]
)
def test_the_three_cases_of_the_fractional_paper(alpha, time, rate):
    noise = sx.Wiener(sx.PowerLaw(2.5, 1e4, shift=0), onset=1e-5)
    options = {"initial": sx.PowerLaw(2.3, shift=0), "noise": noise}
    study = in_degree(sx.FractionalDiffusion(alpha), time, [200, 400, 800], **options)
    assert_allclose(study.predicted_rate, rate)
    assert_allclose(study.rate, rate, atol=0.13)


def test_fractional_increments():
    lags = 1e-6 * np.arange(1, 12)
    options = {
        "lmax": 1500,
        "initial": sx.PowerLaw(2.3, shift=0),
        "noise": sx.Wiener(sx.PowerLaw(2.5, 1e4, shift=0), onset=1e-5),
    }
    sizes = [
        float(sx.moments(sx.FractionalDiffusion(0.5), 1.1e-5, lag=lag, **options).increment)
        for lag in lags
    ]
    assert np.polyfit(np.log(lags), np.log(sizes), 1)[0] == pytest.approx(0.49, abs=0.01)


@pytest.mark.parametrize(
    ("equation", "options"),
    [
        (None, {"initial": sx.PowerLaw(3)}),
        (sx.Heat(), {"noise": poisson(3)}),
        (sx.Heat(), {"noise": wiener(1), "error": "second_moment"}),
        (sx.Wave(), {"noise": wiener(3), "initial": {"velocity": sx.PowerLaw(4)}}),
        (sx.Schrodinger(), {"noise": wiener(4)}),
        (sx.FractionalDiffusion(0.75), {"noise": wiener(2.5)}),
    ],
)
def test_degree_rates_by_monte_carlo(equation, options):
    exact = in_degree(equation, 1, [4, 8, 16], **options)
    check_sampled(in_degree(equation, 1, [4, 8, 16], samples=400, seed=1, **options), exact)


@pytest.mark.parametrize("method", EULER)
@pytest.mark.parametrize("noise", [wiener(2), poisson(3)])
def test_time_rates_by_monte_carlo(method, noise):
    options = {"steps": 4.0 ** -np.arange(2, 5), "method": method, "noise": noise}
    study = in_time(sx.Heat(), 1, samples=200, seed=1, **options)
    check_sampled(study, in_time(sx.Heat(), 1, **options))
