"""Convergence studies: the error over the degree or the time step, with its order."""

from __future__ import annotations

from typing import TYPE_CHECKING

import xarray as xr

from sphxr.theory.convergence.in_degree import in_degree
from sphxr.theory.convergence.in_time import in_time

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["in_degree", "in_time", "plot"]


def plot(
    result: xr.Dataset,
    *,
    ax: Axes | None = None,
    label: str | None = None,
    title: str | None = None,
    **kwargs: object,
) -> Axes:
    """Draw a study on log-log axes, with the predicted slope as a dashed line.

    Monte Carlo errors get bars of two standard errors. Errors of zero are left out.

    Parameters
    ----------
    result : Dataset
        From `in_degree` or `in_time`. Each position along other dims gets a line, so that
        studies joined with ``xarray.concat`` share one figure.
    ax : Axes, optional
        Where to draw. By default in a new figure.
    label : str, optional
        Goes in the legend, before the rates.
    title : str, optional
        The title.
    **kwargs
        Properties of a matplotlib line.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import matplotlib.pyplot as plt, sphxr as sx
    >>> study = sx.convergence.in_degree(None, None, [64, 128, 256], initial=sx.PowerLaw(5))
    >>> ax = sx.convergence.plot(study)
    >>> [text.get_text() for text in ax.get_legend().texts]
    ['rate 1.48, predicted 1.5']
    >>> plt.close(ax.figure)
    """
    from sphxr.plot.curves import plot_convergence

    return plot_convergence(result, ax, label, title, **kwargs)
