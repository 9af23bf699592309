"""From a spectrum to its covariance: k(θ) = Σ h(l) A_l R_l(cos θ) / area.

An infinite series is split by a smooth window. The low degrees are summed. The high ones
oscillate and cancel, to rounding, except close to θ = 0; there they are an integral over
l, in which R_l is a Bessel function.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebval, chebvander

from sphxr.core import Floats
from sphxr.core.sphere import area, multiplicity
from sphxr.spectra.tails import window

# A window across this many radians of an oscillation leaves 1e-16 of it.
_PHASE = 150.0
_LAST = 10  # 2^_LAST / 2 radians are past the window's end, at twice _PHASE
_STEPS = 64  # in an octave of l, which resolves the oscillation up to that end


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
    if not near.size:
        return total
    # The result is smooth within each octave of θ: interpolate, however many angles there are.
    fractions, exponents = np.frexp(theta[near])
    octaves, which = np.unique(exponents, return_inverse=True)
    first = split.bit_length() - 7  # the window has not begun to open at l = 2^first
    index = (dimension - 1) / 2
    with np.errstate(all="ignore"):
        frequency = 2 ** (np.arange(_STEPS * first, _STEPS * (_LAST - octaves[0])) / _STEPS)
        # Hilb's formula, with the frequency that makes it exact to order θ⁴.
        stretch = np.sqrt(1 - index * (1 - index) / 3 / frequency / frequency)
        l = np.maximum(frequency * stretch - index, 0)
        weights = terms(l) * window(1 - l / split) * frequency / stretch * (math.log(2) / _STEPS)
    weights = np.nan_to_num(weights, posinf=0)
    waves = _waves(dimension, first + int(octaves[0]))
    rows = (waves[_STEPS * (octave - octaves[0]) :] for octave in octaves)
    curves = np.array([weights[: len(part)] @ part for part in rows])
    for part in np.array_split(np.arange(near.size), 1 + near.size // 4096):
        total[near[part]] = chebval(4 * fractions[part] - 3, curves[which[part]].T, tensor=False)
    total[near] *= (theta[near] / np.sin(theta[near])) ** index
    return total / area(dimension)


@lru_cache(maxsize=4)
def _waves(dimension: int, first: int) -> Floats:
    """Return the windowed Bessel function of ωθ, as Chebyshev series in θ on [1/2, 1].

    There is a row for each ω from 2^first, in even steps of log ω. Halving θ only shifts the
    rows, so they serve every octave and every spectrum, by the trapezoidal rule.
    """
    from scipy.special import hyp0f1

    frequency = 2 ** (np.arange(_STEPS * first, _STEPS * _LAST) / _STEPS)
    nodes = chebpts1(48)
    phase = np.outer((nodes + 3) / 4, frequency)
    values = hyp0f1(dimension / 2, -(phase**2) / 4) * window(phase / _PHASE - 1)
    return np.ascontiguousarray(np.linalg.solve(chebvander(nodes, 47), values).T)
