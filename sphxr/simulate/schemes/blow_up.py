"""Stopping a run whose solution is no longer finite, with the time and the member."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from sphxr.labels import times as clock


@dataclass(frozen=True, eq=False)
class Watch:
    """The labels of a run, and the `largest` number that its results can hold."""

    start: np.ndarray
    times: np.ndarray
    rows: dict[Hashable, np.ndarray]
    """The labels along each dim of the ensemble."""
    largest: float

    def numbers(self) -> np.ndarray:
        """Return the number of each row, in the shape of the ensemble."""
        shape = tuple(labels.size for labels in self.rows.values())
        return np.arange(np.prod(shape), dtype=np.uint64).reshape(shape)

    def check(self, u: np.ndarray, numbers: np.ndarray, step: int, time: float, h: float) -> None:
        """Refuse the states `u` of some rows, at `time` into a step with substeps of `h`."""
        limit = self.largest / u.shape[-1]  # their maps must be finite too
        if -limit < u.min() and u.max() < limit:
            return
        row = int(numbers[np.argmin((np.abs(u) < limit).all(axis=(1, 2)))])
        index = np.unravel_index(row, self.numbers().shape)
        where = ", ".join(
            f"{dim}={labels[i]}" for (dim, labels), i in zip(self.rows.items(), index, strict=True)
        )
        began = self.times[step - 1, ...] if step else self.start
        if clock.kind(began) == "number":
            when, unit = f"{began + time:g}", ""
        else:
            when, unit = clock.text(clock.after(began, np.asarray(round(time), "m8[s]"))), " s"
        raise ValueError(
            f"the solution blew up at the time {when}, in the member {where or 'sample=0'}: it is "
            f"NaN or too large to hold. Shorten dt, which made substeps of {h:g}{unit}. If the "
            "time stays the same, the equation itself blows up, or a function is undefined there"
        )
