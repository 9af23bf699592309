"""Joint fields from independent ones: n draws for each member, mixed by each degree's factor.

A member has one key, into which Philox folds a number for each row of the matrix. That number
stands for the row's variable name and its index along each dim. A seed's values depend on this.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sphxr.core.layout import Layout
from sphxr.lazy import threads
from sphxr.linear.by_degree import plain
from sphxr.random.philox import philox
from sphxr.random.stream import Stream
from sphxr.spectra.joint import Law

_THREADED = 2**20  # values in a block from which threads pay


@dataclass(frozen=True, eq=False)
class Mixing:
    """What tells the n independent draws apart, and r rows of the factors."""

    salts: np.ndarray
    factors: np.ndarray

    @classmethod
    def of(cls, law: Law, layout: Layout, wanted: np.ndarray | slice = slice(None)) -> Mixing:
        """Return the mixing that gives the `wanted` rows."""
        salts = [
            Stream(0, "joint", name).keys({dim: np.arange(n) for dim, n in rows.sizes.items()})
            for name, rows in law.rows.variables.items()
        ]
        factors = np.ascontiguousarray(law.factors[: layout.lmax + 1, wanted])
        return cls(np.concatenate(salts, axis=None), factors)

    def keys(self, members: np.ndarray) -> np.ndarray:
        """Return the keys of the members' independent draws, along a new last axis."""
        # No draw has this slot, so the new keys are independent of all draws.
        zero, half, slot = np.uint64(0), np.uint64(32), np.uint64(2**32 - 2)
        return philox(members[..., None], self.salts, self.salts >> half, zero, slot)[0]

    def normals(
        self, keys: np.ndarray, amplitudes: np.ndarray, layout: Layout, dtype: str
    ) -> np.ndarray:
        """Return the `normals` of keys (..., n), mixed and scaled by degree: (..., n, size).

        They are mixed as they are drawn, since a member's may be far larger than the cache.
        """
        from sphxr.noise.kernels import mixed_normals

        flat = np.array(keys, order="C").reshape(-1, keys.shape[-1])
        out = np.empty((*flat.shape, layout.size), dtype)
        arguments = out, flat, np.array(amplitudes), plain(self.factors), layout.offsets
        with threads.share(out.size > _THREADED) as share:
            fill = lambda degrees: mixed_normals(*arguments, layout.degrees[degrees])  # noqa: E731
            threads.in_pieces(fill, layout.lmax + 1, 16, share)
        return out.reshape(*keys.shape, layout.size)

    def add_to(
        self, block: np.ndarray, groups: np.ndarray, draws: np.ndarray, layout: Layout
    ) -> None:
        """Mix each member's n rows of `draws`, and add them to its r `groups` rows of `block`."""
        from sphxr.noise.kernels import add_mixed

        add_mixed(block, groups, draws, plain(self.factors), layout.offsets)
