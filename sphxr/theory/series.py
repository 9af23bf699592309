"""The rest of a series whose terms may oscillate in l, as those of waves do.

Smooth windows split it into octaves. Within a window, a sum over every s-th degree, times s,
equals the whole sum to rounding, unless the stride s is in step with an oscillation. So
strides are tried until two agree. Only whole degrees are used, which keeps resonances, such
as that of a wave after a time π, where an integral over l would average them away.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np

from sphxr.spectra.tails import window

Terms = Callable[[np.ndarray], np.ndarray]
"""Maps degrees to terms that are not negative, of shape (degrees, components)."""

_TRIES = 7
_LAST = 2**48


def fading(l: np.ndarray, start: int) -> np.ndarray:
    """Return weights that fall from 1 at `start` to 0 at twice that."""
    return window(np.log2(np.maximum(l, 1) / start))


def rest(
    terms: Terms,
    start: int,
    known: np.ndarray,
    nodes: int,
    trusted: Callable[[int], bool],
    tolerance: float,
) -> np.ndarray:
    """Return what `fading` from `start` leaves out of the series: inf where it diverges.

    The result is accurate to `tolerance` beside `known`, the sum that it will be added to.
    Octaves are sampled at about `nodes` degrees while these are `trusted`, then extrapolated.
    """
    total, beyond = np.zeros_like(known), np.full_like(known, np.inf)
    before, is_open = None, np.ones(known.shape, bool)
    with np.errstate(all="ignore"):
        for count in itertools.count():
            if count > 2 and (4 * start > _LAST or not trusted(4 * start)):
                break
            # A finished sum takes no more terms, which further out may be mere rounding.
            octave = _octave(terms, is_open, start, known + total, nodes, tolerance)
            if not np.isfinite(octave).all():  # a factor has left the range of floats
                break
            total += octave
            if before is not None:
                ratio = octave / before
                beyond = np.where(ratio < 1 - 1e-5, octave * ratio / (1 - ratio), np.inf)
                beyond[octave == 0] = 0.0
                is_open = beyond > tolerance * (known + total)
                if not is_open.any():
                    break
            before, start = octave, 2 * start
    return total + beyond


def _octave(
    terms: Terms, is_open: np.ndarray, start: int, known: np.ndarray, nodes: int, tolerance: float
) -> np.ndarray:
    sums: list[np.ndarray] = []
    stride = 0
    for attempt in range(_TRIES):
        # Strides without small factors keep patterns such as even and odd degrees apart.
        stride = max(stride + 1, int(3 * start / nodes * 1.0931**attempt))
        while math.gcd(stride, 210) > 1:
            stride += 1
        l = np.arange(start, 4 * start, stride, dtype=np.float64)
        weights = stride * (fading(l, 2 * start) - fading(l, start))
        found = np.where(is_open, weights @ terms(l), 0.0)
        if any((np.abs(found - other) <= tolerance * (known + found)).all() for other in sums):
            return found
        sums.append(found)
    return np.median(sums, axis=0)
