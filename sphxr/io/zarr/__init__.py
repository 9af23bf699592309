"""Zarr stores that are written in bounded memory, and can be resumed and extended."""

from sphxr.io.zarr.read import open_zarr
from sphxr.io.zarr.write import to_zarr

__all__ = ["open_zarr", "to_zarr"]
