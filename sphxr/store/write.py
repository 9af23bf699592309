"""`to_zarr`: starting, resuming and extending a store.

An append puts its chunks beyond the shape that readers know, and the metadata changes last. Until
then the store reads as it did.
"""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import xarray as xr
from zarr.storage import MemoryStore

from sphxr.core import checks
from sphxr.store import recipe
from sphxr.store.blocks import Block, OtherValues, Writer, bind, is_ours, refuse_damage
from sphxr.store.encoding import (
    CODECS,
    PACKING,
    Draft,
    Encoding,
    Settings,
    are_whole_units,
    as_dataset,
    described,
    difference,
    encode,
)
from sphxr.store.group import (
    COMPLETE,
    DOCUMENTS,
    PARTIAL,
    STARTING,
    UNFINISHED,
    Group,
    Recipe,
    Record,
    Store,
    StoreLike,
    attributes,
    is_array,
)


class StoreExistsError(FileExistsError, ValueError):
    """Something is in the way of a new store."""


def to_zarr(
    obj: xr.DataArray | xr.Dataset,
    store: StoreLike,
    storage_options: dict[str, Any] | None,
    group: str | None,
    mode: str | None,
    append_dim: str | None,
    encoding: Encoding | None,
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
    with target.appending() if mode == "a" or append_dim is not None else nullcontext():
        record = _look(target, mode, zarr_format)
        try:
            if record is not None and (mode == "a" or append_dim is not None):
                if record.status == COMPLETE:
                    return _append(target, record, ds, encoding, append_dim, mode, progress)
                if mode == "a" and (append_dim is None or record.parts[0]["append_dim"] is None):
                    raise ValueError(
                        f"{target} is unfinished; finish it before adding to it, by repeating "
                        "the call that started it with mode='resume'"
                    )
            encoding = recipe.with_chunks(record.parts[0] if record else None, ds, encoding)
            draft = encode(ds, encoding, target.zarr_format, append_dim)
            made = recipe.describe(draft, list(map(str, ds.variables)), append_dim, 0)
            if record is not None:
                recipe.compare(record.parts[0], made)
            if record is not None and record.status != STARTING:
                return _resume(target, record, draft, made, progress)
            replacing = record.parts[0].get("replacing", True) if record else mode == "w"
            return _start(Writer(target, draft, made, progress, {}), replacing)
        except recipe.OtherRecipe as error:
            advice = "Repeat the original call, choose another name, or start again with mode='w'"
            if record and record.pending and record.pending["append_dim"] != append_dim:
                advice += f"; for its append, pass append_dim={record.pending['append_dim']!r}"
            raise ValueError(
                f"cannot resume {target}, which was made by another recipe: it differs in its "
                f"{error}. {advice}"
            ) from None


def _mode(mode: str | None, append_dim: str | None) -> str:
    if append_dim is not None and not isinstance(append_dim, str):
        raise TypeError(f"append_dim must be a dim's name, but got {checks.describe(append_dim)}")
    if mode is None:
        return "w-" if append_dim is None else "a"
    checks.choice("mode", mode, ("w-", "w", "resume", "a"))
    if append_dim is not None and mode in ("w-", "w"):
        raise ValueError(f"append_dim extends a store, but mode={mode!r} starts one; drop either")
    return mode


def _encoding(encoding: Encoding | None, ds: xr.Dataset) -> Encoding:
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
    store = group.store
    formats: list[Literal[2, 3]] = []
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
        if documents:
            formats.append(3 if "zarr.json" in documents else 2)
    if formats and not store.rewritable:
        raise StoreExistsError(f"{group} exists, and a store of its kind is written only once")

    documents = group.load()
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
    group.zarr_format = fixed[0] if fixed else 2 if zarr_format == 2 else 3
    if zarr_format not in (None, group.zarr_format):
        raise ValueError(f"{group} is in Zarr's format {fixed[0]}, so leave zarr_format out")
    return record


def _start(writer: Writer, replacing: bool) -> None:
    group, draft = writer.group, writer.draft
    # Only mode="w" deletes the groups in the group, or a call that resumes it.
    old = [name for name, found in group.members().items() if replacing or is_array(found)]
    if taken := set(group.members()).difference(old).intersection(draft.arrays):
        raise StoreExistsError(f"{group} has a group named {taken.pop()!r}; use .rename(...)")
    if old and recipe.may_read(group, draft.values.values()):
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
    group: Group, record: Record, draft: Draft, made: Recipe, progress: bool | None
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
        group.save(replace(record, status=UNFINISHED, writer=writer.id))
        writer.discard(labels + blocks)
        # The chunks were checked against this call, so its recipe holds for all of them.
        _fill(writer, replace(record, parts=[made], writer=writer.id), lost, labels, blocks)


def _fill(
    writer: Writer, record: Record, arrays: list[str], labels: list[Block], blocks: list[Block]
) -> None:
    group = writer.group
    group.tidy(writer.shapes)
    group.add(writer.draft.documents, arrays, now=True)
    writer.write(labels, replace(record, status=UNFINISHED), blocks)
    group.save(replace(record, status=COMPLETE, writer=None))


@contextmanager
def _unfinished(group: Group) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        if group.store.rewritable:
            error.add_note(f"{group} is unfinished: repeat the call with mode='resume'.")
        raise


class _Misfit(Exception):
    """The data does not fit the store. The argument says how."""


def _append(
    group: Group,
    record: Record,
    ds: xr.Dataset,
    encoding: Encoding,
    dim: str | None,
    mode: str,
    progress: bool | None,
) -> None:
    """Append along `dim`, or add variables if it is None."""
    _take_back(group, record.pending)
    stored, arrays = described(group.memory, group.path), dict(group.open().arrays())
    arrays = {k: bind(v.metadata, group.store.root / group.key(k)) for k, v in arrays.items()}

    def writer(names: list[str], start: int) -> Writer:
        return Writer(group, draft, recipe.describe(draft, names, dim, start), progress, arrays)

    if dim is None:
        encoding = recipe.with_chunks(
            record.pending, ds.drop_vars(stored, errors="ignore"), encoding
        )
    try:
        size = _check_dims(record, stored, ds, dim)
        draft = _encode_like(stored, record, ds, encoding, group.zarr_format, dim)
        fixed = [name for name in stored if name in ds.variables and dim not in stored[name].dims]
        new = [str(name) for name in ds.variables if name not in fixed]
        same = writer(fixed, 0)
        try:
            same.check(same.labels + same.blocks)
        except OtherValues as error:
            raise _Misfit(
                f"the data differs from it in its {recipe.meaning(*error.args)} (other values of "
                f"{error}), and only what lies along append_dim may differ"
            ) from None
        if dim in arrays:
            labels = np.asarray(arrays[dim][:])
            for part in record.parts if mode == "resume" else ():
                along = part["append_dim"] == dim or part is record.parts[0]
                if along and np.array_equal(labels[part["start"] :][:1], draft.values[dim][:1]):
                    return _check_done(writer(new, part["start"]), part)
            _check_labels(dim, labels, draft.values[dim])
        elif mode == "resume":
            raise _Misfit(
                f"mode='resume' needs labels along {dim!r} to know whether this append is "
                "already there; assign them, or leave the mode out"
            )
    except _Misfit as error:
        raise ValueError(f"cannot append to {group}: {error}") from None
    extension = writer(new, size)
    if foreign := [name for name in new if name in arrays and not is_ours(arrays[name])]:
        extension.recipe["foreign"] = foreign
    # Rewriting a damaged chunk would hide the damage.
    for place in (block.place for block in extension.labels + extension.blocks):
        if place.is_shared:
            refuse_damage(place.array, place.region, place.array.basename not in record.foreign)
    if dim == "time" and "noise_step" in new and draft.values["noise_step"].ndim == 1:
        steps = np.asarray(arrays["noise_step"][:]), draft.values["noise_step"]
        _warn_of_replay(record, extension.recipe, *steps)
    _extend(extension, record, strict=mode == "resume")


def _warn_of_replay(record: Record, made: Recipe, stored: np.ndarray, steps: np.ndarray) -> None:
    """Warn if new times draw from a seed at steps of noise that earlier ones have used."""
    for part in record.parts:
        first = part["start"] if part["append_dim"] == "time" else 0
        used = stored[first:][: part["sizes"].get("time", 0)]
        if not (used.size and steps.size) or steps.min() > used.max():
            continue
        for name, here in made["variables"].items():
            seed = part["variables"].get(name, {}).get("seed")
            # A run with a method and no noise only names the seed of its initial field.
            if seed is not None and seed == here["seed"] and (here["noise"] or not here["method"]):
                return checks.warn(
                    f"the new times of {name!r} replay the noise of stored ones: both drew from "
                    f"seed={seed}, and noise_step goes back to {steps.min()}. Make all times in "
                    "one call, continue from the last stored field, or use another seed"
                )


def _check_dims(
    record: Record, stored: dict[str, xr.Variable], ds: xr.Dataset, dim: str | None
) -> int:
    """Refuse other variables or sizes than the store's, and return its size along `dim`."""
    if gone := {*record.parts[0]["coords"], *record.parts[0]["variables"]} - stored.keys():
        raise _Misfit(
            f"another program has removed {sorted(gone)} from it; copy it first with "
            "sx.open_zarr(store).sphere.to_zarr(new_store)"
        )
    sizes = {each: n for variable in stored.values() for each, n in variable.sizes.items()}
    if dim is None and stored.keys() >= set(ds.data_vars):
        raise _Misfit(
            f"it already has {', '.join(map(repr, ds.data_vars))}; pass append_dim to extend "
            "the data, or mode='w' to replace the store"
        )
    if dim is not None and dim not in sizes:
        raise _Misfit(f"append_dim={dim!r} is not among its dims {tuple(sizes)}")
    for other, size in ds.sizes.items():
        if other != dim and sizes.get(other, size) != size:
            raise _Misfit(
                f"the data differs from it in its {recipe.meaning(other)} "
                f"({sizes[other]} along {other} in the store, {size} in this call)"
            )
    if dim is not None and (extra := sorted(map(str, ds.variables.keys() - stored.keys()))):
        raise _Misfit(f"it has the variables {sorted(stored)}, but not {extra}")
    if absent := sorted(k for k in stored if dim in stored[k].dims and k not in ds.variables):
        raise _Misfit(f"it has {absent} along {dim!r}, which the data lacks")
    return sizes.get(dim, 0)


def _encode_like(
    stored: dict[str, xr.Variable],
    record: Record,
    ds: xr.Dataset,
    given: Encoding,
    zarr_format: int,
    dim: str | None,
) -> Draft:
    """Encode the data as the store's is, in its order of dims."""
    ds, encoding = ds.copy(), dict(given)
    for name in stored.keys() & ds.variables.keys():
        there, here = stored[name], ds.variables[name]
        if set(there.dims) != set(here.dims):
            raise _Misfit(f"{name!r} has the dims {there.dims} in the store, but {here.dims} here")
        here = here.transpose(*there.dims)
        like = {key: there.encoding[key] for key in CODECS if key in there.encoding}
        units, was = str(there.attrs.get("units")), record.types.get(name, "")
        if here.dtype.kind in "biufc":
            like |= _packing(name, there, here, record, name in ds.coords, given.get(name, {}))
            if not was and ("units" in there.attrs) != ("units" in here.attrs):
                here.attrs.pop("units", None)  # arithmetic can drop them
                here.attrs.update({"units": units} if "units" in there.attrs else {})
        elif was not in ("", "number", "str", "bytes"):
            if ("since" in units) != (here.dtype.kind == "m"):
                like |= {"units": units, "dtype": there.dtype}
            if here.dtype.kind == "M" and was != "cftime" and "calendar" in there.attrs:
                like["calendar"] = there.attrs["calendar"]
        ds[name], encoding[name] = here, like | dict(given.get(name, {}))
        if "units" in like and not are_whole_units(name, here, dict(encoding[name])):
            raise _Misfit(f"{name!r} has the units {units!r} in the store, and finer times here")
    draft = encode(ds, encoding, zarr_format, dim)
    for name, variable in described(MemoryStore(draft.documents)).items():
        if name in stored and (found := difference(stored[name], variable)):
            raise _Misfit(f"{name!r} has {found}")
    return draft


def _packing(
    name: str,
    there: xr.Variable,
    here: xr.Variable,
    record: Record,
    is_label: bool,
    given: Collection[str],
) -> Settings:
    """Return the encoding that turns new numbers into stored ones, as it did the first."""
    first: Any = next((p["variables"][name] for p in record.parts if name in p["variables"]), {})
    original, dtype = first.get("dtype", there.dtype.name), here.dtype.name
    packed = original != there.dtype.name
    if dtype not in (original, there.dtype.name) and "dtype" not in given:
        problem = f"{name!r} has the dtype {original} in the store, but {dtype} in this call"
        if is_label and {here.dtype.kind, there.dtype.kind} <= set("iuf"):
            with np.errstate(invalid="ignore", over="ignore"):
                if not np.array_equal(here.values.astype(there.dtype), here.values):
                    raise _Misfit(
                        f"{problem}, which it cannot hold exactly; start a store with labels of "
                        "that dtype, or copy this one with its labels converted"
                    )
        elif not (packed and here.dtype.kind == "f"):  # as read back from such a store
            raise _Misfit(f"{problem}; convert the new data with .astype(...)")
    keys = (there.attrs.keys() - here.attrs.keys()).intersection(PACKING if packed else PACKING[2:])
    return {"dtype": there.dtype} | {key: there.attrs[key] for key in keys}


def _check_labels(dim: str, stored: np.ndarray, new: np.ndarray) -> None:
    """Refuse labels that are already in the store, and times that do not follow its own."""
    joined = np.concatenate([stored, new])
    if repeats := len(set(stored.tolist())) + new.size - len(set(joined.tolist())):
        advice = {
            "time": "a continued run starts after the last stored time",
            "sample": f"label new members with samples=range({stored.size}, ...)",
        }.get(dim, "give the new data labels of its own")
        raise _Misfit(
            f"{repeats} of the {new.size} labels along {dim!r} would be repeated; {advice}, and "
            "mode='resume' skips an append that is done"
        )
    tail = joined[max(0, stored.size - 1) :]
    if dim == "time" and tail.dtype.kind not in "OT" and not (tail[1:] > tail[:-1]).all():
        raise _Misfit("the new times must increase, and come after the last stored time")


def _check_done(writer: Writer, part: Recipe) -> None:
    """Check that the finished append with the recipe `part` is this very one."""
    # A first write also has the variables that do not lie along the dim.
    along = {k: v for k, v in part["variables"].items() if writer.recipe["append_dim"] in v["dims"]}
    along = {k: {key: v[key] for key in v if key != "chunks"} for k, v in along.items()}
    part = {**part, "variables": along, "coords": writer.recipe["coords"], "inputs": None}
    recipe.compare(part, writer.recipe)
    if any(writer.left_to_write(part, finished=True)):
        raise _Misfit("it has lost chunks since this append finished; write it again with mode='w'")


def _extend(writer: Writer, record: Record, strict: bool) -> None:
    group, made, pending = writer.group, writer.recipe, record.pending
    labels, blocks, begun = writer.labels, writer.blocks, None
    if pending and all(pending[key] == made[key] for key in ("append_dim", "start")):
        with suppress(*(() if strict else (recipe.OtherRecipe,))):
            recipe.compare(pending, made)
            (labels, blocks), begun = writer.left_to_write(pending), made
    if taken := _new_arrays(made).intersection(group.open().group_keys()):
        raise ValueError(f"{group} has a group named {taken.pop()!r}; use .rename(...)")
    record = replace(record, pending=made, writer=writer.id)
    try:
        with group.editing(replace(record, pending=begun)):
            _take_back(group, pending)
            # Icechunk takes no chunk beyond an array's shape. Its readers see only commits.
            if not group.store.zarr.supports_consolidated_metadata:
                _grow(writer)
        group.clear(set() if begun else _new_arrays(pending) - _new_arrays(made))
        group.tidy(writer.shapes)
        writer.discard(labels + blocks)
        writer.write(labels, record, blocks)
        types = writer.draft.types | record.types
        with group.editing(Record(record.status, types, [*record.parts, made])):
            _grow(writer)
            _merge_attrs(writer)
    except BaseException as error:
        with suppress(Exception):  # the store may be why we are here
            writer.check_claim()
            saved: Any = group.record(group.read(group.path))
            with group.editing(saved):
                _take_back(group, made)
        error.add_note(f"{group} still holds what it did: repeat the call to finish the append.")
        raise


def _new_arrays(made: Recipe | None) -> set[str]:
    return {*made["coords"], *made["variables"]} if made and not made["append_dim"] else set()


def _grow(writer: Writer) -> None:
    """Give the group's copy the new arrays and shapes."""
    writer.group.add(writer.draft.documents, _new_arrays(writer.recipe))
    copy = dict(writer.group.open().arrays())
    for name, shape in writer.shapes.items():
        copy[name].resize(shape)


def _take_back(group: Group, made: Recipe | None) -> None:
    """Undo in the group's copy what an unfinished append may have done to the arrays."""
    group.forget(_new_arrays(made))
    if made and (dim := made["append_dim"]):
        copy = dict(group.open().arrays())
        for name, variable in described(group.memory, group.path).items():
            if variable.sizes.get(dim, 0) > made["start"]:
                copy[name].resize(tuple({**variable.sizes, dim: made["start"]}.values()))


def _merge_attrs(writer: Writer) -> None:
    """Drop a seed or model that no longer holds for the whole. The recipes keep each part's."""
    copy: Any = writer.group.open()
    new, listed = writer.draft.attrs, copy.attrs.get("coordinates", "")
    if writer.recipe["append_dim"] is None:
        copy.update_attributes(new | dict(copy.attrs))
    else:
        pairs = [(copy[name], writer.draft.arrays[name].attrs) for name in writer.shapes]
        for node, attrs in [(copy, new), *pairs]:
            for key in recipe.SETTINGS:
                if key in attrs and node.attrs.get(key, attrs[key]) != attrs[key]:
                    del node.attrs[key]
    if "coordinates" in new:
        copy.attrs["coordinates"] = " ".join(sorted({*listed.split(), *new["coordinates"].split()}))
