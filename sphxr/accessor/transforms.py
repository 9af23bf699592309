"""Between coefficients, grids and points."""

from __future__ import annotations

from typing import Any

from sphxr.accessor.base import Methods
from sphxr.grids.areas import areas
from sphxr.transforms import conversions


class Transforms(Methods):
    """Between coefficients, grids and points."""

    def to_coeffs(
        self, lmax: int | None = None, *, missing: str = "raise", engine: str = "auto"
    ) -> Any:
        """Return the spherical harmonic coefficients c_lm = ∫ f·Y_lm over the unit sphere.

        The harmonics are real and orthonormal, without the Condon-Shortley phase; m ≥ 0
        is cosine and m < 0 is sine. The result is exact for a field that has no degrees
        above what its grid resolves. Any other field is projected onto those degrees.

        Parameters
        ----------
        lmax : int, optional
            The last degree, by default the highest that the grid resolves. More than that
            is refused, except that a regular grid without a pole row takes the degree of the
            full grid. Coefficients are truncated or padded to it.
        missing : {"raise", "fill"}, default "raise"
            Whether NaN and HEALPix's UNSEEN are an error, or are first filled smoothly
            from the valid values around them.
        engine : {"auto", "ducc", "pyshtools"}, default "auto"
            "pyshtools" works on Gaussian and Driscoll-Healy grids only.

        Returns
        -------
        DataArray or Dataset
            Coefficients in the field's units, with last dims ``l`` and ``m``; lazy if the
            input is.

        Examples
        --------
        >>> import numpy as np, xarray as xr, sphxr
        >>> coords = {"lat": np.arange(-90, 91, 10), "lon": np.arange(0, 360, 10)}
        >>> coeffs = xr.DataArray(1.0, coords, ("lat", "lon")).sphere.to_coeffs()
        >>> coeffs.shape
        (18, 35)
        >>> round(coeffs.sel(l=0, m=0).item() ** 2 / np.pi, 12)
        4.0
        """
        return conversions.to_coeffs(self._scalars, lmax, missing=missing, engine=engine)

    def to_grid(self, grid: Any = None, *, engine: str = "auto") -> Any:
        """Return the field f = Σ c_lm·Y_lm on a grid.

        The values are those at the grid's points, also on a grid too coarse to resolve
        them. A field is expanded first, so this regrids it.

        Parameters
        ----------
        grid : Grid, DataArray or Dataset, optional
            A grid, or a template whose coordinates the result takes, which may be regional
            or curvilinear. The default is ``Grid.gaussian(lmax + 1)``.
        engine : {"auto", "ducc", "pyshtools"}, default "auto"
            "pyshtools" works on Gaussian and Driscoll-Healy grids that resolve lmax.

        Returns
        -------
        DataArray or Dataset
            The field, with the grid's dims last; lazy if the input is.

        Examples
        --------
        >>> import sphxr as sx
        >>> sx.zeros(15).sphere.to_grid().sizes
        Frozen({'lat': 16, 'lon': 32})
        >>> sx.zeros(15).sphere.to_grid(sx.Grid.healpix(8)).sizes
        Frozen({'cell': 768})
        """
        return conversions.to_grid(self._scalars, grid, engine=engine)

    def at(self, lat: Any = None, lon: Any = None, *, points: Any = None) -> Any:
        """Return the values f = Σ c_lm·Y_lm at any positions.

        Parameters
        ----------
        lat, lon : float, array_like or DataArray
            Degrees north and east. Plain arrays pair up along a new dim ``point``.
            DataArrays keep their dims and labels, and broadcast against each other. Along
            a dim that the data has too, such as a track's ``time``, each field is evaluated
            at its own position.
        points : array_like or DataArray, optional
            In place of `lat` and `lon`: unit vectors in rows, with n + 1 components on
            S^n. On S², (0, 0, 1) is the north pole and (1, 0, 0) is 0°N 0°E.

        Returns
        -------
        DataArray or Dataset
            The values, with the positions' new dims last; lazy if the input is.

        Examples
        --------
        >>> import numpy as np, xarray as xr, sphxr
        >>> coords = {"lat": np.arange(-90, 91, 20), "lon": np.arange(0, 360, 20)}
        >>> ones = xr.DataArray(1.0, coords, ("lat", "lon"))
        >>> height = ones * np.sin(np.deg2rad(ones.lat))
        >>> height.sphere.at([30, -90], [12.5, 0]).values.round(12)
        array([ 0.5, -1. ])
        """
        return conversions.at(self._scalars, lat, lon, points=points)

    def areas(self, radius: float = 1) -> Any:
        """Return the area that each position stands for, ready for xarray's ``weighted``.

        A Dataset's cell bounds are used if it has any. Otherwise a cell reaches halfway to
        its neighbours, and as far beyond the edge of a region as it does inside. Gaussian
        rows have their quadrature weights. Repeated positions share their area, so a global
        grid sums to 4π·radius².

        Parameters
        ----------
        radius : float, default 1
            The radius of the sphere. With 1 the areas are steradians, and with
            ``EARTH_RADIUS`` square metres.

        Returns
        -------
        DataArray
            Positive areas on the grid's own dims and coordinates, also for a Dataset.

        Examples
        --------
        >>> import numpy as np, xarray as xr, sphxr
        >>> coords = {"lat": np.arange(5, 90, 10), "lon": np.arange(0, 360, 10)}
        >>> north = xr.DataArray(1.0, coords, ("lat", "lon"))
        >>> round(north.sphere.areas().sum().item() / np.pi, 12)
        2.0
        """
        return areas(self._obj, radius)
