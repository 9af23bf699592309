"""Sums of the inputs' mean fields, made a few times at once so that memory stays bounded."""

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
from sphxr.theory.initial_value_problem import InitialValueProblem
from sphxr.theory.inputs import product
from sphxr.transforms.coefficients import MODE
from sphxr.transforms.expansion import resized


def mean_field(ivp: InitialValueProblem, factors: list[np.ndarray], layout: Layout) -> xr.DataArray:
    """Return Σ factor · mean, lazily, of dims (time, the fields' other dims, component, MODE).

    Each input has a factor of shape (times, degrees, components).
    """
    shape = (ivp.line.labels.size, layout.lmax + 1, ivp.width)
    shared = np.zeros(shape, np.result_type(np.float64, *factors))
    named, fields, weights = [], [], []
    for source, factor in zip(ivp.inputs, factors, strict=True):
        if source.mean or source.level:
            shared += product(source.means(layout.degrees, layout.dimension)[:, None], factor)
        if source.field is not None:
            field = resized(source.field, layout)
            named.append((source.what, field))
            if isinstance(field.data, da.Array):
                field = field.copy(
                    data=field.data.map_blocks(
                        _finite, source.what, dtype=field.dtype, meta=np.empty(0)
                    )
                )
            fields.append(field.variable)
            weights.append(factor)
    rows = ensemble(None, named)
    if "component" in rows.sizes:
        raise ValueError("the dim 'component' is reserved for the results; rename it")

    field_bytes = 8 * ivp.width * math.prod(layout.shape) * math.prod(rows.sizes.values())
    chunks = {"time": max(1, limits.BLOCK_BYTES // field_bytes)}
    table = np.stack([shared, *weights], axis=-1).transpose(0, 2, 3, 1)
    total = xr.apply_ufunc(
        _combine,
        xr.Variable(("time", "component", "input", "l"), table).chunk(chunks),
        *fields,
        kwargs={"layout": layout},
        input_core_dims=[["input", "l"], *[[MODE]] * len(fields)],
        output_core_dims=[[MODE]],
        dask="parallelized",
        output_dtypes=[np.result_type(table, *(field.dtype for field in fields))],
        dask_gufunc_kwargs={"output_sizes": {MODE: layout.size}, "allow_rechunk": True},
    )
    return xr.DataArray(total.transpose("time", *rows.sizes, "component", MODE), rows.coords)


def squared_norm(ivp: InitialValueProblem, factors: list[np.ndarray], layout: Layout) -> Any:
    """Return the squared norm of `mean_field`, which is lazy only if a given field is."""
    if all(source.field is None for source in ivp.inputs):
        l = layout.degrees
        means = [source.means(l, layout.dimension)[:, None] for source in ivp.inputs]
        shared = sum(map(product, means, factors), np.zeros((1, l.size, 1)))
        total = (layout.counts[:, None] * np.abs(shared) ** 2).sum(axis=1)
        shape = (ivp.line.labels.size, ivp.width)
        return xr.DataArray(np.broadcast_to(total, shape), dims=("time", "component"))
    total = (abs(mean_field(ivp, factors, layout)) ** 2).sum(MODE, skipna=False)
    return total if is_lazy(ivp) else total.compute()


def is_lazy(ivp: InitialValueProblem) -> bool:
    """Tell whether one of the given fields is lazy."""
    return any(source.field is not None and source.field.chunks for source in ivp.inputs)


def _finite(block: np.ndarray, what: str) -> np.ndarray:
    check_finite(block, what)
    return block


def _combine(table: np.ndarray, *fields: np.ndarray, layout: Layout) -> np.ndarray:
    total = layout.spread(table[..., 0, :])
    for index, field in enumerate(fields, 1):
        total = total + product(layout.spread(table[..., index, :]), field)
    return total
