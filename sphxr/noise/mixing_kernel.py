"""The compiled product of each degree's factor with that degree's draws."""

from __future__ import annotations

import numpy as np

from sphxr.core.jit import kernel

_TILE = 128
_U = np.uint64


@kernel
def mix(draws: np.ndarray, factors: np.ndarray, offsets: np.ndarray) -> None:
    """Multiply (members, n, k, size) by factors (degrees or 1, r, n), into its first r rows.

    Each sum has one order, so it has the same bits in any batch, as it would not in BLAS.
    """
    members, n, k, _ = draws.shape
    z, total = np.empty((n, _TILE)), np.empty(_TILE)
    for index in range(members * k):
        member, entry = divmod(index, k)
        for degree in range(offsets.size - 1):
            factor = factors[min(degree, len(factors) - 1)]
            for first in range(offsets[degree], offsets[degree + 1], _TILE):
                width = min(_TILE, offsets[degree + 1] - first)
                for j in range(n):
                    for p in range(width):
                        z[j, p] = draws[member, j, entry, _U(first + p)]
                for i in range(len(factor)):
                    for p in range(width):
                        total[p] = 0.0
                    for j in range(0, n - 3, 4):
                        a, b = factor[i, j], factor[i, j + 1]
                        c, d = factor[i, j + 2], factor[i, j + 3]
                        w, x, y, v = z[j], z[j + 1], z[j + 2], z[j + 3]
                        for p in range(width):
                            total[p] += (a * w[p] + b * x[p]) + (c * y[p] + d * v[p])
                    for j in range(n - n % 4, n):
                        a, w = factor[i, j], z[j]
                        for p in range(width):
                            total[p] += a * w[p]
                    for p in range(width):
                        draws[member, i, entry, _U(first + p)] = total[p]
