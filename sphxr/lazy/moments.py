"""The mean, standard deviation and extremes of values that come in parts.

Parts are joined as in Chan, Golub and LeVeque, *Algorithms for computing the sample variance*
(1983): squares are summed about each part's own mean, so a large mean costs no digits.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

NAMES = ("mean", "std", "min", "max")


class Summary(NamedTuple):
    """What is kept of some values, NaN aside. Sums are in double precision."""

    number: Any
    total: np.ndarray
    squares: np.ndarray
    low: np.ndarray
    high: np.ndarray


# Where there are no values, or infinite ones, NaN is the answer.
@np.errstate(invalid="ignore", divide="ignore")
def summarise(values: np.ndarray, axes: tuple[int, ...]) -> Summary:
    """Return the summary of `values` along `axes`."""
    if np.ma.isMaskedArray(values):
        values = np.where(np.ma.getmaskarray(values), np.nan, np.ma.getdata(values))
    double = np.result_type(values.dtype, np.float64)
    number: Any = math.prod(values.shape[axis] for axis in axes)
    valid: Any = True
    total = values.sum(axes, double)
    if np.isnan(total).any():
        valid = ~np.isnan(values)
        number, total = valid.sum(axes), values.sum(axes, double, where=valid)
    deviations = values - np.expand_dims(total / number, axes)
    squares = _squared(deviations).sum(axes, where=valid)
    return Summary(
        number, total, squares, np.fmin.reduce(values, axes), np.fmax.reduce(values, axes)
    )


@np.errstate(invalid="ignore")
def join(a: Summary, b: Summary) -> Summary:
    """Return the summary of two parts together."""
    number = a.number + b.number
    apart = _squared(a.total / np.maximum(a.number, 1) - b.total / np.maximum(b.number, 1))
    apart *= a.number * (b.number / np.maximum(number, 1))
    apart += a.squares
    apart += b.squares
    return Summary(number, a.total + b.total, apart, np.fmin(a.low, b.low), np.fmax(a.high, b.high))


@np.errstate(invalid="ignore", divide="ignore")
def finish(summary: Summary, dtype: np.dtype) -> np.ndarray:
    """Return the statistics `NAMES` along a new first axis."""
    number, total, squares, low, high = summary
    return np.stack([total / number, np.sqrt(squares / number), low, high], dtype=dtype)


def _squared(values: Any) -> np.ndarray:
    """Return the squared modulus of `values`, in their own memory if they are real."""
    values = np.asarray(values)
    return (
        values.real**2 + values.imag**2 if values.dtype.kind == "c" else np.square(values, values)
    )
