"""The speed of a run to Zarr on one thread, on all threads, and on a cluster of processes.

python tests/benchmarks/zarr_scaling.py [--quick] [--folder SCRATCH]
"""

import argparse
import logging
import tempfile
import time

import dask
import numpy as np
from dask.system import CPU_COUNT
from distributed import Client

import sphxr as sx


def seconds(maps, folder, repeats):
    """Return the best time of a write, after one that loads the kernels."""
    times = []
    for _ in range(repeats + 1):
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            started = time.perf_counter()
            maps.sphere.to_zarr(scratch, progress=False)
            times.append(time.perf_counter() - started)
    return min(times[1:])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to try the script")
    parser.add_argument("--folder", help="where to put the stores")
    arguments = parser.parse_args()
    lmax, members, repeats = (15, 4, 1) if arguments.quick else (255, 32, 3)

    x0 = sx.gaussian_field(sx.PowerLaw(3), lmax=lmax, samples=members, seed=1)
    noise = sx.Wiener(sx.PowerLaw(3))
    maps = x0.sphere.evolve(sx.Heat(), np.arange(1, 33) / 32, noise=noise, seed=2).sphere.to_grid()
    results = {}
    for threads in (1, CPU_COUNT):
        with dask.config.set(scheduler="threads", num_workers=threads):
            results[f"{threads} threads"] = seconds(maps, arguments.folder, repeats)
    for workers in (1, CPU_COUNT):
        with Client(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.ERROR,
        ):
            results[f"{workers} worker processes"] = seconds(maps, arguments.folder, repeats)
    for name, taken in results.items():
        per_map = 1e3 * taken / (32 * members)
        print(f"{name:20} {per_map:6.2f} ms a map   speed x{results['1 threads'] / taken:.2f}")


if __name__ == "__main__":
    main()
