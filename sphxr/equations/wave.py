"""The wave equation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sphxr.core import checks
from sphxr.core.sphere import eigenvalue
from sphxr.equations import oscillation
from sphxr.equations.base import Equation, is_plain
from sphxr.equations.modes import Modes, matrix, mean_decay


@dataclass(frozen=True, repr=False)
class Wave(Equation):
    r"""The wave equation, with optional damping.

    .. math:: u_{tt} + \gamma\, u_t = c^2 \Delta u + \dot L

    `evolve` gives a `Dataset` of ``position`` :math:`u` and ``velocity`` :math:`u_t`. It
    starts from such a `Dataset`, or from a `DataArray` of positions at rest.

    Parameters
    ----------
    speed : float
        :math:`c \ge 0`, in length per time: m/s with a radius in metres, and timedeltas or
        dates as times.
    damping : float
        :math:`\gamma \ge 0`, per time.
    radius : float
        The sphere's radius.

    Examples
    --------
    Degree 1 has the frequency :math:`\sqrt 2`, so half a period turns it over:

    >>> import numpy as np, sphxr as sx
    >>> start = sx.zeros(2)
    >>> start.loc[{"l": 1, "m": 0}] = 1.0
    >>> later = start.sphere.evolve(sx.Wave(), np.pi / np.sqrt(2))
    >>> round(float(later.position.sel(l=1, m=0)), 12)
    -1.0
    """

    speed: float = 1.0
    damping: float = 0.0
    radius: float = 1.0

    components: ClassVar[tuple[str, ...]] = ("position", "velocity")

    def __post_init__(self) -> None:
        checks.fields(self, checks.nonnegative, "speed", "damping")
        checks.fields(self, checks.positive, "radius")

    def drift(self, l: NDArray[np.float64], dimension: int) -> NDArray[np.float64]:
        """Return the matrix that acts on (position, velocity) for each degree."""
        stiffness = eigenvalue(l, dimension) * (self.speed / self.radius) ** 2
        ones = np.ones_like(stiffness)
        return matrix([0 * ones, ones], [-stiffness, -self.damping * ones])

    def _modes(self, l: ArrayLike, dimension: int) -> Modes:
        if not is_plain(self, Wave):
            return super()._modes(l, dimension)
        frequencies = np.sqrt(eigenvalue(l, dimension)) * (self.speed / self.radius)
        return Oscillator(frequencies, self.damping)


@dataclass(frozen=True, eq=False)
class Oscillator(Modes):
    """(position, velocity) with undamped `frequencies` ω and `damping` γ."""

    frequencies: np.ndarray
    damping: float

    @property
    def inputs(self) -> np.ndarray:
        return np.broadcast_to([0.0, 1.0], (self.frequencies.size, 2))

    @property
    def speeds(self) -> np.ndarray:
        return np.maximum(self.frequencies, self.damping)

    def propagator(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        omega, half = self.frequencies[index], self.damping / 2
        split = np.sqrt(np.abs((omega - half) * (omega + half)))
        envelope = np.exp(-half * h)
        sine = envelope * h * oscillation.sinc(split * h)
        cosine = envelope * np.cos(split * h)
        first, last = cosine + half * sine, cosine - half * sine
        if np.any(over := omega < half):
            # Two decay rates, written so that nothing cancels near or far from critical.
            fast = half + split
            slow = omega**2 / fast
            lasting = np.exp(-slow * h)
            sine = np.where(over, lasting * h * mean_decay(2 * split * h), sine)
            first = np.where(over, lasting + slow * sine, first)
            last = np.where(over, np.exp(-fast * h) - slow * sine, last)
        return matrix([first, sine], [-(omega**2) * sine, last])

    def forced(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        if self.damping:
            return super().forced(index, h)
        return np.stack(oscillation.forced(self.frequencies[index], h), axis=-1)

    def covariance(self, index: np.ndarray, h: np.ndarray) -> np.ndarray:
        if self.damping:
            return super().covariance(index, h)
        position, cross, velocity = oscillation.covariance(self.frequencies[index], h)
        return matrix([position, cross], [cross, velocity])
