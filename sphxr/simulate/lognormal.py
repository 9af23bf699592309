"""Lognormal fields: the exponential of a Gaussian field."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.core.reprs import short
from sphxr.grids.grid import Grid, labelled_mesh
from sphxr.labels import metadata
from sphxr.simulate.fields import gaussian_field, resolve
from sphxr.spectra import as_spectrum, variances
from sphxr.spectra.base import SpectrumLike
from sphxr.spectra.joint import JointSpectrum, Rows, gathered, law_of, tabulated, with_law
from sphxr.spectra.lognormal import gaussian_matrices
from sphxr.transforms.expansion import GridLike

_NEGLIGIBLE_MISFIT = 1e-5


def lognormal_field(
    spectrum: SpectrumLike | JointSpectrum,
    lmax: int | None = None,
    *,
    mean: object = None,
    grid: GridLike | None = None,
    of: str = "log",
    samples: object = None,
    seed: int | None = None,
    dtype: DTypeLike = "float64",
    chunks: object = None,
) -> Any:
    r"""Sample the positive field exp(T), with T an isotropic Gaussian field, lazily.

    If T has the mean :math:`\mu` and the covariance :math:`k`, then exp(T) has

    .. math:: m = e^{\mu + k(0)/2}, \qquad \operatorname{Cov}(\theta) = m^2 (e^{k(\theta)} - 1).

    T ends at `lmax`, and exp(T) does not: measure its spectrum on a finer grid.

    Parameters
    ----------
    spectrum : Spectrum, JointSpectrum, array_like, DataArray or callable
        That of T, or with ``of="field"`` that of exp(T), in its units squared.
    lmax : int, optional
        The highest degree of T. By default, what `grid` resolves, or a table's last degree.
    mean : float, optional
        That of T (by default 0), or with ``of="field"`` that of exp(T) (by default 1).
        With a `JointSpectrum` each field may have its own, as in `gaussian_field`.
    grid : Grid or DataArray, optional
        By default ``Grid.gaussian(lmax + 1)``.
    of : {"log", "field"}
        With ``"field"``, T is solved for so that exp(T) has the spectrum at every degree up
        to `lmax`. A target that no lognormal field has gives the nearest one, and a warning.
    samples, seed, dtype, chunks
        As for `gaussian_field`, whose draws this shares.

    Returns
    -------
    DataArray
        Of dims ``(sample, lat, lon)``. A `JointSpectrum` adds its dims or variables.

    Examples
    --------
    >>> import sphxr as sx
    >>> spectrum = sx.Matern(1.5, 0.3, variance=4)
    >>> rain = sx.lognormal_field(spectrum, 31, mean=3, of="field", samples=200, seed=0)
    >>> round(float(rain.mean())), round(float(rain.var())), bool(rain.min() > 0)
    (3, 4, True)
    """
    of = checks.choice("of", of, ("log", "field"))
    law = law_of(spectrum) if isinstance(spectrum, JointSpectrum) else None
    spectrum = spectrum if isinstance(spectrum, JointSpectrum) else as_spectrum(spectrum)
    layout, grid = resolve(spectrum, lmax, grid)
    # One field is the case of 1 × 1 matrices.
    rows = law.rows if law else Rows.like({None: xr.DataArray(0)})
    values = (
        law.covariances(layout.lmax) if law else variances(spectrum, layout.lmax)[:, None, None]
    )
    if of == "log":
        means = centres = rows.numbers("mean", 0 if mean is None else mean, checks.finite)
    else:
        means = rows.numbers("mean", 1 if mean is None else mean, checks.positive)
        values = _solve(values / means / means[:, None], layout, rows)
        centres = np.log(means) - _power(values, layout) / (8 * math.pi)
    _check_range(centres, np.sqrt(_power(values, layout) / (4 * math.pi)), checks.precision(dtype))
    of_log: SpectrumLike | JointSpectrum = spectrum if law else values[:, 0, 0]
    if law and of == "field":
        of_log = with_law(tabulated(values, rows))
    log = gaussian_field(
        of_log,
        layout.lmax,
        mean=rows.labelled(centres),
        grid=labelled_mesh(grid or Grid.gaussian(layout.lmax + 1)),
        samples=samples,
        seed=seed,
        dtype=dtype,
        chunks=chunks,
    )
    stated = f"{means[0]:g}" if (means == means[0]).all() else short(means)
    recipe = {
        "seed": log.attrs["seed"],
        "model": f"lognormal({spectrum!r}, mean={stated}, of={of!r})",
    }
    fields = {}
    for name, like in rows.variables.items():
        exponent = log if name is None else log[name]
        fields[name] = exponent.copy(deep=False, data=np.exp(exponent.data))
        fields[name].attrs = metadata.recorded(like.attrs if of == "field" else {}, **recipe)
    return gathered(fields, metadata.recorded(**recipe))


def _power(matrices: np.ndarray, layout: Layout) -> np.ndarray:
    """Return each field's mean squared norm."""
    return layout.counts @ matrices.diagonal(axis1=1, axis2=2)


def _check_range(centres: np.ndarray, spreads: np.ndarray, dtype: np.dtype) -> None:
    worst = np.argmax(centres + 6 * spreads)
    if centres[worst] + 6 * spreads[worst] > math.log(np.finfo(dtype).max):
        raise ValueError(
            f"exp(T) would overflow {dtype}: T has the mean {centres[worst]:g} and the standard "
            f"deviation {spreads[worst]:g}; if these describe the field itself, pass of='field'"
        )


def _solve(targets: np.ndarray, layout: Layout, rows: Rows) -> np.ndarray:
    """Return the matrices of T for fields of mean 1, and warn if they miss the targets."""
    values, attained = gaussian_matrices(targets)
    norms = np.sqrt(_power(targets, layout))
    norms[norms == 0] = 1
    misfit = layout.counts[:, None, None] * np.abs(attained - targets) / norms / norms[:, None]
    total = misfit.sum(axis=0)
    i, j = np.unravel_index(total.argmax(), total.shape)
    if total[i, j] > _NEGLIGIBLE_MISFIT:
        names = " with ".join(dict.fromkeys(rows.names()[k] for k in (i, j)))
        checks.warn(
            "no lognormal field has this spectrum and mean, so the nearest one is used: the "
            f"misfit{names and f' of {names}'} is {100 * total[i, j]:.2g}% of the variance, and "
            f"largest at l = {misfit[:, i, j].argmax()}; exp puts power into every degree, less "
            "so at a higher mean"
        )
    return values
