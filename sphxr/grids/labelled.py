"""A mesh with the names and labels that fields on it carry: the inside of a `Grid`."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from dask.base import tokenize
from numpy.typing import NDArray

from sphxr.grids import latitudes, templates
from sphxr.grids.mesh import Healpix, Mesh, Rings


@dataclass(frozen=True, eq=False, repr=False)
class LabelledMesh:
    """Equal to another with the same positions, in the same order, on the same dims."""

    mesh: Mesh
    dims: tuple[Hashable, ...]
    """The dims of the mesh's axes: rows before columns."""
    template: templates.Template | None = None
    """What was found on a user's array. Our own grids compute their labels on demand."""

    @property
    def lmax(self) -> int | None:
        """The highest degree that analysis recovers, or None if there is no analysis."""
        return self.mesh.lmax

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mesh.shape

    @property
    def order(self) -> tuple[Hashable, ...]:
        """The dims in the order that fields on this grid have them."""
        return self.template.order if self.template else self.dims

    @property
    def kind(self) -> str:
        if isinstance(self.mesh, Rings):
            return {latitudes.GAUSSIAN: "gaussian", None: "irregular"}.get(
                self.mesh.rule, "regular"
            )
        if isinstance(self.mesh, Healpix):
            return "healpix"
        return "regional" if self.template and self.template.regional else "curvilinear"

    def coords(self) -> dict[Any, Any]:
        """Return new coordinate variables for a field on this grid."""
        if self.template:
            return {name: v.copy(deep=False) for name, v in self.template.coords.items()}
        return templates.standard_coords(self.mesh, self.dims)

    def points(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return read-only latitudes and longitudes in degrees, each of `shape`."""
        template = self.template
        lat, lon = (template.lat, template.lon) if template else templates.positions(self.mesh)
        return np.broadcast_to(lat, self.shape), np.broadcast_to(lon, self.shape)

    def resolved(self) -> int:
        """Return `lmax`, or say why this grid has none."""
        if self.lmax is None:
            raise ValueError(self.template.refusal() if self.template else "no analysis")
        return self.lmax

    @cached_property
    def token(self) -> str:
        return tokenize(self.mesh.token, self.dims)

    def __dask_tokenize__(self) -> Any:
        return self.token

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LabelledMesh) and self.token == other.token

    def __hash__(self) -> int:
        return hash(self.token)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{d}: {n}" for d, n in zip(self.dims, self.shape, strict=True))
        reach = f"lmax {self.lmax}"
        if self.lmax is None and self.template:
            reach = self.template.extent()
        return f"<Grid {self.kind} ({sizes}), {reach}>"
