"""`convergence.in_degree`: how the error falls as the series is cut off later."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import checks, limits
from sphxr.core.layout import Layout
from sphxr.equations import Equation, Heat
from sphxr.noise import Impulses, NormalInverseGaussian
from sphxr.theory import rates, study
from sphxr.theory.monte_carlo import Estimate, estimate
from sphxr.theory.parts import Reach
from sphxr.theory.problem import Problem, pose, sphere
from sphxr.theory.samples import truncations
from sphxr.theory.truncation import squared_errors


def in_degree(
    equation: Equation | None,
    time: Any,
    lmaxes: Any,
    *,
    initial: Any = None,
    noise: Any = None,
    error: Any = "strong",
    reference: int | None = None,
    samples: Any = None,
    seed: int | None = None,
    dimension: int = 2,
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

    Returns
    -------
    Dataset
        ``error`` (lmax); ``rate``, its order as fitted to all the degrees; and
        ``predicted_rate``, which is NaN where no theorem gives one. Monte Carlo adds
        ``standard_error`` and ``rate_standard_error``. `Wave` adds the dim ``component``,
        and a component whose series diverges has the error inf.

    Examples
    --------
    >>> import sphxr as sx
    >>> noise = sx.Wiener(sx.PowerLaw(3))
    >>> study = sx.convergence.in_degree(sx.Heat(), 1, [32, 64, 128, 256, 512], noise=noise)
    >>> round(float(study.rate), 2), float(study.predicted_rate)
    (1.48, 1.5)
    """
    how = study.measure(error, samples, seed)
    degrees = study.levels("lmaxes", np.asarray(lmaxes))
    degrees = np.array([limits.degree(value, "lmaxes") for value in degrees.tolist()])
    highest = int(degrees.max())
    if reference is not None:
        reference = limits.degree(reference, "reference")
        if reference < highest:
            raise ValueError(f"reference={reference} is below lmax={highest}; it must be finer")
    recipe = {"model": equation and repr(equation), "noise": None if noise is None else repr(noise)}
    if initial is None and noise is None:
        raise ValueError("there is nothing to study: pass initial= or noise=")
    if equation is None:
        if noise is not None:
            raise ValueError(
                "equation=None studies the field initial itself, and takes no noise; for the "
                "noise alone use Heat(diffusivity=0)"
            )
        if isinstance(initial, xr.DataArray) and initial.sizes.get("time", 1) == 1:
            initial = initial.drop_vars("time", errors="ignore")
        equation, time = Heat(0), 1
    reach = Reach(highest if reference is None else reference, reference, sphere(dimension))
    problem = pose(equation, time, initial, noise, "exact", None, reach).loaded()
    study.check_time(problem.line)
    how.check(problem)

    if how.labels is None:
        squares = _finite(problem, squared_errors(problem, degrees, reference, how.kind == "mean"))
        found = Estimate(squares.T if how.kind == "second_moment" else np.sqrt(squares.T))
    else:
        found = _sampled(problem, how, how.labels, degrees, reference)
    return study.result(
        problem,
        how,
        found,
        rates.in_degree(problem, how.kind, degrees),
        -np.log(np.where(degrees > 0, degrees, math.nan)),
        {"lmax": ("lmax", degrees, {"long_name": "highest degree"})},
        **recipe,
        reference=reference,
    )


def _finite(problem: Problem, squares: np.ndarray) -> np.ndarray:
    if not np.isfinite(squares).any():
        raise ValueError(
            f"the series diverges on S^{problem.dimension}, so every error is infinite: the "
            "spectra decay too slowly for this equation. Pass reference= to compare with a "
            "finite degree"
        )
    return squares


def _sampled(
    problem: Problem,
    how: study.Measure,
    labels: np.ndarray,
    lmaxes: np.ndarray,
    reference: int | None,
) -> Estimate:
    for part in problem.parts:
        if isinstance(part.term, NormalInverseGaussian):
            raise ValueError(
                f"{checks.describe(part.term)} cannot be sampled exactly; leave samples= out for "
                "the closed forms, or study it with in_time"
            )
    beyond: Any = 0.0
    if reference is None:
        reference = _last_sampled(problem, int(lmaxes.max()))
        if any(part.end > reference for part in problem.parts):
            heavy = how.kind != "mean" and any(math.isinf(p.variance) for p in problem.parts)
            if how.kind in ("max", "weak") or heavy:
                raise ValueError(
                    "this error cannot be taken against the whole series; pass reference=, "
                    f"such as {2 * int(lmaxes.max())}"
                )
            tail = squared_errors(problem, np.array([reference]), None, how.kind == "mean")
            beyond = _finite(problem, tail).T
    layout = Layout(reference, problem.dimension)
    return estimate(
        lambda: truncations(problem, layout, lmaxes, labels, how.seed),
        how.kind,
        how.function,
        beyond,
    )


def _last_sampled(problem: Problem, highest: int) -> int:
    """Return the end of a finite series, else twice `highest`; no further than any table."""
    ends = [math.inf if isinstance(p.term, Impulses) else p.end for p in problem.parts]
    tables = [part.end for part in problem.parts if part.spectrum is not None]
    wanted = max(2 * highest, 8) if math.inf in ends else max([highest, *ends])
    return int(min([wanted, limits.MAX_DEGREE, *tables]))
