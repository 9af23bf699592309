"""The law that the fractional sampler implies, read off from its response to each normal."""

import fractional_oracles as oracles
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sphxr.equations.fractional.covariance import covariance
from sphxr.equations.fractional.innovations import FEW, Innovations
from sphxr.equations.fractional.mittag_leffler import log

DEGREES = np.array([0, 1, 3, 10, 100, 1500, 21_600])
LAMBDAS = np.concatenate([DEGREES * (DEGREES + 1.0), [1e-14, 1e-3, 1e18, 1e40]])
STEPS = {
    "one": [0.7],
    "even": np.full(12, 0.25),
    "geometric": np.diff(np.geomspace(1e-12, 1e3, 11), prepend=0),
    "nearly coincident": [1e-12, 1e-27, 0.3, 1e-16, 1e-16, 1e-13, 0.2, 1e-9, 5, 1e-15],
    "shrinking": np.geomspace(1, 1e-30, 8),
}


def responses(alpha, lambdas, steps, block=None):
    """The path's response to each normal, as (degree, step, normal), and the largest state."""
    steps = np.asarray(steps, float)
    sampler, count = Innovations(alpha, log(lambdas), steps), steps.size
    normals = np.tile(np.eye(count), len(lambdas))[:, None]
    offsets = count * np.arange(len(lambdas) + 1)
    state, blocks, most = None, [], 0
    for first in range(0, count, block or count):
        chunk = normals[first : first + (block or count)].copy()
        values, state = sampler.advance(chunk, offsets, first, state)
        blocks.append(values)
        most = max(most, state[-1].size // offsets[-1] if count > FEW else len(state))
    return np.concatenate(blocks).reshape(count, -1, count).swapaxes(0, 1), most


def exact(alpha, lambdas, steps):
    """K at the ends of the steps, with lags summed from the steps so that none is lost."""
    steps, ends = np.asarray(steps, float), range(1, len(steps) + 1)
    lags = [[steps[min(i, j) : max(i, j)].sum() for i in ends] for j in ends]
    times = np.cumsum(steps)
    return covariance(alpha, log(lambdas)[:, None, None], np.minimum.outer(times, times), lags)


def misfit(factor, matrix):
    """The largest error of the implied covariance, relative to the standard deviations."""
    deviation = np.sqrt(np.diagonal(matrix, axis1=1, axis2=2))
    error = factor @ factor.swapaxes(1, 2) - matrix
    return np.abs(error / deviation[:, :, None] / deviation[:, None, :]).max()


@pytest.mark.parametrize("steps", STEPS.values(), ids=STEPS)
@pytest.mark.parametrize("alpha", [1e-9, 0.1, 0.3, 0.5, 2 / 3, 0.67, 0.9, 0.999, 1 - 2**-53, 1])
def test_implied_covariance_is_k(alpha, steps):
    factor, _ = responses(alpha, LAMBDAS, steps)
    assert misfit(factor, exact(alpha, LAMBDAS, steps)) < 1e-7
    assert_array_equal(np.triu(factor, 1), 0)


@given(
    alpha=st.floats(0.01, 1),
    log_lambda=st.floats(-15, 25),
    log_steps=st.lists(st.floats(-12, 3), min_size=1, max_size=FEW + 6),
)
def test_implied_covariance_is_k_for_any_order_and_steps(alpha, log_lambda, log_steps):
    lambdas, steps = np.array([10**log_lambda]), 10 ** np.array(log_steps)
    assert misfit(responses(alpha, lambdas, steps)[0], exact(alpha, lambdas, steps)) < 1e-7


@pytest.mark.parametrize("alpha", [0.1, 0.6, 0.999])
def test_errors_do_not_build_up_over_many_steps(alpha):
    steps = np.random.default_rng(0).exponential(1e-3, 1000)
    steps[400:600] = 1e-19
    lambdas, picked = np.array([2, 110, 1500 * 1501.0]), [0, 399, 500, 599, 600, 998, 999]
    factor, _ = responses(alpha, lambdas, steps)
    merged = np.add.reduceat(steps, np.add([-1, *picked[:-1]], 1))
    assert misfit(factor[:, picked], exact(alpha, lambdas, merged)) < 1e-7


@pytest.mark.parametrize("lam", [2.0, 1500 * 1501.0])
def test_the_factor_is_that_of_an_independent_quadrature(lam):
    times = np.array([1e-12, 1e-5, 1.1e-5, 0.5, 0.501, 2])
    expected = oracles.half_order_cholesky(lam, times)
    (factor,), _ = responses(0.5, [lam], np.diff(times, prepend=0))
    deviation = np.linalg.norm(expected, axis=1, keepdims=True)
    assert_allclose(factor / deviation, expected / deviation, rtol=0, atol=1e-7)


@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.8, 0.999, 1])
@pytest.mark.parametrize("later", [[1e9], [1e-25], np.full(40, 0.01)], ids=["far", "near", "many"])
def test_later_times_leave_earlier_values_alone(alpha, later):
    steps = [1e-12, 1e-3, 0.3, 1e-15, 1e-16, 1e-8, 0.2]
    alone, _ = responses(alpha, LAMBDAS, steps)
    longer, _ = responses(alpha, LAMBDAS, [*steps, *later])
    change = np.linalg.norm(longer[:, :7, :7] - alone, axis=-1) / np.linalg.norm(alone, axis=-1)
    assert change.max() < 1e-6


@pytest.mark.parametrize("count", [FEW, FEW + 1, 300])
def test_blocks_and_other_degrees_change_no_bit(count):
    steps = 10 ** np.random.default_rng(1).uniform(-6, 0, count)
    whole, _ = responses(0.8, LAMBDAS[:5], steps)
    assert_array_equal(responses(0.8, LAMBDAS[:5], steps, block=1)[0], whole)
    assert_array_equal(responses(0.8, LAMBDAS[:3], steps, block=7)[0], whole[:3])


def test_the_state_does_not_grow_with_the_number_of_steps():
    def state(steps):
        return responses(0.8, LAMBDAS[:4], steps, block=1)[1]

    assert state([1.0]) == 0
    assert state([1e-12, 1e-6, 1.0]) == 2
    # The modes cover the ratio of the run's length to a step, two for each factor of e.
    assert state(np.full(600, 1.0)) <= 26
    assert state([*np.full(599, 1.0), 1e3]) <= state([*np.full(30, 1.0), 1569.0])


def test_a_state_can_be_used_twice():
    sampler, offsets = Innovations(0.5, log([2.0]), np.ones(FEW + 5)), np.array([0, 3])
    _, state = sampler.advance(np.ones((4, 1, 3)), offsets, 0, None)
    first, _ = sampler.advance(np.ones((4, 1, 3)), offsets, 4, state)
    assert_array_equal(sampler.advance(np.ones((4, 1, 3)), offsets, 4, state)[0], first)
