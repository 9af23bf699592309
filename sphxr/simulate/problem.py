"""The initial value problem: what `evolve`, `moments` and the studies make of their arguments."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import TypeGuard

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.equations.terms import Model, model_of
from sphxr.grids.locate import spatial_dims
from sphxr.labels.timeline import Timeline, timeline
from sphxr.labels.valid_time import at_one_time, differ, valid_time
from sphxr.noise.base import Drive, drives_of
from sphxr.noise.stored_path import StoredPath
from sphxr.simulate.mistakes import check_for_mistakes
from sphxr.spectra.base import Spectrum, as_spectrum
from sphxr.transforms.datasets import require_spherical, with_time_coords

EULER = ("forward-euler", "backward-euler")
EXPONENTIAL = ("exponential-euler", "exponential-rk4")
METHODS = ("exact", *EULER, *EXPONENTIAL)
_EULER = "method='forward-euler' or 'backward-euler'"
_EXPONENTIAL = "method='exponential-euler' or 'exponential-rk4'"


@dataclass(frozen=True, eq=False)
class InitialValueProblem:
    """An equation, its noises, its times, its initial values and a method that suits them."""

    model: Model
    drives: tuple[Drive, ...]
    timeline: Timeline
    initial: Mapping[Hashable, xr.DataArray | Spectrum] = dataclasses.field(default_factory=dict)
    """By field, and zero for those left out. Under an equation for one field, each is a state."""
    method: str = "exact"
    dt: float | None = None
    cells: np.ndarray | None = None
    """For the exponential methods: on how many equal parts of each step the noise is drawn."""

    @property
    def fields(self) -> list[xr.DataArray]:
        """The initial values that are not random."""
        return [value for value in self.initial.values() if isinstance(value, xr.DataArray)]

    @property
    def has_products(self) -> bool:
        """Whether fields are multiplied on a grid: for a term, a map or a scaled noise."""
        return self.model.is_coupled or any(drive.factors for drive in self.drives)

    @property
    def is_coupled(self) -> bool:
        """Whether products couple the harmonics. That of a forcing and a map is made beforehand."""
        return self.model.is_coupled or any(drive.is_coupled for drive in self.drives)

    @property
    def driving_fields(self) -> list[tuple[str, xr.DataArray]]:
        """The forcing, paths and winds, with what messages call them."""
        given = [(f"the {d.kind}", d.field) for d in self.drives if d.field is not None]
        return given + self.model.driving_fields


def pose(
    equation: object,
    times: object,
    initial: object = None,
    noise: object = None,
    method: str = "exact",
    dt: object = None,
    *,
    start: object = None,
    in_law: bool = False,
    dt_name: str = "dt",
) -> InitialValueProblem:
    """Check a user's arguments. A problem `in_law` may start from spectra, and needs no draws."""
    model = model_of(equation)
    if in_law and isinstance(noise, xr.DataArray):
        raise TypeError(
            "noise must be a noise such as Wiener(spectrum), not an array: a stored path is one "
            "realisation, and has no law. Use Forcing(field) for a steady source"
        )
    drives = drives_for(model, noise)
    checks.choice("method", method, METHODS)
    values = _initial_values(model, initial, in_law)
    fields = [value for value in values.values() if isinstance(value, xr.DataArray)]
    dated = [(field, time) for field in fields if (time := valid_time(field)) is not None]
    if in_law and any(differ(time, dated[0][1]) for _, time in dated):
        raise ValueError("the components of initial are valid at different times; select one time")
    line = timeline(times, start, dated[0][0] if dated else next(iter(fields), None))
    line.require_unit("the equation's timescale", model.has_timedelta)
    step = None if dt is None else line.duration(dt_name, dt)
    problem = InitialValueProblem(model, drives, line, values, method, step)
    _check_method(problem, in_law)
    check_for_mistakes(problem)
    return problem


def drives_for(model: Model, noise: object) -> tuple[Drive, ...]:
    """Take a user's `noise` apart, and give each part its input."""
    fields = model.inputs
    if fields and isinstance(noise, Mapping):
        named = [(name, drive) for name, own in noise.items() for drive in _drives_of(own)]
        unknown = [name for name in noise if name not in fields]
    elif fields:
        named = [pair for drive in _drives_of(noise) for pair in _by_variable(drive, fields)]
        unknown = [name for name, _ in named if name not in fields]
    elif isinstance(noise, dict):
        raise TypeError(
            f"a noise for each field is for System and ShallowWater, but {model.equation!r} takes "
            "one noise for all"
        )
    else:
        named, unknown = [(None, drive) for drive in _drives_of(noise)], []
    if unknown:
        raise ValueError(f"the noise names {unknown[0]!r}, but the fields are {fields}")
    if any(drive.by_field for _, drive in named):
        raise TypeError("Forcing of a Dataset is for a whole System; here, select one variable")
    # In the order of the fields, so that the order of a dict changes no bit.
    drives = (replace(x, input=fields.index(name), name=name) if fields else x for name, x in named)
    return tuple(sorted(drives, key=lambda drive: drive.input))


def noise_name(noise: object) -> str | None:
    """Return what a result records of a user's `noise`."""
    if isinstance(noise, xr.DataArray):
        return repr(StoredPath(noise))
    if isinstance(noise, Mapping):
        entries = sorted(f"{name!r}: {noise_name(own)}" for name, own in noise.items())
        return f"{{{', '.join(entries)}}}"
    return None if noise is None else repr(noise)


def _drives_of(noise: object) -> tuple[Drive, ...]:
    return drives_of(StoredPath(noise) if isinstance(noise, xr.DataArray) else noise)


def _by_variable(drive: Drive, fields: tuple[str, ...]) -> list[tuple[Hashable, Drive]]:
    """Deal a noise that names variables of its own among the fields."""
    if drive.by_field:
        return [(name, replace(own, factors=drive.factors)) for name, own in drive.by_field.items()]
    if drive.joint is not None and drive.joint.is_dataset:
        partners = {name: i for i, name in enumerate(fields) if name in drive.joint.variables}
        return [(name, replace(drive, partners=partners)) for name in drive.joint.variables]
    if len(fields) > 1:
        raise TypeError(
            f"the noise has to say which of the fields {fields} it drives, as in "
            f"noise={{{fields[0]!r}: ...}}; only Wiener of a joint spectrum and Forcing of a "
            "Dataset name their own"
        )
    return [(fields[0], drive)]


def _initial_values(
    model: Model, initial: object, in_law: bool
) -> dict[Hashable, xr.DataArray | Spectrum]:
    """Sort the initial values by field. A lone one is the first."""
    name, components = type(model.whole).__name__, model.whole.components
    given = "initial" if in_law else "the Dataset"
    if in_law and (isinstance(initial, xr.Dataset) or _is_field(initial)):
        initial = model.state(initial)
    elif isinstance(initial, xr.DataArray) and initial.name in model.inputs:
        initial = {initial.name: initial}
    if isinstance(initial, xr.Dataset):
        state, names = require_spherical(at_one_time(with_time_coords(initial)))
        for other in (key for key in components if key in state.data_vars and key not in names):
            if state[other].any():
                raise ValueError(
                    f"the initial {other!r} has the dims {state[other].dims}, but must be a global "
                    f"field as {names[0]!r} is; to spread it over a map, add xr.zeros_like(map)"
                )
        initial = {key: state[key] for key in names}
    if not isinstance(initial, Mapping):
        initial = {model.fields[0]: initial}
    elif in_law and not components:
        raise TypeError(
            f"initial must be one field or one spectrum, but has the entries {list(initial)}; "
            "select one"
        )
    elif components and (others := [key for key in initial if key not in components]):
        raise ValueError(
            f"{name} has the components {' and '.join(components)}, but {given} has "
            f"{others[0]!r}; select or rename its variables"
        )
    values: dict[Hashable, xr.DataArray | Spectrum] = {}
    for key in components or initial:
        if (value := initial.get(key)) is None:
            continue
        values[key] = as_spectrum(value) if in_law and not _is_field(value) else at_one_time(value)
        if model.memory and str(getattr(value, "attrs", {}).get("model")).startswith(f"{name}("):
            raise ValueError(
                f"{name} has memory, so it cannot continue its own output: start from the original "
                "field, and ask for all the times. To treat this field as a new beginning, call "
                ".drop_attrs() first"
            )
    return values


def _is_field(value: object) -> TypeGuard[xr.DataArray]:
    if not isinstance(value, xr.DataArray):
        return False
    if "l" in value.dims:
        return "m" in value.coords or "m" in value.dims
    return value.ndim > 1 or "m" in value.dims or bool(spatial_dims(value))


def _check_method(problem: InitialValueProblem, in_law: bool) -> None:
    """Refuse a combination that is not offered, naming those that are.

    Whether what couples the harmonics can be sampled exactly shows once it is tabulated.
    """
    model, drives, method, has_dt = problem.model, problem.drives, problem.method, bool(problem.dt)
    if model.memory:
        _check_memory(problem)
        return
    has_path = any(drive.is_path for drive in drives)
    is_scalar = not problem.has_products and not model.whole.components
    has_euler = is_scalar and model.system([0], 2).size == 1
    stepped = f"{_EULER}, or {_EXPONENTIAL}" if has_euler else _EXPONENTIAL
    if method in EULER and not has_euler:
        raise ValueError(
            f"method={method!r} is not offered here: it is for Heat, Relaxation and other real "
            f"scalar equations without geography. {type(model.whole).__name__} offers "
            f"method='exact', and {stepped}"
        )
    if method != "exact" and has_path and has_dt:
        raise ValueError("a path's own times are the steps: leave dt out, and thin it with .isel")
    if method in EXPONENTIAL and not has_dt and not has_path:
        raise ValueError(f"method={method!r} needs dt, the longest substep")
    # The exact solution has moments even under a noise that cannot be sampled exactly.
    needs_steps = [_name(drive) for drive in drives if not drive.is_exact and not in_law]
    needs_steps += ["dt"] if has_dt else []
    if method == "exact" and needs_steps:
        raise ValueError(
            f"{needs_steps[0]} needs {stepped}; method='exact' takes Wiener, Poisson, "
            "Impulses and Forcing, and needs no dt"
        )


def _check_memory(problem: InitialValueProblem) -> None:
    name, method = type(problem.model.whole).__name__, problem.method
    only_exact = f"{name} offers method='exact', with Wiener and Forcing"
    if problem.has_products:
        raise ValueError(f"{name} has memory, and takes no added terms and no scaled noise")
    if method != "exact":
        raise ValueError(
            f"method={method!r} is not offered here: {only_exact}; the other methods are for "
            "equations without memory"
        )
    for drive in problem.drives:
        if drive.has_jumps or not drive.is_exact:
            raise ValueError(f"{_name(drive)} is not offered here: {only_exact}")
        if drive.is_changing:
            raise ValueError(f"{name} has memory, and takes only steady Forcing; select one time")
    if problem.dt:
        raise ValueError(f"dt is not offered: {only_exact}")


def _name(drive: Drive) -> str:
    return "a stored path" if drive.is_path else type(drive.noise).__name__
