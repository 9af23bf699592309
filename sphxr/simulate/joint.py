"""Runs whose Wiener noise has a joint spectrum.

The fields of one member share a key and a block, which is how `JointBrownian` finds those that
belong together. A run draws all the independent noises, however few of the fields it carries.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from sphxr.core.layout import Layout
from sphxr.equations import Equation
from sphxr.labels.valid_time import at_one_time
from sphxr.noise.base import Term
from sphxr.noise.scaled import scale_of, scaled, unscaled
from sphxr.noise.wiener import WienerRows
from sphxr.random.stream import Stream
from sphxr.simulate import chunks as chunking
from sphxr.simulate.geography import has_geography
from sphxr.simulate.methods import not_exact
from sphxr.simulate.run import Run
from sphxr.spectra.joint import JointSpectrum, Rows, gathered, law_of, require_same_dims
from sphxr.transforms.coefficients import MODE
from sphxr.transforms.datasets import require_spherical, spherical_dims

_ROW = "sphxr_row"


def spanned(obj: Any, terms: Sequence[Term], equation: Equation) -> Any:
    """Return an initial state with the variables and dims of its joint noises."""
    for rows in filter(None, map(_rows_of, terms)):
        if rows.is_dataset and equation.components:
            raise ValueError(
                f"a joint spectrum of the variables {tuple(rows.variables)} cannot drive an "
                "equation with components; stack them along a dim with .to_dataarray() first"
            )
        if isinstance(obj, xr.DataArray) and obj.name is None:
            copies = {name: _repeated(obj, like) for name, like in rows.variables.items()}
            obj = gathered(copies, {})
            continue
        if isinstance(obj, xr.DataArray):
            obj = _with_dims(obj, rows.like_for(obj), obj)
            continue
        obj, names = require_spherical(obj)
        obj = obj.assign({k: _with_dims(obj[k], rows.like_for(obj[k]), obj) for k in names})
        if rows.is_dataset:
            variables_of(obj, rows)
    return obj


def variables_of(state: xr.Dataset, rows: Rows) -> dict[Hashable, xr.DataArray]:
    """Return a state's fields. Their other dims must agree, or they would draw independently."""
    state, names = require_spherical(state)
    fields = {name: state[name] for name in names}
    others = {
        name: {*at_one_time(field).dims} - {*spherical_dims(field), *rows.of(field).dims}
        for name, field in fields.items()
    }
    require_same_dims(others, "broadcast them against each other")
    return fields


def solve(
    run: Run,
    initial: Sequence[xr.DataArray | None],
    layout: Layout,
    map_size: int = 0,
    precision: np.dtype | None = None,
) -> list[xr.DataArray]:
    """Return `run.solve`, for initial values that have the dims of any joint noises."""
    first = next(modes for modes in initial if modes is not None)
    own = {index: rows.of(first) for index, t in enumerate(run.terms) if (rows := _rows_of(t))}
    if not own:
        return run.solve(initial, layout, map_size, precision)
    results = _solve_rows(run, initial, own, layout, map_size, precision)
    whole = [dim for rows in own.values() for dim in rows.dims]
    return [split(modes, whole, layout, map_size, run.chunks) for modes in results]


def solve_variables(
    run: Run,
    initial: Mapping[Hashable, xr.DataArray],
    layout: Layout,
    map_size: int,
    precision: np.dtype,
) -> dict[Hashable, xr.DataArray]:
    """Return `solve` of each variable under one noise. They go in one run, which draws it once."""
    (name, first), *others = initial.items()
    if not others:
        return {name: solve(run, [first], layout, map_size, precision)[0]}
    rows: Any = _rows_of(*run.terms)
    own = {name: rows.of(modes) for name, modes in initial.items()}
    shared = first.isel(dict.fromkeys(own[name].dims, 0), drop=True)
    lead, shape = shared.dims[:-1], (*shared.shape[:-1], -1, layout.size)
    parts = [x.transpose(*lead, *own[k].dims, MODE).data.reshape(shape) for k, x in initial.items()]
    stacked = xr.DataArray(np.concatenate(parts, -2), shared.coords, (*lead, _ROW, MODE))
    numbers = xr.DataArray(np.concatenate([x.values for x in own.values()], None), dims=_ROW)
    (solved,) = _solve_rows(run, [stacked], {0: numbers}, layout, map_size, precision)
    results, start = {}, 0
    for name, modes in initial.items():
        dims, data = own[name].dims, taken(solved.data, start, own[name].shape)
        result = xr.DataArray(data, solved.coords, (*solved.dims[:-2], *dims, MODE))
        labels = {key: x.variable for key, x in modes.coords.items() if {*x.dims} & {*dims}}
        order = dict.fromkeys(["time", "sample", *modes.dims])
        result = result.assign_coords(labels).transpose(*order, missing_dims="ignore")
        results[name] = split(result, dims, layout, map_size, run.chunks)
        start += own[name].size
    return results


def taken(data: da.Array, first: int, shape: tuple[int, ...]) -> da.Array:
    """Return rows from the `first` on in a `shape`, for (..., row, size) with whole rows."""
    count, size = math.prod(shape), data.shape[-1]
    # Dask's own slicing would copy the rows.
    own, chunks = (..., slice(first, first + count), slice(None)), (*data.chunks[:-2], count, size)
    data = data.map_blocks(operator.getitem, own, chunks=chunks, dtype=data.dtype)
    return data.reshape(*data.shape[:-2], *shape, size)


def _solve_rows(
    run: Run,
    initial: Sequence[xr.DataArray | None],
    wanted: Mapping[int, xr.DataArray],
    layout: Layout,
    map_size: int,
    precision: np.dtype | None,
) -> list[xr.DataArray]:
    """Solve with whole members in a block, given the rows that are `wanted` of each joint term."""
    terms, streams, room, chunks = list(run.terms), run.streams(), map_size, dict(run.chunks)
    for index, own in wanted.items():
        if run.sample_dim in own.coords or run.sample_dim in own.dims:
            raise ValueError(f"sample_dim={run.sample_dim!r} belongs to the joint spectrum")
        rows: Any = _rows_of(terms[index])
        terms[index] = _at_rows(terms[index], own.values.ravel())
        name, shared = None if rows.is_dataset else run.name, (*own.dims, *run.squeezed)
        streams[index] = _SharedStream(run.seed, streams[index].purpose, name, shared)
        chunks |= dict.fromkeys(own.dims, -1)
        room = max(room, 2 * layout.size * rows.size // own.size)  # for the other rows' draws
    if run.method == "exact" and has_geography(run.equation, terms):
        raise not_exact("a joint spectrum together with maps or added terms", None)
    placed = replace(run, terms=tuple(terms), chunks=chunks)
    return _KeyedRun(**vars(placed), keyed=streams).solve(initial, layout, room, precision)


def split(
    modes: xr.DataArray,
    dims: Sequence[Hashable],
    layout: Layout,
    map_size: int,
    wanted: Mapping[Hashable, int],
) -> xr.DataArray:
    """Return packed fields that were made with `dims` whole, in blocks of the usual size."""
    sizes = {dim: modes.sizes[dim] for dim in modes.dims[:-1]}
    kept = {dim: modes.chunksizes[dim][0] for dim in sizes if dim not in dims}
    each = chunking.field_bytes(layout, map_size, np.finfo(modes.dtype).dtype)
    # Blocks of twice the size leave Zarr less to pad: 13 large maps are 7 + 6, not 4 + 4 + 4 + 1.
    plan = chunking.plan(sizes, each // 2, {**kept, **wanted})
    return modes.copy(deep=False, data=modes.data.rechunk((*plan.values(), -1)))


@dataclass(frozen=True)
class _SharedStream(Stream):
    """A stream whose keys are the same along `dims`."""

    dims: tuple[Hashable, ...] = ()

    def keys(self, positions: Mapping[Any, Any]) -> np.ndarray:
        keys = super().keys({d: index for d, index in positions.items() if d not in self.dims})
        sizes = {dim: len(index) for dim, index in positions.items() if np.ndim(index)}
        shape = [1 if dim in self.dims else size for dim, size in sizes.items()]
        return np.broadcast_to(keys.reshape(shape), tuple(sizes.values())).copy()


@dataclass(frozen=True, eq=False)
class _KeyedRun(Run):
    """A run with its streams given."""

    keyed: Sequence[Stream] = ()

    def streams(self) -> list[Stream]:
        return list(self.keyed)


def _rows_of(term: Term) -> Rows | None:
    spectrum = getattr(unscaled(term), "spectrum", None)
    return law_of(spectrum).rows if isinstance(spectrum, JointSpectrum) else None


def _at_rows(term: Term, wanted: np.ndarray) -> Term:
    noise: Any = unscaled(term)
    return scaled(WienerRows(noise.spectrum, wanted, onset=noise.onset), *scale_of(term))


def _repeated(field: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    """Return a nameless field as the variable `like`, with its units unless it has its own."""
    return _with_dims(field, like, field).rename(like.name).assign_attrs(like.attrs | field.attrs)


def _with_dims(field: xr.DataArray, like: xr.DataArray, state: Any) -> xr.DataArray:
    """Repeat `field` along those dims of `like` of which the `state` knows nothing."""
    known = [dim for dim in like.dims if dim in state.dims or dim in state.coords]
    new = like.isel(dict.fromkeys(known, 0), drop=True)
    return field.expand_dims(dict(new.sizes)).assign_coords(new.coords) if new.ndim else field
