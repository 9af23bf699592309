"""Analysis where no quadrature is exact: on HEALPix, on uneven rows and on other meshes.

Every degree that the mesh resolves is fitted, with each position weighted by its area. With
those weights the normal matrix is close to the identity. It is applied by transforms, and
conjugate gradients solve with it.

Two kinds of mesh have an approximate inverse. Rows of latitude do not mix the orders m, so there
each order's own matrix is inverted. On HEALPix the matrix departs from the identity mainly at the
poles, where the rings have few pixels, and it is inverted on the fields of low order that those
rings can tell apart.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from sphxr.grids import latitudes
from sphxr.grids.mesh import Healpix, Mesh, Rings

_ITERATIONS = 1000
_POLAR_ORDERS = 32
_POLAR_RINGS = 16
# Past this degree the inverses of all orders would take over 125 MB.
_MAX_FACTORISED = 360

_lock = threading.Lock()


Operator = Callable[[np.ndarray], np.ndarray]


def cell_areas(mesh: Mesh) -> np.ndarray:
    """Return the areas of a mesh's distinct points, flat and in its standard order."""
    shares = mesh.areas()
    areas = mesh.to_standard(shares)
    if areas.size < shares.size:  # a repeated column shares its area with its twin
        areas = np.broadcast_to(areas.max(axis=1, keepdims=True), areas.shape)
    return areas.ravel()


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


def preconditioner(mesh: Rings | Healpix) -> Operator:
    """Return a symmetric, positive map from a batch of packed residuals to a new array."""
    with _lock:  # the other threads wait for the first one's result
        if isinstance(mesh, Healpix):
            return _polar(mesh.nside) if mesh.nside >= _POLAR_ORDERS else np.copy
        if mesh.lmax > _MAX_FACTORISED:
            return np.copy
        return _by_order(mesh.lmax, *(array.tobytes() for array in ring_areas(mesh)))


def _functions(lmax: int, orders: int, theta: np.ndarray) -> Iterator[np.ndarray]:
    """Yield for each order the (degree, ring) values of its harmonics, averaged in square."""
    x, diagonal = np.cos(theta), np.full(theta.size, (4 * np.pi) ** -0.5)
    for m in range(orders):
        l = np.arange(m, lmax + 1.0)
        links = np.sqrt((l * l - m * m) / (4 * l * l - 1))
        table = np.zeros((l.size + 1, theta.size))
        table[1] = diagonal
        for k in range(1, l.size):
            table[k + 1] = (x * table[k] - links[k - 1] * table[k - 1]) / links[k]
        yield table[1:]
        diagonal = diagonal * np.sin(theta) * np.sqrt(1 + 0.5 / (m + 1))
        diagonal[diagonal < 1e-100] = 0


@lru_cache(maxsize=1)
def _by_order(lmax: int, colatitudes: bytes, areas: bytes) -> Operator:
    tables = _functions(lmax, lmax + 1, np.frombuffer(colatitudes))
    inverses = [np.linalg.inv(table * np.frombuffer(areas) @ table.T) for table in tables]
    centres = np.arange(lmax + 1) * np.arange(1, lmax + 2)

    def apply(residual: np.ndarray) -> np.ndarray:
        result = np.empty_like(residual)
        for m, inverse in enumerate(inverses):
            places = np.add.outer([m, -m], centres[m:])
            result[:, places] = residual[:, places] @ inverse
        return result

    return apply


@lru_cache(maxsize=2)
def _polar(nside: int) -> Operator:
    mesh, orders = Healpix(nside), np.arange(_POLAR_ORDERS)
    # North and south mirror each other, so even and odd l - m are apart, and half the rings do.
    theta, areas = (array[: 2 * nside] for array in ring_areas(mesh))
    areas = areas * np.where(theta < theta[-1], 2, 1)
    bases = np.zeros((2, orders.size, nside + 1, _POLAR_RINGS))
    values = np.empty((2, orders.size, _POLAR_RINGS, theta.size))
    for m, table in enumerate(_functions(mesh.lmax, orders.size, theta)):
        for parity in (0, 1):
            functions = table[parity::2]
            polar = functions[:, max(0, m // 2 - _POLAR_RINGS // 2) :][:, :_POLAR_RINGS]
            bases[parity, m, : len(polar)] = basis = np.linalg.qr(polar)[0]
            values[parity, m] = basis.T @ functions * np.sqrt(areas)

    # How the rings that are too short for these orders mix them, for cosines and for sines.
    mixing = np.empty((2, orders.size // 2, orders.size, orders.size))
    for ring in range(orders.size // 2):
        angles = np.outer(orders, np.arange(0.5, 4 * ring + 4)) * np.pi / (2 * ring + 2)
        waves = np.sqrt(np.where(orders, 2, 1))[:, None] * [np.cos(angles), np.sin(angles)]
        mixing[:, ring] = waves @ waves.swapaxes(1, 2) / angles.shape[1] - np.eye(orders.size)
    mixing[1, :, 0] = 0  # m = 0 has no sine
    short = values[..., : orders.size // 2]
    matrices = np.einsum("pmar,crmn,pnbr->cpmanb", short, mixing, short, optimize=("greedy", 2**22))
    for m in range(orders.size):
        matrices[:, :, m, :, m] += values[:, m] @ values[:, m].swapaxes(1, 2)
    size = orders.size * _POLAR_RINGS
    changes = np.linalg.inv(matrices.reshape(2, 2, size, size)) - np.eye(size)
    # A product for each order is too small for BLAS to start threads of its own.
    changes = changes.reshape(2, 2, orders.size, _POLAR_RINGS, size)

    # (cosine or sine, parity, m, degree), where the degrees past lmax have no part in the bases
    l = orders[:, None] + 2 * np.arange(nside + 1) + np.arange(2)[:, None, None]
    signed = np.array([orders, -orders])[:, None, :, None]
    real = (l <= mesh.lmax) & ((signed != 0) | (np.arange(2) == 0)[:, None, None, None])
    places = np.where(real, l * l + l + signed, 0)

    def apply(residual: np.ndarray) -> np.ndarray:
        reduced = bases.swapaxes(2, 3) @ (residual.T[places] * real[..., None])
        changed = changes @ reduced.reshape(2, 2, 1, size, -1)
        result = residual.copy()
        result.T[places[real]] += (bases @ changed)[real]
        return result

    return apply
