"""`predicted_rate` is right or NaN: sweeps within the regimes of the theorems, and across them."""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sphxr as sx
from sphxr import PowerLaw
from sphxr.convergence import in_degree, in_time

DEGREES = [64, 128, 256, 512]
STEPS = 4.0 ** -np.arange(5, 10)
LAW = PowerLaw(5)
WIENER, POISSON = sx.Wiener(LAW), sx.Poisson(LAW)
BACKWARD = {"method": "backward-euler"}
EARTH = sx.Heat(1e6, radius=sx.EARTH_RADIUS)


@dataclass(frozen=True)
class Own(sx.Equation):
    def drift(self, l, dimension):
        return -1 - l


@pytest.mark.parametrize(
    ("equation", "time", "options", "order"),
    [
        # Before the Laplacian has acted, the error is that of the input itself.
        (sx.Heat(), 1e-12, {"noise": WIENER}, 1.5),
        (sx.Heat(), 1e-12, {"initial": LAW}, 1.5),
        (sx.Heat(), 1e-12, {"noise": POISSON, "error": "mean"}, 1.5),
        (sx.Heat(), 1, {"noise": sx.Wiener(LAW, onset=1 - 1e-12)}, 1.5),
        (sx.Heat(damping=1e10), 1, {"noise": WIENER}, 1.5),
        (EARTH, "1s", {"noise": WIENER}, 1.5),
        (EARTH, "100D", {"noise": WIENER}, 2.5),
        (sx.Wave(), 1e-6, {"noise": WIENER}, [1.5, 1.5]),
        (sx.Wave(), 1e-6, {"initial": PowerLaw(9)}, [3.5, 1.5]),
        (sx.Wave(), 1e-6, {"initial": {"velocity": LAW}}, [1.5, 1.5]),
        (sx.Wave(speed=0), 1, {"noise": WIENER}, [1.5, 1.5]),
        (sx.Wave(damping=1e9), 1, {"noise": WIENER, "reference": 2048}, [1.5, 1.5]),
        (sx.Schrodinger(), 1e-12, {"noise": POISSON, "error": "mean"}, 1.5),
        (sx.FractionalDiffusion(0.75), 1e-12, {"noise": sx.Wiener(PowerLaw(2.5))}, 0.25),
        (sx.Heat(order=0.5), 1, {"noise": WIENER, "dimension": 3}, 1.5),
        (sx.Heat(), 1, {"noise": WIENER, "dimension": 1, "error": "second_moment"}, 6),
        # The input that makes the error counts, even if another is rougher.
        (sx.Heat(), 1, {"noise": WIENER + sx.Wiener(PowerLaw(3, 1e-12))}, 2.5),
        (sx.Heat(), 1, {"noise": WIENER + sx.Wiener(PowerLaw(3))}, 1.5),
        (sx.Heat(), 1, {"noise": sx.Poisson(LAW, 1e9)}, 3.5),
        (sx.Heat(), 1, {"noise": WIENER, "initial": sx.gaussian_field(LAW, 99, seed=1)}, 2.5),
    ],
)
def test_each_regime_in_the_degree_has_its_order(equation, time, options, order):
    study = in_degree(equation, time, DEGREES, **options)
    assert_allclose(study.predicted_rate, order)
    assert_allclose(study.rate, order, rtol=0.03, atol=0.03)


@pytest.mark.parametrize(
    ("equation", "time", "options"),
    [
        (None, None, {"initial": PowerLaw(5, shift=300)}),
        (None, None, {"initial": sx.Matern(1.5, 0.005)}),
        (None, None, {"initial": PowerLaw(2.2), "reference": 520}),
        (sx.Heat(), 2e-5, {"noise": WIENER}),
        (sx.Heat(), 1, {"noise": sx.Wiener(PowerLaw(7)) + sx.Wiener(PowerLaw(3, 1e-10))}),
        (sx.Heat(), 1, {"noise": sx.Wiener(PowerLaw(5, 1e-9)) + sx.Impulses(1, 0.3)}),
    ],
)
def test_between_regimes_there_is_no_prediction(equation, time, options):
    assert in_degree(equation, time, DEGREES, **options).predicted_rate.isnull().all()


@pytest.mark.parametrize(
    ("equation", "scale", "lmax", "error", "order"),
    [
        (sx.Heat(), 1, [8, 8, 8, 8, 9], "strong", 1),
        (sx.Heat(), 1, [6, 8, 11, 16, 23], "strong", 0.625),
        (sx.Heat(), 1, [6, 8, 11, 16, 23], "second_moment", 0.75),
        (sx.Heat(), 1, [8, 16, 32, 64, 128], "strong", 0.25),
        (sx.Heat(), 16, 127, "strong", np.nan),
        (sx.Heat(damping=3, radius=2), 1, None, "strong", 0.25),
        (sx.Heat(order=0.75), 4, None, "strong", 1 / 6),
        (sx.Heat(damping=1e7), 1, 8, "strong", np.nan),
        (sx.Relaxation(1e-7), 1, 8, "strong", np.nan),
        (sx.Relaxation(1), 1, 8, "strong", 1),
        (sx.Relaxation(1), 1, [8, 16, 32, 64, 128], "strong", np.nan),
        (Own(), 1, 8, "strong", 1),
    ],
)
def test_the_order_in_time_follows_the_growth_of_lmax(equation, scale, lmax, error, order):
    noise = sx.Wiener(PowerLaw(1))
    study = in_time(equation, 1, scale * STEPS, lmax=lmax, noise=noise, error=error, **BACKWARD)
    assert_allclose(study.predicted_rate, order)
    assert not abs(study.rate - order) > 0.1


def powers(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


SPECTRA = st.builds(PowerLaw, st.floats(4.5, 8), powers(-6, 0), powers(0, 2)) | st.builds(
    sx.Matern, st.floats(1, 3), powers(-2.5, 0)
)
NOISES = st.builds(sx.Wiener, SPECTRA) | st.builds(sx.Poisson, SPECTRA, powers(-2, 8))
SCALAR = st.one_of(
    st.builds(sx.Heat, powers(-6, 1), powers(-3, 6), st.floats(0.5, 2), powers(0, 1)),
    st.builds(sx.Relaxation, powers(-7, 1)),
    st.just(Own()),
)
OPTIONS = st.fixed_dictionaries(
    {
        "initial": st.none() | SPECTRA,
        "noise": st.lists(NOISES, min_size=1, max_size=2).map(sum),
        "error": st.sampled_from(["strong", "mean", "second_moment"]),
        "dimension": st.integers(1, 3),
    }
)


@given(SCALAR | st.sampled_from([sx.Wave(), sx.Schrodinger()]), powers(-9, 1), OPTIONS)
def test_any_study_in_the_degree(equation, time, options):
    options = {**options, "initial": None} if equation.components else options
    study = in_degree(equation, time, [256, 512, 1024, 2048], **options)
    assert not (abs(study.predicted_rate - study.rate) > 0.25).any()


@given(SCALAR, st.integers(1, 40), st.floats(0, 0.6), OPTIONS)
def test_any_study_in_time(equation, lowest, growth, options):
    lmax = (lowest * (STEPS[0] / STEPS) ** growth).astype(int)
    study = in_time(equation, 1, STEPS, lmax=lmax, **options, **BACKWARD)
    assert not abs(study.predicted_rate - study.rate) > 0.25


ZERO = sx.zeros(64).compute()
ROUGH = (ZERO + (ZERO.l + 1.0) ** -1.25).where(abs(ZERO.m) <= ZERO.l, 0)


@pytest.mark.parametrize(
    ("function", "order"),
    [
        (lambda u: u.sphere.norm() ** 3, 5),
        (lambda u: (u - ROUGH).sphere.norm() ** 2, np.nan),  # 3.75
        (lambda u: ((u.l * u) ** 2).sum(["l", "m"]), np.nan),  # 3
        (lambda u: u.sel(l=0, m=0) ** 2, np.nan),  # no error at all
    ],
)
def test_the_weak_order_depends_on_the_test_function(function, order):
    options = {"noise": POISSON, "reference": 64, "samples": 60, "seed": 0}
    study = in_degree(sx.Heat(), 1, [8, 16, 32], error=function, **options)
    assert_allclose(study.predicted_rate, order)


def test_a_test_function_that_is_far_from_linear_over_the_errors():
    options = {"initial": PowerLaw(5, 1e4, 2), "reference": 64, "samples": 5, "seed": 0}
    study = in_degree(None, None, [4, 8, 16], error=lambda u: np.exp(-(u**2).sum() / 5), **options)
    assert np.isnan(study.predicted_rate)


RARE = sx.Poisson(PowerLaw(1), rate=3, shared=True)


def test_a_path_under_rare_jumps_has_its_own_error():
    options = {"noise": RARE, "error": "path", "seed": 0}
    with pytest.warns(UserWarning, match="leaves them out past l = 128"):
        study = in_degree(sx.Heat(), 1, [16, 32, 64], **options)
    path = sx.zeros(128).sphere.evolve(sx.Heat(), 1, noise=RARE, seed=0)
    assert_allclose(study.error[0], path.where(path.l > 16, 0).sphere.norm())
    assert study.error[0] < 1e-30
    assert np.isnan(study.predicted_rate)
    assert np.isnan(in_degree(sx.Heat(), 1, [16, 32], reference=64, **options).predicted_rate)


def test_a_path_under_frequent_jumps_follows_the_theorem():
    noise = sx.Poisson(PowerLaw(3), rate=80, compensated=True)
    study = in_degree(sx.Heat(), 0.02, [16, 32, 64], noise=noise, error="path", seed=0)
    assert study.predicted_rate == 1.5
    assert study.rate == pytest.approx(1.5, abs=0.25)


@pytest.mark.parametrize(
    "noise",
    [
        RARE,
        sx.Poisson(LAW, 1e-3),
        sx.Poisson(LAW, jumps=scipy.stats.bernoulli(0.002)),
        sx.Impulses(0.1, 5),
    ],
)
@pytest.mark.parametrize("error", ["strong", "mean"])
def test_too_few_jumps_give_no_standard_error(noise, error):
    options = {"noise": noise, "error": error, "samples": 30, "seed": 0}
    with pytest.warns(UserWarning, match="so rare"):
        study = in_degree(sx.Heat(), 1, [8, 16], reference=32, **options)
    assert study[["standard_error", "rate_standard_error"]].isnull().to_array().all()
    assert np.isnan(study.predicted_rate)


@pytest.mark.parametrize("noise", [RARE, sx.NormalInverseGaussian(PowerLaw(1), 0.01)])
def test_too_few_jumps_in_time(noise):
    with pytest.warns(UserWarning, match="so rare"):
        study = in_time(sx.Heat(), 1, STEPS[:1] * 4, noise=noise, samples=20, seed=0, **BACKWARD)
    assert study.standard_error.isnull().all()


@pytest.mark.parametrize("shared", [False, True])
def test_the_count_of_jumps_is_that_which_the_scatter_shows(shared):
    options = {"noise": sx.Poisson(LAW, 0.5, shared=shared), "reference": 4, "seed": 0}
    many = in_degree(sx.Heat(), 1, [3], samples=20_000, **options)
    count = float(many.error[0] / (2 * many.standard_error[0])) ** 2 / 20_000
    with pytest.warns(UserWarning, match="so rare") as caught:
        in_degree(sx.Heat(), 1, [3], samples=2, **options)
    needed = float(str(caught[0].message).split("takes ")[1].split()[0])
    assert needed == pytest.approx(10 / count, rel=0.3)


def test_rare_jumps_that_add_little_are_no_concern():
    noise = WIENER + sx.Poisson(PowerLaw(5, 1e-6), shared=True)
    study = in_degree(sx.Heat(), 1, [8, 16], noise=noise, samples=5, seed=0)
    assert study.predicted_rate == 2.5
    assert (study.standard_error > 0).all()
