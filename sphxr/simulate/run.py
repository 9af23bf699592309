"""One run on packed, labelled arrays: what `evolve`, `red_noise` and `path` share."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from sphxr.core import times as clock
from sphxr.core.layout import Layout
from sphxr.equations import Equation
from sphxr.noise import Forcing
from sphxr.noise.base import Term, source_of, stream_names
from sphxr.random.stream import Stream
from sphxr.simulate import chunks as chunking
from sphxr.simulate.drivers import driving_modes, walk
from sphxr.simulate.ensemble import ensemble
from sphxr.simulate.graph import chains, check_finite
from sphxr.simulate.methods import scheme_for
from sphxr.simulate.schemes.base import InitialValueProblem
from sphxr.simulate.timeline import Timeline
from sphxr.simulate.valid_time import SQUEEZED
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
        forcings = {
            index: driving_modes(term.field, layout, self.missing, "the forcing")
            for index, term in enumerate(self.terms)
            if isinstance(term, Forcing)
        }
        given = [modes for modes in initial if modes is not None]
        named = [("the initial field", modes) for modes in given]
        named += [("the forcing", modes) for modes in forcings.values()]
        named += [] if path is None else [("the path", path)]
        for what, modes in named:
            if isinstance(modes.data, np.ndarray):
                check_finite(modes.data, what)
        rows = ensemble(self.samples, named, self.sample_dim, self.squeezed)

        steps = line.steps([term.onset for term in self.terms])
        sources = tuple(source_of(term, layout) for term in self.terms)
        for source, since in zip(sources, steps.since, strict=True):
            source.check(since[-1], layout)
        initial_value_problem = InitialValueProblem(self.equation, layout, sources, steps)
        scheme = scheme_for(initial_value_problem, self.method, self.dt, path is not None)

        sizes = {"time": line.labels.size, **rows.sizes}
        dtype = np.result_type(*(modes.dtype for modes in given))
        real = np.finfo(dtype).dtype if precision is None else precision
        field_bytes = scheme.size * chunking.field_bytes(layout, map_size, real)
        wanted = {d: n for d, n in self.chunks.items() if d != "time" or path is None}
        plan = chunking.plan(sizes, field_bytes, wanted, scheme.effort)
        row_plan = {dim: plan[dim] for dim in rows.sizes}
        inputs = [
            _blocked(forcings[index], row_plan) if index in forcings else rows.keys(stream)
            for index, stream in enumerate(self.streams())
        ]

        def launch(values: Sequence[Any], inputs: Sequence[Any], driver: Any) -> list[da.Array]:
            return chains(scheme, list(plan.values()), values, inputs, driver, real)

        values = [None if modes is None else _blocked(modes, row_plan) for modes in initial]
        driver = None if path is None else _blocked(path, plan)
        if dtype.kind != "c" or scheme.is_complex:
            results = launch(values, inputs, driver)
        else:
            # A real equation moves real and imaginary parts apart, and noise drives only the real.
            driven = launch([v if v is None else v.real for v in values], inputs, driver)
            scheme = scheme_for(
                InitialValueProblem(self.equation, layout, (), line.steps()), self.method, self.dt
            )
            imaginary = launch([v if v is None else v.imag for v in values], [], None)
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


def _blocked(modes: xr.DataArray, plan: chunking.Chunks) -> da.Array:
    """Return packed values in the dims and chunks of `plan`, of length 1 where they lack a dim."""
    data = modes.variable.set_dims([*plan, MODE]).data
    pairs = zip(plan.values(), data.shape, strict=False)
    chunks = (*(lengths if size > 1 else -1 for lengths, size in pairs), -1)
    return data.rechunk(chunks) if isinstance(data, da.Array) else da.from_array(data, chunks)
