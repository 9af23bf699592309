"""Filters, rotation, spectra and norms."""

from __future__ import annotations

from typing import Any

import numpy as np

from sphxr.accessor.base import Methods
from sphxr.operators import filters, power
from sphxr.transforms import components


class Operators(Methods):
    """Filters, rotation, spectra and norms. All are lazy on lazy input."""

    @property
    def lmax(self) -> int:
        """The last degree of coefficients, or the highest that a field's grid resolves.

        Examples
        --------
        >>> import sphxr as sx
        >>> sx.zeros(15).sphere.lmax
        15
        >>> sx.zeros(15).sphere.to_grid(sx.Grid.regular(2)).sphere.lmax
        89
        """
        return filters.lmax(self._obj)

    def truncate(self, lmax: int, *, missing: str = "raise") -> Any:
        """Remove the degrees above `lmax`. A field stays on its grid.

        Parameters
        ----------
        lmax : int
            The last degree to keep, at most the present one.
        missing : {"raise", "fill"}, default "raise"
            With "fill", a field's gaps are filled first and are NaN again in the result.

        Examples
        --------
        >>> import sphxr as sx
        >>> sx.zeros(15).sphere.truncate(3).shape
        (4, 7)
        """
        return filters.truncate(self._scalars, lmax, missing=missing)

    def pad(self, lmax: int) -> Any:
        """Add zero coefficients up to `lmax`.

        Pad before combining coefficients of two resolutions: xarray's arithmetic keeps only
        the degrees that both have.

        Parameters
        ----------
        lmax : int
            The new last degree, at least the present one. A field cannot go past its grid's.

        Examples
        --------
        >>> import sphxr as sx
        >>> sx.zeros(3).sphere.pad(15).shape
        (16, 31)
        """
        return filters.pad(self._scalars, lmax)

    def filter(self, response: Any, *, missing: str = "raise") -> Any:
        """Multiply each degree by a factor: c_lm becomes response(l)·c_lm.

        Parameters
        ----------
        response : callable, array_like or DataArray
            A function of l, a 1-D array from l = 0, a Series indexed by l, or a DataArray
            over ``l``, whose other dims broadcast. It must be finite up to lmax, and is taken
            to have no units.
        missing : {"raise", "fill"}, default "raise"
            With "fill", a field's gaps are filled first and are NaN again in the result.

        Examples
        --------
        >>> import xarray as xr, sphxr
        >>> coords = {"l": [0, 1], "m": [-1, 0, 1]}
        >>> c = xr.DataArray([[0.0, 2, 0], [1, 2, 2]], coords, ("l", "m"))
        >>> c.sphere.filter(lambda l: l >= 1).values
        array([[0., 0., 0.],
               [1., 2., 2.]])
        """
        return filters.filter(self._scalars, response, missing=missing)

    def smooth(self, fwhm: float, *, missing: str = "raise") -> Any:
        """Smooth with a Gaussian beam: multiply by exp(-l(l+1)σ²/2), σ = fwhm/√(8 ln 2).

        On S^n, l(l+1) is l(l+n-1).

        Parameters
        ----------
        fwhm : float
            The beam's full width at half maximum, in degrees, up to 360.
        missing : {"raise", "fill"}, default "raise"
            With "fill", a field's gaps are filled first and are NaN again in the result.

        Examples
        --------
        >>> import xarray as xr, sphxr
        >>> coords = {"l": [0, 1], "m": [-1, 0, 1]}
        >>> c = xr.DataArray([[0.0, 2, 0], [1, 2, 2]], coords, ("l", "m"))
        >>> c.sphere.smooth(60).sel(m=0).values.round(3)
        array([2.   , 1.641])
        """
        return filters.smooth(self._scalars, fwhm, missing=missing)

    def laplacian(self, radius: float = 1, *, missing: str = "raise") -> Any:
        """Return the Laplacian: multiply by -l(l+1)/radius², or -l(l+n-1)/radius² on S^n.

        Parameters
        ----------
        radius : float, default 1
            The sphere's radius. The result is in the field's units over those of `radius`
            squared, and has no ``units`` attribute.
        missing : {"raise", "fill"}, default "raise"
            With "fill", a field's gaps are filled first and are NaN again in the result.

        Examples
        --------
        >>> import xarray as xr, sphxr
        >>> coords = {"l": [0, 1], "m": [-1, 0, 1]}
        >>> c = xr.DataArray([[0.0, 2, 0], [1, 2, 2]], coords, ("l", "m"))
        >>> c.sphere.laplacian().sel(l=1).values
        array([-2., -4., -4.])
        """
        return filters.laplacian(self._scalars, radius, missing=missing)

    def inverse_laplacian(self, radius: float = 1) -> Any:
        """Solve Δu = f - mean(f) for the u of mean zero: multiply by -radius²/l(l+1) for l ≥ 1.

        On S^n, l(l+1) is l(l+n-1). The mean of f is left out, since no Laplacian has one.

        Parameters
        ----------
        radius : float, default 1
            The sphere's radius. The result is in the field's units times those of `radius`
            squared.

        Examples
        --------
        >>> import xarray as xr, sphxr
        >>> coords = {"l": [0, 1], "m": [-1, 0, 1]}
        >>> c = xr.DataArray([[0.0, 2, 0], [1, 2, 2]], coords, ("l", "m"))
        >>> c.sphere.inverse_laplacian().sel(m=0).values
        array([ 0., -1.])
        """
        return filters.inverse_laplacian(self._scalars, radius)

    def rotate(self, alpha: float, beta: float, gamma: float) -> Any:
        """Turn the field by R = Rz(alpha)·Ry(beta)·Rz(gamma): the result at Rx is f(x).

        A positive `alpha` moves features east, and what was at the north pole ends at
        latitude 90 - `beta` and longitude `alpha`. pyshtools' default is the inverse.

        Parameters
        ----------
        alpha, beta, gamma : float
            Euler angles in degrees.

        Examples
        --------
        >>> import xarray as xr, sphxr
        >>> coords = {"l": [0, 1], "m": [-1, 0, 1]}
        >>> c = xr.DataArray([[0.0, 2, 0], [1, 2, 2]], coords, ("l", "m"))
        >>> c.sphere.rotate(90, 0, 0).sel(l=1).values.round(12)
        array([ 2.,  2., -1.])
        """
        return filters.rotate(self._scalars, alpha, beta, gamma)

    def power_spectrum(
        self, *, missing: str = "raise", weights: Any = None, bins: Any = None
    ) -> Any:
        """Estimate the spectrum A_l: the mean over m of the squared modulus of c_lm.

        This is healpy's C_l, and pyshtools' spectrum with ``convention="energy"`` and
        ``unit="per_lm"``.

        Parameters
        ----------
        missing : {"raise", "skip"}
            "skip" uses the valid part of each field alone, and corrects for its mask. The
            estimate is then unbiased for an isotropic field, but may be negative by chance.
        weights : DataArray, optional
            A map on the field's grid, such as a tapered mask, which is corrected for too.
            NaN counts as zero. The cells' areas are always counted, and do not belong in it.
        bins : array_like, optional
            The edges of bands of degrees. A band includes its left edge, has the mean of its
            A_l as its value, and is labelled by its mean l. Bands past `lmax` are left out.

        Returns
        -------
        DataArray or Dataset
            Real values along a last dim ``l``, in the field's units squared.

        Examples
        --------
        >>> import xarray as xr, sphxr
        >>> coords = {"l": [0, 1], "m": [-1, 0, 1]}
        >>> c = xr.DataArray([[0.0, 2, 0], [1, 2, 2]], coords, ("l", "m"))
        >>> c.sphere.power_spectrum().values
        array([4., 3.])
        >>> c.sphere.power_spectrum(bins=[0, 2]).values
        array([3.5])
        """
        return power.power_spectrum(self._scalars, missing=missing, weights=weights, bins=bins)

    def cross_spectrum(
        self, other: Any, *, missing: str = "raise", weights: Any = None, bins: Any = None
    ) -> Any:
        """Return the mean over m of a_lm·conj(b_lm), where b is `other`.

        Parameters
        ----------
        other : DataArray or Dataset
            Coefficients, or a field on any global grid. Other dims align and broadcast as
            in arithmetic, and two Datasets are paired by name.
        missing, weights, bins
            As for `power_spectrum`. Each field has its own mask, and `weights` applies to both.

        Returns
        -------
        DataArray or Dataset
            Values along a last dim ``l``, up to the lower lmax of the two; complex if
            either input is.

        Examples
        --------
        >>> import xarray as xr, sphxr
        >>> coords = {"l": [0, 1], "m": [-1, 0, 1]}
        >>> c = xr.DataArray([[0.0, 2, 0], [1, 2, 2]], coords, ("l", "m"))
        >>> c.sphere.cross_spectrum(-2 * c).values
        array([-8., -6.])
        """
        components.warn_if_taken_as_scalars(self._obj, other)
        return power.cross_spectrum(self._obj, other, missing=missing, weights=weights, bins=bins)

    def norm(self, s: float = 0) -> Any:
        """Return the H^s norm on the unit sphere, ``√(Σ (1 + l(l+n-1))^s·|c_lm|²)``.

        Parameters
        ----------
        s : float, default 0
            The Sobolev index. At 0 this is the L² norm, which on S² is √(4π) times the
            root mean square.

        Examples
        --------
        >>> import xarray as xr, sphxr
        >>> coords = {"l": [0, 1], "m": [-1, 0, 1]}
        >>> c = xr.DataArray([[0.0, 2, 0], [1, 2, 2]], coords, ("l", "m"))
        >>> round(c.sphere.norm().item() ** 2, 12)
        13.0
        """
        return power.norm(self._scalars if np.any(s) else self._obj, s)

    def global_mean(self, *, missing: str = "raise") -> Any:
        """Return the mean over the sphere, c_00/√(4π) on S², in the field's units.

        Parameters
        ----------
        missing : {"raise", "skip"}
            "skip" gives the mean of each field's valid values by area, or NaN if it has none.

        Examples
        --------
        >>> import xarray as xr, sphxr
        >>> coords = {"l": [0, 1], "m": [-1, 0, 1]}
        >>> c = xr.DataArray([[0.0, 2, 0], [1, 2, 2]], coords, ("l", "m"))
        >>> round(c.sphere.global_mean().item(), 4)
        0.5642
        """
        return power.global_mean(self._obj, missing=missing)
