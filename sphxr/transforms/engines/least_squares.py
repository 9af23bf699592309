"""Analysis where no quadrature is exact: on HEALPix, on uneven rows and on other meshes.

Every degree that the mesh resolves is fitted, with each position weighted by its area. With
those weights the normal matrix is close to the identity. It is applied by transforms, and
conjugate gradients solve with it.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sphxr.grids import latitudes
from sphxr.grids.mesh import Healpix, Rings

_ITERATIONS = 1000

Operator = Callable[[np.ndarray], np.ndarray]


def ring_areas(mesh: Rings | Healpix) -> tuple[np.ndarray, np.ndarray]:
    """Return the colatitudes from north to south, and the area that each ring stands for."""
    if isinstance(mesh, Rings):
        theta = np.sort(mesh.theta)
        return theta, 2 * np.pi * latitudes.band_areas(theta)
    rings = mesh.base().sht_info()
    return rings["theta"], 4 * np.pi / mesh.shape[0] * rings["nphi"]


def solve(
    normal: Operator, targets: np.ndarray, precondition: Operator = np.copy, accuracy: float = 1e-14
) -> np.ndarray:
    """Solve the normal equations for each row of `targets`. Both operators return new arrays."""

    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        # BLAS would start threads of its own. A field of zeros must not divide by zero.
        return np.einsum("ij,ij->i", a, b)[:, None] + np.finfo(float).tiny

    scales = np.abs(targets).max(axis=1, keepdims=True)  # the residuals are squared
    residual = targets / np.where(scales, scales, 1)
    enough = accuracy**2 * np.maximum(dot(residual, residual), 1)
    modes, direction = np.zeros_like(residual), precondition(residual)
    size = dot(residual, direction)
    for _ in range(_ITERATIONS):
        image = normal(direction)
        step = size / dot(direction, image)
        image *= step
        residual -= image
        modes += np.multiply(direction, step, out=image)
        if not (dot(residual, residual) > enough).any():
            return np.multiply(modes, scales, out=modes)
        descent = precondition(residual)
        before, size = size, dot(residual, descent)
        direction *= size / before
        direction += descent
    raise ValueError(
        "least squares did not converge on these positions; "
        "interpolate the field to a regular or Gaussian grid first"
    )
