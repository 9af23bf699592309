"""Time a fit to 110 years on 2,048 cells, and 40 members, with sphxr or with MESMER 1.0.0.

SPHXR_DATA=<folder> python tests/benchmarks/emulator_mesmer.py [--quick] [--mesmer]

MESMER needs Python 3.12, so run --mesmer in an environment with mesmer-emulator==1.0.0. It gets
as many folds as sphxr uses, and leaves out its global variability and its volcanic term.
"""

import argparse
import os
import time
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr


def fit_sphxr(series, predictors):
    emulator = series.sphere.fit_emulator(covariance="empirical", predictors=predictors)
    draw = partial(emulator.simulate, series.time, seed=0, predictors=predictors)
    return lambda members: draw(samples=members).compute()


def fit_mesmer(series, predictors):
    cells = series.stack(cell=["lat", "lon"], create_index=False).astype(float)
    regression = mesmer.stats.LinearRegression()
    regression.fit(predictors, cells, "time")
    residuals = regression.residuals(predictors, cells).transpose("time", "cell")
    memory = mesmer.stats.fit_auto_regression(residuals, "time", lags=1)
    distances = mesmer.geospatial.geodist_exact(cells.lon, cells.lat)
    tapers = mesmer.stats.gaspari_cohn_correlation_matrices(distances, range(1000, 4001, 500))
    weights = xr.ones_like(series.time, float)
    found = mesmer.stats.find_localized_empirical_covariance(
        residuals, weights, tapers, "time", k_folds=5
    )
    covariance = mesmer.stats.adjust_covariance_ar1(found.localized_covariance, memory.coeffs)
    draw = partial(mesmer.stats.draw_auto_regression_correlated, memory, covariance, seed=0)
    return lambda members: (
        draw(time=series.time, realisation=members, buffer=20).samples
        + regression.predict(predictors).prediction
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two members, to check that it runs")
    parser.add_argument("--mesmer", action="store_true", help="time MESMER in place of sphxr")
    options = parser.parse_args()
    if not os.environ.get("SPHXR_DATA"):
        parser.exit(0, "skipped: set SPHXR_DATA to the folder of real test files\n")
    path = Path(os.environ["SPHXR_DATA"], "TREFHT.B06.57.atm.1890-1999ANN.nc")
    data = xr.load_dataset(path)["TREFHT"][:, ::2, ::2]
    x = xr.DataArray(np.linspace(-1, 1, data.time.size), {"time": data.time})
    quartic = xr.Dataset({f"t{k}": x**k for k in range(1, 5)})
    if options.mesmer:
        import mesmer
    else:
        import sphxr  # noqa: F401
    fit = fit_mesmer if options.mesmer else fit_sphxr
    fit(data[:, ::4, ::4], quartic)(1)  # loads modules and kernels
    start = time.perf_counter()
    simulate = fit(data, quartic)
    fitted = time.perf_counter()
    simulate(2 if options.quick else 40)
    print(f"fit {fitted - start:.2f} s, draws {time.perf_counter() - fitted:.2f} s")
