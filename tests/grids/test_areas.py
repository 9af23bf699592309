"""The area that each position stands for."""

import model_meshes as meshes
import numpy as np
import pytest
import xarray as xr
from harmonic_oracles import field_on, gaussian_latitudes, longitudes, random_coeffs, series
from numpy.testing import assert_allclose
from scipy.spatial import SphericalVoronoi

import sphxr as sx

COEFFS = random_coeffs(2)


def box(south, north, width):
    return (np.sin(np.deg2rad(north)) - np.sin(np.deg2rad(south))) * np.deg2rad(width)


def test_global_grids():
    gaussian = field_on(COEFFS, gaussian_latitudes(9), longitudes(16)).T
    areas = gaussian.sphere.areas()
    assert (areas.dims, areas.name, areas.units) == (("lon", "lat"), "area", "sr")
    assert_allclose(areas[0], np.polynomial.legendre.leggauss(9)[1] * np.pi / 8)
    assert_allclose(gaussian.weighted(areas).mean(), COEFFS.sphere.global_mean())

    lat = np.arange(90, -91, -30)
    areas = field_on(COEFFS, lat, np.arange(0, 361, 30)).sphere.areas(sx.EARTH_RADIUS)
    rows = box((lat - 15).clip(-90), (lat + 15).clip(max=90), 30) * sx.EARTH_RADIUS**2
    assert_allclose(areas, np.outer(rows, [0.5, *[1] * 11, 0.5]))
    assert areas.units == "m2"
    assert_allclose(COEFFS.sphere.to_grid(sx.Grid.healpix(2)).sphere.areas(2), np.pi / 3)


@pytest.mark.parametrize("lon", [np.arange(0, 41, 2), np.r_[340:360:2, 0:21:2], longitudes(180)])
@pytest.mark.parametrize("lat", [np.arange(60, 19, -4), np.r_[-60:-39:4, 40:61:4], np.r_[10, 14]])
def test_regional_rows_and_columns(lat, lon):
    expected = np.outer(box(lat - 2, lat + 2, 2), np.ones(lon.size))
    assert_allclose(field_on(COEFFS, lat, lon).sphere.areas(), expected)


@pytest.mark.parametrize("step", [1, 1e-3])
def test_a_rotated_region_with_its_rim(step):
    lat, lon = step * np.arange(-10, 11), step * np.arange(30)
    areas = meshes.field_at(COEFFS, *meshes.tilted(lat, lon)).sphere.areas()
    expected = np.outer(box(lat - step / 2, lat + step / 2, step), np.ones(30))
    assert_allclose(areas, expected, rtol=0.01)


def test_scattered_points_have_their_voronoi_areas():
    points = np.random.default_rng(0).normal(size=(3, 300))
    expected = SphericalVoronoi((points / np.linalg.norm(points, axis=0)).T).calculate_areas()
    field = meshes.field_at(COEFFS, *meshes.degrees(*points))
    assert_allclose(field.sphere.areas(), expected)
    assert_allclose(
        field[np.r_[:300, 0]].sphere.areas()[[0, 1, 300]], expected[[0, 1, 0]] / [2, 1, 2]
    )


@pytest.mark.parametrize("decode_coords", [True, "all"])
def test_bounds_of_rows_and_columns(decode_coords):
    ds = field_on(COEFFS, [90, 50], [0, 100, 360]).to_dataset(name="f")
    ds["lat_edges"] = ("lat", "two"), [[90, 80], [80, 10]]
    ds["lon_bnds"] = ("lon", "two"), [[350, 30], [30, 350], [350, 390]]
    ds.lat.attrs["bounds"] = "lat_edges"
    expected = box(np.c_[[80, 10]], np.c_[[90, 80]], [20, 320, 20])
    assert_allclose(xr.decode_cf(ds, decode_coords=decode_coords).sphere.areas(), expected)
    assert_allclose(xr.concat([ds, ds], "time", data_vars="all").sphere.areas(), expected)
    assert_allclose(ds.isel(lat=[1], lon=[1]).sphere.areas(), expected[1, 1])
    with pytest.raises(ValueError, match="enclose no area"):
        ds.assign(lon_bnds=0 * ds.lon_bnds).sphere.areas()


def test_bounds_that_regridding_left_behind_warn():
    ds = field_on(COEFFS, np.arange(85, -90, -10), np.arange(0, 360, 10)).to_dataset(name="f")
    for axis in ("lat", "lon"):
        ds[f"{axis}_bnds"] = ds[axis] + xr.DataArray([-5, 5], dims="two")
    ds.roll(lon=7, roll_coords=True).sel(lat=abs(ds.lat) > 50).sphere.areas()
    for stale in (ds.thin(lat=2), ds.coarsen(lon=2).mean(), ds.interp(lon=np.arange(350))):
        with pytest.warns(UserWarning, match="overlap or leave gaps"):
            stale.sphere.areas()


def test_bounds_of_polygons_in_radians():
    corners = {
        "clat_bnds": (("n", "v"), np.deg2rad([[0, 0, 90, np.nan], [0, -90, 0, 0]])),
        "clon_bnds": (("n", "v"), np.deg2rad([[0, 90, 0, np.nan], [350, 0, 20, 20]])),
    }
    for attrs in ({}, {"units": "radian"}):
        centres = {"clat": ("n", [0.5, -0.5], attrs), "clon": ("n", [0.7, 0.1], attrs)}
        assert_allclose(xr.Dataset(corners, centres).sphere.areas(), [np.pi / 2, np.pi / 6])


@pytest.mark.filterwarnings("ignore:Duplicate dimension names")
def test_shared_corners_of_a_cubed_sphere(data):
    ds = xr.load_dataset(data / "test-c12.native.nc4")
    areas = ds.sphere.areas()
    assert_allclose(areas.sum(["Ydim", "Xdim"]), 4 * np.pi / 6, rtol=1e-6)
    assert 1e-3 < abs(ds.PHIS.sphere.areas() / areas - 1).max() < 0.2


@pytest.mark.parametrize(
    ("obj", "message"),
    [
        (COEFFS, "coefficients"),
        (field_on(COEFFS, [10], [0, 10]), "single row"),
        (meshes.field_at(COEFFS, np.zeros(9), np.arange(9.0)), "span no area"),
        (meshes.field_at(COEFFS, np.zeros(1), np.zeros(1)), "span no area"),
    ],
)
def test_what_has_no_areas(obj, message):
    with pytest.raises(ValueError, match=message):
        obj.sphere.areas()


def test_an_ocean_mesh_with_islands_and_lakes():
    lat, lon = meshes.spiral(20_000)
    height = series(random_coeffs(12, seed=1), lat, lon)
    lakes = np.arange(lat.size) % 397 == 0
    wet = (height < np.quantile(height, 0.7)) | lakes
    ocean = meshes.field_at(COEFFS, lat[wet], lon[wet])
    shares = ocean.sphere.areas() * lat.size / (4 * np.pi)
    assert abs(shares.mean() - 1) < 0.01 and shares.max() < 3
    assert ocean.sphere.lmax > 0.6 * meshes.field_at(COEFFS, lat, lon).sphere.lmax


@pytest.mark.parametrize("grid", [sx.Grid.regular(4), sx.Grid.healpix(16)], ids=repr)
def test_what_dropna_leaves_of_a_grid_keeps_its_areas_and_degree(grid):
    height = random_coeffs(25, seed=1).sphere.to_grid(grid)
    height = height.stack(cell=height.dims) if height.ndim > 1 else height
    wet = ((height < np.quantile(height, 0.7)) & (abs(height.lat) + height.lon > 30)).values
    assert_allclose(height[wet].sphere.areas(), height.sphere.areas()[wet], rtol=1e-9)
    assert height[wet].sphere.lmax == height.sphere.lmax


@pytest.mark.parametrize("share", [0.25, 0.7])
@pytest.mark.parametrize("absent_rows", [[], [5], [0, 1, 2, 3, 7, 8]])
def test_scattered_cells_of_a_coarse_grid_keep_their_areas(share, absent_rows):
    field = field_on(COEFFS, np.arange(-85.5, 90, 9), longitudes(20))
    kept = np.random.default_rng(0).random(field.shape) < share
    kept[absent_rows] = kept[:, 4] = False
    cells = field.where(kept).stack(cell=("lat", "lon")).dropna("cell")
    assert_allclose(cells.sphere.areas(), box(cells.lat - 4.5, cells.lat + 4.5, 18))


def test_a_quarter_of_healpix_keeps_its_areas():
    field = COEFFS.sphere.to_grid(sx.Grid.healpix(8))
    kept = np.random.default_rng(0).random(768) < 0.25
    assert_allclose(field[kept].sphere.areas(), 4 * np.pi / 768)


def test_hexagons_and_a_stretched_axis_have_no_cells_left_out():
    field = field_on(COEFFS, np.arange(-57, 90, 6), longitudes(60)).stack(cell=("lat", "lon"))
    hexagons = field[((field.lat + 57 + field.lon) % 12 == 0).values]
    assert_allclose(hexagons.sphere.areas().sum(), box(-60, 90, 360), rtol=0.02)
    lat = np.r_[0:20:1, 20:31:2]
    assert_allclose(field_on(COEFFS, lat, [0, 1, 2]).sphere.areas().sum(), box(-0.5, 31, 3))


def test_an_ocean_without_wide_continents_has_its_own_mean_and_can_still_be_analysed():
    field = field_on(COEFFS, np.arange(-85.5, 90, 9), longitudes(20))
    ocean = field.where((field < 0) | (np.random.default_rng(0).random(field.shape) < 0.6))
    cells = ocean.stack(cell=("lat", "lon")).dropna("cell")
    expected = ocean.weighted(np.cos(np.deg2rad(ocean.lat))).mean()
    assert_allclose(cells.sphere.global_mean(missing="skip"), expected)
    assert_allclose(cells.sphere.to_coeffs(2), COEFFS, atol=1e-8)
