import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import zeta

import sphxr as sx
from sphxr.spectra import as_spectrum
from sphxr.spectra.tails import tail_sum


def power_tail(alpha, lmax, n):
    """Σ h(l) (l + 1)^-alpha over l > lmax."""
    if n == 1:
        return 2 * zeta(alpha, lmax + 2) - (lmax < 0)
    if n == 2:
        return 2 * zeta(alpha - 1, lmax + 2) - zeta(alpha, lmax + 2)
    return zeta(alpha - 2, lmax + 2)


@given(st.floats(1e-3, 10), st.sampled_from([0, 7, 511, 10**5, 10**12]), st.integers(1, 3))
def test_power_law_tails(excess, lmax, n):
    found = sx.PowerLaw(n + excess).truncation_error(lmax, n)
    assert found**2 == pytest.approx(power_tail(n + excess, lmax, n), rel=1e-11, abs=0)


@pytest.mark.parametrize("spectrum", [sx.PowerLaw(2.3), as_spectrum(lambda l: (l + 1) ** -2.3)])
def test_a_slow_series(spectrum):
    assert spectrum.pointwise_variance() == pytest.approx(
        power_tail(2.3, -1, 2) / (4 * np.pi), rel=1e-10
    )
    assert spectrum.truncation_error(10**6) ** 2 == pytest.approx(
        power_tail(2.3, 10**6, 2), rel=1e-10
    )


def test_functions_that_are_not_smooth():
    even = as_spectrum(lambda l: np.where(l % 2 == 0, (l + 1) ** -2.3, 0))
    expected = 2**-0.3 * zeta(1.3, 0.5) - 2**-2.3 * zeta(2.3, 0.5)
    assert even.pointwise_variance() * 4 * np.pi == pytest.approx(expected, rel=1e-10)
    band = as_spectrum(lambda l: l <= 9000)
    assert band.pointwise_variance() * 4 * np.pi == pytest.approx(9001**2, rel=1e-14)
    assert band.lmax_for(1e-9) == 9000


@given(st.floats(1e-3, 30), st.floats(1e-8, 1e3), st.integers(1, 25))
def test_variance_is_the_one_asked_for(nu, length_scale, n):
    for model in sx.Matern(nu, length_scale, 3), sx.SquaredExponential(length_scale, 3):
        assert model.pointwise_variance(dimension=n) == pytest.approx(3, rel=1e-12)


@pytest.mark.parametrize(("s", "lmax"), [(0.1, 250), (1e-3, 600), (1e-3, 20_000), (1e-4, 10**5)])
def test_a_fast_tail_keeps_its_relative_accuracy(s, lmax):
    model, l = sx.SquaredExponential(s), np.arange(lmax + 1, lmax + 10 / s)
    expected = math.fsum((2 * l + 1) * model(l))
    assert model.truncation_error(lmax) ** 2 == pytest.approx(expected, rel=1e-12, abs=0)


def test_weighted_tails_and_measured_exponents():
    assert tail_sum(lambda l: l**-1.05, 9) == pytest.approx(zeta(1.05, 10), rel=1e-11)
    assert tail_sum(lambda l: -1 / (l * (l + 1)), 9) == pytest.approx(-0.1, rel=1e-14)
    assert tail_sum(lambda l: l**40 * (l**-21.0) ** 2, 0) == pytest.approx(zeta(2), rel=1e-12)
    for spectrum in sx.PowerLaw(1), as_spectrum(lambda l: 1 / (l + 1)):
        found = spectrum._tail(5, 2, lambda l: (l + 1) ** -1.5)
        assert found == pytest.approx(power_tail(2.5, 5, 2), rel=1e-10)
    assert as_spectrum([1, 1, 1])._tail(0, 2, lambda l: l) == 3 + 10


@pytest.mark.parametrize(
    ("spectrum", "n"),
    [
        (sx.PowerLaw(2), 2),
        (sx.PowerLaw(3), 3),
        (sx.PowerLaw(-30), 2),
        (as_spectrum(lambda l: (l + 1) ** -2), 2),
        (as_spectrum(lambda l: 1), 1),
        (as_spectrum(lambda l: 1 / ((l + 2) ** 2 * np.log(l + 2))), 2),
    ],
)
def test_divergence_is_said(spectrum, n):
    for call in (
        lambda: spectrum.pointwise_variance(dimension=n),
        lambda: spectrum.truncation_error(10, n),
        lambda: spectrum.lmax_for(0.1, n),
        lambda: spectrum.covariance(0.1, dimension=n),
    ):
        with pytest.raises(ValueError, match="diverges"):
            call()
    assert 0 < spectrum.pointwise_variance(10, n) < np.inf


@given(st.floats(3, 8), st.floats(1e-5, 0.1))
def test_lmax_for_is_the_smallest_that_is_enough(alpha, tolerance):
    lmax = sx.PowerLaw(alpha).lmax_for(tolerance)
    assert power_tail(alpha, lmax, 2) <= tolerance**2 * (1 + 1e-13)
    assert power_tail(alpha, lmax - 1, 2) > tolerance**2 * (1 - 1e-13)


def test_tables_end_at_their_last_degree():
    table = sx.Spectrum.from_values([4, 2, 1])
    assert table.pointwise_variance() == pytest.approx(15 / (4 * np.pi))
    np.testing.assert_allclose(table.truncation_error([0, 1, 2]) ** 2, [11, 5, 0])
    assert [table.lmax_for(tolerance) for tolerance in (4, 3, 1)] == [0, 1, 2]
    for method in table.truncation_error, table.pointwise_variance:
        with pytest.raises(ValueError, match="no value at l = 3"):
            method(7)


def test_limits():
    with pytest.raises(ValueError, match="larger tolerance"):
        sx.PowerLaw(2.1).lmax_for(1e-6)
    with pytest.raises(ValueError, match="limit"):
        sx.PowerLaw(3).pointwise_variance(10**12)
    with pytest.raises(TypeError, match="lmax"):
        sx.PowerLaw(3).truncation_error(2.5)


@pytest.mark.parametrize(
    ("spectrum", "n", "expected"),
    [
        (sx.PowerLaw(3), 2, (0.5, 0, 0.5)),
        (sx.PowerLaw(4), 2, (1, 0, 1)),
        (sx.PowerLaw(6), 3, (1.5, 1, 1.5)),
        (sx.PowerLaw(1), 2, (0, 0, -0.5)),
        (sx.Matern(2.1, 1), 5, (2.1, 2, 2.1)),
        (sx.SquaredExponential(1), 2, (np.inf,) * 3),
        (as_spectrum(lambda l: (l + 3) ** -6), 2, (2, 1, 2)),
        (as_spectrum(lambda l: np.exp(-l)), 2, (np.inf,) * 3),
    ],
)
def test_regularity(spectrum, n, expected):
    found = spectrum.regularity(n)
    assert (found.holder, found.derivatives, found.sobolev) == expected
    assert ("diverges" in repr(found)) == (expected[2] <= 0)


def test_regularity_of_a_table_is_an_estimate():
    found = sx.Spectrum.from_values(sx.Matern(1.5, 0.5)(np.arange(256))).regularity()
    assert found.holder == pytest.approx(1.5, abs=0.01)
    assert found.derivatives == 1
    assert "estimate" in repr(found)
    assert "estimate" not in repr(sx.PowerLaw(3).regularity())
    with pytest.raises(ValueError, match="too soon"):
        sx.Spectrum.from_values([1, 1]).regularity()
