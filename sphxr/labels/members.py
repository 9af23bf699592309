"""The labels of an input's members, and the integers by which they draw."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from sphxr.core import checks

_NAMES = r"sample|number|reali[sz]ation|(ens(emble)?_?)?members?(_id)?|ens(emble)?|variant_label"


def labels_members(name: Hashable, obj: xr.DataArray | xr.Dataset) -> bool:
    """Tell whether a dim or coordinate is one of members, by CF's attribute or its name."""
    stated = name in obj.coords and str(obj[name].attrs.get("standard_name")) == "realization"
    return stated or bool(re.fullmatch(_NAMES, str(name).lower()))


def check_sample_dim(sample_dim: Hashable, *given: xr.DataArray | xr.Dataset) -> None:
    """Refuse a `sample_dim` that none of the inputs has."""
    names = [name for obj in given for name in (*obj.dims, *obj.coords)]
    if sample_dim not in names:
        raise ValueError(
            f"sample_dim={sample_dim!r} is not among the input's dims and coordinates "
            f"{tuple(dict.fromkeys(names))}; to make new members, use samples="
        )


def draw_labels(name: Hashable, labels: xr.Variable) -> np.ndarray:
    """Return the integer by which each member draws. A seed's values depend on this."""
    if labels.ndim > 1:
        raise ValueError(f"sample_dim={name!r} must have one dim or none, but has {labels.dims}")
    items = np.ravel(labels.values)
    if items.dtype.kind in "mM":
        items = items.astype(str)
    numbers = [_integer(name, checks.unwrap(item)) for item in items]
    check_distinct(name, items)
    return np.array(numbers, np.uint64).astype(np.int64).reshape(labels.shape)


def _integer(name: Hashable, label: object) -> int:
    if isinstance(label, str | bytes):
        text = label.encode() if isinstance(label, str) else label
        return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest(), "little")
    if isinstance(label, int | float | np.number) and float(label).is_integer():
        return int(label) % 2**64
    raise TypeError(
        f"the labels of sample_dim={name!r} must be integers or text, but one is {label!r}"
    )


def check_distinct(name: Hashable, labels: np.ndarray) -> None:
    """Refuse labels that repeat."""
    distinct, counts = np.unique(labels, return_counts=True)
    if distinct.size < labels.size:
        raise ValueError(
            f"the {name} label {distinct[counts > 1][0]} is repeated, so those members would "
            f"share their draws; relabel them with .assign_coords({name}=range(n))"
        )


def warn_of_shared_draws(
    obj: xr.DataArray | xr.Dataset, cure: str = "pass sample_dim={!r}"
) -> None:
    """Warn of members that draw by position, where their labels say that there are others."""
    labels: Mapping[Hashable, xr.Variable] = {
        name: label for name, label in obj.coords.variables.items() if labels_members(name, obj)
    }
    safe = {
        label.dims
        for name, label in labels.items()
        if (name == "sample" and label.dtype.kind in "iu")
        or np.ravel(label.values).tolist() == list(range(label.size))
    }
    for name, label in labels.items():
        if label.dims not in safe:
            checks.warn(
                f"the members labelled by {name!r} draw by their position in this call, so with "
                "this seed they share their noise with the members of any other call; "
                f"{cure.format(name)} to draw by label"
            )
            return
