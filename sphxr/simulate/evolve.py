"""`evolve` and `Noise.path`: from a user's arguments to a run, and back to labelled results."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import xarray as xr

from sphxr.core.layout import Layout
from sphxr.equations.base import Equation
from sphxr.equations.heat import Heat
from sphxr.equations.terms import model_of
from sphxr.labels import metadata
from sphxr.labels import times as clock
from sphxr.labels.members import check_sample_dim, warn_of_shared_draws
from sphxr.labels.metadata import ORIGIN
from sphxr.labels.timeline import timeline
from sphxr.labels.valid_time import at_one_time, squeezed_dims
from sphxr.noise.base import Noise, drives_of
from sphxr.random.stream import choose_seed
from sphxr.simulate import chunks as chunking
from sphxr.simulate import joint
from sphxr.simulate.fields import zero_modes
from sphxr.simulate.mistakes import warn_of_replay, warn_of_standstill
from sphxr.simulate.problem import InitialValueProblem, drives_for, noise_name, pose
from sphxr.simulate.run import Run
from sphxr.simulate.step_lengths import cell_counts
from sphxr.transforms.coefficients import packed, unpacked
from sphxr.transforms.datasets import require_spherical, with_results, with_time_coords
from sphxr.transforms.expansion import Expansion, expand
from sphxr.transforms.winds import warn_if_taken_as_scalars


def evolve(
    obj: xr.DataArray | xr.Dataset,
    equation: Equation,
    times: object,
    *,
    noise: object = None,
    samples: object = None,
    seed: int | None = None,
    method: str = "exact",
    dt: object = None,
    start: object = None,
    lmax: int | None = None,
    missing: str = "raise",
    chunks: object = None,
    sample_dim: Hashable | None = None,
    noise_dt: object = None,
) -> xr.DataArray | xr.Dataset:
    """Return the lazy solution at `times`; see the accessor method of this name."""
    model = model_of(equation)
    warn_if_taken_as_scalars(obj := model.state(obj))
    given = with_time_coords(joint.spanned(obj, drives_for(model, noise), model))
    obj = at_one_time(given)
    obj = require_spherical(obj)[0] if isinstance(obj, xr.Dataset) else obj
    problem = pose(equation, times, obj, noise, method, dt, start=start)
    if noise_dt is not None:
        noise_dt = problem.timeline.duration("noise_dt", noise_dt)
        problem = replace(problem, cells=cell_counts(problem, noise_dt))
    fields = dict(zip(problem.initial, problem.fields, strict=True))
    if start is None:
        warn_of_standstill(problem.timeline, problem.fields[0])
    is_random = any(drive.is_random for drive in problem.drives)
    drivers = [field for _, field in problem.driving_fields]
    if sample_dim is not None:
        check_sample_dim(sample_dim, obj, *drivers)
    elif is_random and seed is not None:
        warn_of_shared_draws(obj)
    seed = choose_seed(seed) if is_random or seed is not None else None
    for field in fields.values() if is_random else ():
        warn_of_replay(field, seed)
    expansions = {name: expand(field, lmax, missing=missing) for name, field in fields.items()}
    spatial = {dim for e in expansions.values() for dim in e.source_dims if dim not in e.modes.dims}
    dims = [dim for array in (obj, *drivers) for dim in array.dims if dim not in spatial]
    wanted = chunking.requested(chunks, dims)
    recipe = {
        "seed": seed,
        "model": repr(equation),
        "noise": noise_name(noise),
        "method": method,
        "dt": problem.dt,
        "noise_dt": noise_dt,
        ORIGIN: _onset_origin(problem),
    }

    def solved(names: Sequence[Hashable], key: Hashable | None) -> list[xr.DataArray]:
        """Evolve the state that consists of these fields, and draws by that `key`."""
        own = [name for name in names if name in fields]
        first = expansions[own[0]]
        if len({(expansions[name].layout, expansions[name].grid) for name in own}) > 1:
            listed = " and ".join(map(str, own))
            raise ValueError(f"{listed} must have the same grid, or the same degrees")
        inputs = [given] if isinstance(given, xr.DataArray) else [given[name] for name in own]
        squeezed = {*squeezed_dims(*inputs), *(d for x in problem.drives for d in x.squeezed)}
        run = Run(problem, first.layout, seed or 0, samples, wanted, missing, is_checked=True)
        run = replace(run, name=key, sample_dim=sample_dim, squeezed=tuple(sorted(squeezed)))
        return _solve(run, [expansions.get(name) for name in names], recipe)

    results: dict[Hashable, xr.DataArray]
    if components := model.whole.components:
        results = dict(zip(components, solved(components, None), strict=True))
    else:
        results = {name: solved([name], name)[0] for name in fields}
    if isinstance(obj, xr.DataArray):
        return (
            xr.Dataset(results, attrs=metadata.recorded(**recipe)) if components else results[None]
        )
    evolved = with_results(obj, results)
    ordered = {name: evolved.variables[name] for name in (*model.inputs, *evolved.data_vars)}
    return xr.Dataset(ordered, evolved.coords, metadata.recorded(obj.attrs, **recipe))


def in_form_of(source: Expansion, modes: xr.DataArray) -> xr.DataArray:
    """Return a run as `source` was given, but with all other dims ahead of the spatial ones."""
    spatial = tuple(dim for dim in source.source_dims if dim not in source.modes.dims)
    return replace(source, source_dims=spatial).restore(modes)


def _onset_origin(problem: InitialValueProblem) -> str | None:
    """Return the date that timedelta onsets count from, if there are any."""
    onsets = (clock.parse("onset", d.onset) for d in problem.drives if d.onset is not None)
    counts, origin = any(clock.kind(x) not in clock.DATES for x in onsets), problem.timeline.origin
    return clock.text(origin) if counts and origin is not None else None


def _solve(
    run: Run, fields: Sequence[Expansion | None], recipe: Mapping[str, object]
) -> list[xr.DataArray]:
    """Evolve one state, and give each field the form of its input."""
    first = next(source for source in fields if source is not None)
    run = replace(run, map_size=math.prod(first.grid.shape) if first.grid else 0)
    solved = run.solve([source.modes if source else None for source in fields])
    results = []
    for source, name, modes in zip(fields, run.problem.model.fields, solved, strict=True):
        if source is None and run.problem.model.inputs:
            attrs = {}
        elif source is None:
            attrs = metadata.of_companion(
                first.modes.attrs, str(name), run.problem.timeline.is_timed
            )
        else:
            attrs = source.modes.attrs
        modes.name = name or first.modes.name
        modes.attrs = metadata.recorded(attrs, **recipe)
        results.append(in_form_of(source or first, modes))
    return results


def sample_path(
    noise: Noise, times: object, layout: Layout, *, samples: object, seed: int | None, start: object
) -> xr.DataArray | xr.Dataset:
    """Return L(t) as coefficients, which solve du = dL from zero; see `Noise.path`."""
    line, seed = timeline(times, start), choose_seed(seed)
    if start is None:
        warn_of_standstill(line)
    model, drives = model_of(Heat(0)), drives_of(noise)
    if not all(drive.is_additive for drive in drives):
        raise ValueError("a noise that is scaled by a function of the solution has no path")
    # Euler is exact without drift, takes every noise, and draws as an Euler run does.
    problem = InitialValueProblem(model, drives, line)
    method = "exponential-euler" if problem.has_products else "forward-euler"
    run = Run(replace(problem, method=method), layout, seed, samples)
    recipe = {"seed": seed, "noise": repr(noise), "path_start": clock.text(line.start)}

    def path_from(zero: xr.DataArray) -> xr.DataArray:
        (modes,) = run.solve([packed(zero)[0]])
        modes.name, modes.attrs = zero.name, metadata.recorded(zero.attrs, **recipe)
        return unpacked(modes, layout)

    zero = joint.spanned(unpacked(zero_modes(layout), layout), drives, model)
    if isinstance(zero, xr.DataArray):
        return path_from(zero)
    return xr.Dataset({k: path_from(zero[k]) for k in zero}, attrs=metadata.recorded(**recipe))
