"""Where a field's values lie, without names or labels: all that an engine needs."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from dask.base import tokenize
from numpy.typing import NDArray

from sphxr.core.layout import Layout
from sphxr.grids import latitudes


@dataclass(frozen=True, eq=False)
class Mesh:
    """Positions on a sphere, in the shape of one field."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one field."""
        raise NotImplementedError

    @property
    def lmax(self) -> int | None:
        """The highest degree that analysis recovers, or None if there is no analysis."""
        return None

    def angles(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return colatitude and longitude in radians, which broadcast to `shape`."""
        raise NotImplementedError

    @cached_property
    def token(self) -> str:
        """A digest of the positions."""
        values = [getattr(self, field.name) for field in dataclasses.fields(self)]
        return tokenize(type(self).__name__, values)

    def __dask_tokenize__(self) -> Any:
        return self.token


@dataclass(frozen=True, eq=False)
class Rings(Mesh):
    """Rows of latitude over the whole globe, each with the same evenly spaced longitudes."""

    theta: NDArray[np.float64]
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

    def angles(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        k = np.arange(self.nlon) if self.columns is None else self.columns
        return self.theta[:, None], self.phi0 + 2 * np.pi / self.nlon * k[None, :]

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

    def base(self) -> Any:
        """Return ducc0's geometry of the pixels in ring order."""
        import ducc0

        return ducc0.healpix.Healpix_Base(self.nside, "RING")

    def angles(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        pixels = np.arange(self.shape[0]) if self.pixels is None else self.pixels
        theta, phi = self.base().pix2ang(pixels).T
        return theta, phi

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
class Points(Mesh):
    """Any positions on S², in radians. The two arrays broadcast against each other."""

    theta: NDArray[np.float64]
    phi: NDArray[np.float64]

    @classmethod
    def from_degrees(cls, lat: np.ndarray, lon: np.ndarray) -> Points:
        """Return the points at latitudes and longitudes in degrees."""
        return cls(np.deg2rad(90 - np.clip(lat, -90, 90)), np.deg2rad(lon % 360))

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.theta.shape, self.phi.shape)

    def angles(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        return self.theta, self.phi


@dataclass(frozen=True, eq=False)
class Vectors(Mesh):
    """Any positions on S^n, as unit vectors along a last axis."""

    vectors: NDArray[np.float64]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.vectors.shape[:-1]


def mirror_signs(layout: Layout) -> NDArray[np.int64]:
    """Return (-1)^(l + m), by which swapping north and south multiplies packed coefficients."""
    return 1 - 2 * ((np.arange(layout.size) - layout.spread(layout.degrees**2)) % 2)
