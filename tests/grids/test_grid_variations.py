"""Known coefficients are recovered from every way of writing a global grid down."""

import healpy as hp
import model_meshes as meshes
import numpy as np
import pytest
import xarray as xr
from harmonic_oracles import field_on, gaussian_latitudes, longitudes, random_coeffs, series
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sphxr as sx
from sphxr.grids.grid import labelled_mesh


def half_width_polar_cells(n):
    lat = np.linspace(-90, 90, n)
    lat[[0, -1]] += np.array([45, -45]) / (n - 1)
    return lat


# The latitudes of n rows, the degree that they resolve, and whether analysis is exact.
ROWS = {
    "gaussian": (gaussian_latitudes, lambda n: n - 1, True),
    "both poles": (lambda n: np.linspace(-90, 90, n), lambda n: n - 2, True),
    "cell centres": (lambda n: -90 + 180 * (np.arange(n) + 0.5) / n, lambda n: n - 1, True),
    "north pole": (lambda n: 90 - 180 * np.arange(n) / n, lambda n: n // 2 - 1, True),
    "south pole": (lambda n: 180 * np.arange(n) / n - 90, lambda n: n // 2 - 1, True),
    "no poles": (lambda n: np.linspace(-90, 90, n + 2)[1:-1], lambda n: (n - 1) // 2, True),
    "north pole, south centre": (
        lambda n: 90 - 180 * np.arange(n) / (n - 0.5),
        lambda n: n - 1,
        True,
    ),
    "south pole, north centre": (
        lambda n: 180 * np.arange(n) / (n - 0.5) - 90,
        lambda n: n - 1,
        True,
    ),
    "half-width polar cells": (half_width_polar_cells, lambda n: n - 2, False),
}
NAMES = [
    ("lat", "lon", {}, {}),
    ("Latitude", "LONGITUDE", {"units": "degrees"}, {"units": "degrees"}),
    ("y", "x", {"units": "degrees_north"}, {"units": "degrees_E"}),
    ("phi", "lam", {"standard_name": "latitude"}, {"standard_name": "longitude"}),
]


@pytest.mark.slow
@settings(max_examples=100)
@given(st.data())
def test_rows_and_columns(data):
    draw = data.draw
    rows = draw(st.sampled_from(sorted(ROWS)))
    make, resolves, exact = ROWS[rows]
    nlat, nlon = draw(st.integers(5, 20)), draw(st.integers(7, 44))
    limit = min(resolves(nlat), (nlon - 1) // 2)
    origin = draw(st.sampled_from([0, -180, 180 / nlon, 180 / nlon - 180, 20, 377.5]))
    lat, lon = make(nlat), longitudes(nlon, origin)
    lon = np.roll(lon, draw(st.integers(0, nlon - 1)))
    if draw(st.booleans()):
        lon = np.append(lon, lon[0] + 360)
    lat, lon = lat[:: draw(st.sampled_from([1, -1]))], lon[:: draw(st.sampled_from([1, 1, -1]))]
    dtype = draw(st.sampled_from(["float64", "complex128"]))
    coeffs = random_coeffs(limit, draw(st.integers(0, 99)), dtype, time=2)
    field = field_on(coeffs, lat, lon)

    saved = draw(st.sampled_from([np.float64, np.float32, lambda x: x.round(2)]))
    y, x, y_attrs, x_attrs = draw(st.sampled_from(NAMES))
    # Latitudes that follow no rule are taken at their word.
    field = field.assign_coords(
        lat=("lat", saved(lat) if exact else lat, y_attrs), lon=("lon", saved(lon), x_attrs)
    )
    if draw(st.booleans()):
        field = field.chunk(lat=3, lon=5, time=1)
    field = field.transpose(*draw(st.permutations(field.dims))).rename(lat=y, lon=x)
    if draw(st.booleans()):  # positions as data variables, on dims without labels
        ds = field.to_dataset(name="f").rename_dims({y: "j", x: "i"})
        ds = ds.drop_indexes([y, x]).reset_coords()
        field = ds.set_coords([y, x])["f"]
    else:
        ds = field.to_dataset(name="f")

    tolerance = 1e-10 if exact else 1e-7
    assert ds.sphere.lmax == limit
    assert_allclose(ds.sphere.to_coeffs()["f"], coeffs, atol=tolerance, rtol=0)
    lower = draw(st.integers(0, limit))
    expected = coeffs.sel(l=slice(lower), m=slice(-lower, lower))
    assert_allclose(field.sphere.to_coeffs(lower), expected, atol=tolerance, rtol=0)
    back = field.sphere.truncate(limit)
    xr.testing.assert_allclose(back, field, atol=tolerance, rtol=0)
    xr.testing.assert_identical(back.coords.to_dataset(), field.coords.to_dataset())
    if rows in ("north pole", "south pole", "no poles"):
        limit = min(nlat - 1, (nlon - 1) // 2)
        coeffs = random_coeffs(limit, 0, dtype, time=2)
        values = field_on(coeffs, lat, lon).rename(lat=ds[y].dims[0], lon=ds[x].dims[0])
        field = field.copy(data=values.transpose(*field.dims).values)
        assert_allclose(field.sphere.to_coeffs(limit), coeffs, atol=tolerance, rtol=0)
    with pytest.raises(ValueError, match=f"limit of {limit}"):
        field.sphere.to_coeffs(limit + 1)


def stacked(lat, lon):
    return tuple(x.ravel() for x in np.meshgrid(lat, lon, indexing="ij"))


# The positions of a mesh of size n, the least degree it has to resolve, and whether it has rows.
MESHES = {
    "octahedral": (meshes.octahedral, lambda n: 2 * n - 1, True),
    "sinusoidal": (meshes.sinusoidal, lambda n: 2 * n - 3, True),
    "stacked": (lambda n: stacked(gaussian_latitudes(n), longitudes(2 * n)), lambda n: n - 1, True),
    "stacked with poles and a repeated column": (
        lambda n: stacked(np.linspace(-90, 90, n + 1), np.linspace(0, 360, 2 * n + 1)),
        lambda n: n - 1,
        True,
    ),
    "cube centres": (meshes.cubed_sphere, lambda n: 1.4 * n - 1, False),
    "cube corners": (lambda n: meshes.cubed_sphere(n, True), lambda n: 1.4 * n - 1, False),
    "spiral": (lambda n: meshes.spiral(4 * n * n), lambda n: n, False),
    "refined": (lambda n: meshes.spiral(16 * n * n, 3), lambda n: 0.7 * n - 1, False),
    "halo": (meshes.folded, lambda n: 0.7 * n - 1, False),
    "tilted poles": (
        lambda n: meshes.tilted(np.linspace(-90, 90, n + 1), longitudes(2 * n)),
        lambda n: 0.7 * n - 1,
        False,
    ),
}
MODEL_NAMES = [
    ("lat", "lon", {}),
    ("latCell", "lonCell", {}),
    ("clat", "clon", {"units": "radian"}),
    ("TLAT", "TLONG", {}),
]


@pytest.mark.slow
@settings(max_examples=40)
@given(st.data())
def test_model_meshes(data):
    draw = data.draw
    make, resolves, has_rows = MESHES[draw(st.sampled_from(sorted(MESHES)))]
    n = draw(st.integers(5, 8))
    lat, lon = make(n)
    if draw(st.booleans()):  # in any order, and some points twice
        order = np.random.default_rng(n).permutation(lat.size + draw(st.integers(0, 9))) % lat.size
        lat, lon = lat.ravel()[order], lon.ravel()[order]
    lon = (lon + (west := draw(st.sampled_from([0, 180])))) % 360 - west
    saved = draw(st.sampled_from([np.float64, np.float32]))
    y, x, attrs = draw(st.sampled_from(MODEL_NAMES))
    scale = np.pi / 180 if attrs or draw(st.booleans()) else 1
    labels = saved(lat * scale), saved(lon * scale)
    # Points that follow no rule are taken at their word, and rounded copies of one then differ.
    if not has_rows:
        lat, lon = (label.astype(float) / scale for label in labels)
    tolerance = 1e-10 if has_rows else 1e-7 if saved is np.float64 else 1e-4

    def labelled(coeffs):
        field = meshes.field_at(coeffs, lat, lon)
        dims = field.lat.dims
        coords = {y: (dims, labels[0], attrs), x: (dims, labels[1], attrs)}
        return field.drop_vars(["lat", "lon"]).assign_coords(coords)

    limit = labelled(random_coeffs(0)).sphere.lmax
    assert limit >= resolves(n)
    coeffs = random_coeffs(limit, n, draw(st.sampled_from(["float64", "complex128"])), time=2)
    field = labelled(coeffs)
    field = field.transpose(*draw(st.permutations(field.dims)))
    if draw(st.booleans()):
        field = field.chunk({dim: size // 2 for dim, size in field.sizes.items()})

    ds = field.to_dataset(name="f").reset_coords()
    assert_allclose(ds.sphere.to_coeffs()["f"], coeffs, atol=tolerance, rtol=0)
    lower = draw(st.integers(0, limit))
    expected = coeffs.sel(l=slice(lower), m=slice(-lower, lower))
    assert_allclose(field.sphere.to_coeffs(lower), expected, atol=tolerance, rtol=0)
    back = field.sphere.truncate(limit)
    xr.testing.assert_allclose(back, field, atol=10 * tolerance, rtol=0)
    xr.testing.assert_identical(back.coords.to_dataset(), field.coords.to_dataset())
    areas = field.sphere.areas()
    assert areas.min() > 0 and areas.sum() == pytest.approx(4 * np.pi)
    with pytest.raises(ValueError, match=f"limit of {limit}"):
        field.sphere.to_coeffs(limit + 1)


@given(st.sampled_from([1, 2, 4, 8]), st.booleans(), st.booleans(), st.booleans(), st.booleans())
def test_healpix(nside, nest, single, lazy, cells_first):
    lon, lat = hp.pix2ang(nside, np.arange(12 * nside**2), nest=nest, lonlat=True)
    coeffs = random_coeffs(2 * nside, time=2)
    values = series(coeffs, lat, lon)
    if single:
        lat, lon = lat.astype("f4"), ((lon + 180) % 360 - 180).astype("f4")
    field = xr.DataArray(values, {"lat": ("pix", lat), "lon": ("pix", lon)}, ("time", "pix"))
    field = field.chunk(pix=50) if lazy else field
    field = field.T if cells_first else field
    assert_allclose(field.sphere.to_coeffs(), coeffs, atol=1e-10, rtol=0)
    assert_allclose(field.sphere.to_coeffs(1), coeffs.sel(l=[0, 1], m=[-1, 0, 1]), atol=1e-10)
    xr.testing.assert_allclose(field.sphere.filter(lambda l: 1), field, atol=1e-10, rtol=0)


@pytest.mark.parametrize("order", ["ring", "nest"])
def test_healpix_that_states_its_order_needs_no_positions(order):
    lon, lat = hp.pix2ang(4, np.arange(192), nest=order == "nest", lonlat=True)
    coeffs = random_coeffs(8)
    field = xr.DataArray(series(coeffs, lat, lon), dims="cell")
    with pytest.raises(ValueError, match="healpix_order"):
        field.sphere.to_coeffs()
    field = field.assign_coords(crs=((), 0, {"healpix_order": order}))
    assert_allclose(field.sphere.to_coeffs(), coeffs, atol=1e-10)
    assert "crs" not in field.sphere.to_coeffs().coords
    assert_allclose(field.sphere.smooth(0), field, atol=1e-10)
    with pytest.raises(ValueError, match="not a whole HEALPix map"):
        field[:100].sphere.to_coeffs()


@pytest.mark.parametrize(
    "lat",
    [
        half_width_polar_cells(181),
        np.rad2deg(np.arcsin(np.linspace(-1, 1, 91)[1::2])),  # equal areas
        np.linspace(-89, 89, 60) + np.random.default_rng(0).uniform(-0.9, 0.9, 60),
        np.random.default_rng(0).permutation(half_width_polar_cells(19)),
    ],
)
def test_least_squares_holds_up_to_the_limit(lat):
    template = xr.Dataset(coords={"lat": lat, "lon": longitudes(360)})
    grid = sx.Grid.of(template)
    assert labelled_mesh(grid).kind == "irregular"
    coeffs = random_coeffs(grid.lmax)
    assert_allclose(coeffs.sphere.to_grid(grid).sphere.to_coeffs(), coeffs, atol=1e-9, rtol=0)


@pytest.mark.parametrize("nlat", [94, 320, 1280, 2560])
def test_large_gaussian_grids_printed_to_two_decimals(nlat):
    exact = sx.Grid.gaussian(nlat)
    rounded = xr.Dataset(
        coords={k: v.values.round(2) for k, v in labelled_mesh(exact).coords().items()}
    )
    assert sx.Grid.of(rounded) == exact


def test_latitudes_near_a_rule_are_not_moved_onto_it():
    lat = gaussian_latitudes(12) + 0.003 * np.sin(np.arange(12))
    coeffs = random_coeffs(8)
    assert_allclose(field_on(coeffs, lat, longitudes(24)).sphere.to_coeffs(8), coeffs, atol=1e-9)


@pytest.mark.parametrize("origin", [1e-4, 0.123456789, -73.3])
def test_any_longitude_origin(origin):
    coeffs = random_coeffs(7)
    field = field_on(coeffs, gaussian_latitudes(8), longitudes(17, origin))
    assert_allclose(field.sphere.to_coeffs(), coeffs, atol=1e-12)


@pytest.mark.parametrize("flip", [False, True])
def test_two_dimensional_coordinates_of_a_plain_grid_in_radians(flip):
    coeffs = random_coeffs(7)
    field = field_on(coeffs, gaussian_latitudes(8), longitudes(16))
    lat, lon = np.deg2rad(np.meshgrid(field.lat, field.lon, indexing="ij"))
    coords = {
        "lat": (("y", "x"), lat, {"units": "rad"}),
        "lon": (("y", "x"), lon, {"units": "rad"}),
    }
    field = xr.DataArray(field.values, coords, ("y", "x"))
    field = field.T if flip else field
    assert_allclose(field.sphere.to_coeffs(), coeffs, atol=1e-12)
    xr.testing.assert_allclose(field.sphere.smooth(0), field)


@pytest.mark.parametrize("dtype", ["int16", "uint8", "int64", "bool", ">f8", ">i4", "float16"])
def test_any_numeric_dtype(dtype):
    values = np.random.default_rng(0).integers(0, 100, (7, 12)).astype(dtype)
    field = xr.DataArray(values, {"lat": np.arange(-90, 91, 30), "lon": np.arange(0, 360, 30)})
    coeffs = field.sphere.to_coeffs()
    assert coeffs.dtype == ("float32" if dtype == "float16" else "float64")
    assert_allclose(coeffs, field.astype(float).sphere.to_coeffs(), rtol=1e-6, atol=1e-12)
