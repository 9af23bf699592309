"""Which equations, noises and methods go together, and the scheme for each combination."""

from __future__ import annotations

import math
from typing import Any

from sphxr.core import checks, limits
from sphxr.core.layout import Layout
from sphxr.equations import Equation
from sphxr.equations.base import modes_of
from sphxr.equations.fractional import has_memory
from sphxr.equations.heat import has_maps
from sphxr.equations.modes import Decay
from sphxr.equations.terms import linear_part
from sphxr.noise import Forcing, NormalInverseGaussian, Wiener
from sphxr.noise.base import Term
from sphxr.noise.forcing import Steady, is_changing
from sphxr.noise.scaled import unscaled
from sphxr.noise.wiener import Brownian
from sphxr.simulate.geography import has_geography
from sphxr.simulate.schemes.base import InitialValueProblem, Scheme
from sphxr.simulate.schemes.blow_up import Watch
from sphxr.simulate.schemes.euler import DrivenScheme, EulerScheme
from sphxr.simulate.schemes.exact import ExactScheme
from sphxr.simulate.schemes.integrators import INTEGRATORS
from sphxr.simulate.schemes.stepped import SteppedScheme

EULER = ("forward-euler", "backward-euler")
EXPONENTIAL = tuple(INTEGRATORS)
METHODS = ("exact", *EULER, *EXPONENTIAL)
_EULER = "method='forward-euler' or 'backward-euler'"
_EXPONENTIAL = "method='exponential-euler' or 'exponential-rk4'"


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
    """Refuse a combination that is not offered, naming those that are.

    Whether geography can be sampled exactly is left to `obstacle`, once it is tabulated.
    """
    checks.choice("method", method, METHODS)
    linear, is_coupled = linear_part(equation), has_geography(equation, terms)
    name = type(linear).__name__
    if has_memory(linear):
        only_exact = f"{name} offers method='exact', with Wiener and Forcing"
        if is_coupled:
            raise ValueError(f"{name} has memory, and takes no added terms and no scaled noise")
        if method != "exact":
            raise ValueError(
                f"method={method!r} is not offered here: {only_exact}; the other methods are for "
                "equations without memory"
            )
        for term in terms:
            if not isinstance(term, Wiener | Forcing):
                raise ValueError(f"{type(term).__name__} is not offered here: {only_exact}")
            if is_changing(term):
                raise ValueError(
                    f"{name} has memory, and takes only steady Forcing; select one time"
                )
        if has_path or dt is not None:
            raise ValueError(
                f"{'a stored path' if has_path else 'dt'} is not offered: {only_exact}"
            )
        return

    has_euler = not is_coupled and isinstance(modes_of(linear, [0], 2), Decay)
    stepped = f"{_EULER}, or {_EXPONENTIAL}" if has_euler else _EXPONENTIAL
    if method in EULER and not has_euler:
        raise ValueError(
            f"method={method!r} is not offered here: it is for Heat, Relaxation and other real "
            f"scalar equations without geography. {name} offers method='exact', and {stepped}"
        )
    if method != "exact" and has_path and dt is not None:
        raise ValueError("a path's own times are the steps: leave dt out, and thin it with .isel")
    if method in EXPONENTIAL and dt is None and not has_path:
        raise ValueError(f"method={method!r} needs dt, the longest substep")
    if method == "exact":
        needs_steps = ["a stored path"] if has_path else []
        needs_steps += [
            type(term).__name__
            for term in map(unscaled, terms)
            if isinstance(term, NormalInverseGaussian)
        ]
        needs_steps += ["dt"] if dt is not None else []
        if needs_steps:
            raise ValueError(
                f"{needs_steps[0]} needs {stepped}; method='exact' takes Wiener, Poisson, "
                "Impulses and Forcing, and needs no dt"
            )


def scheme_for(
    ivp: InitialValueProblem,
    method: str,
    dt: float | None,
    watch: Watch,
    has_path: bool = False,
    cells: int | None = None,
) -> Scheme:
    """Return the scheme for a combination that has been checked."""
    if has_memory(ivp.equation):
        from sphxr.simulate.schemes.memory import MemoryScheme

        return MemoryScheme(ivp)
    if method in EXPONENTIAL:
        return SteppedScheme(ivp, method, dt, watch, has_path, cells)
    if method in EULER:
        return (DrivenScheme if has_path else EulerScheme)(ivp, method == "backward-euler", dt)
    if ivp.geography is not None:
        from sphxr.simulate.schemes.coupled import CoupledScheme

        return CoupledScheme(ivp)
    return ExactScheme(ivp)


def obstacle(ivp: InitialValueProblem) -> str | None:
    """Return what keeps the exact method from a problem, if anything does."""
    geography = ivp.geography
    if geography is None:
        return None
    if not geography.is_linear:
        return "a term or a noise that is a function of the solution"
    if geography.changing_winds:
        return "winds that change in time, or between members"
    if not all(isinstance(source, Brownian | Steady) for source in ivp.sources):
        return "jumps together with maps or winds"
    return None


def too_large(equation: Equation, layout: Layout) -> str | None:
    """Return the obstacle if dense matrices are out of reach, which needs nothing tabulated."""
    linear = linear_part(equation)
    k = 1 if has_maps(linear) else modes_of(linear, [0], 2).size
    if k * layout.size <= limits.MAX_COUPLED:
        return None
    most = math.isqrt(limits.MAX_COUPLED // k) - 1
    return f"maps, terms or scaled noises at lmax={layout.lmax:,}, past the limit of lmax={most}"


class NotExact(ValueError):
    """The refusal of the exact method."""

    obstacle: str


def not_exact(what: str, dt: str | None) -> NotExact:
    """Return the refusal of the exact method, with a `dt` that suits the winds."""
    advice = "a dt" if dt is None else f"dt={dt} or less, which these winds need at this lmax"
    error = NotExact(f"method='exact' cannot take {what}; use {_EXPONENTIAL}, with {advice}")
    error.obstacle = what
    return error
