"""Reductions of a run hold bounded memory, and give NumPy's values."""

import io
import threading

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from dask.diagnostics import Profiler, ProgressBar
from held_memory import peak_bytes
from hypothesis import given
from hypothesis import strategies as st
from zarr_support import heat

import sphxr as sx
from sphxr.simulate import pacing, sums

LMAX = 15
MAP = 8 * 16 * 32


def maps(times, samples, seed=2, chunks=None, **options):
    x0 = sx.gaussian_field(sx.PowerLaw(3), lmax=LMAX, seed=1)
    chunks = chunks or {"time": 2, "sample": 2}
    return heat(times, samples, x0=x0, seed=seed, chunks=chunks, **options).sphere.to_grid()


def draws(samples):
    field = sx.gaussian_field(sx.PowerLaw(3), LMAX, samples=samples, seed=1, chunks={"sample": 2})
    return field.sphere.to_grid()


def peak_maps(result):
    # On one thread the count does not depend on timing.
    return peak_bytes(result.compute, threads=1) / MAP


def keys_run(result, **options):
    keys = []
    with Callback(pretask=lambda key, *_: keys.append(key)):
        values = result.compute(**options)
    return values, keys


def has_sums(keys):
    return any(sums.name_of(key).startswith(sums.SUM) for key in keys)


def mean_and_spread(run):
    return xr.Dataset({"mean": run.mean("sample"), "spread": run.std("sample")})


OVER_MEMBERS = {
    "std": lambda n: maps(8, n).std("sample"),
    "max": lambda n: maps(8, n).max("sample"),
    "chance": lambda n: (maps(8, n) > 0).mean("sample"),
    "two at once": lambda n: mean_and_spread(maps(8, n)),
    "reversed": lambda n: maps(8, n).isel(sample=slice(None, None, -1)).std("sample"),
    "draws": lambda n: draws(n).std("sample"),
    "shifted draws": lambda n: (draws(n).isel(sample=slice(1, None)) * 2).std("sample"),
    "wave": lambda n: maps(8, n, equation=sx.Wave()).std("sample"),
    "two runs": lambda n: (maps(8, n) - maps(8, n, 3, {"time": 4, "sample": 1})).var("sample"),
}


@pytest.mark.parametrize("reduction", OVER_MEMBERS.values(), ids=OVER_MEMBERS)
def test_memory_is_flat_as_members_grow(reduction):
    assert peak_maps(reduction(480)) <= 1.3 * peak_maps(reduction(48))


@pytest.mark.parametrize("case", ["std", "draws"])
def test_dask_alone_would_grow(monkeypatch, case):
    monkeypatch.setattr(pacing, "register", lambda: None)
    monkeypatch.setattr(Callback, "active", set())
    assert peak_maps(OVER_MEMBERS[case](480)) > 1.3 * peak_maps(OVER_MEMBERS[case](48))


OVER_TIMES = {
    "spread": lambda run: run.std("sample").mean(["lat", "lon"]),
    "backwards": lambda run: run.isel(time=slice(None, None, -1)).std("sample").max(["lat", "lon"]),
    "anomaly": lambda run: abs(run - run.mean("sample")).max(["lat", "lon"]),
    "quantile": lambda run: run.chunk(sample=-1).quantile(0.9, "sample").mean(["lat", "lon"]),
    "mean": lambda run: run.mean("time"),
}


@pytest.mark.parametrize("reduction", OVER_TIMES.values(), ids=OVER_TIMES)
def test_memory_is_flat_as_times_grow(reduction):
    assert peak_maps(reduction(maps(400, 8))) <= 1.3 * peak_maps(reduction(maps(40, 8)))


def test_small_partial_sums_do_not_make_members_wait():
    # Taken for maps, the sums of these times would outweigh the states, which are 48 maps.
    spread = maps(64, 96).mean(["lat", "lon"]).std("sample")
    assert peak_maps(spread) < 16


def test_runs_that_are_joined_do_not_all_wait():
    joined = xr.concat([maps(4, 2, seed=seed) for seed in range(120)], "sample")
    assert peak_maps(joined.std("sample")) < 120 / 2  # half of their states


NAMES = ["sum", "prod", "min", "max", "mean", "var", "std", "argmin", "argmax"]


@pytest.mark.filterwarnings("ignore:All-NaN slice")  # Dask's, for such a block
@pytest.mark.parametrize("name", [*NAMES, *(f"nan{name}" for name in NAMES), "any", "all"])
def test_each_reduction_becomes_a_running_sum_with_numpys_values(name):
    data = maps(3, 42).data
    if name in ("any", "all"):
        data = data > (1 if name == "any" else -1)
    elif name.startswith("nan"):
        # Some blocks, but never all members, have nothing to add at a point.
        data = da.where((data > 0) | (np.arange(42) == 7)[:, None, None], data, np.nan)
    with np.errstate(invalid="ignore"):
        values, keys = keys_run(getattr(da, name)(data, axis=1), scheduler="synchronous")
    assert has_sums(keys)
    expected = getattr(np, name)(data.compute(), axis=1)
    assert values.dtype == expected.dtype
    np.testing.assert_allclose(values, expected, rtol=1e-12, atol=1e-14)


@given(
    samples=st.integers(17, 90),
    size=st.integers(1, 3),
    split=st.sampled_from([2, 3, 4, 5, 16]),
    longest=st.sampled_from([2, 3, 256]),
    factor=st.sampled_from([1.0, 1 + 2j]),
    keepdims=st.booleans(),
    optimize=st.booleans(),
)
def test_any_tree_gives_numpys_variance(samples, size, split, longest, factor, keepdims, optimize):
    data = heat(2, samples, chunks={"time": 1, "sample": size}).data * factor
    options = {"axis": 1, "ddof": 1, "keepdims": keepdims}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sums, "_LONG", longest)
        values = da.var(data, split_every=split, **options).compute(optimize_graph=optimize)
    np.testing.assert_allclose(values, np.var(data.compute(), **options), rtol=1e-12)


def test_the_first_of_equal_values_wins():
    level = maps(2, 42).data * 0
    assert not level.argmax(axis=1).compute().any()


def test_the_bits_do_not_depend_on_the_threads():
    spread = maps(6, 70).std("sample")
    expected = spread.compute(scheduler="synchronous")
    for threads in (2, 7):
        xr.testing.assert_identical(spread.compute(num_workers=threads), expected)


def test_a_small_tree_keeps_its_bits():
    spread = maps(6, 32).std("sample")
    xr.testing.assert_identical(spread.compute(), spread.compute(callbacks=[]))


def test_a_users_own_reduction_keeps_its_tree():
    # A median of medians depends on how they are grouped.
    rough = da.reduction(maps(4, 42).data, np.median, np.median, axis=1, dtype=float)
    np.testing.assert_array_equal(rough.compute(), rough.compute(callbacks=[]))


def test_other_graphs_are_left_alone():
    run = maps(4, 42)
    other = da.ones((4, 100), chunks=2).std(axis=1)
    paced = []
    with Callback(finish=lambda graph, state, failed: paced.append("sphxr-pace" in state)):
        assert not has_sums(keys_run(other)[1])
        run.compute()
        run.std("sample").compute()
    assert paced == [False, False, True]


def test_only_what_is_selected_is_computed():
    _, keys = keys_run(maps(8, 42).std("sample").isel(time=0))
    assert {key[1] for key in keys if "sphxr-advance" in sums.name_of(key)} == {0}


def test_members_still_run_in_parallel():
    together = threading.Barrier(6, timeout=60)

    def meet(block, block_id=None):
        if block_id[0] == 0 and block_id[1] < 6:
            together.wait()
        return block

    data = maps(4, 42).data
    spread = data.map_blocks(meet, meta=data._meta).std(axis=1)
    np.testing.assert_allclose(spread.compute(num_workers=6), data.compute().std(axis=1))


def test_other_callbacks_and_keys_of_any_kind():
    spread = maps(4, 42).data.std(axis=1)
    odd = dask.delayed(np.sum)(spread, dask_key_name=("total", "x", 1.5))
    shown = io.StringIO()
    with ProgressBar(out=shown), Profiler() as profile:
        total, values = dask.compute(odd, spread)
    assert "100%" in shown.getvalue()
    assert has_sums(task.key for task in profile.results)
    assert total == pytest.approx(values.sum(), rel=1e-14)
