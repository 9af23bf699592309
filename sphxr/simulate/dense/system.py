"""From an equation's maps, winds and noises to its matrices."""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse

from sphxr.equations.advection import Transport
from sphxr.equations.base import tabulate
from sphxr.noise.wiener import Brownian
from sphxr.simulate.dense.algebra import Matrix, matrix_of
from sphxr.simulate.dense.flows import Basis, Doubling, Eigenmodes, Flow
from sphxr.simulate.geography import Medium
from sphxr.simulate.schemes.base import InitialValueProblem
from sphxr.transforms.dealiased import Fields


class System:
    """A linear problem with geography, in plain arrays that are cheap to make."""

    def __init__(self, ivp: InitialValueProblem) -> None:
        assert ivp.geography is not None
        self.layout, self.geography = ivp.layout, ivp.geography
        self.amplitudes = {
            index: source.amplitudes.packed(self.layout)
            for index, source in enumerate(ivp.sources)
            if isinstance(source, Brownian)
        }
        self.size, self.is_complex = 1, False
        if self.geography.medium is not None:
            return
        equation, degrees = ivp.equation, self.layout.degrees.astype(np.float64)
        k = len(equation.components)
        drifts = tabulate(equation, "drift", degrees, 2, (k, k) if k else ())
        gains = tabulate(equation, "noise_input", degrees, 2, (k,) if k else ())
        self.is_complex = np.iscomplexobj(drifts) or np.iscomplexobj(gains)
        if self.is_complex:
            drifts, gains = (
                np.array([[x.real, x.imag], [-x.imag, x.real]]) for x in (drifts, gains)
            )
        else:
            drifts, gains = np.array(drifts.T, ndmin=3), np.array(gains.T, ndmin=3)
        self.drifts, self.gains, self.size = drifts, gains, len(drifts)
        """By degree along the last axis. `gains` has a row for each part of the first component."""

    def __dask_tokenize__(self) -> object:
        from dask.base import normalize_token

        return normalize_token(vars(self))

    def factorised(self) -> tuple[Flow, dict[int, np.ndarray]]:
        """Return the flow, and each Wiener source's covariance per time in its coordinates."""
        medium = self.geography.medium
        flow = self._by_degree() if medium is None else self._in_medium(medium)
        grams, grid = {}, self.geography.grid
        for index, amplitudes in self.amplitudes.items():
            kicks = flow.basis.inputs
            if (scale := self.geography.scales[index]) is not None:
                scaling = lambda rows, by=scale.weights: grid.analyse(by * grid.synthesise(rows))  # noqa: E731
                kicks = matrix_of(scaling, self.layout.size) @ kicks
            grams[index] = gram(kicks, amplitudes)
        return flow, grams

    def _by_degree(self) -> Flow:
        drift, gains = self._diagonals(self.drifts), self._diagonals(self.gains)
        one = sparse.eye_array(drift.shape[0], format="csr")
        basis = Basis(one, one, gains[: self.layout.size])
        if self.geography.winds is not None:
            moved = sparse.kron(np.eye(len(self.gains)), self._advection()).toarray() @ gains
            drift = drift.toarray()
            drift[: len(moved)] += moved
        elif self.size == 1:
            return Eigenmodes(basis, -drift.diagonal(), one)
        return Doubling.of(basis, drift)

    def _in_medium(self, medium: Medium) -> Flow:
        if self.geography.winds is None and not medium.is_graded:
            return eigenmodes(medium)
        basis, stiffness = _whitened(medium)
        if self.geography.winds is not None:
            stiffness -= self._advection()
        return Doubling.of(basis, -basis.outward @ stiffness @ basis.inputs)

    def _advection(self) -> np.ndarray:
        assert self.geography.winds is not None
        grid, transport = self.geography.grid, Transport(self.geography.winds)
        return matrix_of(lambda rows: grid.analyse(transport(Fields(grid, rows))), self.layout.size)

    def _diagonals(self, table: np.ndarray) -> Matrix:
        spread = self.layout.spread
        blocks = [[sparse.diags_array(spread(entry)) for entry in row] for row in table]
        return sparse.block_array(blocks, format="csr")


def gram(kicks: Matrix, amplitudes: np.ndarray) -> np.ndarray:
    """Return the covariance of the sum of the rows of `kicks`, with independent weights."""
    kicks = sparse.diags_array(amplitudes) @ kicks
    total = kicks.T @ kicks
    return total.toarray() if sparse.issparse(total) else total


def eigenmodes(medium: Medium) -> Eigenmodes:
    """Solve K V = M V diag(rates) with Vᵀ M V = 1. V is `basis.inputs`, and Vᵀ `basis.outward`."""
    basis, stiffness = _whitened(medium)
    rates, vectors = np.linalg.eigh(basis.outward @ stiffness @ basis.inputs)
    modes = basis.inputs @ vectors
    basis = Basis(basis.inward @ vectors, modes.T.copy(), modes)
    return Eigenmodes(basis, rates.clip(0), vectors)


def _whitened(medium: Medium) -> tuple[Basis, np.ndarray]:
    """Return coordinates in which M is 1, and K.

    By Cholesky's factor the first of them is ∫ capacity u. Without damping its row and column of
    K are exactly zero, and stay so, which conserves it over any time.
    """
    size = medium.grid.layout.size
    lower = np.linalg.cholesky(matrix_of(lambda rows: medium.times(rows, 1, 0), size))
    inverse = np.ascontiguousarray(linalg.lapack.dtrtri(lower, lower=True)[0])
    stiffness = matrix_of(lambda rows: medium.times(rows, 0, 1), size)
    return Basis(lower, inverse, inverse.T.copy()), stiffness
