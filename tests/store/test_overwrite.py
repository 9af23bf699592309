"""Nothing is replaced unless asked, and then only a store that is no longer needed."""

import ntpath
import threading
from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from zarr_support import assert_holds, crash_states, files, heat, numbers, stored_numbers

import sphxr as sx
from sphxr.store import recipe


@pytest.fixture
def store(tmp_path):
    return stored_numbers(tmp_path / "run.zarr")


@pytest.mark.parametrize("mode", [None, "w-"])
def test_a_store_is_kept_by_default(store, mode):
    before = files(store)
    with pytest.raises(FileExistsError, match="mode='w'"):
        (numbers() + 1).sphere.to_zarr(store, mode=mode)
    assert files(store) == before


@pytest.mark.parametrize("mode", ["w-", "w", "resume", "a"])
def test_every_mode_starts_a_store(tmp_path, mode):
    (tmp_path / "empty").mkdir()
    for path in (tmp_path / "new" / "folder.zarr", tmp_path / "empty"):
        numbers().sphere.to_zarr(path, mode=mode)
        assert_holds(path, numbers())


@pytest.mark.parametrize("mode", ["w-", "w", "resume", "a"])
def test_what_is_not_a_store_is_never_touched(tmp_path, store, mode):
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis" / "chapter.tex").write_text("years of work")
    (tmp_path / "thesis" / "zarr.json").write_text('{"about": "something else"}')
    before = files(tmp_path)
    for path in (tmp_path / "thesis", tmp_path / "thesis" / "chapter.tex", tmp_path):
        with pytest.raises(ValueError, match="not a Zarr store"):
            numbers().sphere.to_zarr(path, mode=mode)
    with pytest.raises((FileExistsError, ValueError)):
        numbers().sphere.to_zarr(store / "field", mode=mode)
    assert files(tmp_path) == before


def test_replacing_leaves_nothing_of_the_old_store(store, tmp_path):
    smaller = numbers(range(2), range(1)).rename("T").isel(lat=0, drop=True)
    smaller.sphere.to_zarr(store, mode="w")
    smaller.sphere.to_zarr(tmp_path / "fresh.zarr")
    assert files(store) == files(tmp_path / "fresh.zarr")


def test_replacing_keeps_other_files_and_what_links_lead_to(store, tmp_path):
    (store / "figures").mkdir()
    (store / "figures" / "map.png").write_text("picture")
    (store / "notes.txt").write_text("notes")
    (store / "field").rename(tmp_path / "elsewhere")
    (store / "field").symlink_to(tmp_path / "elsewhere")
    elsewhere = files(tmp_path / "elsewhere")
    (numbers() + 1).sphere.to_zarr(store, mode="w")
    assert_holds(store, numbers() + 1)
    assert {"figures/map.png", "notes.txt"} <= files(store).keys()
    assert files(tmp_path / "elsewhere") == elsewhere


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_stores_of_other_programs(tmp_path, zarr_format):
    path = tmp_path / "other.zarr"
    other = numbers().to_dataset(name="other")
    other.to_zarr(path, zarr_format=zarr_format, consolidated=zarr_format == 2)
    xr.testing.assert_identical(sx.open_zarr(path).compute(), other.compute())
    for options in ({"mode": "resume"}, {"append_dim": "time"}):
        with pytest.raises(ValueError, match="sphxr did not write"):
            numbers().sphere.to_zarr(path, **options)
    numbers().sphere.to_zarr(path, mode="w")
    assert_holds(path, numbers())
    assert not [name for name in files(path) if name.startswith((".z", "other"))]


def _load(path):
    return xr.open_zarr(path)["field"].values


def _beside_a_lock(path):
    field = xr.open_zarr(path)["field"]
    lock = threading.Lock()
    return field.copy(data=field.data.map_blocks(lambda b: lock and b, meta=field.data._meta))


def _through_a_link(path):
    (path.parent / "link").symlink_to(path)
    return xr.open_zarr(path.parent / "link")["field"]


def _through_obstore(path):
    local = pytest.importorskip("obstore.store").LocalStore(path.parent)
    return xr.open_zarr(
        zarr.storage.StorePath(zarr.storage.ObjectStore(local, read_only=True), path.name)
    )["field"]


def _load_by_name(folder):
    return xr.open_zarr(f"{folder}/run.zarr")["field"].values


def _delayed(function, argument):
    data = da.from_delayed(dask.delayed(function)(argument), numbers().shape, float)
    return numbers().copy(data=data)


READERS = {
    "sphxr": lambda path: sx.open_zarr(path)["field"] * 2,
    "reduced": lambda path: xr.open_zarr(path)["field"].std("sample"),
    "chunked later": lambda path: xr.open_zarr(path, chunks=None)["field"].chunk(time=1),
    "inlined": lambda path: xr.open_dataarray(path, engine="zarr", chunks={}, inline_array=True),
    "url": lambda path: xr.open_zarr(f"file://{path}")["field"],
    "dask": lambda path: numbers().copy(data=da.from_zarr(str(path), component="field")),
    "delayed": lambda path: _delayed(_load, str(path)),
    "store object": lambda path: _delayed(_load, zarr.storage.LocalStore(path, read_only=True)),
    "path in a function": lambda path: _delayed(_load_by_name, path.parent),
    "cache": lambda path: xr.open_zarr(f"simplecache::file://{path}")["field"],
    "obstore": _through_obstore,
    "lock": _beside_a_lock,
    "link": _through_a_link,
}


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_a_store_that_is_being_read_is_kept(store, read):
    before = files(store)
    with pytest.raises(ValueError, match="still being read"):
        read(store).sphere.to_zarr(store, mode="w")
    assert files(store) == before


def test_a_run_continued_from_the_store_it_would_replace(tmp_path):
    path = tmp_path / "heat.zarr"
    heat().sphere.to_zarr(path)
    later = heat([1.0, 2.0], None, x0=sx.open_zarr(path)["coeffs"].isel(time=-1))
    with pytest.raises(ValueError, match="still being read"):
        later.sphere.to_zarr(path, mode="w")
    assert_holds(path, heat())


def test_a_store_in_memory_that_is_being_read_is_kept():
    memory = zarr.storage.MemoryStore()
    numbers().sphere.to_zarr(memory)
    with pytest.raises(ValueError, match="still being read"):
        (sx.open_zarr(memory) + 1).sphere.to_zarr(memory, mode="w")
    assert_holds(memory, numbers())


def test_loaded_data_and_neighbouring_stores_do_not_count(store, tmp_path):
    (sx.open_zarr(store).load() + 1).sphere.to_zarr(store, mode="w")
    xr.open_zarr(store, chunks=None).sphere.to_zarr(store, mode="w")
    neighbour = tmp_path / "run.zarr2"
    sx.open_zarr(store).sphere.to_zarr(neighbour)
    (sx.open_zarr(neighbour) + 1).sphere.to_zarr(store, mode="w")
    np.testing.assert_array_equal(sx.open_zarr(store)["field"], numbers() + 1 + 1)


def test_a_kill_while_replacing_never_mixes_old_and_new(tmp_path):
    path = tmp_path / "run.zarr"
    old = numbers(range(4), range(1)).isel(lat=0, lon=0, sample=0, drop=True)
    new = old + 1
    old.sphere.to_zarr(path)
    with crash_states(path, tmp_path) as states:
        new.sphere.to_zarr(path, mode="w")
    assert len(states) > 10
    for state in states[:3]:  # a lock and a draft of the record have come
        assert_holds(state, old)
    for state in states[3:]:
        with pytest.raises(ValueError, match="unfinished"):
            sx.open_zarr(state)
        new.sphere.to_zarr(state, mode="resume")
        assert files(state) == files(path)


@pytest.mark.parametrize(
    ("path", "is_read"),
    [
        (r"c:\Runs\a.zarr", True),
        (r"C:\runs\a.zarr\warm\field", True),
        (r"C:\runs\a.zarr\cold", False),
        (r"C:\runs\a.zarr2", False),
    ],
)
def test_paths_on_windows(monkeypatch, path, is_read):
    monkeypatch.setattr(ntpath, "exists", lambda path: True)
    monkeypatch.setattr(recipe, "os", SimpleNamespace(path=ntpath, sep="\\"))
    assert recipe._names(path, r"C:/runs/a.zarr\warm", "C:/runs/a.zarr") == is_read
