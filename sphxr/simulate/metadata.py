"""The attributes that record how a result was made."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

from sphxr.core.version import __version__
from sphxr.simulate.timeline import ORIGIN

_OF_ONE_RUN = ("model", "noise", "method", "dt", "path_start", ORIGIN)


def recorded(attrs: Mapping[Any, Any] | None = None, /, **recipe: Any) -> dict[Hashable, Any]:
    """Return `attrs` with a new recipe in place of an earlier one; None is left out."""
    kept = {key: value for key, value in (attrs or {}).items() if key not in _OF_ONE_RUN}
    given = {key: value for key, value in recipe.items() if value is not None}
    return {**kept, **given, "sphxr_version": __version__}


def of_companion(attrs: Mapping[Any, Any], component: str, is_timed: bool) -> dict[Hashable, Any]:
    """Return what the first component's `attrs` imply for one that the input lacks."""
    implied: dict[Hashable, Any] = {}
    if component == "velocity":
        if "long_name" in attrs:
            implied["long_name"] = f"rate of change of {attrs['long_name']}"
        if is_timed and "units" in attrs:
            implied["units"] = f"{attrs['units']} s-1"
    return implied
