"""One run of a problem, on packed and labelled arrays: its members, its draws and its scheme."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.noise.stored_path import walk
from sphxr.random.stream import Stream
from sphxr.simulate import chunks as chunking
from sphxr.simulate import joint
from sphxr.simulate.discretisation import NotExact, discretise
from sphxr.simulate.ensemble import Ensemble, ensemble
from sphxr.simulate.graph import unfold
from sphxr.simulate.problem import EXPONENTIAL, InitialValueProblem
from sphxr.simulate.schemes.linear import LinearScheme
from sphxr.simulate.schemes.memory import MemoryScheme
from sphxr.simulate.schemes.stepped import SteppedScheme, Watch
from sphxr.simulate.step_lengths import check_steps, dt_for_winds

Initial = Sequence[xr.DataArray | None]
"""The packed initial values of each field, or None for zero."""


@dataclass(frozen=True, eq=False)
class Run:
    """How a problem is sampled. `evolve`, `red_noise`, `Noise.path` and the theory share it."""

    problem: InitialValueProblem
    layout: Layout
    seed: int = 0
    samples: object = None
    chunks: Mapping[Hashable, int] = dataclasses.field(default_factory=dict)
    missing: str = "raise"
    purpose: str = "noise"
    name: Hashable | None = None
    """The Dataset variable that the draws are keyed by."""
    sample_dim: Hashable | None = None
    squeezed: tuple[str, ...] = ()
    """These two are as in `Ensemble`."""
    map_size: int = 0
    """The number of points of the maps that will be made, for the chunk plan."""
    precision: np.dtype | None = None
    """By default that of the initial values."""
    is_checked: bool = False
    """Whether to warn of steps that are too long. A study of steps takes those on purpose."""

    def solve(self, initial: Initial) -> list[xr.DataArray]:
        """Return each field, packed and lazy.

        The initial values have the dims of any joint noise, and the fields of one member then
        share a key and a block.
        """
        drives, chunks, room = list(self.problem.drives), dict(self.chunks), self.map_size
        whole: list[Hashable] = []
        for index, drive in enumerate(drives):
            if drive.joint is None:
                continue
            if (own := drive.rows) is None:
                drives[index] = replace(drive, rows=(own := joint.rows_of(drive, initial)))
                whole += own.dims
            if self.sample_dim in own.coords or self.sample_dim in own.dims:
                raise ValueError(f"sample_dim={self.sample_dim!r} belongs to the joint spectrum")
            chunks |= dict.fromkeys(own.dims, -1)
            room = max(room, 2 * self.layout.size * drive.joint.size // own.size)  # for all draws
        problem = replace(self.problem, drives=tuple(drives))
        results = replace(self, problem=problem, chunks=chunks, map_size=room)._at_outputs(initial)
        results = [self.split(x, whole) for x in results] if whole else results
        return [x.isel(time=0) if self.problem.timeline.is_scalar else x for x in results]

    def split(self, modes: xr.DataArray, whole: Sequence[Hashable]) -> xr.DataArray:
        """Return a result that was made with some dims `whole`, in the chunks that are wanted."""
        return chunking.split(modes, whole, self.layout, self.map_size, self.chunks)

    def keys(self, rows: Ensemble) -> dict[int, np.ndarray]:
        """Return the rows' keys for each noise that is random. A seed's values depend on this."""
        keys = {}
        for index, drive in enumerate(self.problem.drives):
            purpose = f"{self.purpose}/{drive.kind}/{drive.number}"
            name = self.name if drive.name is None else drive.name
            if drive.joint is not None and drive.rows is not None:
                is_shared = drive.partners or (drive.joint.is_dataset and drive.name is None)
                stream = Stream(self.seed, purpose, None if is_shared else name)
                keys[index] = rows.keys(stream, (*drive.rows.dims, *self.squeezed))
            elif drive.is_random:
                keys[index] = rows.keys(Stream(self.seed, purpose, name))
        return keys

    def _at_outputs(self, initial: Initial) -> list[xr.DataArray]:
        """Solve along the times of any stored path, and keep those that were asked for."""
        line = self.problem.timeline
        walks = [
            walk(d.field, line) for d in self.problem.drives if d.is_path and d.field is not None
        ]
        if not walks:
            return self._launch(initial)
        _, steps, outputs = walks[0]
        if any(not np.array_equal(other.steps.labels, steps.labels) for other in walks):
            raise ValueError("the paths have different times, which are the steps; select the same")
        chunks = {dim: length for dim, length in self.chunks.items() if dim != "time"}
        run = replace(self, problem=replace(self.problem, timeline=steps), chunks=chunks)
        is_unbroken = outputs[-1] - outputs[0] + 1 == outputs.size
        wanted = slice(int(outputs[0]), None) if is_unbroken else outputs
        results = [x.isel(time=wanted) for x in run._launch(initial)]
        if "time" in self.chunks:
            results = [x.copy(data=x.data.rechunk({0: self.chunks["time"]})) for x in results]
        return [result.assign_coords(time=line.coordinates()["time"]) for result in results]

    def _launch(self, initial: Initial, rows: Ensemble | None = None) -> list[xr.DataArray]:
        problem, layout = self.problem, self.layout
        try:
            posed, drivers = discretise(problem, layout, self.missing)
        except NotExact as obstacle:
            dt = dt_for_winds(problem, layout)
            advice = f"dt={dt} or less, which these winds need at this lmax" if dt else "a dt"
            raise ValueError(
                f"method='exact' cannot take {obstacle}; use method='exponential-euler' or "
                f"'exponential-rk4', with {advice}"
            ) from None
        given = [modes for modes in initial if modes is not None]
        named = [("the initial field", modes) for modes in given]
        named += [(driver.what, driver.modes) for driver in drivers]
        for what, modes in named:
            if isinstance(modes.data, np.ndarray):
                checks.coefficients(modes.data, what)
        rows = rows or ensemble(self.samples, named, self.sample_dim, self.squeezed)
        dtype = np.result_type(*(modes.dtype for modes in given))
        real = np.finfo(dtype).dtype if self.precision is None else self.precision
        scheme: MemoryScheme | SteppedScheme | LinearScheme
        if problem.model.memory:
            scheme = MemoryScheme(posed, problem.model.memory)
        elif problem.method in EXPONENTIAL:
            limit = check_steps(problem, posed, drivers) if self.is_checked else None
            scheme = SteppedScheme(problem, posed, Watch.of(problem.timeline, rows, real, limit))
        else:
            scheme = LinearScheme(posed, problem.method, problem.dt)
        is_split = dtype.kind == "c" and not scheme.is_complex
        if is_split and not posed.is_linear:
            equation = problem.model.equation
            raise TypeError(f"{equation!r} and its noise need a real field, not {dtype}")
        results = unfold(
            scheme,
            problem.timeline,
            rows,
            [x.real if is_split and x is not None else x for x in initial],
            self.keys(rows),
            drivers,
            field_bytes=chunking.field_bytes(layout, self.map_size, real),
            chunks=self.chunks,
            dtype=real,
        )
        if not is_split:
            return results
        # A real equation moves real and imaginary parts apart, and noise drives only the real.
        chunks = {dim: lengths[0] for dim, lengths in results[0].chunksizes.items()}
        quiet = replace(self, problem=replace(problem, drives=()), chunks=chunks, is_checked=False)
        imaginary = quiet._launch([None if x is None else x.imag for x in initial], rows)
        return [a.copy(data=a.data + 1j * b.data) for a, b in zip(results, imaginary, strict=True)]
