"""Fitting the correlations and the memory of the anomalies z, as red noise.

An isotropic emulator has a variance and a timescale for each degree. Several variables are, at
each degree, a mixture of as many independent red noises.

An empirical one has the data's own covariance, with no matrix of all places by all places. The
sample correlation of z is Σ a_k(x) a_k(y), over its patterns (EOFs) a_k. The few leading ones are
kept whole. The others are mostly chance at a distance, so they are drawn anew in each of some
overlapping patches. Cross-validation chooses how many, and how wide. Its arrays run over columns,
which are the places of each variable in turn.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import dask
import numpy as np
import xarray as xr

from sphxr.core import Floats, checks
from sphxr.core.layout import Layout
from sphxr.grids.grid import labelled_mesh
from sphxr.grids.mesh import Mesh
from sphxr.inference.emulator.systems import patch_weights
from sphxr.lazy.blocks import map_fields
from sphxr.operators.coupling import Window, coupling, top_degree
from sphxr.operators.masks import masked
from sphxr.random.stream import Stream, normals
from sphxr.transforms.expansion import expand

_LONGEST = 1 / 4  # as a share of the record: more cannot be told from a drift
_UNMASKING_STEPS = 30
_LARGE_SCALES = Layout(10).size  # the coefficients that are searched for trends and cycles
RADII = (9, 13, 18, 25, 36, 50, 70, 100, 140, math.inf)
MOST_GLOBAL = 10
# A long record keeps this many patterns, and random mixtures that stand for all the others.
PATTERNS, _MIXTURES = 256, 128
_FOLDS, _TESTED_PLACES = 5, 600
_RECURRING, _MOST_RECURRING = 0.5, 3
_SMOOTHING_RADIUS = 25


@dataclass(frozen=True, eq=False)
class Persistence:
    """What a regression leaves of red noise, at `timescales` τ that start from white noise.

    Removing a record's own mean, or any other fitted term, takes a share of the variance A with
    it, and the more so the longer τ is. The mean square is then A · kept(τ), and the mean square
    change between successive times is A · changed(τ). Their ratio gives τ, on any times.
    """

    timescales: Floats
    kept: Floats
    changed: Floats

    @classmethod
    def about_a_fit(
        cls, steps: Floats, span: float, basis: Floats, count: int = 100
    ) -> Persistence:
        """Return them for the residuals from an orthonormal basis. Infinite steps part the runs."""
        from scipy.linalg.lapack import dptsv

        timescales = np.geomspace(steps.min() / 20, span * _LONGEST, count)
        pairs = np.isfinite(steps).sum()
        # What the fit takes from either mean is a sum over the basis times its correlations.
        slopes = np.diff(basis, axis=0) * np.isfinite(steps)[:, None]
        bends = basis @ (slopes.T @ slopes) + 2 * np.diff(slopes, axis=0, prepend=0, append=0)
        padded, kept, changed = np.r_[np.inf, steps, np.inf], np.empty(count), np.empty(count)
        for index, timescale in enumerate(timescales):
            # The inverse of the correlation matrix is tridiagonal.
            rho = np.exp(-padded / timescale)
            gain = 1 / (1 - rho**2)
            correlated = dptsv(gain[:-1] + gain[1:] - 1, -(rho * gain)[1:-1], basis)[2]
            kept[index] = 1 - np.vdot(basis, correlated) / len(basis)
            changed[index] = 2 + (np.vdot(bends, correlated) - 2 * rho.sum()) / pairs
        return cls(timescales, kept, changed)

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


def power(covariance: Floats, exponent: float) -> Floats:
    """Return a power of the positive part of symmetric matrices, stacked along leading axes."""
    values, vectors = np.linalg.eigh(covariance)
    positive = values > 1e-10 * np.abs(values).max(axis=-1, keepdims=True)
    scaled = np.where(positive, values, 1) ** exponent * positive
    return np.asarray((vectors * scaled[..., None, :]) @ vectors.mT)


def recolouring(present: Floats, wanted: Floats) -> Floats:
    """Return the mixing that takes variables from one covariance to another."""
    return power(wanted, 0.5) @ power(present, -0.5)


def components(square: Floats, change: Floats) -> tuple[Floats, Floats]:
    """Write variables as a mixture of components that are uncorrelated, as are their changes.

    Given the covariances of the variables and of their changes, return the mixing
    (variable, component), and the mean square change of each component of unit variance.
    """
    whitening = power(square, -0.5)
    changes, rotation = np.linalg.eigh(whitening @ change @ whitening)
    return with_fixed_signs(power(square, 0.5) @ rotation), changes


def with_fixed_signs(columns: Floats) -> Floats:
    """Make each column's largest entry positive: an eigenvector's sign depends on the library."""
    largest = np.take_along_axis(columns, np.abs(columns).argmax(axis=-2, keepdims=True), axis=-2)
    return np.where(largest < 0, -columns, columns)


@dataclass(frozen=True, eq=False)
class Degrees:
    """The covariances (l, field, field) of the coefficients of z, and of their changes."""

    layout: Layout
    square: Floats
    change: Floats
    shares: Floats
    """How much of each variable's variance these degrees hold."""
    large: np.ndarray
    """The first coefficients, over (sample, time, field, mode)."""

    @classmethod
    def of(cls, z: xr.DataArray, varies: np.ndarray, linked: np.ndarray | slice) -> Degrees:
        """Read z (sample, time, field, grid) once. It is defined where it `varies`."""
        leaks = None
        if varies.all() and labelled_mesh(z).coverage == "whole":
            expansion = expand(z)
            layout, modes = expansion.layout, expansion.modes.data
        else:
            layout, modes, leaks = _under_masks(z, varies)
        square, change, large = dask.compute(
            _products(modes),
            _products(np.diff(modes, axis=1)[:, linked]),
            modes[..., :_LARGE_SCALES],
        )
        square, change = (
            np.moveaxis(layout.sum_orders(x) / layout.counts, -1, 0) for x in (square, change)
        )
        if leaks is not None:
            square, change = _unmasked(square, leaks), _unmasked(change, leaks)
            return cls(layout, square, change, np.ones(len(varies)), large)
        shares = layout.counts @ square.diagonal(0, 1, 2) / (4 * math.pi)
        if shares.min() < 0.9:
            checks.warn(
                f"degrees up to {layout.lmax}, all that the grid resolves, hold only "
                f"{shares.min():.0%} of the anomalies' variance, and simulations will lack the "
                "rest; covariance='empirical' keeps all of it"
            )
        return cls(layout, square, change, shares, large)

    def parameters(self, memory: Persistence) -> xr.Dataset:
        """Return the spectra and the timescales, and the mixing of several variables."""
        mixing, changes = components(self.square, self.change)
        variance, timescale = memory.parameters(1, changes)
        mixing *= np.sqrt(variance)[:, None]
        total = self.layout.counts @ (mixing**2).sum(axis=2)
        mixing *= np.sqrt(4 * math.pi * self.shares / total)[:, None]
        about = {"long_name": "spectrum of the standardised anomalies"}
        data = xr.Dataset(coords={"l": ("l", np.arange(len(mixing)), {"long_name": "degree"})})
        data["spectrum"] = ("field", "l"), (mixing**2).sum(axis=2).T, about
        data["timescale"] = ("component", "l"), timescale.T
        if self.shares.size == 1:
            return data.squeeze(["field", "component"])
        return data.assign(mixing=(("l", "field", "component"), mixing))


def _products(modes: np.ndarray) -> Floats:
    return np.einsum("stap,stbp->abp", modes, modes, dtype=float) / math.prod(modes.shape[:2])


def _under_masks(z: xr.DataArray, varies: np.ndarray) -> tuple[Layout, np.ndarray, Floats]:
    """Return the coefficients of the valid parts, and how the masks mix their degrees."""
    valid = masked(z[0, 0].copy(data=varies * 1.0), "skip")
    windows = [Window(valid.mesh, weights) for weights in valid.values.values]
    layout = Layout(top_degree(valid.mesh, valid.lmax))
    shape, values = (len(windows), layout.size), masked(z, "skip").values.data
    arguments = values, valid.mesh, valid.values.values, layout.lmax
    modes = map_fields(_windowed, *arguments, axes=2, shape=shape, dtype=float, name="windowed")
    leaks = np.empty((len(windows), len(windows), layout.lmax + 1, layout.lmax + 1))
    for a, b in itertools.combinations_with_replacement(range(len(windows)), 2):
        mixed = coupling(windows[a], windows[b], layout.lmax)
        leaks[a, b] = leaks[b, a] = np.vstack([mixed.into_mean, mixed.matrix[1:]])
    return layout, modes, leaks


def _windowed(fields: np.ndarray, mesh: Mesh, masks: Floats, lmax: int, threads: int) -> Floats:
    modes = np.empty((*fields.shape[:2], Layout(lmax).size))
    for index, window in enumerate(Window(mesh, mask) for mask in masks):
        for row, field in zip(modes[:, index], fields[:, index], strict=True):
            level, row[:] = window.split(field, lmax)
            row[0] = math.sqrt(4 * math.pi) * level.real
    return modes


def _unmasked(pseudo: Floats, leaks: Floats) -> Floats:
    """Return a spectrum that looks like `pseudo` under the masks.

    A small valid part cannot tell the degrees apart, but any such spectrum gives its
    correlations. Correcting by ratios finds one that is positive, where an inverse would not.
    """
    spectrum = pseudo
    for _ in range(_UNMASKING_STEPS):
        gain = recolouring(np.einsum("abkl,lab->kab", leaks, spectrum), pseudo)
        spectrum = gain @ spectrum @ gain.mT
    return spectrum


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
    rotation = with_fixed_signs(rotation[:, ::-1]).astype(z.dtype)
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


def spread_evenly(areas: Floats) -> np.ndarray:
    """Return some hundred columns, chosen by area."""
    quantiles = np.arange(1, _TESTED_PLACES + 1) * (5**0.5 - 1) / 2 % 1
    return np.unique(np.searchsorted(np.cumsum(areas) / areas.sum(), quantiles))


def choose(
    z: np.ndarray, areas: Floats, places: Floats, least: int, most: int
) -> tuple[int, float]:
    """Return the number of global patterns and the radius that best predict held-out times.

    The error is that of the correlations between some hundred places, spread evenly by area.
    It hardly feels the fading of a true teleconnection, which the variance of a regional mean
    does. So the first few patterns stay whole if they keep most of their strength out of sample.
    """
    chosen = spread_evenly(areas)
    z, pairs = z[:, chosen], np.triu_indices(chosen.size, 1)
    blends = (patch_weights(places[chosen], radius) for radius in RADII)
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
    errors[: max(least, np.cumprod(recurs[:_MOST_RECURRING]).sum())] = np.inf
    # Of choices that differ by less than rounding, take the simplest.
    count, radius = np.argwhere(errors <= errors.min() * (1 + 1e-4))[0]
    return int(count), RADII[radius]


def smoother(areas: Floats, places: Floats) -> Callable[[Floats], Floats]:
    """Return the function that gives the regional means of one variable's map."""
    blend = patch_weights(places, _SMOOTHING_RADIUS).power(2)
    totals = areas @ blend + 1e-300
    return lambda values: blend @ ((areas * values) @ blend / totals)


def denoised(change: Floats, areas: Floats, places: Floats, pairs: int) -> Floats:
    """Shrink one variable's mean square changes towards their regional means.

    Only so much of their scatter is kept as exceeds the sampling error of that many `pairs`.
    """
    smooth, lagged = smoother(areas, places), 1 - change / 2
    regional = smooth(lagged)
    scatter, noise = smooth((lagged - regional) ** 2), smooth(1 - lagged**2).clip(0) / pairs
    trust = (1 - noise / (scatter + 1e-300)).clip(0)
    return 2 * (1 - regional - trust * (lagged - regional))


def timescales(
    moves: Floats, patterns: np.ndarray, change: Floats, memory: Persistence
) -> tuple[np.ndarray, Floats, Floats]:
    """Return the global patterns, turned to part slow from fast, their timescales, and the local.

    `moves` (pair, k) are the changes of their weights between successive maps. A column's own
    timescale makes up the rest of its mean square `change`.
    """
    count = moves.shape[1]
    turned, changes = patterns[:, :count], np.empty(0)
    if count:
        rotation, changes = components(np.eye(count), moves.T @ moves / len(moves))
        turned = (turned @ rotation).astype(patterns.dtype)
    explained = turned**2 @ changes.clip(memory.ratios[-1], memory.ratios[0])
    own = (change - explained) / (_squares(patterns[:, count:]) + 1e-12)
    # Where little is local, the quotient is mostly noise, which must not become a long memory.
    own = np.maximum(own, change / 2)
    return turned, memory.parameters(1, changes)[1], memory.parameters(1, own)[1]


def coupled(local: np.ndarray, lagged: Floats) -> np.ndarray:
    """Return patterns (variable, place, k) whose kicks keep the correlation between variables.

    Two series with the lag-one correlations tanh a and tanh b have only 1 / cosh(a - b) of the
    correlation of their kicks, so the kicks are mixed to have that much more.
    """
    present = np.einsum("apk,bpk->pab", local, local, dtype=float)
    angles = np.arctanh(lagged.T)
    gain = recolouring(present, present * np.cosh(angles[:, None] - angles[..., None]))
    return _scaled(np.einsum("pab,bpk->apk", gain.astype(local.dtype), local), _squares(local))
