"""What the groups of accessor methods share."""

from __future__ import annotations

from typing import Any


class Methods:
    """A group of methods on the DataArray or Dataset `_obj`."""

    def __init__(self, obj: Any) -> None:
        self._obj = obj
