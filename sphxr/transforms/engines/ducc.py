"""Transforms by ducc0, of scalars and vectors, on every mesh of S².

A scalar has spin 0 and one part. A vector has spin 1 and two parts: E and B among the
coefficients, and its southward and eastward components on the mesh.

ducc0's complex a_lm are stored order after order for m ≥ 0, with the Condon-Shortley phase:
a_l0 = c_l0 and a_lm = (-1)^m (c_lm - i c_l,-m)/√2.
"""

from __future__ import annotations

import dataclasses
import math
from functools import lru_cache

import ducc0
import numpy as np
from numpy.typing import NDArray

from sphxr.core.layout import Layout
from sphxr.grids import latitudes
from sphxr.grids.mesh import Cells, Healpix, Mesh, ReducedRings, Rings, mirror_signs
from sphxr.lazy.threads import in_pieces
from sphxr.transforms.engines import least_squares

# Small fields go to ducc0 several at a time, while their a_lm still fit the cache.
_BATCH_VALUES = 2**17
# Relative errors of the non-uniform FFT. A fit on cells takes many of them.
_POINT_ACCURACY, _CELL_ACCURACY = 3e-13, 1e-11


class Transform:
    """A synthesis from (parts, packed) to (parts, positions), and its adjoint.

    The positions are flat, and in the order of `mesh.to_standard`.
    """

    def __init__(self, mesh: Mesh, lmax: int, spin: int = 0, threads: int = 1) -> None:
        if isinstance(mesh, Rings):
            mesh = dataclasses.replace(mesh, theta=np.sort(mesh.theta))
        self.lmax, self.options = lmax, _options(mesh, lmax, spin, threads)

    def synthesis(self, modes: np.ndarray) -> np.ndarray:
        function = ducc0.sht.synthesis_general if "loc" in self.options else ducc0.sht.synthesis
        return function(alm=to_alm(modes, self.lmax), **self.options)

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        sht = ducc0.sht
        function = sht.adjoint_synthesis_general if "loc" in self.options else sht.adjoint_synthesis
        return from_alm(function(map=values, **self.options), self.lmax)


def synthesise(
    modes: np.ndarray, layout: Layout, mesh: Mesh, threads: int, spin: int = 0
) -> np.ndarray:
    """Return the values of packed coefficients. Those of vectors may be E alone."""
    lmax, parts = layout.lmax, modes if spin else modes[:, None]
    options = _options(mesh, lmax, spin, threads)
    if spin and modes.shape[1] == 1:
        options["mode"] = "GRAD_ONLY"
    shape = (mesh.theta.size, mesh.nlon) if isinstance(mesh, Rings) else mesh.shape
    values = np.empty((len(modes), 1 + spin, math.prod(shape)), modes.dtype)
    if "loc" in options:
        if modes.dtype == np.float32:
            options["epsilon"] = 1e-8
        for index, field in enumerate(parts):
            alm = to_alm(field.astype(np.float64, copy=False), lmax)
            values[index] = ducc0.sht.synthesis_general(alm=alm, **options)
    else:
        step = max(1, _BATCH_VALUES // layout.size)
        for start in range(0, len(modes), step):
            batch = slice(start, start + step)
            ducc0.sht.synthesis(alm=to_alm(parts[batch], lmax), map=values[batch], **options)
    values = values.reshape(len(modes), 1 + spin, *shape)
    return in_own_order(values if spin else values[:, 0], mesh)


def in_own_order(values: np.ndarray, mesh: Mesh) -> np.ndarray:
    """Return what an engine has synthesised, whose rows of latitude are in place already."""
    if not isinstance(mesh, Rings):
        return mesh.from_standard(values)
    return values if mesh.columns is None else np.take(values, mesh.columns, axis=-1)


def analyse(
    values: np.ndarray, layout: Layout, mesh: Mesh, threads: int, spin: int = 0
) -> np.ndarray:
    """Return the packed coefficients of fields: exactly, or else by least squares."""
    parts = mesh.to_standard(values if spin else values[:, None])
    if isinstance(mesh, Rings) and mesh.rule:
        found = [_by_quadrature(field, layout, mesh, threads) for field in parts]
        modes = found[0][None] if len(found) == 1 else np.array(found)  # spare a large copy
    elif layout.lmax == 0 and isinstance(mesh, ReducedRings | Cells):
        modes = (parts * _weights_of_the_mean(mesh)).sum(axis=-1, keepdims=True)
    else:
        modes = np.empty((len(parts), 1 + spin, layout.size))
        fit = _Fit(mesh, spin, max(1, threads // max(1, len(parts))))

        def fill(one: slice) -> None:
            modes[one] = fit(parts[one.start])[:, : layout.size]

        in_pieces(fill, len(parts), 1, threads)
    return modes if spin else modes[:, 0]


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


def _options(mesh: Mesh, lmax: int, spin: int, threads: int) -> dict[str, object]:
    """Return ducc0's arguments for a mesh: its rings, or else its points as `loc`."""
    # Threads would add cells to the non-uniform FFT in any order, and change the rounding.
    options = {"lmax": lmax, "spin": spin, "nthreads": 1 if isinstance(mesh, Cells) else threads}
    if isinstance(mesh, Healpix):
        return options | mesh.base().sht_info()
    if isinstance(mesh, Rings):  # from north to south, where ducc0 spots an even spacing
        rows = np.argsort(mesh.theta)
        theta, phi, starts = mesh.theta[rows], np.full(rows.size, mesh.phi0), rows * mesh.nlon
        counts = np.full(rows.size, mesh.nlon)
    elif isinstance(mesh, ReducedRings):
        theta, phi, starts, counts = mesh.theta, mesh.phi0, mesh.starts, mesh.counts
    else:
        theta, phi = (np.broadcast_to(angle, mesh.shape).ravel() for angle in mesh.angles())
        if theta.size > max(64, lmax):  # for fewer, a ring each is less work than a whole map
            accuracy = _CELL_ACCURACY if isinstance(mesh, Cells) else _POINT_ACCURACY
            where = np.column_stack([theta, phi % (2 * np.pi)])
            return {**options, "loc": where, "epsilon": accuracy}
        starts, counts = np.arange(theta.size), np.ones(theta.size, int)
    starts, counts = starts.astype(np.uint64), counts.astype(np.uint64)
    return {**options, "theta": theta, "phi0": phi, "nphi": counts, "ringstart": starts}


def _by_quadrature(field: np.ndarray, layout: Layout, mesh: Rings, threads: int) -> np.ndarray:
    """Return the packed parts of one field, on rows with a rule."""
    spin = len(field) - 1
    # A mirror turns north to south, and reverses the sense of rotation.
    signs = np.array([[-1], [1]]) if spin else np.array([[1]])
    if mesh.mirrored:
        field = field[:, ::-1] * signs[::-1, None]
    # Interpolating rules alias the degrees they are not asked for, so ask for all of them.
    stored = layout.lmax if mesh.rule in latitudes.QUADRATURES else mesh.lmax
    alm = ducc0.sht.analysis_2d(
        map=field.astype(np.float64, copy=False),
        lmax=stored,
        mmax=layout.lmax,
        spin=spin,
        geometry=mesh.rule,
        phi0=mesh.phi0,
        nthreads=threads,
    )
    modes = from_alm(alm, layout.lmax, stored)
    return modes * signs * mirror_signs(layout) if mesh.mirrored else modes


class _Fit:
    """Least squares for every degree that a mesh resolves, with its areas as weights."""

    def __init__(self, mesh: Mesh, spin: int = 0, threads: int = 1) -> None:
        assert mesh.lmax is not None
        self.transform = Transform(mesh, mesh.lmax, spin, threads)
        self.areas = least_squares.cell_areas(mesh)
        self.precondition: least_squares.Operator = np.copy
        self.accuracy = _CELL_ACCURACY if isinstance(mesh, Cells) else 1e-13
        if isinstance(mesh, Rings | Healpix) and not spin:
            self.precondition, self.accuracy = least_squares.preconditioner(mesh), 1e-14

    def __call__(self, field: np.ndarray) -> np.ndarray:
        target = self.transform.adjoint(self.areas * field.reshape(len(field), -1))
        return self.solve(target, 1e-8 if field.dtype == np.float32 else self.accuracy)

    def solve(self, target: np.ndarray, accuracy: float) -> np.ndarray:
        def normal(row: np.ndarray) -> np.ndarray:  # the parts of a field are one unknown
            values = self.transform.synthesis(row.reshape(target.shape))
            return self.transform.adjoint(self.areas * values).reshape(1, -1)

        found = least_squares.solve(normal, target.reshape(1, -1), self.precondition, accuracy)
        return found.reshape(target.shape)


@lru_cache(maxsize=4)
def _weights_of_the_mean(mesh: Mesh) -> np.ndarray:
    """Return the weights that give the fit's c_00, so that a series of means needs one solve."""
    fit = _Fit(mesh)
    first = np.eye(1, Layout(fit.transform.lmax).size)
    return fit.areas * fit.transform.synthesis(fit.solve(first, fit.accuracy))[0]


def to_alm(modes: np.ndarray, lmax: int) -> np.ndarray:
    """Turn real (..., (lmax + 1)²) into complex a_lm of the same precision."""
    positions, factors = _sources(lmax)
    parts = np.take(modes, positions, axis=-1)
    parts *= factors
    return parts.view(np.result_type(parts.dtype, np.complex64))


def from_alm(alm: np.ndarray, lmax: int, stored: int | None = None) -> np.ndarray:
    """Undo `to_alm`. The a_lm may go on to the degree `stored`, for the orders up to `lmax`."""
    positions, factors = _targets(lmax, lmax if stored is None else stored)
    modes = np.take(np.ascontiguousarray(alm).view(alm.real.dtype), positions, axis=-1)
    modes *= factors
    return modes


@lru_cache(maxsize=4)
def _sources(lmax: int) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """Return the packed position and the factor of each real and imaginary part."""
    m, l = np.triu_indices(lmax + 1)
    centre = l * (l + 1)
    factor = np.where(m % 2, -np.sqrt(0.5), np.sqrt(0.5))
    factors = np.column_stack([factor, -factor])
    factors[: lmax + 1] = 1, 0
    return np.column_stack([centre + m, centre - m]).ravel(), factors.ravel()


@lru_cache(maxsize=4)
def _targets(lmax: int, stored: int) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """Return the part of a_lm up to degree `stored`, and the factor, of each packed position."""
    l = np.repeat(np.arange(lmax + 1), 2 * np.arange(lmax + 1) + 1)
    signed = np.arange(l.size) - l * (l + 1)
    m, sine = np.abs(signed), signed < 0
    factors = np.where((m + sine) % 2, -np.sqrt(2), np.sqrt(2))
    factors[m == 0] = 1
    return m * (2 * stored + 1 - m) + 2 * l + sine, factors
