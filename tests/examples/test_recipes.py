"""The manual's recipes, run as they are printed, against closed forms and dense solutions."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from harmonic_oracles import random_coeffs, series
from numpy.polynomial import legendre
from numpy.testing import assert_allclose
from scipy.stats import norm

PAGE = Path(__file__).parents[2] / "docs" / "recipes.md"
HEAD, *SECTIONS = PAGE.read_text(encoding="utf-8").split("\n## ")
RECIPES = {section.partition("\n")[0]: section for section in SECTIONS}


@pytest.fixture
def cook(monkeypatch):
    """Run a recipe, all but the last line that shows its result, and give its variables."""
    monkeypatch.syspath_prepend(PAGE.parents[1] / "examples")

    def run(title, *wanted):
        code = "\n".join(re.findall(r"```python\n(.*?)```", HEAD + RECIPES[title], re.DOTALL))
        names = {}
        exec(compile(ast.Module(ast.parse(code).body[:-1], []), PAGE, "exec"), names)
        return [names[name] for name in wanted]

    return run


def assert_mean(samples, expected):
    samples = np.asarray(samples)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    assert np.all(abs(samples.mean(axis=0) - expected) < 3.5 * error)


def harmonics(lmax, lat, lon):
    """Return the degrees, the orders and the values of all harmonics."""
    l, m = np.array([(l, m) for l in range(lmax + 1) for m in range(-l, l + 1)]).T
    units = 0 * random_coeffs(lmax, mode=l.size)
    units.values[np.arange(l.size), l, lmax + m] = 1
    return l, m, series(units, lat, lon)


def test_every_recipe_has_a_test():
    source = Path(__file__).read_text(encoding="utf-8")
    assert len(RECIPES) == 9 and all(f'"{title}"' in source for title in RECIPES)


def test_a_sweep_scales_one_set_of_normals(cook):
    (sweep,) = cook("A sweep over a parameter", "sweep")
    sweep = sweep.sel(l=slice(1, None)).compute()
    rates = sweep.diffusivity * sweep.l * (sweep.l + 1)
    normals = sweep / np.sqrt((sweep.l + 1.0) ** -2 * -np.expm1(-2 * rates) / (2 * rates))
    assert_allclose(normals[1:], normals[[0, 0]], atol=1e-10)
    assert_mean(normals.values[0][abs(sweep.m.values) <= sweep.l.values[:, None]] ** 2, 1)


def test_stratonovich_noise_keeps_the_chain_rule(cook):
    (u,) = cook("Stratonovich noise", "u")
    logs = np.log(u.compute())  # W/2, where W has the variance 1; Itô's has the mean -1/8
    assert_mean(logs.sphere.global_mean(), 0)
    assert_mean((logs**2).sphere.global_mean(), 1 / 4)


def test_transport_noise_keeps_the_norm_and_diffuses_the_mean(cook):
    (stirred,) = cook("Transport noise", "stirred")
    coeffs, size = stirred.sphere.to_coeffs().compute(), np.sqrt(4 * np.pi / 3)
    assert_allclose(coeffs.sphere.norm(), size, rtol=1e-3)
    kappa = 0.04 * (2 * 3 * 10 + 6 * 5 * 3) / (4 * np.pi) / 2
    assert_mean(coeffs.sel(l=1, m=0) / size, np.exp(-2 * kappa))


def test_the_steady_state_solves_the_equation_in_latitude(cook):
    (steady,) = cook("A steady elliptic problem", "steady")
    x = legendre.Legendre.identity()

    def operator(u):
        return 2 * u - ((0.7 - 0.4 * x**2) * (1 - x**2) * u.deriv()).deriv()

    nodes = legendre.leggauss(30)[0]
    matrix = np.transpose([operator(legendre.Legendre.basis(l))(nodes) for l in range(30)])
    weights = np.linalg.solve(matrix, 85 - 170 * nodes**2)
    expected = legendre.legval(np.sin(np.radians(steady.lat.values)), weights)
    assert_allclose(steady.isel(lon=3), expected, atol=1e-4)


@pytest.mark.slow
def test_the_varying_field_solves_its_dense_equation(cook):
    varying, white = cook("A Matérn field whose range varies", "varying", "white")
    z, weights = legendre.leggauss(80)
    kappa = np.sqrt(2) / (0.35 - 0.2 * z)
    l, m, values = harmonics(31, np.degrees(np.arcsin(z)), 0)
    # The map is zonal, so each order stands alone.
    for order in (0, 1, 7):
        basis, degrees = values[m == order], l[m == order]
        dual = basis * weights * np.pi * (1 if order else 2)
        matrix = np.diag(degrees * (degrees + 1)) + (dual * kappa**2) @ basis.T
        source = (dual * kappa) @ basis.T @ white.sel(l=degrees, m=order).values
        assert_allclose(varying.sel(l=degrees, m=order), np.linalg.solve(matrix, source), atol=1e-5)
    # A constant length gives this variance, which the recipe says is near 1.
    l = np.arange(10_000)
    assert_allclose(np.sum((2 * l + 1) * 16 / (16 + l * (l + 1.0)) ** 2), 1, atol=0.03)


def test_excursion_areas_are_the_normal_tails(cook):
    (shares,) = cook("Excursion areas", "shares")
    assert_mean(shares.transpose("sample", "level"), norm.sf([0, 1, 2]))


def test_the_error_map_sums_the_squared_harmonics(cook, data):
    (error_map,) = cook("An error map from coefficient errors", "error_map")
    text = (data / "EGM2008_120.gfc").read_text().replace("d", "e")
    rows = np.array([line.split()[1:] for line in text.splitlines() if line[:3] == "gfc"], float)
    sigma = {(l, -m): s for l, m, *_, s in rows} | {(l, m): c for l, m, *_, c, _ in rows}
    lat, lon = (xr.DataArray(x, dims="place") for x in ([-90, 10, 55], [0, 125, 300]))
    l, m, values = harmonics(30, lat.values, lon.values)
    variances = np.array([4 * np.pi * sigma.get(key, 0) ** 2 for key in zip(l, m, strict=True)])
    expected = 6_371_000 * np.sqrt(variances @ values**2)
    assert_allclose(error_map.sel(lat=lat, lon=lon), expected, rtol=1e-9)


def test_small_scales_leave_the_large_ones_alone(cook, data):
    fine, coarse, fit = cook("Small scales for a coarse field", "fine", "coarse", "fit")
    fine = fine.compute()
    assert_allclose(fine.sel(l=coarse.l, m=coarse.m), coarse)
    l = np.arange(41, 161)
    assert_mean(
        (fine**2).sum("m").sel(l=l) / (2 * l + 1) / fit.amplitude * (l + 1.0) ** fit.alpha, 1
    )


def test_error_and_spread_have_the_variance_of_the_noise(cook):
    spectra = cook("Error and spread of a forecast", "error", "spread")
    l = np.arange(1, 64)
    rates = 0.01 * l * (l + 1)
    expected = (1 + 1 / 10) * (l + 1.0) ** -2 * -np.expm1(-2 * rates) / (2 * rates)
    for spectrum in spectra:
        assert_mean(spectrum.sel(l=l) / expected, 1)
