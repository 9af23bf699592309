"""Lang and Schwab (2015), isotropic Gaussian random fields on the sphere: figures 1-6.

As in the paper, A_l = (l + 1)^-alpha and degree 128 stands for the whole series. Mean-square
errors take the maximum over a grid. Beside them is the closed form in the theorems' L² norm.
"""

import numpy as np
from report import Report

import sphxr as sx
from sphxr.convergence import in_degree

report = Report("lang_schwab", __doc__)
REFERENCE, LMAX = report.size(128, 16), report.size(100, 8)
DEGREES = 2 ** np.arange(1, report.size(7, 4))
FINER = slice(-3, None)


def errors(alphas, samples, heat):
    """Draw mean-square maximum errors, or without samples the L² errors of one path."""
    for ax, alpha in zip(report.panels(len(alphas)), alphas, strict=True):
        spectrum = sx.PowerLaw(alpha)
        given = {"noise": sx.Wiener(spectrum)} if heat else {"initial": spectrum}
        given |= {"equation": sx.Heat() if heat else None, "time": 1, "lmaxes": DEGREES}
        title = f"{'heat' if heat else 'field'}, alpha = {alpha}"
        error, label = ("max", "maximum error") if samples else ("path", "L² error of one path")
        study = in_degree(**given, error=error, reference=REFERENCE, samples=samples, seed=1)
        report.study(ax, study, title, label, FINER)
        if samples:
            report.study(ax, in_degree(**given), title, "L² error, whole series", FINER)


def samples_of(generator, **options):
    grid = sx.Grid.gaussian(2 * LMAX)
    for ax, alpha in zip(report.panels(2, surfaces=range(2)), (3, 5), strict=True):
        field = generator(sx.PowerLaw(alpha), LMAX, grid=grid, seed=1)
        field.sphere.plot_surface(ax=ax, title=f"alpha = {alpha}", **options)


@report.figure
def figure_1():
    errors((3, 5), report.size(1000, 4), heat=False)


@report.figure
def figure_2():
    errors((3, 5), None, heat=False)


@report.figure
def figure_3():
    samples_of(sx.gaussian_field, relief=0.001)


@report.figure
def figure_4():
    samples_of(sx.lognormal_field)


@report.figure
def figure_5():
    errors((1, 3, 5), report.size(100, 4), heat=True)


@report.figure
def figure_6():
    errors((1, 3, 5), None, heat=True)


report.run()
