"""Zarr stores that are written in bounded memory, and can be resumed and extended."""

from sphxr.store.read import open_zarr

__all__ = ["open_zarr"]
