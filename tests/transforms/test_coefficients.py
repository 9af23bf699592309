"""Packing a table: NaN in it, and the short cut past a lazy one."""

import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import sphxr as sx


@pytest.fixture
def lazy():
    return sx.gaussian_field(sx.PowerLaw(3), lmax=7, samples=2, seed=0)


METHODS = {
    "to_grid": (),
    "to_coeffs": (),
    "at": (10, 20),
    "truncate": (5,),
    "pad": (9,),
    "filter": (np.ones(8),),
    "smooth": (30,),
    "laplacian": (),
    "rotate": (1, 2, 3),
    "power_spectrum": (),
    "cross_spectrum": (sx.zeros(7),),
    "norm": (),
    "global_mean": (),
}


@pytest.mark.parametrize("method", METHODS)
def test_nan_among_coefficients_warns(lazy, method):
    for c in (lazy, lazy.compute()):
        with pytest.warns(UserWarning, match=r"\.fillna\(0\)"):
            getattr(c.where(c.l >= 2).sphere, method)(*METHODS[method]).compute()


def test_joined_resolutions_warn_at_the_callers_line(lazy):
    joined = xr.concat([lazy, lazy.sphere.truncate(3)], "model", join="outer").compute()
    with pytest.warns(UserWarning, match="two resolutions") as caught:
        joined.sphere.to_grid()
    assert caught[0].filename == __file__


def test_unused_entries_and_missing_fields_are_quiet(lazy):
    for c in (lazy, lazy.compute()):
        maps = c.where(abs(c.m) <= c.l).where(c.sample == 0).sphere.to_grid().compute()
        xr.testing.assert_allclose(maps[0], c[0].sphere.to_grid())
        assert maps[1].isnull().all()


def unpack(block):
    return 2 * block


def assigned(c):
    c[:] = 2 * c.values
    return c


def assigned_in_dask(c):
    c.data[...] = 2 * c.values
    return c


EDITS = {
    "a function named unpack": lambda c: c.copy(data=da.from_array(c.values).map_blocks(unpack)),
    "the same on our table": lambda c: c.copy(data=c.data.map_blocks(unpack)),
    "other data": lambda c: c.copy(data=2 * c.data),
    "assignment": assigned,
    "assignment in Dask": assigned_in_dask,
    "other labels": lambda c: c.assign_coords(m=-c.m),
    "persist": lambda c: c.persist(),
    "optimize": lambda c: c.copy(data=dask.optimize(c.data)[0]),
    "pickle": lambda c: pickle.loads(pickle.dumps(c)),
}


@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
def test_a_lazy_table_is_read_as_it_now_is(lazy, edit):
    table = edit(lazy)
    xr.testing.assert_allclose(table.sphere.to_grid(), table.compute().sphere.to_grid())


def test_an_untouched_table_is_never_built(lazy):
    assert lazy.data.name not in lazy.sphere.to_grid().data.dask.layers
