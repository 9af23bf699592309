"""Writing to Zarr."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from sphxr.accessor.base import Methods


class Storage(Methods):
    def to_zarr(
        self,
        store: Any,
        *,
        mode: str | None = None,
        append_dim: str | None = None,
        progress: bool | None = None,
        group: str | None = None,
        encoding: Mapping[str, Any] | None = None,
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
