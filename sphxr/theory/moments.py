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
from sphxr.theory.expectation import is_lazy, mean_field, squared_norm
from sphxr.theory.parts import Reach, product
from sphxr.theory.problem import Problem, pose
from sphxr.theory.responses import euler_responses, exact_responses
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
        As for `evolve`. They start at the scalar ``time`` of an initial field, else at zero,
        or for dates at the first.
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
    reach = Reach(layout.lmax, layout.lmax, layout.dimension)
    problem = pose(equation, times, initial, noise, method, dt, reach)
    line = problem.line
    if (entries := line.labels.size * (layout.lmax + 1) * problem.width**2) > _MAX_ENTRIES:
        raise ValueError(
            f"these times and degrees make {entries:,} covariances, past the limit of "
            f"{_MAX_ENTRIES:,}; ask for fewer times at once"
        )
    step = None if dt is None else line.duration("dt", dt)
    span = None if lag is None else _lag(line, lag)
    if method == "exact":
        responses = exact_responses(problem, layout.degrees, span)
    else:
        responses = euler_responses(problem, layout, method == "backward-euler", step, span)

    means = [response.mean for response in responses]
    expectation = unpacked(mean_field(problem, means, layout), layout)
    if not is_lazy(problem) and expectation.nbytes <= _EAGER_BYTES:
        expectation = expectation.compute()
    variance = _by_degree(problem, [response.variance for response in responses], layout)
    found = {
        "expectation": expectation,
        "variance": variance,
        "second_moment": _mean_square(problem, means, variance, layout),
    }
    if span is not None:
        covariance = _by_degree(problem, [response.covariance for response in responses], layout)
        found["covariance"] = covariance.where(np.isfinite(covariance))
        spread = _by_degree(problem, [response.spread for response in responses], layout)
        shifts = [response.shift for response in responses]
        found["increment"] = np.sqrt(_mean_square(problem, shifts, spread, layout))  # type: ignore[assignment]

    recipe = {"model": repr(equation), "noise": noise and repr(noise), "method": method}
    result = xr.Dataset(found, attrs=metadata.recorded(**recipe, dt=step, lag=span))
    for name, variable in result.data_vars.items():
        variable.attrs = {"long_name": _LONG_NAMES[str(name)]}
    for part in problem.parts:
        if part.term is None and part.field is not None and not equation.components:
            units = {key: value for key, value in part.field.attrs.items() if key == "units"}
            result["expectation"].attrs |= units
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


def _by_degree(problem: Problem, factors: list[np.ndarray], layout: Layout) -> xr.DataArray:
    """Return Σ factor · variance over the parts."""
    total = np.zeros((problem.line.labels.size, layout.lmax + 1, problem.width))
    for part, factor in zip(problem.parts, factors, strict=True):
        powers = part.powers(layout.degrees, layout.dimension)[:, None]
        with np.errstate(invalid="ignore"):
            total = total + product(part.variance, powers * factor)
    return xr.DataArray(total.swapaxes(1, 2), dims=("time", "component", "l"))


def _mean_square(
    problem: Problem, means: list[np.ndarray], variance: xr.DataArray, layout: Layout
) -> xr.DataArray:
    random = (variance * layout.counts).sum("l", skipna=False)
    total = squared_norm(problem, means, layout) + random
    return total.where(random < math.inf, math.inf)  # even if the mean does not exist
