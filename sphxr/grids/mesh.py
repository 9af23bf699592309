"""Where a field's values lie, without names or labels: all that an engine needs."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
from dask.base import tokenize
from numpy.typing import NDArray

from sphxr.core import Floats
from sphxr.core.layout import Layout
from sphxr.grids import latitudes

_Base = TypeVar("_Base", bound="Mesh", covariant=True)
Hole = tuple[float, float, float]
"""The latitude, longitude and radius of a cap, in degrees."""


@dataclass(frozen=True, eq=False)
class Digested:
    """A record of arrays that is compared, hashed and known to Dask by their values."""

    @cached_property
    def token(self) -> str:
        """A digest of the fields that count in comparisons."""
        values = [getattr(self, f.name) for f in dataclasses.fields(self) if f.compare]
        # Dask hashes memory as it lies, so a square array would pass for its transpose.
        values = [np.asarray(x, order="C") if isinstance(x, np.ndarray) else x for x in values]
        return tokenize(type(self).__name__, values)

    def __dask_tokenize__(self) -> str:
        return self.token

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Digested) and self.token == other.token

    def __hash__(self) -> int:
        return hash(self.token)


class Mesh(Digested):
    """Positions on a sphere, in the shape of one field."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one field."""
        raise NotImplementedError

    @property
    def lmax(self) -> int | None:
        """The highest degree that analysis recovers, or None if there is no analysis."""
        return None

    @property
    def limit(self) -> int | None:
        """The highest degree that analysis recovers on request; `lmax` is the default."""
        return self.lmax

    def angles(self) -> tuple[Floats, Floats]:
        """Return colatitude and longitude in radians, which broadcast to `shape`."""
        raise NotImplementedError

    def areas(self) -> Floats:
        """Return the solid angle of each position, in `shape`. Repeated positions share theirs."""
        raise NotImplementedError

    def to_standard(self, values: np.ndarray) -> np.ndarray:
        """Return fields in the order that engines work in."""
        return values

    def from_standard(self, values: np.ndarray) -> np.ndarray:
        """Undo `to_standard`."""
        return values


@dataclass(frozen=True, eq=False)
class Rings(Mesh):
    """Rows of latitude over the whole globe, each with the same evenly spaced longitudes."""

    theta: Floats
    """The colatitudes in radians, in the field's row order."""
    nlon: int
    phi0: float = 0.0
    """A ring's longitudes are phi0 + 2πk/nlon, in radians."""
    rule: str | None = None
    """The name of the rows in `latitudes`, or None if they follow no rule."""
    mirrored: bool = False
    """Whether the rule holds with north and south swapped."""
    columns: NDArray[np.int64] | None = None
    """The k of each of the field's columns, unless they are 0 to nlon - 1 in order."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.theta.size, self.nlon if self.columns is None else self.columns.size

    @property
    def lmax(self) -> int:
        if self.rule is None:
            rows = latitudes.fitted_degree(np.sort(self.theta))
        else:
            rows = latitudes.exact_degree(self.rule, self.theta.size)
        return min(rows, (self.nlon - 1) // 2)

    @property
    def limit(self) -> int:
        if self.rule not in latitudes.LACKING_POLES:
            return self.lmax
        return min(self.theta.size - 1, (self.nlon - 1) // 2)

    def areas(self) -> Floats:
        copies = np.bincount(self._steps)[self._steps]
        return latitudes.row_areas(self.theta, self.rule)[:, None] / (self.nlon * copies)

    def angles(self) -> tuple[Floats, Floats]:
        return self.theta[:, None], self.phi0 + 2 * np.pi / self.nlon * self._steps[None, :]

    @property
    def _steps(self) -> NDArray[np.int64]:
        return np.arange(self.nlon) if self.columns is None else self.columns

    def to_standard(self, values: np.ndarray) -> np.ndarray:
        """Return fields with rows from north to south and each column once; a view if possible."""
        steps = np.diff(self.theta)
        if np.all(steps < 0):
            values = values[..., ::-1, :]
        elif not np.all(steps > 0):
            values = values[..., np.argsort(self.theta), :]
        if self.columns is not None:
            values = values[..., np.unique(self.columns, return_index=True)[1]]
        return values

    def from_standard(self, values: np.ndarray) -> np.ndarray:
        """Undo `to_standard`."""
        values = values[..., np.argsort(np.argsort(self.theta)), :]
        return values if self.columns is None else values[..., self.columns]


@dataclass(frozen=True, eq=False)
class Healpix(Mesh):
    """The centres of all 12·nside² HEALPix pixels."""

    nside: int
    pixels: NDArray[np.int64] | None = None
    """The ring-order index of each of the field's cells, unless they are in ring order."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (12 * self.nside**2,)

    @property
    def lmax(self) -> int:
        return 2 * self.nside

    def base(self, order: str = "RING") -> Any:
        """Return ducc0's geometry of the pixels, in the order "RING" or "NEST"."""
        import ducc0

        return ducc0.healpix.Healpix_Base(self.nside, order)

    def angles(self) -> tuple[Floats, Floats]:
        pixels = np.arange(self.shape[0]) if self.pixels is None else self.pixels
        theta, phi = self.base().pix2ang(pixels).T
        return theta, phi

    def areas(self) -> Floats:
        return np.full(self.shape, 4 * np.pi / self.shape[0])

    def to_standard(self, values: np.ndarray) -> np.ndarray:
        """Return fields in ring order."""
        if self.pixels is None:
            return values
        ordered = np.empty_like(values)
        ordered[..., self.pixels] = values
        return ordered

    def from_standard(self, values: np.ndarray) -> np.ndarray:
        """Undo `to_standard`."""
        return values if self.pixels is None else values[..., self.pixels]


@dataclass(frozen=True, eq=False)
class ReducedRings(Mesh):
    """Rows from north to south, each with its own number of even longitudes, laid end to end."""

    theta: Floats
    counts: NDArray[np.int64]
    phi0: Floats
    """The first longitude of each row, in radians."""
    rule: str | None

    @property
    def shape(self) -> tuple[int, ...]:
        return (int(self.counts.sum()),)

    @property
    def starts(self) -> NDArray[np.int64]:
        """The position of each row's first point."""
        return np.cumsum(self.counts) - self.counts

    @property
    def lmax(self) -> int:
        gaussian = self.rule == latitudes.GAUSSIAN
        rows = self.theta.size - 1 if gaussian else latitudes.fitted_degree(self.theta)
        # Degree l has all but no orders above l·sin θ on a row, which needs two points for each.
        nyquist = self.counts / 2 / np.maximum(np.sin(self.theta), 1e-16)
        return min(rows, int(nyquist.min() - 0.5))

    def angles(self) -> tuple[Floats, Floats]:
        row = np.repeat(np.arange(self.theta.size), self.counts)
        turns = (np.arange(row.size) - self.starts[row]) / self.counts[row]
        return self.theta[row], self.phi0[row] + 2 * np.pi * turns

    def areas(self) -> Floats:
        return np.repeat(latitudes.row_areas(self.theta, self.rule) / self.counts, self.counts)


@dataclass(frozen=True, eq=False)
class _Angles(Mesh):
    """Colatitudes and longitudes in radians, which broadcast against each other."""

    theta: Floats
    phi: Floats

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.theta.shape, self.phi.shape)

    def angles(self) -> tuple[Floats, Floats]:
        return self.theta, self.phi


@dataclass(frozen=True, eq=False)
class Cells(_Angles):
    """Distinct positions in a list, with the area that each stands for."""

    solid_angles: Floats
    degree: int
    """The highest degree that the spacing supports, where there are cells."""
    hole: Hole | None = None
    """The widest cap without cells, if any."""

    @property
    def lmax(self) -> int | None:
        return None if self.hole else self.degree

    def areas(self) -> Floats:
        return self.solid_angles


@dataclass(frozen=True, eq=False)
class Gathered(Mesh, Generic[_Base]):
    """The positions of another mesh in any shape and order, some of them more than once."""

    base: _Base
    index: NDArray[np.int64]
    """For each of the field's positions, its place in the flattened `base`; -1 if it has none."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.index.shape

    @property
    def lmax(self) -> int | None:
        return self.base.lmax

    @property
    def limit(self) -> int | None:
        return self.base.limit

    def angles(self) -> tuple[Floats, Floats]:
        theta, phi = (np.broadcast_to(angle, self.base.shape) for angle in self.base.angles())
        return self.from_base(theta), self.from_base(phi)

    def areas(self) -> Floats:
        copies = np.bincount(self.index.ravel() + 1)[self.index + 1]
        return np.nan_to_num(self.from_base(self.base.areas())) / copies

    @cached_property
    def chosen(self) -> NDArray[np.intp]:
        """For each position of `base`, the flat place of the copy that counts."""
        return chosen_copies(self.index)

    def to_base(self, values: np.ndarray) -> np.ndarray:
        """Return fields on `base`, with each position once, and NaN where it goes on past them."""
        lead = values.shape[: values.ndim - len(self.shape)]
        values = values.reshape(*lead, -1)[..., self.chosen]
        if absent := math.prod(self.base.shape) - self.chosen.size:
            values = np.concatenate([values, np.full((*lead, absent), np.nan, "f4")], axis=-1)
        return values.reshape(*lead, *self.base.shape)

    def from_base(self, values: np.ndarray) -> np.ndarray:
        """Undo `to_base`, with NaN where there is no position."""
        lead = values.shape[: values.ndim - len(self.base.shape)]
        values = np.take(values.reshape(*lead, -1), self.index, axis=-1)
        return values if self.index.min() >= 0 else np.where(self.index < 0, np.nan, values)


def chosen_copies(index: NDArray[np.int64]) -> NDArray[np.intp]:
    """Return the flat place of one copy of each value of `index`, but for -1.

    That is the first, but in an array of several dims the innermost: halos lie at the edges,
    and models often leave them unfilled.
    """
    depth = np.zeros(index.shape, int)
    if index.ndim > 1:
        rows, columns = (np.minimum(np.arange(n), np.arange(n)[::-1]) for n in index.shape[-2:])
        depth += np.outer(rows.clip(max=8) + 1, columns.clip(max=8) + 1)
        depth += 100 * np.minimum.outer(rows, columns).clip(max=8)
    order = np.argsort(-depth.ravel(), kind="stable")
    values, first = np.unique(index.ravel()[order], return_index=True)
    return order[first[values >= 0]]


def base_of(mesh: Mesh) -> Mesh:
    """Return the mesh that an engine works on."""
    return mesh.base if isinstance(mesh, Gathered) else mesh


class Points(_Angles):
    """Any positions on S²."""

    @classmethod
    def from_degrees(cls, lat: np.ndarray, lon: np.ndarray) -> Points:
        """Return the points at latitudes and longitudes in degrees."""
        return cls(np.deg2rad(90 - np.clip(lat, -90, 90)), np.deg2rad(lon % 360))

    @property
    def is_rectilinear(self) -> bool:
        """Whether these are rows of one latitude and columns of one longitude."""
        return self.theta.ndim == 2 and self.theta.shape[1] == self.phi.shape[0] == 1


@dataclass(frozen=True, eq=False)
class SomePixels(Points):
    """The centres of HEALPix pixels that are no whole map of one level."""

    solid_angles: Floats
    hole: Hole | None
    """A pixel that is known to be left out, which may be too small to show as a hole."""


@dataclass(frozen=True, eq=False)
class Vectors(Mesh):
    """Any positions on S^n, as unit vectors along a last axis."""

    vectors: Floats

    @property
    def shape(self) -> tuple[int, ...]:
        return self.vectors.shape[:-1]


def mirror_signs(layout: Layout) -> NDArray[np.int64]:
    """Return (-1)^(l + m), by which swapping north and south multiplies packed coefficients."""
    return 1 - 2 * ((np.arange(layout.size) - layout.spread(layout.degrees**2)) % 2)
