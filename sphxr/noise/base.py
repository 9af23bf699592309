"""What all noises share: sums, onsets and paths."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.core.reprs import dataclass_repr
from sphxr.labels import times
from sphxr.noise.source import Source

if TYPE_CHECKING:
    import xarray as xr


class Noise:
    """A driving process L(t) on the sphere. Noises add with ``+``, and are independent."""

    def __add__(self, other: Noise) -> Noise:
        if not isinstance(other, Noise):
            return NotImplemented
        return Sum(terms_of(self) + terms_of(other))

    def __radd__(self, other: int) -> Noise:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def scaled(self, by: Any) -> Noise:
        r"""Return this noise times a map, or times a function of the solution.

        The increment becomes :math:`g(x)\, dL`, or :math:`g(u)\, dL` in Itô's sense: a jump is
        scaled by the value just before it. The draws are those of the noise itself.

        Parameters
        ----------
        by : DataArray or callable
            :math:`g`: a global field or its coefficients, or a function that acts point by
            point on NumPy arrays. A function needs one of the exponential methods.

        Returns
        -------
        Noise

        Examples
        --------
        Noise in proportion to the solution leaves zero at rest:

        >>> import sphxr as sx
        >>> noise = sx.Wiener(sx.PowerLaw(3)).scaled(lambda u: 0.5 * u)
        >>> run = sx.zeros(7).sphere.evolve(
        ...     sx.Heat(), 1, noise=noise, method="exponential-euler", dt=0.1, seed=0
        ... )
        >>> float(run.sphere.norm())
        0.0
        """
        from sphxr.noise.scaled import checked_factor, scaled

        by = checked_factor(by)
        terms = tuple(scaled(term, by) for term in terms_of(self))
        return Sum(terms) if isinstance(self, Sum) else terms[0]

    def path(
        self,
        times: Any,
        lmax: int,
        *,
        samples: Any = None,
        seed: int | None = None,
        start: Any = None,
        dimension: int = 2,
    ) -> xr.DataArray:
        """Sample L(t) itself, with L(start) = 0, as lazy coefficients.

        Given to `evolve` as `noise`, whole or thinned with ``isel``, a path drives Euler runs
        of different steps with one realisation.

        Parameters
        ----------
        times : array_like
            Increasing numbers, timedeltas or dates.
        lmax : int
            The highest degree.
        samples : int or sequence of int, optional
            The number of members, or their labels.
        seed : int, optional
            By default one is picked, and recorded in ``attrs``.
        start : optional
            By default zero, or for dates the first time.
        dimension : int
            The n of the sphere S^n.

        Returns
        -------
        DataArray
            Of dims ``(time, sample, l, m)``, in the units of the field it drives.

        Examples
        --------
        >>> import sphxr as sx
        >>> sx.Wiener(sx.PowerLaw(3)).path([0, 0.5, 1], 4, samples=2, seed=0).shape
        (3, 2, 5, 9)
        """
        # The one import that points upward: a path is a run, and runs are built on noises.
        from sphxr.simulate.paths import sample_path

        layout = Layout(lmax, dimension)
        return sample_path(self, times, layout, samples=samples, seed=seed, start=start)


@dataclass(frozen=True, repr=False, eq=False)
class Term(Noise, ABC):
    """One noise of one kind, which switches on at `onset`."""

    onset: Any = field(default=None, kw_only=True)

    _kind: ClassVar[str]
    """The purpose of its draws: a seed's values depend on this name."""

    def __post_init__(self) -> None:
        if self.onset is not None:
            onset = times.instant("onset", self.onset)
            plain = times.kind(onset) == "number"
            object.__setattr__(self, "onset", float(onset) if plain else checks.unwrap(onset))

    def __repr__(self) -> str:
        return dataclass_repr(self)

    @abstractmethod
    def _source(self, layout: Layout) -> Source:
        """Return this noise tabulated for `layout`."""


@dataclass(frozen=True, repr=False)
class Sum(Noise):
    """Independent noises acting together."""

    _parts: tuple[Term, ...]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._parts))


def terms_of(noise: Any) -> tuple[Term, ...]:
    """Return the terms of a noise or of a sum of noises; none for None."""
    if isinstance(noise, Sum):
        return noise._parts
    if noise is not None and not isinstance(noise, Term):
        raise TypeError(
            "noise must be a noise such as Wiener(spectrum), or a path over time, "
            f"but got {checks.describe(noise)}"
        )
    return () if noise is None else (noise,)


def source_of(term: Term, layout: Layout) -> Source:
    """Return a noise tabulated for `layout`."""
    return term._source(layout)


def stream_names(terms: Sequence[Term]) -> list[str]:
    """Return the kind of each term and its count among that kind, which key its draws."""
    kinds = [term._kind for term in terms]
    return [f"{kind}/{kinds[:i].count(kind)}" for i, kind in enumerate(kinds)]
