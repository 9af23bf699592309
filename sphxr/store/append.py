"""Extending a finished store, along a dim or by new variables.

New chunks go beyond the shape that readers know, and the metadata changes last. Until
then the store reads as it did.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from zarr.storage import MemoryStore

from sphxr.store import recipe, schedule
from sphxr.store.blocks import OtherValues, bind, write_block
from sphxr.store.encoding import CODECS, PACKING, Draft, described, difference, encode
from sphxr.store.group import Group, Record
from sphxr.store.writer import Writer


class _Misfit(Exception):
    """The data does not fit the store. The argument says how."""


def append(
    group: Group,
    record: Record,
    ds: xr.Dataset,
    encoding: Mapping[str, Any],
    dim: str | None,
    mode: str,
    progress: bool | None,
) -> None:
    """Append along `dim`, or add variables if it is None."""
    _take_back(group, record.pending)
    stored, arrays = described(group.memory, group.path), dict(group.open().arrays())

    def writer(names: list[str], start: int) -> Writer:
        return Writer(group, draft, recipe.describe(draft, names, dim, start), progress, arrays)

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
            labels = np.asarray(bind(arrays[dim].metadata, group.store.root / group.key(dim))[:])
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
    _write(writer(new, size), record, strict=mode == "resume")


def _check_dims(record: Record, stored: dict[str, xr.Variable], ds: xr.Dataset, dim: Any) -> int:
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
    given: Mapping[str, Any],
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
    with warnings.catch_warnings():  # xarray would go on in other units, which are refused below
        warnings.filterwarnings("ignore", "Time.*can't be serialized faithfully")
        draft = encode(ds, encoding, zarr_format, dim)
    for name, variable in described(MemoryStore(draft.documents)).items():
        if name in stored and (found := difference(stored[name], variable)):
            raise _Misfit(f"{name!r} has {found}")
    return draft


def _packing(
    name: str, there: xr.Variable, here: xr.Variable, record: Record, is_label: bool, given: Any
) -> dict[str, Any]:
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


def _check_done(writer: Writer, part: dict[str, Any]) -> None:
    """Check that the finished append with the recipe `part` is this very one."""
    # A first write also has the variables that do not lie along the dim.
    along = {k: v for k, v in part["variables"].items() if writer.recipe["append_dim"] in v["dims"]}
    part = {**part, "variables": along, "coords": writer.recipe["coords"], "inputs": None}
    recipe.compare(part, writer.recipe)
    if any(writer.left_to_write(part, finished=True)):
        raise _Misfit("it has lost chunks since this append finished; write it again with mode='w'")


def _write(writer: Writer, record: Record, strict: bool) -> None:
    group, made, pending = writer.group, writer.recipe, record.pending
    labels, blocks, begun = writer.labels, writer.blocks, None
    if pending and all(pending[key] == made[key] for key in ("append_dim", "start")):
        with suppress(*(() if strict else (recipe.OtherRecipe,))):
            recipe.compare(pending, made)
            (labels, blocks), begun = writer.left_to_write(pending), made
    if made["append_dim"] is None and (taken := _new_arrays(made) & _groups(group)):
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
        schedule.run(labels, write_block)
        group.save(record)
        writer.write(blocks)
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


def _groups(group: Group) -> set[str]:
    return set(group.open().group_keys())


def _new_arrays(made: dict[str, Any] | None) -> set[str]:
    return {*made["coords"], *made["variables"]} if made and not made["append_dim"] else set()


def _grow(writer: Writer) -> None:
    """Give the group's copy the new arrays and shapes."""
    writer.group.add(writer.draft.documents, _new_arrays(writer.recipe))
    copy: Any = writer.group.open()
    for name, shape in writer.shapes.items():
        copy[name].resize(shape)


def _take_back(group: Group, made: dict[str, Any] | None) -> None:
    """Undo in the group's copy what an unfinished append may have done to the arrays."""
    group.forget(_new_arrays(made))
    if made and (dim := made["append_dim"]):
        copy: Any = group.open()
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
