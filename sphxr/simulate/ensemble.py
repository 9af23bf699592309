"""The fields that a run carries side by side: members, and positions along other dims."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import checks, limits
from sphxr.random.stream import Stream
from sphxr.transforms.coefficients import MODE


def sample_labels(samples: Any) -> np.ndarray | None:
    """Return the `samples` argument as integer labels, or None."""
    if samples is None:
        return None
    if not isinstance(samples, range) and np.ndim(samples) == 0:
        samples = range(checks.integer("samples", samples, 1))
    if isinstance(samples, range):
        limits.member_count(max(0, -((samples.start - samples.stop) // samples.step)))
    labels = np.array(samples)
    if labels.ndim != 1 or labels.size == 0:
        raise ValueError(f"samples must list at least one label, but has shape {labels.shape}")
    if labels.dtype.kind not in "iu" or labels.max() >= 2**63:
        raise TypeError(
            f"samples must be a count or 64-bit integers, not {checks.describe(samples)}"
        )
    _check_distinct(labels)
    return labels.astype(np.int64)


def _check_distinct(labels: np.ndarray) -> None:
    limits.member_count(labels.size)
    distinct, counts = np.unique(labels, return_counts=True)
    if distinct.size < labels.size:
        raise ValueError(
            f"the sample label {distinct[counts > 1][0]} is repeated, so those members would "
            "share their draws; relabel them with .assign_coords(sample=range(n))"
        )


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Dims besides time and space, `sample` first, and the coordinates on them."""

    sizes: dict[Hashable, int]
    coords: dict[Hashable, xr.Variable]

    def keys(self, stream: Stream) -> np.ndarray:
        """Return the key of each field."""
        positions = {dim: np.arange(size) for dim, size in self.sizes.items()}
        labels = self.coords.get("sample")
        if labels is not None and labels.dtype.kind in "iu":
            positions["sample"] = labels.values
            _check_distinct(np.ravel(labels.values))
        return stream.keys(positions)


def ensemble(samples: Any, parts: Sequence[tuple[str, xr.DataArray]] = ()) -> Ensemble:
    """Join `samples` with the leading dims of named packed arrays; the first is the input."""
    sizes: dict[Hashable, int] = {}
    coords: dict[Hashable, xr.Variable] = {}
    owners: dict[Hashable, str] = {}
    if (labels := sample_labels(samples)) is not None:
        sizes["sample"], owners["sample"] = labels.size, "samples="
        coords["sample"] = xr.Variable("sample", labels)
    for rank, (owner, part) in enumerate(parts):
        for dim in (dim for dim in part.dims if dim not in ("time", MODE)):
            if dim in sizes:
                _check_match(dim, sizes[dim], coords, owners[dim], part, owner)
            elif dim in coords:  # a scalar, left by a selection
                del coords[dim]
            sizes[dim] = part.sizes[dim]
            owners.setdefault(dim, owner)
        for name, coord in part.coords.items():
            steady = name not in ("time", "noise_step") and "time" not in coord.dims
            if steady and (coord.dims == (name,) or (rank == 0 and name not in sizes)):
                coords.setdefault(name, coord.variable)
    if empty := [dim for dim, size in sizes.items() if size == 0]:
        raise ValueError(f"the dim {empty[0]!r} is empty, so there is nothing to evolve")
    if "sample" in sizes:
        coords.setdefault("sample", xr.Variable("sample", np.arange(sizes["sample"])))
    return Ensemble(dict(sorted(sizes.items(), key=lambda item: item[0] != "sample")), coords)


def _check_match(
    dim: Hashable,
    size: int,
    coords: Mapping[Hashable, xr.Variable],
    first: str,
    part: xr.DataArray,
    second: str,
) -> None:
    ours = coords[dim].values if dim in coords else np.arange(size)
    theirs = part[dim].values
    labelled = dim in coords and dim in part.coords
    if size != theirs.size or (labelled and not np.array_equal(ours, theirs)):
        found = (np.array2string(labels, threshold=6) for labels in (ours, theirs))
        raise ValueError(
            "{} and {} differ along {!r}: {} against {}; ".format(first, second, dim, *found)
            + ("leave samples= out, or " if first == "samples=" else "")
            + "select the same labels with .sel"
        )
