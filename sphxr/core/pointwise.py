"""Users' functions that act point by point, as they were when a run was asked for."""

from __future__ import annotations

import functools
import pickle
import uuid
from collections.abc import Callable, Sequence
from types import CodeType
from typing import Any

import cloudpickle
import numpy as np

from sphxr.core.reprs import short

_TILE = 2**17  # values at a time: few enough for the cache, and enough to repay taking the GIL
_PROBES = np.outer([1, -1], np.append(np.geomspace(1e-7, 1e7, 29), [0.7, 1.3, 250, 290])).ravel()
_SOME = slice(None, -10, -1)


class Pointwise:
    """`function(u, *maps)` for fields u on the grid of the `maps`, which may also be numbers.

    The function is copied with the variables that it refers to. Otherwise a lambda that is made
    in a loop would see the loop's last values by the time the run is computed.
    """

    def __init__(self, function: Callable[..., Any], maps: Sequence[Any] = ()) -> None:
        self.name = short(function)
        self.maps = [np.ravel(values) if np.ndim(values) else values for values in maps]
        self.pickled: bytes | None = None
        try:
            self.pickled = cloudpickle.dumps(function)
            self.token: Any = self.pickled, _instructions(getattr(function, "__code__", None))
        except (TypeError, pickle.PicklingError):  # it still serves in this process
            self.function, self.token = function, uuid.uuid4().hex
        # A function of a module is pickled by its name alone, so its values have to tell.
        self.token = self.token, self._probe()

    @functools.cached_property
    def function(self) -> Callable[..., Any]:
        return pickle.loads(self.pickled)  # type: ignore[arg-type]

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k != "function" or self.pickled is None}

    def __dask_tokenize__(self) -> Any:
        from dask.base import normalize_token

        return normalize_token([self.token, self.maps])

    def __call__(self, fields: np.ndarray, overwrite: bool = False) -> np.ndarray:
        """Return the values for a batch of fields, whose memory they may `overwrite`."""
        flat = np.array(fields, order="C", copy=None if overwrite else True).reshape(
            len(fields), -1
        )
        rows = max(1, _TILE // flat.shape[1])
        for row in range(0, len(flat), rows):
            for first in range(0, flat.shape[1], _TILE):
                tile = slice(row, row + rows), slice(first, first + _TILE)
                u = flat[tile]
                # The maps are copied, since the function may write to its arguments.
                maps = (np.tile(x[tile[1]], len(u)) if np.ndim(x) else x for x in self.maps)
                u.reshape(-1)[:] = self._values(u.reshape(-1), *maps)
        return flat.reshape(fields.shape)

    def _values(self, u: np.ndarray, *maps: Any) -> np.ndarray:
        values = np.asarray(self.function(u, *maps))
        if values.dtype.kind not in "biuf" + u.dtype.kind or values.shape not in ((), (u.size,)):
            raise TypeError(
                f"{self.name} must return a number for each point, and a real one for a real "
                f"field, but gave {values.dtype} of shape {values.shape} for {u.size} points"
            )
        return values

    def _probe(self) -> Any:
        """Return some values, and refuse a function that does not act point by point."""
        maps = [
            np.resize(x[:: 1 + x.size // 50], _PROBES.size) if np.ndim(x) else x for x in self.maps
        ]
        advice = (
            f"{self.name} must take NumPy arrays, u and then each of the {len(maps)} maps, and act "
            "on them point by point, as np.where and np.sin do"
        )
        try:
            with np.errstate(all="ignore"):
                values, some = (
                    self._values(*(x[part].copy() if np.ndim(x) else x for x in (_PROBES, *maps)))
                    for part in (slice(None), _SOME)
                )
        except Exception as error:
            is_misused = isinstance(error, TypeError | AttributeError | NameError)
            if is_misused or "ambiguous" in str(error) or "broadcast" in str(error):
                raise TypeError(f"{advice}: {error}") from error
            return type(error).__name__  # it may hold for a range of values alone
        wanted = values[_SOME] if values.ndim else values
        if not np.allclose(1.0 * some, 1.0 * wanted, rtol=1e-6, atol=0, equal_nan=True):
            raise TypeError(f"{advice}, but its values depend on other points, or are random")
        return values


def _instructions(code: Any) -> Any:
    if not isinstance(code, CodeType):
        return sorted(map(repr, code)) if isinstance(code, frozenset) else repr(code)
    return code.co_code, code.co_names, [_instructions(constant) for constant in code.co_consts]
