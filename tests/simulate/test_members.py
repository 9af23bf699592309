"""Members under other names than `sample`."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import sphxr as sx

ZERO = sx.zeros(2)
TEXT = ["r1i1p1f1", "r2i1p1f1", "r10i1p1f1"]


def evolved(start, times=1, seed=1, **options):
    return start.sphere.evolve(sx.Heat(), times, noise=sx.Wiener([1, 1, 1]), seed=seed, **options)


@pytest.mark.parametrize("dtype", ["int64", "uint8", "float32", object])
@pytest.mark.parametrize("chosen", [3, [4, 5], [5, 0]])
def test_integers_draw_as_sample_does(chosen, dtype):
    members = ZERO.expand_dims(level=2, number=np.arange(6).astype(dtype))
    whole = evolved(ZERO.expand_dims(level=2), samples=6).rename(sample="number")
    found = evolved(members.isel(number=chosen), sample_dim="number")
    assert found.dims == whole.isel(number=chosen).dims
    np.testing.assert_array_equal(found, whole.isel(number=chosen))
    np.testing.assert_array_equal(found.number, chosen)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.lists(st.text("abé1 ", min_size=1), min_size=2, max_size=4, unique=True))
def test_text_draws_by_its_text(labels):
    whole = evolved(ZERO.expand_dims(member_id=labels), sample_dim="member_id").values
    assert np.unique(whole[:, 0, 2]).size == len(labels)
    for name, label in [("member_id", labels[-1]), ("sample", labels[-1].encode())]:
        alone = evolved(ZERO.assign_coords({name: label}), sample_dim=name)
        np.testing.assert_array_equal(alone, whole[-1])


def test_the_draws_of_a_text_label_are_permanent():
    label = int.from_bytes(bytes.fromhex("3eb9d6245f554c9f"), "little", signed=True)  # b2sum -l 64
    named = evolved(ZERO.assign_coords(member_id=TEXT[0]), sample_dim="member_id")
    np.testing.assert_array_equal(named, evolved(ZERO.assign_coords(sample=label)))


def test_labels_along_another_dim_and_a_dim_without_labels():
    whole = evolved(ZERO, samples=4)
    start = ZERO.expand_dims(run=2).assign_coords(number=("run", [3, 1]))
    np.testing.assert_array_equal(evolved(start, sample_dim="number"), whole[[3, 1]])
    np.testing.assert_array_equal(evolved(start, sample_dim="run"), whole[:2])


def test_each_member_gets_its_own_samples():
    members = ZERO.expand_dims(member=TEXT)
    whole = evolved(members, [1, 2], samples=2, sample_dim="member")
    assert np.unique(whole[0, ..., 0, 2]).size == 6
    alone = evolved(members[2], [1, 2], samples=2, sample_dim="member")
    xr.testing.assert_equal(alone, whole.isel(member=2))
    xr.testing.assert_equal(evolved(alone[0, 1], 2, sample_dim="member"), alone[1, 1])


def test_a_dataset_with_a_variable_that_has_no_members():
    start = xr.Dataset({"a": ZERO.expand_dims(number=[7, 8]), "b": ZERO})
    plain = evolved(start.rename(number="sample")).rename(sample="number")
    xr.testing.assert_equal(evolved(start, sample_dim="number"), plain)


@pytest.mark.parametrize(
    "start",
    [
        ZERO.assign_coords(number=3),
        ZERO.assign_coords(member_id=TEXT[1]),
        ZERO.assign_coords(sample="b"),
        ZERO.assign_coords(which=((), 2, {"standard_name": "realization"})),
        ZERO.expand_dims(realization=[4, 5]),
        ZERO.expand_dims(member=TEXT),
    ],
)
def test_members_that_would_collide_warn_and_draw_by_position(start):
    (name,) = set(start.coords) - {"l", "m"}
    with pytest.warns(UserWarning, match=f"pass sample_dim='{name}'"):
        found = evolved(start)
    np.testing.assert_array_equal(found, evolved(start.drop_vars(name)))
    with pytest.warns(UserWarning, match="share their noise"):
        sx.red_noise([1, 1, 1], 1, [1], initial=start, seed=0)
    evolved(start, seed=None)
    start.sphere.evolve(sx.Heat(), 1, seed=0)


def test_members_that_cannot_collide_are_quiet():
    np.testing.assert_array_equal(evolved(ZERO.assign_coords(number=0)), evolved(ZERO))
    evolved(ZERO.expand_dims(number=range(3)))
    evolved(ZERO.expand_dims(sample=[4, 5, 6]).assign_coords(member_id=("sample", TEXT)))


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (ZERO, "not among the input's dims"),
        (ZERO.expand_dims(number=["a", "a"]), "number label a is repeated"),
        (ZERO.expand_dims(number=[0.5, np.nan]), "integers or text"),
    ],
)
def test_bad_labels_are_refused(start, message):
    with pytest.raises((TypeError, ValueError), match=message):
        evolved(start, sample_dim="number")


@pytest.mark.parametrize("labels", [[1, 2, 3], TEXT])
def test_batches_are_appended_to_a_store(labels, tmp_path):
    members, store = ZERO.expand_dims(member=labels), tmp_path / "run.zarr"
    evolved(members[:2], [1, 2], sample_dim="member").sphere.to_zarr(store)
    evolved(members[2:], [1, 2], sample_dim="member").sphere.to_zarr(store, append_dim="member")
    np.testing.assert_array_equal(
        sx.open_zarr(store).coeffs, evolved(members, [1, 2], sample_dim="member")
    )
