"""`evolve` and `Noise.path`: from a user's arguments to a run, and back to labelled results."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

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
    noise_dt = None if noise_dt is None else problem.timeline.duration("noise_dt", noise_dt)
    cells = None if noise_dt is None else cell_counts(problem, noise_dt)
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
    run = Run(
        problem,
        seed or 0,
        samples,
        wanted,
        missing,
        sample_dim=sample_dim,
        cells=cells,
        is_checked=True,
    )
    recipe = {
        "seed": seed,
        "model": repr(equation),
        "noise": noise_name(noise),
        "method": method,
        "dt": problem.dt,
        "noise_dt": noise_dt,
        ORIGIN: _onset_origin(problem),
    }

    def keyed(names: Iterable[Hashable], name: Hashable | None = None) -> Run:
        inputs = [given] if isinstance(given, xr.DataArray) else [given[key] for key in names]
        squeezed = {*squeezed_dims(*inputs), *(d for x in problem.drives for d in x.squeezed)}
        return replace(run, name=name, squeezed=tuple(sorted(squeezed)))

    results: dict[Hashable, xr.DataArray] = {}
    if components := model.whole.components:
        if len({(source.layout, source.grid) for source in expansions.values()}) > 1:
            names = " and ".join(map(str, expansions))
            raise ValueError(f"{names} must have the same grid, or the same degrees")
        solved = _solve(keyed(fields), [expansions.get(name) for name in components], recipe)
        results.update(zip(components, solved, strict=True))
    else:
        for name, expansion in expansions.items():
            (results[name],) = _solve(keyed([name], name), [expansion], recipe)
    if isinstance(obj, xr.DataArray):
        return (
            xr.Dataset(results, attrs=metadata.recorded(**recipe)) if components else results[None]
        )
    evolved = with_results(obj, results)
    evolved.attrs = metadata.recorded(obj.attrs, **recipe)
    return evolved


def in_form_of(source: Expansion, modes: xr.DataArray) -> xr.DataArray:
    """Return a run as `source` was given, but with all other dims ahead of the spatial ones."""
    spatial = tuple(dim for dim in source.source_dims if dim not in source.modes.dims)
    return dataclasses.replace(source, source_dims=spatial).restore(modes)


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
    map_size = 0 if first.grid is None else math.prod(first.grid.shape)
    solved = run.solve(
        [source.modes if source else None for source in fields], first.layout, map_size
    )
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
) -> Any:
    """Return L(t) as coefficients, which solve du = dL from zero; see `Noise.path`."""
    line, seed = timeline(times, start), choose_seed(seed)
    if start is None:
        warn_of_standstill(line)
    model, drives = model_of(Heat(0)), drives_of(noise)
    if not all(drive.is_additive for drive in drives):
        raise ValueError("a noise that is scaled by a function of the solution has no path")
    # Euler is exact without drift, takes every noise, and draws as an Euler run does.
    method = "exponential-euler" if any(drive.factors for drive in drives) else "forward-euler"
    run = Run(InitialValueProblem(model, drives, line, method=method), seed, samples)
    recipe = {"seed": seed, "noise": repr(noise), "path_start": clock.text(line.start)}

    def path_from(zero: xr.DataArray) -> xr.DataArray:
        (modes,) = run.solve([packed(zero)[0]], layout)
        modes.name, modes.attrs = zero.name, metadata.recorded(zero.attrs, **recipe)
        return unpacked(modes, layout)

    zero = joint.spanned(unpacked(zero_modes(layout), layout), drives, model)
    if isinstance(zero, xr.DataArray):
        return path_from(zero)
    return xr.Dataset({k: path_from(zero[k]) for k in zero}, attrs=metadata.recorded(**recipe))
