"""`convergence.in_degree` against direct sums and samples."""

from dataclasses import dataclass

import mpmath
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import zeta

import sphxr as sx
from sphxr.convergence import in_degree
from sphxr.core import limits

LAW = sx.PowerLaw(3)
WIENER = sx.Wiener(LAW)


def tail(alpha, lmax):
    """Σ (2l + 1)(l + 1)^-alpha over l > lmax."""
    return 2 * zeta(alpha - 1, np.add(lmax, 2)) - zeta(alpha, np.add(lmax, 2))


@given(st.floats(2.05, 12), st.integers(0, 5000))
def test_a_field_has_the_tail_of_the_zeta_function(alpha, lmax):
    study = in_degree(None, None, [lmax], initial=sx.PowerLaw(alpha))
    assert_allclose(study.error**2, tail(alpha, lmax), rtol=1e-9)


def test_functions_with_a_cut_off_or_a_parity():
    study = in_degree(None, 0, [9], initial=lambda l: 1.0 * (l < 20_000))
    assert_allclose(study.error**2, 20_000**2 - 100)
    study = in_degree(None, 0, [9], initial=lambda l: (l % 2) * (l + 1) ** -2.5)
    assert_allclose(study.error**2, 2**-0.5 * zeta(1.5, 6) - 2**-2.5 * zeta(2.5, 6), rtol=1e-9)


@pytest.mark.parametrize("t", [1, 1e-14])
def test_heat_follows_the_series_past_any_knee(t):
    def term(l):
        return (
            (2 * l + 1) * (l + 1) ** -2.3 * -mpmath.expm1(-2 * l * (l + 1) * t) / (2 * l * (l + 1))
        )

    integral = mpmath.quad(lambda x: term(mpmath.e**x) * mpmath.e**x, np.log(201) + np.arange(40))
    expected = integral + term(201) / 2 - mpmath.diff(term, 201) / 12
    study = in_degree(sx.Heat(), t, [200], noise=sx.Wiener(sx.PowerLaw(2.3)))
    assert_allclose(study.error**2, float(expected), rtol=1e-8)


@pytest.mark.parametrize("t", [1e-3, 1, np.pi / 2, 3.14, 1000])
def test_the_oscillating_tail_of_a_wave(t):
    l = np.arange(101.0, 2e6)
    # Fading the oscillation out smoothly leaves its sum unchanged.
    fade = scipy.special.erfc((l - 1e6) / 1.5e5) / 2
    swing = ((2 * l + 1) * (l + 1) ** -2.5 * np.cos(2 * t * np.sqrt(l * (l + 1))) * fade).sum()
    study = in_degree(sx.Wave(), t, [100], initial=sx.PowerLaw(2.5))
    assert_allclose(study.error[0] ** 2, (tail(2.5, 100) + swing) / 2, rtol=1e-8)


def test_a_wave_that_refocuses():
    # After half a turn the position is nearly zero at every degree, and after a whole turn -1.
    l = np.arange(101.0, 1e6)
    terms = (2 * l + 1) * (l + 1) ** -3
    slip = np.sin(np.pi * 0.25 / (l + 0.5 + np.sqrt(l * (l + 1))) * np.array([[1], [2]])) ** 2
    half, whole = (in_degree(sx.Wave(), t, [100], initial=LAW).error[0] for t in (np.pi, 2 * np.pi))
    assert_allclose(half**2, terms @ slip[0], rtol=1e-7)
    assert_allclose(whole**2, tail(3, 100) - terms @ slip[1], rtol=1e-8)


def test_an_equation_of_ones_own_has_the_same_errors_and_no_prediction():
    @dataclass(frozen=True)
    class Membrane(sx.Wave):
        def drift(self, l, dimension):
            return super().drift(l, dimension)

    options = {"initial": sx.PowerLaw(9)}
    own, plain = (in_degree(e(damping=1), 1, [4, 8], **options) for e in (Membrane, sx.Wave))
    assert_allclose(own.error, plain.error, rtol=1e-9)
    assert own.predicted_rate.isnull().all()


@pytest.mark.parametrize("equation", [sx.Heat(0.01), sx.Wave(), sx.Schrodinger()])
def test_a_reference_gives_differences_of_moments(equation):
    start = sx.gaussian_field(LAW, 7, seed=1).compute()
    uneven = sx.gaussian_field(LAW, 12, seed=2).compute() ** 2
    noise = sx.Poisson(LAW, 2) + sx.Poisson(uneven) + sx.Forcing(start) + sx.Impulses(2, 20)
    options = {"initial": start, "noise": noise}
    fine, coarse = (sx.moments(equation, 0.7, lmax=lmax, **options) for lmax in (12, 5))

    def error(kind):
        return in_degree(equation, 0.7, [5], error=kind, reference=12, **options).error.sel(lmax=5)

    lost = fine.second_moment - coarse.second_moment
    assert_allclose(error("second_moment"), lost)
    assert_allclose(error("strong") ** 2, lost)
    assert_allclose(
        error("mean"), (fine.expectation - coarse.expectation.sphere.pad(12)).sphere.norm()
    )


def test_series_that_end():
    table = LAW(np.arange(41))
    study = in_degree(None, None, [5, 10, 40], initial=table)
    assert_allclose(study.error**2, tail(3, [5, 10, 40]) - tail(3, 40), atol=1e-15)
    assert np.isnan(study.predicted_rate)
    assert_allclose(study.rate, np.log2(study.error[0] / study.error[1]))
    field = sx.gaussian_field(LAW, 20, seed=1).assign_coords(valid_time=np.datetime64("2000-01"))
    study = in_degree(None, None, [5, 30], initial=field.sphere.to_grid())
    assert_allclose(study.error, [field.where(field.l > 5, 0).sphere.norm(), 0], atol=1e-13)
    bumps = {"noise": sx.Impulses(3, 2)}
    study = in_degree(sx.Heat(), 1, [8, 40], **bumps)
    assert_allclose(study.error, in_degree(sx.Heat(), 1, [8, 40], reference=3000, **bumps).error)


def test_divergence_is_said():
    study = in_degree(sx.Wave(), 1, [32, 64], noise=sx.Wiener(sx.PowerLaw(1)))
    assert_allclose(study.predicted_rate, [0.5, np.nan])
    assert np.isfinite(study.error[0]).all()
    assert np.isinf(study.error[1]).all()
    for alpha in (0, 2):
        with pytest.raises(ValueError, match="diverges"):
            in_degree(None, None, [8], initial=sx.PowerLaw(alpha))


@pytest.mark.parametrize(
    ("equation", "options", "rate"),
    [
        (sx.Heat(order=2), {"noise": WIENER}, 2.5),
        (sx.Heat(), {"noise": WIENER + sx.Wiener(sx.PowerLaw(1), onset=2)}, 1.5),
        (sx.Heat(), {"noise": WIENER + sx.Impulses(1, 3), "initial": sx.PowerLaw(0)}, 1.5),
        (sx.Relaxation(2), {"noise": sx.Wiener(sx.Matern(1.5, 1))}, 1.5),
        (sx.Wave(damping=1), {"noise": WIENER, "initial": sx.zeros(70)}, [1.5, 0.5]),
        (sx.Wave(), {"noise": sx.Poisson(LAW), "error": "mean"}, [2.5, 1.5]),
        (sx.Schrodinger(), {"noise": sx.Poisson(LAW), "error": "mean"}, 2.5),
    ],
)
def test_predictions_beyond_the_papers_are_met(equation, options, rate):
    study = in_degree(equation, 1, [64, 256, 1024, 4096], **options)
    assert_allclose(study.predicted_rate, rate)
    assert_allclose(study.rate, rate, atol=0.05)


@pytest.mark.parametrize(
    ("equation", "options"),
    [
        (sx.Heat(), {"initial": LAW}),
        (sx.Heat(), {"noise": WIENER, "error": "mean"}),
        (None, {"initial": sx.SquaredExponential(0.1)}),
        (sx.Relaxation(lambda l: 1 / (1 + l)), {"noise": WIENER}),
        (sx.Wave(), {"noise": WIENER, "initial": sx.gaussian_field(LAW, 20, seed=1)}),
    ],
)
def test_no_theorem_no_prediction(equation, options):
    assert in_degree(equation, 1, [4, 8], **options).predicted_rate.isnull().all()


def test_samples_are_those_of_evolve(monkeypatch):
    monkeypatch.setattr(limits, "BLOCK_BYTES", 5000)  # many blocks
    start = sx.gaussian_field(LAW, 8, samples=7, seed=3)
    run = start.sphere.evolve(sx.Heat(0.1), 1, noise=WIENER, seed=3).compute()
    low = run.sphere.truncate(3).sphere.pad(8)
    norms = (run - low).sphere.norm()

    def study(error, samples=7):
        options = {"initial": LAW, "noise": WIENER, "reference": 8, "seed": 3}
        return in_degree(sx.Heat(0.1), 1, [3], error=error, samples=samples, **options).sel(lmax=3)

    assert_allclose(study("strong").error ** 2, (norms**2).mean())
    assert_allclose(study("second_moment").standard_error, scipy.stats.sem(norms**2))
    assert_allclose(study("path", None).error, norms[0])
    assert_allclose(study("path", [4]).error, norms[4])
    peaks = abs((run - low).sphere.to_grid()).max(["lat", "lon"])
    assert_allclose(study("max").error ** 2, (peaks**2).mean())
    cubes = (run.sphere.norm() ** 3 - low.sphere.norm() ** 3).mean()
    for function in (
        lambda u: u.sphere.norm() ** 3,
        lambda u: float(u.sphere.norm()) ** 3,
        lambda u: np.sum(u.values**2) ** 1.5,
        lambda u: u.sphere.norm() * (u**2).sum(),  # right for one member alone
    ):
        assert_allclose(study(function).error, cubes)


@pytest.mark.parametrize("error", ["strong", "mean"])
def test_standard_errors_match_the_scatter(error):
    options = {"noise": sx.Poisson(LAW, 60), "error": error, "reference": 6}
    exact = in_degree(sx.Heat(), 0.2, [1, 3], **options)
    studies = [in_degree(sx.Heat(), 0.2, [1, 3], samples=30, seed=s, **options) for s in range(40)]
    for name, spread in (("error", "standard_error"), ("rate", "rate_standard_error")):
        scores = np.array([(study[name] - exact[name]) / study[spread] for study in studies])
        assert (np.abs(scores.mean(axis=0)) < 0.6).all()
        assert_allclose(scores.std(axis=0), 1, atol=0.3)


def test_the_mean_by_monte_carlo_is_not_inflated_by_noise():
    options = {"noise": sx.Poisson(sx.PowerLaw(1), 10), "error": "mean", "reference": 60}
    study = in_degree(sx.Heat(), 0.3, [40], samples=50, seed=1, **options)
    exact = in_degree(sx.Heat(), 0.3, [40], **options)
    # The norm of the sample mean would be nearly twice too large.
    assert abs(study.error - exact.error) < 4 * study.standard_error < 0.3 * exact.error


def test_a_picked_seed_is_recorded():
    first = in_degree(None, None, [2, 4], initial=LAW, samples=3)
    again = in_degree(None, None, [2, 4], initial=LAW, samples=3, seed=first.attrs["seed"])
    assert first.identical(again)


def test_a_noise_that_has_not_set_in_plays_no_part():
    late = sx.Poisson(LAW, jumps=scipy.stats.cauchy(), onset=2)
    both, alone = (in_degree(sx.Heat(), 1, [4, 8], noise=n) for n in (WIENER + late, WIENER))
    assert both.equals(alone)


def test_jumps_without_a_variance_have_paths_only():
    options = {"noise": sx.Poisson(LAW, jumps=scipy.stats.cauchy()), "reference": 8}
    with pytest.raises(ValueError, match="no variance"):
        in_degree(sx.Heat(), 1, [2, 4], **options)
    with pytest.raises(ValueError, match="no mean"):
        in_degree(sx.Heat(), 1, [2, 4], error="mean", **options)
    study = in_degree(sx.Heat(), 1, [2, 4], error="path", seed=1, **options)
    assert study.error[0] > study.error[1] > 0
    assert np.isnan(study.predicted_rate)
    with pytest.warns(UserWarning, match="may never settle"):
        in_degree(sx.Heat(), 1, [2, 4], error="path", samples=3, seed=1, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"error": "weak"}, "one of 'strong'"),
        ({"error": "max"}, "pass samples="),
        ({"error": "max", "samples": 2}, "pass reference="),
        ({"error": "max", "samples": 2, "dimension": 3}, "grid of S"),
        ({"error": "mean", "samples": 2}, "at least 3"),
        ({"error": lambda u: u, "samples": 2, "reference": 9}, "one real number"),
        ({"lmaxes": []}, "at least one"),
        ({"lmaxes": [4, 4]}, "distinct"),
        ({"lmaxes": [4.5]}, "integer"),
        ({"lmaxes": [10**9]}, "limit"),
        ({"reference": 6}, "must be finer"),
        ({"time": [1, 2]}, "one time"),
        ({"time": 0}, "after the start"),
        ({"equation": None}, "takes no noise"),
        ({"noise": None}, "nothing to study"),
        ({"noise": sx.Wiener([1, 1])}, "too short"),
        ({"noise": sx.NormalInverseGaussian(LAW), "samples": 2}, "sampled exactly"),
        ({"initial": sx.gaussian_field(LAW, 4, samples=2, seed=1)}, "give its spectrum"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        in_degree(
            **{"equation": sx.Heat(), "time": 1, "lmaxes": [4, 8], "noise": WIENER, **options}
        )
