"""What a study measures, over which levels, and the table that it gives."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.core.reprs import short
from sphxr.core.sphere import multiplicity
from sphxr.labels import metadata
from sphxr.labels.timeline import Timeline
from sphxr.noise.laws import DegreeRange, Input
from sphxr.random.stream import choose_seed
from sphxr.simulate.ensemble import sample_labels
from sphxr.simulate.problem import InitialValueProblem
from sphxr.theory.superposition import Superposition

_KINDS = {
    "strong": "root-mean-square error",
    "mean": "error of the mean",
    "second_moment": "error of the second moment",
    "max": "root-mean-square maximum error",
    "path": "error of a path",
}

ENOUGH = 10
"""With fewer jumps, a mean square scatters by more than a third of itself."""


@dataclass(frozen=True, eq=False)
class ErrorMeasure:
    """The kind of error, and the members to estimate it from: None for the closed form."""

    kind: str
    function: Callable[[xr.DataArray], object] | None
    labels: np.ndarray | None
    seed: int

    @property
    def power(self) -> int:
        """The power of the norm that this error goes with."""
        return 2 if self.kind in ("second_moment", "weak") else 1

    def check(self, ivp: Superposition) -> None:
        """Refuse an error that this problem does not have."""
        if self.kind == "max" and ivp.dimension != 2:
            raise ValueError(
                f"error='max' is taken on a grid of S^2, but dimension={ivp.dimension}; "
                "use error='strong' or 'path'"
            )
        for source in ivp.inputs:
            if self.kind == "weak" or not math.isinf(source.variance) or ivp.since(source)[0] <= 0:
                continue
            noise, has_mean = source.drive and source.drive.noise, source.has_mean
            if self.kind != "path" and not (self.kind == "mean" and has_mean):
                raise ValueError(
                    f"{noise!r} has no {'mean' if self.kind == 'mean' else 'variance'}, so "
                    f"error={self.kind!r} is not finite; use error='path' or a test function"
                )
            if self.labels is not None and self.labels.size > 1:
                checks.warn(
                    f"{noise!r} has no variance, so an average over members may never "
                    "settle, whatever its standard_error says; use a bounded test function"
                )


def error_measure(error: object, samples: object, seed: int | None) -> ErrorMeasure:
    """Check the arguments that say what to measure, and how."""
    if not callable(error) and (not isinstance(error, str) or error not in _KINDS):
        raise ValueError(
            f"error must be one of {', '.join(map(repr, _KINDS))} or a test function, "
            f"but got {checks.describe(error)}"
        )
    kind, labels = "weak" if callable(error) else str(error), sample_labels(samples)
    if labels is None and kind == "path":
        labels = np.zeros(1, np.int64)
    if labels is None and kind in ("max", "weak"):
        what = "a test function" if kind == "weak" else "error='max'"
        raise ValueError(f"{what} has no closed form; pass samples= for Monte Carlo")
    if labels is not None and kind == "mean" and labels.size < 3:
        raise ValueError(f"error='mean' needs at least 3 samples, but got {labels.size}")
    seed = 0 if labels is None and seed is None else choose_seed(seed)
    return ErrorMeasure(kind, error if callable(error) else None, labels, seed)


@dataclass(frozen=True, eq=False)
class Estimate:
    """Errors (components, levels), and their covariance (components, levels, levels)."""

    error: np.ndarray
    covariance: np.ndarray | None = None
    gain: np.ndarray | float = 1.0
    """For a test function of the norm alone, its error relative to that of the second moment
    in the same members; NaN for any other, as its order depends on its unknown regularity."""
    jumps: np.ndarray | None = None
    """The `jump_counts` behind errors from members, if a noise has jumps."""


def sampled(problem: InitialValueProblem, degrees: DegreeRange) -> Superposition:
    """Return a problem that is studied by runs, which take its forcing as it is."""
    ivp = Superposition.of(problem, degrees, (d for d in problem.drives if d.is_random))
    return ivp if problem.drives and not ivp.inputs else ivp.loaded()


def check_time(line: Timeline) -> None:
    """Refuse anything but one time after the start."""
    if line.labels.size != 1:
        raise ValueError(f"a study is at one time, but got {line.labels.size}")
    if line.elapsed[0] == 0:
        raise ValueError(
            "time must lie after the start; a date needs an initial field with an earlier "
            "time, or give a timedelta. To study the initial field, pass equation=None"
        )


def levels(name: str, values: np.ndarray) -> np.ndarray:
    """Return the values that a study runs over, if they are distinct."""
    if values.ndim > 1 or values.size == 0:
        raise ValueError(f"{name} must list at least one value, but has shape {values.shape}")
    distinct, counts = np.unique(values, return_counts=True)
    if distinct.size < values.size:
        raise ValueError(f"{name} must be distinct, but {distinct[counts > 1][0]} is repeated")
    return np.atleast_1d(values)


def convergence_table(
    ivp: Superposition,
    measure: ErrorMeasure,
    found: Estimate,
    predicted: np.ndarray,
    log_sizes: np.ndarray,
    coords: Mapping[str, tuple[object, ...]],
    **recipe: object,
) -> xr.Dataset:
    """Return the study as a Dataset. The rate is the slope of log error over `log_sizes`."""
    dim = next(iter(coords))
    weights = np.array([_slope_weights(log_sizes, row) for row in found.error])
    rates = [fitted_order(log_sizes, row) for row in found.error]
    covariance = found.covariance
    if covariance is not None and found.jumps is not None:
        covariance, predicted = _under_rare_jumps(measure, covariance, predicted, found.jumps)
    long_name = _KINDS.get(measure.kind, "weak error")
    variables = {
        "error": (("component", dim), found.error, {"long_name": long_name}),
        "rate": ("component", rates, {"long_name": "fitted order", "levels": log_sizes.size}),
        "predicted_rate": ("component", predicted, {"long_name": "order from the theorems"}),
    }
    if covariance is not None:
        variance = np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0)
        spread = np.where(np.isfinite(found.error), np.sqrt(variance), math.nan)
        variables["standard_error"] = (("component", dim), spread, {"long_name": "of the error"})
        gradient = weights / np.where(found.error > 0, found.error, 1.0)
        variance = np.maximum(np.einsum("ci,cij,cj->c", gradient, covariance, gradient), 0)
        about = {"long_name": "of the fitted order"}
        variables["rate_standard_error"] = ("component", np.sqrt(variance), about)
    if measure.labels is not None:
        recipe |= {"seed": measure.seed, "samples": measure.labels.size}
    error = short(measure.function) if measure.kind == "weak" else measure.kind
    study = xr.Dataset(variables, coords, metadata.recorded(error_kind=error, **recipe))
    components = ivp.equation.components
    return (
        study.assign_coords(component=list(components)) if components else study.isel(component=0)
    )


def fitted_order(log_sizes: np.ndarray, errors: np.ndarray) -> float:
    """Return the least-squares slope of the log of the positive errors: NaN for under two."""
    weights = _slope_weights(log_sizes, errors)
    return float(weights @ np.log(np.where(np.abs(weights) > 0, errors, 1.0)))


def _slope_weights(x: np.ndarray, errors: np.ndarray) -> np.ndarray:
    usable = (errors > 0) & np.isfinite(errors) & np.isfinite(x)
    if np.unique(x[usable]).size < 2:
        return np.full(x.size, math.nan)
    centred = np.where(usable, x - x[usable].mean(), 0.0)
    return centred / (centred**2).sum()


def _under_rare_jumps(
    measure: ErrorMeasure, covariance: np.ndarray, predicted: np.ndarray, jumps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Take back the standard errors and the orders that too few jumps stand behind."""
    assert measure.labels is not None
    members = measure.labels.size
    is_unsure = members * jumps < ENOUGH
    if members > 1 and is_unsure.any():
        fewest = jumps[is_unsure].min()
        checks.warn(
            f"jumps are so rare that an error rests on about {members * fewest:.2g} of them in "
            f"all {members} members. It is likely too small, and its standard_error is NaN; it "
            f"takes {ENOUGH / max(fewest, 1e-99):,.0f} samples or more. The closed forms need none"
        )
    # A path's norm or maximum follows the mean square only if it has jumps of its own, and a
    # single path, which has no standard error to show its scatter, needs many.
    least = 3 * ENOUGH if members == 1 else {"path": 0.5, "max": ENOUGH}.get(measure.kind, 0)
    is_typical = ~(jumps < least)
    return (
        np.where(is_unsure[:, :, None] | is_unsure[:, None, :], math.nan, covariance),
        np.where((is_typical & ~is_unsure).all(axis=1), predicted, math.nan),
    )


def jump_rate(source: Input) -> float:
    """Return the rate of equal jumps with this input's kurtosis: inf if it has no jumps."""
    drive = source.drive
    return drive.jump_rate() if drive and drive.jump_rate and source.variance else math.inf


def jump_counts(ivp: Superposition, errors: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Return the squared mean of each squared error over its variance due to jumps.

    An error is made by the few jumps that its degrees still remember. Members without one are far
    below the mean square, and their scatter says nothing of the rare member that has one.

    Each level gives what the inputs' variances and their means add to the squared error, as
    (inputs, degrees, components). The result is (components, levels), and NaN if not known.
    """
    scatter = np.zeros((ivp.width, len(errors)))
    with np.errstate(all="ignore"):
        for index, source in enumerate(ivp.inputs):
            rate, since = jump_rate(source), ivp.since(source)[0]
            if rate == math.inf or since <= 0:
                continue
            together = source.is_local or source.is_shared
            for level, (variances, means) in enumerate(errors):
                l = np.arange(variances.shape[1], dtype=np.float64)
                remembered = rate / np.maximum(ivp.decay_rates(l), 1 / since)
                shares = variances[index] / (variances + means).sum(axis=(0, 1))
                if together:
                    scatter[:, level] += (remembered**-0.5 @ shares) ** 2
                else:
                    scatter[:, level] += (
                        1 / (remembered * multiplicity(l, ivp.dimension)) @ shares**2
                    )
        return 1 / scatter
