"""The threads that share the work of a batch."""

import threading

import numpy as np
import pytest

from sphxr.lazy.threads import in_pieces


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
