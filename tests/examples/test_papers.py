"""The scripts that redraw the papers' figures, at their quick sizes, against direct sums."""

import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import erfcx, zeta

ROOT = Path(__file__).parents[2]
PAPERS = ROOT / "examples" / "papers"
L = np.arange(1.0, 20_000)
LAMBDA = L * (L + 1)
HEAT = -np.expm1(-2 * LAMBDA) / (2 * LAMBDA)  # the variance at t = 1 under unit noise
SAMPLED = 0.25  # four standard errors of the norm of one path; a factor of √2 is more


def tail(variances, lmaxes, last=L[-1]):
    return np.sqrt([((2 * L + 1) * variances)[int(lmax) : int(last)].sum() for lmax in lmaxes])


def is_a_maximum(found, norms):
    """A few hundred harmonics peak at two to four times their root mean square."""
    ratio = found / norms * np.sqrt(4 * np.pi)
    return ((ratio > 2) & (ratio < 4)).all()


def lang_schwab(values):
    lmaxes = np.array([2, 4, 8])
    for alpha in (3, 5):
        whole = np.sqrt(2 * zeta(alpha - 1, lmaxes + 2) - zeta(alpha, lmaxes + 2))
        cases = [("field", 1, 1, whole), ("heat", 5, HEAT, tail(HEAT * (L + 1) ** -alpha, lmaxes))]
        for name, number, gain, whole in cases:
            title, cut = f"{name}, alpha = {alpha}", tail(gain * (L + 1) ** -alpha, lmaxes, 16)
            assert_allclose(values[f"figure_{number}", f"{title}, L² error, whole series"], whole)
            assert is_a_maximum(values[f"figure_{number}", f"{title}, maximum error"], cut)
            path = values[f"figure_{number + 1}", f"{title}, L² error of one path"]
            assert_allclose(path[1:], cut[1:], rtol=SAMPLED)


def cohen_lang(values):
    lmaxes, swing = [2, 4, 8], np.sin(2 * np.sqrt(LAMBDA)) / (4 * np.sqrt(LAMBDA))
    for name, gain in {"position": (0.5 - swing) / LAMBDA, "velocity": 0.5 + swing}.items():
        whole = values["figure_2", f"L² error, whole series, {name}"]
        assert_allclose(whole, tail(gain * (L + 1) ** -5, lmaxes))
        cut = tail(gain * (L + 1) ** -3, lmaxes, 16)
        assert is_a_maximum(values["figure_1", f"maximum error, {name}"], cut)
        path = values["figure_5", f"L² error of one path, alpha = 3, {name}"]
        assert_allclose(path, cut, rtol=SAMPLED)
        assert_allclose(values["figure_6", f"squared norm, {name}"], cut**2, rtol=0.15)
    for name, sign in {"real part": -1, "imaginary part": 1}.items():
        cut = tail((0.5 + sign * np.sin(2 * LAMBDA) / (4 * LAMBDA)) * (L + 1) ** -4, lmaxes, 16)
        assert is_a_maximum(values["figure_7", f"Schrödinger, maximum error, {name}"], cut)
        path = values["figure_7", f"Schrödinger, L² error of one path, {name}"]
        assert_allclose(path, cut, rtol=SAMPLED)


def euler(m, backward, mean):
    """The strong error at t = 1, for the step 4^-m, lmax = 2^m and A_l = 1 / (l + 1)."""
    l, r, h, n = L[: 2**m], LAMBDA[: 2**m], 4.0**-m, 4**m
    xi, a = 1 / (1 + r * h) if backward else 1 - r * h, np.exp(-r * h)
    gain = xi if backward else 1
    own = h * gain**2 * (1 - xi ** (2 * n)) / (1 - xi**2)
    both = gain * (1 - a) / r * (1 - (xi * a) ** n) / (1 - xi * a)
    squares = HEAT[: 2**m] + own - 2 * both + (mean * (xi**n - a**n) / r) ** 2
    return np.sqrt((2 * l + 1) / (l + 1) @ squares)


def lang_motschan_armen(values):
    lmaxes = 2 ** np.arange(5)
    cut = tail(HEAT / (L + 1), lmaxes, 32)
    assert_allclose(values["figure_1", "strong, alpha = 1"], cut)
    assert_allclose(values["figure_1", "second moment, alpha = 1"], cut**2)
    assert_allclose(values["figure_4", "spectral, 10 samples, alpha = 1"], cut, rtol=SAMPLED)
    for backward, name in enumerate(["forward", "backward"]):
        expected = [euler(m, backward, 0) for m in range(1, 6)]
        assert_allclose(values[f"figure_{2 + backward}", f"{name}, strong, alpha = 1"], expected)
        sampled = values["figure_4", f"{name}, 10 samples, alpha = 1"]
        assert_allclose(sampled, expected[:3], rtol=SAMPLED)


def lang_papini_schwarz(values):
    lmaxes, mean = 2 ** np.arange(5), -np.expm1(-LAMBDA) / LAMBDA
    for alpha in (1, 5):
        strong, of_mean = (
            tail(g * (L + 1) ** -alpha, lmaxes, 32) for g in (HEAT + mean**2, mean**2)
        )
        assert_allclose(values["figure_3", f"strong, alpha = {alpha}"], strong)
        assert_allclose(values["figure_3", f"mean, alpha = {alpha}"], of_mean)
        assert_allclose(values["figure_3", f"second moment, alpha = {alpha}"], strong**2)
    expected = [euler(m, True, 1) for m in range(1, 6)]
    assert_allclose(values["figure_5", "Euler, strong, alpha = 1"], expected)


def alodat_le_gia_sloan(values):
    """In the paper's own terms, on a sphere of area 1: no 4π appears."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    nodes, weights = ((nodes + 1) / 2) ** 4, 2 * weights * ((nodes + 1) / 2) ** 3

    def f(t):
        return erfcx(np.multiply.outer(LAMBDA, np.sqrt(t)))

    def variances(initial, *integrals):
        noise = sum(span * kernel(span * nodes) ** 2 @ weights for kernel, span in integrals)
        return L**-2.3 * initial**2 + 1e4 * L**-2.5 * noise

    for case, solution in {"I": variances(f(1e-12)), "III": variances(f(1e-4), (f, 9e-5))}.items():
        title = f"alpha = 0.5, case {case}"
        whole = values["figure_4", f"{title}, whole series"]
        assert_allclose(whole, tail(solution, [4, 8, 16]), rtol=1e-5)
        sampled = values["figure_4", f"{title}, sampled"]
        assert_allclose(sampled, tail(solution, [4, 8, 16], 30), rtol=SAMPLED)
    start = values["figure_1", "initial field"].where(lambda u: u.l > 2, 0).sphere.to_grid()
    rms = np.sqrt((start**2).sphere.global_mean())
    assert_allclose(rms, tail(L**-2.3, [2], 16), rtol=SAMPLED)
    h = 1e-6
    change = variances(f(12 * h) - f(11 * h), (f, h), (lambda r: f(r + h) - f(r), h))
    expected = np.sqrt(tail(change, [0], 30) ** 2 + 1e4 * h)  # with l = 0
    assert_allclose(values["figure_6", "increments, closed form"][0], expected, rtol=1e-6)


FIGURES = {
    lang_schwab: 6,
    cohen_lang: 7,
    lang_motschan_armen: 4,
    lang_papini_schwarz: 6,
    alodat_le_gia_sloan: 6,
}


@pytest.mark.slow
@pytest.mark.parametrize("check", FIGURES)
def test_a_script_draws_every_figure_with_the_right_numbers(check, tmp_path, monkeypatch, capsys):
    name = check.__name__
    monkeypatch.syspath_prepend(PAPERS)
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--output", str(tmp_path / "new")])
    report = runpy.run_path(str(PAPERS / f"{name}.py"), run_name="__main__")["report"]
    for number in range(1, FIGURES[check] + 1):
        assert plt.imread(tmp_path / "new" / f"{name}_figure_{number}.png").std() > 0.02
    assert np.isfinite([measured for *_, measured in report.rows]).all()
    printed = capsys.readouterr().out.splitlines()
    assert printed[0].split() == ["predicted", "measured"]
    assert len(printed) == len(report.rows) + 2 > 10
    check(report.values)


@pytest.mark.slow
def test_the_table_in_the_docs_is_current(capsys):
    runpy.run_path(str(PAPERS / "rates.py"), run_name="__main__")
    assert capsys.readouterr().out in (ROOT / "docs" / "validation.md").read_text(encoding="utf-8")
