"""Extending a finished store, along a dim or by new variables.

New chunks go beyond the shape that readers know, and the metadata changes last. Until
then the store reads as it did.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sphxr.store import recipe
from sphxr.store.arrays import StoredArray, lay_out
from sphxr.store.blocks import OtherValues, read_labels
from sphxr.store.matching import check_labels, conform, stored_sizes
from sphxr.store.part import Part
from sphxr.store.record import Record
from sphxr.store.stores import Store
from sphxr.store.variables import Plain


def append(
    store: Store,
    record: Record,
    variables: dict[str, Plain],
    attrs: dict[str, Any],
    dim: str | None,
    mode: str,
    progress: bool | None,
) -> None:
    """Append along `dim`, or add variables if it is None."""
    variables = conform(store, record, variables, dim)
    arrays = {name: record.array(name, store) for name in variables if name in record.documents}
    fixed = {name: variables.pop(name) for name in arrays if dim not in arrays[name].dims}
    same = Part(store, fixed, attrs, arrays, progress)
    try:
        same.check(same.labels + same.blocks)
    except OtherValues as error:
        (name,) = error.args
        raise ValueError(
            f"cannot append to {store}: the data differs from it in its {recipe.meaning(name)} "
            f"(other values of {name}), and only what lies along append_dim may differ"
        ) from None

    start = 0 if dim is None else stored_sizes(record)[dim]
    if dim is not None:
        labels = read_labels(store, arrays[dim]) if dim in arrays else None
        arrays = {name: arrays[name] for name in variables}
        if mode == "resume" and _is_there(store, record, variables, attrs, arrays, dim, labels):
            return
        if labels is not None:
            check_labels(store, dim, labels, variables[dim])
        arrays = {name: _longer(arrays[name], dim, variables[name]) for name in arrays}
    else:
        arrays = {
            name: lay_out(name, v.dims, v.data, {"time", "sample"} if v.is_coord else set())
            for name, v in variables.items()
        }
    part = Part(store, variables, attrs, arrays, progress, dim, start)
    try:
        _write(part, record, _extended(record, part, attrs), strict=mode == "resume")
    except BaseException as error:
        error.add_note(f"{store} still holds what it did: repeat the call to finish the append.")
        raise


def _longer(array: StoredArray, dim: str, variable: Plain) -> StoredArray:
    shape, axis = list(array.shape), array.dims.index(dim)
    shape[axis] += variable.data.shape[axis]
    return replace(array, shape=tuple(shape))


def _is_there(
    store: Store,
    record: Record,
    variables: dict[str, Plain],
    attrs: dict[str, Any],
    arrays: dict[str, StoredArray],
    dim: str,
    labels: np.ndarray | None,
) -> bool:
    """Tell whether this very append has been finished before."""
    if labels is None:
        raise ValueError(
            f"mode='resume' needs labels along {dim!r} to know whether this append is already "
            f"in {store}; assign them, or leave the mode out"
        )
    for stored in record.parts:
        start = stored["start"]
        along = stored["append_dim"] == dim or stored is record.parts[0]
        if along and np.array_equal(labels[start : start + 1], variables[dim].data[:1]):
            part = Part(store, variables, attrs, arrays, False, dim, start)
            # A first write also has the variables that do not lie along the dim.
            kept = {k: v for k, v in stored["variables"].items() if dim in v["dims"]}
            stored = {**stored, "variables": kept, "coords": part.recipe["coords"], "inputs": None}
            if missing := part.left_to_write(stored, finished=True):
                raise ValueError(
                    f"{store} has lost {len(missing)} chunks since this append was finished; "
                    "write it again with mode='w'"
                )
            return True
    return False


def _extended(record: Record, part: Part, attrs: dict[str, Any]) -> Record:
    """Return the record as it will be after the append."""
    documents, types = dict(record.documents), dict(record.types)
    for name, array in part.arrays.items():
        variable = part.variables[name]
        if name in documents:
            kept = _still_true(documents[name].get("attributes", {}), variable.attrs)
            documents[name] = {**documents[name], "shape": list(array.shape), "attributes": kept}
        else:
            documents[name] = array.document(variable.attrs)
        if variable.was:
            types.setdefault(name, variable.was)
    group = _still_true(record.attrs, attrs) if part.recipe["append_dim"] else attrs | record.attrs
    if "coordinates" in attrs:
        listed = f"{record.attrs.get('coordinates', '')} {attrs['coordinates']}"
        group["coordinates"] = " ".join(sorted(set(listed.split())))
    return Record(record.status, group, documents, types, [*record.parts, part.recipe])


def _still_true(stored: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    """Drop a seed or model that no longer holds for the whole. The recipes keep each part's."""
    return {
        key: value
        for key, value in stored.items()
        if key not in recipe.SETTINGS or new.get(key, value) == value
    }


def _write(part: Part, before: Record, after: Record, strict: bool) -> None:
    store, pending = part.store, before.pending
    blocks = None
    if pending and all(pending[key] == part.recipe[key] for key in ("append_dim", "start")):
        try:
            blocks = part.left_to_write(pending)
        except recipe.OtherRecipe:
            if strict:
                raise
    if blocks is None and pending:
        _abandon(store, before, pending)

    with part.claimed():
        if blocks is None:
            blocks = part.blocks
            # Whatever is in these places now must not pass for written after a crash.
            keys = [block.place.key for block in blocks if not block.place.is_shared]
            for key, size in zip(keys, store.sizes(keys), strict=True):
                if size is not None:
                    store.delete(key)
        part.write_labels(resuming=blocks is not part.blocks)
        replace(before, pending=part.recipe).save(store)
        part.write(blocks)
    try:
        after.save_arrays(store, part.arrays)
        after.save(store)
    except Exception:
        with suppress(Exception):
            before.save_arrays(store, [name for name in part.arrays if name in before.documents])
        raise


def _abandon(store: Store, record: Record, pending: dict[str, Any]) -> None:
    """Undo what an unfinished append did to the metadata."""
    record.save_arrays(store, record.documents)
    replace(record, pending=None).save(store)
    for name in set(store.children()) - set(record.documents):
        if name in pending["variables"] or name in pending["coords"]:
            store.delete(name)
