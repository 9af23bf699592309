"""Poisson and compound Poisson noise."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from sphxr.core import checks, limits
from sphxr.core.layout import Layout
from sphxr.core.reprs import short
from sphxr.linear.system import Response
from sphxr.noise.base import Drive, SpectralTerm
from sphxr.noise.laws import DegreeRange, Input, amplitudes_of
from sphxr.noise.source import Arrivals, Source, arrivals
from sphxr.transforms.drivers import Setting

_QUANTILES = (np.arange(2000) + 0.5) / 2000


@dataclass(frozen=True, repr=False, eq=False)
class Poisson(SpectralTerm):
    r"""Noise that jumps at random times.

    .. math:: L(t) = \sum_{l,m} \sqrt{A_l}\; Y_{lm} \sum_{i=1}^{N_{lm}(t)} J_{lm,i},

    where the :math:`N_{lm}` are Poisson processes and the :math:`J` are jump sizes. With
    ``method="exact"`` each jump acts at its own time, and the cost follows their number.

    Parameters
    ----------
    spectrum : Spectrum, array_like, callable or DataArray
        :math:`A_l`, the square of a unit jump, in the field's units squared. A `DataArray`
        over ``(l, m)`` gives each coefficient its own.
    rate : float
        Jumps of one coefficient per time (per second with timedeltas or dates).
    jumps : frozen scipy.stats distribution, optional
        The law of :math:`J`. By default every jump is 1.
    compensated : bool
        Subtract the mean, ``rate * E[J] * t``, from each process.
    shared : bool
        Drive all coefficients with one process, so that they jump together.
    onset : number, timedelta or date, optional
        The time at which the noise switches on.

    Examples
    --------
    >>> import sphxr as sx
    >>> counts = sx.Poisson([1.0], rate=3).path(2, lmax=0, samples=10_000, seed=0)
    >>> round(float(counts.mean())), round(float(counts.var()))
    (6, 6)
    """

    rate: float = 1.0
    _: KW_ONLY
    jumps: Any = None
    compensated: bool = False
    shared: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.fields(self, checks.nonnegative, "rate")
        checks.fields(self, checks.flag, "compensated", "shared")
        if self.jumps is None:
            return
        if callable(self.jumps) and (hasattr(self.jumps, "xk") or _is_histogram(self.jumps)):
            # A table of values or a histogram has no parameters left to freeze.
            object.__setattr__(self, "jumps", self.jumps())
        if not (hasattr(self.jumps, "dist") and hasattr(self.jumps, "ppf")):
            raise TypeError(
                "jumps must be a frozen scipy.stats distribution, such as "
                f"scipy.stats.norm(0, 2), but got {checks.describe(self.jumps)}"
            )
        median = self.jumps.ppf(0.5)
        if np.ndim(median) or not np.isfinite(median):
            raise ValueError(f"jumps={short(self.jumps)} must have valid, scalar parameters")
        if self.compensated and not np.isfinite(self.jumps.mean()):
            raise ValueError(f"jumps={short(self.jumps)} has no mean to compensate")

    @property
    def _mean_jump(self) -> float:
        return 1.0 if self.jumps is None else float(self.jumps.mean())

    @property
    def _rates(self) -> tuple[float, float]:
        if not self.rate:
            return 0.0, 0.0
        square = self._mean_jump**2 + (0.0 if self.jumps is None else float(self.jumps.var()))
        return 0.0 if self.compensated else self.rate * self._mean_jump, self.rate * square

    def _jump_rate(self) -> float:
        squares = np.ones(1) if self.jumps is None else self.jumps.ppf(_QUANTILES) ** 2
        return float(self.rate * squares.mean() ** 2 / ((squares**2).mean() or 1))

    def _drive(self) -> Drive:
        return Drive(self, "poisson", self.onset, jump_rate=self._jump_rate, has_jumps=True)

    def _source(self, drive: Drive, setting: Setting) -> Source:
        drift = -self.rate * self._mean_jump if self.compensated else 0.0
        amplitudes = amplitudes_of(self.spectrum, setting.layout)
        return Jumps(self.rate, Sizes(self.jumps), drift, self.shared, amplitudes=amplitudes)

    def _law(self, drive: Drive, degrees: DegreeRange) -> Input:
        return replace(super()._law(drive, degrees), is_shared=self.shared)


def _is_histogram(law: Any) -> bool:
    from scipy.stats import rv_histogram

    return isinstance(law, rv_histogram)


@dataclass(frozen=True, eq=False)
class Sizes:
    """Jump sizes, by inverting a distribution at uniform draws."""

    law: Any

    def __call__(self, uniforms: np.ndarray) -> np.ndarray:
        return np.ones(uniforms.size) if self.law is None else self.law.ppf(uniforms.copy())

    def __dask_tokenize__(self) -> tuple[Any, ...]:
        # A frozen distribution carries a random state, which differs between processes.
        quantiles = self(np.linspace(0.02, 0.98, 25)).tolist()
        if self.law is None:
            return short(self.law), quantiles
        # Tabulated laws have no name, and may differ only in rare jumps.
        own = [getattr(self.law.dist, name, None) for name in ("xk", "pk")]
        if _is_histogram(self.law.dist):
            own.append([*self.law.support(), *map(self.law.moment, range(1, 5))])
        given: list[Any] = [*own, *self.law.args, *self.law.kwds.values()]
        tables = [np.asarray(values).tolist() for values in given if np.ndim(values)]
        return short(self.law), quantiles, *tables


@dataclass(frozen=True, eq=False)
class Jumps(Source):
    """Jumps at `rate`, and the steady `drift` that compensates them."""

    rate: float
    sizes: Sizes
    drift: float
    shared: bool

    def check(self, duration: float, layout: Layout) -> None:
        processes, touched = (1, layout.lmax + 1) if self.shared else (layout.size, 1)
        limits.jump_count(self.rate * duration * processes, 20 * touched)

    def add_to(self, block: np.ndarray, response: Response, given: np.ndarray) -> None:
        amplitudes = self.amplitudes.packed(response.span.layout)
        add = self._add_shared if self.shared else self._add_independent
        add(block, response, given, amplitudes)
        if self.drift:
            response.add_steady(block, self.drift * amplitudes[None, None])

    def _effects(self, response: Response, jumps: Arrivals, degrees: np.ndarray) -> np.ndarray:
        effects = response.impulse(jumps.steps[:, None], degrees, jumps.lags[:, None])
        return effects * self.sizes(jumps.marks[:, 1])[:, None, None]

    def _add_independent(
        self, block: np.ndarray, response: Response, keys: np.ndarray, amplitudes: np.ndarray
    ) -> None:
        # One process per degree, its jumps dealt among the orders: quiet ones cost nothing.
        offsets, counts = response.span.layout.offsets, response.span.layout.counts
        entries = np.arange(block.shape[2])
        for jumps in arrivals(response.span, keys, self.rate * counts, marks=2):
            degrees = jumps.processes
            modes = offsets[degrees] + (jumps.marks[:, 0] * counts[degrees]).astype(np.int64)
            effects = self._effects(response, jumps, degrees[:, None])[:, 0]
            where = (jumps.steps[:, None], jumps.rows[:, None], entries, modes[:, None])
            flat = np.ravel_multi_index(where, block.shape).ravel()
            np.add.at(block.reshape(-1), flat, (effects * amplitudes[modes, None]).ravel())

    def _add_shared(
        self, block: np.ndarray, response: Response, keys: np.ndarray, amplitudes: np.ndarray
    ) -> None:
        layout = response.span.layout
        sums = np.zeros((*block.shape[:2], layout.lmax + 1, block.shape[2]))
        rates = np.array([self.rate])
        for jumps in arrivals(response.span, keys, rates, marks=2, values_each=layout.lmax + 1):
            effects = self._effects(response, jumps, layout.degrees)
            np.add.at(sums, (jumps.steps, jumps.rows), effects)
        block += layout.spread(sums.swapaxes(-1, -2)) * amplitudes
