"""Short reprs for the small dataclasses that describe a model."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np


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
