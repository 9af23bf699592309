"""After a crash the same call finishes the store, and no other call does."""

import errno
import importlib
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
import zarr_support
from zarr_support import (
    assert_holds,
    chunk_files,
    computed,
    crash_states,
    files,
    heat,
    interrupt,
    numbers,
    watched,
)

import sphxr as sx


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run.zarr"


@pytest.fixture
def watch(tmp_path):
    return tmp_path / "watch"


def test_resume_computes_and_writes_only_what_is_missing(store, watch):
    maps = watched(heat().sphere.to_grid(), watch)
    interrupt(maps, store, watch, at=3)
    with pytest.raises(ValueError, match="unfinished.*mode='resume'.*seed was 2"):
        sx.open_zarr(store)
    done = chunk_files(store)
    assert 0 < len(done) < 12

    maps.sphere.to_zarr(store, mode="resume")
    assert len(computed(watch)) == 12 - len(done) + 1  # one is checked
    assert done.items() <= chunk_files(store).items()

    before = files(store)
    maps.sphere.to_zarr(store, mode="resume")
    assert len(computed(watch)) == 1
    assert files(store) == before
    assert_holds(store, maps)


def test_a_resumed_reduction_has_the_bits_of_an_unbroken_one(store, watch):
    spread = watched(heat(12, 16).sphere.to_grid().std("sample"), watch)
    interrupt(spread, store, watch, at=3)
    done = chunk_files(store)
    spread.sphere.to_zarr(store, mode="resume")
    assert len(computed(watch)) == 6 - len(done) + 1
    assert_holds(store, spread)


@pytest.mark.parametrize("dtype", ["float64", "float32", "complex128", "complex64"])
def test_unwritten_data_reads_as_nan(store, watch, dtype):
    field = numbers(chunks=(3, 4), dtype=dtype)
    interrupt(watched(field, watch), store, watch, at=2)
    there = xr.open_zarr(store)["field"]
    xr.testing.assert_identical(there.coords.to_dataset(), field.coords.to_dataset())
    assert np.isnan(there[6:].values.real).all()
    assert np.isnan(there[6:].values.imag).all() == dtype.startswith("complex")
    assert not (there == 0).values[3:].any()


def test_a_kill_at_any_moment(store, tmp_path):
    field = numbers(range(5), range(2), chunks=(2, 2)).isel(lat=0, drop=True)
    with crash_states(store, tmp_path) as states:
        field.sphere.to_zarr(store, mode="resume")
    assert len(states) > 10
    for state in states:
        with pytest.raises((ValueError, FileNotFoundError), match="unfinished|no Zarr store"):
            sx.open_zarr(state)
        if (state / "zarr.json").exists() and "field" in (plain := xr.open_zarr(state)):
            assert (plain["field"].isnull() | (plain["field"] == field)).sum() == field.size
        field.sphere.to_zarr(state, mode="resume")
        assert files(state) == files(store)


SCRIPT = """
import sys, numpy as np, xarray as xr
from zarr_support import heat, watched
inputs = {
    "memory": xr.load_dataarray("start.nc"),
    "file": xr.open_dataarray("start.nc"),
    "lazy file": xr.open_dataarray("start.nc", chunks={}),
    "chunked file": xr.open_dataarray("start.nc").chunk(),
}
runs = xr.Dataset({name: heat(x0=x0) for name, x0 in inputs.items()})
runs["memory"] = watched(runs["memory"], "watch")
runs.sphere.to_zarr("run.zarr", mode="resume")
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_sigkill_and_resume_in_another_process(tmp_path, store, watch):
    start = sx.gaussian_field(sx.PowerLaw(3), grid=sx.Grid.gaussian(8), seed=5).compute()
    start.to_netcdf(tmp_path / "start.nc")
    watch.mkdir()
    (watch / "kill").write_text("4")
    paths = [Path(zarr_support.__file__).parent, Path(sx.__file__).parents[1]]

    def run(hash_seed):
        env = {"PYTHONPATH": os.pathsep.join(map(str, paths)), "PYTHONHASHSEED": hash_seed}
        env["DASK_NUM_WORKERS"] = "2"
        command = [sys.executable, "-c", SCRIPT]
        return subprocess.run(command, cwd=tmp_path, env=os.environ | env, capture_output=True)

    assert run("1").returncode == -signal.SIGKILL
    with pytest.raises(ValueError, match="unfinished"):
        sx.open_zarr(store)
    names = list(xr.open_zarr(store).data_vars)
    done = {name: chunk_files(store, name) for name in names}
    assert len(names) == 4
    assert all(0 < len(chunks) < 12 for chunks in done.values())
    computed(watch)

    finished = run("2")
    assert (finished.returncode, finished.stdout, finished.stderr) == (0, b"", b"")
    assert len(computed(watch)) == 12 - len(done["memory"]) + 1
    for name in names:
        assert done[name].items() <= chunk_files(store, name).items()
        np.testing.assert_array_equal(sx.open_zarr(store)[name], heat(x0=start))


@pytest.mark.parametrize("room", [0, 0.01, 0.3, 0.6, 0.7, 0.8, 0.999])
def test_a_full_disk(store, tmp_path, monkeypatch, room):
    field = numbers()
    left, write = [10**9], os.write

    def limited(descriptor, content):
        if not left[0]:
            raise OSError(errno.ENOSPC, "No space left on device")
        count = write(descriptor, content[: left[0]])
        left[0] -= count
        return count

    with monkeypatch.context() as patch, dask.config.set(scheduler="synchronous"):
        patch.setattr(os, "write", limited)
        field.sphere.to_zarr(tmp_path / "unbroken.zarr")
        left[0] = int(room * (10**9 - left[0]))
        with pytest.raises(OSError, match="No space") as caught:
            field.sphere.to_zarr(store)
    assert "mode='resume'" in caught.value.__notes__[0]
    assert not [name for name in files(store) if "partial" in name]
    with pytest.raises((ValueError, FileNotFoundError)):
        sx.open_zarr(store)
    field.sphere.to_zarr(store, mode="resume")
    assert files(store) == files(tmp_path / "unbroken.zarr")


@pytest.mark.parametrize("name", ["field", "coeffs"])
def test_chunks_that_are_lost_or_cut_short_are_written_again(store, name):
    run = heat() if name == "coeffs" else heat().sphere.to_grid()
    run.sphere.to_zarr(store)
    before = files(store)
    lost, short, empty, *_ = sorted(chunk_files(store, name))
    lost.unlink()
    short.write_bytes(short.read_bytes()[:-1])
    empty.write_bytes(b"")
    run.sphere.to_zarr(store, mode="resume")
    assert files(store) == before


def test_a_task_left_from_a_failed_call_cannot_write_into_the_next(store):
    started, go = threading.Event(), threading.Event()

    def slow_or_failing(block, block_id=None):
        if block_id[1] == 0:
            started.set()
            go.wait(300)
            return block
        started.wait(300)
        raise RuntimeError("this block fails")

    field = numbers(range(3))
    data = field.data.map_blocks(slow_or_failing, meta=field.data._meta, name="faulty")
    with ThreadPoolExecutor(2) as pool:
        try:
            with dask.config.set(pool=pool), pytest.raises(RuntimeError):
                field.copy(data=data).sphere.to_zarr(store)
            (field + 1).sphere.to_zarr(store, mode="w")
        finally:
            go.set()
    assert started.is_set()
    assert_holds(store, field + 1)


def _start(change=0):
    x0 = sx.gaussian_field(sx.PowerLaw(3), lmax=7, samples=4, seed=1).compute()
    x0[3, 5, 7] += change
    return x0


def _maps(grid=None, change=0, **options):
    return heat(**{"x0": _start(change), "samples": None, **options}).sphere.to_grid(grid)


def _times(array, factor):
    return array.copy(data=array.data * factor)  # older xarray drops attributes in arithmetic


OTHERS = {
    "seed": (lambda: _maps(seed=3), r"seed \(2 in the store, 3 in this call\).*pass seed=2"),
    "no seed": (lambda: _maps(seed=None), "seed=None.*pass seed=2"),
    "model": (lambda: _maps(equation=sx.Heat(damping=1)), r"model \(Heat\(\) in the store"),
    "noise": (lambda: _maps(spectrum=4), r"noise \(Wiener"),
    "input": (lambda: _maps(change=1e-3), "input"),
    "more times": (lambda: _maps(times=14), r"times \(12 along time"),
    "other times": (lambda: _maps(times=np.arange(1, 13) / 50), "times"),
    "members": (lambda: _maps(x0=_start().assign_coords(sample=range(4, 8))), "samples"),
    "grid size": (lambda: _maps(sx.Grid.gaussian(9)), r"grid \(8 along lat"),
    "grid": (lambda: _maps().roll(lon=1, roll_coords=True), r"grid \(other values of lon"),
    "arithmetic": (lambda: _times(_maps(), 2), "step or setting"),
    "dtype": (lambda: _maps().astype("float32"), "dtype"),
    "name": (lambda: _maps().rename("T"), "variables"),
}


def test_another_recipe_is_refused_by_name(store, watch):
    interrupt(watched(_maps(), watch), store, watch)
    before = files(store)
    for name, (other, message) in OTHERS.items():
        with pytest.raises(ValueError, match=f"another recipe.*{message}"):
            watched(other(), watch).sphere.to_zarr(store, mode="resume")
        assert files(store) == before, name


@pytest.mark.parametrize("mode", ["resume", "a"])
def test_the_chunks_of_the_first_attempt_are_adopted(store, watch, mode):
    if mode == "a":
        numbers().rename("other").isel(time=0, sample=0, lat=0, lon=0, drop=True).sphere.to_zarr(
            store
        )
    interrupt(watched(heat(), watch), store, watch, at=3, mode=mode)
    done, run = chunk_files(store, "coeffs"), heat(chunks={"time": 5, "sample": 4})
    if mode == "resume":
        with pytest.raises(ValueError, match=r"chunks \(\(2, 2, 8, 15\) in the store"):
            run.sphere.to_zarr(store, mode=mode, encoding={"coeffs": {"chunks": (5, 4, 8, 15)}})
    run.sphere.to_zarr(store, mode=mode)
    assert done and done.items() <= chunk_files(store, "coeffs").items()
    assert_holds(store, run)


@pytest.mark.parametrize("chunks", [(3, 2), None])
def test_a_finished_store_of_other_values_is_refused(store, monkeypatch, chunks):
    monkeypatch.setattr("sphxr.store.recipe._SUMMED_BYTES", 0)  # as for large inputs
    field = numbers(chunks=chunks)
    field.sphere.to_zarr(store)
    field.sphere.to_zarr(store, mode="resume")
    other = field.copy()
    other[-1, -1, -1, -1] = 0
    with pytest.raises(ValueError, match="not those already written"):
        other.sphere.to_zarr(store, mode="resume")


def test_equal_values_under_another_dask_name_are_accepted(store, watch):
    interrupt(watched(numbers(), watch), store, watch)
    done = chunk_files(store)
    _times(numbers(), 1).sphere.to_zarr(store, mode="resume")
    assert_holds(store, numbers())
    assert done.items() <= chunk_files(store).items()


def test_an_input_that_another_processor_rounds_differently_is_accepted(store, watch):
    interrupt(watched(_maps(), watch), store, watch)
    done = chunk_files(store)
    _maps(x0=_times(_start(), 1 + 2**-51)).sphere.to_zarr(store, mode="resume")
    assert done and done.items() <= chunk_files(store).items()
    np.testing.assert_allclose(sx.open_zarr(store)["field"], _maps(), rtol=0, atol=1e-13)


@pytest.mark.parametrize(("dtype", "rounding"), [("float64", 1e-9), ("float32", 1e-6)])
def test_another_release_may_round_more_differently(store, watch, dtype, rounding):
    maps = _maps().astype(dtype)
    interrupt(watched(maps, watch), store, watch)
    near, far = (_times(maps, 1 + times * rounding) for times in (3, 30))
    with pytest.raises(ValueError, match="input"):
        near.sphere.to_zarr(store, mode="resume")
    record = store / "zarr.json"
    record.write_text(record.read_text().replace(sx.__version__, "0.1.0"))
    with pytest.raises(ValueError, match="not those already written"):
        far.sphere.to_zarr(store, mode="resume")
    near.sphere.to_zarr(store, mode="resume")
    np.testing.assert_allclose(sx.open_zarr(store)["field"], maps, rtol=4 * rounding)


@pytest.mark.parametrize("factor", [-1, 1 + 1e-9])
def test_an_input_of_the_same_magnitude_is_refused_by_its_values(store, watch, factor):
    interrupt(watched(_maps(), watch), store, watch)
    with pytest.raises(ValueError, match="not those already written"):
        _maps(x0=_times(_start(), factor)).sphere.to_zarr(store, mode="resume")


def test_an_input_file_that_changed_under_the_same_name_is_refused(store, watch, tmp_path):
    numbers().to_netcdf(tmp_path / "in.nc")
    stamp = (tmp_path / "in.nc").stat()
    with xr.open_dataarray(tmp_path / "in.nc", chunks={"time": 3}) as source:
        interrupt(watched(source, watch), store, watch)
    (numbers() + 1).to_netcdf(tmp_path / "in.nc")
    os.utime(tmp_path / "in.nc", ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    with xr.open_dataarray(tmp_path / "in.nc", chunks={"time": 3}) as changed:
        assert changed.data.name == source.data.name
        with pytest.raises(ValueError, match="input"):
            watched(changed, watch).sphere.to_zarr(store, mode="resume")


POST = """
import os

def shift(block, block_id=None):
    return block + float(os.environ["OFFSET"]) + {} * (block_id[0] == 0)
"""


@pytest.mark.parametrize(("edit", "offset"), [(1, "0"), (0, "1")], ids=["code", "setting"])
def test_other_values_under_the_same_dask_name(store, tmp_path, monkeypatch, edit, offset):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def result(edit, offset):
        (tmp_path / "post.py").write_text(POST.format(edit))
        monkeypatch.setenv("OFFSET", offset)
        monkeypatch.delitem(sys.modules, "post", raising=False)
        field, shift = numbers(), importlib.import_module("post").shift
        return field.copy(data=field.data.map_blocks(shift, meta=field.data._meta))

    first = result(0, "0")
    first.sphere.to_zarr(store)
    (store / "field/c/1/0/0/0").unlink()
    before, second = files(store), result(edit, offset)
    assert second.data.name == first.data.name
    with pytest.raises(ValueError, match="not those already written"):
        second.sphere.to_zarr(store, mode="resume")
    assert files(store) == before


def test_a_second_call_takes_the_store_from_the_first(store):
    def interfering(block):
        if not (store.parent / "done").exists():
            (store.parent / "done").touch()
            numbers(chunks=None).sphere.to_zarr(store, mode="w")
        return block + 1

    field = numbers()
    with dask.config.set(scheduler="synchronous"), pytest.raises(OSError, match="another call"):
        field.copy(
            data=field.data.map_blocks(interfering, dtype=float, meta=np.empty(0))
        ).sphere.to_zarr(store)
    assert_holds(store, numbers())
