"""From a covariance to its spectrum: A_l = |S^(n-1)| ∫ k(θ) R_l(cos θ) sin^(n-1) θ dθ.

The integral is taken in θ, in which a kernel such as exp(-θ) is smooth, on panels that
shrink towards θ = 0 and are halved wherever the kernel has a kink.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from sphxr.core import Floats, checks, limits
from sphxr.core.sphere import area
from sphxr.spectra.tails import gauss_panels

_SMALLEST = 1e-10  # formulas such as θ^ν K_ν(θ) cannot be evaluated at 0
_CHECKED_DEGREES = 512
_MAX_PANELS = 20_000
_ROUNDING = 1e-12


def spectrum_of(k: Callable[[Any], Any], lmax: int, dimension: int) -> Floats:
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


def project(k: Callable[[Any], Any], lmax: int, dimension: int) -> tuple[Floats, float, float]:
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


def _evaluate(k: Callable[[Any], Any], theta: Floats) -> Floats:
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
