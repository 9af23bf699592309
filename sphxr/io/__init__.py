"""Zarr stores, text files, and the objects of pyshtools and healpy."""
