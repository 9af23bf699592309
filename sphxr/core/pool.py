"""Large arrays on memory that is used again.

An allocator hands blocks of tens of megabytes back to the operating system, and the fresh pages
that replace them cost up to a fifth of an ensemble's time. So a few dropped ones are kept here.
"""

from __future__ import annotations

import itertools
import math
import weakref
from collections import deque
from contextlib import suppress

import numpy as np
from numpy.typing import DTypeLike

_KEPT_BYTES = 192 * 2**20

# No lock guards it, since memory may come back in any thread and at any moment.
_spare: deque[np.ndarray] = deque()


class _Loan:
    """The owner of some memory, which lives as long as any array on it."""

    def __init__(self, raw: np.ndarray) -> None:
        self.__array_interface__ = raw.__array_interface__
        weakref.finalize(self, _keep, raw).atexit = False


def empty(dtype: DTypeLike, *shapes: tuple[int, ...]) -> list[np.ndarray]:
    """Return uninitialised arrays that start on cache lines."""
    sizes = [64 * math.ceil(math.prod(shape) * np.dtype(dtype).itemsize / 64) for shape in shapes]
    loan = _Loan(_take(sum(sizes) + 64))
    raw = np.asarray(loan)
    starts = itertools.accumulate(sizes, initial=-loan.__array_interface__["data"][0] % 64)
    return [np.ndarray(shape, dtype, raw, at) for shape, at in zip(shapes, starts, strict=False)]


def _take(size: int) -> np.ndarray:
    with suppress(IndexError):  # another thread took the last
        for _ in range(len(_spare)):
            raw = _spare.pop()
            if size <= raw.size <= 1.25 * size:
                return raw
            _spare.appendleft(raw)
    return np.empty(size, np.uint8)


def _keep(raw: np.ndarray) -> None:
    if raw.size <= _KEPT_BYTES // 2:
        _spare.append(raw)
        with suppress(IndexError):
            while len(_spare) > 32 or sum(kept.size for kept in _spare.copy()) > _KEPT_BYTES:
                _spare.popleft()
