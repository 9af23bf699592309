"""`to_zarr`: choosing what to do with a store, and starting or resuming one."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import xarray as xr

from sphxr.core import checks
from sphxr.store import overwrite, recipe
from sphxr.store.append import append
from sphxr.store.arrays import lay_out
from sphxr.store.blocks import Block
from sphxr.store.part import Part
from sphxr.store.record import COMPLETE, STARTING, UNFINISHED, Record, parse, read_root
from sphxr.store.stores import Store, open_store
from sphxr.store.variables import Plain, as_dataset, encode


class StoreExistsError(FileExistsError, ValueError):
    """Something is in the way of a new store."""


def to_zarr(
    obj: xr.DataArray | xr.Dataset,
    store: Any,
    *,
    mode: str | None = None,
    append_dim: str | None = None,
    progress: bool | None = None,
) -> None:
    """Write `obj` to a Zarr store, as `.sphere.to_zarr` describes."""
    mode = _mode(mode, append_dim)
    if progress is not None:
        progress = checks.flag("progress", progress)
    target = open_store(store)
    root = _look(target, mode)
    record = None if root is None or mode == "w" else parse(root, target)
    if root is not None and mode != "w" and record is None:
        raise ValueError(
            f"{target} is a Zarr store that sphxr did not write, or that another program has "
            "written to since, so it cannot be resumed or extended; choose another name, or "
            "pass mode='w' to replace it"
        )
    if record is not None and record.status != STARTING and not record.documents:
        raise ValueError(
            f"{target} was rewritten by another program, so it cannot be resumed or extended; "
            "copy it first with sx.open_zarr(store).sphere.to_zarr(new_store)"
        )
    variables, attrs = encode(as_dataset(obj, append_dim))

    try:
        if record is not None and (mode == "a" or append_dim is not None):
            if record.status == COMPLETE:
                return append(target, record, variables, attrs, append_dim, mode, progress)
            if mode == "a" and (append_dim is None or record.parts[0]["append_dim"] is None):
                raise ValueError(
                    f"{target} is unfinished; finish it before adding to it, by repeating the "
                    "call that started it with mode='resume'"
                )
        part, new = _whole_store(target, variables, attrs, append_dim, progress)
        if record is not None and record.status != STARTING:
            return _resume(part, record, new)
        if record is not None:
            recipe.compare(record.parts[0], part.recipe)
        return _start(part, new, replacing=root is not None)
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


def _look(store: Store, mode: str) -> dict[str, Any] | None:
    """Return the root document of what is there, if `mode` may touch it."""
    if store.read_only:
        raise ValueError(f"{store} is read-only; open it for writing")
    root = read_root(store)
    if root is None:
        if not overwrite.is_empty(store):
            raise StoreExistsError(
                f"{store} exists and is not a Zarr store, so it is left alone whatever the "
                "mode; choose another name"
            )
    elif not store.rewritable:
        raise StoreExistsError(f"{store} exists, and a store of its kind is written only once")
    elif mode == "w-":
        raise StoreExistsError(
            f"{store} already exists; pass mode='w' to replace it, mode='resume' to finish "
            "it, or append_dim to extend it"
        )
    elif mode == "w" and "shape" in root:
        raise StoreExistsError(
            f"{store} is a single Zarr array, perhaps one of a larger store, so it is left "
            "alone; choose another name"
        )
    return root


def _whole_store(
    store: Store,
    variables: dict[str, Plain],
    attrs: dict[str, Any],
    append_dim: str | None,
    progress: bool | None,
) -> tuple[Part, Record]:
    growing = {"time", "sample", append_dim or "time"}
    arrays = {
        name: lay_out(name, variable.dims, variable.data, growing if variable.is_coord else set())
        for name, variable in variables.items()
    }
    part = Part(store, variables, attrs, arrays, progress, append_dim)
    documents = {name: arrays[name].document(variables[name].attrs) for name in arrays}
    types = {name: variable.was for name, variable in variables.items() if variable.was}
    return part, Record(COMPLETE, attrs, documents, types, [part.recipe])


def _start(part: Part, record: Record, replacing: bool) -> None:
    store = part.store
    if replacing and overwrite.reads_from(store, [v.data for v in part.variables.values()]):
        raise ValueError(
            f"the data is still being read from {store}, so replacing that store would destroy "
            "it; write to another name, or .load() the input first"
        )
    with _unfinished(store):
        if store.rewritable:
            replace(record, status=STARTING).save(store)
        if replacing:
            overwrite.clear(store, part.arrays)
        _fill(part, record, None)


def _resume(part: Part, stored: Record, record: Record) -> None:
    finished = stored.status == COMPLETE
    recipe.compare(stored.parts[0], part.recipe)
    for name, array in part.arrays.items():
        there = stored.array(name, part.store)
        coding = recipe.coding(stored.documents[name]), recipe.coding(record.documents[name])
        if replace(there, shape=array.shape) != array or coding[0] != coding[1]:
            raise recipe.OtherRecipe(f"{recipe.meaning(name)} (another type or units of {name})")
    missing = part.left_to_write(stored.parts[0], finished)
    if finished and not missing:
        return
    if len(stored.parts) > 1:
        raise ValueError(
            f"{part.store} has lost {len(missing)} chunks since it was finished and extended; "
            "write it again with mode='w'"
        )
    with _unfinished(part.store):
        # The chunks were checked against this call, so its recipe holds for all of them.
        _fill(part, replace(stored, status=COMPLETE, parts=record.parts), missing)


def _fill(part: Part, record: Record, missing: list[Block] | None) -> None:
    """Write the `missing` blocks, or everything if that is None."""
    with part.claimed():
        record.save_arrays(part.store, part.arrays)
        part.write_labels(resuming=missing is not None)
        if part.store.rewritable:
            replace(record, status=UNFINISHED).save(part.store)
        part.write(part.blocks if missing is None else missing)
    record.save(part.store)


@contextmanager
def _unfinished(store: Store) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        if store.rewritable:
            error.add_note(f"{store} is unfinished: repeat the call with mode='resume'.")
        raise
