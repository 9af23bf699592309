"""Stationary Gaussian fields in space and time."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from sphxr.core import Floats, checks
from sphxr.core.reprs import dataclass_repr, fit_table
from sphxr.equations import Equation, Heat, Relaxation
from sphxr.equations.terms import model_of
from sphxr.inference.stations.covariance import SAME_PLACE, CovarianceTable, Lags
from sphxr.inference.stations.models import IsotropicField
from sphxr.labels import times as clock
from sphxr.noise import Wiener
from sphxr.simulate.red_noise import red_noise
from sphxr.spectra import Spectrum, as_spectrum
from sphxr.spectra.base import distances, lagged_covariance, last_degree
from sphxr.transforms.expansion import GridLike

_CHECKED = np.append(np.arange(2048.0), 2.0 ** np.arange(11, 21))  # degrees that must decay


@dataclass(frozen=True, repr=False)
class Process:
    r"""The stationary Gaussian field with a given spectrum, which forgets as under an equation.

    If degree :math:`l` decays at the rate :math:`r_l`, the covariance at the distance
    :math:`\theta` and the lag :math:`s` is

    .. math:: \sum_l A_l\, e^{-r_l |s|}\, \frac{2l + 1}{4\pi} P_l(\cos\theta).

    ``krige``, ``cross_validate`` and ``condition`` take it in place of a spectrum, and then use
    the observations of all times. To estimate one from data, use ``.sphere.fit_process()``.

    Parameters
    ----------
    spectrum : Spectrum, array_like, DataArray or callable
        :math:`A_l` of the field at any one time.
    equation : Equation
        For one real field, without maps, terms or memory, and such that every degree decays:
        ``Heat`` with damping, ``Relaxation``, or one of your own. With timedeltas or dates as
        times, its rates are per second.

    Attributes
    ----------
    standard_errors : dict or None
        By parameter name, for a process from ``fit_process``.
    mean : float or None
        From the same fit, the field's constant mean.
    error : float or None
        From the same fit, the standard deviation of a measurement.
    log_likelihood : float or None
        From the same fit, the logarithm of the data's density.

    Examples
    --------
    >>> import sphxr as sx
    >>> process = sx.Process(sx.Matern(1.5, 0.3), sx.Heat(0.01, damping=0.1))
    >>> process.covariance(0, lag=[0, 1, 10]).round(2)
    array([1.  , 0.66, 0.1 ])
    """

    spectrum: Spectrum
    equation: Equation

    # Of a fit. They are no fields, so they play no part in comparisons.
    mean = error = log_likelihood = cast(float | None, None)
    standard_errors = cast(dict[str, float] | None, None)
    _per_second = False  # whether it was fitted to timedeltas or dates

    def __post_init__(self) -> None:
        object.__setattr__(self, "spectrum", as_spectrum(self.spectrum))
        model, l = model_of(self.equation), self._degrees(_CHECKED)
        if model.is_coupled or model.memory or model.fields != (None,):
            raise ValueError(
                "a Process needs an equation for one real field, without maps, terms or memory, "
                f"such as Heat or Relaxation, but got {self.equation!r}"
            )
        drift, gain = self.equation.drift(l, 2), self.equation.noise_input(l, 2)
        if np.iscomplexobj(drift) or np.iscomplexobj(gain):
            raise ValueError(f"a Process is a real field, but {self.equation!r} is complex")
        if (lasting := ~(self._rates(l) > 0) | np.equal(gain, 0)).any():
            raise ValueError(
                f"under {self.equation!r}, degree {l[lasting][0]:.0f} does not decay or takes no "
                "noise, so no stationary field has this spectrum; Heat needs a damping above 0"
            )
        ours, theirs = (getattr(x, "radius", None) for x in (self.spectrum, self.equation))
        if ours and theirs and ours != theirs and self._rates(l)[1] > 1000 * self._rates(l)[0]:
            checks.warn(
                f"the spectrum has radius={ours:g}, but {self.equation!r} has {theirs:g}, and "
                "forgets all but the global mean far faster than that; give both the same radius"
            )

    def __repr__(self) -> str:
        return dataclass_repr(self)

    def _repr_html_(self) -> str | None:
        errors, owners = self.standard_errors, (self, self.spectrum, self.equation)
        return None if errors is None else fit_table("Fitted Process", errors, *owners)

    @property
    def noise(self) -> Wiener:
        """The noise that sustains it, whose spectrum is 2 r_l A_l times any capacity squared."""
        spectrum = SustainingSpectrum(self)
        is_table = last_degree(self.spectrum) is not None
        return Wiener(spectrum(self._degrees(_CHECKED)) if is_table else spectrum)

    def covariance(self, theta: ArrayLike, *, lag: ArrayLike = 0) -> Any:
        """Return the untruncated covariance, to about 1e-9 of the variance.

        Parameters
        ----------
        theta : float, array_like or DataArray
            The distance on the unit sphere, in radians.
        lag : float, timedelta, array_like or DataArray
            The time between, of either sign. It broadcasts with `theta`.

        Examples
        --------
        >>> import sphxr as sx
        >>> process = sx.Process(sx.Matern(0.5, 0.1), sx.Relaxation("2D"))
        >>> process.covariance([0, 0.1], lag="48h").round(3)  # exp(-1) times the spectrum's
        array([0.368, 0.136])
        """
        if isinstance(theta, xr.DataArray) or isinstance(lag, xr.DataArray):
            found = xr.apply_ufunc(self._covariance, theta, lag, dask="allowed", keep_attrs=False)
            return found.rename("covariance")
        return self._covariance(theta, lag)[()]

    def simulate(
        self,
        times: ArrayLike,
        lmax: int | None = None,
        *,
        grid: GridLike | None = None,
        initial: xr.DataArray | None = None,
        samples: int | Iterable[int] | None = None,
        seed: int | None = None,
        dtype: DTypeLike = "float64",
        chunks: Mapping[str, int] | None = None,
    ) -> xr.DataArray:
        """Sample it exactly and lazily, with mean zero. The arguments are those of `red_noise`.

        Examples
        --------
        >>> import sphxr as sx
        >>> process = sx.Process(sx.Matern(1.5, 0.3), sx.Heat(0.01, damping=0.1))
        >>> process.simulate([0, 1, 5], grid=sx.Grid.gaussian(16), seed=0).dims
        ('time', 'lat', 'lon')
        """
        equation = self.equation
        timescale = equation.timescale if type(equation) is Relaxation else self._timescales
        simulate = partial(red_noise, samples=samples, seed=seed, dtype=dtype, chunks=chunks)
        run = simulate(self.spectrum, timescale, times, lmax, grid=grid, initial=initial)
        if "time" in run.dims:
            self._check_unit(run["time"].values)
        return run.assign_attrs(model=repr(equation))

    def _covariance(self, theta: ArrayLike, lag: ArrayLike) -> Floats:
        theta, lag = np.broadcast_arrays(distances(theta), np.abs(clock.durations("lag", lag)[0]))
        values, valid = np.where(np.isnan(theta + lag), np.nan, 0.0), np.isfinite(theta + lag)
        angles, column = np.unique(theta[valid], return_inverse=True)
        lags, row = np.unique(np.append(lag[valid], 0), return_inverse=True)
        if angles.size * lags.size <= 2**22 and lags.size <= 512:
            found = lagged_covariance(self.spectrum, self._rates, angles, lags, self._is_smooth)
            values[valid] = found[row[:-1], column]
        else:
            span = Lags(
                self._rates, self._is_smooth, lags[min(1, lags.size - 1)] or 1, lags[-1] or 1
            )
            table = CovarianceTable.of(self.spectrum, span)
            values[valid] = table.at(theta[valid], lag[valid] / span.longest)
        return values

    def _degrees(self, otherwise: Floats) -> Floats:
        lmax = last_degree(self.spectrum)
        return otherwise if lmax is None else np.arange(lmax + 1.0)

    def _rates(self, l: Floats) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):  # far out, a polynomial overflows
            rates = -np.broadcast_to(self.equation.drift(l, 2), l.shape).astype(float)
        return np.where(l > _CHECKED[-1], np.nan_to_num(rates, nan=1e300).clip(0), rates)

    def _timescales(self, l: Floats) -> Floats:
        return 1 / self._rates(np.asarray(l, float))

    @property
    def _is_smooth(self) -> bool:
        """Whether the rates are known to be a smooth function of l."""
        equation = self.equation
        if type(equation) is Relaxation:
            return not callable(equation.timescale)
        return type(equation) is Heat

    def _check_unit(self, times: np.ndarray) -> None:
        """Object to distinct times in order that are not in the unit of the rates."""
        steps = clock.between(times[:-1], times[1:])
        if clock.kind(times) != "number":
            if steps.size and steps.min() * self._rates(self._degrees(_CHECKED)).min() > 1000:
                checks.warn(
                    f"with timedeltas or dates, the rates of {self.equation!r} are per second, so "
                    "the field is forgotten long before the next of the times; convert the rates, "
                    "or give the times as numbers"
                )
        elif model_of(self.equation).has_timedelta:
            raise TypeError(
                "timescale is a timedelta, but the times are plain numbers without a unit; "
                "give both as numbers, or the times as timedeltas or dates"
            )
        elif self._per_second:
            checks.warn(
                "this process was fitted to timedeltas or dates, so times that are plain numbers "
                "count as seconds; give them as timedeltas or dates"
            )

    # What kriging asks of it: see `TimedModel`.

    @property
    def _fields(self) -> dict[Hashable, xr.DataArray]:
        return {}

    def _model(self, times: xr.DataArray, predictors: None = None) -> IsotropicField:
        self._check_unit(times.values)
        if not self.spectrum.pointwise_variance():
            raise ValueError("the spectrum is zero: the field is its mean everywhere")
        return self._field(clock.between(times.values[:1], times.values))

    def _field(self, times: Floats, nearest: float = SAME_PLACE) -> IsotropicField:
        lags = Lags.among(np.unique(times), self._rates, self._is_smooth)
        table = IsotropicField.of(self.spectrum, lags, nearest)
        return replace(table, times=(times - times.min()) / lags.longest)


@dataclass(frozen=True)
class SustainingSpectrum:
    """The spectrum of a process's noise, as a function of l."""

    process: Process

    def __call__(self, l: Floats) -> Floats:
        process, l = self.process, np.asarray(l, float)
        gain = np.square(process.equation.noise_input(l, 2))
        return 2 * process._rates(l) * process.spectrum(l) / gain
