"""Zero fields and isotropic Gaussian fields."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import DTypeLike

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.core.reprs import short
from sphxr.core.sphere import area
from sphxr.grids.grid import LabelledMesh, labelled_mesh
from sphxr.labels import metadata
from sphxr.noise.laws import amplitudes_of, as_variances
from sphxr.noise.mixing import Mixing
from sphxr.random.stream import Stream, choose_seed, normals
from sphxr.simulate import chunks as chunking
from sphxr.simulate.ensemble import ensemble
from sphxr.simulate.joint import taken
from sphxr.spectra import Spectrum, variances
from sphxr.spectra.base import SpectrumLike, last_degree
from sphxr.spectra.joint import JointSpectrum, Law, gathered, law_of
from sphxr.transforms.coefficients import MODE, unpacked
from sphxr.transforms.expansion import GridLike, synthesise

_ROW = "_sphxr_row"
_DOUBLE = np.dtype(np.float64)
_Arguments = tuple[np.ndarray, Layout, np.ndarray | float, str, Mixing | None]


def zeros(lmax: int, dimension: int = 2, *, dtype: DTypeLike = "float64") -> xr.DataArray:
    r"""Return lazy coefficients of the field :math:`u = 0`.

    Parameters
    ----------
    lmax : int
        The highest degree.
    dimension : int
        The n of the sphere :math:`S^n`.
    dtype : {"float64", "float32"}
        The precision, which results made from it keep.

    Returns
    -------
    DataArray
        Of dims ``(l, m)``. Set single coefficients with ``.loc``.

    Examples
    --------
    >>> import sphxr as sx
    >>> c = sx.zeros(3)
    >>> c.loc[{"l": 2, "m": -1}] = 5.0
    >>> c.shape, float(c.sphere.norm())
    ((4, 7), 5.0)
    """
    layout = Layout(lmax, dimension)
    return unpacked(zero_modes(layout, checks.precision(dtype)), layout)


def zero_modes(layout: Layout, dtype: DTypeLike = np.float64) -> xr.DataArray:
    """Return lazy packed zeros."""
    # Dask would find a name by pickling a function of its own, which takes milliseconds.
    name = f"zeros-{tokenize(layout.size, np.dtype(dtype).str)}"
    return xr.DataArray(xr.Variable(MODE, da.zeros(layout.size, chunks=-1, dtype=dtype, name=name)))


def gaussian_field(
    spectrum: SpectrumLike | JointSpectrum,
    lmax: int | None = None,
    *,
    mean: object = 0,
    grid: GridLike | None = None,
    dimension: int = 2,
    samples: object = None,
    seed: int | None = None,
    dtype: DTypeLike = "float64",
    chunks: object = None,
) -> Any:
    r"""Sample an isotropic Gaussian random field, lazily.

    .. math:: T = \mu + \sum_{l \le l_{\max}} \sum_m \sqrt{A_l}\; z_{lm}\, Y_{lm},

    with independent standard normals :math:`z_{lm}`. On :math:`S^2` its variance at a point
    is :math:`\sum_l (2l+1) A_l / 4\pi`.

    Parameters
    ----------
    spectrum : Spectrum, JointSpectrum, array_like, DataArray or callable
        :math:`A_l`, in the field's units squared. A `DataArray` over ``(l, m)`` gives each
        coefficient its own variance, as the square of ``read_coeffs(errors=True)`` does.
    lmax : int, optional
        The highest degree. By default, what `grid` resolves, or else a table's last degree.
    mean : float
        :math:`\mu`, in the field's units. With a `JointSpectrum` it may be a `DataArray` along
        its dims, or a dict or `Dataset` with an entry for each variable.
    grid : Grid or DataArray, optional
        Give values on this grid, or on this array's, rather than coefficients.
    dimension : int
        The n of the sphere :math:`S^n`.
    samples : int or sequence of int, optional
        The number of members, or their labels. None gives member 0, with no ``sample`` dim.
    seed : int, optional
        From 0 to 2**63 - 1. By default one is picked, and recorded in ``attrs``.
    dtype : {"float64", "float32"}
        The precision.
    chunks : dict, optional
        Such as ``{"sample": 4}``. The values do not depend on it.

    Returns
    -------
    DataArray
        Of dims ``(sample, l, m)``, or with `grid` ``(sample, lat, lon)``. A `JointSpectrum` adds
        its dims after ``sample``, and gives a `Dataset` if it was estimated from one.

    Examples
    --------
    >>> import sphxr as sx
    >>> c = sx.gaussian_field(sx.PowerLaw(2), lmax=3, samples=100_000, seed=1)
    >>> c.sphere.power_spectrum().mean("sample").values[1:].round(2)
    array([0.25, 0.11, 0.06])
    """
    seed = choose_seed(seed)
    spectrum = spectrum if isinstance(spectrum, JointSpectrum) else as_variances(spectrum)
    dims = law_of(spectrum).rows.sizes if isinstance(spectrum, JointSpectrum) else ()
    layout, grid = resolve(spectrum, lmax, grid, dimension)
    wanted = chunking.requested(chunks, dims)
    map_size, dtype = 0 if grid is None else math.prod(grid.shape), checks.precision(dtype)
    draw = GaussianFields(layout, Stream(seed, "field"), samples, wanted, dtype, map_size)
    recipe = {"seed": seed, "model": short(spectrum)}

    def finished(modes: xr.DataArray) -> xr.DataArray:
        modes.attrs = metadata.recorded(modes.attrs, **recipe)
        return unpacked(modes, layout) if grid is None else synthesise(modes, layout, grid)

    if isinstance(spectrum, JointSpectrum):
        law = law_of(spectrum)
        drawn = draw.joint(law, law.rows.numbers("mean", mean, checks.finite))
        fields = {name: finished(modes) for name, modes in drawn.items()}
        return gathered(fields, metadata.recorded(**recipe))
    if isinstance(spectrum, Spectrum):
        values = variances(spectrum, layout.lmax, layout.dimension)
    else:
        values = amplitudes_of(spectrum, layout).packed(layout) ** 2
    return finished(draw.independent(values, checks.finite("mean", mean)))


def resolve(
    spectrum: Spectrum | xr.DataArray | JointSpectrum,
    lmax: int | None,
    grid: GridLike | None,
    dimension: int = 2,
) -> tuple[Layout, LabelledMesh | None]:
    """Return the layout and the grid that a generator's arguments ask for."""
    spectrum = law_of(spectrum).spectrum if isinstance(spectrum, JointSpectrum) else spectrum
    grid = None if grid is None else labelled_mesh(grid)
    if lmax is None and grid is not None:
        lmax = grid.resolved(with_holes=True) if grid.coverage == "partial" else grid.lmax
    elif lmax is None:
        lmax = last_degree(spectrum) if isinstance(spectrum, Spectrum) else int(spectrum["l"].max())
    if lmax is None and grid is None:
        raise ValueError(f"{spectrum!r} has no last degree: pass lmax=, or a global grid=")
    if lmax is None:
        raise ValueError(f"{grid!r} is not global, so it implies no highest degree: pass lmax=")
    return Layout(lmax, dimension), grid


@dataclass(frozen=True, eq=False)
class GaussianFields:
    """Which Gaussian fields to make, as lazy packed coefficients."""

    layout: Layout
    stream: Stream
    samples: object
    chunks: Mapping[Hashable, int]
    dtype: np.dtype = _DOUBLE
    map_size: int = 0
    """The number of points of the maps that will be made, for the chunk plan."""

    def independent(
        self, spectrum: np.ndarray, mean: np.ndarray | float = 0.0, mixing: Mixing | None = None
    ) -> xr.DataArray:
        """Return coefficients with the variances `spectrum`, by degree or by entry.

        With `mixing`, a member has a field and a `mean` for each row, and they are in one block.
        """
        rows, layout = ensemble(self.samples), self.layout
        keys, joint = rows.keys(self.stream), dict[Hashable, int]()
        if mixing is not None:
            keys, joint = mixing.keys(keys), {_ROW: mixing.salts.size}
        sizes, each = rows.sizes | joint, chunking.field_bytes(layout, self.map_size, self.dtype)
        plan = tuple(chunking.plan(sizes, each, {**self.chunks, **joint}).values())
        keys = da.from_array(keys[..., None], chunks=(*plan, 1))
        offset = mean * math.sqrt(area(layout.dimension))
        arguments = np.sqrt(spectrum), layout, offset, self.dtype.str, mixing
        data = da.map_blocks(
            _draw,
            keys,
            arguments=arguments,
            name=f"sphxr-gaussian-{tokenize(keys, arguments)}",
            chunks=(*plan, (layout.size,)),
            meta=np.empty((0,) * keys.ndim, self.dtype),
        )
        return xr.DataArray(xr.Variable((*sizes, MODE), data), rows.coords)

    def joint(self, law: Law, mean: np.ndarray | float = 0.0) -> dict[Hashable, xr.DataArray]:
        """Return the coefficients of each variable of a joint spectrum."""
        layout, results = self.layout, {}
        values = variances(law.spectrum, layout.lmax, layout.dimension)
        drawn = replace(self, chunks={}).independent(values, mean, Mixing.of(law, layout))
        members = {name: coord.variable for name, coord in drawn.coords.items()}
        for name, rows in law.rows.variables.items():
            data = taken(drawn.data, int(rows.values.flat[0]), rows.shape)
            dims = (*drawn.dims[:-2], *rows.dims, MODE)
            modes = xr.DataArray(data, dims=dims, attrs=rows.attrs).rename(rows.name)
            modes = modes.assign_coords(rows.coords).assign_coords(members)
            results[name] = chunking.split(modes, rows.dims, layout, self.map_size, self.chunks)
        return results


def _draw(keys: np.ndarray, arguments: _Arguments) -> np.ndarray:
    amplitudes, layout, offset, dtype, mixing = arguments
    if mixing:
        values = mixing.normals(keys[..., 0], amplitudes, layout, dtype)
    else:
        values = normals(keys[..., 0], layout.size)
        values *= amplitudes if amplitudes.size == layout.size else layout.spread(amplitudes)
    values[..., 0] += offset
    return values.astype(dtype, copy=False)
