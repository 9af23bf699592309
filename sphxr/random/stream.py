"""Addresses of random draws. A seed's values depend on all of this, so it never changes.

A draw has a 64-bit key and a counter of four 32-bit words.

The key names one field of one ensemble. It starts as a BLAKE2b digest of the seed, the
purpose and the Dataset variable's name. Philox then folds in the sample label (0 without
samples) and, in the order of their names, the index along each other dim.

The counter is (position, step, substep, slot). For normals and uniforms, position p gives
entries 2p and 2p + 1 of the packed coefficient vector, on any sphere; `step` is the
`noise_step` at the step's end; `slot` tells apart several draws for one coefficient. For
jumps, position is the degree whose process jumps, and substep counts its jumps in the step.
"""

from __future__ import annotations

import hashlib
import json
import secrets
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sphxr.core import checks
from sphxr.random.philox import philox


def choose_seed(seed: object) -> int:
    """Return the seed to use and record: the one given, or a fresh one for None."""
    if seed is None:
        return secrets.randbits(63)
    seed = checks.integer("seed", seed)
    if seed >= 2**63:
        raise ValueError(f"seed must be below 2**63, but got {seed}")
    return seed


def _digest(*parts: object) -> np.uint64:
    digest = hashlib.blake2b(json.dumps(parts).encode(), digest_size=8).digest()
    return np.uint64(int.from_bytes(digest, "little"))


def _fold(keys: NDArray[np.uint64], dim: str, labels: NDArray[np.int64]) -> NDArray[np.uint64]:
    label, name, half = labels.astype(np.uint64), _digest(dim), np.uint64(32)
    return philox(keys, label, label >> half, name, name >> half)[0]


@dataclass(frozen=True)
class Stream:
    """The draws of one seed for one purpose; `name` is a Dataset variable's, else None."""

    seed: int
    purpose: str
    name: Hashable | None = None

    def keys(self, positions: Mapping[Any, ArrayLike]) -> NDArray[np.uint64]:
        """Return a key for each field, with an axis for each 1-D entry of `positions`.

        `positions` maps "sample" to labels (or one label) and other dims to indices.
        """
        labels = {str(dim): np.asarray(values, np.int64) for dim, values in positions.items()}
        axes = [dim for dim, values in labels.items() if values.ndim]
        labels.setdefault("sample", np.asarray(0, np.int64))
        name = None if self.name is None else str(self.name)
        keys = np.full((1,) * (len(axes) + 1), _digest(self.seed, self.purpose, name))
        for dim in sorted(labels, key=lambda dim: (dim != "sample", dim)):
            shape = [-1 if axis == dim else 1 for axis in axes]
            keys = _fold(keys, dim, labels[dim].reshape(1, *shape))
        return keys.reshape(keys.shape[1:])


def normals(
    keys: ArrayLike, size: int, *, step: int = 0, substep: int = 0, slot: int = 0
) -> NDArray[np.float64]:
    """Return the first `size` standard normals of each key, with shape (*keys.shape, size)."""
    from sphxr.random.kernels import normal_rows

    keys = np.asarray(keys, np.uint64)
    out = np.empty((keys.size, size))
    normal_rows(out, keys.flatten(), int(step), int(substep), int(slot))
    return out.reshape(*keys.shape, size)
