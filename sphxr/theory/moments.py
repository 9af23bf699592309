"""`moments`: the mean, variance and time covariance of a solution, in closed form."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import dask
import numpy as np
import xarray as xr

from sphxr.core import limits
from sphxr.core.layout import Layout
from sphxr.equations import Equation
from sphxr.grids.grid import labelled_mesh
from sphxr.labels import metadata
from sphxr.labels import times as clock
from sphxr.labels.maps import is_map
from sphxr.labels.timeline import Timeline
from sphxr.noise import Forcing
from sphxr.noise.base import Term
from sphxr.noise.forcing import is_changing
from sphxr.noise.scaled import scale_of, unscaled
from sphxr.simulate import methods, slips
from sphxr.simulate.forcing import in_time
from sphxr.simulate.geography import has_geography
from sphxr.simulate.run import Run
from sphxr.spectra import variances
from sphxr.theory.driven_means import driven_mean, later_mean
from sphxr.theory.expectation import is_lazy, mean_field, squared_norm
from sphxr.theory.initial_value_problem import InitialValueProblem, line_of, pose, terms_with_a_law
from sphxr.theory.inputs import DegreeRange, Input, initial_values, product
from sphxr.theory.unit_moments import euler_moments, exact_moments
from sphxr.theory.variance_maps import variance_map
from sphxr.transforms.coefficients import MODE, unpacked
from sphxr.transforms.expansion import resized, synthesise

_EAGER_BYTES = 128 * 2**20
_MAX_ENTRIES = 10**8
_ENSEMBLE = "take the statistics of an ensemble from evolve"
_BY_DEGREE = ("time", "component", "l")
_LONG_NAMES = {
    "expectation": "mean of the coefficients",
    "variance": "variance of one coefficient",
    "second_moment": "mean squared norm",
    "pointwise_variance": "variance at each point",
    "covariance": "covariance of one coefficient over the lag",
    "increment": "root-mean-square norm of the change over the lag",
}

Sums = dict[str, Any]
"""The packed `mean`, the `variance` by degree and its packed `map`, and the mean's squared
`mean_norm`. With a lag also the `covariance`, and the change's `spread` and `shift_norm`."""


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
    grid: Any = None,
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
        Any that `evolve` samples exactly: your own too, and those with maps or steady winds.
    times : scalar or array_like
        As for `evolve`. They start when an initial field is valid, else at zero, or for dates
        at the first.
    lmax : int
        The highest degree. Fields are cut off or padded to it.
    initial : DataArray, spectrum, dict or Dataset, optional
        A fixed field, as coefficients or a map, or the spectrum of a random one with mean
        zero. For `Wave` that is the position, at rest; a dict gives either kind by component.
    noise : noise, optional
        One noise, or a sum. A `Forcing` that changes has to cover the times, and any `lag`.
    method : str
        As for `evolve`. The moments are those of that scheme, with its error. Maps, winds and
        scaled noises need ``"exact"``.
    dt : number or timedelta, optional
        The longest substep of an Euler method.
    lag : number or timedelta, optional
        Also compare each time t with t + lag.
    dimension : int
        The n of the sphere :math:`S^n`.
    grid : Grid, DataArray or Dataset, optional
        Where to give the variance at each point, as `to_grid` takes it.

    Returns
    -------
    Dataset
        ``expectation`` (time, l, m); ``variance`` (time, l), of one coefficient and averaged
        over m; and ``second_moment`` (time), the mean squared norm on the unit sphere. With
        `lag`, also ``covariance`` (time, l), of u(t + lag) with the conjugate of u(t), and
        ``increment`` (time), the root-mean-square norm of the change. With `grid`, also the map
        ``pointwise_variance``. `Wave` adds the dim ``component``. What depends on a lazy field
        is lazy, as are an ``expectation`` and a map past 128 MiB. Jumps without a variance give
        inf, and moments that do not exist are NaN.

    Examples
    --------
    >>> import sphxr as sx
    >>> result = sx.moments(sx.Heat(), [0.1, 10], lmax=2, noise=sx.Wiener([1, 1, 1]))
    >>> result.variance.sel(time=10).values  # t, and then 1 / (2 l (l + 1))
    array([10.        ,  0.25      ,  0.08333333])
    """
    layout = Layout(lmax, dimension)
    equation, terms = methods.check_equation(equation), tuple(map(in_time, terms_with_a_law(noise)))
    if grid is not None:
        if layout.dimension != 2:
            raise ValueError(f"grids lie on S^2, but dimension={layout.dimension}; leave grid out")
        labelled_mesh(grid)  # a wrong one is refused before the work
    is_coupled = has_geography(equation, [term for term in terms if not _is_driven(term)])
    ivp = _posed(equation, times, initial, terms, method, dt, layout, is_coupled)
    line = ivp.line
    values = initial_values(equation, initial).values()
    slips.check_run(equation, terms, line, values)
    if lag is None:
        slips.warn_of_standstill(
            line, next((x for x in values if isinstance(x, xr.DataArray)), None)
        )
    if (entries := line.labels.size * (layout.lmax + 1) * ivp.width**2) > _MAX_ENTRIES:
        raise ValueError(
            f"these times and degrees make {entries:,} covariances, past the limit of "
            f"{_MAX_ENTRIES:,}; ask for fewer times at once"
        )
    step = None if dt is None else line.duration("dt", dt)
    span = None if lag is None else _lag(line, lag)
    run = Run(equation, line, terms, method=method, dt=step)
    sums = (_coupled if is_coupled else _uncoupled)(ivp, run, layout, span, grid is not None)

    is_eager = not is_lazy(ivp) and not any(
        isinstance(term, Forcing) and term.field.chunks for term in map(unscaled, terms)
    )
    expectation, variance = unpacked(sums["mean"], layout), sums["variance"]
    if is_eager and expectation.nbytes <= _EAGER_BYTES:  # in one pass, which factorises once
        expectation, sums["mean_norm"] = dask.compute(expectation, sums["mean_norm"])
    found = {
        "expectation": expectation,
        "variance": variance,
        "second_moment": _mean_square(sums["mean_norm"], variance, layout, is_eager),
    }
    if span is not None:
        found["covariance"] = sums["covariance"].where(np.isfinite(sums["covariance"]))
        square = _mean_square(sums["shift_norm"], sums["spread"], layout, is_eager)
        found["increment"] = square**0.5
    if grid is not None:
        is_finite = np.isfinite(variance).all("l")
        found["pointwise_variance"] = _on_grid(sums["map"], grid).where(is_finite, math.inf)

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


def _is_driven(term: Term) -> bool:
    """Tell whether a term is a forcing that changes or has maps, which the sampler integrates."""
    is_weighted = isinstance(unscaled(term), Forcing) and bool(scale_of(term))
    return (is_changing(term) or is_weighted) and all(map(is_map, scale_of(term)))


def _posed(
    equation: Equation,
    times: Any,
    initial: Any,
    terms: tuple[Term, ...],
    method: str,
    dt: Any,
    layout: Layout,
    is_coupled: bool,
) -> InitialValueProblem:
    """Return the problem without its driven terms; if it is coupled, with all terms in order."""
    degrees = DegreeRange(layout.lmax, layout.lmax, layout.dimension)
    if is_coupled:
        if method != "exact" or dt is not None:
            raise ValueError(
                "with maps, terms or scaled noises, only method='exact' has moments in closed "
                f"form, and it needs no dt; {_ENSEMBLE}"
            )
        methods.check_combination(equation, (), method, dt)
        values = initial_values(equation, initial)
        inputs = (*map(Input, terms), *(degrees.initial(*entry) for entry in values.items()))
        ivp = InitialValueProblem(equation, line_of(equation, times, values), inputs, 2)
    else:
        methods.check_combination(equation, tuple(filter(_is_driven, terms)), method, dt)
        steady = sum(term for term in terms if not _is_driven(term)) or None
        ivp = pose(equation, times, initial, steady, method, dt, degrees)
    for source in ivp.inputs:
        if source.end == math.inf:  # warns, as `evolve` does, if lmax keeps little of a variance
            variances(source.spectrum, layout.lmax, layout.dimension)
    return ivp


def _uncoupled(
    ivp: InitialValueProblem, run: Run, layout: Layout, lag: float | None, with_map: bool
) -> Sums:
    is_exact = run.method not in methods.EULER  # the exponential methods have the exact law here
    if is_exact:
        units = exact_moments(ivp, layout.degrees, lag)
    else:
        units = euler_moments(ivp, layout, run.method == "backward-euler", run.dt, lag)
    means, shifts = [unit.mean for unit in units], [unit.shift for unit in units]
    names = ["variance"] if lag is None else ["variance", "covariance", "spread"]
    sums: Sums = {n: _by_degree(ivp, [getattr(unit, n) for unit in units], layout) for n in names}
    if with_map:
        sums["map"] = variance_map(ivp, [unit.variance for unit in units], layout, is_exact)
    sums["mean"] = mean_field(ivp, means, layout)
    if not (forcings := tuple(filter(_is_driven, run.terms))):
        sums["mean_norm"] = squared_norm(ivp, means, layout)
        sums["shift_norm"] = None if lag is None else squared_norm(ivp, shifts, layout)
        return sums

    run, zero = dataclasses.replace(run, terms=forcings), [None] * ivp.width
    driven = driven_mean(run, zero, layout)
    sums["mean"] = _added(sums["mean"], driven)
    sums["mean_norm"] = _norm(sums["mean"])
    if lag is not None:
        shift = later_mean(run, zero, layout, lag) - driven
        sums["shift_norm"] = _norm(_added(mean_field(ivp, shifts, layout), shift))
    return sums


def _coupled(
    ivp: InitialValueProblem, run: Run, layout: Layout, lag: float | None, with_map: bool
) -> Sums:
    from sphxr.theory.coupled_moments import coupled_moments

    try:
        posed, _ = run.posed(layout, run.line)
    except methods.NotExact as error:
        raise ValueError(
            f"{run.equation!r} has no moments in closed form with {error.obstacle}; {_ENSEMBLE}"
        ) from None
    initial: list[xr.DataArray | None] = [None] * ivp.width
    for source in ivp.inputs:
        if source.field is not None:
            initial[source.component] = resized(source.field, layout)
    forcings = tuple(term for term in run.terms if isinstance(unscaled(term), Forcing))
    run = dataclasses.replace(run, terms=forcings)
    mean = driven_mean(run, initial, layout)
    sums: Sums = {"mean": mean, "mean_norm": _norm(mean)}
    if lag is not None:
        sums["shift_norm"] = _norm(later_mean(run, initial, layout, lag) - mean)
    for name, values in coupled_moments(ivp, posed, layout, lag, with_map).items():
        sums[name] = values if name == "map" else xr.DataArray(values, dims=_BY_DEGREE)
    return sums


def _added(first: xr.DataArray, second: xr.DataArray) -> xr.DataArray:
    first, second = xr.align(first, second, join="exact")
    return (first + second).transpose("time", ..., "component", MODE)


def _norm(mean: xr.DataArray) -> xr.DataArray:
    return (abs(mean) ** 2).sum(MODE, skipna=False)


def _on_grid(modes: np.ndarray, grid: Any) -> xr.DataArray:
    """Return the map of a packed variance over (time, component)."""
    each = 8 * modes.shape[1] * math.prod(labelled_mesh(grid).mesh.shape)
    packed = xr.DataArray(modes, dims=("time", "component", MODE))
    if each * len(modes) > _EAGER_BYTES:
        packed = packed.chunk(time=max(1, limits.BLOCK_BYTES // each))
    return synthesise(packed, Layout(math.isqrt(modes.shape[-1]) - 1), grid).clip(0)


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
    return xr.DataArray(total.swapaxes(1, 2), dims=_BY_DEGREE)


def _mean_square(
    norm: xr.DataArray, variance: xr.DataArray, layout: Layout, is_eager: bool
) -> xr.DataArray:
    random = (variance * layout.counts).sum("l", skipna=False)
    total = (norm.compute() if is_eager else norm) + random
    return total.where(random < math.inf, math.inf)  # even if the mean does not exist
