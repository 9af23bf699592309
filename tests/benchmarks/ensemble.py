"""Time heat ensembles beside pyshtools, healpy, SHTns and NumPy.

Run `python tests/benchmarks/ensemble.py` on an idle machine, or name some of the jobs.
SHTns is left out unless it is installed (`pip install shtns`, which needs FFTW's headers).
Each contender's output is checked for its variance first. Then they take turns, and the
median and the best time are shown. Only the ratios within one run mean anything.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import ducc0
import numpy as np
import peers
import xarray as xr
from racing import best, main, race

import sphxr as sx
from sphxr.random.stream import normals


def check_power(name, power, expected, count):
    """Refuse degree powers, each of `count` samples, whose variance is off by 5 standard errors."""
    weights = 2 * np.arange(len(power)) + 1
    ratio = np.average(power / expected, weights=weights)
    if abs(ratio - 1) > 5 * np.sqrt(2 / (count * weights.sum())):
        sys.exit(f"{name} has {ratio:.4f} times the right variance")


def degree_power(maps, lmax, rule="GL"):
    """Return the mean spectrum of maps, through a transform that is not ours."""
    maps, options = np.asarray(maps, np.float64), {"lmax": lmax, "spin": 0}
    if maps.ndim == 2:
        rings = ducc0.healpix.Healpix_Base(round((maps.shape[1] / 12) ** 0.5), "RING").sht_info()
        options |= {"maxiter": 30, "epsilon": 1e-12, **rings}
        alm = [ducc0.sht.pseudo_analysis(map=m[None], **options)[0] for m in maps]
    else:
        alm = [ducc0.sht.analysis_2d(map=m[None], geometry=rule, **options) for m in maps]
    m, l = np.triu_indices(lmax + 1)
    power = np.bincount(l, np.mean(np.abs(alm) ** 2, axis=(0, 1)) * np.where(m, 2, 1))
    return power / (2 * np.arange(lmax + 1) + 1)


def check_maps(name, maps, lmax):
    last = maps[-1, : max(1, 2**19 // (lmax + 1) ** 2)][:64]
    check_power(name, degree_power(last, lmax), peers.step(lmax, 1)[1], len(last))


def in_memory(lmax, members, times, rounds):
    size = lmax, members, times
    contenders = {
        "sphxr": lambda: peers.loaded(peers.sphxr_maps(*size)),
        "pyshtools": lambda: peers.pyshtools_maps(*size),
        "healpy": lambda: peers.healpy_maps(*size),
        "SHTns": lambda: peers.shtns_maps(*size),
    }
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
            "SHTns": lambda: peers.to_zarr(peers.shtns_maps(*size), store),
        }
        title = f"To Zarr: lmax {lmax}, {members} members, {times} times"
        terms = check, members * times, rounds, partial(shutil.rmtree, store)
        race(f"{title}, repeated", contenders, *terms)
        # A virtual machine may give idle memory back to its host, and a write then waits for it.
        pair = {name: contenders[name] for name in ("sphxr", "SHTns")}
        race(f"{title}, after a pause", pair, *terms, pause=5 if rounds > 1 else 0)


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
        "sphxr": lambda: peers.loaded(peers.sphxr_euler(lmax, members, substeps)),
        "NumPy, threads": lambda: peers.numpy_euler(lmax, members, substeps),
    }
    title = f"Coefficients: backward Euler, lmax {lmax}, {members} members, {substeps} substeps"
    race(title, contenders, check, members * substeps, rounds)


def quarter_degree(quick, rounds):
    """SHTns has no regular grid that coarse for its lmax, so it gets the Gaussian of that size."""
    lmax, members = (35, 4) if quick else (719, 48)
    spectrum, grid = (np.arange(lmax + 1) + 1.0) ** -3, sx.Grid.regular(180 / (lmax + 1))

    def check(name, maps):
        power = degree_power(maps[-4:], lmax, "CC" if name == "sphxr" else "GL")
        check_power(name, power, spectrum, 4)

    contenders = {
        "sphxr": lambda: peers.loaded(
            sx.gaussian_field(spectrum, grid=grid, samples=members, seed=0)
        ),
        "SHTns": lambda: peers.shtns_fields(lmax, members),
    }
    race(f"In memory: {members} fields on {grid!r}", contenders, check, members, rounds)


def floor(quick, rounds):
    """Time the arithmetic of one field alone, on one core and in cache."""
    product = "import numpy as np, timeit; a = np.ones((1000, 1000)); "
    product += "print(min(timeit.repeat(lambda: a @ a, number=1, repeat=9)))"
    output = subprocess.check_output([sys.executable, "-c", product], env={"OMP_NUM_THREADS": "1"})
    print("\nFloor in ms on one core, with the Legendre sums at the speed of a matrix product")
    sizes = [(31, 32, 64), (63, 64, 128), (127, 192, 384), (127, 256, 512), (255, 256, 512)]
    sizes += [(256, 511, 384), (719, 721, 1440), (2047, 2048, 4096)]  # HEALPix's mean ring
    for lmax, rows, nlon in sizes[: 1 if quick else None]:
        size, (spectra, out) = (lmax + 1) ** 2, np.ones((2, 2**15 // nlon, nlon))
        transform = partial(ducc0.fft.r2r_fftpack, spectra, (1,), False, False, out=out)
        parts = {
            "normals": best(partial(normals, np.uint64(0), 2**16), 50) * size / 2**16,
            "Legendre sums": float(output) / 1e9 * size * rows / 2,
            "FFT": best(transform, 50) * rows / len(out),
        }
        found = ", ".join(f"{name} {1e3 * seconds:.3g}" for name, seconds in parts.items())
        print(f"  lmax {lmax} on {rows} × {nlon}: {found}")


def scaling(quick, rounds):
    sizes = [(63, 16, 32), (127, 16, 32), (255, 16, 32), (511, 16, 8), (1023, 4, 4), (2047, 2, 2)]
    print("\nIn memory, by size (lmax, members, times)")
    for size in [(31, 4, 4)] if quick else [*sizes, (255, 4, 32), (255, 64, 32), (255, 1, 512)]:
        seconds = best(lambda size=size: peers.loaded(peers.sphxr_maps(*size)), rounds)
        print(f"  {size!s:18} {1e3 * seconds / (size[1] * size[2]):9.3f} ms a field", flush=True)


def start_up(quick, rounds):
    """Time a small ensemble from a new process, which compiles the first time."""
    script = f"import peers, os; peers.loaded(peers.sphxr_maps({7 if quick else 63}, 8, 4)); "
    script += "os._exit(0)"  # shutting down is no part of the wait
    with tempfile.TemporaryDirectory() as cache:
        run = partial(
            subprocess.run,
            [sys.executable, "-c", script],
            cwd=Path(__file__).parent,
            env=os.environ | ({} if quick else {"NUMBA_CACHE_DIR": cache}),
            check=True,
        )
        first, later = best(run, 1), best(run, rounds)
    print(f"\nA small ensemble from a new process: {first:.1f} s at first, {later:.1f} s later")


def heat(job, *size):
    return lambda quick, rounds: job(*(31, 4, 4) if quick else size, rounds)


if __name__ == "__main__":
    jobs = {
        "zarr": heat(to_zarr, 255, 16, 32),
        "memory": heat(in_memory, 255, 16, 32),
        "euler": heat(euler, 255, 16, 32),
        "small": heat(in_memory, 31, 100, 50),
        "large": heat(in_memory, 2047, 1, 1),
        "quarter": quarter_degree,
        "floor": floor,
        "scaling": scaling,
        "start": start_up,
    }
    main(__doc__, jobs)
