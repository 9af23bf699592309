"""Cohen and Lang (2022), the stochastic wave equation on the sphere: figures 1-7, and S^3.

As in the paper, the time is 1, degree 128 stands for the whole series, and mean-square errors
take the maximum over a grid. Schrödinger coefficients turn at l(l + 1), as its equation says.
"""

import numpy as np
from report import Report

import sphxr as sx
from sphxr.convergence import in_degree

report = Report("cohen_lang", __doc__)
REFERENCE, SAMPLES = report.size(128, 16), report.size(100, 4)
DEGREES = 2 ** np.arange(1, report.size(7, 4))
FINER = slice(-3, None)
WAVE = sx.Wave()


class RealAndImaginary(sx.Equation):
    """`sx.Schrodinger` as a real system, so that each part has its own error."""

    components = ("real part", "imaginary part")

    def drift(self, l, dimension):
        return (l * (l + 1))[:, None, None] * np.array([[0, -1], [1, 0]])

    def noise_input(self, l, dimension):
        return np.array([0, -1])


def wiener(alpha):
    return sx.Wiener(sx.PowerLaw(alpha))


def study(alpha, equation=WAVE, **options):
    options |= {"noise": wiener(alpha), "reference": REFERENCE, "seed": 1}
    return in_degree(equation, 1, DEGREES, **options)


def sample_and_errors(alpha):
    surface, sampled, exact = report.panels(3, surfaces=[0])
    wave = sx.zeros(REFERENCE).sphere.evolve(WAVE, 1, noise=wiener(alpha), seed=1)
    wave.position.sphere.plot_surface(ax=surface, relief=0.2, title=f"alpha = {alpha}")
    report.study(sampled, study(alpha, error="max", samples=SAMPLES), "maximum error", fit=FINER)
    whole = in_degree(WAVE, 1, DEGREES, noise=wiener(alpha))
    # Rough noise leaves the velocity without a finite norm.
    whole = whole.dropna("component", subset=["predicted_rate"])
    report.study(exact, whole, "L² error, whole series", fit=FINER)


@report.figure
def figure_1():
    sample_and_errors(3)


@report.figure
def figure_2():
    sample_and_errors(5)


@report.figure
def figure_3():
    sample_and_errors(1)


@report.figure
def figure_4():
    sampled, exact = report.panels(2)
    rough = sx.PowerLaw(6)  # on the edge of H²
    found = study(10, initial=rough, error="max", samples=SAMPLES)
    report.study(sampled, found, "rough start, maximum error", fit=FINER)
    whole = in_degree(WAVE, 1, DEGREES, initial=rough, noise=wiener(10))
    report.study(exact, whole, "rough start, L² error, whole series", fit=FINER)


@report.figure
def figure_5():
    for ax, alpha in zip(report.panels(2), (3, 5), strict=True):
        report.study(
            ax, study(alpha, error="path"), f"L² error of one path, alpha = {alpha}", fit=FINER
        )


@report.figure
def figure_6():
    functions = {
        "squared norm": "second_moment",
        "exp(-squared norm)": lambda u: np.exp(-(u.sphere.norm() ** 2)),
    }
    for ax, (title, error) in zip(report.panels(2), functions.items(), strict=True):
        report.study(ax, study(3, error=error, samples=10 * SAMPLES), title, fit=FINER)


@report.figure
def figure_7():
    surface, sampled, path = report.panels(3, surfaces=[0])
    equation = sx.Schrodinger()
    field = sx.zeros(REFERENCE).sphere.evolve(equation, 1, noise=wiener(4), seed=1)
    field.real.sphere.plot_surface(ax=surface, relief=0.2, title="Schrödinger, real part")
    order = study(4, equation).predicted_rate  # which both parts share
    for ax, title, options in (
        (sampled, "Schrödinger, maximum error", {"error": "max", "samples": SAMPLES}),
        (path, "Schrödinger, L² error of one path", {"error": "path"}),
    ):
        found = study(4, RealAndImaginary(), **options).assign(predicted_rate=order)
        report.study(ax, found, title, fit=FINER)


@report.figure
def on_s3():
    for ax, alpha in zip(report.panels(2), (4, 6), strict=True):
        options = {"noise": wiener(alpha), "dimension": 3}
        whole = in_degree(WAVE, 1, 2 ** np.arange(1, 10), **options)
        report.study(ax, whole, f"S^3, alpha = {alpha}", "closed form", FINER)
        found = in_degree(WAVE, 1, DEGREES[:-1], samples=SAMPLES, seed=1, **options)
        report.study(ax, found, f"S^3, alpha = {alpha}", "sampled", slice(-2, None))


report.run()
