import dataclasses
import math
import pickle

import mpmath as mp
import numpy as np
import pytest
import xarray as xr
from dask.base import tokenize
from hypothesis import given
from hypothesis import strategies as st

import sphxr as sx
from sphxr.spectra import as_spectrum, variances

models = st.one_of(
    st.builds(sx.PowerLaw, st.floats(-2, 12), st.floats(0, 1e6), st.sampled_from([0, 0.5, 1, 7])),
    st.builds(sx.Matern, st.floats(1e-3, 50), st.floats(1e-6, 1e3)),
    st.builds(sx.SquaredExponential, st.floats(1e-6, 1e3)),
)


def test_power_law():
    np.testing.assert_allclose(sx.PowerLaw(2, 3, 2)([0, 1, 8]), [3 / 4, 1 / 3, 0.03], rtol=1e-15)
    np.testing.assert_allclose(sx.PowerLaw(2, 3, 0)([0, 1, 10]), [3, 3, 0.03], rtol=1e-15)


def matern_total(nu, length_scale, n):
    """Σ h(l) A_l / A_0 on S^2 or S^3, with the tail as a series of Hurwitz zeta functions."""
    nu, shift = mp.mpf(nu), mp.mpf(n - 1) / 2
    kappa2, power = 2 * nu / mp.mpf(length_scale) ** 2, nu + mp.mpf(n) / 2
    offset, factor = kappa2 - shift**2, {2: 2, 3: 1}[n]
    last = int(4 * mp.sqrt(abs(offset) * (1 + power))) + 10
    head = mp.fsum(
        (l + shift) ** (n - 1) * ((l + shift) ** 2 + offset) ** -power for l in range(last)
    )
    tail = mp.fsum(
        mp.binomial(-power, k) * offset**k * mp.zeta(1 + 2 * nu + 2 * k, last + shift)
        for k in range(16)
    )
    return factor * (head + tail) * kappa2**power


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.filterwarnings("ignore:.*every map will be flat")
@pytest.mark.parametrize(
    ("nu", "length_scale"), [(1e-8, 1e-4), (0.01, 0.1), (0.5, 0.01), (1.5, 1e4), (12, 0.2)]
)
def test_matern_is_normalised_over_the_whole_series(nu, length_scale, n):
    with mp.workdps(120):
        expected = 2.5 * {2: 4 * mp.pi, 3: 2 * mp.pi**2}[n] / matern_total(nu, length_scale, n)
    found = sx.Matern(nu, 3 * length_scale, variance=2.5, radius=3)(0, n)
    assert found == pytest.approx(float(expected), rel=2e-14, abs=0)


@pytest.mark.filterwarnings("ignore:.*every map will be flat")
@pytest.mark.parametrize("length_scale", [1e-25, 1e-9, 1e-3, 1, 1e6])
def test_matern_on_the_circle(length_scale):
    kappa = 1 / length_scale
    l = np.array([0, 1, 1000])
    expected = 2 * kappa * math.tanh(math.pi * kappa) / (kappa**2 + l**2)
    np.testing.assert_allclose(sx.Matern(0.5, length_scale)(l, 1), expected, rtol=3e-14)


@pytest.mark.parametrize("s", [1e-20, 1e-6, 1e-3, 0.3])
def test_squared_exponential_is_the_heat_kernel_of_the_three_sphere(s):
    # Σ (l+1)² exp(-l(l+2)t) = e^t √π / (4 t^1.5), up to exp(-π²/t).
    t = s * s / 2
    total = math.exp(t) * math.sqrt(math.pi) / (4 * t**1.5)
    expected = 2 * math.pi**2 / total * np.exp(-np.array([0, 35]) * t)
    np.testing.assert_allclose(sx.SquaredExponential(s)([0, 5], 3), expected, rtol=5e-14)


@pytest.mark.parametrize(("model", "shape"), [(sx.Matern, [1.5]), (sx.SquaredExponential, [])])
def test_metres_without_a_radius_warn(model, shape):
    with pytest.warns(UserWarning, match="flat.*radius=sx.EARTH_RADIUS") as caught:
        flat = model(*shape, 500e3)
    assert [warning.filename for warning in caught] == [__file__]
    np.testing.assert_allclose(flat([0, 1]), [4 * np.pi, 0], atol=1e-13)
    assert model(*shape, 500e3, radius=sx.EARTH_RADIUS)(1) > 0.01


def test_limits_of_the_models():
    l = np.arange(30)
    np.testing.assert_allclose(sx.Matern(1e14, 0.2)(l), sx.SquaredExponential(0.2)(l), rtol=1e-11)
    np.testing.assert_allclose(sx.SquaredExponential(1e3)([0, 1]), [4 * np.pi, 0], rtol=1e-15)
    assert sx.Matern(1, 1, variance=0).pointwise_variance() == 0
    assert sx.PowerLaw(1, amplitude=0).pointwise_variance() == 0


@given(models, st.integers(1, 30), st.integers(0, 70))
def test_a_value_does_not_depend_on_the_other_degrees(model, n, l):
    table = model(np.arange(101), n)
    assert model(l, n) == table[l]
    np.testing.assert_array_equal(model(np.arange(l + 1), n), table[: l + 1])
    np.testing.assert_array_equal(model(np.arange(101.0)[::-3], n), table[::-3])


def test_labels_are_kept():
    l = xr.DataArray([3, 1], dims="l", coords={"l": [3, 1]}, attrs={"long_name": "degree"})
    found = sx.PowerLaw(1)(l)
    xr.testing.assert_identical(found, xr.DataArray([0.25, 0.5], l.coords, name="spectrum"))
    assert isinstance(sx.PowerLaw(1)(3), float)
    assert sx.PowerLaw(1)(np.zeros((2, 3))).shape == (2, 3)


@pytest.mark.parametrize(
    ("spectrum", "text"),
    [
        (sx.PowerLaw(3, shift=0), "PowerLaw(alpha=3, shift=0)"),
        (sx.Matern(1.5, 0.25), "Matern(nu=1.5, length_scale=0.25)"),
        (sx.SquaredExponential(1, 2), "SquaredExponential(length_scale=1, variance=2)"),
        (sx.Spectrum.from_values(np.ones(2000)), "Spectrum.from_values(<l = 0..1999>)"),
    ],
)
def test_spectra_are_values(spectrum, text):
    copy = pickle.loads(pickle.dumps(spectrum))
    assert repr(spectrum) == text
    assert (copy, hash(copy), tokenize(copy)) == (spectrum, hash(spectrum), tokenize(spectrum))
    with pytest.raises(dataclasses.FrozenInstanceError):
        spectrum.variance = 2


def test_a_table_is_copied():
    values = np.array([3.0, 2, 1])
    spectrum = as_spectrum(values)
    values[0] = 9
    variances(spectrum, 2)[1] = 9
    np.testing.assert_array_equal(variances(spectrum, 2), [3, 2, 1])
    assert spectrum._lmax == 2
    assert spectrum != as_spectrum(values)


@pytest.mark.parametrize(
    "spectrum",
    [
        [1, 1 / 4, 1 / 9, 7],
        xr.DataArray([1 / 9, 1, 1 / 4], coords={"l": [2, 0, 1]}),
        xr.DataArray([[1, 1 / 4, 1 / 9]], dims=("time", "l")).chunk(),
        xr.DataArray([1 / 9, 1, 1 / 4], coords={"l": [2, 0, 1]}).to_series(),
        lambda l: (l + 1) ** -2,
        lambda l: math.pow(l + 1, -2),
        lambda l: 1 if l == 0 else (l + 1) ** -2,
        lambda l: np.array([1, 1 / 4, 1 / 9])[l],
    ],
)
def test_every_kind_of_argument(spectrum):
    np.testing.assert_allclose(variances(spectrum, 2), [1, 1 / 4, 1 / 9], rtol=1e-15)


@pytest.mark.parametrize(
    ("spectrum", "error", "message"),
    [
        ([1, 1, -1, -1, 1], ValueError, "negative at l = 2"),
        ([1, np.nan, 1, 1, 1], ValueError, "not finite at l = 1"),
        (np.ma.masked_equal([1, 1, 1, 9, 1], 9), ValueError, "not finite at l = 3"),
        ([1, 1], ValueError, "no value at l = 2"),
        (lambda l: l**-2.0, ValueError, "not finite at l = 0"),
        (lambda l: 1 / int(l), ValueError, "not finite at l = 0"),
        (lambda l: 2 - l, ValueError, "negative at l = 3"),
        (lambda l: [1, 1][l], ValueError, "no value at l = 2"),
        (lambda l: np.ones(2), ValueError, "one value per degree"),
        (xr.DataArray(np.ones(9), {"l": np.arange(2, 11)}), ValueError, "in place of l = 0"),
        (xr.DataArray(np.ones((2, 9)), dims=("sample", "l")), ValueError, "average"),
        (np.ones((5, 5)), ValueError, "1-D"),
        ([], ValueError, "1-D"),
        (np.ones(5) * 1j, TypeError, "real"),
        (3.0, TypeError, "PowerLaw"),
        ("matern", TypeError, "PowerLaw"),
        (None, TypeError, "PowerLaw"),
        (sx.Matern, TypeError, "class Matern"),
    ],
)
def test_bad_spectra(spectrum, error, message):
    with pytest.raises(error, match=message):
        variances(spectrum, 4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sx.PowerLaw(np.nan), "alpha"),
        (lambda: sx.PowerLaw(3, -1), "amplitude"),
        (lambda: sx.PowerLaw(3, shift=-1), "shift"),
        (lambda: sx.Matern(0, 1), "nu"),
        (lambda: sx.Matern(1, -1), "length_scale"),
        (lambda: sx.Matern(1, 1e-200), "same units"),
        (lambda: sx.SquaredExponential(1, -1), "variance"),
        (lambda: sx.SquaredExponential(1, radius=0), "radius"),
        (lambda: sx.PowerLaw(3)(-1), "not negative"),
        (lambda: sx.PowerLaw(3)(1, dimension=0), "dimension"),
        (lambda: sx.Spectrum.from_values([1, 1])(0.5), "whole degrees"),
    ],
)
def test_bad_parameters(make, message):
    with pytest.raises(ValueError, match=message):
        make()
