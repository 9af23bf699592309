"""A lost or short chunk is named, and never read as other values."""

import os

import numpy as np
import pytest
import xarray as xr
import zarr
from zarr.codecs import ZstdCodec
from zarr_support import files, numbers, stored_numbers

import sphxr as sx

KINDS = {
    "raw": ({}, "field/c/1/0/0/0"),
    "blosc": ({}, "field/c/1/0/0/0"),
    "zstd": ({"encoding": {"field": {"compressors": ZstdCodec()}}}, "field/c/1/0/0/0"),
    "shards": ({"encoding": {"field": {"shards": (3, 4, 3, 4)}}}, "field/c/1/0/0/0"),
    "format 2": ({"zarr_format": 2, "group": "a"}, "a/field/1.0.0.0"),
    "labels": ({}, "time/c/0"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_damage_is_named(tmp_path, kind):
    (options, key), field = KINDS[kind], numbers()
    field = field.rename(lat="l", lon="m") if kind == "blosc" else field
    field.sphere.to_zarr(tmp_path, **options)
    chunk = tmp_path / key
    for damage in (
        lambda: os.truncate(chunk, chunk.stat().st_size - 9),
        lambda: os.truncate(chunk, 0),
        chunk.unlink,
    ):
        damage()
        with pytest.raises(ValueError, match=f"{key.removeprefix('a/')}.* is (lost|damaged)"):
            sx.open_zarr(tmp_path, group=options.get("group")).compute()
    if kind != "labels":
        xr.testing.assert_equal(
            sx.open_zarr(tmp_path, group=options.get("group")).field[0], field[0]
        )


def test_a_chunk_lost_in_memory():
    content = {}
    numbers().sphere.to_zarr(content)
    del content["field/c/0/1/0/0"]
    with pytest.raises(ValueError, match="field/c/0/1/0/0.* is lost"):
        sx.open_zarr(content).compute()


def test_an_append_does_not_paper_over_a_lost_chunk(tmp_path):
    store = stored_numbers(tmp_path)
    (store / "field/c/2/0/0/0").unlink()
    before = files(store)
    with pytest.raises(ValueError, match="field/c/2/0/0/0.* is lost"):
        numbers([7]).sphere.to_zarr(store, append_dim="time")
    assert files(store) == before


@pytest.mark.parametrize("how", ["append", "copy"])
def test_xarray_may_leave_out_chunks_of_nan(tmp_path, how):
    whole, store = numbers(range(12)), tmp_path / "run.zarr"
    whole = whole.where(whole.time < 6)
    whole[: 6 if how == "append" else 9].sphere.to_zarr(store)
    plain = xr.open_zarr(store)
    if how == "append":  # with the record among its attributes
        later = whole[6:9].to_dataset().assign_attrs(plain.attrs)
        later.to_zarr(store, append_dim="time", consolidated=False)
    else:
        plain.to_zarr(store := tmp_path / "copy.zarr", consolidated=False)
    assert not (store / "field/c/2/0/0/0").exists()
    assert "sphxr_record" in zarr.open_group(store).attrs
    np.testing.assert_array_equal(sx.open_zarr(store)["field"], whole[:9])
    whole[9:].sphere.to_zarr(store, append_dim="time")
    np.testing.assert_array_equal(sx.open_zarr(store)["field"], whole)


def test_a_store_that_was_written_again_has_other_dask_names(tmp_path):
    names = []
    for sign in (1, -1):
        (sign * numbers(chunks=None)).sphere.to_zarr(tmp_path, mode="w")
        names += [sx.open_zarr(tmp_path)["field"].data.name for _ in range(2)]
    assert names[0] == names[1] != names[2]


def test_coordinates_are_loaded_at_once():
    content, field = {}, numbers().assign_coords(a=("time", range(7)), z=("time", range(7)))
    field.sphere.to_zarr(content)
    opened = sx.open_zarr(content)
    content.clear()
    xr.testing.assert_identical(opened.coords.to_dataset(), field.coords.to_dataset())
