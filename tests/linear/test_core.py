"""New models need only the core's own types, and no change to the package."""

from dataclasses import dataclass

import dense_oracle as oracle
import numpy as np
import pytest
import xarray as xr
from scipy.linalg import block_diag, expm, solve_continuous_lyapunov
from scipy.stats import multivariate_normal

import sphxr as sx
from sphxr.core.layout import Layout
from sphxr.equations.terms import Rates, Tendency, Term
from sphxr.linear.by_degree import ByDegree
from sphxr.simulate.discretisation import discretise
from sphxr.simulate.problem import pose

RNG = np.random.default_rng(0)


@dataclass(frozen=True)
class Layers(sx.Equation):
    upper: sx.Equation
    lower: sx.Equation

    components = ("upper", "lower")
    _has_input_for_each = True

    def drift(self, l, dimension):
        raise NotImplementedError

    def _side_by_side(self):
        return self.upper, self.lower


@dataclass(frozen=True)
class Exchange(Term):
    rate: float

    def _tendency(self, setting):
        return Flux(self.rate)


@dataclass(frozen=True)
class Flux(Tendency):
    rate: float

    is_linear = True

    def __call__(self, u, given=None):
        return Rates(modes=self.rate * (u.modes[:, ::-1] - u.modes))


EXCHANGE = np.kron([[-0.7, 0.7], [0.7, -0.7]], np.eye(oracle.SIZE))


@pytest.mark.parametrize("options", [{}, {"method": "exponential-rk4", "dt": 0.01}])
def test_a_new_term_couples_two_fields(options):
    start = RNG.normal(size=(2, oracle.SIZE))
    state = xr.Dataset({"upper": oracle.as_coeffs(start[0]), "lower": oracle.as_coeffs(start[1])})
    run = state.sphere.evolve(Layers(sx.Heat(0.1), sx.Heat(0, 1)) + Exchange(0.7), 1, **options)
    rates = np.append(0.1 * oracle.L * (oracle.L + 1), np.ones(oracle.SIZE))
    right = expm(EXCHANGE - np.diag(rates)) @ start.ravel()
    np.testing.assert_allclose(oracle.packed(run), right, atol=1e-8)


def test_two_layers_with_a_land_map_and_a_noise_for_each():
    upper, drift, inputs = oracle.heat(0.2, 1.0, 2 + oracle.X * oracle.Z)
    layers = Layers(upper, sx.Heat(0, capacity=5)) + Exchange(0.7)
    noise = {"upper": sx.Wiener(np.full(5, 4.0)), "lower": sx.Wiener(np.ones(5))}
    system = discretise(pose(layers, 2, noise=noise), Layout(oracle.LMAX))[0].dense()
    inputs = block_diag(inputs, np.eye(oracle.SIZE) / 5)
    drift = block_diag(drift, 0 * drift) + inputs @ EXCHANGE
    kicks = 2 * inputs[:, : oracle.SIZE], inputs[:, oracle.SIZE :]
    for found, own in zip(system.transition(2).covariances, kicks, strict=True):
        found = system.basis.outward.T @ found @ system.basis.outward
        np.testing.assert_allclose(found, oracle.covariance(drift, own, 2), atol=1e-12)


def test_a_kalman_likelihood_equals_the_dense_gaussian_density():
    drift, inputs = np.array([[-1, 2.0], [-0.5, -0.3]]), np.diag([1, 0.4])
    system, times = ByDegree(drift[None], inputs[None]).fed(0, 1), np.array([0, 0.3, 1, 1.1, 2.5])
    seen, stationary = RNG.normal(size=5), solve_continuous_lyapunov(drift, -inputs @ inputs.T)

    mean, covariance, total = np.zeros((1, 2)), stationary[None], 0.0
    for step, value in zip(np.diff(times, prepend=0), seen, strict=True):
        transition = system.transition(step)
        mean, covariance = transition.apply(mean), transition.predict(covariance)
        surprise, variance = value - mean[0, 0], covariance[0, 0, 0] + 0.1
        total -= (np.log(2 * np.pi * variance) + surprise**2 / variance) / 2
        gain = covariance[..., 0] / variance
        mean, covariance = mean + gain * surprise, covariance - gain[..., None] * covariance[:, 0]

    dense = [[(expm(drift * abs(t - s)) @ stationary)[0, 0] for s in times] for t in times]
    assert total == pytest.approx(multivariate_normal.logpdf(seen, cov=dense + 0.1 * np.eye(5)))
