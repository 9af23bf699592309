"""One Zarr v3 array: its metadata document, and the bytes of its chunks."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sphxr.core.limits import BLOCK_BYTES

BLOSC_HEADER = 16

# Blosc takes buffers below 2 GiB.
_LARGEST_COMPRESSED = 2**31 - 2**20
_KEYS = {"name": "default", "configuration": {"separator": "/"}}


@dataclass(frozen=True)
class StoredArray:
    """The layout of an array in a store. Text has the dtype object."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype
    compressed: bool = False

    @property
    def is_text(self) -> bool:
        return self.dtype.kind == "O"

    @property
    def chunk_bytes(self) -> int:
        """The size of a chunk before compression."""
        return math.prod(self.chunks) * self.dtype.itemsize

    @property
    def fill(self) -> Any:
        """What unwritten data reads as."""
        return {"f": np.nan, "c": complex(np.nan, np.nan), "b": False, "O": ""}.get(
            self.dtype.kind, 0
        )

    def key(self, index: tuple[int, ...]) -> str:
        """Return the key of the chunk at `index` in the chunk grid."""
        return "/".join([self.name, "c", *map(str, index)])

    def encode(self, chunk: np.ndarray) -> Any:
        """Return the bytes of a whole chunk, without a copy if it is stored as it is."""
        flat = np.ascontiguousarray(chunk, self.dtype.newbyteorder("<")).reshape(-1)
        if self.is_text:
            from numcodecs import VLenUTF8

            return VLenUTF8().encode(flat.copy())
        return _blosc().encode(flat) if self.compressed else flat.view(np.uint8).data

    def decode(self, content: Any) -> np.ndarray:
        """Return the chunk in `content`. It may be read-only."""
        if self.is_text:
            from numcodecs import VLenUTF8

            return VLenUTF8().decode(content).reshape(self.chunks)
        if self.compressed:
            content = _blosc().decode(content)
        return np.frombuffer(content, self.dtype.newbyteorder("<")).reshape(self.chunks)

    def document(self, attrs: dict[str, Any]) -> dict[str, Any]:
        """Return the array's zarr.json."""
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.shape),
            "data_type": "string" if self.is_text else self.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(self.chunks)}},
            "chunk_key_encoding": _KEYS,
            "fill_value": {"f": "NaN", "c": ["NaN", "NaN"]}.get(self.dtype.kind, self.fill),
            "codecs": self._codecs(),
            "dimension_names": list(self.dims),
            "attributes": attrs,
        }

    @classmethod
    def from_document(cls, name: str, document: dict[str, Any]) -> StoredArray | None:
        """Read a zarr.json, or return None if the array is not laid out as we write them."""
        try:
            array = cls(
                name,
                tuple(document.get("dimension_names") or ()),
                tuple(document["shape"]),
                tuple(document["chunk_grid"]["configuration"]["chunk_shape"]),
                np.dtype(object if document["data_type"] == "string" else document["data_type"]),
                compressed=len(document["codecs"]) > 1,
            )
            same = _essence(document["codecs"]) == _essence(array._codecs())
            return array if same and document["chunk_key_encoding"] == _KEYS else None
        except (KeyError, TypeError, ValueError):
            return None

    def _codecs(self) -> list[dict[str, Any]]:
        if self.is_text:
            return [{"name": "vlen-utf8", "configuration": {}}]
        codecs: list[dict[str, Any]] = [{"name": "bytes", "configuration": {"endian": "little"}}]
        if self.compressed:
            settings = {"cname": "lz4", "clevel": 1, "shuffle": "noshuffle", "blocksize": 0}
            settings["typesize"] = self.dtype.itemsize
            codecs.append({"name": "blosc", "configuration": settings})
        return codecs


def _essence(codecs: list[dict[str, Any]]) -> list[tuple[str, str]]:
    # A Blosc chunk describes its own settings.
    return [(c["name"], c.get("configuration", {}).get("endian", "little")) for c in codecs]


def _blosc() -> Any:
    from numcodecs import Blosc

    return Blosc("lz4", clevel=1, shuffle=Blosc.NOSHUFFLE)


def lay_out(name: str, dims: tuple[str, ...], data: Any, growing: set[str]) -> StoredArray:
    """Choose chunks and codec for NumPy or Dask `data`.

    Labels along the dims in `growing` get room, so that appends do not each add a file.
    """
    if hasattr(data, "chunks"):
        chunks = tuple(max(1, *sizes) for sizes in data.chunks)
    elif len(dims) == 1 and dims[0] in growing:
        chunks = (max(data.size, 512),)
    else:
        chunks = bounded_chunks(data.shape, data.dtype.itemsize)
    dtype = data.dtype.newbyteorder("=")
    # The digits of a random map do not compress. Half of an (l, m) table is zeros.
    compressed = (
        {"l", "m"} <= set(dims)
        and dtype.kind != "O"
        and math.prod(chunks) * dtype.itemsize <= _LARGEST_COMPRESSED
    )
    return StoredArray(name, dims, data.shape, chunks, dtype, compressed)


def bounded_chunks(shape: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    """Return chunks of at most a block, cut along the first dims and of even size."""
    room = BLOCK_BYTES // itemsize
    chunks: list[int] = []
    for size in reversed(shape):
        pieces = max(1, math.ceil(size / room))
        chunks.insert(0, max(1, math.ceil(size / pieces)))
        room = max(1, room // chunks[0]) if pieces == 1 else 1
    return tuple(chunks)
