"""Between a spectrum and its covariance: k(θ) = Σ h(l) A_l R_l(cos θ) / area.

An infinite series is split by a smooth window. The low degrees are summed. The high ones
oscillate and cancel, to rounding, except close to θ = 0; there they are an integral over
l, in which R_l is a Bessel function.

The way back is A_l = |S^(n-1)| ∫ k(θ) R_l(cos θ) sin^(n-1) θ dθ. The integral is taken in θ,
in which a kernel such as exp(-θ) is smooth, on panels that shrink towards θ = 0 and are
halved wherever the kernel has a kink.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre
from numpy.polynomial.chebyshev import chebpts1, chebvander
from numpy.typing import ArrayLike
from scipy.special import hyp0f1, legendre_p_all

from sphxr.core import Floats, checks, limits
from sphxr.core.sphere import area, multiplicity
from sphxr.spectra.tails import Weight, gauss_panels, tail_sum, window

# A window across this many radians of an oscillation leaves 1e-16 of it.
_PHASE = 150.0
_LAST = 10  # 2^_LAST / 2 radians are past the window's end, at twice _PHASE
_STEPS = 64  # in an octave of l, which resolves the oscillation up to that end
_SMALLEST = 1e-10  # formulas such as θ^ν K_ν(θ) cannot be evaluated at 0
_CHECKED_DEGREES = 512
_MAX_PANELS = 20_000
_ROUNDING = 1e-12


def truncated(variances: Floats, theta: Floats, dimension: int = 2) -> Floats:
    """Return the covariance of A_0 .. A_lmax at a 1-D array of angles in [0, π].

    `variances` may have a row for each of several spectra.
    """
    from sphxr.spectra.zonal_kernels import series

    weights = variances * multiplicity(np.arange(variances.shape[-1]), dimension)
    weights /= area(dimension)
    if weights.ndim > 1:  # on S² only
        weights = weights[:, : 1 + np.flatnonzero(weights.any(axis=0)).max(initial=0)]
        parts = np.array_split(np.cos(theta), 1 + theta.size * weights.shape[1] // 2**21)
        return np.hstack([weights @ legendre_p_all(weights.shape[1] - 1, x)[0] for x in parts])
    return series(np.trim_zeros(weights, "b"), np.ascontiguousarray(theta), dimension)


def high_degrees(terms: Weight, kept: Weight, split: int, theta: Floats, dimension: int) -> Floats:
    """Return what `window(l / split)` removes from the covariance, at angles in (0, π].

    `terms` is h(l) A_l as a smooth function of l. It is multiplied by `kept`, which may give rows.
    """
    (near,) = np.nonzero((theta > 0) & (theta < _PHASE / split))
    if not near.size:
        return np.zeros_like(theta)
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
    weights = np.nan_to_num(weights, posinf=0) * kept(l)
    waves = _waves(dimension, first + int(octaves[0]))
    rows = (waves[_STEPS * (octave - octaves[0]) :] for octave in octaves)
    curves = [weights[..., : len(part)] @ part for part in rows]
    total = np.zeros((*weights.shape[:-1], theta.size))
    for part in np.array_split(np.argsort(which), 1 + near.size // 4096):
        basis = chebvander(4 * fractions[part] - 3, 47)
        for octave in np.unique(which[part]):
            own = which[part] == octave
            total[..., near[part[own]]] = curves[octave] @ basis[own].T
    total[..., near] *= (theta[near] / np.sin(theta[near])) ** index
    return total / area(dimension)


def high_sum(terms: Weight, kept: Weight, split: int, excess: float, far: float) -> Floats:
    """Return the same at θ = 0, times the area, in a column. See `tail_sum` for the rest."""

    def high(l: Floats) -> Floats:
        return terms(l) * window(1 - l / split)

    # This is an integral over log l. The degrees beyond it are kept as its last is.
    l = split * 2 ** np.arange(-7, 64, 1 / 16)
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(high(l) * l * (math.log(2) / 16), posinf=0)
    shares[-1] += tail_sum(high, 0, excess=excess, far=far) - shares.sum()
    return kept(l) @ shares[:, None]


@lru_cache(maxsize=4)
def _waves(dimension: int, first: int) -> Floats:
    """Return the windowed Bessel function of ωθ, as Chebyshev series in θ on [1/2, 1].

    There is a row for each ω from 2^first, in even steps of log ω. Halving θ only shifts the
    rows, so they serve every octave and every spectrum, by the trapezoidal rule.
    """
    frequency = 2 ** (np.arange(_STEPS * first, _STEPS * _LAST) / _STEPS)
    nodes = chebpts1(48)
    phase = np.outer((nodes + 3) / 4, frequency)
    values = hyp0f1(dimension / 2, -(phase**2) / 4) * window(phase / _PHASE - 1)
    return np.ascontiguousarray(np.linalg.solve(chebvander(nodes, 47), values).T)


def spectrum_of(k: Callable[..., ArrayLike], lmax: int, dimension: int) -> Floats:
    """Return A_0 .. A_lmax of a kernel, or refuse one that is not positive definite."""
    if not callable(k):
        raise TypeError(f"k must be a function of theta in radians, but got {checks.describe(k)}")
    lmax, dimension = limits.degree(lmax), checks.integer("dimension", dimension, 1)
    values, size, error = project(k, max(lmax, _CHECKED_DEGREES), dimension)
    (negative,) = np.nonzero(values < -max(_ROUNDING * size, error))
    if negative.size:
        raise ValueError(
            f"the covariance is not positive definite on S^{dimension}: its spectrum is "
            f"{values[negative[0]]:.3g} at l = {negative[0]}; a kernel of three-dimensional "
            "space becomes valid on S^2 as a function of the chord, 2 * sin(theta / 2)"
        )
    if 1e-14 * values[0] < values[1] < 1e-3 * values[0] and values[2:].max() < values[1]:
        checks.warn(
            "this covariance hardly changes over the sphere, so every map will be flat; "
            "its argument is in radians, so multiply that by the radius to get a length"
        )
    return np.where(values > 2e-15 * size, values, 0.0)[: lmax + 1]


def project(k: Callable[..., ArrayLike], lmax: int, dimension: int) -> tuple[Floats, float, float]:
    """Return the spectrum of any kernel, the integral of its modulus, and an error bound."""
    from sphxr.spectra.zonal_kernels import projections

    def integrand(theta: Floats) -> Floats:
        values = _evaluate(k, theta.ravel()).reshape(theta.shape)
        return area(dimension - 1) * values * np.sin(theta) ** (dimension - 1)

    uniform = np.linspace(0, math.pi, lmax // 4 + 9)[1:]
    edges = np.append(np.geomspace(_SMALLEST, uniform[0], 32, endpoint=False), uniform)
    while True:
        theta, weights = gauss_panels(edges)
        values = integrand(theta)
        size = float(np.sum(np.abs(values) * weights))
        errors = _roughness(values, integrand(edges)) * np.diff(edges)
        rough = (errors > 1e-14 * size) & (np.diff(edges) > 1e-14 * edges[1:])
        if not rough.any() or edges.size > _MAX_PANELS:
            break
        edges = np.union1d(edges, (edges[:-1] + np.diff(edges) / 2)[rough])
    if errors.sum() > 1e-4 * size:
        raise ValueError("the covariance is too noisy or irregular to integrate; smooth it first")
    spectrum = projections((values * weights).ravel(), theta.ravel(), dimension, lmax)
    cap = integrand(edges[:1])[0] * _SMALLEST / dimension
    return spectrum + cap, size, float(errors.sum())


def _roughness(values: Floats, at_edges: Floats) -> Floats:
    """Return how far each panel is from a polynomial of half the quadrature's degree."""
    order = values.shape[1]
    series = np.linalg.solve(legendre.legvander(legendre.leggauss(order)[0], order - 1), values.T)
    # A kink between an edge and the first node shows only at the edge.
    ends = legendre.legval([-1, 1], series).T - [at_edges[:-1], at_edges[1:]]
    return np.abs(np.vstack([series[-4:], ends / 10])).max(axis=0)


def _evaluate(k: Callable[..., ArrayLike], theta: Floats) -> Floats:
    with np.errstate(all="ignore"):
        try:
            values = np.asarray(k(theta.copy()))
        except (TypeError, ValueError):  # written for one angle at a time
            values = np.array([k(angle) for angle in theta.tolist()])
    if values.dtype.kind not in "biuf" or values.shape not in ((), theta.shape):
        raise ValueError(
            f"k must give one real number per angle, but gave {values.dtype} of shape "
            f"{values.shape} for {theta.size} angles"
        )
    values = np.broadcast_to(values.astype(np.float64), theta.shape)
    if not (finite := np.isfinite(values)).all():
        raise ValueError(f"the covariance is not finite at theta = {theta[~finite][0]:g}")
    return values
