"""Exact sampling of linear equations whose maps or winds couple the harmonics."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Sequence

import numpy as np

from sphxr.random.stream import normals
from sphxr.simulate.dense.algebra import Matrix, panels, product
from sphxr.simulate.dense.flows import Flow
from sphxr.simulate.dense.system import System
from sphxr.simulate.schemes.base import InitialValueProblem, Scheme
from sphxr.simulate.schemes.pieces import Pieces

_SHARED_BYTES = 2**30  # of the matrices that are kept for the most common lengths of step
_FEW = 32  # without noise, a length that is taken no more often is not worth a matrix

State = tuple[np.ndarray, np.ndarray | None]
"""The solution, and the same in the flow's coordinates, so that chunks add no rounding."""


def rounded(length: float) -> float:
    """Return a length to 12 digits, so that steps which differ by rounding share a covariance."""
    return float(f"{length:.11e}")


def check_growth(values: np.ndarray) -> None:
    """Refuse what has overflowed."""
    if not np.isfinite(values).all():
        raise ValueError(
            "the solution outgrows the largest float; check the signs and units of the equation, "
            "add diffusion if the winds converge, or stop earlier"
        )


class CoupledScheme(Scheme):
    """x ← x exp(T h) plus what the sources add, in the coordinates of a `Flow`.

    One factorisation serves every h. A noise also needs the root of its covariance for each
    distinct h, of which calendar months have four.
    """

    flow: Flow
    grams: dict[int, np.ndarray]
    propagators: dict[float, tuple[float, Matrix]]
    roots: dict[tuple[int, float], Matrix]

    def __init__(self, ivp: InitialValueProblem) -> None:
        self.system, self.steps, self.knots = System(ivp), ivp.steps, dict(ivp.knots)
        self.size, self.is_complex = self.system.size, self.system.is_complex

    def prepared(self) -> CoupledScheme:
        ready, steps = copy.copy(self), self.steps
        ready.flow, ready.grams = self.system.factorised()
        ready.propagators, ready.roots = {}, {}
        each = 8 * (self.size * self.system.layout.size) ** 2 * (1 + len(ready.grams))
        counts = Counter(map(rounded, steps.lengths[steps.lengths > 0]))
        for h, count in counts.most_common(max(4, _SHARED_BYTES // each)):
            if ready.grams or count > _FEW:
                propagator, roots = ready._transition(h, list(ready.grams))
                ready.propagators[h] = h, panels(propagator)
                ready.roots.update(((index, h), panels(root)) for index, root in roots.items())
        if len(ready.propagators) < len(counts) or len(ready.grams) < len(steps.active):
            with np.errstate(over="ignore", invalid="ignore"):
                ready.flow = ready.flow.reaching(steps.lengths.max())
        return ready

    def start(self, initial: np.ndarray) -> State:
        return initial.reshape(len(initial), -1), None

    def advance(
        self, state: State, span: slice, inputs: Sequence[np.ndarray]
    ) -> tuple[State, np.ndarray]:
        (u, x), outward = state, panels(self.flow.basis.outward)
        # A cluster that loses a worker factorises again, and may then find other eigenvectors.
        if x is None or not np.array_equal(product(x, outward), u):
            x = product(u, self.flow.basis.inward)
        block = np.zeros((span.stop - span.start, *x.shape))
        with np.errstate(over="ignore", invalid="ignore"):
            for index, rows in enumerate(inputs):
                add = self._add_noise if index in self.grams else self._add_forcing
                add(block, index, span, rows)
            for values, h in zip(block, self.steps.lengths[span], strict=True):
                values += self.flow.stepped(x, h, self.propagators.get(rounded(h))) if h else x
                x = values
        solution = product(block, outward)
        check_growth(solution)
        return (solution[-1].copy(), x.copy()), solution.reshape(*block.shape[:2], self.size, -1)

    def _transition(self, h: float, sources: list[int]) -> tuple[Matrix, dict[int, np.ndarray]]:
        with np.errstate(over="ignore", invalid="ignore"):
            propagator, covariances = self.flow.transition(h, [self.grams[i] for i in sources])
        for covariance in covariances:
            check_growth(covariance)
        return propagator, dict(zip(sources, map(self.flow.root, covariances), strict=True))

    def _add_noise(self, block: np.ndarray, index: int, span: slice, keys: np.ndarray) -> None:
        active = np.array([rounded(h) for h in self.steps.active[index, span]])
        size = self.system.layout.size
        for h in np.unique(active[active > 0]).tolist():
            root = self.roots.get((index, h))
            if root is None:
                root = self._transition(h, [index])[1][index]
            steps = np.flatnonzero(active == h)
            draws = np.empty((steps.size, keys.size, self.size, size))
            for values, number in zip(draws, self.steps.numbers[span][steps], strict=True):
                for slot in range(self.size):
                    values[:, slot] = normals(keys, size, step=number, slot=slot)
            block[steps] += product(draws.reshape(steps.size, keys.size, -1), root)

    def _add_forcing(self, block: np.ndarray, index: int, span: slice, fields: np.ndarray) -> None:
        active, flow = self.steps.active[index, span], self.flow
        if index not in self.knots:
            shared = fields[:1] if (fields == fields[0]).all() else fields
            widths, which = np.unique(active, return_inverse=True)
            rates = np.repeat(product(shared, flow.basis.inputs)[None], widths.size, axis=0)
            block += flow.forced(rates, 0 * rates, widths, 0 * widths)[which]
        elif active.any():
            pieces = Pieces.of(self.knots[index], span, active)
            first, change = pieces.rates(product(fields, flow.basis.inputs))
            effects = flow.forced(first, change, pieces.widths, pieces.lags)
            for step, effect in zip(pieces.steps, effects, strict=True):
                block[step] += effect
