"""The smoothness of samples, from the decay of their spectrum (Lang and Schwab, 2015)."""

from __future__ import annotations

import math
from dataclasses import dataclass


@dataclass(frozen=True, repr=False)
class Regularity:
    """How smooth the samples of a field are, almost surely.

    Attributes
    ----------
    holder : float
        Samples are C^γ for every γ below this, which may exceed 1. It is 0 if the variance
        diverges: samples are then distributions, not functions.
    derivatives : int or float
        The number of continuous derivatives; ``inf`` for smooth samples.
    sobolev : float
        Samples are in H^s for every s below this, which may be negative.
    estimated : bool
        Whether the decay was fitted to a table or function, rather than known.
    """

    holder: float
    derivatives: int | float
    sobolev: float
    estimated: bool

    def __repr__(self) -> str:
        text = (
            f"Regularity(holder={self.holder:.4g}, derivatives={self.derivatives}, "
            f"sobolev={self.sobolev:.4g})"
        )
        if self.estimated:
            text += ", an estimate from the fitted tail"
        if self.sobolev <= 0:
            text += ": the variance diverges, so samples are not functions"
        return text


def regularity_of(excess: float, estimated: bool) -> Regularity:
    """Return the regularity on S^n of a spectrum that decays like l^-(n + excess)."""
    order = excess / 2
    if order == math.inf:
        return Regularity(order, order, order, estimated)
    # An estimate just past a whole number is no evidence of one more derivative.
    margin = 0.02 if estimated else 0.0
    return Regularity(max(order, 0.0), math.ceil(max(order - margin, 1)) - 1, order, estimated)
