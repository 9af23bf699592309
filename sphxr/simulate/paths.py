"""Paths of a noise: the solution of du = dL from zero."""

from __future__ import annotations

from typing import Any

import xarray as xr

from sphxr.core.layout import Layout
from sphxr.equations import Heat
from sphxr.labels import metadata
from sphxr.labels import times as clock
from sphxr.labels.maps import is_map
from sphxr.labels.timeline import timeline
from sphxr.noise import Noise
from sphxr.noise.base import terms_of
from sphxr.noise.scaled import scale_of
from sphxr.random.stream import choose_seed
from sphxr.simulate import joint, slips
from sphxr.simulate.fields import zero_modes
from sphxr.simulate.run import Run
from sphxr.transforms.coefficients import packed, unpacked


def sample_path(
    noise: Noise, times: Any, layout: Layout, *, samples: Any, seed: int | None, start: Any
) -> Any:
    """Return L(t) as coefficients; see `Noise.path`."""
    line, seed = timeline(times, start), choose_seed(seed)
    if start is None:
        slips.warn_of_standstill(line)
    terms = terms_of(noise)
    factors = [by for term in terms for by in scale_of(term)]
    if not all(map(is_map, factors)):
        raise ValueError("a noise that is scaled by a function of the solution has no path")
    # Euler is exact without drift, takes every noise, and draws as an Euler run does.
    method = "exponential-euler" if factors else "forward-euler"
    run = Run(Heat(0), line, terms, seed=seed, samples=samples, method=method)
    recipe = {"seed": seed, "noise": repr(noise), "path_start": clock.text(line.start)}

    def path_from(zero: xr.DataArray) -> xr.DataArray:
        (modes,) = joint.solve(run, [packed(zero)[0]], layout)
        modes.name, modes.attrs = zero.name, metadata.recorded(zero.attrs, **recipe)
        return unpacked(modes, layout)

    zero = joint.spanned(unpacked(zero_modes(layout), layout), terms, run.equation)
    if isinstance(zero, xr.DataArray):
        return path_from(zero)
    return xr.Dataset({k: path_from(zero[k]) for k in zero}, attrs=metadata.recorded(**recipe))
