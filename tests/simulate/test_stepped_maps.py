"""`Heat` with maps under the exponential methods, in its eigenbasis and by implicit stages."""

import dense_oracle as oracle
import numpy as np
import pytest
import xarray as xr
from geography_support import EULER, RK4, angles, continents, field
from scipy.integrate import solve_ivp

import sphxr as sx
from sphxr.simulate.schemes import stepped

DAY = 86_400.0
both_methods = pytest.mark.parametrize("method", [EULER, RK4])


@pytest.fixture(params=["eigenbasis", "implicit"])
def is_implicit(request, monkeypatch):
    if request.param == "implicit":
        monkeypatch.setattr(stepped, "_MAX_FACTORISED", -1)
    return request.param == "implicit"


def earth(rows, damping=2.0):
    capacity = xr.where(continents(rows), 5e6, 3e8)
    return sx.Heat(0.555, damping, capacity=capacity)


@pytest.mark.parametrize("method, order", [(EULER, 1), (RK4, 4)])
def test_orders_against_an_independent_solution(is_implicit, method, order):
    equation, drift, inputs = oracle.CASES["maps"]
    start, source = 3 * field(4), field(4, seed=1)

    def rates(t, u):
        squares = oracle.integrals((u @ oracle.HARMONICS) ** 2)
        return drift @ u + inputs @ (t * oracle.packed(source) - squares @ u)

    accuracy = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-13}
    right = solve_ivp(rates, (0, 0.5), oracle.packed(start), **accuracy).y[:, -1]
    forcing = sx.Forcing(source * xr.DataArray([0.0, 1.0], {"time": [0, 1]}))
    equation, options = (
        equation + sx.Reaction(lambda u: -(u**3)),
        {"noise": forcing, "method": method},
    )
    runs = (start.sphere.evolve(equation, 0.5, dt=dt, **options) for dt in (1 / 8, 1 / 16))
    coarse, fine = (np.linalg.norm(oracle.packed(run) - right) for run in runs)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.25)


@both_methods
def test_land_and_sea_follow_the_seasons_in_steps_of_days(is_implicit, method):
    """The fastest mode decays in under a day, and the slowest in years."""
    days = np.arange(0, 61, 5)
    seasons = xr.DataArray(100 * np.sin(days / 58), {"time": DAY * days}) * np.sin(angles(4)[0])
    options = {"noise": sx.Forcing(seasons, onset=DAY), "times": 30 * DAY}
    right = field(9).sphere.evolve(earth(48), **options).compute()
    run = field(9).sphere.evolve(earth(48), method=method, dt=6 * DAY, **options)
    error = float((run - right).sphere.norm() / right.sphere.norm())
    assert error < (2e-3 if is_implicit else 1e-12)


@pytest.mark.parametrize("rows", [8, 32])
def test_the_heat_of_a_raw_mask_is_conserved(is_implicit, rows):
    equation = earth(rows, damping=0)
    run = (
        (field(7).sphere.to_grid() + 1)
        .sphere.to_coeffs()
        .sphere.evolve(equation, [0, 30 * DAY], method=EULER, dt=10 * DAY)
    )
    maps = run.sphere.to_grid(equation.capacity).compute()
    assert (maps[1] - maps[0]).sphere.norm() > 0.1 * field(7).sphere.norm()
    before, after = (equation.capacity * maps).sphere.global_mean().values
    assert after == pytest.approx(before, rel=1e-12)


def test_norths_steady_state_whatever_the_capacity(is_implicit):
    x = np.sin(angles(8)[0])
    p2, p4 = (3 * x**2 - 1) / 2, (35 * x**4 - 30 * x**2 + 3) / 8
    sunshine = sx.Forcing(341.3 * (1 - 0.48 * p2) * (0.7 - 0.078 * p2) - 210)
    run = (0 * x).sphere.evolve(earth(24), 6e9, noise=sunshine, method=EULER, dt=3e8)
    np.testing.assert_allclose(run, 15.732827 - 25.825003 * p2 + 0.501655 * p4, atol=2e-6)


def test_scaled_weather_has_the_exact_variance(is_implicit):
    equation, drift, inputs = oracle.CASES["maps"]
    scale, members = 1 + 0.5 * oracle.Z, 600
    noise = sx.Wiener(np.ones(5)).scaled(oracle.as_map(scale))
    options = {"method": EULER, "dt": 0.15 if is_implicit else 1, "samples": members, "seed": 0}
    run = oracle.packed(
        sx.zeros(4).sphere.evolve(equation, 0.3 if is_implicit else 2, noise=noise, **options)
    )
    right = oracle.covariance(drift, inputs @ oracle.integrals(scale), 0.3 if is_implicit else 2)
    sizes = np.sqrt(np.outer(np.diag(right), np.diag(right)))
    assert (np.abs(run.T @ run / members - right) < 4 * np.sqrt(2 / members) * sizes).all()


def test_noise_that_depends_on_the_solution_is_divided_by_the_capacity(is_implicit):
    equation, _, inputs = oracle.heat(0, 0, 2 + oracle.Z)
    noise = sx.Wiener(np.ones(5))
    options = {"noise": noise.scaled(lambda u: u + 2), "seed": 0, "method": EULER, "dt": 1}
    run = sx.zeros(4).sphere.evolve(equation, 1, **options)
    right = 2 * inputs @ oracle.packed(noise.path(1, 4, seed=0))
    np.testing.assert_allclose(oracle.packed(run), right, atol=1e-4 if is_implicit else 1e-13)


def test_a_run_continues_bit_for_bit(is_implicit):
    options = {"noise": sx.Wiener(np.full(6, 1e6)), "seed": 0, "method": EULER, "dt": 4 * DAY}
    run = field(5).sphere.evolve(earth(12), [7 * DAY, 9 * DAY], samples=2, **options).compute()
    assert run[0].sphere.evolve(earth(12), 9 * DAY, **options).equals(run[1])


def test_a_coarse_mask_on_any_grid_keeps_the_capacity_positive():
    land = continents(24).sphere.to_grid(sx.Grid.regular(20)) > 0.5
    equation = sx.Heat(0.555 * land, 2, capacity=xr.where(land, 5e6, 3e8))
    run = field(12).sphere.evolve(equation, [0, 3e9], method=EULER, dt=3e9).sphere.norm()
    assert 0 < run[1] < 1e-8 * run[0]


@pytest.mark.parametrize("options", [{}, {"method": RK4, "dt": 0.02}])
def test_a_map_of_diffusivity_goes_with_the_square_of_the_radius(is_implicit, options):
    start, uniform = field(4), 0 * angles(4)[0] + 0.9
    run = start.sphere.evolve(sx.Heat(uniform, radius=3), 0.1, **options)
    np.testing.assert_allclose(run, start * np.exp(-0.01 * start.l * (start.l + 1)), atol=1e-8)


def test_forcing_that_is_scaled_by_a_function_is_read_at_each_stage():
    one = 0 * angles(4)[0] + 1
    forcing = sx.Forcing(one * xr.DataArray([0.0, 2.0], {"time": [0, 1]})).scaled(lambda u: u)
    run = one.sphere.evolve(sx.Heat(), 1, noise=forcing, method=RK4, dt=0.05)
    np.testing.assert_allclose(run, np.e, rtol=1e-6)  # u' = 2 t u
