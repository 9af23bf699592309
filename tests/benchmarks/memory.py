"""Peak memory as members and times grow tenfold, and for a run larger than the machine's.

    python tests/benchmarks/memory.py [--quick] [--only WORD] [--folder SCRATCH]

Each case runs in a process of its own on Dask's threads, and reports that process's peak
resident memory, Python and its libraries included. The largest store takes 5.4 GB.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time

GROWTH = 1.3
CEILING = 2e9


def pairs(quick):
    """Return (title, action, small, large), where a size is (lmax, members, times)."""
    lmax, shrink = (31, 8) if quick else (255, 1)
    base = (lmax, 16, 32 // shrink)
    members, times = (lmax, 160, base[2]), (lmax, 16, 10 * base[2])
    long = (31, 1, 10_000 // shrink), (31, 1, 100_000 // shrink)
    return [
        ("to_zarr, members x10", "write", base, members),
        ("to_zarr, times x10", "write", base, times),
        ("to_zarr, one member, times x10", "write", *long),
        ("std to_zarr, members x10", "write spread", base, members),
        ("std.compute, members x10", "spread", base, members),
        ("std.compute, members x10 again", "spread", members, (lmax, 1600, base[2])),
        ("last std.compute, members x10", "last spread", base, members),
        ("series of std, times x10", "series of spread", base, times),
        ("mean over time, times x10", "mean", base, times),
    ]


def case(action, size, folder):
    import numpy as np

    import sphxr as sx

    lmax, members, times = size
    x0 = sx.gaussian_field(sx.PowerLaw(3), lmax=lmax, samples=members, seed=1)
    noise = sx.Wiener(sx.PowerLaw(3))
    when = np.arange(1, times + 1) / times
    run = x0.sphere.evolve(sx.Heat(), when, noise=noise, seed=2)
    maps = run.sphere.to_grid()
    started = time.perf_counter()
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        if action.startswith("write"):
            result = maps if action == "write" else maps.std("sample")
            result.sphere.to_zarr(f"{scratch}/run.zarr", progress=False)
        else:
            maps = maps.isel(time=-1) if action.startswith("last") else maps
            result = maps.std("sample") if action.endswith("spread") else maps.mean("time")
            result = result.mean(["lat", "lon"]) if action.startswith("series") else result
            assert np.isfinite(result.compute()).all()
        seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "peak": peak * (1 if sys.platform == "darwin" else 1024),
        "data": maps.nbytes,
        "seconds": seconds,
    }


def measure(action, size, folder):
    command = [sys.executable, __file__, "--case", json.dumps([action, size, folder])]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to try the script")
    parser.add_argument("--only", default="", help="run the cases with this in their title")
    parser.add_argument("--folder", help="where to put the stores")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.case:
        print(json.dumps(case(*json.loads(arguments.case))))
        return

    cases = [pair for pair in pairs(arguments.quick) if arguments.only in pair[0]]
    # Compiling the kernels takes memory of its own, so fill their cache first.
    measure("write", (31, 16, 4), arguments.folder)
    known = {}
    for title, action, *sizes in cases:
        for size in sizes:
            if (action, size) not in known:
                known[action, size] = measure(action, size, arguments.folder)
        small, large = (known[action, size] for size in sizes)
        ratio = large["peak"] / small["peak"]
        print(
            f"{title:32} maps {small['data'] / 1e9:5.2f} -> {large['data'] / 1e9:5.2f} GB   "
            f"peak {small['peak'] / 1e6:5.0f} -> {large['peak'] / 1e6:5.0f} MB   x{ratio:.2f}   "
            f"time x{large['seconds'] / small['seconds']:.1f}"
            + ("" if ratio <= GROWTH else "   NOT FLAT"),
            flush=True,
        )
    for title, action in (("std to_zarr", "write spread"), ("std.compute", "spread")):
        title += ", larger than memory"
        if arguments.only in title:
            size = (31, 1600, 4) if arguments.quick else (255, 1600, 32)
            huge = known.get((action, size)) or measure(action, size, arguments.folder)
            print(
                f"{title:32} maps {huge['data'] / 1e9:.1f} GB   peak {huge['peak'] / 1e6:.0f} MB"
                + ("" if huge["peak"] <= CEILING else "   OVER 2 GB"),
                flush=True,
            )


if __name__ == "__main__":
    main()
