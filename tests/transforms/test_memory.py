"""Memory that the batched engine uses again, and the threads that share its work."""

import threading
from collections import deque

import numpy as np
import pytest

from sphxr.lazy.threads import in_pieces
from sphxr.transforms.engines import memory


def test_memory_is_lent_again_only_after_the_last_view_of_it_is_gone(monkeypatch):
    monkeypatch.setattr(memory, "_spare", deque())
    first, second = memory.empty(np.float64, (100, 3), (7,))
    address, view = first.ctypes.data, second[2:].reshape(-1, 1)
    assert address % 64 == second.ctypes.data % 64 == 0
    assert not np.shares_memory(first, second)
    del first, second
    other, _ = memory.empty(np.float64, (100, 3), (7,))
    assert other.ctypes.data != address
    del view
    assert memory.empty(np.float64, (100, 3), (7,))[0].ctypes.data == address


def test_spare_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(memory, "_spare", deque())
    monkeypatch.setattr(memory, "_KEPT_BYTES", 10_000)
    for size in (4000, 3000, 2000, 6000, 1000, 500):
        memory.empty(np.uint8, (size,))
    assert 5000 < sum(raw.size for raw in memory._spare) <= 10_000


def test_nested_pieces_are_each_done_once_and_errors_reach_the_caller():
    counts = np.zeros((9, 50), int)

    def rows(outer):
        in_pieces(lambda inner: np.add.at(counts, (outer, inner), 1), 50, 7, 3)

    in_pieces(rows, 9, 2, 8)
    assert (counts == 1).all()

    caller, begun = threading.current_thread(), threading.Event()

    def fail_in_a_helper(piece):
        if threading.current_thread() is caller:
            begun.wait(60)
        else:
            begun.set()
            raise KeyError(piece.start)

    with pytest.raises(KeyError):
        in_pieces(fail_in_a_helper, 4, 1, 2)
