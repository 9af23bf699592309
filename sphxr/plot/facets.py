"""xarray's FacetGrid, for maps that bring their own titles and layout."""

from __future__ import annotations

from typing import Any

from xarray.plot import FacetGrid


class Facets(FacetGrid):
    """A FacetGrid whose `map` draws over the panels and leaves the rest of the figure alone."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # xarray titles and lays out a grid in its first `map`, so use that one up on empty panels.
        self._is_empty = True
        self.map(lambda: None)
        self._is_empty = False

    def set_titles(self, *args: Any, **kwargs: Any) -> None:
        """Title the panels as xarray does."""
        if not self._is_empty:
            super().set_titles(*args, **kwargs)
