"""Time the kinetic-energy spectrum of 0.25° winds, beside the bare ducc0 call.

Run `python tests/benchmarks/winds.py` on an idle machine. The target is a ratio of 1.3.
"""

import argparse
import time

import ducc0
import numpy as np
import xarray as xr

import sphxr as sx


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use a 2° grid, as a smoke test")
    nlat, repeats = (91, 3) if parser.parse_args().quick else (721, 21)
    nlon, lmax = 2 * (nlat - 1), nlat - 2
    u, v = np.random.default_rng(0).normal(size=(2, nlat, nlon))
    coords = {"latitude": np.linspace(90, -90, nlat), "longitude": np.arange(nlon) * 360 / nlon}
    winds = xr.Dataset({"u": xr.DataArray(u, coords), "v": xr.DataArray(v, coords)})
    single, both = winds.astype(np.float32), np.array([-v, u])
    threads = ducc0.misc.thread_pool_size()

    def bare():
        return ducc0.sht.analysis_2d(map=both, lmax=lmax, spin=1, geometry="CC", nthreads=threads)

    m, l = np.triu_indices(lmax + 1)
    expected = np.bincount(l, np.where(m, 2, 1) * (np.abs(bare()) ** 2).sum(axis=0)) / (8 * np.pi)
    for ds in (winds, single):
        np.testing.assert_allclose(ds.sphere.kinetic_energy_spectrum().total, expected, rtol=1e-5)

    contenders = {
        "ducc0": bare,
        "energy spectrum": winds.sphere.kinetic_energy_spectrum,
        "the same in float32": single.sphere.kinetic_energy_spectrum,
        "helmholtz": lambda: winds.sphere.helmholtz(radius=sx.EARTH_RADIUS),
    }
    times = {name: [] for name in contenders}
    for _ in range(repeats):  # in turn, so that a busy moment slows them alike
        for name, run in contenders.items():
            start = time.perf_counter()
            run()
            times[name].append(time.perf_counter() - start)
    print(f"{nlat} × {nlon}, lmax {lmax}, {threads} threads, median of {repeats}")
    for name, seconds in times.items():
        ratio = np.median(seconds) / np.median(times["ducc0"])
        print(f"{name:20} {1e3 * np.median(seconds):8.1f} ms {ratio:6.2f} × ducc0")


if __name__ == "__main__":
    main()
