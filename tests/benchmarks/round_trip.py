"""Time the way to coefficients and back: one 0.25° field, and a batch inside a time step.

Run `python tests/benchmarks/round_trip.py` on an idle machine, or name one of the jobs.
"""

from concurrent.futures import ThreadPoolExecutor

import ducc0
import numpy as np
import peers
import racing
import xarray as xr

import sphxr as sx
from sphxr.core.layout import Layout
from sphxr.grids.grid import labelled_mesh
from sphxr.lazy.threads import cores
from sphxr.transforms import engines


def single(quick, rounds):
    nlat = 91 if quick else 721
    nlon, lmax = 2 * (nlat - 1), nlat - 2
    values = np.random.default_rng(0).normal(size=(nlat, nlon))
    coords = {"latitude": np.linspace(90, -90, nlat), "longitude": np.arange(nlon) * 360 / nlon}
    field = xr.DataArray(values, coords)
    options = {"lmax": lmax, "spin": 0, "geometry": "CC", "nthreads": cores()}

    def bare():
        alm = ducc0.sht.analysis_2d(map=values[None], **options)
        return ducc0.sht.synthesis_2d(alm=alm, ntheta=nlat, nphi=nlon, **options)[0]

    def check(name, found):
        np.testing.assert_allclose(found, bare(), atol=1e-10)

    contenders = {
        "ducc0": bare,
        "to_coeffs, to_grid": lambda: field.sphere.to_coeffs().sphere.to_grid(field).values,
        "truncate": lambda: field.sphere.truncate(lmax).values,
    }
    racing.race(f"One field of {nlat} × {nlon}, lmax {lmax}", contenders, check, 1, 3 * rounds)


def batch(quick, rounds):
    """Go from 16 members' coefficients to a finer Gaussian grid and back, 20 times."""
    lmax, members, steps = 31 if quick else 127, 16, 20
    layout = Layout(lmax)
    modes = np.random.default_rng(0).normal(size=(members, layout.size))
    for rows in (3 * (lmax + 1) // 2, 2 * (lmax + 1)):
        mesh = labelled_mesh(sx.Grid.gaussian(rows)).mesh

        def advance(state, mesh=mesh):
            job = "auto", layout, mesh, 1
            for _ in range(steps):
                state = engines.analyse(engines.synthesise(state, *job), *job)
            return state

        def ours(advance=advance):  # as in a run, each thread takes a block through its steps
            with ThreadPoolExecutor(cores()) as pool:
                return np.concatenate(list(pool.map(advance, np.split(modes, 2)))) - modes

        def check(name, change):
            np.testing.assert_allclose(change, 0, atol=1e-7 if name == "SHTns" else 1e-11)

        contenders = {
            "sphxr": ours,
            "SHTns": lambda rows=rows: peers.shtns_round_trips(lmax, rows, members, steps),
        }
        title = f"Round trips of {members} members at lmax {lmax}, on {rows} rows"
        racing.race(title, contenders, check, members * steps, rounds)


if __name__ == "__main__":
    racing.main(__doc__, {"single": single, "batch": batch})
