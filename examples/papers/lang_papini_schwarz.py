"""Lang, Papini and Schwarz, the Lévy-driven heat equation on the sphere: figures 1-6.

Coefficients of the noise have the amplitude (l + 1)^(-alpha/2), as in the paper's theorems.
Jumps are simulated at their own times, and Euler errors are taken against the exact solution.
"""

import numpy as np
from report import Report

import sphxr as sx
from sphxr.convergence import in_degree, in_time

report = Report("lang_papini_schwarz", __doc__)
LEVELS, LMAX = report.size(10, 5), report.size(128, 6)
ALPHAS, POWERS = report.size((1, 2, 3, 4, 5), (1, 5)), report.size((2, 3, 4, 5, 6), (3,))
TIMES = report.size([0.25, 0.5, 0.75, 1], [1])
MIDDLE, FINER = slice(-5, -2), slice(-4, None)  # the last degrees feel the reference
HEAT, SPECTRUM = sx.Heat(), sx.PowerLaw(3)
# A sum reuses the draws of its terms, so the third noise is the sum of the first two.
NOISES = {
    "Wiener": sx.Wiener(SPECTRUM),
    "Poisson": sx.Poisson(SPECTRUM),
    "Wiener + Poisson": sx.Wiener(SPECTRUM) + sx.Poisson(SPECTRUM),
}


def poisson(alpha):
    return sx.Poisson(sx.PowerLaw(alpha))


def deformed_spheres(runs):
    """Draw the radius exp(u / ‖u‖), in a row for each run."""
    columns = next(iter(runs.values())).sizes["time"]
    axes = iter(report.panels(columns, len(runs), surfaces=range(columns * len(runs))))
    for name, run in runs.items():
        for radius in np.exp((run / run.sphere.norm()).sphere.to_grid()).compute():
            title = f"{name}, t = {float(radius.time):g}"
            radius.sphere.plot_surface(ax=next(axes), title=title, add_colorbar=False)


@report.figure
def figure_1():
    noises = {**NOISES, "one shared Poisson process": sx.Poisson(SPECTRUM, shared=True)}
    for ax, (name, noise) in zip(report.panels(2, 2, maps=True), noises.items(), strict=True):
        noise.path(1, LMAX, seed=2).sphere.plot(ax=ax, coastlines=False, robust=True, title=name)


@report.figure
def figure_2():
    deformed_spheres({name: noise.path(TIMES, LMAX, seed=2) for name, noise in NOISES.items()})


@report.figure
def figure_3():
    for ax, error in zip(report.panels(3), ("strong", "mean", "second_moment"), strict=True):
        for alpha in ALPHAS:
            options = {"noise": poisson(alpha), "error": error, "reference": 2**LEVELS}
            study = in_degree(HEAT, 1, 2 ** np.arange(LEVELS), **options)
            report.study(ax, study, error.replace("_", " "), f"alpha = {alpha}", MIDDLE)


@report.figure
def figure_4():
    levels = report.size(8, 4)

    def weak(ax, noise, p, title, label):
        options = {"noise": noise, "reference": 2**levels, "samples": 20, "seed": 1}
        degrees = 2 ** np.arange(levels)
        study = in_degree(HEAT, 1, degrees, error=lambda u: u.sphere.norm() ** p, **options)
        report.study(ax, study, title, label, slice(-4, -1))

    first, second, third = report.panels(3)
    for p in POWERS:
        weak(first, sx.Wiener(sx.PowerLaw(5)), p, "weak, Wiener, alpha = 5", f"p = {p}")
        weak(second, poisson(5), p, "weak, Poisson, alpha = 5", f"p = {p}")
    for alpha in ALPHAS:
        weak(third, poisson(alpha), 3, "weak, Poisson, p = 3", f"alpha = {alpha}")


@report.figure
def figure_5():
    def euler(m, time, alpha, error):
        options = {"method": "backward-euler", "noise": poisson(alpha), "error": error}
        return in_time(HEAT, time, 4.0**-m, lmax=2**m, **options)

    strong, mean, second = report.panels(3)
    m = np.arange(1, LEVELS + 1)
    for alpha in ALPHAS:
        label = f"alpha = {alpha}"
        report.study(strong, euler(m, 1, alpha, "strong"), "Euler, strong", label, FINER)
        study = euler(m, 1, alpha, "second_moment")
        report.study(second, study, "Euler, second moment", label, FINER)
    for eta in report.size((-1, -0.5, 0, 1, 2), (0,)):
        study = euler(m[2:], 0.05, 2 * eta + 2, "mean")  # noise on the edge of H^eta
        report.study(mean, study, "Euler, mean", f"eta = {eta}", FINER)


@report.figure
def figure_6():
    rough = sx.gaussian_field(sx.PowerLaw(2), LMAX, seed=2)  # just outside L²
    run = rough.sphere.evolve(HEAT, [0, *TIMES], noise=NOISES["Wiener + Poisson"], seed=2)
    deformed_spheres({"heat": run})


report.run()
