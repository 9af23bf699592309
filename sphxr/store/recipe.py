"""What a write was made from, and whether a later call is the same one.

Equal Dask names prove two lazy arrays equal. Unequal names prove nothing: they also
change with Dask's version, a file's date or a notebook cell's number. Then the chunks in
the store are compared with the new call's values.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.highlevelgraph import MaterializedLayer
from dask.task_spec import DataNode

from sphxr.core.version import __version__
from sphxr.store.arrays import StoredArray
from sphxr.store.variables import Plain

SETTINGS = ("seed", "model", "noise", "method", "dt")

_SUMMED_BYTES = 2**25
_MEANINGS = {
    "time": "times",
    "noise_step": "times",
    "sample": "samples",
    **dict.fromkeys(("lat", "lon", "cell"), "grid"),
    **dict.fromkeys(("l", "m"), "lmax"),
}


class OtherRecipe(ValueError):
    """The store was made by another call. The argument says how that differed."""


def describe(
    variables: dict[str, Plain], attrs: dict[str, Any], arrays: dict[str, StoredArray]
) -> dict[str, Any]:
    """Return the recipe of a write, as JSON."""
    return {
        "sphxr_version": __version__,
        "dask_version": dask.__version__,
        "append_dim": None,
        "start": 0,
        "sizes": {
            dim: size
            for variable in variables.values()
            for dim, size in zip(variable.dims, variable.data.shape, strict=True)
        },
        "coords": sorted(name for name, variable in variables.items() if variable.is_coord),
        "inputs": _magnitude(variables),
        "variables": {
            name: {
                "dims": list(variable.dims),
                "dtype": arrays[name].dtype.name,
                "chunks": list(arrays[name].chunks),
                "token": variable.data.name if isinstance(variable.data, da.Array) else None,
                **{key: variable.attrs.get(key, attrs.get(key)) for key in SETTINGS},
            }
            for name, variable in variables.items()
            if not variable.is_coord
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
    same_sizes = stored["sizes"] == new["sizes"]
    advice = ""
    for name, there in stored["variables"].items():
        here = new["variables"].get(name, there)
        for key in (*SETTINGS, "dtype"):
            note(key, there.get(key), here.get(key))
        note("dims or grid", tuple(there["dims"]), tuple(here["dims"]))
        if same_sizes:
            note("chunks", tuple(there["chunks"]), tuple(here["chunks"]))
        if there["seed"] not in (None, here["seed"]):
            advice = f"; seed=None picks a new seed at each call, so pass seed={there['seed']}"
    if not found:
        note("coordinates", stored["coords"], new["coords"])
    if not found and unproven(stored, new) and _other_inputs(stored, new):
        found.append("input (the arrays that it starts from hold other values)")
    if found:
        raise OtherRecipe(", and in its ".join(dict.fromkeys(found)) + advice)


def _other_inputs(stored: dict[str, Any], new: dict[str, Any]) -> bool:
    # Another release may put other arrays into the graph of the same call.
    comparable = all(stored[key] == new[key] for key in ("sphxr_version", "dask_version"))
    sums = stored["inputs"], new["inputs"]
    return comparable and None not in sums and not math.isclose(*sums, rel_tol=1e-7)


def unproven(stored: dict[str, Any], new: dict[str, Any]) -> set[str]:
    """Return the variables whose Dask names do not show them to be the stored ones."""
    return {
        name
        for name, here in new["variables"].items()
        if here["token"] is None or here["token"] != stored["variables"][name]["token"]
    }


def meaning(name: str) -> str:
    """Return the user's word for what a dim or coordinate stands for."""
    return _MEANINGS.get(name, repr(name))


def coding(document: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of an array that say what its numbers mean."""
    attrs = document.get("attributes", {})
    names = ("units", "calendar", "scale_factor", "add_offset", "_FillValue", "missing_value")
    # NaN as a missing value hides nothing, and would not equal itself.
    return {name: attrs[name] for name in names if name in attrs and attrs[name] == attrs[name]}


def reads_files(variable: Plain) -> bool:
    """Tell whether lazy data comes from outside, where it can change under the same name."""
    return any(
        hasattr(source, "shape") and not isinstance(source, np.ndarray | np.generic)
        for source in _sources(variable.data).values()
    )


def _magnitude(variables: dict[str, Plain]) -> float | None:
    """Sum up the arrays in memory that the data is made from, unless they are large.

    Not a checksum: on another processor, the same script rounds them differently.
    """
    sources: dict[Any, Any] = {}
    for name, variable in variables.items():
        if not variable.is_coord:
            lazy = isinstance(variable.data, da.Array)
            sources |= _sources(variable.data) if lazy else {name: variable.data}
    arrays = [a for a in sources.values() if isinstance(a, np.ndarray) and a.dtype.kind in "fc"]
    if not arrays or sum(array.nbytes for array in arrays) > _SUMMED_BYTES:
        return None
    with np.errstate(over="ignore"):
        return sum(_finite_sum(np.abs(np.asarray(array))) for array in arrays)


def _finite_sum(values: np.ndarray) -> float:
    total = float(values.sum(dtype=float))
    return total if math.isfinite(total) else float(values[np.isfinite(values)].sum(dtype=float))


def _sources(data: Any) -> dict[Any, Any]:
    def items() -> Iterator[tuple[Any, Any]]:
        for layer in data.dask.layers.values():
            if isinstance(layer, MaterializedLayer):
                for key, node in layer.items():
                    value = node.value if isinstance(node, DataNode) else node
                    if hasattr(value, "dtype"):
                        yield key, value

    return dict(items()) if isinstance(data, da.Array) else {}
