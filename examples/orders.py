"""Print the orders in time of the exponential methods: python examples/orders.py"""

import numpy as np

import sphxr as sx

LMAX = 5
START = 3 * sx.gaussian_field(sx.PowerLaw(4), lmax=LMAX, seed=0).compute()
ALLEN_CAHN = sx.Heat(0.05) + sx.Reaction(lambda u: u - u * u * u)
WIENER = sx.Wiener(sx.PowerLaw(4))
PROPORTIONAL = sx.Wiener(sx.PowerLaw(4, amplitude=6)).scaled(np.sin)
STEPS = 2.0 ** -np.arange(4, 8)

CASES = {
    "Allen-Cahn": (ALLEN_CAHN, None, "strong"),
    "Sine-Gordon": (sx.Wave() + sx.Reaction(lambda u: -np.sin(u)), None, "strong"),
    "Barotropic": (sx.Heat(0.05) + sx.Barotropic(1), None, "strong"),
    "Allen-Cahn, `Wiener`": (ALLEN_CAHN, WIENER, "strong"),
    "Allen-Cahn, `Poisson`": (
        ALLEN_CAHN,
        sx.Poisson(sx.PowerLaw(4), 3, compensated=True),
        "strong",
    ),
    "Heat, `Wiener` times $\\sin u$": (sx.Heat(0.05), PROPORTIONAL, "strong"),
    "Allen-Cahn, `Wiener`, mean": (ALLEN_CAHN, WIENER, "mean"),
}


def cell(equation, noise, error, method):
    """Return the predicted and the measured order, of the first component."""
    if error == "mean" and method == "exponential-rk4":
        return "none | below the sampling error"
    options = {"initial": START, "noise": noise, "error": error, "seed": 0}
    samples = None if noise is None else 64
    study = sx.convergence.in_time(equation, 0.5, STEPS, method=method, samples=samples, **options)
    study = study.isel(component=0, missing_dims="ignore")
    predicted = "none" if np.isnan(study.predicted_rate) else f"{float(study.predicted_rate):g}"
    spread = f" ± {float(study.rate_standard_error):.2f}" if samples else ""
    return f"{predicted} | {float(study.rate):.2f}{spread}"


if __name__ == "__main__":
    print("| Equation, noise and error | Euler, predicted | measured | RK4, predicted | measured |")
    print("|---|---|---|---|---|")
    for name, case in CASES.items():
        cells = (cell(*case, f"exponential-{method}") for method in ("euler", "rk4"))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
