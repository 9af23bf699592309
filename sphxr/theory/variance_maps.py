"""The variance at each point. It is a field of twice the degree, and is found as coefficients."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sphxr.core.layout import Layout
from sphxr.core.sphere import area
from sphxr.linear.by_degree import ByDegree
from sphxr.simulate.problem import EULER
from sphxr.theory.superposition import Superposition
from sphxr.transforms.basis import harmonics_at
from sphxr.transforms.dealiased import ProductGrid


class Squares:
    """Sums of products of two harmonics, each a Legendre function times a wave in longitude."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.grid = layout, ProductGrid(Layout(2 * layout.lmax), 1)
        self.orders = layout.pack(np.broadcast_to(layout.orders, layout.shape)).astype(np.int64)
        angles = np.outer(layout.orders, 2 * np.pi * np.arange(self.grid.mesh.nlon))
        angles /= self.grid.mesh.nlon
        self.waves = np.where(layout.orders[:, None] < 0, -np.sin(angles), np.cos(angles))

    def _legendre(self, theta: float) -> np.ndarray:
        (values,) = harmonics_at([[math.sin(theta), 0, math.cos(theta)]], self.layout)
        return values[np.arange(values.size) - self.orders + np.abs(self.orders)]

    @cached_property
    def _rings(self) -> np.ndarray:
        return np.array([self._legendre(theta) for theta in self.grid.mesh.theta])

    def of_matrix(self, covariance: np.ndarray) -> np.ndarray:
        """Return the packed variance of a field whose coefficients have this covariance."""
        rings, members = self._rings, self.orders == self.layout.orders[:, None]
        pairs = [(rings[:, m] @ covariance[m] * rings) @ members.T for m in members]
        values = np.einsum("mrx,mx->rx", np.array(pairs) @ self.waves, self.waves)
        return self.grid.analyse(values[None])[0]

    def of_independent(self, amplitudes: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Return the packed variance of independent coefficients, times (n, l) `factors`."""
        tables = (self._table(amplitudes, theta) ** 2 for theta in self.grid.mesh.theta)
        return self.grid.analyse(np.stack([factors @ t @ self.waves**2 for t in tables], axis=1))

    def of_shared(self, amplitudes: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        """Return the packed variance if each degree moves as one, with (n, l, l) `covariances`."""
        patterns = (self._table(amplitudes, theta) @ self.waves for theta in self.grid.mesh.theta)
        rings = [(covariances @ pattern * pattern).sum(axis=1) for pattern in patterns]
        return self.grid.analyse(np.stack(rings, axis=1))

    def _table(self, amplitudes: np.ndarray, theta: float) -> np.ndarray:
        return self.layout.unpack(amplitudes * self._legendre(theta))


def variance_map(ivp: Superposition, factors: Sequence[np.ndarray], layout: Layout) -> np.ndarray:
    """Return the variance as (times, components, packed), for the inputs whose own is finite.

    Each input has `factors` (times, degrees, components) of its variances.
    """
    total = np.zeros((ivp.line.labels.size * ivp.width, 1))
    for source, factor in zip(ivp.inputs, factors, strict=True):
        if not 0 < source.variance < math.inf:
            continue
        factor = np.broadcast_to(factor, (ivp.line.labels.size, *factor.shape[1:]))
        factor = factor.swapaxes(1, 2).reshape(len(total), -1)
        if source.is_shared and source.drive is not None:
            if ivp.problem.method in EULER:
                raise ValueError("grid= needs method='exact' for jumps with shared=True")
            system = ivp.system(layout.degrees).fed(source.drive.input)
            across = np.concatenate([_across_degrees(system, h) for h in ivp.since(source).clip(0)])
            part = Squares(layout).of_shared(source.amplitudes(layout), across)
        elif source.table is not None:
            part = Squares(layout).of_independent(source.amplitudes(layout), factor)
        else:
            powers = layout.counts * source.powers(layout.degrees, 2)
            part = factor @ powers[:, None] / math.sqrt(area(2))
        total = np.pad(total, ((0, 0), (0, max(part.shape[1] - total.shape[1], 0))))
        total[:, : part.shape[1]] += source.variance * part
    return total.reshape(ivp.line.labels.size, ivp.width, -1)


def _across_degrees(system: ByDegree, h: float) -> np.ndarray:
    """Return the integral of the products of two degrees' responses: (components, l, l)."""
    index, levels = system.degrees, max(math.frexp(system.speeds.max() * h)[1], 0)
    short = math.ldexp(h, -levels)
    nodes, weights = np.polynomial.legendre.leggauss(8 + system.size)
    g = system.impulse(*np.broadcast_arrays(index, short * (nodes[:, None] + 1) / 2))
    total = np.einsum("q,qai,qbj->abij", short * weights / 2, g, g)
    for level in range(levels):
        step = system.propagator(index, np.full(index.size, short * 2.0**level))
        total += step[:, None] @ total @ step.mT
    total = np.einsum("abii->iab", total)
    return total.sum(axis=0, keepdims=True) if system.is_complex else total
