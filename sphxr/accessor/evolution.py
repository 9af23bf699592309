"""Evolution in time."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

from sphxr.accessor.base import Methods
from sphxr.equations import Equation
from sphxr.noise.base import Noise
from sphxr.simulate.evolve import evolve


class EvolutionMethods(Methods):
    """The methods that solve equations."""

    def evolve(
        self,
        equation: Equation,
        times: object,
        *,
        noise: Noise | xr.DataArray | Mapping[str, Noise | xr.DataArray] | None = None,
        samples: object = None,
        seed: int | None = None,
        method: str = "exact",
        dt: object = None,
        start: object = None,
        lmax: int | None = None,
        missing: str = "raise",
        chunks: object = None,
        sample_dim: Hashable | None = None,
        noise_dt: object = None,
    ) -> Any:
        r"""Solve a stochastic equation from this field, lazily.

        For an equation :math:`du = D u\, dt + dL` without memory, the result is

        .. math:: u(t) = e^{D (t - t_0)} u(t_0) + \int_{t_0}^t e^{D (t - s)}\, dL(s).

        A map is first projected onto the degrees up to `lmax`, also at the start time, and
        comes back on its own coordinates.

        Parameters
        ----------
        equation : Equation
            Such as `Heat`, `Relaxation`, `Wave`, `Schrodinger` or `FractionalDiffusion`. All
            but the last take added terms: `Reaction`, `Advection` and `Barotropic`. A `System`
            or `ShallowWater` has several fields, and starts from a `Dataset`.
        times : scalar or array_like
            Increasing numbers, timedeltas, datetimes or cftime dates; they need not be even.
            With all but numbers, rates are per second. Timedeltas on a dated input count
            from its date, and give dates. Text such as ``"6h"`` or ``"2000-01-31"`` works too.
        noise : Noise, DataArray or dict, optional
            Such as ``Wiener(spectrum)``, or a sum of noises. For all methods but "exact", also a
            path :math:`L(t)` as coefficients or maps over ``time``, whose times are then the
            steps. A path that begins after the start is zero at the start. Several fields take a
            dict with a noise for each, or a `Wiener` or `Forcing` whose variables are fields.
        samples : int or sequence of int, optional
            The number of members, or their labels. By default the input's own, or else
            member 0 with no ``sample`` dim.
        seed : int, optional
            From 0 to 2**63 - 1. By default one is picked, and recorded in ``attrs``.
        method : str
            "exact" has no error in time, however long the steps. "exponential-euler" and
            "exponential-rk4" take any equation without memory, and keep exact the part that
            acts on each harmonic alone. "forward-euler" and "backward-euler" are Euler-Maruyama.
        dt : float or timedelta, optional
            The longest substep of a stepped method. It is shortened to divide each interval.
        start : optional
            When the run begins. By default the time at which this field is valid: its ``time``,
            its ``valid_time``, or a forecast's ``time`` plus ``step``. If it has none that can
            be compared with `times`, the run begins at zero, or for dates at the first of them.
        lmax : int, optional
            The highest degree. By default that of the coefficients, or what the grid resolves.
        missing : {"raise", "fill"}
            "fill" fills a map's gaps smoothly, and masks them again in the result.
        chunks : dict, optional
            Such as ``{"time": 8, "sample": 4}``. The values do not depend on it, but for their
            rounding where terms or maps couple the harmonics.
        sample_dim : str, optional
            The dim or scalar coordinate that labels this field's members, such as ``"number"``
            or ``"member_id"``. Each member then gets its own noise, whether it is evolved alone,
            in a batch or with all the others. Integers draw as ``sample``'s labels do, and text
            by its text. With `samples` as well, each member gets that many realisations.
        noise_dt : float or timedelta, optional
            For the exponential methods: draw the noise on equal parts of each interval that are no
            longer than this. Runs with equal `seed`, `times` and `noise_dt` then share one path,
            whatever their `dt`. A substep must hold a whole number of parts, and an even one for
            "exponential-rk4".

        Returns
        -------
        DataArray or Dataset
            Coefficients or maps, as given, behind the dims ``(time, sample)``; for `Wave`, a
            `Dataset`. The coordinate ``noise_step`` lets ``run.isel(time=k)`` be continued
            with the same seed as if the run had not stopped.

        Notes
        -----
        Text takes the units W, D, h, min, s, ms, us and ns, or words such as "days". Datetimes
        and cftime dates are two kinds of time. If a run over dates ignores the field's time, or
        leaves the field unevolved at its only date, you get a warning.

        The field's time may be a scalar, a dim of length 1 or a Dataset's variable. Numbers with
        units such as "hours since 1900-01-01" are decoded if `times` are dates. Labels that
        contradict each other give a warning. In a run that is continued over timedeltas, a
        noise's ``onset`` counts from the field that you continue from.

        A lone DataArray's name plays no part in its draws, and a wave's position and velocity
        count as one variable. A noise in a sum draws as it would alone, unless one of its class
        comes before it. Members with text labels, or along another dim than ``sample``, draw by
        position without `sample_dim`; with a seed that warns, unless the labels are 0, 1, 2, ...

        Examples
        --------
        >>> import sphxr as sx
        >>> noise = sx.Wiener(sx.PowerLaw(3))
        >>> run = sx.zeros(15).sphere.evolve(sx.Heat(), [1, 2, 3], noise=noise, samples=4, seed=0)
        >>> dict(run.sizes)
        {'time': 3, 'sample': 4, 'l': 16, 'm': 31}
        >>> rest = run.isel(time=0).sphere.evolve(sx.Heat(), [2, 3], noise=noise, seed=0)
        >>> rest.equals(run.isel(time=[1, 2]))
        True
        """
        return evolve(
            self._obj,
            equation,
            times,
            noise=noise,
            samples=samples,
            seed=seed,
            method=method,
            dt=dt,
            start=start,
            lmax=lmax,
            missing=missing,
            chunks=chunks,
            sample_dim=sample_dim,
            noise_dt=noise_dt,
        )
