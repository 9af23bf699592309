"""Score emulators of one run of a climate model on three other runs, and check the seasons.

SPHXR_DATA=<folder> python tests/benchmarks/emulator.py [--quick]
"""

import argparse
import os
from pathlib import Path

import numpy as np
import xarray as xr

import sphxr as sx

RUN = "TREFHT.B06.{}.atm.1890-1999ANN.nc"
MONTHLY = "tas_mon_IPSL-CM6A-LR_ssp585_r1i1p1f1_g025.nc"
HEADER = """\
| | Correlation error | Under 3,000 km | Lag-one error | Tropical variance | Niño 3.4 variance |
|---|---|---|---|---|---|"""


def coarse(field):
    return field.isel(lat=slice(None, None, 2), lon=slice(None, None, 2))


def powers(time):
    """Return a quartic in time as predictors."""
    x = xr.DataArray(np.linspace(-1, 1, time.size), {"time": time})
    return xr.Dataset({f"t{k}": x**k for k in range(1, 5)})


def statistics(runs, lat, lon):
    """Return the statistics of runs (run, time, place), with a quartic removed from each."""
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, runs.shape[1]), 5))[0]
    x = runs - basis @ (basis.T @ runs)
    z = x / x.std(axis=(0, 1))
    pooled, areas = z.reshape(-1, lat.size).astype(np.float32), np.cos(np.deg2rad(lat))
    regions = abs(lat) < 20, (abs(lat) < 5) & (lon >= 190) & (lon <= 240)
    variances = [np.average(x[..., at], -1, areas[at]).var() for at in regions]
    lagged = (z[:, 1:] * z[:, :-1]).mean(axis=(0, 1))
    return pooled.T @ pooled / len(pooled), lagged, np.array(variances)


def scores(candidates, truth):
    """Yield the columns of the table for each ensemble, against the ensemble `truth`."""
    lat, lon = (x.values.ravel().astype(float) for x in xr.broadcast(truth.lat, truth.lon))
    theta, phi = np.deg2rad([lat, lon])
    points = np.array([np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), np.sin(theta)])
    pairs = np.outer(np.cos(theta), np.cos(theta)) * ~np.eye(lat.size, dtype=bool)
    near = pairs * (points.T @ points > np.cos(3e6 / sx.EARTH_RADIUS))

    def of(runs):
        values = runs.transpose("sample", "time", "lat", "lon").values.astype(float)
        return statistics(values.reshape(*values.shape[:2], -1), lat, lon)

    correlation, lagged, variances = of(truth)
    for found in map(of, candidates):
        errors = [np.average((found[0] - correlation) ** 2, weights=w) for w in (pairs, near)]
        errors.append(np.average((found[1] - lagged) ** 2, weights=np.cos(theta)))
        yield *np.sqrt(errors), *found[2] / variances


def held_out(folder, members):
    runs = [xr.load_dataset(folder / RUN.format(n))["TREFHT"] for n in (57, 59, 60, 61)]
    training, trend = runs[0], powers(runs[0].time)
    rows = {"The training run itself": training.expand_dims("sample")}
    for covariance in ("isotropic", "empirical", "dynamic"):
        emulator = training.sphere.fit_emulator(covariance=covariance, predictors=trend)
        print(emulator)
        run = emulator.simulate(training.time, samples=members, seed=0, predictors=trend)
        rows[f'`"{covariance}"`'] = run
    truth = coarse(xr.concat(runs[1:], "sample", join="override"))
    print(HEADER)
    for label, row in zip(rows, scores(map(coarse, rows.values()), truth), strict=True):
        cells = [f"{x:.3f}" for x in row[:3]] + [f"{x:.2f}" for x in row[3:]]
        print(f"| {label} | {' | '.join(cells)} |")


def winter_over_summer(series):
    """Return January's spread over July's at 50 to 80°N, about a cubic for each month."""
    spreads = []
    for month in (1, 7):
        x = series.sel(lat=slice(50, 80), time=series.time.dt.month == month).compute()
        x = x - xr.polyval(x.time, x.polyfit("time", 3).polyfit_coefficients)
        spreads.append(float(x.std("time").weighted(np.cos(np.deg2rad(x.lat))).mean()))
    return spreads[0] / spreads[1]


def seasons(folder, members):
    tas = xr.load_dataset(folder / MONTHLY)["tas"]
    annual = tas.sphere.global_mean().resample(time="YS").mean()
    warming = xr.polyval(annual.time, annual.polyfit("time", 3).polyfit_coefficients)
    warming = warming.rename("warming")
    emulator = tas.sphere.fit_emulator(covariance="empirical", predictors=warming, seasonal=True)
    run = emulator.simulate(tas.time, samples=members // 4 + 1, seed=0, predictors=warming)
    data, ours = map(winter_over_summer, (tas, run))
    print(f"{emulator}\nJanuary's spread over July's: {data:.2f} in the data, {ours:.2f} simulated")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two members, to check that it runs")
    count = 2 if parser.parse_args().quick else 40
    if os.environ.get("SPHXR_DATA"):
        held_out(Path(os.environ["SPHXR_DATA"]), count)
        seasons(Path(os.environ["SPHXR_DATA"]), count)
    else:
        print("skipped: set SPHXR_DATA to the folder of real test files")
