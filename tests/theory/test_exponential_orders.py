"""`convergence.in_time` for the exponential methods."""

import numpy as np
import pytest
import xarray as xr
from geography_support import EULER, RK4, SMOOTH, angles, field

import sphxr as sx

ALLEN_CAHN = sx.Heat(0.05) + sx.Reaction(lambda u: u - u * u * u)
STEPS = [1 / 8, 1 / 16, 1 / 32]


def study(equation=ALLEN_CAHN, **options):
    options = {"initial": 3 * field(3), "method": EULER, "seed": 0} | options
    return sx.convergence.in_time(equation, 0.5, options.pop("steps", STEPS), **options)


@pytest.mark.parametrize("method, order", [(EULER, 1), (RK4, 4)])
def test_orders_without_noise(method, order):
    found = study(sx.Wave() + sx.Reaction(lambda u: -np.sin(u)), method=method, reference=2**-8)
    np.testing.assert_allclose(found.rate, order, atol=0.15)
    assert (found.predicted_rate == order).all() and "standard_error" not in found


@pytest.mark.parametrize(
    "equation, noise, order",
    [
        (ALLEN_CAHN, sx.Wiener(SMOOTH), 1),
        (ALLEN_CAHN, sx.Poisson(SMOOTH, 9, compensated=True), 1),
        (sx.Heat(0.05), sx.Wiener(sx.PowerLaw(4, amplitude=6)).scaled(np.sin), 0.5),
    ],
)
def test_strong_orders(equation, noise, order):
    found = study(equation, noise=noise, samples=200, reference=2**-8)
    assert found.predicted_rate == order
    assert abs(found.rate - order) < 0.1 + 2 * found.rate_standard_error < 0.25


def test_the_weak_error_of_geometric_brownian_motion():
    """Euler's mean square is (1 + s h)^n, and its mean has no error."""
    one, noise = (0 * angles(1)[0] + 1), sx.Wiener([4 * np.pi]).scaled(lambda u: u)
    options = {"steps": [0.5, 0.25], "reference": 1 / 16, "samples": 20_000}
    found = study(sx.Heat(), initial=one, noise=noise, error="second_moment", **options)
    right = 4 * np.pi * ((1 + 1 / 16) ** 8 - np.array([1.5, 1.25**2]))
    assert (abs(found.error - right) < 4 * found.standard_error).all()
    assert (found.standard_error < 0.2 * right).all() and found.predicted_rate == 1


@pytest.mark.parametrize("method", [EULER, RK4])
def test_runs_share_their_noise_exactly(method):
    noise = sx.Wiener(SMOOTH, onset=0.1) + sx.Poisson(SMOOTH, 9)
    options = {"method": method, "samples": 3, "steps": [1 / 4, 1 / 6], "reference": 1 / 8}
    found = study(sx.Heat(3), noise=noise, **options)
    assert (found.error < 1e-14).all() and np.isnan(found.predicted_rate)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"noise": sx.Wiener(SMOOTH)}, "pass samples="),
        ({"initial": SMOOTH, "samples": 2}, "need lmax="),
        ({"initial": None, "lmax": 2}, "nothing to study"),
        ({"method": "backward-euler"}, "not offered"),
        (
            {"noise": sx.Wiener(SMOOTH), "samples": 2, "steps": [1 / 22, 1 / 26, 1 / 34]},
            "multiples",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        study(**options)


@pytest.mark.parametrize("cause", ["winds", "onset"])
@pytest.mark.parametrize(("kink", "order"), [(0.75, 4), (0.7, np.nan)])
def test_the_fourth_order_needs_kinks_at_the_ends_of_steps(cause, kink, order):
    field = sx.gaussian_field(sx.PowerLaw(3), lmax=3, seed=0).sphere.to_grid().compute()
    winds = xr.Dataset({"u": 0 * field + np.cos(np.radians(field.lat)), "v": 0 * field})
    if cause == "winds":
        winds = winds * xr.DataArray([1, -1, 2], {"time": [0, kink, 3]})
    noise = sx.Forcing(field, onset=kink) if cause == "onset" else None
    options = {"method": "exponential-rk4", "initial": field, "noise": noise}
    study = sx.convergence.in_time(sx.Advection(winds), 1, [1 / 4, 1 / 8, 1 / 16], **options)
    np.testing.assert_equal(study.predicted_rate.values, order)
    assert (study.rate > 3.5) == (order == 4)
