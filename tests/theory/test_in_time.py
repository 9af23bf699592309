"""`convergence.in_time` against arithmetic of 80 digits, and against `evolve`."""

from dataclasses import dataclass

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sphxr as sx
from sphxr.convergence import in_time
from sphxr.core import limits

LAW = sx.PowerLaw(3)
EULER = ["forward-euler", "backward-euler"]
START = sx.gaussian_field(LAW, 3, seed=1).compute().drop_attrs()


@dataclass(frozen=True)
class Scalar(sx.Equation):
    rate: float

    def drift(self, l, dimension):
        return -self.rate

    def noise_input(self, l, dimension):
        return 1.5


@mpmath.workdps(80)
def textbook(rate, count, backward, since):
    """The three errors at t = 1, from N(0, 1) and under unit Poisson noise, as they cancel."""
    r, h, b = mpmath.mpf(rate), mpmath.mpf(1) / count, mpmath.mpf(1.5)
    whole = int(mpmath.floor(mpmath.mpf(since) * count))
    part, a = since - whole * h, mpmath.exp(-r * h)
    xi = 1 / (1 + r * h) if backward else 1 - r * h
    gain = b * (xi if backward else 1)

    def total(ratio):
        return whole if ratio == 1 else (1 - ratio**whole) / (1 - ratio)

    def integral(rate, span):
        return -mpmath.expm1(-rate * span) / rate

    mean, variance = b * integral(r, since), b**2 * integral(2 * r, since)
    its_mean = gain * (h * total(xi) + part * xi**whole)
    its_variance = gain**2 * (h * total(xi**2) + part * xi ** (2 * whole))
    both = b * gain * (integral(r, h) * total(a * xi) + integral(r, part) * (a * xi) ** whole)
    strong = (
        variance + its_variance - 2 * both + (mean - its_mean) ** 2 + (a**count - xi**count) ** 2
    )
    second = variance + mean**2 + a ** (2 * count) - its_variance - its_mean**2 - xi ** (2 * count)
    return [float(x) for x in (mpmath.sqrt(strong), abs(mean - its_mean), abs(second))]


def check_against_textbook(rate, count, backward, onset):
    noise = sx.Poisson([1], onset=onset)
    options = {"method": EULER[backward], "lmax": 0, "initial": [1], "noise": noise}
    found = [
        in_time(Scalar(rate), 1, [1 / count], error=error, **options).error.item()
        for error in ("strong", "mean", "second_moment")
    ]
    assert_allclose(found, textbook(rate, count, backward, 1 - onset), rtol=1e-9, atol=1e-60)


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("rate", [1e-9, 2, -1.5, 1e3, 4.0**10, 1.9 * 4.0**10])
def test_nothing_cancels_at_a_million_steps(rate, backward):
    check_against_textbook(rate, 4**10, backward, 0)


@given(st.floats(-12, 0.3), st.integers(1, 10**7), st.booleans(), st.sampled_from([0, 0.3141]))
def test_any_rate_step_and_onset(log_x, count, backward, onset):
    check_against_textbook(10**log_x * count, count, backward, onset)


def test_stiff_backward_steps():
    check_against_textbook(1e6, 3, True, 0.5)


@pytest.mark.parametrize("method", EULER)
def test_moments_of_the_scheme_give_the_same_errors(method):
    noise = sx.Poisson(START**2, onset=0.33) + sx.Forcing(START) + sx.Impulses(2, 20)
    options = {"lmax": 3, "initial": START, "noise": noise}
    coarse = sx.moments(sx.Heat(), 1, method=method, dt=0.07, **options)
    for reference in (None, 0.03):
        finer = {} if reference is None else {"method": method, "dt": reference}
        fine = sx.moments(sx.Heat(), 1, **finer, **options)
        mean, second = (
            in_time(sx.Heat(), 1, [0.07], method=method, error=e, reference=reference, **options)
            for e in ("mean", "second_moment")
        )
        assert_allclose(mean.error, (fine.expectation - coarse.expectation).sphere.norm())
        assert_allclose(second.error, abs(fine.second_moment - coarse.second_moment))
        assert (mean.dt.item(), mean.step.item()) == (0.07, 1 / 15)


@pytest.mark.parametrize("method", EULER)
def test_samples_are_runs_along_one_path(method, monkeypatch):
    monkeypatch.setattr(limits, "BLOCK_BYTES", 2000)  # many blocks
    noise = sx.Wiener(LAW, onset=0.3) + sx.NormalInverseGaussian(LAW) + sx.Wiener(LAW)
    path = noise.path(np.arange(65) / 64, 3, samples=3, seed=5).compute()
    fine, *coarse = (
        START.sphere.evolve(sx.Heat(), 1, method=method, noise=path[::thinning])
        for thinning in (1, 8, 4)
    )
    options = {"lmax": [2, 3], "initial": START, "noise": noise, "samples": 3, "seed": 5}
    study = in_time(sx.Heat(), 1, [1 / 8, 1 / 16], method=method, reference=1 / 64, **options)
    squares = [
        ((fine - run).sphere.truncate(lmax).sphere.norm() ** 2).mean()
        for run, lmax in zip(coarse, [2, 3], strict=True)
    ]
    assert_allclose(study.error**2, squares)


@pytest.mark.parametrize("error", ["strong", "mean", "second_moment"])
@pytest.mark.parametrize("reference", [None, 0.04])
def test_monte_carlo_matches_the_closed_form(error, reference):
    noise = sx.Wiener(LAW, onset=0.17) + sx.NormalInverseGaussian(START**2, 9)
    noise += sx.Poisson(LAW, 3) + sx.Impulses(3, 20, onset=0.1)
    options = {"method": "backward-euler", "lmax": 3, "initial": LAW, "noise": noise}
    options |= {"error": error, "reference": reference}
    exact = in_time(sx.Heat(), 0.6, [0.3, 0.2, 0.13], **options)
    study = in_time(sx.Heat(), 0.6, [0.3, 0.2, 0.13], samples=4000, seed=2, **options)
    assert (abs(study.error - exact.error) < 4 * study.standard_error).all()
    assert (study.standard_error < 0.07 * exact.error).all()


def test_a_test_function_a_path_and_the_maximum():
    options = {"method": "backward-euler", "lmax": 3, "noise": sx.Wiener(LAW), "seed": 1}

    def error(kind, samples):
        return in_time(sx.Heat(), 1, [0.25, 0.1], error=kind, samples=samples, **options).error

    assert_allclose(error(lambda u: u.sphere.norm() ** 2, 20), error("second_moment", 20))
    assert_allclose(error("path", None), error("strong", 1))
    # A field of 16 harmonics peaks between its root mean square and four times that.
    ratio = error("max", 20) / error("strong", 20) * np.sqrt(4 * np.pi)
    assert ((ratio > 1.5) & (ratio < 4)).all()


def test_timedeltas_are_seconds():
    minute = np.timedelta64(1, "m")
    options = {"method": "forward-euler", "lmax": 2, "samples": 3, "seed": 1}
    timed, plain = (
        in_time(
            sx.Relaxation(30 * unit),
            60 * unit,
            unit * np.array([10, 5]),
            noise=sx.Wiener(LAW, onset=7 * unit) + sx.Poisson(LAW, 0.01),
            reference=unit,
            **options,
        )
        for unit in (minute, 60)
    )
    assert_allclose(timed.error, plain.error)
    assert timed.sel(dt=5 * minute).step == 300


def test_predictions_follow_the_regime():
    options = {"method": "backward-euler", "noise": sx.Wiener(sx.PowerLaw(2))}
    steps = 4.0 ** -np.arange(4, 8)
    unresolved = in_time(sx.Heat(), 1, steps, lmax=4000, **options)
    assert unresolved.predicted_rate == 0.5
    assert unresolved.rate == pytest.approx(0.5, abs=0.05)
    hyper = in_time(sx.Heat(order=2), 1, steps**2, dimension=3, **options)
    assert hyper.predicted_rate == 0.375
    assert hyper.rate == pytest.approx(0.375, abs=0.05)
    own = in_time(sx.Relaxation(lambda l: 1 / (1 + l)), 1, [0.1, 0.01], **options)
    assert list(own.lmax) == [9, 99]
    assert np.isnan(own.predicted_rate)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "exact"}, "one of 'forward-euler'"),
        ({"equation": sx.Wave()}, "not offered"),
        ({"equation": sx.Relaxation(1)}, "pass lmax="),
        ({"lmax": 30}, "largest dt"),
        ({"lmax": [1, 2, 3]}, "one for each"),
        ({"steps": [4, 16]}, "not numbers of steps"),
        ({"steps": [0.1, -0.1]}, "positive"),
        ({"steps": [0.1, np.nan]}, "finite"),
        ({"steps": [1e-12]}, "limit"),
        ({"reference": 0.05}, "must be finer"),
        ({"reference": 1e-8}, "limit"),
        ({"steps": [1e-6], "samples": 100}, "random numbers"),
        ({"noise": None}, "nothing to study"),
    ],
)
def test_bad_input_is_refused(options, message):
    given = {"equation": sx.Heat(), "time": 1, "steps": [0.1, 0.01], "method": "forward-euler"}
    with pytest.raises((TypeError, ValueError), match=message):
        in_time(**{**given, "noise": sx.Wiener(LAW), **options})
