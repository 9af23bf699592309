"""Red noise: stationary patterns, correlated in space and in time."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from sphxr.core import checks
from sphxr.equations import Relaxation
from sphxr.equations.terms import model_of
from sphxr.labels import metadata
from sphxr.labels.members import warn_of_shared_draws
from sphxr.labels.timeline import opening_timeline, timeline
from sphxr.labels.valid_time import at_one_time, squeezed_dims
from sphxr.noise import Wiener
from sphxr.noise.base import drives_of
from sphxr.random.stream import Stream, choose_seed
from sphxr.simulate import chunks as chunking
from sphxr.simulate import joint
from sphxr.simulate.evolve import in_form_of
from sphxr.simulate.fields import GaussianFields, resolve
from sphxr.simulate.mistakes import warn_of_replay, warn_of_seconds
from sphxr.simulate.problem import InitialValueProblem
from sphxr.simulate.run import Run
from sphxr.spectra import as_spectrum, variances
from sphxr.spectra.base import SpectrumLike
from sphxr.spectra.joint import JointSpectrum, Law, gathered, law_of, with_law
from sphxr.transforms.coefficients import MODE, unpacked
from sphxr.transforms.expansion import Expansion, GridLike, expand, resolution, synthesise

_ROW = "sphxr_row"


def red_noise(
    spectrum: SpectrumLike | JointSpectrum,
    timescale: object,
    times: object,
    lmax: int | None = None,
    *,
    grid: GridLike | None = None,
    initial: xr.DataArray | xr.Dataset | None = None,
    samples: object = None,
    seed: int | None = None,
    dtype: DTypeLike = "float64",
    chunks: object = None,
) -> Any:
    r"""Sample a stationary Gaussian pattern that forgets itself over time, lazily.

    Each coefficient is an Ornstein-Uhlenbeck process, stationary from the first time:

    .. math:: \operatorname{Cov}\left(u_{lm}(t), u_{lm}(s)\right) = A_l\, e^{-|t-s|/\tau_l}

    Parameters
    ----------
    spectrum : Spectrum, JointSpectrum, array_like, DataArray or callable
        :math:`A_l` of the pattern itself, in its units squared.
    timescale : float, timedelta, array_like, DataArray or callable
        :math:`\tau_l`, as for `Relaxation`. With timedeltas or dates, numbers are seconds.
    times : array_like
        Increasing numbers, timedeltas or dates; they need not be even.
    lmax : int, optional
        The highest degree. By default, what `grid` resolves, or else what `initial` does, or
        else a table's last degree.
    grid : Grid or DataArray, optional
        Give values on this grid, or on this array's, rather than coefficients.
    initial : DataArray or Dataset, optional
        ``run.isel(time=k)``, to continue that run; with its seed, as if it had not stopped.
        Without `grid`, the result has the form of `initial`. A map must be global: for a
        region, continue from the coefficients, which the same call gives without `grid`.
    samples, seed, dtype, chunks
        As for `gaussian_field`. Patterns that are to be added need different seeds.

    Returns
    -------
    DataArray
        Of dims ``(time, sample, l, m)``, or with `grid` ``(time, sample, lat, lon)``. A
        `JointSpectrum` adds its dims or variables, as in `gaussian_field`.

    Examples
    --------
    >>> import numpy as np, xarray as xr, sphxr as sx
    >>> hours = np.array([0, 6], "timedelta64[h]")
    >>> run = sx.red_noise(sx.PowerLaw(2), hours[1], hours, lmax=9, samples=2000, seed=0)
    >>> lagged = xr.corr(run[0].sel(m=0), run[1].sel(m=0), "sample")
    >>> round(float(lagged.mean()), 1)  # exp(-1)
    0.4
    """
    law = law_of(spectrum) if isinstance(spectrum, JointSpectrum) else None
    spectrum = spectrum if isinstance(spectrum, JointSpectrum) else as_spectrum(spectrum)
    equation, dtype = Relaxation(timescale), checks.precision(dtype)
    given = _fields(initial, law)
    fields = {name: at_one_time(field) for name, field in given.items()}
    if (state := next(iter(fields.values()), None)) is not None:
        if seed is not None:
            warn_of_shared_draws(state, "give them integer labels named 'sample'")
        warn_of_replay(state, seed)
        if lmax is None and grid is None:
            lmax = resolution(state).lmax
    seed = choose_seed(seed)
    layout, grid = resolve(spectrum, lmax, grid)
    stationary = variances(law.spectrum if law else spectrum, layout.lmax)

    sources = {name: expand(field, layout.lmax) for name, field in fields.items()}
    starts = {name: source.modes for name, source in sources.items()}
    for source in sources.values():
        if source.layout != layout:
            raise ValueError(f"red noise is on S^2, but initial is on S^{source.layout.dimension}")
        dtype = min(dtype, np.finfo(source.modes.dtype).dtype, key=lambda kind: kind.itemsize)
    dims = [dim for modes in starts.values() for dim in modes.dims[:-1]]
    wanted = chunking.requested(chunks, [*dims, *(law.rows.sizes if law else ())])
    line = opening_timeline(times) if state is None else timeline(times, state=state)
    model = model_of(equation)
    line.require_unit("timescale", model.has_timedelta)
    if line.is_timed and isinstance(equation.timescale, float):
        warn_of_seconds(equation.timescale, line, 100)  # nobody asks for red noise that is white
    if state is None:
        draw = GaussianFields(layout, Stream(seed, "red noise/initial"), samples, wanted)
        starts = draw.joint(law) if law else {None: draw.independent(stationary)}

    rates = -2 * equation.drift(layout.degrees.astype(float), 2) * stationary
    noise = Wiener(with_law(replace(law, spectrum=as_spectrum(rates))) if law else rates)
    problem = InitialValueProblem(model, drives_of(noise), line)
    squeezed = squeezed_dims(*given.values())
    run = Run(problem, layout, seed, samples, wanted, purpose="red noise", squeezed=squeezed)
    recipe = {"seed": seed, "model": repr(equation), "noise": f"red noise of {spectrum!r}"}

    target = grid or next((source.grid for source in sources.values()), None)
    run = replace(run, map_size=math.prod(target.shape) if target else 0, precision=dtype)
    runs = _solve_variables(run, starts)

    def restored(
        modes: xr.DataArray, first: xr.DataArray, source: Expansion | None
    ) -> xr.DataArray:
        modes.name = first.name
        modes.attrs = metadata.recorded(first.attrs, **recipe)
        if grid is not None:
            return synthesise(modes, layout, grid)
        return unpacked(modes, layout) if source is None else in_form_of(source, modes)

    results = {
        name: restored(runs[name], first, sources.get(name)) for name, first in starts.items()
    }
    return gathered(results, metadata.recorded(**recipe))


def _fields(initial: object, law: Law | None) -> dict[Hashable, xr.DataArray]:
    """Return the fields of `initial` by name, and a lone one under None."""
    if law and law.rows.is_dataset and isinstance(initial, xr.Dataset):
        return joint.variables_of(initial, law.rows)
    if initial is not None and not isinstance(initial, xr.DataArray):
        raise TypeError(f"initial must be a DataArray, but got {checks.describe(initial)}")
    return {} if initial is None else {None: initial}


def _solve_variables(
    run: Run, initial: Mapping[Hashable, xr.DataArray]
) -> dict[Hashable, xr.DataArray]:
    """Solve for each variable. They go in one run, which draws their joint noise once."""
    (name, first), *others = initial.items()
    if not others:
        return {name: run.solve([first])[0]}
    (drive,) = run.problem.drives
    assert drive.joint is not None
    own = {name: drive.joint.of(modes) for name, modes in initial.items()}
    shared = first.isel(dict.fromkeys(own[name].dims, 0), drop=True)
    lead, shape = shared.dims[:-1], (*shared.shape[:-1], -1, run.layout.size)
    parts = [x.transpose(*lead, *own[k].dims, MODE).data.reshape(shape) for k, x in initial.items()]
    stacked = xr.DataArray(np.concatenate(parts, -2), shared.coords, (*lead, _ROW, MODE))
    numbers = xr.DataArray(np.concatenate([x.values for x in own.values()], None), dims=_ROW)
    problem = replace(run.problem, drives=(replace(drive, rows=numbers),))
    (solved,) = replace(run, problem=problem).solve([stacked])
    results, start = {}, 0
    for name, modes in initial.items():
        dims, data = own[name].dims, joint.taken(solved.data, start, own[name].shape)
        result = xr.DataArray(data, solved.coords, (*solved.dims[:-2], *dims, MODE))
        labels = {key: x.variable for key, x in modes.coords.items() if {*x.dims} & {*dims}}
        order = dict.fromkeys(["time", "sample", *modes.dims])
        result = result.assign_coords(labels).transpose(*order, missing_dims="ignore")
        results[name] = run.split(result, dims)
        start += own[name].size
    return results
