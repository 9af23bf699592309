"""The time and memory of an emulator of 165 years, as the number of cells grows.

python tests/benchmarks/emulator_scaling.py [--quick] [--monthly] [--dynamic]
"""

import argparse
import time
import tracemalloc

import numpy as np
import xarray as xr

import sphxr as sx


def record(grid, times):
    """Return weather with a warming, in single precision, and that warming."""
    weather = sx.Matern(1, 0.3)
    z = sx.red_noise(weather, "200D", times, 31, grid=grid, seed=0, dtype="float32").compute()
    warming = xr.DataArray(np.linspace(0, 1, times.size, dtype="f4"), {"time": times})
    z += warming
    return z, warming


def measure(grid, times, seasonal, covariance):
    series, warming = record(grid, times)
    tracemalloc.start()
    start = time.perf_counter()
    emulator = series.sphere.fit_emulator(
        covariance=covariance, predictors=warming, seasonal=seasonal
    )
    fitted, peak = time.perf_counter(), tracemalloc.get_traced_memory()[1] + series.nbytes
    tracemalloc.stop()
    drawing = []
    for _ in range(3):
        start_again = time.perf_counter()
        emulator.simulate(times[:165], seed=0, predictors=warming).compute()
        drawing.append(time.perf_counter() - start_again)
    fit = f"{fitted - start:.1f} s | {peak / 1e6:,.0f} MB"
    return f"| {series[0].size:,} | {fit} | {min(drawing):.2f} s |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small grid")
    parser.add_argument("--monthly", action="store_true", help="1,980 months, on the 1° grid alone")
    parser.add_argument("--dynamic", action="store_true", help="instead of an empirical emulator")
    options = parser.parse_args()
    covariance = "dynamic" if options.dynamic else "empirical"
    freq = "MS" if options.monthly else "YS"
    dates = xr.date_range("1850", "2014-12", freq=freq, calendar="noleap", use_cftime=True)
    grids = [sx.Grid.gaussian(32), sx.Grid.regular(2), sx.Grid.regular(1)]
    measure(grids[0], dates[:48], options.monthly, covariance)  # loads the kernels
    print("| Cells | Fit | Its peak memory, with the data | Drawing 165 maps |\n|---|---|---|---|")
    for grid in grids[:1] if options.quick else grids[2:] if options.monthly else grids:
        print(measure(grid, dates, options.monthly, covariance))
