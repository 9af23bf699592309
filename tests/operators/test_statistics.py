"""`.sphere.statistics()` gives xarray's values, in memory that does not follow the members."""

import threading
import time
import warnings

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from held_memory import peak_bytes
from hypothesis import given
from hypothesis import strategies as st
from zarr_support import heat

import sphxr as sx

NAMES = ["mean", "std", "min", "max"]
DIMS = ("time", "sample", "x")


def by_xarray(array, dim):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of slices without values
        parts = [getattr(array, name)(dim) for name in NAMES]
    return xr.concat(parts, "statistic").assign_coords(statistic=NAMES)


def maps(times, samples, **options):
    return heat(times, samples, x0=sx.zeros(15), **options).sphere.to_grid()


@given(
    dtype=st.sampled_from(["f8", "f4", "c16", "c8", "i1", "u8", "bool"]),
    dims=st.lists(st.sampled_from(DIMS), min_size=1, unique=True),
    chunks=st.tuples(*[st.integers(1, 5)] * 3),
    odd=st.sampled_from([None, np.nan, np.inf]),
    seed=st.integers(0, 99),
)
def test_values_are_those_of_xarray(dtype, dims, chunks, odd, seed):
    rng = np.random.default_rng(seed)
    real, imag = rng.uniform(0, 127, (2, 4, 5, 3))
    values = (real + 1j * imag if dtype[0] == "c" else real // 1).astype(dtype)
    if odd and values.dtype.kind in ("f" if odd == np.inf else "fc"):
        values[rng.random(values.shape) < 0.4] = values[0, :, 0] = odd
    array = xr.DataArray(values, dims=DIMS)
    expected = by_xarray(array, dims)
    for source in (array, array.chunk(dict(zip(DIMS, chunks, strict=True)))):
        result = source.sphere.statistics(dims)
        assert (result.chunks is None) == (source.chunks is None)
        assert result.dtype == result.values.dtype == expected.dtype
        xr.testing.assert_allclose(result, expected, 1e-5 if dtype in ("f4", "c8") else 1e-13)


@pytest.mark.parametrize("chunk", [1, 7, 200])
def test_a_large_mean_costs_no_digits(chunk):
    values = 1e9 + np.random.default_rng(0).normal(size=200)
    result = xr.DataArray(da.from_array(values, chunk), dims="sample").sphere.statistics().values
    assert result[1] == pytest.approx((values - 1e9).std(), rel=1e-7)


def test_single_precision_is_summed_in_double():
    values = np.full((100_000, 2), 0.1, "f4")
    result = xr.DataArray(values, dims=("sample", "x")).sphere.statistics()
    np.testing.assert_array_equal(result[:2, 0], np.float32([0.1, 0]))


def test_empty_chunks_and_undecoded_data():
    stored = da.from_array(np.int16([1, 3, -99]), ((0, 2, 0, 1),))
    attrs = {"scale_factor": 2.0, "add_offset": 10.0, "_FillValue": -99, "units": "K"}
    result = xr.DataArray(stored, dims="sample", attrs=attrs).sphere.statistics()
    assert result.values.tolist() == [14, 2, 12, 16]
    assert result.attrs == {"units": "K"}


def test_masked_values_are_skipped():
    masked = da.ma.masked_equal(da.from_array(np.array([1, 3, -99]), 2), -99)
    assert xr.DataArray(masked, dims="sample").sphere.statistics().values.tolist() == [2, 1, 1, 3]


def test_labels_follow_and_nothing_is_computed(no_compute, tmp_path):
    run = maps(3, 5).assign_attrs(units="K", healpix_order="ring", actual_range=[0, 1])
    with no_compute():
        result = run.sphere.statistics()
        assert "statistic" in result._repr_html_()
    assert result.name is None
    assert result.dims == ("statistic", "time", "lat", "lon")
    assert set(result.coords) == {*result.dims, "noise_step"}
    assert set(run.attrs) - set(result.attrs) == {"actual_range"}
    result.sphere.to_zarr(tmp_path / "a.zarr")
    xr.testing.assert_allclose(
        sx.open_zarr(tmp_path / "a.zarr")["field"], by_xarray(run.compute(), "sample")
    )


def test_a_dataset_takes_one_pass():
    calls = []
    source = da.arange(6.0, chunks=2).map_blocks(lambda x: calls.append(1) or x, meta=np.empty(0))
    variables = {"u": source, "name": list("abcdef"), "v": (2 * source).rechunk(3), "w": range(6)}
    ds = xr.Dataset({k: ("sample", v) for k, v in variables.items()}, attrs={"title": "t"})
    result = ds.assign(area=("x", [1, 2])).sphere.statistics().compute()
    assert len(calls) == 3
    assert list(result) == ["u", "v", "w", "area"]
    assert result.attrs == ds.attrs
    assert result.area.values.tolist() == [1, 2]
    for values in (result.u, result.v / 2, result.w):
        np.testing.assert_allclose(values, [2.5, (35 / 12) ** 0.5, 0, 5])


def test_bad_input_is_refused():
    run = heat()
    with pytest.raises(ValueError, match="one or more of the dims.*'member'"):
        run.sphere.statistics("member")
    with pytest.raises(ValueError, match="no values along 'sample'"):
        run.isel(sample=slice(0)).sphere.statistics()
    with pytest.raises(ValueError, match="already has"):
        run.sphere.statistics().sphere.statistics("time")
    with pytest.raises(TypeError, match="needs numbers"):
        xr.DataArray(["a"], dims="sample").sphere.statistics()


@pytest.mark.parametrize("dim", ["sample", "time", ("time", "sample")])
def test_the_bits_do_not_depend_on_the_scheduler(dim):
    run = heat(6, 14)
    expected = run.sphere.statistics(dim).compute()
    for options in ({"num_workers": 1}, {"num_workers": 7}, {"optimization.fuse.active": False}):
        with dask.config.set(options):
            xr.testing.assert_identical(run.sphere.statistics(dim).compute(), expected)
    xr.testing.assert_identical(run.sphere.statistics(dim).compute(optimize_graph=False), expected)


def test_it_can_be_computed_beside_its_source():
    run = heat(4, 12)
    anomaly = (run - run.sphere.statistics().sel(statistic="mean", drop=True)).sphere.statistics()
    loaded = run.compute()
    xr.testing.assert_allclose(anomaly, by_xarray(loaded - loaded.mean("sample"), "sample"))


def peak(array, dim="sample"):
    # On one thread the count does not depend on timing.
    with dask.config.set(num_workers=1):
        result = array.sphere.statistics(dim)
    return peak_bytes(result.max([d for d in ("lat", "lon") if d in result.dims]).compute, 1)


ENSEMBLES = {
    "run": lambda n: maps(8, n),
    "wave": lambda n: maps(8, n, equation=sx.Wave()),
    "reversed": lambda n: maps(8, n).isel(sample=slice(None, None, -1)),
    "draws": lambda n: sx.gaussian_field(
        sx.PowerLaw(3), 15, samples=n, seed=1, chunks={"sample": 2}
    ).sphere.to_grid(),
}


@pytest.mark.parametrize("ensemble", ENSEMBLES.values(), ids=ENSEMBLES)
def test_memory_is_flat_as_members_grow(ensemble):
    assert peak(ensemble(120)) <= 1.3 * peak(ensemble(12))


def test_memory_is_flat_as_reduced_times_grow():
    # One block of members: with two, a tie in Dask's order decides if their sums are held at once.
    assert peak(maps(120, 2), "time") <= 1.3 * peak(maps(12, 2), "time")


def test_a_long_run_of_few_members_goes_time_by_time(monkeypatch):
    monkeypatch.setattr("sphxr.operators.statistics._SMALL_SUMS", 0)
    assert peak(maps(120, 6)) <= 1.3 * peak(maps(12, 6))


def test_no_thread_runs_far_ahead_of_a_stalled_one():
    made, meanwhile = [], []

    def stall(block, block_id=None):
        if not any(block_id):
            time.sleep(0.5)
            meanwhile.extend(made)
        made.append(block_id)
        return block

    run = heat(4, 40)
    with dask.config.set(num_workers=2):
        run.copy(data=run.data.map_blocks(stall, meta=np.empty(0))).sphere.statistics().compute()
    assert len(made) == 40
    assert len(meanwhile) < 4


def test_only_what_is_selected_is_computed():
    times = set()

    def note(block, block_id=None):
        times.add(block_id[0])
        return block

    run = maps(8, 20)
    run = run.copy(data=run.data.map_blocks(note, meta=np.empty(0)))
    run.sphere.statistics().isel(time=-1).compute()
    assert times == {3}


def test_members_run_in_parallel():
    together = threading.Barrier(6, timeout=60)

    def meet(block, block_id=None):
        if block_id[0] == 1 and block_id[1] < 6:
            together.wait()
        return block

    run = maps(4, 20)
    with dask.config.set(num_workers=6):
        result = run.copy(data=run.data.map_blocks(meet, meta=np.empty(0))).sphere.statistics()
        xr.testing.assert_allclose(result, by_xarray(run.compute(), "sample"))


def test_what_all_members_need_at_every_time_is_not_kept():
    def weighted(times):
        winds = da.ones((times, 4000), chunks=(1, -1)).map_blocks(np.sqrt)
        members = da.ones((times, 4, 1), chunks=1) * winds[:, None]
        return xr.DataArray(members.sum(axis=2), dims=("time", "sample"))

    assert peak(weighted(60)) < 1.5 * peak(weighted(6))


def test_the_spread_of_coefficients_is_no_field():
    members = sx.gaussian_field(sx.PowerLaw(3), 3, samples=4, seed=0)
    stats = members.sphere.statistics()
    with pytest.warns(sx.SphxrWarning, match="to_grid.. before"):
        stats.sel(statistic="std").sphere.to_grid()
    of_maps = members.sphere.to_grid().sphere.statistics()
    xr.testing.assert_allclose(stats.sel(statistic="mean").sphere.to_grid(), of_maps[0])
    of_maps.sphere.to_coeffs().sphere.to_grid()
