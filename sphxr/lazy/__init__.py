"""Dask plumbing: work on blocks of whole fields, and computing the results."""
