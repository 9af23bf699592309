"""Analysis by area-weighted least squares, for any spin, on reduced rows and unstructured cells.

The first step of the fit is the quadrature with the cells' areas, and conjugate gradients
refine it. With those weights the normal equations are close to the identity, so few are needed.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any, NamedTuple

import ducc0
import numpy as np

from sphxr.core.layout import Layout
from sphxr.grids.mesh import Healpix, Mesh, ReducedRings, Rings
from sphxr.transforms.engines.alm import from_alm, to_alm
from sphxr.transforms.engines.least_squares import Operator, solve

_ACCURACY = 1e-13
_POINT_ACCURACY = 1e-11


class Transform(NamedTuple):
    """A synthesis from packed coefficients to values, and its adjoint."""

    synthesis: Operator
    adjoint: Operator
    accuracy: float
    """The relative error of the two, below which a fit cannot go."""


def transform(mesh: Mesh, lmax: int, spin: int = 0, threads: int = 1) -> Transform:
    """Return the transform between (components, modes) and (components, flattened mesh).

    Spin 0 has one component. Any other has two: ducc0's E and B, and its θ and φ on the mesh.
    Values are in the order of `mesh.to_standard`.
    """
    options: dict[str, Any] = {"lmax": lmax, "spin": spin}
    if isinstance(mesh, Rings | ReducedRings | Healpix):
        forth, back, accuracy = ducc0.sht.synthesis, ducc0.sht.adjoint_synthesis, _ACCURACY
        options |= _rings(mesh)
    else:
        forth, back = ducc0.sht.synthesis_general, ducc0.sht.adjoint_synthesis_general
        theta, phi = (np.broadcast_to(angle, mesh.shape).ravel() for angle in mesh.angles())
        # Threads would add points to the non-uniform FFT in any order, and change the rounding.
        accuracy, threads = _POINT_ACCURACY, 1
        options |= dict(loc=np.column_stack([theta, phi % (2 * np.pi)]), epsilon=accuracy)
    return Transform(
        lambda modes: forth(alm=to_alm(modes, lmax), nthreads=threads, **options),
        lambda values: from_alm(back(map=values, nthreads=threads, **options), lmax),
        accuracy,
    )


def _rings(mesh: Rings | ReducedRings | Healpix) -> dict[str, Any]:
    if isinstance(mesh, Healpix):
        return dict(mesh.base().sht_info())
    if isinstance(mesh, Rings):
        theta, rows = np.sort(mesh.theta), mesh.theta.size
        mesh = ReducedRings(theta, np.full(rows, mesh.nlon), np.full(rows, mesh.phi0), mesh.rule)
    counts, starts = mesh.counts.astype(np.uint64), mesh.starts.astype(np.uint64)
    return {"theta": mesh.theta, "phi0": mesh.phi0, "nphi": counts, "ringstart": starts}


def least_squares(pair: Transform, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the coefficients that minimise Σ weights·(synthesis - values)², in float64."""
    single = values.dtype == np.float32
    return _solve(pair, weights, pair.adjoint(weights * values), 1e-8 if single else pair.accuracy)


def _solve(pair: Transform, weights: np.ndarray, target: np.ndarray, accuracy: float) -> np.ndarray:
    def normal(row: np.ndarray) -> np.ndarray:  # the components of a field are one unknown
        return pair.adjoint(weights * pair.synthesis(row.reshape(target.shape))).reshape(1, -1)

    return solve(normal, target.reshape(1, -1), accuracy=accuracy).reshape(target.shape)


def synthesise(modes: np.ndarray, layout: Layout, mesh: ReducedRings, threads: int) -> np.ndarray:
    """Return the values of packed coefficients on reduced rows."""
    pair = transform(mesh, layout.lmax, threads=threads)
    values = np.empty((len(modes), *mesh.shape), modes.dtype)
    for index, field in enumerate(modes):
        values[index] = pair.synthesis(field[None])[0]
    return values


def analyse(values: np.ndarray, layout: Layout, mesh: Any, threads: int) -> np.ndarray:
    """Fit every degree that the mesh determines, and keep those of `layout`."""
    if layout.lmax == 0:
        weights = _weights_of_the_mean(mesh)
        return np.array([[(field * weights).sum()] for field in values])
    workers = min(threads, len(values))
    pair = transform(mesh, mesh.lmax, threads=threads // workers)
    fit = partial(least_squares, pair, mesh.areas())
    with ThreadPoolExecutor(workers) as pool:
        return np.array(list(pool.map(lambda field: fit(field[None])[0, : layout.size], values)))


@lru_cache(maxsize=4)
def _weights_of_the_mean(mesh: Any) -> np.ndarray:
    """Return the weights that give the fit's c_00, so that a series of means needs one solve."""
    pair, areas = transform(mesh, mesh.lmax), mesh.areas()
    first = np.eye(1, Layout(mesh.lmax).size)
    return np.asarray(areas * pair.synthesis(_solve(pair, areas, first, pair.accuracy))[0])
