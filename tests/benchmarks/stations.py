"""Time `fit_stations`, `cross_validate` and `krige`.

python tests/benchmarks/stations.py [--stations N] [--table jason3.csv]
"""

import argparse
import time

import numpy as np
import pandas as pd

import sphxr as sx


def network(count):
    rng = np.random.default_rng(0)
    lat, lon = np.rad2deg(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(0, 360, count)
    field = sx.gaussian_field(sx.Matern(1.5, 0.3), 255, mean=10, seed=0)
    return field.sphere.at(lat, lon).compute() + rng.normal(0, 0.1, count)


def timed(name, method, *args, **options):
    start, cpu = time.perf_counter(), time.process_time()
    result = method(*args, **options)
    print(f"{name}: {time.perf_counter() - start:.1f} s, {time.process_time() - cpu:.1f} s of CPU")
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stations", type=int, default=2000)
    parser.add_argument("--table", help="only fit this CSV file of lat, lon and values")
    args = parser.parse_args()
    network(100).sphere.cross_validate(sx.Matern(1.5, 0.3), mean=10)  # compiles
    observed = pd.read_csv(args.table).to_xarray() if args.table else network(args.stations)
    fit = timed("fit_stations", observed.sphere.fit_stations, sx.Matern)
    print(fit, fit.mean, fit.error, fit.log_likelihood, fit.standard_errors)
    if not args.table:
        fitted = {"error": fit.error, "mean": fit.mean}
        timed("cross_validate", observed.sphere.cross_validate, fit, **fitted)
        timed("krige on a 1° grid", observed.sphere.krige, fit, sx.Grid.regular(1), **fitted)


if __name__ == "__main__":
    main()
