"""Positions are read from the labels that truly state them."""

import healpy as hp
import numpy as np
import pytest
import xarray as xr
from harmonic_oracles import field_on, gaussian_latitudes, longitudes, random_coeffs, series
from numpy.testing import assert_allclose

import sphxr as sx

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
COEFFS = random_coeffs(5)


def assert_lies_at(template, lat, lon):
    assert_allclose(COEFFS.sphere.to_grid(template), series(COEFFS, lat, lon), atol=1e-10)


def bent(y="y", x="x", lat="geolat", lon="geolon"):
    """A Dataset whose axes claim to be a global grid, and whose true positions differ."""
    rows, columns = np.arange(-75.0, 90, 30), longitudes(12)
    north, east = np.meshgrid(rows, columns, indexing="ij")
    true = {
        lat: ((y, x), north + 5 * np.sin(np.deg2rad(east)), NORTH),
        lon: ((y, x), east + north / 10, EAST),
    }
    axes = {y: (y, rows, NORTH), x: (x, columns, EAST)}
    return xr.Dataset({"f": ((y, x), 0 * north), **true}, axes)


@pytest.mark.filterwarnings("ignore:Duplicate dimension names")
def test_a_cubed_sphere_with_dummy_axes(data):
    field = xr.load_dataset(data / "test-c12.native.nc4")["PHIS"].isel(time=0)
    unmarked = field.copy()
    for axis in ("Xdim", "Ydim"):
        del unmarked[axis].attrs["long_name"]
    for template in (field, unmarked, unmarked[2], unmarked.reset_coords()):
        assert_lies_at(template, template.lats, template.lons)
    noise = sx.gaussian_field(sx.PowerLaw(3), lmax=7, grid=field, seed=1)
    assert noise.shape == (6, 12, 12) and sx.Grid.of(noise) == sx.Grid.of(field)
    with pytest.raises(ValueError, match="no latitude"):
        sx.Grid.of(field.drop_vars(["lats", "lons"]))


@pytest.mark.parametrize(
    "names", [("y", "x", "a", "b"), ("lat", "lon", "nav_lat", "nav_lon"), ("j", "i", "lat", "lon")]
)
def test_true_positions_outrank_nominal_axes(names):
    ds = bent(*names)
    for template in (ds, ds.set_coords(names[2:]).f):
        assert_lies_at(template, ds[names[2]], ds[names[3]])


def test_real_axes_outrank_other_maps_in_degrees_and_their_own_copies():
    ds = bent("lat", "lon", "magnetic_lat", "magnetic_lon")
    plain = sx.Grid.of(ds.f)
    assert sx.Grid.of(ds) == sx.Grid.of(ds.set_coords(["magnetic_lat", "magnetic_lon"])) == plain
    ds = ds[["f"]].assign(lat2d=ds.lat + ds.f, lon2d=ds.lon + ds.f - 360)
    assert sx.Grid.of(ds) == plain and "lat2d" in ds.sphere.to_coeffs().data_vars


def test_staggered_positions_follow_the_coordinates_attribute():
    ds = bent(lat="ULAT", lon="ULONG").drop_vars(["y", "x"])
    ds = ds.assign(TLAT=ds.ULAT.copy(data=ds.ULAT - 2), TLONG=ds.ULONG.copy(data=ds.ULONG - 2))
    with pytest.raises(ValueError, match="could each be the latitude"):
        sx.Grid.of(ds)
    ds.f.attrs["coordinates"] = "TLONG TLAT"
    assert_lies_at(xr.decode_cf(ds).f, ds.TLAT, ds.TLONG)


@pytest.mark.parametrize(
    ("lat", "lon", "scale"),
    [("latCell", "lonCell", np.pi / 180), ("clat", "clon", np.pi / 180), ("lat2d", "lon2d", 1)],
)
def test_names_that_models_use(lat, lon, scale):
    north, east = np.array([50.0, 60, 55]), np.array([10.0, 15, 30])
    ds = xr.Dataset({lat: ("n", north * scale), lon: ("n", east * scale), "f": ("n", north)})
    assert_lies_at(ds, north, east)
    assert_lies_at(xr.concat([ds, ds], "Time", data_vars="all"), north, east)


def test_radians_need_no_unit_where_only_they_fit():
    field = field_on(COEFFS, gaussian_latitudes(6), longitudes(12))
    bare = field.assign_coords(lat=np.deg2rad(field.lat.values), lon=np.deg2rad(field.lon.values))
    assert_allclose(bare.sphere.to_coeffs(), COEFFS, atol=1e-12)
    bare.lat.attrs["units"] = "degrees_north"
    assert_lies_at(bare, bare.lat.values[:, None], bare.lon.values)


def healpix_cells(ids, nside, nest):
    lon, lat = hp.pix2ang(nside, ids, nest=nest, lonlat=True)
    return series(COEFFS, lat, lon)


def as_xdggs(ids, nside=4, order="nested"):
    about = {"grid_name": "healpix", "level": int(np.log2(nside)), "indexing_scheme": order}
    values = healpix_cells(ids, nside, order == "nested")
    return xr.Dataset({"f": ("cells", values)}, {"cell_ids": ("cells", ids, about)})


def as_cf(ids, nside=4, order="nested"):
    about = {"grid_mapping_name": "healpix", "refinement_level": int(np.log2(nside))}
    values = healpix_cells(ids, nside, order == "nested")
    return xr.Dataset(
        {
            "f": ("n", values, {"grid_mapping": "crs"}),
            "crs": ((), 0, about | {"indexing_scheme": order}),
            "index": ("n", ids, {"standard_name": "healpix_index"}),
        }
    )


def as_icon(ids, nside=4, order="nested"):
    about = {"healpix_nside": nside, "healpix_order": order.removesuffix("ed")}
    values = healpix_cells(ids, nside, order == "nested")
    return xr.Dataset({"f": ("cell", values)}, {"cell": ids, "crs": ("crs", [0.0], about)})


@pytest.mark.parametrize("order", ["ring", "nested"])
@pytest.mark.parametrize("make", [as_xdggs, as_cf, as_icon])
def test_healpix_follows_its_ids_and_its_level(make, order):
    ds = make(np.random.default_rng(0).permutation(192), 4, order)
    coeffs = ds.sphere.to_coeffs(5)
    assert_allclose(coeffs.f, COEFFS, atol=1e-10)
    assert_allclose(coeffs.sphere.to_grid(ds).f, ds.f, atol=1e-10)
    assert_allclose(ds.sphere.smooth(0).sphere.to_coeffs(5).f, COEFFS, atol=1e-10)
    # A quarter of the globe has as many cells as a whole map of the level before.
    for ids, nside in ((np.arange(192), 8), (np.arange(192, 384), 8)):
        part = make(ids, nside, order)
        with pytest.raises(ValueError, match="whole globe"):
            part.sphere.to_coeffs()
        assert_allclose(COEFFS.sphere.to_grid(part), part.f, atol=1e-10)


def test_healpix_labels_that_do_not_locate_the_cells_are_refused():
    whole = as_cf(np.arange(192))
    assert_allclose(whole.drop_vars("index").rename(n="healpix_index").sphere.lmax, 8)
    for obj, message in (
        (whole.f, "lack its grid mapping 'crs'"),
        (whole.drop_vars("index").rename(n="cell").isel(cell=slice(48)), "stated nside=4"),
        (whole.assign(index=whole["index"].copy(data=np.arange(1, 193))), "0 to 191"),
        (whole.assign(f=whole.f.assign_attrs(ordering="RING")), "contradict"),
        (whole.assign(crs=whole.crs.assign_attrs(refinement_level=99)), "no HEALPix resolution"),
    ):
        with pytest.raises(ValueError, match=message):
            obj.sphere.to_coeffs()


@pytest.mark.parametrize("attrs", [{"GRIB_gridType": "sh"}, {"CDI_grid_type": "spectral"}])
def test_spectral_grib_is_refused_with_the_way_to_convert_it(attrs):
    array = xr.DataArray(np.zeros(12), dims="values", name="t", attrs=attrs)
    for obj in (array, array.to_dataset()):
        for call in (sx.Grid.of, lambda x: x.sphere.power_spectrum()):
            with pytest.raises(ValueError, match="spectral coefficients.*sp2gp"):
                call(obj)


def test_healpix_without_a_few_of_its_cells_is_not_whole():
    part = as_xdggs(np.delete(np.arange(192), 100), order="ring")
    assert_allclose(part.sphere.areas(), 4 * np.pi / 192)
    with pytest.raises(ValueError, match=r"no cells on 0.52% .* of latitude 0, longitude 281"):
        part.sphere.to_coeffs()
