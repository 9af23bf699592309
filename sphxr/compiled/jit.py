"""The decorators for compiled code.

Importing this module imports numba, so kernels live in modules of their own, which are
imported inside the functions that call them.
"""

from __future__ import annotations

import contextlib
import functools
import logging
from collections.abc import Callable
from typing import Any

import numba
import numba.extending
import numpy as np
from numba.core.compiler import Compiler

DISABLED = bool(getattr(numba.config, "DISABLE_JIT", False))
"""Whether kernels run as plain Python, as NUMBA_DISABLE_JIT=1 asks."""

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


@functools.cache
def _announce() -> None:
    logging.getLogger("sphxr").warning(
        "sphxr is compiling its kernels for this processor, which takes some seconds. They are "
        "cached, so each is compiled only at its first use after installing."
    )


class _AnnouncingCompiler(Compiler):
    """numba's compiler, which is only started for what is not in the cache."""

    def define_pipelines(self) -> Any:
        _announce()
        return super().define_pipelines()


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile a function that releases the GIL, and cache it on disk."""
    if function is None:
        return lambda decorated: kernel(decorated, **options)
    if DISABLED:  # as in compiled code, integers wrap around and floats overflow in silence
        return np.errstate(all="ignore")(function)
    options = {"nogil": True, "pipeline_class": _AnnouncingCompiler, **_OPTIONS, **options}
    # The cache does not tell checked code from unchecked code.
    if getattr(numba.config, "BOUNDSCHECK", False):
        return numba.njit(function, **options)
    try:
        compiled = numba.njit(function, cache=True, **options)
    except (RuntimeError, OSError):  # there is no folder to write to, or no source to read
        return numba.njit(function, **options)
    # Our cache builds on numba's private one. If that has changed, the stock cache stays.
    with contextlib.suppress(Exception):
        from sphxr.compiled.kernel_cache import KernelCache

        vars(compiled)["_cache"] = KernelCache(function)
    return compiled


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into the kernels that call it, so that their loops vectorise."""
    return numba.njit(function, forceinline=True, **_OPTIONS)


def intrinsic(definition: Callable[..., Any], python: Callable[..., Any] | None = None) -> Any:
    """Define an operation by LLVM's instructions; `python` stands in when nothing is compiled."""
    return python if DISABLED else numba.extending.intrinsic(definition)
