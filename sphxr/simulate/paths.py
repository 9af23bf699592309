"""Paths of a noise: the solution of du = dL from zero."""

from __future__ import annotations

from typing import Any

import xarray as xr

from sphxr.core import times as clock
from sphxr.core.layout import Layout
from sphxr.core.maps import is_map
from sphxr.equations import Heat
from sphxr.noise import Noise
from sphxr.noise.base import terms_of
from sphxr.noise.scaled import scale_of
from sphxr.random.stream import choose_seed
from sphxr.simulate import metadata
from sphxr.simulate.fields import zero_modes
from sphxr.simulate.run import Run
from sphxr.simulate.timeline import timeline
from sphxr.transforms.coefficients import unpacked


def sample_path(
    noise: Noise, times: Any, layout: Layout, *, samples: Any, seed: int | None, start: Any
) -> xr.DataArray:
    """Return L(t) as coefficients; see `Noise.path`."""
    line, seed = timeline(times, start), choose_seed(seed)
    terms = terms_of(noise)
    factors = [by for term in terms for by in scale_of(term)]
    if not all(map(is_map, factors)):
        raise ValueError("a noise that is scaled by a function of the solution has no path")
    # Euler is exact without drift, takes every noise, and draws as an Euler run does.
    method = "exponential-euler" if factors else "forward-euler"
    run = Run(Heat(0), line, terms, seed=seed, samples=samples, method=method)
    (modes,) = run.solve([zero_modes(layout)], layout)
    modes.attrs = metadata.recorded(seed=seed, noise=repr(noise), path_start=clock.text(line.start))
    return unpacked(modes, layout)
