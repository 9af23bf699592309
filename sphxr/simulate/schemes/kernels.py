"""The compiled recursion of the schemes without memory."""

from __future__ import annotations

import numpy as np

from sphxr.compiled.jit import kernel


@kernel
def scan(
    block: np.ndarray, state: np.ndarray, propagators: np.ndarray, offsets: np.ndarray
) -> None:
    """Add to each step of `block` the propagated step before it, starting from `state`."""
    steps, rows, k, _ = block.shape
    for row in range(rows):
        for step in range(steps):
            before = block[step - 1, row] if step else state[row]
            for i in range(k):
                for j in range(k):
                    target, source = block[step, row, i], before[j]
                    for degree in range(offsets.size - 1):
                        factor = propagators[step, degree, i, j]
                        # Unsigned indices need no wraparound, so the loop vectorises.
                        for at in range(np.uint64(offsets[degree]), np.uint64(offsets[degree + 1])):
                            target[at] += factor * source[at]
