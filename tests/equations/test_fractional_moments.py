"""The relaxation of fractional diffusion, its integral and the covariance of its noise."""

import pickle
from dataclasses import dataclass

import fractional_oracles as oracles
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from sphxr.equations.fractional import FractionalDiffusion, Memory
from sphxr.equations.fractional.mittag_leffler import mittag_leffler


@pytest.mark.parametrize(
    ("alpha", "expected"),
    [
        (0.25, [0.8999613298989, 0.07623703523972, 8.16048374909e-7]),
        (0.75, [0.8983398137361, 0.03064325097606, 2.758159449253e-7]),
        (0.95, [0.9032240546281, 0.006507135312256, 5.136093786617e-8]),
    ],
)
def test_mittag_leffler_reference_values(alpha, expected):
    assert_allclose(mittag_leffler(np.log([0.1, 10, 1e6]), alpha), expected, rtol=1e-12)


@pytest.mark.parametrize("beta", [1, 2])
@pytest.mark.parametrize("alpha", [1e-6, 0.1, 0.4, 0.9, 0.999])
def test_mittag_leffler_matches_laplace_inversion(alpha, beta):
    x = np.array([1e-20, 1e-9, 0.03, 1.0, 7.0, 63.0, 65.0, 1e5, 1e17, 1e25])
    expected = [oracles.inverted(alpha, beta, value) for value in x]
    assert_allclose(mittag_leffler(np.log(x), alpha, beta), expected, rtol=2e-11)


def test_order_one_half_is_erfcx_between_the_nodes_of_the_table():
    log_x = np.linspace(-50, 50, 20_011)
    assert_allclose(mittag_leffler(log_x, 0.5), special.erfcx(np.exp(log_x)), rtol=1e-13)


@pytest.mark.parametrize("alpha", [0.01, 0.5, 1])
def test_nothing_relaxes_at_time_zero_or_degree_zero(alpha):
    equation = FractionalDiffusion(alpha)
    assert_array_equal(Memory(equation).relaxation([0, 1, 1e9], 0.0), 1.0)
    assert_array_equal(Memory(equation).relaxation(0, [0, 1, 1e30]), 1.0)
    assert_array_equal(Memory(equation).forced(0, [-1, 0, 3]), [0, 0, 3])
    assert_allclose(Memory(equation).covariance(0, [-1, 0, 3], 2.0), [0, 0, 3], rtol=1e-11)


@pytest.mark.parametrize("alpha", [0.2, 0.8, 1])
def test_forced_response_is_the_integral_of_the_relaxation(alpha):
    equation = FractionalDiffusion(alpha, diffusivity=3, radius=2)
    lam = 3 * 7 * (7 + 3) / 2**2
    expected = oracles.integral(lambda r: oracles.relaxation(alpha, lam, r), 0.3)
    assert_allclose(Memory(equation).forced(7, 0.3, dimension=4), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("alpha", "l", "t", "s", "expected"),
    [
        (0.5, 1, 1, 1, 1.5829793e-1),
        (0.5, 1, 1, 0.5, 6.8909663e-2),
        (0.5, 600, 9e-5, 9e-5, 4.0802220e-11),
        (0.25, 10, 1, 0.9, 8.4822571e-5),
        (0.75, 10, 1, 1, 1.1973040e-3),
        (0.75, 10, 1, 0.9, 9.2465623e-5),
        (0.95, 3, 2, 1.5, 8.9849702e-4),
    ],
)
def test_covariance_reference_values(alpha, l, t, s, expected):
    assert_allclose(Memory(FractionalDiffusion(alpha)).covariance(l, s, t - s), expected, rtol=5e-8)


@pytest.mark.parametrize("alpha", [0.1, 0.45, 0.5, 0.7, 0.999])
@pytest.mark.parametrize(("l", "time", "lag"), [(2.5, 1, 0), (1500, 1e-12, 1e-7), (1500, 3, 1e-9)])
def test_covariance_matches_adaptive_quadrature(alpha, l, time, lag):
    expected = oracles.covariance(alpha, l * (l + 1), time, lag)
    assert_allclose(
        Memory(FractionalDiffusion(alpha)).covariance(l, time, lag), expected, rtol=1e-8
    )


def test_variance_far_out_in_the_tail():
    l = np.array([1e9, 1e12, 1e30])
    lam = l * (l + 1)
    # Below order 1/2, f is 1/(λ t^a Γ(1 - a)) over nearly all of the integral.
    expected = 2**0.5 / (0.5 * (lam * special.gamma(0.75)) ** 2)
    assert_allclose(Memory(FractionalDiffusion(0.25)).covariance(l, 2.0), expected, rtol=1e-10)
    # Above it, the integral reaches to infinity, and Parseval's identity gives it.
    total = mpmath.quad(
        lambda v: mpmath.exp(v) * abs(1 / (1j * mpmath.exp(v) + (1j * mpmath.exp(v)) ** 0.25)) ** 2,
        [-200, -50, -10, 0, 10, 100],
    )
    expected = float(total) / np.pi * lam ** (-4 / 3)
    assert_allclose(Memory(FractionalDiffusion(0.75)).covariance(l, 2.0), expected, rtol=1e-10)


def test_order_one_has_the_moments_of_heat():
    equation, l = FractionalDiffusion(1), np.array([1, 30, 1500])[:, None]
    rate, time, lag = l * (l + 1), 0.01, np.array([1e-18, 1e-12, 1e-7, 1e-5])
    variance = -np.expm1(-2 * rate * time) / (2 * rate)
    increment = variance * np.expm1(-rate * lag) ** 2 - np.expm1(-2 * rate * lag) / (2 * rate)
    assert_allclose(
        Memory(equation).covariance(l, time, lag), variance * np.exp(-rate * lag), rtol=1e-10
    )
    assert_allclose(Memory(equation).increment_variance(l, time, lag), increment, rtol=1e-10)


@pytest.mark.parametrize(("l", "lag"), [(3, 0.1), (3, 1e-14), (1500, 1e-10), (1500, 1e-16)])
def test_increments_do_not_cancel(l, lag):
    def f(r):
        x = l * (l + 1) * mpmath.sqrt(r)
        return mpmath.exp(x * x) * mpmath.erfc(x)

    def integral(function, end):
        edges = [-80, -50, -40, -30, -20, -10, 0]
        return mpmath.quad(
            lambda v: end * mpmath.exp(v) * function(end * mpmath.exp(v)),
            edges,
            method="gauss-legendre",
            maxdegree=4,
        )

    with mpmath.workdps(40):
        expected = integral(lambda r: f(r) ** 2, lag)
        expected += integral(lambda r: (f(r) - f(r + lag)) ** 2, 1)
    found = Memory(FractionalDiffusion(0.5)).increment_variance(l, 1.0, lag)
    assert_allclose(found, float(expected), rtol=1e-9)


@given(
    alpha=st.sampled_from([0.05, 0.5, 0.8, 1.0]),
    l=st.floats(0, 2000),
    time=st.floats(-1, 2),
    lag=st.floats(0, 2),
)
def test_increments_agree_with_the_covariance_on_both_sides_of_the_onset(alpha, l, time, lag):
    equation = FractionalDiffusion(alpha)
    variances = Memory(equation).covariance(l, time) + Memory(equation).covariance(l, time + lag)
    expected = variances - 2 * Memory(equation).covariance(l, time, lag)
    found = Memory(equation).increment_variance(l, time, lag)
    assert_allclose(found, expected, rtol=0, atol=1e-10 * variances + 1e-300)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"alpha": 0}, ValueError, "alpha must be above 0 and at most 1, but got 0"),
        ({"alpha": 1.5}, ValueError, "at most 1, but got 1.5"),
        ({"alpha": np.nan}, ValueError, "alpha must be finite"),
        ({"alpha": "0.5"}, TypeError, "alpha must be a real number"),
        ({"alpha": 0.5, "diffusivity": -1}, ValueError, "diffusivity must not be negative"),
        ({"alpha": 0.5, "radius": 0}, ValueError, "radius must be positive"),
    ],
)
def test_bad_parameters_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        FractionalDiffusion(**arguments)


def test_it_is_a_small_value():
    equation = FractionalDiffusion(np.float32(0.5), radius=2)
    assert repr(equation) == "FractionalDiffusion(alpha=0.5, radius=2)"
    assert {pickle.loads(pickle.dumps(equation))} == {FractionalDiffusion(0.5, 1, 2)}


def test_a_subclass_may_change_the_rates_but_not_make_them_grow():
    @dataclass(frozen=True)
    class Shifted(FractionalDiffusion):
        shift: float = 0.0

        def drift(self, l, dimension):
            return self.shift - l

    assert_allclose(Memory(Shifted(0.5, shift=-1)).relaxation(2, 4.0), special.erfcx(6), rtol=1e-13)
    with pytest.raises(ValueError, match="drift must be real and not positive"):
        Memory(Shifted(0.5, shift=3)).relaxation(2, 4.0)
