"""Several calls at once: an append that returns is stored, and one that fails harms nothing."""

import errno
import json
import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import locket
import numpy as np
import pytest
import xarray as xr
import zarr
import zarr_support
from zarr.storage import MemoryStore
from zarr_support import assert_holds, numbers, stored_numbers

import sphxr as sx

STALLING = """
import sys, time
from zarr_support import numbers

def stall(block):
    print("writing", flush=True)
    time.sleep(300)

more = numbers(samples=[8, 9])
more = more.copy(data=more.data.map_blocks(stall, meta=more.data._meta))
more.sphere.to_zarr(sys.argv[1], append_dim="sample")
"""


def meanwhile(array, action):
    """The same values, which call `action` when the first block is computed."""
    actions = [action]

    def block_after(block):
        if actions:
            actions.pop()()
        return block

    return array.copy(data=array.data.map_blocks(block_after, meta=array.data._meta))


def test_an_append_waits_for_another_process_until_that_is_killed(tmp_path, monkeypatch):
    store = stored_numbers(tmp_path / "run.zarr")
    paths = [Path(zarr_support.__file__).parent, Path(sx.__file__).parents[1]]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))}
    command, told = [sys.executable, "-c", STALLING, store], []
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE) as other:
        try:
            assert other.stdout.readline().startswith(b"writing")
            monkeypatch.setattr("sphxr.store.group._PATIENCE", 0.1)
            monkeypatch.setattr("sphxr.core.checks.warn", lambda m: (told.append(m), other.kill()))
            numbers(samples=[4, 5]).sphere.to_zarr(store, append_dim="sample")
        finally:
            other.kill()
    assert "waiting for another process" in told[0]
    assert_holds(store, numbers(samples=range(6)))
    assert not list(store.rglob("*.partial"))


@pytest.mark.parametrize("kind", ["folder", "memory", "icechunk"])
def test_a_second_append_in_one_process_is_refused(tmp_path, kind):
    stores = [tmp_path if kind == "folder" else MemoryStore()] * 2
    if kind == "icechunk":
        icechunk = pytest.importorskip("icechunk")
        session = icechunk.Repository.create(icechunk.in_memory_storage()).writable_session("main")
        stores = [session.store, session.store]

    def second():
        with pytest.raises(OSError, match="another call in this process"):
            numbers(samples=[8]).sphere.to_zarr(stores[1], append_dim="sample")

    meanwhile(numbers(), second).sphere.to_zarr(stores[0], append_dim="sample")
    xr.testing.assert_identical(sx.open_zarr(stores[0])["field"], numbers())


def test_of_two_icechunk_sessions_one_commits():
    icechunk = pytest.importorskip("icechunk")
    repo = icechunk.Repository.create(icechunk.in_memory_storage())
    numbers().sphere.to_zarr((start := repo.writable_session("main")).store)
    start.commit("start")
    first, second = (repo.writable_session("main") for _ in range(2))
    numbers(samples=[4]).sphere.to_zarr(first.store, append_dim="sample")
    numbers(samples=[5]).sphere.to_zarr(second.store, append_dim="sample")
    first.commit("first")
    with pytest.raises(icechunk.RebaseFailedError):
        second.commit("second", rebase_with=icechunk.BasicConflictSolver())
    back = sx.open_zarr(repo.readonly_session("main").store)["field"]
    xr.testing.assert_identical(back, numbers(samples=range(5)))


def test_without_a_lock_the_record_is_checked_before_it_is_saved():
    def part(samples, area):
        return xr.Dataset({"field": numbers(samples=samples), "area": area})

    # Two names for one store, as two processes would have.
    area, content = numbers([0], [0]).squeeze(drop=True), {}
    store, alias = MemoryStore(content), zarr_support.Wrapped(MemoryStore(content))
    part([0], area).sphere.to_zarr(store)
    slow = meanwhile(area, lambda: part([1], area).sphere.to_zarr(alias, append_dim="sample"))
    with dask.config.set(scheduler="synchronous"), pytest.raises(OSError, match="another call has"):
        part([2], slow).sphere.to_zarr(store, append_dim="sample")
    xr.testing.assert_identical(sx.open_zarr(store), part([0, 1], area))


def test_a_file_system_without_locks(tmp_path, monkeypatch):
    def refuse(*args, **options):
        raise OSError(errno.ENOSYS, "not implemented")

    monkeypatch.setattr(locket, "lock_file", refuse)
    numbers().sphere.to_zarr(tmp_path, append_dim="time")
    assert_holds(tmp_path, numbers())
    assert not list(tmp_path.rglob("*.partial"))


def test_a_group_and_those_in_it_are_written_at_once(tmp_path):
    def write(group):
        for time in range(1, 4):
            part = xr.DataArray([time], {"time": [time]})
            part.sphere.to_zarr(tmp_path, group=group, append_dim="time")

    xr.DataArray([0], {"time": [0]}).sphere.to_zarr(tmp_path)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(write, [None, "a", "b"]))
    tree = xr.open_groups(tmp_path, engine="zarr")
    found = {name: ds["field"].values.tolist() for name, ds in tree.items()}
    assert found == {"/": [0, 1, 2, 3], "/a": [1, 2, 3], "/b": [1, 2, 3]}


def test_a_write_never_touches_the_warning_filters(tmp_path, monkeypatch):
    # They belong to the whole process, so two threads would undo each other's.
    callers, original = [], warnings.catch_warnings.__enter__

    def enter(self):
        callers.append(sys._getframe(1).f_globals["__name__"])
        return original(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", enter)
    for day in ("2001-01-01", "2001-01-02"):
        part = xr.DataArray([1.0], {"time": [np.datetime64(day, "s")]})
        part.sphere.to_zarr(tmp_path, append_dim="time")
    assert not [name for name in callers if name.startswith("sphxr")]


def test_the_consolidated_metadata_is_what_zarr_would_write(tmp_path):
    def documents():
        paths = (tmp_path / group / "zarr.json" for group in ("", "a", "a/b"))
        return [json.loads(path.read_text()) for path in paths]

    for group in (None, "a/b", "a-b", "a/c", "Z"):
        numbers([0], [0]).sphere.to_zarr(tmp_path, group=group)
    ours = documents()
    tree = zarr.open_group(tmp_path, use_consolidated=True)
    assert tree["a/b/field"].shape == tree["a-b/field"].shape == numbers([0], [0]).shape
    for group in ("", "a", "a/b"):
        with pytest.warns(UserWarning, match="Consolidated metadata"):
            zarr.consolidate_metadata(tmp_path, group)
    assert ours == documents()
