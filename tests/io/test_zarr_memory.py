"""The data that a scheduler holds does not grow with members or times, under a slow writer."""

import time

import dask
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from zarr_support import heat

import sphxr as sx
from sphxr.core import limits
from sphxr.io.zarr.stores import Folder

THREADS = 2
# Two members and eight times at lmax 7, packed. A state is an eighth of this.
BLOCK = 2 * 8 * 64 * 8


def nbytes(value, seen):
    if isinstance(value, dict):  # the partial sums of a reduction
        value = list(value.values())
    if isinstance(value, tuple | list):
        return sum(nbytes(item, seen) for item in value)
    if isinstance(value, np.ndarray) and id(value) not in seen:
        seen.add(id(value))
        return value.nbytes
    return 0


def peak_blocks(compute):
    """The most that the scheduler holds after any task, in blocks."""
    sizes = []

    def count(key, result, graph, state, worker):
        sizes.append(nbytes(list(state["cache"].values()), set()))

    with dask.config.set(scheduler="threads", num_workers=THREADS), Callback(posttask=count):
        compute()
    return max(sizes) / BLOCK


@pytest.fixture
def slow_writer(monkeypatch):
    write = Folder.write_chunk

    def slowly(self, key, content):
        time.sleep(0.004 if key.startswith("velocity") else 0.001)
        write(self, key, content)

    monkeypatch.setattr(Folder, "write_chunk", slowly)


def run(times, samples, **options):
    return heat(times, samples, chunks={"time": 8, "sample": 2}, **options)


SIZES = {"members": (32, 80), "times": (320, 8), "one member": (1280, 1)}
STEPS = {
    "coefficients": lambda run: run,
    "maps": lambda run: run.sphere.to_grid() * 2,
    "shifted": lambda run: run.isel(time=slice(3, None)),
    "transposed": lambda run: run.transpose("sample", ...),
}


@pytest.mark.parametrize("size", SIZES.values(), ids=SIZES)
@pytest.mark.parametrize("step", STEPS)
def test_few_blocks_are_alive(tmp_path, slow_writer, size, step):
    # Of 160 blocks. The window is four writes, and unpacked blocks are twice the size.
    # A shifted write straddles two blocks, so with any timing it holds at most twice that.
    most = 32 if step == "shifted" else 16
    assert 0.5 <= peak_blocks(lambda: STEPS[step](run(*size)).sphere.to_zarr(tmp_path)) <= most


def test_a_slower_variable_holds_back_the_other(tmp_path, slow_writer):
    wave = run(320, 2, equation=sx.Wave())
    assert peak_blocks(lambda: wave.sphere.to_zarr(tmp_path)) <= 16


def test_chunks_that_split_the_same_blocks_advance_together(tmp_path, slow_writer):
    split = run(320, 2).chunk(sample=1, l=3)
    assert peak_blocks(lambda: split.sphere.to_zarr(tmp_path)) <= 16
    xr.testing.assert_equal(sx.open_zarr(tmp_path)["coeffs"], split)


def test_a_reduction_over_members_holds_little_more_than_their_states(tmp_path):
    spread = run(64, 80).std("sample")
    # Forty states. A thread that stalls keeps up to four partial sums, of three blocks each,
    # on each of the tree's three levels. Member by member, the peak is about 140.
    most = 40 / 8 + THREADS * 4 * 3 * 3
    assert peak_blocks(lambda: spread.sphere.to_zarr(tmp_path)) <= most
    xr.testing.assert_allclose(sx.open_zarr(tmp_path)["coeffs"], spread)


def test_the_count_would_see_blocks_piling_up():
    assert peak_blocks(run(320, 8).compute) >= 160


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        (lambda: sx.zeros(limits.MAX_DEGREE + 1), "limit of 21,600 for the degree"),
        (lambda: sx.gaussian_field(sx.PowerLaw(3), lmax=10**9), "for the degree"),
        (lambda: sx.zeros(2000, dimension=3), "past the limit of 8 GiB"),
        (lambda: sx.zeros(3).sphere.to_grid(sx.Grid.regular(0.001)), "past the limit of 8 GiB"),
        (lambda: heat(10**4, 10**4, chunks={"time": 1, "sample": 1}), "limit of 1,000,000"),
    ],
)
def test_requests_past_a_limit_are_refused_before_any_work(no_compute, request_, message):
    with no_compute(), pytest.raises(ValueError, match=message):
        request_()


def test_a_one_arc_minute_model_is_within_the_limits(no_compute):
    with no_compute():
        field = sx.gaussian_field(sx.PowerLaw(3), lmax=10_800, samples=100, seed=0)
    assert field.shape == (100, 10_801, 21_601)


def test_too_many_chunks_are_refused_before_the_store_is_made(tmp_path):
    crumbs = xr.DataArray(dask.array.zeros((1001, 1000), chunks=1), dims=("lat", "lon"))
    with pytest.raises(ValueError, match="limit of 1,000,000"):
        crumbs.sphere.to_zarr(tmp_path / "run.zarr")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("size", [(640, 4), (1280, 1)])
def test_a_chain_does_not_run_ahead_of_a_slow_reduction(size):
    def slowly(block):
        time.sleep(0.002)
        return block

    coeffs = run(*size)
    slow = coeffs.copy(data=coeffs.data.map_blocks(slowly, meta=coeffs.data._meta))
    # Of 160 blocks. Partial sums count too.
    assert peak_blocks(slow.mean("time").compute) <= 30
