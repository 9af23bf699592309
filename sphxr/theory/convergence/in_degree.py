"""`convergence.in_degree`: how the error falls as the series is cut off later."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sphxr.core import checks, limits
from sphxr.core.layout import Layout
from sphxr.equations.base import Equation
from sphxr.equations.heat import Heat
from sphxr.noise.laws import DegreeRange, timeless, zero_wins
from sphxr.simulate.problem import InitialValueProblem, noise_name, pose
from sphxr.theory.convergence import rates
from sphxr.theory.convergence.monte_carlo import estimate, estimate_by_runs, truncations
from sphxr.theory.convergence.study import (
    ENOUGH,
    ErrorMeasure,
    Estimate,
    check_time,
    convergence_table,
    error_measure,
    jump_counts,
    jump_rate,
    levels,
    sampled,
)
from sphxr.theory.convergence.truncation import contributions, squared_errors
from sphxr.theory.superposition import Superposition


def in_degree(
    equation: Equation | None,
    time: object,
    lmaxes: ArrayLike,
    *,
    initial: object = None,
    noise: object = None,
    error: str | Callable[[xr.DataArray], object] = "strong",
    reference: int | None = None,
    samples: object = None,
    seed: int | None = None,
    dimension: int = 2,
    method: str = "exact",
    dt: object = None,
) -> xr.Dataset:
    r"""Measure the error of cutting a solution off at each of several degrees.

    The strong error is :math:`(\mathbb{E} \lVert u - u_{l_{\max}} \rVert^2)^{1/2}`, in the
    :math:`L^2` norm of the unit sphere and the units of the field.

    Parameters
    ----------
    equation : Equation or None
        None studies the field `initial` itself, and ignores `time`.
    time : number, timedelta or date
        When the error is taken.
    lmaxes : sequence of int
        The degrees.
    initial, noise : optional
        As for `moments`.
    error : str or callable
        ``"strong"``; ``"mean"``, the norm of the mean difference; or ``"second_moment"``, the
        difference of the mean squared norms. These have closed forms. ``"path"`` is the norm
        of the difference of one member, or with `samples` its mean. ``"max"`` is the strong
        error with the maximum over a grid as the norm. A test function φ, which turns
        coefficients into a number, gives the difference of the means of φ.
    reference : int, optional
        The degree that stands for the solution. By default the whole series; for Monte Carlo
        the degrees past twice the highest of `lmaxes` then add their share in closed form.
    samples : int or sequence of int, optional
        Estimate the error from these members, in bounded memory.
    seed : int, optional
        For the members, which are those of `gaussian_field` and `evolve`.
    dimension : int
        The n of the sphere :math:`S^n`.
    method, dt : optional
        As for `evolve`. With these, or with maps, terms or a scaled noise, each degree is a run of
        its own on one realisation of the noise, and `reference` is by default twice the highest.
        There is no closed form then, and no predicted rate. A linear equation with maps and noise
        takes 64 exponential steps by default, since exact draws at two degrees share no path.

    Returns
    -------
    Dataset
        ``error`` (lmax); ``rate``, its order as fitted to all the degrees; and
        ``predicted_rate``, the order from the theorems. That is NaN where none gives one, or
        where these degrees lie outside its regime. Monte Carlo adds ``standard_error`` and
        ``rate_standard_error``, which are NaN, with a warning, if jumps are too rare for them.
        `Wave` adds the dim ``component``, and a component whose series diverges has the error
        inf.

    Notes
    -----
    A theorem describes a limit, so its order is checked against the slope of the exact error
    over your degrees. ``predicted_rate`` is NaN if they differ by more than 0.2, or 0.1 for
    small orders. Cutting the solution at a `reference` makes the errors near it too small and
    their slope too steep, so a strong slope may then exceed the order by a further 0.25.

    It is also NaN for your own equations; where a table or a fixed field makes the error; where
    the error falls faster than any power, or not at all; for a single degree; for test functions
    of more than the norm (Lang, Papini and Schwarz, theorem 3.4); for jumps that have no
    variance or are too rare; and for ``"max"`` under jumps that are shared or have a mean.

    A test function and ``"max"`` need a `reference`. The function gets one component at a time.
    If it keeps a ``sample`` dim it gets many members at once, which is faster. It is also tried
    on a few random fields, to see whether it depends on the norm alone. If rare jumps in
    degrees that are not sampled would make up most of the error of a path, they are left out,
    with a warning.

    Series are summed to a relative 1e-8, or 1e-7 for a wave that refocuses. One that diverges
    raises an error. For your own equation with components, a `reference` is much quicker.

    Examples
    --------
    >>> import sphxr as sx
    >>> noise = sx.Wiener(sx.PowerLaw(3))
    >>> study = sx.convergence.in_degree(sx.Heat(), 1, [32, 64, 128, 256, 512], noise=noise)
    >>> round(float(study.rate), 2), float(study.predicted_rate)
    (1.48, 1.5)
    """
    measure = error_measure(error, samples, seed)
    dimension = checks.integer("dimension", dimension, 1)
    lmaxes = levels("lmaxes", np.asarray(lmaxes))
    lmaxes = np.array([limits.degree(value, "lmaxes") for value in lmaxes.tolist()])
    highest = int(lmaxes.max())
    if reference is not None:
        reference = limits.degree(reference, "reference")
        if reference < highest:
            raise ValueError(f"reference={reference} is below lmax={highest}; it must be finer")
    recipe: dict[str, object] = {"model": equation and repr(equation), "noise": noise_name(noise)}
    if equation is None:
        if noise is not None:
            raise ValueError(
                "equation=None studies the field initial itself, and takes no noise; for the "
                "noise alone use Heat(diffusivity=0)"
            )
        if isinstance(initial, xr.DataArray):
            initial = timeless(initial)
        equation, time = Heat(0), 1
    degrees = DegreeRange(highest if reference is None else reference, reference, dimension)
    problem = pose(equation, time, initial, noise, method, dt, in_law=True)
    check_time(problem.timeline)
    log_sizes = -np.log(np.where(lmaxes > 0, lmaxes, math.nan))
    coords = {"lmax": ("lmax", lmaxes, {"long_name": "highest degree"})}
    if method != "exact" or problem.is_coupled or not all(d.has_law for d in problem.drives):
        reference = max(2 * highest, 8) if reference is None else reference
        ivp = sampled(_on_one_path(problem), DegreeRange(reference, reference, dimension))
        pairs = [((reference, ivp.problem.dt), (lmax, ivp.problem.dt)) for lmax in lmaxes.tolist()]
        found = estimate_by_runs(ivp, measure, pairs)
        recipe |= {"method": ivp.problem.method, "dt": ivp.problem.dt, "reference": reference}
        unknown = np.full(ivp.width, math.nan)
        return convergence_table(ivp, measure, found, unknown, log_sizes, coords, **recipe)
    ivp = Superposition.of(problem, degrees, problem.drives).loaded()
    measure.check(ivp)

    @functools.cache
    def closed_form(against: int | None) -> np.ndarray:
        # Where it is not the result, only its slope is needed.
        rough = {} if measure.labels is None and reference is None else {"tolerance": 1e-2}
        squares = squared_errors(ivp, lmaxes, against, measure.kind == "mean", **rough)
        return squares.T ** (measure.power / 2)

    if measure.labels is None:
        found = Estimate(_finite(ivp, closed_form(reference)))
    else:
        found = _sampled(ivp, measure, measure.labels, lmaxes, reference)
    predicted = rates.where_set_in(
        rates.of_truncation(ivp, measure, lmaxes, reference),
        measure,
        lambda against: found.gain * closed_form(against),
        reference,
        [log_sizes, log_sizes - np.log1p(2 / np.maximum(lmaxes, 1))],  # l, and l + 2
    )
    recipe["reference"] = reference
    return convergence_table(ivp, measure, found, predicted, log_sizes, coords, **recipe)


def _on_one_path(problem: InitialValueProblem) -> InitialValueProblem:
    """Return the problem with a method under which all degrees see the same path of the noise."""
    is_noisy = any(drive.is_random for drive in problem.drives)
    if problem.method != "exact" or not (is_noisy and problem.is_coupled):
        return problem
    if problem.model.terms or not all(drive.is_additive for drive in problem.drives):
        raise ValueError(
            "runs at different degrees share the path of this noise only in steps; pass "
            "method='exponential-euler' or 'exponential-rk4', and a dt"
        )
    return replace(problem, method="exponential-euler", dt=float(problem.timeline.elapsed[0]) / 64)


def _finite(ivp: Superposition, squares: np.ndarray) -> np.ndarray:
    if not np.isfinite(squares).any():
        raise ValueError(
            f"the series diverges on S^{ivp.dimension}, so every error is infinite: the "
            "spectra decay too slowly for this equation. Pass reference= to compare with a "
            "finite degree"
        )
    return squares


def _sampled(
    ivp: Superposition,
    measure: ErrorMeasure,
    labels: np.ndarray,
    lmaxes: np.ndarray,
    reference: int | None,
) -> Estimate:
    """Return the errors of some members, which are sampled exactly."""
    for drive in ivp.drives:
        if not drive.is_exact:
            raise ValueError(
                f"{checks.describe(drive.noise)} cannot be sampled exactly; leave samples= out for "
                "the closed forms, or study it with in_time"
            )
    last = _last_sampled(ivp, int(lmaxes.max())) if reference is None else reference
    smooth = [source for source in ivp.inputs if jump_rate(source) == math.inf]
    jumps = None
    if len(smooth) < len(ivp.inputs):
        variances, means = contributions(ivp, last)
        past = np.arange(last + 1)[:, None] > lmaxes[:, None, None]
        jumps = jump_counts(ivp, [(zero_wins(p, variances), zero_wins(p, means)) for p in past])

    def estimated(beyond: np.ndarray | float) -> Estimate:
        layout = Layout(last, ivp.dimension)
        batches = functools.partial(truncations, ivp, layout, lmaxes, labels, measure.seed)
        return replace(estimate(batches, measure, beyond), jumps=jumps)

    if reference is not None or all(source.end <= last for source in ivp.inputs):
        return estimated(0.0)
    heavy = measure.kind != "mean" and any(math.isinf(source.variance) for source in ivp.inputs)
    if measure.kind in ("max", "weak") or heavy:
        raise ValueError(
            "this error cannot be taken against the whole series; pass reference=, "
            f"such as {2 * int(lmaxes.max())}"
        )
    tail = _finite(ivp, squared_errors(ivp, np.array([last]), None, measure.kind == "mean")).T
    found = estimated(tail)
    # The mean square stands for a path's own tail if it has many jumps, or adds little.
    is_rare = measure.kind == "path" and jumps is not None and jumps < ENOUGH
    if np.any(is_rare & (found.error**2 < 2 * tail)):
        checks.warn(
            "jumps are so rare that their mean square says little of one path, so its error "
            f"leaves them out past l = {last}; pass reference= to choose that degree"
        )
        found = estimated(squared_errors(ivp.driven_by(smooth), np.array([last]), None, False).T)
    return found


def _last_sampled(ivp: Superposition, highest: int) -> int:
    """Return the end of a finite series, else twice `highest`; no further than any table."""
    ends = [math.inf if p.is_local else p.end for p in ivp.inputs]
    tables = [source.end for source in ivp.inputs if source.spectrum is not None]
    wanted = max(2 * highest, 8) if math.inf in ends else max([highest, *ends])
    return int(min([wanted, limits.MAX_DEGREE, *tables]))
