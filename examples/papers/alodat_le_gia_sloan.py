"""Alodat, Le Gia and Sloan, time-fractional stochastic diffusion on the sphere: figures 1-6.

The paper gives the sphere the area 1, so spectra here are 4π times its own, and norms are
divided by √(4π). Maps at different times are one path, with its true joint law.
"""

import math

import numpy as np
from report import Report

import sphxr as sx
from sphxr.convergence import in_degree

report = Report("alodat_le_gia_sloan", __doc__)
LMAX, REFERENCE, SAMPLES = report.size(600, 16), report.size(1500, 30), report.size(100, 3)
DEGREES = report.size(np.arange(200, 801, 50), np.array([4, 8, 16]))
KAPPA_1, KAPPA_2, STRENGTH, TAU = 2.3, 2.5, 1e4, 1e-5
AREA = 4 * math.pi
INITIAL = sx.PowerLaw(KAPPA_1, AREA, shift=0)
NOISE = sx.Wiener(sx.PowerLaw(KAPPA_2, AREA * STRENGTH, shift=0), onset=TAU)
# The constants (61) and (85).
C_1 = math.sqrt(2 / (KAPPA_1 - 2) + 1 / (KAPPA_1 - 1))
C_2 = math.sqrt(STRENGTH * (2 / (KAPPA_2 - 2) + 1 / (KAPPA_2 - 1)))

HALF = sx.FractionalDiffusion(0.5)
START = sx.gaussian_field(INITIAL, LMAX, seed=1)
FREE = START.sphere.evolve(HALF, [TAU, 10 * TAU])
DRIVEN = START.sphere.evolve(HALF, [TAU, 10 * TAU], noise=NOISE, seed=1)


def maps(fields):
    for ax, (title, field) in zip(
        report.panels(len(fields), maps=True), fields.items(), strict=True
    ):
        field.sphere.plot(ax=ax, coastlines=False, robust=True, title=title)
        report.values[report.current, title] = field


def bound(case, alpha, t):
    """Return the bound of theorem 6.1 at each degree, for alpha ≥ 1/2 and t ≤ 1."""
    if case == "I":
        return C_1 * DEGREES ** (1 - KAPPA_1 / 2)
    relaxed, order = C_1 * math.gamma(1 + alpha) * t**-alpha, KAPPA_2 + 2 / alpha - 2
    growth = 1
    if case == "III" and alpha == 0.5:
        growth, order = 1 + 2 * math.gamma(1.5) ** 2, KAPPA_2
    elif case == "III":
        growth = 1 + math.gamma(1 + alpha) ** 2 / (2 * alpha - 1)
    return math.sqrt(relaxed**2 + growth * C_2**2) * DEGREES ** (-min(KAPPA_1 + 2, order) / 2)


def regimes(alpha):
    equation, options = sx.FractionalDiffusion(alpha), {"initial": INITIAL, "noise": NOISE}
    moment = (REFERENCE * (REFERENCE + 1)) ** (-1 / alpha)
    times = {"I": 1e-12, "II": TAU + moment, "III": 10 * TAU}
    for ax, (case, t) in zip(report.panels(3), times.items(), strict=True):
        title = f"alpha = {alpha}, case {case}"
        ax.plot(DEGREES, bound(case, alpha, t), color="tab:red", label="bound of theorem 6.1")
        sampled = {"reference": REFERENCE, "samples": SAMPLES, "seed": 1}
        for label, more in {"sampled": sampled, "whole series": {}}.items():
            study = in_degree(equation, t, DEGREES, **options, **more)
            for name in {"error", "standard_error"} & set(study):
                study[name] /= math.sqrt(AREA)
            report.study(ax, study, title, label)


@report.figure
def figure_1():
    maps({"initial field": START})


@report.figure
def figure_2():
    maps({"without noise, t = τ": FREE[0], "without noise, t = 10τ": FREE[1]})


@report.figure
def figure_3():
    maps({"from the noise, t = 10τ": DRIVEN[1] - FREE[1], "solution, t = 10τ": DRIVEN[1]})


@report.figure
def figure_4():
    regimes(0.5)


@report.figure
def figure_5():
    regimes(0.75)


@report.figure
def figure_6():
    t, lags = TAU + 1e-6, 1e-6 * np.arange(1, 12)
    options = {"lmax": REFERENCE, "initial": INITIAL, "noise": NOISE}
    exact = np.array([float(sx.moments(HALF, t, lag=lag, **options).increment) for lag in lags])
    start = sx.gaussian_field(INITIAL, REFERENCE, samples=SAMPLES, seed=1)
    run = start.sphere.evolve(HALF, [t, *(t + lags)], noise=NOISE, seed=1)
    squares = (run[1:] - run[0].drop_vars(["time", "noise_step"])).sphere.norm() ** 2
    sampled = np.sqrt(squares.mean("sample")).values

    (ax,) = report.panels(1)
    # Theorem 7.1 leaves a constant open, which is 1 here.
    ax.loglog(
        lags, np.sqrt((C_1**2 / t + 2 * C_2**2) * lags), "tab:red", label="bound of theorem 7.1"
    )
    for label, sizes, style in (("closed form", exact, "-"), ("sampled", sampled, "o")):
        drawn = sizes / math.sqrt(AREA)
        ax.loglog(lags, drawn, style, label=label)
        slope = np.polyfit(np.log(lags), np.log(drawn), 1)[0]
        report.note(f"increments, {label}", 0.5, slope, drawn)
    ax.set(xlabel="lag", ylabel="root-mean-square increment")
    ax.legend()


report.run()
