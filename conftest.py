"""Settings and fixtures shared by the tests and the doctests."""

import os
from contextlib import contextmanager
from pathlib import Path

import dask
import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
# Each worker of `pytest -n` has one core, and idle BLAS threads would spin on the others.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture
def data():
    """The folder of real files, named by SPHXR_DATA."""
    if not os.environ.get("SPHXR_DATA"):
        pytest.skip("set SPHXR_DATA to the folder of real test files")
    return Path(os.environ["SPHXR_DATA"])


@pytest.fixture
def no_compute():
    """A context manager inside which any Dask computation fails."""

    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    @contextmanager
    def guard():
        with dask.config.set(scheduler=refuse):
            yield

    return guard
