"""Small covariance matrices, stacked along leading axes. They may be singular."""

from __future__ import annotations

import numpy as np

from sphxr.core import Floats


def power(covariance: Floats, exponent: float) -> Floats:
    """Return a power of the positive part of symmetric matrices."""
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
