"""Missing values and missing rows at the poles: finding them, and filling them in.

Each missing value becomes a weighted mean of its neighbours, which is Laplace's equation
with the valid data as its boundary. The fill is smooth, and has no extremes of its own.
"""

from __future__ import annotations

import threading
from collections.abc import Mapping
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from sphxr.core import Floats, checks
from sphxr.grids import latitudes, voronoi
from sphxr.grids.mesh import Healpix, Mesh, Points, Rings

_Edges = tuple[NDArray[np.int64], NDArray[np.int64], Floats]
"""Pairs of neighbouring cells, and the weight of each pair."""

ADVICE = (
    "For global_mean, power_spectrum, cross_spectrum or fit_spectrum, pass missing='skip', which "
    "uses the valid part alone. For to_coeffs, evolve, truncate, filter, smooth or laplacian, pass "
    "missing='fill', which fills the gaps smoothly. Before rotate, norm or any other method, "
    "call .sphere.to_coeffs(missing='fill'): the result then includes the fill"
)

# HEALPix's UNSEEN, and the value of what was never written to a NetCDF file.
_SENTINELS = (-1.6375e30, 9.969209968386869e36)
# What files often put in gaps without saying so, to six digits. Data can have these values too.
_NINES = (-99.9, -99.99, -999, -999.9, -9999, -9999.9, -99999, -9.99e8, -9e33, -9.99e33)
_HUGE = (1e20, -1e20, 1e30, -1e30, -1e34, 1e35, 1e36, 3.40282e38, -3.40282e38)
_SUSPECTS = frozenset(f"{value:g}" for value in (*_NINES, *_HUGE, -32767, -32768))
# Entries of the largest factorisation that a thread keeps, at about 12 bytes each.
_KEPT_ENTRIES = 2**25

# One for each thread: SciPy frees a factorisation only in the thread that made it.
_local = threading.local()


def check_choice(missing: object) -> None:
    """Refuse what a transform cannot do about gaps."""
    if isinstance(missing, str) and missing == "skip":
        raise ValueError(
            f"a transform cannot skip gaps, so missing must be 'raise' or 'fill'. {ADVICE}"
        )
    checks.choice("missing", missing, ("raise", "fill"))


def decoded(field: xr.DataArray) -> Any:
    """Return the data of a field, unpacked and masked if it was opened without decoding."""
    values, limits = unpacked(field.data, field.attrs), _valid_range(field)
    if limits is None or values.dtype.kind not in "iuf":
        return values
    check = partial(_warn_of_range, limits=limits, as_read="dtype" in field.encoding)
    return check(values) if field.chunks is None else values.map_blocks(check, dtype=values.dtype)


def unpacked(data: Any, attrs: Mapping[str, ArrayLike]) -> Any:
    """Return a NumPy or Dask array with the packing and the fill values of `attrs` applied."""
    dtype = checks.working_dtype(data.dtype)
    flags = [x for key in ("_FillValue", "missing_value") for x in np.ravel(attrs.get(key, ()))]
    flags = [flag for flag in flags if np.issubdtype(type(flag), np.number) and flag == flag]
    if data.dtype.kind == "f":  # a flag saved in double precision, for data in single
        flags = [dtype.type(x) for x in flags if abs(float(x)) <= float(np.finfo(dtype).max)]
    values = data
    if data.dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true":
        values = data.astype(f"u{data.dtype.itemsize}")
    if "scale_factor" in attrs or "add_offset" in attrs:
        scale = np.asarray(attrs.get("scale_factor", 1)).item()
        values = values.astype(dtype) * scale + np.asarray(attrs.get("add_offset", 0)).item()
    for flag in flags:
        values = np.where(data == flag, dtype.type(np.nan), values.astype(dtype))
    return values


def _valid_range(field: xr.DataArray) -> tuple[float, float] | None:
    """Return CF's least and greatest valid value, unpacked, if the field states either."""
    attrs, packing = field.attrs, field.encoding | field.attrs
    if not {"valid_range", "valid_min", "valid_max"} & set(attrs):
        return None
    apart = *np.ravel(attrs.get("valid_min", -np.inf)), *np.ravel(attrs.get("valid_max", np.inf))
    ends = list(np.ravel(attrs["valid_range"]) if "valid_range" in attrs else apart)
    if len(ends) != 2 or not all(isinstance(end, Real) for end in ends):
        return None
    # Integers are packed, as CF has it. Many files give unpacked floats.
    scale, offset = packing.get("scale_factor", 1.0), packing.get("add_offset", 0.0)
    ends = [np.ravel(x * scale + offset)[0] if isinstance(x, Integral) else x for x in ends]
    return min(ends), max(ends)


def _warn_of_range(values: np.ndarray, limits: tuple[float, float], as_read: bool) -> np.ndarray:
    """Return `values`, and warn of those outside the valid range.

    Arithmetic leaves that range behind, so unless they are `as_read` only a constant counts.
    """
    low, high = limits
    beyond = (values < low - 1e-6 * abs(low)) | (values > high + 1e-6 * abs(high))
    outside = values[beyond & ~is_missing(values)]
    if 0 < outside.size < values.size and (as_read or 1 == np.unique(outside).size < outside.size):
        checks.warn(
            f"some values, such as {outside[0]:g}, lie outside the field's valid range of {low:g} "
            f"to {high:g}, and are taken as data; if they are gaps, make them NaN with "
            f".where((field >= {low:g}) & (field <= {high:g})), or else remove that attribute"
        )
    return values


def is_missing(values: np.ndarray) -> NDArray[np.bool_]:
    """Return where values are NaN, infinite or a well-known marker of no data."""
    found = ~np.isfinite(values)
    if values.dtype.kind in "fc" and values.dtype.itemsize > 2:
        for marker in _SENTINELS:
            low, high = sorted((marker * (1 - 1e-6), marker * (1 + 1e-6)))
            found = found | ((values.real > low) & (values.real < high))
    return found


def is_suspect(value: float) -> bool:
    """Tell whether a number is one that often marks gaps."""
    return f"{value:g}" in _SUSPECTS


def are_unplaced(lat: Floats, lon: Floats) -> NDArray[np.bool_]:
    """Tell which positions in degrees are NaN or a fill value, as over an ocean model's land."""
    markers = list(filter(is_suspect, np.unique(lat[np.abs(lat) > 90])))
    return is_missing(lat) | is_missing(lon) | np.isin(lat, markers)


def warn_of_markers(values: np.ndarray) -> None:
    """Warn if the least or greatest of real values often marks gaps, and is far from the rest."""
    if values.dtype.kind not in "if" or not values.size:
        return
    for end in filter(is_suspect, (np.fmin.reduce(values, None), np.fmax.reduce(values, None))):
        limit = round(np.clip(float(end) / 2, -1e10, 1e10))
        beyond, sign = (values <= limit, ">") if end < 0 else (values >= limit, "<")
        if np.all(values[beyond] == end) and not beyond.all():
            checks.warn(
                f"the value {end:g} lies far from all others and often marks gaps, but no "
                "_FillValue says so, and it is taken as data; if it does mark gaps, make them NaN "
                f"with .where(field {sign} {limit:g})"
            )


def _are_plain(values: np.ndarray) -> bool:
    low, high = float(values.min()), float(values.max())
    return low > -1e30 and high < 1e19 and not is_suspect(low)


def complete(values: np.ndarray, mesh: Mesh, missing: str) -> np.ndarray:
    """Return a batch of fields without gaps, or refuse those that have some."""
    if values.dtype.kind in "bu":
        return values
    if values.dtype.kind in "if":
        # A few fields at a time, so that the second pass over them reads from the cache.
        parts = np.array_split(values, max(1, min(len(values), values.size // 2**16)))
        if all(map(_are_plain, parts)):
            return values
    gaps = is_missing(values)
    warn_of_markers(values[~gaps])
    if not gaps.any():
        return values
    if missing == "raise":
        raise ValueError(
            f"found {np.count_nonzero(gaps)} missing values (NaN, infinite or UNSEEN) among "
            f"{gaps.size}, and a transform needs the whole sphere. {ADVICE}"
        )
    return _filled(mesh.to_standard(values), mesh)


def _filled(values: np.ndarray, mesh: Mesh) -> np.ndarray:
    flat = values.astype(np.result_type(values.dtype, np.float64), order="C")
    for field in flat.reshape(len(values), -1):
        gaps = is_missing(field)
        if gaps.all():
            raise ValueError(
                "a field has no valid value at all, so there is nothing to fill it from; "
                "drop such fields first, for example with .dropna(dim, how='all')"
            )
        if gaps.any():
            _fill(field, gaps, mesh)
    if getattr(_local, "solver", None) is not None and _local.solver.nnz > _KEPT_ENTRIES:
        vars(_local).clear()
    return mesh.from_standard(flat)


def _fill(field: np.ndarray, gaps: np.ndarray, mesh: Mesh) -> None:
    """Fill a flat field in place. A series shares its mask, so the last factorisation is kept."""
    from scipy.sparse.linalg import splu

    if getattr(_local, "mesh", None) != mesh.token:
        vars(_local).update(laplacian=_laplacian(mesh), mesh=mesh.token, gaps=None)
    if not np.array_equal(gaps, _local.gaps):
        _local.gaps = _local.solver = None
        rows = _local.laplacian[gaps]
        solver = splu(
            rows[:, gaps].tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
        vars(_local).update(solver=solver, boundary=rows[:, ~gaps], gaps=gaps)
    for part in (field.real, field.imag) if field.dtype.kind == "c" else (field,):
        valid = part[~gaps]
        part[gaps] = _local.solver.solve(-(_local.boundary @ valid)).clip(valid.min(), valid.max())


def _laplacian(mesh: Mesh) -> sparse.csr_array:
    """Return the sparse, symmetric -Δ of a mesh in standard order, times the cells' areas."""
    if isinstance(mesh, Rings):
        first, second, weights = _ring_edges(mesh)
    elif isinstance(mesh, Healpix):
        first, second, weights = _pixel_edges(mesh)
    else:
        first, second, weights = _triangle_edges(mesh)
    size = int(first.max()) + 1
    links = sparse.csr_array((weights, (first, second)), shape=(size, size))
    links = links + links.T
    return (sparse.diags_array(links.sum(axis=1)) - links).tocsr()


def _ring_edges(mesh: Rings) -> _Edges:
    """Return neighbouring cells, and the length of their common side over their distance."""
    theta, step = np.sort(mesh.theta), 2 * np.pi / mesh.nlon
    edges = latitudes.band_edges(theta)
    cells = np.arange(theta.size * mesh.nlon).reshape(theta.size, mesh.nlon)
    # The row at a pole is one point, so its cells are tied together all but rigidly.
    eastward = np.diff(edges) / (np.maximum(np.sin(theta), 1e-3 * np.diff(edges)) * step)
    southward = np.sin(edges[1:-1]) * step / np.diff(theta)
    return (
        np.concatenate([cells, cells[:-1]], axis=None),
        np.concatenate([np.roll(cells, -1, axis=1), cells[1:]], axis=None),
        np.repeat(np.concatenate([eastward, southward]), mesh.nlon),
    )


def _pixel_edges(mesh: Healpix) -> _Edges:
    cells = np.arange(mesh.shape[0])
    sides = mesh.base().neighbors(cells)[:, ::2]  # the other four touch only at a corner
    return np.repeat(cells, 4), sides.ravel(), np.ones(sides.size)


def _triangle_edges(mesh: Mesh) -> _Edges:
    """Return the sides of the Delaunay triangles, with half the cotangent of the opposite angle.

    The two halves of a side add up to its Voronoi edge over its length, as on rings.
    """
    triangles = voronoi.tessellate(Points(*mesh.angles())).triangles.astype(np.int64)
    first, second, opposite = (np.roll(triangles, turn, axis=1).ravel() for turn in range(3))
    vectors = voronoi.unit_vectors(*mesh.angles())
    a, b = vectors[first] - vectors[opposite], vectors[second] - vectors[opposite]
    return first, second, (a * b).sum(axis=1) / np.linalg.norm(np.cross(a, b), axis=1) / 2


def _lacking(mesh: Rings) -> tuple[bool, bool]:
    """Tell whether the north pole is left out, and whether the south pole is."""
    return mesh.rule == "F2" or mesh.mirrored, not mesh.mirrored


def mesh_for(mesh: Mesh, lmax: int) -> Mesh:
    """Return `mesh`, or the grid with both poles if `lmax` needs that."""
    return _full(mesh) if isinstance(mesh, Rings) and lmax > mesh.lmax else mesh


def _full(mesh: Rings) -> Rings:
    theta = latitudes.nodes("CC", mesh.theta.size + sum(_lacking(mesh)))
    return Rings(theta, mesh.nlon, mesh.phi0, "CC")


def with_poles(values: np.ndarray, mesh: Rings, spin: int = 0) -> np.ndarray:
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
