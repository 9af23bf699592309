"""The packed vector and the (l, m) table."""

import math

import numpy as np
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import sphxr as sx
from sphxr.core.layout import Layout
from sphxr.core.sphere import multiplicity


@given(st.integers(0, 9), st.integers(2, 6))
def test_multiplicities_and_round_trip(lmax, n):
    layout, factorial = Layout(lmax, n), math.factorial
    counts = [
        (2 * l + n - 1) * factorial(l + n - 2) // (factorial(n - 1) * factorial(l))
        for l in range(lmax + 1)
    ]
    assert list(layout.counts) == counts
    np.testing.assert_allclose(multiplicity(layout.degrees, n), counts)
    packed = np.arange(1.0, layout.size + 1)
    table = layout.unpack(packed)
    assert list((table != 0).sum(axis=1)) == counts
    np.testing.assert_array_equal(layout.pack(table), packed)


def test_positions_on_the_sphere_and_the_circle():
    assert Layout(1).unpack(np.arange(1.0, 5)).tolist() == [[0, 1, 0], [2, 3, 4]]
    assert Layout(2, 1).unpack(np.arange(1.0, 6)).tolist() == [[1, 0], [2, 3], [4, 5]]


def test_a_lazy_table_that_was_changed_is_not_mistaken_for_its_source():
    table = sx.gaussian_field([1, 1, 1], samples=3, seed=0)
    edited = table.copy()
    edited.loc[{"l": 1, "m": 1}] = 9.0
    relabelled = table.assign_coords(m=-table.m)
    for lazy in (table.persist(), edited, relabelled, table.chunk(l=1), table.transpose()):
        xr.testing.assert_allclose(lazy.sphere.to_grid(), lazy.compute().sphere.to_grid())
