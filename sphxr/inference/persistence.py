"""The variance and decorrelation time of red noise, from a record with its mean removed.

Removing a record's own mean takes the share g of the variance with it, where g is the
average of exp(-lag/τ) over all pairs of times. Changes from one time to the next are
untouched. With A the variance of the process,

    mean square = A (1 - g),    mean square change = 2 A · mean(1 - exp(-step/τ)),

and their ratio gives τ, on even or uneven times.
"""

from __future__ import annotations

import numpy as np

from sphxr.spectra.tails import Floats

LONGEST = 1 / 4
"""The longest timescale, as a share of the record: more cannot be told from a drift."""


def red_noise_parameters(
    square: Floats, change: Floats, steps: Floats, members: int
) -> tuple[Floats, Floats]:
    """Return A and τ for each mean square and mean square change, of `members` records."""
    timescales = np.geomspace(steps.min() / 20, steps.sum() * LONGEST, 600)  # from white noise
    changed, earlier, pairs = np.zeros((3, timescales.size))
    for step in steps:
        lost = -np.expm1(-step / timescales)
        changed += 2 * lost / steps.size
        earlier = (earlier + 1) * (1 - lost)  # the correlations with all earlier times, summed
        pairs += earlier
    count = steps.size + 1
    kept = 1 - (count + 2 * pairs) / count**2 / members
    ratio = np.divide(change, square, out=np.full_like(square, np.inf), where=square > 0)
    position = np.interp(-ratio, -changed / kept, np.log(timescales))
    return square / np.interp(position, np.log(timescales), kept), np.exp(position)
