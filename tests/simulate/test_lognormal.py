import numpy as np
import pytest
import xarray as xr
from scipy import special

import sphxr as sx
from sphxr.spectra.lognormal import gaussian_spectrum


def spectrum_of_exponential(gaussian):
    """The spectrum of exp(T) with mean 1, by Gauss-Legendre quadrature in cos θ."""
    x, w = special.roots_legendre(300)
    l = np.arange(gaussian.size)
    legendre = special.eval_legendre(l[:, None], x)
    return 2 * np.pi * legendre @ (w * np.expm1(((2 * l + 1) / (4 * np.pi) * gaussian) @ legendre))


def test_it_is_the_exponential_of_the_gaussian_field(no_compute):
    options = {"mean": 0.5, "samples": [4, 2], "seed": 3}
    with no_compute():
        field = sx.lognormal_field(sx.PowerLaw(3), 12, **options)
    log = sx.gaussian_field(sx.PowerLaw(3), 12, **options).sphere.to_grid()
    xr.testing.assert_allclose(field, np.exp(log), rtol=1e-13)
    assert field.attrs["seed"] == 3
    assert field.name is None
    assert "PowerLaw(alpha=3)" in field.attrs["model"]


def test_a_seed_keeps_its_values():
    field = sx.lognormal_field(sx.Matern(1, 0.5), 6, mean=2, of="field", seed=11)
    np.testing.assert_allclose(field[2, :2], [1.3843740649912621, 1.966847601365574], rtol=1e-11)


def test_grid_and_precision():
    field = sx.lognormal_field(sx.PowerLaw(3), grid=sx.Grid.healpix(4), dtype="float32", of="field")
    assert (field.dims, field.compute().dtype) == (("cell",), np.float32)


def test_samples_have_the_spectrum_and_mean_asked_for():
    target, count = sx.Matern(1, 0.5, variance=5), 4000
    options = {"mean": 3, "of": "field", "samples": count, "seed": 0}
    field = sx.lognormal_field(target, 10, grid=sx.Grid.gaussian(32), **options).compute()
    power = (field - 3).sphere.power_spectrum().sel(l=slice(10))
    error = power.std("sample") / np.sqrt(count)
    assert (abs(power.mean("sample") - target(power.l)) < 4 * error).all()
    assert (error < 0.04 * target(power.l)).all()
    means = field.sphere.global_mean()
    assert abs(means.mean() - 3) < 4 * means.std() / np.sqrt(count)


@pytest.mark.parametrize("variance", [1e-12, 0.1, 5])
def test_the_solver_recovers_a_known_gaussian_spectrum(variance):
    gaussian = sx.Matern(0.7, 0.4, variance)(np.arange(25))
    found = gaussian_spectrum(spectrum_of_exponential(gaussian))
    np.testing.assert_allclose(found, gaussian, rtol=1e-7)


def test_an_unattainable_target_gives_the_nearest_and_says_how_near():
    l = np.arange(21)
    target = np.where(l > 1, 5 * (l + 1.0) ** -3, 0)
    gaussian = gaussian_spectrum(target)
    attained = spectrum_of_exponential(gaussian)
    np.testing.assert_array_equal(gaussian[:2], 0)
    np.testing.assert_allclose(attained[2:], target[2:], rtol=1e-9)
    percent = 100 * (attained[0] + 3 * attained[1]) / ((2 * l + 1) @ target)
    with pytest.warns(UserWarning, match=f"misfit is {percent:.2g}% of the variance"):
        field = sx.lognormal_field(target, of="field", seed=0)
    assert field.min() > 0


def test_no_variance_gives_the_mean():
    np.testing.assert_allclose(sx.lognormal_field(np.zeros(4), mean=7, of="field"), 7, rtol=1e-14)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"of": "linear"}, "of must be"),
        ({"of": "field", "mean": 0}, "mean must be positive"),
        ({"of": "field", "mean": 1e-9}, "units"),
        ({"mean": 285, "dtype": "float32"}, "overflow"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        sx.lognormal_field(sx.PowerLaw(3), 8, **options)
