"""The decorators for compiled code.

Importing this module imports numba, so kernels live in modules of their own, which are
imported inside the functions that call them.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import numba
import numba.extending

intrinsic: Callable[..., Any] = numba.extending.intrinsic


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile a function that releases the GIL, and cache it on disk."""
    if function is None:
        return lambda decorated: kernel(decorated, **options)
    options = {"nogil": True, "error_model": "numpy", **options}
    # The cache does not tell checked code from unchecked code.
    if getattr(numba.config, "BOUNDSCHECK", False):
        return numba.njit(function, **options)
    try:
        compiled = numba.njit(function, cache=True, **options)
    except (RuntimeError, OSError):  # there is no folder to write to, or no source to read
        return numba.njit(function, **options)
    # Our cache builds on numba's private one. If that has changed, the stock cache stays.
    with contextlib.suppress(Exception):
        from sphxr.core.kernel_cache import KernelCache

        vars(compiled)["_cache"] = KernelCache(function)
    return compiled


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into the kernels that call it, so that their loops vectorise."""
    return numba.njit(function, forceinline=True, error_model="numpy")
