"""Calls that are valid, but hardly mean what they say. Runs and their theory share the checks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.equations.advection import Advection
from sphxr.equations.barotropic import Barotropic
from sphxr.equations.base import Equation
from sphxr.equations.heat import Heat
from sphxr.equations.relaxation import Relaxation
from sphxr.equations.terms import Model, Term
from sphxr.equations.wave import Wave
from sphxr.grids import locate
from sphxr.grids.locate import spatial_dims
from sphxr.labels import times as clock
from sphxr.labels import units
from sphxr.labels.maps import is_map
from sphxr.labels.metadata import is_coefficients
from sphxr.labels.timeline import Timeline
from sphxr.labels.valid_time import over_time, valid_time
from sphxr.noise.base import Drive
from sphxr.operators.winds import SCALARS
from sphxr.transforms.winds import Winds

if TYPE_CHECKING:
    from sphxr.simulate.problem import InitialValueProblem

_CALENDAR = ("t", "year", "season", "month", "dayofyear", "day", "hour")
_SPEED, _STREAM = {"m": 1, "s": -1}, {"m": 2, "s": -1}

# On a sphere of radius 1, these would cross it in a fraction of a second.
_LARGE = {"diffusivity": 100, "speed": 10}
# Beside the Earth's radius in kilometres, these are far more likely to be in metres.
_IN_METRES = {"diffusivity": 1e4, "speed": 50}


def check_for_mistakes(problem: InitialValueProblem) -> None:
    """Warn of likely mistakes, and refuse maps that lack longitudes."""
    model, line, fields = problem.model, problem.timeline, list(filter(is_map, problem.fields))
    drivers = [(what, field) for what, field in problem.driving_fields if what != "the path"]
    forcings = [(what, field) for what, field in drivers if what == "the forcing"]
    scales = [("the noise's scale", by) for drive in problem.drives for by in drive.factors]
    for what, field in (*forcings, *scales, *model.maps):
        if isinstance(field, xr.DataArray):
            _refuse_profile(what, field)
    for drive in problem.drives:
        _warn_of_given_field(drive)
    capacity = min(float(np.max(x.capacity)) if isinstance(x, Heat) else 1.0 for x in model.parts)
    for term in model.terms:
        _warn_of_other_entry(model, term)
        if isinstance(term, Advection):
            _warn_of_speed(Winds.of(term.winds), term.radius, capacity, line)
        elif isinstance(term, Barotropic):
            _warn_unless_vorticity(fields)
    for what, field in drivers:
        _warn_of_calendar_dim(what, field, fields)
    _warn_of_lost_component(model.whole, fields)
    for part in model.parts if line.is_timed else ():
        _warn_of_missing_radius(part)
        if isinstance(part, Relaxation) and isinstance(part.timescale, float):
            warn_of_seconds(part.timescale, line)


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


def warn_of_replay(field: xr.DataArray, seed: int | None) -> None:
    """Warn if going on from `field` with `seed` would draw the same noise again."""
    same_seed = seed is not None and str(field.attrs.get("seed")) == str(seed)
    if same_seed and "noise" in field.attrs and "noise_step" not in field.coords:
        checks.warn(
            f"this field was made with seed={seed} and has lost its coordinate 'noise_step', so "
            "the same noise will be replayed; keep that coordinate, or use another seed"
        )


def warn_of_seconds(timescale: float, line: Timeline, margin: float = 1000) -> None:
    """Warn of a plain number as timescale that is shorter than the steps by that `margin`."""
    steps = line.lengths[line.lengths > 0]
    if steps.size and margin * timescale < steps.min():
        checks.warn(
            f"timescale={timescale:g} is in seconds, so the field is forgotten long before the "
            "next of the times, and is white in time; give it a unit, as in '5D'"
        )


def _warn_of_given_field(drive: Drive) -> None:
    if (field := drive.field) is None:
        return
    if drive.is_path:
        if "model" in field.attrs and "path_start" not in field.attrs:  # red noise, or another run
            checks.warn(
                "a DataArray as noise is a path L(t), of which the changes drive the run; to drive "
                "it by this pattern itself, pass Forcing(pattern)"
            )
    elif (times := valid_time(field)) is not None and (dims := set(times.dims) - {"time"}):
        checks.warn(
            f"the forcing's times in {times.name!r} are not one series, so each position along "
            f"{min(map(str, dims))!r} drives a run of its own; select one"
        )


def _warn_of_other_entry(model: Model, term: Term) -> None:
    """Warn of a term that sees the first entry of a state, but is added to another."""
    if model.inputs or model.has_maps or model.system([0], 2).size == 1:
        return
    name, whole = type(term).__name__, type(model.whole)
    if isinstance(term, Advection | Barotropic):
        checks.warn(
            f"{name} is no transport here: it takes the gradient of the first component of "
            f"{whole.__name__}, and enters where the noise does, times that factor. To carry "
            "several real fields, use System"
        )
    elif (
        whole.components
        and whole.noise_input is Equation.noise_input
        and not issubclass(whole, Wave)
    ):
        checks.warn(
            f"{name} gets {whole.components[0]!r}, but is added to the equation of "
            f"{whole.components[-1]!r}, where the noise enters. If you mean that, say so with a "
            f"noise_input of {whole.__name__}'s own; for a rate for each field, use System"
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


def _warn_of_missing_radius(equation: Equation) -> None:
    """Warn if `equation` lacks its radius, for a run whose times are timedeltas or dates."""
    for name, large in _LARGE.items():
        value = getattr(equation, name, None)
        radius = getattr(equation, "radius", None)
        if isinstance(value, xr.DataArray) and value.dtype.kind == "f":  # integers may be packed
            value = float(value.max())
        if not (isinstance(value, float) and isinstance(radius, float)):
            continue
        if isinstance(equation, Heat):
            value /= float(np.max(equation.capacity))
        if 6300 <= radius <= 6400 and value >= _IN_METRES[name]:
            checks.warn(
                f"{equation!r} has the Earth's radius in km, but {name} seems to be in metres; "
                "pass radius=sx.EARTH_RADIUS, which is in metres too"
            )
        elif radius == 1 and value >= large:
            checks.warn(
                f"{equation!r} has radius=1, and time counts in seconds, so {name}={value:g} acts "
                "across the whole sphere in under a second; for metres, pass radius=sx.EARTH_RADIUS"
            )
