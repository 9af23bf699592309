"""Means and spectra of flat NumPy fields, from their valid values alone."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sphxr.core import Floats
from sphxr.core.layout import Layout
from sphxr.grids.mesh import Mesh
from sphxr.operators import bands
from sphxr.operators.coupling import Window, cell_areas, coupling, tapered
from sphxr.transforms import engines

_SHARP_DEGREES = 16  # below this, a taper costs more area than it saves in leaks


def means(values: np.ndarray, mesh: Mesh, threads: int) -> np.ndarray:
    """Return the mean of each field's valid values by area, or NaN if it has none."""
    areas, found = cell_areas(mesh), []
    for field in values:
        valid = ~np.isnan(field)
        if valid.all() and mesh.lmax is not None:
            found.append(_analysed(field, mesh, Layout(0))[0] / math.sqrt(4 * np.pi))
        else:
            found.append(np.average(field[valid], weights=areas[valid]) if valid.any() else np.nan)
    return np.array(found)


def _analysed(field: np.ndarray, mesh: Mesh, layout: Layout) -> np.ndarray:
    """Return the coefficients of a flat field without gaps, as they are without a mask."""
    values = mesh.from_standard(field.reshape(mesh.to_standard(mesh.areas()).shape))
    return engines.analyse(
        values[None], engines.for_analysis("auto", layout, mesh), layout, mesh, 1
    )[0]


def spectrum_dtype(arrays: Any) -> np.dtype:
    """Return the dtype of the spectrum of one array, or of the cross-spectrum of two."""
    dtype = np.result_type(*(array.dtype for array in arrays))
    return np.finfo(dtype).dtype if len(arrays) == 1 else dtype


def spectra(
    *blocks: np.ndarray, meshes: list[Mesh], weights: list[Any], top: int, edges: bands.Edges
) -> np.ndarray:
    """Return the spectra in bands of a block of fields, or the cross-spectra of two."""
    lead = np.broadcast_shapes(*(block.shape[:-1] for block in blocks))
    result = np.empty((*lead, len(edges) - 1), spectrum_dtype(blocks))
    windows: list[Any] = [None] * len(blocks)
    for index in np.ndindex(lead):
        fields = [np.broadcast_to(block, (*lead, block.shape[-1]))[index] for block in blocks]
        for i, field in enumerate(fields):
            found = ~np.isnan(field) * (1.0 if weights[i] is None else weights[i])
            if windows[i] is None or not np.array_equal(found, windows[i].weights):
                windows[i] = _window(meshes[i], found)
        if all(w.mesh.lmax is not None and np.ptp(w.weights) == 0 for w in windows):
            layout = Layout(edges[-1] - 1)
            modes = [_analysed(f, w.mesh, layout) for f, w in zip(fields, windows, strict=True)]
            spectrum = bands.band_means(_product(modes, layout), edges)
        else:
            spectrum = _corrected(fields, windows, top, edges)
        result[index] = spectrum if result.dtype.kind == "c" else spectrum.real
    return result


def _window(mesh: Mesh, weights: Floats) -> Window:
    if not weights.any():
        raise ValueError(
            "a field has no valid value at all, so it has no spectrum; "
            "drop such fields first, for example with .dropna(dim, how='all')"
        )
    return Window(mesh, weights)


def _product(modes: Sequence[np.ndarray], layout: Layout) -> np.ndarray:
    return layout.sum_orders(modes[0] * modes[-1].conj()) / layout.counts


def _corrected(
    fields: list[np.ndarray], windows: list[Window], top: int, edges: bands.Edges
) -> np.ndarray:
    """Take the low bands from the masks as they are, and the high ones from their tapers."""
    rows = bands.estimator(coupling(windows[0], windows[-1], top), edges)
    spectrum = (rows * _pseudo_spectrum(fields, windows, top)).sum(axis=1)
    high = tuple(edge for edge in edges if edge >= _SHARP_DEGREES)
    if len(high) > 1 and (soft := [tapered(window, top) for window in windows]) != windows:
        found = bands.find_estimator(coupling(soft[0], soft[-1], top), high)
        if found is not None:
            spectrum[-len(found) :] = (found * _pseudo_spectrum(fields, soft, top)).sum(axis=1)
    return spectrum


def _pseudo_spectrum(fields: list[np.ndarray], windows: list[Window], top: int) -> np.ndarray:
    pairs = (window.split(field, top) for field, window in zip(fields, windows, strict=True))
    levels, modes = zip(*pairs, strict=True)
    pseudo = _product(modes, Layout(top))
    pseudo[0] = 4 * np.pi * levels[0] * np.conj(levels[-1])
    return pseudo
