"""The spectrum of several fields that vary together: a covariance matrix for each degree."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import Floats, checks, netcdf
from sphxr.core.version import __version__
from sphxr.labels import metadata
from sphxr.spectra.arrays import by_degree, real_array
from sphxr.spectra.base import Joint, Spectrum, SpectrumLike, Table, as_spectrum, variances

# The root of an eigenvalue that is only rounding would be 1e-8, and differ between machines.
# So eigenvalues fade out between twice this share of the largest, and this share.
_FLOOR = 1e-13
_RESERVED = ("time", "sample", "l", "m", "other")
FORMAT_KEY, FORMAT = "sphxr_joint_spectrum_format", 1
_MATRIX, _LONE, _NAME = "sphxr_matrix", "sphxr_rows", "sphxr_name"
# The names that NetCDF takes, without those that the file uses itself.
_STORABLE = r"(?!l$|sphxr_)\w[^/\x00-\x1f\x7f]{0,200}(?<! )"
_PREFIX = "field_"  # the attributes describe the draws, and not the row numbers that hold them


@dataclass(frozen=True, eq=False)
class Law:
    """The covariance at degree l is `spectrum`(l) times `matrices`[l], or times the only one."""

    spectrum: Spectrum
    matrices: np.ndarray
    factors: Floats
    rows: Rows

    def covariances(self, lmax: int) -> Floats:
        """Return the matrices up to `lmax`."""
        return variances(self.spectrum, lmax)[:, None, None] * self.matrices[: lmax + 1]


class JointSpectrum(Joint):
    r"""The spectrum of fields that vary together, such as levels, variables or shells.

    .. math:: \operatorname{Cov}\left(u^i_{lm}, u^j_{lm}\right) = C_l^{ij}

    `gaussian_field`, `lognormal_field`, `red_noise` and `Wiener` take it in place of a spectrum.
    Their results gain the dim ``d``, with its labels. To estimate one from data, use
    ``.sphere.joint_spectrum()``.

    Parameters
    ----------
    matrix : DataArray
        :math:`C_l^{ij}` over ``(l, d, other)``, from l = 0, in the product of the two fields'
        units. ``d`` has any name. So may ``other``, if it comes last. Each matrix must be
        symmetric and positive semidefinite, up to rounding, and may be singular.

    Notes
    -----
    Variables may differ in size by 1e10 or more. Independent draws are multiplied by the standard
    deviations and by the symmetric root of the correlations. So a seed's values do not depend on
    the linear algebra library, the units or the order of the fields, but change if you add or
    remove one. Along a dim, the convergence studies need one field's own spectrum, such as
    ``joint.matrix.sel(level=500, other=500)``.

    Examples
    --------
    >>> import numpy as np, xarray as xr, sphxr as sx
    >>> values = [[[1.0, 0.0], [0.0, 1.0]], [[4.0, -2.0], [-2.0, 1.0]]]
    >>> matrix = xr.DataArray(values, {"shell": ["near", "far"]}, ("l", "shell", "other"))
    >>> near, far = sx.gaussian_field(sx.JointSpectrum(matrix), seed=0).sel(l=1)
    >>> (near / far).values.round(12)
    array([-2., -2., -2.])
    """

    _law: Law

    def __init__(self, matrix: xr.DataArray) -> None:
        self._law = tabulated(*_read(matrix, "the matrix", ("l",)))

    @staticmethod
    def separable(spectrum: SpectrumLike, covariance: xr.DataArray) -> JointSpectrum:
        r"""Make one with the same correlations at every degree: :math:`C_l^{ij} = A_l\, K^{ij}`.

        Parameters
        ----------
        spectrum : Spectrum, array_like, DataArray or callable
            :math:`A_l`. If its variance at a point is 1, `covariance` is that at a point.
        covariance : DataArray
            :math:`K^{ij}` over ``(d, other)``.

        Examples
        --------
        >>> import numpy as np, xarray as xr, sphxr as sx
        >>> z = xr.DataArray([0.0, 1, 2], {"z": [0.0, 1, 2]})
        >>> covariance = np.exp(-abs(z - z.rename(z="other")))
        >>> joint = sx.JointSpectrum.separable(sx.PowerLaw(3), covariance)
        >>> sx.gaussian_field(joint, 15, samples=4, seed=0).dims
        ('sample', 'z', 'l', 'm')
        """
        matrices, rows = _read(covariance, "the covariance", ())
        factors = factors_of(matrices, lambda _: "the covariance")
        return with_law(Law(as_spectrum(spectrum), matrices, factors, rows))

    def __repr__(self) -> str:
        law = self._law
        if len(law.matrices) == 1:
            return f"JointSpectrum.separable({law.spectrum!r}, <{law.rows}>)"
        sizes = filter(None, [f"l = 0..{len(law.matrices) - 1}", str(law.rows)])
        return f"JointSpectrum(<{', '.join(sizes)}>)"

    @property
    def matrix(self) -> xr.DataArray:
        """The covariances over ``(l, d, other)``. A separable one has them if it is a table.

        For several variables or dims, ``d`` is named ``field`` and has labels such as
        ``"T level=500"``.
        """
        rows, values = self._law.rows, self._table()
        first = next(iter(rows.variables.values()))
        attrs = {"long_name": "joint spectrum"}
        if rows.is_dataset or first.ndim != 1:
            first = xr.DataArray(np.arange(rows.size), {"field": rows.names()})
        elif units := metadata.product_units(first.attrs, first.attrs):
            attrs["units"] = units
        (dim,) = first.dims
        matrix = xr.DataArray(values, first.coords, ("l", dim, "other"), attrs=attrs)
        labels = {"other": first[dim].values} if dim in first.coords else {}
        degrees = "l", range(len(values)), {"long_name": "degree"}
        return matrix.assign_coords({"l": degrees, **labels})

    def to_netcdf(self, path: str | os.PathLike[str]) -> None:
        """Save it as a NetCDF file, replacing any at `path`."""
        _save(self._table(), self._law.rows, path)

    @staticmethod
    def from_netcdf(path: str | os.PathLike[str]) -> JointSpectrum:
        """Load what `to_netcdf` saved. A seed then gives the values that it gave before."""
        return with_law(tabulated(*_load(path)))

    def _table(self) -> np.ndarray:
        law = self._law
        if (lmax := law.spectrum._lmax) is None:
            raise ValueError(
                f"{law.spectrum!r} has no last degree, so there is no table of matrices; give "
                "separable a table instead, such as spectrum(range(lmax + 1))"
            )
        return law.covariances(lmax).astype(law.matrices.dtype)


def tabulated(matrices: np.ndarray, rows: Rows) -> Law:
    """Return the law with a matrix for each degree from 0, checked."""
    factors = factors_of(matrices, "the matrix at l = {}".format)
    return Law(Table(np.ones(len(matrices))), matrices, factors, rows)


def law_of(spectrum: JointSpectrum) -> Law:
    """Return the inside of a joint spectrum."""
    return spectrum._law


def with_law(law: Law) -> JointSpectrum:
    """Return the joint spectrum with that inside."""
    spectrum = object.__new__(JointSpectrum)
    spectrum._law = law
    return spectrum


def _read(matrix: xr.DataArray, what: str, lead: tuple[str, ...]) -> tuple[np.ndarray, Rows]:
    """Return a user's matrices as (count, n, n), and their rows."""
    dims = [dim for dim in getattr(matrix, "dims", ()) if dim not in lead]
    if not isinstance(matrix, xr.DataArray) or len(dims) != 2 or matrix.ndim != len(lead) + 2:
        example = (*lead, "level", "other")
        if isinstance(matrix, xr.DataArray):
            raise ValueError(f"{what} needs dims such as {example}, but has {matrix.dims}")
        raise TypeError(
            f"{what} must be labelled, as in xr.DataArray(values, dims={example}), "
            f"but got {checks.describe(matrix)}"
        )
    if matrix.dtype.kind not in "iuf":
        raise TypeError(f"{what} must be real numbers, but is {matrix.dtype}")
    # Of names such as level and level2, the shorter is meant.
    swapped = dims[0] == "other" or (dims[1] != "other" and str(dims[1]) in str(dims[0]))
    dim, other = reversed(dims) if swapped else dims
    if dim == other or matrix.sizes[dim] != matrix.sizes[other] or not matrix.size:
        raise ValueError(
            f"{what} must be square, over two dims with different names, but has the dims "
            f"{matrix.dims} of sizes {matrix.shape}"
        )
    matrix = (by_degree(matrix, "l") if lead else matrix).transpose(*lead, dim, other)
    like = matrix.isel(dict.fromkeys([*lead, other], 0), drop=True).drop_attrs(deep=False)
    like = like.drop_vars([name for name in like.coords if matrix[name].dims != (dim,)])
    if squared := re.fullmatch(r"\((.+)\)\^2|([^\W\d]+)\^2", str(matrix.attrs.get("units"))):
        like.attrs["units"] = squared[1] or squared[2]
    like.name = None
    rows = Rows.like({None: like})
    values = _paired(matrix, dim, other).values.astype(checks.working_dtype(matrix.dtype))
    return values.reshape(-1, rows.size, rows.size), rows


def _paired(matrix: xr.DataArray, dim: Hashable, other: Hashable) -> xr.DataArray:
    """Return `matrix` with its columns in the order of its rows."""
    if dim not in matrix.indexes or other not in matrix.indexes:
        return matrix
    order = matrix.indexes[dim].get_indexer(matrix.indexes[other])
    if not np.array_equal(np.sort(order), np.arange(order.size)):
        raise ValueError(f"the labels along {dim!r} and {other!r} must be the same, but differ")
    return matrix.isel({other: np.argsort(order)})


def factors_of(matrices: np.ndarray, what: Callable[[int], str]) -> Floats:
    """Return F with C = F Fᵀ for each of (count, n, n) matrices. `what` names one in a refusal.

    F is the standard deviations times the symmetric root of the correlations, and a seed's values
    depend on this choice. It exists for a singular C, and follows a change of units or of the
    order of the fields. It is a function of C alone, whichever eigenvectors LAPACK picks, and is
    continuous where the variances are positive.
    """
    tolerance = max(1e-10, 4 * float(np.finfo(matrices.dtype).eps)) * matrices.shape[-1]
    factors = np.empty(matrices.shape)
    for index, matrix in enumerate(matrices):
        if not np.isfinite(matrix).all():
            raise ValueError(f"{what(index)} has entries that are NaN or infinite")
        if (least := matrix.diagonal().min()) < 0:
            raise ValueError(
                f"{what(index)} is not positive semidefinite: it has the variance {least:g}"
            )
        deviations, correlations = _correlations(matrix)
        if np.abs(correlations - correlations.T).max() > tolerance:
            raise ValueError(f"{what(index)} is not symmetric; fill in both of its triangles")
        values, vectors = np.linalg.eigh((correlations + correlations.T) / 2)
        if values[0] < -tolerance:
            raise ValueError(
                f"{what(index)} is not positive semidefinite: its correlations have the "
                f"eigenvalue {values[0]:.3g}, so no fields have these covariances"
            )
        floor = _FLOOR * max(values[-1], 1)
        roots = np.sqrt(values.clip(0)) * np.clip(values / floor - 1, 0, 1)
        factors[index] = deviations[:, None] * ((vectors * roots) @ vectors.T)
    return factors


def nearest_valid(matrix: Floats) -> Floats:
    """Return a matrix with the same variances, and no negative eigenvalue of its correlations."""
    deviations, correlations = _correlations(matrix)
    values, vectors = np.linalg.eigh(correlations)
    _, correlations = _correlations((vectors * values.clip(0)) @ vectors.T)
    return deviations[:, None] * correlations * deviations


def _correlations(matrix: np.ndarray) -> tuple[Floats, Floats]:
    """Return the standard deviations, and the matrix divided by them."""
    variances = matrix.diagonal().astype(np.float64)
    # Entries that have underflowed have lost digits, which must not look like correlations.
    scale = np.sqrt(variances + float(np.finfo(matrix.dtype).tiny))
    with np.errstate(over="ignore"):
        correlations = np.clip(matrix / scale / scale[:, None], -1e100, 1e100)
    return np.where(variances > 0, scale, 0), correlations


def _save(matrices: np.ndarray, rows: Rows, path: str | os.PathLike[str]) -> None:
    """Save the matrices, and each variable's row numbers with its labels."""
    data = xr.Dataset(attrs={FORMAT_KEY: FORMAT, "sphxr_version": __version__})
    for name, numbers in rows.variables.items():
        key = _LONE if name is None else name
        attrs = {f"{_PREFIX}{word}": value for word, value in numbers.attrs.items()}
        if name is not None and not (isinstance(name, str) and re.fullmatch(_STORABLE, name)):
            key, attrs[_NAME] = f"{_LONE}_{len(data)}", name
        elif name is None and numbers.name is not None:
            attrs[_NAME] = numbers.name
        labels = metadata.plain_labels(numbers, numbers.coords)
        data[key] = xr.DataArray(numbers.values, labels, numbers.dims, attrs=attrs)
    data[_MATRIX] = ("l", "sphxr_row", "sphxr_column"), matrices
    netcdf.save(data, path)


def _load(path: str | os.PathLike[str]) -> tuple[np.ndarray, Rows]:
    """Return what `_save` wrote."""
    # Labels that were plain numbers stay so, even if their units are hours.
    durations = xr.coders.CFTimedeltaCoder(decode_via_units=False)
    data = xr.load_dataset(Path(path).expanduser(), engine="netcdf4", decode_timedelta=durations)
    if FORMAT_KEY not in data.attrs or _MATRIX not in data:
        raise ValueError(
            f"{path} is not a saved joint spectrum; make one with JointSpectrum.to_netcdf, or if "
            "it holds a matrix, use JointSpectrum(xr.load_dataarray(path))"
        )
    if (found := checks.unwrap(data.attrs[FORMAT_KEY])) != FORMAT:
        raise ValueError(
            f"{path} is a joint spectrum of format {found}, but sphxr {__version__} reads "
            f"format {FORMAT}; upgrade sphxr"
        )
    variables = {}
    for name, numbers in data.drop_vars(_MATRIX).data_vars.items():
        attrs = dict(numbers.attrs)
        numbers.name = attrs.pop(_NAME, None if name == _LONE else name)
        numbers.attrs = {key.removeprefix(_PREFIX): value for key, value in attrs.items()}
        variables[None if name == _LONE else numbers.name] = numbers
    order = np.array([row for numbers in variables.values() for row in numbers.values.flat])
    matrices = data[_MATRIX].values
    is_whole = np.array_equal(np.sort(order), np.arange(order.size))
    if not is_whole or matrices.shape[1:] != (order.size, order.size):
        raise ValueError(f"{path} is damaged: its variables do not match the rows of its matrices")
    return matrices[:, order[:, None], order], Rows.like(variables)


@dataclass(frozen=True, eq=False)
class Rows:
    """For each variable, the numbers of its rows, with the dims, labels and units of its draws.

    A Dataset's variables are listed by name, and a lone array under None.
    """

    variables: Mapping[Hashable, xr.DataArray]

    @classmethod
    def like(cls, arrays: Mapping[Hashable, xr.DataArray]) -> Rows:
        """Give each entry of the `arrays` a row, in their order."""
        variables, start = {}, 0
        for name, array in arrays.items():
            for dim in array.dims:
                _check_dim(array, dim)
            numbers = start + np.arange(array.size).reshape(array.shape)
            scalars = [key for key, coord in array.coords.items() if not coord.ndim]
            labels = array.coords.to_dataset().drop_vars(scalars).compute().coords
            rows = xr.DataArray(numbers, metadata.standalone_coords(labels), array.dims, array.name)
            variables[name], start = rows.assign_attrs(array.attrs), start + array.size
        return cls(variables)

    @property
    def size(self) -> int:
        return sum(rows.size for rows in self.variables.values())

    @property
    def sizes(self) -> dict[Hashable, int]:
        return {dim: n for rows in self.variables.values() for dim, n in rows.sizes.items()}

    @property
    def is_dataset(self) -> bool:
        return None not in self.variables

    def __str__(self) -> str:
        names = [str(name) for name in self.variables if name is not None]
        return ", ".join([*names, *(f"{dim}: {size}" for dim, size in self.sizes.items())])

    def names(self) -> list[str]:
        """Return a name for each row, such as "T level=500"."""
        names: list[str] = []
        for name, rows in self.variables.items():
            words = [[] if name is None else [str(name)]]
            words += [[f"{dim}={label}" for label in rows[dim].values] for dim in rows.dims]
            names += map(" ".join, itertools.product(*filter(None, words)))
        return names

    def like_for(self, field: xr.DataArray) -> xr.DataArray:
        """Return all rows of the variable that a user's field is."""
        if self.is_dataset and field.name not in self.variables:
            raise ValueError(
                f"the joint spectrum has the variables {tuple(self.variables)}, and none named "
                f"{field.name!r}; select or rename the variables"
            )
        return self.variables[field.name if self.is_dataset else None]

    def of(self, field: xr.DataArray) -> xr.DataArray:
        """Return the rows of a user's field, which may hold any selection of the labels."""
        rows = self.like_for(field)
        for dim in rows.dims:
            rows = rows.isel({dim: _positions(rows, field, dim)})
        return rows.transpose(*(dim for dim in field.dims if dim in rows.dims))

    def numbers(self, what: str, given: object, check: Callable[[str, object], float]) -> Floats:
        """Return a number for each row: from one, a DataArray, or either for each variable."""
        values = np.empty(self.size)
        for name, rows in self.variables.items():
            own = given
            if self.is_dataset and isinstance(given, Mapping):
                if name not in given:
                    raise ValueError(f"{what} lacks the variable {name!r}")
                own = given[name]
            if isinstance(own, xr.DataArray) and own.ndim:
                if not set(own.dims) <= set(rows.dims):
                    raise ValueError(
                        f"{what} may vary along {rows.dims}, but has the dims {own.dims}"
                    )
                metadata.check_aligned(rows, own, what)
                own = real_array(what, own.variable.set_dims(rows.sizes).values).ravel()
                values[rows.values.ravel()] = [check(what, number) for number in own]
            else:
                values[rows.values] = check(what, own)
        return values

    def labelled(self, values: Floats) -> Any:
        """Return a number for each row in the form that `numbers` takes."""
        arrays = {
            name: rows.copy(data=values[rows.values]) for name, rows in self.variables.items()
        }
        return gathered(arrays, {})


def gathered(results: Mapping[Hashable, xr.DataArray], attrs: Mapping[Any, object]) -> Any:
    """Return a result for each variable as a Dataset with `attrs`, or the lone array."""
    return results[None] if None in results else xr.Dataset(results, attrs=attrs)


def _check_dim(array: xr.DataArray, dim: Hashable) -> None:
    if dim in _RESERVED:
        raise ValueError(f"the name {dim!r} is reserved, so fields cannot vary along it; rename it")
    if array.sizes[dim] == 0:
        raise ValueError(f"the dim {dim!r} is empty")
    if dim in array.indexes and not (index := array.indexes[dim]).is_unique:
        raise ValueError(f"the label {index[index.duplicated()][0]} is repeated along {dim!r}")


def _positions(rows: xr.DataArray, field: xr.DataArray, dim: Hashable) -> np.ndarray | slice:
    """Return where the field's labels along `dim` are in `rows`."""
    if dim in rows.indexes and dim in field.coords and field[dim].dims in ((), (dim,)):
        labels = field[dim].values
        found = rows.indexes[dim].get_indexer(labels.ravel())
        if (found < 0).any():
            raise ValueError(
                f"the joint spectrum has no {dim}={labels.ravel()[found.argmin()]}, only "
                f"{np.array2string(rows[dim].values, threshold=20)}"
            )
        return found.reshape(labels.shape)
    if field.sizes.get(dim) != rows.sizes[dim]:
        raise ValueError(
            f"the joint spectrum has {rows.sizes[dim]} entries along {dim!r}, but "
            f"{checks.describe(field.name) if field.name else 'the field'} has "
            f"{field.sizes.get(dim, 'no such dim')}; label both along it, or select the "
            "variables that have it"
        )
    return slice(None)


def require_same_dims(dims: Mapping[Hashable, set[Hashable]], cure: str) -> None:
    """Refuse variables whose fields cannot be paired, since their other `dims` differ."""
    for (name, own), (other, theirs) in itertools.permutations(dims.items(), 2):
        if extra := sorted(map(str, own - theirs)):
            raise ValueError(
                f"{name!r} runs along {extra[0]!r} and {other!r} does not, so their fields cannot "
                f"be paired; {cure}"
            )
