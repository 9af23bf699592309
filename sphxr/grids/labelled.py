"""A mesh with the names and labels that fields on it carry: the inside of a `Grid`."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from dask.base import tokenize
from numpy.typing import NDArray

from sphxr.grids import coverage, holes, latitudes, missing, recognise, templates
from sphxr.grids.mesh import Cells, Healpix, Mesh, Points, ReducedRings, Rings, base_of


@dataclass(frozen=True, eq=False, repr=False)
class LabelledMesh:
    """Equal to another with the same positions, in the same order, on the same dims."""

    mesh: Mesh
    dims: tuple[Hashable, ...]
    """The dims of the mesh's axes: rows before columns."""
    template: templates.Template | None = None
    """What was found on a user's array. Our own grids compute their labels on demand."""

    @cached_property
    def coverage(self) -> coverage.Kind:
        """How much of the globe has cells. Unstructured points are set up to tell."""
        return coverage.kind_of(self.mesh) if isinstance(self.mesh, Points) else "whole"

    @property
    def cells(self) -> Mesh:
        """The mesh, knowing its areas and its distinct positions: what analysis works on."""
        return coverage.cells_of(self.mesh) if isinstance(self.mesh, Points) else self.mesh

    @property
    def whole_cells(self) -> Mesh:
        """`cells`, and after them more in the holes of a partial grid."""
        return holes.closed(self.mesh) if self.coverage == "partial" else self.cells

    @property
    def lmax(self) -> int | None:
        """The degree that analysis goes to by default, or None if there is no analysis."""
        return self.cells.lmax if self.coverage == "whole" else None

    @property
    def loses_degrees(self) -> bool:
        """Whether `lmax` is lower than the user may expect, for lack of a row at a pole."""
        if self.template is None or self.mesh.limit == self.mesh.lmax:
            return False
        marks = [str(coord.attrs.get("sampling")) for coord in self.template.coords.values()]
        return templates.DRISCOLL_HEALY["sampling"] not in marks

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mesh.shape

    @property
    def order(self) -> tuple[Hashable, ...]:
        """The dims in the order that fields on this grid have them."""
        return self.template.order if self.template else self.dims

    @property
    def kind(self) -> str:
        mesh = base_of(self.mesh)
        if isinstance(mesh, Rings):
            return {latitudes.GAUSSIAN: "gaussian", None: "irregular"}.get(mesh.rule, "regular")
        if isinstance(mesh, Healpix | ReducedRings):
            return "healpix" if isinstance(mesh, Healpix) else "reduced"
        if isinstance(mesh, Points) and mesh.is_rectilinear:
            return "regional" if self.coverage == "regional" else "irregular"
        return "curvilinear" if len(self.dims) > 1 else "unstructured"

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

    def resolved(self, with_holes: bool = False) -> int:
        """Return `lmax`, or say why there is none. `with_holes` lets a partial grid have one."""
        if not isinstance(self.mesh, Rings):
            self.refuse_repeats()
        if (lmax := self.lmax) is not None:
            return lmax
        size = f"{' × '.join(map(str, self.shape))} points"
        if self.coverage == "regional":
            raise ValueError(
                f"this field is regional ({size}, {self._extent()}), but spherical harmonic "
                "analysis needs the whole globe; regrid it first, or use it only as a template "
                "for output, with an explicit lmax. For its mean, use "
                ".weighted(field.sphere.areas()).mean(). If it was cut from a global field, cut "
                "it with .where(...) instead, which keeps the other cells as NaN"
            )
        if with_holes:
            return cast(Cells, base_of(self.cells)).degree
        raise ValueError(
            f"this grid ({size}) {coverage.shortfall(self.cells)}, and a transform needs the "
            f"whole globe. {missing.ADVICE}"
        )

    def refuse_repeats(self) -> None:
        """Refuse positions that span a dim of the data, whose fields would pass for copies."""
        for axis, dim in enumerate(self.dims):
            angles = (np.moveaxis(angle, axis, 0) for angle in self.points())
            several = len(self.dims) > 1 and self.shape[axis] > 1
            if several and all(np.all(x[0] == x[-1]) and np.all(x == x[0]) for x in angles):
                raise ValueError(
                    f"the latitudes and longitudes repeat along {dim!r}; take that dim off them, "
                    f"as in .assign_coords(lat=field.lat.isel({dim}=0, drop=True), lon=...)"
                )

    def _extent(self) -> str:
        assert self.template is not None  # our own grids are whole
        return recognise.extent(self.template.lat, self.template.lon)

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
        if self.coverage != "whole":
            reach = (
                self._extent() if self.coverage == "regional" else coverage.shortfall(self.cells)
            )
        elif self.loses_degrees:
            reach += f", or up to {self.mesh.limit} on request"
        return f"<Grid {self.kind} ({sizes}), {reach}>"
