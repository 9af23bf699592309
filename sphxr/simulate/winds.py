"""The winds of a run's `Advection` terms: packed for its graph, and the dt that they allow."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.core.knots import Knots
from sphxr.core.layout import Layout
from sphxr.equations import Advection
from sphxr.equations.base import modes_of
from sphxr.equations.heat import has_maps
from sphxr.equations.modes import Decay
from sphxr.labels.timeline import Timeline
from sphxr.labels.valid_time import at_one_time, over_time
from sphxr.simulate.drivers import Driver, during
from sphxr.simulate.schemes.base import InitialValueProblem
from sphxr.simulate.schemes.euler import substep_counts
from sphxr.simulate.schemes.integrators import INTEGRATORS
from sphxr.transforms.coefficients import MODE
from sphxr.transforms.dealiased import ProductGrid
from sphxr.transforms.expansion import resized
from sphxr.transforms.winds import Winds

_MOST_GROWTH = 1e4


def packed_winds(term: Advection, line: Timeline, layout: Layout) -> Driver:
    """Return vorticity and divergence end to end, and their times unless they are one field."""
    winds, knots = Winds.of(term.winds), None
    u, v = over_time(winds.u), over_time(winds.v)
    if u.sizes.get("time", 1) > 1:
        (u, knots), (v, _) = (during(part, line, "the winds") for part in (u, v))
    else:
        u, v = at_one_time(u), at_one_time(v)
    parts = dataclasses.replace(winds, u=u, v=v).analysed(term.radius, layout.lmax)
    both = xr.Variable.concat([resized(part, layout).variable for part in parts], MODE)
    modes = xr.DataArray(both, parts[0].coords)
    modes = modes.squeeze([dim for dim, size in modes.sizes.items() if size == 1], drop=True)
    modes = modes.drop_vars([name for name in modes.coords if not modes[name].ndim])
    if knots is None and modes.ndim > 1:  # as a series they can stay lazy
        edges = np.append(0.0, np.cumsum(line.lengths))
        modes, knots = modes.expand_dims(time=2), Knots(np.array([0, 2 * edges[-1] or 1]), edges)
    return Driver("the winds", modes if knots else modes.compute(), knots)


def crossing_time(winds: Sequence[Driver], layout: Layout) -> float:
    """Return the time in which the winds turn the phase of the highest degree by a radian.

    Of a series, a few fields stand for all, and the speed is that of degrees up to 255.
    """
    grid, speed = ProductGrid(Layout(min(layout.lmax, 255)), 2), 0.0
    for modes in (wind.modes for wind in winds):
        some = modes.isel({dim: slice(4 if dim == "time" else 1) for dim in modes.dims[:-1]})
        vectors = grid.winds(some.values.reshape(-1, 2, layout.size)[..., : grid.layout.size])
        speed += float(np.hypot(vectors[:, 0], vectors[:, 1]).max())
    return 1 / (speed * layout.lmax) if speed * layout.lmax else math.inf


def suggested_dt(
    winds: Sequence[Driver], line: Timeline, layout: Layout, gain: float = 1.0
) -> str | None:
    """Return a round dt for the winds times `gain`, as a user would write it."""
    time = crossing_time(winds, layout) / gain
    if not math.isfinite(time):
        return None
    units = {"h": 3600, "min": 60, "s": 1} if line.is_timed else {}
    for unit, seconds in units.items():
        if time >= seconds:
            return f"'{int(time // seconds)}{unit}'"
    return f"{float(f'{time:.0e}'):g}"


def warn_of_instability(
    ivp: InitialValueProblem,
    winds: Sequence[Driver],
    line: Timeline,
    method: str,
    dt: float | None,
) -> None:
    """Warn if substeps would amplify a wave in the strongest wind, which may stay finite."""
    layout, lengths = ivp.layout, ivp.steps.lengths
    if has_maps(ivp.equation) or any(wind.modes.chunks for wind in winds) or not layout.lmax:
        return
    modes = modes_of(ivp.equation, layout.degrees, 2)
    if not isinstance(modes, Decay):
        return
    h = float((lengths / substep_counts(lengths, dt)).max())
    frequencies = modes.gains * layout.degrees / layout.lmax / crossing_time(winds, layout)
    with np.errstate(all="ignore"):
        factors = INTEGRATORS[method].advance(
            _Wave(modes, frequencies, h), np.ones(layout.lmax + 1)
        )
        excess = np.log(np.abs(factors)) - (-modes.rates * h).clip(0)
    if h and excess.max() * lengths.sum() / h > math.log(_MOST_GROWTH):
        scale = float(np.abs(modes.gains).max())
        checks.warn(
            f"substeps of {h:g} are too long for these winds, and may make degree "
            f"{excess.argmax()} grow more than {_MOST_GROWTH:,.0f}-fold; use "
            f"method='exponential-rk4' with dt={suggested_dt(winds, line, layout, scale)} or less"
        )


@dataclasses.dataclass(frozen=True, eq=False)
class _Wave:
    """A `Substep` of one travelling wave for each degree."""

    modes: Decay
    frequencies: np.ndarray
    h: float

    def tendency(self, u: np.ndarray, time: float) -> np.ndarray:
        return 1j * self.frequencies * u

    def kicked(self, u: np.ndarray) -> np.ndarray:
        return u

    def flow(self, u: np.ndarray, start: float, end: float, *terms: np.ndarray) -> np.ndarray:
        rates, h = self.modes.rates, np.asarray((end - start) * self.h)
        ramps = Decay(rates, np.ones(rates.size)).ramps(np.arange(rates.size), h, len(terms))
        return np.exp(-rates * h) * u + np.einsum("lj,jl->l", ramps[..., 0], terms)
