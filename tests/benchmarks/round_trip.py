"""Time a 0.25° field to coefficients and back, beside the bare ducc0 calls.

Run `python tests/benchmarks/round_trip.py` on an idle machine. The target is a ratio of 1.5.
"""

import argparse
import time

import ducc0
import numpy as np
import xarray as xr

import sphxr  # noqa: F401


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use a 2° grid, as a smoke test")
    quick = parser.parse_args().quick
    nlat, repeats = (91, 3) if quick else (721, 25)
    nlon, lmax = 2 * (nlat - 1), nlat - 2
    values = np.random.default_rng(0).normal(size=(nlat, nlon))
    coords = {"latitude": np.linspace(90, -90, nlat), "longitude": np.arange(nlon) * 360 / nlon}
    field = xr.DataArray(values, coords)
    threads = ducc0.misc.thread_pool_size()
    options = {"lmax": lmax, "spin": 0, "geometry": "CC", "nthreads": threads}

    def bare():
        alm = ducc0.sht.analysis_2d(map=values[None], **options)
        return ducc0.sht.synthesis_2d(alm=alm, ntheta=nlat, nphi=nlon, **options)[0]

    contenders = {
        "ducc0": bare,
        "to_coeffs, to_grid": lambda: field.sphere.to_coeffs().sphere.to_grid(field).values,
        "truncate": lambda: field.sphere.truncate(lmax).values,
    }
    for run in contenders.values():
        np.testing.assert_allclose(run(), bare(), atol=1e-10)
    times = {name: [] for name in contenders}
    for _ in range(repeats):  # in turn, so that a busy moment slows them alike
        for name, run in contenders.items():
            start = time.perf_counter()
            run()
            times[name].append(time.perf_counter() - start)
    print(f"{nlat} × {nlon}, lmax {lmax}, {threads} threads, median of {repeats}")
    for name, seconds in times.items():
        ratio = np.median(seconds) / np.median(times["ducc0"])
        print(f"{name:20} {1e3 * np.median(seconds):8.1f} ms {ratio:6.2f} × ducc0")


if __name__ == "__main__":
    main()
