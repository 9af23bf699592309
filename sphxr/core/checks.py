"""Checks of scalar arguments, with errors that say what was found."""

from __future__ import annotations

import math
import numbers
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike


def unwrap(value: object) -> Any:
    """Return the scalar in a 0-d array or DataArray, and anything else as it is."""
    if getattr(value, "ndim", None) == 0 and not isinstance(value, np.generic):
        return np.asarray(value)[()]
    return value


def _is_a(value: object, kind: type) -> bool:
    # bool and timedelta64 both register as integers.
    return isinstance(value, kind) and not isinstance(value, bool | np.timedelta64)


def finite(name: str, value: object) -> float:
    """Return a finite real number as a float."""
    value = unwrap(value)
    if not _is_a(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, but got {describe(value)}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, but got {value}")
    return float(value)


def positive(name: str, value: object) -> float:
    """Return a finite number above zero as a float."""
    number = finite(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, but got {number:g}")
    return number


def nonnegative(name: str, value: object) -> float:
    """Return a finite number of zero or more as a float."""
    number = finite(name, value)
    if number < 0:
        raise ValueError(f"{name} must not be negative, but got {number:g}")
    return number


def angle(name: str, value: object) -> float:
    """Return a finite number of degrees, and warn of one that was plainly made by np.radians."""
    number = finite(name, value)
    minutes = 60 * math.degrees(number)
    if 0.5 < abs(minutes) <= 60 * 360 and abs(minutes - round(minutes)) < 1e-10:
        warn(f"{name} is in degrees, but {number:g} looks like {minutes / 60:g}° in radians")
    return number


def integer(name: str, value: object, minimum: int = 0) -> int:
    """Return an integer of at least `minimum` as an int."""
    value = unwrap(value)
    if not _is_a(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, but got {describe(value)}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but got {value}")
    return int(value)


def flag(name: str, value: object) -> bool:
    """Return True or False, refusing look-alikes such as "no"."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but got {describe(value)}")
    return bool(value)


def choice(name: str, value: object, options: Sequence[str]) -> str:
    """Return `value` if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {listed}, but got {describe(value)}")
    return value


def fields(instance: object, check: Callable[[str, Any], object], *names: str) -> None:
    """Check fields of a frozen dataclass, and keep the values that `check` returns."""
    for name in names:
        object.__setattr__(instance, name, check(name, getattr(instance, name)))


def precision(dtype: DTypeLike) -> np.dtype:
    """Return the `dtype` argument of a generator as float32 or float64."""
    try:
        found = np.dtype(dtype)
    except TypeError:
        found = None
    if found is None or found not in (np.float32, np.float64):
        raise ValueError(f"dtype must be 'float64' or 'float32', but got {dtype!r}")
    return found


def working_dtype(dtype: DTypeLike) -> np.dtype:
    """Return the dtype of results made from data of `dtype`: single stays single."""
    found = np.dtype(dtype)
    if found.kind == "c":
        return np.dtype(np.complex64 if found.itemsize == 8 else np.complex128)
    if found.kind not in "biuf":
        raise TypeError(f"the data must be numbers, but its dtype is {found}")
    return np.dtype(np.float32 if found.kind == "f" and found.itemsize <= 4 else np.float64)


class SphxrWarning(UserWarning):
    """The class of all of sphxr's warnings.

    Each one says that a result may not be what you meant, and names the way out. Ordinary
    calls give none, so a script can safely turn them into errors.

    Examples
    --------
    >>> import warnings
    >>> import numpy as np
    >>> import sphxr as sx
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", sx.SphxrWarning)
    ...     sx.zeros(7).sphere.smooth(np.radians(10))
    Traceback (most recent call last):
    sphxr.core.checks.SphxrWarning: fwhm is in degrees, but 0.174533 looks like 10° in radians
    """


def warn(message: str) -> None:
    """Warn, pointing at the first line outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "sphxr":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SphxrWarning, stacklevel=level)


def describe(value: object) -> str:
    """Return a short account of an argument, for an error message."""
    text = repr(value)
    if len(text) <= 60 and "\n" not in text:
        return text
    shape = getattr(value, "shape", None)
    return f"a {type(value).__name__}" + (f" of shape {shape}" if shape is not None else "")


def coefficients(values: np.ndarray, what: str) -> None:
    """Refuse coefficients that would spread NaN through a run."""
    if bad := values.size - np.count_nonzero(np.isfinite(values)):
        raise ValueError(
            f"{what} has {bad:,} coefficients that are NaN or infinite; "
            "if they stand for zero, use .fillna(0)"
        )
