"""The spectrum of the Gaussian field T for which exp(T) has a given spectrum.

With mean 1, exp(T) has the covariance exp(k) - 1, where k is that of T. Taking the
logarithm of the target and truncating it would miss, because exp mixes the degrees.
Instead the spectrum G of T minimises the strictly convex

    F(G) = ∫ (exp(k) - 1 - k) - Σ h(l) G_l A_l / 4π,    G ≥ 0,

whose gradient is the misfit of each degree. So the minimum is unique, matches the target
A at every degree with G_l > 0, and is the valid covariance nearest in relative entropy.

The cross-spectrum of two fields solves the same problem, within ±√(G_l G'_l) of their own.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
import scipy

from sphxr.core import Floats
from sphxr.core.sphere import multiplicity
from sphxr.spectra import covariance
from sphxr.spectra.joint import nearest_valid
from sphxr.spectra.tails import gauss_panels

_MAX_VARIANCE = 1e6
_MAX_STEPS = 200


def gaussian_matrices(targets: Floats) -> tuple[Floats, Floats]:
    """Return the matrices (degrees, n, n) of T on S², and those that exp(T) with mean 1 has."""
    matrices, n = np.empty_like(targets), targets.shape[-1]
    own = [gaussian_spectrum(targets[:, i, i].copy()) for i in range(n)]
    for i, j in itertools.combinations_with_replacement(range(n), 2):
        bound = np.sqrt(own[i]) * np.sqrt(own[j])
        pair = own[i] if i == j else gaussian_spectrum(targets[:, i, j].copy(), -bound, bound)
        matrices[:, i, j] = matrices[:, j, i] = pair
    if n > 2:  # pairs that are each possible may not be so together
        matrices = np.array([nearest_valid(matrix) for matrix in matrices])
    attained, quadrature = np.empty_like(targets), _quadrature(len(targets) - 1)
    for i, j in itertools.combinations_with_replacement(range(n), 2):
        k = covariance.truncated(matrices[:, i, j], quadrature[0])
        attained[:, i, j] = attained[:, j, i] = _project(np.expm1(k), *quadrature, len(targets) - 1)
    return matrices, attained


def gaussian_spectrum(
    target: Floats, lower: Floats | float = 0.0, upper: Floats | float = np.inf
) -> Floats:
    """Return the minimum of F between two bounds."""
    lmax = target.size - 1
    counts = multiplicity(np.arange(lmax + 1)) / (4 * math.pi)
    if not (variance := counts @ np.abs(target)) <= _MAX_VARIANCE:
        raise ValueError(
            f"the variance of the field would be {variance:.3g} times the square of its mean, "
            f"past the limit of {_MAX_VARIANCE:.0e}; check the units of the spectrum and the mean"
        )
    if variance < 1e-17:  # exp(T) is 1 + T
        return np.clip(target, lower, upper)
    theta, weights = _quadrature(lmax)
    root = np.sqrt(counts)  # scaled by this, the Hessian is symmetric

    def kernel(spectrum: Floats) -> Floats:
        return covariance.truncated(spectrum, theta)

    def project(values: Floats) -> Floats:
        return _project(values, theta, weights, lmax)

    def objective(spectrum: Floats, k: Floats) -> float:
        with np.errstate(over="ignore"):
            return float(weights @ (np.expm1(k) - k) - counts @ (spectrum * target))

    def newton_step(k: Floats, misfit: Floats, free: np.ndarray) -> Floats:
        slope = np.exp(k)
        hessian = scipy.sparse.linalg.LinearOperator(
            (lmax + 1, lmax + 1),
            lambda v: free * root * project(slope * kernel(free * v / root)),
            dtype=np.float64,
        )
        return (
            scipy.sparse.linalg.cg(hessian, -(free * root * misfit), rtol=1e-4, maxiter=500)[0]
            / root
        )

    spectrum = np.clip(project(np.log1p(np.maximum(kernel(target), -0.9))), lower, upper)
    spectrum *= math.log1p(variance) / max(float(counts @ spectrum), math.log1p(variance))
    k = kernel(spectrum)
    for _ in range(_MAX_STEPS):
        rounding = 1e-14 * (weights @ np.abs(np.expm1(k)))
        misfit = project(np.expm1(k)) - target
        bound = np.where(misfit < 0, upper, lower)  # the one that the misfit pushes towards
        free = np.abs(spectrum - bound) > rounding / (1 + variance)
        if np.abs(misfit[free]).max(initial=0) <= 10 * rounding:
            break
        step = np.where(free, newton_step(k, misfit, free), bound - spectrum)
        ceiling = objective(spectrum, k) + 10 * rounding * (1 + counts @ np.abs(spectrum))
        for fraction in 0.5 ** np.arange(60):
            trial = np.clip(spectrum + fraction * step, lower, upper)
            k = kernel(trial)
            if objective(trial, k) <= ceiling:
                break
        spectrum = trial
    return spectrum


def _project(values: Floats, theta: Floats, weights: Floats, lmax: int) -> Floats:
    from sphxr.spectra.zonal_kernels import projections

    return projections(values * weights, theta, 2, lmax)


def _quadrature(lmax: int) -> tuple[Floats, Floats]:
    """Return angles and weights for ∫ over S², finer at the poles, where exp(k) peaks."""
    uniform = np.linspace(0, math.pi, lmax // 3 + 17)
    polar = np.linspace(0, uniform[2], 9)[:-1]
    theta, weights = gauss_panels(np.concatenate([polar, uniform[2:-2], math.pi - polar[::-1]]))
    return theta.ravel(), (2 * math.pi * np.sin(theta) * weights).ravel()
