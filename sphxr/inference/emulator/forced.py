"""The part of a series that is no weather: each place's response to seasons and predictors.

One least-squares fit finds all the terms together. Its residuals, divided by a spread that may
follow the year, are the anomalies z.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from sphxr.core import Floats, checks
from sphxr.inference.emulator import predictors, seasons
from sphxr.inference.emulator.record import MIN_TIMES, doubles

LEAST_VALID = 0.9
"""The share of the times at which a place needs a value. Gaps weaken its correlations."""
_COLLINEAR = 1e-3  # the least share of a term, in norm, that the others must leave unexplained
_BLOCK_VALUES = 2**19


def terms(data: xr.Dataset, phases: Floats, values: Floats) -> Floats:
    """Return the terms along a last axis, the constant first, for predictors (..., time, n)."""
    mean, response = (
        seasons.waves(phases, int(data.attrs.get(key, 1)))
        for key in ("mean_waves", "response_waves")
    )
    centred = values - data["predictor_mean"].values if values.shape[-1] else values
    products = (centred[..., None] * response[:, None]).reshape(*values.shape[:-1], -1)
    return np.concatenate(
        [np.broadcast_to(mean, (*values.shape[:-1], mean.shape[1])), products], -1
    )


@dataclass(frozen=True, eq=False)
class Design:
    """The terms at the maps of a record, as `basis` @ `triangle`, and the seasons of those maps."""

    basis: Floats
    triangle: Floats
    phases: Floats
    parts: int
    spread_waves: int

    @classmethod
    def of(cls, data: xr.Dataset, phases: Floats, values: Floats) -> Design:
        """Return the design, or say why these maps cannot determine it."""
        matrix, each = terms(data, phases, values), data.attrs["response_waves"]
        maps, count = matrix.shape
        if maps < count + MIN_TIMES - 1:
            raise ValueError(
                f"the record is too short: a fit of {count} terms needs at least "
                f"{count + MIN_TIMES - 1} times, but there are {maps}; use fewer predictors, "
                "or more times or runs"
            )
        basis, triangle = np.linalg.qr(matrix)
        is_lost = np.abs(triangle.diagonal()) <= _COLLINEAR * np.linalg.norm(matrix, axis=0)
        if is_lost.any():
            names = predictors.names(data)
            index = (is_lost.argmax() - data.attrs["mean_waves"]) // each
            others = ["a constant" if each == 1 else "the seasons", *map(repr, names[:index])]
            raise ValueError(
                f"the predictor {names[index]!r} is collinear with {' and '.join(others)} over "
                "these times, so its effect cannot be told apart; leave it out"
            )
        return cls(basis, triangle, phases, seasons.PARTS[data.attrs["season"]], each)


@dataclass(frozen=True, eq=False)
class Regression:
    """Arrays that end in (variable, place). Places that were left out have a NaN `response`."""

    response: Floats
    """The map of each term."""
    spread: Floats
    """The root mean square of the residuals, in each part of the year."""
    anomalies: np.ndarray
    """z at each map, in single precision: of mean square 1, or else 0, and 0 in the gaps."""
    change: Floats
    """The mean square change of z between successive times."""

    def maps(self, inflation: Floats, dims: tuple[Any, ...], shape: tuple[int, ...]) -> xr.Dataset:
        """Return the maps that an emulator keeps, with the variances raised by `inflation`."""
        response = self.response.reshape(-1, *shape)
        spread = (self.spread * np.sqrt(inflation)).reshape(-1, *shape)
        spread[:, np.isnan(response[0])] = np.nan
        maps = {"mean": (dims, response[0]), "std": (dims, np.sqrt(np.mean(spread**2, axis=0)))}
        if len(response) > 1:
            maps["response"] = ("term", *dims), response[1:]
        if len(spread) > 1:
            maps["seasonal_std"] = ("part_of_year", *dims), spread
        return xr.Dataset(maps)


def warn_of_own_mean(fit: Regression, design: Design, areas: Floats, first: int) -> None:
    """Warn if the predictors, whose terms begin at `first`, have taken the area mean's weather."""
    shares = seasons.shares(design.phases, design.parts)
    for index, weights in enumerate(areas):
        spread = fit.spread[:, index] * weights
        left = np.sum(shares * (fit.anomalies[:, index] @ spread.T.astype(np.float32)), axis=1)
        taken = (design.triangle @ (np.nan_to_num(fit.response[:, index]) @ weights))[first:]
        # Independent places would give the mean this variance, and real weather gives it more.
        least = np.mean(spread**2, axis=0).sum()
        if np.mean(left**2) < 0.1 * least and taken @ taken / len(left) > least:
            checks.warn(
                "the predictors explain all of the data's area mean, even its weather, which every "
                "member will then repeat; if one is that mean, smooth it first, as with .rolling"
            )
            return


def regress(
    series: list[np.ndarray], present: np.ndarray, design: Design, linked: np.ndarray
) -> Regression:
    """Fit variables (member, time, place) at the maps `present`, a block of places at a time."""
    (maps, count), places = design.basis.shape, series[0].shape[-1]
    shape = len(series), places
    response, spread = np.empty((count, *shape)), np.empty((design.parts, *shape))
    anomalies, change = np.empty((maps, *shape), np.float32), np.empty(shape)
    step = max(16, _BLOCK_VALUES // maps)
    for index, values in enumerate(series):
        for first in range(0, places, step):
            at = ..., index, slice(first, first + step)
            response[at], residuals = _fit(doubles(values[..., at[-1]][present]), design)
            spread[at], z = _standardise(residuals, np.abs(response[at][0]), design)
            change[at] = _mean_square(np.diff(z, axis=0)[linked])
            z[np.isnan(z)] = 0
            anomalies[at] = z / np.sqrt(_mean_square(z) + 1e-300)
    return Regression(response, spread, anomalies, change)


def _fit(values: Floats, design: Design) -> tuple[Floats, Floats]:
    """Return the coefficients and the residuals of columns, which may have gaps."""
    basis, valid = design.basis, ~np.isnan(values)
    weights, counts = basis.T @ np.where(valid, values, 0), valid.sum(axis=0)
    weights[:, counts < LEAST_VALID * len(values)] = np.nan
    for column in np.flatnonzero((counts < len(values)) & ~np.isnan(weights[0])):
        unseen = basis[~valid[:, column]]
        sizes, axes = np.linalg.eigh(np.eye(basis.shape[1]) - unseen.T @ unseen)
        # Gaps that hide most of a term, as in every January, leave the place undetermined.
        weights[:, column] = (
            axes @ (weights[:, column] @ axes / sizes) if sizes[0] > 0.1 else np.nan
        )
    return np.linalg.inv(design.triangle) @ weights, values - basis @ weights


def _standardise(residuals: Floats, size: Floats, design: Design) -> tuple[Floats, Floats]:
    """Return the spread in each part of the year, and z, which is NaN where nothing varies."""
    parts = design.parts
    part = (design.phases * parts).astype(int)
    own = np.sqrt([_mean_square(residuals[part == index]) for index in range(parts)])
    varies = own > 1e-12 * (size + own.max(axis=0))  # less is the rounding of a constant
    waves = seasons.waves((np.arange(parts) + 0.5) / parts, design.spread_waves)
    spread = np.maximum(waves @ np.linalg.pinv(waves) @ own, own / 2) * varies
    at_maps = seasons.shares(design.phases, parts) @ spread
    z = residuals / np.where(varies[part], at_maps, np.nan)
    scale = np.sqrt(_mean_square(z))
    return spread * scale, z / scale


def _mean_square(values: Floats) -> Floats:
    """Return the mean square of each column's valid values, or 0 if it has none."""
    gaps = np.isnan(values)
    values = np.where(gaps, 0, values) if gaps.any() else values
    return np.asarray(np.einsum("ij,ij->j", values, values) / (~gaps).sum(axis=0).clip(1))


def combined(weights: Floats, maps: Floats, like: xr.DataArray) -> Any:
    """Return sums of maps, by weights (time, member, map), lazily and in the blocks of `like`."""
    if len(maps) == 1:  # the same at all times
        return maps[0].astype(like.dtype)
    weights = weights if "sample" in like.dims else weights[:, 0]
    lead = weights.ndim - 1
    # Each block makes its own sums. Shared between members, they would all wait in memory.
    blocks = da.from_array(weights, (*like.data.chunks[:1], *(-1,) * lead))
    chunks = (*like.data.chunks[:lead], (len(maps),))
    if weights.shape[:lead] == like.shape[:lead]:
        blocks = blocks.rechunk(chunks)
    else:
        blocks = da.broadcast_to(blocks, (*like.shape[:lead], len(maps)), chunks)
    axes = tuple(range(like.ndim))
    return da.blockwise(
        _combine,
        axes,
        *(blocks, (*axes[:lead], -1), da.from_array(maps, -1), (-1, *axes[lead:])),
        *(like.dtype.str, None),
        concatenate=True,
        meta=np.empty((0,) * like.ndim, like.dtype),
    )


def _combine(weights: Floats, maps: Floats, dtype: str) -> np.ndarray:
    distinct, index = np.unique(weights.reshape(-1, len(maps)), axis=0, return_inverse=True)
    # One at a time and without BLAS, so that the rounding does not depend on the block.
    sums = np.array([np.einsum("k,k...->...", row, maps) for row in distinct], dtype)
    return sums[index.reshape(weights.shape[:-1])]
