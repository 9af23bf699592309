"""Cost and accuracy of FractionalDiffusion: python tests/benchmarks/fractional.py [--quick]."""

import argparse
import time
import tracemalloc

import numpy as np

import sphxr as sx
from sphxr.equations.fractional.covariance import covariance
from sphxr.equations.fractional.innovations import Innovations
from sphxr.equations.fractional.mittag_leffler import log


def run(equation, times, lmax, samples=None):
    """Compute a run without keeping it."""
    noise = sx.Wiener(sx.PowerLaw(2.5))
    path = sx.zeros(lmax).sphere.evolve(equation, times, noise=noise, samples=samples, seed=0)
    path.sphere.norm().compute()


def measure(*arguments):
    """Return the seconds that a run takes, and then the MiB it needs at its peak."""
    start = time.perf_counter()
    run(*arguments)
    seconds = time.perf_counter() - start
    tracemalloc.start()
    run(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 2**20


def cost(quick):
    few, lmax, high, samples = (25, 8, 40, 3) if quick else (200, 128, 1500, 100)
    equation = sx.FractionalDiffusion(0.75)
    for warm in (sx.Heat(), equation):
        for times in (1.0, np.arange(1, few + 1)):
            run(warm, times, lmax)

    def compare(label, *arguments):
        (seconds, peak), (heat, _) = measure(equation, *arguments), measure(sx.Heat(), *arguments)
        print(f"{label:44}{seconds:7.2f} s {peak:6.0f} MiB {seconds / heat:5.1f} x Heat's time")
        return np.array([seconds, peak])

    short, long = (
        compare(f"{count} times, lmax {lmax}", np.linspace(0, 1, count + 1)[1:], lmax)
        for count in (few, 10 * few)
    )
    print("ten times the times: {:.1f} x the time, {:.1f} x the memory".format(*long / short))
    compare(f"one time, lmax {high}", 1e-4, high)
    compare(f"3 times, {samples} samples, lmax {high}", [1e-12, 1e-5, 1e-4], high, samples)


def accuracy(quick):
    """Print the worst error of the implied covariance, relative to the standard deviations."""
    degrees = np.array([0, 1, 1500] if quick else [0, 1, 2, 3, 5, 10, 30, 100, 600, 1500, 21_600])
    log_lambdas = log([*(degrees * (degrees + 1.0)), 1e-14, 1e-3, 1e18, 1e40])
    count = 5 if quick else 24
    spread = np.geomspace(1e-12, 1e3, count)
    schedules = np.linspace(0, 1, count + 1)[1:], spread, np.sort([*spread, *spread * (1 + 1e-15)])
    for alpha in (0.001, 0.1, 0.25, 0.5, 0.67, 0.75, 0.9, 0.999, 1.0):
        worst = 0.0
        for times in schedules:
            factor = Innovations(alpha, log_lambdas, np.diff(times, prepend=0)).cholesky()
            earlier, lags = np.minimum.outer(times, times), np.abs(np.subtract.outer(times, times))
            exact = covariance(alpha, log_lambdas[:, None, None], earlier, lags)
            error = np.einsum("ikl,jkl->lij", factor, factor) - exact
            deviation = np.sqrt(np.einsum("lii->li", exact))
            worst = max(worst, np.abs(error / deviation[:, None] / deviation[..., None]).max())
        print(f"alpha {alpha:<6} {worst:.0e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--accuracy", action="store_true", help="print errors instead of timings")
    options = parser.parse_args()
    (accuracy if options.accuracy else cost)(options.quick)
