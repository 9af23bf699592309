"""To and from pyshtools' SHCoeffs and SHGrid, and healpy's arrays.

healpy lists a_lm for m ≥ 0, order after order, on complex harmonics with the Condon-Shortley
phase. For m > 0, our cosine and sine coefficients are (-1)^m √2 times Re a_lm and -Im a_lm.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.formats.normalization import check_convention, from_cilm, labelled, to_cilm
from sphxr.grids import latitudes, locate
from sphxr.grids.grid import Grid, labelled_mesh
from sphxr.grids.mesh import Healpix, Rings
from sphxr.grids.missing import complete, is_missing
from sphxr.grids.recognise import healpix_nside
from sphxr.transforms.coefficients import unpacked
from sphxr.transforms.conversions import to_grid
from sphxr.transforms.datasets import fields_of, one_field
from sphxr.transforms.engines.shtools import LOCK, resample
from sphxr.transforms.expansion import expand
from sphxr.transforms.winds import SPIN_WEIGHT

_ONE_FIELD = "pyshtools holds one field at a time"
UNSEEN = -1.6375e30


def from_pyshtools(obj: object) -> xr.DataArray:
    """Convert pyshtools' coefficients or grid.

    Parameters
    ----------
    obj : SHCoeffs, SHGravCoeffs, SHMagCoeffs or SHGrid
        Real or complex, in any normalisation and phase.

    Returns
    -------
    DataArray
        Coefficients of the same function on the real orthonormal basis, or the grid's values
        at its own latitudes and longitudes. The name and units are kept.

    Examples
    --------
    >>> import pyshtools, sphxr as sx
    >>> theirs = pyshtools.SHCoeffs.from_zeros(2, normalization="schmidt")
    >>> theirs.set_coeffs(3.0, 1, 0)
    >>> round(sx.from_pyshtools(theirs).sphere.at(90, 0).item(), 12)
    3.0
    """
    import pyshtools

    if isinstance(obj, pyshtools.SHCoeffs | pyshtools.SHGravCoeffs | pyshtools.SHMagCoeffs):
        kind = np.complex128 if obj.kind == "complex" else np.float64
        array = labelled(from_cilm(np.asarray(obj.coeffs, kind), obj.normalization, obj.csphase))
    elif isinstance(obj, pyshtools.SHGrid):
        marks = locate.DRISCOLL_HEALY if obj.grid == "DH" and not obj.extend else {}
        coords = {
            "lat": ("lat", obj.lats(), locate.LATITUDE | marks),
            "lon": ("lon", obj.lons(), locate.LONGITUDE),
        }
        array = xr.DataArray(np.array(obj.data), dims=("lat", "lon"), coords=coords)
    else:
        raise TypeError(
            f"expected pyshtools' SHCoeffs or SHGrid, but got {checks.describe(obj)}; a bare array "
            "states no normalisation, so wrap it with pyshtools.SHCoeffs.from_array"
        )
    array.name = getattr(obj, "name", None)
    known = {key: getattr(obj, key, None) for key in ("units", "gm", "r0")}
    return array.assign_attrs({key: value for key, value in known.items() if value is not None})


def to_pyshtools(
    obj: xr.DataArray | xr.Dataset, normalization: str = "ortho", csphase: int = 1
) -> Any:
    """Return SHCoeffs for coefficients and an SHGrid for a field."""
    import pyshtools

    check_convention(normalization, csphase)

    def convert(array: xr.DataArray) -> Any:
        name = None if array.name is None else str(array.name)
        labels = {"name": name, "units": array.attrs.get("units"), "copy": False}
        if locate.spatial_dims(array):
            values, kind = _grid_values(one_field(array, _ONE_FIELD))
            with LOCK:
                return pyshtools.SHGrid.from_array(values, grid=kind, **labels)
        table = one_field(_table_on_the_sphere(array), _ONE_FIELD)
        if normalization == "unnorm" and table.sizes["l"] > 86:
            raise ValueError(
                f"pyshtools cuts unnormalised coefficients off at l = 85, but lmax is "
                f"{table.sizes['l'] - 1}; truncate them, or use another normalization"
            )
        cilm = to_cilm(table.values, normalization, csphase)
        return pyshtools.SHCoeffs.from_array(
            cilm, normalization=normalization, csphase=csphase, **labels
        )

    return _each_variable(obj, convert)


def _grid_values(field: xr.DataArray) -> tuple[np.ndarray, str]:
    """Return the field as pyshtools lays it out, and the name of that layout."""
    grid = labelled_mesh(field)
    lmax, mesh = grid.resolved(), grid.mesh
    if not isinstance(mesh, Rings):
        return _grid_values(to_grid(field, Grid.gaussian(lmax + 1)))
    rows = mesh.to_standard(grid.values_of(field))
    rows = rows.astype(np.result_type(rows.dtype, np.float64))
    nlat, first = len(rows), mesh.phi0 * mesh.nlon / (2 * np.pi)
    n = nlat - nlat % 2
    extended = mesh.rule == "CC" and nlat > n and mesh.shape[1] == mesh.nlon + 1
    native = extended or (mesh.rule == "DH" and nlat == n and not mesh.mirrored)
    if native and mesh.nlon in (n, 2 * n) and abs(first - round(first)) < 1e-9:
        rows = np.roll(rows, round(first), axis=1)
        return np.concatenate([rows, rows[:, :1]], axis=1) if extended else rows, "DH"
    if mesh.rule != latitudes.GAUSSIAN:
        return _grid_values(to_grid(field, Grid.gaussian(lmax + 1)))
    # pyshtools would take the last of 2·nlat longitudes for a repeat of the first.
    rows = complete(rows[None], mesh, "raise")[0]
    real, imag = (resample(part, 2 * nlat - 1, -mesh.phi0, lmax) for part in (rows.real, rows.imag))
    return real + 1j * imag if np.iscomplexobj(rows) else real, "GLQ"


def from_healpy(
    alm_or_map: ArrayLike, *, nest: bool = False, mmax: int | None = None
) -> xr.DataArray:
    """Convert healpy's coefficients or map.

    Parameters
    ----------
    alm_or_map : array
        Complex a_lm, or a real map of 12·nside² pixels. Several in rows, such as I, Q and U,
        get the dim ``component``. Methods for scalars warn on the Q and U of three maps.
    nest : bool, default False
        Whether the map is in nested order.
    mmax : int, optional
        The highest order of the a_lm, if it is below their highest degree.

    Returns
    -------
    DataArray
        Coefficients over ``(l, m)``, or a field over ``cell`` in ring order, with NaN for
        masked and UNSEEN pixels.

    Examples
    --------
    >>> import numpy as np, sphxr as sx
    >>> sx.Grid.of(sx.from_healpy(np.arange(48.0)))
    <Grid healpix (cell: 48), lmax 4>
    >>> sx.from_healpy(np.array([1, 2, 0j])).sel(m=0).values
    array([1., 2.])
    """
    nest = checks.flag("nest", nest)
    values: np.ndarray = np.ma.asarray(alm_or_map)
    if values.ndim not in (1, 2) or values.size == 0:
        raise ValueError(
            "expected healpy's a_lm or map, or several in rows, "
            f"but got {checks.describe(alm_or_map)}"
        )
    values = np.ma.filled(values.astype(checks.working_dtype(values.dtype)), np.nan)
    leading = ("component",) * (values.ndim - 1)
    if np.iscomplexobj(values):
        if nest:
            raise ValueError("nest=True is for maps, but a complex array is read as a_lm")
        return labelled(_table(values, mmax), *leading)
    if mmax is not None:
        raise ValueError("mmax is for a_lm, but a real array is read as a map")
    npix = values.shape[-1]
    nside = healpix_nside(npix)
    if nside is None or (nest and nside & (nside - 1)):
        raise ValueError(
            f"a real array is read as a map, but {npix:,} is not 12·nside² pixels"
            + (" with nside a power of 2" if nest else "; a_lm must have a complex dtype")
        )
    if nest:
        values = values[..., Healpix(nside).base("NEST").ring2nest(np.arange(npix))]
    values[is_missing(values)] = np.nan
    coords = labelled_mesh(Grid.healpix(nside)).coords()
    if values.shape[:-1] == (3,):  # I, Q and U
        coords["spin"] = xr.Variable("component", [0, 2, 2], {"long_name": SPIN_WEIGHT})
    return xr.DataArray(values, dims=(*leading, "cell"), coords=coords)


def to_healpy(obj: xr.DataArray | xr.Dataset) -> Any:
    """Return a_lm for coefficients, and a ring-ordered map for a field."""

    def convert(array: xr.DataArray) -> np.ndarray:
        if array.dtype.kind == "c":
            raise ValueError("healpy holds real fields; convert .real and .imag separately")
        if locate.spatial_dims(array):
            return _map(array)
        table = _table_on_the_sphere(array).values
        lmax = table.shape[-2] - 1
        l, m, weight = _entries(lmax, lmax)
        return (table[..., l, lmax + m] - 1j * (m > 0) * table[..., l, lmax - m]) / weight

    return _each_variable(obj, convert)


def _map(field: xr.DataArray) -> np.ndarray:
    grid = labelled_mesh(field)
    if not isinstance(grid.mesh, Healpix):
        nside = 2 ** math.ceil(math.log2(max(grid.resolved() / 2, 1)))
        return to_grid(field, Grid.healpix(nside)).values
    return np.nan_to_num(grid.mesh.to_standard(grid.values_of(field)), nan=UNSEEN)


def _entries(lmax: int, mmax: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return l and m in healpy's order, and the factor from a_lm to our coefficients."""
    m, l = np.triu_indices(mmax + 1, m=lmax + 1)
    return l, m, np.where(m == 0, 1, np.sqrt(2) * (1 - 2 * (m % 2)))


def _table(alm: np.ndarray, mmax: int | None) -> np.ndarray:
    size = alm.shape[-1]
    if mmax is None:
        lmax = orders = (math.isqrt(8 * size + 1) - 3) // 2
    else:
        orders = checks.integer("mmax", mmax)
        lmax = (size + orders * (orders + 1) // 2) // (orders + 1) - 1
    if lmax < orders or size != (orders + 1) * (2 * lmax + 2 - orders) // 2:
        raise ValueError(
            f"a complex array is read as a_lm, but {size:,} of them fit no lmax"
            + ("; pass mmax= if it is below lmax" if mmax is None else f" with mmax={mmax}")
        )
    table = np.zeros((*alm.shape[:-1], *Layout(lmax).shape), alm.real.dtype)
    l, m, weight = _entries(lmax, orders)
    table[..., l, lmax - m] = -weight * alm.imag
    table[..., l, lmax + m] = weight * alm.real
    return table


def _each_variable(obj: xr.DataArray | xr.Dataset, convert: Callable[[xr.DataArray], Any]) -> Any:
    """Convert a DataArray, or the spherical variables of a Dataset into a dict by name."""
    results = {field.name: convert(field) for field in fields_of(obj)}
    return results if isinstance(obj, xr.Dataset) else results[obj.name]


def _table_on_the_sphere(coeffs: xr.DataArray) -> xr.DataArray:
    """Return coefficients on S², checked and sorted, with l and m last."""
    expansion = expand(coeffs)
    if (dimension := expansion.layout.dimension) != 2:
        raise ValueError(f"only coefficients on S^2 convert, but these are on S^{dimension}")
    return unpacked(expansion.modes, expansion.layout)
