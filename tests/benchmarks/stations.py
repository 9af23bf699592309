"""Time and score the fits to stations and tracks, and kriging.

python tests/benchmarks/stations.py [kriging] [tracks] [large] [coverage] [--scale 0.1]

`tracks` reads jason3.csv from the folder named by SPHXR_DATA. `coverage` is not run by default.
"""

import argparse
import os
import resource
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import blas

import sphxr as sx

TRUTH = sx.Matern(1.5, 0.3)


def network(count, lmax=255):
    rng = np.random.default_rng(0)
    lat, lon = np.rad2deg(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(0, 360, count)
    field = sx.gaussian_field(TRUTH, lmax, mean=10, seed=0).compute()
    return field, field.sphere.at(lat, lon) + rng.normal(0, 0.1, count)


def timed(name, method, *args, **options):
    start = time.perf_counter()
    result = method(*args, **options)
    result = result.compute() if isinstance(result, xr.Dataset) else result
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"{name}: {seconds:.1f} s; peak so far {peak / 2**20:.2f} GiB", flush=True)
    return result, seconds


def score(misses, spread):
    inside = np.mean(np.abs(misses) < 1.645 * spread)
    print(f"  RMSE {np.sqrt(np.mean(misses**2)):.3f}; {inside:.1%} inside the 90% interval")


def kriging(scale):
    """2,000 stations, against the triangular solve that kriging cannot do without."""
    count, grid = int(2000 * scale), sx.Grid.regular(1)
    observed = network(count)[1]
    fit, _ = timed(f"fit_stations, {count} stations", observed.sphere.fit_stations, sx.Matern)
    fitted = {"error": fit.error, "mean": fit.mean}
    timed("cross_validate", observed.sphere.cross_validate, fit, **fitted)
    kriged, seconds = timed("krige to 1°", observed.sphere.krige, fit, grid, **fitted)
    lower = np.asfortranarray(np.tril(np.full((count, count), 1 / count)) + np.eye(count))
    right = np.ones((kriged["mean"].size // 8, count), order="F")
    options = {"side": 1, "lower": 1, "trans_a": 1, "overwrite_b": 1}
    _, solve = timed(
        "its solve", lambda: [blas.dtrsm(1, lower, right, **options) for _ in range(8)]
    )
    print(f"  krige takes {seconds / solve:.2f} times its solve")


def large(scale):
    """100,000 stations, fitted and kriged to 1°."""
    field, observed = network(int(100_000 * scale), 1023)
    fit, _ = timed(
        f"fit_stations, {observed.size} stations", observed.sphere.fit_stations, sx.Matern
    )
    fitted = {"error": fit.error, "mean": fit.mean}
    kriged, _ = timed("krige to 1°", observed.sphere.krige, fit, sx.Grid.regular(1), **fitted)
    score((kriged["mean"] - field.sphere.to_grid(kriged)).values, kriged["std"].values)


def tracks(scale):
    """Jason-3's wind speeds, with every fifth stretch of ten minutes held out."""
    table = pd.read_csv(Path(os.environ["SPHXR_DATA"], "jason3.csv"))
    table = table[: int(len(table) * scale)]
    is_held = table.time // 600 % 5 == 2
    seen, held = table[~is_held].to_xarray(), table[is_held].to_xarray()
    timed(f"fit_stations, {len(table)} rows", table.to_xarray().sphere.fit_stations, sx.Matern)
    arguments, name = (sx.Matern, sx.Heat), f"fit_process, {seen.windspeed.size} rows"
    fit, _ = timed(name, seen.sphere.fit_process, *arguments, radius=sx.EARTH_RADIUS)
    print(" ", fit, fit.standard_errors)
    kriged, _ = timed("krige", seen.sphere.krige, fit, held, error=fit.error, mean=fit.mean)
    score((kriged["mean"] - held.windspeed).values, np.hypot(kriged["std"].values, fit.error))


def coverage(scale):
    """How often two standard errors hold the truth, for 30 stations at 12 times."""
    process = sx.Process(sx.Matern(1, 0.3), sx.Heat(0.01, damping=0.2))
    true = {"nu": 1, "length_scale": 0.3, "variance": 1, "diffusivity": 0.01, "damping": 0.2}
    true |= {"mean": 0, "error": 0.3}
    rng, hits = np.random.default_rng(0), []
    lat, lon = rng.uniform(-25, 25, (2, 30))
    runs = process.simulate(np.arange(12), 255, samples=int(200 * scale), seed=0)
    for run in runs.sphere.at(lat, lon).compute().transpose("sample", ...):
        fit = (run + rng.normal(0, 0.3, run.shape)).sphere.fit_process(sx.Matern, sx.Heat)
        found = vars(fit.spectrum) | vars(fit.equation) | vars(fit)
        hits.append([abs(found[k] - true[k]) < 2 * fit.standard_errors[k] for k in true])
    print(dict(zip(true, np.mean(hits, axis=0).round(2).tolist(), strict=True)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=["kriging", "large", "tracks"])
    parser.add_argument("--scale", type=float, default=1, help="a factor on the size of each job")
    args = parser.parse_args()
    network(100)[1].sphere.cross_validate(TRUTH, mean=10)  # compiles
    for job in args.jobs:
        {job.__name__: job for job in (kriging, large, tracks, coverage)}[job](args.scale)


if __name__ == "__main__":
    main()
