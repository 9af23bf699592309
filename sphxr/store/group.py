"""The store that a user names, and one group's metadata with the record of how it was written.

Zarr edits a copy of the store's documents in memory, and those that changed are then written.
The document with the record goes last, so replacing it is what makes a write or an append count.
"""

from __future__ import annotations

import asyncio
import ctypes
import json
import os
import posixpath
import re
import sys
import threading
import time
from collections.abc import Callable, Collection, Coroutine, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal, TypeAlias, TypeVar
from urllib.parse import quote

import locket
import zarr
from fsspec import FSMap
from zarr.abc.buffer import Buffer
from zarr.abc.store import RangeByteRequest
from zarr.abc.store import Store as ZarrStore
from zarr.buffer import default_buffer_prototype
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath

from sphxr.core import checks
from sphxr.core.version import __version__

PARTIAL = ".partial"

_Result = TypeVar("_Result")

_INDICES = re.compile(r"/c(/[0-9]+)+$")
_REQUESTS = 64
_KEEP_SIZE = 1  # FALLOC_FL_KEEP_SIZE
_PATIENCE = 30  # seconds of waiting for a lock, before the user is told
_PAUSES = (0.01, 0.05, 0.2, 0.5, 2)  # seconds between attempts to replace a file

# The groups that calls in this process are appending to.
_appending: list[tuple[str | ZarrStore, str]] = []
_appending_lock = threading.Lock()

StoreLike: TypeAlias = str | os.PathLike[str] | ZarrStore | StorePath | FSMap | dict[str, Buffer]
Documents = dict[str, Any]
"""The parsed JSON documents of a group or an array, by file name."""
Recipe = dict[str, Any]
"""What one call's data was made from, as JSON."""


class Folder(LocalStore):
    """Zarr's local store, made safe against a loss of power and easy to tidy after a kill."""

    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread(self.write, key, value.as_numpy_array().data)

    def write(self, key: str, content: bytes | memoryview) -> None:
        """Write a file so that it appears whole or not at all."""
        path = f"{self.root}/{key}"
        temporary = f"{self.root}/{_INDICES.sub('/c', key)}.{os.urandom(16).hex()}{PARTIAL}"
        os.makedirs(os.path.dirname(path), exist_ok=True)
        try:
            with open(temporary, "wb", buffering=0) as file:
                rest = memoryview(content)
                if rest.nbytes >= 2**20 and (reserve := _fallocate()):
                    # Cheaper than the file system's page-by-page accounting. Failure is harmless.
                    reserve(file.fileno(), _KEEP_SIZE, 0, rest.nbytes)
                while rest.nbytes:
                    rest = rest[os.write(file.fileno(), rest) :]
                if os.path.exists(path):  # a new file can be made again, but not what this replaces
                    os.fsync(file.fileno())
            _replace(temporary, path)
        except BaseException:
            _remove(temporary)
            raise


def _replace(source: str, target: str) -> None:
    # Windows refuses while a reader or a virus scanner has either file open.
    for pause in _PAUSES if sys.platform == "win32" else ():
        with suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(pause)
    os.replace(source, target)


def _lock_file(path: str) -> ExitStack:
    """Wait for the lock on a file, which is removed on release. A process that dies releases it."""
    os.makedirs(os.path.dirname(path), exist_ok=True)
    while True:
        with ExitStack() as held:
            file = held.enter_context(open(path, "ab"))
            try:
                with suppress(OSError):  # some network file systems have no locks
                    held.enter_context(locket.lock_file(path, timeout=_PATIENCE))
            except locket.LockError:
                checks.warn(f"waiting for another process to finish its write; it holds {path!r}")
                continue
            with suppress(FileNotFoundError):  # if its last holder removed it, it locks nothing
                if os.path.samestat(os.fstat(file.fileno()), os.stat(path)):
                    held.callback(_remove, path)
                    return held.pop_all()


def _remove(path: str) -> None:
    with suppress(OSError):
        os.remove(path)


@cache
def _fallocate() -> Callable[[int, int, int, int], int] | None:
    # Not os.posix_fallocate, which is slowly emulated on network file systems.
    function = getattr(ctypes.CDLL(None), "fallocate64", None) if sys.platform == "linux" else None
    if function is not None:
        function.argtypes = (ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64)
    return function


class Store:
    """A path, a URL or a Zarr store object. Nothing is created until a key is written."""

    def __init__(self, store: StoreLike, storage_options: dict[str, Any] | None = None) -> None:
        if storage_options and not (isinstance(store, str) and "://" in store):
            raise ValueError("storage_options are for a URL such as 's3://bucket/run.zarr'")
        store, prefix = (store.store, store.path) if isinstance(store, StorePath) else (store, "")
        if isinstance(store, str | os.PathLike):
            store = str(store) if "://" in str(store) else os.fsdecode(store)
            store = re.sub("^(file|local)://(localhost(?=/))?", "", store)
            if not store:
                raise ValueError("the store's path is empty; pass a name such as 'run.zarr'")
            store = store.rstrip("/") if "://" in store else LocalStore(os.path.expanduser(store))
        if isinstance(store, str):
            store = FsspecStore.from_url(store, storage_options)
        elif isinstance(store, FSMap | dict):
            store = (
                MemoryStore(store) if isinstance(store, dict) else FsspecStore.from_mapper(store)
            )
        elif type(store) is LocalStore:
            # Absolute, because workers may have another working directory.
            store, prefix = (
                Folder(os.path.realpath(store.root / prefix), read_only=store.read_only),
                "",
            )
        elif not isinstance(store, ZarrStore):
            raise TypeError(
                "store must be a path, an fsspec URL or a Zarr store object, "
                f"but got {checks.describe(store)}"
            )
        name = store.fs.unstrip_protocol(store.path) if isinstance(store, FsspecStore) else store
        self.name = f"{name}/{prefix}".removeprefix("file://").rstrip("/")
        self.zarr, self.is_folder = store, isinstance(store, Folder)
        # Opening a folder would create it.
        self.root = StorePath(store) if self.is_folder else _wait(StorePath.open(store, prefix))
        self.rewritable = store.supports_deletes  # a zip file takes each key once

    def lock(self, name: str) -> ExitStack:
        """Return a context that holds the lock `name` against other processes, in a folder."""
        if self.is_folder:
            with suppress(OSError):  # where no file can be made, nothing can be harmed
                return _lock_file(f"{self.name}/lock-{quote(name, safe='')}{PARTIAL}")
        return ExitStack()

    def read(self, key: str, length: int | None = None) -> bytes | None:
        """Return what is under `key`, or its first `length` bytes, or None."""
        if isinstance(self.zarr, Folder):
            try:
                with open(f"{self.zarr.root}/{key}", "rb") as file:
                    return file.read(length or -1)
            except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
                return None
        span = length and RangeByteRequest(0, length)
        found = _wait((self.root / key).get(byte_range=span or None))
        return None if found is None else found.to_bytes()

    def write(self, key: str, content: bytes) -> None:
        """Store `content` under `key`."""
        if isinstance(self.zarr, Folder):
            self.zarr.write(key, content)
        else:
            _wait((self.root / key).set(_buffer(content)))

    def delete(self, key: str) -> None:
        """Remove a key, if it is there."""
        _wait((self.root / key).delete())

    def delete_tree(self, key: str) -> None:
        """Remove a key or everything under it. A link is removed, not followed."""
        if self.is_link(key):
            os.unlink(os.path.join(self.name, key))
        elif self.children(key) or self.read(key, 1) is None:
            _wait((self.root / key).delete_dir())
        else:
            self.delete(key)

    def is_link(self, key: str) -> bool:
        """Tell whether what is under `key` lives elsewhere."""
        return self.is_folder and os.path.islink(os.path.join(self.name, key))

    def children(self, prefix: str) -> list[str]:
        """Return the names directly under `prefix`."""
        if isinstance(self.zarr, Folder):
            try:
                return os.listdir(self.zarr.root / prefix)
            except (FileNotFoundError, NotADirectoryError):
                return []

        async def names() -> list[str]:
            return [name async for name in self.zarr.list_dir((self.root / prefix).path) if name]

        self._forget_listings()
        return _wait(names())

    def sizes(self, keys: Sequence[str]) -> list[int]:
        """Return the bytes under each key, and 0 where there is nothing."""

        async def size(key: str) -> int:
            with suppress(FileNotFoundError, KeyError):
                return await self.zarr.getsize((self.root / key).path)
            return 0

        async def several(first: int) -> list[int]:
            return await asyncio.gather(*map(size, keys[first : first + _REQUESTS]))

        self._forget_listings()
        return [n for first in range(0, len(keys), _REQUESTS) for n in _wait(several(first))]

    def _forget_listings(self) -> None:
        if isinstance(self.zarr, FsspecStore):  # it caches them, and other processes write too
            self.zarr.fs.invalidate_cache()


def _buffer(content: bytes) -> Buffer:
    return default_buffer_prototype().buffer.from_bytes(content)


def _wait(coroutine: Coroutine[object, object, _Result]) -> _Result:
    return asyncio.run_coroutine_threadsafe(coroutine, _zarrs_loop(os.getpid())).result()


@cache
def _zarrs_loop(process: int) -> asyncio.AbstractEventLoop:
    """Return the event loop on which Zarr calls stores: remote connections are tied to it."""
    loops = []

    class Observer(MemoryStore):
        async def set(self, *args: object, **kwargs: object) -> None:
            loops.append(asyncio.get_running_loop())

    zarr.create_group(Observer())
    return loops[0]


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
    parts: list[Recipe]
    pending: Recipe | None = None
    writer: str | None = None

    @property
    def foreign(self) -> set[str]:
        """The arrays that another program wrote to, and may have left chunks out of."""
        return {name for part in self.parts for name in part.get("foreign", ())}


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
        self.documents: dict[str, Buffer] = {}
        self.memory = MemoryStore(self.documents)
        self.zarr_format: Literal[2, 3] = 3
        self._nodes: dict[str, Documents] = {}
        self._saved: dict[str, bytes] = {}
        self._seen: list[object] | None = None

    def __str__(self) -> str:
        return repr(self.store.name + (self.path and f"/{self.path}"))

    def key(self, *names: str) -> str:
        """Return the key of something in the group."""
        return posixpath.join(self.path, *names)

    def read(self, path: str) -> Documents:
        """Return the parsed documents of the node at `path`, or none if it is not Zarr's."""
        for names in DOCUMENTS.values():
            found = {}
            for name in names:
                with suppress(ValueError):
                    found[name] = json.loads(self.store.read(posixpath.join(path, name)) or b"")
            if any(isinstance(each, dict) and "zarr_format" in each for each in found.values()):
                return found
        return {}

    def load(self) -> Documents:
        """Copy the store's documents into memory, and return the group's own."""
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
        self.documents.clear()
        self.documents.update({key: _buffer(v) for key, v in self._saved.items()})
        own = self._nodes.get(self.path, {})
        self._seen = self._seen or list(map(attributes(own).get, OWN_ATTRS))
        return own

    def members(self) -> dict[str, Documents]:
        """Return the documents of each array and group in the group, as they were loaded."""
        split = {posixpath.split(path): found for path, found in self._nodes.items() if path}
        return {name: found for (at, name), found in split.items() if found and at == self.path}

    def record(self, documents: Documents) -> Record | None:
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

    def add(self, documents: dict[str, Buffer], names: Collection[str], now: bool = False) -> None:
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
    def appending(self) -> Iterator[None]:
        """Keep other appends out of the group. Those of other processes wait, where they can."""
        # An Icechunk session has no name, but its stores are equal.
        has_name = self.store.zarr.supports_consolidated_metadata
        entry = self.store.name if has_name else self.store.zarr, self.path
        with _appending_lock:
            if entry in _appending:  # waiting could be for ever, if that call is waiting for this
                raise OSError(f"another call in this process is appending to {self}; let it finish")
            _appending.append(entry)
        try:
            with self.store.lock(f"append/{self.path}"):
                yield
        finally:
            _appending.remove(entry)

    @contextmanager
    def editing(self, record: Record) -> Iterator[None]:
        """Let a fresh copy be changed, and save it with `record`.

        The stored record must still be the one that this call first loaded, or last saved.
        """
        with self.store.lock("documents"):
            rewritable = self.store.rewritable
            if rewritable and list(map(attributes(self.load()).get, OWN_ATTRS)) != self._seen:
                raise OSError(f"another call has written to {self} since this one began")
            yield
            history = {k: v for k, v in vars(record).items() if k != "status"}
            # Text, so that a Dataset opened by xarray alone can still be saved as NetCDF.
            own = {VERSION: FORMAT_VERSION, STATUS: record.status, HISTORY: json.dumps(history)}
            self.open().update_attributes(own)
            if record.status != STARTING:  # there, `clear` deletes them after their chunks
                for key in self._saved.keys() - self.documents.keys():
                    self.store.delete(key)
            if rewritable or record.writer is None:
                # With no lock, a call on another group may have replaced their parents' documents.
                while self._flush() and self.path and rewritable and not record.writer:
                    self.load()
            self._seen = list(own.values())

    def _flush(self) -> bool:
        """Write the documents that have changed, and tell whether there were any."""
        for path in self.lineage if self.store.zarr.supports_consolidated_metadata else ():
            if self.zarr_format == 2:
                zarr.consolidate_metadata(self.memory, path, 2)
            else:
                self._consolidate(path)

        def turn(key: str) -> tuple[int, int]:
            path, name = posixpath.split(key)
            return self.lineage.index(path) if path in self.lineage else -1, _ORDER.index(name)

        keys = sorted(self.documents, key=turn)
        return sum(self._write(key, self.documents[key]) for key in keys) > 0

    def _consolidate(self, path: str) -> None:
        """Copy the documents of all nodes below a group into its own, in format 3.

        Zarr's function warns each time, and only a filter on the whole process could silence it.
        """
        nodes: Documents = {}
        inline = {"kind": "inline", "must_understand": False}
        prefix = posixpath.join(path, "")
        for key in sorted(self.documents, key=lambda key: (key.count("/"), key)):
            name, file = posixpath.split(key.removeprefix(prefix))
            is_member = not name or posixpath.dirname(name) in nodes
            if key.startswith(prefix) and file == "zarr.json" and is_member:
                nodes[name] = node = json.loads(self.documents[key].to_bytes())
                if not is_array({file: node}):  # its members are listed beside it
                    node["consolidated_metadata"] = inline | {"metadata": {}}
        own = nodes.pop("") | {"consolidated_metadata": inline | {"metadata": nodes}}
        self.documents[f"{prefix}zarr.json"] = _buffer(json.dumps(own).encode())

    def _write(self, key: str, document: Buffer, always: bool = False) -> bool:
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


def attributes(documents: Documents) -> dict[str, Any]:
    """Return the attributes in the documents of a node."""
    return documents.get(".zattrs") or documents.get("zarr.json", {}).get("attributes") or {}


def is_array(documents: Documents) -> bool:
    """Tell whether the documents of a node describe an array."""
    return ".zarray" in documents or "shape" in documents.get("zarr.json", ())


def check_name(name: object) -> None:
    """Refuse a name that an array or a group cannot have."""
    if not isinstance(name, str):
        raise TypeError(f"names in a store must be text, but one is {name!r}; use .rename(...)")
    if not name.strip(".") or name.startswith(("__", "zarr.json", ".z")) or {*name} & {*"/\\\0"}:
        raise ValueError(f"{name!r} cannot be a name in a Zarr store; use .rename(...)")
