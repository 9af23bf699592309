"""A problem on the harmonics up to one lmax, in plain arrays, and its linear system.

With maps, M du = -K u dt + dL in Galerkin's form. The matrices are made only when they are asked
for, which a run does in a task of its own.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg, sparse

from sphxr.core import limits
from sphxr.core.layout import Layout
from sphxr.equations.heat import Medium
from sphxr.equations.terms import Fields, Model, Tendency
from sphxr.labels.timeline import Steps
from sphxr.linear.by_degree import ByDegree, side_by_side
from sphxr.linear.dense import DenseSystem, Doubling, Eigenmodes, covariance_of
from sphxr.linear.matrices import Basis, matrix_of
from sphxr.linear.system import Blocks
from sphxr.noise.source import Source
from sphxr.simulate.problem import InitialValueProblem
from sphxr.transforms.dealiased import ProductGrid
from sphxr.transforms.drivers import Driver, Setting


@dataclass(frozen=True, eq=False)
class Discretisation:
    """All that a scheme keeps of a problem. It pickles small, and has a deterministic name."""

    layout: Layout
    steps: Steps
    linear: tuple[ByDegree | Medium, ...]
    """The linear part: whole, or with maps one for each field."""
    tendencies: tuple[Tendency, ...]
    sources: tuple[Source, ...]
    grid: ProductGrid | None
    """For products, if anything couples the harmonics."""

    @property
    def by_degree(self) -> ByDegree | None:
        """The linear part with its noises, unless it has maps."""
        whole, *others = self.linear
        return None if others or isinstance(whole, Medium) else whole.fed(*self.feeds)

    @property
    def feeds(self) -> tuple[int, ...]:
        """The input of each source."""
        return tuple(source.input for source in self.sources)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of real entries in the state, and of inputs."""
        system, count = self.by_degree, len(self.linear)
        return (count, count) if system is None else system.noise_input.shape[1:]

    @property
    def is_complex(self) -> bool:
        """Whether the two entries are the parts of a complex number."""
        return self.by_degree is not None and self.by_degree.is_complex

    @property
    def is_graded(self) -> bool:
        """Whether the rates of one part differ too much for eigenvalues."""
        return any(_is_graded(part.speeds) for part in self.linear)

    @property
    def has_eigenmodes(self) -> bool:
        """Whether the dense matrix is symmetric, and its eigenvalues keep their digits.

        This goes by the terms, since a coupling between fields of other units may be of any size.
        """
        if self.is_graded or not all(tendency.is_symmetric for tendency in self.tendencies):
            return False
        if not self.tendencies and len(self.linear) == 1:
            return self.by_degree is None
        typical = side_by_side([part.averaged for part in self.linear])
        rates, gains = (np.einsum("lii->li", x) for x in (typical.drift, typical.noise_input))
        exchanges = [gains * tendency.strengths for tendency in self.tendencies]
        return bool(gains.min() > 0) and not _is_graded(np.abs([rates, *exchanges]))

    @property
    def is_linear(self) -> bool:
        """Whether the equation is linear, and its noise additive."""
        is_additive = all(source.is_additive for source in self.sources)
        return is_additive and all(tendency.is_linear for tendency in self.tendencies)

    @property
    def obstacle(self) -> str | None:
        """What keeps the exact method from the problem, if anything does."""
        if not all(source.is_additive for source in self.sources):
            return "a noise that is a function of the solution"
        found = [tendency.obstacle for tendency in self.tendencies]
        if self.grid is not None and any(s.has_jumps or not s.is_exact for s in self.sources):
            found.append("jumps together with maps or winds")
        return next(filter(None, found), None)

    def dense(self) -> DenseSystem:
        """Return the whole of a linear problem as one system, with a noise for each source."""
        system, noises = replace(self.factorised(), feeds=self.feeds), {}
        for index, source in enumerate(self.sources):
            if not source.is_gaussian:
                continue
            kicks = system.input(index)
            if source.scale is not None and self.grid is not None:
                scaling = partial(self.grid.weighted, weights=source.scale.weights)
                kicks = matrix_of(scaling, self.layout.size) @ kicks
            noises[index] = covariance_of(kicks, source.amplitudes.packed(self.layout))
        return replace(system, noises=noises)

    def factorised(self) -> DenseSystem:
        """Return the linear part together with the tendencies, which are linear, and no noises."""
        size, (entries, inputs) = self.layout.size, self.shape
        has_modes = self.has_eigenmodes
        bases, drifts = zip(
            *(x.coordinates(self.layout, has_modes) for x in self.linear), strict=True
        )
        basis, drift = Basis(*map(_joined, zip(*bases, strict=True))), _joined(drifts)
        if self.tendencies:
            moved = matrix_of(self._rates, inputs * size)
            drift = drift + basis.outward[:, : inputs * size] @ (moved @ basis.inputs)
        if sparse.issparse(drift) and entries == 1:
            return Eigenmodes(-drift.diagonal(), basis.inward, basis=basis, coefficients=size)
        return (Eigenmodes if has_modes else Doubling).of(basis, drift, size)

    def _rates(self, rows: np.ndarray) -> np.ndarray:
        assert self.grid is not None
        entries = rows.reshape(len(rows), -1, self.layout.size)
        fields = Fields.of(entries, self.is_complex, self.grid, True)
        rates = [fields.rates(tendency) for tendency in self.tendencies]
        return fields.projected(rates).reshape(rows.shape)


def _is_graded(rates: np.ndarray) -> bool:
    """Tell whether the least of some eigenvalues would be lost: all round as the largest does."""
    return bool(rates.any() and rates.max() > 1e9 * rates[rates > 0].min())


def _joined(blocks: Sequence[Blocks]) -> Blocks:
    if len(blocks) == 1:
        return blocks[0]
    return linalg.block_diag(*(x if isinstance(x, np.ndarray) else x.toarray() for x in blocks))


def discretise(
    problem: InitialValueProblem, layout: Layout, missing: str = "raise"
) -> tuple[Discretisation, list[Driver]]:
    """Tabulate a problem. Its scheme has to be given the fields of the drivers."""
    model, drives, line = problem.model, problem.drives, problem.timeline
    if layout.dimension != 2 and problem.has_products:
        raise ValueError(
            f"terms, maps and scaled noises are offered on S^2 alone, not on S^{layout.dimension}"
        )
    is_dense = problem.method == "exact" and problem.is_coupled
    if is_dense and any(drive.joint for drive in drives):
        raise NotExact("a joint spectrum together with maps or added terms")
    if is_dense and (what := _too_large(model, layout)):
        raise NotExact(what)
    factors = 3 if any(drive.is_coupled for drive in drives) else model.factors
    setting = Setting(layout, line, missing, factors, model.inputs)
    grid = setting.grid if problem.is_coupled else None
    if grid is not None:
        _ = grid.mesh  # refuses one that is past the limit
    sources = tuple(drive.source(setting) for drive in drives)
    steps = line.steps([drive.onset for drive in drives])
    for source, since in zip(sources, steps.since, strict=True):
        source.check(since[-1], layout)
    linear = () if model.memory else model.linear(setting)
    posed = Discretisation(layout, steps, linear, model.tendencies(setting), sources, grid)
    if is_dense and (what := posed.obstacle):
        raise NotExact(what)
    return posed, setting.drivers


def _too_large(model: Model, layout: Layout) -> str | None:
    """Return the obstacle if dense matrices are out of reach, which needs nothing tabulated."""
    k = len(model.parts) if model.has_maps else model.system([0], 2).size
    if k * layout.size <= limits.MAX_COUPLED:
        return None
    most = math.isqrt(limits.MAX_COUPLED // k) - 1
    return f"maps, terms or scaled noises at lmax={layout.lmax:,}, past the limit of lmax={most}"


class NotExact(ValueError):
    """The exact method cannot take a problem. The argument is the obstacle."""
