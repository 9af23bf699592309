"""`moments`: the mean, variance and time covariance of a solution, in closed form."""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import dask
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sphxr.core import limits
from sphxr.core.layout import Layout
from sphxr.equations.base import Equation
from sphxr.grids.grid import labelled_mesh
from sphxr.labels import metadata
from sphxr.labels import times as clock
from sphxr.labels.timeline import Timeline
from sphxr.linear.dense import check_growth, covariance_of, rounded
from sphxr.linear.system import Blocks, Transition
from sphxr.noise.base import Drive
from sphxr.noise.laws import DegreeRange, Input, zero_wins
from sphxr.simulate.discretisation import Discretisation, NotExact, discretise
from sphxr.simulate.mistakes import warn_of_standstill
from sphxr.simulate.problem import EULER, noise_name, pose
from sphxr.spectra.base import variances
from sphxr.theory.means import driven_mean, is_lazy, later_mean, mean_field, squared_norm
from sphxr.theory.superposition import Superposition, euler_moments, exact_moments
from sphxr.theory.variance_maps import Squares, variance_map
from sphxr.transforms.coefficients import MODE, unpacked
from sphxr.transforms.expansion import resized, synthesise

_EAGER_BYTES = 128 * 2**20
_MAX_ENTRIES = 10**8
_ENSEMBLE = "take the statistics of an ensemble from evolve"
_BY_DEGREE = ("time", "component", "l")
_PACKED = ("time", "component", MODE)
_LONG_NAMES = {
    "expectation": "mean of the coefficients",
    "variance": "variance of one coefficient",
    "second_moment": "mean squared norm",
    "pointwise_variance": "variance at each point",
    "covariance": "covariance of one coefficient over the lag",
    "increment": "root-mean-square norm of the change over the lag",
}


Sums = dict[str, xr.DataArray]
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

    Notes
    -----
    Other dims of an initial field or a `Forcing` are kept. With maps, winds or a scaled noise,
    a whole covariance matrix is carried from each time to the next, so ask for few times. The
    limit is 10⁸ covariances: times by degrees by pairs of components.

    With an Euler method, a lag steps through the output times that it spans, and after the last
    by `dt`, or else by the longest step. Variance maps are for :math:`S^2`, and shared jumps
    have one only under ``"exact"``. `NormalInverseGaussian` has exact moments, though it has no
    exact sampler.

    Examples
    --------
    >>> import sphxr as sx
    >>> result = sx.moments(sx.Heat(), [0.1, 10], lmax=2, noise=sx.Wiener([1, 1, 1]))
    >>> result.variance.sel(time=10).values  # t, and then 1 / (2 l (l + 1))
    array([10.        ,  0.25      ,  0.08333333])
    """
    layout = Layout(lmax, dimension)
    problem = pose(equation, times, initial, noise, method, dt, in_law=True)
    if grid is not None:
        if layout.dimension != 2:
            raise ValueError(f"grids lie on S^2, but dimension={layout.dimension}; leave grid out")
        labelled_mesh(grid)  # a wrong one is refused before the work
    if problem.is_coupled and method != "exact":
        raise ValueError(
            "with maps, terms or scaled noises, only method='exact' has moments in closed "
            f"form, and it needs no dt; {_ENSEMBLE}"
        )
    line, degrees = problem.timeline, DegreeRange(layout.lmax, layout.lmax, layout.dimension)
    summed = (d for d in problem.drives if not problem.is_coupled and not _is_sampled(d))
    ivp = Superposition.of(problem, degrees, summed)
    for source in ivp.inputs:
        if source.spectrum is not None and source.end == math.inf:
            variances(source.spectrum, layout.lmax, layout.dimension)  # warns as `evolve` does
    if lag is None:
        warn_of_standstill(line, next(iter(problem.fields), None))
    if (entries := line.labels.size * (layout.lmax + 1) * ivp.width**2) > _MAX_ENTRIES:
        raise ValueError(
            f"these times and degrees make {entries:,} covariances, past the limit of "
            f"{_MAX_ENTRIES:,}; ask for fewer times at once"
        )
    span = None if lag is None else _lag(line, lag)
    sums = (_coupled if problem.is_coupled else _uncoupled)(ivp, layout, span, grid is not None)

    is_eager = not is_lazy(ivp) and not any(
        d.field is not None and d.field.chunks for d in problem.drives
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
        is_finite = (variance < math.inf).all("l")
        found["pointwise_variance"] = _on_grid(sums["map"], grid).where(is_finite, math.inf)

    recipe = {"model": repr(equation), "noise": noise_name(noise), "method": method}
    result = xr.Dataset(found, attrs=metadata.recorded(**recipe, dt=problem.dt, lag=span))
    for name, variable in result.data_vars.items():
        variable.attrs = {"long_name": _LONG_NAMES[str(name)]}
    for source in ivp.inputs:
        if source.drive is None and source.field is not None and not equation.components:
            about = {key: value for key, value in source.field.attrs.items() if key == "units"}
            result["expectation"].attrs |= about
    result = result.assign_coords(time=line.labels).transpose("time", ...)
    if equation.components:
        result = result.assign_coords(component=list(equation.components))
    else:
        result = result.isel(component=0)
    return result.isel(time=0) if line.is_scalar else result


def _is_sampled(drive: Drive) -> bool:
    """Tell whether a noise is a forcing that changes or has maps, which the sampler integrates."""
    return not drive.is_random and (drive.is_changing or bool(drive.factors))


def _uncoupled(ivp: Superposition, layout: Layout, lag: float | None, with_map: bool) -> Sums:
    is_exact = ivp.problem.method not in EULER  # the exponential methods have the exact law here
    units = (exact_moments if is_exact else euler_moments)(ivp, layout.degrees, lag)
    means, shifts = [unit.mean for unit in units], [np.asarray(unit.shift) for unit in units]
    names = ["variance"] if lag is None else ["variance", "covariance", "spread"]
    sums = {n: _by_degree(ivp, [getattr(unit, n) for unit in units], layout) for n in names}
    if with_map:
        packed = variance_map(ivp, [unit.variance for unit in units], layout, is_exact)
        sums["map"] = xr.DataArray(packed, dims=_PACKED)
    sums["mean"] = mean_field(ivp, means, layout)
    if not (forcings := tuple(filter(_is_sampled, ivp.problem.drives))):
        sums["mean_norm"] = squared_norm(ivp, means, layout)
        return sums if lag is None else sums | {"shift_norm": squared_norm(ivp, shifts, layout)}
    forced, zero = replace(ivp.problem, drives=forcings), [None] * ivp.width
    driven = driven_mean(forced, zero, layout)
    sums["mean"] = _added(sums["mean"], driven)
    sums["mean_norm"] = _norm(sums["mean"])
    if lag is not None:
        shift = later_mean(forced, zero, layout, lag) - driven
        sums["shift_norm"] = _norm(_added(mean_field(ivp, shifts, layout), shift))
    return sums


def _coupled(ivp: Superposition, layout: Layout, lag: float | None, with_map: bool) -> Sums:
    try:
        posed, _ = discretise(ivp.problem, layout)
    except NotExact as error:
        raise ValueError(
            f"{ivp.equation!r} has no moments in closed form with {error}; {_ENSEMBLE}"
        ) from None
    initial: list[xr.DataArray | None] = [None] * ivp.width
    for source in ivp.inputs:
        if source.field is not None:
            initial[source.component] = resized(source.field, layout)
    forced = replace(ivp.problem, drives=tuple(d for d in ivp.problem.drives if not d.is_random))
    mean = driven_mean(forced, initial, layout)
    sums = {"mean": mean, "mean_norm": _norm(mean)}
    if lag is not None:
        sums["shift_norm"] = _norm(later_mean(forced, initial, layout, lag) - mean)
    for name, values in _dense_variances(ivp, posed, lag, with_map).items():
        sums[name] = xr.DataArray(values, dims=_PACKED if name == "map" else _BY_DEGREE)
    return sums


def _dense_variances(
    ivp: Superposition, posed: Discretisation, lag: float | None, with_map: bool
) -> Mapping[str, np.ndarray]:
    """Return the second moments among `Sums`, from the whole covariance matrix."""
    layout, size = posed.layout, posed.layout.size
    if not any(x.is_gaussian for x in posed.sources) and not any(x.variance for x in ivp.inputs):
        zeros = np.zeros((ivp.line.labels.size, ivp.width, layout.lmax + 1))
        return dict.fromkeys(["variance", "covariance", "spread"], zeros) | {"map": zeros[..., :1]}
    system, squares = posed.dense(), Squares(layout)
    outward = system.basis.outward
    state = np.zeros(outward.shape)
    for source in ivp.inputs:
        if source.variance:
            rows = system.basis.inward[source.component * size :][:size]
            state += covariance_of(rows, source.amplitudes(layout))
    if posed.is_complex:
        outward = outward[:, :size] + 1j * outward[:, size:]
    transition = functools.lru_cache(6)(system.transition)  # the months and a lag

    def over(h: float, since: np.ndarray) -> Transition:
        return transition(rounded(h), tuple(rounded(on) for on in np.clip(since, 0, h)))

    def by_degree(left: Blocks, right: Blocks) -> np.ndarray:
        diagonal = (left.conj() * right).sum(axis=0).reshape(-1, size)
        return layout.sum_orders(diagonal) / layout.counts

    found: dict[str, list[ArrayLike]] = defaultdict(list)
    since = [ivp.since(Input(drive)) for drive in ivp.problem.drives]
    for h, on in zip(
        ivp.line.lengths, np.reshape(since, (-1, ivp.line.labels.size)).T, strict=True
    ):
        with np.errstate(over="ignore", invalid="ignore"):
            state = over(h, on).predict(state)
        check_growth(state)
        half = state @ outward
        found["variance"].append(by_degree(half, outward).real.clip(0))
        if with_map:
            parts = (slice(i * size, (i + 1) * size) for i in range(ivp.width))
            blocks = ((outward[:, part].conj().T @ half[:, part]).real for part in parts)
            found["map"].append([squares.of_matrix(block) for block in blocks])
        if lag is not None:
            ahead = over(lag, on + lag)
            later = ahead.propagator.T @ outward
            change = later - outward
            spread = by_degree(state @ change, change)
            spread += sum(by_degree(added @ outward, outward) for added in ahead.covariances)
            found["covariance"].append(by_degree(half, later))
            found["spread"].append(spread.real.clip(0))
    return {name: np.array(values) for name, values in found.items()}


def _added(first: xr.DataArray, second: xr.DataArray) -> xr.DataArray:
    first, second = xr.align(first, second, join="exact")
    return (first + second).transpose("time", ..., "component", MODE)


def _norm(mean: xr.DataArray) -> xr.DataArray:
    return (abs(mean) ** 2).sum(MODE, skipna=False)


def _on_grid(packed: xr.DataArray, grid: Any) -> xr.DataArray:
    """Return the map of a packed variance over (time, component)."""
    each = 8 * packed.shape[1] * math.prod(labelled_mesh(grid).mesh.shape)
    if each * len(packed) > _EAGER_BYTES:
        packed = packed.chunk(time=max(1, limits.BLOCK_BYTES // each))
    return synthesise(packed, Layout(math.isqrt(packed.shape[-1]) - 1), grid).clip(0)


def _lag(line: Timeline, lag: Any) -> float:
    length, timed = clock.durations("lag", clock.instant("lag", lag))
    line.require_unit("lag", timed)
    if length < 0:
        raise ValueError(f"lag must not be negative, but got {lag}; use earlier times instead")
    return float(length)


def _by_degree(ivp: Superposition, factors: list[np.ndarray], layout: Layout) -> xr.DataArray:
    """Return Σ factor · variance over the inputs."""
    total = np.zeros((ivp.line.labels.size, layout.lmax + 1, ivp.width))
    for source, factor in zip(ivp.inputs, factors, strict=True):
        powers = source.powers(layout.degrees, layout.dimension)[:, None]
        with np.errstate(invalid="ignore"):
            total = total + zero_wins(source.variance, powers * factor)
    return xr.DataArray(total.swapaxes(1, 2), dims=_BY_DEGREE)


def _mean_square(
    norm: xr.DataArray, variance: xr.DataArray, layout: Layout, is_eager: bool
) -> xr.DataArray:
    random = (variance * layout.counts).sum("l", skipna=False)
    total = (norm.compute() if is_eager else norm) + random
    return total.where(random < math.inf, math.inf)  # even if the mean does not exist
