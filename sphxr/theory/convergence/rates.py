"""The orders of convergence that the theorems give, and where they hold.

An input whose spectrum decays like l^-α gives the solution a spectrum like l^-(α + s), where
s is the smoothing of the equation. On S^n the tail past lmax then has the order
(α + s - n) / 2. Infinity stands for "faster than any power", and NaN for "not known".
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from sphxr.equations.base import is_plain
from sphxr.equations.fractional.diffusion import FractionalDiffusion
from sphxr.equations.heat import Heat
from sphxr.equations.relaxation import Relaxation
from sphxr.equations.schrodinger import Schrodinger
from sphxr.equations.wave import Wave
from sphxr.labels import times as clock
from sphxr.labels.valid_time import over_time
from sphxr.noise.laws import Input
from sphxr.simulate.problem import InitialValueProblem
from sphxr.simulate.schemes.stepped import INTEGRATORS
from sphxr.spectra.base import decay
from sphxr.theory.convergence.study import ErrorMeasure, fitted_order
from sphxr.theory.convergence.truncation import contributions
from sphxr.theory.superposition import Superposition
from sphxr.transforms.drivers import during

_KNOWN = (Heat, Wave, Schrodinger, FractionalDiffusion, Relaxation)
# A logarithm, as in the borderline cases of the theorems, takes up to this much off a slope.
_SLACK = 0.2
# A reference of twice the highest degree, as in the literature, adds up to this much.
_SLACK_OF_REFERENCE = 0.25


def of_truncation(
    ivp: Superposition, measure: ErrorMeasure, lmaxes: np.ndarray, reference: int | None
) -> np.ndarray:
    """Return, for each component, the order of the input that dominates the finest error."""
    equation, top = ivp.equation, reference or math.inf
    timescale = getattr(equation, "timescale", 0)
    if (
        not any(isinstance(equation, kind) and is_plain(equation, kind) for kind in _KNOWN)
        or callable(timescale)
        or np.ndim(timescale)
        or not _has_theorem(ivp, measure)
    ):
        return np.full(ivp.width, math.nan)
    lmax = int(lmaxes.max(where=lmaxes < top, initial=0))
    variances, means = contributions(ivp, int(min(2 * lmax + 1, top)))
    sizes, orders = [], []
    for source, variance, mean in zip(ivp.inputs, variances, means, strict=True):
        for size, of_mean in [(mean, True), (variance, False)][: 1 + (measure.kind != "mean")]:
            sizes.append(size[lmax + 1 :].sum(axis=0))
            orders.append(_order(ivp, source, _smoothing(ivp, source, lmax, of_mean)))
    return measure.power * np.array(orders)[np.argmax(sizes, axis=0), np.arange(ivp.width)]


def of_euler(
    ivp: Superposition, measure: ErrorMeasure, steps: np.ndarray, lmaxes: np.ndarray
) -> np.ndarray:
    """Return the order in dt, which is 1 unless ever more degrees add to the error."""
    equation = ivp.equation
    if not _has_theorem(ivp, measure):
        return np.array([math.nan])
    if not (isinstance(equation, Heat) and is_plain(equation, Heat) and equation.diffusivity):
        fastest = [ivp.decay_rates(np.arange(lmax + 1.0)).max() for lmax in lmaxes]
        return np.array([1.0 if np.ptp(fastest) == 0 else math.nan])
    # The degrees up to lmax count, as far as a step resolves them. Their highest decay rate
    # grows like dt^-growth: 0 for a fixed lmax, and 1 for one that keeps up with the steps.
    growth, s, finest = 1.0, 2 * equation.order, steps.argmin()
    if ivp.decay_rates(lmaxes + 1.0)[finest] * steps[finest] < 1:
        growth = round(-s * fitted_order(np.log(steps), lmaxes + 0.5), 1)
    order = np.ones(1)
    for source in _acting(ivp):
        if growth and source.drive is not None and source.variance and measure.kind != "mean":
            order = np.minimum(order, 1 - growth * (1 - measure.power * _order(ivp, source, s) / s))
    return order


def where_set_in(
    orders: np.ndarray,
    measure: ErrorMeasure,
    closed_form: Callable[[int | None], np.ndarray],
    reference: int | None,
    log_sizes: list[np.ndarray],
) -> np.ndarray:
    """Return `orders`, with NaN where the levels of a study lie outside their regime.

    A theorem is about a limit. Short of it lie the knee of a spectrum, the crossover between
    two inputs or regimes, and resonances, all of which bend the closed form of the error.
    `log_sizes` holds the ways to size the levels, which the theorem does not tell apart.
    """
    orders = np.where((orders > 0) & (orders < math.inf), orders, math.nan)
    slacks: dict[int | None, np.ndarray | float] = {None: np.clip(orders / 2, _SLACK / 2, _SLACK)}
    slacks.setdefault(reference, _SLACK_OF_REFERENCE * measure.power)
    for against, slack in slacks.items():
        if np.isfinite(orders).any():
            slopes = [[fitted_order(x, row) for row in closed_form(against)] for x in log_sizes]
            holds = (np.min(slopes, 0) - slack <= orders) & (orders <= np.max(slopes, 0) + slack)
            orders = np.where(holds, orders, math.nan)
    return orders


def _acting(ivp: Superposition) -> list[Input]:
    return [source for source in ivp.inputs if ivp.since(source)[0] > 0]


def _has_theorem(ivp: Superposition, measure: ErrorMeasure) -> bool:
    for source in _acting(ivp):
        if math.isinf(source.variance) and measure.kind != "mean":
            return False
        # Coefficients that move together add up at some point, which the norm does not show.
        if measure.kind == "max" and (source.mean or source.is_shared):
            return False
    return True


def _order(ivp: Superposition, source: Input, s: np.ndarray | float) -> np.ndarray:
    """Return the order of the norm of one input's tail. A table or a field has none."""
    alpha = math.inf if source.is_local else math.nan
    if source.spectrum is not None and source.end == math.inf:
        alpha = decay(source.spectrum, ivp.dimension)
    return np.asarray(alpha + s - ivp.dimension) / 2


def _smoothing(ivp: Superposition, source: Input, lmax: int, of_mean: bool) -> np.ndarray:
    """Return s for each component, at the degrees next to `lmax`."""
    equation, since = ivp.equation, max(float(ivp.since(source)[0]), 0.0)
    if isinstance(equation, FractionalDiffusion):
        since **= equation.alpha
    uniform, rate = np.abs(ivp.eigenvalues(np.array([0.0, lmax]))).min(axis=1)
    # Until it has had time to act, or while damping outweighs it, the Laplacian smooths nothing.
    if (rate - uniform) * since < max(1, uniform * since):
        from_position = isinstance(equation, Wave) and source.drive is None and not source.component
        return np.array([0.0, -4.0]) if from_position else np.zeros(ivp.width)

    def pick(initial: float, random: float, steady: float) -> np.ndarray:
        return np.array([initial if source.drive is None else steady if of_mean else random], float)

    if isinstance(equation, Heat):
        return pick(math.inf, 2 * equation.order, 4 * equation.order)
    if isinstance(equation, Wave):
        return pick(2 * source.component, 2, 4) - np.array([0, 2])
    if isinstance(equation, FractionalDiffusion):
        return pick(4 if equation.alpha < 1 else math.inf, min(4, 2 / equation.alpha), 4)
    return pick(0, 0, 4)  # Schrodinger: the rate of Relaxation is uniform


def of_exponential(
    ivp: Superposition, measure: ErrorMeasure, steps: np.ndarray, lmaxes: np.ndarray
) -> float:
    """Return the order as dt falls at one lmax: NaN unless the steps resolve all its degrees."""
    model, method, noises = ivp.problem.model, ivp.problem.method, ivp.drives
    # The linear part alone has no error, or one that depends on its maps.
    if not ivp.problem.has_products or model.has_maps or np.ptp(lmaxes):
        return math.nan
    if ivp.system(np.arange(lmaxes[0] + 1)).speeds.max() * steps.min() > 1:
        return math.nan
    if not noises:
        order = INTEGRATORS[method].order
        return math.nan if order > 1 and _has_kink_within(ivp.problem, steps) else float(order)
    is_additive = all(drive.is_additive for drive in noises)
    if measure.kind in ("strong", "max", "path"):
        return 1.0 if is_additive else 0.5
    # The fourth-order stages see additive noise halfway, and gain on that.
    return 1.0 if not is_additive or INTEGRATORS[method].order == 1 else math.nan


def _has_kink_within(problem: InitialValueProblem, steps: np.ndarray) -> bool:
    """Tell whether a forcing sets in, or winds or a forcing turn, in the middle of a step."""
    line = problem.timeline
    onsets = (
        line.locate("onset", drive.onset) for drive in problem.drives if drive.onset is not None
    )
    kinks = [float(clock.between(line.start, onset)) for onset in onsets]
    for series in (over_time(field) for _, field in problem.driving_fields):
        if series.sizes.get("time", 1) > 1:
            knots = during(series, line, "the series")[1]
            kinks.extend(knots.times - knots.edges[0])
    counts = np.divide.outer([time for time in kinks if 0 < time < line.elapsed[0]], steps)
    return bool(np.any(np.abs(counts - counts.round()) > 1e-6))
