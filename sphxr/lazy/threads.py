"""Sharing the cores between Dask's threads and a transform's own."""

from __future__ import annotations

import multiprocessing
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

from sphxr.lazy.schedulers import local_threads

_lock = threading.Lock()
_running = 0
# Its threads start at first use and stay, since starting one takes as long as a small batch.
_pool = ThreadPoolExecutor(os.cpu_count(), "sphxr")


def _start_ducc() -> None:
    """Have ducc0 size its pool now if OMP_NUM_THREADS is empty or a list, on which it fails."""
    value = os.environ.get("OMP_NUM_THREADS", "0")
    if not value.strip().isdigit() and "DUCC0_NUM_THREADS" not in os.environ:
        import ducc0

        outermost = value.partition(",")[0].strip()
        os.environ["DUCC0_NUM_THREADS"] = outermost if outermost.isdigit() else "0"
        try:
            ducc0.misc.thread_pool_size()
        finally:
            del os.environ["DUCC0_NUM_THREADS"]


_start_ducc()


def cores() -> int:
    """Return the number of threads that this process may keep busy."""
    import ducc0

    available = int(ducc0.misc.thread_pool_size())  # follows affinity and OMP_NUM_THREADS
    if (distributed := sys.modules.get("distributed")) is not None:
        with suppress(ValueError, AttributeError):  # not in a worker
            return min(available, distributed.get_worker().state.nthreads)
    if multiprocessing.parent_process() is not None:  # one of a pool
        return 1
    return min(available, local_threads())


@contextmanager
def share(wanted: bool) -> Iterator[int]:
    """Count a transform as running, and give it its share of the cores if it wants threads.

    The share is decided when the task runs, since a graph cannot know that only one of
    its blocks will be asked for.
    """
    global _running
    with _lock:
        _running += 1
    try:
        yield present_share() if wanted else 1
    finally:
        with _lock:
            _running -= 1


def present_share() -> int:
    """Return the cores for each running transform. A long task asks again as it goes."""
    return max(1, cores() // max(1, _running))


def in_pieces(work: Callable[[slice], None], count: int, step: int, threads: int) -> None:
    """Call `work` on the slices of `step` items among `count`, on up to that many `threads`."""
    pieces = deque(slice(first, first + step) for first in range(0, count, step))

    def take_pieces() -> None:
        try:
            while True:
                try:
                    piece = pieces.popleft()
                except IndexError:
                    return
                work(piece)
        finally:
            pieces.clear()  # after an error, the others stop too

    helpers = [_pool.submit(take_pieces) for _ in range(min(threads, len(pieces)) - 1)]
    try:
        take_pieces()
    finally:  # a helper that has not begun is not waited for, so calls may nest
        for helper in helpers:
            if not helper.cancel():
                helper.result()
