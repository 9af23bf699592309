"""`evolve`: from a user's field and arguments to a run, and back to labelled results."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import xarray as xr

from sphxr.core import checks
from sphxr.equations import Advection, Equation
from sphxr.equations.fractional import has_memory
from sphxr.equations.relaxation import is_timed
from sphxr.equations.terms import added_terms, linear_part
from sphxr.labels import metadata
from sphxr.labels.members import check_sample_dim, warn_of_shared_draws
from sphxr.labels.metadata import ORIGIN
from sphxr.labels.timeline import timeline
from sphxr.labels.valid_time import at_one_time, over_time, squeezed_dims
from sphxr.noise import Forcing
from sphxr.noise.base import Term, terms_of
from sphxr.noise.scaled import unscaled
from sphxr.random.stream import choose_seed
from sphxr.simulate import chunks as chunking
from sphxr.simulate import joint, methods, slips
from sphxr.simulate.forcing import in_time
from sphxr.simulate.run import Run
from sphxr.transforms.datasets import require_spherical, with_results, with_time_coords
from sphxr.transforms.expansion import Expansion, expand


def evolve(
    obj: xr.DataArray | xr.Dataset,
    equation: Equation,
    times: Any,
    *,
    noise: Any = None,
    samples: Any = None,
    seed: int | None = None,
    method: str = "exact",
    dt: Any = None,
    start: Any = None,
    lmax: int | None = None,
    missing: str = "raise",
    chunks: Any = None,
    sample_dim: Hashable | None = None,
) -> xr.DataArray | xr.Dataset:
    """Return the lazy solution at `times`; see the accessor method of this name."""
    equation = methods.check_equation(equation)
    path = _checked_path(noise) if isinstance(noise, xr.DataArray) else None
    terms = terms_of(noise if path is None else None)
    forcings, terms = _forcings(terms), tuple(map(in_time, terms))
    methods.check_combination(equation, terms, method, dt, path is not None)

    given = with_time_coords(joint.spanned(obj, terms, equation))
    obj = at_one_time(given)
    if isinstance(obj, xr.Dataset):
        obj, names = require_spherical(obj)
        fields = {name: obj[name] for name in names}
    else:
        fields = {None: obj}
    first = next(iter(fields.values()))
    line = timeline(times, start, first)
    line.require_unit("the equation's timescale", is_timed(linear_part(equation)))
    slips.check_run(equation, terms, line, fields.values())
    if start is None:
        slips.warn_of_standstill(line, first)
    is_random = len(forcings) < len(terms)
    drivers: list[Any] = _forcings(terms)
    drivers += [term.winds for term in added_terms(equation) if isinstance(term, Advection)]
    drivers += [] if path is None else [path]
    if sample_dim is not None:
        check_sample_dim(sample_dim, obj, *drivers)
    elif is_random and seed is not None:
        warn_of_shared_draws(obj)
    seed = choose_seed(seed) if is_random or seed is not None else None
    for field in fields.values():
        _check_continuation(field, equation, seed if is_random else None)

    expansions = {name: expand(field, lmax, missing=missing) for name, field in fields.items()}
    spatial = {dim for e in expansions.values() for dim in e.source_dims if dim not in e.modes.dims}
    dims = [dim for array in (obj, *drivers) for dim in array.dims if dim not in spatial]
    run = Run(
        equation,
        line,
        terms,
        path,
        seed or 0,
        samples,
        method,
        None if dt is None else line.duration("dt", dt),
        missing,
        chunking.requested(chunks, dims),
        sample_dim=sample_dim,
    )
    if method == "exponential-euler" and run.dt is not None:
        slips.warn_of_rossby_growth(equation, line, run.dt)
    recipe = {
        "seed": seed,
        "model": repr(equation),
        "noise": noise if noise is None else repr(noise) if path is None else _name_of_path(path),
        "method": method,
        "dt": run.dt,
        ORIGIN: run.onset_origin(),
    }

    def keyed(names: Iterable[Hashable], name: Hashable | None = None) -> Run:
        inputs = [given if key is None else given[key] for key in names]
        return dataclasses.replace(run, name=name, squeezed=squeezed_dims(*inputs, *forcings))

    results: dict[Hashable, xr.DataArray] = {}
    if equation.components:
        solved = _solve(keyed(fields), _components(equation, expansions), recipe)
        results.update(zip(equation.components, solved, strict=True))
    else:
        for name, expansion in expansions.items():
            (results[name],) = _solve(keyed([name], name), [expansion], recipe)
    if isinstance(obj, xr.DataArray):
        if not equation.components:
            return results[None]
        return xr.Dataset(results, attrs=metadata.recorded(**recipe))
    evolved = with_results(obj, results)
    evolved.attrs = metadata.recorded(obj.attrs, **recipe)
    return evolved


def in_form_of(source: Expansion, modes: xr.DataArray) -> xr.DataArray:
    """Return a run as `source` was given, but with all other dims ahead of the spatial ones."""
    spatial = tuple(dim for dim in source.source_dims if dim not in source.modes.dims)
    return dataclasses.replace(source, source_dims=spatial).restore(modes)


def warn_of_replay(field: xr.DataArray, seed: int | None) -> None:
    """Warn if going on from `field` with `seed` would draw the same noise again."""
    same_seed = seed is not None and str(field.attrs.get("seed")) == str(seed)
    if same_seed and "noise" in field.attrs and "noise_step" not in field.coords:
        checks.warn(
            f"this field was made with seed={seed} and has lost its coordinate 'noise_step', so "
            "the same noise will be replayed; keep that coordinate, or use another seed"
        )


def _check_continuation(field: xr.DataArray, equation: Equation, seed: int | None) -> None:
    name = type(equation).__name__
    if has_memory(equation) and str(field.attrs.get("model")).startswith(f"{name}("):
        raise ValueError(
            f"{name} has memory, so it cannot continue its own output: evolve the original field "
            "over all the times. To treat this field as a new beginning, call .drop_attrs() first"
        )
    warn_of_replay(field, seed)


def _checked_path(noise: xr.DataArray) -> xr.DataArray:
    path = over_time(noise)
    if "time" not in path.dims or "time" not in path.coords:
        raise ValueError(
            "a DataArray as noise is a path L(t) and needs the labelled dim 'time', but has "
            f"{path.dims}; use Wiener(spectrum) for random noise, or Forcing(field) for a source"
        )
    if "model" in path.attrs and "path_start" not in path.attrs:  # red noise, or another run
        checks.warn(
            "a DataArray as noise is a path L(t), of which the changes drive the run; to drive "
            "it by this pattern itself, pass Forcing(pattern)"
        )
    return path


def _forcings(terms: Iterable[Term]) -> list[xr.DataArray]:
    return [term.field for term in map(unscaled, terms) if isinstance(term, Forcing)]


def _name_of_path(path: xr.DataArray) -> str:
    if {"path_start", "noise", "seed"} <= set(path.attrs):
        return f"path of {path.attrs['noise']} with seed {path.attrs['seed']}"
    return "a given path"


def _components(equation: Equation, given: dict[Any, Expansion]) -> list[Expansion | None]:
    """Sort the input by component. A lone array is the first; what is absent is zero."""
    if None in given:
        given = {equation.components[0]: given[None]}
    if others := [name for name in given if name not in equation.components]:
        raise ValueError(
            f"{type(linear_part(equation)).__name__} starts from a DataArray or from a Dataset of "
            f"{' and '.join(equation.components)}, but the Dataset has {others[0]!r}; "
            "select or rename its variables"
        )
    if len({(source.layout, source.grid) for source in given.values()}) > 1:
        raise ValueError(f"{' and '.join(given)} must have the same grid, or the same degrees")
    return [given.get(name) for name in equation.components]


def _solve(
    run: Run, components: Sequence[Expansion | None], recipe: dict[str, Any]
) -> list[xr.DataArray]:
    """Evolve one state, and give each component the form of its input."""
    first = next(source for source in components if source is not None)
    map_size = 0 if first.grid is None else math.prod(first.grid.shape)
    initial = [source.modes if source else None for source in components]
    solved = joint.solve(run, initial, first.layout, map_size)
    names = run.equation.components or [None]
    results = []
    for source, name, modes in zip(components, names, solved, strict=True):
        if source is None:
            attrs = metadata.of_companion(first.modes.attrs, str(name), run.line.is_timed)
        else:
            attrs = source.modes.attrs
        modes.name = name or first.modes.name
        modes.attrs = metadata.recorded(attrs, **recipe)
        results.append(in_form_of(source or first, modes))
    return results
