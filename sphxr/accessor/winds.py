"""Winds and gradients."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import xarray as xr

from sphxr.accessor.base import Methods
from sphxr.operators import winds


class Winds(Methods):
    """Winds and gradients, by vector harmonics. All are lazy on lazy input."""

    def helmholtz(self, u: Hashable = None, v: Hashable = None, *, radius: float = 1) -> xr.Dataset:
        """Split winds into a rotational and a divergent part: (u, v) = k × ∇ψ + ∇χ.

        The vorticity is Δψ and the divergence is Δχ. All four have mean zero, and hold the
        degrees that the grid resolves.

        Parameters
        ----------
        u, v : str, optional
            The names of the eastward and northward components, on one global grid and
            without gaps. By default they are found by their CF standard names or by the usual
            names, such as ``u``, ``ua``, ``uwnd`` or ``u10``.
        radius : float, default 1
            The sphere's radius, in the winds' unit of length: ``sx.EARTH_RADIUS`` for m/s.

        Returns
        -------
        Dataset
            ``vorticity`` and ``divergence``, in s⁻¹ for winds in m/s, and ``streamfunction``
            ψ and ``velocity_potential`` χ, in m² s⁻¹, on the winds' own coordinates.

        Examples
        --------
        A rigid rotation has twice its angular velocity as the vorticity at the north pole.

        >>> import numpy as np, xarray as xr, sphxr
        >>> coords = {"lat": np.arange(-90, 91, 30), "lon": np.arange(0, 360, 30)}
        >>> calm = xr.DataArray(0.0, coords, ("lat", "lon"))
        >>> winds = xr.Dataset({"u": calm + np.cos(np.deg2rad(calm.lat)), "v": calm})
        >>> winds.sphere.helmholtz().vorticity.sel(lat=[30, 90], lon=0).values.round(12)
        array([1., 2.])
        """
        return winds.helmholtz(self._obj, u, v, radius=radius)

    def to_winds(self, grid: Any = None, *, radius: float = 1) -> xr.Dataset:
        """Return the winds (u, v) = k × ∇ψ + ∇χ of the scalars that ``helmholtz`` gives.

        The rotational part comes from ``vorticity`` or ``streamfunction``, and the divergent
        part from ``divergence`` or ``velocity_potential``, as fields or as coefficients. CF
        standard names and the usual short names serve too. An absent part is zero, and means
        play no part. If a part is given in both forms, the first counts, and a second whose
        winds differ by more than 1% warns when the values are computed.

        Parameters
        ----------
        grid : Grid, DataArray or Dataset, optional
            As in ``to_grid``. The default is the fields' own grid, or for coefficients
            ``Grid.gaussian(lmax + 1)``.
        radius : float, default 1
            The sphere's radius: ``sx.EARTH_RADIUS`` for winds in m/s from SI units.

        Returns
        -------
        Dataset
            The eastward ``u`` and the northward ``v``. At a pole, they are the limits along
            each position's own meridian.

        Examples
        --------
        >>> import sphxr as sx
        >>> psi = sx.gaussian_field(sx.PowerLaw(5), lmax=15, seed=0).rename("streamfunction")
        >>> winds = psi.sphere.to_winds(sx.Grid.regular(10))
        >>> bool(abs(winds.sphere.helmholtz().divergence).max() < 1e-12)
        True
        """
        return winds.to_winds(self._obj, grid, radius=radius)

    def kinetic_energy_spectrum(self, u: Hashable = None, v: Hashable = None) -> xr.Dataset:
        """Return the kinetic energy per unit mass in each degree.

        For the vorticity ζ on a sphere of radius R, the rotational energy of degree l is
        R²·Σ_m ζ_lm² / (8π·l(l+1)), and likewise for the divergence. It does not depend on R.

        Parameters
        ----------
        u, v : str, optional
            The names of the components, as in ``helmholtz``.

        Returns
        -------
        Dataset
            ``rotational``, ``divergent`` and their sum ``total``, along a last dim ``l``, in the
            winds' units squared. ``total`` sums to the area mean of (u² + v²)/2, less what lies
            in degrees that the grid does not resolve.

        Examples
        --------
        >>> import numpy as np, xarray as xr, sphxr
        >>> coords = {"lat": np.arange(-90, 91, 45), "lon": np.arange(0, 360, 45)}
        >>> calm = xr.DataArray(0.0, coords, ("lat", "lon"))
        >>> winds = xr.Dataset({"u": calm + 3 * np.cos(np.deg2rad(calm.lat)), "v": calm})
        >>> winds.sphere.kinetic_energy_spectrum().rotational.values.round(12)
        array([0., 3., 0., 0.])
        """
        return winds.kinetic_energy_spectrum(self._obj, u, v)

    def gradient(self, radius: float = 1) -> xr.Dataset:
        """Return the gradient of one scalar: (∂f/∂lon / cos lat, ∂f/∂lat) / radius.

        Parameters
        ----------
        radius : float, default 1
            The sphere's radius. The result is in the field's units over those of `radius`,
            and so per radian by default.

        Returns
        -------
        Dataset
            ``east`` and ``north``, on the field's own grid, or for coefficients on
            ``Grid.gaussian(lmax + 1)``. At a pole, they are the limits along each position's
            own meridian.

        Examples
        --------
        >>> import numpy as np, xarray as xr, sphxr
        >>> coords = {"lat": np.arange(-90, 91, 30), "lon": np.arange(0, 360, 30)}
        >>> ones = xr.DataArray(1.0, coords, ("lat", "lon"))
        >>> height = ones * np.sin(np.deg2rad(ones.lat))
        >>> height.sphere.gradient().north.sel(lat=[0, 60], lon=0).values.round(12)
        array([1. , 0.5])
        """
        return winds.gradient(self._scalars, radius)
