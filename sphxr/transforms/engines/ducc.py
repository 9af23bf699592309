"""Transforms by ducc0, on every mesh of S²."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import ducc0
import numpy as np

from sphxr.core.layout import Layout
from sphxr.grids import latitudes
from sphxr.grids.mesh import Healpix, Mesh, Rings, mirror_signs
from sphxr.transforms.engines import fitted, least_squares
from sphxr.transforms.engines.alm import from_alm, to_alm
from sphxr.transforms.engines.preconditioners import preconditioner

# Small fields go to ducc0 several at a time, while their a_lm still fit the cache.
_BATCH_VALUES = 2**17
_POINT_ACCURACY = 3e-13


def synthesise(modes: np.ndarray, layout: Layout, mesh: Mesh, threads: int) -> np.ndarray:
    """Return the values of packed coefficients on a mesh."""
    if isinstance(mesh, Rings):
        shape = mesh.theta.size, mesh.nlon
        values = _on_rings(modes, layout, _rings(mesh), math.prod(shape), threads)
        values = values.reshape(-1, *shape)
        return values if mesh.columns is None else np.take(values, mesh.columns, axis=-1)
    if isinstance(mesh, Healpix):
        return mesh.from_standard(_on_rings(modes, layout, _rings(mesh), mesh.shape[0], threads))
    return _at_points(modes, layout, mesh, threads).reshape(-1, *mesh.shape)


def analyse(values: np.ndarray, layout: Layout, mesh: Rings | Healpix, threads: int) -> np.ndarray:
    """Return the packed coefficients of fields: exactly, or else by least squares."""
    solve = _exactly if isinstance(mesh, Rings) and mesh.rule else _by_least_squares
    results = solve(mesh.to_standard(values), layout, mesh, threads)
    if len(values) == 1:  # spare a large field the copy
        return next(results)[None]
    modes = np.empty((len(values), layout.size))
    for index, result in enumerate(results):
        modes[index] = result
    return modes


def rotate(
    modes: np.ndarray, layout: Layout, angles: tuple[float, float, float], threads: int
) -> np.ndarray:
    """Return packed coefficients turned by Rz(alpha)·Ry(beta)·Rz(gamma), in radians."""
    alpha, beta, gamma = angles
    turned = np.empty(modes.shape)
    for index, field in enumerate(modes):
        alm = to_alm(field.astype(np.float64), layout.lmax)
        alm = ducc0.sht.rotate_alm(alm, layout.lmax, gamma, beta, alpha, threads)
        turned[index] = from_alm(alm, layout.lmax)
    return turned


def _rings(mesh: Rings | Healpix) -> dict[str, Any]:
    """Describe rings from north to south, where ducc0 spots the even spacing it can exploit."""
    if isinstance(mesh, Healpix):
        return mesh.base().sht_info()
    rows = np.argsort(mesh.theta)
    return {
        "theta": mesh.theta[rows],
        "nphi": np.full(rows.size, mesh.nlon, np.uint64),
        "phi0": np.full(rows.size, mesh.phi0),
        "ringstart": (rows * mesh.nlon).astype(np.uint64),
    }


def _on_rings(
    modes: np.ndarray, layout: Layout, rings: dict[str, Any], size: int, threads: int
) -> np.ndarray:
    values = np.empty((len(modes), 1, size), modes.dtype)
    step = max(1, _BATCH_VALUES // layout.size)
    for start in range(0, len(modes), step):
        alm = to_alm(modes[start : start + step, None], layout.lmax)
        target = values[start : start + step]
        ducc0.sht.synthesis(
            alm=alm, map=target, lmax=layout.lmax, spin=0, nthreads=threads, **rings
        )
    return values[:, 0]


def _at_points(modes: np.ndarray, layout: Layout, mesh: Mesh, threads: int) -> np.ndarray:
    theta, phi = (np.broadcast_to(angle, mesh.shape).ravel() for angle in mesh.angles())
    if theta.size <= max(64, layout.lmax):  # a ring for each point is less work than a whole map
        starts = np.arange(theta.size, dtype=np.uint64)
        rings = {"theta": theta, "phi0": phi, "nphi": np.ones_like(starts), "ringstart": starts}
        return _on_rings(modes, layout, rings, theta.size, threads)
    values = np.empty((len(modes), theta.size), modes.dtype)
    where = np.column_stack([theta, phi])
    for index, field in enumerate(modes):
        values[index] = ducc0.sht.synthesis_general(
            alm=to_alm(field[None].astype(np.float64, copy=False), layout.lmax),
            loc=where,
            lmax=layout.lmax,
            spin=0,
            epsilon=_POINT_ACCURACY if modes.dtype == np.float64 else 1e-8,
            nthreads=threads,
        )[0]
    return values


def by_quadrature(field: np.ndarray, layout: Layout, mesh: Any, threads: int) -> np.ndarray:
    """Return packed coefficients for rows with a rule: of one scalar, or E and B of two parts."""
    # Interpolating rules alias the degrees they are not asked for, so ask for all of them.
    stored = layout.lmax if mesh.rule in latitudes.QUADRATURES else mesh.lmax
    alm = ducc0.sht.analysis_2d(
        map=(field[:, ::-1] if mesh.mirrored else field).astype(np.float64, copy=False),
        lmax=stored,
        mmax=layout.lmax,
        spin=len(field) - 1,
        geometry=mesh.rule,
        phi0=mesh.phi0,
        nthreads=threads,
    )
    modes = from_alm(alm, layout.lmax, stored)
    return modes * mirror_signs(layout) if mesh.mirrored else modes


def _exactly(values: np.ndarray, layout: Layout, mesh: Any, threads: int) -> Iterator[np.ndarray]:
    return (by_quadrature(field[None], layout, mesh, threads)[0] for field in values)


def _by_least_squares(
    values: np.ndarray, layout: Layout, mesh: Any, threads: int
) -> Iterator[np.ndarray]:
    pair = fitted.transform(mesh, mesh.lmax, threads=threads)
    counts = _rings(mesh)["nphi"].astype(int)
    areas = np.repeat(least_squares.ring_areas(mesh)[1] / counts, counts)

    def normal(modes: np.ndarray) -> np.ndarray:
        return pair.adjoint(areas * pair.synthesis(modes))

    for field in values:
        target = pair.adjoint(areas * field.reshape(1, -1))
        yield least_squares.solve(normal, target, preconditioner(mesh))[0, : layout.size]
