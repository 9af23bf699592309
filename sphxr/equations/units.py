"""Noticing an equation whose parameters are in metres, while its radius is not."""

from __future__ import annotations

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.equations.base import Equation
from sphxr.equations.heat import Heat

# On a sphere of radius 1, these would cross it in a fraction of a second.
_LARGE = {"diffusivity": 100, "speed": 10}
# Beside the Earth's radius in kilometres, these are far more likely to be in metres.
_IN_METRES = {"diffusivity": 1e4, "speed": 50}


def warn_of_missing_radius(equation: Equation) -> None:
    """Warn if `equation` lacks its radius, for a run whose times are timedeltas or dates."""
    for name, large in _LARGE.items():
        value = getattr(equation, name, None)
        radius = getattr(equation, "radius", None)
        if isinstance(value, xr.DataArray) and value.dtype.kind == "f":  # integers may be packed
            value = float(value.max())
        if not (isinstance(value, float) and isinstance(radius, float)):
            continue
        if isinstance(equation, Heat):
            value /= float(np.max(equation.capacity))
        if 6300 <= radius <= 6400 and value >= _IN_METRES[name]:
            checks.warn(
                f"{equation!r} has the Earth's radius in km, but {name} seems to be in metres; "
                "pass radius=sx.EARTH_RADIUS, which is in metres too"
            )
        elif radius == 1 and value >= large:
            checks.warn(
                f"{equation!r} has radius=1, and time counts in seconds, so {name}={value:g} acts "
                "across the whole sphere in under a second; for metres, pass radius=sx.EARTH_RADIUS"
            )
