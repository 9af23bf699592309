"""Exact sampling with continents: python tests/benchmarks/energy_balance.py [options].

By default 1,000 years of monthly maps for 16 members at lmax 31, with seasons and weather.
"""

import argparse
import time

import numpy as np
import xarray as xr

import sphxr as sx


def climate(lmax, years, samples, winds):
    """Return the lazy run."""
    relief = sx.gaussian_field(sx.PowerLaw(3), lmax=127, grid=sx.Grid.regular(1), seed=0).compute()
    capacity = xr.where(relief > relief.quantile(0.7).item(), 5e6, 3e8)
    earth = sx.Heat(0.555, 2, capacity=capacity)
    start = sx.zeros(lmax).sphere.to_grid().compute()
    if winds:
        east = start + 2 * np.cos(np.radians(start.lat)) ** 3
        earth += sx.Advection(xr.Dataset({"u": east, "v": start}))
    months = xr.date_range("2000", periods=12 * years + 1, freq="MS", use_cftime=True)
    tilt = (start + np.sin(np.radians(start.lat))).sphere.to_coeffs(1)
    seasons = -190 * xr.DataArray(np.cos(np.arange(months.size) * np.pi / 6), {"time": months})
    noise = sx.Forcing(seasons * tilt) + sx.Wiener(sx.Matern(1.5, 0.3, variance=1e8))
    return start.sphere.evolve(earth, months, noise=noise, samples=samples, seed=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"lmax": 31, "years": 1000, "samples": 16}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--winds", action="store_true")
    parser.add_argument("--quick", action="store_true")
    options = vars(parser.parse_args())
    if options.pop("quick"):
        options |= {"lmax": 7, "years": 2}
    climate(**options | {"lmax": min(options["lmax"], 23), "years": 1}).compute()  # loads kernels
    began = time.perf_counter()
    run = climate(**options)
    called = time.perf_counter()
    warmest = float(run.max(skipna=False))
    print(f"{options}: the warmest anomaly is {warmest:.1f} K")
    print(f"the call {called - began:.1f} s, computing {time.perf_counter() - called:.1f} s")


if __name__ == "__main__":
    main()
