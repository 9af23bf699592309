"""Lognormal fields: the exponential of a Gaussian field."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.grids.grid import Grid, labelled_mesh
from sphxr.simulate import metadata
from sphxr.simulate.fields import gaussian_field, resolve
from sphxr.spectra import as_spectrum, variances
from sphxr.spectra.lognormal import gaussian_spectrum

_NEGLIGIBLE_MISFIT = 1e-5


def lognormal_field(
    spectrum: Any,
    lmax: int | None = None,
    *,
    mean: float | None = None,
    grid: Any = None,
    of: str = "log",
    samples: Any = None,
    seed: int | None = None,
    dtype: Any = "float64",
    chunks: Any = None,
) -> xr.DataArray:
    r"""Sample the positive field exp(T), with T an isotropic Gaussian field, lazily.

    If T has the mean :math:`\mu` and the covariance :math:`k`, then exp(T) has

    .. math:: m = e^{\mu + k(0)/2}, \qquad \operatorname{Cov}(\theta) = m^2 (e^{k(\theta)} - 1).

    T ends at `lmax`, and exp(T) does not: measure its spectrum on a finer grid.

    Parameters
    ----------
    spectrum : Spectrum, array_like, DataArray or callable
        That of T, or with ``of="field"`` that of exp(T), in its units squared.
    lmax : int, optional
        The highest degree of T. By default, what `grid` resolves, or a table's last degree.
    mean : float, optional
        That of T (by default 0), or with ``of="field"`` that of exp(T) (by default 1).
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
        Of dims ``(sample, lat, lon)``.

    Examples
    --------
    >>> import sphxr as sx
    >>> spectrum = sx.Matern(1.5, 0.3, variance=4)
    >>> rain = sx.lognormal_field(spectrum, 31, mean=3, of="field", samples=200, seed=0)
    >>> round(float(rain.mean())), round(float(rain.var())), bool(rain.min() > 0)
    (3, 4, True)
    """
    of, spectrum = checks.choice("of", of, ("log", "field")), as_spectrum(spectrum)
    layout, grid = resolve(spectrum, lmax, grid)
    values = variances(spectrum, layout.lmax)
    if of == "log":
        mean = centre = checks.finite("mean", 0 if mean is None else mean)
    else:
        mean = checks.positive("mean", 1 if mean is None else mean)
        values = _solve(values / mean / mean, layout)
        centre = math.log(mean) - float(layout.counts @ values) / (8 * math.pi)
    spread = math.sqrt(layout.counts @ values / (4 * math.pi))
    if centre + 6 * spread > math.log(np.finfo(checks.precision(dtype)).max):
        raise ValueError(
            f"exp(T) would overflow {np.dtype(dtype)}: T has the mean {centre:g} and the standard "
            f"deviation {spread:g}; if these describe the field itself, pass of='field'"
        )
    log = gaussian_field(
        values,
        layout.lmax,
        mean=centre,
        grid=labelled_mesh(grid or Grid.gaussian(layout.lmax + 1)),
        samples=samples,
        seed=seed,
        dtype=dtype,
        chunks=chunks,
    )
    field = log.copy(deep=False, data=np.exp(log.data))
    model = f"lognormal({spectrum!r}, mean={mean:g}, of={of!r})"
    field.attrs = metadata.recorded(seed=log.attrs["seed"], model=model)
    return field


def _solve(target: np.ndarray, layout: Layout) -> np.ndarray:
    """Return the spectrum of T for a field of mean 1, and warn if it misses the target."""
    values, attained = gaussian_spectrum(target)
    misfit, total = layout.counts * np.abs(attained - target), layout.counts @ target
    if misfit.sum() > _NEGLIGIBLE_MISFIT * total:
        checks.warn(
            "no lognormal field has this spectrum and mean, so the nearest one is used: the "
            f"misfit is {100 * misfit.sum() / total:.2g}% of the variance, and largest at "
            f"l = {misfit.argmax()}; exp puts power into every degree, less so at a higher mean"
        )
    return values
