"""Anomalies as isotropic red noise: a variance and a timescale for each degree.

Several variables are, at each degree, a mixture of as many independent red noises.
"""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import Floats, checks
from sphxr.core.layout import Layout
from sphxr.grids.grid import labelled_mesh
from sphxr.inference.emulator import matrices
from sphxr.inference.emulator.persistence import Persistence
from sphxr.operators.coupling import Window, coupling, top_degree
from sphxr.operators.masks import masked
from sphxr.random.stream import Stream
from sphxr.simulate.red_noise import red_noise
from sphxr.transforms.expansion import expand, synthesise

_UNMASKING_STEPS = 30


def fit(z: xr.DataArray, varies: np.ndarray, linked: np.ndarray, memory: Persistence) -> xr.Dataset:
    """Fit anomalies (time, field, grid). `varies` (field, grid) tells where they are defined."""
    if varies.all() and labelled_mesh(z).coverage == "whole":
        expansion = expand(z)
        layout, modes = expansion.layout, expansion.modes.values
        square, change = (_products(x, layout) for x in (modes, np.diff(modes, axis=0)[linked]))
        shares = layout.counts @ square.diagonal(0, 1, 2) / (4 * math.pi)
        warn_if_unresolved(shares.min(), layout.lmax)
    else:
        layout, square, change = _under_masks(z, varies, linked)
        shares = np.ones(len(varies))
    mixing, changes = matrices.components(square, change)
    variance, timescale = memory.parameters(1, changes)
    mixing *= np.sqrt(variance)[:, None]
    mixing *= np.sqrt(4 * math.pi * shares / (layout.counts @ (mixing**2).sum(axis=2)))[:, None]
    spectrum = (mixing**2).sum(axis=2).T
    if len(varies) == 1:
        return parameters(spectrum[0], timescale[:, 0])
    return parameters(spectrum, timescale.T).assign(mixing=(("l", "field", "component"), mixing))


def parameters(spectrum: Floats, timescale: Floats) -> xr.Dataset:
    """Label the spectrum and the timescales of one variable, or of several."""
    about = {"long_name": "spectrum of the standardised anomalies"}
    return xr.Dataset(
        {
            "spectrum": (("field", "l")[-spectrum.ndim :], spectrum, about),
            "timescale": (("component", "l")[-timescale.ndim :], timescale),
        },
        {"l": ("l", np.arange(spectrum.shape[-1]), {"long_name": "degree"})},
    )


def warn_if_unresolved(share: float, lmax: int) -> None:
    """Warn if the degrees hold too small a `share` of the variance."""
    if share < 0.9:
        checks.warn(
            f"degrees up to {lmax}, all that the grid resolves, hold only {share:.0%} of the "
            "anomalies' variance, and simulations will lack the rest; covariance='empirical' "
            "keeps all of it"
        )


def _products(modes: np.ndarray, layout: Layout) -> Floats:
    """Return the covariances (l, field, field) of coefficients (time, field, mode)."""
    sums = layout.sum_orders(np.einsum("tap,tbp->abp", modes, modes, dtype=float))
    return np.moveaxis(sums / layout.counts / len(modes), -1, 0)


def _under_masks(
    z: xr.DataArray, varies: np.ndarray, linked: np.ndarray
) -> tuple[Layout, Floats, Floats]:
    """Return the covariances of the coefficients and of their changes, from the valid parts."""
    valid = masked(z[0].copy(data=varies * 1.0), "skip")
    windows = [Window(valid.mesh, weights) for weights in valid.values.values]
    layout = Layout(top_degree(valid.mesh, valid.lmax))
    modes = np.empty((*z.shape[:2], layout.size))
    for index, window in enumerate(windows):
        for row, field in zip(
            modes[:, index], masked(z[:, index], "skip").values.values, strict=True
        ):
            level, row[:] = window.split(field, layout.lmax)
            row[0] = math.sqrt(4 * math.pi) * level.real
    leaks = np.empty((len(windows), len(windows), layout.lmax + 1, layout.lmax + 1))
    for a, b in itertools.combinations_with_replacement(range(len(windows)), 2):
        coupled = coupling(windows[a], windows[b], layout.lmax)
        leaks[a, b] = leaks[b, a] = np.vstack([coupled.into_mean, coupled.matrix[1:]])
    seen = (_products(x, layout) for x in (modes, np.diff(modes, axis=0)[linked]))
    square, change = (_unmasked(pseudo, leaks) for pseudo in seen)
    return layout, square, change


def _unmasked(pseudo: Floats, leaks: Floats) -> Floats:
    """Return a spectrum that looks like `pseudo` under the masks.

    A small valid part cannot tell the degrees apart, but any such spectrum gives its
    correlations. Correcting by ratios finds one that is positive, where an inverse would not.
    """
    spectrum = pseudo
    for _ in range(_UNMASKING_STEPS):
        gain = matrices.recolouring(np.einsum("abkl,lab->kab", leaks, spectrum), pseudo)
        spectrum = gain @ spectrum @ gain.mT
    return spectrum


def simulate(
    data: xr.Dataset, like: xr.DataArray, times: Any, seed: int, dtype: np.dtype, **options: Any
) -> list[xr.DataArray]:
    """Return lazy anomalies of each variable, on the grid of `like`."""
    layout, timescale = Layout(data.sizes["l"] - 1), data["timescale"].values
    if "mixing" not in data:
        arguments = data["spectrum"].values, timescale, times, layout.lmax
        return [red_noise(*arguments, grid=like, seed=seed, dtype=dtype, **options)]
    seeds = Stream(seed, "emulator").keys({"component": np.arange(len(timescale))}) >> 1
    noises = [
        expand(
            red_noise(np.ones(tau.size), tau, times, layout.lmax, seed=int(own), **options)
        ).modes
        for tau, own in zip(timescale, seeds, strict=True)
    ]
    fields = []
    for weights in data["mixing"].transpose("field", "component", "l").values:
        mixed: Any = sum(x.data * layout.spread(w) for x, w in zip(noises, weights, strict=True))
        fields.append(synthesise(noises[0].copy(data=mixed.astype(dtype)), layout, like))
    return fields
