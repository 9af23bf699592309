"""Equations with geography by SciPy's harmonics, a quadrature of its own and Van Loan's method."""

import contextlib

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import expm
from scipy.special import sph_harm_y

import sphxr as sx
from sphxr.core.layout import Layout

LMAX = 4
SIZE = (LMAX + 1) ** 2
L = np.floor(np.sqrt(np.arange(SIZE))).astype(int)
M = np.arange(SIZE) - L * (L + 1)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
LAT, LON = np.degrees(np.arcsin(_NODES)), np.arange(24) * 15.0
THETA, PHI = np.meshgrid(np.arccos(_NODES), np.radians(LON), indexing="ij")
X, Y, Z = np.sin(THETA) * np.cos(PHI), np.sin(THETA) * np.sin(PHI), np.cos(THETA)
_AREAS = np.repeat(_WEIGHTS, 24) * 2 * np.pi / 24


def _real(values):
    part = np.where(M[:, None] < 0, values.imag, values.real)
    return part * ((-1.0) ** M * np.where(M, np.sqrt(2), 1))[:, None]


_values, _slopes = sph_harm_y(L[:, None], abs(M)[:, None], THETA.ravel(), PHI.ravel(), diff_n=1)
HARMONICS = _real(_values)
_EAST, _NORTH = _real(_slopes[..., 1]) / np.sin(THETA).ravel(), -_real(_slopes[..., 0])


def as_map(values):
    return xr.DataArray(values, {"lat": LAT, "lon": LON}) if np.ndim(values) else values


def as_coeffs(vector, **coords):
    labels = {**coords, "l": np.arange(LMAX + 1), "m": np.arange(-LMAX, LMAX + 1)}
    return xr.DataArray(Layout(LMAX).unpack(np.asarray(vector)), labels)


def packed(result):
    """Return the real entries of each state, end to end."""
    if isinstance(result, xr.Dataset):
        return np.concatenate([packed(part) for part in result.values()], axis=-1)
    values = Layout(LMAX).pack(result.values)
    return np.concatenate([values.real, values.imag], -1) if np.iscomplexobj(values) else values


def integrals(weight, left=HARMONICS, right=HARMONICS):
    return (left * np.ravel(weight) * _AREAS) @ right.T


def advection(east, north):
    """Return the term, and its matrix."""
    term = sx.Advection(xr.Dataset({"u": as_map(east), "v": as_map(north)}))
    return term, -integrals(east, right=_EAST) - integrals(north, right=_NORTH)


def heat(diffusivity, damping, capacity):
    """Return the equation, D and the matrix through which sources enter."""
    inputs = np.linalg.inv(integrals(capacity))
    stiffness = integrals(damping) + sum(integrals(diffusivity, g, g) for g in (_EAST, _NORTH))
    equation = sx.Heat(as_map(diffusivity), as_map(damping), capacity=as_map(capacity))
    return equation, -inputs @ stiffness, inputs


def covariance(drift, kicks, h):
    """Return ∫ exp(D s) kicks kicksᵀ exp(Dᵀ s) ds, in steps too short to be stiff."""
    n, steps = len(drift), 1 + int(np.linalg.norm(drift, 2) * h)
    blocks = expm(np.block([[-drift, kicks @ kicks.T], [0 * drift, drift.T]]) * h / steps)
    step, total = blocks[n:, n:].T, 0 * drift
    for _ in range(steps):
        total = step @ total @ step.T + step @ blocks[:n, n:]
    return total


def forced(drift, knots, rates, time, onset=0.0):
    """Return the state at `time`, from zero, under rates that are linear between knots."""
    n, state = len(drift), np.zeros(len(drift))
    edges = np.unique(np.clip([onset, *knots, time], min(onset, time), time))
    for begin, h in zip(edges, np.diff(edges), strict=False):
        early, late = ([np.interp(t, knots, f) for f in rates.T] for t in (begin, begin + h))
        grown = np.zeros((n + 2, n + 2))
        grown[:n, :n], grown[:n, n], grown[n + 1, n] = drift, early, 1
        grown[:n, n + 1] = np.subtract(late, early) / h
        state = (expm(grown * h) @ [*state, 1, 0])[:n]
    return state


def _cases():
    wind, transport = advection(3 * np.sin(THETA) * (1 + X), np.sin(THETA) * Y)
    one, none, laplacian = np.eye(SIZE), np.zeros((SIZE, SIZE)), np.diag(-L * (L + 1.0))
    maps = heat(0.2 + 0.1 * X * Z, 1 + Y, 2 + Z + 0.5 * X)
    wave = np.block([[none, one], [laplacian, none]]), np.vstack([none, one])
    turn = np.block([[none, laplacian], [-laplacian, none]]), np.vstack([none, -one])
    return {
        "plain": (sx.Heat(0.3, capacity=2), 0.15 * laplacian, one / 2),
        "maps": maps,
        "undamped": heat(0.1, 0, 2 + Z),
        "winds": (sx.Heat(1e-4) + wind, 1e-4 * laplacian + transport, one),
        "maps and winds": (maps[0] + wind, maps[1] + maps[2] @ transport, maps[2]),
        "wave": (sx.Wave(), *wave),
        "wave and winds": (
            sx.Wave() + wind,
            wave[0] + np.kron([[0, 0], [1, 0]], transport),
            wave[1],
        ),
        "complex": (
            sx.Schrodinger() + wind,
            turn[0] + np.kron([[0, 1], [-1, 0]], transport),
            turn[1],
        ),
    }


CASES = _cases()


def expected_warning(case):
    """Expect the warning of winds that act on one entry and are added to another."""
    if case in ("wave and winds", "complex"):
        return pytest.warns(sx.SphxrWarning, match="no transport here")
    return contextlib.nullcontext()
