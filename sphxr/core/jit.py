"""The decorators for compiled code.

Importing this module imports numba, so kernels live in modules of their own, which are
imported inside the functions that call them.
"""

from __future__ import annotations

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
    cache = not getattr(numba.config, "BOUNDSCHECK", False)
    try:
        return numba.njit(function, cache=cache, **options)
    except RuntimeError:  # neither the package nor the user's cache folder is writable
        return numba.njit(function, **options)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into the kernels that call it, so that their loops vectorise."""
    return numba.njit(function, forceinline=True, error_model="numpy")
