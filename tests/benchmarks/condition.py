"""Time `condition` beside dense kriging in NumPy and SciPy, on 5,000 stations.

python tests/benchmarks/condition.py [--quick]
"""

import argparse
import time

import numpy as np
import xarray as xr
from scipy.linalg import cho_factor, cho_solve

import sphxr as sx

SPECTRUM, ERROR = sx.Matern(1.0, 0.1), 0.1


def stations(count):
    rng = np.random.default_rng(0)
    lat, lon = np.rad2deg(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(0, 360, count)
    coords = {"lat": ("station", lat), "lon": ("station", lon)}
    return xr.DataArray(rng.normal(size=count), coords, "station")


def dense_weights(observed, lmax, members):
    """Fill the matrix from the Legendre series and solve: less than `condition` has to do."""
    lat, lon = np.deg2rad([observed.lat, observed.lon])
    points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    l = np.arange(lmax + 1)
    series = (2 * l + 1) / (4 * np.pi) * SPECTRUM(l)
    matrix = np.array([np.polynomial.legendre.legval(points @ row, series) for row in points])
    matrix[np.diag_indices_from(matrix)] += ERROR**2
    return cho_solve(cho_factor(matrix), np.tile(observed.values[:, None], members))


def measure(count, lmax, members):
    observed = stations(count)
    prior = sx.gaussian_field(SPECTRUM, lmax, samples=members, seed=0)
    start = time.perf_counter()
    posterior = prior.sphere.condition(observed, SPECTRUM, error=ERROR, seed=1)
    call = time.perf_counter() - start
    posterior.compute()
    ours = time.perf_counter() - start
    dense_weights(observed, lmax, members)
    return call, ours, time.perf_counter() - start - ours


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    quick = parser.parse_args().quick
    measure(300, 63, 1)  # compiles
    for count, lmax, members in [(300, 63, 2)] if quick else [(5000, 255, 32), (5000, 31, 32)]:
        call, ours, dense = measure(count, lmax, members)
        print(
            f"{count} stations, lmax {lmax}, {members} members: the call {call:.2f} s, in all "
            f"{ours:.2f} s; dense weights alone {dense:.2f} s, {dense / ours:.1f} times as long"
        )


if __name__ == "__main__":
    main()
