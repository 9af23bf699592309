"""Replacing a store: what may be deleted, and whether the new data still needs it."""

from __future__ import annotations

import io
import os
import threading
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import cloudpickle
import dask.array as da
import numpy as np

from sphxr.store.record import NODE_FILES
from sphxr.store.stores import PARTIAL, Store, location_of

_V2_FILES = (".zattrs", ".zmetadata", ".zgroup", ".zarray")
_LOCKS = (type(threading.Lock()), type(threading.RLock()))


def is_empty(store: Store) -> bool:
    """Tell whether there is nothing, or only a root document that was never finished."""
    return all(n.startswith("zarr.json.") and n.endswith(PARTIAL) for n in store.children())


def clear(store: Store, names: Iterable[str]) -> None:
    """Delete the arrays and groups under the root, and `names`. Other files stay."""
    doomed = {*names, *_V2_FILES}
    for child in store.children():
        if store.is_link(child):
            if child in doomed or _is_node(store, child):
                store.delete(child)
        elif _is_node(store, child):
            # Its document goes last, so that a second attempt still knows it for a node.
            for name in sorted(store.children(child), key=NODE_FILES.__contains__):
                store.delete(f"{child}/{name}")
            store.delete(child)
        elif child in doomed:
            store.delete(child)


def _is_node(store: Store, name: str) -> bool:
    return any(store.read(f"{name}/{file}", 1) is not None for file in NODE_FILES)


def reads_from(store: Store, arrays: Iterable[Any]) -> bool:
    """Tell whether any task of the lazy arrays holds a part of `store`, or its path."""
    layers = {}
    for array in arrays:
        if isinstance(array, da.Array):
            layers.update(array.dask.layers)
    if not layers:
        return False
    search = _Search(store.location)
    for layer in layers.values():
        try:
            search.dump(layer)
        except Exception:  # something in it cannot be pickled: look at the rest
            for task in layer.values():
                search.clear_memo()
                with suppress(Exception):
                    search.dump(task)
    return search.found


class _Search(cloudpickle.Pickler):
    """Pickling visits all that a task carries, however deeply it is wrapped."""

    def __init__(self, location: str) -> None:
        import zarr
        from zarr.abc.store import Store as ZarrStore

        super().__init__(io.BytesIO())
        self.found = False
        self._location = location
        self._name = os.path.basename(location)
        self._store_types = (zarr.storage.StorePath, ZarrStore)

    def persistent_id(self, obj: Any) -> int | None:
        if isinstance(obj, str):
            # A bare word is more likely a variable's name than a path.
            if self._name in obj and ("/" in obj or "." in obj) and "\0" not in obj:
                self._note(obj if "://" in obj else os.path.realpath(obj))
            return None
        if isinstance(obj, os.PathLike):
            self._note(os.path.realpath(obj))
        elif isinstance(obj, self._store_types[0]):
            self._note(location_of(obj.store, obj.path))
        elif isinstance(obj, self._store_types[1]):
            self._note(location_of(obj))
        elif not isinstance(obj, (np.ndarray, *_LOCKS)):
            return None
        return 0

    def _note(self, location: str) -> None:
        inside = (self._location + "/", self._location + os.sep)
        self.found |= f"{location}/".startswith(inside)
