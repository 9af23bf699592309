"""Joint fields from independent ones: n draws for each member, mixed by each degree's factor.

A member has one key, into which Philox folds a number for each row of the matrix. That number
stands for the row's variable name and its index along each dim. A seed's values depend on this.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sphxr.core.layout import Layout
from sphxr.random.philox import philox
from sphxr.random.stream import Stream
from sphxr.spectra.joint import Law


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

    def mixed(self, draws: np.ndarray, layout: Layout) -> np.ndarray:
        """Turn contiguous (..., n, k, size) into (..., r, k, size), in the same memory."""
        from sphxr.noise.mixing_kernel import mix

        flat = draws.reshape(-1, *draws.shape[-3:])
        mix(flat, np.require(self.factors, requirements=["C", "W"]), layout.offsets)
        return draws[..., : self.factors.shape[1], :, :]
