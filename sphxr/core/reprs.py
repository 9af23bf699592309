"""How models are shown: short reprs, which results record, and formulas and tables for notebooks.

Whatever a user wrote, such as a name or a unit, goes through `symbol` or `table` and stays text.
"""

from __future__ import annotations

import dataclasses
import html
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

_LITERAL = {"\\": r"\backslash ", "^": r"\hat{}", "~": r"\sim ", "<": r"\lt ", ">": r"\gt "}


def short(value: Any) -> str:
    """Return one line for a parameter, the same in every process."""
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, np.timedelta64 | np.datetime64):
        return f"<{value}>"
    if hasattr(value, "dist") and hasattr(value, "kwds"):  # a frozen scipy.stats distribution
        arguments = [*map(short, value.args), *(f"{k}={short(v)}" for k, v in value.kwds.items())]
        return f"{value.dist.name}({', '.join(arguments)})"
    if hasattr(value, "dims") and hasattr(value, "sizes"):
        return f"<{', '.join(f'{dim}: {size}' for dim, size in value.sizes.items())}>"
    if isinstance(value, list | np.ndarray):
        return f"<{np.size(value)} values>"
    if callable(value) and type(value).__repr__ is object.__repr__:
        return f"<{type(value).__name__}>"
    if callable(value) and not dataclasses.is_dataclass(value) and " at 0x" in repr(value):
        return f"<function {getattr(value, '__name__', type(value).__name__).strip('<>')}>"
    return repr(value)


def dataclass_repr(instance: Any) -> str:
    """Return `Name(a=1)`, leaving out the fields that hold their defaults."""
    fields = dataclasses.fields(instance) if dataclasses.is_dataclass(instance) else ()
    parts = []
    for field in sorted(fields, key=lambda field: field.kw_only is True):
        text = short(getattr(instance, field.name))
        if field.repr and (field.default is dataclasses.MISSING or text != short(field.default)):
            parts.append(f"{field.name}={text}")
    return f"{type(instance).__name__}({', '.join(parts)})"


def symbol(name: str | None) -> str:
    """Return the LaTeX for a name. A field without one is u."""
    if name is None:
        return "u"
    text = re.sub(r"[\\^~<> _{}$%#&]", lambda c: _LITERAL.get(c[0], "\\" + c[0]), name)
    return rf"\mathrm{{{re.sub('[^ -~]', lambda c: c[0] * c[0].isalnum(), text)}}}"


def number(value: float) -> str:
    """Return the LaTeX for a number, to four digits."""
    digits, _, power = f"{value:.4g}".partition("e")
    return rf"{digits}\times10^{{{int(power)}}}".removeprefix(r"1\times") if power else digits


def product(factor: object, rest: str, letter: str = "") -> str:
    """Return the LaTeX that adds `factor` times `rest`. A map is `letter`(x), and 0 is nothing."""
    if not isinstance(factor, int | float):
        return rf" + {letter}(x)\,{rest}"
    size = "" if abs(factor) == 1 else number(abs(factor)) + r"\,"
    return f" {'+' if factor > 0 else '-'} {size}{rest}" if factor else ""


def table(title: str, rows: Iterable[Sequence[object]]) -> str:
    """Return HTML for rows of text under a title, in which no dollar sign starts a formula."""
    lines = ("".join(f"<td>{html.escape(str(cell))}</td>" for cell in row) for row in rows)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><strong>{html.escape(title)}</strong>'
        f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table></div>"
    )


def fit_table(title: str, errors: Mapping[str, float], *owners: object) -> str:
    """Return `table` of fitted parameters, each taken from the first of `owners` that has it."""
    rows = []
    for name in [*errors, "radius", "log_likelihood"]:
        values = (getattr(owner, name, None) for owner in owners)
        if (value := next((x for x in values if x is not None), None)) is not None:
            rows.append((name, _estimate(value, errors[name]) if name in errors else f"{value:g}"))
    return table(title, rows)


def _estimate(value: float, error: float) -> str:
    """Return "1.503 ± 0.012": the error to two digits, and the value to the same place."""
    if not 0 < error < math.inf:
        return f"{value:.4g} ± {error:g}"
    last = math.floor(math.log10(error)) - 1
    power = math.floor(math.log10(max(abs(value), error)))
    power *= not -3 <= power < 5
    shown = (round(x, -last) / 10.0**power for x in (value, error))
    pair = " ± ".join(f"{x:.{max(power - last, 0)}f}" for x in shown)
    return f"({pair})e{power}" if power else pair
