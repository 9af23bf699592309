"""Peak memory as members and times grow tenfold, and the speed of `.sphere.compute()`.

    python tests/benchmarks/memory.py [--lmax 255] [--times 32] [--only PATTERN] [--folder SCRATCH]

Each case runs in a process of its own, on Dask's threads or on a cluster of two worker
processes. It reports the sum of the processes' peak resident memory, Python and its libraries
included. By default the largest store takes 5.4 GB. Linux only.
"""

import argparse
import contextlib
import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

GROWTH = 1.3

# Sizes are members and a multiple of --times, and grow from the first to the second.
MEMBERS, TIMES = ((16, 1), (160, 1)), ((16, 1), (16, 10))
CASES = [
    (dim, end, sizes, scheduler)
    for scheduler in ("threads", "cluster")
    for dim, end, sizes in [
        (None, "sphere.to_zarr", MEMBERS),
        (None, "sphere.to_zarr", TIMES),
        ("sample", "compute", MEMBERS),
        ("sample", "sphere.compute", MEMBERS),
        ("sample", "sphere.to_zarr", MEMBERS),
        ("sample", "sphere.compute", ((160, 1), (1600, 1))),
        ("time", "compute", TIMES),
        ("time", "sphere.compute", TIMES),
        ("time", "sphere.to_zarr", TIMES),
        ("time", "sphere.to_zarr", MEMBERS),
        ("xarray", "compute", MEMBERS),
    ]
] + [(None, end, ((32, 1),), "threads") for end in ("compute", "sphere.compute")]


def peak_resident():
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def case(dim, end, size, scheduler, lmax, folder):
    import numpy as np

    import sphxr as sx

    with contextlib.ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(dir=folder))
        if scheduler == "cluster":
            from distributed import Client

            options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
            client = stack.enter_context(Client(host="127.0.0.1", **options))
        members, times = size
        x0 = sx.gaussian_field(sx.PowerLaw(3), lmax=lmax, samples=members, seed=1)
        when = np.arange(1, times + 1) / times
        run = x0.sphere.evolve(sx.Heat(), when, noise=sx.Wiener(sx.PowerLaw(3)), seed=2)
        result = maps = run.sphere.to_grid()
        maps[0, 0].compute()  # loads the kernels
        started = time.perf_counter()
        if dim:
            result = maps.std("sample") if dim == "xarray" else maps.sphere.statistics(dim)
        if end == "sphere.to_zarr":
            result.sphere.to_zarr(f"{scratch}/run.zarr", progress=False)
        else:
            result = result.compute() if end == "compute" else result.sphere.compute(False)
        seconds = time.perf_counter() - started
        workers = client.run(peak_resident).values() if scheduler == "cluster" else ()
    return {"peak": peak_resident() + sum(workers), "data": maps.nbytes, "seconds": seconds}


def measure(*arguments):
    command = [sys.executable, __file__, "--case", json.dumps(arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--lmax", type=int, default=255)
    parser.add_argument("--times", type=int, default=32)
    parser.add_argument("--only", default="", help="run the cases whose title matches this")
    parser.add_argument("--folder", help="where to put the stores")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.case:
        print(json.dumps(case(*json.loads(arguments.case))))
        return

    common = arguments.lmax, arguments.folder
    # Compiling the kernels takes memory of its own, so fill their cache first.
    measure(None, "compute", (16, 4), "threads", *common)
    known = {}
    for dim, end, growth, scheduler in CASES:
        sizes = [(members, factor * arguments.times) for members, factor in growth]
        job = {None: "maps", "xarray": "std"}.get(dim, f"statistics({dim})")
        title = f"{scheduler} {job}.{end} " + " to ".join(f"{m}x{t}" for m, t in sizes)
        if not re.search(arguments.only, title):
            continue
        for size in sizes:
            if (key := (dim, end, size, scheduler)) not in known:
                known[key] = measure(*key, *common)
        runs = [known[dim, end, size, scheduler] for size in sizes]
        ratio = runs[-1]["peak"] / runs[0]["peak"]
        figures = (
            f"{r['data'] / 1e9:.1f} GB in {r['peak'] / 1e6:.0f} MB, {r['seconds']:.2f} s"
            for r in runs
        )
        verdict = "" if ratio <= GROWTH else "  NOT FLAT"
        print(f"{title:62} {'; '.join(figures)}  x{ratio:.2f}{verdict}", flush=True)


if __name__ == "__main__":
    main()
