"""Propagators, forced responses and step covariances against mpmath."""

import dataclasses

import mpmath as mp
import numpy as np
import pytest
import xarray as xr

import sphxr as sx
from sphxr.equations.terms import model_of
from sphxr.linear.by_degree import ByDegree


def oracle(drift, gain, h):
    """Return Φ, ∫g and ∫g gᵀ from one matrix exponential that never grows."""
    k = len(gain)
    with mp.workdps(60):
        big = mp.zeros(k * k + k + 1)
        for i, j in np.ndindex(k, k):
            big[k * k + i, k * k + j] = drift[i][j]
            big[k * k + i, k * k + k] = gain[i]
            big[i * k + j, k * k + k] = gain[i] * gain[j]
            for n in range(k):  # the Lyapunov equation C' = D C + C Dᵀ + b bᵀ
                big[i * k + j, n * k + j] += drift[i][n]
                big[i * k + j, i * k + n] += drift[j][n]
        solution = np.array(mp.expm(big * h).tolist(), float)
    return (
        solution[k * k : -1, k * k : -1],
        solution[k * k : -1, -1],
        solution[: k * k, -1].reshape(k, k),
    )


def compare(modes, drift, gain, h, phase=1.0):
    """Check to rounding, which in an angle of `phase` radians is that much larger."""
    index, tolerance = np.array([0]), 2e-14 * max(phase, 5)
    propagator, forced, covariance = oracle(drift, gain, h)
    spread = np.sqrt(np.diag(covariance))
    scale = np.outer(spread, spread)
    lower = modes.root(index, np.array([h]))[0]
    assert np.all(
        np.abs(modes.moments(index, np.array([h]))[1][0] - covariance) <= tolerance * scale
    )
    assert np.all(np.abs(lower @ lower.T - covariance) <= tolerance * scale)
    assert np.all(
        np.abs(modes.forced(index, np.array([h]))[0] - forced) <= tolerance * spread * h**0.5
    )
    units = np.where(spread > 0, spread, 1)
    error = np.abs(modes.propagator(index, np.array([h]))[0] - propagator)
    assert np.all(error <= tolerance * np.maximum(np.outer(units, 1 / units), np.abs(propagator)))


STEPS = [1e-9, 1e-3, 0.7, 1e3]


@pytest.mark.parametrize("h", STEPS)
@pytest.mark.parametrize("l", [0, 1, 300])
def test_heat(l, h):
    equation = sx.Heat(0.3, damping=0.1 * (l > 0), order=1.5, radius=2)
    rate = 0.3 * (l * (l + 1) / 4) ** 1.5 + 0.1 * (l > 0)
    compare(model_of(equation).system([l], 2), [[-rate]], [1], h)


@pytest.mark.parametrize("h", STEPS)
@pytest.mark.parametrize(
    ("l", "damping"),
    [(0, 0), (0, 0.5), (1, 0), (200, 0), (200, 0.01), (1, 1), (1, 1e4)]
    + [(1, 2 * 2**0.5 * (1 + gap)) for gap in (-1e-6, -1e-13, 0, 1e-13, 1e-6)],
)
def test_wave(l, damping, h):
    stiffness = l * (l + 1)
    phase = stiffness**0.5 * min(h, 1 / max(damping, 1e-9))
    modes = model_of(sx.Wave(damping=damping)).system([l], 2)
    compare(modes, [[0, 1], [-stiffness, -damping]], [0, 1], h, phase)


@pytest.mark.parametrize("h", STEPS)
@pytest.mark.parametrize("l", [0, 1, 40])
def test_schrodinger(l, h):
    frequency = l * (l + 1) / 4
    modes = model_of(sx.Schrodinger(radius=2)).system([l], 2)
    compare(modes, [[0, -frequency], [frequency, 0]], [0, -1], h, frequency * h)


@pytest.mark.parametrize("h", [1e-9, 0.7, 30])
def test_any_matrix(h):
    drift, gain = [[-1, 2, 0], [-3, -0.5, 40], [0, 0, -25]], [0.5, 0, 1]
    compare(ByDegree(np.array([drift], float), np.array([gain])[..., None]), drift, gain, h, 25)


def test_wave_speed_radius_and_dimension_set_the_frequency():
    found = (
        model_of(sx.Wave(speed=3, radius=2))
        .system([5], 4)
        .propagator(np.array([0]), np.array([0.1]))
    )
    assert found[0, 0, 0] == pytest.approx(np.cos(0.1 * 3 * np.sqrt(5 * 8) / 2), abs=1e-15)


def test_a_subclass_with_other_terms_does_not_inherit_closed_forms():
    class KleinGordon(sx.Wave):
        def drift(self, l, dimension):
            return super().drift(l, dimension) - [[0, 0], [9, 0]]

    compare(model_of(KleinGordon()).system([0], 2), [[0, 1], [-9, 0]], [0, 1], 0.7)


@pytest.mark.parametrize(
    "timescale",
    [
        lambda l: 2 / (l + 1),
        lambda l: 2.0 if l == 0 else 2 / (l + 1),
        [2, 1, 2 / 3, 0.5, 7],
        xr.DataArray([0.5, 2 / 3, 1, 2], coords={"l": [3, 2, 1, 0]}),
    ],
)
def test_relaxation_timescales(timescale):
    np.testing.assert_allclose(
        sx.Relaxation(timescale).drift(np.arange(4.0), 2), [-0.5, -1, -1.5, -2]
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sx.Heat(-1), "diffusivity must not be negative"),
        (lambda: sx.Heat(np.nan), "diffusivity must be finite"),
        (lambda: sx.Heat("1"), "diffusivity must be a real number"),
        (lambda: sx.Heat(damping=-1), "damping"),
        (lambda: sx.Heat(order=0), "order must be positive"),
        (lambda: sx.Wave(radius=0), "radius must be positive"),
        (lambda: sx.Wave(speed=-1), "speed"),
        (lambda: sx.Schrodinger(-1), "radius"),
        (lambda: sx.Relaxation(0), "timescale must be positive"),
        (lambda: sx.Relaxation([1, np.nan]), "nan at l = 1"),
        (lambda: sx.Relaxation(np.timedelta64(1, "M")), "no fixed length"),
        (lambda: sx.Relaxation(np.datetime64("2000-01-01")), "not a date"),
        (lambda: sx.zeros(3).sphere.evolve(sx.Relaxation([1, 1]), 1), "l = 2 is needed"),
        (lambda: sx.zeros(3).sphere.evolve(sx.Relaxation(lambda l: 2 - l), 1), "0 at l = 2"),
    ],
)
def test_bad_parameters(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_equations_are_frozen_values_with_short_reprs():
    assert repr(sx.Heat(2, radius=3.5)) == "Heat(diffusivity=2, radius=3.5)"
    assert repr(sx.Relaxation(np.timedelta64(60, "s"))) == "Relaxation(timescale=<60 seconds>)"
    assert {sx.Wave(), sx.Wave(1)} == {sx.Wave(1.0)}
    assert {sx.Relaxation([1, 2]), sx.Relaxation((1.0, 2.0))} == {sx.Relaxation([1, 2])}
    assert sx.Relaxation([1, 2]) not in (sx.Relaxation([1, 3]), sx.Relaxation(["1s", "2s"]))
    with pytest.raises(dataclasses.FrozenInstanceError):
        sx.Heat().damping = 1
