"""Loading lazy results, and their statistics."""

from __future__ import annotations

from typing import Any

from sphxr.accessor.base import Methods
from sphxr.lazy.loading import compute
from sphxr.operators.statistics import statistics


class Results(Methods):
    def compute(self, progress: bool | None = None) -> Any:
        """Load a lazy result, with a progress bar.

        Each block goes straight into place, so this takes less time than xarray's
        ``.compute()``, and about half the memory. It runs on the active Dask scheduler.
        The variables and coordinates of a Dataset are computed in one pass.

        Parameters
        ----------
        progress : bool, optional
            Whether to show a progress bar. By default there is one in terminals and
            notebooks, and none in logs.

        Returns
        -------
        DataArray or Dataset
            The same data in NumPy arrays. The original stays lazy.

        Examples
        --------
        >>> import sphxr as sx
        >>> lazy = sx.gaussian_field(sx.PowerLaw(3), lmax=7, samples=4, seed=1)
        >>> type(lazy.sphere.compute(progress=False).data)
        <class 'numpy.ndarray'>
        """
        return compute(self._obj, progress)

    def statistics(self, dim: Any = "sample") -> Any:
        r"""Return the mean, standard deviation, minimum and maximum, from one pass.

        .. math:: \bar u = \frac1n \sum_i u_i, \qquad \sigma^2 = \frac1n \sum_i |u_i - \bar u|^2,

        over the :math:`n` values along `dim` that are not NaN, as xarray defines them. All
        four have the data's units. Lazy data gives a lazy result, whose memory hardly
        grows with the members. On a cluster, call this once the workers are up.

        Parameters
        ----------
        dim : str or sequence of str
            The dim or dims to reduce. Positions are not weighted by their areas.

        Returns
        -------
        DataArray or Dataset
            With a new first dim ``statistic``, labelled ``"mean"``, ``"std"``, ``"min"`` and
            ``"max"``. Integers give float64, and other data keeps its type. A Dataset's
            variables without `dim` pass through; those along it that are not numbers are dropped.

        Examples
        --------
        >>> import xarray as xr, sphxr
        >>> members = xr.DataArray([1.0, 1.0, 5.0, 5.0], dims="sample")
        >>> members.sphere.statistics().to_series().to_dict()
        {'mean': 3.0, 'std': 2.0, 'min': 1.0, 'max': 5.0}
        """
        return statistics(self._obj, dim)
