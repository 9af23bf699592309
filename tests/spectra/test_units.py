"""Lengths in the wrong unit give a warning that names the cause."""

import numpy as np
import pytest

import sphxr as sx

R = sx.EARTH_RADIUS
DRAWS = {
    "gaussian": lambda a, lmax: sx.gaussian_field(a, lmax, seed=0),
    "grid": lambda a, lmax: sx.gaussian_field(a, grid=sx.Grid.gaussian(lmax + 1), seed=0),
    "lognormal": lambda a, lmax: sx.lognormal_field(a, lmax, seed=0),
    "red": lambda a, lmax: sx.red_noise(a, 1, [0, 1], lmax, seed=0),
    "wiener": lambda a, lmax: sx.zeros(lmax).sphere.evolve(sx.Heat(), 1, noise=sx.Wiener(a)),
    "path": lambda a, lmax: sx.Poisson(a).path(1, lmax),
}


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
@pytest.mark.parametrize(
    "spectrum, cause",
    [
        (sx.Matern(1.5, 500, radius=R), "lmax=63 keeps 0.0013% .* in km, and the radius in m"),
        (sx.SquaredExponential(500, radius=R), "in km, and the radius in m"),
        (sx.Matern(1.5, 500), "flat.*radius=sx.EARTH_RADIUS"),
        (sx.SquaredExponential(10), "flat.*radians"),
        (sx.Matern(0.05, 0.1), "finer scales: raise lmax"),
    ],
)
def test_a_variance_that_the_fields_will_not_have(draw, spectrum, cause):
    with pytest.warns(UserWarning, match=cause) as caught:
        draw(spectrum, 63)
    assert [warning.filename for warning in caught] == [__file__]


def test_the_warning_begins_at_half_of_the_variance():
    # The heat kernel keeps about 1 - exp(-((lmax + 1) L)² / 2), which is half at lmax = 116.7.
    spectrum = sx.SquaredExponential(0.01, variance=3)
    sx.gaussian_field(spectrum, 118)
    with pytest.warns(UserWarning, match="keeps 49% .* 0.7 times"):
        sx.gaussian_field(spectrum, 115)


def test_a_fitted_model_states_no_variance():
    with pytest.warns(UserWarning, match="keeps"):
        data = sx.gaussian_field(sx.SquaredExponential(0.05), 15, samples=50, seed=0)
    sx.gaussian_field(data.sphere.fit_spectrum(sx.SquaredExponential), 15)


def test_kilometres_for_degrees():
    with pytest.warns(UserWarning, match="for 300 km on the Earth, pass 2.7"):
        np.testing.assert_array_equal(sx.zeros(3).sphere.smooth(300), 0)
    with pytest.warns(UserWarning, match="width is in degrees"):
        sx.Impulses(1, width=300)
