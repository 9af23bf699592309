"""Spin-1 transforms on NumPy batches, between scalars' coefficients and vectors on the unit sphere.

A vector field is k × ∇ψ + ∇χ, with vorticity Δψ and divergence Δχ. A batch of them has the
shape (n, 2, *mesh.shape), east before north. At a pole those are the limits along the
position's own meridian.

ducc0 expects southward and eastward components. Given east and north in their place, it sees
the field turned by a right angle, ∇ψ - k × ∇χ, whose E and B are qψ and -qχ, with
q = √(l(l+1)). So no component has to be copied to change its sign.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import ducc0
import numpy as np

from sphxr.core.layout import Layout
from sphxr.core.sphere import eigenvalue
from sphxr.grids import latitudes
from sphxr.grids.mesh import Healpix, Mesh, Rings, mirror_signs
from sphxr.transforms.engines.alm import from_alm, to_alm
from sphxr.transforms.engines.ducc import _rings


def synthesise(modes: np.ndarray, layout: Layout, mesh: Mesh, threads: int) -> np.ndarray:
    """Return the vectors of packed vorticity and divergence, (n, 2, layout.size)."""
    q = _wavenumbers(layout)
    return _vectors((modes / np.array([-q, q])).astype(modes.dtype), layout, mesh, threads)


def rotational(modes: np.ndarray, layout: Layout, mesh: Mesh, threads: int) -> np.ndarray:
    """Return k × ∇ψ for packed streamfunctions, (n, layout.size)."""
    scaled = (modes * _wavenumbers(layout)).astype(modes.dtype, copy=False)
    return _vectors(scaled[:, None], layout, mesh, threads)


def gradient(modes: np.ndarray, layout: Layout, mesh: Mesh, threads: int) -> np.ndarray:
    """Return the gradients of packed scalars, (n, layout.size)."""
    vectors = rotational(modes, layout, mesh, threads)
    vectors[:, 0] *= -1
    return vectors[:, ::-1]


def analyse(vectors: np.ndarray, layout: Layout, mesh: Any, threads: int) -> np.ndarray:
    """Return the packed vorticity and divergence of vectors, (n, 2, layout.size), in float64."""
    modes = np.zeros((len(vectors), 2, layout.size))
    if not layout.lmax:
        return modes
    stored = layout.lmax if mesh.rule in latitudes.QUADRATURES else mesh.lmax
    q = _wavenumbers(layout)
    factors = np.array([-q, q])
    vectors = mesh.to_standard(vectors)
    if mesh.mirrored:
        vectors = vectors[:, :, ::-1] * np.array([1, -1])[:, None, None]
        factors *= np.outer([-1, 1], mirror_signs(layout))
    for index, field in enumerate(vectors):
        alm = ducc0.sht.analysis_2d(
            map=field.astype(np.float64, copy=False),
            lmax=stored,
            mmax=layout.lmax,
            spin=1,
            geometry=mesh.rule,
            phi0=mesh.phi0,
            nthreads=threads,
        )
        modes[index] = from_alm(alm, layout.lmax, stored) * factors
    return modes


@lru_cache(maxsize=4)
def _wavenumbers(layout: Layout) -> np.ndarray:
    """Return q for each packed position; 1 at l = 0, where vectors have no harmonic."""
    return layout.spread(np.sqrt(eigenvalue(layout.degrees).clip(1)))


def _vectors(modes: np.ndarray, layout: Layout, mesh: Mesh, threads: int) -> np.ndarray:
    """Return the vectors of packed E and B, or of E alone."""
    if not layout.lmax:
        return np.zeros((len(modes), 2, *mesh.shape), modes.dtype)
    mode = "STANDARD" if modes.shape[1] == 2 else "GRAD_ONLY"
    options = {"lmax": layout.lmax, "spin": 1, "mode": mode, "nthreads": threads}
    alm = to_alm(modes, layout.lmax)
    if isinstance(mesh, Healpix):
        return mesh.from_standard(ducc0.sht.synthesis(alm=alm, **options, **_rings(mesh)))
    if isinstance(mesh, Rings):
        values = ducc0.sht.synthesis(alm=alm, **options, **_rings(mesh))
        values = values.reshape(len(modes), 2, -1, mesh.nlon)
        return values if mesh.columns is None else np.take(values, mesh.columns, axis=-1)
    where = np.column_stack([np.broadcast_to(x, mesh.shape).ravel() for x in mesh.angles()])
    values = np.empty((len(modes), 2, math.prod(mesh.shape)), modes.dtype)
    for index, field in enumerate(alm.astype(np.complex128)):
        values[index] = ducc0.sht.synthesis_general(alm=field, loc=where, epsilon=3e-13, **options)
    return values.reshape(-1, 2, *mesh.shape)
