"""Sums of the parts' mean fields, made a few times at once so that memory stays bounded."""

from __future__ import annotations

import math
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from sphxr.core import limits
from sphxr.core.layout import Layout
from sphxr.simulate.ensemble import ensemble
from sphxr.simulate.graph import check_finite
from sphxr.theory.parts import product
from sphxr.theory.problem import Problem
from sphxr.transforms.coefficients import MODE
from sphxr.transforms.expansion import resized


def mean_field(problem: Problem, factors: list[np.ndarray], layout: Layout) -> xr.DataArray:
    """Return Σ factor · mean, lazily, of dims (time, the fields' other dims, component, MODE).

    Each part has a factor of shape (times, degrees, components).
    """
    shape = (problem.line.labels.size, layout.lmax + 1, problem.width)
    shared = np.zeros(shape, np.result_type(np.float64, *factors))
    named, fields, weights = [], [], []
    for part, factor in zip(problem.parts, factors, strict=True):
        if part.mean or part.level:
            shared += product(part.means(layout.degrees, layout.dimension)[:, None], factor)
        if part.field is not None:
            field = resized(part.field, layout)
            what = "the initial field" if part.term is None else "the forcing"
            named.append((what, field))
            if isinstance(field.data, da.Array):
                field = field.copy(
                    data=field.data.map_blocks(_finite, what, dtype=field.dtype, meta=np.empty(0))
                )
            fields.append(field.variable)
            weights.append(factor)
    rows = ensemble(None, named)
    if "component" in rows.sizes:
        raise ValueError("the dim 'component' is reserved for the results; rename it")

    field_bytes = 8 * problem.width * math.prod(layout.shape) * math.prod(rows.sizes.values())
    chunks = {"time": max(1, limits.BLOCK_BYTES // field_bytes)}
    table = np.stack([shared, *weights], axis=-1).transpose(0, 2, 3, 1)
    total = xr.apply_ufunc(
        _combine,
        xr.Variable(("time", "component", "part", "l"), table).chunk(chunks),
        *fields,
        kwargs={"layout": layout},
        input_core_dims=[["part", "l"], *[[MODE]] * len(fields)],
        output_core_dims=[[MODE]],
        dask="parallelized",
        output_dtypes=[np.result_type(table, *(field.dtype for field in fields))],
        dask_gufunc_kwargs={"output_sizes": {MODE: layout.size}, "allow_rechunk": True},
    )
    return xr.DataArray(total.transpose("time", *rows.sizes, "component", MODE), rows.coords)


def squared_norm(problem: Problem, factors: list[np.ndarray], layout: Layout) -> Any:
    """Return the squared norm of `mean_field`, which is lazy only if a given field is."""
    if all(part.field is None for part in problem.parts):
        l = layout.degrees
        means = [part.means(l, layout.dimension)[:, None] for part in problem.parts]
        shared = sum(map(product, means, factors), np.zeros((1, l.size, 1)))
        total = (layout.counts[:, None] * np.abs(shared) ** 2).sum(axis=1)
        shape = (problem.line.labels.size, problem.width)
        return xr.DataArray(np.broadcast_to(total, shape), dims=("time", "component"))
    total = (abs(mean_field(problem, factors, layout)) ** 2).sum(MODE, skipna=False)
    return total if is_lazy(problem) else total.compute()


def is_lazy(problem: Problem) -> bool:
    """Tell whether one of the given fields is lazy."""
    return any(part.field is not None and part.field.chunks for part in problem.parts)


def _finite(block: np.ndarray, what: str) -> np.ndarray:
    check_finite(block, what)
    return block


def _combine(table: np.ndarray, *fields: np.ndarray, layout: Layout) -> np.ndarray:
    total = layout.spread(table[..., 0, :])
    for index, field in enumerate(fields, 1):
        total = total + product(layout.spread(table[..., index, :]), field)
    return total
