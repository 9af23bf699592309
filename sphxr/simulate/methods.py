"""Which equations, noises and methods go together, and the scheme for each combination."""

from __future__ import annotations

from typing import Any

from sphxr.core import checks
from sphxr.equations import Equation
from sphxr.equations.base import modes_of
from sphxr.equations.fractional import has_memory
from sphxr.equations.modes import Decay
from sphxr.noise import Forcing, NormalInverseGaussian, Wiener
from sphxr.noise.base import Term
from sphxr.simulate.schemes.base import InitialValueProblem, Scheme
from sphxr.simulate.schemes.euler import DrivenScheme, EulerScheme
from sphxr.simulate.schemes.exact import ExactScheme

METHODS = ("exact", "forward-euler", "backward-euler")
_EULER = "method='forward-euler' or 'backward-euler'"


def check_equation(equation: Any) -> Equation:
    """Return `equation` if it is one."""
    if isinstance(equation, type) and issubclass(equation, Equation):
        raise TypeError(f"equation is the class itself; write {equation.__name__}(...)")
    if not isinstance(equation, Equation):
        raise TypeError(
            f"equation must be an Equation such as Heat(), not {checks.describe(equation)}"
        )
    return equation


def check_combination(
    equation: Equation, terms: tuple[Term, ...], method: str, dt: Any, has_path: bool = False
) -> None:
    """Refuse a combination that is not offered, naming those that are."""
    checks.choice("method", method, METHODS)
    name = type(equation).__name__
    has_euler = not has_memory(equation) and isinstance(modes_of(equation, [0], 2), Decay)
    offered = (
        "Wiener and Forcing" if has_memory(equation) else "Wiener, Poisson, Impulses and Forcing"
    )
    only_exact = (
        f"{name} offers method='exact', with {offered}; the Euler methods are for Heat, "
        "Relaxation and other real scalar equations without memory"
    )
    if method != "exact":
        if not has_euler:
            raise ValueError(f"method={method!r} is not offered here: {only_exact}")
        if has_path and dt is not None:
            raise ValueError(
                "a path's own times are the steps: leave dt out, and thin it with .isel"
            )
        return
    needs_euler = ["a stored path"] if has_path else []
    needs_euler += [
        type(term).__name__ for term in terms if isinstance(term, NormalInverseGaussian)
    ]
    needs_euler += ["dt"] if dt is not None else []
    if needs_euler:
        advice = f"method='exact' takes {offered}, and needs no dt" if has_euler else only_exact
        raise ValueError(f"{needs_euler[0]} needs {_EULER}; {advice}")
    for term in terms:
        if has_memory(equation) and not isinstance(term, Wiener | Forcing):
            raise ValueError(f"{type(term).__name__} is not offered here: {only_exact}")


def scheme_for(
    initial_value_problem: InitialValueProblem,
    method: str,
    dt: float | None,
    has_path: bool = False,
) -> Scheme:
    """Return the scheme for a combination that has been checked."""
    if has_memory(initial_value_problem.equation):
        from sphxr.simulate.schemes.memory import MemoryScheme

        return MemoryScheme(initial_value_problem)
    if method == "exact":
        return ExactScheme(initial_value_problem)
    return (DrivenScheme if has_path else EulerScheme)(
        initial_value_problem, method == "backward-euler", dt
    )
