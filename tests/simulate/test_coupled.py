"""Exact sampling with maps and winds."""

import dask
import dense_oracle as oracle
import numpy as np
import pandas as pd
import pytest
from dense_oracle import CASES, LMAX, SIZE, X, Y, Z, as_coeffs, as_map, packed
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.special import eval_legendre
from zarr_support import interrupt, watched

import sphxr as sx
from sphxr.core.layout import Layout
from sphxr.linear import dense
from sphxr.linear.matrices import product
from sphxr.random.stream import Stream, normals
from sphxr.simulate.discretisation import discretise
from sphxr.simulate.graph import Inputs
from sphxr.simulate.problem import pose
from sphxr.simulate.schemes.linear import LinearScheme

RANDOM = np.random.default_rng(0)
START, PUSH, RATES = (
    RANDOM.normal(size=SIZE),
    RANDOM.normal(size=SIZE),
    RANDOM.normal(size=(5, SIZE)),
)
KNOTS, TIMES = [-1, 0.1, 0.2, 0.7, 3], [0, 0.3, 0.7, 2.3]
SPECTRUM = 1 / np.arange(1.0, LMAX + 2) ** 3
SCALE, LAND = 1 + X * Y, (X + Z > 0.8) * 1.0
EARTH = sx.Heat(0.555, 2, capacity=as_map(60 - 59 * LAND))
WEATHER = sx.Wiener(SPECTRUM)


def near(found, right, tolerance=1e-11):
    np.testing.assert_allclose(found, right, rtol=0, atol=tolerance * np.abs(right).max())


def gains(equation, noise, times, width=SIZE):
    """Return the matrices that take all of a run's normals to its state at each time."""
    count = width * len(times) + 20
    keys = Stream(0, "noise/wiener/0").keys({"sample": np.arange(count)})
    slots = [(step + 1, slot) for step in range(len(times)) for slot in range(width // SIZE)]
    draws = np.hstack([normals(keys, SIZE, step=step, slot=slot) for step, slot in slots])
    run = sx.zeros(LMAX).sphere.evolve(equation, times, noise=noise, samples=count, seed=0)
    values = packed(run.compute())
    found = np.linalg.pinv(draws) @ values
    near(draws @ found, values)
    return found


@pytest.mark.parametrize("case", CASES)
def test_mean(case):
    equation, drift, inputs = CASES[case]
    noise = sx.Forcing(as_coeffs(PUSH), onset=0.5) + sx.Wiener(0 * SPECTRUM).scaled(as_map(SCALE))
    noise += sx.Forcing(as_coeffs(RATES, time=KNOTS), onset=0.15)
    with oracle.expected_warning(case):
        run = as_coeffs(START).sphere.evolve(equation, TIMES, noise=noise, seed=0)
    right = [
        expm(drift * t)[:, :SIZE] @ START
        + oracle.forced(drift, [0], (inputs @ PUSH)[None], t, 0.5)
        + oracle.forced(drift, KNOTS, RATES @ inputs.T, t, 0.15)
        for t in TIMES
    ]
    near(packed(run.compute()), right)


@pytest.mark.parametrize("case", CASES)
def test_variance_and_lag_covariance(case):
    equation, drift, inputs = CASES[case]
    noise = sx.Wiener(SPECTRUM, onset=0.1).scaled(as_map(SCALE))
    with oracle.expected_warning(case):
        early, late = gains(equation, noise, [0.4, 1.5], len(drift))
    kicks = inputs @ oracle.integrals(SCALE) * np.sqrt(SPECTRUM[oracle.L])
    first = oracle.covariance(drift, kicks, 0.3)
    near(early.T @ early, first)
    near(late.T @ late, oracle.covariance(drift, kicks, 1.4))
    near(late.T @ early, expm(drift * 1.1) @ first)


@pytest.mark.parametrize("case", ["maps", "winds"])
def test_noise_in_one_coefficient(case):
    equation, drift, inputs = CASES[case]
    one = np.eye(SIZE)[7]
    (found,) = gains(equation, sx.Wiener(as_coeffs(4 * one)), [0.5])
    near(found.T @ found, oracle.covariance(drift, 2 * inputs * one, 0.5))


def test_winds_whose_eigenvectors_are_all_but_parallel():
    wind = oracle.advection(np.sin(oracle.THETA) * Z, 0 * X)[0]
    posed, _ = discretise(pose(sx.Heat(0.02) + wind, 1), Layout(17))
    flow, one = posed.dense(), np.eye(18**2)
    assert np.linalg.cond(np.linalg.eig(flow.drift)[1]) > 1e3  # and its square for covariances
    propagator, (found,) = flow.over(0.5, [one])
    near(propagator, expm(flow.drift / 2), 1e-13)
    near(found, oracle.covariance(flow.drift.T, one, 0.5), 1e-13)


def test_noise_stays_within_its_reach():
    zonal = sx.Wiener(as_coeffs(1.0 * (oracle.M == 0)))
    run = sx.zeros(LMAX).sphere.evolve(CASES["undamped"][0], [1, 2], noise=zonal, seed=0).compute()
    assert abs(run.where(run.m != 0)).max() < 1e-10 * abs(run).max()


def test_constant_maps_give_the_draws_of_numbers_down_to_faint_degrees():
    noise = sx.Wiener(1e-4 ** np.arange(LMAX + 1)) + sx.Wiener(SPECTRUM, onset=0.4) + WEATHER
    for terms in (noise, sx.Wiener(1e-4 ** np.arange(LMAX + 1))):
        runs = [
            sx.zeros(LMAX).sphere.evolve(sx.Heat(2, capacity=c), TIMES, noise=terms, seed=3)
            for c in (as_map(3 + 0 * X), 3)
        ]
        np.testing.assert_allclose(*map(packed, runs), rtol=1e-4, atol=1e-14)


@pytest.mark.parametrize("heat", [EARTH, CASES["undamped"][0]])
def test_values_do_not_hang_on_the_choice_of_eigenvectors(heat, monkeypatch):
    def run():
        noise = WEATHER.scaled(as_map(LAND)) + WEATHER.scaled(as_map(1 + Z))
        return packed(sx.zeros(LMAX).sphere.evolve(heat, TIMES, noise=noise, seed=0))

    def other_eigh(matrix, eigh=np.linalg.eigh):
        turn = np.linalg.qr(np.random.default_rng(1).normal(size=matrix.shape))[0]
        values, vectors = eigh(turn.T @ matrix @ turn)
        return values, turn @ vectors

    usual = run()
    monkeypatch.setattr(np.linalg, "eigh", other_eigh)
    near(run(), usual, 1e-8)


@pytest.mark.parametrize("capacity", [1, as_map(6e7 - 5.9e7 * LAND)])
def test_steady_state_of_norths_model(capacity):
    p2, p4 = eval_legendre(2, Z), eval_legendre(4, Z)
    sunshine = sx.Forcing(as_map(341.3 * (1 - 0.48 * p2) * (0.7 - 0.078 * p2) - 210))
    earth = sx.Heat(0.555, 2, capacity=capacity)
    steady = as_map(0 * Z).sphere.evolve(earth, 1e10, noise=sunshine)
    np.testing.assert_allclose(steady, 15.732827 - 25.825003 * p2 + 0.501655 * p4, atol=2e-6)


def test_heat_is_conserved():
    capacity = as_map(60 - 59 * LAND)
    earth = sx.Heat(as_map(1 + X * X), capacity=capacity)
    run = as_map(START @ oracle.HARMONICS.reshape(SIZE, *X.shape).swapaxes(0, 1))
    run = run.sphere.evolve(earth, [0, 1, 1e12]).compute()
    heat = (run * capacity).sphere.global_mean()
    np.testing.assert_allclose(heat, heat[0].item(), rtol=1e-12)
    assert run[-1].std() < 1e-12


def test_solid_body_winds_about_a_tilted_axis_rotate():
    wind = oracle.advection(-Z * np.sin(oracle.PHI), -np.cos(oracle.PHI))[0]  # about the y axis
    start, angles = as_coeffs(START), np.linspace(0.1, 7, 40)
    run = start.sphere.evolve(wind, angles).compute()
    for index in (0, 9, 39):
        near(run[index], start.sphere.rotate(0, np.degrees(angles[index]), 0), 1e-12)


def test_slow_modes_beside_steep_hyperdiffusion():
    heat = sx.Heat(1, order=14, capacity=as_map(2 + Z))
    time = 2.0**-14
    # Degrees above 1 vanish at once, which keeps M u in degrees 0 and 1.
    mass = oracle.integrals(2 + Z)[:4]
    slow = expm(-np.linalg.solve(mass[:, :4], np.diag([0, 1.0, 1, 1])))
    right = slow @ np.linalg.solve(mass[:, :4], mass @ START)
    near(packed(as_coeffs(START).sphere.evolve(heat, time))[:4], right, 1e-6)


@pytest.mark.parametrize("case", ["maps", "maps and winds"])
def test_chunks_schedulers_continuation_and_resume(case, tmp_path, monkeypatch):
    noise = WEATHER.scaled(as_map(SCALE)) + sx.Forcing(as_coeffs(RATES, time=KNOTS))
    times = np.array([0.1, 0.2, 0.25, 0.5, 0.9, 1.5, 2.2])

    def run(start=None, times=times, samples=3, **options):
        start = as_coeffs(START) if start is None else start
        options |= {"noise": noise, "samples": samples, "seed": 5}
        return start.sphere.evolve(CASES[case][0], times, **options)

    whole = run().compute(scheduler="synchronous")
    split = run(chunks={"time": 2, "sample": 2})
    store, watch = tmp_path / "run.zarr", tmp_path / "watch"
    interrupt(watched(split, watch), store, watch)
    watched(run(chunks={"time": 2, "sample": 2}), watch).sphere.to_zarr(store, mode="resume")
    np.testing.assert_array_equal(sx.open_zarr(store).to_dataarray()[0], whole)
    np.testing.assert_array_equal(run(samples=[2])[:, 0], whole[:, 2])
    near(run(whole[2], times[3:]), whole[3:].values)
    monkeypatch.setattr(dense, "_SHARED_BYTES", 0)  # two lengths are then left to the links
    near(run(), whole.values)


def test_a_chain_survives_another_factorisation(monkeypatch):
    inputs, eigh = Inputs(np.zeros(1, int), {}, {}), np.linalg.eigh
    scheme = LinearScheme(discretise(pose(EARTH, TIMES), Layout(LMAX))[0])
    first = scheme.prepared()
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: (eigh(matrix)[0], -eigh(matrix)[1]))
    state, _ = first.advance(first.start(START[None, None]), slice(0, 2), inputs)
    near(*(ready.advance(state, slice(2, 4), inputs)[1] for ready in (scheme.prepared(), first)))


def test_months_share_their_factorisations_and_the_call_makes_none(monkeypatch):
    calls, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: calls.append(1) or eigh(matrix))
    months = pd.date_range("2000", periods=60, freq="MS")
    for times, count in ((months, 1 + 4), (np.arange(60) / 10, 1 + 1)):
        options = {"noise": WEATHER, "samples": 2, "chunks": {"time": 20, "sample": 1}}
        run = sx.zeros(LMAX).sphere.evolve(EARTH, times, seed=0, **options)
        assert not calls
        dask.compute(run)
        assert len(calls) == count
        calls.clear()


@pytest.mark.parametrize(
    ("equation", "lmax", "noise", "cause"),
    [
        (EARTH, 90, None, "past the limit of lmax=89"),
        (EARTH, 10_000, None, "past the limit of lmax=89"),  # before any map is tabulated
        (sx.Wave(), 64, sx.Wiener(sx.PowerLaw(3)).scaled(as_map(LAND)), "limit of lmax=63"),
        (EARTH, LMAX, sx.Poisson(SPECTRUM), "jumps"),
    ],
)
def test_refusals_name_the_methods_that_serve(equation, lmax, noise, cause):
    with pytest.raises(ValueError, match=f"{cause}.*exponential-rk4"):
        sx.zeros(lmax).sphere.evolve(equation, 1, noise=noise)


def test_a_seed_keeps_its_values():
    noise = WEATHER.scaled(as_map(SCALE))
    cases = [CASES[case][0] for case in ("plain", "maps", "maps and winds", "wave")]
    runs = [sx.zeros(LMAX).sphere.evolve(case, 0.5, noise=noise, seed=7) for case in cases]
    near(
        [packed(run)[5] for run in runs],
        [-0.0139372437036, -0.0286989877130, -0.0359755428870, 0.0049659311206],
        1e-9,
    )


def test_overflow_is_refused():
    class Growth(sx.Equation):
        def drift(self, l, dimension):
            return 1.0 + 0 * l

    for equation in (Growth(), Growth() + oracle.advection(np.sin(oracle.THETA), 0 * X)[0]):
        run = sx.zeros(LMAX).sphere.evolve(equation, 1e3, noise=WEATHER.scaled(as_map(SCALE)))
        with pytest.raises(ValueError, match="outgrows"):
            run.compute()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 70), st.integers(1, 40), st.integers(1, 40))
def test_product_of_any_shape(count, inner, width):
    random = np.random.default_rng(count)
    rows, matrix = random.normal(size=(count, inner)), random.normal(size=(inner, width))
    near(product(rows, matrix), rows @ matrix, 1e-14)
    np.testing.assert_array_equal(product(rows, matrix)[-1], product(rows[-1], matrix))
