"""Bytes under keys: a local folder, written directly, or any other store through Zarr.

A writer first claims the arrays it will fill. A claim is an entry `<array>/<id>.partial`,
and chunks are accepted only while it stands, so a task left over from a failed or
interrupted call cannot write into a later call's result.
"""

from __future__ import annotations

import asyncio
import os
import shutil
import uuid
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from sphxr.core import checks
from sphxr.store.files import write_whole

PARTIAL = ".partial"

_REQUESTS = 64


def open_store(store: Any) -> Store:
    """Return the store at a path or URL, or behind a Zarr store object. Nothing is created."""
    if isinstance(store, os.PathLike) and "://" in str(store):
        store = str(store)
    if isinstance(store, str | os.PathLike):
        store = os.fsdecode(store).removeprefix("file://").removeprefix("local://")
        if not store:
            raise ValueError("the store's path is empty; pass a name such as 'run.zarr'")
        if "://" not in store:
            return Folder(store)

    from fsspec import FSMap
    from zarr import storage
    from zarr.abc.store import Store as ZarrStore

    prefix = ""
    if isinstance(store, storage.StorePath):
        store, prefix = store.store, store.path
    if isinstance(store, str):
        store = storage.FsspecStore.from_url(store.rstrip("/"))
    elif isinstance(store, FSMap):
        store = storage.FsspecStore.from_mapper(store)
    elif isinstance(store, dict):
        store = storage.MemoryStore(store)
    if type(store) is storage.LocalStore:
        return Folder(store.root / prefix, read_only=store.read_only)
    if not isinstance(store, ZarrStore):
        raise TypeError(
            "store must be a path, an fsspec URL or a Zarr store object, "
            f"but got {checks.describe(store)}"
        )
    return Objects(store, prefix)


def _lost_claim(store: Store) -> OSError:
    return OSError(
        f"{store} is no longer open to this call: it was removed, another call has started "
        "to write to it, or this worker does not see the same storage as the client"
    )


class Folder:
    """A store on a file system. Files appear whole or not at all."""

    rewritable = True

    def __init__(self, path: str | os.PathLike[str], read_only: bool = False) -> None:
        # Absolute, because workers may have another working directory.
        self.location = os.path.realpath(os.path.expanduser(path))
        self.read_only = read_only
        self._claim = uuid.uuid4().hex + PARTIAL

    def __str__(self) -> str:
        return repr(self.location)

    def for_xarray(self) -> dict[str, Any]:
        """Return the arguments with which `xarray.open_zarr` finds the store."""
        from zarr.storage import LocalStore

        # Zarr would take such a path for a URL. Others stay text, so that Dask's name for the
        # data follows the folder's date.
        like_url = any(mark in self.location for mark in ("::", "|", "#", "?", ";"))
        return {"store": LocalStore(self.location, read_only=True) if like_url else self.location}

    def read(self, key: str, length: int = -1) -> bytes | None:
        """Return the first `length` bytes under `key` (by default all), or None."""
        try:
            with open(self._path(key), "rb") as file:
                return file.read(length)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def sizes(self, keys: Sequence[str]) -> list[int | None]:
        """Return the bytes under each key, or None where there is nothing."""
        return [self._size(key) for key in keys]

    def children(self, prefix: str = "") -> list[str]:
        """Return the names directly under `prefix`."""
        try:
            return os.listdir(self._path(prefix))
        except FileNotFoundError:
            return []
        except NotADirectoryError:
            return [os.path.basename(self.location)]

    def write(self, key: str, content: bytes) -> None:
        """Store a metadata document."""
        path = self._path(key)
        os.makedirs(os.path.dirname(path), exist_ok=True)
        write_whole(f"{path}.{self._claim}", path, content)

    def write_chunk(self, key: str, content: Any) -> None:
        """Store a chunk of a claimed array."""
        staging = self._path(f"{key.partition('/')[0]}/{self._claim}")
        try:
            write_whole(os.path.join(staging, uuid.uuid4().hex), self._path(key), content)
        except FileNotFoundError as error:
            raise _lost_claim(self) from error

    def delete(self, key: str) -> None:
        """Remove a key and everything under it. Links are removed, not followed."""
        path = self._path(key)
        if os.path.isdir(path) and not os.path.islink(path):
            shutil.rmtree(path)
        else:
            with suppress(FileNotFoundError):
                os.unlink(path)

    def is_link(self, key: str) -> bool:
        """Tell whether what is under `key` lives elsewhere."""
        return os.path.islink(self._path(key))

    def claim(self, arrays: Iterable[str]) -> None:
        """Take the arrays over from any earlier writer, and drop its half-written files."""
        arrays = list(arrays)
        for name in self.children():
            if name.startswith("zarr.json.") and name.endswith(PARTIAL):
                self.delete(name)
        self.release(arrays, everyone=True)
        for array in arrays:
            # Fails if two names are one folder, as "T" and "t" are on some file systems.
            os.makedirs(self._path(f"{array}/{self._claim}"))

    def release(self, arrays: Iterable[str], everyone: bool = False) -> None:
        """End this writer's claim, or everyone's."""
        for array in arrays:
            for name in self.children(array):
                if name.endswith(PARTIAL if everyone else self._claim):
                    # Renamed first: a running task may still be adding files to it.
                    ended = f"{array}/{uuid.uuid4().hex}{PARTIAL}"
                    with suppress(OSError):
                        os.rename(self._path(f"{array}/{name}"), self._path(ended))
                        self.delete(ended)

    def _path(self, key: str) -> str:
        return os.path.join(self.location, key)

    def _size(self, key: str) -> int | None:
        try:
            return os.path.getsize(self._path(key))
        except (FileNotFoundError, NotADirectoryError):
            return None


class Objects:
    """Any Zarr store object, with the methods of `Folder`."""

    def __init__(self, store: Any, prefix: str = "") -> None:
        self.store = store
        self.prefix = prefix
        self.location = location_of(store, prefix)
        self.read_only = store.read_only
        # A zip file takes each key once.
        self.rewritable = store.supports_deletes
        self._claim = uuid.uuid4().hex + PARTIAL

    def __str__(self) -> str:
        return repr(self.location)

    def for_xarray(self) -> dict[str, Any]:
        from zarr.storage import StorePath

        return {"store": StorePath(self.store, self.prefix) if self.prefix else self.store}

    def read(self, key: str, length: int = -1) -> bytes | None:
        from zarr.abc.store import RangeByteRequest
        from zarr.storage import StorePath

        span = None if length < 0 else RangeByteRequest(0, length)
        path = _wait(StorePath.open(self.store, self._key(key)))
        found = _wait(path.get(byte_range=span))
        return None if found is None else found.to_bytes()

    def sizes(self, keys: Sequence[str]) -> list[int | None]:
        async def size(key: str) -> int | None:
            try:
                return await self.store.getsize(self._key(key))
            except FileNotFoundError:
                return None

        async def several(first: int) -> list[int | None]:
            return await asyncio.gather(*map(size, keys[first : first + _REQUESTS]))

        self._forget_listings()
        return [n for first in range(0, len(keys), _REQUESTS) for n in _wait(several(first))]

    def children(self, prefix: str = "") -> list[str]:
        async def names() -> list[str]:
            return [name async for name in self.store.list_dir(self._key(prefix))]

        self._forget_listings()
        return [name for name in _wait(names()) if name]

    def write(self, key: str, content: Any) -> None:
        from zarr.buffer import default_buffer_prototype

        # A copy, since a store in memory would keep a view of the caller's array.
        buffer = default_buffer_prototype().buffer.from_bytes(bytes(content))
        _wait(self.store.set(self._key(key), buffer))

    def write_chunk(self, key: str, content: Any) -> None:
        if self.rewritable and self.read(f"{key.partition('/')[0]}/{self._claim}") is None:
            raise _lost_claim(self)
        self.write(key, content)

    def delete(self, key: str) -> None:
        if self.read(key, 1) is None:
            _wait(self.store.delete_dir(self._key(key)))
        with suppress(FileNotFoundError):  # some stores leave the empty folder
            _wait(self.store.delete(self._key(key)))

    def is_link(self, key: str) -> bool:
        return os.path.isabs(self.location) and os.path.islink(f"{self.location}/{key}")

    def claim(self, arrays: Iterable[str]) -> None:
        for array in arrays if self.rewritable else ():
            for name in self.children(array):
                if name.endswith(PARTIAL):
                    self.delete(f"{array}/{name}")
            self.write(f"{array}/{self._claim}", b"writing")

    def release(self, arrays: Iterable[str]) -> None:
        for array in arrays if self.rewritable else ():
            _wait(self.store.delete(self._key(f"{array}/{self._claim}")))

    def _key(self, key: str) -> str:
        return f"{self.prefix}/{key}".strip("/")

    def _forget_listings(self) -> None:
        # fsspec caches them, and other processes write here too.
        if hasattr(self.store, "fs"):
            self.store.fs.invalidate_cache()


Store = Folder | Objects


def location_of(store: Any, prefix: str = "") -> str:
    """Return a name that is the same for all Zarr store objects that reach the same data."""
    from zarr import storage

    while isinstance(store, storage.WrapperStore):
        store = store._store
    if isinstance(store, storage.LocalStore):
        return os.path.realpath(Path(store.root, prefix))
    if isinstance(store, storage.FsspecStore):
        protocol = store.fs.protocol
        protocol = protocol if isinstance(protocol, str) else protocol[0]
        if protocol in ("file", "local"):
            return os.path.realpath(Path(store.path, prefix))
        base = f"{protocol}://{store.path.strip('/')}"
    else:
        base = str(store)
    return f"{base}/{prefix}".rstrip("/")


def _wait(coroutine: Any) -> Any:
    # On Zarr's own event loop, to which a remote store's connections are tied.
    from zarr.core.sync import sync

    return sync(coroutine)
