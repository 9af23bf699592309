"""Moments with geography, under forcing that changes, and at each point."""

import dense_oracle as oracle
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dense_oracle import CASES, HARMONICS, LMAX, SIZE, L, X, Y, as_coeffs, as_map, packed
from scipy.linalg import expm
from scipy.stats import cauchy

import sphxr as sx

RANDOM = np.random.default_rng(0)
START, RATES = RANDOM.normal(size=SIZE), RANDOM.normal(size=(4, SIZE))
KNOTS, TIMES = [0, 0.2, 0.7, 3], [0.05, 0.3, 1.5]
SERIES, GRID = sx.Forcing(as_coeffs(RATES, time=KNOTS)), as_map(X)
SPECTRUM, SCALE = 1 / np.arange(1.0, LMAX + 2) ** 3, 1 + X * Y
TURN = np.kron([[0, -1], [1, 0]], np.diag(L * (L + 1.0)))
UNCOUPLED = [CASES["plain"], CASES["wave"], (sx.Schrodinger(), TURN, CASES["complex"][2])]


def near(found, right):
    right = np.squeeze(right)
    np.testing.assert_allclose(found, right, rtol=0, atol=1e-11 * np.abs(right).max())


def components(equation, size):
    """Return the rows that pick each component's coefficients from a real state."""
    rows = np.eye(size).reshape(-1, SIZE, size)
    return rows if equation.components or len(rows) == 1 else rows[:1] + 1j * rows[1:]


def by_degree(pick, covariance):
    diagonal = np.einsum("cij,jk,cik->ci", pick, covariance, pick.conj())
    return np.array([diagonal[:, l == L].mean(axis=1) for l in range(LMAX + 1)]).T


def pointwise(pick, covariance):
    values = HARMONICS.T @ pick
    return ((values @ covariance) * values.conj()).sum(-1).real.reshape(-1, *X.shape)


@pytest.mark.parametrize("case", ["plain", "maps", "maps and winds", "wave", "complex"])
def test_all_moments_with_geography(case):
    equation, drift, inputs = CASES[case]
    noise = SERIES + sx.Wiener(SPECTRUM, onset=0.1).scaled(as_map(SCALE)) + sx.Wiener(SPECTRUM)
    options = {"lmax": LMAX, "noise": noise, "lag": 0.4, "grid": GRID}
    with oracle.expected_warning(case):
        found = sx.moments(equation, TIMES, initial=SPECTRUM[::-1], **options)
    pick, kicks = components(equation, len(drift)), np.sqrt(SPECTRUM[L])

    def covariance(t):
        first = expm(drift * t)[:, :SIZE] * np.sqrt(SPECTRUM[::-1][L])
        scaled = inputs @ oracle.integrals(SCALE) * kicks
        total = first @ first.T + oracle.covariance(drift, inputs * kicks, t)
        return total + oracle.covariance(drift, scaled, max(t - 0.1, 0))

    for t in TIMES:
        mean, later = (oracle.forced(drift, KNOTS, RATES @ inputs.T, s) for s in (t, t + 0.4))
        now, here = covariance(t), found.sel(time=t)
        across = expm(drift * 0.4) @ now
        change = covariance(t + 0.4) + now - across - across.T + np.outer(*[later - mean] * 2)
        near(packed(here.expectation).ravel(), mean)
        near(here.variance, by_degree(pick, now).real)
        near(here.covariance, by_degree(pick, across))
        near(here.pointwise_variance, pointwise(pick, now))
        counts = 2 * np.arange(LMAX + 1) + 1
        near(here.second_moment, by_degree(pick, now + np.outer(mean, mean)).real @ counts)
        near(here.increment**2, by_degree(pick, change).real @ counts)


def test_a_fixed_start_without_noise():
    equation, drift, _ = CASES["maps"]
    found = sx.moments(equation, 0.5, lmax=LMAX, initial=as_coeffs(START), grid=GRID, lag=1)
    near(packed(found.expectation), expm(drift * 0.5) @ START)
    assert not found.variance.any() and not found.pointwise_variance.any() and not found.chunks


def test_a_scaled_forcing_is_the_only_geography():
    noise = sx.Forcing(as_coeffs(START)).scaled(as_map(SCALE))
    found = sx.moments(sx.Heat(0), 2, lmax=LMAX, noise=noise, initial=SPECTRUM)
    near(packed(found.expectation), 2 * oracle.integrals(SCALE) @ START)
    near(found.variance, SPECTRUM)


@pytest.mark.parametrize(("equation", "drift", "inputs"), UNCOUPLED)
def test_pointwise_variance_without_geography(equation, drift, inputs):
    table = RANDOM.uniform(size=SIZE)
    noise = sx.Wiener(SPECTRUM) + sx.Wiener(as_coeffs(table))
    noise += sx.Poisson(SPECTRUM, rate=3, shared=True, onset=0.2)
    found = sx.moments(equation, [0.1, 1.2], lmax=LMAX, noise=noise, grid=GRID).pointwise_variance
    for t in (0.1, 1.2):
        right = oracle.covariance(drift, inputs * np.sqrt(SPECTRUM[L] + table), t)
        together = inputs @ np.sqrt(3 * SPECTRUM[L])[:, None]
        right += oracle.covariance(drift, together, max(t - 0.2, 0))
        near(found.sel(time=t), pointwise(components(equation, len(drift)), right))


def test_pointwise_variance_of_isotropic_noises_is_level():
    options = {"lmax": LMAX, "grid": sx.Grid.healpix(2)}
    found = sx.moments(sx.FractionalDiffusion(0.5), 1, noise=sx.Wiener(SPECTRUM), **options)
    near(found.pointwise_variance, np.full(48, found.second_moment / (4 * np.pi)))
    wild = sx.moments(sx.Heat(), [0, 1], noise=sx.Poisson(SPECTRUM, jumps=cauchy()), **options)
    np.testing.assert_array_equal(wild.pointwise_variance, [[0] * 48, [np.inf] * 48])


@pytest.mark.parametrize(
    ("method", "dt"), [("exact", None), ("backward-euler", "1h"), ("exponential-rk4", "1h")]
)
def test_forcing_that_changes_over_dates(method, dt):
    days = pd.date_range("2000", periods=5, freq="D")
    noise = sx.Forcing(as_coeffs(1e-5 * RATES, time=days[[0, 1, 2, 4]]))
    noise += sx.Forcing(as_coeffs(1e-5 * START))
    equation, options = sx.Relaxation("1D"), {"noise": noise, "method": method, "dt": dt}
    found = sx.moments(equation, days[:3], lmax=LMAX, lag="36h", **options)
    halves = pd.date_range("2000", periods=8, freq="12h")
    run = sx.zeros(LMAX).sphere.evolve(equation, halves, **options).compute().drop_vars("time")
    near(found.expectation, run[:6:2].values)
    near(found.second_moment, run[:6:2].sphere.norm().values ** 2)
    near(found.increment, (run[3::2] - run[:6:2]).sphere.norm().values)


def test_a_lazy_forcing_with_members_stays_lazy():
    field = (SERIES.field * xr.DataArray([1, 2], {"sample": [0, 1]})).chunk()
    for equation in (sx.Heat(), CASES["maps"][0]):
        found = sx.moments(equation, TIMES, lmax=LMAX, noise=sx.Forcing(field))
        assert found.expectation.chunks and found.expectation.dims == ("time", "sample", "l", "m")
        near(found.second_moment[:, 1], 4 * found.second_moment[:, 0].values)


@pytest.mark.parametrize(
    ("equation", "options", "cause"),
    [
        (sx.Heat() + sx.Reaction(np.sin), {}, "function of the solution.*ensemble"),
        (CASES["maps"][0], {"method": "exponential-euler", "dt": 0.1}, "only method='exact'"),
        (CASES["maps"][0], {"noise": sx.Poisson(SPECTRUM)}, "jumps"),
        (sx.FractionalDiffusion(0.5), {"noise": SERIES}, "memory"),
        (sx.Heat(), {"noise": SERIES, "lag": 5}, "does not cover"),
        (sx.Heat(), {"grid": GRID, "dimension": 3}, "S\\^2"),
    ],
)
def test_refusals(equation, options, cause):
    with pytest.raises(ValueError, match=cause):
        sx.moments(equation, 1, lmax=LMAX, **options)


def test_a_closed_form_study_refuses_forcing_that_changes():
    with pytest.raises(ValueError, match="steady Forcing"):
        sx.convergence.in_time(sx.Heat(), 1, [0.1], method="backward-euler", noise=SERIES)


def test_a_random_mean_decays_under_maps_at_lmax_zero():
    found = sx.moments(sx.Heat(1, 3, capacity=as_map(2 + X)), 1, lmax=0, initial=[5.0])
    near(found.variance, 5 * np.exp(-3))
