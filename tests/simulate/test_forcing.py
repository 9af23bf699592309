"""Forcing that changes in time, for equations that act on each harmonic alone."""

import dense_oracle as oracle
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dense_oracle import CASES, LMAX, SIZE, as_coeffs, packed
from hypothesis import given, settings
from hypothesis import strategies as st

import sphxr as sx

KNOTS, TIMES = np.array([-1, 0.1, 0.2, 0.7, 3]), [0, 0.3, 0.7, 2.3]
RATES = np.random.default_rng(0).normal(size=(5, SIZE))
SERIES, ZERO = as_coeffs(RATES, time=KNOTS), sx.zeros(LMAX)
HEAT = CASES["plain"][0]
STEPPED = [("exponential-euler", 0.25), ("exponential-rk4", 0.25)]
TURN = np.kron([[0, -1], [1, 0]], np.diag(oracle.L * (oracle.L + 1.0)))


@pytest.mark.parametrize(("method", "dt"), [("exact", None), *STEPPED])
@pytest.mark.parametrize(
    ("equation", "drift", "inputs"),
    [CASES["plain"], CASES["wave"], (sx.Schrodinger(), TURN, CASES["complex"][2])],
)
def test_is_integrated_exactly(equation, drift, inputs, method, dt):
    noise = sx.Forcing(SERIES, onset=0.15)
    run = ZERO.sphere.evolve(equation, TIMES, noise=noise, method=method, dt=dt)
    right = [oracle.forced(drift, KNOTS, RATES @ inputs.T, time, 0.15) for time in TIMES]
    np.testing.assert_allclose(packed(run.compute()), right, atol=1e-13)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.sets(st.integers(0, 30), min_size=1, max_size=6), st.integers(-2, 31), st.integers(1, 3))
def test_any_times_onset_and_chunks(tenths, onset, chunk):
    times, noise = np.array(sorted(tenths)) / 10, sx.Forcing(SERIES, onset=onset / 10)
    run = ZERO.sphere.evolve(HEAT, times, noise=noise).compute()
    right = oracle.forced(CASES["plain"][1], KNOTS, RATES / 2, times[-1], max(onset / 10, 0))
    np.testing.assert_allclose(packed(run[-1]), right, atol=1e-13)
    assert run.equals(ZERO.sphere.evolve(HEAT, times, noise=noise, chunks={"time": chunk}))


@pytest.mark.parametrize("method", ["forward-euler", "backward-euler"])
def test_euler_takes_its_integral_over_each_substep(method):
    noise, substeps = sx.Forcing(SERIES, onset=0.15), np.arange(13) / 8
    integral = [oracle.forced(np.zeros((SIZE, SIZE)), KNOTS, RATES, t, 0.15) for t in substeps]
    path = as_coeffs(integral, time=substeps)
    np.testing.assert_allclose(noise.path(substeps, LMAX), path, atol=1e-14)
    run = ZERO.sphere.evolve(HEAT, [0.5, 1.5], noise=noise, method=method, dt=1 / 8)
    right = ZERO.sphere.evolve(HEAT, [0.5, 1.5], noise=path, method=method)
    np.testing.assert_allclose(run, right, atol=1e-14)


def test_seasons_a_ramp_and_any_noise_in_one_call():
    months = pd.date_range("2000", periods=25, freq="MS")
    seasons = xr.DataArray(np.cos(np.arange(25) * np.pi / 6), {"valid_time": months}) * SERIES[0]
    ramp = xr.DataArray([0, 1], {"time": months[[0, -1]]}) * SERIES[1].drop_vars("time")
    parts = [sx.Forcing(seasons.drop_vars("time").chunk(valid_time=7)), sx.Forcing(ramp)]
    parts += [sx.Wiener(np.full(5, 1e6)), sx.Poisson(np.full(5, 1e12), rate=1e-7)]

    def run(noise, start=ZERO, times=months):
        return start.sphere.evolve(sx.Relaxation("40D"), times, noise=noise, seed=1).compute()

    whole = run(sum(parts))
    np.testing.assert_allclose(whole, sum(map(run, parts)), atol=1e-7)
    assert run(sum(parts), whole[9], months[10:]).equals(whole[10:])


def test_each_member_may_have_its_own():
    factors = xr.DataArray([1.0, -2.0], {"sample": [0, 1]})
    for equation in (HEAT, CASES["maps"][0], CASES["winds"][0]):
        each = ZERO.sphere.evolve(equation, TIMES, noise=sx.Forcing(SERIES * factors))
        one = ZERO.sphere.evolve(equation, TIMES, noise=sx.Forcing(SERIES))
        np.testing.assert_allclose(each.sel(sample=1), -2 * one, atol=1e-14)


@pytest.mark.parametrize(
    ("equation", "field", "cause"),
    [
        (HEAT, SERIES[1:], "does not cover"),
        (HEAT, SERIES[::-1], "must increase"),
        (HEAT, SERIES.drop_vars("time"), "needs labels"),
        (sx.FractionalDiffusion(0.5), SERIES, "memory"),
        (sx.FractionalDiffusion(0.5), SERIES.rename(time="valid_time"), "memory"),
    ],
)
def test_refusals(equation, field, cause):
    with pytest.raises(ValueError, match=cause):
        ZERO.sphere.evolve(equation, TIMES, noise=sx.Forcing(field))


def test_red_noise_is_not_taken_for_a_path_in_silence():
    pattern = sx.red_noise(sx.PowerLaw(3), 1, TIMES, LMAX, seed=0)
    with pytest.warns(UserWarning, match=r"Forcing\(pattern\)"):
        ZERO.sphere.evolve(HEAT, TIMES, noise=pattern, method="backward-euler")
