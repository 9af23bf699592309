"""The Dask cluster of the tests, which listens on loopback alone."""

import logging
from contextlib import contextmanager

import dask
import pytest


@contextmanager
def local_cluster(folder, workers=2, threads=1):
    distributed = pytest.importorskip("distributed")
    # On a loaded machine, a worker can take long to import or compile.
    patient = {f"distributed.comm.timeouts.{name}": "300s" for name in ("connect", "tcp")}
    with (
        dask.config.set(patient),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=str(folder),
            silence_logs=logging.CRITICAL,
            env={"AWS_EC2_METADATA_DISABLED": "true"},
        ) as cluster,
    ):
        yield cluster
