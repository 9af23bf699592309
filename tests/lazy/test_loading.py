"""`.sphere.compute()` gives Dask's values on every scheduler, and nothing else is changed."""

import gc
import multiprocessing
import tracemalloc
import weakref
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from clusters import local_cluster
from dask.callbacks import Callback
from zarr_support import heat

import sphxr as sx


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    with (
        local_cluster(tmp_path_factory.mktemp("workers")) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def mixed():
    values = np.arange(24.0).reshape(4, 6)
    ds = xr.Dataset(
        {"u": (("a", "b"), values, {"units": "K"}), "n": ("a", [3, 1, 4, 1]), "one": 1j},
        {"a": list("wxyz"), "day": ("b", np.arange(6).astype("M8[D]").astype("M8[ns]"))},
        {"title": "mixed"},
    )
    return ds, ds.chunk(a=(1, 3), b=4)


def assert_loads(lazy, expected):
    loaded = lazy.sphere.compute()
    assert not dask.is_dask_collection(loaded)
    assert dask.is_dask_collection(lazy)
    xr.testing.assert_identical(loaded, expected)


@pytest.mark.parametrize(
    "scheduler", ["threads", "synchronous", lambda graph, keys, **_: dask.get(graph, keys)]
)
def test_variables_and_coordinates_are_loaded(scheduler):
    expected, lazy = mixed()
    with dask.config.set(scheduler=scheduler):
        assert_loads(lazy, expected)
        assert_loads(lazy.u, expected.u)
    assert lazy.day.chunks
    xr.testing.assert_identical(expected.sphere.compute(), expected)


def test_pools_give_the_same_values():
    expected, lazy = mixed()
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context) as processes, ThreadPoolExecutor(2) as threads:
        for options in (
            {"scheduler": threads},
            {"scheduler": processes},
            {"scheduler": "processes", "pool": processes},
            {"scheduler": "threads", "pool": processes},
        ):
            with dask.config.set(options):
                assert_loads(lazy, expected)


def test_a_cluster_gives_the_same_values(client):
    expected, lazy = mixed()
    failing = xr.DataArray(da.ones(4, chunks=2).map_blocks(lambda x: 1 / 0, meta=np.empty(0)))
    with client.as_current(), dask.config.set(scheduler=client):
        held = lazy.persist()
        for source in (lazy, held, held):
            assert_loads(source, expected)
        with pytest.raises(ZeroDivisionError):
            failing.sphere.compute()


def test_statistics_on_a_cluster_have_the_same_bits(client):
    run = heat(4, 10)
    expected = run.sphere.statistics().compute(scheduler="threads")
    with client.as_current(), dask.config.set(scheduler=client):
        for source in (run, run.persist()):
            xr.testing.assert_identical(source.sphere.statistics().compute(), expected)
            assert_loads(source.sphere.statistics(), expected)
        shuffled = run.copy(data=run.data.rechunk((-1, 2, 3, -1), method="p2p"))
        xr.testing.assert_identical(shuffled.sphere.statistics().compute(), expected)


def test_a_workers_warning_reaches_the_client(client):
    c = sx.gaussian_field(sx.PowerLaw(3), 3, seed=0)
    with dask.config.set(scheduler=client), pytest.warns(UserWarning, match="fillna"):
        c.where(c.l >= 2).sphere.norm().compute()


def test_variables_share_one_pass():
    calls = []
    source = da.arange(6, chunks=2).map_blocks(
        lambda x: calls.append(1) or x, meta=np.empty(0, int)
    )
    ds = xr.Dataset({"u": ("x", source + 1), "v": ("x", source * 2)}, {"w": ("x", -source)})
    assert ds.sphere.compute().v.values.tolist() == [0, 2, 4, 6, 8, 10]
    assert len(calls) == 3


@pytest.mark.parametrize("make", [lambda x: x + 0.5, lambda x: x * 1j, lambda x: x.astype("U9")])
def test_blocks_of_another_type_than_declared_are_not_cast(make):
    lazy = xr.DataArray(da.arange(6, chunks=2).map_blocks(make, meta=np.empty(0, int)))
    np.testing.assert_array_equal(lazy.sphere.compute().values, make(np.arange(6)), strict=True)


def test_blocks_are_not_kept_beside_the_result():
    run = heat(36, 30, x0=sx.zeros(31), chunks={"time": 4, "sample": 4})
    with dask.config.set(scheduler="synchronous"):
        expected = run.values
        tracemalloc.start()
        loaded = run.sphere.compute()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.4 * run.nbytes
    np.testing.assert_array_equal(loaded, expected)


def test_the_bar_shows_only_when_wanted(capsys):
    run = heat()
    run.sphere.compute()
    assert capsys.readouterr().err == ""
    run.sphere.compute(progress=True)
    assert "100%" in capsys.readouterr().err
    with pytest.raises(TypeError, match="progress must be True or False"):
        run.sphere.compute("no")


def test_nothing_is_registered_with_dask():
    heat().sphere.to_grid().sphere.statistics().sphere.compute(progress=True)
    assert not Callback.active


def test_dropped_results_are_freed():
    gc.disable()
    try:
        maps = sx.gaussian_field(sx.PowerLaw(3), lmax=255, samples=64, seed=0).sphere.to_grid()
        arrays = [weakref.ref(maps.data), weakref.ref(heat().sphere.compute().data)]
        del maps
        assert [array() is None for array in arrays] == [True, True]
    finally:
        gc.enable()
