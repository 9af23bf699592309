"""The spectrum of several fields that vary together: a covariance matrix for each degree."""

from __future__ import annotations

import os
import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import Floats, checks
from sphxr.labels import metadata
from sphxr.spectra import joint_file
from sphxr.spectra.arrays import by_degree
from sphxr.spectra.base import Spectrum, Table
from sphxr.spectra.factors import factors_of
from sphxr.spectra.given import Joint, as_spectrum, variances
from sphxr.spectra.rows import Rows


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
    def separable(spectrum: Any, covariance: xr.DataArray) -> JointSpectrum:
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
        joint_file.write(self._table(), self._law.rows, path)

    @staticmethod
    def from_netcdf(path: str | os.PathLike[str]) -> JointSpectrum:
        """Load what `to_netcdf` saved. A seed then gives the values that it gave before."""
        return with_law(tabulated(*joint_file.read(path)))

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


def _read(matrix: Any, what: str, lead: tuple[str, ...]) -> tuple[np.ndarray, Rows]:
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
