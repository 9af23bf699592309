"""The steps of the exponential methods: whether they suit the winds and the noise."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import filterfalse

import numpy as np

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.core.sphere import eigenvalue
from sphxr.equations.advection import Advection, Transport
from sphxr.equations.base import Equation
from sphxr.equations.heat import Heat, Medium
from sphxr.equations.terms import Tendency, model_of, top_speed
from sphxr.linear.by_degree import ByDegree, Decay
from sphxr.linear.euler import substep_counts
from sphxr.linear.system import Tables, Transition
from sphxr.noise.base import Drive
from sphxr.noise.source import Source
from sphxr.simulate.discretisation import Discretisation
from sphxr.simulate.problem import EXPONENTIAL, InitialValueProblem
from sphxr.simulate.schemes.flows import implicit_factor, is_drawn_exactly, keeps_variance
from sphxr.simulate.schemes.stepped import INTEGRATORS, SpeedLimit, is_factorised, linear_parts
from sphxr.transforms.dealiased import ProductGrid
from sphxr.transforms.drivers import Driver, Setting
from sphxr.transforms.resampling import Resampled

# By how much a wave may grow over a run, by whether the winds are the flow's own. Those are seldom
# at their top speed, and a tenfold growth at that speed goes with errors of a per cent or two.
_MOST_GROWTH = {False: 1.1, True: 10}


def check_steps(
    problem: InitialValueProblem, posed: Discretisation, drivers: Sequence[Driver]
) -> SpeedLimit | None:
    """Warn of steps that are too long, and return the limit for winds that are not known yet."""
    lengths = posed.steps.lengths
    if not (h := float((lengths / substep_counts(lengths, problem.dt)).max())):
        return None
    if not linear_parts(posed)[0].tendencies:
        _warn_of_stiff_coupling(problem, posed, h)
    for drive, source in zip(problem.drives, posed.sources, strict=True):
        if way := _way_of(source, drive.is_path, posed):
            powers = _powers(source, posed.layout, drivers)
            _warn_of_lost_variance(problem, posed, drive, powers, way, h)
    return _warn_of_instability(problem, posed, _wind_speed(posed.tendencies, drivers, False), h)


def cell_counts(problem: InitialValueProblem, noise_dt: float) -> np.ndarray:
    """Return into how many parts `noise_dt` cuts each step, if the substeps hold whole ones."""
    if problem.method not in EXPONENTIAL or problem.dt is None:
        raise ValueError(
            "noise_dt is for method='exponential-euler' or 'exponential-rk4' with a dt. For one "
            "realisation under the Euler methods, drive them with a path from noise.path"
        )
    lengths, parts = problem.timeline.lengths, INTEGRATORS[problem.method].parts
    cells = substep_counts(lengths, noise_dt, "noise_dt")

    def fits(dt: float) -> bool:
        return not (cells % (parts * substep_counts(lengths, dt)))[lengths > 0].any()

    if fits(problem.dt):
        return cells
    whole = "an even number" if parts == 2 else "a whole number"
    most = min(max(1, round(problem.dt / noise_dt / parts)), 10_000)
    works = next(
        filter(fits, (float(f"{n * parts * noise_dt:.12g}") for n in range(most, 0, -1))), None
    )
    none = "no dt works unless noise_dt cuts each interval between the times into an even number"
    cure = f"dt={works!r} works" if works else none
    raise ValueError(
        f"each substep must hold {whole} of the parts on which the noise is drawn, but "
        f"dt={problem.dt:g} does not with noise_dt={noise_dt:g} and these times; {cure}"
    )


def _as_dt(time: float, is_timed: bool) -> str:
    """Return a round dt of at most `time`, as a user would write it."""
    for unit, seconds in {"D": 86400, "h": 3600, "min": 60, "s": 1}.items() if is_timed else ():
        if time >= seconds:
            return f"'{int(time // seconds)}{unit}'"
    digit = 10.0 ** math.floor(math.log10(time))
    return f"{math.floor(time / digit + 1e-9) * digit:g}"


def _local(part: Equation, layout: Layout) -> ByDegree:
    """Return a linear part by degree. With maps, that of each of some places follows in turn."""
    model = model_of(part)
    if not isinstance(part, Heat) or not model.has_maps:
        return model.system(layout.degrees, layout.dimension)
    grid = ProductGrid(Layout(7))
    # These places stand for equal areas, and their longitudes are spread by the golden ratio.
    heights, turns = np.linspace(1, -1, 129)[1::2], np.arange(64) * 0.618034 % 1
    rows = np.abs(np.cos(grid.mesh.theta)[:, None] - heights).argmin(axis=0)
    places = rows, (turns * grid.mesh.nlon).astype(int), None
    given = {
        name: Resampled(name, x, grid, lambda *_: None).sampled[places] for name, x in model.maps
    }
    capacity, diffusivity, damping = (
        np.maximum(given.get(name, getattr(part, name)), 0)
        for name in ("capacity", "diffusivity", "damping")
    )
    laplacian = (eigenvalue(layout.degrees) / part.radius**2) ** part.order
    rates, gains = np.broadcast_arrays((diffusivity * laplacian + damping) / capacity, 1 / capacity)
    return Decay.of(rates.ravel(), gains.ravel())


def _way_of(source: Source, is_path: bool, posed: Discretisation) -> str | None:
    """Return how a noise enters a step, unless the step keeps its variance."""
    if source.series is not None and not is_path:
        return None
    if not source.is_additive:
        return "at the start"
    parts = linear_parts(posed)
    own, input = (parts[0], source.input) if len(parts) == 1 else (parts[source.input], 0)
    if is_factorised(own):  # only eigenmodes have a second draw
        is_kept = source.is_gaussian and own.has_eigenmodes
    elif isinstance(part := own.linear[0], Medium):
        return "implicitly"
    else:
        is_kept = is_drawn_exactly(part, source) or keeps_variance(part, source, input)
    return None if is_kept and not is_path else "evenly"


def _powers(source: Source, layout: Layout, drivers: Sequence[Driver]) -> np.ndarray:
    """Return the variance of each degree, up to a factor. A lazy or short path counts as white."""
    if source.series is None:
        return layout.sum_orders(source.amplitudes.packed(layout) ** 2)
    path = drivers[source.series.number].modes
    if path.chunks or path.sizes["time"] < 4:
        return 1.0 * layout.counts
    # What is steady from step to step is no noise, and loses nothing.
    bends = path.isel(time=slice(1, 66)).diff("time", 2).values.reshape(-1, layout.size)
    is_noise = np.abs(bends) > 1e-6 * np.abs(path.values).max()
    return layout.sum_orders(np.sum((bends * is_noise) ** 2, axis=0))


def _losses(
    system: ByDegree, powers: np.ndarray, way: str, h: float, duration: float, order: int
) -> tuple[float, np.ndarray]:
    """Return the shares of the sustained variance that steps of `h` lose: in all, and by degree."""
    exact = system.transition(h)
    propagator, kick = exact.propagator, exact.means[0] / h
    if way == "at the start":
        kick = system.impulse(system.degrees, np.asarray(h))
    elif way == "implicitly":
        x = -system.drift * h
        propagator = implicit_factor(x, order)
        kick = (system.noise_input * np.where(x > 1e-8, (1 - propagator) / x, 1))[..., 0]
    stepped = Transition(propagator, (h * kick[:, :, None] * kick[:, None],))
    count = 2 ** max(4, math.ceil(math.log2(duration / h)))
    exact, stepped = exact.repeated(count), stepped.repeated(count)
    variances = np.array([np.einsum("lii->li", x.covariances[0]) for x in (stepped, exact)])
    variances = variances.sum(-1, keepdims=True) if system.is_complex else variances
    variances = variances.reshape(2, -1, powers.size, variances.shape[-1]).sum(1) * powers[:, None]
    (kept, whole), totals = variances, variances.sum(axis=1)
    in_all, by_degree = np.nan_to_num(1 - totals[0] / totals[1]), np.nan_to_num(1 - kept / whole)
    return float(in_all.max()), by_degree.max(axis=1)


def _warn_of_lost_variance(
    problem: InitialValueProblem,
    posed: Discretisation,
    drive: Drive,
    powers: np.ndarray,
    way: str,
    h: float,
) -> None:
    """Warn if steps lose a tenth of the variance that a noise sustains, or half of a degree's."""
    integrator, line = INTEGRATORS[problem.method], problem.timeline
    system = posed.by_degree
    if system is None or any(tendency.strengths for tendency in posed.tendencies):
        system = _local(problem.model.parts[drive.input], posed.layout)
        gains = system.noise_input.ravel()  # a coupling counts as damping at its full strength
        coupling = sum(x.strengths[drive.input] for x in posed.tendencies if x.strengths)
        system = Decay.of(np.abs(gains) * coupling - system.drift.ravel(), gains)
    else:
        system = system.fed(drive.input)
    name, parts = "dt", 1
    if way == "evenly" and problem.cells is not None:  # then what counts is the length of a cell
        name, h = "noise_dt", float((posed.steps.lengths / problem.cells).max())
    elif way == "evenly" and not drive.is_path:
        parts = integrator.parts

    def losses(step: float) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            return _losses(system, powers, way, step / parts, line.elapsed[-1], integrator.order)

    def is_too_long(step: float) -> bool:
        in_all, by_degree = losses(step)
        return in_all >= 0.1 or by_degree.max() >= 0.5

    if not is_too_long(h):
        return
    in_all, by_degree = losses(h)
    dt = _as_dt(_bound(lambda step: not is_too_long(step), h * 2.0**-40, h), line.is_timed)
    noise = "the noise of this path" if drive.is_path else f"{type(drive.noise).__name__} noise"
    cure = f"draw the path at times dt={dt} apart" if drive.is_path else f"use {name}={dt}"
    checks.warn(
        f"steps of {h:g}{' s' * line.is_timed} lose about {max(in_all, 0):.0%} of the variance "
        f"that {noise} sustains, and {by_degree.max():.0%} at l = {by_degree.argmax()}, as it "
        f"enters each step {way} while the field changes faster; {cure} or less, or a lower lmax"
    )


def _bound(holds: Callable[[float], bool], low: float, high: float) -> float:
    """Return, to a few per cent, the greatest number between two for which something `holds`."""
    while high > 1.05 * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def _wind_speed(tendencies: Sequence[Tendency], drivers: Sequence[Driver], lazy_too: bool) -> float:
    """Return the top speed in radians per time. Of a series, a few fields stand for all."""
    speed = 0.0
    for term in (tendency for tendency in tendencies if isinstance(tendency, Transport)):
        speed += top_speed(term.steady)
        if term.series and (lazy_too or not drivers[term.series.number].modes.chunks):
            modes = drivers[term.series.number].modes
            some = modes.isel({dim: slice(4 if dim == "time" else 1) for dim in modes.dims[:-1]})
            grid = ProductGrid(Layout(math.isqrt(modes.shape[-1] // 2) - 1), 2)
            speed += top_speed(grid.winds(some.values.reshape(-1, modes.shape[-1])))
    return speed


def dt_for_winds(problem: InitialValueProblem, layout: Layout) -> str | None:
    """Return the time in which any winds turn the phase of the highest degree by a radian."""
    winds = tuple(term for term in problem.model.terms if isinstance(term, Advection))
    setting = Setting(Layout(min(layout.lmax, 255)), problem.timeline, factors=2)
    model = replace(problem.model, terms=winds, owners=(None,) * len(winds))
    frequency = _wind_speed(model.tendencies(setting), setting.drivers, True) * layout.lmax
    return _as_dt(1 / frequency, problem.timeline.is_timed) if frequency else None


@dataclass(frozen=True, eq=False)
class _Waves:
    """A `Substep` of travelling waves, whose tendency is a small matrix for each."""

    tables: Callable[[float], Tables]
    matrices: np.ndarray
    h: float

    def tendency(self, u: np.ndarray, time: float) -> np.ndarray:
        return self.matrices @ u

    def kicked(self, u: np.ndarray) -> np.ndarray:
        return u

    def flow(self, u: np.ndarray, start: float, end: float, *terms: np.ndarray) -> np.ndarray:
        propagator, phi, _ = self.tables((end - start) * self.h)
        return propagator @ u + sum(map(np.matmul, phi, terms))


def _warn_of_instability(
    problem: InitialValueProblem, posed: Discretisation, speed: float, h: float
) -> SpeedLimit | None:
    """Warn if substeps would amplify a wave, which may stay finite, in winds of that `speed`.

    Exact gravity waves do not make every step stable: near a whole number of half periods they
    resonate with the rotation and the wind.
    """
    layout, line, integrator = posed.layout, problem.timeline, INTEGRATORS[problem.method]
    carriers = [term for term in posed.tendencies if term.at_rest(layout.degrees) is not None]
    if not carriers or not layout.lmax:
        return None
    system, *others = parts = [_local(part, layout) for part in problem.model.parts]
    at_rest = sum(np.asarray(term.at_rest(layout.degrees)) for term in carriers)
    if system.size != np.shape(at_rest)[-1]:  # that is no transport
        return None
    if others:
        gains = np.concatenate([part.noise_input.ravel() for part in parts])
        system = Decay.of(-np.concatenate([part.drift.ravel() for part in parts]), gains)
    l, tables = np.resize(layout.degrees, system.degrees.size), lru_cache(system.tables)
    turning = np.multiply.outer([0, 1], np.take(at_rest, l, axis=0))  # without rotation, and with
    one, eigenvalues = np.eye(system.size), np.linalg.eigvals(system.drift)
    is_own = not all(term.is_linear for term in carriers)

    def is_stable(speed: float) -> bool:
        waves = _Waves(tables, turning + np.multiply.outer(1j * speed * l, one), h)
        with np.errstate(all="ignore"):
            factors = np.nan_to_num(integrator.advance(waves, one))
            growth = np.log(np.abs(np.linalg.eigvals(factors)).max(axis=-1))
        excess = growth - (h * eigenvalues.real.max(axis=1)).clip(0)
        return bool(excess.max() * line.elapsed[-1] / h < math.log(_MOST_GROWTH[is_own]))

    gain = float(np.abs(system.noise_input).max())
    frequency = max(gain * np.abs(turning).max(), eigenvalues.imag.max() / 2)
    frequency = max(frequency, 2 / h) if integrator.order > 1 else frequency  # advise a shorter one
    warning = partial(_too_long, h, is_own, gain * layout.lmax, float(frequency), line.is_timed)
    if not is_stable(speed):
        checks.warn(warning(speed))
        return None
    if not gain or not (is_own or any(term.series for term in carriers)):
        return None
    courant = 1 / (gain * layout.lmax * h)
    limit = _bound(is_stable, 1e-6 * courant, 1e6 * courant)
    if is_own:  # a band of resonance may lie below the bound that was found
        limit = next(filterfalse(is_stable, limit * np.linspace(0.35, 1.05, 8)), limit)
    return SpeedLimit(float(limit), warning)


def _too_long(
    h: float, is_own: bool, reach: float, frequency: float, is_timed: bool, speed: float
) -> str:
    """Name a step in which no wave turns far: none at rest, and none that the wind carries."""
    # A flow's own speed may already be that of the waves which have grown.
    turning = min(speed * reach, 16 / h) if is_own else speed * reach
    dt, most = _as_dt(1 / max(turning, frequency), is_timed), _MOST_GROWTH[is_own]
    cause, waves = ("these winds", "") if speed else ("this rotation", "Rossby waves or gravity ")
    return (
        f"substeps of {h:g}{' s' * is_timed} are too long for {cause}, so the method amplifies "
        f"{waves}waves, which may grow more than {most:g}-fold; use method='exponential-rk4' "
        f"with dt={dt} or less"
    )


def _warn_of_stiff_coupling(problem: InitialValueProblem, posed: Discretisation, h: float) -> None:
    """Warn if a coupling that is stepped as a term changes a field by its own size in a substep."""
    if not (strengths := [x.strengths for x in posed.tendencies if x.strengths]):
        return
    gains = [np.abs(_local(part, posed.layout).noise_input).max() for part in problem.model.parts]
    if (rate := float((np.sum(strengths, axis=0) * gains).max())) * h > 1:
        checks.warn(
            f"with maps at lmax={posed.layout.lmax}, a Coupling is stepped and not solved exactly, "
            f"and substeps of {h:g} are too long for it; use "
            f"dt={_as_dt(0.5 / rate, problem.timeline.is_timed)} or less, or a lower lmax"
        )
