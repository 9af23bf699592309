"""Steps that lose variance or amplify waves say so, and long runs come in short tasks."""

import re

import numpy as np
import pytest
import xarray as xr
from geography_support import EULER, RK4, angles, continents, field, solid_body

import sphxr as sx
from sphxr.simulate import graph

WHITE, ONE = sx.Wiener(np.ones(8)), 0 * angles(4)[0] + 1
JUMPS = sx.Poisson(np.ones(8) / 50, 50, compensated=True)
RATES = np.arange(8) * np.arange(1, 9) + 1e-8


def run(equation, noise, method, dt):
    options = {"method": method, "samples": 400, "seed": 0}
    if noise == "path":
        path = WHITE.path(np.linspace(0, 2, round(2 / dt) + 1), 7, samples=400, seed=0)
        return sx.zeros(7).sphere.evolve(equation, 2, noise=path, method=method)
    return sx.zeros(7).sphere.evolve(equation, 2, noise=noise, dt=dt, **options)


LOSSES = {
    "function": (sx.Heat(), WHITE.scaled(lambda u: 1 + 0 * u), RK4, 1 / 32),
    "function and map": (sx.Heat(capacity=ONE), WHITE.scaled(lambda u: 1 + 0 * u), EULER, 1 / 32),
    "path": (sx.Heat(), "path", EULER, 1 / 8),
    "implicit": (sx.Heat(1, 1e-8, capacity=ONE), WHITE, EULER, 1 / 8),
    "scaled jumps": (sx.Heat(), JUMPS.scaled(ONE), EULER, 1 / 8),
    "scaled jumps, in halves": (sx.Heat(), JUMPS.scaled(ONE), RK4, 1 / 4),
}


@pytest.mark.parametrize("name", LOSSES)
def test_a_warning_says_how_much_variance_is_lost_and_names_a_dt(name):
    *case, dt = LOSSES[name]
    with pytest.warns(sx.SphxrWarning, match="of the variance") as said:
        coarse = run(*case, dt)
    share, step = re.search(r"(\d+)% at l = 7.*dt=([\d.e-]+)", str(said[0].message)).groups()
    kept = float(coarse.sphere.power_spectrum().mean("sample")[7] * 2 * RATES[7])
    assert 1 - int(share) / 100 == pytest.approx(kept, abs=0.005 + 4 * kept * np.sqrt(2.5 / 6000))
    run(*case, 2 / np.ceil(2 / float(step)))  # it warns no more
    with pytest.warns(sx.SphxrWarning, match="of the variance"):
        run(*case, 2 / np.floor(0.8 / float(step)))


def test_the_land_loses_variance_where_the_sea_keeps_it():
    weather = sx.Wiener(sx.Matern(1.5, 0.3, variance=6e8)).scaled(lambda u: 1 + 0 * u)
    options = {"times": "60D", "noise": weather, "method": EULER, "dt": "5D", "seed": 0}
    sx.zeros(15).sphere.evolve(sx.Heat(0.555, 2.0, capacity=3e8), **options)
    earth = sx.Heat(0.555, 2.0, capacity=xr.where(continents(24), 5e6, 3e8))
    with pytest.warns(sx.SphxrWarning, match=r"of the variance.*dt='\d+h'"):
        sx.zeros(15).sphere.evolve(earth, **options)


def test_degrees_that_are_not_driven_and_steady_paths_lose_nothing():
    low = sx.Wiener(lambda l: 1.0 * (l < 2)).scaled(lambda u: u)
    field(15).sphere.evolve(sx.Heat(), 1, noise=low, method=EULER, dt=0.02, seed=0)
    ramp = field(15) * xr.DataArray([0, 0.5, 1], {"time": [0, 0.5, 1]})
    field(15).sphere.evolve(sx.Heat(), 1, noise=ramp.drop_attrs(), method=EULER)


@pytest.mark.parametrize("damping, method, dt", [(ONE / 100, RK4, 0.25), (0, EULER, 1 / 60)])
def test_unstable_steps_warn_with_maps_and_under_euler(damping, method, dt):
    equation = sx.Heat(1e-4, damping) + sx.Advection(solid_body(16))
    with pytest.warns(sx.SphxrWarning, match="too long for these winds.*dt=0.06 "):
        field(15).sphere.evolve(equation, 4, method=method, dt=dt)
    field(15).sphere.evolve(equation, 4, method=RK4, dt=0.06)


@pytest.mark.parametrize("lazy", [False, True])
def test_winds_that_pick_up_later_warn_when_they_are_read(lazy):
    gust = xr.DataArray([0.1] * 7 + [3, 3], {"time": np.arange(9.0)})
    winds = solid_body(16) * gust
    flow = sx.Advection(winds.chunk() if lazy else winds)
    field(15).sphere.evolve(flow, 5, method=RK4, dt=0.1).compute()
    run = field(15).sphere.evolve(flow, 8, method=RK4, dt=0.1)
    with pytest.warns(sx.SphxrWarning, match="too long for these winds"):
        run.compute()


@pytest.mark.parametrize("within", [False, True], ids=["alone", "in a system"])
def test_a_flow_that_outruns_its_steps_warns(within):
    # This solid-body rotation turns the highest degree by 3.5 radians in a step.
    vorticity = 2 * 3.5 / 15 * np.sin(angles(16)[0]) + 1e-6 * field(15).sphere.to_grid()
    flow = sx.System(a=sx.Heat(), b=sx.Barotropic()) if within else sx.Barotropic()
    vorticity.rename("b").sphere.evolve(flow, 4, method=RK4, dt=0.5).compute()
    with pytest.warns(sx.SphxrWarning, match="too long for these winds.*dt=0.2 "):
        vorticity.rename("b").sphere.evolve(flow, 4, method=RK4, dt=1).compute()
    with pytest.warns(sx.SphxrWarning, match="dt=0.01 or less"):  # not by the grown waves' speed
        (100 * field(5)).sphere.evolve(sx.Barotropic(), 0.4, method=RK4, dt=0.2).compute()


def test_a_long_run_comes_in_many_short_tasks():
    equation, options = sx.Reaction(np.sin), {"samples": 8, "method": EULER, "dt": 0.01}
    many = sx.zeros(31).sphere.evolve(equation, np.arange(1, 101) * 100.0, **options)
    assert len(many.chunksizes["time"]) == 100
    one = sx.zeros(31).sphere.evolve(equation, 1e4, **options)
    assert 100 < len(one.data.dask) < 1000


@pytest.mark.parametrize("chunks", [None, {"time": -1}])
def test_cutting_steps_into_tasks_changes_no_bit(monkeypatch, chunks):
    winds = solid_body() * xr.DataArray([1, 2, 0.5], {"time": [0, 0.7, 2]})
    equation = sx.Heat(0.1) + sx.Reaction(np.sin) + sx.Advection(winds)
    options = {"noise": WHITE, "method": RK4, "dt": 0.1, "seed": 0, "chunks": chunks}
    whole = field(7).sphere.evolve(equation, [0, 0.4, 0.5, 2], **options)
    monkeypatch.setattr(graph, "_TASK_SECONDS", 1e-3)
    cut = field(7).sphere.evolve(equation, [0, 0.4, 0.5, 2], **options)
    assert len(cut.data.dask) > len(whole.data.dask) + 5
    assert cut.equals(whole)


def test_a_study_of_degrees_warns_of_steps_that_are_too_long_for_its_reference():
    options = {"noise": WHITE.scaled(lambda u: 1 + 0 * u), "samples": 3, "seed": 0}
    with pytest.warns(sx.SphxrWarning, match="at l = 7"):
        sx.convergence.in_degree(sx.Heat(), 1, [1, 2], reference=7, method=EULER, dt=0.1, **options)
