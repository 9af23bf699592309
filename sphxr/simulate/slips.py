"""Calls that are valid, but hardly mean what they say. Runs and their theory share the checks."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.equations import Advection, Barotropic, Equation, Heat, Reaction, Relaxation
from sphxr.equations.heat import has_maps
from sphxr.equations.terms import added_terms, linear_part
from sphxr.equations.units import warn_of_missing_radius
from sphxr.grids import locate
from sphxr.grids.locate import spatial_dims
from sphxr.labels import times as clock
from sphxr.labels import units
from sphxr.labels.maps import is_map
from sphxr.labels.metadata import is_coefficients
from sphxr.labels.timeline import Timeline
from sphxr.labels.valid_time import over_time, valid_time
from sphxr.noise import Forcing
from sphxr.noise.base import Term
from sphxr.noise.scaled import scale_of, unscaled
from sphxr.operators.winds import SCALARS
from sphxr.simulate.schemes.euler import substep_counts
from sphxr.transforms.winds import Winds

_CALENDAR = ("t", "year", "season", "month", "dayofyear", "day", "hour")
_SPEED, _STREAM = {"m": 1, "s": -1}, {"m": 2, "s": -1}


def check_run(
    equation: Equation, terms: Sequence[Term], line: Timeline, initial: Iterable[Any]
) -> None:
    """Warn of likely slips in a run from `initial`, and refuse maps that lack longitudes."""
    fields = list(filter(is_map, initial))
    linear, added = linear_part(equation), added_terms(equation)
    drivers = [("the forcing", t.field) for t in map(unscaled, terms) if isinstance(t, Forcing)]
    maps = [("the noise's scale", by) for term in terms for by in scale_of(term)]
    maps += [
        ("Reaction's map", x) for term in added if isinstance(term, Reaction) for x in term.maps
    ]
    maps += vars(linear).items() if isinstance(linear, Heat) else []
    for what, field in (*drivers, *maps):
        _refuse_profile(what, field)
    capacity = float(np.max(linear.capacity)) if isinstance(linear, Heat) else 1.0
    for term in added:
        if isinstance(term, Advection):
            winds = Winds.of(term.winds)
            drivers.append(("the winds", winds.u))
            _warn_of_speed(winds, term.radius, capacity, line)
        elif isinstance(term, Barotropic):
            _warn_unless_vorticity(fields)
    for what, field in drivers:
        _warn_of_calendar_dim(what, field, fields)
    _warn_of_lost_component(equation, fields)
    if line.is_timed:
        warn_of_missing_radius(linear)
        _warn_of_seconds(linear, line)


def warn_of_standstill(line: Timeline, field: xr.DataArray | None = None) -> None:
    """Warn if a run that was given no `start` ends where it begins."""
    if line.elapsed[-1]:
        return
    time = clock.text(line.start)
    if clock.kind(line.labels) in clock.DATES:
        if field is None or valid_time(field) is None:
            checks.warn(
                f"the run has no date to start from, so it begins and ends at {time}, and nothing "
                "evolves; give the initial field a time, add an earlier date, or pass a length "
                "of time such as '30D'"
            )
    elif line.is_scalar and line.start and field is not None and "noise_step" in field.coords:
        checks.warn(
            f"the field is already at the time {time}, so it comes back unevolved; times are not "
            "steps, so pass a later one, or start=0 to count from this field"
        )


def warn_of_rossby_growth(equation: Equation, line: Timeline, dt: float) -> None:
    """Warn if exponential Euler, which amplifies every wave, outweighs the friction."""
    linear = linear_part(equation)
    rotation = sum(t.rotation for t in added_terms(equation) if isinstance(t, Barotropic))
    if not rotation or not isinstance(linear, Heat) or has_maps(linear):
        return
    # Degree 1 has the fastest Rossby wave, of the rotation's own frequency, and the least friction.
    counts = substep_counts(line.lengths, dt)
    turns = rotation / linear.capacity * line.lengths / counts
    growth = counts @ np.log1p(turns**2) / 2 + linear.drift(np.ones(1), 2)[0] * line.elapsed[-1]
    if growth > np.log(10):
        checks.warn(
            "method='exponential-euler' amplifies Rossby waves, more than tenfold over this run; "
            "use method='exponential-rk4', or a shorter dt"
        )


def _refuse_profile(what: str, field: xr.DataArray) -> None:
    if not is_map(field) or is_coefficients(field) or spatial_dims(field):
        return
    lat, lon = locate.find(field)
    if set(field.dims) <= {"time", *(field[lat].dims if lat and not lon else ())}:
        raise ValueError(
            f"{what} has the dims {field.dims} and no longitudes, but must be a global map; to "
            "spread it over the globe, add xr.zeros_like(field) for a field with lat and lon"
        )


def _warn_of_speed(winds: Winds, radius: float, capacity: float, line: Timeline) -> None:
    is_stated = units.powers(winds.units) == _SPEED
    is_small = radius == 1 or 6300 <= radius <= 6400
    is_slowed = radius >= 1e6 and capacity >= 1e4
    if not line.is_timed or not (is_slowed or (is_small and not is_stated)):
        return
    speed = 10.0 * is_stated if winds.u.chunks else float(abs(winds.u).max())
    if is_slowed and 0 < speed < 1000:
        checks.warn(
            "Advection is divided by the capacity, as every term is, so these winds move nearly "
            "nothing; multiply them by the capacity of what moves, about 1e7 J/(m² K) for the "
            "air, and set their units to 'W m-1 K-1'"
        )
    elif is_small and speed >= 10 * capacity:
        checks.warn(
            f"Advection has radius={radius:g}, but its winds reach {speed:.3g} and seem to be in "
            "m/s; pass it radius=sx.EARTH_RADIUS, which is in metres"
        )


def _warn_unless_vorticity(fields: Sequence[xr.DataArray]) -> None:
    for field in fields:
        if str(field.attrs.get("long_name")).startswith("Laplacian"):  # it keeps its input's name
            continue
        is_other = field.name in SCALARS and field.name != "vorticity"
        if is_other or units.powers(field.attrs.get("units")) in (_SPEED, _STREAM):
            checks.warn(
                f"Barotropic takes the field as relative vorticity, but {field.name!r} seems to "
                "be something else; from winds, start with .sphere.helmholtz(radius=...).vorticity"
            )
            return


def _warn_of_calendar_dim(what: str, driver: xr.DataArray, fields: Sequence[xr.DataArray]) -> None:
    dims = [dim for dim in _CALENDAR if driver.sizes.get(dim, 1) > 1]
    dims = [dim for dim in dims if not any(dim in field.dims for field in fields)]
    if dims and over_time(driver).sizes.get("time", 1) == 1:
        checks.warn(
            f"the dim {dims[0]!r} of {what} is not taken as time, so each position along it "
            "drives a steady run of its own; for one run, put it on a dim 'time' that has the "
            "run's kind of times. To keep these runs, give the initial field that dim"
        )


def _warn_of_lost_component(equation: Equation, fields: Sequence[xr.DataArray]) -> None:
    names = [field.name for field in fields if "noise_step" in field.coords]
    if 0 < len(names) == len(fields) < len(equation.components) and names[0] in equation.components:
        checks.warn(
            f"{names[0]!r} is only part of an earlier run's state, so the rest starts from zero; "
            "to continue that run, evolve its whole Dataset. For a new one, drop 'noise_step'"
        )


def _warn_of_seconds(equation: Equation, line: Timeline) -> None:
    if isinstance(equation, Relaxation) and isinstance(equation.timescale, float):
        steps = line.lengths[line.lengths > 0]
        if steps.size and 1000 * equation.timescale < steps.min():
            checks.warn(
                f"timescale={equation.timescale:g} is in seconds, so the field is forgotten long "
                "before the next of the times; give it a unit, as in '5D'"
            )
