"""`moments`: the mean, variance and time covariance of a solution, in closed form."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import times as clock
from sphxr.core.layout import Layout
from sphxr.equations import Equation
from sphxr.simulate import metadata
from sphxr.simulate.timeline import Timeline
from sphxr.spectra import variances
from sphxr.theory.expectation import is_lazy, mean_field, squared_norm
from sphxr.theory.initial_value_problem import InitialValueProblem, pose
from sphxr.theory.inputs import DegreeRange, product
from sphxr.theory.unit_moments import euler_moments, exact_moments
from sphxr.transforms.coefficients import unpacked

_EAGER_BYTES = 128 * 2**20
_MAX_ENTRIES = 10**8
_LONG_NAMES = {
    "expectation": "mean of the coefficients",
    "variance": "variance of one coefficient",
    "second_moment": "mean squared norm",
    "covariance": "covariance of one coefficient over the lag",
    "increment": "root-mean-square norm of the change over the lag",
}


def moments(
    equation: Equation,
    times: Any,
    *,
    lmax: int,
    initial: Any = None,
    noise: Any = None,
    method: str = "exact",
    dt: Any = None,
    lag: Any = None,
    dimension: int = 2,
) -> xr.Dataset:
    r"""Return the moments of what `evolve` samples, in closed form.

    A coefficient that follows :math:`du = D u\, dt + b\, dL`, where :math:`L` has the mean
    :math:`\mu` and the variance :math:`v` per unit of time, has

    .. math::

        \mathbb{E} u = e^{Dt} u_0 + \mu \int_0^t e^{Ds} b\, ds, \qquad
        \operatorname{Var} u = v \int_0^t \lvert e^{Ds} b \rvert^2 ds.

    Parameters
    ----------
    equation : Equation
        Any equation, your own too.
    times : scalar or array_like
        As for `evolve`. They start when an initial field is valid, else at zero, or for dates
        at the first.
    lmax : int
        The highest degree. Fields are cut off or padded to it.
    initial : DataArray, spectrum, dict or Dataset, optional
        A fixed field, as coefficients or a map, or the spectrum of a random one with mean
        zero. For `Wave` that is the position, at rest; a dict gives either kind by component.
    noise : noise, optional
        One noise, or a sum.
    method : {"exact", "forward-euler", "backward-euler"}
        The moments are those of that scheme, with its error.
    dt : number or timedelta, optional
        The longest substep of an Euler method.
    lag : number or timedelta, optional
        Also compare each time t with t + lag.
    dimension : int
        The n of the sphere :math:`S^n`.

    Returns
    -------
    Dataset
        ``expectation`` (time, l, m); ``variance`` (time, l), of one coefficient and averaged
        over m; and ``second_moment`` (time), the mean squared norm on the unit sphere. With
        `lag`, also ``covariance`` (time, l), of u(t + lag) with the conjugate of u(t), and
        ``increment`` (time), the root-mean-square norm of the change. `Wave` adds the dim
        ``component``. What depends on a lazy field is lazy, as is an ``expectation`` past
        128 MiB. Jumps without a variance give inf, and moments that do not exist are NaN.

    Examples
    --------
    >>> import sphxr as sx
    >>> result = sx.moments(sx.Heat(), [0.1, 10], lmax=2, noise=sx.Wiener([1, 1, 1]))
    >>> result.variance.sel(time=10).values  # t, and then 1 / (2 l (l + 1))
    array([10.        ,  0.25      ,  0.08333333])
    """
    layout = Layout(lmax, dimension)
    degrees = DegreeRange(layout.lmax, layout.lmax, layout.dimension)
    ivp = pose(equation, times, initial, noise, method, dt, degrees)
    for source in ivp.inputs:
        if source.end == math.inf:  # warns, as `evolve` does, if lmax keeps little of a variance
            variances(source.spectrum, layout.lmax, layout.dimension)
    line = ivp.line
    if (entries := line.labels.size * (layout.lmax + 1) * ivp.width**2) > _MAX_ENTRIES:
        raise ValueError(
            f"these times and degrees make {entries:,} covariances, past the limit of "
            f"{_MAX_ENTRIES:,}; ask for fewer times at once"
        )
    step = None if dt is None else line.duration("dt", dt)
    span = None if lag is None else _lag(line, lag)
    if method == "exact":
        units = exact_moments(ivp, layout.degrees, span)
    else:
        units = euler_moments(ivp, layout, method == "backward-euler", step, span)

    means = [unit.mean for unit in units]
    expectation = unpacked(mean_field(ivp, means, layout), layout)
    if not is_lazy(ivp) and expectation.nbytes <= _EAGER_BYTES:
        expectation = expectation.compute()
    variance = _by_degree(ivp, [unit.variance for unit in units], layout)
    found = {
        "expectation": expectation,
        "variance": variance,
        "second_moment": _mean_square(ivp, means, variance, layout),
    }
    if span is not None:
        covariance = _by_degree(ivp, [unit.covariance for unit in units], layout)
        found["covariance"] = covariance.where(np.isfinite(covariance))
        spread = _by_degree(ivp, [unit.spread for unit in units], layout)
        shifts = [unit.shift for unit in units]
        found["increment"] = np.sqrt(_mean_square(ivp, shifts, spread, layout))  # type: ignore[assignment]

    recipe = {"model": repr(equation), "noise": noise and repr(noise), "method": method}
    result = xr.Dataset(found, attrs=metadata.recorded(**recipe, dt=step, lag=span))
    for name, variable in result.data_vars.items():
        variable.attrs = {"long_name": _LONG_NAMES[str(name)]}
    for source in ivp.inputs:
        if source.term is None and source.field is not None and not equation.components:
            about = {key: value for key, value in source.field.attrs.items() if key == "units"}
            result["expectation"].attrs |= about
    result = result.assign_coords(time=line.labels).transpose("time", ...)
    if equation.components:
        result = result.assign_coords(component=list(equation.components))
    else:
        result = result.isel(component=0)
    return result.isel(time=0) if line.is_scalar else result


def _lag(line: Timeline, lag: Any) -> float:
    length, timed = clock.durations("lag", clock.instant("lag", lag))
    line.require_unit("lag", timed)
    if length < 0:
        raise ValueError(f"lag must not be negative, but got {lag}; use earlier times instead")
    return float(length)


def _by_degree(ivp: InitialValueProblem, factors: list[np.ndarray], layout: Layout) -> xr.DataArray:
    """Return Σ factor · variance over the inputs."""
    total = np.zeros((ivp.line.labels.size, layout.lmax + 1, ivp.width))
    for source, factor in zip(ivp.inputs, factors, strict=True):
        powers = source.powers(layout.degrees, layout.dimension)[:, None]
        with np.errstate(invalid="ignore"):
            total = total + product(source.variance, powers * factor)
    return xr.DataArray(total.swapaxes(1, 2), dims=("time", "component", "l"))


def _mean_square(
    ivp: InitialValueProblem, means: list[np.ndarray], variance: xr.DataArray, layout: Layout
) -> xr.DataArray:
    random = (variance * layout.counts).sum("l", skipna=False)
    total = squared_norm(ivp, means, layout) + random
    return total.where(random < math.inf, math.inf)  # even if the mean does not exist
