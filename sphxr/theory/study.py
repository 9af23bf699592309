"""What the two convergence studies share: their arguments, the fit and the result."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.core.reprs import short
from sphxr.noise.amplitudes import rates_of
from sphxr.random.stream import choose_seed
from sphxr.simulate import metadata
from sphxr.simulate.ensemble import sample_labels
from sphxr.simulate.timeline import Timeline
from sphxr.theory.monte_carlo import Estimate
from sphxr.theory.problem import Problem

_KINDS = {
    "strong": "root-mean-square error",
    "mean": "error of the mean",
    "second_moment": "error of the second moment",
    "max": "root-mean-square maximum error",
    "path": "error of a path",
}


@dataclass(frozen=True, eq=False)
class Measure:
    """The kind of error, and the members to estimate it from: None for the closed form."""

    kind: str
    function: Any
    labels: np.ndarray | None
    seed: int

    def check(self, problem: Problem) -> None:
        """Refuse an error that this problem does not have."""
        if self.kind == "max" and problem.dimension != 2:
            raise ValueError(
                f"error='max' is taken on a grid of S^2, but dimension={problem.dimension}; "
                "use error='strong' or 'path'"
            )
        if self.kind in ("path", "weak"):
            return
        for part in problem.parts:
            if not math.isinf(part.variance) or problem.since(part)[0] <= 0:
                continue
            if self.kind != "mean" or math.isnan(rates_of(part.term)[0]):  # type: ignore[arg-type]
                raise ValueError(
                    f"{part.term!r} has no {'mean' if self.kind == 'mean' else 'variance'}, so "
                    f"error={self.kind!r} is not finite; use error='path' or a test function"
                )


def measure(error: Any, samples: Any, seed: Any) -> Measure:
    """Check the arguments that say what to measure, and how."""
    if not callable(error) and (not isinstance(error, str) or error not in _KINDS):
        raise ValueError(
            f"error must be one of {', '.join(map(repr, _KINDS))} or a test function, "
            f"but got {checks.describe(error)}"
        )
    kind, labels = "weak" if callable(error) else error, sample_labels(samples)
    if labels is None and kind == "path":
        labels = np.zeros(1, np.int64)
    if labels is None and kind in ("max", "weak"):
        what = "a test function" if kind == "weak" else "error='max'"
        raise ValueError(f"{what} has no closed form; pass samples= for Monte Carlo")
    if labels is not None and kind == "mean" and labels.size < 3:
        raise ValueError(f"error='mean' needs at least 3 samples, but got {labels.size}")
    seed = 0 if labels is None and seed is None else choose_seed(seed)
    return Measure(kind, error, labels, seed)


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


def result(
    problem: Problem,
    how: Measure,
    found: Estimate,
    predicted: np.ndarray,
    log_sizes: np.ndarray,
    coords: dict[str, Any],
    **recipe: Any,
) -> xr.Dataset:
    """Return the study as a Dataset. The rate is the slope of log error over `log_sizes`."""
    dim = next(iter(coords))
    usable = (found.error > 0) & np.isfinite(found.error) & np.isfinite(log_sizes)
    safe = np.where(usable, found.error, 1.0)
    weights = np.array([_slope_weights(log_sizes, row) for row in usable])
    name = _KINDS.get(how.kind, "weak error")
    variables = {
        "error": (("component", dim), found.error, {"long_name": name}),
        "rate": ("component", (weights * np.log(safe)).sum(axis=1), {"long_name": "fitted order"}),
        "predicted_rate": ("component", predicted, {"long_name": "order from the theorems"}),
    }
    if found.covariance is not None:
        variance = np.maximum(np.diagonal(found.covariance, axis1=-2, axis2=-1), 0)
        spread = np.where(np.isfinite(found.error), np.sqrt(variance), math.nan)
        variables["standard_error"] = (("component", dim), spread, {"long_name": "of the error"})
        gradient = weights / safe
        variance = np.maximum(np.einsum("ci,cij,cj->c", gradient, found.covariance, gradient), 0)
        about = {"long_name": "of the fitted order"}
        variables["rate_standard_error"] = ("component", np.sqrt(variance), about)
    if how.labels is not None:
        recipe |= {"seed": how.seed, "samples": how.labels.size}
    error = how.kind if how.kind in _KINDS else short(how.function)
    study = xr.Dataset(variables, coords, metadata.recorded(error_kind=error, **recipe))
    components = problem.equation.components
    return (
        study.assign_coords(component=list(components)) if components else study.isel(component=0)
    )


def _slope_weights(x: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Return w such that Σ w y is the least-squares slope of the usable points."""
    if np.unique(x[usable]).size < 2:
        return np.full(x.size, math.nan)
    centred = np.where(usable, x - x[usable].mean(), 0.0)
    return centred / (centred**2).sum()
