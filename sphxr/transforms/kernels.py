"""Compiled steps between transforms, which NumPy would take in several passes over memory."""

from __future__ import annotations

import numpy as np

from sphxr.compiled.jit import kernel

_U = np.uint64  # an unsigned index needs no wraparound


@kernel(fastmath={"reassoc", "contract"})
def add_squares(sums: np.ndarray, modes: np.ndarray, offsets: np.ndarray) -> None:
    """Add the squares of packed `modes` to the `sums` of their degrees, in double precision."""
    for field in range(len(modes)):
        for degree in range(offsets.size - 1):
            total, values = 0.0, modes[field, offsets[degree] : offsets[degree + 1]]
            for i in range(values.size):
                total += np.float64(values[i]) * np.float64(values[i])
            sums[field, degree] += total


@kernel
def derivatives(slopes: np.ndarray, modes: np.ndarray, steps: np.ndarray) -> None:
    """Add ∂/∂lon and cos(lat) ∂/∂lat of packed `modes` to `slopes`, which hold one degree more.

    `steps` is √((l² - m²) / (4l² - 1)), packed like `slopes`.
    """
    for field in range(len(modes)):
        given, east, north = modes[field], slopes[field, 0], slopes[field, 1]
        for l in range(int(np.sqrt(given.size))):
            centre = l * l + l
            for m in range(-l, l + 1):
                east[_U(centre + m)] += m * given[_U(centre - m)]
            for at in range(centre - l, centre + l + 1):
                above = _U(at + 2 * l + 2)
                north[above] -= l * steps[above] * given[_U(at)]
            for at in range(centre - l + 1, centre + l):
                north[_U(at - 2 * l)] += (l + 1) * steps[_U(at)] * given[_U(at)]


@kernel
def cross(out: np.ndarray, first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> None:
    """Fill `out` with the cross products of vectors (n, 2, lat, lon), times `weights` by row."""
    for field in range(len(out)):
        for row in range(out.shape[1]):
            a, b = first[field, 0, row], first[field, 1, row]
            c, d = second[field, 0, row], second[field, 1, row]
            target, weight = out[field, row], weights[row]
            for i in range(target.size):
                target[i] = (a[i] * d[i] - b[i] * c[i]) * weight
