"""What all noises share: sums, scales, onsets and paths."""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import xarray as xr

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.core.reprs import dataclass_repr, short
from sphxr.labels import maps
from sphxr.labels import times as clock
from sphxr.noise.laws import (
    DegreeRange,
    Input,
    amplitudes_of,
    as_variances,
    is_anisotropic,
    zero_wins,
)
from sphxr.noise.source import Factor, Scale, Source
from sphxr.spectra.base import as_spectrum
from sphxr.spectra.joint import Rows
from sphxr.transforms.coefficients import MODE
from sphxr.transforms.drivers import Setting


class Noise:
    """A driving process L(t) on the sphere. Noises add with ``+``, and are independent."""

    def __add__(self, other: Noise) -> Noise:
        if not isinstance(other, Noise):
            return NotImplemented
        return NoiseSum(terms_of(self) + terms_of(other))

    def __radd__(self, other: int) -> Noise:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def scaled(self, by: Factor) -> Noise:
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
        ...     sx.Heat(0.01), 1, noise=noise, method="exponential-euler", dt=0.1, seed=0
        ... )
        >>> float(run.sphere.norm())
        0.0
        """
        if isinstance(by, xr.DataArray) and by.ndim:
            by = maps.loaded("the noise's scale", by)
        elif not callable(by):
            raise TypeError(
                "a noise is scaled by a map, as a DataArray, or by a function of the solution, but "
                f"got {checks.describe(by)}; for a constant, scale its spectrum by the square"
            )
        terms = tuple(Scaled(term, by, onset=term.onset) for term in terms_of(self))
        return NoiseSum(terms) if isinstance(self, NoiseSum) else terms[0]

    def path(
        self,
        times: object,
        lmax: int,
        *,
        samples: object = None,
        seed: int | None = None,
        start: object = None,
        dimension: int = 2,
    ) -> Any:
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
        from sphxr.simulate.evolve import sample_path

        layout = Layout(lmax, dimension)
        return sample_path(self, times, layout, samples=samples, seed=seed, start=start)


@dataclass(frozen=True, repr=False, eq=False)
class NoiseTerm(Noise, ABC):
    """One noise of one kind, which switches on at `onset`."""

    onset: object = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.onset is not None:
            onset = clock.instant("onset", self.onset)
            plain = clock.kind(onset) == "number"
            object.__setattr__(self, "onset", float(onset) if plain else checks.unwrap(onset))

    def __repr__(self) -> str:
        return dataclass_repr(self)

    @abstractmethod
    def _drive(self) -> Drive:
        """Return what other layers need to know of this noise."""

    def _source(self, drive: Drive, setting: Setting) -> Source:
        """Return this noise tabulated for one run."""
        raise TypeError(f"{self!r} cannot be sampled")

    def _law(self, drive: Drive, degrees: DegreeRange) -> Input:
        """Return its mean and variance."""
        raise TypeError(f"{self!r} has no moments")


@dataclass(frozen=True, repr=False, eq=False)
class Scaled(NoiseTerm):
    """`noise` times a map or a function. It draws as `noise` does."""

    noise: NoiseTerm
    by: Factor

    def __repr__(self) -> str:
        return f"{self.noise!r}.scaled({short(self.by)})"

    def _drive(self) -> Drive:
        drive = self.noise._drive()
        return replace(drive, factors=(*drive.factors, self.by))


@dataclass(frozen=True, repr=False)
class NoiseSum(Noise):
    """Independent noises acting together."""

    _parts: tuple[NoiseTerm, ...]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._parts))


@dataclass(frozen=True, eq=False)
class Drive:
    """One noise at one input of an equation. It is all that other layers know of a noise."""

    noise: NoiseTerm
    """Without its scale."""
    kind: str
    """The purpose of its draws: a seed's values depend on this name."""
    onset: object = None
    _: KW_ONLY
    is_exact: bool = True
    """Whether the exact method can sample it."""
    jump_rate: Callable[[], float] | None = None
    """Unless it is Gaussian, gives the rate of equal jumps that have its kurtosis."""
    has_jumps: bool = False
    """Whether it is drawn jump by jump, as opposed to a step's increment at a time."""
    field: xr.DataArray | None = None
    """What it is given, if it is not random."""
    by_field: Mapping[Hashable, Drive] | None = None
    """What it stands for, if it was given a Dataset."""
    squeezed: tuple[str, ...] = ()
    """Dims of length 1 that the field has lost, but the keys depend on."""
    is_path: bool = False
    """Whether the field is L itself, whose times are then the steps."""
    joint: Rows | None = None
    """The variables and positions that it correlates."""
    rows: xr.DataArray | None = None
    """Those among them that one run carries."""
    factors: tuple[Factor, ...] = ()
    input: int = 0
    name: Hashable | None = None
    """The field that it drives, if that has an input of its own."""
    number: int = 0
    """How many of its kind come before it in its sum. The kind and this key its draws."""
    partners: Mapping[str, int] = dataclasses.field(default_factory=dict)
    """The fields that one joint noise drives together with the same draws, and their inputs."""

    @property
    def is_random(self) -> bool:
        return self.field is None

    @property
    def is_changing(self) -> bool:
        """Whether it is given along `time`."""
        return self.field is not None and "time" in self.field.dims

    @property
    def is_additive(self) -> bool:
        """Whether it is independent of the solution."""
        return all(map(maps.is_map, self.factors))

    @property
    def has_law(self) -> bool:
        """Whether `law` describes it, which it does not if it changes or has a scale."""
        return not self.is_changing and not self.factors

    @property
    def is_coupled(self) -> bool:
        """Whether a scheme has to scale it. Given fields are multiplied by maps beforehand."""
        return bool(self.factors) and (self.is_random or not self.is_additive)

    def source(self, setting: Setting) -> Source:
        """Return the noise tabulated for one run."""
        return replace(
            self.noise._source(self, setting),
            input=self.input,
            is_exact=self.is_exact,
            has_jumps=self.has_jumps,
            partners=tuple(self.partners.values()),
            scale=Scale.of(self.factors, setting.grid) if self.is_coupled else None,
        )

    def law(self, degrees: DegreeRange) -> Input:
        """Return the mean and variance of the noise without its scale."""
        return self.noise._law(self, degrees)


def terms_of(noise: object) -> tuple[NoiseTerm, ...]:
    """Return the terms of a noise or of a sum of noises; none for None."""
    if isinstance(noise, NoiseSum):
        return noise._parts
    if noise is not None and not isinstance(noise, NoiseTerm):
        raise TypeError(
            "noise must be a noise such as Wiener(spectrum), or a path over time, "
            f"but got {checks.describe(noise)}"
        )
    return () if noise is None else (noise,)


def drives_of(noise: object) -> tuple[Drive, ...]:
    """Take a noise apart."""
    drives = [term._drive() for term in terms_of(noise)]
    kinds = [drive.kind for drive in drives]
    return tuple(
        replace(drive, number=kinds[:i].count(drive.kind)) for i, drive in enumerate(drives)
    )


@dataclass(frozen=True, repr=False, eq=False)
class SpectralTerm(NoiseTerm):
    """A noise whose coefficient (l, m) is √A times a scalar Lévy process."""

    spectrum: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "spectrum", as_variances(self.spectrum))

    @property
    def _rates(self) -> tuple[float, float]:
        """The scalar process's mean and variance per unit of time."""
        return 0.0, 1.0

    def _law(self, drive: Drive, degrees: DegreeRange) -> Input:
        mean, variance = self._rates
        variance = variance if math.isfinite(variance) else math.inf
        mean = mean if math.isfinite(mean) else math.nan
        if not is_anisotropic(self.spectrum):
            return Input(drive, 0, degrees.checked(as_spectrum(self.spectrum)), mean, variance)
        table, most = self.spectrum, degrees.most
        last = max(degrees.least, int(table["l"].max())) if most is None else most
        layout = Layout(last, degrees.dimension)
        amplitudes = amplitudes_of(table, layout).packed(layout)
        average = as_spectrum(layout.sum_orders(amplitudes**2) / layout.counts)
        law = Input(drive, 0, average, variance=variance, table=table)
        if not mean:
            return law
        return replace(
            law, field=xr.DataArray(zero_wins(mean, amplitudes), dims=MODE), field_lmax=last
        )
