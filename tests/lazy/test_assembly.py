"""Lazy results computed straight into one array."""

import pickle
import tracemalloc

import dask
import numpy as np
import pytest

import sphxr as sx


@pytest.fixture
def run(monkeypatch):
    monkeypatch.setattr("sphxr.core.limits.BLOCK_BYTES", 2**18)
    noise = sx.Wiener(sx.PowerLaw(3))
    return sx.zeros(31).sphere.evolve(sx.Heat(), range(37), noise=noise, samples=30, seed=0)


@pytest.mark.parametrize("scheduler", ["threads", "synchronous"])
def test_values_are_those_of_dask(run, scheduler):
    for lazy in (run, run.sphere.to_grid()):
        with dask.config.set(scheduler=scheduler):
            np.testing.assert_array_equal(lazy.values, dask.compute(lazy.data)[0], strict=True)


def test_blocks_are_not_kept_beside_the_result(run):
    run[0, 0].compute()  # loads the kernels
    tracemalloc.start()
    with dask.config.set(scheduler="synchronous"):
        size = run.values.nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.4 * size


def test_edits_copies_and_other_schedulers_are_honoured(run):
    expected = run.values
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(run)).values, expected)
    with dask.config.set(scheduler="processes", num_workers=1):
        np.testing.assert_array_equal(run.values, expected)
    run[3] = expected[3] = 7
    np.testing.assert_array_equal(run.values, expected)
