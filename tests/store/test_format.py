"""The stored format. Every release must read, and extend, the committed store of each version.

The files under stores/ are never changed or made again.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from zarr_support import chunk_files, files, numbers

import sphxr as sx

PINNED = Path(__file__).parent / "stores" / "format-1.zarr"


def content(days):
    """What the committed store holds, for the days 0 to 2."""
    days = np.asarray(days)
    return xr.Dataset(
        {
            "field": (
                ("time", "lat", "lon"),
                days[:, None, None] + np.arange(6).reshape(2, 3) / 8,
                {"units": "K", "seed": 7, "model": "Heat()"},
            ),
            "coeffs": (
                ("time", "l", "m"),
                (days[:, None, None] + 1j) * np.array([[0, 1, 0], [2, 3, 4]]).astype("complex64"),
            ),
        },
        coords={
            "time": np.datetime64("2000-01-01", "s") + days * np.timedelta64(1, "D"),
            "noise_step": ("time", days),
            "lat": [-45.0, 45.0],
            "lon": [0.0, 120.0, 240.0],
            "l": [0, 1],
            "m": [-1, 0, 1],
            "scenario": "warm",
        },
        attrs={"title": "format 1"},
    ).chunk(time=2)


def test_the_committed_store_opens():
    xr.testing.assert_identical(sx.open_zarr(PINNED).compute(), content(range(3)).compute())
    plain = xr.open_zarr(PINNED, decode_times=xr.coders.CFDatetimeCoder(time_unit="us"))
    plain["time"] = plain["time"].values.astype("M8[s]")
    xr.testing.assert_equal(plain.compute(), content(range(3)).compute())


def test_the_committed_store_can_be_resumed_and_extended(tmp_path):
    store = shutil.copytree(PINNED, tmp_path / "copy.zarr")
    (store / "coeffs/c/1/0/0").unlink()
    content(range(3)).sphere.to_zarr(store, mode="resume")
    content([3, 4]).sphere.to_zarr(store, append_dim="time")
    xr.testing.assert_identical(sx.open_zarr(store).compute(), content(range(5)).compute())


def series(days):
    """What the committed stores hold whose writers were killed."""
    field = content(days)[["field"]].isel(lat=0, lon=0, drop=True)
    return field.drop_vars(["scenario", "noise_step"])


def test_a_committed_first_write_that_was_killed_resumes(tmp_path):
    store = shutil.copytree(PINNED.with_name("format-1-unfinished.zarr"), tmp_path / "copy.zarr")
    (store / "field" / "claim.partial").mkdir()  # as that writer left it; Git keeps no such folder
    done = chunk_files(store)
    with pytest.raises(ValueError, match="unfinished.*seed was 7"):
        sx.open_zarr(store)
    with pytest.raises(ValueError, match="not those already written"):
        series(range(12)).roll(time=1).sphere.to_zarr(store, mode="resume")
    # Default chunks may change from one release to the next.
    series(range(12)).chunk(time=4).sphere.to_zarr(store, mode="resume")
    assert done and done.items() <= chunk_files(store).items()
    assert not list(store.rglob("*.partial"))
    xr.testing.assert_identical(sx.open_zarr(store).compute(), series(range(12)).compute())


def test_a_committed_stepped_run_resumes_in_its_own_chunks(tmp_path):
    begun = PINNED.with_name("format-1-unfinished-stepped.zarr")  # by release 0.2.0
    store = shutil.copytree(begun, tmp_path / "copy.zarr")
    done, equation = chunk_files(store, "coeffs"), sx.Heat() + sx.Reaction(np.sin)
    options = {"noise": sx.Wiener(sx.PowerLaw(3)), "method": "exponential-euler", "dt": 0.05}
    run = sx.zeros(1).sphere.evolve(equation, np.arange(1, 7) / 10, samples=2, seed=3, **options)
    run.sphere.to_zarr(store, mode="resume")
    assert done and done.items() <= chunk_files(store, "coeffs").items()
    back = sx.open_zarr(store)["coeffs"]
    assert back.data.chunksize == (2, 1, 2, 3) != run.data.chunksize
    np.testing.assert_allclose(back, run, rtol=0, atol=1e-13)


def test_a_committed_append_that_was_killed_resumes(tmp_path):
    killed = PINNED.with_name("format-1-unfinished-append.zarr")
    store = shutil.copytree(killed, tmp_path / "copy.zarr")
    xr.testing.assert_identical(sx.open_zarr(store).compute(), series(range(3)).compute())
    done = chunk_files(store)
    del done[store / "field/c/1"]  # shared with the first write
    series(range(3, 14)).sphere.to_zarr(store, mode="resume", append_dim="time")
    assert len(done) > 1 and done.items() <= chunk_files(store).items()
    xr.testing.assert_identical(sx.open_zarr(store).compute(), series(range(14)).compute())


def test_new_stores_are_laid_out_like_the_committed_one(tmp_path):
    content(range(3)).sphere.to_zarr(tmp_path)
    new, old = files(tmp_path), files(PINNED)
    assert new.keys() == old.keys()
    new_record, old_record = (
        json.loads(json.loads(store["zarr.json"])["attributes"]["sphxr_record"])
        for store in (new, old)
    )
    assert new_record["types"] == old_record["types"]
    for key in ("append_dim", "start", "sizes", "coords", "inputs"):
        assert new_record["parts"][0][key] == pytest.approx(old_record["parts"][0][key])
    for name in new:
        if name.endswith("/zarr.json"):
            empty = {"storage_transformers": [], "dimension_names": []}
            assert empty | json.loads(new[name]) == empty | json.loads(old[name])
        elif name != "zarr.json" and not name.startswith("coeffs"):  # Blosc's bytes may vary
            assert new[name] == old[name]


def test_a_store_is_read_with_json_and_numpy_alone():
    root = json.loads((PINNED / "zarr.json").read_text())
    assert root["attributes"]["sphxr_format_version"] == 1
    assert root["attributes"]["sphxr_status"] == "complete"
    array = root["consolidated_metadata"]["metadata"]["field"]
    shape = array["chunk_grid"]["configuration"]["chunk_shape"]
    chunk = np.fromfile(PINNED / "field/c/1/0/0", "<f8").reshape(shape)
    np.testing.assert_array_equal(chunk[0], content([2])["field"][0])
    assert np.isnan(chunk[1]).all()


def test_a_newer_format_is_refused(tmp_path):
    numbers().sphere.to_zarr(tmp_path)
    zarr.open_group(tmp_path, mode="r+").attrs["sphxr_format_version"] = 2
    before = files(tmp_path)
    for use in (
        lambda: sx.open_zarr(tmp_path),
        lambda: numbers().sphere.to_zarr(tmp_path, mode="resume"),
        lambda: numbers([8]).sphere.to_zarr(tmp_path, append_dim="time"),
    ):
        with pytest.raises(ValueError, match="format version 2.*upgrade sphxr"):
            use()
    assert files(tmp_path) == before


def test_a_damaged_record_does_not_pass_for_finished(tmp_path):
    numbers().sphere.to_zarr(tmp_path)
    del zarr.open_group(tmp_path, mode="r+").attrs["sphxr_status"]
    with pytest.raises(ValueError, match="damaged"):
        sx.open_zarr(tmp_path)


def test_a_copy_made_by_xarray_opens_and_is_not_written_to_blindly(tmp_path):
    copy = xr.open_zarr(PINNED).drop_vars("scenario").drop_encoding()
    copy.to_zarr(tmp_path, consolidated=False)
    expected = content(range(3)).drop_vars("scenario")
    xr.testing.assert_identical(sx.open_zarr(tmp_path).compute(), expected.compute())
    with pytest.raises(ValueError, match="another program"):
        content([3]).drop_vars("scenario").sphere.to_zarr(tmp_path, append_dim="time")
