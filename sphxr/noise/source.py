"""A noise as a scheme takes it: tabulated for one run."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sphxr.core import limits
from sphxr.core.layout import Layout
from sphxr.core.pointwise import Pointwise
from sphxr.linear.knots import Interpolant, Series
from sphxr.linear.system import Amplitudes, Response, Span
from sphxr.transforms.dealiased import ProductGrid
from sphxr.transforms.resampling import Resampled

Factor: TypeAlias = xr.DataArray | Callable[[np.ndarray], ArrayLike]
"""A map, or a function of the solution."""

_NONE = Amplitudes(np.empty(0))


@dataclass(frozen=True, eq=False)
class Scale:
    """What a source is multiplied by: the product of its maps, and its functions."""

    weights: np.ndarray | float
    functions: tuple[Pointwise, ...] = ()

    @classmethod
    def of(cls, factors: Sequence[Factor], grid: ProductGrid) -> Scale:
        """Tabulate the factors of a noise."""
        given = [
            Resampled("the noise's scale", by, grid)
            for by in factors
            if isinstance(by, xr.DataArray)
        ]
        weights = given[0].weights() if len(given) == 1 else math.prod(by.values() for by in given)
        functions = tuple(Pointwise(by) for by in factors if not isinstance(by, xr.DataArray))
        return cls(weights, functions)


@dataclass(frozen=True, eq=False, kw_only=True)
class Source(ABC):
    """A noise tabulated for one run. Subclasses are dataclasses of plain arrays.

    It says when and how hard each coefficient is kicked. A `Response`, which the system makes,
    says what is left of a kick at a step's end.
    """

    amplitudes: Amplitudes = _NONE
    """The size of its coefficients, if it is random."""
    series: Series | None = None
    """Where its fields are found, if it is not random."""
    scale: Scale | None = None
    input: int = 0
    is_exact: bool = True
    has_jumps: bool = False
    partners: tuple[int, ...] = ()
    """These three are as in `Drive`."""

    @property
    def is_additive(self) -> bool:
        """Whether it is independent of the solution."""
        return self.scale is None or not self.scale.functions

    @property
    def is_gaussian(self) -> bool:
        """Whether it is Wiener noise."""
        return self.series is None and self.is_exact and not self.has_jumps

    @abstractmethod
    def add_to(self, block: np.ndarray, response: Response, given: np.ndarray) -> None:
        """Add each step's effect to a block of states, `given` the rows' keys or its fields."""

    def rates(self, given: np.ndarray, step: int, span: slice, length: float) -> Interpolant:
        """Return dL/dt during a step of that `length`, for a source that is not random."""
        assert self.series is not None
        return self.series.within(step, span, given.__getitem__)

    def check(self, duration: float, layout: Layout) -> None:  # noqa: B027
        """Refuse a run that would never finish."""


@dataclass(frozen=True)
class Arrivals:
    """Jumps: whose they are, how long before their step's end, and uniform `marks`."""

    steps: np.ndarray
    rows: np.ndarray
    processes: np.ndarray
    lags: np.ndarray
    marks: np.ndarray


def arrivals(
    span: Span, keys: np.ndarray, rates: np.ndarray, *, marks: int, values_each: int = 1
) -> Iterator[Arrivals]:
    """Yield the jumps of one process per rate, step and key.

    `values_each` is how many values the caller makes of a jump, and sizes the batches.
    """
    from sphxr.noise.kernels import arrive

    batch = max(1, min(2**16, limits.BLOCK_BYTES // (32 * values_each)))
    shape = (span.numbers.size, keys.size, rates.size)
    cells, lags, draws = np.empty(batch, np.int64), np.empty(batch), np.empty((batch, marks))
    found, cursor = batch, [0, 0, 0.0]
    while found == batch:
        found, *cursor = arrive(cells, lags, draws, keys, span.numbers, span.active, rates, *cursor)
        if found:
            steps, rows, processes = map(np.array, np.unravel_index(cells[:found], shape))
            yield Arrivals(steps, rows, processes, lags[:found], draws[:found])
