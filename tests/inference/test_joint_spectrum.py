"""Estimates of joint spectra, against sums written out."""

import tracemalloc

import dask
import numpy as np
import pytest
import xarray as xr
from joint_support import assert_law, matrices, on_levels, products, weather

import sphxr as sx


@pytest.mark.parametrize(
    "form",
    [
        lambda data: data,
        lambda data: data.sphere.to_grid().transpose("lon", "level", "time", "lat"),
        lambda data: data.chunk(time=7, level=2),
        lambda data: data.assign(t=data.t.chunk(time=3)),
        lambda data: data.coarsen(time=4).construct(time=("year", "season")).chunk(year=2),
    ],
)
def test_the_estimate_is_the_mean_product(form):
    data = weather()
    matrix = form(data).sphere.joint_spectrum("level").matrix
    np.testing.assert_allclose(matrix, products(data)[0], rtol=1e-9)
    assert matrix.field.values[2:5].tolist() == ["t level=200", "ps", "q level=850"]


def test_draws_have_the_variables_levels_units_and_law_of_the_data():
    errors = weather().sphere.to_grid()
    state, joint = errors.isel(time=0), errors.sphere.joint_spectrum("level")
    draws = sx.gaussian_field(joint, grid=state, samples=50, seed=0)
    members = state + draws
    assert dict(members.t.sizes) == {**state.t.sizes, "sample": 50}
    assert draws.ps.dims == ("sample", "lat", "lon")
    assert (draws.q.units, draws.ps.long_name, draws.level.units) == ("kg kg-1", "pressure", "hPa")
    assert draws.seed == draws.t.seed == 0
    assert_law(sx.gaussian_field(joint, samples=2000, seed=0), products(weather())[0])


def test_several_dims_stay_apart():
    data = weather()[["t", "q"]].to_dataarray("kind").transpose("time", ...)
    joint = data.sphere.joint_spectrum(["level", "kind"])
    draws = sx.gaussian_field(joint, samples=2000, seed=0)
    assert draws.dims == ("sample", "kind", "level", "l", "m")
    assert_law(draws, products(data)[0])


def test_a_stacked_dim_can_be_unstacked():
    data = weather()[["t", "q"]].to_dataarray("kind").stack(row=["kind", "level"])
    joint = sx.JointSpectrum(data.sphere.joint_spectrum("row").matrix)
    assert {"kind", "level"} < set(sx.gaussian_field(joint).unstack("row").dims)


def test_a_lazy_series_streams():
    joint = on_levels(matrices(63))
    series = sx.red_noise(joint, 1, np.arange(200), seed=0, chunks={"time": 5})
    series.isel(time=[0, 1]).sphere.joint_spectrum("level")
    tracemalloc.start()
    try:
        with dask.config.set(scheduler="synchronous"):
            series.sphere.joint_spectrum("level")
        assert tracemalloc.get_traced_memory()[1] < 200 * 3 * 64**2 * 8 / 3
    finally:
        tracemalloc.stop()


def test_a_climatology_and_winds_warn():
    fields = weather().sphere.to_grid()
    with pytest.warns(UserWarning, match="of ps is in its mean.*subtract a climatology"):
        fields.assign(ps=fields.ps + 1e5).sphere.joint_spectrum("level")
    with pytest.warns(UserWarning, match="wind component.*helmholtz"):
        fields.t.assign_attrs(standard_name="eastward_wind").sphere.joint_spectrum("level")


def test_variance_past_the_last_degree_warns():
    maps = sx.gaussian_field(np.ones(8), samples=30, seed=0).sphere.to_grid().compute()
    maps.sphere.joint_spectrum()
    rough = maps.copy(data=np.random.default_rng(0).normal(size=maps.shape)).chunk(sample=9)
    with pytest.warns(sx.SphxrWarning, match="of the variance of b lies past l = 7"):
        xr.Dataset({"a": maps, "b": rough}).sphere.joint_spectrum()
    finer = sx.gaussian_field(np.ones(16), samples=30, seed=0)
    with pytest.warns(sx.SphxrWarning, match="7[456]% of the variance of c"):
        xr.Dataset({"a": maps, "c": finer}).sphere.joint_spectrum()


def test_a_relation_that_changes_sign_at_the_equator_warns():
    psi = sx.gaussian_field(sx.PowerLaw(2), 11, grid=sx.Grid.gaussian(16), samples=40, seed=0)
    sine = np.sin(np.radians(psi.lat))
    # The weight (1 + x)² gives x the mean 1/2, and x² the mean 2/5.
    with pytest.warns(sx.SphxrWarning, match=r"psi and z .* 0.(7[6-9]|8[0-2]) in the north and -0"):
        xr.Dataset({"psi": psi, "z": psi * sine}).sphere.joint_spectrum()
    xr.Dataset({"psi": psi * (1 + sine), "z": psi * (1 + sine) ** 2}).sphere.joint_spectrum()
    for seed in range(5):  # chance alone gives a few steep fields large correlations
        few = sx.gaussian_field(sx.PowerLaw(4), 7, samples=12, seed=seed).compute()
        few = few.drop_vars("sample").coarsen(sample=3).construct(sample=("level", "time"))
        few.sphere.joint_spectrum("level")


@pytest.mark.parametrize("name", ["l", "a/b", " a", "sphxr_matrix", "sphxr_rows", "température"])
def test_any_name_of_a_variable_is_saved(name, tmp_path):
    grid = sx.Grid.gaussian(4)
    maps = sx.gaussian_field(np.ones(4), grid=grid, samples=9, seed=0).compute()
    joint = xr.Dataset({name: maps, "b": maps.roll(lon=2)}).sphere.joint_spectrum()
    joint.to_netcdf(tmp_path / "joint.nc")
    loaded = sx.JointSpectrum.from_netcdf(tmp_path / "joint.nc")
    xr.testing.assert_identical(*(sx.gaussian_field(x, grid=grid, seed=1) for x in (joint, loaded)))


@pytest.mark.parametrize(
    ("change", "dims", "match"),
    [
        (lambda data: data, "lev", "among .*'level'.*'lev'"),
        (lambda data: data, (), "'t' runs along 'level' and 'ps' does not"),
        (lambda data: data.isel(time=[]), "level", "no fields"),
        (lambda data: data.t, "time", "reserved"),
        (lambda data: data.t + 0j, "level", "real"),
        (lambda data: data.t.where(data.level != 500), "level", "level=500 .* NaN"),
    ],
)
def test_refusals(change, dims, match):
    with pytest.raises((ValueError, TypeError), match=match):
        change(weather()).sphere.joint_spectrum(dims)
