"""Red noise: stationary patterns, correlated in space and in time."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.equations import Relaxation
from sphxr.equations.relaxation import is_timed
from sphxr.noise import Wiener
from sphxr.random.stream import Stream, choose_seed
from sphxr.simulate import chunks as chunking
from sphxr.simulate import metadata
from sphxr.simulate.evolve import in_form_of, warn_of_replay
from sphxr.simulate.fields import gaussian_modes, resolve
from sphxr.simulate.members import warn_of_shared_draws
from sphxr.simulate.run import Run
from sphxr.simulate.timeline import opening_timeline, timeline
from sphxr.simulate.valid_time import at_one_time, squeezed_dims
from sphxr.spectra import as_spectrum, variances
from sphxr.transforms.coefficients import unpacked
from sphxr.transforms.expansion import expand, resolution, synthesise


def red_noise(
    spectrum: Any,
    timescale: Any,
    times: Any,
    lmax: int | None = None,
    *,
    grid: Any = None,
    initial: xr.DataArray | None = None,
    samples: Any = None,
    seed: int | None = None,
    dtype: Any = "float64",
    chunks: Any = None,
) -> xr.DataArray:
    r"""Sample a stationary Gaussian pattern that forgets itself over time, lazily.

    Each coefficient is an Ornstein-Uhlenbeck process, stationary from the first time:

    .. math:: \operatorname{Cov}\left(u_{lm}(t), u_{lm}(s)\right) = A_l\, e^{-|t-s|/\tau_l}

    Parameters
    ----------
    spectrum : Spectrum, array_like, DataArray or callable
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
    initial : DataArray, optional
        ``run.isel(time=k)``, to continue that run; with its seed, as if it had not stopped.
        Without `grid`, the result has the form of `initial`. A map must be global: for a
        region, continue from the coefficients, which the same call gives without `grid`.
    samples, seed, dtype, chunks
        As for `gaussian_field`. Patterns that are to be added need different seeds.

    Returns
    -------
    DataArray
        Of dims ``(time, sample, l, m)``, or with `grid` ``(time, sample, lat, lon)``.

    Examples
    --------
    >>> import numpy as np, xarray as xr, sphxr as sx
    >>> hours = np.array([0, 6], "timedelta64[h]")
    >>> run = sx.red_noise(sx.PowerLaw(2), hours[1], hours, lmax=9, samples=2000, seed=0)
    >>> lagged = xr.corr(run[0].sel(m=0), run[1].sel(m=0), "sample")
    >>> round(float(lagged.mean()), 1)  # exp(-1)
    0.4
    """
    spectrum, equation = as_spectrum(spectrum), Relaxation(timescale)
    dtype = checks.precision(dtype)
    squeezed: tuple[str, ...] = ()
    if initial is not None:
        if not isinstance(initial, xr.DataArray):
            raise TypeError(f"initial must be a DataArray, but got {checks.describe(initial)}")
        squeezed, initial = squeezed_dims(initial), at_one_time(initial)
        if seed is not None:
            warn_of_shared_draws(initial, "give them integer labels named 'sample'")
        warn_of_replay(initial, seed)
        if lmax is None and grid is None:
            lmax = resolution(initial).lmax
    seed = choose_seed(seed)
    layout, grid = resolve(spectrum, lmax, grid)
    stationary = variances(spectrum, layout.lmax)

    if initial is None:
        line, source, wanted = opening_timeline(times), None, chunking.requested(chunks, ())
        stream = Stream(seed, "red noise/initial")
        first = gaussian_modes(stationary, layout, stream, samples, np.dtype(float), wanted)
    else:
        line, source = timeline(times, state=initial), expand(initial, layout.lmax)
        first, wanted = source.modes, chunking.requested(chunks, source.modes.dims[:-1])
        if source.layout != layout:
            raise ValueError(f"red noise is on S^2, but initial is on S^{source.layout.dimension}")
        dtype = min(dtype, np.finfo(first.dtype).dtype, key=lambda kind: kind.itemsize)
    line.require_unit("timescale", is_timed(equation))
    if line.is_timed and isinstance(timescale, numbers.Real) and not is_timed(equation):
        steps = line.lengths[line.lengths > 0]
        if steps.size and 100 * float(timescale) < steps.min():
            checks.warn(
                f"timescale={timescale} is in seconds, far below the steps, so this noise is white "
                "in time; give it a unit, as in '6h'"
            )

    noise = Wiener(-2 * equation.drift(layout.degrees.astype(float), 2) * stationary)
    run = Run(
        equation,
        line,
        (noise,),
        None,
        seed,
        samples,
        chunks=wanted,
        purpose="red noise",
        squeezed=squeezed,
    )
    target = grid or (source and source.grid)
    (modes,) = run.solve([first], layout, math.prod(target.shape) if target else 0, dtype)
    modes.name = first.name
    modes.attrs = metadata.recorded(
        first.attrs, seed=seed, model=repr(equation), noise=f"red noise of {spectrum!r}"
    )
    if grid is not None:
        return synthesise(modes, layout, grid)
    return unpacked(modes, layout) if source is None else in_form_of(source, modes)
