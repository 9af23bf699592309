"""A user's winds: finding the components, and their vorticity, divergence and energy."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.grids import locate
from sphxr.grids import missing as gaps
from sphxr.grids.grid import LabelledMesh, labelled_mesh
from sphxr.grids.locate import spatial_dims
from sphxr.grids.mesh import Gathered, Mesh
from sphxr.labels import metadata, units
from sphxr.lazy.blocks import map_fields
from sphxr.transforms import vectors
from sphxr.transforms.expansion import Expansion, of_field

_KIND = "(surface_)?(geostrophic_|barotropic_|baroclinic_)?"
_FLOW = "(wind|sea_water_velocity|sea_ice_velocity)"
# In each pattern, the group `axis` is all that tells the two components apart.
_GEOGRAPHIC = re.compile(f"{_KIND}(?P<axis>east|north)ward_{_FLOW}")
_OF_THE_GRID = (
    re.compile("grid_(?P<axis>east|north)ward_wind"),
    re.compile(f"{_KIND}(sea_water_|sea_ice_)?(?P<axis>[xy])_(wind|velocity)"),
)
_USUAL_NAMES = (
    re.compile(r"(\d+m?_?)?(?P<axis>[uv])(a|as|o|wnd|_?wind|grd|_?vel|_component_of_wind)?"
               r"(_?\d+(_?m|hpa|mb)?)?", re.IGNORECASE),
    re.compile("(?P<axis>east|north)(ward_wind)?", re.IGNORECASE),
)  # fmt: skip
_EASTWARD = ("u", "x", "east")
SPIN_WEIGHT = "spin weight"
"""The long name of a coordinate `spin`, which marks polarisation."""


@dataclass(frozen=True, eq=False)
class Winds:
    """The two components, on the same dims."""

    u: xr.DataArray
    v: xr.DataArray
    grid: LabelledMesh

    @classmethod
    def of(cls, ds: xr.Dataset, u: Hashable = None, v: Hashable = None) -> Winds:
        """Find the winds in a Dataset, and check that they can be analysed."""
        u, v = _names(ds, u, v)
        ds = locate.promote(ds)
        east, north = ds[u], ds[v]
        if metadata.is_coefficients(east) or metadata.is_coefficients(north):
            raise ValueError(
                f"{u!r} and {v!r} are coefficients, but the components of winds are no scalars; "
                "pass them as fields, or keep vorticity and divergence as coefficients"
            )
        grid = labelled_mesh(east)
        positions = locate.find(east)
        shared = None not in positions and positions == locate.find(north)
        if not shared and labelled_mesh(north) != grid:
            raise ValueError(
                f"{u!r} and {v!r} lie on different grids, {grid!r} and {labelled_mesh(north)!r}; "
                "interpolate staggered components to the same positions first"
            )
        if grid.coverage == "partial":
            raise ValueError(
                f"winds need the whole globe, but {u!r} and {v!r} lie on {grid!r}; interpolate "
                "them to a global grid, with zeros where nothing flows"
            )
        grid.resolved()
        if "c" in (checks.working_dtype(array.dtype).kind for array in (east, north)):
            raise TypeError(f"winds must be real, but the dtypes are {east.dtype}, {north.dtype}")
        units.check_same([east, north])
        if east.dims != north.dims:
            east, north = xr.broadcast(east, north)
        return cls(east, north, grid)

    @property
    def layout(self) -> Layout:
        """All that the grid resolves, also if it lacks a pole."""
        return Layout(self.grid.cells.limit or self.grid.resolved())

    @property
    def units(self) -> str | None:
        return self.u.attrs.get("units", self.v.attrs.get("units"))

    def expansions(self, radius: float, lmax: int | None = None) -> list[Expansion]:
        """Return vorticity and divergence, up to `lmax` if the grid resolves more."""
        units.warn_of_radius([self.units], radius)
        layout = self.layout if lmax is None else Layout(min(lmax, self.layout.lmax))
        return self._mapped(_analyse, layout, radius, shape=(2, layout.size))

    def energies(self) -> list[xr.DataArray]:
        """Return the rotational and divergent parts of the mean of (u² + v²)/2, by degree."""
        layout = self.layout
        return [part.modes for part in self._mapped(_energies, layout, shape=(2, layout.lmax + 1))]

    def _mapped(
        self,
        function: Callable[..., np.ndarray],
        layout: Layout,
        *args: object,
        shape: tuple[int, int],
    ) -> list[Expansion]:
        grid, axes = self.grid, len(self.grid.dims) + 1
        both = [gaps.decoded(metadata.ending_with(x, grid.dims)) for x in (self.u, self.v)]
        data = map_fields(
            function,
            np.stack(both, -axes),
            layout,
            grid.cells,
            *args,
            axes=axes,
            shape=shape,
            dtype=checks.working_dtype(np.result_type(*(x.dtype for x in both))),
            name=f"winds{function.__name__}",
        )
        unnamed = self.u.copy(deep=False)
        unnamed.name, unnamed.attrs = None, {}
        return [of_field(unnamed, grid, data[..., part, :], layout) for part in (0, 1)]


def _analyse(
    values: np.ndarray, layout: Layout, mesh: Mesh, radius: float, threads: int
) -> np.ndarray:
    return vectors.analyse(_complete(values, mesh), layout, mesh, threads) / radius


def _energies(values: np.ndarray, layout: Layout, mesh: Mesh, threads: int) -> np.ndarray:
    modes = vectors.orthonormal(_complete(values, mesh), layout, mesh, threads)
    return layout.sum_orders(np.square(modes, out=modes)) / (8 * np.pi)


def _complete(values: np.ndarray, mesh: Mesh) -> np.ndarray:
    counted = mesh.to_base(values) if isinstance(mesh, Gathered) else values
    try:
        gaps.complete(counted, mesh, "raise")
    except ValueError:
        raise ValueError(
            f"found {np.count_nonzero(gaps.is_missing(counted))} missing values in the winds, and "
            "a transform needs the whole sphere; use .fillna(0) where nothing flows, as on land "
            "or below ground, and interpolate across other gaps"
        ) from None
    return values


def _names(ds: xr.Dataset, u: Hashable = None, v: Hashable = None) -> tuple[Hashable, Hashable]:
    """Return the names of the eastward and northward components, where they are not given."""
    if not isinstance(ds, xr.Dataset):
        raise TypeError(
            f"winds are a Dataset of two components, but got {checks.describe(ds)}; "
            "use xr.Dataset({'u': eastward, 'v': northward})"
        )
    for argument, name in (("u", u), ("v", v)):
        if not isinstance(name, Hashable):
            raise TypeError(f"{argument} is the name of a variable, not {checks.describe(name)}")
        if name is not None and name not in ds.data_vars:
            raise ValueError(f"{argument}={name!r} is not among {tuple(ds.data_vars)}")
    if u is None or v is None:
        pairs = [pair for pair in pairs_in(ds) if u in (None, pair[0]) and v in (None, pair[1])]
        if len(pairs) != 1:
            found = f"several pairs of winds, {pairs}," if pairs else "no pair of winds"
            raise ValueError(
                f"found {found} by CF standard names or the usual names among "
                f"{tuple(ds.data_vars)}; name the eastward and northward ones with u= and v=, or "
                "select them. Vorticity or a streamfunction has to go through to_winds first"
            )
        ((u, v),) = pairs
    if u == v:
        raise ValueError(f"u and v both name {u!r}, but winds have two components")
    for name, eastward in ((u, True), (v, False)):
        if (stated := _stated(ds[name].attrs)) and stated[1] != eastward:
            raise ValueError(
                f"{name!r} is taken as {'u' if eastward else 'v'}, but its standard_name is "
                f"{ds[name].attrs['standard_name']!r}; u points east and v north"
            )
    if reason := _along_the_grid(ds[u].attrs) or _along_the_grid(ds[v].attrs):
        checks.warn(
            f"{u!r} and {v!r} are taken to point east and north, but {reason} says that they lie "
            "along the grid's own axes; unless those are parallels and meridians, rotate the "
            "components to east and north first. Then correct that attribute"
        )
    return u, v


def stated_among(obj: object) -> list[xr.DataArray]:
    """Return the fields in `obj` whose CF standard names make them components of winds."""
    arrays = obj.data_vars.values() if isinstance(obj, xr.Dataset) else [obj]
    return [
        array
        for array in arrays
        if isinstance(array, xr.DataArray) and _stated(array.attrs) and spatial_dims(array)
    ]


def warn_if_taken_as_scalars(*objs: object) -> None:
    """Warn once of winds or polarisation that are about to be expanded in scalar harmonics."""
    spins = [
        x["spin"] for x in objs if isinstance(x, xr.DataArray | xr.Dataset) and "spin" in x.coords
    ]
    if any(spin.attrs.get("long_name") == SPIN_WEIGHT and spin.any() for spin in spins):
        checks.warn(
            "healpy's three rows are I, Q and U, and Q and U are no scalars: taken as such, their "
            "spectra and rotations are wrong. Take I with .isel(component=0), or pass the T, E and "
            "B of healpy.map2alm to from_healpy. If you do mean scalars, use .drop_vars('spin')"
        )
    if names := {array.name or "the field": None for obj in objs for array in stated_among(obj)}:
        checks.warn(
            f"the standard_name of {' and '.join(map(repr, names))} is that of a wind component, "
            "which is no scalar: taken as one, its spectrum is wrong, and so are its values near "
            "the poles. On a Dataset of both components, use .sphere.kinetic_energy_spectrum() for "
            "spectra; for all else, work on the scalars from .sphere.helmholtz(), and go back with "
            ".sphere.to_winds(). If you do mean a scalar, remove the standard_name"
        )


def pairs_in(ds: xr.Dataset) -> list[tuple[Hashable, Hashable]]:
    """Return each eastward variable with its partner, by name or else by standard name."""
    named = {name: _component(name, _USUAL_NAMES) for name in ds.data_vars}
    stated = {name: _stated(ds.variables[name].attrs) for name in ds.data_vars}
    pairs: list[tuple[Hashable, Hashable]] = []
    for found in (named, stated):
        taken = {name for pair in pairs for name in pair}
        free = {name: kind for name, kind in found.items() if kind and name not in taken}
        pairs += [
            (u, v)
            for u, (family, eastward) in free.items()
            for v, partner in free.items()
            if eastward and partner == (family, False)
        ]
    return pairs


def _component(name: object, patterns: tuple[re.Pattern[str], ...]) -> tuple[str, bool] | None:
    """Return what a name shares with its partner's, and whether it is the eastward one."""
    for number, pattern in enumerate(patterns):
        if match := pattern.fullmatch(text := str(name).strip()):
            start, end = match.span("axis")
            return f"{number} {text[:start]} {text[end:]}", match["axis"].lower() in _EASTWARD
    return None


def _stated(attrs: Mapping[Hashable, object]) -> tuple[str, bool] | None:
    return _component(attrs.get("standard_name"), (_GEOGRAPHIC, *_OF_THE_GRID))


def _along_the_grid(attrs: Mapping[Hashable, object]) -> str | None:
    """Return the attribute that puts a component along an axis of its grid, if one does."""
    if _component(attrs.get("standard_name"), _OF_THE_GRID):
        return f"standard_name={attrs['standard_name']!r}"
    if str(attrs.get("GRIB_uvRelativeToGrid")) == "1":
        return "GRIB_uvRelativeToGrid=1"
    if re.search(r"grid[- _][xy]\b|grid[- _]relative", str(attrs.get("long_name")), re.IGNORECASE):
        return f"long_name={attrs['long_name']!r}"
    return None
