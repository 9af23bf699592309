"""Errors estimated from coupled samples, which arrive in batches and are never kept."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from sphxr.core import checks, limits
from sphxr.core.layout import Layout
from sphxr.lazy.schedulers import PASSING, load, progress_bar
from sphxr.random.stream import Stream
from sphxr.simulate.fields import GaussianFields
from sphxr.simulate.run import Run
from sphxr.theory.convergence.study import ErrorMeasure, Estimate
from sphxr.theory.means import initial_fields
from sphxr.theory.superposition import Superposition
from sphxr.transforms.coefficients import MODE, unpacked
from sphxr.transforms.expansion import synthesise

_PROBES = 8

_BLOCKS_PER_GRAPH = 128

Pair = tuple[np.ndarray, np.ndarray, Layout]
"""A reference and its approximation, packed as (members, components, size)."""

Level = tuple[int, float | None]
"""An lmax and a dt."""


def inner(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return real inner products along the last axis."""
    return np.einsum("...i,...i->...", first, second.conj()).real


class Batch(ABC):
    """Some members, at every level of a study. Results are (members, components, levels)."""

    @abstractmethod
    def pairs(self) -> Iterator[Pair]:
        """Yield the reference and the approximation of each level."""

    def differences(self) -> list[np.ndarray]:
        """Return arrays that hold the differences of all levels, for `project`."""
        return [reference - approximation for reference, approximation, _ in self.pairs()]

    def project(self, others: list[np.ndarray]) -> np.ndarray:
        """Return the inner products of each level's difference with arrays like `differences`."""
        return np.stack(list(map(inner, self.differences(), others)), axis=-1)

    def squares(self) -> np.ndarray:
        """Return the squared norms of the differences."""
        return self.project(self.differences())

    def lost(self) -> np.ndarray:
        """Return the differences of the squared norms."""
        return np.stack([inner(a - b, a + b) for a, b, _ in self.pairs()], axis=-1)


@dataclass(frozen=True, eq=False)
class Runs(Batch):
    """Members under a reference and under each scheme."""

    levels: list[Pair]

    def pairs(self) -> Iterator[Pair]:
        return iter(self.levels)


def solution(ivp: Superposition, run: Run) -> da.Array:
    """Return a run from the initial values of `ivp`, lazily, as (members, components, size)."""
    layout, initial = run.layout, initial_fields(ivp, run.layout)
    for source in ivp.inputs:
        if source.drive is None and source.field is None:
            # The first component has the draws of `gaussian_field`, and the others their own.
            name = ivp.equation.components[source.component] if source.component else None
            powers = source.powers(layout.degrees, layout.dimension)
            draws = GaussianFields(layout, Stream(run.seed, "field", name), run.samples, run.chunks)
            initial[source.component] = draws.independent(powers)
    solved = (component.transpose("sample", ..., MODE).data for component in run.solve(initial))
    return da.stack([data.reshape(-1, layout.size) for data in solved], axis=1)


def in_blocks(labels: np.ndarray, rows: int) -> list[np.ndarray]:
    """Return the labels of members, so many at a time."""
    return np.split(labels, range(rows, labels.size, rows))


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
    ivp: Superposition, layout: Layout, lmaxes: np.ndarray, labels: np.ndarray, seed: int
) -> Iterator[Batch]:
    """Yield the exact solution of every member, a block at a time."""
    rows = rows_per_block(2 * ivp.width * layout.size)
    # One graph serves many blocks, so that the sampler's tables are made once for them.
    for some in in_blocks(labels, rows * _BLOCKS_PER_GRAPH):
        members = solution(ivp, Run(ivp.problem, layout, seed, some, {"sample": rows}))
        for block in range(members.numblocks[0]):
            yield Truncations(members.blocks[block].compute(), layout, lmaxes)


def estimate(
    batches: Callable[[], Iterator[Batch]], measure: ErrorMeasure, beyond: np.ndarray | float = 0.0
) -> Estimate:
    """Average over `batches`. `beyond` is the squared error of degrees that are not sampled."""
    kind, weak = measure.kind, _TestFunction(measure.function) if measure.function else None
    # The norm of a sample mean is too large by its noise. Products of different members are
    # not, and a first pass gives the sum that each member is multiplied with.
    totals, members = _totals(_shown(batches(), measure)) if kind == "mean" else ([], 0)
    statistics: dict[str, Callable[[Batch], np.ndarray]] = {
        "strong": lambda batch: batch.squares() + beyond,
        "second_moment": lambda batch: batch.lost() + beyond,
        "path": lambda batch: np.sqrt(batch.squares() + beyond),
        "max": _squared_maxima,
        "mean": lambda batch: (batch.project(totals) - batch.squares()) / (members - 1) + beyond,
    }
    statistic = weak or statistics[kind]
    mean, covariance = _mean_and_covariance(map(statistic, _shown(batches(), measure)))
    if kind == "mean":
        covariance = covariance * (2 * (members - 1) / (members - 2)) ** 2  # the jackknife's
    if kind in ("second_moment", "weak", "path"):
        error, slope = np.abs(mean), np.where(mean < 0, -1.0, 1.0)
    else:
        error = np.sqrt(np.maximum(mean, 0))
        # The root is not linear within a standard error of zero.
        floor = np.sqrt(np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1)))
        scale = np.fmax(2 * error, floor)
        slope = 1 / np.where(scale > 0, scale, 1)
    gain = error / np.where(weak.lost, np.abs(weak.lost), np.nan) if weak else 1.0
    return Estimate(error, covariance * slope[:, :, None] * slope[:, None, :], gain)


def _shown(batches: Iterator[Batch], measure: ErrorMeasure) -> Iterator[Batch]:
    """Yield the batches, and count their members in a progress bar."""
    total = 1 if measure.labels is None else measure.labels.size
    with progress_bar(None, "members", total, unit="", unit_scale=False, **PASSING) as tick:
        for batch in batches:
            yield batch
            tick(len(next(iter(batch.pairs()))[0]))


def estimate_by_runs(
    ivp: Superposition, measure: ErrorMeasure, pairs: Sequence[tuple[Level, Level]]
) -> Estimate:
    """Return errors that have no closed form, from a reference and an approximation for each."""
    measure.check(ivp)
    if (members := measure.labels) is not None:
        return estimate(partial(_runs, ivp, pairs, members, measure.seed), measure)
    if any(source.drive or source.spectrum is not None for source in ivp.inputs):
        raise ValueError(
            f"method={ivp.problem.method!r} has no closed form here; pass samples= for Monte Carlo"
        )
    # Without randomness, the error of the mean is that of the one run.
    measure = replace(measure, kind="strong") if measure.kind == "mean" else measure
    return Estimate(estimate(partial(_runs, ivp, pairs, np.zeros(1, np.int64), 0), measure).error)


def _runs(
    ivp: Superposition, pairs: Sequence[tuple[Level, Level]], labels: np.ndarray, seed: int
) -> Iterator[Batch]:
    """Yield the runs of the `pairs`. An approximation is padded to the lmax of its reference."""
    layouts = {level: Layout(level[0], ivp.dimension) for pair in pairs for level in pair}
    # Steps that are too long for the highest degrees would pass for fast convergence in lmax.
    checked = {fine for fine, coarse in pairs if fine[0] > coarse[0]}
    rows = rows_per_block(8 * ivp.width * max(layout.size for layout in layouts.values()))
    for some in in_blocks(labels, rows):
        lazy = []
        for level, layout in layouts.items():
            run = Run(replace(ivp.problem, dt=level[1]), layout, seed, some, {"sample": -1})
            lazy.append(solution(ivp, replace(run, is_checked=level in checked)))
        runs, checked = dict(zip(layouts, load(lazy, "stepping"), strict=True)), set()
        yield Runs([(runs[a], _padded(runs[b], layouts[a]), layouts[a]) for a, b in pairs])


def _padded(run: np.ndarray, layout: Layout) -> np.ndarray:
    return np.pad(run, ((0, 0), (0, 0), (0, layout.size - run.shape[-1])))


def _totals(batches: Iterator[Batch]) -> tuple[list[np.ndarray], int]:
    totals: list[np.ndarray] = []
    members = 0
    for batch in batches:
        differences = batch.differences()
        sums = [difference.sum(axis=0) for difference in differences]
        totals = [a + b for a, b in zip(totals, sums, strict=True)] if totals else sums
        members += len(differences[0])
    return totals, members


def _mean_and_covariance(statistics: Iterator[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of the members, and the covariance of that mean: NaN for one member."""
    count, (origin, total, products) = 0, np.zeros((3, 1))
    with np.errstate(invalid="ignore"):  # a divergent tail is infinite in every member
        for values in statistics:
            # Sums about the first member do not cancel.
            origin = origin if count else values[0]
            centred = np.where(np.isinf(origin), 0.0, values - origin)
            count, total = count + len(values), total + centred.sum(axis=0)
            products = products + np.einsum("rci,rcj->cij", centred, centred)
    products = products - total[:, :, None] * total[:, None, :] / count
    return origin + total / count, products / (count * (count - 1) or np.nan)


def _squared_maxima(batch: Batch) -> np.ndarray:
    maxima = []
    for reference, approximation, layout in batch.pairs():
        modes = xr.DataArray(reference - approximation, dims=("sample", "component", MODE))
        maxima.append(np.abs(synthesise(modes, layout).values).max(axis=(-2, -1)))
    return np.stack(maxima, axis=-1) ** 2


@dataclass(eq=False)
class _TestFunction:
    """φ(reference) - φ(approximation), for a φ that may or may not take many members at once."""

    function: Callable[[xr.DataArray], object]
    takes_many: bool | None = None
    lost: np.ndarray | float = 0.0
    """The sum so far of the differences of the squared norms; NaN unless φ depends on these."""
    probed: int = 0

    def __call__(self, batch: Batch) -> np.ndarray:
        differences, last, known = [], None, np.empty(0)
        for reference, approximation, layout in batch.pairs():
            if reference is not last:
                last, known = reference, self._values(reference, layout)
            differences.append(known - self._values(approximation, layout))
        self.lost = self.lost + batch.lost().sum(axis=0)
        if self.probed < _PROBES:
            reference, _, layout = max(batch.pairs(), key=lambda pair: pair[2].lmax)
            is_radial = self._is_radial(reference[: _PROBES - self.probed], layout)
            self.lost = np.where(is_radial[:, None], self.lost, np.nan)
            self.probed += len(reference)
        return np.stack(differences, axis=-1)

    def _is_radial(self, members: np.ndarray, layout: Layout) -> np.ndarray:
        """Tell for each component whether other fields of the same norms have the same φ."""
        others = np.random.default_rng(self.probed).normal(size=members.shape)
        others *= np.sqrt(inner(members, members) / inner(others, others))[..., None]
        with np.errstate(all="ignore"):
            turned = self._values(others.astype(members.dtype), layout)
        return np.isclose(turned, self._values(members, layout), rtol=1e-9, atol=0).all(axis=0)

    def _values(self, packed: np.ndarray, layout: Layout) -> np.ndarray:
        columns = []
        for component in packed.swapaxes(0, 1):
            members = unpacked(xr.DataArray(component, dims=("sample", MODE)), layout)
            if self.takes_many is None and len(members) > 1:
                self.takes_many = self._keeps_members_apart(members)
            if self.takes_many:
                columns.append(np.asarray(self.function(members), np.float64))
            else:
                columns.append(np.array([self._one(member) for member in members]))
        return np.stack(columns, axis=-1)

    def _one(self, member: xr.DataArray) -> float:
        result = self.function(member)
        value = np.asarray(result)
        if value.shape or value.dtype.kind not in "biuf":
            raise TypeError(
                "a test function must turn coefficients into one real number, such as "
                f"lambda u: u.sphere.norm() ** 3, but gave {checks.describe(result)}"
            )
        return float(value)

    def _keeps_members_apart(self, members: xr.DataArray) -> bool:
        ends = [self._one(members[0].copy()), self._one(members[-1].copy())]
        try:
            result = self.function(members.copy())
        except (TypeError, ValueError, IndexError):
            return False
        if not isinstance(result, xr.DataArray | xr.Variable) or result.dims != ("sample",):
            return False
        return np.allclose(result.values[[0, -1]], ends, rtol=1e-12, atol=0)
