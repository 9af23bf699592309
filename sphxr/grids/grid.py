"""`Grid` and its inside: a mesh with the labels of its fields, made by us or read from an array."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np
import xarray as xr

from sphxr.core import Floats, checks, limits
from sphxr.grids import latitudes, locate, missing, recognise, voronoi
from sphxr.grids.mesh import (
    Cells,
    Digested,
    Gathered,
    Healpix,
    Mesh,
    Points,
    ReducedRings,
    Rings,
    base_of,
)
from sphxr.labels import metadata


@dataclass(frozen=True, repr=False, init=False)
class Grid:
    """The positions of a field's values on the sphere.

    Make one with `Grid.gaussian`, `Grid.regular`, `Grid.driscoll_healy`, `Grid.healpix`,
    `Grid.octahedral` or `Grid.of`. Wherever a grid is taken, a gridded DataArray serves too.
    Grids are equal when they have the same positions, in the same order, on the same dims.

    Notes
    -----
    On n rows of even longitudes, `lmax` is below half the number of longitudes, and at most:

    - n - 1 for Gaussian rows, cell centres, and even rows that end half a step from one pole;
    - n - 2 for even rows with both poles;
    - about n/2 for even rows that end a whole step from a pole. ``to_coeffs(lmax=n - 1)``
      keeps the rest, and a field that has such degrees warns, except on `Grid.driscoll_healy`.

    Analysis is exact on those. Elsewhere it is least squares, weighted by area, which recovers a
    field without higher degrees to 1e-9 and costs some tens of transforms. `lmax` is then:

    - 2·nside on HEALPix;
    - on uneven rows or columns, the last degree below 180° over the widest gap;
    - on reduced rows, what the rows allow while each has over 2l·cos(lat) points;
    - on any other mesh, about 160° over its widest spacing. That keeps the fit from swinging
      between the points, but leaves out the extra detail of a refined region.

    A regional grid has no `lmax`, and nor has one with holes. A hole is a gap over four times as
    wide as those around it, a lone column that is left out, or a pole more than 1.5 spacings from
    the last row. Both serve as templates, and have areas.

    Examples
    --------
    >>> import sphxr as sx
    >>> sx.Grid.regular(2.5)
    <Grid regular (lat: 73, lon: 144), lmax 71>
    """

    _labelled: LabelledMesh

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise TypeError(
            "make a grid with Grid.gaussian, Grid.regular, Grid.driscoll_healy, Grid.healpix, "
            "Grid.octahedral or Grid.of"
        )

    @classmethod
    def _new(cls, inside: Mesh | LabelledMesh) -> Grid:
        if isinstance(inside, Mesh):
            dims = ("lat", "lon") if isinstance(inside, Rings) else ("cell",)
            inside = LabelledMesh(inside, dims, dims)
        grid = object.__new__(cls)
        vars(grid).update(_labelled=inside)
        return grid

    @classmethod
    def _of_rule(cls, rule: str, nlat: int, nlon: int) -> Grid:
        limits.field_size(nlat * nlon, f"a grid of {nlat:,} × {nlon:,} points")
        if nlat > (most := 4 * limits.MAX_DEGREE):
            raise ValueError(f"{nlat:,} latitudes are past the limit of {most:,} for a grid")
        theta = latitudes.nodes(rule, nlat)[::-1].copy()
        return cls._new(Rings(theta, nlon, rule=rule))

    @classmethod
    def gaussian(cls, nlat: int, nlon: int | None = None) -> Grid:
        """Return the grid on Gauss-Legendre latitudes, which resolves degree nlat - 1.

        Parameters
        ----------
        nlat : int
            The number of latitudes, which ascend.
        nlon : int, optional
            The number of longitudes, from 0. The default is 2·nlat, and fewer than
            2·nlat - 1 lower the degree resolved.

        Examples
        --------
        >>> import sphxr as sx
        >>> sx.Grid.gaussian(64)
        <Grid gaussian (lat: 64, lon: 128), lmax 63>
        """
        nlat = checks.integer("nlat", nlat, 1)
        nlon = 2 * nlat if nlon is None else checks.integer("nlon", nlon, 1)
        return cls._of_rule(latitudes.GAUSSIAN, nlat, nlon)

    @classmethod
    def regular(cls, resolution: float, poles: bool = True) -> Grid:
        """Return an evenly spaced grid, which resolves degree 180/resolution - 1.

        Parameters
        ----------
        resolution : float
            The spacing in degrees, which must divide 180. Longitudes start at 0.
        poles : bool, default True
            Whether latitudes run from -90 to 90, or are cell centres half a step inside.

        Examples
        --------
        >>> import sphxr as sx
        >>> sx.Grid.regular(1, poles=False)
        <Grid regular (lat: 180, lon: 360), lmax 179>
        """
        resolution = checks.positive("resolution", resolution)
        poles = checks.flag("poles", poles)
        steps = max(1, round(min(180 / resolution, 1e12)))
        limits.field_size(2 * steps**2, f"resolution={resolution:g}")
        if not math.isclose(steps * resolution, 180, rel_tol=1e-6):
            raise ValueError(
                f"resolution must divide 180 degrees, but got {resolution:g}; "
                f"the nearest that does is 180/{steps} = {180 / steps:.8g}"
            )
        return cls._of_rule("CC" if poles else "F1", steps + poles, 2 * steps)

    @classmethod
    def driscoll_healy(cls, lmax: int) -> Grid:
        """Return the evenly spaced grid of Driscoll and Healy that resolves `lmax`.

        Parameters
        ----------
        lmax : int
            The grid has n = 2·(lmax + 1) ascending latitudes, with the north pole and
            without the south pole, and 2n longitudes from 0.

        Examples
        --------
        >>> import sphxr as sx
        >>> sx.Grid.driscoll_healy(44)
        <Grid regular (lat: 90, lon: 180), lmax 44>
        """
        nlat = 2 * (limits.degree(lmax) + 1)
        return cls._of_rule("DH", nlat, 2 * nlat)

    @classmethod
    def healpix(cls, nside: int) -> Grid:
        """Return the HEALPix grid, which resolves degree 2·nside.

        Parameters
        ----------
        nside : int
            The grid has 12·nside² pixels, in ring order along the dim ``cell``.

        Examples
        --------
        >>> import sphxr as sx
        >>> sx.Grid.healpix(16)
        <Grid healpix (cell: 3072), lmax 32>
        """
        nside = checks.integer("nside", nside, 1)
        limits.field_size(12 * nside**2, f"nside={nside:,}")
        return cls._new(Healpix(nside))

    @classmethod
    def octahedral(cls, n: int) -> Grid:
        """Return ECMWF's octahedral reduced Gaussian grid, such as O96 for n = 96.

        Its short rows set the degree that it resolves, which is above the n - 1 that ECMWF
        pairs it with.

        Parameters
        ----------
        n : int
            The number of Gaussian latitudes in a hemisphere. The i-th from a pole has
            4i + 16 longitudes from 0. The 4n(n + 9) points run along the dim ``cell`` as in
            a GRIB file: row after row from the north.

        Examples
        --------
        >>> import sphxr as sx
        >>> sx.Grid.octahedral(96)
        <Grid reduced (cell: 40320), lmax 144>
        """
        n = checks.integer("n", n, 1)
        limits.field_size(4 * n * (n + 9), f"n={n:,}")
        north = 20 + 4 * np.arange(n)
        counts, theta = np.append(north, north[::-1]), latitudes.nodes(latitudes.GAUSSIAN, 2 * n)
        return cls._new(ReducedRings(theta, counts, np.zeros(2 * n), latitudes.GAUSSIAN))

    @classmethod
    def of(cls, obj: Grid | xr.DataArray | xr.Dataset) -> Grid:
        """Return the grid that a field lies on, with the field's own coordinates.

        Parameters
        ----------
        obj : DataArray or Dataset
            Anything with latitudes and longitudes, global or not. They are found by their
            CF attributes, or else by their names. The field's values are not read.

        Notes
        -----
        Names such as ``lat``, ``nav_lat`` and ``XLAT`` count in either case, and then those of
        models, such as ``latCell``, ``clat``, ``TLAT`` and ``face_lat``. True positions outrank
        axes that only pretend to be degrees. Between two sets, the attribute ``coordinates``
        decides. UGRID's faces lie at the middle of their nodes, unless they have positions.
        In a list or a sheet of positions, those that are NaN or a fill value are gaps.

        Values are degrees, unless ``units`` says radians. Without units they are radians if they
        span the globe that way, or have the names of MPAS or ICON.

        The order and direction of dims do not matter, nor do stacking, packing, or
        two-dimensional coordinates for plain rows. Of repeated positions, such as 0° and 360° or
        an ocean model's halo, all are written and one is analysed: the first, or the innermost.
        Rounded rows count as a known layout if they match it within their decimals and 15% of
        their spacing. So do rows whose decimals were lost by saving them as integers.

        HEALPix is recognised from its positions, in any order. Without them, the order must be
        stated: by CF's grid mapping (ring, nested, nuniq or zuniq), xdggs's ``cell_ids``, or the
        attribute ``healpix_order`` or ``ordering``. The cells run along ``cell`` or along their
        ids, which may be in any order, and may be a part of the stated level.

        Examples
        --------
        >>> import numpy as np, xarray as xr, sphxr as sx
        >>> ds = xr.Dataset(coords={"Lat": np.arange(30, 61), "Lon": np.arange(-10, 41)})
        >>> sx.Grid.of(ds)
        <Grid regional (Lat: 31, Lon: 51), latitudes 30 to 60, longitudes -10 to 40>
        """
        if isinstance(obj, Grid):
            return obj
        if not isinstance(obj, xr.DataArray | xr.Dataset):
            raise TypeError(
                "a grid is a Grid, such as Grid.regular(1.0), or a DataArray with latitudes and "
                f"longitudes, but got {checks.describe(obj)}"
            )
        return cls._new(_read(obj))

    @property
    def lmax(self) -> int | None:
        """The highest degree that the grid resolves; None unless it covers the globe."""
        return self._labelled.lmax

    def __dask_tokenize__(self) -> str:
        return self._labelled.token

    def __repr__(self) -> str:
        return repr(self._labelled)


def labelled_mesh(grid: Grid | LabelledMesh | xr.DataArray | xr.Dataset) -> LabelledMesh:
    """Return the mesh and labels of a Grid, or of the grid that a user's array lies on."""
    return grid if isinstance(grid, LabelledMesh) else Grid.of(grid)._labelled


@dataclass(frozen=True, eq=False, repr=False)
class LabelledMesh(Digested):
    """Equal to another with the same positions, in the same order, on the same dims."""

    mesh: Mesh
    dims: tuple[Hashable, ...]
    """The dims of the mesh's axes: rows before columns."""
    order: tuple[Hashable, ...] = field(compare=False)
    """The same dims in the order that fields on this grid have them."""
    labels: dict[Hashable, xr.Variable] = field(compare=False, default_factory=dict)
    """The coordinates of a user's array."""
    degrees: tuple[Floats, Floats] | None = field(compare=False, default=None)
    """Its latitudes and longitudes, if it has any. Ours are computed on demand."""

    @cached_property
    def coverage(self) -> voronoi.Coverage:
        """How much of the globe has cells. Unstructured points are set up to tell."""
        base = base_of(self.mesh)
        return voronoi.coverage_of(base) if isinstance(base, Points) else "whole"

    @property
    def cells(self) -> Mesh:
        """The mesh, knowing its areas and its distinct positions: what analysis works on."""
        return self._through(voronoi.cells_of)

    @property
    def whole_cells(self) -> Mesh:
        """`cells`, and after them more in the holes of a partial grid."""
        return self._through(voronoi.closed) if self.coverage == "partial" else self.cells

    @property
    def own_cells(self) -> Mesh:
        """`cells`, not spread over the gaps that are too small to keep a grid from analysis."""
        return self._through(voronoi.own_cells_of)

    def _through(self, set_up: Callable[[Points], Gathered]) -> Mesh:
        if not isinstance(base := base_of(self.mesh), Points):
            return self.mesh
        cells = set_up(base)
        if not isinstance(self.mesh, Gathered):
            return cells
        return Gathered(cells.base, np.append(cells.index, -1)[self.mesh.index])

    @property
    def lmax(self) -> int | None:
        """The degree that analysis goes to by default, or None if there is no analysis."""
        return self.cells.lmax if self.coverage == "whole" else None

    @property
    def loses_degrees(self) -> bool:
        """Whether `lmax` is lower than the user may expect, for lack of a row at a pole."""
        marks = [str(coord.attrs.get("sampling")) for coord in self.labels.values()]
        by_design = not marks or locate.DRISCOLL_HEALY["sampling"] in marks
        return self.mesh.limit != self.mesh.lmax and not by_design

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mesh.shape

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

    def coords(self) -> dict[Hashable, xr.Variable]:
        """Return new coordinate variables for a field on this grid."""
        coords = {name: label.copy(deep=False) for name, label in self.labels.items()}
        if self.degrees is None:
            lat, lon = _positions(self.mesh)
            is_marked = isinstance(self.mesh, Rings) and self.mesh.rule == "DH"
            north = locate.LATITUDE | (locate.DRISCOLL_HEALY if is_marked else {})
            coords["lat"] = xr.Variable(self.dims[:1], lat.ravel(), north)
            coords["lon"] = xr.Variable(self.dims[-1:], lon.ravel(), locate.LONGITUDE)
        return coords

    def points(self) -> tuple[Floats, Floats]:
        """Return read-only latitudes and longitudes in degrees, each of `shape`, or NaN."""
        lat, lon = self.degrees or _positions(self.mesh)
        return np.broadcast_to(lat, self.shape), np.broadcast_to(lon, self.shape)

    def values_of(self, array: xr.DataArray) -> np.ndarray:
        """Return fields on this grid, whose dims come last, as floats with NaN in their gaps."""
        values = np.asarray(missing.decoded(array.transpose(..., *self.dims)))
        values = values.astype(checks.working_dtype(values.dtype))
        values[missing.is_missing(values)] = np.nan
        return values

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
            return self._distinct.degree
        raise ValueError(
            f"this grid ({size}) {voronoi.shortfall(self._distinct)}, and a transform needs the "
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

    @property
    def _distinct(self) -> Cells:
        return cast(Cells, base_of(self.cells))

    def _extent(self) -> str:
        lat, lon = self.degrees or _positions(self.mesh)
        return recognise.extent(lat[~np.isnan(lat)], lon[~np.isnan(lon)])

    def __repr__(self) -> str:
        sizes = ", ".join(f"{d}: {n}" for d, n in zip(self.dims, self.shape, strict=True))
        reach = f"lmax {self.lmax}"
        if self.coverage != "whole":
            partial = self.coverage == "partial"
            reach = voronoi.shortfall(self._distinct) if partial else self._extent()
        elif self.loses_degrees:
            reach += f", or up to {self.mesh.limit} on request"
        return f"<Grid {self.kind} ({sizes}), {reach}>"


def _read(obj: xr.DataArray | xr.Dataset) -> LabelledMesh:
    """Return the grid that `obj` lies on."""
    if isinstance(obj, xr.Dataset):
        obj = locate.representative(obj)
    names = locate.find(obj)
    dims = locate.spatial_dims(obj, names)
    if not dims:
        raise ValueError(locate.not_found(obj, names))
    if not all(obj.sizes[dim] for dim in dims):
        raise ValueError(
            f"the field is empty, with sizes {dict(obj.sizes)}; "
            "a slice of latitudes has to run in the direction that they do"
        )
    variables = obj.coords.variables
    wanted = {*names, *dims, recognise.healpix_ids(obj, dims[0]) if None in names else None}
    coords = metadata.plain_labels(obj, [name for name in variables if name in wanted])
    if None in names:
        return LabelledMesh(recognise.healpix_cells(obj, dims[0]), dims, dims, coords)

    angles = [coords[name].to_base_variable().set_dims(dims) for name in names]
    lat, lon = map(locate.in_degrees, angles)
    # A list or a sheet may leave cells without a place. An axis may not.
    unplaced = missing.are_unplaced(lat, lon) & (lat.shape == lon.shape)
    unplaced &= not unplaced.all()
    for name, values, axis in zip(names, (lat, lon), locate.AXES, strict=True):
        locate.check_degrees(name, values[~unplaced] if unplaced.any() else values, axis)
    if locate.are_bare_radians(names[0], *angles):
        lat, lon = np.rad2deg(lat), np.rad2deg(lon)
    order = tuple(dim for dim in obj.dims if dim in dims)
    if unplaced.any():
        index = np.where(unplaced, -1, np.cumsum(~unplaced).reshape(lat.shape) - 1)
        mesh: Mesh = Gathered(Points.from_degrees(lat[~unplaced], lon[~unplaced]), index)
        lat[unplaced] = lon[unplaced] = np.nan
    elif are_separable(lat, lon) or are_separable(lat.T, lon.T):
        if not are_separable(lat, lon):
            lat, lon, dims = lat.T, lon.T, dims[::-1]
        lat, lon = lat[:, :1].copy(), lon[:1].copy()
        mesh = recognise.rectilinear(lat[:, 0], lon[0])
    else:
        lat, lon = np.broadcast_arrays(lat, lon)
        mesh = recognise.scattered(lat, lon)
    return LabelledMesh(mesh, dims, order, coords, (lat, lon))


def are_separable(lat: Floats, lon: Floats) -> bool:
    """Tell whether positions are rows of one latitude and columns of one longitude."""
    return bool(lat.ndim == 2 and np.all(lat == lat[:, :1]) and np.all(lon == lon[:1]))


def _positions(mesh: Mesh) -> tuple[Floats, Floats]:
    """Return latitudes and longitudes in degrees for one of the meshes that we make."""
    theta, phi = mesh.angles()
    lat = 90 - np.rad2deg(theta)
    if isinstance(mesh, ReducedRings):
        return lat, np.rad2deg(phi).round(12)
    if not isinstance(mesh, Rings):
        return lat, np.rad2deg(phi)
    # Exactly symmetric, or rounded so that sel(lat=30) finds its row.
    lat = (lat - lat[::-1]) / 2 if mesh.rule == latitudes.GAUSSIAN else lat.round(12) + 0.0
    return lat, 360 * np.arange(mesh.nlon)[None, :] / mesh.nlon
