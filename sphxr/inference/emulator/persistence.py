"""The variance and decorrelation time of red noise, from what a regression has left of it.

Removing a record's own mean, or any other fitted term, takes a share of the variance with it,
and the more so the longer the timescale τ. With A the variance of the process,

    mean square = A · kept(τ),    mean square change between successive times = A · changed(τ),

and their ratio gives τ, on even or uneven times.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sphxr.core import Floats

_LONGEST = 1 / 4  # as a share of the record: more cannot be told from a drift


@dataclass(frozen=True, eq=False)
class Persistence:
    """The functions `kept` and `changed`, at `timescales` that start from white noise."""

    timescales: Floats
    kept: Floats
    changed: Floats

    @classmethod
    def about_the_mean(cls, steps: Floats, members: int) -> Persistence:
        """Return them for `members` records with these steps, less their common mean."""
        timescales = np.geomspace(steps.min() / 20, steps.sum() * _LONGEST, 600)
        changed, earlier, pairs = np.zeros((3, timescales.size))
        for step in steps:
            lost = -np.expm1(-step / timescales)
            changed += 2 * lost / steps.size
            earlier = (earlier + 1) * (1 - lost)  # the correlations with all earlier times, summed
            pairs += earlier
        count = steps.size + 1
        return cls(timescales, 1 - (count + 2 * pairs) / count**2 / members, changed)

    @classmethod
    def about_a_fit(cls, steps: Floats, span: float, basis: Floats) -> Persistence:
        """Return them for the residuals from an orthonormal basis. Infinite steps part the runs."""
        from scipy.linalg import solveh_banded

        linked = np.isfinite(steps)
        timescales = np.geomspace(steps.min() / 20, span * _LONGEST, 100)
        slopes = np.diff(basis, axis=0)[linked]
        overlaps, kept, changed = slopes.T @ slopes, [], []
        for timescale in timescales:
            # The inverse of the correlation matrix is tridiagonal.
            rho = np.exp(-np.append(np.inf, steps) / timescale)
            gain = 1 / (1 - rho**2)
            bands = np.array([-rho * gain, gain + np.append(gain[1:] - 1, 0)])
            correlated = solveh_banded(bands, basis)
            removed = basis.T @ correlated
            shared = np.sum(slopes * np.diff(correlated, axis=0)[linked])
            kept.append(1 - np.trace(removed) / len(basis))
            changed.append(
                2 * np.sum(1 - rho[1:][linked]) - 2 * shared + np.sum(overlaps * removed)
            )
        return cls(timescales, np.array(kept), np.array(changed) / len(slopes))

    @property
    def ratios(self) -> Floats:
        """The mean square change over the mean square, which falls as the timescale grows."""
        return np.minimum.accumulate(self.changed / self.kept)

    def parameters(self, square: Floats | float, change: Floats) -> tuple[Floats, Floats]:
        """Return A and τ for each mean square and mean square change."""
        ratio = np.divide(change, square, out=np.full_like(change, np.inf), where=square > 0)
        position = np.interp(-ratio, -self.ratios, np.log(self.timescales))
        return square / np.interp(position, np.log(self.timescales), self.kept), np.exp(position)

    def is_too_slow(self, timescale: Floats) -> np.ndarray:
        """Tell which timescales are longer than the record can show."""
        return np.asarray(timescale > 0.999 * self.timescales[-1])
