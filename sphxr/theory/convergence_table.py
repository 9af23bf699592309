"""The levels of a convergence study, its fitted order and its result."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.core.reprs import short
from sphxr.labels import metadata
from sphxr.labels.timeline import Timeline
from sphxr.theory.error_measure import ErrorMeasure
from sphxr.theory.initial_value_problem import InitialValueProblem
from sphxr.theory.jump_counts import ENOUGH
from sphxr.theory.monte_carlo import Estimate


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
    ivp: InitialValueProblem,
    measure: ErrorMeasure,
    found: Estimate,
    predicted: np.ndarray,
    jumps: np.ndarray | None,
    log_sizes: np.ndarray,
    coords: dict[str, Any],
    **recipe: Any,
) -> xr.Dataset:
    """Return the study as a Dataset. The rate is the slope of log error over `log_sizes`."""
    dim = next(iter(coords))
    weights = np.array([_slope_weights(log_sizes, row) for row in found.error])
    rates = [fitted_order(log_sizes, row) for row in found.error]
    covariance = found.covariance
    if covariance is not None and jumps is not None:
        covariance, predicted = _under_rare_jumps(measure, covariance, predicted, jumps)
    variables = {
        "error": (("component", dim), found.error, {"long_name": measure.long_name}),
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
