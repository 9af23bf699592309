"""To and from pyshtools' SHCoeffs and SHGrid."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.formats.neighbours import each_variable, table_on_the_sphere
from sphxr.formats.normalization import check_convention, from_cilm, labelled, to_cilm
from sphxr.grids import latitudes, locate
from sphxr.grids.grid import Grid, labelled_mesh
from sphxr.grids.mesh import Rings
from sphxr.grids.missing import complete, decoded
from sphxr.transforms.conversions import to_grid
from sphxr.transforms.engines.shtools import LOCK, resample


def from_pyshtools(obj: Any) -> xr.DataArray:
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


def to_pyshtools(obj: Any, normalization: str = "ortho", csphase: int = 1) -> Any:
    """Return SHCoeffs for coefficients and an SHGrid for a field."""
    import pyshtools

    check_convention(normalization, csphase)

    def convert(array: xr.DataArray) -> Any:
        name = None if array.name is None else str(array.name)
        labels = {"name": name, "units": array.attrs.get("units"), "copy": False}
        if dims := locate.spatial_dims(array):
            values, kind = _grid_values(_single(array, dims))
            with LOCK:
                return pyshtools.SHGrid.from_array(values, grid=kind, **labels)
        table = _single(table_on_the_sphere(array), ("l", "m"))
        if normalization == "unnorm" and table.sizes["l"] > 86:
            raise ValueError(
                f"pyshtools cuts unnormalised coefficients off at l = 85, but lmax is "
                f"{table.sizes['l'] - 1}; truncate them, or use another normalization"
            )
        cilm = to_cilm(table.values, normalization, csphase)
        return pyshtools.SHCoeffs.from_array(
            cilm, normalization=normalization, csphase=csphase, **labels
        )

    return each_variable(obj, convert)


def _single(array: xr.DataArray, own: tuple[Any, ...]) -> xr.DataArray:
    array = array.squeeze([dim for dim in array.dims if dim not in own and array.sizes[dim] == 1])
    if others := [dim for dim in array.dims if dim not in own]:
        selection = ", ".join(f"{dim}=0" for dim in others)
        raise ValueError(
            f"pyshtools holds one field at a time, but the dims {tuple(others)} are left over; "
            f"select one, as in .isel({selection})"
        )
    return array


def _grid_values(field: xr.DataArray) -> tuple[np.ndarray, str]:
    """Return the field as pyshtools lays it out, and the name of that layout."""
    grid = labelled_mesh(field)
    lmax, mesh = grid.resolved(), grid.mesh
    if not isinstance(mesh, Rings):
        return _grid_values(to_grid(field, Grid.gaussian(lmax + 1)))
    field = field.transpose(*grid.dims).compute()
    rows = mesh.to_standard(np.asarray(decoded(field)))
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
