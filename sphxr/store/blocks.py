"""Cutting one call's data into blocks, and writing or checking each in its chunk."""

from __future__ import annotations

import itertools
import math
import uuid
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import zarr
from zarr.codecs import BytesCodec
from zarr.storage import LocalStore, MemoryStore, StorePath

from sphxr.core import limits
from sphxr.lazy.pacing import Key
from sphxr.lazy.schedulers import progress_bar
from sphxr.store import recipe, schedule
from sphxr.store.encoding import Draft
from sphxr.store.group import DOCUMENTS, Folder, Group, Recipe, Record, Store

Region = tuple[slice, ...]

_RAW = (BytesCodec(endian="little"),)


class OtherValues(ValueError):
    """A chunk in the store differs from the data. The argument is the array's name."""


@dataclass(frozen=True, slots=True)
class Place:
    """Where a block goes: a region of an array, within the chunk (or shard) under `key`.

    That chunk `is_shared` if it starts with data from before an append.
    """

    array: zarr.Array
    region: Region
    key: str
    is_shared: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(span.stop - span.start for span in self.region)


class Block(NamedTuple):
    """A place and its data: a NumPy array, or a Dask array and the key of one of its blocks.

    `starts` has the block's first index along each dim.
    """

    place: Place
    starts: dict[Hashable, int]
    nbytes: int
    data: Any
    source: Key | None = None


def bind(metadata: Any, path: StorePath) -> zarr.Array:
    """Return an array that writes chunks under `path`, whatever the document there says."""
    # Whether a chunk is done is read from the store, so even one of NaN is written.
    return zarr.Array(zarr.AsyncArray(metadata, path, {"write_empty_chunks": True}))


def cut(array: zarr.Array, path: str, data: Any, starts: dict[Hashable, int]) -> list[Block]:
    """Cut `data`, which begins at `starts` along its dims, at the edges of the array's chunks."""
    if not data.size:
        return []
    chunks, origin = array.shards or array.chunks, tuple(starts.values())
    axes = [
        [start, *range(start - start % chunk + chunk, start + size, chunk), start + size]
        for start, size, chunk in zip(origin, data.shape, chunks, strict=True)
    ]
    limits.task_count(math.prod(len(edges) - 1 for edges in axes))
    if lazy := isinstance(data, da.Array):
        data = data.rechunk(tuple(tuple(np.diff(edges).tolist()) for edges in axes), method="tasks")
    blocks = []
    for spans in itertools.product(*(enumerate(itertools.pairwise(edges)) for edges in axes)):
        region = tuple(slice(*ends) for _, ends in spans)
        index = [divmod(span.start, chunk) for span, chunk in zip(region, chunks, strict=True)]
        key = array.metadata.encode_chunk_key(tuple(k for k, _ in index))
        place = Place(array, region, f"{path}/{key}", any(rest for _, rest in index))
        about = place, {d: s.start for d, s in zip(starts, region, strict=True)}
        nbytes = math.prod(place.shape) * data.dtype.itemsize
        if lazy:
            blocks.append(Block(*about, nbytes, data, (data.name, *(k for k, _ in spans))))
        else:
            own = (slice(s.start - o, s.stop - o) for s, o in zip(region, origin, strict=True))
            blocks.append(Block(*about, nbytes, data[(*own, ...)]))
    return blocks


def write_block(place: Place, values: np.ndarray) -> None:
    """Write a block into its chunk."""
    array, values = place.array, _checked(place, values)
    if isinstance(array.store, Folder) and not place.is_shared and _is_raw(array):
        # The chunk is the block's own bytes, and this thread still has them in its cache.
        if values.shape != array.chunks:  # at the array's edge
            chunk = np.empty(array.chunks, array.dtype)
            chunk[...] = array.fill_value
            chunk[tuple(map(slice, values.shape))] = values
            values = chunk
        little = np.ascontiguousarray(values, array.dtype.newbyteorder("<"))
        array.store.write(place.key, little.reshape(-1).view(np.uint8).data)
    else:  # a store in memory would keep a view of the caller's array
        array[place.region] = values if isinstance(array.store, LocalStore) else values.copy()


def _is_raw(array: zarr.Array) -> bool:
    codecs = getattr(array.metadata, "codecs", None)
    return array.dtype.kind in "iufc" and codecs == _RAW


def check_block(rounding: tuple[float, float], place: Place, values: np.ndarray) -> None:
    """Raise OtherValues unless the store holds this block, to `rounding`."""
    array, values = place.array, _checked(place, values)
    stored = np.asarray(array[place.region])
    if not _agree(stored, values, rounding):
        scratch = bind(array.metadata, StorePath(MemoryStore()))  # the codecs may be lossy
        scratch[place.region] = values
        if not _agree(stored, np.asarray(scratch[place.region]), rounding):
            raise OtherValues(array.basename)


def _agree(stored: np.ndarray, values: np.ndarray, rounding: tuple[float, float]) -> bool:
    if stored.dtype.kind not in "fc":
        return np.array_equal(stored, values)
    scale = float(np.abs(stored).max(where=np.isfinite(stored), initial=0))
    share = rounding[np.finfo(stored.dtype).bits < 64]
    return np.allclose(stored, values, rtol=0, atol=share * scale, equal_nan=True)


def _checked(place: Place, values: np.ndarray) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "fc":
        values = values.filled(np.nan)
    values, dtype = np.asarray(values), place.array.dtype
    if values.shape != place.shape or not np.can_cast(values.dtype, dtype, "same_kind"):
        raise ValueError(
            f"a block of {place.array.basename!r} came out as {values.dtype} of shape "
            f"{values.shape}, but its Dask array declares {dtype} of shape {place.shape}"
        )
    return values


def split_written(store: Store, blocks: Sequence[Block]) -> tuple[list[Block], list[Block]]:
    """Return the blocks whose chunks are in the store at full length, and the others."""
    written: list[Block] = []
    missing: list[Block] = []
    for block, size in zip(blocks, store.sizes([b.place.key for b in blocks]), strict=True):
        is_whole = size and (not store.is_folder or _is_whole(store, block.place, size))
        (written if is_whole else missing).append(block)
    return written, missing


def is_ours(array: zarr.Array) -> bool:
    """Tell whether sphxr, which leaves out no chunk, was the last to describe an array.

    Its documents are one line each. Zarr indents them, as after xarray's copy or append.
    """
    name = "zarr.json" if array.metadata.zarr_format == 3 else ".zarray"
    return b"\n" not in (Store(array.store_path).read(name) or b"")


def refuse_damage(array: zarr.Array, region: Region, is_full: bool, decode: bool = True) -> None:
    """Raise an error that names a short chunk in `region`, or a lost one if the array `is_full`."""
    outline = np.broadcast_to(0, [span.stop - span.start for span in region])
    blocks = cut(array, array.path, outline, dict(enumerate(span.start for span in region)))
    store, places = Store(array.store), [block.place for block in blocks]
    for place, size in zip(places, store.sizes([place.key for place in places]), strict=True):
        is_lost = not size and is_full and is_ours(array)
        if is_lost or not _is_whole(store, place, size, decode):
            raise ValueError(
                f"the chunk {place.key!r} of {store.name!r} is {'lost' if is_lost else 'damaged'}; "
                "to write it again, repeat the call that started the store with mode='resume'"
            )


def _is_whole(store: Store, place: Place, size: int, decode: bool = True) -> bool:
    """Tell a chunk from one that was cut short. Without `decode`, those that fail to read pass."""
    array = place.array
    if size and not array.shards and "Blosc" in str(array.compressors[-1:]):
        # Blosc would read past the end. Its header has the length.
        return int.from_bytes((store.read(place.key, 16) or b"")[12:], "little") == size
    if not decode or size == math.prod(array.shards or array.chunks) * array.dtype.itemsize:
        return True
    try:
        array[place.region]
    except OSError:
        raise
    except Exception:  # each codec has errors of its own
        return False
    return True


# By how much of their largest value equal chunks may differ, in double and in single precision.
_ROUNDING = 1e-12, 1e-6
# Another release or size of block may transform by another engine, and derivatives magnify that.
_OTHER_ROUNDING = 1e-8, 1e-5


class Writer:
    """Writes what the recipe `made` lists of a draft, into the `stored` arrays or new ones.

    Its `id` has to stand in the group's record, so that a task left over from a failed call
    cannot write into a later call's result.
    """

    def __init__(
        self,
        group: Group,
        draft: Draft,
        made: Recipe,
        progress: bool | None,
        stored: dict[str, zarr.Array],
    ) -> None:
        self.group, self.draft, self.recipe, self.progress = group, draft, made, progress
        self.id = uuid.uuid4().hex
        record_key = group.key(DOCUMENTS[group.zarr_format][-1])
        self.check_claim = partial(_check_claim, group.store, record_key, self.id)
        self.labels: list[Block] = []
        self.blocks: list[Block] = []
        self.shapes = {}
        for name in (*made["coords"], *made["variables"]):
            sizes = draft.dataset.variables[name].sizes
            starts = {dim: made["start"] if dim == made["append_dim"] else 0 for dim in sizes}
            self.shapes[name] = shape = tuple(starts[dim] + sizes[dim] for dim in sizes)
            metadata = stored.get(name, draft.arrays[name]).metadata.update_shape(shape)
            array = bind(metadata, group.store.root / group.key(name))
            blocks = self.labels if name in made["coords"] else self.blocks
            blocks += cut(array, group.key(name), draft.values[name], starts)

    def discard(self, blocks: Sequence[Block]) -> None:
        """Delete what is in the blocks' places, so that it cannot pass for written."""
        keys = [block.place.key for block in blocks if not block.place.is_shared]
        self.check_claim()
        for key, size in zip(keys, self.group.store.sizes(keys), strict=True):
            if size or self.group.store.is_folder:  # where a file can be empty
                self.group.store.delete(key)

    def write(self, labels: Sequence[Block], record: Record, blocks: Sequence[Block]) -> None:
        """Write the labels, save the record that vouches for them, and then write the data."""
        job, total = partial(_write_claimed, self.check_claim), _nbytes(self.blocks)
        schedule.run(labels, job)
        self.group.save(record)
        with progress_bar(self.progress, "Writing", total, total - _nbytes(blocks)) as tick:
            schedule.run(blocks, job, tick, partial(_is_written, self.group.store))

    def check(self, blocks: Sequence[Block], rounding: tuple[float, float] = _ROUNDING) -> None:
        """Raise OtherValues unless the store holds these blocks."""
        shown = self.progress if _nbytes(blocks) > 2**26 else False
        with progress_bar(shown, "Checking", _nbytes(blocks)) as tick:
            schedule.run(blocks, partial(check_block, rounding), tick)

    def left_to_write(
        self, stored: Recipe, finished: bool = False
    ) -> tuple[list[Block], list[Block]]:
        """Return the labels and the data that the call with the recipe `stored` did not write.

        Raises OtherRecipe if what it wrote is not what this one would. Nothing is changed.
        """
        written, labels = split_written(self.group.store, self.labels)
        try:
            self.check(written)
        except OtherValues as error:
            (name,) = error.args
            raise recipe.OtherRecipe(f"{recipe.meaning(name)} (other values of {name})") from None

        # A chunk shared with earlier data is there whether or not that call reached it.
        unknown = [] if finished else [b for b in self.blocks if b.place.is_shared]
        known = [b for b in self.blocks if finished or not b.place.is_shared]
        written, missing = split_written(self.group.store, known)
        # Equal names do not prove equal values either, as a task may read a file or a setting.
        renamed = recipe.renamed(stored, self.recipe)
        latest = {block.place.array.basename: block for block in written}
        doubtful = [block for block in written if block.place.array.basename in renamed]
        doubtful += [block for name, block in latest.items() if name not in renamed]
        is_repeat = recipe.computed_alike(stored, self.recipe)
        try:
            self.check(doubtful, _ROUNDING if is_repeat else _OTHER_ROUNDING)
        except OtherValues as error:
            raise recipe.OtherRecipe(
                f"input, or in a step or setting after it (the values of {error.args[0]!r} "
                "are not those already written)"
            ) from None
        return labels, unknown + missing


def _check_claim(store: Store, key: str, writer: str) -> None:
    if store.rewritable and writer.encode() not in (store.read(key) or b""):
        raise OSError(
            f"{store.name!r} is no longer open to this call: it was removed, another call has "
            "started to write to it, or this worker does not see the same storage as the client"
        )


def _write_claimed(check_claim: Callable[[], None], place: Place, values: np.ndarray) -> None:
    check_claim()
    write_block(place, values)


def _is_written(store: Store, place: Place) -> bool:
    return not place.is_shared and all(store.sizes([place.key]))


def _nbytes(blocks: Sequence[Block]) -> int:
    return sum(block.nbytes for block in blocks)
