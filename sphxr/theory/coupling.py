"""Euler runs of different steps, and the exact solution, on one realisation of the noise.

Jumps have the same times and sizes under every method, so those runs are coupled as they are.
Wiener and normal inverse Gaussian noises are drawn on the steps of all schemes together, as
`noise.path` draws them, and each scheme weighs those increments. The exact solution is their
conditional mean plus an independent Gaussian for what happens within the finest steps.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import dask
import numpy as np

from sphxr.core.layout import Layout
from sphxr.equations import Heat
from sphxr.equations.modes import mean_decay
from sphxr.labels.timeline import timeline
from sphxr.noise import NormalInverseGaussian, Wiener
from sphxr.noise.amplitudes import SpectralTerm, amplitudes_of
from sphxr.noise.base import source_of
from sphxr.random.stream import Stream, normals
from sphxr.simulate.ensemble import ensemble
from sphxr.simulate.run import Run
from sphxr.simulate.schemes.base import InitialValueProblem as Stepped
from sphxr.simulate.schemes.euler import EulerScheme
from sphxr.theory.euler_error import Stepping, common_grid, scatter
from sphxr.theory.initial_value_problem import InitialValueProblem
from sphxr.theory.monte_carlo import Batch, Pair, inner
from sphxr.theory.samples import rows_per_block, solution

_MAX_DRAWS = 10**12
_LEAST_STEPS_PER_BLOCK = 32


@dataclass(frozen=True, eq=False)
class Runs(Batch):
    """Members under a reference and under each scheme."""

    levels: list[Pair]

    def pairs(self) -> Iterator[Pair]:
        return iter(self.levels)

    def differences(self) -> list[np.ndarray]:
        return [reference - approximation for reference, approximation, _ in self.levels]

    def project(self, others: list[np.ndarray]) -> np.ndarray:
        return np.stack(list(map(inner, self.differences(), others)), axis=-1)


def coupled_runs(
    ivp: InitialValueProblem,
    schemes: Sequence[Stepping],
    finer: Stepping | None,
    labels: np.ndarray,
    seed: int,
) -> Iterator[Batch]:
    """Yield all schemes beside the exact solution, or beside a `finer` one of the highest lmax."""
    layouts = [Layout(scheme.degrees.size - 1, ivp.dimension) for scheme in schemes]
    top = max(layouts, key=lambda layout: layout.lmax)
    driven = [p for p in ivp.inputs if isinstance(p.term, Wiener | NormalInverseGaussian)]
    others = tuple(p.term for p in ivp.inputs if p.term is not None and p not in driven)
    # From here on time is a number that counts from the start.
    length = schemes[0].length
    terms = [
        dataclasses.replace(source.term, onset=length - float(ivp.since(source)[0]))  # type: ignore[type-var]
        for source in driven
    ]
    path = _Path(terms, top, schemes, finer, seed, labels.size) if terms else None  # type: ignore[arg-type]
    method = "backward-euler" if schemes[0].rule.backward else "forward-euler"
    plans = [("exact", None) if finer is None else (method, float(finer.h))]
    plans += [(method, float(scheme.h)) for scheme in schemes]

    rows = rows_per_block(top.size * max(len(plans), _LEAST_STEPS_PER_BLOCK if path else 0))
    for first in range(0, labels.size, rows):
        some = labels[first : first + rows]
        runs = [np.zeros((some.size, 1, layout.size)) for layout in (top, *layouts)]
        if len(driven) < len(ivp.inputs):
            lazy = (
                solution(ivp, others, layout, some, seed, *plan)
                for layout, plan in zip((top, *layouts), plans, strict=True)
            )
            runs = list(dask.compute(*lazy))
        if path is not None:
            sums = path.sums(some)
            runs = [run + sums[i, :, None, : run.shape[-1]] for i, run in enumerate(runs)]
        yield Runs(
            [
                (runs[0][..., : layout.size], run, layout)
                for run, layout in zip(runs[1:], layouts, strict=True)
            ]
        )


class _Path:
    """Noises with a draw in every step, and what the reference and the schemes make of them."""

    def __init__(
        self,
        terms: list[SpectralTerm],
        layout: Layout,
        schemes: Sequence[Stepping],
        finer: Stepping | None,
        seed: int,
        members: int,
    ) -> None:
        self.terms, self.layout, self.schemes, self.finer = terms, layout, schemes, finer
        counts = [scheme.count for scheme in (*schemes, finer) if scheme is not None]
        if (draws := max(counts) * layout.size * members) > _MAX_DRAWS:
            raise ValueError(
                f"this study takes {draws:.3g} random numbers, past the limit of "
                f"{_MAX_DRAWS:.0e}; use larger steps or a lower lmax, or leave samples= out "
                "for the closed form"
            )
        line = timeline(common_grid(counts) * schemes[0].length)
        self.steps = line.steps([term.onset for term in terms])
        self.sources = tuple(source_of(term, layout) for term in terms)
        self.streams = Run(Heat(0), line, tuple(terms), seed=seed).streams()
        self.unseen = [Stream(seed, f"within steps/{index}") for index in range(len(terms))]
        self.drawer = EulerScheme(Stepped(Heat(0), layout, self.sources, self.steps), False)
        self.modes = max(schemes, key=lambda scheme: scheme.degrees.size).rule.modes

    def sums(self, labels: np.ndarray) -> np.ndarray:
        """Return the reference and then each scheme, from zero: (runs, members, size)."""
        layout, rows, steps = self.layout, ensemble(labels), self.steps
        sums = np.zeros((1 + len(self.schemes), labels.size, layout.size))
        length = rows_per_block(max(sums[0].size, len(sums) * (layout.lmax + 1)))
        offsets = layout.offsets
        for index, (source, active) in enumerate(zip(self.sources, steps.active, strict=True)):
            keys, unseen = rows.keys(self.streams[index]), np.zeros(layout.lmax + 1)
            for first in range(0, active.size, length):
                span = slice(first, min(first + length, active.size))
                block = np.zeros((span.stop - first, labels.size, 1, layout.size))
                source.add_to(block, self.drawer.response(span, np.array(active[span])), keys)
                weights, variance = self._weights(span, active[span])
                unseen += variance
                for l, of_degree in enumerate(weights):
                    orders = slice(offsets[l], offsets[l + 1])
                    by_member = block[:, :, 0, orders].swapaxes(0, 1)
                    sums[..., orders] += (of_degree @ by_member).swapaxes(0, 1)
            if self.finer is None:
                size = amplitudes_of(self.terms[index].spectrum, layout).packed(layout)
                draws = normals(rows.keys(self.unseen[index]), layout.size)
                sums[0] += size * layout.spread(np.sqrt(unseen)) * draws
        return sums

    def _weights(self, span: slice, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the increments' weights (degrees, runs, steps), and the variance they miss."""
        ages = self.steps.elapsed[-1] - self.steps.elapsed[span]
        middles = ages + self.steps.lengths[span] / 2
        weights = np.zeros((self.layout.lmax + 1, 1 + len(self.schemes), ages.size))
        for index, scheme in enumerate(self.schemes, 1):
            weights[: scheme.degrees.size, index] = scheme.weights(middles)
        if self.finer is not None:
            weights[:, 0] = self.finer.weights(middles)
            return weights, np.zeros(len(weights))
        rates = self.modes.rates[:, None]
        left = self.modes.gains[:, None] * np.exp(-rates * ages)
        weights[:, 0] = left * mean_decay(rates * active)
        return weights, (left**2 * scatter(rates * active)) @ active
