"""Noticing an equation whose parameters are in metres, while its radius is still 1."""

from __future__ import annotations

from sphxr.core import checks
from sphxr.equations.base import Equation

# On a sphere of radius 1, these would cross it in a fraction of a second.
_LARGE = {"diffusivity": 100, "speed": 10}


def warn_of_missing_radius(equation: Equation) -> None:
    """Warn if `equation` lacks its radius, for a run whose times are timedeltas or dates."""
    for name, large in _LARGE.items():
        value = getattr(equation, name, None)
        if getattr(equation, "radius", None) == 1 and isinstance(value, float) and value >= large:
            checks.warn(
                f"{equation!r} has radius=1, and time counts in seconds, so {name}={value:g} acts "
                "across the whole sphere in under a second; for metres, pass radius=sx.EARTH_RADIUS"
            )
