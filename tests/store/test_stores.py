"""Paths, URLs and store objects, and a cluster of processes."""

import logging
import os
import pickle
import uuid
from contextlib import contextmanager
from types import SimpleNamespace

import cloudpickle
import dask
import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from clusters import local_cluster
from zarr.storage import (
    FsspecStore,
    LocalStore,
    MemoryStore,
    ObjectStore,
    StorePath,
    ZipStore,
)
from zarr_support import (
    Wrapped,
    assert_holds,
    chunk_files,
    computed,
    heat,
    interrupt,
    numbers,
    watched,
)

import sphxr as sx
from sphxr.store import schedule


def life_cycle(store, watch):
    """Fail, resume, append, refuse and replace."""
    field = watched(numbers(), watch)
    interrupt(field, store, watch)
    with pytest.raises(ValueError, match="unfinished"):
        sx.open_zarr(store)
    field.sphere.to_zarr(store, mode="resume")
    assert 0 < len(computed(watch)) < 6
    numbers(range(7, 11)).sphere.to_zarr(store, append_dim="time")
    assert_holds(store, numbers(range(11)))
    with pytest.raises(FileExistsError):
        field.sphere.to_zarr(store)
    with pytest.raises(ValueError, match="still being read"):
        sx.open_zarr(store).sphere.to_zarr(store, mode="w")
    other = numbers(range(2)).rename(lat="l", lon="m").rename("coeffs")
    other.sphere.to_zarr(store, mode="w")
    other.sphere.to_zarr(store, mode="resume")
    assert_holds(store, other)
    assert set(xr.open_zarr(store, consolidated=False).variables) == {"coeffs", *other.dims}


def obstore(kind, *args, **options):
    return ObjectStore(getattr(pytest.importorskip("obstore.store"), kind)(*args, **options))


def repository(path=None):
    icechunk = pytest.importorskip("icechunk")
    storage = icechunk.local_filesystem_storage(str(path)) if path else icechunk.in_memory_storage()
    return icechunk.Repository.create(storage)


STORES = {
    "file URL": lambda path: f"file://{path}",
    "memory URL": lambda path: f"memory://{uuid.uuid4().hex}/run.zarr",
    "mapper": lambda path: fsspec.get_mapper(str(path), auto_mkdir=True),
    "local": LocalStore,
    "wrapped": lambda path: Wrapped(LocalStore(path)),
    "memory": lambda path: MemoryStore(),
    "group": lambda path: StorePath(MemoryStore(), "runs/first"),
    "obstore": lambda path: obstore("LocalStore", path, mkdir=True, automatic_cleanup=True),
}


@pytest.mark.parametrize("make", STORES.values(), ids=STORES)
def test_kinds_of_store(tmp_path, make):
    life_cycle(make(tmp_path / "run.zarr"), tmp_path / "watch")


def test_icechunk_commits_what_was_interrupted_and_carries_on(tmp_path):
    repo, watch = repository(), tmp_path / "watch"

    @contextmanager
    def commit():
        session = repo.writable_session("main")
        yield session.store
        session.commit("a step")

    def latest():
        return sx.open_zarr(repo.readonly_session("main").store, group="runs/a")["field"].compute()

    field, more = watched(numbers(), watch), watched(numbers(range(7, 18)), watch)
    with commit() as store:
        interrupt(field, store, watch, group="runs/a")
    with pytest.raises(ValueError, match="unfinished"):
        latest()
    with commit() as store:
        field.sphere.to_zarr(store, group="runs/a", mode="resume")
        assert len(computed(watch)) < 6
        interrupt(more, store, watch, at=3, group="runs/a", append_dim="time")
    xr.testing.assert_identical(latest(), numbers())
    with commit() as store:
        more.sphere.to_zarr(store, group="runs/a", append_dim="time")
        added = watched(numbers(range(18)), watch).rename("added")
        interrupt(added, store, watch, group="runs/a", mode="a")
        assert list(sx.open_zarr(store, group="runs/a")) == ["field"]
        with pytest.raises(ValueError, match="still being read"):
            sx.open_zarr(store, group="runs/a").sphere.to_zarr(store, group="runs/a", mode="w")
    xr.testing.assert_identical(latest(), numbers(range(18)))
    with commit() as store:  # an earlier commit cannot be lost
        earlier = sx.open_zarr(repo.readonly_session("main").store, group="runs/a")
        (-earlier).sphere.to_zarr(store, group="runs/a", mode="w")
    xr.testing.assert_equal(latest(), -numbers(range(18)))


def test_relative_and_home_paths(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    numbers().sphere.to_zarr("~/a b/run.zarr/")
    assert_holds("a b/run.zarr", numbers())


@pytest.mark.parametrize(
    ("scheme", "name"),
    [
        *(("", name) for name in ("a::b", "a|b", "run #1", "a?b", "a;b", "50%20")),
        ("file://localhost", "a"),
        ("local://", "a::b|#?;%20"),
    ],
)
def test_a_path_that_looks_like_a_url(tmp_path, scheme, name):
    numbers().sphere.to_zarr(f"{scheme}{tmp_path / name}")
    assert [path.name for path in tmp_path.iterdir()] == [name]
    xr.testing.assert_identical(sx.open_zarr(tmp_path / name)["field"], numbers())


def test_a_zip_file_is_written_once(tmp_path):
    with ZipStore(tmp_path / "run.zip", mode="w") as store:
        numbers().sphere.to_zarr(store)
        with pytest.raises(FileExistsError, match="only once"):
            numbers().sphere.to_zarr(store, mode="w")
    with ZipStore(tmp_path / "run.zip", mode="r") as store:
        assert_holds(store, numbers())


def test_missing_and_read_only_stores(tmp_path):
    with pytest.raises(FileNotFoundError, match="no Zarr store"):
        sx.open_zarr(tmp_path / "absent.zarr")
    with pytest.raises(ValueError, match="read-only"):
        numbers().sphere.to_zarr(LocalStore(tmp_path / "absent.zarr", read_only=True))
    assert not list(tmp_path.iterdir())


def test_a_store_in_memory_does_not_share_the_data():
    field, memory = numbers(chunks=None), MemoryStore()
    field.sphere.to_zarr(memory)
    field[...] = 0
    assert_holds(memory, numbers())


def test_windows_may_refuse_a_rename_for_a_moment(tmp_path, monkeypatch):
    refusals, replace = [PermissionError] * 2, os.replace

    def reluctant(source, target):
        if refusals:
            raise refusals.pop()
        replace(source, target)

    monkeypatch.setattr(os, "replace", reluctant)
    monkeypatch.setattr("sphxr.store.group.sys", SimpleNamespace(platform="win32"))
    numbers().sphere.to_zarr(tmp_path)
    assert_holds(tmp_path, numbers())


def test_a_failed_write(tmp_path):
    class Flaky(LocalStore):
        async def set(self, key, value):
            if key == "field/c/1/1/0/0":
                raise ConnectionError("the store went away")
            await super().set(key, value)

    with dask.config.set(scheduler="synchronous"), pytest.raises(ConnectionError):
        numbers().sphere.to_zarr(Flaky(tmp_path))
    with pytest.raises(ValueError, match="unfinished"):
        sx.open_zarr(tmp_path)
    numbers().sphere.to_zarr(tmp_path, mode="resume")
    assert_holds(tmp_path, numbers())


@pytest.fixture(scope="module")
def s3():
    """The options that reach an S3 server of our own, on loopback."""
    pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server.start()
    options = {
        "key": "testing",
        "secret": "testing",
        "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "client_kwargs": {"region_name": "eu-west-1"},
        "config_kwargs": {"proxies": {}},
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setitem(fsspec.config.conf, "s3", options)
        fsspec.filesystem("s3").mkdir("bucket")
        yield options
    server.stop()


@pytest.mark.slow
def test_s3(s3, tmp_path):
    life_cycle("s3://bucket/runs/a.zarr", tmp_path / "watch")
    bucket = fsspec.filesystem("s3")
    bucket.pipe("bucket/runs/a.zarr.txt", b"notes")
    with pytest.raises(ValueError, match="not a Zarr store"):
        numbers().sphere.to_zarr("s3://bucket/runs", mode="w")
    numbers().sphere.to_zarr("s3://bucket/runs/a.zarr", mode="w")
    bucket.invalidate_cache()
    assert not [key for key in bucket.find("bucket/runs") if "partial" in key]
    assert bucket.cat("bucket/runs/a.zarr.txt") == b"notes"


def test_s3_with_storage_options_and_through_obstore(s3):
    url, marked = "s3://bucket/options.zarr", {"s3_additional_kwargs": {"ContentType": "a/b"}}
    numbers().sphere.to_zarr(url, group="a", storage_options=s3 | marked)
    assert fsspec.filesystem("s3").info(f"{url}/a/field/c/0/0/0/0")["ContentType"] == "a/b"
    store = obstore(
        "S3Store",
        "bucket",
        prefix="options.zarr",
        endpoint=s3["endpoint_url"],
        region="eu-west-1",
        access_key_id="testing",
        secret_access_key="testing",
        client_options={"allow_http": True},
    )
    numbers(range(7, 9)).sphere.to_zarr(store, group="a", append_dim="time")
    with pytest.raises(ValueError, match="still being read"):
        sx.open_zarr(store, group="a").sphere.to_zarr(url, mode="w", storage_options=s3)
    back = sx.open_zarr(url, group="a", storage_options=s3)
    xr.testing.assert_identical(back["field"], numbers(range(9)))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with local_cluster(tmp_path_factory.mktemp("workers")) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with cluster.get_client() as client:
        yield client
        # A worker that is still restarting would be in the way of the next test, or of closing.
        client.wait_for_workers(2, timeout=300)


def on_threads(obj):
    return obj.compute(scheduler="threads")


def test_a_cluster_gives_the_threads_values_and_shows_progress(client, tmp_path, capsys):
    wave = heat(equation=sx.Wave())
    wave.sphere.to_zarr(tmp_path / "run.zarr", progress=True)
    assert "100%" in capsys.readouterr().err
    assert any("sphxr-write" in str(entry) for entry in client.run_on_scheduler(_transitions))
    xr.testing.assert_identical(on_threads(sx.open_zarr(tmp_path / "run.zarr")), on_threads(wave))


def test_a_long_reduction_on_a_cluster_agrees_with_the_threads(client, tmp_path):
    spread = heat(4, 40).std("sample")
    spread.sphere.to_zarr(tmp_path / "run.zarr")
    for result in (spread.compute(), on_threads(sx.open_zarr(tmp_path / "run.zarr")["coeffs"])):
        np.testing.assert_allclose(result, on_threads(spread), rtol=1e-14)


def _transitions(dask_scheduler):
    return [entry[0] for entry in dask_scheduler.transition_log]


def test_graphs_pickle_small():
    maps = heat(100, 64, x0=sx.zeros(511), chunks={"time": 4, "sample": 1}).sphere.to_grid()
    assert len(pickle.dumps(maps.data.dask)) < maps.nbytes / 10_000


def test_persisted_and_shuffled_data_on_a_cluster(client, tmp_path):
    field = numbers().persist()
    field = field.copy(data=field.data.rechunk((-1, 1, 1, -1), method="p2p"))
    (field + 1).sphere.to_zarr(tmp_path / "run.zarr")
    np.testing.assert_array_equal(
        zarr.open_array(tmp_path / "run.zarr/field"), numbers(chunks=None) + 1
    )


def test_a_failure_on_a_cluster_can_be_resumed(client, tmp_path):
    store, watch = tmp_path / "run.zarr", tmp_path / "watch"
    run = watched(heat(), watch)
    (watch / "fail").write_text("4")
    with pytest.raises(RuntimeError, match="fails"):
        run.sphere.to_zarr(store)
    (watch / "fail").unlink()
    done = chunk_files(store, "coeffs")
    run.sphere.to_zarr(store, mode="resume")
    assert done and done.items() <= chunk_files(store, "coeffs").items()
    np.testing.assert_array_equal(on_threads(sx.open_zarr(store))["coeffs"], on_threads(heat()))


@pytest.mark.parametrize("kind", ["memory", "session", "fork"])
def test_workers_do_not_write_to_their_copies_of_a_store(client, kind, tmp_path):
    store = MemoryStore()
    if kind != "memory":
        session = repository(tmp_path).writable_session("main")
        store = (session.fork() if kind == "fork" else session).store
    numbers().sphere.to_zarr(store)
    numbers([7, 8]).sphere.to_zarr(store, append_dim="time")  # all inside an old chunk
    expected = numbers(range(9), chunks=None)
    np.testing.assert_array_equal(on_threads(sx.open_zarr(store))["field"], expected)


def test_nor_do_the_processes_of_a_local_scheduler():
    def pickling(graph, keys, **options):
        copies = {"dumps": cloudpickle.dumps, "loads": cloudpickle.loads}
        return dask.local.get_sync(graph, keys, **options, **copies)

    def deaf(graph, keys, **options):
        return pickling(graph, keys)

    for store in (MemoryStore(), repository().writable_session("main").store):
        with dask.config.set(scheduler=pickling):
            numbers().sphere.to_zarr(store)
        with dask.config.set(scheduler=deaf), pytest.raises(ValueError, match="cannot write"):
            numbers([7, 8]).sphere.to_zarr(store, append_dim="time")
        xr.testing.assert_identical(sx.open_zarr(store)["field"], numbers())


def test_annotations_reach_the_cluster(client, tmp_path):
    def flaky(block):
        if not (tmp_path / "tried").exists():
            (tmp_path / "tried").touch()
            raise OSError("a passing fault")
        return block

    field = numbers()
    with dask.annotate(retries=1):
        data = field.data.map_blocks(flaky, meta=field.data._meta)
    field.copy(data=data).cumsum("time").sphere.to_zarr(tmp_path / "run.zarr")
    expected = numbers(chunks=None).cumsum("time")
    np.testing.assert_allclose(zarr.open_array(tmp_path / "run.zarr/field"), expected)


@pytest.mark.parametrize("seconds", [1e-9, 1e9])
def test_only_quick_links_are_bundled(client, tmp_path, monkeypatch, seconds):
    sizes, bundled = [], schedule.Turns._bundled

    def counted(self, jobs, keys):
        sizes.append(len(jobs))
        return bundled(self, jobs, keys)

    monkeypatch.setattr(schedule.Turns, "_bundled", counted)
    monkeypatch.setattr(schedule, "_BUNDLE_SECONDS", seconds)
    heat(30).sphere.to_zarr(tmp_path)
    assert bool(sizes) == (seconds > 1)
    np.testing.assert_array_equal(
        on_threads(sx.open_zarr(tmp_path))["coeffs"], on_threads(heat(30))
    )


def test_bundles_of_chains_that_share_tasks(client, tmp_path, monkeypatch):
    def results(x):
        apart = (x - x.isel(sample=0, drop=True)).cumsum("time")
        return xr.Dataset(
            {"a": apart, "b": 2 * apart.shift(time=1), "c": x.isel(time=-1, drop=True)}
        )

    monkeypatch.setattr(schedule, "_BUNDLE_SECONDS", 1e9)
    results(numbers(range(24), range(3), (2, 1))).sphere.to_zarr(tmp_path)
    expected = results(numbers(range(24), range(3), None))
    xr.testing.assert_allclose(on_threads(sx.open_zarr(tmp_path)), expected)


def test_persisted_data_may_replace_any_store_but_its_source(client, tmp_path):
    numbers().sphere.to_zarr(tmp_path)
    doubled = (2 * sx.open_zarr(tmp_path)).persist()
    for _ in ("on its way", "computed"):
        with pytest.raises(ValueError, match="still being read"):
            doubled.sphere.to_zarr(tmp_path, mode="w")
        np.testing.assert_array_equal(doubled["field"], 2 * numbers(chunks=None))
    (-numbers()).persist().sphere.to_zarr(tmp_path, mode="w")
    np.testing.assert_array_equal(
        on_threads(sx.open_zarr(tmp_path))["field"], -numbers(chunks=None)
    )


def test_s3_from_a_cluster(client, s3):
    numbers().sphere.to_zarr("s3://bucket/cluster.zarr", storage_options=s3)
    store = FsspecStore.from_url("s3://bucket/cluster.zarr", storage_options=s3)
    np.testing.assert_array_equal(on_threads(sx.open_zarr(store))["field"], numbers(chunks=None))


def test_a_worker_killed_mid_run(client, tmp_path, monkeypatch):
    monkeypatch.setattr(schedule, "_BUNDLE_SECONDS", 1e9)
    store, watch = tmp_path / "run.zarr", tmp_path / "watch"
    run = watched(heat(24), watch)
    (watch / "kill").write_text("9")
    run.sphere.to_zarr(store)
    assert (watch / "killed").exists()
    # Only writes that were under way are done twice.
    assert len(computed(watch)) <= 24 + 4
    np.testing.assert_array_equal(on_threads(sx.open_zarr(store))["coeffs"], on_threads(heat(24)))
