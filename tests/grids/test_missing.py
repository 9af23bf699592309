"""Gaps are refused with their count, or filled and masked again."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cartopy
import healpy as hp
import numpy as np
import pytest
import scipy.sparse.linalg
import xarray as xr
from harmonic_oracles import random_coeffs
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sphxr as sx
from sphxr.grids.grid import labelled_mesh
from sphxr.grids.missing import complete


def filled(field):
    return complete(field.values[None], labelled_mesh(field).mesh, "fill")[0]


@pytest.mark.parametrize("marker", [np.nan, np.inf, hp.UNSEEN, 9.969209968386869e36])
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
def test_gaps_are_counted(marker, dtype, no_compute):
    field = random_coeffs(4, dtype=dtype).sphere.to_grid()
    field[1, 2:5] = marker
    with pytest.raises(ValueError, match="found 3 missing.*missing='fill'"):
        field.sphere.to_coeffs()
    with no_compute():
        lazy, masked = field.chunk().sphere.norm(), field.chunk().sphere.smooth(9, missing="fill")
    with pytest.raises(ValueError, match="found 3 missing"):
        lazy.compute()
    assert masked.dtype == masked.values.dtype == dtype
    assert masked.isnull().sum() == 3 and masked[1, 2:5].isnull().all() and abs(masked).max() < 9


@pytest.mark.parametrize(
    ("marker", "dtype"), [(1e20, "f4"), (-999.9, "f4"), (-9.99e33, "f8"), (-9999, "i2")]
)
@pytest.mark.parametrize("grid", [sx.Grid.gaussian(32), sx.Grid.healpix(4)], ids=repr)
def test_undeclared_markers_warn(marker, dtype, grid):
    fields = (20 + random_coeffs(4, time=8).sphere.to_grid(grid)).astype(dtype)
    fields[5, ..., 50] = marker
    for call in (
        fields.sphere.to_coeffs,
        fields[5].sphere.global_mean,
        lambda: fields.where(fields.lat < 60).sphere.global_mean(missing="skip"),
        lambda: fields.where(fields.lon < 300).sphere.smooth(5, missing="fill"),
        xr.Dataset({"u": fields, "v": fields}).sphere.kinetic_energy_spectrum,
    ):
        with pytest.warns(UserWarning, match="often marks gaps"):
            call()


def test_data_that_reach_a_marker_do_not_warn():
    field = random_coeffs(6, time=8).sphere.to_grid(sx.Grid.gaussian(32))
    for data in ((-9999 * field).clip(-9999), (1e20 * field).clip(max=1e20), 0 * field + 1e20):
        data.sphere.to_coeffs()
        data.sphere.global_mean(missing="skip")
    field.where(field.lat > 0, -999).sphere.power_spectrum(weights=field.lat > 0, bins=[4, 20])


def test_large_values_are_not_gaps():
    field = -1e31 * (2 + random_coeffs(3).sphere.to_grid(sx.Grid.healpix(2)) / 10)
    assert_allclose(field.sphere.smooth(0), field)


@given(
    st.sampled_from(
        [sx.Grid.gaussian(6), sx.Grid.regular(30), sx.Grid.healpix(1), sx.Grid.healpix(3)]
    ),
    st.floats(0.05, 1),
    st.integers(0, 99),
)
def test_the_fill_leaves_valid_data_alone_and_stays_within_its_range(grid, share, seed):
    field = random_coeffs(5, seed).sphere.to_grid(grid)[..., ::-1]
    draws = np.random.default_rng(seed).uniform(size=field.shape)
    valid = draws <= np.quantile(draws, 1 - share)
    result = filled(field.where(valid))
    assert_array_equal(result[valid], field.values[valid])
    assert field.values[valid].min() <= result.min() <= result.max() <= field.values[valid].max()


def test_the_fill_solves_laplaces_equation():
    # The stereographic coordinate is harmonic away from the south pole.
    like = random_coeffs(0).sphere.to_grid(sx.Grid.regular(2))
    exact = np.tan(np.deg2rad(90 - like.lat.clip(-60)) / 2) * np.cos(np.deg2rad(like.lon))
    assert_allclose(filled(exact.where(exact.lat < 10)), exact, atol=2e-3)


def test_a_filled_pixel_is_the_mean_of_its_four_neighbours():
    field = random_coeffs(8).sphere.to_grid(sx.Grid.healpix(8))
    gaps = np.flatnonzero(field.lat > 10)
    result = filled(field.where(field.lat <= 10))
    assert_allclose(result[gaps], result[hp.get_all_neighbours(8, gaps)[::2]].mean(0), atol=1e-12)


def test_each_field_of_a_series_has_its_own_mask():
    field = random_coeffs(5, time=4).sphere.to_grid()
    gappy = field.where(field.lat < xr.DataArray([20, 20, 90, -20], dims="time"))
    together = gappy.sphere.truncate(3, missing="fill")
    assert_array_equal(together.isnull(), gappy.isnull())
    for time in range(4):
        assert_allclose(together[time], gappy[time].sphere.truncate(3, missing="fill"), atol=1e-13)
    with pytest.raises(ValueError, match="no valid value"):
        (field * np.nan).sphere.to_coeffs(missing="fill")


def test_ocean_only_temperature_comes_back_with_its_mask():
    path = Path(cartopy.__file__).parent / "data/netcdf/HadISST1_SST_update.nc"
    if not path.exists():
        pytest.skip("this cartopy has no sample data")
    ds = xr.load_dataset(path, decode_times=False)
    with pytest.raises(ValueError, match="found 21955 missing"):
        ds.sst.sphere.to_coeffs()
    smooth = ds.sphere.smooth(3, missing="fill").sst
    assert_array_equal(smooth.isnull(), ds.sst.isnull())
    assert abs(smooth - ds.sst).median() < 0.2


def test_unseen_pixels_of_wmap(data):
    values = hp.read_map(data / "wmap_band_iqumap_r9_7yr_W_v4_udgraded32_masked.fits")
    field = xr.DataArray(values, dims="cell", attrs={"ordering": "RING"})
    with pytest.raises(ValueError, match="found 4686 missing"):
        field.sphere.power_spectrum()
    smooth = field.sphere.smooth(5, missing="fill")
    assert smooth.isnull().sum() == 4686 and abs(smooth).max() < abs(values[values > -1e9]).max()


@pytest.mark.parametrize("method", ["power_spectrum", "norm", "global_mean", "rotate"])
def test_methods_that_cannot_fill_say_what_to_do(method):
    field = random_coeffs(4).sphere.to_grid()
    with pytest.raises(ValueError, match=rf"{method}.*\.sphere\.to_coeffs\(missing='fill'\)"):
        getattr(field.where(field.lat > 0).sphere, method)(*[1, 2, 3] * (method == "rotate"))


def test_blocks_with_one_mask_share_a_factorisation(monkeypatch):
    calls, splu = [], scipy.sparse.linalg.splu
    monkeypatch.setattr(
        "scipy.sparse.linalg.splu", lambda *a, **k: calls.append(1) or splu(*a, **k)
    )
    field = random_coeffs(11, time=4).sphere.to_grid()
    lazy = field.where(field.lon != 45).chunk(time=1).sphere.to_coeffs(missing="fill")
    kept = lazy.compute(scheduler="synchronous")
    assert len(calls) == 1
    monkeypatch.setattr("sphxr.grids.missing._KEPT_ENTRIES", 0)
    assert_array_equal(lazy.compute(scheduler="synchronous"), kept)
    assert len(calls) == 4


def test_another_grid_with_the_same_mask_has_its_own_fill():
    gaps = np.arange(6)[:, None] > 3
    grids = sx.Grid.gaussian(6), sx.Grid.regular(30, poles=False)
    values = np.where(gaps, np.nan, np.random.default_rng(0).normal(size=(6, 12)))
    first, second = (complete(values[None], labelled_mesh(grid).mesh, "fill") for grid in grids)
    assert abs(first - second).max() > 1e-3


def test_a_gap_in_the_repeated_column_alone():
    coeffs = random_coeffs(3)
    field = coeffs.sphere.to_grid(sx.Grid.regular(30))
    seam = np.nan * field.isel(lon=[0]).assign_coords(lon=[360])
    with ThreadPoolExecutor(1) as pool:  # a thread that has filled nothing yet
        found = pool.submit(xr.concat([field, seam], "lon").sphere.to_coeffs, 3, missing="fill")
    assert_allclose(found.result(), coeffs, atol=1e-12)


@pytest.mark.parametrize("marker", [np.nan, np.inf, hp.UNSEEN, 9.969209968386869e36])
@pytest.mark.parametrize("grid", [sx.Grid.gaussian(64), sx.Grid.regular(2.5)], ids=repr)
@pytest.mark.parametrize("count", [1, 8])
def test_one_gap_next_to_a_pole_is_found_in_any_batch(marker, grid, count):
    fields = sx.gaussian_field(sx.PowerLaw(3), grid=grid, samples=count, seed=0).compute()
    fields[-1, 0, 5] = marker
    with pytest.raises(ValueError, match="found 1 missing"):
        fields.sphere.power_spectrum()
