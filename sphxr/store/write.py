"""`to_zarr`: choosing what to do with a store, and starting or resuming one."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import xarray as xr
from zarr.storage import MemoryStore

from sphxr.core import checks
from sphxr.store import inputs, recipe, schedule
from sphxr.store.append import append
from sphxr.store.blocks import Block, write_block
from sphxr.store.encoding import Draft, as_dataset, described, difference, encode
from sphxr.store.group import (
    COMPLETE,
    DOCUMENTS,
    STARTING,
    UNFINISHED,
    Group,
    Record,
    attributes,
    is_array,
)
from sphxr.store.stores import PARTIAL, Store
from sphxr.store.writer import Writer


class StoreExistsError(FileExistsError, ValueError):
    """Something is in the way of a new store."""


def to_zarr(
    obj: xr.DataArray | xr.Dataset,
    store: Any,
    storage_options: dict[str, Any] | None,
    group: str | None,
    mode: str | None,
    append_dim: str | None,
    encoding: Mapping[str, Any] | None,
    zarr_format: int | None,
    progress: bool | None,
) -> None:
    """Write `obj` to a Zarr store, as `.sphere.to_zarr` describes."""
    mode = _mode(mode, append_dim)
    if progress is not None:
        progress = checks.flag("progress", progress)
    if zarr_format not in (None, 2, 3):
        raise ValueError(f"zarr_format must be 2 or 3, but got {checks.describe(zarr_format)}")
    target = Group(Store(store, storage_options), group)
    ds = as_dataset(obj, append_dim)
    encoding = _encoding(encoding, ds)
    record = _look(target, mode, zarr_format)
    try:
        if record is not None and (mode == "a" or append_dim is not None):
            if record.status == COMPLETE:
                return append(target, record, ds, encoding, append_dim, mode, progress)
            if mode == "a" and (append_dim is None or record.parts[0]["append_dim"] is None):
                raise ValueError(
                    f"{target} is unfinished; finish it before adding to it, by repeating the "
                    "call that started it with mode='resume'"
                )
        draft = encode(ds, encoding, target.zarr_format, append_dim)
        made = recipe.describe(draft, list(map(str, ds.variables)), append_dim, 0)
        if record is not None:
            recipe.compare(record.parts[0], made)
        if record is not None and record.status != STARTING:
            return _resume(target, record, draft, made, progress)
        replacing = record.parts[0].get("replacing", True) if record else mode == "w"
        return _start(Writer(target, draft, made, progress, {}), replacing)
    except recipe.OtherRecipe as error:
        advice = "Repeat the original call, choose another name, or pass mode='w' to start again"
        if record and record.pending and record.pending["append_dim"] != append_dim:
            advice += f"; to finish its append, pass append_dim={record.pending['append_dim']!r}"
        raise ValueError(
            f"cannot resume {target}, which was made by another recipe: it differs in its "
            f"{error}. {advice}"
        ) from None


def _mode(mode: Any, append_dim: Any) -> str:
    if append_dim is not None and not isinstance(append_dim, str):
        raise TypeError(f"append_dim must be a dim's name, but got {checks.describe(append_dim)}")
    if mode is None:
        return "w-" if append_dim is None else "a"
    checks.choice("mode", mode, ("w-", "w", "resume", "a"))
    if append_dim is not None and mode in ("w-", "w"):
        raise ValueError(f"append_dim extends a store, but mode={mode!r} starts one; drop either")
    return mode


def _encoding(encoding: Any, ds: xr.Dataset) -> Mapping[str, Any]:
    encoding = {} if encoding is None else encoding
    if not isinstance(encoding, Mapping) or not all(
        name in ds.variables and isinstance(each, Mapping) for name, each in encoding.items()
    ):
        raise ValueError(
            f"encoding must map some of {list(ds.variables)} to their settings, as in "
            f"{{'field': {{'dtype': 'float32'}}}}, but got {checks.describe(encoding)}"
        )
    return encoding


def _look(group: Group, mode: str, zarr_format: int | None) -> Record | None:
    """Load the group if `mode` may touch it, and return the record to go on from, if any."""
    store, formats = group.store, []
    if store.zarr.read_only:
        raise ValueError(f"{group} is read-only; open it for writing")
    for path in group.lineage:
        documents = group.read(path)
        names = [name for name in store.children(path) if not name.endswith(PARTIAL)]
        is_file = store.is_folder and os.path.isfile(os.path.join(store.name, path).rstrip("/"))
        if is_array(documents) or is_file or (names and not documents):
            what = "is a single Zarr array" if documents else "exists and is not a Zarr store"
            raise StoreExistsError(
                f"{(store.name + '/' + path).rstrip('/')!r} {what}, so it is left alone whatever "
                "the mode; choose another name"
            )
        formats += [3 if "zarr.json" in documents else 2] * bool(documents)
    if formats and not store.rewritable:
        raise StoreExistsError(f"{group} exists, and a store of its kind is written only once")

    group.load()
    # A group that only leads to others holds nothing that could be lost.
    exists = bool(attributes(documents)) or any(map(is_array, group.members().values()))
    if exists and mode == "w-":
        raise StoreExistsError(
            f"{group} already exists; pass mode='w' to replace it, mode='resume' to finish "
            "it, or append_dim to extend it"
        )
    record = None if mode == "w" else group.record(documents)
    if exists and mode != "w" and record is None:
        raise ValueError(
            f"{group} is a Zarr store that sphxr did not write, or that another program has "
            "written to since, so it cannot be resumed or extended; choose another name, or "
            "pass mode='w' to replace it"
        )
    fixed = formats[:1] if mode != "w" or group.path else []
    group.zarr_format = fixed[0] if fixed else zarr_format or 3
    if zarr_format not in (None, group.zarr_format):
        raise ValueError(f"{group} is in Zarr's format {fixed[0]}, so leave zarr_format out")
    return record


def _start(writer: Writer, replacing: bool) -> None:
    group, draft = writer.group, writer.draft
    # Only mode="w" deletes the groups in the group, or a call that resumes it.
    old = [name for name, found in group.members().items() if replacing or is_array(found)]
    if taken := set(group.members()).difference(old).intersection(draft.arrays):
        raise StoreExistsError(f"{group} has a group named {taken.pop()!r}; use .rename(...)")
    if old and inputs.may_read(group, draft.values.values()):
        raise ValueError(
            f"the data is still being read from {group}, or may be, so replacing that store "
            "could destroy it; write to another name, .load() the input first, or delete the "
            "store yourself"
        )
    record = Record(STARTING, draft.types, [writer.recipe], writer=writer.id)
    with _unfinished(group):
        with group.editing(replace(record, parts=[writer.recipe | {"replacing": replacing}])):
            group.forget([*old, *DOCUMENTS[2], *DOCUMENTS[3]])
            group.open().update_attributes(draft.attrs)
        group.clear({*old, *draft.arrays})
        _fill(writer, record, list(draft.arrays), writer.labels, writer.blocks)


def _resume(
    group: Group, record: Record, draft: Draft, made: dict[str, Any], progress: bool | None
) -> None:
    stored, drafted = described(group.memory, group.path), described(MemoryStore(draft.documents))
    for name in stored.keys() & drafted.keys():
        drafted[name].encoding["chunks"] = stored[name].encoding["chunks"]  # the store's are used
        if found := difference(stored[name], drafted[name]):
            raise recipe.OtherRecipe(f"{recipe.meaning(name)} ({name!r} has {found})")
    writer = Writer(group, draft, made, progress, dict(group.open().arrays()))
    labels, blocks = writer.left_to_write(record.parts[0], finished=record.status == COMPLETE)
    lost = list(drafted.keys() - stored.keys())
    if record.status == COMPLETE and not (labels or blocks or lost):
        return
    if len(record.parts) > 1 or record.pending:
        raise ValueError(
            f"{group} has lost chunks since it was finished and extended; "
            "write it again with mode='w'"
        )
    with _unfinished(group):
        writer.discard(labels + blocks)
        # The chunks were checked against this call, so its recipe holds for all of them.
        _fill(writer, replace(record, parts=[made], writer=writer.id), lost, labels, blocks)


def _fill(
    writer: Writer, record: Record, arrays: list[str], labels: list[Block], blocks: list[Block]
) -> None:
    group = writer.group
    group.tidy(writer.shapes)
    group.add(writer.draft.documents, arrays, now=True)
    schedule.run(labels, write_block)
    group.save(replace(record, status=UNFINISHED))
    writer.write(blocks)
    group.save(replace(record, status=COMPLETE, writer=None))


@contextmanager
def _unfinished(group: Group) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        if group.store.rewritable:
            error.add_note(f"{group} is unfinished: repeat the call with mode='resume'.")
        raise
