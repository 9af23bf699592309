"""`open_zarr`: a finished store as a Dataset."""

from __future__ import annotations

import os
import re
from functools import partial
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

if TYPE_CHECKING:
    import zarr

    from sphxr.store.group import StoreLike


def open_zarr(
    store: StoreLike, *, group: str | None = None, storage_options: dict[str, Any] | None = None
) -> xr.Dataset:
    """Open a store written by ``.sphere.to_zarr``, and refuse one that is unfinished.

    Parameters
    ----------
    store : str, path or Zarr store
        A local path, an fsspec URL such as ``"s3://bucket/run.zarr"``, or a store object.
    group : str, optional
        The path of a group in the store, such as ``"runs/warm"``. The default is the root.
    storage_options : dict, optional
        Options for the library behind a URL, such as credentials.

    Returns
    -------
    xarray.Dataset
        Lazy data in the store's chunks, with coordinates in memory. An array that had no
        name is the variable ``field`` or ``coeffs``.

    Raises
    ------
    FileNotFoundError
        If there is no Zarr store.
    ValueError
        If the store is unfinished, or has a newer format version. A chunk that is
        lost or short is named in such an error when it is read.

    Notes
    -----
    ``xarray.open_zarr`` reads the same stores, and shows unwritten data as NaN. A store
    from another program opens as it does there.

    Examples
    --------
    >>> import tempfile, xarray as xr, sphxr as sx
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     xr.DataArray([1.0, 2.0], dims="sample").sphere.to_zarr(f"{folder}/run.zarr")
    ...     print(sx.open_zarr(f"{folder}/run.zarr")["field"].values)
    [1. 2.]
    """
    # Not on import, for which Zarr takes a while.
    import zarr
    from zarr.storage import LocalStore

    from sphxr.store.blocks import refuse_damage
    from sphxr.store.group import COMPLETE, OWN_ATTRS, Group, Store

    source = Group(Store(store, storage_options), group)
    if not (documents := source.read(source.path)):
        raise FileNotFoundError(f"there is no Zarr store at {source}")
    where: Any = source.store.root / source.path
    if source.store.is_folder:
        # Zarr would take some paths for URLs. Others go as text, so that Dask's name for the
        # data follows the folder's date.
        where = os.path.join(source.store.name, *filter(None, [source.path]))
        where = LocalStore(where, read_only=True) if re.search("::|[|#?;]", where) else where
    inline = documents.get("zarr.json", {}).get("consolidated_metadata")
    consolidated = bool(inline) or ".zmetadata" in documents
    if (record := source.record(documents)) is None:
        return xr.open_zarr(where, consolidated=consolidated)
    if record.status != COMPLETE:
        seeds = {variable["seed"] for variable in record.parts[0]["variables"].values()} - {None}
        seed = f" (its seed was {seeds.pop()})" if len(seeds) == 1 else ""
        raise ValueError(
            f"{source} is unfinished: it is still being written, or the write was interrupted. "
            f"To finish it, repeat the call that started it with mode='resume'{seed}. "
            "xarray.open_zarr shows what is there, with NaN for the rest"
        )

    coders = {name: _date_coder(was) for name, was in record.types.items()}
    arrays = dict(zarr.open_group(where, mode="r", use_consolidated=consolidated).arrays())
    for name, array in arrays.items():
        if name in record.types or any(name in part["coords"] for part in record.parts):
            refuse_damage(
                array, tuple(slice(0, n) for n in array.shape), name not in record.foreign
            )
    ds = xr.open_zarr(
        where,
        chunks=None,
        consolidated=consolidated,
        decode_times=coders,
        # Durations have a dtype attribute. Numbers with units of "days" stay numbers.
        decode_timedelta=xr.coders.CFTimedeltaCoder(decode_via_units=False),
    )
    for name in OWN_ATTRS:
        del ds.attrs[name]
    # Dask's names must change when the store is written again.
    is_folder = source.store.is_folder
    token = tokenize(where, documents, is_folder and os.path.getmtime(source.store.name))
    for name in list(ds.variables):
        variable = ds.variables[name]
        if name in ds.coords:
            variable.load()
        else:
            array = arrays[str(name)]
            data = da.from_array(
                variable,
                array.chunks,
                f"open_zarr-{name}-{token}",
                getitem=partial(_read, array, name not in record.foreign),
                meta=np.empty((0,) * variable.ndim, variable.dtype),
            )
            ds[name] = variable = variable.copy(deep=False, data=data)
        if name in record.types:
            ds[name] = _restored(variable, record.types[name])
    return ds


def _read(
    array: zarr.Array, is_full: bool, variable: xr.Variable, region: tuple[slice, ...], **_: object
) -> np.ndarray:
    """Return the decoded values of one chunk. Zarr itself would fill a lost one in silence."""
    from sphxr.store.blocks import refuse_damage

    refuse_damage(array, region, is_full, decode=False)
    try:
        return variable[region].values
    except Exception:
        refuse_damage(array, region, is_full)
        raise


def _date_coder(was: str) -> bool | xr.coders.CFDatetimeCoder:
    if was == "number":
        return False
    if was.startswith("datetime64"):
        return xr.coders.CFDatetimeCoder(time_unit="ns" if was.endswith("[ns]") else "us")
    return xr.coders.CFDatetimeCoder(use_cftime=True) if was == "cftime" else True


def _restored(variable: xr.Variable, was: str) -> xr.Variable:
    """Give text and times the dtype that they had."""
    kind = variable.dtype.kind
    if was in ("str", "bytes") and kind in "OT":
        values = variable.values.astype(object).astype(str)
        values = np.char.encode(values, "latin-1") if was == "bytes" else values
    elif kind in "mM" and was.startswith(variable.dtype.name[:8]):
        values = variable.values.astype(was)
        if not np.array_equal(values, variable.values, equal_nan=True):
            return variable  # finer times have been appended
    else:
        return variable
    return xr.Variable(variable.dims, values, variable.attrs)
