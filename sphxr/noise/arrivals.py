"""The jump times of Poisson processes, in batches of bounded size."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sphxr.core import limits
from sphxr.noise.source import Response


@dataclass(frozen=True)
class Arrivals:
    """Jumps: whose they are, how long before their step's end, and uniform `marks`."""

    steps: np.ndarray
    rows: np.ndarray
    processes: np.ndarray
    lags: np.ndarray
    marks: np.ndarray


def arrivals(
    response: Response, keys: np.ndarray, rates: np.ndarray, *, marks: int, values_each: int = 1
) -> Iterator[Arrivals]:
    """Yield the jumps of one process per rate, step and key.

    `values_each` is how many values the caller makes of a jump, and sizes the batches.
    """
    from sphxr.noise.kernels import arrive

    batch = max(1, min(2**16, limits.BLOCK_BYTES // (32 * values_each)))
    shape = (response.numbers.size, keys.size, rates.size)
    cells, lags, draws = np.empty(batch, np.int64), np.empty(batch), np.empty((batch, marks))
    found, cursor = batch, [0, 0, 0.0]
    while found == batch:
        found, *cursor = arrive(
            cells, lags, draws, keys, response.numbers, response.active, rates, *cursor
        )
        if found:
            steps, rows, processes = map(np.array, np.unravel_index(cells[:found], shape))
            yield Arrivals(steps, rows, processes, lags[:found], draws[:found])
