"""`moments`: the mean, variance and time covariance of a solution, in closed form."""

from __future__ import annotations

import functools
import math
import operator
from collections import defaultdict
from dataclasses import replace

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
from sphxr.noise.laws import DegreeRange, Input
from sphxr.simulate.discretisation import NotExact, discretise
from sphxr.simulate.mistakes import warn_of_standstill
from sphxr.simulate.problem import noise_name, pose
from sphxr.spectra.base import variances
from sphxr.spectra.joint import Rows
from sphxr.theory.means import means
from sphxr.theory.superposition import Superposition, UnitMoments, unit_moments
from sphxr.theory.variance_maps import Squares, variance_map
from sphxr.transforms.coefficients import MODE, unpacked
from sphxr.transforms.expansion import GridLike, synthesise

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


def moments(
    equation: Equation,
    times: object,
    *,
    lmax: int,
    initial: object = None,
    noise: object = None,
    method: str = "exact",
    dt: object = None,
    lag: object = None,
    dimension: int = 2,
    grid: GridLike | None = None,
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
        One noise, or a sum. A `Forcing` that changes has to cover the times, and any `lag`. A
        `JointSpectrum` adds its dims to the variances. Its variables need a `System`.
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
    plain = [d for d in problem.drives if d.has_law and not d.joint and not problem.is_coupled]
    ivp = Superposition.of(problem, degrees, plain)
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
    units = [] if problem.is_coupled else unit_moments(ivp, layout.degrees, span)
    if problem.is_coupled:
        second = _coupled(ivp, layout, span, grid)
    else:
        second = _uncoupled(ivp, units, layout, span, grid)
    first = means(ivp, units, layout, span)
    for drive in (drive for drive in problem.drives if drive.joint):
        joint = _of_joint_noise(ivp, drive, first["mean"], layout, span, grid)
        second = operator.add(*xr.align(joint, second, join="exact"))

    first["mean"] = unpacked(first["mean"], layout)
    given = (*problem.fields, *(drive.field for drive in problem.drives))
    if not any(field is not None and field.chunks for field in given):
        small = {k: x for k, x in first.items() if k != "mean" or x.nbytes <= _EAGER_BYTES}
        first |= dask.compute(small)[0]  # in one pass, which factorises once
    found = {
        "expectation": first["mean"],
        "variance": second["variance"],
        "second_moment": _mean_square(first["norm"], second["variance"], layout),
    }
    if span is not None:
        found["covariance"] = second["covariance"].where(np.isfinite(second["covariance"]))
        found["increment"] = _mean_square(first["shift"], second["spread"], layout) ** 0.5
    if grid is not None:
        is_finite = (second["variance"] < math.inf).all("l")
        found["pointwise_variance"] = second["map"].where(is_finite, math.inf)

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


def _uncoupled(
    ivp: Superposition,
    units: list[UnitMoments],
    layout: Layout,
    lag: float | None,
    grid: GridLike | None,
) -> xr.Dataset:
    """Return the `variance` by degree, and its `map` on any grid.

    With a lag there are also the `covariance`, and the variance of the change, `spread`.
    """
    found, shape = xr.Dataset(), (ivp.line.labels.size, layout.lmax + 1, ivp.width)
    for name in ["variance"] if lag is None else ["variance", "covariance", "spread"]:
        values = ivp.variances(layout.degrees, [getattr(unit, name) for unit in units])
        found[name] = _BY_DEGREE, np.broadcast_to(values, shape).mT.copy()
    if grid is not None:
        found["map"] = _on_grid(variance_map(ivp, [x.variance for x in units], layout), grid)
    return found


def _of_joint_noise(
    ivp: Superposition,
    drive: Drive,
    mean: xr.DataArray,
    layout: Layout,
    lag: float | None,
    grid: GridLike | None,
) -> xr.Dataset:
    """Return what a joint noise adds to `_uncoupled`, at the labels of the `mean` or at all."""
    assert drive.joint is not None
    variables = drive.joint.variables
    if (dim := next(iter(drive.joint.sizes), None)) is None:
        alone = ivp.driven_by([drive.law(DegreeRange(layout.lmax, layout.lmax, ivp.dimension))])
        return _uncoupled(alone, unit_moments(alone, layout.degrees, lag), layout, lag, grid)
    labels = next(rows[dim] for rows in variables.values() if dim in rows.dims)
    wanted = mean[dim] if dim in mean.coords else labels
    if (absent := wanted.values[~np.isin(wanted, labels)]).size:
        raise ValueError(f"the joint spectrum has no {dim}={absent[0]}, only {labels.values}")
    parts = []
    for label in np.atleast_1d(wanted):
        rows = {k: x.sel({dim: label}) if dim in x.dims else x for k, x in variables.items()}
        parts.append(
            _of_joint_noise(ivp, replace(drive, joint=Rows(rows)), mean, layout, lag, grid)
        )
    return xr.concat(parts, wanted) if wanted.ndim else parts[0]


def _coupled(
    ivp: Superposition, layout: Layout, lag: float | None, grid: GridLike | None
) -> xr.Dataset:
    """Return what `_uncoupled` does, from the whole covariance matrix."""
    try:
        posed, size = discretise(ivp.problem, layout)[0], layout.size
    except NotExact as error:
        raise ValueError(
            f"{ivp.equation!r} has no moments in closed form with {error}; {_ENSEMBLE}"
        ) from None
    if not any(x.is_gaussian for x in posed.sources) and not any(x.variance for x in ivp.inputs):
        return _uncoupled(ivp.driven_by([]), [], layout, lag, grid)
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
    since, maps = [ivp.since(Input(drive)) for drive in ivp.problem.drives], []
    for step, h in enumerate(ivp.line.lengths):
        on = np.array([times[step] for times in since])
        with np.errstate(over="ignore", invalid="ignore"):
            state = over(h, on).predict(state)
        check_growth(state)
        half = state @ outward
        found["variance"].append(by_degree(half, outward).real.clip(0))
        if grid is not None:
            parts = (slice(i * size, (i + 1) * size) for i in range(ivp.width))
            blocks = ((outward[:, part].conj().T @ half[:, part]).real for part in parts)
            maps.append([squares.of_matrix(block) for block in blocks])
        if lag is not None:
            ahead = over(lag, on + lag)
            later = ahead.propagator.T @ outward
            change = later - outward
            spread = by_degree(state @ change, change)
            spread += sum(by_degree(added @ outward, outward) for added in ahead.covariances)
            found["covariance"].append(by_degree(half, later))
            found["spread"].append(spread.real.clip(0))
    result = xr.Dataset({name: (_BY_DEGREE, np.array(values)) for name, values in found.items()})
    return result if grid is None else result.assign(map=_on_grid(np.array(maps), grid))


def _on_grid(variances: np.ndarray, grid: GridLike) -> xr.DataArray:
    """Return the map of a packed variance over (time, component)."""
    packed = xr.DataArray(variances, dims=("time", "component", MODE))
    each = 8 * packed.shape[1] * math.prod(labelled_mesh(grid).mesh.shape)
    if each * len(packed) > _EAGER_BYTES:
        packed = packed.chunk(time=max(1, limits.BLOCK_BYTES // each))
    return synthesise(packed, Layout(math.isqrt(packed.shape[-1]) - 1), grid).clip(0)


def _lag(line: Timeline, lag: object) -> float:
    length, timed = clock.durations("lag", clock.instant("lag", lag))
    line.require_unit("lag", timed)
    if length < 0:
        raise ValueError(f"lag must not be negative, but got {lag}; use earlier times instead")
    return float(length)


def _mean_square(norm: xr.DataArray, variance: xr.DataArray, layout: Layout) -> xr.DataArray:
    random = (variance * xr.Variable("l", layout.counts)).sum("l", skipna=False)
    total = norm + random
    return total.where(random < math.inf, math.inf)  # even if the mean does not exist
