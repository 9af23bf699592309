"""The factor of a step's covariance, for systems that are large, stiff or singular."""

import math

import mpmath
import numpy as np
import pytest
import scipy.linalg
from hypothesis import example, given
from hypothesis import strategies as st

import sphxr as sx
from sphxr.linear.by_degree import ByDegree


def system(drift, gain):
    class System(sx.Equation):
        components = tuple(f"u{i}" for i in range(len(gain)))

        def drift(self, l, dimension):
            return drift

        def noise_input(self, l, dimension):
            return gain

    return System()


def assert_reproduces(drift, gain, h, covariance, tolerance=2e-9):
    modes = ByDegree(np.array([drift], float), np.array([gain], float)[..., None])
    (factor,) = modes.root(np.array([0]), np.array([h]))
    scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    assert np.all(np.abs(factor @ factor.T - covariance) <= tolerance * scale)


def of_boxes(rates, h):
    total = np.add.outer(rates, rates)
    return -np.expm1(-total * h) / total


@example(2, 1, -2, 3)  # a correlation within 1e-4 of 1
@example(50, 8, 0, 0)
@given(st.integers(1, 20), st.floats(0, 8), st.floats(-3, 2), st.integers(0, 2**32))
def test_boxes_of_any_stiffness_on_one_noise(k, decades, log_h, seed):
    rng = np.random.default_rng(seed)
    rates = rng.choice(10 ** rng.uniform(-decades / 2, decades / 2, k), k)  # some twice
    gain = 10 ** rng.uniform(-8, 8, k) * (rng.random(k) < 0.9)
    expected = np.outer(gain, gain) * of_boxes(rates, 10**log_h)
    assert_reproduces(-np.diag(rates), gain, 10**log_h, expected)


@given(st.integers(3, 5), st.floats(-4, 1), st.integers(0, 2**32))
def test_random_systems_against_van_loans_exponential(k, log_h, seed):
    rng, h = np.random.default_rng(seed), 10**log_h
    units = 10 ** rng.uniform(-3, 3, k)
    drift = rng.normal(size=(k, k)) * (rng.random((k, k)) < 0.6) * units[:, None] / units
    gain = np.eye(k)[rng.integers(k)]
    with mpmath.workdps(80):
        block = np.block([[-drift, np.outer(gain, gain)], [0 * drift, drift.T]])
        whole = mpmath.expm(mpmath.matrix(block.tolist()) * h)
        expected = np.array((whole[k:, k:].T * whole[:k, k:]).tolist(), float)
    assert_reproduces(drift, gain, h, expected)


@pytest.mark.parametrize("k", [3, 9, 20, 50])
def test_a_chain_of_integrals_down_to_its_smallest_entry(k):
    i = np.arange(k)
    g = 3.0**i / [float(math.factorial(n)) for n in i]
    expected = 3 * np.outer(g, g) / (np.add.outer(i, i) + 1)
    assert_reproduces(np.eye(k, k=-1), np.eye(k)[0], 3.0, expected)
    modes = ByDegree(np.eye(k, k=-1)[None], np.eye(k)[:1][..., None])
    forced, covariance = modes.integrals(np.array([0]), np.array([3.0]))
    np.testing.assert_allclose(forced[0], 3 * g / (i + 1), rtol=1e-11)
    np.testing.assert_allclose(covariance[0], expected, rtol=1e-11)


def test_fifty_layers_that_mix():
    mixing = np.eye(50, k=1) + np.eye(50, k=-1)
    drift, gain = 300 * (mixing - np.diag(mixing.sum(1))) - np.eye(50), np.eye(50)[-1]
    steady = scipy.linalg.solve_continuous_lyapunov(drift, -np.outer(gain, gain))
    step = scipy.linalg.expm(2 * drift)
    assert_reproduces(drift, gain, 2.0, steady - step @ steady @ step.T)


def test_samples_of_five_boxes_have_every_covariance():
    rates, n = np.array([0.001, 0.01, 0.1, 1, 100]), 20_000
    boxes = system(-np.diag(rates), np.ones(5))
    run = sx.zeros(0).sphere.evolve(boxes, 0.2, noise=sx.Wiener([1.0]), samples=n, seed=0)
    found, expected = np.cov(run.to_dataarray().values.reshape(5, n)), of_boxes(rates, 0.2)
    error = np.sqrt((np.outer(np.diag(expected), np.diag(expected)) + expected**2) / n)
    assert np.all(np.abs(found - expected) < 4 * error)


def test_values_depend_on_neither_lmax_nor_chunks():
    class Column(sx.Equation):
        components = tuple("abcdefghijkl")

        def drift(self, l, dimension):
            return np.eye(12, k=1) + np.eye(12, k=-1) - (2 + l[:, None, None]) * np.eye(12)

    def run(lmax, **chunks):
        noise, times = sx.Wiener(sx.PowerLaw(1)), [0.1, 0.3, 5]
        return sx.zeros(lmax).sphere.evolve(Column(), times, noise=noise, seed=1, chunks=chunks)

    assert run(4, time=1).sphere.truncate(2).compute().equals(run(2).compute())


def test_seeds_that_were_right_keep_their_values():
    drift = np.eye(5, k=1) + np.eye(5, k=-1) - 2 * np.eye(5)
    column = system(drift, np.eye(5)[-1])
    run = sx.zeros(0).sphere.evolve(column, 0.1, noise=sx.Wiener([1.0]), seed=3)
    released = [
        4.973235513013003e-07,
        1.9534916832994686e-05,
        0.0005428347185798183,
        0.007583613255972275,
        -0.11548223212603742,
    ]
    np.testing.assert_allclose(run.to_dataarray().values.ravel(), released, rtol=1e-9)


@pytest.mark.parametrize("drift", [4.0, 4 + 3j, np.diag([4.0, -1]), np.diag([4.0, -1, -2])])
def test_growth_whose_variance_is_too_large_for_a_float(drift):
    class Growth(sx.Equation):
        def drift(self, l, dimension):
            return drift

    equation = system(drift, np.ones(len(drift))) if np.ndim(drift) else Growth()
    run = sx.zeros(0).sphere.evolve(equation, 100, noise=sx.Wiener([1.0]), samples=4000, seed=0)
    scaled = (run.u0 if np.ndim(drift) else run).values / math.exp(400)
    assert np.mean(np.abs(scaled) ** 2) == pytest.approx(1 / 8, rel=4 * math.sqrt(2 / 4000))
    with pytest.raises(ValueError, match="outgrows the largest float within a step of 200"):
        sx.zeros(0).sphere.evolve(equation, 200, noise=sx.Wiener([1.0]), seed=0).compute()
