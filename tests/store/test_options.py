"""Groups, encodings and Zarr's format 2, each with resume and append."""

import numpy as np
import pytest
import xarray as xr
import zarr
from zarr.codecs import ZstdCodec
from zarr_support import chunk_files, crash_states, files, interrupt, numbers, watched

import sphxr as sx

PACKED = {"dtype": "int16", "scale_factor": 0.5, "add_offset": 9000.0, "_FillValue": -32768}
OPTIONS = {
    "group": {"group": "/runs/warm/"},
    "format 2": {"zarr_format": 2, "group": "a"},
    "packed": {"encoding": {"field": PACKED | {"compressors": ZstdCodec(level=1)}}},
    "shards": {"encoding": {"field": {"chunks": (1, 1, 3, 4), "shards": (4, 4, 3, 4)}}},
}


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_a_store_is_resumed_and_extended_and_equals_xarrays(tmp_path, options):
    store, watch, group = tmp_path / "run.zarr", tmp_path / "watch", options.get("group")
    field, more = watched(numbers(), watch), watched(numbers(range(7, 18)), watch)
    interrupt(field, store, watch, **options)
    assert xr.open_zarr(store, group=group)["field"][-1].isnull().all()
    field.sphere.to_zarr(store, mode="resume", **options)
    interrupt(more, store, watch, at=3, append_dim="time", **options)
    assert xr.open_zarr(store, group=group).sizes["time"] == 7
    more.sphere.to_zarr(store, append_dim="time", group=group)

    numbers(range(18), chunks=None).to_zarr(tmp_path / "plain", consolidated=False, **options)
    expected = xr.open_zarr(tmp_path / "plain", group=group, consolidated=False)["field"].load()
    for read in (sx.open_zarr, xr.open_zarr):
        back = read(store, group=group)["field"]
        xr.testing.assert_identical(back, expected)
    for key in options.get("encoding", {}).get("field", ()):
        assert back.encoding[key] == expected.encoding[key]
    assert (store / ".zgroup").exists() == ("zarr_format" in options)


def test_groups_form_a_tree_and_leave_each_other_alone(tmp_path):
    for k, group in enumerate(["runs/a", "runs/b", None]):
        numbers([k]).sphere.to_zarr(tmp_path, group=group)
    (sx.open_zarr(tmp_path, group="runs/b") + 1).sphere.to_zarr(tmp_path, group="runs/a", mode="w")
    numbers([3]).sphere.to_zarr(tmp_path, group="runs/b", append_dim="time")
    before = files(tmp_path)
    for group, mode, message in [
        ("runs/a", "w-", "already exists"),
        ("runs", "w", "still being read"),
        ("runs/a/field/x", "w", "single Zarr array"),
        ("runs/..", "w", "cannot be a name"),
    ]:
        with pytest.raises(ValueError, match=message):
            sx.open_zarr(tmp_path, group="runs/b").sphere.to_zarr(tmp_path, group=group, mode=mode)
    with pytest.raises(ValueError, match="group named 'runs'"):
        numbers([2]).rename("runs").sphere.to_zarr(tmp_path, mode="a")
    with pytest.raises(ValueError, match="format 3"):
        numbers().sphere.to_zarr(tmp_path, group="c", zarr_format=2)
    assert files(tmp_path) == before
    xr.testing.assert_identical(sx.open_zarr(tmp_path)["field"], numbers([2]))
    runs = xr.open_datatree(tmp_path, engine="zarr", group="runs")
    xr.testing.assert_equal(runs["a/field"], numbers([1]) + 1)
    xr.testing.assert_equal(runs["b/field"], numbers([1, 3]))


@pytest.mark.filterwarnings("ignore:Object at .*partial is not recognized")
def test_a_kill_at_any_moment_in_a_group_of_format_2(tmp_path):
    path, options = tmp_path / "run.zarr", {"group": "a", "zarr_format": 2}
    field = xr.DataArray([1.0, 2.0], dims="x", name="field").chunk(1)
    with crash_states(path, tmp_path) as states:
        field.sphere.to_zarr(path, **options)
    assert len(states) > 10
    for state in states:
        errors = ValueError, FileNotFoundError, KeyError  # for a moment, the group is empty
        with pytest.raises(errors, match="unfinished|no Zarr store|No variable"):
            sx.open_zarr(state, group="a")["field"]
        field.sphere.to_zarr(state, mode="resume", **options)
        assert files(state / "a") == files(path / "a")
        xr.testing.assert_identical(xr.open_zarr(state, group="a")["field"], field)


@pytest.mark.parametrize(("mode", "groups"), [("w", []), ("w-", ["child"])])
def test_a_resumed_start_deletes_groups_only_if_asked_to(tmp_path, monkeypatch, mode, groups):
    field = xr.DataArray([1.0], dims="x")
    field.sphere.to_zarr(tmp_path, group="child")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("sphxr.store.group.Group.clear", lambda *_: 1 / 0)
        field.sphere.to_zarr(tmp_path, mode=mode)
    field.sphere.to_zarr(tmp_path, mode="resume")
    assert list(xr.open_datatree(tmp_path, engine="zarr").children) == groups


def test_format_2_holds_complex_tables_times_and_text(tmp_path):
    table = numbers(range(3), dtype="c8").rename(lat="l", lon="m")
    table = table.assign_coords(time=np.arange(3).astype("M8[s]"), sample=list("abcd"))
    numbers().sphere.to_zarr(tmp_path)
    table[:2].sphere.to_zarr(tmp_path, mode="w", zarr_format=2)
    table[2:].sphere.to_zarr(tmp_path, append_dim="time")
    xr.testing.assert_identical(sx.open_zarr(tmp_path)["field"], table)
    assert not list(tmp_path.rglob("zarr.json"))


@pytest.mark.parametrize("chunks", [(3, 2), None])
def test_values_that_packing_would_wrap_around_are_refused(tmp_path, chunks):
    numbers().sphere.to_zarr(tmp_path, encoding={"field": PACKED})
    with pytest.raises(ValueError, match="int16 holds -7384.25 to 25383.8"):
        numbers([26], chunks=chunks).sphere.to_zarr(tmp_path, append_dim="time")
    np.testing.assert_allclose(sx.open_zarr(tmp_path)["field"], numbers(), atol=0.25)


@pytest.mark.parametrize("mark", ["_FillValue", "missing_value"])
def test_packing_makes_no_gaps(tmp_path, mark):
    packing = {"encoding": {"field": {"dtype": "int16", "scale_factor": 0.01, mark: -999}}}
    with pytest.raises(ValueError, match="-9.992, which its encoding would turn into -999"):
        xr.DataArray([-10.5, -9.992], dims="x").sphere.to_zarr(tmp_path, **packing)
    fits = xr.DataArray([-10.0, np.nan, -9.98], dims="x")
    fits.sphere.to_zarr(tmp_path, **packing)
    xr.testing.assert_allclose(sx.open_zarr(tmp_path)["field"], fits)


def test_links_between_variables_are_kept(tmp_path):
    links = {"cell_measures": "area: cells", "formula_terms": "sigma: x ps: ps"}
    ds = xr.Dataset({name: ("x", [1.0]) for name in ("t", "cells", "ps", "x")})
    ds["t"].attrs = links
    xr.decode_cf(ds, decode_coords="all").sphere.to_zarr(tmp_path)
    assert links.items() <= sx.open_zarr(tmp_path)["t"].attrs.items()


def test_another_encoding_is_refused(tmp_path):
    numbers().sphere.to_zarr(tmp_path, encoding={"field": PACKED})
    other = {"encoding": {"field": PACKED | {"scale_factor": 1.0}}}
    with pytest.raises(ValueError, match="scale_factor 0.5 in the store, but 1.0"):
        numbers().sphere.to_zarr(tmp_path, mode="resume", **other)
    with pytest.raises(ValueError, match="scale_factor 0.5 in the store, but 1.0"):
        numbers([8]).sphere.to_zarr(tmp_path, append_dim="time", **other)


def test_times_in_the_users_units(tmp_path):
    def at(hours):
        return numbers([0]).assign_coords(time=np.array([hours], "M8[h]").astype("M8[s]"))

    at(24).sphere.to_zarr(tmp_path, encoding={"time": {"units": "days since 1970-01-01"}})
    at(72).sphere.to_zarr(tmp_path, append_dim="time")
    with pytest.raises(ValueError, match="the units 'days since"):
        at(73).sphere.to_zarr(tmp_path, append_dim="time")
    assert zarr.open_array(tmp_path / "time")[:].tolist() == [1, 3]


def test_a_lossy_codec_and_a_short_chunk_do_not_stop_a_resume(tmp_path):
    from numcodecs import BitRound, Zstd

    encoding = {"field": {"filters": [BitRound(4)], "compressors": [Zstd(1)]}}
    numbers().sphere.to_zarr(tmp_path, encoding=encoding, zarr_format=2)
    before, short = files(tmp_path), tmp_path / "field/0.0.0.0"
    short.write_bytes(short.read_bytes()[:-1])
    numbers().sphere.to_zarr(tmp_path, mode="resume", encoding=encoding)
    assert files(tmp_path) == before


def test_a_short_shard_is_written_again(tmp_path):
    numbers().sphere.to_zarr(tmp_path, **OPTIONS["shards"])
    short = max(chunk_files(tmp_path))
    short.write_bytes(short.read_bytes()[:-9])
    numbers().sphere.to_zarr(tmp_path, mode="resume", **OPTIONS["shards"])
    xr.testing.assert_identical(sx.open_zarr(tmp_path)["field"], numbers())
