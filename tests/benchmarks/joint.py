"""Joint fields on 13 levels of 5 variables, streamed to Zarr, beside as many independent fields.

python tests/benchmarks/joint.py [--quick] [--members N] [--red] [--repeats 5] [--folder SCRATCH]
"""

import argparse
import tempfile
import time
import tracemalloc

import numpy as np
import xarray as xr

import sphxr as sx

VARIABLES, LEVELS = "tuvqz", 13
SPECTRUM = sx.PowerLaw(3)


def estimate(lmax):
    """Return a joint spectrum with a full matrix of its own at each degree."""
    anomalies = np.append(0, SPECTRUM(range(1, lmax + 1)))
    c = sx.gaussian_field(anomalies, samples=len(VARIABLES) * LEVELS, seed=0, dtype="float32")
    c = c.rename(sample="level")
    parts = {name: c[k * LEVELS : (k + 1) * LEVELS] for k, name in enumerate(VARIABLES)}
    data = xr.Dataset({name: c.assign_coords(level=range(LEVELS)) for name, c in parts.items()})
    return data.sphere.joint_spectrum("level")


def write(make, folder):
    """Return the seconds from the call to the finished store."""
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        started = time.perf_counter()
        make().sphere.to_zarr(scratch, progress=False)
        return time.perf_counter() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to try the script")
    parser.add_argument("--members", type=int, default=4, help="or times, with --red")
    parser.add_argument("--red", action="store_true", help="red noise, not Gaussian fields")
    parser.add_argument("--repeats", type=int, default=5, help="of which the best counts")
    parser.add_argument("--folder", help="where to put the stores")
    arguments = parser.parse_args()
    count, repeats = arguments.members, 1 if arguments.quick else arguments.repeats

    def draw(spectrum, grid, fields, seed=0):
        options = {"grid": grid, "seed": seed, "dtype": "float32"}
        if arguments.red:
            return sx.red_noise(spectrum, 2, range(count), samples=fields, **options)
        return sx.gaussian_field(spectrum, samples=count * (fields or 1), **options)

    step = 15 if arguments.quick else 0.25
    lat, lon = np.arange(90, -90 - step / 2, -step), np.arange(0, 360, step)
    grid = sx.Grid.of(xr.Dataset(coords={"lat": lat, "lon": lon}))
    joint, seconds = estimate(grid.lmax), {}
    cases = {
        "independent": lambda: xr.Dataset(
            {name: draw(SPECTRUM, grid, LEVELS, k) for k, name in enumerate(VARIABLES)}
        ),
        "joint": lambda: draw(joint, grid, None),
    }
    for name, make in cases.items():
        tracemalloc.start()  # the first write, which loads the kernels, is for the memory
        write(make, arguments.folder)
        peak = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        # In a row, since a write is slow on memory that the one before has not used.
        seconds[name] = min(write(make, arguments.folder) for _ in range(repeats))
        each = 1e3 * seconds[name] / (count * len(VARIABLES) * LEVELS)
        print(f"{name:12} {each:6.1f} ms a map   peak {peak:5.0f} MiB")
    print(f"joint over independent: {seconds['joint'] / seconds['independent']:.2f}")


if __name__ == "__main__":
    main()
