"""Score dynamic emulators: El Niño forecasts, the variance of long means, and reconstructions.

SPHXR_DATA=<folder> python tests/benchmarks/emulator_forecasts.py [--quick]
"""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from emulator import RUN, coarse

import sphxr as sx

LEADS = [3, 6, 9, 12]


def nino(sst):
    """Return the mean over Niño 3.4."""
    inside = (abs(sst.lat) < 5) & (sst.lon % 360 >= 190) & (sst.lon % 360 <= 240)
    return sst.isel(cell=inside.values).mean("cell")


def el_nino(sst, training, scored, every):
    """Print the skill from each month of `scored`, and return the emulator of `training`."""
    training = sst.sel(time=training)
    emulator = training.sphere.fit_emulator(covariance="dynamic", seasonal=True, missing="skip")
    outlook = emulator.forecast(sst, LEADS).sel(init=scored)
    index, usual = nino(sst), nino(training).groupby("time.month").mean()

    def anomaly(values, times):
        return values - usual.sel(month=times.dt.month, drop=True)

    valid, init = outlook.valid_time, outlook.init
    truth = anomaly(index.sel(time=valid), valid)
    rows = {
        "Persistence": anomaly(index.sel(time=init), init).drop_vars("time"),
        "Dynamic emulator": anomaly(nino(outlook["mean"]), valid).compute(),
    }
    print(f"{emulator}\n| Correlation; RMSE in K | 3 months | 6 | 9 | 12 |\n|---|---|---|---|---|")
    for name, found in rows.items():
        errors = np.sqrt(((found - truth) ** 2).mean("init")).values
        pairs = zip(xr.corr(found, truth, "init").values, errors, strict=True)
        print(f"| {name} | {' | '.join(f'{r:.2f}; {error:.2f}' for r, error in pairs)} |")
    inside = []
    for seed, start in enumerate(init.values[::every]):
        months = xr.date_range(start, periods=13, freq="MS")[LEADS]
        past = sst.sel(time=slice(None, start))
        members = nino(emulator.simulate(months, initial=past, samples=200, seed=seed)).compute()
        low, high = members.quantile([0.05, 0.95], "sample").values
        inside.append((low <= index.sel(time=months)) & (index.sel(time=months) <= high))
    shares = " | ".join(f"{share:.0%}" for share in np.mean(inside, axis=0))
    print(f"| Inside the members' 90% interval | {shares} |")
    return emulator


def long_means(name, data, index, lengths, members, **options):
    """Print the variance of an index's running means in free runs, over that in the data."""

    def variances(series):
        series = index(series).compute()
        if options.get("seasonal"):
            series = series.groupby("time.month") - series.groupby("time.month").mean()
        means = [series.rolling(time=n).mean().var("time") for n in lengths]
        return xr.concat([x.mean(set(x.dims) - {"sample"}) for x in means], "length")

    for covariance in ("empirical", "dynamic"):
        emulator = data.sphere.fit_emulator(covariance=covariance, **options)
        ratios = variances(emulator.simulate(data.time, samples=members, seed=0)) / variances(data)
        pairs = zip(lengths, ratios.mean("sample").values, ratios.std("sample").values, strict=True)
        cells = (f"{n} steps {mean:.2f} (one run ± {spread:.2f})" for n, mean, spread in pairs)
        print(f"{name}, {covariance}: {', '.join(cells)}")


def two_timescales(years):
    days, grid = xr.date_range("1950", periods=365 * years), sx.Grid.gaussian(8)
    fast = sx.red_noise(sx.Matern(1.5, 0.4, variance=0.7), "2D", days, grid=grid, seed=1)
    slow = sx.red_noise(sx.Matern(1.5, 0.4, variance=0.3), "60D", days, grid=grid, seed=2)
    return (fast + slow).compute()


def held_out_years(sst, blocks):
    """Print how many cells of Niño 3.4 lie in their 90% intervals, in years left out of the fit."""
    inside = []
    for years in np.array_split(np.arange(sst.time.size), blocks):
        rest = sst.where(~sst.time.isin(sst.time[years]))
        emulator = rest.sphere.fit_emulator(covariance="dynamic", seasonal=True, missing="skip")
        outlook = emulator.forecast(sst, LEADS).isel(init=years[: -max(LEADS)])
        errors = abs(sst.sel(time=outlook.valid_time) - outlook["mean"])
        inside.append(nino(errors < 1.645 * outlook["std"]).mean("init").values)
    print("Held-out training years:", ", ".join(f"{x:.0%}" for x in np.mean(inside, axis=0)))


def detrended(folder, number):
    run = coarse(xr.load_dataset(folder / RUN.format(number))["TREFHT"])
    return run - xr.polyval(run.time, run.polyfit("time", 4).polyfit_coefficients)


def gaps(folder, every):
    """Print the errors in the gaps of run 61's exact maps, in units of the `std` of kriging."""
    training, truth = detrended(folder, 57), detrended(folder, 61)[::every]
    truth = truth.rename(time="year").expand_dims(time=training.time[:1])
    chance = training[0].copy(data=np.random.default_rng(0).random(training[0].shape))
    boxes = (abs(truth.lat - 20) < 25) & (abs(truth.lon % 180 - 125) < 25)
    for covariance in ("isotropic", "dynamic"):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "degrees up to")  # every second row resolves few
            emulator = training.sphere.fit_emulator(covariance=covariance)
        for name, is_gap in {"95%": chance > 0.05, "70%": chance > 0.3, "boxes": boxes}.items():
            is_gap = is_gap.drop_vars("time", errors="ignore")
            found = truth.where(~is_gap).sphere.krige(emulator).compute()
            scores = ((found["mean"] - truth) / found["std"]).where(is_gap)
            print(f"Gaps of {name}, {covariance}: {np.sqrt((scores**2).mean()).item():.2f}")


def reconstruction(folder, networks):
    """Print the error of run 59 from 100 stations, under run 57's emulator and under a spectrum."""
    training, truth = detrended(folder, 57), detrended(folder, 59)
    emulator = training.sphere.fit_emulator(covariance="dynamic")
    areas, cells = truth.sphere.areas(), truth.stack(station=["lat", "lon"]).reset_index("station")
    for rng in map(np.random.default_rng, range(networks)):
        chosen = rng.choice(areas.size, 100, replace=False, p=(areas / areas.sum()).values.ravel())
        seen = cells.isel(station=chosen) + rng.normal(0, 0.2, (truth.time.size, 100))
        fit = seen.sphere.fit_stations(sx.Matern)
        ours, theirs = (
            float(np.sqrt(((found["mean"] - truth) ** 2).weighted(areas).mean()))
            for found in (
                seen.sphere.krige(emulator, error=0.2),
                seen.sphere.krige(fit, truth[0].drop_vars("time"), error=fit.error, mean=fit.mean),
            )
        )
        print(f"Run 59: {ours:.3f} K with the emulator, {theirs:.3f} K with fit_stations")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few members and starts")
    quick = parser.parse_args().quick
    daily = two_timescales(2 if quick else 60)
    lengths = [1, 30] if quick else [1, 30, 365, 3650]
    long_means("Two timescales, each cell", daily, lambda x: x, lengths, 1 if quick else 3)
    if os.environ.get("SPHXR_DATA"):
        folder = Path(os.environ["SPHXR_DATA"])
        sst, years = xr.load_dataset(folder / "kaplan_pacific.nc")["sst"], slice("1900", "1979")
        el_nino(sst, years, slice("1980", "2013-10"), 200 if quick else 1)
        options = {"seasonal": True, "missing": "skip"}
        long_means(
            "Niño 3.4", sst.sel(time=years), nino, [1, 12, 120], 2 if quick else 50, **options
        )
        held_out_years(sst.sel(time=years), 2 if quick else 4)
        gaps(folder, 55 if quick else 4)
        reconstruction(folder, 1 if quick else 3)
    else:
        print("skipped: set SPHXR_DATA to the folder of real test files")
