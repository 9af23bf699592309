"""The FFT across a tile of rings, against NumPy's."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from sphxr.compiled.simd import LANES
from sphxr.transforms.engines.batched.kernels import plan, to_rows

LENGTHS = [n for n in range(2, 3000, 2) if (210**12) % n == 0]


@given(
    st.sampled_from(LENGTHS),
    st.integers(1, 40),
    st.integers(1 - LANES, 39),
    st.sampled_from([("float64", 3e-15), ("float32", 1e-6)]),
)
@example(2, 1, 0, ("float64", 3e-15))
@example(1440, 40, 30, ("float64", 3e-15))
@example(2 * 4 * 2 * 3 * 5 * 7, 3, -1, ("float64", 3e-15))
def test_fills_the_rows_of_its_tile_and_no_others(n, rows, row, precision):
    dtype, tolerance = precision
    fourier = np.random.default_rng(n).standard_normal((2, n + 1, LANES)).astype(dtype)
    parts = np.insert(fourier.astype(float), 1, 0, axis=1)  # the sine of order 0
    rings = np.fft.irfft(parts[:, ::2] + 1j * parts[:, 1::2], n, axis=1, norm="forward")
    expected = np.full((2, rows, n), np.nan)
    for lane in range(max(-row, 0), min(rows - row, LANES)):
        expected[:, row + lane] = rings[..., lane]

    found, work = np.full((2, rows, n), np.nan, dtype), np.full((n + 16, LANES), np.nan, dtype)
    to_rows(found, row, fourier, work, *plan(n, found.dtype))
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(rings).max())


@pytest.mark.parametrize("n", [1, 3, 45, 22, 4 * 13])
def test_has_no_plan_for_odd_lengths_and_large_factors(n):
    assert plan(n, np.dtype(float)) is None
