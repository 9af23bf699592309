"""Real files give their known values, and results carry only metadata that is true."""

import numpy as np
import pytest
import xarray as xr
from harmonic_oracles import random_coeffs, series
from numpy.testing import assert_allclose

import sphxr as sx
from sphxr.grids.grid import labelled_mesh

GLOBAL = {
    "T2m.nc": ("T", "gaussian", 93),
    "t_in_Celsius_1.nc": ("tC", "gaussian", 95),
    "TREFHT.B06.57.atm.1890-1999ANN.nc": ("TREFHT", "gaussian", 63),
    "ice5g_21k_1deg.nc": ("Topo", "regular", 179),
    "sstdata_netcdf.nc": ("sst", "regular", 89),
    "absolute.nc": ("tem", "regular", 35),
    "uwnd_mean.nc": ("uwnd", "regular", 71),
}


def load(path, **options):
    return xr.load_dataset(path, decode_timedelta=False, **options).isel(
        time=slice(2), missing_dims="ignore"
    )


def assert_saves(result, folder):
    result.to_netcdf(folder / "result.nc")
    result.to_zarr(folder / "result.zarr", mode="w", consolidated=False)
    options = {"decode_coords": "all", "decode_timedelta": False}  # warns of dangling bounds
    for back in (
        xr.load_dataset(folder / "result.nc", **options),
        xr.open_zarr(folder / "result.zarr", consolidated=False, **options),
    ):
        for name in result.variables:
            np.testing.assert_array_equal(back[name], result[name])


def test_known_values_of_t2m(data):
    field = load(data / "T2m.nc")["T"].isel(time=0)
    assert_allclose(field.sphere.global_mean(), 285.44146, rtol=2e-7)
    for engine in ("ducc", "pyshtools"):
        coeffs = field.sphere.to_coeffs(engine=engine)
        found = [coeffs.loc[l, m] for l, m in [(1, 0), (2, 0), (1, 1), (1, -1)]]
        assert_allclose(found, [-19.95406, -49.94527, -1.595257, -2.872564], rtol=3e-7)
    assert 2 < abs(field.sphere.truncate(93) - field).max() < 3.5


@pytest.mark.parametrize("file", GLOBAL)
def test_global_files(data, file, tmp_path):
    name, kind, lmax = GLOBAL[file]
    ds = load(data / file)
    before = ds.copy(deep=True)
    grid = sx.Grid.of(ds)
    assert (labelled_mesh(grid).kind, grid.lmax, ds.sphere.lmax) == (kind, lmax, lmax)

    lat, lon = labelled_mesh(grid).points()
    coeffs = random_coeffs(5)
    assert_allclose(coeffs.sphere.to_grid(ds), series(coeffs, lat[:, :1], lon[:1]), atol=1e-5)
    weights = np.cos(np.deg2rad(lat))
    mean = (ds[name].values * weights).sum((-2, -1)) / weights.sum()
    assert_allclose(ds.sphere.global_mean()[name], mean, atol=2e-3 * float(ds[name].std()))

    projected = ds.sphere.truncate(lmax)
    assert projected[name].dims == ds[name].dims and set(projected.variables) == set(ds.variables)
    assert projected[name].units == ds[name].units
    residual = projected[name] - ds[name]
    assert residual.std() < 0.1 * ds[name].std()
    assert residual.to_dataset().assign_coords(projected.coords).sphere.norm()[name].max() < (
        1e-5 * ds[name].std()
    )
    for coord in ds.coords:
        xr.testing.assert_identical(projected[coord].variable, ds[coord].variable)
    assert_saves(projected, tmp_path)
    assert_saves(ds.sphere.to_coeffs().sphere.to_grid(sx.Grid.regular(30)), tmp_path)
    xr.testing.assert_identical(ds, before)


def test_a_regional_file_is_only_a_template(data, tmp_path):
    ds = load(data / "era5_1995-07-14T12.nc")
    with pytest.raises(ValueError, match="regional.*latitudes 24 to 50, longitudes -125 to -66"):
        ds.t2m.sphere.to_coeffs()
    coeffs = random_coeffs(10)
    field = coeffs.sphere.to_grid(ds.t2m)
    assert field.dims == ds.t2m.dims and "time" not in field.coords
    expected = series(coeffs, ds.latitude.values[:, None], ds.longitude.values[None])
    assert_allclose(field, expected, atol=1e-11)
    assert_saves(field.to_dataset(name="field"), tmp_path)


@pytest.mark.parametrize("decode", [True, False])
def test_packing_and_ranges_are_not_inherited(data, tmp_path, decode):
    field = load(data / "absolute.nc", mask_and_scale=decode).tem
    result = field.sphere.filter(lambda l: 100)
    assert abs(result).max() > 327.67  # the most that the file's packing holds
    assert set(result.attrs) == {"long_name", "units"} and result.encoding == {}
    assert_allclose(result, 100 * load(data / "absolute.nc").tem.sphere.truncate(35), atol=1e-9)
    assert_saves(result.to_dataset(), tmp_path)


def test_undecoded_gaps_are_missing():
    field = (100 * random_coeffs(3).sphere.to_grid()).astype("int16")
    field[0, :2] = -9999
    field.attrs = {"_FillValue": np.int16(-9999), "scale_factor": 0.5, "add_offset": 3.0}
    decoded = xr.decode_cf(field.to_dataset(name="f")).f
    for source in (field, field.chunk()):
        assert_allclose(*(x.sphere.smooth(9, missing="fill") for x in (source, decoded)))


@pytest.mark.parametrize("decode_coords", [True, "all"])
def test_bounds_stay_only_with_their_grid(data, tmp_path, decode_coords):
    ds = load(data / "uwnd_mean.nc", decode_coords=decode_coords)
    assert "latitude_bnds" in ds.sphere.smooth(5).variables
    assert set(ds.sphere.to_coeffs().variables) == {"uwnd", "time", "l", "m", "air_pressure"}
    assert_saves(ds.sphere.smooth(5), tmp_path)
    assert_saves(ds.uwnd.sphere.smooth(5).to_dataset(), tmp_path)
    assert_saves(random_coeffs(2).sphere.to_grid(ds).to_dataset(name="field"), tmp_path)


def test_results_from_a_chunked_store_save_again(tmp_path):
    field = random_coeffs(5, time=6).sphere.to_grid(sx.Grid.healpix(4)).rename("f")
    field = field.assign_coords(area=("cell", np.ones(192)), step=("time", np.arange(6)))
    field.chunk(cell=50, time=4).to_zarr(tmp_path / "in.zarr", consolidated=False)
    ds = xr.open_zarr(tmp_path / "in.zarr", consolidated=False).isel(time=slice(1, None))
    ds = ds.chunk(time=2)
    assert "area" in ds.sphere.smooth(5).coords
    for result in (ds.sphere.smooth(5), ds.sphere.to_coeffs(), ds.sphere.power_spectrum()):
        assert_saves(result, tmp_path)


def test_names_and_units_follow_where_they_stay_true():
    field = random_coeffs(3).sphere.to_grid().rename("u")
    field.attrs = {"units": "m/s", "long_name": "wind", "standard_name": "wind_speed", "seed": 1}
    for result in (field.sphere.to_coeffs(), field.sphere.smooth(3), field.sphere.global_mean()):
        assert (result.name, result.attrs) == ("u", field.attrs)
        result.attrs["units"] = "changed"
    assert field.sphere.laplacian().attrs == {"long_name": "Laplacian of wind", "seed": 1}
    assert field.sphere.norm().attrs == {"long_name": "L2 norm of wind", "units": "m/s", "seed": 1}
    assert field.sphere.power_spectrum().units == "(m/s)^2"
    assert field.sphere.cross_spectrum(field.assign_attrs(units="K")).units == "(m/s) K"
    assert "units" not in field.sphere.cross_spectrum(field.drop_attrs()).attrs


def test_a_dataset_without_fields_or_with_clashing_results_is_refused():
    with pytest.raises(ValueError, match="none of the variables"):
        xr.Dataset({"co2": ("time", [1.0])}).sphere.smooth(1)
    fine = random_coeffs(5).sphere.to_grid().rename(lat="y", lon="x")
    ds = xr.Dataset({"coarse": random_coeffs(3).sphere.to_grid(), "fine": fine})
    with pytest.raises(ValueError, match="one lmax"):
        ds.sphere.to_coeffs()
    with pytest.raises(ValueError, match="differ in lmax"):
        _ = ds.sphere.lmax
    assert ds.sphere.to_coeffs(3).sizes == {"l": 4, "m": 7}


def test_variables_along_one_axis_stay_while_their_labels_hold(data):
    ds = load(data / "T2m.nc")
    coeffs = ds.sphere.to_coeffs()
    xr.testing.assert_identical(coeffs.gwgt, ds.gwgt)
    assert "gwgt" in coeffs.sphere.to_grid(ds)
    assert "gwgt" not in coeffs.sphere.to_grid(sx.Grid.regular(10))
    assert "gwgt" not in ds.sphere.at(0, 0)
    coeffs["power"] = coeffs["T"].sphere.power_spectrum()
    xr.testing.assert_identical(coeffs.sphere.truncate(3).power, coeffs.power.sel(l=slice(3)))
    xr.testing.assert_identical(coeffs.sphere.to_grid().power, coeffs.power)
