"""Checking that new data fits the store that it is to extend."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sphxr.store import recipe
from sphxr.store.record import Record
from sphxr.store.stores import Store
from sphxr.store.variables import Plain


def stored_sizes(record: Record) -> dict[str, int]:
    """Return the size of each dim in the store."""
    return {
        dim: size
        for document in record.documents.values()
        for dim, size in zip(
            document.get("dimension_names") or (), document.get("shape", ()), strict=False
        )
    }


def conform(
    store: Store, record: Record, variables: dict[str, Plain], dim: str | None
) -> dict[str, Plain]:
    """Return the variables in the store's dim order and units, or say what does not fit."""

    def refuse(problem: str) -> ValueError:
        return ValueError(f"cannot append to {store}: {problem}")

    sizes = stored_sizes(record)
    if dim is None:
        data = [name for name, variable in variables.items() if not variable.is_coord]
        if all(name in record.documents for name in data):
            raise refuse(
                f"it already has {', '.join(map(repr, data))}; pass append_dim to extend "
                "the data, or mode='w' to replace the store"
            )
    elif dim not in sizes:
        raise refuse(f"append_dim={dim!r} is not among its dims {tuple(sizes)}")

    for variable in variables.values():
        for other, size in zip(variable.dims, variable.data.shape, strict=True):
            if other != dim and sizes.get(other, size) != size:
                raise refuse(
                    f"the data differs from it in its {recipe.meaning(other)} "
                    f"({sizes[other]} along {other} in the store, {size} in this call)"
                )
    if dim is not None:
        documents = record.documents
        along = {
            name for name in documents if dim in (documents[name].get("dimension_names") or ())
        }
        if extra := sorted(variables.keys() - documents.keys()):
            raise refuse(f"it has the variables {sorted(documents)}, but not {extra}")
        if absent := sorted(along - variables.keys()):
            raise refuse(f"it has {absent} along {dim!r}, which the data lacks")

    conformed = dict(variables)
    for name in variables.keys() & record.documents.keys():
        try:
            conformed[name] = _conform(store, record, name, variables[name])
        except _Misfit as error:
            raise refuse(f"{name!r} has {error}") from None
    return conformed


class _Misfit(Exception):
    def __init__(self, what: str, there: object, here: object, advice: str = "") -> None:
        super().__init__(f"{what} {there} in the store, but {here} in this call{advice}")


def _conform(store: Store, record: Record, name: str, variable: Plain) -> Plain:
    array, data = record.array(name, store), variable.data
    if sorted(array.dims) != sorted(variable.dims):
        raise _Misfit("the dims", array.dims, variable.dims)
    if array.dims != variable.dims:
        data = data.transpose([variable.dims.index(dim) for dim in array.dims])

    there, here = (
        recipe.coding(record.documents[name]),
        recipe.coding({"attributes": variable.attrs}),
    )
    units = str(here.get("units"))
    if variable.was and units.replace("microseconds", "nanoseconds") == there.get("units") != units:
        missing = data == np.iinfo(np.int64).min
        if np.abs(data[~missing]).max(initial=0) < 2**63 // 1000:
            data, here["units"] = np.where(missing, data, data * 1000), there["units"]
    # Arithmetic can drop a variable's units, but a time without them is another kind.
    timed = variable.was or name in record.types
    for key in sorted(there.keys() | here.keys(), reverse=True):
        stated = key in there and key in here
        if there.get(key) != here.get(key) and (stated or timed or key != "units"):
            raise _Misfit(f"the {key}", repr(there.get(key)), repr(here.get(key)))

    if data.dtype.newbyteorder("=") != array.dtype:
        numbers = variable.is_coord and {data.dtype.kind, array.dtype.kind} <= set("iuf")
        with np.errstate(invalid="ignore", over="ignore"):
            if not numbers or not np.array_equal(data.astype(array.dtype), data):
                advice = "; convert the new data with .astype(...)"
                if numbers:  # that would round the labels
                    advice = (
                        ", which it cannot hold exactly; start a store with labels of that dtype, "
                        "or copy this one with its labels converted"
                    )
                raise _Misfit("the dtype", array.dtype, data.dtype, advice)
        data = data.astype(array.dtype)
    return replace(variable, dims=array.dims, data=data)


def check_labels(store: Store, dim: str, stored: np.ndarray, new: Plain) -> None:
    """Refuse labels that are already in the store, and times that do not follow its own."""
    joined = np.concatenate([stored, new.data])
    repeats = len(set(stored.tolist())) + new.data.size - len(set(joined.tolist()))
    if repeats:
        advice = {
            "time": "a continued run starts after the last stored time",
            "sample": f"label new members with samples=range({stored.size}, ...)",
        }.get(dim, "give the new data labels of its own")
        raise ValueError(
            f"cannot append to {store}: {repeats} of the {new.data.size} labels along {dim!r} "
            f"would be repeated; {advice}, and mode='resume' skips an append that is done"
        )
    tail = joined[max(0, stored.size - 1) :]
    if dim == "time" and tail.dtype.kind != "O" and not (tail[1:] > tail[:-1]).all():
        raise ValueError(
            f"cannot append to {store}: the new times must increase, and come after the last "
            "stored time"
        )
