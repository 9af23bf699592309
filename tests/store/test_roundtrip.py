"""What goes into a store comes back, through sphxr and through xarray alone."""

from unittest.mock import patch

import cftime
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr_support import assert_holds, chunk_files, files, heat, numbers

import sphxr as sx
from sphxr.core import limits
from sphxr.simulate.schemes.linear import LinearScheme
from sphxr.store.encoding import bounded_chunks


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run.zarr"


@pytest.mark.parametrize("chunks", [(3, 2), None])
def test_values_and_dtype(store, chunks):
    dtypes = ["f8", "f4", "c16", "c8", "i2", "bool", ">f4"]
    ds = xr.Dataset({dtype: numbers(dtype=dtype, chunks=chunks) for dtype in dtypes})
    before = ds.copy(deep=True)
    assert ds.sphere.to_zarr(store) is None
    for read in (sx.open_zarr, xr.open_zarr):
        back = read(store).compute()
        xr.testing.assert_identical(back.drop_attrs(deep=False), ds.compute())
        assert all(back[dtype].dtype == np.dtype(dtype).newbyteorder("=") for dtype in dtypes)
    xr.testing.assert_identical(ds, before)


def test_a_run_keeps_its_chunks_labels_and_recipe(store, no_compute):
    maps = heat().sphere.to_grid()
    maps.sphere.to_zarr(store)
    assert_holds(store, maps)
    with no_compute():
        back = sx.open_zarr(store)
    assert back["field"].chunks == maps.chunks
    assert back.chunksizes["time"] == maps.chunksizes["time"]
    assert back["noise_step"].chunks is None
    assert back["field"].attrs["seed"] == 2


def test_unnamed_arrays(tmp_path):
    lazy = xr.DataArray(da.ones((2, 3)), dims=("lat", "lon"))
    for name, array in [("field", lazy), ("coeffs", sx.zeros(3)), ("T", lazy.rename("T"))]:
        array.sphere.to_zarr(tmp_path / name)
        assert list(sx.open_zarr(tmp_path / name).data_vars) == [name]


def test_coefficients_are_compressed_and_maps_are_not(tmp_path):
    coeffs = sx.gaussian_field(sx.PowerLaw(3), lmax=63, samples=2, seed=0)
    maps = coeffs.sphere.to_grid()
    for name, array in (("coeffs", coeffs), ("field", maps)):
        array.sphere.to_zarr(tmp_path / name)
        assert_holds(tmp_path / name, array)
    size = {
        n: sum(p.stat().st_size for p in chunk_files(tmp_path / n, n)) for n in ("coeffs", "field")
    }
    assert size["coeffs"] < 0.6 * coeffs.nbytes
    assert size["field"] == maps.nbytes


@pytest.mark.parametrize("dtype", ["float32", "complex128", "uint8", ">i2", "int64"])
def test_chunks_at_the_edges_have_the_bytes_that_zarr_writes(store, dtype):
    field = xr.DataArray(np.arange(35).reshape(5, 7).astype(dtype), name="field").chunk(3)
    documents = {}
    for target in (store, zarr.storage.MemoryStore(documents)):
        field.sphere.to_zarr(target)
    keys = [key for key in documents if key.startswith("field/c/")]
    assert len(keys) == 6
    assert all((store / key).read_bytes() == documents[key].to_bytes() for key in keys)


def test_a_large_chunk_is_exactly_its_values(store):
    values = np.random.default_rng(0).normal(size=(301, 601))
    xr.DataArray(values, dims=("lat", "lon")).sphere.to_zarr(store)
    assert (store / "field/c/0/0").read_bytes() == values.astype("<f8").tobytes()


@st.composite
def cuts(draw, size):
    edges = sorted(draw(st.sets(st.integers(1, size - 1))))
    return tuple(np.diff([0, *edges, size]).tolist())


@settings(max_examples=12)
@given(cuts(7), cuts(4), st.permutations(["time", "sample", "lat", "lon"]))
def test_any_chunks_in_any_order(times, samples, order):
    field = numbers(chunks=(times, samples)).transpose(*order)
    memory = zarr.storage.MemoryStore()
    field.sphere.to_zarr(memory)
    np.testing.assert_array_equal(zarr.open_array(memory, path="field", mode="r")[...], field)


@given(st.lists(st.integers(0, 50_000), max_size=4), st.sampled_from([4, 8, 16]))
def test_chunks_of_numpy_data_are_bounded_and_not_tiny(shape, itemsize):
    size = np.prod(bounded_chunks(tuple(shape), itemsize), dtype=float) * itemsize
    assert size <= limits.BLOCK_BYTES
    assert size >= min(np.prod(shape, dtype=float) * itemsize, limits.BLOCK_BYTES / 8)


def test_large_numpy_and_file_backed_data_go_in_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr("sphxr.store.encoding.BLOCK_BYTES", 800)
    field = numbers(chunks=None)
    field.to_netcdf(tmp_path / "in.nc")
    with xr.open_dataarray(tmp_path / "in.nc") as in_file:
        for name, array in (("memory", field), ("file", in_file)):
            array.sphere.to_zarr(tmp_path / name)
            assert_holds(tmp_path / name, field)
            assert len(chunk_files(tmp_path / name)) == 4
        assert "values with dtype" in repr(in_file)  # so it was not loaded


TIMES = {
    "days": np.datetime64("2001-02-27") + np.arange(3) * np.timedelta64(1, "D"),
    "nanoseconds": np.datetime64("2001-01-01", "ns") + np.arange(3),
    "missing": np.array(["2001-01-01", "NaT", "1850-01-01"], "M8[ns]"),
    "hours": np.arange(3) * np.timedelta64(6, "h"),
    "fine durations": np.array([1, 20, 10**15], "m8[ns]"),
    "noleap": [cftime.DatetimeNoLeap(year, 2, 28, 6) for year in (1, 1850, 2100)],
    "360 days": [cftime.Datetime360Day(2000, 2, day) for day in (28, 29, 30)],
    "floats": [0.1, 0.2, 1e300],
}


@pytest.mark.parametrize("times", TIMES.values(), ids=TIMES)
def test_kinds_of_time(store, times):
    field = xr.DataArray([1, 2, 3], {"time": times}, name="field")
    field["scalar"] = field["time"].variable[2]
    field.sphere.to_zarr(store)
    assert_holds(store, field)
    back = sx.open_zarr(store)
    assert back["time"].dtype == back["scalar"].dtype == field["time"].dtype


@pytest.mark.parametrize(
    "time",
    [
        xr.Variable("time", np.array(["0001-01-01", "2500-01-01"], "M8[s]")),
        xr.Variable("time", [cftime.DatetimeGregorian(year, 1, 1) for year in (1990, 2000)]),
        xr.Variable("time", [cftime.DatetimeNoLeap(y, 1, 1, 0, 0, 0, 1) for y in (3000, 9000)]),
        xr.Variable("time", [0, 1], {"units": "months since 1979-01"}),
    ],
)
def test_times_that_xarray_would_read_as_another_kind(store, time):
    field = numbers(range(2)).assign_coords(time=time)
    field.sphere.to_zarr(store)
    back = sx.open_zarr(store)["field"]
    xr.testing.assert_identical(back, field)
    assert type(back["time"].values[0]) is type(time.values[0])


def test_a_dataset_with_everything(store, tmp_path):
    field = numbers()
    ds = xr.Dataset(
        {
            "T 2m": field,
            "mean": field.mean(("lat", "lon")),
            "all_nan": field * np.nan,
            "count": 3,
            "nothing": ("empty", np.zeros(0)),
            "note": ("sample", ["a", "", "é€", "long " * 9]),
            "when": ("time", da.from_array(np.arange(7).astype("M8[D]").astype("M8[ns]"), 2)),
        },
        coords={
            "height": 2.0,
            "area": (("lat", "lon"), da.ones((3, 4), chunks=2)),
            "component": ["position", "velocity"],
            "unused": ("other", [b"ab", b"\xff"]),
        },
        attrs={"title": 'a "run" ∂', "levels": [1, 2], "seed": 2**63 - 1},
    )
    ds.sphere.to_zarr(store)
    xr.testing.assert_identical(sx.open_zarr(store).compute(), ds.compute())
    for consolidated in (None, False):
        plain = xr.open_zarr(store, consolidated=consolidated).drop_vars("unused")
        xr.testing.assert_equal(plain.compute(), ds.drop_vars("unused").compute())
    xr.open_zarr(store)[["mean"]].to_netcdf(tmp_path / "copy.nc")


def test_numpy_attributes(store):
    field = numbers().assign_attrs(range=np.array([1.5, 2], "f4"), n=np.int16(3), code=b"x")
    field.sphere.to_zarr(store)
    attrs = sx.open_zarr(store)["field"].attrs
    assert (attrs["range"], attrs["n"], attrs["code"]) == ([1.5, 2], 3, "x")


def test_packing_and_chunks_of_an_input_are_not_inherited(store):
    field = numbers()
    field.encoding.update(scale_factor=100.0, dtype="int16", _FillValue=-1, chunks=(1, 1, 1, 1))
    field.sphere.to_zarr(store)
    assert_holds(store, field)


@pytest.mark.parametrize(("dtype", "fill"), [("f8", -999), ("f4", 1e20), ("i2", -999)])
def test_an_undecoded_fill_value_keeps_its_meaning(store, dtype, fill):
    raw = xr.DataArray(np.array([1, fill], dtype), dims="x", attrs={"_FillValue": fill})
    raw.sphere.to_zarr(store)
    np.testing.assert_array_equal(sx.open_zarr(store)["field"], [1, np.nan])


@pytest.mark.parametrize(("values", "fill"), [([1j], np.nan), ([1], np.nan), (["a"], "")])
def test_a_fill_value_that_xarray_could_not_read_is_left_out(store, values, fill):
    xr.DataArray(values, dims="x", attrs={"_FillValue": fill}).sphere.to_zarr(store)
    assert sx.open_zarr(store)["field"].values.tolist() == values


def test_masked_blocks_are_stored_as_nan(store):
    data = da.ma.masked_equal(da.from_array(np.array([1.0, -9.0])), -9)
    xr.DataArray(data, dims="x").sphere.to_zarr(store)
    np.testing.assert_array_equal(sx.open_zarr(store)["field"], [1, np.nan])


def test_numbers_with_units_of_time_stay_numbers(store):
    time = ("time", [0.5, 1.5], {"units": "months since 1979-01", "bounds": "edges"})
    ds = xr.Dataset(
        {"age": ("time", [0.1, 2], {"units": "days"}), "edges": (("time", "end"), np.eye(2))},
        {"time": time},
    )
    ds.sphere.to_zarr(store)
    xr.testing.assert_equal(sx.open_zarr(store).compute(), ds)


@pytest.mark.parametrize(
    "name", ["T2m.nc", "absolute.nc", "uwnd_mean.nc", "TREFHT.B06.57.atm.1890-1999ANN.nc"]
)
def test_real_files(data, store, name):
    with xr.open_dataset(data / name, decode_times=False) as ds:
        ds.sphere.to_zarr(store)
        xr.testing.assert_equal(sx.open_zarr(store).compute(), ds.compute())


def test_variables_that_share_tasks_compute_them_once(store):
    calls = []

    def source(block, block_id=None):
        calls.append(block_id)
        return block

    field = numbers()
    shared = field.copy(data=field.data.map_blocks(source, meta=field.data._meta, name="once"))
    ds = xr.Dataset({"a": shared + 1, "b": shared * 2, "c": shared, "d": shared})
    ds.sphere.to_zarr(store)
    assert len(calls) == field.data.npartitions
    xr.testing.assert_identical(sx.open_zarr(store).compute(), ds.compute())


def test_a_wave_is_advanced_once(store):
    wave = heat(equation=sx.Wave()).sphere.to_grid()
    with patch.object(
        LinearScheme, "advance", autospec=True, side_effect=LinearScheme.advance
    ) as spy:
        wave.sphere.to_zarr(store)
    assert spy.call_count == wave["position"].data.npartitions
    xr.testing.assert_identical(sx.open_zarr(store).compute(), wave.compute())


BAD = {
    "slash": (lambda f: f.rename("a/b"), ValueError, "rename"),
    "parent": (lambda f: f.rename(".."), ValueError, "rename"),
    "number": (lambda f: f.rename(3), TypeError, "must be text"),
    "space": (lambda f: f.assign_coords({"a b": 1}), ValueError, "rename"),
    "attribute": (lambda f: f.assign_attrs(model=object()), TypeError, "attribute 'model'"),
    "stacked": (lambda f: f.stack(z=("lat", "lon")), TypeError, "MultiIndex"),
    "zone": (
        lambda f: f.assign_coords(time=pd.date_range("2000", periods=7, tz="UTC")),
        TypeError,
        "time zone",
    ),
    "intervals": (lambda f: f.assign_coords(lat=pd.interval_range(0, 3)), TypeError, "'lat'"),
}


@pytest.mark.parametrize(("spoil", "error", "message"), BAD.values(), ids=BAD)
def test_what_cannot_be_stored_is_refused_before_anything_is_lost(store, spoil, error, message):
    numbers().sphere.to_zarr(store)
    before = files(store)
    with pytest.raises(error, match=message):
        spoil(numbers()).sphere.to_zarr(store, mode="w")
    assert files(store) == before


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"mode": "r+"}, ValueError, "mode must be one of"),
        ({"mode": "w", "append_dim": "time"}, ValueError, "starts one"),
        ({"append_dim": "level"}, ValueError, "not among the dims"),
        ({"append_dim": 0}, TypeError, "dim's name"),
        ({"progress": "no"}, TypeError, "True or False"),
        ({"group": 1}, TypeError, "group must be"),
        ({"zarr_format": 1}, ValueError, "2 or 3"),
        ({"encoding": {"T": {}}}, ValueError, "encoding must map"),
        ({"encoding": {"field": {"zlib": True}}}, ValueError, "zlib"),
        ({"storage_options": {"anon": True}}, ValueError, "for a URL"),
        ({"store": None}, TypeError, "store must be"),
        ({"store": ""}, ValueError, "empty"),
    ],
)
def test_bad_arguments(store, options, error, message):
    with pytest.raises(error, match=message):
        numbers().sphere.to_zarr(**{"store": store, **options})
    assert not store.exists()


def test_a_block_of_the_wrong_shape_is_an_error(store):
    field = numbers()
    wrong = field.copy(data=field.data.map_blocks(lambda b: b[:1], meta=field.data._meta))
    with pytest.raises(ValueError, match="declares"):
        wrong.sphere.to_zarr(store)
