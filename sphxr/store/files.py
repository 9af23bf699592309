"""Writing one file so that it appears whole or not at all."""

from __future__ import annotations

import ctypes
import os
import sys
from contextlib import suppress
from functools import cache
from typing import Any

_KEEP_SIZE = 1


def write_whole(temporary: str, path: str, content: Any) -> None:
    """Write the bytes of `content` to `temporary`, and rename that to `path`."""
    try:
        with open(temporary, "wb", buffering=0) as file:
            rest = memoryview(content)
            if rest.nbytes >= 2**20 and (reserve := _fallocate()):
                # Cheaper than the file system's page-by-page accounting. Failure is harmless.
                reserve(file.fileno(), _KEEP_SIZE, 0, rest.nbytes)
            while rest.nbytes:
                rest = rest[os.write(file.fileno(), rest) :]
            if os.path.exists(path):
                # After a loss of power a new file can be made again, but not what this replaces.
                os.fsync(file.fileno())
        os.makedirs(os.path.dirname(path), exist_ok=True)
        os.replace(temporary, path)
    except BaseException:
        with suppress(OSError):
            os.unlink(temporary)
        raise


@cache
def _fallocate() -> Any:
    # Not os.posix_fallocate: that is slowly emulated on network file systems, and sets the
    # length, by which a file cut short is recognised.
    function = getattr(ctypes.CDLL(None), "fallocate64", None) if sys.platform == "linux" else None
    if function is not None:
        function.argtypes = (ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64)
    return function
