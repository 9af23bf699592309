"""From a spectrum to its covariance: k(θ) = Σ h(l) A_l R_l(cos θ) / area.

An infinite series is split by a smooth window. The low degrees are summed. The high ones
oscillate and cancel, to rounding, except close to θ = 0; there they are an integral over
l, in which R_l is a Bessel function.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from sphxr.core.sphere import area, multiplicity
from sphxr.spectra.tails import Floats, gauss_panels, window

# A window across this many radians of an oscillation leaves 1e-16 of it.
_PHASE = 150.0


def truncated(variances: Floats, theta: Floats, dimension: int = 2) -> Floats:
    """Return the covariance of A_0 .. A_lmax at a 1-D array of angles in [0, π]."""
    from sphxr.spectra.zonal_kernels import series

    weights = variances * multiplicity(np.arange(variances.size), dimension) / area(dimension)
    return series(np.trim_zeros(weights, "b"), np.ascontiguousarray(theta), dimension)


def high_degrees(
    terms: Callable[[Floats], Floats], split: int, theta: Floats, dimension: int
) -> Floats:
    """Return what `window(l / split)` removes from the covariance, at angles in (0, π].

    `terms` is h(l) A_l as a smooth function of l.
    """
    total = np.zeros_like(theta)
    (near,) = np.nonzero((theta > 0) & (theta < _PHASE / split))
    # The result is smooth within each octave of θ: interpolate, however many angles there are.
    fractions, octaves = np.frexp(theta[near])

    def within(points: Floats, octave: int) -> Floats:
        return np.array([_integral(terms, split, math.ldexp(x, octave), dimension) for x in points])

    for octave in np.unique(octaves).tolist():
        curve = np.polynomial.Chebyshev.interpolate(within, 47, domain=(0.5, 1), args=(octave,))
        total[near[octaves == octave]] = curve(fractions[octaves == octave])
    return total / area(dimension)


def _integral(terms: Callable[[Floats], Floats], split: int, theta: float, dimension: int) -> float:
    from scipy.special import hyp0f1

    end = 2 * _PHASE / theta
    doubling = split * 2.0 ** np.arange(max(0, math.log2(end / split)))
    edges = np.concatenate([np.linspace(0, split, 9), doubling, np.linspace(0, end, 21)])
    l, weights = (part.ravel() for part in gauss_panels(np.unique(edges[edges <= end])))
    index = (dimension - 1) / 2
    # Hilb's formula, with the frequency that makes it exact to order θ⁴.
    phase2 = ((l + index) * theta) ** 2 + index * (1 - index) / 3 * theta**2
    zonal = hyp0f1(dimension / 2, -phase2 / 4) * (theta / math.sin(theta)) ** index
    with np.errstate(all="ignore"):
        values = np.nan_to_num(terms(l), posinf=0)
    return float(np.sum(weights * values * zonal * window(1 - l / split) * window(2 * l / end - 1)))
