"""The store that a user names, and plain access to its keys."""

from __future__ import annotations

import asyncio
import ctypes
import os
import re
import sys
from collections.abc import Coroutine, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import zarr
from fsspec import FSMap
from zarr.abc.store import RangeByteRequest
from zarr.abc.store import Store as ZarrStore
from zarr.buffer import default_buffer_prototype
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath

from sphxr.core import checks

PARTIAL = ".partial"

_INDICES = re.compile(r"/c(/[0-9]+)+$")
_REQUESTS = 64
_KEEP_SIZE = 1  # FALLOC_FL_KEEP_SIZE


class Folder(LocalStore):
    """Zarr's local store, made safe against a loss of power and easy to tidy after a kill."""

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(self.write, key, value.as_numpy_array())

    def write(self, key: str, content: Any) -> None:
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
            os.replace(temporary, path)
        except BaseException:
            with suppress(FileNotFoundError):
                os.unlink(temporary)
            raise


@cache
def _fallocate() -> Any:
    # Not os.posix_fallocate, which is slowly emulated on network file systems.
    function = getattr(ctypes.CDLL(None), "fallocate64", None) if sys.platform == "linux" else None
    if function is not None:
        function.argtypes = (ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64)
    return function


class Store:
    """A path, a URL or a Zarr store object. Nothing is created until a key is written."""

    def __init__(self, store: Any, storage_options: dict[str, Any] | None = None) -> None:
        if storage_options and not (isinstance(store, str) and "://" in store):
            raise ValueError("storage_options are for a URL such as 's3://bucket/run.zarr'")
        store, prefix = (store.store, store.path) if isinstance(store, StorePath) else (store, "")
        if isinstance(store, str | os.PathLike):
            store = str(store) if "://" in str(store) else os.fsdecode(store)
            store = store.removeprefix("file://").removeprefix("local://")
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

    def read(self, key: str, length: int | None = None) -> bytes | None:
        """Return what is under `key`, or its first `length` bytes, or None."""
        if self.is_folder:
            try:
                with open(f"{self.zarr.root}/{key}", "rb") as file:
                    return file.read(length)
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
            _wait((self.root / key).set(default_buffer_prototype().buffer.from_bytes(content)))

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
        if self.is_folder:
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


def _wait(coroutine: Coroutine[Any, Any, Any]) -> Any:
    return asyncio.run_coroutine_threadsafe(coroutine, _zarrs_loop(os.getpid())).result()


@cache
def _zarrs_loop(process: int) -> asyncio.AbstractEventLoop:
    """Return the event loop on which Zarr calls stores: remote connections are tied to it."""
    loops = []

    class Observer(MemoryStore):
        async def set(self, *args: Any, **kwargs: Any) -> None:
            loops.append(asyncio.get_running_loop())

    zarr.create_group(Observer())
    return loops[0]
