"""Time the set-up of a file's mesh, and the analysis of its fields: python meshes.py FILE."""

import sys
import time

import xarray as xr

import sphxr as sx


def main():
    ds = xr.load_dataset(sys.argv[1])
    grid = sx.Grid.of(ds)
    for step, run in (
        ("set-up", lambda: grid.lmax),
        ("first analysis", ds.sphere.to_coeffs),
        ("next analysis", ds.sphere.to_coeffs),
    ):
        start = time.perf_counter()
        run()
        print(f"{step}: {time.perf_counter() - start:.2f} s")
    print(grid)


if __name__ == "__main__":
    main()
