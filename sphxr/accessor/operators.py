"""Transforms, filters, spectra and winds."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from sphxr.accessor.base import Methods
from sphxr.grids.areas import areas
from sphxr.operators import filters, power, winds
from sphxr.operators.coupling import Bins
from sphxr.transforms import conversions
from sphxr.transforms.expansion import GridLike
from sphxr.transforms.winds import warn_if_taken_as_scalars


class OperatorMethods(Methods):
    """Transforms, filters, spectra and winds. All are lazy on lazy input."""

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

    def to_grid(self, grid: GridLike | None = None, *, engine: str = "auto") -> Any:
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

    def filter(self, response: filters.Response, *, missing: str = "raise") -> Any:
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
        self, *, missing: str = "raise", weights: xr.DataArray | None = None, bins: Bins = None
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

        Notes
        -----
        Under a mask, a band is refused if its standard error would be over ten times that on the
        whole sphere, or if a power law from l⁻¹ to l⁻³ would be off by over 3%. A steeper spectrum
        warns if it may be off by a tenth. A lazy field's mask is known only when it is computed. A
        regional grid is refused, and so is one that holds degrees past 4,096.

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
        return power.power_spectrum(self._scalars, missing, weights, bins)

    def cross_spectrum(
        self,
        other: xr.DataArray | xr.Dataset,
        *,
        missing: str = "raise",
        weights: xr.DataArray | None = None,
        bins: Bins = None,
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
        warn_if_taken_as_scalars(self._obj, other)
        return power.cross_spectrum(self._obj, other, missing, weights, bins)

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

    def to_winds(self, grid: GridLike | None = None, *, radius: float = 1) -> xr.Dataset:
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
