import healpy
import numpy as np
import pyshtools
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import sphxr as sx

LAT, LON = [10.0, -50.0, 80.0, 0.0], [20.0, 130.0, 275.0, 0.0]


def random(lmax=9, **options):
    return sx.gaussian_field(sx.PowerLaw(1), lmax=lmax, seed=3, **options).compute()


def theirs(kind="real", lmax=9, **convention):
    return pyshtools.SHCoeffs.from_random(np.ones(lmax + 1), kind=kind, seed=2, **convention)


@pytest.mark.parametrize("kind", ["real", "complex"])
@pytest.mark.parametrize("csphase", [1, -1])
@pytest.mark.parametrize("normalization", ["4pi", "ortho", "schmidt", "unnorm"])
def test_pyshtools_coefficients_keep_their_function(normalization, csphase, kind):
    convention = {"normalization": normalization, "csphase": csphase}
    source = theirs(kind, name="depth", units="m", **convention)
    before = source.coeffs.copy()
    ours = sx.from_pyshtools(source)
    assert_allclose(ours.sphere.at(LAT, LON), source.expand(lat=LAT, lon=LON), rtol=1e-11)
    back = ours.sphere.to_pyshtools(**convention)
    assert_allclose(back.coeffs, before, rtol=1e-13)
    assert_array_equal(source.coeffs, before)
    assert (back.name, back.units, back.kind) == ("depth", "m", kind)
    assert (back.normalization, back.csphase) == (normalization, csphase)


@pytest.mark.parametrize("kind", ["real", "complex"])
@pytest.mark.parametrize("extend", [False, True])
@pytest.mark.parametrize("grid", ["DH1", "DH2", "GLQ"])
def test_pyshtools_grids(grid, extend, kind):
    source = theirs(kind)
    gridded = source.expand(grid=grid, extend=extend)
    field = sx.from_pyshtools(gridded)
    assert_array_equal(field, gridded.data)
    assert_allclose(field.sphere.to_coeffs(9), sx.from_pyshtools(source), rtol=0, atol=1e-12)
    back = field.sphere.to_pyshtools()
    assert back.grid == gridded.grid
    expected = gridded.data[:, :19] if grid == "GLQ" else gridded.data
    assert_allclose(back.data, expected, rtol=0, atol=1e-12)


def shifted(grid):
    template = sx.zeros(0).sphere.to_grid(grid)
    return template.assign_coords(lon=template.lon - 172.5).transpose()


@pytest.mark.parametrize(
    "grid",
    [
        lambda: None,
        lambda: shifted(sx.Grid.gaussian(12, 40)),
        lambda: sx.Grid.driscoll_healy(9),
        lambda: shifted(sx.Grid.driscoll_healy(11)),
        lambda: sx.Grid.regular(15),
        lambda: sx.Grid.healpix(8),
    ],
)
def test_any_global_field_expands_in_pyshtools_to_our_coefficients(grid):
    coeffs = random()
    gridded = coeffs.sphere.to_grid(grid()).sphere.to_pyshtools()
    found = gridded.expand(normalization="ortho").coeffs[:, :10, :10]
    assert_allclose(found, coeffs.sphere.to_pyshtools().coeffs, rtol=0, atol=1e-8)


def test_gravity_coefficients(data):
    model = pyshtools.SHGravCoeffs.from_file(str(data / "EGM2008_120.gfc"), format="icgem")
    ours = sx.from_pyshtools(model)
    assert_allclose(ours, sx.read_coeffs(data / "EGM2008_120.gfc"), rtol=1e-15)
    assert ours.r0 == 6378136.3


@pytest.mark.parametrize("kind", ["real", "complex"])
def test_power_spectrum_matches_pyshtools(kind):
    source = theirs(kind, normalization="schmidt")
    expected = 4 * np.pi * source.spectrum(convention="power", unit="per_lm")
    assert_allclose(sx.from_pyshtools(source).sphere.power_spectrum(), expected, rtol=1e-12)


def test_healpy_coefficients_keep_their_function_and_spectrum():
    coeffs = random(16)
    alm = coeffs.sphere.to_healpy()
    field = coeffs.sphere.to_grid(sx.Grid.healpix(8))
    assert_allclose(healpy.alm2map(alm, 8), field.sphere.to_healpy(), rtol=0, atol=1e-12)
    assert_allclose(coeffs.sphere.power_spectrum(), healpy.alm2cl(alm), rtol=1e-13)
    assert_allclose(sx.from_healpy(alm), coeffs, rtol=1e-15)
    assert_allclose(coeffs.sphere.to_grid().sphere.to_healpy(), field, rtol=0, atol=1e-12)
    assert_array_equal(coeffs.isel(m=slice(None, None, -1)).transpose().sphere.to_healpy(), alm)


def test_healpy_mmax_rows_and_precision():
    coeffs = random(samples=3)
    alm = coeffs.sphere.to_healpy()
    assert_allclose(sx.from_healpy(list(alm)), coeffs, rtol=1e-15)
    cut = healpy.resize_alm(alm[0], 9, 9, 9, 4)
    assert_allclose(sx.from_healpy(cut, mmax=4), coeffs[0].where(abs(coeffs.m) <= 4, 0), rtol=1e-15)
    assert sx.from_healpy(alm.astype(np.complex64)).dtype == np.float32


def test_healpy_maps_in_either_order():
    ring = np.arange(192.0)
    field = sx.from_healpy(healpy.reorder(ring, r2n=True), nest=True)
    assert_array_equal(field, ring)
    assert_allclose(
        [field.lon, field.lat], healpy.pix2ang(4, np.arange(192), lonlat=True), atol=1e-12
    )
    nested = field.isel(cell=healpy.nest2ring(4, np.arange(192)))
    assert_array_equal(nested.sphere.to_healpy(), ring)


def test_wmap_keeps_its_mask(data, tmp_path):
    maps = healpy.read_map(data / "wmap_band_iqumap_r9_7yr_W_v4_udgraded32_masked.fits", field=None)
    before = maps.copy()
    field = sx.from_healpy(maps[0])
    assert field.isnull().sum() == 4686
    xr.testing.assert_identical(sx.from_healpy(healpy.ma(maps[0])), field)
    assert sx.from_healpy(maps).dims == ("component", "cell")
    assert_array_equal(field.sphere.to_healpy(), maps[0])
    assert_array_equal(maps, before)
    with pytest.raises(ValueError, match="4,?686"):
        field.sphere.to_coeffs()
    field.to_netcdf(tmp_path / "wmap.nc")
    assert sx.Grid.of(xr.load_dataarray(tmp_path / "wmap.nc")) == sx.Grid.healpix(32)


def test_datasets_give_dicts():
    ds = xr.Dataset({"a": random(), "b": 2 * random(), "note": 1.0})
    assert list(ds.sphere.to_pyshtools()) == ["a", "b"]
    assert_allclose(ds.sphere.to_healpy()["b"], 2 * random().sphere.to_healpy())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: random(samples=2).sphere.to_pyshtools(), r"isel\(sample=0\)"),
        (lambda: random(3, dimension=3).sphere.to_pyshtools(), r"S\^3"),
        (lambda: random(90).sphere.to_pyshtools(normalization="unnorm"), "l = 85"),
        (lambda: random().sel(m=0).sphere.to_healpy(), "both dims"),
        (lambda: random().sphere.to_grid()[2:6].sphere.to_pyshtools(), "regional"),
        (lambda: (random().sphere.to_grid() * np.nan).sphere.to_pyshtools(), "200"),
        (lambda: (1j * random()).sphere.to_healpy(), "real fields"),
        (lambda: sx.from_healpy(np.ones(50)), "50 is not 12"),
        (lambda: sx.from_healpy(np.ones(108), nest=True), "power of 2"),
        (lambda: sx.from_healpy(np.ones(7, complex)), "fit no lmax"),
        (lambda: sx.from_healpy(np.ones((2, 2, 12))), "several in rows"),
        (lambda: sx.from_pyshtools(np.ones((2, 3, 3))), "from_array"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_polarisation_is_not_taken_for_a_scalar():
    maps = sx.from_healpy(np.random.default_rng(0).normal(size=(3, 48)))
    maps.isel(component=0).sphere.rotate(0, 60, 0)
    with pytest.warns(sx.SphxrWarning, match="Q and U"):
        maps.sphere.rotate(0, 60, 0)
