"""Memory that is used again."""

from collections import deque

import numpy as np

from sphxr.core import pool


def test_memory_is_lent_again_only_after_the_last_view_of_it_is_gone(monkeypatch):
    monkeypatch.setattr(pool, "_spare", deque())
    first, second = pool.empty(np.float64, (100, 3), (7,))
    address, view = first.ctypes.data, second[2:].reshape(-1, 1)
    assert address % 64 == second.ctypes.data % 64 == 0
    assert not np.shares_memory(first, second)
    del first, second
    other, _ = pool.empty(np.float64, (100, 3), (7,))
    assert other.ctypes.data != address
    del view
    assert pool.empty(np.float64, (100, 3), (7,))[0].ctypes.data == address


def test_spare_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(pool, "_spare", deque())
    monkeypatch.setattr(pool, "_KEPT_BYTES", 10_000)
    for size in (4000, 3000, 2000, 6000, 1000, 500):
        pool.empty(np.uint8, (size,))
    assert 5000 < sum(raw.size for raw in pool._spare) <= 10_000
