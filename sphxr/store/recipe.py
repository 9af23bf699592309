"""What a write was made from, and how a later call differs from it."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.highlevelgraph import MaterializedLayer
from dask.task_spec import DataNode

from sphxr.core.version import __version__
from sphxr.store.encoding import Draft
from sphxr.store.inputs import code_digest

SETTINGS = ("seed", "model", "noise", "method", "dt")

_SUMMED_BYTES = 2**25
_TYPES = {"M": "int64", "m": "int64", "O": "int64", "T": "object"}  # of times and text
_MEANINGS = {
    "time": "times",
    "noise_step": "times",
    "sample": "samples",
    **dict.fromkeys(("lat", "lon", "cell"), "grid"),
    **dict.fromkeys(("l", "m"), "lmax"),
}


class OtherRecipe(ValueError):
    """The store was made by another call. The argument says how that differed."""


def describe(draft: Draft, names: Collection[str], dim: str | None, start: int) -> dict[str, Any]:
    """Return the recipe for writing some variables from `start` along `dim`, as JSON."""
    ds = draft.dataset
    data = {name: draft.values[name] for name in names if name not in ds.coords}
    return {
        "sphxr_version": __version__,
        "dask_version": dask.__version__,
        "append_dim": dim,
        "start": start,
        "sizes": {k: size for name in names for k, size in ds.variables[name].sizes.items()},
        "coords": sorted(set(names) - data.keys()),
        "inputs": _magnitude(data),
        "code": code_digest(data.values()),
        "variables": {
            name: {
                "dims": list(ds[name].dims),
                "dtype": _TYPES.get(ds[name].dtype.kind, ds[name].dtype.name),
                "chunks": list(draft.arrays[name].chunks),
                "token": values.name if isinstance(values, da.Array) else None,
                **{key: ds[name].attrs.get(key, ds.attrs.get(key)) for key in SETTINGS},
            }
            for name, values in data.items()
        },
    }


def compare(stored: dict[str, Any], new: dict[str, Any]) -> None:
    """Raise OtherRecipe with every difference that shows in the recipes themselves."""
    found = []

    def note(what: str, there: Any, here: Any) -> None:
        if there != here:
            found.append(f"{what} ({there} in the store, {here} in this call)")

    note("variables", sorted(stored["variables"]), sorted(new["variables"]))
    for dim, size in stored["sizes"].items():
        if dim in new["sizes"]:
            note(meaning(dim), f"{size} along {dim}", f"{new['sizes'][dim]} along {dim}")
    # Another release may choose other chunks, and put other arrays into the graph.
    same_release = of_one_release(stored, new)
    advice = ""
    for name, there in stored["variables"].items():
        here = new["variables"].get(name, there)
        for key in (*SETTINGS, "dtype"):
            note(key, there.get(key), here.get(key))
        note("dims or grid", tuple(there["dims"]), tuple(here["dims"]))
        if same_release and stored["sizes"] == new["sizes"]:
            note("chunks", tuple(there["chunks"]), tuple(here["chunks"]))
        if there["seed"] not in (None, here["seed"]):
            advice = f"; seed=None picks a new seed at each call, so pass seed={there['seed']}"
    if not found:
        note("coordinates", stored["coords"], new["coords"])
    if not found and same_release and renamed(stored, new) and _other_inputs(stored, new):
        found.append("input (the arrays that it starts from hold other values)")
    if found:
        raise OtherRecipe(", and in its ".join(dict.fromkeys(found)) + advice)


def of_one_release(stored: dict[str, Any], new: dict[str, Any]) -> bool:
    """Tell whether the same release of sphxr made both recipes."""
    return "code" in stored and stored["sphxr_version"] == new["sphxr_version"]


def renamed(stored: dict[str, Any], new: dict[str, Any]) -> set[str]:
    """Return the variables whose Dask name, or the code behind it, is not the stored one.

    That proves no difference: names also change with Dask's version or a file's date.
    """
    return {
        name
        for name, here in new["variables"].items()
        if here["token"] is None
        or (here["token"], new["code"]) != (stored["variables"][name]["token"], stored.get("code"))
    }


def meaning(name: Any) -> str:
    """Return the user's word for what a dim or coordinate stands for."""
    return _MEANINGS.get(name, repr(name))


def _other_inputs(stored: dict[str, Any], new: dict[str, Any]) -> bool:
    comparable = all(stored[key] == new[key] for key in ("dask_version", "code"))
    sums = stored["inputs"], new["inputs"]
    return comparable and None not in sums and not math.isclose(*sums, rel_tol=1e-7)


def _magnitude(data: dict[str, Any]) -> float | None:
    """Sum up the arrays in memory that the data is made from, unless they are large.

    Not a checksum: on another processor, the same script rounds them differently.
    """
    sources: dict[Any, Any] = dict(data)
    for values in data.values():
        for layer in values.dask.layers.values() if isinstance(values, da.Array) else ():
            if isinstance(layer, MaterializedLayer):
                sources |= {k: n.value if isinstance(n, DataNode) else n for k, n in layer.items()}
    arrays = [a for a in sources.values() if isinstance(a, np.ndarray) and a.dtype.kind in "fc"]
    if not arrays or sum(array.nbytes for array in arrays) > _SUMMED_BYTES:
        return None
    with np.errstate(over="ignore"):
        sizes = map(np.abs, map(np.asarray, arrays))
        return sum(float(size.sum(dtype=float, where=np.isfinite(size))) for size in sizes)
