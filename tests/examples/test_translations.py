"""The calls that docs/coming-from.md pairs give the same values."""

import numpy as np
import pyshtools as pysh
import pytest

import sphxr as sx

L = np.arange(16)


def same(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9)


@pytest.fixture
def c():
    return sx.gaussian_field(sx.PowerLaw(3), lmax=15, seed=1).compute()


def test_pyshtools(c):
    clm = c.sphere.to_pyshtools(normalization="4pi")
    same(c.sel(l=3, m=-2) / np.sqrt(4 * np.pi), clm.coeffs[1, 3, 2])
    grid, field = clm.expand(grid="DH2", extend=False), c.sphere.to_grid(sx.Grid.driscoll_healy(15))
    same(field, grid.data[::-1])
    same(field.sphere.to_coeffs(), sx.from_pyshtools(grid.expand()))
    same(c.sphere.at(lat=57.7, lon=12.0), clm.expand(lat=57.7, lon=12.0))
    same(c.sphere.power_spectrum() * (2 * L + 1) / (4 * np.pi), clm.spectrum())
    same(c.sphere.truncate(7), sx.from_pyshtools(clm.pad(7)))
    same(c.sphere.rotate(-30, -20, -10), sx.from_pyshtools(clm.rotate(10, 20, 30)))


def test_random_fields_of_pyshtools():
    power = (L + 1.0) ** -2
    theirs = np.mean([pysh.SHCoeffs.from_random(power, seed=k).spectrum() for k in range(200)], 0)
    ours = sx.gaussian_field(4 * np.pi * power / (2 * L + 1), samples=200, seed=0)
    ratio = ours.sphere.power_spectrum().mean("sample") * (2 * L + 1) / (4 * np.pi) / theirs
    assert abs(ratio.mean() - 1) < 0.05  # the standard error is 0.014


def test_healpy(c):
    hp = pytest.importorskip("healpy")
    alm, grid = c.sphere.to_healpy(), sx.Grid.healpix(16)
    ring, field = hp.alm2map(alm, nside=16), c.sphere.to_grid(grid)
    same(field, ring)
    same(field.sphere.to_coeffs(15), sx.from_healpy(hp.map2alm(ring, lmax=15, iter=10)))
    same(c.sphere.power_spectrum(), hp.alm2cl(alm))
    same(field.sphere.power_spectrum()[:16], hp.anafast(ring, lmax=15, iter=10))
    smoothed = hp.smoothalm(alm, fwhm=np.radians(10), inplace=False)
    same(c.sphere.smooth(fwhm=10), sx.from_healpy(smoothed))
    same(c.sphere.filter(1 / (1 + L)), sx.from_healpy(hp.almxfl(alm, 1 / (1 + L))))
    same(sx.gaussian_field((L + 1.0) ** -3, 15, grid=grid, seed=1), ring)
