"""Fitting models to fields."""

from __future__ import annotations

from typing import TYPE_CHECKING

import xarray as xr

from sphxr.accessor.base import Methods
from sphxr.inference.emulator.fit import fit_emulator
from sphxr.inference.fit_spectrum import fit_spectrum

if TYPE_CHECKING:
    from sphxr.inference.emulator import Emulator
    from sphxr.spectra import Spectrum


class Inference(Methods):
    """The methods that learn from data."""

    def fit_spectrum(
        self,
        model: type[Spectrum],
        *,
        lmin: int = 1,
        lmax: int | None = None,
        radius: float = 1.0,
        missing: str = "raise",
    ) -> Spectrum:
        """Fit a spectrum by maximum likelihood, pooling the fields along all other dims.

        The mean square of the ν coefficients of degree l is taken to be A_l · χ²(ν)/ν: the
        fields are Gaussian, isotropic, of mean zero and independent of each other.
        Subtract a climatology first. Lazy data is computed, block by block.

        Parameters
        ----------
        model : type
            ``sx.Matern``, ``sx.SquaredExponential`` or ``sx.PowerLaw`` (whose shift stays 1).
        lmin : int
            The first degree to fit. The default leaves out the global mean.
        lmax : int, optional
            The last degree to fit. By default the last with more power than rounding leaves.
        radius : float
            The radius of the sphere, in the units wanted for ``length_scale``.
        missing : {"raise", "skip"}
            "skip" fits the positions that are valid in every field, and corrects for that mask.
            The mean of each field over them is removed, so degree 0 is never fitted.

        Returns
        -------
        Spectrum
            Of the class `model`. Its ``standard_errors`` is a dict by parameter name, from
            the Fisher information, or under a mask from draws of the fitted model.

        Examples
        --------
        >>> import sphxr as sx
        >>> fields = sx.gaussian_field(sx.Matern(1.5, 0.2), 63, samples=20, seed=0)
        >>> fit = fields.sphere.fit_spectrum(sx.Matern)
        >>> round(fit.nu, 1), round(fit.length_scale, 2), round(fit.standard_errors["nu"], 2)
        (1.5, 0.2, 0.01)
        """
        return fit_spectrum(
            self._scalars, model, lmin=lmin, lmax=lmax, radius=radius, missing=missing
        )

    def fit_emulator(
        self,
        *,
        covariance: str = "isotropic",
        predictors: xr.DataArray | xr.Dataset | None = None,
        seasonal: bool = False,
        missing: str = "raise",
    ) -> Emulator:
        """Fit x(t) = mean(t) + std(t) · z(t) to a series of maps, with z Gaussian red noise.

        The series runs over ``time``, ``valid_time`` or the like, which may be uneven. Members
        along ``sample``, ``number``, ``member`` or the like are pooled. A Dataset's variables
        are fitted together, and keep their correlations. A trend or a cycle that the fit does
        not explain gets a warning.

        Parameters
        ----------
        covariance : {"isotropic", "empirical"}
            With "isotropic", z has a variance and a decorrelation time for each degree, and no
            teleconnections. With "empirical", it has the data's own patterns, and a memory that
            differs by pattern and by place. Cross-validation chooses the settings.
        predictors : DataArray or Dataset, optional
            Series over ``time``, and maybe over the members, on which each place is regressed.
            Annual or monthly ones hold for their calendar year or month. Others are interpolated.
        seasonal : bool
            Whether the mean, the response to the predictors and the spread follow the year. This
            needs monthly or finer dates, over at least two years.
        missing : {"raise", "skip"}
            With "skip", the valid part alone is fitted, and simulations are NaN elsewhere. A
            place needs values at 90% of the times. Maps without any value are left out.

        Returns
        -------
        Emulator
            With ``simulate(times, samples=, seed=, predictors=)`` and ``to_netcdf(path)``.

        Examples
        --------
        >>> import numpy as np, sphxr as sx
        >>> series = sx.red_noise(sx.Matern(1, 0.5), 2, np.arange(100), 15, seed=0).sphere.to_grid()
        >>> series.sphere.fit_emulator()
        <Emulator (lat: 16, lon: 32), lmax 15>
        >>> warming = (series.time / 100).rename("warming")
        >>> (series + 2 * warming).sphere.fit_emulator(covariance="empirical", predictors=warming)
        <Emulator (lat: 16, lon: 32), empirical with ..., predictors warming>
        """
        return fit_emulator(self._scalars, covariance, predictors, seasonal, missing)
