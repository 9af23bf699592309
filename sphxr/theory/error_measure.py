"""The kinds of error that a convergence study can measure."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sphxr.core import checks
from sphxr.noise.amplitudes import rates_of
from sphxr.random.stream import choose_seed
from sphxr.simulate.ensemble import sample_labels
from sphxr.theory.initial_value_problem import InitialValueProblem

_KINDS = {
    "strong": "root-mean-square error",
    "mean": "error of the mean",
    "second_moment": "error of the second moment",
    "max": "root-mean-square maximum error",
    "path": "error of a path",
}


@dataclass(frozen=True, eq=False)
class ErrorMeasure:
    """The kind of error, and the members to estimate it from: None for the closed form."""

    kind: str
    function: Any
    labels: np.ndarray | None
    seed: int

    @property
    def long_name(self) -> str:
        return _KINDS.get(self.kind, "weak error")

    @property
    def power(self) -> int:
        """The power of the norm that this error goes with."""
        return 2 if self.kind in ("second_moment", "weak") else 1

    def check(self, ivp: InitialValueProblem) -> None:
        """Refuse an error that this problem does not have."""
        if self.kind == "max" and ivp.dimension != 2:
            raise ValueError(
                f"error='max' is taken on a grid of S^2, but dimension={ivp.dimension}; "
                "use error='strong' or 'path'"
            )
        for source in ivp.inputs:
            if self.kind == "weak" or not math.isinf(source.variance) or ivp.since(source)[0] <= 0:
                continue
            has_mean = not math.isnan(rates_of(source.term)[0])  # type: ignore[arg-type]
            if self.kind != "path" and not (self.kind == "mean" and has_mean):
                raise ValueError(
                    f"{source.term!r} has no {'mean' if self.kind == 'mean' else 'variance'}, so "
                    f"error={self.kind!r} is not finite; use error='path' or a test function"
                )
            if self.labels is not None and self.labels.size > 1:
                checks.warn(
                    f"{source.term!r} has no variance, so an average over members may never "
                    "settle, whatever its standard_error says; use a bounded test function"
                )


def error_measure(error: Any, samples: Any, seed: Any) -> ErrorMeasure:
    """Check the arguments that say what to measure, and how."""
    if not callable(error) and (not isinstance(error, str) or error not in _KINDS):
        raise ValueError(
            f"error must be one of {', '.join(map(repr, _KINDS))} or a test function, "
            f"but got {checks.describe(error)}"
        )
    kind, labels = "weak" if callable(error) else error, sample_labels(samples)
    if labels is None and kind == "path":
        labels = np.zeros(1, np.int64)
    if labels is None and kind in ("max", "weak"):
        what = "a test function" if kind == "weak" else "error='max'"
        raise ValueError(f"{what} has no closed form; pass samples= for Monte Carlo")
    if labels is not None and kind == "mean" and labels.size < 3:
        raise ValueError(f"error='mean' needs at least 3 samples, but got {labels.size}")
    seed = 0 if labels is None and seed is None else choose_seed(seed)
    return ErrorMeasure(kind, error, labels, seed)
