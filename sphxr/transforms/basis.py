"""Values of the real orthonormal harmonics on S^n, and the order they come in.

A point of S^n is a unit vector x of n + 1 numbers. The last one is the polar axis:
x = (sin θ·ξ, cos θ), with ξ on S^(n-1). No harmonic has the Condon-Shortley phase.

S¹, with x = (cos φ, sin φ)
    Degree 0 is 1/√(2π). Above it, m = 0 is cos(lφ)/√π and m = 1 is sin(lφ)/√π.

S², with x = (cos lat·cos lon, cos lat·sin lon, sin lat)
    m runs from -l to l: m ≥ 0 goes with cos(m·lon) and m < 0 with sin(-m·lon).

S^n, n ≥ 3
    Y_lm(x) = N·sin^k θ·C_(l-k)^(k+(n-1)/2)(cos θ)·Z_m(ξ), where C is a Gegenbauer
    polynomial, N > 0 normalises, and Z_m, of degree k ≤ l, is the m-th harmonic of
    S^(n-1), counted degree after degree with orders ascending. On S³, m = k² + k + j
    for the harmonic (k, j) of S².

So m names the same function of ξ at every degree and for every lmax, and m = 0 is zonal.
Stored coefficients and seeds depend on this order: it never changes.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sphxr.core.layout import Layout


def harmonics_at(points: ArrayLike, layout: Layout) -> NDArray[np.float64]:
    """Return the harmonics of `layout`, packed, at unit vectors in rows: (npoints, size).

    A value does not depend, in any bit, on lmax or on the other points. Values under about
    1e-100 may come back as zero.
    """
    from sphxr.transforms.kernels import fill_harmonics

    vectors = np.array(points, dtype=np.float64, order="C")
    if vectors.ndim != 2 or vectors.shape[1] != layout.dimension + 1:
        raise ValueError(
            f"points on S^{layout.dimension} are rows of {layout.dimension + 1} numbers, "
            f"but their shape is {vectors.shape}"
        )
    values = np.empty((len(vectors), layout.size))
    fill_harmonics(vectors, _nested_offsets(layout), values)
    return values


def _nested_offsets(layout: Layout) -> NDArray[np.int64]:
    """Return, in row d - 1, where each degree starts in the packed vector of S^d."""
    offsets = np.zeros((layout.dimension, layout.lmax + 2), np.int64)
    offsets[0] = Layout(layout.lmax, 1).offsets
    for row in range(1, layout.dimension):
        # Degree l has one harmonic for each of degree up to l on the sphere below.
        offsets[row, 1:] = np.cumsum(offsets[row - 1, 1:])
    return offsets
