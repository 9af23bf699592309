"""The decorators for compiled code, and its cache on disk.

Importing this module imports numba, so kernels live in modules of their own, which are
imported inside the functions that call them.

numba's own cache watches only the file that defines a kernel, not the helpers compiled into it.
It also writes an index before the code that the index names, so a full disk or a second process
can leave it pointing at other code. Here each entry is one file that vouches for itself.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import logging
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numba.extending
import numpy as np
from numba.core.compiler import Compiler

try:
    from numba.core.caching import FunctionCache
    from numba.core.serialize import dumps
except ImportError:  # `_KernelCache` then cannot be made, and the stock cache stays
    FunctionCache = object  # type: ignore[assignment, misc]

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
        vars(compiled)["_cache"] = _KernelCache(function)
    return compiled


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into the kernels that call it, so that their loops vectorise."""
    return numba.njit(function, forceinline=True, **_OPTIONS)


def intrinsic(definition: Callable[..., Any], python: Callable[..., Any] | None = None) -> Any:
    """Define an operation by LLVM's instructions; `python` stands in when nothing is compiled."""
    return python if DISABLED else numba.extending.intrinsic(definition)


@functools.cache
def _sources(module: str) -> bytes:
    """Return a digest of a module, and of those of its package that it imports names from."""
    source = Path(str(sys.modules[module].__file__)).read_bytes()
    package = module.partition(".")[0]
    imported = re.findall(rf"^from ({package}\.[\w.]+) import", source.decode(), re.MULTILINE)
    return hashlib.sha256(source + b"".join(map(_sources, imported))).digest()


class _Entries:
    """A file for each signature and processor: a checksum, then the code."""

    def __init__(self, stem: Path, stamp: bytes) -> None:
        self.stem, self.stamp = stem, stamp

    def _path(self, key: tuple[object, ...]) -> Path:
        name = hashlib.sha256(repr(key[:2]).encode()).hexdigest()[:16]
        return Path(f"{self.stem}.{name}.nbc")

    def _checksum(self, key: tuple[object, ...], code: bytes) -> bytes:
        return hashlib.sha256(self.stamp + repr(key).encode() + code).digest()

    def load(self, key: tuple[object, ...]) -> object:
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, code = stored[:32], stored[32:]
        return pickle.loads(code) if checksum == self._checksum(key, code) else None

    def save(self, key: tuple[object, ...], compiled: object) -> None:
        code, draft = dumps(compiled), Path(f"{self.stem}.{uuid.uuid4().hex[:16]}.tmp")
        try:
            draft.write_bytes(self._checksum(key, code) + code)
            draft.replace(self._path(key))
        finally:
            draft.unlink(missing_ok=True)


class _KernelCache(FunctionCache):
    """numba's choice of folder and its form of compiled code, with our entries."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        stamp = _sources(function.__module__) + numba.__version__.encode()
        entries: Any = _Entries(Path(self.cache_path, self._impl.filename_base), stamp)
        self._stock_file, self._cache_file = self._cache_file, entries

    def load_overload(self, *args: object) -> object:
        return self._or_stock(super().load_overload, args)

    def save_overload(self, *args: object) -> None:
        self._or_stock(super().save_overload, args)

    def _or_stock(self, method: Callable[..., object], args: tuple[object, ...]) -> object:
        with contextlib.suppress(OSError):  # a full disk only costs compiling again
            try:
                return method(*args)
            except (AttributeError, TypeError):  # this numba asks something else of its entries
                self._cache_file = self._stock_file
                return method(*args)
        return None
