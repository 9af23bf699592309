"""The Dask scheduler that is active: finding it, and reaching the user from its tasks."""

from __future__ import annotations

import sys
from contextlib import suppress
from typing import Any

import dask
import dask.array as da
import dask.threaded
from dask.base import get_scheduler
from dask.system import CPU_COUNT

from sphxr.core import checks


def active() -> tuple[Any, Any]:
    """Return the scheduler's `get`, and its client if it is a cluster's, or else None."""
    # Dask's own look-up imports distributed, which takes longer than a small job.
    if "distributed" not in sys.modules and not dask.config.get("scheduler", None):
        return dask.threaded.get, None
    get = get_scheduler(cls=da.Array)
    owner = getattr(get, "__self__", None)
    return get, owner if hasattr(owner, "nthreads") else None


def thread_count() -> int:
    """Return how many tasks the scheduler can run at once."""
    _, client = active()
    on_cluster = sum(client.nthreads().values()) if client else 0
    return on_cluster or dask.config.get("num_workers", None) or CPU_COUNT


def warn(message: str) -> None:
    """Warn from a task. A cluster's worker passes the warning on to its clients."""
    if (distributed := sys.modules.get("distributed")) is not None:
        with suppress(ValueError):  # not in a worker
            distributed.get_worker()
            distributed.warn(message, checks.SphxrWarning)
            return
    checks.warn(message)
