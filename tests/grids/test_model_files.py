"""What models' files hold besides plain positions: gaps in them, UGRID, ranges and unique ids."""

import matplotlib.pyplot as plt
import model_meshes as meshes
import numpy as np
import pytest
import xarray as xr
from ducc0.healpix import Healpix_Base
from harmonic_oracles import field_on, longitudes, random_coeffs, series
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import ConvexHull

import sphxr as sx

COEFFS = random_coeffs(2)
LAT = np.arange(-85.0, 90, 10)


def ocean(fill=np.nan, **attrs):
    """Return a displaced-pole field without positions on a block of land, and the whole one."""
    whole = meshes.field_at(COEFFS, *meshes.tilted(np.arange(-87, 90, 6), longitudes(60)))
    sea = xr.ones_like(whole, bool).drop_vars(["lat", "lon"])
    sea[12:20, 10:22] = False
    coords = {k: whole[k].where(sea, fill).assign_attrs(attrs).variable for k in ("lat", "lon")}
    return whole.where(sea).assign_coords(coords), whole


@pytest.mark.parametrize(
    ("fill", "attrs"),
    [(np.nan, {}), (9.96921e36, {}), (1e20, {}), (-999.0, {}), (-1.0, {"_FillValue": -1.0})],
)
def test_cells_without_a_position_are_gaps(fill, attrs):
    field, whole = ocean(fill, **attrs)
    sea = field.notnull().values
    areas = whole.sphere.areas().values * sea
    assert_allclose(field.sphere.areas(), areas, rtol=0.1)
    expected = np.average(whole, weights=areas)
    assert_allclose(field.sphere.global_mean(missing="skip"), expected, atol=1e-3)
    assert_allclose(COEFFS.sphere.to_grid(field), field, atol=1e-9)
    with pytest.raises(ValueError, match="has no cells on .*missing='skip'"):
        field.sphere.to_coeffs()


def test_other_features_take_cells_without_a_position():
    field, _ = ocean()
    back = field.chunk().sphere.smooth(0, missing="fill")
    assert_allclose(back, field, atol=0.02 * float(field.max() - field.min()))
    assert sx.gaussian_field(sx.PowerLaw(3), 5, grid=field).isnull().sum() == 96
    spectrum = field.sphere.power_spectrum(missing="skip", bins=[1, 5, 9])
    assert abs(spectrum[1]) < 0.05 * spectrum[0]
    observed = xr.DataArray([1.0, 2.0], {"lat": ("s", [0, 40]), "lon": ("s", [0, 90])}, "s")
    kriged = observed.sphere.krige(sx.Matern(1.5, 0.5), field)
    assert_array_equal(kriged["mean"].isnull(), field.isnull())
    assert_array_equal(kriged["std"].isnull(), field.isnull())
    image = field.sphere.plot(coastlines=False, size=1)
    image.figure.canvas.draw()
    assert_allclose(image.get_clim(), np.array([-1, 1]) * abs(field).max().item())
    plt.close(image.figure)


def test_bounds_of_cells_without_a_position():
    lat, lon = np.meshgrid(LAT, longitudes(36), indexing="ij")
    lat[3, 4] = lon[3, 4] = np.nan
    dims = "y", "x", "two"
    edges = {f"{k}_bnds": (dims, x[..., None] + [-5, 5]) for k, x in (("lat", lat), ("lon", lon))}
    ds = xr.Dataset(edges, {"lat": (dims[:2], lat), "lon": (dims[:2], lon)})
    expected = np.deg2rad(10) * 2 * np.sin(np.deg2rad(5)) * np.cos(np.deg2rad(lat))
    assert_allclose(ds.sphere.areas(), np.nan_to_num(expected))


@pytest.mark.parametrize("columns", [[7], [0, 35]])
def test_a_global_grid_that_lacks_columns_is_partial(columns):
    whole = field_on(COEFFS, LAT, longitudes(36))
    field = whole.drop_isel(lon=columns)
    masked = field.reindex_like(whole)
    assert_allclose(*(x.sphere.global_mean(missing="skip") for x in (field, masked)))
    assert_allclose(field.sphere.to_coeffs(2, missing="fill"), COEFFS, atol=0.02)
    with pytest.raises(ValueError, match="no cells on .* of latitude 0, longitude (70|355),"):
        field.sphere.to_coeffs()


def ugrid(count=200, south=-90):
    """Return triangles north of a latitude, padded to four corners and counted from 1."""
    lat, lon = meshes.spiral(count)
    nodes = np.transpose(meshes.vectors(lat, lon))
    faces = ConvexHull(nodes).simplices
    faces = faces[(lat[faces] > south).all(axis=1)]
    table = np.pad(faces + 1, [(0, 0), (0, 1)], constant_values=-9)
    mesh = {"cf_role": "mesh_topology", "node_coordinates": "x y", "face_dimension": "face"}
    values = series(COEFFS, *meshes.degrees(*nodes[faces].sum(axis=1).T))
    return xr.Dataset(
        {
            "mesh": ((), 0, mesh | {"face_node_connectivity": "corners"}),
            "x": ("node", lon, {"units": "degrees_east"}),
            "y": ("node", lat, {"units": "degrees_north"}),
            "corners": (("four", "face"), table.T, {"start_index": 1, "_FillValue": -9}),
            "h": ("face", values, {"mesh": "mesh", "location": "face"}),
        }
    )


@pytest.mark.parametrize("decode", [xr.decode_cf, lambda ds: ds])
def test_ugrid_faces_give_positions_and_their_table_is_no_field(decode):
    ds = decode(ugrid())
    assert_allclose(ds.sphere.to_coeffs(2).h, COEFFS, atol=1e-8)
    smooth = ds.sphere.smooth(20)
    assert_array_equal(smooth.corners, ds.corners)
    assert smooth.h.attrs == ds.h.attrs and smooth.mesh.attrs == ds.mesh.attrs
    regular = ds.sphere.to_grid(sx.Grid.regular(30))
    assert list(regular) == ["h"] and not regular.h.attrs


def test_ugrid_faces_give_areas_to_themselves_and_to_their_nodes():
    ds = ugrid(south=0)
    corners = np.transpose(meshes.vectors(ds.y, ds.x))[ds.corners[:3].values - 1]
    # Girard's theorem: the area is the excess of the angles.
    sides = np.cross(corners, np.roll(corners, 1, axis=0))
    sides /= np.linalg.norm(sides, axis=-1, keepdims=True)
    expected = np.arccos(-(sides * np.roll(sides, 1, axis=0)).sum(axis=-1)).sum(axis=0) - np.pi
    assert_allclose(ds.sphere.areas(), expected)
    on_nodes = ds.assign(depth=ds.x**0).sphere.areas()
    assert on_nodes.dims == ("node",)
    assert_allclose(on_nodes[0], expected[(ds.corners == 1).any("four")].sum() / 3)
    assert_allclose(on_nodes.sum(), expected.sum())


def test_a_real_ocean_mesh_has_the_area_of_its_faces(data):
    ds = xr.load_dataset(data / "fesom.mesh.diag.nc")
    assert_allclose(ds.sphere.areas().sum(), 8.37, rtol=0.02)


def test_names_of_uxarray_and_tables_of_mpas():
    lat, lon = meshes.spiral(300)
    columns = {"face_lat": lat, "face_lon": lon, "f": series(COEFFS, lat, lon)}
    ds = xr.Dataset({k: ("n", v) for k, v in (columns | {"indexToCellID": range(300)}).items()})
    assert_allclose(ds.sphere.to_coeffs(2).f, COEFFS, atol=1e-8)
    assert_array_equal(ds.sphere.smooth(30).indexToCellID, range(300))


def test_a_place_that_is_no_mesh_location_stays():
    field = field_on(COEFFS, LAT, longitudes(36)).assign_attrs(location="edge")
    assert field.sphere.to_grid().attrs == field.attrs


@pytest.mark.parametrize(
    ("attrs", "packing"),
    [
        ({"valid_range": [150.0, 350.0]}, {}),
        ({"valid_min": 150.0}, {}),
        ({"valid_range": np.int16([-500, 1500])}, {"scale_factor": 0.1, "add_offset": 200.0}),
    ],
)
@pytest.mark.parametrize("options", [{}, {"chunks": {}}, {"mask_and_scale": False}])
def test_values_outside_the_valid_range_warn(tmp_path, attrs, packing, options):
    clean = (280 + field_on(COEFFS, LAT, longitudes(36))).assign_attrs(attrs)
    marked = clean.where(clean.lon > 20, clean.lon)
    encoding = packing and packing | {"dtype": "int16", "_FillValue": -32767}
    ds = xr.Dataset({"clean": clean, "marked": marked})
    ds.to_netcdf(tmp_path / "t.nc", encoding=dict.fromkeys(ds, encoding))
    with xr.open_dataset(tmp_path / "t.nc", **options) as ds:
        with pytest.warns(sx.SphxrWarning, match="such as 0, lie outside .* range of 150 to"):
            ds.marked.sphere.global_mean(missing="skip").compute()
        ds.clean.sphere.global_mean().compute()
    # Arithmetic leaves the range behind.
    (clean - 130).assign_attrs(attrs).sphere.to_coeffs()


def unique_ids(scheme, levels, pixels):
    ids = pixels + 4 ** (levels + 1) if scheme == "nuniq" else (2 * pixels + 1) * 4 ** (29 - levels)
    places = [
        Healpix_Base(2**k, "NEST").pix2ang(np.array([i]))[0] for k, i in np.c_[levels, pixels]
    ]
    theta, phi = np.rad2deg(places).T
    crs = (), 0, {"grid_mapping_name": "healpix", "indexing_scheme": scheme}
    labels = {"id": ("id", ids, {"standard_name": "healpix_index"})}
    return xr.Dataset({"f": ("id", series(COEFFS, 90 - theta, phi)), "crs": crs}, labels)


@pytest.mark.parametrize("scheme", ["nuniq", "zuniq"])
def test_healpix_ids_that_hold_their_level(scheme):
    ds = unique_ids(scheme, np.full(192, 2), np.arange(192)[::-1])
    assert repr(sx.Grid.of(ds)) == "<Grid healpix (id: 192), lmax 8>"
    assert_allclose(ds.sphere.to_coeffs(2).f, COEFFS, atol=1e-8)
    levels = np.repeat([2, 3], [150, 168])
    mixed = unique_ids(scheme, levels, np.r_[:150, 600:768])
    assert_allclose(mixed.sphere.areas(), np.pi / 3 / 4.0**levels)
    assert_allclose(mixed.sphere.to_coeffs(2).f, COEFFS, atol=1e-8)
    with pytest.raises(ValueError, match=f"0 is no id of a HEALPix cell in the scheme '{scheme}'"):
        ds.assign_coords(id=ds.id.copy(data=np.arange(192))).sphere.global_mean()


@pytest.mark.parametrize("times", [1, [1, 2]])
def test_a_field_without_time_evolves_beside_a_series(times):
    field = field_on(COEFFS, LAT, longitudes(36))
    ds = xr.Dataset({"f": field, "index": ("time", np.ones(5))}, {"time": np.arange(5)})
    run = ds.sphere.evolve(sx.Heat(), times)
    assert list(run) == ["f"]
    xr.testing.assert_allclose(run.f, field.sphere.evolve(sx.Heat(), times))
