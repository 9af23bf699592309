"""What the groups of accessor methods share."""

from __future__ import annotations

from typing import Any

from sphxr.transforms.winds import warn_if_taken_as_scalars


class Methods:
    """A group of methods on the DataArray or Dataset `_obj`."""

    def __init__(self, obj: Any) -> None:
        self._obj = obj

    @property
    def _scalars(self) -> Any:
        """`_obj`, for a method that would be wrong about the components of winds."""
        warn_if_taken_as_scalars(self._obj)
        return self._obj
