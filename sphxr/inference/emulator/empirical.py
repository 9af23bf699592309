"""Fitting the data's own covariance, with no matrix of all places by all places.

The sample correlation of anomalies z is Σ a_k(x) a_k(y), over its patterns (EOFs) a_k. The few
leading ones are kept whole. The others are mostly chance at a distance, so they are drawn anew
in each of some overlapping `patches`. Cross-validation chooses how many, and how wide.

Arrays run over columns, which are the places of each variable in turn.
"""

from __future__ import annotations

import math

import numpy as np

from sphxr.core import Floats
from sphxr.inference.emulator import matrices, patches
from sphxr.inference.emulator.persistence import Persistence
from sphxr.random.stream import Stream, normals

RADII = (9, 13, 18, 25, 36, 50, 70, 100, 140, math.inf)
MOST_GLOBAL = 10
# A long record keeps this many patterns, and random mixtures that stand for all the others.
PATTERNS, _MIXTURES = 256, 128
_FOLDS, _TESTED_PLACES = 5, 600
_RECURRING, _MOST_RECURRING = 0.5, 3
_SMOOTHING_RADIUS = 25


def leading(z: np.ndarray, areas: Floats, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return orthonormal series (map, k) and their patterns (column, k), the strongest first.

    A short record gives them all, and a long one about the first `count`, by subspace iteration.
    """
    weights = areas.astype(z.dtype)[:, None]
    if len(z) <= 1.5 * count:
        series, patterns = np.eye(len(z), dtype=z.dtype), z.T
    else:
        series = _random(len(z), count, 0)
        for _ in range(2):
            series = np.linalg.qr(z @ (weights * (z.T @ series)))[0]
        patterns = z.T @ series
    rotation = np.linalg.eigh((patterns.T @ (weights * patterns)).astype(float))[1]
    rotation = matrices.with_fixed_signs(rotation[:, ::-1]).astype(z.dtype)
    return series @ rotation, patterns @ (rotation / math.sqrt(len(z)))


def _random(rows: int, columns: int, slot: int) -> np.ndarray:
    draws = normals(Stream(0, "emulator/fit").keys({}), rows * columns, slot=slot)
    return draws.reshape(rows, columns).astype(np.float32)


def completed(z: np.ndarray, series: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """Return the patterns that matter, then mixtures that hold what variance they leave."""
    left = np.einsum("tp,tp->p", z, z, dtype=float) / len(z) - _squares(patterns)
    patterns = patterns[:, np.maximum(patterns.max(axis=0), -patterns.min(axis=0)) > 1e-3]
    if left.max() < 1e-4:
        return np.ascontiguousarray(patterns)
    weights = _random(len(z), _MIXTURES, 1)
    mixtures = z.T @ (weights - series @ (series.T @ weights))
    return np.hstack([patterns, _scaled(mixtures, left.clip(0))])


def _squares(patterns: np.ndarray) -> Floats:
    return np.asarray(np.einsum("...k,...k->...", patterns, patterns, dtype=float))


def _scaled(patterns: np.ndarray, variance: Floats) -> np.ndarray:
    patterns *= np.sqrt(variance / (_squares(patterns) + 1e-30))[..., None]
    return patterns


def choose(z: np.ndarray, areas: Floats, places: Floats, most: int) -> tuple[int, float]:
    """Return the number of global patterns and the radius that best predict held-out times.

    The error is that of the correlations between some hundred places, spread evenly by area.
    It hardly feels the fading of a true teleconnection, which the variance of a regional mean
    does. So the first few patterns stay whole if they keep most of their strength out of sample.
    """
    quantiles = np.arange(1, _TESTED_PLACES + 1) * (5**0.5 - 1) / 2 % 1
    chosen = np.unique(np.searchsorted(np.cumsum(areas) / areas.sum(), quantiles))
    z, pairs = z[:, chosen], np.triu_indices(chosen.size, 1)
    blends = (patches.weights(places[chosen], radius) for radius in RADII)
    tapers = np.array([(psi @ psi.T).toarray()[pairs] for psi in blends], np.float32).T
    errors, squares = np.zeros((most + 1, len(RADII))), tapers**2
    strengths = np.zeros((2, most))
    for fold in np.array_split(np.arange(len(z)), _FOLDS):
        seen, unseen = np.delete(z, fold, axis=0), z[fold]
        sample, truth = ((x.T @ x)[pairs] / len(x) for x in (seen, unseen))
        first = leading(seen, np.ones(chosen.size), 3 * MOST_GLOBAL)[1][:, :most].T
        strengths[:, : len(first)] += [_squares(first @ x.T) / len(x) for x in (seen, unseen)]
        kept = np.zeros((most + 1, sample.size), np.float32)
        for count, pattern in enumerate(first):
            kept[count + 1] = kept[count] + pattern[pairs[0]] * pattern[pairs[1]]
        miss, rest = kept - truth, sample - kept
        errors += _squares(miss)[:, None] + 2 * (miss * rest) @ tapers + rest**2 @ squares
    recurs = strengths[1] > _RECURRING * strengths[0]
    errors[: np.cumprod(recurs[:_MOST_RECURRING]).sum()] = np.inf
    # Of choices that differ by less than rounding, take the simplest.
    count, radius = np.argwhere(errors <= errors.min() * (1 + 1e-4))[0]
    return int(count), RADII[radius]


def denoised(change: Floats, areas: Floats, places: Floats, pairs: int) -> Floats:
    """Shrink one variable's mean square changes towards their regional means.

    Only so much of their scatter is kept as exceeds the sampling error of that many `pairs`.
    """
    blend = patches.weights(places, _SMOOTHING_RADIUS).power(2)
    totals = areas @ blend + 1e-300

    def smooth(values: Floats) -> Floats:
        return np.asarray(blend @ ((areas * values) @ blend / totals))

    lagged = 1 - change / 2
    regional = smooth(lagged)
    scatter, noise = smooth((lagged - regional) ** 2), smooth(1 - lagged**2).clip(0) / pairs
    trust = (1 - noise / (scatter + 1e-300)).clip(0)
    return 2 * (1 - regional - trust * (lagged - regional))


def timescales(
    series: np.ndarray,
    patterns: np.ndarray,
    change: Floats,
    linked: np.ndarray,
    memory: Persistence,
) -> tuple[Floats, Floats]:
    """Return the timescales of the global patterns, whose `series` are given, and of each column.

    The global `patterns` are turned, in place, to part the slow from the fast. A column's own
    timescale then makes up its mean square `change`.
    """
    count, changes = series.shape[1], np.empty(0)
    if count:
        steps = np.diff(series.astype(float), axis=0)[linked]
        covariance = steps.T @ steps * len(series) / len(steps)
        rotation, changes = matrices.components(np.eye(count), covariance)
        patterns[:, :count] = patterns[:, :count] @ rotation
    explained = patterns[:, :count] ** 2 @ changes.clip(memory.ratios[-1], memory.ratios[0])
    own = (change - explained) / (_squares(patterns[:, count:]) + 1e-12)
    # Where little is local, the quotient is mostly noise, which must not become a long memory.
    return memory.parameters(1, changes)[1], memory.parameters(1, np.maximum(own, change / 2))[1]


def coupled(local: np.ndarray, lagged: Floats) -> np.ndarray:
    """Return patterns (variable, place, k) whose kicks keep the correlation between variables.

    Two series with the lag-one correlations tanh a and tanh b have only 1 / cosh(a - b) of the
    correlation of their kicks, so the kicks are mixed to have that much more.
    """
    present = np.einsum("apk,bpk->pab", local, local, dtype=float)
    angles = np.arctanh(lagged.T)
    gain = matrices.recolouring(present, present * np.cosh(angles[:, None] - angles[..., None]))
    return _scaled(np.einsum("pab,bpk->apk", gain.astype(local.dtype), local), _squares(local))
