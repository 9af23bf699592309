"""`moments` against what `evolve` samples."""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy.stats

import sphxr as sx

A = np.array([1.0, 0.5, 2.0])
MEMBERS = 20_000
PATTERN = sx.gaussian_field(A, seed=9).compute().drop_attrs()


@dataclass(frozen=True)
class DampedSpiral(sx.Equation):
    def drift(self, l, dimension):
        return -0.5 + 2j * l

    def noise_input(self, l, dimension):
        return 1 + 0.5j


JUMPS = sx.Poisson(A, 4, jumps=scipy.stats.expon(), onset=0.25) + sx.Wiener(A, onset=0.5)
CASES = {
    "heat": (sx.Heat(), JUMPS + sx.Forcing(PATTERN, onset=0.1), {}),
    "anisotropic": (sx.Heat(), sx.Poisson(PATTERN**2, 3) + sx.Wiener(abs(PATTERN)), {}),
    "shared": (sx.Relaxation([1, 2, 0.3]), sx.Poisson(A, 5, shared=True, compensated=True), {}),
    "impulses": (sx.Wave(damping=0.4), sx.Impulses(6, 30, -2), {}),
    "wave": (sx.Wave(), JUMPS, {}),
    "schrodinger": (sx.Schrodinger(), JUMPS, {}),
    "own": (DampedSpiral(), JUMPS, {}),
    "fractional": (sx.FractionalDiffusion(0.7), sx.Wiener(A, onset=0.2) + sx.Forcing(PATTERN), {}),
    "forward": (sx.Heat(), JUMPS + sx.Impulses(3, 20), {"method": "forward-euler", "dt": 0.11}),
    "backward": (sx.Heat(), sx.NormalInverseGaussian(A, 5), {"method": "backward-euler"}),
}


def assert_mean(values, expected):
    values = values.transpose("sample", ...)
    expected = expected.transpose(*values.dims[1:]).values
    error = values.values.std(axis=0) / np.sqrt(len(values))
    assert (np.abs(values.values.mean(axis=0) - expected) <= 4.5 * error + 1e-12).all()


def check(equation, noise, options, dimension=2):
    times = [0.3, 0.6, 0.9]
    start = sx.gaussian_field(A / 4, samples=MEMBERS, seed=1, dimension=dimension)
    run = start.sphere.evolve(equation, times, noise=noise, seed=1, **options).compute()
    run = run.to_dataarray("component") if equation.components else run
    found = sx.moments(
        equation, times, lmax=2, initial=A / 4, noise=noise, lag=0.6, dimension=dimension, **options
    )
    counts = (start.isel(sample=0) != 0).sum("m").compute()
    centred = run - found.expectation
    assert_mean(run, found.expectation)
    assert_mean((abs(centred) ** 2).sum("m") / counts, found.variance)
    assert_mean((abs(run) ** 2).sum(["l", "m"]), found.second_moment)
    first, last, found = run.isel(time=0), run.isel(time=2), found.isel(time=0)
    products = centred.isel(time=2) * centred.isel(time=0).conj()
    assert_mean(products.sum("m") / counts, found.covariance)
    assert_mean((abs(last - first) ** 2).sum(["l", "m"]), found.increment**2)


@pytest.mark.parametrize("case", CASES)
def test_on_the_ordinary_sphere(case):
    check(*CASES[case])


@pytest.mark.parametrize("dimension", [1, 3])
def test_on_other_spheres(dimension):
    check(sx.Wave(), JUMPS + sx.Impulses(4, 40), {}, dimension)
