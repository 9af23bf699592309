"""Labelled generators: time axes, ensembles, chunk plans and Dask graphs."""
