"""The batched engine against ducc0, pyshtools and extended precision."""

import sys

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import sphxr as sx
from sphxr.core.layout import Layout
from sphxr.grids import latitudes
from sphxr.grids.grid import labelled_mesh
from sphxr.grids.mesh import Healpix, Rings
from sphxr.transforms.dealiased import ProductGrid
from sphxr.transforms.engines import batched, ducc
from sphxr.transforms.engines.batched import rings

GRIDS = {
    "gaussian": lambda n: sx.Grid.gaussian(n),
    "odd longitudes": lambda n: sx.Grid.gaussian(n, 2 * n + 3),
    "poles": lambda n: sx.Grid.regular(180 / n),
    "centres": lambda n: sx.Grid.regular(180 / n, poles=False),
    "one pole": lambda n: sx.Grid.driscoll_healy(n),
}


def white(lmax, count):
    return sx.gaussian_field(np.ones(lmax + 1), samples=count, seed=0).compute()


@given(
    st.sampled_from(list(GRIDS)),
    st.integers(16, 70),
    st.integers(0, 15),
    st.integers(3, 21),
    st.booleans(),
    st.integers(0, 9),
    st.floats(-180, 180),
    st.sampled_from([("float64", 1e-13), ("float32", 1e-6)]),
)
def test_agrees_with_ducc(kind, n, spare, count, flip, roll, origin, precision):
    coefficients = white(n - 1 - spare, count)
    template = coefficients[0].sphere.to_grid(GRIDS[kind](n)).roll(lon=roll, roll_coords=True)
    template = template.isel(lat=slice(None, None, -1 if flip else 1))
    template = template.assign_coords(lon=template.lon + origin)
    assert batched.fits(Layout(n - 1 - spare), labelled_mesh(template).mesh)
    expected = coefficients.sphere.to_grid(template, engine="ducc")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batched, "_MIN_VALUES", 0)
        patch.setattr(
            "sphxr.transforms.engines.ducc.synthesise", lambda *args: pytest.fail("left to ducc0")
        )
        found = coefficients.astype(precision[0]).sphere.to_grid(template)
    assert found.dtype == precision[0]
    xr.testing.assert_allclose(
        found, expected, rtol=0, atol=precision[1] * abs(expected).max().item()
    )


@given(
    st.sampled_from(list(GRIDS)),
    st.integers(16, 70),
    st.integers(0, 6),
    st.integers(3, 21),
    st.booleans(),
    st.integers(0, 9),
    st.floats(-180, 180),
    st.sampled_from([("float64", 1e-13), ("float32", 2e-7)]),
)
def test_analyses_rough_fields_as_ducc_does(kind, n, spare, count, flip, roll, origin, precision):
    template = white(3, count).sphere.to_grid(GRIDS[kind](n)).roll(lon=roll, roll_coords=True)
    template = template.isel(lat=slice(None, None, -1 if flip else 1))
    template = template.assign_coords(lon=template.lon + origin)
    noise = np.random.default_rng(n).standard_normal(template.shape).astype(precision[0])
    field, lmax = template.copy(data=noise), template.sphere.lmax - spare
    expected = field.sphere.to_coeffs(lmax, engine="ducc")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batched, "_MIN_VALUES", 0)
        patch.setattr(
            "sphxr.transforms.engines.ducc.analyse", lambda *args: pytest.fail("left to ducc0")
        )
        found = field.sphere.to_coeffs(lmax)
    assert found.dtype == precision[0]
    xr.testing.assert_allclose(
        found, expected, rtol=0, atol=precision[1] * abs(expected).max().item()
    )


@pytest.mark.parametrize("nlon", [1, 2, 9, 36])
@pytest.mark.parametrize(("rule", "rows"), [("GL", 17), ("DH", 20), ("F2", 35)])
def test_few_longitudes_limit_the_degree_of_a_quadrature(nlon, rule, rows, monkeypatch):
    mesh = Rings(np.pi - latitudes.nodes(rule, rows), nlon, 0.4, rule, rule == "DH")
    layout = Layout(mesh.lmax)
    values = np.random.default_rng(nlon).standard_normal((11, *mesh.shape))
    monkeypatch.setattr(batched, "_pays", lambda *args: True)
    found = batched.analyse(values, layout, mesh, 1)
    np.testing.assert_allclose(found, ducc.analyse(values, layout, mesh, 1), rtol=0, atol=1e-14)
    back = batched.synthesise(found, layout, mesh, 1)
    np.testing.assert_allclose(back, ducc.synthesise(found, layout, mesh, 1), rtol=0, atol=1e-13)


def test_analysis_agrees_with_pyshtools_and_threads_leave_its_bits_alone():
    coefficients = white(255, 35)
    maps = coefficients.sphere.to_grid()
    found = maps.sphere.to_coeffs()
    expected = maps[::17].sphere.to_coeffs(engine="pyshtools")
    xr.testing.assert_allclose(found[::17], expected, rtol=0, atol=1e-12 * abs(found).max().item())
    for count in (11, 35):
        with dask.config.set(num_workers=1):
            alone = maps[:count].sphere.to_coeffs()
        assert alone.equals(maps[:count].sphere.to_coeffs())
    odd = Layout(40), labelled_mesh(sx.Grid.gaussian(45, 90)).mesh
    modes = np.random.default_rng(0).standard_normal((13, odd[0].size))
    np.testing.assert_array_equal(*(batched.synthesise(modes, *odd, threads) for threads in (1, 4)))
    power = (coefficients**2).sum("m") / (2 * coefficients.l + 1)
    xr.testing.assert_allclose(maps.sphere.power_spectrum(), power, rtol=1e-10)


@pytest.mark.parametrize(
    ("nside", "lmax", "dtype"), [(5, 70, "f8"), (16, 40, "f8"), (32, 45, "f4")]
)
def test_synthesises_on_healpix_as_ducc_does(nside, lmax, dtype, monkeypatch):
    mesh, layout = Healpix(nside, np.random.default_rng(0).permutation(12 * nside**2)), Layout(lmax)
    modes = np.random.default_rng(1).standard_normal((11, layout.size))
    expected = ducc.synthesise(modes, layout, mesh, 1)
    monkeypatch.setattr(ducc, "synthesise", lambda *args: pytest.fail("left to ducc0"))
    found = batched.synthesise(modes.astype(dtype), layout, mesh, 2)
    assert np.abs(found - expected).max() < (1e-13 if dtype == "f8" else 1e-6) * expected.max()


def test_single_precision_keeps_six_digits_beside_a_large_mean():
    coefficients = sx.gaussian_field(sx.PowerLaw(3), 255, samples=4, seed=0).compute()
    coefficients.loc[{"l": 0, "m": 0}] = 1000
    expected = coefficients.sphere.to_grid(engine="ducc")
    found = coefficients.astype("float32").sphere.to_grid()
    xr.testing.assert_allclose(found, expected, rtol=1e-6)


def test_default_blocks_of_large_maps_are_batches_as_far_as_the_engine_goes():
    def members(lmax, **options):
        return sx.gaussian_field(sx.PowerLaw(3), lmax, samples=48, **options).sphere.to_grid()

    assert members(719, grid=sx.Grid.regular(0.25)).data.chunksize[0] == 4
    assert [members(lmax).data.chunksize[0] for lmax in (255, 1279, 1300)] == [16, 4, 1]


def test_a_gap_in_a_late_piece_of_a_large_batch_is_refused():
    maps = white(63, 600).sphere.to_grid()
    maps[-1, 3, 4] = np.nan
    with pytest.raises(ValueError, match="found 1 missing"):
        maps.sphere.power_spectrum()


def test_a_quarter_degree_grid_gives_its_coefficients_back():
    coefficients = white(719, 3)
    found = coefficients.sphere.to_grid(sx.Grid.regular(0.25)).sphere.to_coeffs()
    assert abs(found - coefficients).max() < 1e-12 * abs(coefficients).max()


def test_broken_vector_kernels_leave_the_work_to_ducc(monkeypatch, caplog):
    def broken(*args):
        raise RuntimeError("LLVM ERROR: cannot select")

    coefficients = white(63, 8)
    maps = coefficients.sphere.to_grid(engine="ducc")
    monkeypatch.setattr(batched, "_failures", [])
    monkeypatch.setattr("sphxr.transforms.engines.batched.kernels.legendre_sums", broken)
    xr.testing.assert_allclose(coefficients.sphere.to_grid(), maps, rtol=0, atol=1e-12)
    monkeypatch.setattr(batched, "_failures", [])
    monkeypatch.setitem(sys.modules, "sphxr.transforms.engines.batched.rings", None)
    monkeypatch.delattr("sphxr.transforms.engines.batched.rings", raising=False)
    for _ in range(2):
        xr.testing.assert_allclose(maps.sphere.to_coeffs(), coefficients, rtol=0, atol=1e-12)
    assert caplog.text.count("transformed by ducc0") == 2
    assert "cannot select" in caplog.text


def test_agrees_with_pyshtools_in_threads_and_in_blocks():
    coefficients = white(255, 11)
    expected = coefficients.sphere.to_grid(engine="pyshtools")
    for given_as in (coefficients, coefficients.chunk(sample=5)):
        found = given_as.sphere.to_grid()
        xr.testing.assert_allclose(found, expected, rtol=0, atol=1e-12 * abs(expected).max().item())


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="needs extended precision")
def test_the_highest_degree_it_takes_is_accurate_at_the_poles_and_where_seeds_underflow():
    layout, mesh = Layout(1279), labelled_mesh(sx.Grid.gaussian(1280)).mesh
    assert batched.fits(layout, mesh)
    assert not batched.fits(Layout(1280), labelled_mesh(sx.Grid.gaussian(1281)).mesh)
    modes = np.random.default_rng(0).standard_normal((3, layout.size))
    found = batched.synthesise(modes, layout, mesh, 1)[2]

    rows = [0, 1, 150, 640, 1279]
    theta, m = mesh.theta[rows, None].astype(np.longdouble), np.arange(1280, dtype=np.longdouble)
    growth = np.sqrt((2 * m + 1) / np.maximum(2 * m, 1)) * np.sin(theta) ** (m > 0)
    now = np.cumprod(growth, axis=1) * np.sqrt(np.where(m, 2, 1) / (4 * np.longdouble(np.pi)))
    before, below, total = 0, 0, 0
    for k in range(1280):
        l = np.arange(k, 1280)
        total += now[:, : l.size] @ modes[2, l * l + 2 * l - k]
        above = np.sqrt(((m + k + 1) ** 2 - m**2) / (4 * (m + k + 1) ** 2 - 1))
        before, now, below = now, (np.cos(theta) * now - below * before) / above, above
    assert np.abs(found[rows, 0] - total).max() < 1e-12 * np.abs(found).max()


def test_single_precision_sums_hold_no_subnormal_numbers():
    modes, theta = np.ones((4, 256**2), np.float32), labelled_mesh(sx.Grid.gaussian(256)).mesh.theta
    for _, _, fourier in rings.sums(modes, 255, theta, 0, 512):
        assert np.abs(fourier[fourier != 0]).min() >= np.finfo(np.float32).smallest_normal


def test_leaves_uneven_and_coarse_meshes_to_ducc():
    assert not batched.fits(Layout(40), labelled_mesh(sx.Grid.gaussian(20)).mesh)
    assert not batched.fits(Layout(8), labelled_mesh(sx.Grid.healpix(4)).mesh)
    lopsided = xr.DataArray(
        np.zeros((30, 60)), {"lat": np.linspace(-89, 86, 30), "lon": np.arange(60) * 6}
    )
    assert not batched.fits(Layout(8), labelled_mesh(lopsided).mesh)


def test_a_mesh_after_a_finer_one_finds_no_leftovers_in_the_work_space():
    white(63, 8).sphere.to_grid()
    coefficients, grid = white(40, 13), sx.Grid.gaussian(64)
    expected = coefficients.sphere.to_grid(grid, engine="ducc")
    xr.testing.assert_allclose(coefficients.sphere.to_grid(grid), expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize(("lmax", "count"), [(0, 1), (7, 2), (20, 1), (33, 3), (40, 9), (127, 1)])
def test_the_grid_for_products_analyses_as_ducc0_does(lmax, count):
    grid = ProductGrid(Layout(lmax))
    values = np.random.default_rng(lmax).normal(size=(count, *grid.mesh.shape))
    expected = ducc.analyse(values, grid.layout, grid.mesh, 1)
    np.testing.assert_allclose(grid.analyse(values), expected, rtol=0, atol=1e-13)
    assert not batched._failures
