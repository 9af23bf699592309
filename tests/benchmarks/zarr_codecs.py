"""What compression saves and costs, and `to_zarr` beside a bare file write and xarray's.

python tests/benchmarks/zarr_codecs.py [--quick] [--folder SCRATCH]
"""

import argparse
import itertools
import shutil
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numcodecs
import numpy as np
from dask.system import CPU_COUNT
from numcodecs import Blosc, Zstd

import sphxr as sx

CODECS = {
    "none": None,
    "zstd (Zarr's default)": Zstd(level=0),
    "blosc lz4": Blosc("lz4", 1, Blosc.NOSHUFFLE),
    "blosc lz4, shuffled": Blosc("lz4", 1, Blosc.SHUFFLE),
    "blosc zstd, shuffled": Blosc("zstd", 1, Blosc.SHUFFLE),
}


def best(write, folder, repeats):
    """Return the shortest time of `write(new_path)`, and the bytes that it left."""
    seconds = []
    for _ in range(repeats):
        path = Path(folder, "store")
        started = time.perf_counter()
        write(path)
        seconds.append(time.perf_counter() - started)
        size = sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
        shutil.rmtree(path)
    return min(seconds), size


def files_with(codec, blocks):
    def write(path):
        def one(k, block):
            (path / str(k)).write_bytes(block.data if codec is None else codec.encode(block))

        path.mkdir()
        with ThreadPoolExecutor(CPU_COUNT) as pool:
            list(pool.map(one, itertools.count(), blocks))

    return write


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to try the script")
    parser.add_argument("--folder", help="where to put the stores")
    arguments = parser.parse_args()
    lmax, members, repeats = (31, 8, 1) if arguments.quick else (255, 512, 5)
    numcodecs.blosc.use_threads = False

    coeffs = sx.gaussian_field(sx.PowerLaw(3), lmax=lmax, samples=members, seed=1)
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        for title, lazy in (("maps", coeffs.sphere.to_grid()), ("coefficients", coeffs)):
            array = lazy.rename("x").persist()
            blocks = [np.ascontiguousarray(block) for block in array.data.blocks]
            writers = {name: files_with(codec, blocks) for name, codec in CODECS.items()}
            writers["sphere.to_zarr"] = lambda path, a=array: a.sphere.to_zarr(path, progress=False)
            writers["xarray's to_zarr"] = lambda path, a=array: a.to_zarr(path, consolidated=False)
            results = {name: best(write, folder, repeats) for name, write in writers.items()}
            bare = results["none"][0]
            print(f"{title}: {array.nbytes / 1e6:.0f} MB, bare files in {1e3 * bare:.0f} ms")
            for name, (seconds, size) in results.items():
                print(f"  {name:24} size x{size / array.nbytes:.2f}   time x{seconds / bare:.2f}")

        tiny = sx.gaussian_field(sx.PowerLaw(3), lmax=3, samples=2, seed=1).persist()
        seconds, _ = best(lambda path: tiny.sphere.to_zarr(path, progress=False), folder, 5)
        print(f"fixed cost of a call: {1e3 * seconds:.1f} ms")


if __name__ == "__main__":
    main()
