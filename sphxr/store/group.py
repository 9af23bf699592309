"""The metadata of one Zarr group, with the record of how it was written.

Zarr edits a copy of the store's documents in memory, and those that changed are then written.
The document with the record goes last, so replacing it is what makes a write or an append count.
"""

from __future__ import annotations

import json
import posixpath
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import zarr
from zarr.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from sphxr.core import checks
from sphxr.core.version import __version__
from sphxr.store.stores import PARTIAL, Store

FORMAT_VERSION = 1

VERSION, STATUS, HISTORY = OWN_ATTRS = ("sphxr_format_version", "sphxr_status", "sphxr_record")

# While a store is starting, any chunk in it may belong to the store that it replaces.
STARTING, UNFINISHED, COMPLETE = "starting", "unfinished", "complete"

# The documents of a group or an array in each of Zarr's formats, in the order of writing.
DOCUMENTS = {3: ("zarr.json",), 2: (".zgroup", ".zarray", ".zmetadata", ".zattrs")}
_ORDER = (*DOCUMENTS[3], *DOCUMENTS[2])


@dataclass(frozen=True)
class Record:
    """What sphxr's own attributes say.

    `parts` has the recipe of the first write and of each finished append, and `pending` that of
    an append under way. `types` has what variables were before they became numbers. `writer`
    names the one call that may write now.
    """

    status: str
    types: dict[str, str]
    parts: list[dict[str, Any]]
    pending: dict[str, Any] | None = None
    writer: str | None = None


class Group:
    """The group at `path` in a store. `documents` holds those of the whole store, by key."""

    def __init__(self, store: Store, path: str | None) -> None:
        if not isinstance(path, str | None):
            raise TypeError(f"group must be a path such as 'a/b', but got {checks.describe(path)}")
        names = [name for name in (path or "").split("/") if name]
        for name in names:
            check_name(name)
        self.store = store
        self.lineage = ["/".join(names[:depth]) for depth in range(len(names) + 1)]
        self.path = self.lineage[-1]
        self.documents: dict[str, Any] = {}
        self.memory = MemoryStore(self.documents)
        self.zarr_format: Any = None
        self._nodes: dict[str, dict[str, Any]] = {}
        self._saved: dict[str, bytes] = {}

    def __str__(self) -> str:
        return repr(self.store.name + (self.path and f"/{self.path}"))

    def key(self, *names: str) -> str:
        """Return the key of something in the group."""
        return posixpath.join(self.path, *names)

    def read(self, path: str) -> dict[str, Any]:
        """Return the parsed documents of the node at `path`, or none if it is not Zarr's."""
        for names in DOCUMENTS.values():
            found = {}
            for name in names:
                with suppress(ValueError):
                    found[name] = json.loads(self.store.read(posixpath.join(path, name)) or b"")
            if any(isinstance(each, dict) and "zarr_format" in each for each in found.values()):
                return found
        return {}

    def load(self) -> None:
        """Copy the store's documents into memory."""
        self._nodes, paths = {}, [""]
        for path in paths:
            self._nodes[path] = found = self.read(path)
            if found and not is_array(found):
                names = set(self.store.children(path)).difference(_ORDER)
                paths += [posixpath.join(path, name) for name in names]
        self._saved = {
            posixpath.join(path, name): json.dumps(document).encode()
            for path, found in self._nodes.items()
            for name, document in found.items()
        }
        buffer = default_buffer_prototype().buffer
        self.documents.clear()
        self.documents.update({key: buffer.from_bytes(v) for key, v in self._saved.items()})

    def members(self) -> dict[str, dict[str, Any]]:
        """Return the documents of each array and group in the group, as they were loaded."""
        split = {posixpath.split(path): found for path, found in self._nodes.items() if path}
        return {name: found for (at, name), found in split.items() if found and at == self.path}

    def record(self, documents: dict[str, Any]) -> Record | None:
        """Return the record in the group's documents, or None if sphxr did not write them."""
        attrs = attributes(documents)
        if VERSION not in attrs:
            return None
        if type(attrs[VERSION]) is not int or attrs[VERSION] > FORMAT_VERSION:
            raise ValueError(
                f"{self} has the format version {attrs[VERSION]!r}, from a newer sphxr: this one "
                f"({__version__}) reads up to version {FORMAT_VERSION}; upgrade sphxr"
            )
        with suppress(KeyError, TypeError, ValueError):
            history = json.loads(attrs[HISTORY])
            if history["parts"] and attrs[STATUS] in (STARTING, UNFINISHED, COMPLETE):
                return Record(attrs[STATUS], history["types"], history["parts"], history["pending"])
        raise ValueError(
            f"the attributes {STATUS} and {HISTORY} of {self} are damaged, so it is not "
            "known whether it is finished; xarray.open_zarr reads it as it is"
        )

    def open(self) -> zarr.Group:
        """Return the copy in memory, which is created if need be."""
        return zarr.open_group(
            self.memory, path=self.path, zarr_format=self.zarr_format, use_consolidated=False
        )

    def add(self, documents: dict[str, Any], names: Collection[str], now: bool = False) -> None:
        """Put the `documents` of some arrays into the copy, and with `now` into the store."""
        for key in sorted(documents):
            if key.partition("/")[0] in names:
                self.documents[self.key(key)] = documents[key]
                if now:
                    self._write(self.key(key), documents[key], always=True)

    def forget(self, names: Iterable[str]) -> None:
        """Take arrays, groups or documents out of the copy."""
        prefixes = tuple(self.key(name, "") for name in names)
        for key in [key for key in self.documents if f"{key}/".startswith(prefixes)]:
            del self.documents[key]

    def save(self, record: Record) -> None:
        """Replace the record."""
        with self.editing(record):
            pass

    @contextmanager
    def editing(self, record: Record) -> Iterator[None]:
        """Let a fresh copy be changed, and then save it with `record`."""
        if self.store.rewritable:
            self.load()
        yield
        history = {k: v for k, v in vars(record).items() if k != "status"}
        # Text, so that a Dataset opened by xarray alone can still be saved as NetCDF.
        own = {VERSION: FORMAT_VERSION, STATUS: record.status, HISTORY: json.dumps(history)}
        self.open().update_attributes(own)
        if record.status != STARTING:  # there, `clear` deletes them after their chunks
            for key in self._saved.keys() - self.documents.keys():
                self.store.delete(key)
        if self.store.rewritable or record.writer is None:
            # A call that writes another group may have replaced their parents' documents.
            while self._flush() and self.path and self.store.rewritable and not record.writer:
                self.load()

    def _flush(self) -> bool:
        """Write the documents that have changed, and tell whether there were any."""
        for path in self.lineage if self.store.zarr.supports_consolidated_metadata else ():
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
                zarr.consolidate_metadata(self.memory, path, self.zarr_format)

        def turn(key: str) -> tuple[int, int]:
            path, name = posixpath.split(key)
            return self.lineage.index(path) if path in self.lineage else -1, _ORDER.index(name)

        keys = sorted(self.documents, key=turn)
        return sum(self._write(key, self.documents[key]) for key in keys) > 0

    def _write(self, key: str, document: Any, always: bool = False) -> bool:
        content = json.dumps(json.loads(document.to_bytes())).encode()
        if changed := always or self._saved.get(key) != content:
            self.store.write(key, content)
            self._saved[key] = content
        return changed

    def tidy(self, names: Iterable[str]) -> None:
        """Remove the files that a killed call left half written, here and in some arrays."""
        for path in (self.path, *map(self.key, names)) if self.store.rewritable else ():
            for name in self.store.children(path):
                if name.endswith(PARTIAL) and (path != self.path or name.startswith(_ORDER)):
                    self.store.delete_tree(posixpath.join(path, name))

    def clear(self, names: Collection[str]) -> None:
        """Delete some arrays and groups, and any documents in Zarr's other format."""
        present = self.store.children(self.path) if self.store.rewritable else []
        for name in [*DOCUMENTS[5 - self.zarr_format], *names]:
            if name in present:
                key = self.key(name)
                # Its documents go last, so that a second attempt still knows it for a node.
                for child in () if self.store.is_link(key) else self.store.children(key):
                    if child not in _ORDER:
                        self.store.delete_tree(f"{key}/{child}")
                self.store.delete_tree(key)


def attributes(documents: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes in the documents of a node."""
    return documents.get(".zattrs") or documents.get("zarr.json", {}).get("attributes") or {}


def is_array(documents: dict[str, Any]) -> bool:
    """Tell whether the documents of a node describe an array."""
    return ".zarray" in documents or "shape" in documents.get("zarr.json", ())


def check_name(name: Any) -> None:
    """Refuse a name that an array or a group cannot have."""
    if not isinstance(name, str):
        raise TypeError(f"names in a store must be text, but one is {name!r}; use .rename(...)")
    if not name.strip(".") or name.startswith(("__", "zarr.json", ".z")) or {*name} & {*"/\\\0"}:
        raise ValueError(f"{name!r} cannot be a name in a Zarr store; use .rename(...)")
