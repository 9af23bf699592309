"""Members of a problem, drawn as `evolve` draws them, and their truncations."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import dask.array as da
import numpy as np
import xarray as xr

from sphxr.core import limits
from sphxr.core.layout import Layout
from sphxr.noise.base import Term
from sphxr.random.stream import Stream
from sphxr.simulate.fields import gaussian_modes, zero_modes
from sphxr.simulate.run import Run
from sphxr.theory.initial_value_problem import InitialValueProblem
from sphxr.theory.monte_carlo import Batch, Pair
from sphxr.transforms.coefficients import MODE
from sphxr.transforms.expansion import resized

_BLOCKS_PER_GRAPH = 128


def solution(
    ivp: InitialValueProblem,
    terms: tuple[Term, ...],
    layout: Layout,
    labels: np.ndarray,
    seed: int,
    method: str = "exact",
    dt: float | None = None,
    rows: int | None = None,
    cells: int | None = None,
) -> da.Array:
    """Return the solution under `terms`, lazily, as (members, components, size)."""
    chunks: dict = {"sample": rows or labels.size}
    initial: list[xr.DataArray | None] = [zero_modes(layout), *[None] * (ivp.width - 1)]
    for source in ivp.inputs:
        if source.term is None and source.field is not None:
            initial[source.component] = resized(source.field, layout)
        elif source.term is None:
            # The first component has the draws of `gaussian_field`, and the others their own.
            name = ivp.equation.components[source.component] if source.component else None
            powers = source.powers(layout.degrees, layout.dimension)
            initial[source.component] = gaussian_modes(
                powers, layout, Stream(seed, "field", name), labels, np.dtype(float), chunks
            )
    run = Run(
        ivp.equation, ivp.line, terms, None, seed, labels, method, dt, chunks=chunks, cells=cells
    )
    solved = [
        component.transpose("sample", ..., MODE).data for component in run.solve(initial, layout)
    ]
    return da.stack([data.reshape(labels.size, layout.size) for data in solved], axis=1)


def rows_per_block(values_each: int) -> int:
    """Return how many members of that many values make a block."""
    return max(1, limits.BLOCK_BYTES // (8 * values_each))


@dataclass(frozen=True, eq=False)
class Truncations(Batch):
    """Members, against themselves cut off at each of `lmaxes`."""

    members: np.ndarray
    layout: Layout
    lmaxes: np.ndarray

    def pairs(self) -> Iterator[Pair]:
        for lmax in self.lmaxes:
            cut = self.members.copy()
            cut[..., self.layout.offsets[lmax + 1] :] = 0
            yield self.members, cut, self.layout

    def differences(self) -> list[np.ndarray]:
        return [self.members]

    def project(self, others: list[np.ndarray]) -> np.ndarray:
        degrees = self.layout.sum_orders((self.members * others[0].conj()).real)
        return np.stack([degrees[..., lmax + 1 :].sum(axis=-1) for lmax in self.lmaxes], axis=-1)

    def lost(self) -> np.ndarray:
        return self.squares()


def truncations(
    ivp: InitialValueProblem, layout: Layout, lmaxes: np.ndarray, labels: np.ndarray, seed: int
) -> Iterator[Batch]:
    """Yield the exact solution of every member, a block at a time."""
    terms = tuple(source.term for source in ivp.inputs if source.term is not None)
    rows = rows_per_block(2 * ivp.width * layout.size)
    # One graph serves many blocks, so that the sampler's tables are made once for them.
    for first in range(0, labels.size, rows * _BLOCKS_PER_GRAPH):
        some = labels[first : first + rows * _BLOCKS_PER_GRAPH]
        members = solution(ivp, terms, layout, some, seed, rows=rows)
        for block in range(members.numblocks[0]):
            yield Truncations(members.blocks[block].compute(), layout, lmaxes)
