"""Compare an emulator with the climate model output that it was fitted to.

SPHXR_DATA=<folder> python tests/benchmarks/emulator.py [--quick]
"""

import argparse
import os
from pathlib import Path

import xarray as xr

import sphxr as sx  # noqa: F401


def statistics(field, std):
    anomalies = field - field.mean("time")
    z = anomalies / std
    return {
        "variance": anomalies.var("time"),
        "lag": (z * z.shift(time=1)).mean("time").sphere.global_mean(),
        "standardised": z.sphere.power_spectrum().mean("time"),
        "plain": anomalies.sphere.power_spectrum().mean("time"),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two members, to check that it runs")
    members = 2 if parser.parse_args().quick else 16
    if not os.environ.get("SPHXR_DATA"):
        print("skipped: set SPHXR_DATA to the folder of real test files")
        return
    path = Path(os.environ["SPHXR_DATA"], "TREFHT.B06.57.atm.1890-1999ANN.nc")
    raw = xr.load_dataset(path)["TREFHT"]
    series = raw - xr.polyval(raw.time, raw.polyfit("time", 1).polyfit_coefficients)
    run = series.sphere.fit_emulator().simulate(raw.time, samples=members, seed=0).compute()
    data, ours = (statistics(field, series.std("time")) for field in (series, run))
    ratio = {name: ours[name].mean("sample") / data[name] for name in data}
    print("| Statistic | Simulated over data |\n|---|---|")
    for label, values in {
        "Variance, at each point": ratio["variance"],
        "Spectrum of the standardised anomalies, at each degree": ratio["standardised"],
        "Lag-one correlation, global mean": ratio["lag"],
        "Variance of the global mean": ratio["plain"][0],
        "Spectrum of the anomalies in K, up to the model's degree 42": ratio["plain"][:43],
        "The same past degree 42, where the data has little power": ratio["plain"][43:],
    }.items():
        ends = dict.fromkeys(f"{float(end):.2f}" for end in (values.min(), values.max()))
        print(f"| {label} | {' to '.join(ends)} |")


if __name__ == "__main__":
    main()
