"""The two arrangements of coefficients: the (l, m) table and the packed vector.

Users see the table, half of which is zeros. Inside, a field is a packed vector that
lists degree after degree with m ascending: on S², (l, m) is at l² + l + m. A lower lmax
is a prefix of a higher one, and the random stream is indexed by the same position.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sphxr.core import checks, limits
from sphxr.core.sphere import harmonics_up_to


@lru_cache(maxsize=32)
def _offsets(lmax: int, dimension: int) -> NDArray[np.int64]:
    offsets = np.array([harmonics_up_to(l, dimension) for l in range(-1, lmax + 1)], np.int64)
    offsets.flags.writeable = False
    return offsets


@lru_cache(maxsize=8)
def _rows(lmax: int, dimension: int) -> tuple[tuple[slice, slice], ...]:
    """Return each degree's columns in the table, and its span in the packed vector."""
    rows = []
    for l, (start, stop) in enumerate(itertools.pairwise(_offsets(lmax, dimension).tolist())):
        first = lmax - l if dimension == 2 else 0
        rows.append((slice(first, first + stop - start), slice(start, stop)))
    return tuple(rows)


@dataclass(frozen=True)
class Layout:
    """The coefficients up to degree `lmax` on the sphere of that `dimension`."""

    lmax: int
    dimension: int = 2

    def __post_init__(self) -> None:
        object.__setattr__(self, "lmax", limits.degree(self.lmax))
        object.__setattr__(self, "dimension", checks.integer("dimension", self.dimension, 1))
        limits.field_size((self.lmax + 1) * self.width, f"lmax={self.lmax:,} on S^{self.dimension}")

    @property
    def size(self) -> int:
        """The length of the packed vector."""
        return harmonics_up_to(self.lmax, self.dimension)

    @property
    def width(self) -> int:
        """The length of the table along m."""
        return self.size - harmonics_up_to(self.lmax - 1, self.dimension)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the (l, m) table."""
        return self.lmax + 1, self.width

    @property
    def degrees(self) -> NDArray[np.int64]:
        """The labels along l."""
        return np.arange(self.lmax + 1, dtype=np.int64)

    @property
    def orders(self) -> NDArray[np.int64]:
        """The labels along m."""
        return np.arange(self.width, dtype=np.int64) - (self.lmax if self.dimension == 2 else 0)

    @property
    def offsets(self) -> NDArray[np.int64]:
        """Where each degree starts in the packed vector, and then its length."""
        return _offsets(self.lmax, self.dimension)

    @property
    def counts(self) -> NDArray[np.int64]:
        """The number of coefficients of each degree."""
        offsets = self.offsets
        return offsets[1:] - offsets[:-1]

    def spread(self, per_degree: ArrayLike) -> np.ndarray:
        """Repeat values along a last axis of degrees for each of the degree's coefficients."""
        return np.repeat(np.asarray(per_degree), self.counts, axis=-1)

    def sum_orders(self, packed: np.ndarray) -> np.ndarray:
        """Sum a packed last axis over m, which leaves a last axis of degrees."""
        return np.add.reduceat(packed, self.offsets[:-1], axis=-1)

    def pack(self, table: np.ndarray) -> np.ndarray:
        """Turn (..., l, m) into (..., size). Entries outside the triangle are not read."""
        packed = np.empty((*table.shape[:-2], self.size), checks.working_dtype(table.dtype))
        for l, (columns, span) in enumerate(_rows(self.lmax, self.dimension)):
            packed[..., span] = table[..., l, columns]
        return packed

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        """Turn (..., size) into (..., l, m)."""
        table = np.zeros((*packed.shape[:-1], *self.shape), packed.dtype)
        for l, (columns, span) in enumerate(_rows(self.lmax, self.dimension)):
            table[..., l, columns] = packed[..., span]
        return table
