"""Which variable and level each row of a joint spectrum stands for."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import Floats, checks
from sphxr.labels import metadata
from sphxr.spectra.arrays import real_array

_RESERVED = ("time", "sample", "l", "m", "other")


@dataclass(frozen=True, eq=False)
class Rows:
    """For each variable, the numbers of its rows, with the dims, labels and units of its draws.

    A Dataset's variables are listed by name, and a lone array under None.
    """

    variables: Mapping[Hashable, xr.DataArray]

    @classmethod
    def like(cls, arrays: Mapping[Hashable, xr.DataArray]) -> Rows:
        """Give each entry of the `arrays` a row, in their order."""
        variables, start = {}, 0
        for name, array in arrays.items():
            for dim in array.dims:
                _check_dim(array, dim)
            numbers = start + np.arange(array.size).reshape(array.shape)
            scalars = [key for key, coord in array.coords.items() if not coord.ndim]
            labels = array.coords.to_dataset().drop_vars(scalars).compute().coords
            rows = xr.DataArray(numbers, metadata.standalone_coords(labels), array.dims, array.name)
            variables[name], start = rows.assign_attrs(array.attrs), start + array.size
        return cls(variables)

    @property
    def size(self) -> int:
        return sum(rows.size for rows in self.variables.values())

    @property
    def sizes(self) -> dict[Hashable, int]:
        return {dim: n for rows in self.variables.values() for dim, n in rows.sizes.items()}

    @property
    def is_dataset(self) -> bool:
        return None not in self.variables

    def __str__(self) -> str:
        names = [str(name) for name in self.variables if name is not None]
        return ", ".join([*names, *(f"{dim}: {size}" for dim, size in self.sizes.items())])

    def names(self) -> list[str]:
        """Return a name for each row, such as "T level=500"."""
        names: list[str] = []
        for name, rows in self.variables.items():
            words = [[] if name is None else [str(name)]]
            words += [[f"{dim}={label}" for label in rows[dim].values] for dim in rows.dims]
            names += map(" ".join, itertools.product(*filter(None, words)))
        return names

    def like_for(self, field: xr.DataArray) -> xr.DataArray:
        """Return all rows of the variable that a user's field is."""
        if self.is_dataset and field.name not in self.variables:
            raise ValueError(
                f"the joint spectrum has the variables {tuple(self.variables)}, and none named "
                f"{field.name!r}; select or rename the variables"
            )
        return self.variables[field.name if self.is_dataset else None]

    def of(self, field: xr.DataArray) -> xr.DataArray:
        """Return the rows of a user's field, which may hold any selection of the labels."""
        rows = self.like_for(field)
        for dim in rows.dims:
            rows = rows.isel({dim: _positions(rows, field, dim)})
        return rows.transpose(*(dim for dim in field.dims if dim in rows.dims))

    def numbers(self, what: str, given: Any, check: Callable[[str, Any], float]) -> Floats:
        """Return a number for each row: from one, a DataArray, or either for each variable."""
        values = np.empty(self.size)
        for name, rows in self.variables.items():
            own = given
            if self.is_dataset and isinstance(given, Mapping):
                if name not in given:
                    raise ValueError(f"{what} lacks the variable {name!r}")
                own = given[name]
            if isinstance(own, xr.DataArray) and own.ndim:
                if not set(own.dims) <= set(rows.dims):
                    raise ValueError(
                        f"{what} may vary along {rows.dims}, but has the dims {own.dims}"
                    )
                metadata.check_aligned(rows, own, what)
                own = real_array(what, own.variable.set_dims(rows.sizes).values).ravel()
                values[rows.values.ravel()] = [check(what, number) for number in own]
            else:
                values[rows.values] = check(what, own)
        return values

    def labelled(self, values: Floats) -> Any:
        """Return a number for each row in the form that `numbers` takes."""
        arrays = {
            name: rows.copy(data=values[rows.values]) for name, rows in self.variables.items()
        }
        return gathered(arrays, {})


def gathered(results: Mapping[Hashable, xr.DataArray], attrs: Any) -> Any:
    """Return a result for each variable as a Dataset with `attrs`, or the lone array."""
    return results[None] if None in results else xr.Dataset(results, attrs=attrs)


def _check_dim(array: xr.DataArray, dim: Hashable) -> None:
    if dim in _RESERVED:
        raise ValueError(f"the name {dim!r} is reserved, so fields cannot vary along it; rename it")
    if array.sizes[dim] == 0:
        raise ValueError(f"the dim {dim!r} is empty")
    if dim in array.indexes and not (index := array.indexes[dim]).is_unique:
        raise ValueError(f"the label {index[index.duplicated()][0]} is repeated along {dim!r}")


def _positions(rows: xr.DataArray, field: xr.DataArray, dim: Hashable) -> Any:
    """Return where the field's labels along `dim` are in `rows`."""
    if dim in rows.indexes and dim in field.coords and field[dim].dims in ((), (dim,)):
        labels = field[dim].values
        found = rows.indexes[dim].get_indexer(labels.ravel())
        if (found < 0).any():
            raise ValueError(
                f"the joint spectrum has no {dim}={labels.ravel()[found.argmin()]}, only "
                f"{np.array2string(rows[dim].values, threshold=20)}"
            )
        return found.reshape(labels.shape)
    if field.sizes.get(dim) != rows.sizes[dim]:
        raise ValueError(
            f"the joint spectrum has {rows.sizes[dim]} entries along {dim!r}, but "
            f"{checks.describe(field.name) if field.name else 'the field'} has "
            f"{field.sizes.get(dim, 'no such dim')}; label both along it, or select the "
            "variables that have it"
        )
    return slice(None)


def require_same_dims(dims: Mapping[Hashable, set[Hashable]], cure: str) -> None:
    """Refuse variables whose fields cannot be paired, since their other `dims` differ."""
    for (name, own), (other, theirs) in itertools.permutations(dims.items(), 2):
        if extra := sorted(map(str, own - theirs)):
            raise ValueError(
                f"{name!r} runs along {extra[0]!r} and {other!r} does not, so their fields cannot "
                f"be paired; {cure}"
            )
