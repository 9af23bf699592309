"""The speed of a run to Zarr on a cluster of processes, beside as many threads.

python tests/benchmarks/zarr_scaling.py [--quick] [--times 128] [--repeats 3] [--folder SCRATCH]
"""

import argparse
import logging
import tempfile
import time

import numpy as np
from dask.system import CPU_COUNT
from distributed import Client

import sphxr as sx


def seconds(maps, folder, repeats):
    """Return the best time of a write, after one of a few blocks that loads the kernels."""
    times = []
    for data in [maps.isel(time=slice(4))] + [maps] * repeats:
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            started = time.perf_counter()
            data.sphere.to_zarr(scratch, progress=False)
            times.append(time.perf_counter() - started)
            last = sx.open_zarr(scratch)["field"][-1, -1].values
    return min(times[1:]), last


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to try the script")
    parser.add_argument("--times", type=int, default=128, help="the length of the run")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--folder", help="where to put the stores")
    arguments = parser.parse_args()
    lmax, repeats = (15, 1) if arguments.quick else (255, arguments.repeats)

    x0 = sx.gaussian_field(sx.PowerLaw(3), lmax=lmax, samples=8 * CPU_COUNT, seed=1)
    times, noise = np.arange(1, arguments.times + 1) / 32, sx.Wiener(sx.PowerLaw(3))
    maps = x0.sphere.evolve(sx.Heat(), times, noise=noise, seed=2).sphere.to_grid()
    on_threads, expected = seconds(maps, arguments.folder, repeats)

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=CPU_COUNT, threads_per_worker=1, silence_logs=logging.ERROR, **options):
        on_workers, last = seconds(maps, arguments.folder, repeats)
    np.testing.assert_allclose(last, expected, atol=1e-12)
    for name, taken in ("threads", on_threads), ("workers", on_workers):
        per_map = 1e3 * taken / (maps.sizes["time"] * maps.sizes["sample"])
        print(f"{CPU_COUNT} {name} {per_map:6.2f} ms a map   speed x{on_threads / taken:.2f}")


if __name__ == "__main__":
    main()
