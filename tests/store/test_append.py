"""Extending a store gives the unbroken run, and never harms what is there."""

import os

import cftime
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr_support import (
    assert_holds,
    computed,
    crash_states,
    files,
    heat,
    interrupt,
    numbers,
    stored_numbers,
    watched,
)

import sphxr as sx


@pytest.fixture
def store(tmp_path):
    return stored_numbers(tmp_path / "run.zarr")


def test_a_run_continued_from_its_own_store(tmp_path):
    path, times = tmp_path / "heat.zarr", np.arange(1, 13) / 100
    heat(times[:5]).sphere.to_zarr(path)
    last = sx.open_zarr(path)["coeffs"].isel(time=-1)
    heat(times[5:], None, x0=last).sphere.to_zarr(path, append_dim="time")
    assert_holds(path, heat(times))


def test_new_times_that_replay_stored_noise(tmp_path):
    def weather(times, seed=1):
        return sx.red_noise(sx.PowerLaw(3), 2, times, 3, seed=seed)

    weather([0, 1]).sphere.to_zarr(tmp_path)
    weather([2, 3], seed=2).sphere.to_zarr(tmp_path, append_dim="time")
    for seed, times in (1, [4, 5]), (2, [6]):
        with pytest.warns(sx.SphxrWarning, match=f"replay the noise.*seed={seed}"):
            weather(times, seed).sphere.to_zarr(tmp_path, append_dim="time")


def test_a_run_without_noise_replays_none(tmp_path):
    for time in (1, 2):
        run = sx.gaussian_field(sx.PowerLaw(3), 3, seed=1).sphere.evolve(sx.Heat(), [time])
        run.sphere.to_zarr(tmp_path, append_dim="time")
    assert sx.open_zarr(tmp_path)["time"].values.tolist() == [1, 2]


def test_a_loss_of_power_spares_what_was_there(store, monkeypatch):
    # Links keep the old files' numbers from being used again.
    old = [path for path in store.rglob("*") if path.is_file()]
    for count, path in enumerate(old):
        os.link(path, store.parent / f"link{count}")
    flushed = {path.stat().st_ino for path in old}
    monkeypatch.setattr(os, "fsync", lambda file: flushed.add(os.fstat(file).st_ino))
    numbers(range(7, 13)).sphere.to_zarr(store, append_dim="time")  # from inside a chunk
    lost = [p for p in store.rglob("*") if p.is_file() and p.stat().st_ino not in flushed]
    for path in lost:
        path.write_bytes(b"")
    assert lost
    xr.testing.assert_equal(sx.open_zarr(store)["field"].isel(time=slice(7)), numbers())


def test_more_members(tmp_path):
    path = tmp_path / "heat.zarr"
    heat(samples=3).sphere.to_zarr(path)
    heat(samples=range(3, 8)).sphere.to_zarr(path, mode="a", append_dim="sample")
    assert_holds(path, heat(samples=8))


step = st.tuples(st.sampled_from(["time", "sample"]), st.integers(1, 5), st.integers(0, 4))


@settings(max_examples=12)
@given(st.integers(1, 4), st.lists(step, min_size=1, max_size=3))
def test_any_sequence_of_appends(first_chunk, steps):
    memory, sizes = zarr.storage.MemoryStore(), {"time": 4, "sample": 3}
    numbers(range(4), range(3), (first_chunk, 2)).sphere.to_zarr(memory)
    for dim, count, chunk in steps:
        labels = {name: range(size) for name, size in sizes.items()}
        labels[dim] = range(sizes[dim], sizes[dim] + count)
        part = numbers(*labels.values(), (chunk, chunk) if chunk else None)
        part.transpose("lon", ...).sphere.to_zarr(memory, append_dim=dim)
        sizes[dim] += count
    whole = numbers(*map(range, sizes.values()))
    xr.testing.assert_identical(xr.open_zarr(memory, consolidated=False)["field"], whole)


@pytest.mark.parametrize(
    "times",
    [
        np.array(["2000-01-01", "2000-01-02", "2000-01-02T00:00:01.5"], "M8[ms]"),
        np.array([1, 1000, 2000], "M8[ns]"),
        np.array([24 * 60, 48 * 60, 48 * 60 + 1], "m8[m]"),
        np.array([cftime.DatetimeNoLeap(1, 1, d, h) for d, h in [(1, 0), (2, 0), (2, 6)]]),
        np.array([0.5, 1, 2]),
    ],
    ids=["dates", "nanoseconds", "durations", "cftime", "floats"],
)
def test_one_time_after_another_with_finer_steps_later(tmp_path, times):
    whole = numbers(range(3)).assign_coords(time=times, noise_step=("time", [1, 2, 3]))
    for k in range(3):
        whole.isel(time=k).sphere.to_zarr(tmp_path / "run.zarr", append_dim="time")
    assert_holds(tmp_path / "run.zarr", whole)


def test_times_of_a_finer_dtype_are_not_rounded(tmp_path):
    first, later = np.array([0], "M8[s]"), np.array([1500], "M8[ms]")
    for times in (first, later):
        part = numbers([0]).assign_coords(time=times)
        part.sphere.to_zarr(tmp_path / "run.zarr", append_dim="time")
    np.testing.assert_array_equal(sx.open_zarr(tmp_path / "run.zarr")["time"], [*first, *later])


def test_text_labels_and_dims_without_labels(tmp_path):
    ds = xr.Dataset({"x": (("model", "n"), np.eye(2))}, {"model": ["a", "a longer name"]})
    ds.isel(model=[0]).sphere.to_zarr(tmp_path / "run.zarr")
    ds.isel(model=[1]).sphere.to_zarr(tmp_path / "run.zarr", append_dim="model")
    ds.sphere.to_zarr(tmp_path / "run.zarr", append_dim="n")
    xr.testing.assert_identical(sx.open_zarr(tmp_path / "run.zarr"), xr.concat([ds, ds], "n"))


def later(**options):
    return numbers(range(7, 18), **options)


MISFITS = {
    "grid size": (lambda: later(nlat=5), r"grid \(3 along lat"),
    "grid": (lambda: later().assign_coords(lon=[1.0, 91, 181, 271]), "other values of lon"),
    "flipped": (lambda: later().isel(lat=slice(None, None, -1)), "other values of lat"),
    "members": (lambda: later(samples=range(1, 5)), "samples"),
    "dims": (lambda: later().isel(sample=0, drop=True), "the dims"),
    "name": (lambda: later().rename("T"), r"but not \['T'\]"),
    "no labels": (lambda: later().drop_vars("time"), "lacks"),
    "dtype": (lambda: later(dtype="float32"), "dtype float64 in the store, but float32"),
    "units": (lambda: later().assign_attrs(units="degC"), "units 'K' in the store"),
    "overlap": (lambda: numbers(range(6, 9)), "1 of the 3 labels"),
    "earlier": (lambda: numbers([-2, -1]), "come after"),
    "fractions": (lambda: numbers([7.5]), "dtype int64.*cannot hold exactly"),
    "fill": (lambda: later().assign_attrs(_FillValue=-9.0), "_FillValue None in the store"),
    "missing": (lambda: later().assign_attrs(missing_value=-9.0), "missing_value None"),
    "dates": (lambda: later().assign_coords(time=np.arange(11).astype("M8[s]")), "units"),
}


@pytest.mark.parametrize(("make", "message"), MISFITS.values(), ids=MISFITS)
def test_what_does_not_match_is_refused(store, make, message):
    before = files(store)
    with pytest.raises(ValueError, match=f"cannot append.*{message}"):
        make().sphere.to_zarr(store, append_dim="time")
    assert files(store) == before


def test_nan_as_the_missing_value_matches_itself(tmp_path):
    for times in ([0], [1], [1]):
        part = numbers(times).assign_attrs(missing_value=np.nan, _FillValue=np.nan)
        part.sphere.to_zarr(tmp_path, append_dim="time", mode="resume")
    xr.testing.assert_equal(sx.open_zarr(tmp_path)["field"], numbers([0, 1]))


def test_repeated_members_are_refused(store):
    with pytest.raises(ValueError, match=r"samples=range\(4, \.\.\.\)"):
        numbers().sphere.to_zarr(store, append_dim="sample")


def test_variables_off_the_dim_must_be_the_same(tmp_path):
    def part(times, mask):
        return xr.Dataset({"field": numbers(times), "mask": numbers([mask]).squeeze(drop=True)})

    part([0], mask=1).sphere.to_zarr(tmp_path / "run.zarr", append_dim="time")
    with pytest.raises(ValueError, match="other values of mask"):
        part([1], mask=2).sphere.to_zarr(tmp_path / "run.zarr", append_dim="time")
    for times in ([0], [1], [1]):
        part(times, mask=1).sphere.to_zarr(tmp_path / "run.zarr", append_dim="time", mode="resume")
    xr.testing.assert_identical(sx.open_zarr(tmp_path / "run.zarr"), part([0, 1], mask=1))


def test_a_seed_that_no_longer_holds_for_the_whole_is_dropped(store):
    later().assign_attrs(seed=9).sphere.to_zarr(store, append_dim="time")
    assert sx.open_zarr(store)["field"].attrs == {"units": "K"}


def test_an_unfinished_store_is_not_extended(tmp_path):
    interrupt(watched(numbers(), tmp_path / "watch"), tmp_path / "run.zarr", tmp_path / "watch")
    with pytest.raises(ValueError, match="unfinished.*mode='resume'"):
        later().sphere.to_zarr(tmp_path / "run.zarr", append_dim="time")


@pytest.mark.parametrize("mode", [None, "resume"])
def test_an_interrupted_append_harms_nothing_and_carries_on(store, tmp_path, mode):
    watch = tmp_path / "watch"
    more = watched(later(chunks=((2, 3, 3, 3), 2)), watch)
    interrupt(more, store, watch, at=3, append_dim="time")
    assert_holds(store, numbers())
    more.sphere.to_zarr(store, append_dim="time", mode=mode)
    blocks = computed(watch)
    assert {(3, 0), (3, 1)} <= set(blocks)
    assert len(blocks) < 8
    assert_holds(store, numbers(range(18)))


def test_another_append_after_an_interrupted_one(store, tmp_path):
    watch = tmp_path / "watch"
    interrupt(watched(-later(), watch), store, watch, at=3, append_dim="time")
    with pytest.raises(ValueError, match="another recipe"):
        later().sphere.to_zarr(store, append_dim="time", mode="resume")
    with pytest.raises(ValueError, match="pass append_dim='time'"):
        later().sphere.to_zarr(store, mode="resume")
    # The chunks of the first attempt must not pass for those of the second.
    interrupt(watched(later(), watch), store, watch, at=0, append_dim="time")
    watched(later(), watch).sphere.to_zarr(store, append_dim="time")
    assert_holds(store, numbers(range(18)))


def test_a_kill_at_any_moment_of_an_append(tmp_path):
    path = tmp_path / "run.zarr"
    whole = numbers(range(8), range(1)).isel(lat=0, sample=0, drop=True)
    whole[:4].sphere.to_zarr(path)
    with crash_states(path, tmp_path) as states:
        whole[4:].sphere.to_zarr(path, append_dim="time")
    assert len(states) > 10
    for state in states:
        assert_holds(state, whole[:4])
        whole[4:].sphere.to_zarr(state, append_dim="time")
        assert files(state) == files(path)


def test_a_script_of_appends_can_be_run_again(store):
    def script(seed=1):
        numbers().sphere.to_zarr(store, mode="resume")
        for times in (range(7, 9), range(9, 14)):
            part = numbers(times).assign_attrs(seed=seed)
            part.sphere.to_zarr(store, append_dim="time", mode="resume")

    script()
    before = files(store)
    script()
    with pytest.raises(ValueError, match="seed"):
        script(seed=2)
    assert files(store) == before
    assert_holds(store, numbers(range(14)))


def test_mode_a_adds_variables_and_replaces_none(store, tmp_path):
    watch = tmp_path / "watch"
    with pytest.raises(ValueError, match="already has 'field'"):
        numbers().sphere.to_zarr(store, mode="a")
    interrupt(watched(numbers().rename("abandoned"), watch), store, watch, mode="a")
    assert list(sx.open_zarr(store).data_vars) == ["field"]
    spread = sx.open_zarr(store)["field"].std("sample").rename("spread")
    spread.sphere.to_zarr(store, mode="a")
    expected = xr.Dataset({"field": numbers(), "spread": numbers().std("sample")})
    xr.testing.assert_identical(sx.open_zarr(store).compute(), expected.compute())
    xr.testing.assert_equal(xr.open_zarr(store, consolidated=False).compute(), expected.compute())


def test_attributes_that_others_have_set_are_kept(store):
    zarr.open_array(store / "field", mode="r+").attrs["note"] = "checked"
    zarr.open_group(store, mode="r+", use_consolidated=False).attrs["title"] = "ours"
    later().sphere.to_zarr(store, append_dim="time")
    for ds in (sx.open_zarr(store), xr.open_zarr(store, consolidated=False)):
        assert (ds["field"].attrs["note"], ds.attrs["title"]) == ("checked", "ours")
