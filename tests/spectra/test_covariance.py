import math

import mpmath as mp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

import sphxr as sx
from sphxr.spectra import as_spectrum

ANGLES = np.array([0, 1e-12, 1e-6, 3e-4, 1e-3, 4e-3, 0.02, 0.06, 0.08, 1, 3, np.pi - 1e-5, np.pi])


def test_truncated_covariance_against_mpmath():
    theta = np.linspace(0, np.pi, 700)
    found = sx.PowerLaw(2).covariance(theta, 300)
    for i in 0, 1, 349, 350, 698, 699:
        with mp.workdps(30):
            x = mp.cos(theta[i])
            total = mp.fsum((2 * l + 1) * mp.legendre(l, x) / (l + 1) ** 2 for l in range(301))
        assert found[i] == pytest.approx(float(total) / (4 * np.pi), abs=3e-15)


def power_law_by_integral(alpha, theta, sign=1):
    """Write (l+1)^-alpha as a Laplace transform, and sum over l with the Poisson kernel."""

    def integrand(u):
        t = mp.exp(u)
        r = sign * mp.exp(-t)
        distance2 = (1 - r) ** 2 + 4 * r * mp.sin(mp.mpf(theta) / 2) ** 2
        return t**alpha * abs(r) * (1 - r * r) / distance2**1.5

    with mp.workdps(40):
        total = mp.quad(integrand, [-60, *range(-40, 6, 5)], method="gauss-legendre", maxdegree=4)
        return float(total / mp.gamma(alpha) / (4 * mp.pi))


def test_the_whole_of_a_slow_series():
    expected = [power_law_by_integral(2.3, theta) for theta in ANGLES[1:]]
    np.testing.assert_allclose(
        sx.PowerLaw(2.3).covariance(ANGLES[1:]), expected, atol=1e-11, rtol=0
    )
    function = as_spectrum(lambda l: (l + 1) ** -2.3)
    np.testing.assert_allclose(function.covariance(ANGLES[1:]), expected, atol=1e-9, rtol=0)


def test_even_degrees_alone_are_antipodally_symmetric():
    even = as_spectrum(lambda l: np.where(l % 2 == 0, (l + 1) ** -2.3, 0))
    theta = np.array([0, 1e-5, 1])
    model = sx.PowerLaw(2.3)
    expected = (model.covariance(theta) + model.covariance(np.pi - theta)) / 2
    np.testing.assert_allclose(even.covariance(theta), expected, atol=1e-9, rtol=0)
    np.testing.assert_allclose(even.covariance(np.pi - theta), expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize("length_scale", [1e-6, 1e-3, 0.1, 5])
def test_exponential_covariance_on_the_circle(length_scale):
    images = np.exp(-ANGLES / length_scale) + np.exp((ANGLES - 2 * np.pi) / length_scale)
    found = sx.Matern(0.5, length_scale).covariance(ANGLES, dimension=1)
    np.testing.assert_allclose(found, images / images[0], atol=1e-11, rtol=0)


@pytest.mark.parametrize("length_scale", [1e-6, 1e-3, 0.1])
def test_exponential_covariance_on_the_three_sphere(length_scale):
    theta = ANGLES[:-3]
    expected = np.exp(-math.sqrt(length_scale**-2 - 1) * theta) / np.sinc(theta / np.pi)
    found = sx.Matern(0.5, length_scale).covariance(theta, dimension=3)
    np.testing.assert_allclose(found, expected, atol=1e-11, rtol=0)


@pytest.mark.parametrize("n", [2, 5])
def test_poisson_kernel_both_ways(n):
    r = 0.998
    area = 2 * np.pi ** ((n + 1) / 2) / math.gamma((n + 1) / 2)

    def kernel(theta):
        return (1 - r * r) / ((1 - r) ** 2 + 4 * r * np.sin(theta / 2) ** 2) ** ((n + 1) / 2) / area

    found = as_spectrum(lambda l: r**l).covariance(ANGLES, dimension=n)
    np.testing.assert_allclose(found, kernel(ANGLES), atol=1e-11 * kernel(0), rtol=0)
    l = np.arange(1001)
    np.testing.assert_allclose(sx.Spectrum.from_covariance(kernel, 1000, n)(l), r**l, rtol=1e-12)


def test_theta_keeps_its_form():
    theta = xr.DataArray([0.3, -0.3, 2 * np.pi - 0.3, np.nan], coords={"pair": list("abcd")})
    found = sx.PowerLaw(4).covariance(theta)
    assert found.pair.equals(theta.pair)
    np.testing.assert_allclose(found, [sx.PowerLaw(4).covariance(0.3)] * 3 + [np.nan], rtol=1e-13)
    with pytest.raises(ValueError, match="radians"):
        sx.PowerLaw(4).covariance(45)


@pytest.mark.parametrize("scale", [1e-4, 0.1, 3])
def test_a_cusp(scale):
    # ∫ exp(-aθ) P_l(cos θ) sin θ dθ obeys a two-term recurrence.
    a, lmax = 1 / scale, 2000
    expected = [(1 + math.exp(-a * np.pi)) / (a * a + 1), -math.expm1(-a * np.pi) / (a * a + 4)]
    for l in range(2, lmax + 1):
        expected.append(expected[l - 2] * (a * a + (l - 2) ** 2) / (a * a + (l + 1) ** 2))
    found = sx.Spectrum.from_covariance(lambda theta: np.exp(-a * theta), lmax)(range(lmax + 1))
    np.testing.assert_allclose(found / (2 * np.pi), expected, atol=3e-15 * expected[0], rtol=1e-12)


def test_a_kink_inside_and_a_scalar_function():
    def askey(theta):
        return max(1 - theta / 0.777, 0) ** 2

    found = sx.Spectrum.from_covariance(askey, 40)
    for l in 0, 7, 40:
        expected, _ = integrate.quad(
            lambda t, l=l: askey(t) * special.eval_legendre(l, math.cos(t)) * math.sin(t), 0, 0.777
        )
        assert found(l) == pytest.approx(2 * np.pi * expected, abs=1e-14)


def test_a_fractional_cusp_on_the_circle():
    found = sx.Spectrum.from_covariance(lambda t: 1 - np.sin(t / 2) ** 0.3, 50, dimension=1)
    l = np.arange(1, 51)
    gammas = special.gamma(1.3) * special.rgamma(1.15 + l) * special.rgamma(1.15 - l)
    np.testing.assert_allclose(found(l), -2 * np.pi * (-1.0) ** l * gammas / 2**0.3, rtol=1e-10)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=12), st.integers(1, 4))
def test_round_trip(values, n):
    values = np.round(values, 3)
    table = sx.Spectrum.from_values(values)
    found = sx.Spectrum.from_covariance(lambda t: table.covariance(t, dimension=n), 15, n)
    np.testing.assert_allclose(found(range(16)), np.pad(values, (0, 16 - values.size)), atol=1e-12)


def test_a_smooth_kernel_ends_in_zeros():
    found = sx.Spectrum.from_covariance(lambda theta: np.exp(-(theta**2) / 0.02), 400)
    assert found.pointwise_variance() == pytest.approx(1, rel=1e-12)
    assert found.regularity().holder == np.inf


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (lambda theta: np.exp(-(theta**2)), "not positive definite"),
        (lambda theta: theta < 0.05, "not positive definite"),
        (lambda theta: -np.cos(theta), "-4.19 at l = 1"),
        (lambda theta: np.sqrt(1 - theta), "not finite at theta = 1"),
        (lambda theta: theta * 1j, "real"),
    ],
)
def test_invalid_kernels(kernel, message):
    with pytest.raises(ValueError, match=message):
        sx.Spectrum.from_covariance(kernel, 16)
