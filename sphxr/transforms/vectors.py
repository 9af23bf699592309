"""Spin-1 transforms on NumPy batches, between scalars' coefficients and vectors on the unit sphere.

A vector field is k × ∇ψ + ∇χ, with vorticity Δψ and divergence Δχ. A batch of them has the
shape (n, 2, *mesh.shape), east before north. At a pole those are the limits along the
position's own meridian.

ducc0 expects southward and eastward components. Given east and north in their place, it sees
the field turned by a right angle, ∇ψ - k × ∇χ, whose E and B are qψ and -qχ, with
q = √(l(l+1)). So no component has to be copied to change its sign.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from sphxr.core.layout import Layout
from sphxr.core.sphere import eigenvalue
from sphxr.grids import missing
from sphxr.grids.mesh import Gathered, Mesh, Rings
from sphxr.transforms.engines import ducc


def synthesise(modes: np.ndarray, layout: Layout, mesh: Mesh, threads: int) -> np.ndarray:
    """Return the vectors of packed vorticity and divergence, (n, 2, layout.size)."""
    if not layout.lmax:
        return np.zeros((len(modes), 2, *mesh.shape), modes.dtype)
    if isinstance(mesh, Gathered):
        return mesh.from_base(synthesise(modes, layout, mesh.base, threads))
    q = _wavenumbers(layout)
    scaled = (modes / np.array([-q, q])).astype(modes.dtype, copy=False)
    parts = scaled if scaled[:, 1].any() else scaled[:, :1]  # E alone is faster
    return ducc.synthesise(parts, layout, mesh, threads, spin=1)


def analyse(vectors: np.ndarray, layout: Layout, mesh: Mesh, threads: int) -> np.ndarray:
    """Return the packed vorticity and divergence of vectors, (n, 2, layout.size), in float64."""
    modes = orthonormal(vectors, layout, mesh, threads)
    modes *= _wavenumbers(layout)
    modes[:, 0] *= -1
    return modes


def orthonormal(vectors: np.ndarray, layout: Layout, mesh: Mesh, threads: int) -> np.ndarray:
    """Return the packed E and B of vectors, whose squares sum to the integral of u² + v²."""
    if not layout.lmax:
        return np.zeros((len(vectors), 2, 1))
    if isinstance(mesh, Gathered):
        vectors, mesh = mesh.to_base(vectors), mesh.base
    if isinstance(mesh, Rings) and (whole := missing.mesh_for(mesh, layout.lmax)) is not mesh:
        parts = missing.with_poles(vectors.reshape(-1, *mesh.shape), mesh, spin=1)
        vectors, mesh = parts.reshape(-1, 2, *whole.shape), whole
    return ducc.analyse(vectors, layout, mesh, threads, spin=1)


@lru_cache(maxsize=4)
def _wavenumbers(layout: Layout) -> np.ndarray:
    """Return q for each packed position; 1 at l = 0, where vectors have no harmonic."""
    return layout.spread(np.sqrt(eigenvalue(layout.degrees).clip(1)))
