"""How many jumps the error of one member rests on.

An error is made by the few jumps that its degrees still remember. Members without one are far
below the mean square, and their scatter says nothing of the rare member that has one.
"""

from __future__ import annotations

import math

import numpy as np

from sphxr.core.sphere import multiplicity
from sphxr.noise import Impulses, NormalInverseGaussian, Poisson
from sphxr.theory.initial_value_problem import InitialValueProblem
from sphxr.theory.inputs import Input

ENOUGH = 10
"""With fewer jumps, a mean square scatters by more than a third of itself."""

_QUANTILES = (np.arange(2000) + 0.5) / 2000


def jump_rate(source: Input) -> float:
    """Return the rate of equal jumps with this input's kurtosis: inf if it has no jumps."""
    term = source.term
    if isinstance(term, NormalInverseGaussian):
        return term.shape / 3
    if not isinstance(term, Poisson | Impulses) or not source.variance:
        return math.inf
    sizes = getattr(term, "jumps", None)
    squares = np.ones(1) if sizes is None else sizes.ppf(_QUANTILES) ** 2
    return float(term.rate * squares.mean() ** 2 / ((squares**2).mean() or 1))


def jump_counts(
    ivp: InitialValueProblem, errors: list[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """Return the squared mean of each squared error over its variance due to jumps.

    Each level gives what the inputs' variances and their means add to the squared error, as
    (inputs, degrees, components). The result is (components, levels), and NaN if not known.
    """
    scatter = np.zeros((ivp.width, len(errors)))
    with np.errstate(all="ignore"):
        for index, source in enumerate(ivp.inputs):
            rate, since = jump_rate(source), ivp.since(source)[0]
            if rate == math.inf or since <= 0:
                continue
            together = isinstance(source.term, Impulses) or getattr(source.term, "shared", False)
            for level, (variances, means) in enumerate(errors):
                l = np.arange(variances.shape[1], dtype=np.float64)
                remembered = rate / np.maximum(ivp.decay_rates(l), 1 / since)
                shares = variances[index] / (variances + means).sum(axis=(0, 1))
                if together:
                    scatter[:, level] += (remembered**-0.5 @ shares) ** 2
                else:
                    scatter[:, level] += (
                        1 / (remembered * multiplicity(l, ivp.dimension)) @ shares**2
                    )
        return 1 / scatter
