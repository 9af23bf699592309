"""Time the power spectra of many maps in memory, beside SHTns and healpy.

Run `python tests/benchmarks/spectra.py` on an idle machine, or name some of the jobs.
"""

from functools import partial

import numpy as np
import peers
import racing

import sphxr as sx


def spectra(lmax, count, quick, rounds, healpix=False):
    lmax, count = (32, 16) if quick else (lmax, count)
    grid = sx.Grid.healpix(lmax // 2) if healpix else sx.Grid.gaussian(lmax + 1)
    coefficients = sx.gaussian_field(sx.PowerLaw(3), lmax, samples=count, seed=0)
    maps = coefficients.sphere.to_grid(grid).sphere.compute(progress=False)
    expected = ((coefficients**2).sum("m") / (2 * coefficients.l + 1)).values

    def check(name, found):  # three iterations leave anafast's spectra inexact
        np.testing.assert_allclose(
            found, expected, rtol=1e-9 if name == "sphxr" else 1e-3, atol=1e-12
        )

    contenders = {"sphxr": lambda: maps.sphere.power_spectrum().values}
    if healpix:
        contenders["healpy"] = lambda: peers.healpy_spectra(maps.values, lmax)
    else:
        contenders["SHTns"] = lambda: peers.shtns_spectra(maps.values, lmax)
    racing.race(f"Spectra of {count} maps on {grid!r}", contenders, check, count, rounds)


if __name__ == "__main__":
    jobs = {
        "gaussian": partial(spectra, 255, 256),
        "small": partial(spectra, 63, 4096),
        "healpix": partial(spectra, 256, 64, healpix=True),
        "one-healpix": partial(spectra, 256, 1, healpix=True),
    }
    racing.main(__doc__, jobs)
