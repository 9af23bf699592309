"""examples/quickstart.py, from a spectrum and from a user's file."""

import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import sphxr as sx

SCRIPT = Path(__file__).parents[2] / "examples" / "quickstart.py"


@pytest.fixture
def quickstart(tmp_path, monkeypatch):
    """Run the script in an empty folder, check its picture and return its store."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", [SCRIPT.name, *map(str, arguments)])
        runpy.run_path(str(SCRIPT), run_name="__main__")
        assert plt.imread("output/quickstart.png")[..., :3].std() > 0.1
        return sx.open_zarr("output/quickstart.zarr")

    monkeypatch.chdir(tmp_path)
    yield run
    plt.close("all")


@pytest.fixture
def own_file(tmp_path):
    coords = {
        "level": [850, 500],
        "latitude": np.arange(90, -91, -10),
        "lon": np.arange(0, 360, 10),
    }
    field = xr.DataArray(np.zeros((2, 19, 36)), coords)
    field = field + 300 - 40 * np.sin(np.radians(field.latitude)) ** 2
    field.assign_attrs(units="K").to_dataset(name="t").to_netcdf(tmp_path / "own.nc")
    return tmp_path / "own.nc"


def test_without_a_file(quickstart):
    maps = quickstart()["field"]
    assert maps.dims == ("time", "sample", "lat", "lon")
    assert 0.1 < maps.isel(time=-1).std() < 1
    assert sum(path.stat().st_size for path in Path("output").rglob("*")) < 15e6


def test_with_a_file_and_over_an_earlier_run(quickstart, own_file):
    first = quickstart(own_file)["t"].compute()
    assert first.dims == ("time", "sample", "latitude", "lon")
    assert first.attrs["units"] == "K"
    np.testing.assert_allclose(first.sphere.global_mean(), 300 - 40 / 3, atol=1)
    xr.testing.assert_identical(quickstart(own_file, "t")["t"], first)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["T2m.nc", "sstdata_netcdf.nc"])
def test_with_a_real_file(quickstart, data, name):
    ((variable, maps),) = quickstart(data / name).data_vars.items()
    with xr.open_dataset(data / name) as source:
        assert maps.shape[-2:] == source[variable].shape[-2:]
        assert abs(maps.mean() - source[variable][0].mean()) < 1


def test_mistakes_end_in_one_line(quickstart, own_file):
    with pytest.raises(SystemExit, match=r"no field 'q'; choose from \['t'\]"):
        quickstart(own_file, "q")
    with pytest.raises(SystemExit, match="error: .*absent.nc"):
        quickstart("absent.nc")


def test_the_labels_of_a_real_grib_file(quickstart, data, own_file):
    pytest.importorskip("cfgrib")
    with xr.open_dataset(data / "O32_global.grib1", engine="cfgrib", indexpath="") as real:
        labels = real.drop_dims("values").load().coords
    xr.load_dataset(own_file).assign_coords(labels).to_netcdf("labelled.nc")
    stored = quickstart("labelled.nc")
    np.testing.assert_array_equal(stored.time, xr.date_range("2024-03-24T12", periods=10))


def test_a_forecast_in_grib(quickstart):
    eccodes = pytest.importorskip("eccodes")
    pytest.importorskip("cfgrib")
    message = eccodes.codes_grib_new_from_samples("regular_gg_sfc_grib1")
    eccodes.codes_set_key_vals(message, {"dataDate": 20061004, "dataTime": 1200, "step": 72})
    size = eccodes.codes_get_size(message, "values")
    eccodes.codes_set_values(message, 280 + 20 * np.sin(np.linspace(0, np.pi, size)))
    Path("forecast.grib").write_bytes(eccodes.codes_get_message(message))
    eccodes.codes_release(message)

    stored = quickstart("forecast.grib")
    np.testing.assert_array_equal(stored.time, xr.date_range("2006-10-08T12", periods=10))
    assert not {"step", "valid_time"} & set(stored.variables)
