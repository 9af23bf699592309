"""Fitting a dynamic emulator: its `InverseModel`, and the two timescales of its local part.

The operator is a ridge regression that shrinks towards red noise, and may follow the year.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from sphxr.core import Floats
from sphxr.inference.emulator import anomalies, forced
from sphxr.inference.emulator.record import Step
from sphxr.inference.emulator.systems import InverseModel

MOST_PATTERNS = 20
_FOLDS, _MOST_STARTS = 5, 2000
_NEVER = 1e12  # a penalty that leaves nothing of a term
_SLOW_SHARES = np.array([0, 0.01, 0.02, 0.035, 0.05, 0.07, 0.1, *np.arange(0.15, 0.91, 0.05)])


@dataclass(frozen=True)
class _Choice:
    """The settings that cross-validation chooses. A penalty counts as so many steps of data."""

    patterns: int
    memory: float
    """The shorter one, in steps. The other is four times as long."""
    own: float
    """The penalty on a pattern's response to itself and to its own past."""
    cross: float
    """That on its response to another of middling strength. Weaker ones get more."""
    seasons: float
    """How many times higher both are for the annual harmonic."""


@dataclass(frozen=True, eq=False)
class PatternSeries:
    """The weights of the leading patterns in a record, each of unit variance."""

    values: Floats
    """(member, time, pattern), with NaN where a map is absent."""
    phases: Floats
    """(member, time): the time of year."""
    parts: int
    """Of the year: one, unless the fit is seasonal."""
    strengths: Floats
    """Each pattern's share of the variance."""
    lagged: Floats
    """Each pattern's correlation over one step, as red noise."""


class _Regression:
    """The regression of each step on the state before it, for one length of memory."""

    def __init__(self, weights: PatternSeries, memory: float, leads: int) -> None:
        from scipy.signal import lfilter

        # Absent maps after each run keep a forecast from reaching the next run.
        padded = np.pad(weights.values, ((0, 0), (0, leads), (0, 0)), constant_values=np.nan)
        self.weights, self.leads, self.kept = weights, leads, np.exp(-1 / memory / np.array([1, 4]))
        filled, count = np.nan_to_num(padded), padded.shape[-1]
        means = [lfilter([1 - a], [1, -a], filled, axis=1) for a in self.kept]
        self.values = padded.reshape(-1, count)
        self.states = np.stack([filled, *means], axis=2).reshape(-1, 3, count)
        phases = np.pad(weights.phases, ((0, 0), (0, leads))).ravel()
        self.waves = forced.waves(phases, min(weights.parts, 3))
        self.starts = np.flatnonzero(np.isfinite(self.values[:-1, 0] + self.values[1:, 0]))
        self.scale = np.mean(self.states[self.starts] ** 2, axis=0)
        self.folds = np.array_split(self.starts, _FOLDS)
        news = self.values[1:] - weights.lagged * self.values[:-1]
        terms = [self.terms(self.states[fold], fold + 1) for fold in self.folds]
        self.squares = np.array([x.T @ x for x in terms])
        self.products = np.array([x.T @ news[i] for x, i in zip(terms, self.folds, strict=True)])

    def terms(self, states: Floats, times: np.ndarray) -> Floats:
        """Return each wave at `times`, times each entry of the states before."""
        terms = self.waves[times, :, None, None] * states[:, None]
        return terms.reshape(len(states), math.prod(terms.shape[1:]))

    def solve(self, choice: _Choice, without: int | None = None) -> Floats:
        """Return what each pattern adds to red noise (pattern, term), maybe `without` a fold."""
        count, (_, waves) = choice.patterns, self.waves.shape
        used = np.arange(self.squares.shape[1]).reshape(waves, 3, -1)[..., :count].ravel()
        folds = np.arange(_FOLDS) != without
        squares = self.squares[folds].sum(axis=0)[np.ix_(used, used)]
        products = self.products[folds].sum(axis=0)[used, :count].T
        strengths = self.weights.strengths + 1e-12
        cross = choice.cross * np.exp(np.log(strengths[:10]).mean()) / strengths[:count]
        penalty = np.where(np.eye(count), choice.own, cross)[:, None, None]
        seasons = np.array([1, choice.seasons, choice.seasons])[:waves, None, None]
        penalty = (penalty * seasons * self.scale[:, :count]).reshape(count, -1, 1)
        return np.linalg.solve(squares + penalty * np.eye(used.size), products[..., None])[..., 0]

    def gains(self, choice: _Choice) -> Floats:
        """Return, for each fold, the share of the variance by which forecasts beat red noise's."""
        count, gains, leads = choice.patterns, np.zeros(_FOLDS), np.arange(self.leads)[:, None]
        lagged, kept = self.weights.lagged[:count], np.append(0, self.kept)[:, None]
        for index, fold in enumerate(self.folds):
            starts = fold[:: 1 + self.starts.size // _MOST_STARTS]
            effects, states = self.solve(choice, index).T, self.states[starts, :, :count]
            red = lagged ** (leads[..., None] + 1) * states[:, 0]
            times, found = starts + leads + 1, np.empty(red.shape)
            for ahead, time in zip(found, times, strict=True):
                ahead[:] = lagged * states[:, 0] + self.terms(states, time) @ effects
                states = kept * states + (1 - kept) * ahead[:, None]
            better = (red - found) * (red + found - 2 * self.values[times, :count])
            gain = better[np.isin(times - 1, fold)].sum(axis=0) @ self.weights.strengths[:count]
            gains[index] = gain / max(starts.size, 1) / self.leads
        return gains


def _choose(weights: PatternSeries, least: int) -> tuple[_Choice, _Regression]:
    """Change one setting at a time, for as long as held-out forecasts gain by it."""
    times, maps = weights.values.shape[1], int(np.isfinite(weights.values[..., 0]).sum())
    most = max(least, min(weights.strengths.size, maps // 50))  # a short record has chance ones
    ladders: dict[str, list[float]] = {
        "cross": [_NEVER, 3000, 1000, 300, 100, 30, 3, 0.1],
        "own": [1000, 100, 10, 0.1],
        "memory": [memory for memory in (3, 1.5, 6, 12, 24) if memory <= max(1.5, times / 32)],
        "seasons": [_NEVER] if weights.parts == 1 else [_NEVER, 5, 1],
        "patterns": sorted({max(least, min(count, most)) for count in (2, 4, 7, 10, 15, 20)}),
    }
    leads = int(np.clip(min(maps // 80, times // 4), 2, 36))
    regression = functools.cache(lambda memory: _Regression(weights, memory, leads))
    gains = functools.cache(lambda choice: regression(choice.memory).gains(choice))
    best = _Choice(max(least, min(10, most)), ladders["memory"][0], 100, 1000, _NEVER)
    for name in [*ladders] * 2:
        options = [replace(best, **{name: value}) for value in ladders[name]]  # type: ignore[arg-type]
        scores = np.array([gains(option).mean() for option in options])
        # Each ladder begins with the usual choice, and another size or memory must do better.
        margin = abs(scores.max()) * (0.03 if name in ("memory", "patterns") else 1e-3)
        if name == "patterns":  # left to itself, a pattern does as well in the local part
            margin += 5e-4
            scores -= [gains(replace(option, cross=_NEVER)).mean() for option in options]
        best = options[np.argmax(scores >= scores.max() - margin)]
    if gains(best).mean() <= gains(best).std(ddof=1) / math.sqrt(_FOLDS):  # it may be chance
        best = replace(best, patterns=least, own=_NEVER, cross=_NEVER)
    return best, regression(best.memory)


def fit(weights: PatternSeries, least: int, step: Step) -> xr.Dataset:
    """Return the parameters of an inverse model of at `least` so many patterns."""
    (choice, regression), parts = _choose(weights, least), weights.parts
    count, starts, memories = choice.patterns, regression.starts, choice.memory * np.array([1, 4])
    effects, red = regression.solve(choice), weights.lagged[:count, None] * np.eye(count, 3 * count)
    states = regression.states[starts, :, :count]
    errors = regression.values[starts + 1, :count] - weights.lagged[:count] * states[:, 0]
    errors -= regression.terms(states, starts + 1) @ effects.T
    noise = np.tile(errors.T @ errors / len(errors) + 1e-6 * np.eye(count), (parts, 1, 1))
    waves = forced.waves((np.arange(parts) + 0.5) / parts, regression.waves.shape[1])
    effects = np.einsum("sw,pwk->spk", waves, effects.reshape(count, -1, 3 * count))
    # Nothing may last longer than half the record, so the model is stable.
    slowest = math.exp(-2 / max(weights.values.shape[1], 16))
    model = functools.partial(InverseModel, memories=memories, step=step)
    while not model(red + effects, noise).growth() <= slowest:
        effects *= 0.95
    # The weights must have unit variance in every season, for each place to have its `std`.
    for _ in range(20):
        gain = anomalies.power(model(red + effects, noise).covariances(), -0.5)
        noise = gain @ noise @ gain
    variance = model(red + effects, noise).covariances().mean(axis=0)
    gain, back = anomalies.power(variance, -0.5), np.kron(np.eye(3), anomalies.power(variance, 0.5))
    data, dims = xr.Dataset(), ("operator_part", "global_pattern")
    data["operator"] = (*dims, "state"), gain @ (red + effects) @ back
    data["noise_covariance"] = (*dims, "other_pattern"), gain @ noise @ gain
    data["memories"] = "memory", memories.astype(float)
    return data.assign_attrs(ridge=[choice.own, choice.cross, choice.seasons])


def is_sound(data: xr.Dataset) -> bool:
    """Tell whether the parameters in a file make a stable model of its global patterns."""
    arrays, count = [data["operator"], data["noise_covariance"]], data.attrs["global_patterns"]
    fits = [x.shape[1:] for x in arrays] == [(count, 3 * count), (count, count)]
    return fits and all(np.isfinite(x).all() for x in arrays) and InverseModel.of(data).growth() < 1


def describe(data: xr.Dataset) -> str:
    """Return the settings that the fit chose, in words."""
    own, cross, seasons = data.attrs["ridge"]
    short, long = data["memories"].values
    about = [f"memories of {short:g} and {long:g} steps, ridge {own:g}"] if own < _NEVER else []
    about += [f"coupled with ridge {cross:g}" if cross < _NEVER else "uncoupled"]
    about += ["dynamics by season"] if max(own, seasons) < _NEVER else []
    if (data["slow_share"] > 0).any():
        steps = data.attrs["slow_timescale"] / data.attrs["time_step"]
        about += [f"a slow local memory of {steps:.3g} steps"]
    return ", ".join(about)


def _allan(lagged: Floats | float, scales: Floats) -> Floats:
    """Return the mean square difference of red noise's successive means over `scales` steps."""
    kept = lagged**scales
    total = 2 * scales * (1 - lagged**2) - 2 * lagged * (1 - kept) * (3 - kept)
    return total / (scales * (1 - lagged)) ** 2


def slow_part(
    z: np.ndarray,
    series: Floats,
    patterns: Floats,
    slots: np.ndarray,
    lagged: Floats,
    areas: Floats,
    places: Floats,
) -> tuple[Floats, Floats, float]:
    """Split the local part, z less its global `patterns` with their `series`, into fast and slow.

    The split keeps each column's correlation over one step, `lagged`, and fits the variances of
    its longer means. `slots` number the maps, with a leap between runs. Return the slow share and
    the fast part's correlation at each column, and the slow timescale in steps.
    """
    lengths = (2**k for k in range(int(math.log2(len(z) / 6)) + 1))
    windows = {k: np.arange(0, len(z) - 2 * k + 1, max(1, k // 2)) for k in lengths}
    windows = {k: at[slots[at + 2 * k - 1] - slots[at] == 2 * k - 1] for k, at in windows.items()}
    windows = {k: at for k, at in windows.items() if at.size >= 12}
    if len(windows) < 3:
        return np.zeros(lagged.size), lagged, 1.0
    found, width = np.empty((len(windows), lagged.size)), max(16, 2**19 // len(z))
    for columns in (slice(first, first + width) for first in range(0, lagged.size, width)):
        local = z[:, columns] - series @ patterns[columns].T
        sums = np.cumsum(np.pad(local, ((1, 0), (0, 0))), axis=0)
        for row, (k, at) in zip(found, windows.items(), strict=True):
            row[columns] = np.mean((sums[at + 2 * k] - 2 * sums[at + k] + sums[at]) ** 2, 0) / k**2
    scales = np.array([*windows], float)[:, None]
    # The excess over a place's own red noise is averaged, so that unlike neighbours add none.
    excess = (found / _allan(lagged, scales)).reshape(len(scales), *areas.shape)
    smoothers = (anomalies.smoother(own, places) for own in areas)
    excess = np.hstack([[smooth(x) for x in excess[:, i]] for i, smooth in enumerate(smoothers)])
    wanted = (excess + 1e-30) / (excess[0] + 1e-30) * _allan(lagged, scales) / (2 - 2 * lagged)
    trust = 1 / (2 * scales[:, 0] / len(z) + 1 / 50)  # no model is right to better than 1/√50

    def errors(timescale: float, at: np.ndarray | slice) -> tuple[Floats, Floats]:
        slow, shares = math.exp(-1 / timescale), _SLOW_SHARES[:, None]
        fast = np.clip((lagged[at] - shares * slow) / (1 - shares), 1e-9, 1 - 1e-5)
        misfit = 100 * trust[0] * (shares * slow + (1 - shares) * fast - lagged[at]) ** 2
        for row, share, own in zip(misfit, _SLOW_SHARES, fast, strict=True):
            model = (1 - share) * _allan(own, scales) + share * _allan(slow, scales)
            row += trust @ np.log(model / model[0] / wanted[:, at]) ** 2
        return misfit, fast

    some = anomalies.spread_evenly(areas.ravel())
    timescales = np.geomspace(4, scales.max(), 2 * len(scales) - 5)
    tried = np.array([errors(timescale, some)[0] for timescale in timescales])
    gains = np.mean(tried[:, 0] - tried.min(axis=1), axis=1)
    if gains.max() < 4:  # one place's χ² would hardly tell the two apart
        return np.zeros(lagged.size), lagged, 1.0
    misfit, fast = errors(timescale := float(timescales[gains.argmax()]), slice(None))
    best = misfit.argmin(axis=0)
    return _SLOW_SHARES[best], fast[best, np.arange(best.size)], timescale
