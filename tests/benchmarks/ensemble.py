"""Time heat ensembles beside pyshtools, healpy, SHTns and NumPy.

Run `python tests/benchmarks/ensemble.py` on an idle machine, or name some of the jobs.
SHTns is left out unless it is installed (`pip install shtns`, which needs FFTW's headers).
Each contender's output is checked for its variance first. Then they take turns, and the
median counts. Only the ratios within one run mean anything.
"""

import argparse
import importlib.util
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import ducc0
import numpy as np
import peers
import xarray as xr
from dask.system import CPU_COUNT

import sphxr as sx
from sphxr.random.stream import normals

HAS_SHTNS = importlib.util.find_spec("shtns") is not None


def check_power(name, power, expected, count):
    """Refuse degree powers, each of `count` samples, whose variance is off by 5 standard errors."""
    weights = 2 * np.arange(len(power)) + 1
    ratio = np.average(power / expected, weights=weights)
    if abs(ratio - 1) > 5 * np.sqrt(2 / (count * weights.sum())):
        sys.exit(f"{name} has {ratio:.4f} times the right variance")


def check_maps(name, maps, lmax):
    """Check the spectrum at the last time, through a transform that is not ours."""
    last, options = np.asarray(maps[-1, :64], np.float64), {"lmax": lmax, "spin": 0}
    if last.ndim == 2:
        rings = ducc0.healpix.Healpix_Base(round((last.shape[1] / 12) ** 0.5), "RING").sht_info()
        options |= {"maxiter": 30, "epsilon": 1e-12, **rings}
        alm = [ducc0.sht.pseudo_analysis(map=m[None], **options)[0] for m in last]
    else:
        alm = [ducc0.sht.analysis_2d(map=m[None], geometry="GL", **options) for m in last]
    m, l = np.triu_indices(lmax + 1)
    power = np.bincount(l, np.mean(np.abs(alm) ** 2, axis=(0, 1)) * np.where(m, 2, 1))
    check_power(name, power / (2 * np.arange(lmax + 1) + 1), peers.step(lmax, 1)[1], len(last))


def race(title, contenders, check, count, rounds, clean=lambda: None):
    """Print each contender's time per field, and its ratio to the first one's."""
    for name, run in contenders.items():
        check(name, run())
        clean()
    seconds = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, run in contenders.items():
            if rounds > 1:  # untimed, so that none depends on what memory another has freed
                run()
                clean()
            start = time.perf_counter()
            result = run()
            seconds[name].append(time.perf_counter() - start)
            del result
            clean()
    medians = {name: np.median(times) for name, times in seconds.items()}
    print(f"\n{title}")
    for name, median in medians.items():
        ratio = median / next(iter(medians.values()))
        print(f"  {name:18} {1e3 * median / count:9.3f} ms a field {ratio:7.2f} ×", flush=True)


def in_memory(lmax, members, times, rounds):
    size = lmax, members, times
    contenders = {
        "sphxr": lambda: peers.sphxr_maps(*size).values,
        "pyshtools": lambda: peers.pyshtools_maps(*size),
        "healpy": lambda: peers.healpy_maps(*size),
    } | ({"SHTns": lambda: peers.shtns_maps(*size)} if HAS_SHTNS else {})
    title = f"In memory: lmax {lmax}, {members} members, {times} times"
    race(
        title, contenders, lambda name, maps: check_maps(name, maps, lmax), members * times, rounds
    )


def to_zarr(lmax, members, times, rounds):
    size = lmax, members, times
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "run.zarr")

        def ours(dtype):
            peers.sphxr_maps(*size, dtype).sphere.to_zarr(store, progress=False)

        def check(name, _):
            check_maps(name, xr.open_zarr(store, consolidated=False)["field"], lmax)

        contenders = {
            "sphxr": lambda: ours("float64"),
            "sphxr, float32": lambda: ours("float32"),
            "pyshtools": lambda: peers.to_zarr(peers.pyshtools_maps(*size), store),
        } | ({"SHTns": lambda: peers.to_zarr(peers.shtns_maps(*size), store)} if HAS_SHTNS else {})
        title = f"To Zarr: lmax {lmax}, {members} members, {times} times"
        race(title, contenders, check, members * times, rounds, lambda: shutil.rmtree(store))


def euler(lmax, members, substeps, rounds):
    l = np.arange(lmax + 1.0)
    factors = 1 / (1 + l * (l + 1) / substeps)
    expected = sum(factors ** (2 * n) for n in range(1, substeps + 1)) / substeps / (l + 1) ** 3

    def check(name, values):
        squares = np.mean(values**2, axis=0)
        sums = (
            squares.sum(axis=1)
            if squares.ndim == 2
            else np.add.reduceat(squares, (l * l).astype(int))
        )
        check_power(name, sums / (2 * l + 1), expected, members)

    contenders = {
        "sphxr": lambda: peers.sphxr_euler(lmax, members, substeps).values,
        "NumPy, threads": lambda: peers.numpy_euler(lmax, members, substeps),
    }
    title = f"Coefficients: backward Euler, lmax {lmax}, {members} members, {substeps} substeps"
    race(title, contenders, check, members * substeps, rounds)


def best(run, rounds=5):
    def once():
        start = time.perf_counter()
        run()
        return time.perf_counter() - start

    return min(once() for _ in range(rounds))


def floor(lmax):
    """Time the arithmetic alone, on one core and in cache."""
    rows, size = lmax + 1, (lmax + 1) ** 2
    spectra, out = np.ones((rows, 2 * rows)), np.empty((rows, 2 * rows))
    product = "import numpy as np, timeit; a = np.ones((1000, 1000)); "
    product += "print(min(timeit.repeat(lambda: a @ a, number=1, repeat=9)))"
    per_product = subprocess.check_output(
        [sys.executable, "-c", product], env={"OMP_NUM_THREADS": "1"}
    )
    parts = {
        "normals": best(lambda: normals(np.uint64(0), size), 50),
        "Legendre sums": float(per_product) / 1e9 * size * rows / 2,
        "FFT": best(lambda: ducc0.fft.r2r_fftpack(spectra, (1,), False, False, out=out), 50),
    }
    print(f"\nFloor at lmax {lmax}, with the Legendre sums at the speed of a matrix product")
    for name, seconds in parts.items():
        print(f"  {name:18} {1e3 * seconds:9.3f} ms a field on one core")
    print(
        f"  {'sum':18} {1e3 * sum(parts.values()) / CPU_COUNT:9.3f} ms a field on {CPU_COUNT} cores"
    )


def scaling(sizes):
    print("\nIn memory, by size (lmax, members, times)")
    for size in sizes:
        seconds = best(lambda size=size: peers.sphxr_maps(*size).values, 3)
        print(f"  {size!s:18} {1e3 * seconds / (size[1] * size[2]):9.3f} ms a field", flush=True)


def start_up():
    script = "import sphxr as sx; sx.gaussian_field(sx.PowerLaw(3), 31).sphere.to_grid().values"
    script += "; import os; os._exit(0)"  # shutting down is no part of the wait
    seconds = best(lambda: subprocess.run([sys.executable, "-c", script], check=True), 3)
    print(f"\nFirst small map from a new process: {seconds:.2f} s")
    start, axis, noise = (
        sx.gaussian_field(sx.PowerLaw(3), 511, samples=200),
        range(100),
        sx.Wiener(sx.PowerLaw(3)),
    )
    seconds = best(lambda: start.sphere.evolve(sx.Heat(), axis, noise=noise), 3)
    print(f"Graph for lmax 511, 200 members, 100 times: {seconds:.2f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help="zarr memory euler small large floor scaling start")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, as a smoke test")
    options = parser.parse_args()
    job, rounds = ((31, 4, 4), 1) if options.quick else ((255, 16, 32), 7)
    sizes = [(63, 16, 32), (127, 16, 32), job, (511, 16, 8), (1023, 4, 8), (2047, 2, 4)]
    sizes += [(255, 4, 32), (255, 64, 32), (255, 16, 8), (255, 16, 128), (255, 1, 512)]
    jobs = {
        "zarr": lambda: to_zarr(*job, rounds),
        "memory": lambda: in_memory(*job, rounds),
        "euler": lambda: euler(*job, rounds),
        "small": lambda: in_memory(*job if options.quick else (31, 1000, 100), 1),
        "large": lambda: in_memory(63 if options.quick else 2047, 1, 1, rounds),
        "floor": lambda: floor(job[0]),
        "scaling": lambda: scaling([job] if options.quick else sizes),
        "start": start_up,
    }
    for name in options.jobs or jobs:
        jobs[name]()


if __name__ == "__main__":
    main()
