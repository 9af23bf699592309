"""Learning from data: fits, joint spectra, emulators and stations."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import xarray as xr

from sphxr.accessor.base import Methods
from sphxr.inference.emulator.fit import fit_emulator
from sphxr.inference.fit_spectrum import fit_spectrum
from sphxr.inference.joint_spectrum import joint_spectrum
from sphxr.inference.stations.condition import condition
from sphxr.inference.stations.fit import fit_process, fit_stations
from sphxr.inference.stations.krige import cross_validate, krige
from sphxr.inference.stations.observations import ZERO, Errors
from sphxr.spectra import JointSpectrum

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from sphxr.inference.emulator import Emulator
    from sphxr.inference.fit_spectrum import Parametric
    from sphxr.inference.process import Process
    from sphxr.inference.stations.fit import Forgetting
    from sphxr.inference.stations.models import Prior
    from sphxr.spectra import Spectrum
    from sphxr.transforms.expansion import GridLike


class InferenceMethods(Methods):
    """The methods that learn from fields and from observations at points."""

    def fit_spectrum(
        self,
        model: type[Parametric],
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

        Notes
        -----
        You get a warning if the power of a typical coefficient is off by a factor of about 4, or if
        a parameter runs to the end of its range. If successive fields have the correlation ρ,
        multiply the errors by √((1 + ρ²) / (1 - ρ²)); a warning gives ρ if it is clearly above 0.5.

        Examples
        --------
        >>> import sphxr as sx
        >>> fields = sx.gaussian_field(sx.Matern(1.5, 0.2), 63, samples=20, seed=0)
        >>> fit = fields.sphere.fit_spectrum(sx.Matern)
        >>> round(fit.nu, 1), round(fit.length_scale, 2), round(fit.standard_errors["nu"], 2)
        (1.5, 0.2, 0.01)
        """
        return fit_spectrum(self._scalars, model, lmin, lmax, radius, missing)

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
        covariance : {"isotropic", "empirical", "dynamic"}
            With "isotropic", z has a variance and a decorrelation time for each degree, and no
            teleconnections. With "empirical", it has the data's own patterns, and a memory that
            differs by pattern and by place. With "dynamic", the leading patterns also drive one
            another and remember their past, and each place has a fast and a slow memory: use it
            for oscillations, long means and forecasts. It needs evenly spaced times, and months
            count as such. Cross-validation chooses the settings, which the repr shows.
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
            With ``simulate``, ``forecast`` and ``to_netcdf``. `krige`, `cross_validate` and
            `condition` take it as their model.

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

    def joint_spectrum(self, dims: Any = ()) -> JointSpectrum:
        r"""Estimate the covariances between levels and variables, at each degree.

        .. math:: C_l^{ij} = \frac{1}{2l + 1} \sum_m \overline{c^i_{lm}\, c^j_{lm}}

        The bar is the mean over all other dims, such as time. No mean is removed, so subtract a
        climatology first. Lazy data is computed, block by block.

        Parameters
        ----------
        dims : str or sequence of str
            The dims along which fields vary together. The variables of a `Dataset` always do,
            and a surface variable may lack these dims.

        Returns
        -------
        JointSpectrum
            Up to the degree that all variables resolve. Its draws have the data's variables,
            labels and units.

        Notes
        -----
        Fill gaps, such as levels below the ground, with ``to_coeffs(missing="fill")``. For winds
        whose spread varies by place, scale the streamfunction: scaled components have divergence.

        Examples
        --------
        >>> import xarray as xr, sphxr as sx
        >>> t = sx.gaussian_field([1.0, 1.0], samples=5000, seed=0)
        >>> joint = xr.Dataset({"t": t, "q": -2 * t}).sphere.joint_spectrum()
        >>> joint.matrix.sel(l=1).values.round(1)
        array([[ 1., -2.],
               [-2.,  4.]])
        """
        return joint_spectrum(self._scalars, dims)

    def fit_stations(self, model: type[Parametric], *, radius: float = 1.0) -> Spectrum:
        """Fit a spectrum, a mean and a measurement error to stations, by maximum likelihood.

        The observations are y = mean + u(x) + ε, where u is a Gaussian field with the whole,
        untruncated spectrum, and ε is independent noise of standard deviation `error`. They
        lie along one dim, with ``lat`` and ``lon`` in degrees, and NaN values are left out.
        Along other dims, such as ``time``, the fields are independent and share all parameters.
        A Dataset is a table with one column of values. Lazy observations are loaded.

        The likelihood is exact for up to 2,500 stations at a time. Past that it is Vecchia's
        approximation: groups of up to 64 stations, each given the 256 nearest earlier ones.

        Parameters
        ----------
        model : type
            ``sx.Matern``, ``sx.SquaredExponential`` or ``sx.PowerLaw`` (whose shift stays 1).
        radius : float
            The radius of the sphere, in the units wanted for ``length_scale``.

        Returns
        -------
        Spectrum
            Of the class `model`, with ``mean`` and ``error`` in the observations' units, and
            ``log_likelihood``. Its ``standard_errors``, from the Fisher information, is a dict
            by parameter name that includes "mean" and "error". Where the likelihood is skewed,
            they are widened so that two of them reach the far end of its 95% interval.

        Notes
        -----
        `error` includes whatever varies between the closest stations. For one field of 300
        stations, two standard errors cover a little less than they should: 93% on average, and 88%
        for the length scale of a rough field on a network that spans only five of them. On 808 wind
        speeds from Jason-3, the approximation moves each parameter by under a tenth of its error.

        A table may also have a ``time`` or ``date``, a ``station`` or ``id``, and columns of text.
        A station gets an error if its latitude is past 90°, and a warning if it is over 10 standard
        deviations from the mean. Duplicates are merged if all of them agree, and are otherwise
        independent measurements.

        Examples
        --------
        >>> import numpy as np, sphxr as sx
        >>> rng = np.random.default_rng(0)
        >>> field = sx.gaussian_field(sx.Matern(1.5, 0.3), 127, mean=10, seed=0)
        >>> observed = field.sphere.at(*rng.uniform(-60, 60, (2, 300))) + rng.normal(0, 0.2, 300)
        >>> fit = observed.sphere.fit_stations(sx.Matern)
        >>> round(fit.mean), round(fit.error, 1), round(fit.standard_errors["error"], 2)
        (10, 0.2, 0.02)
        """
        return fit_stations(self._obj, model, radius)

    def fit_process(
        self,
        model: type[Parametric],
        equation: Forgetting,
        *,
        radius: float = 1.0,
        lmin: int = 1,
        lmax: int | None = None,
    ) -> Process:
        """Fit a spectrum and an equation together, by maximum likelihood.

        The data may be a series of global maps or their coefficients. These are taken as exact
        and of mean zero, their likelihood is exact, and a lazy series is read block by block.
        Anything else is observations, as for `fit_stations`: stations over time, rows that each
        have a time and a place, or fields with gaps. Their mean and their error are fitted too.
        Times may be uneven. Along other dims, such as members, the data are independent.

        Parameters
        ----------
        model : type
            ``sx.Matern``, ``sx.SquaredExponential`` or ``sx.PowerLaw`` (whose shift stays 1).
        equation : type
            ``sx.Heat``, for a diffusivity and a damping, or ``sx.Relaxation``, for one timescale.
        radius : float
            The radius of the sphere, in the units wanted for lengths.
        lmin, lmax : int, optional
            The degrees of maps to fit, as for `fit_spectrum`.

        Returns
        -------
        Process
            With ``mean``, ``error``, ``log_likelihood`` and ``standard_errors`` as from
            `fit_stations`. Its rates are per unit of the times, or per second for dates.

        Notes
        -----
        Past 2,500 observations in all, the likelihood is Vecchia's approximation: groups of up to
        32, each given the 96 nearest earlier ones in space and time. The limit is a million.
        In trials, that moved parameters by under 0.1 standard errors for a Matérn, and by up to 0.3
        for a squared exponential.
        Fitting a mean hides some of the slow, wide variation. So where the likelihood is skewed,
        two standard errors reach the far end of the restricted likelihood's 95% interval.

        Values on a list of points count as maps if the points are the even cells of a global
        mesh, or if you pass `lmax`. They never do otherwise along ``station`` or ``point``.

        Examples
        --------
        >>> import numpy as np, sphxr as sx
        >>> truth = sx.Process(sx.Matern(1.5, 0.3), sx.Heat(0.01, damping=0.1))
        >>> fit = truth.simulate(np.arange(200), 31, seed=0).sphere.fit_process(sx.Matern, sx.Heat)
        >>> round(fit.equation.diffusivity, 3), round(fit.equation.damping, 1)
        (0.01, 0.1)
        """
        return fit_process(self._obj, model, equation, radius, lmin, lmax)

    def krige(
        self,
        spectrum: Prior,
        grid: GridLike | None = None,
        *,
        times: ArrayLike | None = None,
        predictors: xr.DataArray | xr.Dataset | None = None,
        error: Errors = ZERO,
        mean: float | None = ZERO,
    ) -> xr.Dataset:
        """Return the mean and standard deviation of the field, given these observations.

        With y observed at X, R the variances of its errors, k the model's untruncated covariance
        and K = k(X, X) + R, the field at x has the mean μ + k(x, X) K⁻¹ (y - μ) and the variance
        k(x, x) - k(x, X) K⁻¹ k(X, x). The observations are as `fit_stations` takes them. Under a
        spectrum each time is kriged by itself, now. Under a `Process` or an `Emulator` each
        observation informs other times too, and the result is lazy.

        Parameters
        ----------
        spectrum : Spectrum, array_like, callable, Process or Emulator
            The model of the field about its mean. With one from `fit_stations` or `fit_process`,
            pass its ``error`` and ``mean`` too: leaving them out gets a warning.
        grid : Grid, DataArray or Dataset, optional
            Where to estimate the field: any grid or list of points, global or regional. If its
            ``time`` runs along its positions, as on a track, each is predicted at its own time.
            By default an emulator's grid, or else the observations' positions, gaps included.
        times : array_like, optional
            When to estimate it, under a `Process` or an `Emulator`. By default at the times of
            the observations.
        predictors : DataArray or Dataset, optional
            For an emulator that was fitted with them.
        error : float or array_like
            The standard deviation of the observations, for all or for each, in their units. For
            several variables it may be a dict.
        mean : float or None
            μ, in the observations' units. None estimates it (ordinary kriging), and adds its
            uncertainty to ``std``. Under a spectrum, a time without observations is then NaN.
            An emulator supplies its own.

        Returns
        -------
        Dataset
            ``mean`` and ``std`` of the field itself, without the error of a new measurement. An
            emulator of several variables gives each of them, along the dim ``statistic``.

        Notes
        -----
        The result is exact for up to 20,000 observations that inform one another, and their
        matrix takes 4n² bytes, or 8n² if exact ones all but determine each other. A place costs n
        operations for its ``mean`` and n² for its ``std``, so of a lazy result compute only the
        times and the variable that you need.

        Past that, each place is predicted from at most 1,024: its 48
        nearest, the 16 nearest in an eighth and in a 64th of the network, and those of the places
        around it. ``std`` is that of this prediction, and ``mean=None`` is estimated from the same
        neighbours. The limits are a million observations, and 32 GiB for a result that is not lazy.

        Duplicates are independent measurements if they have an error. Without one they are merged,
        or refused if they differ. So are exact stations that no field of the model passes through.

        Examples
        --------
        >>> import xarray as xr, sphxr as sx
        >>> where = {"lat": ("station", [52.0, -34.0]), "lon": ("station", [5.0, 151.0])}
        >>> observed = xr.DataArray([1.0, -2.0], where, "station")
        >>> region = xr.Dataset(coords={"lat": [52.0, 60.0], "lon": [5.0]})
        >>> observed.sphere.krige(sx.Matern(1.5, 0.3), region)["std"].values.round(2)
        array([[0.  ],
               [0.59]])
        """
        return krige(self._obj, spectrum, grid, times, predictors, error, mean)

    def cross_validate(
        self,
        spectrum: Prior,
        *,
        predictors: xr.DataArray | xr.Dataset | None = None,
        error: Errors = ZERO,
        mean: float | None = ZERO,
    ) -> xr.Dataset:
        """Predict each observation from the others: under a spectrum, from those at its time.

        With K as in `krige`, observation i has the mean y_i - [K⁻¹ (y - μ)]_i / [K⁻¹]_ii and
        the variance 1 / [K⁻¹]_ii, so one factorisation gives them all. If the model is right,
        (y - mean) / std is standard normal. Exact duplicates are left out together. Past 20,000
        observations, only near neighbours are used, as in `krige`.

        Parameters
        ----------
        spectrum, predictors, error, mean
            As for `krige`. With ``mean=None``, μ too is estimated from the others.

        Returns
        -------
        Dataset
            ``mean`` and ``std``, the measurement error included, on the observations' own
            coordinates. They are NaN where the observation is.

        Examples
        --------
        >>> import xarray as xr, sphxr as sx
        >>> where = {"lat": ("station", [0.0, 0.0, 0.0]), "lon": ("station", [0.0, 5.0, 10.0])}
        >>> observed = xr.DataArray([1.0, 2.5, 3.0], where, "station")
        >>> checked = observed.sphere.cross_validate(sx.Matern(1.5, 0.3), error=0.3, mean=None)
        >>> round(float(checked["mean"][1]), 2)
        2.0
        """
        return cross_validate(self._obj, spectrum, predictors, error, mean)

    def condition(
        self,
        observations: xr.DataArray | xr.Dataset,
        spectrum: Prior,
        *,
        error: Errors = ZERO,
        seed: int | None = None,
        lmax: int | None = None,
        sample_dim: Hashable | None = None,
    ) -> Any:
        """Turn prior samples into exact samples given observations at points.

        Each sample u becomes u + k(·, X) (k(X, X) + R)⁻¹ (y - u(X) - ε), where y is observed
        at the stations X, ε is a draw of its errors, of variance R, and k is the covariance
        of `spectrum` up to the samples' lmax. Lazy samples stay lazy.

        Observations over ``(time, station)`` are applied time by time, to the samples with the
        same label, or to copies of samples that have no time. Others apply to every field, with
        a warning if that ignores their times. A prior that is plainly no sample warns too, when
        it is computed.

        Under a `Process` or an `Emulator`, the samples are from its ``simulate``. Each observation
        must be at one of their times, and corrects all of them. Under a spectrum or a `Process`,
        the limit is 20,000 observations that inform one another; `krige` takes more.

        Parameters
        ----------
        observations : DataArray or Dataset
            As `fit_stations` takes them. If the samples are a Dataset, the observations' name
            says which variable they measure.
        spectrum : Spectrum, array_like, callable, Process or Emulator
            The model of the samples about their mean, which may be any field.
        error : float or array_like
            The standard deviation of the observations, for all or for each, in their units.
        seed : int, optional
            For ε. By default a fresh one, which ``attrs["seed"]`` records; the samples' own
            moves to ``attrs["prior_seed"]``.
        lmax : int, optional
            The degree of the samples, if they are on a grid that resolves more.
        sample_dim : str, optional
            The dim or scalar coordinate that labels the members, as for `evolve`.

        Notes
        -----
        The samples have no scales past lmax, but the real field does, so count those as error:
        ``np.sqrt(error**2 + spectrum.truncation_error(lmax) ** 2 / (4 * np.pi))``. A posterior is
        not isotropic, so conditioning it again is not exact, and warns. ε is drawn from the seed
        and the member's label, so a member is the same for any chunks, and in any subset.

        Examples
        --------
        >>> import xarray as xr, sphxr as sx
        >>> spectrum = sx.Matern(1.5, 0.3)
        >>> where = {"lat": ("station", [52.0, -34.0]), "lon": ("station", [5.0, 151.0])}
        >>> observed = xr.DataArray([1.0, -2.0], where, "station")
        >>> prior = sx.gaussian_field(spectrum, 31, samples=2, seed=0)
        >>> posterior = prior.sphere.condition(observed, spectrum)
        >>> posterior.sphere.at(observed.lat, observed.lon).values.round(6)
        array([[ 1., -2.],
               [ 1., -2.]])
        """
        return condition(self._scalars, observations, spectrum, error, seed, lmax, sample_dim)
