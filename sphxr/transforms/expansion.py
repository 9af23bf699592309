"""From a user's array to packed coefficients, and back to the kind that was given."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

import dask.array as da
import numpy as np
import xarray as xr

from sphxr.core import checks, limits
from sphxr.core.layout import Layout
from sphxr.grids import locate
from sphxr.grids import missing as gaps
from sphxr.grids.grid import Grid, LabelledMesh, labelled_mesh
from sphxr.grids.mesh import Gathered, Mesh, Rings, base_of
from sphxr.labels import metadata
from sphxr.labels.metadata import is_coefficients
from sphxr.lazy.blocks import map_fields
from sphxr.lazy.threads import in_pieces
from sphxr.transforms import engines
from sphxr.transforms.coefficients import MODE, layout_of, packed, unpacked
from sphxr.transforms.engines import batched

Array = np.ndarray | da.Array
Data = TypeVar("Data", bound=xr.DataArray | xr.Dataset)
GridLike = Grid | LabelledMesh | xr.DataArray | xr.Dataset


@dataclasses.dataclass(frozen=True, eq=False)
class Expansion:
    """Packed coefficients, with what it takes to give results the form of their source."""

    modes: xr.DataArray
    layout: Layout
    grid: LabelledMesh | None
    """None if the source was coefficients."""
    source_dims: tuple[Hashable, ...]
    spatial_coords: dict[Hashable, xr.Variable] = dataclasses.field(default_factory=dict)
    """The source's other coordinates on its grid, such as cell areas."""
    mask: xr.Variable | None = None
    """Where the source had gaps that were filled."""
    stacked: xr.Coordinates | None = None
    """The MultiIndex of a source whose grid was stacked."""

    def restore(self, modes: xr.DataArray) -> xr.DataArray:
        """Return `modes` as coefficients or as a field, whichever the source was."""
        if self.grid is None:
            return self.like_source(unpacked(modes, self.layout))
        return self.like_source(synthesise(modes, self.layout, self.grid))

    def like_source(self, result: xr.DataArray) -> xr.DataArray:
        """Give a result of the source's kind its other coordinates, gaps and order of dims."""
        own = set(self.grid.dims if self.grid else ("l", "m"))
        extra = {k: v for k, v in self.spatial_coords.items() if k not in result.coords}
        result = result.assign_coords(extra) if extra else result
        result = result.assign_coords(self.stacked) if self.stacked else result
        if self.mask is not None:
            masked = result.variable.where(~self.mask).transpose(*result.dims)
            result = result.copy(deep=False, data=masked.data)
        order = [dim for dim in self.source_dims if dim in result.dims]
        if set(order[-len(own) :]) == own:
            order = order[-len(own) :]
        return metadata.ending_with(result, order)


def resolution(obj: xr.DataArray) -> Layout:
    """Return the layout of coefficients, or of all that a field's grid resolves."""
    if _meant_as_coefficients(obj):
        return layout_of(obj)
    return Layout(labelled_mesh(obj).resolved(with_holes=True))


def expand(
    obj: xr.DataArray,
    lmax: int | None = None,
    *,
    missing: str = "raise",
    engine: str = "auto",
    per_degree: Callable[[np.ndarray, Layout, int], np.ndarray] | None = None,
) -> Expansion:
    """Return coefficients, truncated or padded to `lmax`, or the analysis of a field.

    `per_degree(modes, layout, threads)` reduces a batch to a real number for each degree. Those
    then take the place of the coefficients, which never have to be in memory all at once.
    """
    gaps.check_choice(missing)
    checks.choice("engine", engine, engines.NAMES)
    lmax = None if lmax is None else limits.degree(lmax)
    dtype = checks.working_dtype(obj.dtype)
    dtype = dtype if per_degree is None else np.finfo(dtype).dtype
    if _meant_as_coefficients(obj):
        modes, layout = packed(obj)
        wanted = layout if lmax is None else Layout(lmax, layout.dimension)
        data = resized(modes, wanted).data
        if per_degree is not None:
            shape = (wanted.lmax + 1,)
            data = map_fields(per_degree, data, wanted, shape=shape, dtype=dtype, name="degrees")
        modes = _labelled_modes(data, modes.dims[:-1], modes, set())
        return Expansion(modes, wanted, None, obj.dims)

    grid = labelled_mesh(obj)
    default, mesh = grid.resolved(with_holes=missing == "fill"), grid.whole_cells
    limit = mesh.limit or default
    if lmax is not None and lmax > limit:
        raise ValueError(
            f"lmax={lmax} is past the limit of {limit} that this grid resolves ({grid!r}); "
            "use that or less, or add zeros with .sphere.to_coeffs().sphere.pad(...)"
        )
    layout = Layout(default if lmax is None else lmax)
    engines.check(engine, layout, gaps.mesh_for(base_of(mesh), layout.lmax))
    field = metadata.ending_with(obj, grid.dims)
    values = gaps.decoded(field)
    data = map_fields(
        _analyse,
        values,
        engine,
        layout,
        mesh,
        lmax is None and grid.loses_degrees,
        missing,
        per_degree,
        axes=len(grid.dims),
        shape=(layout.size if per_degree is None else layout.lmax + 1,),
        dtype=dtype,
        name="analyse",
    )
    mask = xr.Variable(field.dims, gaps.is_missing(values)) if missing == "fill" else None
    return dataclasses.replace(of_field(obj, grid, data, layout), mask=mask)


def of_field(obj: xr.DataArray, grid: LabelledMesh, data: Array, layout: Layout) -> Expansion:
    """Return the expansion of a field on `grid`, given its packed coefficients."""
    spatial = {
        name: metadata.standalone(coord)
        for name, coord in obj.coords.variables.items()
        if set(coord.dims) & set(grid.dims) or locate.describes_grid(coord)
    }
    lead = tuple(dim for dim in obj.dims if dim not in grid.dims)
    modes = _labelled_modes(data, lead, obj, set(spatial))
    stacked = _multi_indexes(obj, grid.dims)
    spatial = {name: coord for name, coord in spatial.items() if name not in stacked}
    return Expansion(modes, layout, grid, obj.dims, spatial_coords=spatial, stacked=stacked)


def synthesise(
    modes: xr.DataArray, layout: Layout, grid: GridLike | None = None, engine: str = "auto"
) -> xr.DataArray:
    """Return the field of packed coefficients on a grid, by default their Gaussian one."""
    if layout.dimension != 2:
        raise ValueError(
            f"grids lie on S^2, but these coefficients are on S^{layout.dimension}; "
            "use .sphere.at(points=...) for their values"
        )
    grid = labelled_mesh(Grid.gaussian(layout.lmax + 1) if grid is None else grid)
    field = evaluate(modes, layout, grid.mesh, grid.dims, grid.coords(), engine)
    return metadata.ending_with(field, grid.order)


def evaluate(
    modes: xr.DataArray,
    layout: Layout,
    mesh: Mesh,
    dims: tuple[Hashable, ...],
    coords: Mapping[Any, object],
    engine: str = "auto",
) -> xr.DataArray:
    """Return the values of packed coefficients on a mesh, along new last `dims`."""
    engines.check(engine, layout, base_of(mesh))
    _warn_of_statistics(modes)
    modes = metadata.ending_with(modes, [MODE])
    data = map_fields(
        engines.synthesise,
        modes.data,
        engine,
        layout,
        mesh,
        shape=mesh.shape,
        dtype=checks.working_dtype(modes.dtype),
        name="synthesise",
    )
    return on_positions(data, modes, dims, coords)


def on_positions(
    data: Array, modes: xr.DataArray, dims: tuple[Hashable, ...], coords: Mapping[Any, object]
) -> xr.DataArray:
    """Label what was synthesised from `modes`, with the positions along the last `dims`."""
    if clash := [name for name in (*dims, *coords) if name in modes.dims]:
        raise ValueError(
            f"the positions use the name {clash[0]!r}, which is already a dim of the data; "
            "rename one of the two"
        )
    if scalars := [dim for dim in dims if dim in modes.coords]:
        modes = modes.drop_vars(scalars)
    return metadata.labelled(data, (*modes.dims[:-1], *dims), modes, coords)


def resized(modes: xr.DataArray, layout: Layout) -> xr.DataArray:
    """Return packed coefficients cut off, or continued with zeros, to fit `layout`."""
    if modes.sizes[MODE] == layout.size:
        return modes
    data = map_fields(
        _resize, modes.data, layout.size, shape=(layout.size,), dtype=modes.dtype, name="resize"
    )
    return metadata.labelled(data, modes.dims, modes)


def _resize(modes: np.ndarray, size: int, threads: int) -> np.ndarray:
    result = np.zeros((len(modes), size), modes.dtype)
    result[:, : modes.shape[1]] = modes[:, :size]
    return result


def _analyse(
    values: np.ndarray,
    engine: str,
    layout: Layout,
    mesh: Mesh,
    may_lose_degrees: bool,
    missing: str,
    per_degree: Callable[..., np.ndarray] | None,
    threads: int,
) -> np.ndarray:
    base: Any = base_of(mesh)
    solved = gaps.mesh_for(base, layout.lmax)
    # A gap shows in a quadrature's mean, which spares a pass over all the values to look for one.
    checks_late = missing == "raise" and engine == "auto" and solved is base
    checks_late = checks_late and isinstance(mesh, Rings) and batched.analyses(layout, mesh)

    def analyse(piece: np.ndarray, threads: int) -> np.ndarray:
        piece = mesh.to_base(piece) if isinstance(mesh, Gathered) else piece
        piece = piece if checks_late else gaps.complete(piece, base, missing)
        piece = piece if solved is base else gaps.with_poles(piece, base)
        with np.errstate(invalid="ignore", over="ignore"):
            modes = engines.analyse(piece, engine, layout, solved, threads)
        if checks_late and _may_have_gaps(piece, modes[:, 0]):
            gaps.complete(piece, base, missing)
        if may_lose_degrees:
            gaps.warn_of_lost_degrees(piece, modes, base)
        return modes if per_degree is None else per_degree(modes, layout, threads)

    # Pieces of some megabytes are checked, analysed and reduced while they are in the cache.
    step = 8 * max(1, 2**17 // values[0].size)
    if len(values) < 4 * step or missing == "fill":  # a fill's factors belong to one thread
        return analyse(values, threads)
    shape = len(values), layout.size if per_degree is None else layout.lmax + 1
    result = np.empty(shape, float if per_degree else checks.working_dtype(values.dtype))
    each = max(1, threads * step // len(values))

    def fill(maps: slice) -> None:
        result[maps] = analyse(values[maps], each)

    in_pieces(fill, len(values), step, threads)
    return result


def _warn_of_statistics(modes: xr.DataArray) -> None:
    label = modes.coords.get("statistic")
    if label is not None and label.attrs.get("of") == "coefficients" and (label != "mean").any():
        checks.warn(
            "the std, min and max of coefficients are not the coefficients of those statistics of "
            "the field; call .sphere.to_grid() before .sphere.statistics(), or select "
            "statistic='mean'"
        )


def _may_have_gaps(fields: np.ndarray, means: np.ndarray) -> bool:
    """Tell by the means. A marker such as -999 lowers one, so the lowest field is searched."""
    if not np.abs(means).max() < 1e11:
        return True
    return gaps.is_suspect(fields[means.real.argmin()].real.min())


def _meant_as_coefficients(obj: xr.DataArray) -> bool:
    """Tell whether `obj` is coefficients, or what a selection has left of them."""
    if is_coefficients(obj):
        return True
    return bool({"l", "m"} & {*obj.dims, *obj.coords}) and not locate.spatial_dims(obj)


def _multi_indexes(obj: xr.DataArray, dims: tuple[Hashable, ...]) -> xr.Coordinates:
    indexes = obj.xindexes
    names = [name for name in indexes if indexes.is_multi(name) and obj[name].dims[0] in dims]
    return metadata.standalone_coords(obj.coords, set(obj.coords) - set(names))


def _labelled_modes(
    data: Array, lead: tuple[Hashable, ...], source: xr.DataArray, without: set[Hashable]
) -> xr.DataArray:
    """Return packed `data` with those labels of its source that stay true."""
    if clash := {"l", "m"} & set(lead):
        raise ValueError(f"the dim {clash.pop()!r} is reserved for coefficients; rename it")
    without = without | {"l", "m"}  # scalars, on the map of a single harmonic
    modes = xr.DataArray(
        data,
        dims=(*lead, MODE),
        coords=metadata.standalone_coords(source.coords, without),
        attrs=metadata.inherited(source.attrs),
    )
    modes.name = source.name
    return modes
