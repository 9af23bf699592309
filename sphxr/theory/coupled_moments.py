"""Second moments where maps or winds couple the harmonics, from the whole covariance matrix."""

from __future__ import annotations

import functools
from collections import defaultdict
from typing import Any

import numpy as np

from sphxr.core.layout import Layout
from sphxr.noise.wiener import Brownian
from sphxr.simulate.dense.algebra import Matrix
from sphxr.simulate.dense.system import System, gram
from sphxr.simulate.schemes import base
from sphxr.simulate.schemes.coupled import check_growth, rounded
from sphxr.theory.initial_value_problem import InitialValueProblem
from sphxr.theory.variance_maps import Squares


def coupled_moments(
    ivp: InitialValueProblem,
    posed: base.InitialValueProblem,
    layout: Layout,
    lag: float | None,
    with_map: bool,
) -> dict[str, np.ndarray]:
    """Return arrays over (time, component, l), and the packed `map` of the variance.

    The inputs of `ivp` begin with the noises, in the order of the sources of `posed`.
    """
    shape = ivp.line.labels.size, ivp.width
    is_noisy = any(isinstance(source, Brownian) for source in posed.sources)
    if not is_noisy and not any(source.variance for source in ivp.inputs):
        zeros = np.zeros((*shape, layout.lmax + 1))
        return dict.fromkeys(["variance", "covariance", "spread"], zeros) | {"map": zeros[..., :1]}
    system = System(posed)
    flow, grams = system.factorised()
    size, squares = layout.size, Squares(layout)
    outward = flow.basis.outward
    state = np.zeros(outward.shape)
    for source in ivp.inputs:
        if source.term is None and source.variance:
            rows = flow.basis.inward[source.component * size :][:size]
            state += gram(rows, layout.spread(np.sqrt(source.powers(layout.degrees, 2))))
    if system.is_complex:
        outward = outward[:, :size] + 1j * outward[:, size:]

    @functools.lru_cache(6)  # the months and a lag
    def transition(h: float, active: tuple[float, ...]) -> tuple[Matrix, np.ndarray]:
        sources = list(zip(grams.values(), active, strict=True))
        propagator, added = flow.transition(h, [g for g, on in sources if on == h])
        added += [flow.transition(on, [g])[1][0] for g, on in sources if 0 < on < h]
        return propagator, sum(added, np.zeros(state.shape))

    def over(h: float, since: np.ndarray) -> tuple[Matrix, np.ndarray]:
        return transition(rounded(h), tuple(rounded(on) for on in np.clip(since, 0, h)))

    def by_degree(left: Matrix, right: Matrix) -> np.ndarray:
        diagonal = (left.conj() * right).sum(axis=0).reshape(-1, size)
        return layout.sum_orders(diagonal) / layout.counts

    found: dict[str, list[Any]] = defaultdict(list)
    since = np.reshape([ivp.since(ivp.inputs[index]) for index in grams], (-1, shape[0]))
    for h, on in zip(ivp.line.lengths, since.T, strict=True):
        with np.errstate(over="ignore", invalid="ignore"):
            propagator, added = over(h, on)
            state = propagator.T @ state @ propagator + added
        check_growth(state)
        half = state @ outward
        found["variance"].append(by_degree(half, outward).real.clip(0))
        if with_map:
            parts = (slice(i * size, (i + 1) * size) for i in range(ivp.width))
            blocks = ((outward[:, part].conj().T @ half[:, part]).real for part in parts)
            found["map"].append([squares.of_matrix(block) for block in blocks])
        if lag is not None:
            propagator, added = over(lag, on + lag)
            later = propagator @ outward
            change = later - outward
            spread = by_degree(state @ change, change) + by_degree(added @ outward, outward)
            found["covariance"].append(by_degree(half, later))
            found["spread"].append(spread.real.clip(0))
    return {name: np.array(values) for name, values in found.items()}
