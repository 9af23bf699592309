"""Making, recognising and refusing grids."""

import dataclasses
import pickle

import healpy as hp
import numpy as np
import pytest
import xarray as xr
from dask.base import tokenize
from harmonic_oracles import gaussian_latitudes, longitudes, random_coeffs
from numpy.testing import assert_allclose, assert_array_equal

import sphxr as sx
from sphxr.grids.grid import labelled_mesh

GRIDS = [
    (sx.Grid.gaussian(1), 0),
    (sx.Grid.gaussian(2), 1),
    (sx.Grid.gaussian(3), 2),
    (sx.Grid.gaussian(16), 15),
    (sx.Grid.gaussian(16, 31), 15),
    (sx.Grid.gaussian(16, 20), 9),
    (sx.Grid.gaussian(4, 2), 0),
    (sx.Grid.regular(180), 0),
    (sx.Grid.regular(90), 1),
    (sx.Grid.regular(90, poles=False), 1),
    (sx.Grid.regular(7.2), 24),
    (sx.Grid.regular(10, poles=False), 17),
    (sx.Grid.driscoll_healy(0), 0),
    (sx.Grid.driscoll_healy(12), 12),
    (sx.Grid.healpix(1), 2),
    (sx.Grid.healpix(6), 12),
    (sx.Grid.octahedral(2), 3),
    (sx.Grid.octahedral(8), 15),
    (sx.Grid.octahedral(32), 57),
]


def zeros_on(lat, lon):
    return xr.DataArray(np.zeros((len(lat), len(lon))), [("lat", lat), ("lon", lon)])


@pytest.mark.parametrize(("grid", "lmax"), GRIDS, ids=repr)
def test_a_field_analyses_back_on_its_grid(grid, lmax):
    assert grid.lmax == lmax
    for degree in {lmax, lmax // 2}:
        coeffs = random_coeffs(degree)
        field = coeffs.sphere.to_grid(grid)
        assert sx.Grid.of(field) == grid
        assert_allclose(field.sphere.to_coeffs(), coeffs.sphere.pad(lmax), atol=2e-12)


def test_coordinates():
    coeffs = random_coeffs(5)
    default = coeffs.sphere.to_grid()
    assert default.dims == ("lat", "lon")
    assert_allclose(default.lat, gaussian_latitudes(6), atol=1e-12)
    assert_array_equal(default.lon, np.arange(0, 360, 30))
    assert (default.lat.units, default.lon.standard_name) == ("degrees_north", "longitude")
    assert_array_equal(coeffs.sphere.to_grid(sx.Grid.regular(0.5)).lat, np.arange(-180, 181) / 2)
    assert_array_equal(coeffs.sphere.to_grid(sx.Grid.regular(60, False)).lat, [-60, 0, 60])
    assert_array_equal(coeffs.sphere.to_grid(sx.Grid.driscoll_healy(1)).lat, [-45, 0, 45, 90])
    pixels = coeffs.sphere.to_grid(sx.Grid.healpix(2))
    assert pixels.dims == ("cell",)
    assert_allclose([pixels.lon, pixels.lat], hp.pix2ang(2, range(48), lonlat=True), atol=1e-12)


def test_grids_are_values():
    grid = sx.Grid.gaussian(256)
    copy = pickle.loads(pickle.dumps(grid))
    assert copy == grid and hash(copy) == hash(grid)
    assert tokenize(grid) == tokenize(sx.Grid.gaussian(256)) != tokenize(sx.Grid.gaussian(256, 600))
    assert len({grid for grid, _ in GRIDS}) == len(GRIDS)
    assert len(pickle.dumps(grid)) < 3000 and len(pickle.dumps(sx.Grid.healpix(1024))) < 300
    with pytest.raises(dataclasses.FrozenInstanceError):
        grid._labelled = ()


def test_results_do_not_share_labels_with_their_grid():
    grid = sx.Grid.of(zeros_on([0, 10], [0, 10]))
    random_coeffs(2).sphere.to_grid(grid).lat.attrs["note"] = "changed"
    assert random_coeffs(2).sphere.to_grid(grid).lat.attrs == {}


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: sx.Grid.gaussian(0), ValueError, "nlat"),
        (lambda: sx.Grid.gaussian(2.5), TypeError, "nlat"),
        (lambda: sx.Grid.gaussian(10**6), ValueError, "GiB"),
        (lambda: sx.Grid.gaussian(10**8, 1), ValueError, "limit"),
        (lambda: sx.Grid.regular(0.7), ValueError, "divide 180"),
        (lambda: sx.Grid.regular(1e-320), ValueError, "GiB"),
        (lambda: sx.Grid.regular(-1), ValueError, "positive"),
        (lambda: sx.Grid.regular(1, "no"), TypeError, "poles"),
        (lambda: sx.Grid.driscoll_healy(-1), ValueError, "lmax"),
        (lambda: sx.Grid.healpix(2**20), ValueError, "GiB"),
        (lambda: sx.Grid.octahedral(0), ValueError, "n must"),
        (lambda: sx.Grid.octahedral(10**6), ValueError, "GiB"),
        (lambda: sx.Grid(), TypeError, "Grid.gaussian"),
        (lambda: sx.Grid.of("gaussian"), TypeError, "Grid.regular"),
        (lambda: sx.Grid.of(random_coeffs(2)), ValueError, "coefficients"),
        (lambda: sx.Grid.of(xr.DataArray(np.zeros((3, 4)))), ValueError, "no latitude or longit"),
        (lambda: sx.Grid.of(zeros_on([0, 10], [0, 10]).sel(lat=0)), ValueError, "no latitude al"),
        (lambda: sx.Grid.of(zeros_on([0, 90, 180], [0, 180])), ValueError, "outside -90"),
        (lambda: sx.Grid.of(zeros_on([0, np.nan], [0, 180])), ValueError, "NaN"),
        (lambda: sx.Grid.of(zeros_on([], [0, 180])), ValueError, "empty"),
    ],
)
def test_bad_grids(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize(
    ("lat", "lon", "message"),
    [
        (np.arange(-60, 61, 5), longitudes(72), "regional.*latitudes -60 to 60"),
        (np.arange(-80, 81, 2), longitudes(72), "regional.*latitudes -80 to 80"),
        (np.arange(0, 91, 5), longitudes(72), "regional.*latitudes 0 to 90"),
        (np.r_[-90:-29:5, 30:91:5], longitudes(72), "regional"),
        ([0], longitudes(72), "regional"),
        (np.arange(-90, 91, 5), [10], "regional"),
        (np.arange(-90, 91, 5), np.arange(0, 181, 5), "regional.*longitudes 0 to 180"),
        (np.arange(-90, 91, 5), longitudes(72)[:-1], "no cells on 1.4%.*longitude 355,"),
        (np.arange(-90, 91, 5), np.r_[0:31:5, 340:360:5], "regional.*longitudes 340 to 30"),
        (np.arange(-90, 91, 5), np.r_[0:151:5, 180:331:5], "regional"),
        (np.arange(-77, 90, 2), longitudes(72), "no cells on 1.1% of the globe.*13° of the south"),
        (np.arange(-1.5, 1.6, 0.5), np.arange(0, 6.1, 0.5), "regional.*latitudes -1.5 to 1.5"),
    ],
)
def test_what_is_not_global_is_refused_with_its_extent(lat, lon, message):
    field = zeros_on(lat, lon)
    assert sx.Grid.of(field).lmax is None
    with pytest.raises(ValueError, match=message):
        field.chunk().sphere.to_coeffs()


def test_attributes_outrank_names_and_rotated_axes_are_not_positions():
    field = zeros_on(np.arange(-90, 91, 30), longitudes(12))
    swapped = field.rename(lat="lon", lon="lat")
    swapped.lon.attrs["units"], swapped.lat.attrs["units"] = "degrees_north", "degrees_east"
    assert labelled_mesh(swapped).dims == ("lon", "lat")
    storm = field.expand_dims(time=2).assign_coords(eye=("time", [5, 6], {"units": "degrees_N"}))
    assert storm.sphere.lmax == 5
    field.lat.attrs["standard_name"] = "grid_latitude"
    with pytest.raises(ValueError, match="no latitude"):
        sx.Grid.of(field)


def test_a_dataset_on_two_grids_has_no_single_one():
    field = zeros_on(np.arange(-90, 91, 30), longitudes(12))
    staggered = zeros_on(np.arange(-75, 90, 30), longitudes(12)).rename(lat="slat")
    staggered.slat.attrs["units"] = "degrees_north"
    ds = xr.Dataset({"t": field, "u": staggered})
    with pytest.raises(ValueError, match="different grids"):
        sx.Grid.of(ds)
    xr.testing.assert_identical(ds.sphere.smooth(10), ds)


def test_a_float32_range_that_drifts_is_still_regular():
    lat, lon = np.arange(-90, 90.05, 0.1, "f4"), np.arange(-180, 179.95, 0.1, "f4")
    assert abs(lat[-1] - 90) > 1e-3 and abs(lon[-1] - 179.9) > 1e-2
    grid = sx.Grid.of(xr.Dataset(coords={"lat": lat, "lon": lon}))
    assert (labelled_mesh(grid).kind, grid.lmax, labelled_mesh(grid).mesh.phi0) == (
        "regular",
        1799,
        np.pi,
    )


def test_stacked_positions_give_plain_coordinates():
    coeffs = random_coeffs(3)
    stacked = coeffs.sphere.to_grid().stack(p=("lat", "lon"))
    for result in (coeffs.sphere.to_grid(stacked), coeffs.sphere.at(stacked.lat, stacked.lon)):
        assert set(result.coords) == {"lat", "lon"} and not result.xindexes
        assert_allclose(result, stacked, atol=1e-11)
