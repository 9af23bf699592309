"""Sets of latitudes on which analysis is exact, and what other sets resolve.

Everything here is a colatitude in radians, ascending from the north pole. The rules
carry ducc0's names.
"""

from __future__ import annotations

import math

import numpy as np

from sphxr.core import Floats

# Evenly spaced rules: how many spacings lie between each pole and its nearest row.
_MARGINS = {
    "CC": (0.0, 0.0),  # Clenshaw-Curtis: both poles
    "F1": (0.5, 0.5),  # Fejér's first rule: cell centres
    "DH": (0.0, 1.0),  # Driscoll-Healy: one pole
    "F2": (1.0, 1.0),  # Fejér's second rule: both poles left out
    "MW": (0.5, 0.0),  # McEwen-Wiaux
}
GAUSSIAN = "GL"
QUADRATURES = (GAUSSIAN, "DH", "F2")
"""The rules that are plain weighted sums. The others interpolate in latitude first."""
LACKING_POLES = ("DH", "F2")
"""The rules that are "CC" without one of its pole rows, or without both."""


def nodes(rule: str, count: int) -> Floats:
    """Return the `count` colatitudes of a rule."""
    if rule == GAUSSIAN:
        import ducc0

        return np.asarray(ducc0.misc.GL_thetas(count))
    north, south = _MARGINS[rule]
    return np.pi * ((np.arange(count) + north) / (count - 1 + north + south))


def exact_degree(rule: str, count: int) -> int:
    """Return the highest degree that `count` rows of a rule recover exactly."""
    return {"CC": count - 2, "DH": (count - 2) // 2, "F2": (count - 1) // 2}.get(rule, count - 1)


def rules(count: int) -> dict[tuple[str, bool], Floats]:
    """Return the colatitudes of each rule, by its name and whether north and south are swapped."""
    found = {(r, False): nodes(r, count) for r in (GAUSSIAN, *(_MARGINS if count > 1 else ()))}
    lopsided = ("DH", "MW") if count > 1 else ()
    return found | {(rule, True): np.pi - found[rule, False][::-1] for rule in lopsided}


def cover_the_globe(theta: Floats) -> bool:
    """Tell whether rows reach both poles, to within their own spacing, and leave no band out."""
    if theta.size < 3:
        return False
    steps = np.diff(theta)
    if theta[0] > 1.5 * steps[:2].max() or np.pi - theta[-1] > 1.5 * steps[-2:].max():
        return False
    padded = np.pad(steps, 1)
    return bool(np.all(steps <= 4 * np.maximum(padded[:-2], padded[2:])))


def fitted_degree(theta: Floats) -> int:
    """Return the highest degree that least squares recovers stably from any global rows.

    Along a great circle through the poles, degree l is a trigonometric polynomial, which
    samples determine stably if no gap between them reaches π/l.
    """
    gap = max(2 * theta[0], 2 * (np.pi - theta[-1]), np.diff(theta).max())
    return math.ceil(np.pi / gap - 0.01) - 1


def row_areas(theta: Floats, rule: str | None) -> Floats:
    """Return the solid angle of global rows in any order; for Gaussian ones, their weight."""
    import ducc0

    gaussian = rule == GAUSSIAN
    areas = (
        ducc0.misc.GL_weights(theta.size, 1) if gaussian else 2 * np.pi * band_areas(np.sort(theta))
    )
    return np.asarray(areas[np.argsort(np.argsort(theta))])


def band_areas(theta: Floats) -> Floats:
    """Return ∫ sin θ dθ over the band nearest to each row."""
    return -np.diff(np.cos(band_edges(theta)))


def band_edges(theta: Floats) -> Floats:
    """Return the poles and the colatitudes halfway between rows."""
    return np.concatenate([[0.0], (theta[1:] + theta[:-1]) / 2, [np.pi]])
