"""Runs of an exponential method at several steps, on one realisation of the noise.

All of them draw on the cells of the finest. Exact draws add up to an exact draw, so each run
has the very law that `evolve` gives it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import dask
import numpy as np

from sphxr.core.layout import Layout
from sphxr.equations import Advection
from sphxr.equations.base import modes_of
from sphxr.equations.heat import has_maps
from sphxr.equations.terms import added_terms, linear_part
from sphxr.labels import times as clock
from sphxr.labels.maps import is_map
from sphxr.labels.valid_time import over_time
from sphxr.noise import Forcing
from sphxr.noise.base import Term
from sphxr.noise.scaled import scale_of, unscaled
from sphxr.simulate.drivers import during
from sphxr.simulate.schemes.integrators import INTEGRATORS
from sphxr.theory.coupling import Runs
from sphxr.theory.error_measure import ErrorMeasure
from sphxr.theory.initial_value_problem import InitialValueProblem
from sphxr.theory.monte_carlo import Batch
from sphxr.theory.samples import rows_per_block, solution
from sphxr.transforms.winds import Winds

_MAX_CELLS = 2**20


def random_terms(terms: Sequence[Term]) -> list[Term]:
    """Return the noises that are not forcing."""
    return [term for term in terms if not isinstance(unscaled(term), Forcing)]


def stepped_runs(
    ivp: InitialValueProblem,
    terms: tuple[Term, ...],
    method: str,
    levels: Sequence[tuple[int, int]],
    finest: int,
    labels: np.ndarray,
    seed: int,
) -> Iterator[Batch]:
    """Yield the `levels`, each an lmax and a count of steps, beside `finest` steps at that lmax."""
    cells = None
    if random_terms(terms):
        cells = math.lcm(finest, *(count for _, count in levels)) * INTEGRATORS[method].parts
        if cells > min(_MAX_CELLS, 64 * finest):
            raise ValueError(
                f"to share their noise, these steps would cut the time into {cells:,} parts; "
                "choose steps that are multiples of one another, such as time / 2**k"
            )
    wanted = list(dict.fromkeys([*levels, *((lmax, finest) for lmax, _ in levels)]))
    layouts = {lmax: Layout(lmax, ivp.dimension) for lmax, _ in levels}
    rows = rows_per_block(8 * ivp.width * layouts[max(layouts)].size)
    for first in range(0, labels.size, rows):
        some, length = labels[first : first + rows], float(ivp.line.elapsed[0])
        lazy = (
            solution(ivp, terms, layouts[lmax], some, seed, method, length / count, cells=cells)
            for lmax, count in wanted
        )
        runs = dict(zip(wanted, dask.compute(*lazy), strict=True))
        yield Runs([(runs[lmax, finest], runs[lmax, n], layouts[lmax]) for lmax, n in levels])


def predicted_order(
    ivp: InitialValueProblem,
    terms: Sequence[Term],
    method: str,
    measure: ErrorMeasure,
    steps: np.ndarray,
    lmaxes: np.ndarray,
) -> float:
    """Return the order as dt falls at one lmax: NaN unless the steps resolve all its degrees."""
    linear, noises = linear_part(ivp.equation), random_terms(terms)
    if linear is ivp.equation and not any(map(scale_of, terms)):
        return math.nan  # the linear part alone has no error, or one that depends on its maps
    if has_maps(linear) or np.ptp(lmaxes):
        return math.nan
    if modes_of(linear, np.arange(lmaxes[0] + 1), ivp.dimension).speeds.max() * steps.min() > 1:
        return math.nan
    if not noises:
        order = INTEGRATORS[method].order
        return math.nan if order > 1 and _has_kink_within(ivp, terms, steps) else float(order)
    is_additive = all(is_map(by) for term in noises for by in scale_of(term))
    if measure.kind in ("strong", "max", "path"):
        return 1.0 if is_additive else 0.5
    # The fourth-order stages see additive noise halfway, and gain on that.
    return 1.0 if not is_additive or INTEGRATORS[method].order == 1 else math.nan


def _has_kink_within(ivp: InitialValueProblem, terms: Sequence[Term], steps: np.ndarray) -> bool:
    """Tell whether a forcing sets in, or winds or a forcing turn, in the middle of a step."""
    line, added = ivp.line, added_terms(ivp.equation)
    onsets = (line.locate("onset", term.onset) for term in terms if term.onset is not None)
    kinks = [float(clock.between(line.start, onset)) for onset in onsets]
    fields = [Winds.of(term.winds).u for term in added if isinstance(term, Advection)]
    fields += [term.field for term in map(unscaled, terms) if isinstance(term, Forcing)]
    for series in map(over_time, fields):
        if series.sizes.get("time", 1) > 1:
            knots = during(series, line, "the series")[1]
            kinks.extend(knots.times - knots.edges[0])
    counts = np.divide.outer([time for time in kinks if 0 < time < line.elapsed[0]], steps)
    return bool(np.any(np.abs(counts - counts.round()) > 1e-6))
