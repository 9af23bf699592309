"""The data that a scheduler holds does not grow with members or times, under a slow writer."""

import time
import weakref

import dask
import pytest
import xarray as xr
from held_memory import peak_bytes
from zarr_support import heat

import sphxr as sx
from sphxr.core import limits
from sphxr.simulate.schemes.linear import LinearScheme
from sphxr.store.group import Folder

THREADS = 2
# Two members and eight times at lmax 7, packed. A state is an eighth of this.
BLOCK = 2 * 8 * 64 * 8


def peak_blocks(compute, threads=THREADS):
    return peak_bytes(compute, threads) / BLOCK


@pytest.fixture
def slow_writer(monkeypatch):
    write = Folder.write

    def slowly(self, key, content):
        time.sleep(0.004 if key.startswith("velocity") else 0.001)
        write(self, key, content)

    monkeypatch.setattr(Folder, "write", slowly)


@pytest.fixture
def alive(monkeypatch):
    """How many of a run's blocks exist as each is made."""
    advance, blocks, counts = LinearScheme.advance, [], []

    def counted(*args):
        state, block = advance(*args)
        blocks.append(weakref.ref(block if block.base is None else block.base))
        counts.append(sum(each() is not None for each in blocks))
        return state, block

    monkeypatch.setattr(LinearScheme, "advance", counted)
    return counts


def run(times, samples, **options):
    return heat(times, samples, chunks={"time": 8, "sample": 2}, **options)


SIZES = {"members": (32, 80), "times": (320, 8), "one member": (1280, 1)}
STEPS = {
    "coefficients": lambda run: run,
    "maps": lambda run: run.sphere.to_grid() * 2,
    "shifted": lambda run: run.isel(time=slice(3, None)),
    "transposed": lambda run: run.transpose("sample", ...),
}
CASES = [(size, "maps") for size in SIZES] + [
    ("members", "coefficients"),
    ("times", "shifted"),
    ("one member", "shifted"),
    ("times", "transposed"),
]


@pytest.mark.parametrize(("size", "step"), CASES)
def test_few_blocks_are_alive(tmp_path, slow_writer, alive, size, step):
    # Of 160 blocks. The window is four writes, and unpacked blocks are twice the size.
    # A shifted write straddles two blocks, so with any timing it holds at most twice that.
    most = 32 if step == "shifted" else 16
    data = STEPS[step](run(*SIZES[size]))
    assert 0 < peak_blocks(lambda: data.sphere.to_zarr(tmp_path)) <= most
    assert len(alive) == 160 and max(alive) <= most / 2


def test_one_thread_holds_one_block_at_a_time(tmp_path, alive):
    assert peak_blocks(lambda: run(640, 2).sphere.to_zarr(tmp_path), 1) <= 1 + 3 / 8
    assert max(alive) == 1


def test_a_slower_variable_holds_back_the_other(tmp_path, slow_writer):
    wave = run(320, 2, equation=sx.Wave())
    assert peak_blocks(lambda: wave.sphere.to_zarr(tmp_path)) <= 16


def test_chunks_that_split_the_same_blocks_advance_together(tmp_path, slow_writer):
    split = run(320, 2).chunk(sample=1, l=3)
    assert peak_blocks(lambda: split.sphere.to_zarr(tmp_path)) <= 16
    xr.testing.assert_equal(sx.open_zarr(tmp_path)["coeffs"], split)


def test_a_reduction_over_members_holds_little_more_than_their_states(tmp_path):
    spread = run(64, 80).std("sample")
    # Forty states. Each thread gets room for twelve partial sums, of three blocks each, which
    # wait while the other stalls. Dask's own order peaks at about 140.
    most = 40 / 8 + THREADS * 4 * 3 * 3
    assert peak_blocks(lambda: spread.sphere.to_zarr(tmp_path)) <= most
    xr.testing.assert_allclose(sx.open_zarr(tmp_path)["coeffs"], spread)


def test_a_long_reduction_over_members_goes_time_by_time(tmp_path):
    # One thread, as the count then does not depend on timing. Ten times the times add nothing.
    short, long = (
        peak_blocks(lambda n=n: run(n, 16).std("sample").sphere.to_zarr(tmp_path / str(n)), 1)
        for n in (80, 800)
    )
    assert long <= 1.3 * short
    xr.testing.assert_equal(sx.open_zarr(tmp_path / "80")["coeffs"], run(80, 16).std("sample"))


def test_statistics_of_ten_times_the_members_take_no_more(tmp_path):
    def write(members):
        run(16, members).sphere.statistics().sphere.to_zarr(tmp_path / str(members))

    few, many = (peak_blocks(lambda n=n: write(n), 1) for n in (16, 160))
    assert many <= 1.3 * few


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
