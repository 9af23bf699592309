"""The fields that a run carries side by side: members, and positions along other dims."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import checks, limits
from sphxr.labels.members import check_distinct, draw_labels
from sphxr.labels.valid_time import stale_labels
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
    limits.member_count(labels.size)
    check_distinct("sample", labels)
    return labels.astype(np.int64)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Dims besides time and space, members first, and the coordinates on them."""

    sizes: dict[Hashable, int]
    coords: dict[Hashable, xr.Variable]
    sample_dim: Hashable | None = None
    """The coordinate whose labels the members draw by, if the user named one."""
    squeezed: tuple[str, ...] = ()
    """Dims of length 1 that the results lack, but the keys depend on."""

    def keys(self, stream: Stream, shared: Collection[Hashable] = ()) -> np.ndarray:
        """Return the key of each field, which is the same along the `shared` dims."""
        positions: dict[Hashable, Any] = {dim: np.arange(n) for dim, n in self.sizes.items()}
        positions |= {dim: 0 for dim in self.squeezed if dim not in positions}
        labels = self.coords.get("sample")
        if labels is not None and labels.dtype.kind in "iu":
            limits.member_count(labels.size)
            check_distinct("sample", np.ravel(labels.values))
            positions["sample"] = labels.values
        dim = self.sample_dim
        if dim in self.coords:
            labels = self.coords[dim]
            dim = labels.dims[0] if labels.ndim else dim
            positions[dim] = draw_labels(self.sample_dim, labels)
        # The named members take the place of `sample`, unless there are both.
        if "sample" not in positions:
            positions = {"sample" if d == dim else d: index for d, index in positions.items()}
        keys = stream.keys({dim: index for dim, index in positions.items() if dim not in shared})
        shape = [1 if dim in shared else size for dim, size in self.sizes.items()]
        return np.broadcast_to(keys.reshape(shape), tuple(self.sizes.values())).copy()


def ensemble(
    samples: Any,
    inputs: Sequence[tuple[str, xr.DataArray]] = (),
    sample_dim: Hashable | None = None,
    squeezed: tuple[str, ...] = (),
) -> Ensemble:
    """Join `samples` with the leading dims of named packed arrays, the initial field first."""
    sizes: dict[Hashable, int] = {}
    coords: dict[Hashable, xr.Variable] = {}
    owners: dict[Hashable, str] = {}
    if (labels := sample_labels(samples)) is not None:
        sizes["sample"], owners["sample"] = labels.size, "samples="
        coords["sample"] = xr.Variable("sample", labels)
    for rank, (owner, modes) in enumerate(inputs):
        for dim in (dim for dim in modes.dims if dim not in ("time", MODE)):
            if dim in sizes:
                _check_match(dim, sizes[dim], coords, owners[dim], modes, owner)
            elif dim in coords:  # a scalar, left by a selection
                del coords[dim]
            sizes[dim] = modes.sizes[dim]
            owners.setdefault(dim, owner)
        stale = [name for name in stale_labels(modes) if _is_one_time(name, modes)]
        for name, coord in modes.coords.items():
            steady = name not in ("time", "noise_step", *stale) and "time" not in coord.dims
            is_wanted = rank == 0 or name == sample_dim
            if steady and (coord.dims == (name,) or (is_wanted and name not in sizes)):
                coords.setdefault(name, coord.variable)
    if empty := [dim for dim, size in sizes.items() if size == 0]:
        raise ValueError(f"the dim {empty[0]!r} is empty, so there is nothing to evolve")
    for dim in (dim for dim in sizes if dim in ("sample", sample_dim)):
        coords.setdefault(dim, xr.Variable([dim], np.arange(sizes[dim])))
    order = sorted(sizes, key=lambda dim: (dim != "sample", dim != sample_dim))
    return Ensemble({dim: sizes[dim] for dim in order}, coords, sample_dim, squeezed)


def _is_one_time(name: Hashable, modes: xr.DataArray) -> bool:
    """Tell whether a label is the same for all fields. If not, it tells them apart, and stays."""
    return name not in modes.dims and np.unique(modes[name].values).size == 1


def _check_match(
    dim: Hashable,
    size: int,
    coords: Mapping[Hashable, xr.Variable],
    first: str,
    modes: xr.DataArray,
    second: str,
) -> None:
    ours = coords[dim].values if dim in coords else np.arange(size)
    theirs = modes[dim].values
    labelled = dim in coords and dim in modes.coords
    if size != theirs.size or (labelled and not np.array_equal(ours, theirs)):
        found = (np.array2string(labels, threshold=6) for labels in (ours, theirs))
        raise ValueError(
            "{} and {} differ along {!r}: {} against {}; ".format(first, second, dim, *found)
            + ("leave samples= out, or " if first == "samples=" else "")
            + "select the same labels with .sel"
        )
