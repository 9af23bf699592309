"""The disk cache of compiled kernels.

numba's own watches only the file that defines a kernel, not the helpers compiled into it. It
also writes an index before the code that the index names, so a full disk or a second process
can leave it pointing at other code. Here each entry is one file that vouches for itself.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps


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

    def _path(self, key: Any) -> Path:
        name = hashlib.sha256(repr(key[:2]).encode()).hexdigest()[:16]
        return Path(f"{self.stem}.{name}.nbc")

    def _checksum(self, key: Any, code: bytes) -> bytes:
        return hashlib.sha256(self.stamp + repr(key).encode() + code).digest()

    def load(self, key: Any) -> Any:
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, code = stored[:32], stored[32:]
        return pickle.loads(code) if checksum == self._checksum(key, code) else None

    def save(self, key: Any, compiled: Any) -> None:
        code, draft = dumps(compiled), Path(f"{self.stem}.{uuid.uuid4().hex[:16]}.tmp")
        try:
            draft.write_bytes(self._checksum(key, code) + code)
            draft.replace(self._path(key))
        finally:
            draft.unlink(missing_ok=True)


class KernelCache(FunctionCache):
    """numba's choice of folder and its form of compiled code, with our entries."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _sources(function.__module__) + numba.__version__.encode()
        entries: Any = _Entries(Path(self.cache_path, self._impl.filename_base), stamp)
        self._stock_file, self._cache_file = self._cache_file, entries

    def load_overload(self, *args: Any) -> Any:
        return self._or_stock(super().load_overload, args)

    def save_overload(self, *args: Any) -> None:
        self._or_stock(super().save_overload, args)

    def _or_stock(self, method: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        with contextlib.suppress(OSError):  # a full disk only costs compiling again
            try:
                return method(*args)
            except (AttributeError, TypeError):  # this numba asks something else of its entries
                self._cache_file = self._stock_file
                return method(*args)
