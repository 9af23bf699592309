"""Users' functions that act point by point, as they were when a run was asked for."""

from __future__ import annotations

import contextlib
import functools
import io
import pickle
import sys
import uuid
from collections.abc import Callable, Mapping, Sequence
from types import FunctionType

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike

from sphxr.core.reprs import short

_TILE = 2**17  # values at a time: few enough for the cache, and enough to repay taking the GIL
_PROBES = np.outer([1, -1], np.append(np.geomspace(1e-7, 1e7, 29), [0.7, 1.3, 250, 290])).ravel()
_ALL, _SOME = slice(None), slice(None, -10, -1)


class Pointwise:
    """`function(u, *maps)` for fields u on the grid of the `maps`, which may also be numbers.

    With the names of several `fields` it gets each of them, and returns a value for each.

    The function is copied with the variables that it refers to. Otherwise a lambda that is made
    in a loop would see the loop's last values by the time the run is computed.
    """

    def __init__(
        self,
        function: Callable[..., ArrayLike],
        maps: Sequence[np.ndarray | float] = (),
        fields: Sequence[str] = (),
    ) -> None:
        self.name, self.fields, self.count = short(function), tuple(fields), len(fields) or 1
        self.maps = [np.ravel(values) if np.ndim(values) else values for values in maps]
        self.pickled = _pickled(function)
        if self.pickled is None:  # it still serves in this process
            self.function = function
        self.token = self.pickled or uuid.uuid4().hex
        # What is pickled by its name alone, such as a module, can tell only by the values.
        self.probed = self._probe()

    @functools.cached_property
    def function(self) -> Callable[..., ArrayLike]:
        return pickle.loads(self.pickled)  # type: ignore[arg-type]

    def __getstate__(self) -> dict[str, object]:
        return {k: v for k, v in vars(self).items() if k != "function" or self.pickled is None}

    def __dask_tokenize__(self) -> object:
        from dask.base import normalize_token

        return normalize_token([self.token, self.probed, self.maps])

    def __call__(self, fields: np.ndarray, overwrite: bool = False) -> np.ndarray:
        """Return the values for a batch of fields, whose memory they may `overwrite`."""
        if not _agree(self._sample(), self.probed):
            raise ValueError(
                f"{self.name} no longer gives the values that it gave when the run was asked for, "
                "so it reads a variable that has changed, as of a module or a class. Pass that as "
                "one of its maps or by functools.partial, or compute the run before changing it"
            )
        flat = np.array(fields, order="C", copy=None if overwrite else True)
        flat = flat.reshape(len(fields), self.count, -1)
        rows = max(1, _TILE // flat[0].size)
        for row in range(0, len(flat), rows):
            for first in range(0, flat.shape[-1], _TILE):
                points = slice(first, first + _TILE)
                tile = flat[row : row + rows, :, points].swapaxes(0, 1)
                # The maps are copied, since the function may write to its arguments.
                maps = (
                    np.tile(x[points], tile.shape[1]) if isinstance(x, np.ndarray) else x
                    for x in self.maps
                )
                # So are several fields, since it may return one of them as another's rate.
                given = tile.reshape(1, -1) if self.count == 1 else np.array(tile, order="C")
                rates = self._values(*given.reshape(self.count, -1), *maps)
                for u, rate in zip(tile, rates, strict=True):
                    u[...] = rate.reshape(u.shape) if rate.ndim else rate
        return flat.reshape(fields.shape)

    def _values(self, *arguments: np.ndarray | float) -> list[np.ndarray]:
        u, result = np.asarray(arguments[0]), self.function(*arguments)
        is_listed = isinstance(result, tuple | list) or np.ndim(result) == 2
        rates = list(result) if self.fields and is_listed else [result]  # type: ignore[arg-type]
        if len(rates) != self.count:
            raise TypeError(
                f"it must return a rate for each of {self.fields}, but gave {len(rates)}"
            )
        values = [np.asarray(rate) for rate in rates]
        for x in values:
            if x.dtype.kind not in "biuf" + u.dtype.kind or x.shape not in ((), (u.size,)):
                raise TypeError(
                    f"{self.name} must return a number for each point, and a real one for a real "
                    f"field, but gave {x.dtype} of shape {x.shape} for {u.size} points"
                )
        return values

    def _table(self, *arguments: np.ndarray | float) -> np.ndarray:
        """Return `_values` as (points, fields)."""
        _, *rates = np.broadcast_arrays(arguments[0], *self._values(*arguments))
        return 1.0 * np.column_stack(rates)

    def is_linear_in(self, ranges: Mapping[int, tuple[float, float]]) -> bool:
        """Tell whether the function is affine in the maps of these indices, over their ranges."""
        shares = np.array([0, 1, -0.3, 0.3, 1.3])  # also past the ends, where a clip would show
        points = [{i: a + share * (b - a) for i, (a, b) in ranges.items()} for share in shares]
        found = np.array([self._sample(fixed).ravel() for fixed in points])
        with np.errstate(invalid="ignore"):
            error = np.abs(found[0] + shares[:, None] * (found[1] - found[0]) - found)
            is_close = error < 1e-9 * np.abs(found[:2]).sum(axis=0) + np.finfo(float).tiny
        holds = np.isfinite(found).any(axis=0)
        return bool(holds.any() and is_close[:, holds].all())

    def _arguments(
        self, fixed: Mapping[int, float], part: slice = _ALL
    ) -> list[np.ndarray | float]:
        """Return new values of the fields and the maps, to try the function on."""
        given: list[np.ndarray | float] = [np.roll(_PROBES, 7 * i)[part] for i in range(self.count)]
        for i, x in enumerate(self.maps):
            if isinstance(x, np.ndarray):
                x = np.resize(fixed.get(i, x[:: 1 + x.size // 50]), _PROBES.size)[part]
            given.append(x)
        return given

    def _sample(self, fixed: Mapping[int, float] = {}) -> np.ndarray:
        """Return the values at those arguments, or NaN if the function does not hold for them."""
        with np.errstate(all="ignore"), contextlib.suppress(Exception):
            return self._table(*self._arguments(fixed))
        return np.full((_PROBES.size, self.count), np.nan)

    def _probe(self) -> np.ndarray:
        """Return `_sample`, and refuse a function that does not act point by point."""
        advice = (
            f"{self.name} must take NumPy arrays, {', '.join(self.fields) or 'u'} and then each "
            f"of the {len(self.maps)} maps, and act on them point by point, as np.where and "
            "np.sin do"
        )
        try:
            with np.errstate(all="ignore"):
                values = self._table(*self._arguments({}))
                some = self._table(*self._arguments({}, _SOME))
        except Exception as error:
            is_misused = isinstance(error, TypeError | AttributeError | NameError)
            if is_misused or "ambiguous" in str(error) or "broadcast" in str(error):
                raise TypeError(f"{advice}: {error}") from error
            return self._sample()  # it may hold for a range of values alone
        if not _agree(some, values[_SOME]):
            raise TypeError(f"{advice}, but its values depend on other points, or are random")
        return values


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    same = first.tobytes() == second.tobytes()  # the usual case, and far quicker to find
    return same or np.allclose(first, second, rtol=1e-6, atol=0, equal_nan=True)


class _ByValue(cloudpickle.Pickler):
    """A pickler that also copies the functions of users' modules, and not just their names."""

    def reducer_override(self, obj: object) -> object:
        if isinstance(obj, FunctionType) and not _is_installed(obj):
            # A twin is not found under the function's name, so it is pickled by value.
            twin = FunctionType(
                obj.__code__, obj.__globals__, None, obj.__defaults__, obj.__closure__
            )
            twin.__kwdefaults__, twin.__dict__ = obj.__kwdefaults__, obj.__dict__
            obj = twin
        return super().reducer_override(obj)


def _is_installed(function: FunctionType) -> bool:
    package = str(function.__globals__.get("__name__")).partition(".")[0]
    return package in sys.stdlib_module_names or "-packages" in function.__code__.co_filename


def _pickled(function: object) -> bytes | None:
    """Return as much of a copy of a function as can be had."""
    for pickler in (_ByValue, cloudpickle.Pickler):
        with io.BytesIO() as file, contextlib.suppress(Exception):  # any object may refuse
            pickler(file).dump(function)
            return file.getvalue()
    return None
