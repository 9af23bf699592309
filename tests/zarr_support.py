"""Runs, faults and views of a store for the Zarr tests. Worker processes import this too."""

import os
import shutil
import signal
import uuid
from contextlib import contextmanager
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from zarr.storage import WrapperStore

import sphxr as sx

_NUMBERS = {}


class Wrapped(WrapperStore):
    def with_read_only(self, read_only=False):  # which older Zarr leaves to subclasses
        return Wrapped(self._store.with_read_only(read_only))


def numbers(times=range(7), samples=range(4), chunks=(3, 2), dtype="float64", nlat=3):
    """A lazy field whose values tell its labels, so that a misplaced block shows."""
    coords = {
        "time": np.asarray(times),
        "sample": np.asarray(samples),
        "lat": np.linspace(-60, 60, nlat),
        "lon": np.arange(4) * 90.0,
    }
    t, s, lat, lon = np.ix_(*coords.values())
    values = (1000 * t + 10 * s + lat / 7 + lon / 1000).astype(dtype)
    if values.dtype.kind == "c":
        values.imag = -values.real
    data = values if chunks is None else da.from_array(values, (*chunks, -1, -1))
    return xr.DataArray(data, coords, name="field", attrs={"units": "K", "seed": 1})


def stored_numbers(path):
    """Put a store of `numbers()` at `path`. After the first it is a copy, which is quicker."""
    if not _NUMBERS:
        numbers().sphere.to_zarr(path)
        _NUMBERS.update(files(path))
    for name, content in _NUMBERS.items():
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        (path / name).write_bytes(content)
    return path


def heat(times=12, samples=4, *, x0=None, equation=None, spectrum=3, seed=2, chunks=None):
    """A small ensemble of coefficients in many blocks."""
    x0 = sx.gaussian_field(sx.PowerLaw(3), lmax=7, seed=1) if x0 is None else x0
    return x0.sphere.evolve(
        equation or sx.Heat(),
        np.arange(1, times + 1) / 100 if np.isscalar(times) else times,
        noise=sx.Wiener(sx.PowerLaw(spectrum)),
        samples=samples,
        seed=seed,
        chunks=chunks or {"time": 2, "sample": 2},
    )


def watched(array, folder):
    """The same values, with a trace in `folder` of each block computed.

    While `folder` has a file named "fail" or "kill" that holds a time block's number, that
    block raises, or kills its process (once).
    """
    Path(folder).mkdir(exist_ok=True)
    data = array.data.map_blocks(_watch, str(folder), meta=array.data._meta)
    return array.copy(data=data)


def _watch(block, folder, block_id=None):
    for fault in ("fail", "kill"):
        trigger = Path(folder, fault)
        if trigger.exists() and trigger.read_text() == str(block_id[0]):
            if fault == "fail":
                raise RuntimeError("this block fails")
            try:
                trigger.rename(Path(folder, "killed"))
            except FileNotFoundError:  # another process was first
                break
            os.kill(os.getpid(), signal.SIGKILL)
    Path(folder, f"{'.'.join(map(str, block_id[:2]))}-{uuid.uuid4().hex}.block").touch()
    return block


def computed(folder):
    """Return and forget the (time, sample) blocks that `watched` has seen."""
    traces = sorted(Path(folder).glob("*.block"))
    for trace in traces:
        trace.unlink()
    return [tuple(map(int, trace.name.split("-")[0].split("."))) for trace in traces]


def interrupt(array, store, folder, at=2, **options):
    """Leave `watched` data unfinished at a time block."""
    Path(folder, "fail").write_text(str(at))
    one_thread = dask.config.set(scheduler="synchronous", num_workers=1)
    with one_thread, pytest.raises(RuntimeError, match="fails"):
        array.sphere.to_zarr(store, **options)
    Path(folder, "fail").unlink()
    computed(folder)


def files(store):
    """Every file under a folder, with its bytes."""
    return {
        path.relative_to(store).as_posix(): path.read_bytes()
        for path in Path(store).rglob("*")
        if path.is_file()
    }


def chunk_files(store, name="field"):
    """The chunks of an array, with what would change if one were written again."""
    return {
        path: (path.stat().st_ino, path.stat().st_mtime_ns)
        for path in Path(store, name, "c").rglob("*")
        if path.is_file()
    }


@contextmanager
def crash_states(store, folder):
    """Collect copies of `store` as a kill before each change to the disk would leave it."""
    states, busy, last = [], [], []

    def copying(function):
        def wrapper(*args, **kwargs):
            if not busy and Path(store).exists():
                busy.append(True)
                if last != [now := files(store)]:
                    last[:] = [now]
                    states.append(shutil.copytree(store, Path(folder, f"state{len(states)}")))
                busy.clear()
            return function(*args, **kwargs)

        return wrapper

    with pytest.MonkeyPatch.context() as patch, dask.config.set(scheduler="synchronous"):
        for name in ("replace", "rename", "unlink", "rmdir", "mkdir"):
            patch.setattr(os, name, copying(getattr(os, name)))
        yield states


def assert_holds(store, expected):
    """Both readers give exactly `expected`."""
    name = expected.name or ("coeffs" if "l" in expected.dims else "field")
    for read in (sx.open_zarr, xr.open_zarr):
        xr.testing.assert_identical(read(store)[name].compute(), expected.compute().rename(name))
