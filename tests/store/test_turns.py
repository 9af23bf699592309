"""However the tasks take their turns, each block is made once and lands in its place."""

from collections import Counter

import dask
import dask.array as da
import numpy as np
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr.storage import MemoryStore

import sphxr as sx

STEPS = {
    "as it is": lambda x: x,
    "chained": lambda x: x.cumsum("time"),
    "anomalies": lambda x: x - x.mean("sample"),
    "less the first member": lambda x: x - x.isel(sample=0, drop=True),
    "shifted": lambda x: x.isel(time=slice(1, None)),
    "backwards": lambda x: x.isel(time=slice(None, None, -1)),
    "rechunked": lambda x: x.chunk(time=3, sample=1),
}
MADE = Counter()


def counted(block):
    MADE[block.flat[0]] += 1
    return block


@settings(max_examples=15)
@given(st.lists(st.sampled_from(list(STEPS)), max_size=3), st.integers(1, 3), st.integers(1, 3))
def test_any_graph_on_any_threads(steps, members, threads):
    values = np.arange(20.0 * 6).reshape(20, 6)
    lazy = da.from_array(values, (2, members)).map_blocks(counted, meta=values[:0])
    results = []
    for data in (values, lazy):
        source = result = xr.DataArray(data, dims=("time", "sample"))
        for step in steps:
            result = STEPS[step](result)
        results.append(xr.Dataset({"a": result, "b": 2 * result, "c": source.isel(time=-1)}))
    store = MemoryStore()
    MADE.clear()
    with dask.config.set(scheduler="threads", num_workers=threads):
        results[1].sphere.to_zarr(store)
    assert set(MADE.values()) == {1}
    xr.testing.assert_allclose(sx.open_zarr(store), results[0])
