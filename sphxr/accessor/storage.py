"""Writing to Zarr."""

from __future__ import annotations

from typing import Any

from sphxr.accessor.base import Methods
from sphxr.store import to_zarr


class Storage(Methods):
    def to_zarr(
        self,
        store: Any,
        *,
        mode: str | None = None,
        append_dim: str | None = None,
        progress: bool | None = None,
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
            a store, but never a folder that is not one, nor a store that the data is read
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
        to_zarr(self._obj, store, mode=mode, append_dim=append_dim, progress=progress)
