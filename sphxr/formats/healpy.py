"""To and from healpy's arrays, without healpy itself.

healpy lists a_lm for m ≥ 0, order after order, on complex harmonics with the Condon-Shortley
phase. For m > 0, our cosine and sine coefficients are (-1)^m √2 times Re a_lm and -Im a_lm.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.formats.neighbours import each_variable, table_on_the_sphere
from sphxr.formats.normalization import labelled
from sphxr.grids.grid import Grid, labelled_mesh
from sphxr.grids.locate import spatial_dims
from sphxr.grids.mesh import Healpix
from sphxr.grids.missing import decoded, is_missing
from sphxr.grids.recognise import healpix_nside
from sphxr.transforms.conversions import to_grid

UNSEEN = -1.6375e30


def from_healpy(alm_or_map: Any, *, nest: bool = False, mmax: int | None = None) -> xr.DataArray:
    """Convert healpy's coefficients or map.

    Parameters
    ----------
    alm_or_map : array
        Complex a_lm, or a real map of 12·nside² pixels. Several in rows, such as I, Q and U,
        get the dim ``component``, and each is taken as a scalar field.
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
        from ducc0.healpix import Healpix_Base

        values = values[..., Healpix_Base(nside, "NEST").ring2nest(np.arange(npix))]
    values[is_missing(values)] = np.nan
    return xr.DataArray(
        values, dims=(*leading, "cell"), coords=labelled_mesh(Grid.healpix(nside)).coords()
    )


def to_healpy(obj: Any) -> Any:
    """Return a_lm for coefficients, and a ring-ordered map for a field."""

    def convert(array: xr.DataArray) -> np.ndarray:
        if array.dtype.kind == "c":
            raise ValueError("healpy holds real fields; convert .real and .imag separately")
        if spatial_dims(array):
            return _map(array)
        table = table_on_the_sphere(array).values
        lmax = table.shape[-2] - 1
        l, m, weight = _entries(lmax, lmax)
        return (table[..., l, lmax + m] - 1j * (m > 0) * table[..., l, lmax - m]) / weight

    return each_variable(obj, convert)


def _map(field: xr.DataArray) -> np.ndarray:
    grid = labelled_mesh(field)
    if not isinstance(grid.mesh, Healpix):
        nside = 2 ** math.ceil(math.log2(max(grid.resolved() / 2, 1)))
        return to_grid(field, Grid.healpix(nside)).values
    values = grid.mesh.to_standard(np.asarray(decoded(field.transpose(..., *grid.dims))))
    values = values.astype(checks.working_dtype(values.dtype))
    values[is_missing(values)] = UNSEEN
    return values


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
