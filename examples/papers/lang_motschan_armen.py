"""Lang and Motschan-Armen, Euler-Maruyama for the heat equation on the sphere: figures 1-4.

As in the paper, degree 1024 is the reference in space, the step 4^-m goes with the degree 2^m,
and Monte Carlo takes 10 samples against the step 2^-14.
"""

import numpy as np
from report import Report

import sphxr as sx
from sphxr.convergence import in_degree, in_time

report = Report("lang_motschan_armen", __doc__)
LEVELS = report.size(10, 5)
DEGREES, REFERENCE = 2 ** np.arange(LEVELS), 2**LEVELS
ALPHAS, WEAK_ALPHAS = report.size((1, 2, 3, 4, 5), (1, 5)), report.size((0.5, 1, 2, 3), (1,))
ETAS = report.size((0.5, 1, 2), (1,))
MIDDLE, FINER = slice(-5, -2), slice(-4, None)  # the last degrees feel the reference
HEAT = sx.Heat()


def wiener(alpha):
    return sx.Wiener(sx.PowerLaw(alpha))


def start(eta):
    """Return a fixed field on the edge of H^eta."""
    return sx.gaussian_field(sx.PowerLaw(2 * eta + 2), REFERENCE, seed=1).compute()


def euler(method, m, time=1, **options):
    return in_time(HEAT, time, 4.0**-m, method=f"{method}-euler", lmax=2**m, **options)


def scheme(method):
    strong, mean, second = report.panels(3)
    m = np.arange(1, LEVELS + 1)
    for alpha in ALPHAS:
        study = euler(method, m, noise=wiener(alpha))
        report.study(strong, study, f"{method}, strong", f"alpha = {alpha}", FINER)
    for eta in ETAS:
        study = euler(method, m[3:], 0.01, initial=start(eta), error="mean")
        report.study(mean, study, f"{method}, mean", f"eta = {eta}", FINER)
    for alpha in WEAK_ALPHAS:
        study = euler(method, m, noise=wiener(alpha), error="second_moment")
        report.study(second, study, f"{method}, second moment", f"alpha = {alpha}", FINER)


@report.figure
def figure_1():
    strong, mean, second = report.panels(3)
    for alpha in ALPHAS:
        study = in_degree(HEAT, 1, DEGREES, noise=wiener(alpha), reference=REFERENCE)
        report.study(strong, study, "strong", f"alpha = {alpha}", MIDDLE)
    for eta in ETAS:
        # This falls faster than any power, and past degree 128 below the smallest float.
        study = in_degree(HEAT, 0.01, DEGREES[:7], initial=start(eta), error="mean")
        report.study(mean, study, "mean", f"eta = {eta}", FINER)
    for alpha in WEAK_ALPHAS:
        options = {"noise": wiener(alpha), "reference": REFERENCE, "error": "second_moment"}
        study = in_degree(HEAT, 1, DEGREES, **options)
        report.study(second, study, "second moment", f"alpha = {alpha}", MIDDLE)


@report.figure
def figure_2():
    scheme("forward")


@report.figure
def figure_3():
    scheme("backward")


@report.figure
def figure_4():
    spectral, *axes = report.panels(3)
    m = np.arange(1, report.size(7, 4))
    for alpha in ALPHAS:
        options, label = {"noise": wiener(alpha), "samples": 10, "seed": 1}, f"alpha = {alpha}"
        study = in_degree(HEAT, 1, DEGREES, reference=REFERENCE, **options)
        report.study(spectral, study, "spectral, 10 samples", label, MIDDLE)
        for ax, method in zip(axes, ("forward", "backward"), strict=True):
            study = euler(method, m, reference=report.size(2.0**-14, 2.0**-8), **options)
            report.study(ax, study, f"{method}, 10 samples", label, slice(-3, None))


report.run()
