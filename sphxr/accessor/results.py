"""What becomes of a result: it is loaded, summarised, stored or handed to another library."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

from sphxr.accessor.base import Methods
from sphxr.formats import neighbours
from sphxr.lazy.schedulers import compute
from sphxr.operators.statistics import statistics

if TYPE_CHECKING:
    from sphxr.store.encoding import Encoding
    from sphxr.store.group import StoreLike


class ResultMethods(Methods):
    """The methods that load, summarise, store and convert."""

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

    def statistics(self, dim: Hashable | Sequence[Hashable] = "sample") -> Any:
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

    def to_zarr(
        self,
        store: StoreLike,
        *,
        mode: str | None = None,
        append_dim: str | None = None,
        progress: bool | None = None,
        group: str | None = None,
        encoding: Encoding | None = None,
        zarr_format: int | None = None,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Compute the data block by block and write it to a Zarr store.

        Memory does not grow with the number of members or times. The write runs on the
        active Dask scheduler, a ``dask.distributed`` cluster included, and the store's
        chunks are the data's. An array without a name is stored as ``field`` or ``coeffs``.

        Parameters
        ----------
        store : str, path or Zarr store
            A local path, an fsspec URL such as ``"s3://bucket/run.zarr"``, or a store object.
        mode : {"w-", "w", "resume", "a"}, optional
            ``"w-"``, the default, starts a store and fails if one exists. ``"w"`` replaces
            a store, but never a folder that is not one, nor a store that the data may be read
            from. ``"resume"`` finishes what the same call left unfinished, and refuses a
            store made by another call. ``"a"`` extends a store along `append_dim`, which
            implies it, or else adds variables. Every mode starts a store if there is none.
        append_dim : str, optional
            The dim to extend, such as ``"time"`` or ``"sample"``. Its labels must be new,
            and everything else must match. Until the append is finished the store reads as
            before, and repeating the call carries on. With ``mode="resume"``, an append
            that is already finished is skipped.
        progress : bool, optional
            Whether to show a progress bar. By default there is one in terminals and
            notebooks, and none in logs.
        group : str, optional
            The path of a group in the store, such as ``"runs/warm"``. The mode then applies
            to that group alone. As in xarray, ``mode="w"`` also deletes the groups below it.
        encoding : dict, optional
            For each variable, its chunks, shards, compression or packing, as in
            `xarray.Dataset.to_zarr`. An append takes these from the store. The data's own
            ``.encoding`` is ignored.
        zarr_format : {3, 2}, optional
            The version of Zarr for a new store; 3 by default.
        storage_options : dict, optional
            Options for the library behind a URL, such as credentials.

        Raises
        ------
        FileExistsError
            If something is at `store` that `mode` may not replace.
        ValueError
            If the store cannot be resumed or extended with this data. It is left as it was.

        See Also
        --------
        sphxr.open_zarr : Opens a store, and refuses an unfinished one.

        Notes
        -----
        Uneven chunks are evened out to the largest, and NumPy data is cut into chunks of up to
        16 MiB. A resumed store keeps its own. Each thread holds about two blocks at a time.

        An append may have other chunks, or another order of dims. It keeps the store's
        attributes, and warns if its times replay stored noise. Appends from several processes to
        a folder wait for each other; a second one in the same process raises OSError. If the
        append that started a store was interrupted, that one has to be repeated first.

        Examples
        --------
        >>> import tempfile, sphxr as sx
        >>> def members(labels):
        ...     return sx.gaussian_field(sx.PowerLaw(3), lmax=7, samples=labels, seed=1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     members(range(4)).sphere.to_zarr(f"{folder}/run.zarr", mode="resume")
        ...     members(range(4, 6)).sphere.to_zarr(f"{folder}/run.zarr", append_dim="sample")
        ...     print(sx.open_zarr(f"{folder}/run.zarr")["coeffs"].shape)
        (6, 8, 15)
        """
        from sphxr.store.write import to_zarr  # not on import, for which Zarr takes a while

        to_zarr(
            self._obj,
            store,
            storage_options,
            group,
            mode,
            append_dim,
            encoding,
            zarr_format,
            progress,
        )

    def to_pyshtools(self, *, normalization: str = "ortho", csphase: int = 1) -> Any:
        """Convert one field or its coefficients for pyshtools, computing them if lazy.

        Parameters
        ----------
        normalization : {"ortho", "4pi", "schmidt", "unnorm"}
            The normalisation of the returned coefficients.
        csphase : {1, -1}
            -1 includes the Condon-Shortley phase.

        Returns
        -------
        SHCoeffs or SHGrid
            The same function, real or complex; for a Dataset, a dict of them by name. A field
            on one of pyshtools' Driscoll-Healy grids keeps its values. Any other global field
            goes onto the Gauss-Legendre grid, of 2·nlat - 1 longitudes, that resolves it.

        Examples
        --------
        >>> import sphxr as sx
        >>> coeffs = sx.gaussian_field(sx.PowerLaw(3), lmax=15, seed=1)
        >>> coeffs.sphere.to_pyshtools(normalization="4pi").coeffs.shape
        (2, 16, 16)
        >>> coeffs.sphere.to_grid().sphere.to_pyshtools().data.shape
        (16, 31)
        """
        return neighbours.to_pyshtools(self._obj, normalization, csphase)

    def to_healpy(self) -> Any:
        """Convert real fields or their coefficients for healpy, computing them if lazy.

        Returns
        -------
        ndarray
            Complex a_lm for coefficients. For a field, a map in ring order, with UNSEEN for
            NaN; one on another global grid is evaluated at the lowest power of two for which
            2·nside reaches its degree. Other dims come first, and a Dataset gives a dict.

        Examples
        --------
        >>> import sphxr as sx
        >>> coeffs = sx.gaussian_field(sx.PowerLaw(3), lmax=15, seed=1)
        >>> coeffs.sphere.to_healpy().shape
        (136,)
        >>> coeffs.sphere.to_grid(sx.Grid.healpix(8)).sphere.to_healpy().shape
        (768,)
        """
        return neighbours.to_healpy(self._obj)
