"""What a write is made from: settings, arrays, code and stores. How a later call differs."""

from __future__ import annotations

import asyncio
import hashlib
import json
import math
import os
import site
import sys
import sysconfig
import uuid
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from types import FunctionType, ModuleType
from typing import TYPE_CHECKING

import dask
import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.highlevelgraph import MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef
from zarr.abc.store import Store as ZarrStore
from zarr.storage import StorePath

from sphxr.core.version import __version__
from sphxr.lazy.pacing import Key
from sphxr.store.encoding import Draft, Encoding
from sphxr.store.group import PARTIAL, Group, Recipe, Store

if TYPE_CHECKING:
    from distributed.scheduler import Scheduler, TaskState

SETTINGS = ("seed", "model", "noise", "method", "dt", "noise_dt")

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


def describe(draft: Draft, names: Collection[str], dim: str | None, start: int) -> Recipe:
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
        "blocks": {k: list(getattr(values, "chunksize", ())) for k, values in data.items()},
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


def compare(stored: Recipe, new: Recipe) -> None:
    """Raise OtherRecipe with every difference that shows in the recipes themselves."""
    found = []

    def note(what: str, there: object, here: object) -> None:
        if there != here:
            found.append(f"{what} ({there} in the store, {here} in this call)")

    note("variables", sorted(stored["variables"]), sorted(new["variables"]))
    for dim, size in stored["sizes"].items():
        if dim in new["sizes"]:
            note(meaning(dim), f"{size} along {dim}", f"{new['sizes'][dim]} along {dim}")
    advice = ""
    for name, there in stored["variables"].items():
        here = new["variables"].get(name, there)
        for key in (*SETTINGS, "dtype"):
            note(key, there.get(key), here.get(key))
        note("dims or grid", tuple(there["dims"]), tuple(here["dims"]))
        if "chunks" in there and stored["sizes"] == new["sizes"]:
            note("chunks", tuple(there["chunks"]), tuple(here["chunks"]))
        if there["seed"] not in (None, here["seed"]):
            advice = f"; seed=None picks a new seed at each call, so pass seed={there['seed']}"
    if not found:
        note("coordinates", stored["coords"], new["coords"])
    if not found and _other_inputs(stored, new):
        found.append("input (the arrays that it starts from hold other values)")
    if found:
        raise OtherRecipe(", and in its ".join(dict.fromkeys(found)) + advice)


def computed_alike(stored: Recipe, new: Recipe) -> bool:
    """Tell whether one release of sphxr made both recipes, from blocks of the same size."""
    return all(stored.get(key) == new[key] for key in ("sphxr_version", "blocks"))


def with_chunks(stored: Recipe | None, ds: xr.Dataset, encoding: Encoding) -> Encoding:
    """Return `encoding` with the chunks of an earlier attempt, wherever it names none."""
    adopted = {
        name: {"chunks": tuple(there["chunks"]), **encoding.get(name, {})}
        for name, there in (stored["variables"] if stored else {}).items()
        if name in ds.variables and len(there["dims"]) == ds.variables[name].ndim
    }
    return {**encoding, **adopted}


def renamed(stored: Recipe, new: Recipe) -> set[str]:
    """Return the variables whose Dask name, or the code behind it, is not the stored one.

    That proves no difference: names also change with Dask's version or a file's date.
    """
    return {
        name
        for name, here in new["variables"].items()
        if here["token"] is None
        or (here["token"], new["code"]) != (stored["variables"][name]["token"], stored.get("code"))
    }


def meaning(name: Hashable) -> str:
    """Return the user's word for what a dim or coordinate stands for."""
    return _MEANINGS.get(str(name), repr(name))


def _other_inputs(stored: Recipe, new: Recipe) -> bool:
    if not (computed_alike(stored, new) and renamed(stored, new)):
        return False
    comparable = all(stored[key] == new[key] for key in ("dask_version", "code"))
    sums = stored["inputs"], new["inputs"]
    return comparable and None not in sums and not math.isclose(*sums, rel_tol=1e-7)


def _magnitude(data: Mapping[str, object]) -> float | None:
    """Sum up the arrays in memory that the data is made from, unless they are large.

    Not a checksum: on another processor, the same script rounds them differently.
    """
    sources: dict[Key, object] = dict(data)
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


_STORES = (zarr.Array, StorePath, ZarrStore)
_PLAIN = (str, bytes, int, float, slice, np.ndarray, np.generic, type(None), os.PathLike)
_LEAVES = (TaskRef, type, ModuleType, *_PLAIN, *_STORES)
_INSTALLED = (
    *site.getsitepackages(),
    site.getusersitepackages(),
    sysconfig.get_path("stdlib"),
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
)


def code_digest(arrays: Iterable[object]) -> str:
    """Return a digest of the user's modules that the tasks call. Dask's names leave those out."""
    digests = []
    for path in {_users_file(obj) for obj in _contents(_layers(arrays))} - {""}:
        with suppress(OSError), open(path, "rb") as file:
            digests.append(hashlib.sha256(file.read()).digest())
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()[:32]


def may_read(group: Group, arrays: Iterable[object]) -> bool:
    """Tell whether computing the arrays may read from the group. In doubt, it may."""
    found = _contents(_layers(arrays))
    if futures := [obj for obj in found if isinstance(obj, TaskRef) and hasattr(obj, "client")]:
        # Persisted data may not be computed yet, and is computed again if a worker is lost.
        try:
            keys = [future.key for future in futures]
            found += futures[0].client.run_on_scheduler(_sources_of_futures, keys)
        except Exception:
            return True
    location = os.path.join(group.store.name, group.path).rstrip("/")
    texts = {str(obj) for obj in found if isinstance(obj, str | os.PathLike)}
    sources = [obj for obj in found if isinstance(obj, _STORES)]
    return any(_names(text, location, group.store.name) for text in texts) or _sees(sources, group)


def _names(text: str, location: str, root: str) -> bool:
    """Tell whether `text` could be a path into the group at `location`, or to its store."""
    path = text.rpartition("::")[2].removeprefix("file://").rstrip("/")
    if "\0" in path or not {*path} & {"/", ".", os.sep}:  # a bare word is a variable's name
        return False
    if "://" not in path:
        if not os.path.exists(path := os.path.expanduser(path)):  # perhaps a piece of a path
            return _pieces(root)[-1] in _pieces(path)
        path = os.path.realpath(path)
    found, group = _pieces(path), _pieces(location)
    return found == _pieces(root) or found[: len(group)] == group


def _pieces(path: str) -> list[str]:
    """Return the names in a path or URL. Windows has two separators, and ignores case."""
    return os.path.normcase(path.rpartition("://")[2]).strip(os.sep).split(os.sep)


def _sees(sources: Sequence[object], group: Group) -> bool:
    """Tell whether any source shows a marker that is put into each array of the group.

    Names would not tell: one store can be reached through links, caches and other libraries.
    """
    marker = f"{uuid.uuid4().hex}{PARTIAL}"
    nodes = {key.rpartition("/")[0] for key in group.documents if key.startswith(group.key(""))}
    nodes = nodes - {group.path} if sources else set()
    # A source that is not an array may stand anywhere above one.
    full = [(group.store.root / node).path.split("/") for node in nodes]
    below = {"/".join([*names[k:], ""]) for names in full for k in range(len(names) + 1)}
    try:
        for node in nodes:  # as a group, since Icechunk takes no other new key
            document = json.dumps({"zarr_format": 3, "node_type": "group"}).encode()
            group.store.write(f"{node}/{marker}/zarr.json", document)
        return any(_shows(source, below, f"{marker}/zarr.json") for source in sources)
    finally:
        for node in nodes:
            group.store.delete_tree(f"{node}/{marker}")


def _shows(source: object, prefixes: Iterable[str], key: str) -> bool:
    if isinstance(source, zarr.Array):
        source, prefixes = source.store_path, [""]
    try:
        return any(Store(source).read(prefix + key) for prefix in prefixes)
    except Exception:
        return True


async def _sources_of_futures(keys: list[Key], dask_scheduler: Scheduler) -> list[object]:
    """Return the paths and stores in the tasks behind `keys`. This runs on the scheduler."""
    async with asyncio.timeout(10):
        while not all(key in dask_scheduler.tasks for key in keys):  # still on their way
            await asyncio.sleep(0.01)
    states = [dask_scheduler.tasks[key] for key in keys]
    seen: set[TaskState] = set()
    for state in states:
        states += state.dependencies - seen
        seen |= state.dependencies
    found = _contents([state.run_spec for state in states])
    return [obj for obj in found if isinstance(obj, (str, os.PathLike, *_STORES))]


def _layers(arrays: Iterable[object]) -> list[object]:
    return [array.dask.layers for array in arrays if isinstance(array, da.Array)]


def _contents(objects: list[object]) -> list[object]:
    """Return the objects and all that they carry, however deeply it is wrapped."""
    found: dict[int, object] = {}
    while objects:
        if id(obj := objects.pop()) not in found:
            found[id(obj)] = obj
            objects += _carried(obj)
    return list(found.values())


def _carried(obj: object) -> Iterable[object]:
    if isinstance(obj, list | tuple | set | frozenset | dict):
        return obj.values() if isinstance(obj, dict) else obj
    if isinstance(obj, Task):  # most of a graph, and slow to take apart as a pickle
        return obj.func, *obj.args, *obj.kwargs.values()
    if isinstance(obj, _LEAVES):
        return ()
    if isinstance(obj, FunctionType):
        carried: list[object] = [obj.__defaults__, obj.__kwdefaults__]
        for cell in obj.__closure__ or ():
            with suppress(ValueError):  # not yet filled
                carried.append(cell.cell_contents)
        if obj.__module__ == "__main__" or _users_file(obj):
            carried += [obj.__code__.co_consts, *map(obj.__globals__.get, obj.__code__.co_names)]
        return carried
    try:
        return [obj.__reduce_ex__(4)[:3]]  # what pickling would take
    except Exception:
        return [getattr(obj, "__dict__", None)]


def _users_file(obj: object) -> str:
    """Return the file of a function, class or module that the user imports and may edit."""
    if isinstance(obj, FunctionType | type) and obj.__module__ != "__main__":
        obj = sys.modules.get(obj.__module__)
    path = getattr(obj, "__file__", None) if isinstance(obj, ModuleType) else None
    return path if path and not path.startswith(_INSTALLED) else ""
