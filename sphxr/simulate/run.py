"""One run on packed, labelled arrays: what `evolve`, `red_noise` and `path` share."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from sphxr.core.layout import Layout
from sphxr.equations import Advection, Equation
from sphxr.equations.terms import added_terms, linear_part
from sphxr.labels import times as clock
from sphxr.labels.timeline import Timeline
from sphxr.labels.valid_time import SQUEEZED
from sphxr.noise import Forcing
from sphxr.noise.base import Term, source_of, stream_names
from sphxr.noise.scaled import unscaled
from sphxr.random.stream import Stream
from sphxr.simulate import chunks as chunking
from sphxr.simulate.drivers import Driver, blocked, driving_modes, forcing_driver, walk
from sphxr.simulate.ensemble import ensemble
from sphxr.simulate.geography import geography_of, has_geography, require_globe
from sphxr.simulate.graph import chains, check_finite
from sphxr.simulate.methods import EXPONENTIAL, not_exact, obstacle, scheme_for, too_large
from sphxr.simulate.schemes.base import InitialValueProblem, Scheme
from sphxr.simulate.schemes.blow_up import Watch
from sphxr.simulate.winds import packed_winds, suggested_dt, warn_of_instability
from sphxr.transforms.coefficients import MODE


@dataclass(frozen=True, eq=False)
class Run:
    """A checked request, apart from its initial values."""

    equation: Equation
    line: Timeline
    terms: tuple[Term, ...] = ()
    path: xr.DataArray | None = None
    seed: int = 0
    samples: Any = None
    method: str = "exact"
    dt: float | None = None
    missing: str = "raise"
    chunks: dict[Hashable, int] = field(default_factory=dict)
    purpose: str = "noise"
    name: Hashable | None = None
    """The Dataset variable that the draws are keyed by."""
    sample_dim: Hashable | None = None
    squeezed: tuple[str, ...] = ()
    """These two are as in `Ensemble`."""
    cells: int | None = None
    """As in `SteppedScheme`."""

    def solve(
        self,
        initial: Sequence[xr.DataArray | None],
        layout: Layout,
        map_size: int = 0,
        precision: np.dtype | None = None,
    ) -> list[xr.DataArray]:
        """Return each component, packed and lazy, from its packed initial values or None.

        `map_size` is the number of points of the maps that will be made, for the chunk plan.
        `precision` is by default that of the initial values.
        """
        line, outputs, path = self.line, None, self.path
        if path is not None:
            path, line, outputs = walk(driving_modes(path, layout, self.missing, "the path"), line)
        ivp, drivers = self.posed(layout, line)
        drivers += [] if path is None else [Driver("the path", path)]
        given = [modes for modes in initial if modes is not None]
        named = [("the initial field", modes) for modes in given]
        named += [(driver.what, driver.modes) for driver in drivers if driver is not None]
        for what, modes in named:
            if isinstance(modes.data, np.ndarray):
                check_finite(modes.data, what)
        rows = ensemble(self.samples, named, self.sample_dim, self.squeezed)

        dtype = np.result_type(*(modes.dtype for modes in given))
        real = np.finfo(dtype).dtype if precision is None else precision
        labels = {
            dim: rows.coords[dim].values if dim in rows.coords else np.arange(size)
            for dim, size in rows.sizes.items()
        }
        watch = Watch(line.start, line.labels, labels, float(np.finfo(real).max))
        scheme = scheme_for(ivp, self.method, self.dt, watch, path is not None, self.cells)

        sizes = {"time": line.labels.size, **rows.sizes}
        field_bytes = scheme.size * chunking.field_bytes(layout, map_size, real)
        wanted = {d: n for d, n in self.chunks.items() if d != "time" or path is None}
        plan = chunking.plan(sizes, field_bytes, wanted, scheme.effort)
        most = min((d.steps_per_block() for d in drivers if d and d.knots), default=sizes["time"])
        if "time" not in wanted and most < plan["time"][0]:
            plan = chunking.plan(sizes, field_bytes, wanted | {"time": most}, scheme.effort)
        row_plan = {dim: plan[dim] for dim in rows.sizes}
        streams = self.streams()
        inputs: list[Any] = [
            rows.keys(streams[index]) if driver is None else driver.blocked(plan)
            for index, driver in enumerate(drivers)
        ]
        inputs += [watch.numbers()] if self.method in EXPONENTIAL else []

        def launch(scheme: Scheme, values: Sequence[Any], inputs: list[Any]) -> list[da.Array]:
            return chains(scheme, list(plan.values()), values, inputs, real)

        values = [None if modes is None else blocked(modes, row_plan) for modes in initial]
        if dtype.kind != "c" or scheme.is_complex:
            results = launch(scheme, values, inputs)
        else:
            # A real equation moves real and imaginary parts apart, and noise drives only the real.
            if ivp.geography is not None and not ivp.geography.is_linear:
                raise TypeError(f"{self.equation!r} and its noise need a real field, not {dtype}")
            driven = launch(scheme, [v if v is None else v.real for v in values], inputs)
            ivp = dataclasses.replace(self, terms=()).posed(layout, line)[0]
            scheme = scheme_for(ivp, self.method, self.dt, watch)
            inputs = [x for i, x in enumerate(inputs) if path is None or i != len(drivers) - 1]
            parts = [v if v is None else v.imag for v in values]
            imaginary = launch(scheme, parts, inputs[len(self.terms) :])
            results = [a + 1j * b for a, b in zip(driven, imaginary, strict=True)]

        coords: dict[Hashable, Any] = dict(rows.coords)
        coords.update(self.line.coordinates().items())
        if outputs is not None:
            results = [self._at_outputs(result, outputs) for result in results]
            coords["noise_step"] = ("time", line.numbers[outputs], coords["noise_step"][2])
        if self.squeezed:
            coords["noise_step"][2][SQUEEZED] = ",".join(self.squeezed)
        labelled = [xr.DataArray(xr.Variable((*sizes, MODE), data), coords) for data in results]
        return [result.isel(time=0) if self.line.is_scalar else result for result in labelled]

    def posed(
        self, layout: Layout, line: Timeline
    ) -> tuple[InitialValueProblem, list[Driver | None]]:
        """Return the problem in plain arrays, and its inputs. A random source has None."""
        if has_geography(self.equation, self.terms):
            require_globe(layout)
        terms = list(self.terms)
        drivers: list[Driver | None] = [None] * len(terms)
        for index, term in enumerate(self.terms):
            if isinstance(unscaled(term), Forcing):
                terms[index], drivers[index] = forcing_driver(term, line, layout, self.missing)
        knots = {i: driver.knots for i, driver in enumerate(drivers) if driver and driver.knots}
        advection = [term for term in added_terms(self.equation) if isinstance(term, Advection)]
        winds = [packed_winds(term, line, layout) for term in advection]
        is_dense = self.method == "exact" and has_geography(self.equation, terms)
        if is_dense and (what := too_large(self.equation, layout)):
            raise not_exact(what, suggested_dt(winds, line, layout))
        geography = geography_of(
            self.equation,
            terms,
            layout,
            [wind.modes.values for wind in winds if wind.knots is None],
            [wind.knots for wind in winds if wind.knots is not None],
        )

        steps = line.steps([term.onset for term in terms])
        sources = tuple(source_of(term, layout) for term in terms)
        for source, since in zip(sources, steps.since, strict=True):
            source.check(since[-1], layout)
        linear = linear_part(self.equation)
        ivp = InitialValueProblem(linear, layout, sources, steps, geography, knots)
        if self.method == "exact" and (what := obstacle(ivp)):
            raise not_exact(what, suggested_dt(winds, line, layout))
        if self.method in EXPONENTIAL and winds:
            warn_of_instability(ivp, winds, line, self.method, self.dt)
        return ivp, drivers + [wind for wind in winds if wind.knots is not None]

    def onset_origin(self) -> str | None:
        """Return the date that timedelta onsets count from, if there are any."""
        onsets = (clock.parse("onset", term.onset) for term in self.terms if term.onset is not None)
        counts = any(clock.kind(onset) not in clock.DATES for onset in onsets)
        return clock.text(self.line.origin) if counts and self.line.origin is not None else None

    def streams(self) -> list[Stream]:
        """Return the random stream of each term."""
        names = stream_names(self.terms)
        return [Stream(self.seed, f"{self.purpose}/{name}", self.name) for name in names]

    def _at_outputs(self, result: da.Array, outputs: np.ndarray) -> da.Array:
        unbroken = outputs[-1] - outputs[0] + 1 == outputs.size
        result = result[int(outputs[0]) :] if unbroken else result[outputs]
        return result.rechunk({0: self.chunks["time"]}) if "time" in self.chunks else result
