"""Regular grids that lack a pole row, on which quadrature reaches only half the degrees."""

from __future__ import annotations

import numpy as np

from sphxr.core import checks
from sphxr.grids import latitudes
from sphxr.grids.mesh import Mesh, Rings


def _lacking(mesh: Rings) -> tuple[bool, bool]:
    """Tell whether the north pole is left out, and whether the south pole is."""
    return mesh.rule == "F2" or mesh.mirrored, not mesh.mirrored


def mesh_for(mesh: Mesh, lmax: int) -> Mesh:
    """Return `mesh`, or the grid with both poles if `lmax` needs that."""
    return _full(mesh) if isinstance(mesh, Rings) and lmax > mesh.lmax else mesh


def _full(mesh: Rings) -> Rings:
    theta = latitudes.nodes("CC", mesh.theta.size + sum(_lacking(mesh)))
    return Rings(theta, mesh.nlon, mesh.phi0, "CC")


def completed(values: np.ndarray, mesh: Rings, spin: int = 0) -> np.ndarray:
    """Return a batch of fields with both poles, exactly if their degrees end at `mesh.limit`.

    A pole has a single value, which only the zonal mean bears on. That is a cosine series in
    θ, and each missing pole is the value for which one more of its last terms vanishes.
    For a component of a vector, with `spin` 1, the order 1 takes the place of the mean.
    """
    north, south = _lacking(mesh)
    values = mesh.to_standard(values)
    values = values.astype(np.result_type(values.dtype, np.float64), copy=False)
    values = np.pad(values, [(0, 0), (int(north), int(south)), (0, 0)])
    theta, wave = _full(mesh).theta, np.exp(2j * np.pi * np.arange(mesh.nlon) / mesh.nlon)
    zonal = 2 * (values * wave.conj()).mean(axis=-1) if spin else values.mean(axis=-1)
    last = (-1.0) ** np.arange(theta.size)
    last[[0, -1]] /= 2
    terms = np.stack([last, last * np.cos(theta)])[: north + south]
    rows = [row for row, lacking in ((0, north), (-1, south)) if lacking]
    poles = np.linalg.solve(terms[:, rows], -terms @ zonal.T).T[..., None]
    values[:, rows] = (poles * wave).real if spin else poles
    return values


def warn_of_lost_degrees(values: np.ndarray, modes: np.ndarray, mesh: Rings) -> None:
    """Warn if fields hold more than their `modes`, which end at `mesh.lmax`."""
    import ducc0

    weights = ducc0.sht.get_gridweights(mesh.rule, mesh.theta.size)[:: -1 if mesh.mirrored else 1]
    fields = (np.square(np.abs(field), dtype=np.float64) for field in mesh.to_standard(values))
    total = np.array([(weights * squares.mean(axis=-1)).sum() for squares in fields])
    kept = np.square(np.abs(modes), dtype=np.float64).sum(axis=-1)
    single = np.complex64 in (values.dtype, modes.dtype) or modes.dtype == np.float32
    if np.any(total - kept > (1e-6 if single else 1e-11) * total):
        checks.warn(
            f"this grid lacks a row at a pole, so lmax is {mesh.lmax} by default, but the field "
            f"has higher degrees; to keep them, pass lmax={mesh.limit}, or first call "
            f".sphere.to_coeffs(lmax={mesh.limit})"
        )
