"""The batched matrix exponential against mpmath."""

import mpmath as mp
import numpy as np
import pytest

from sphxr.linear.matrices import expm


def oracle(matrix):
    with mp.workdps(60):
        return np.array(mp.expm(mp.matrix(np.asarray(matrix, float).tolist())).tolist(), float)


@pytest.mark.parametrize(
    "matrix",
    [
        [[0]],
        [[-30]],
        [[-1e12, 1], [1, -1]],  # stiff
        [[0, 1e9], [-1e-9, 0]],  # badly scaled
        [[-40, 1], [0, -40]],  # defective, and decayed
        [[1, 1e8], [0, -1]],
        1e-9 * np.eye(5, k=1),
        [[-1, 2, 0], [-3, -0.5, 40], [0, 0, -25]],
    ],
)
def test_every_entry_keeps_its_digits(matrix):
    np.testing.assert_allclose(expm(np.array(matrix, float)), oracle(matrix), rtol=3e-14, atol=0)


@pytest.mark.parametrize("k", [1, 2, 3, 9])
def test_a_matrix_has_the_same_bits_in_any_batch(k):
    rng = np.random.default_rng(k)
    batch = rng.normal(size=(3, 200, k, k)) * 10 ** rng.uniform(-6, 1, (3, 200, 1, 1))
    together = expm(batch)
    for index in [(0, 0), (1, 77), (2, 5), (2, 199)]:
        np.testing.assert_array_equal(together[index], expm(batch[index]))
        exact = oracle(batch[index])
        np.testing.assert_allclose(together[index], exact, rtol=0, atol=1e-13 * abs(exact).max())
    assert expm(batch[:0]).shape == (0, 200, k, k)
