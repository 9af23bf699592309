"""`at` along a dim that the data has too."""

import numpy as np
import pytest
import xarray as xr
from harmonic_oracles import random_coeffs, series
from numpy.testing import assert_allclose

import sphxr as sx

TIMES = np.arange("2000-01-01", "2000-01-06", dtype="datetime64[D]").astype("datetime64[ns]")
LAT = xr.DataArray([10.0, 20, -35, 90, 0], {"time": TIMES})


@pytest.mark.parametrize("dtype", ["float64", "float32", "complex128"])
@pytest.mark.parametrize("chunks", [None, {"time": 2, "sample": 1}, {"time": 1, "l": 2}])
@pytest.mark.parametrize(
    "lon",
    [
        7.0,
        3 * LAT,
        xr.DataArray([0.0, 100, 200], {"ship": ["a", "b", "c"]}) + LAT,
        xr.DataArray([5.0, 50], dims="sample"),
    ],
)
def test_each_field_is_evaluated_at_its_own_position(lon, chunks, dtype, no_compute):
    coeffs = random_coeffs(6, dtype=dtype, sample=2, time=5).assign_coords(time=TIMES)
    with no_compute():
        values = (coeffs.chunk(chunks) if chunks else coeffs).sphere.at(LAT, lon)
    every = coeffs.rename(time="t", sample="s").drop_vars(["t", "s"], errors="ignore")
    diagonal = {"t": xr.Variable("time", range(5)), "s": xr.Variable("sample", range(2))}
    expected = every.sphere.at(LAT, lon).isel(diagonal)
    assert values.dims[:2] == ("sample", "time") and (values.chunks is None) == (chunks is None)
    assert values.dtype == values.values.dtype == dtype
    assert values.lat.variable.equals(LAT.variable) and (values.time.values == TIMES).all()
    tolerance = 1e-5 if dtype == "float32" else 1e-12
    assert_allclose(values, expected.transpose(*values.dims), atol=tolerance)


def test_a_track_through_a_dataset_of_maps():
    coeffs = random_coeffs(6, time=5).assign_coords(time=TIMES)
    maps = coeffs.sphere.to_grid()
    ds = xr.Dataset({"moving": maps, "fixed": maps.isel(time=0, drop=True)})
    found = ds.sphere.at(LAT, 2 * LAT)
    for step, lat in enumerate(LAT.values):
        assert_allclose(found.moving[step], series(coeffs[step], lat, 2 * lat))
        assert_allclose(found.fixed[step], series(coeffs[0], lat, 2 * lat))
    assert maps[:1].sphere.at(LAT[:1], 0).shape == (1,)
    assert maps[:0].sphere.at(LAT[:0], 0).shape == (0,)


def test_a_track_on_another_sphere():
    coeffs = sx.gaussian_field(sx.PowerLaw(4), 3, dimension=3, samples=4, seed=0)
    values = coeffs.sphere.at(points=xr.DataArray(np.eye(4), dims=("sample", "axis")))
    assert_allclose(values, np.diag(coeffs.sphere.at(points=np.eye(4))))


def test_only_named_dims_with_the_same_labels_are_paired():
    coeffs = random_coeffs(2, time=5).assign_coords(time=TIMES)
    with pytest.raises(ValueError, match=r"both run along 'time'.*labels differ.*interp"):
        coeffs.sphere.at(LAT[::-1], 0)
    with pytest.raises(ValueError, match="'point', which is already a dim"):
        random_coeffs(2, point=2).sphere.at([1, 2], [3, 4])
