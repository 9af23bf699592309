"""References for fractional diffusion that share no code with the package."""

import math

import mpmath
import numpy as np
import pymittagleffler
from scipy import integrate, special


def inverted(alpha, beta, x):
    """E_{alpha,beta}(-x), by inverting its Laplace transform in 40 digits."""
    with mpmath.workdps(40):
        a = mpmath.mpf(alpha)
        return float(mpmath.invertlaplace(lambda s: s ** (a - beta) / (s**a + x), 1))


def relaxation(alpha, lam, t):
    """E_alpha(-lam t^alpha), straight from pymittagleffler or a closed form."""
    x = lam * np.asarray(t, float) ** alpha
    if alpha == 1:
        return np.exp(-x)
    if alpha == 0.5:
        return special.erfcx(x)
    return np.real(pymittagleffler.mittag_leffler(-x, alpha, 1.0))


def integral(function, end):
    """The integral from 0 to `end`, by adaptive quadrature in the logarithm."""
    value, _ = integrate.quad(
        lambda v: math.exp(v) * function(end * math.exp(v)),
        -90,
        0,
        points=[-60, -45, -30, -20, -10, -3],
        epsabs=0,
        epsrel=1e-9,
        limit=400,
    )
    return end * value


def covariance(alpha, lam, time, lag):
    """K(time + lag, time)."""
    return integral(lambda r: relaxation(alpha, lam, r) * relaxation(alpha, lam, r + lag), time)


def half_order_cholesky(lam, times):
    """The lower Cholesky factor of K at alpha = 1/2, where erfcx is the relaxation."""
    matrix = [[covariance(0.5, lam, min(s, t), abs(t - s)) for s in times] for t in times]
    return np.linalg.cholesky(matrix)
