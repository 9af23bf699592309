"""`Grid`: the public ways to make a grid, or to take it from a field."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import checks, limits
from sphxr.grids import latitudes, templates
from sphxr.grids.labelled import LabelledMesh
from sphxr.grids.mesh import Healpix, ReducedRings, Rings


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Grid:
    """The positions of a field's values on the sphere.

    Make one with `Grid.gaussian`, `Grid.regular`, `Grid.driscoll_healy`, `Grid.healpix`,
    `Grid.octahedral` or `Grid.of`. Wherever a grid is taken, a gridded DataArray serves too.
    Grids are equal when they have the same positions, in the same order, on the same dims.

    Examples
    --------
    >>> import sphxr as sx
    >>> sx.Grid.regular(2.5)
    <Grid regular (lat: 73, lon: 144), lmax 71>
    """

    _labelled: LabelledMesh

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError(
            "make a grid with Grid.gaussian, Grid.regular, Grid.driscoll_healy, Grid.healpix, "
            "Grid.octahedral or Grid.of"
        )

    @classmethod
    def _new(cls, labelled: LabelledMesh) -> Grid:
        grid = object.__new__(cls)
        vars(grid).update(_labelled=labelled)
        return grid

    @classmethod
    def _of_rule(cls, rule: str, nlat: int, nlon: int) -> Grid:
        limits.field_size(nlat * nlon, f"a grid of {nlat:,} × {nlon:,} points")
        if nlat > (most := 4 * limits.MAX_DEGREE):
            raise ValueError(f"{nlat:,} latitudes are past the limit of {most:,} for a grid")
        theta = latitudes.nodes(rule, nlat)[::-1].copy()
        return cls._new(LabelledMesh(Rings(theta, nlon, rule=rule), ("lat", "lon")))

    @classmethod
    def gaussian(cls, nlat: int, nlon: int | None = None) -> Grid:
        """Return the grid on Gauss-Legendre latitudes, which resolves degree nlat - 1.

        Parameters
        ----------
        nlat : int
            The number of latitudes, which ascend.
        nlon : int, optional
            The number of longitudes, from 0. The default is 2·nlat, and fewer than
            2·nlat - 1 lower the degree resolved.

        Examples
        --------
        >>> import sphxr as sx
        >>> sx.Grid.gaussian(64)
        <Grid gaussian (lat: 64, lon: 128), lmax 63>
        """
        nlat = checks.integer("nlat", nlat, 1)
        nlon = 2 * nlat if nlon is None else checks.integer("nlon", nlon, 1)
        return cls._of_rule(latitudes.GAUSSIAN, nlat, nlon)

    @classmethod
    def regular(cls, resolution: float, poles: bool = True) -> Grid:
        """Return an evenly spaced grid, which resolves degree 180/resolution - 1.

        Parameters
        ----------
        resolution : float
            The spacing in degrees, which must divide 180. Longitudes start at 0.
        poles : bool, default True
            Whether latitudes run from -90 to 90, or are cell centres half a step inside.

        Examples
        --------
        >>> import sphxr as sx
        >>> sx.Grid.regular(1, poles=False)
        <Grid regular (lat: 180, lon: 360), lmax 179>
        """
        resolution = checks.positive("resolution", resolution)
        poles = checks.flag("poles", poles)
        steps = max(1, round(min(180 / resolution, 1e12)))
        limits.field_size(2 * steps**2, f"resolution={resolution:g}")
        if not math.isclose(steps * resolution, 180, rel_tol=1e-6):
            raise ValueError(
                f"resolution must divide 180 degrees, but got {resolution:g}; "
                f"the nearest that does is 180/{steps} = {180 / steps:.8g}"
            )
        return cls._of_rule("CC" if poles else "F1", steps + poles, 2 * steps)

    @classmethod
    def driscoll_healy(cls, lmax: int) -> Grid:
        """Return the evenly spaced grid of Driscoll and Healy that resolves `lmax`.

        Parameters
        ----------
        lmax : int
            The grid has n = 2·(lmax + 1) ascending latitudes, with the north pole and
            without the south pole, and 2n longitudes from 0.

        Examples
        --------
        >>> import sphxr as sx
        >>> sx.Grid.driscoll_healy(44)
        <Grid regular (lat: 90, lon: 180), lmax 44>
        """
        nlat = 2 * (limits.degree(lmax) + 1)
        return cls._of_rule("DH", nlat, 2 * nlat)

    @classmethod
    def healpix(cls, nside: int) -> Grid:
        """Return the HEALPix grid, which resolves degree 2·nside.

        Parameters
        ----------
        nside : int
            The grid has 12·nside² pixels, in ring order along the dim ``cell``.

        Examples
        --------
        >>> import sphxr as sx
        >>> sx.Grid.healpix(16)
        <Grid healpix (cell: 3072), lmax 32>
        """
        nside = checks.integer("nside", nside, 1)
        limits.field_size(12 * nside**2, f"nside={nside:,}")
        return cls._new(LabelledMesh(Healpix(nside), ("cell",)))

    @classmethod
    def octahedral(cls, n: int) -> Grid:
        """Return ECMWF's octahedral reduced Gaussian grid, such as O96 for n = 96.

        Its short rows set the degree that it resolves, which is above the n - 1 that ECMWF
        pairs it with.

        Parameters
        ----------
        n : int
            The number of Gaussian latitudes in a hemisphere. The i-th from a pole has
            4i + 16 longitudes from 0. The 4n(n + 9) points run along the dim ``cell`` as in
            a GRIB file: row after row from the north.

        Examples
        --------
        >>> import sphxr as sx
        >>> sx.Grid.octahedral(96)
        <Grid reduced (cell: 40320), lmax 144>
        """
        n = checks.integer("n", n, 1)
        limits.field_size(4 * n * (n + 9), f"n={n:,}")
        north = 20 + 4 * np.arange(n)
        counts, theta = np.append(north, north[::-1]), latitudes.nodes(latitudes.GAUSSIAN, 2 * n)
        mesh = ReducedRings(theta, counts, np.zeros(2 * n), latitudes.GAUSSIAN)
        return cls._new(LabelledMesh(mesh, ("cell",)))

    @classmethod
    def of(cls, obj: xr.DataArray | xr.Dataset) -> Grid:
        """Return the grid that a field lies on, with the field's own coordinates.

        Parameters
        ----------
        obj : DataArray or Dataset
            Anything with latitudes and longitudes, global or not. They are found by their
            CF attributes, or else by their names. The field's values are not read.

        Examples
        --------
        >>> import numpy as np, xarray as xr, sphxr as sx
        >>> ds = xr.Dataset(coords={"Lat": np.arange(30, 61), "Lon": np.arange(-10, 41)})
        >>> sx.Grid.of(ds)
        <Grid regional (Lat: 31, Lon: 51), latitudes 30 to 60, longitudes -10 to 40>
        """
        if isinstance(obj, Grid):
            return obj
        if not isinstance(obj, xr.DataArray | xr.Dataset):
            raise TypeError(
                "a grid is a Grid, such as Grid.regular(1.0), or a DataArray with latitudes and "
                f"longitudes, but got {checks.describe(obj)}"
            )
        template = templates.read(obj)
        return cls._new(LabelledMesh(template.mesh, template.dims, template))

    @property
    def lmax(self) -> int | None:
        """The highest degree that the grid resolves; None unless it covers the globe."""
        return self._labelled.lmax

    def __dask_tokenize__(self) -> Any:
        return self._labelled.token

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self._labelled == other._labelled

    def __hash__(self) -> int:
        return hash(self._labelled)

    def __repr__(self) -> str:
        return repr(self._labelled)


def labelled_mesh(grid: Any) -> LabelledMesh:
    """Return the mesh and labels of a Grid, or of the grid that a user's array lies on."""
    return grid if isinstance(grid, LabelledMesh) else Grid.of(grid)._labelled
