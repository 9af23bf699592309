"""Spectra add, and scale by a number."""

import pickle

import mpmath
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.legendre import legval
from numpy.testing import assert_allclose

import sphxr as sx

L = np.arange(40_000)
ROUGH, SMOOTH, TABLE = sx.PowerLaw(5), sx.SquaredExponential(0.3), sx.Spectrum.from_values([4, 2])
TOTAL = 3 * ROUGH + SMOOTH / 2 + TABLE
VALUES = 3 * (L + 1.0) ** -5 + SMOOTH(L) / 2 + np.pad([4, 2], (0, L.size - 2))


def test_values_covariance_and_tails_are_those_of_the_series():
    assert_allclose(TOTAL(L), VALUES, rtol=1e-14)
    terms, theta = (2 * L + 1) * VALUES / (4 * np.pi), np.array([0, 0.01, 1, np.pi])
    for lmax in (None, 7):
        expected = legval(np.cos(theta), terms[: (lmax or 3000) + 1])
        assert_allclose(TOTAL.covariance(theta, lmax), expected, atol=1e-10)
    tail = 3 * (2 * mpmath.zeta(4, 102) - mpmath.zeta(5, 102))
    assert_allclose(TOTAL.truncation_error(100), float(tail) ** 0.5, rtol=1e-11)
    assert TOTAL.lmax_for(float(tail) ** 0.5 * 1.001) == 100
    assert TOTAL.regularity() == ROUGH.regularity()
    assert TOTAL.covariance(xr.DataArray(theta, dims="theta")).dims == ("theta",)


@given(st.floats(0, 1e6), st.floats(0.2, 4), st.floats(0.05, 2), st.integers(1, 4))
def test_a_factor_is_a_variance(factor, nu, length, dimension):
    scaled, model = np.float64(factor) * sx.Matern(nu, length), sx.Matern(nu, length, factor)
    assert_allclose(scaled(L[:9], dimension), model(L[:9], dimension), rtol=1e-12, atol=1e-300)
    assert_allclose(scaled.pointwise_variance(None, dimension), factor, rtol=1e-9, atol=1e-300)


def test_tables_functions_and_zero():
    assert np.array([1, 1, 1]) + 2 * TABLE == sx.Spectrum.from_values([9, 5, 1])
    assert sum([ROUGH, SMOOTH]) == ROUGH + SMOOTH
    assert (ROUGH + (lambda l: (l + 1) ** -3)).regularity().estimated
    assert (0 * sx.PowerLaw(1) + SMOOTH).pointwise_variance() == pytest.approx(1)
    assert (0 * ROUGH).covariance(0.1) == 0
    with pytest.raises(ValueError, match="PowerLaw.*diverges"):
        (SMOOTH + sx.PowerLaw(2)).pointwise_variance()


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: -1 * ROUGH, ValueError, "factor of a spectrum must not be negative"),
        (lambda: ROUGH / 0, ValueError, "divisor of a spectrum must be positive"),
        (lambda: ROUGH * ROUGH, TypeError, "must be a real number"),
        (lambda: np.ones(3) * ROUGH, TypeError, "must be a real number"),
        (lambda: ROUGH + 1, TypeError, "unsupported operand"),
        (lambda: ROUGH + sx.Matern, TypeError, "the class Matern itself"),
    ],
)
def test_what_is_no_spectrum_is_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_a_sum_is_recorded_pickled_and_drawn_from():
    text = "3 * PowerLaw(alpha=5) + 0.5 * SquaredExponential(length_scale=0.3) + "
    field = sx.gaussian_field(TOTAL, 9, seed=0)
    assert field.attrs["model"] == text + "Spectrum.from_values(<l = 0..1>)"
    assert {pickle.loads(pickle.dumps(TOTAL))} == {TOTAL}
    assert_allclose(field, sx.gaussian_field(VALUES[:10], seed=0))
    with pytest.warns(sx.SphxrWarning, match="keeps .* of the variance of Matern"):
        sx.gaussian_field(ROUGH + sx.Matern(1, 1e-4), 9)


def test_a_sum_serves_the_theory_and_kriging():
    l = L[1:]
    tails = np.cumsum(((2 * l + 1) * VALUES[1:] / (2 * l * (l + 1)))[::-1])[::-1]
    study = sx.convergence.in_degree(sx.Heat(), 50, [64, 128], noise=sx.Wiener(TOTAL))
    assert_allclose(study.error, np.sqrt(tails[[64, 128]]), rtol=1e-8)
    assert study.predicted_rate == 2.5
    observed = xr.DataArray([2.0], {"lat": ("s", [0]), "lon": ("s", [0])}, "s")
    places = xr.Dataset(coords={"lat": [0], "lon": [5, 80]})
    k = TOTAL.covariance(np.radians([0, 5, 80]))
    assert_allclose(observed.sphere.krige(TOTAL, places)["mean"][0], 2 * k[1:] / k[0], rtol=1e-7)


def test_a_process_of_a_sum_is_the_sum_of_processes():
    theta, heat = np.array([0, 0.01, 1]), sx.Heat(0.1, damping=1)
    process, rates = sx.Process(TOTAL, heat), 0.1 * L[:3000] * (L[:3000] + 1) + 1
    for lag in (0, 0.5):
        terms = ((2 * L + 1) * VALUES)[:3000] / (4 * np.pi) * np.exp(-rates * lag)
        assert_allclose(process.covariance(theta, lag=lag), legval(np.cos(theta), terms), atol=1e-8)
    assert_allclose(process.noise.spectrum(L[:9]), 2 * rates[:9] * VALUES[:9])
