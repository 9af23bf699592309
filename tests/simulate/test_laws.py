"""Ensembles against oracles that know only the drift matrix: expm and quadrature."""

import functools
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, linalg, stats

import sphxr as sx

TIMES = np.array([0.15, 0.2, 0.9])
DEGREE, MEMBERS = 2, 20_000
SPECTRUM = [1.0, 3.0, 0.49]


@dataclass(frozen=True)
class Layers(sx.Equation):
    """A forced surface layer over a deep one, defined outside the package."""

    components = ("surface", "deep")

    def drift(self, l, dimension):
        return [[[-1 - degree, 1], [0.5, -0.5]] for degree in l]

    def noise_input(self, l, dimension):
        return [1, 0]


class GinzburgLandau(sx.Equation):
    def drift(self, l, dimension):
        return -(0.5 - 2j) * l


# Equation, and its drift and noise input at DEGREE as a real system.
SYSTEMS = {
    "heat": (sx.Heat(0.5, damping=0.2), [[-3.2]], [1]),
    "relaxation": (sx.Relaxation(lambda l: 1 / (l + 0.5)), [[-2.5]], [1]),
    "wave": (sx.Wave(2), [[0, 1], [-24, 0]], [0, 1]),
    "damped wave": (sx.Wave(damping=7), [[0, 1], [-6, -7]], [0, 1]),
    "schrodinger": (sx.Schrodinger(), [[0, -6], [6, 0]], [0, -1]),
    "own matrix": (Layers(), [[-3, 1], [0.5, -0.5]], [1, 0]),
    "own complex": (GinzburgLandau(), [[-1, -4], [4, -1]], [1, 0]),
}


def coefficient(value=2.0):
    field = sx.zeros(DEGREE).compute()
    field.loc[{"l": DEGREE, "m": -1}] = value
    return field


# Noise, and the first three cumulants per unit time of coefficient (DEGREE, -1).
NOISES = {
    "wiener": (sx.Wiener(SPECTRUM), (0, 0.49, 0)),
    "late wiener": (sx.Wiener(SPECTRUM, onset=0.17), (0, 0.49, 0)),
    "poisson": (sx.Poisson(SPECTRUM, 3), (2.1, 1.47, 1.029)),
    "late shared": (
        sx.Poisson(SPECTRUM, 3, compensated=True, shared=True, onset=0.1),
        (0, 1.47, 1.029),
    ),
    "compound": (
        sx.Poisson(SPECTRUM, 2, jumps=stats.uniform(-2, 3), compensated=True),
        (0, 2 * 0.49, -2.5 * 0.343),
    ),
    "sum": (
        sx.Wiener(SPECTRUM) + sx.Wiener(coefficient(4.0)) + sx.Forcing(coefficient(-3.0)),
        (-3, 4.49, 0),
    ),
}


def entries(run):
    """Return coefficient (DEGREE, -1) as (time, entry, member)."""
    run = run.compute().sel(l=DEGREE, m=-1)
    if isinstance(run, xr.Dataset):
        return np.stack([part.values for part in run.values()], axis=1)
    return np.stack([run.real, run.imag] if run.dtype.kind == "c" else [run], axis=1)


def assert_mean(samples, expected):
    error = samples.std(axis=-1) / np.sqrt(samples.shape[-1])
    assert np.all(np.abs(samples.mean(axis=-1) - expected) <= 4.5 * error + 1e-11)


def assert_cumulants(values, mean, covariance, third):
    centred = values - mean[:, None]
    assert_mean(values, mean)
    assert_mean(centred[:, None] * centred, covariance)
    assert_mean(centred**3, third)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("system", SYSTEMS)
def test_exact_mean_covariance_between_times_and_third_cumulant(system, noise):
    (equation, drift, gain), (noise, rates) = SYSTEMS[system], NOISES[noise]
    drift, onset = np.array(drift, float), getattr(noise, "onset", None) or 0

    @functools.cache
    def kernel(s):
        return np.concatenate([linalg.expm(drift * max(t - s, 0)) @ gain * (s < t) for t in TIMES])

    def total(function):
        inner = [t for t in TIMES[:-1] if t > onset]
        return integrate.quad_vec(lambda s: function(kernel(s)), onset, 0.9, points=inner)[0]

    free = np.concatenate([2 * linalg.expm(drift * t)[:, 0] for t in TIMES])
    members = MEMBERS // 10 if system == "own matrix" else MEMBERS
    run = coefficient().sphere.evolve(equation, TIMES, noise=noise, samples=members, seed=11)
    assert_cumulants(
        entries(run).reshape(-1, members),
        free + rates[0] * total(lambda g: g),
        rates[1] * total(lambda g: np.outer(g, g)),
        rates[2] * total(lambda g: g**3),
    )


@pytest.mark.parametrize("noise", [*NOISES, "inverse gaussian"])
@pytest.mark.parametrize("method", ["forward-euler", "backward-euler"])
def test_euler_against_its_recursion(method, noise):
    noise, rates = NOISES.get(noise, (sx.NormalInverseGaussian(SPECTRUM, 5), (0, 0.49, 0)))
    # dt = 0.12 is shortened to fit each interval.
    lengths, ends = np.repeat([0.075, 0.05, 0.7 / 6], [2, 1, 6]), [1, 2, 8]
    active = np.clip(np.cumsum(lengths) - (getattr(noise, "onset", None) or 0), 0, lengths)
    factor = 1 - 6 * lengths if method == "forward-euler" else 1 / (1 + 6 * lengths)
    late = method == "forward-euler"
    weights = np.array(
        [[factor[j + late : n + 1].prod() * (j <= n) for j in range(9)] for n in ends]
    )
    run = coefficient().sphere.evolve(
        sx.Heat(), TIMES, noise=noise, samples=MEMBERS, seed=5, method=method, dt=0.12
    )
    assert_cumulants(
        entries(run)[:, 0],
        2 * np.cumprod(factor)[ends] + rates[0] * weights @ active,
        rates[1] * (weights * active) @ weights.T,
        rates[2] * weights**3 @ active,
    )


def bump(degree, width):
    sigma = np.radians(width)

    def integrand(theta):
        legendre = np.polynomial.Legendre.basis(degree)(np.cos(theta))
        return np.exp(-((theta / sigma) ** 2) / 2) * legendre * np.sin(theta)

    return 2 * np.pi * integrate.quad(integrand, 0, np.pi)[0]


@pytest.mark.parametrize("system", ["heat", "wave", "schrodinger"])
def test_impulses_cumulants(system):
    equation, drift, gain = SYSTEMS[system]
    noise = sx.Impulses(rate=4, width=25, amplitude=1.5)
    run = sx.zeros(DEGREE).sphere.evolve(equation, TIMES, noise=noise, samples=MEMBERS, seed=2)
    values = entries(run.assign_coords(m=run.m - 1)).reshape(-1, MEMBERS)  # the zonal one

    @functools.cache
    def kernel(s):
        steps = [linalg.expm(np.multiply(drift, max(t - s, 0))) @ gain * (s < t) for t in TIMES]
        return 1.5 * bump(DEGREE, 25) * np.concatenate(steps)

    def total(function):
        return 4 * integrate.quad_vec(lambda s: function(kernel(s)), 0, 0.9, points=TIMES[:2])[0]

    cube = (5 / (4 * np.pi)) ** 1.5 * 2 / 35  # the mean of Y_20³ over the sphere
    covariance = total(lambda g: np.outer(g, g)) / (4 * np.pi)
    assert_cumulants(values, np.zeros(len(values)), covariance, cube * total(lambda g: g**3))


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_wave_conserves_energy_and_follows_the_trace_formula(dimension):
    def energy(state):
        l = state.l
        return ((state.velocity**2 + 9 * l * (l + dimension - 1) * state.position**2) / 2).sum(
            ["l", "m"]
        )

    start = sx.gaussian_field(sx.PowerLaw(5), 6, dimension=dimension, seed=0)
    free = energy(start.sphere.evolve(sx.Wave(3), [0, 1e-9, 1, 1000])).values
    np.testing.assert_allclose(free, free[0], rtol=1e-13)

    noise, times = sx.Wiener(sx.PowerLaw(2)), np.array([0.01, 1, 50])
    run = sx.zeros(6, dimension).sphere.evolve(sx.Wave(3), times, noise=noise, samples=2000, seed=1)
    l = np.arange(7)
    counts = {1: np.minimum(l + 1, 2), 2: 2 * l + 1, 3: (l + 1) ** 2}[dimension]
    assert_mean(energy(run).values, times * np.sum(counts / (l + 1) ** 2) / 2)


def test_schrodinger_conserves_mass_and_turns_the_right_way():
    start = sx.gaussian_field(sx.PowerLaw(3), 20, seed=0) + 1j * sx.gaussian_field([1] * 21, seed=1)
    run = start.sphere.evolve(sx.Schrodinger(), [0, 0.3, 1000])
    np.testing.assert_allclose(run.sphere.norm(), start.sphere.norm(), rtol=1e-14)
    np.testing.assert_allclose(run[1], start * np.exp(0.3j * start.l * (start.l + 1)), atol=1e-12)


@pytest.mark.parametrize("dimension", [1, 3, 4])
def test_heat_on_other_spheres(dimension):
    run = sx.zeros(3, dimension).sphere.evolve(
        sx.Heat(), 0.1, noise=sx.Wiener([0, 1, 2, 3]), samples=3000, seed=0
    )
    l = np.arange(1, 4)
    rate = l * (l + dimension - 1)
    assert_mean(run.sphere.power_spectrum().values.T[1:], l * -np.expm1(-0.2 * rate) / (2 * rate))
    assert run.sphere_dimension == dimension


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_gaussian_field_mean_and_spectrum(dimension):
    field = sx.gaussian_field(SPECTRUM, dimension=dimension, samples=5000, seed=3)
    assert_mean(field.sphere.power_spectrum().values.T, SPECTRUM)
    shifted = sx.gaussian_field(SPECTRUM, dimension=dimension, mean=7, samples=5000, seed=3)
    np.testing.assert_allclose((shifted - field).sphere.global_mean(), 7)


def test_red_noise_is_stationary_from_the_first_time():
    hours = np.array([5, 6, 18])
    dates = np.datetime64("2020-01-01") + hours * np.timedelta64(1, "h")
    timescale = np.array([48, 24, 8], "timedelta64[h]")
    values = entries(sx.red_noise(SPECTRUM, timescale, dates, samples=MEMBERS, seed=4))[:, 0]
    covariance = 0.49 * np.exp(-np.abs(hours[:, None] - hours) / 8)
    assert_cumulants(values, np.zeros(3), covariance, np.zeros(3))
