"""Print the table of predicted and measured rates of docs/validation.md, from closed forms."""

import numpy as np

import sphxr as sx
from sphxr import PowerLaw
from sphxr.convergence import in_degree, in_time

HEAT, WAVE = sx.Heat(), sx.Wave()


def degree(equation, time=1, **options):
    return in_degree(equation, time, [32, 64, 128, 256, 512], **options)


def step(method="backward-euler", **options):
    return in_time(HEAT, 1, 4.0 ** -np.arange(5, 10), method=method, **options)


def wiener(alpha):
    return sx.Wiener(PowerLaw(alpha))


def poisson(alpha):
    return sx.Poisson(PowerLaw(alpha))


def row(what, formula, alphas, study):
    studies = [study(alpha) for alpha in alphas]
    cells = [
        ", ".join(" / ".join(f"{rate:.2f}" for rate in np.ravel(s[name])) for s in studies)
        for name in ("predicted_rate", "rate")
    ]
    print(f"| {what} | {formula} | {', '.join(map(str, alphas))} | {' | '.join(cells)} |")


print("| Error | Order | $\\alpha$ | Predicted | Measured |\n|---|---|---|---|---|")
row("Field", r"$(\alpha - n)/2$", (3, 5), lambda a: degree(None, initial=PowerLaw(a)))
row("Heat, Wiener", r"$\alpha/2$", (1, 3, 5), lambda a: degree(HEAT, noise=wiener(a)))
row("Heat, Poisson", r"$\alpha/2$", (1, 3, 5), lambda a: degree(HEAT, noise=poisson(a)))
row(
    "Heat, Poisson, mean",
    r"$\alpha/2 + 1$",
    (1, 3, 5),
    lambda a: degree(HEAT, noise=poisson(a), error="mean"),
)
row(
    "Heat, second moment",
    r"$\alpha$",
    (1, 3),
    lambda a: degree(HEAT, noise=wiener(a), error="second_moment"),
)
row(
    "Wave, position / velocity",
    r"$(\alpha + 2 - n)/2$ and $(\alpha - n)/2$",
    (3, 5),
    lambda a: degree(WAVE, noise=wiener(a)),
)
row("Wave on $S^3$", "the same", (4, 6), lambda a: degree(WAVE, noise=wiener(a), dimension=3))
row(
    "Wave, second moment",
    "twice that",
    (3,),
    lambda a: degree(WAVE, noise=wiener(a), error="second_moment"),
)
row(
    "Wave from a position",
    r"$(\alpha - n)/2$ and $(\alpha - 2 - n)/2$",
    (6,),
    lambda a: degree(WAVE, initial=PowerLaw(a)),
)
row(
    "Wave from a velocity",
    r"$(\alpha + 2 - n)/2$ and $(\alpha - n)/2$",
    (4,),
    lambda a: degree(WAVE, initial={"velocity": PowerLaw(a)}),
)
row("Schrödinger", r"$\alpha/2 - 1$", (3, 4), lambda a: degree(sx.Schrodinger(), noise=wiener(a)))
for method in ("forward", "backward"):
    for error, divisor in (("strong", 4), ("second_moment", 2)):
        row(
            f"{method.title()} Euler, {error.replace('_', ' ')}",
            rf"$\min(1, \alpha/{divisor})$",
            (1, 2, 3, 4, 5),
            lambda a, m=method, e=error: step(f"{m}-euler", noise=wiener(a), error=e),
        )
row("Backward Euler, Poisson, mean", "1", (1, 3), lambda a: step(noise=poisson(a), error="mean"))
row("Backward Euler, `lmax=8`", "1", (1, 3), lambda a: step(noise=wiener(a), lmax=8))
for exponent, formula in ((-12, r"$(\alpha - 2)/2$"), (0, r"$(\alpha + 2)/2$")):
    row(
        f"Fractional, $a = 0.75$, initial field, $t = 10^{{{exponent}}}$",
        formula,
        (2.3,),
        lambda a, t=10.0**exponent: degree(sx.FractionalDiffusion(0.75), t, initial=PowerLaw(a)),
    )
for order in (0.25, 0.5, 0.75):
    row(
        f"Fractional, $a = {order}$, noise",
        r"$(\alpha + \min(4, 2/a) - 2)/2$",
        (2.5,),
        lambda a, order=order: degree(sx.FractionalDiffusion(order), noise=wiener(a)),
    )
