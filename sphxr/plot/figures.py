"""Making figures, from xarray's keywords for their size."""

from __future__ import annotations

from typing import Any

from sphxr.core import checks

KEYWORDS = ("figsize", "size", "aspect")
MAX_PANELS = 100


def take_size(options: dict[str, Any], ax: Any) -> dict[str, Any]:
    """Remove the keywords of `figure_size` from `options`, and return them."""
    given = {key: value for key in KEYWORDS if (value := options.pop(key, None)) is not None}
    if given and ax is not None:
        raise ValueError(f"{next(iter(given))}= sizes a new figure, so it cannot go with ax=")
    return given


def figure_size(
    shape: tuple[int, int],
    ratio: float,
    margin: tuple[float, float],
    *,
    figsize: Any = None,
    size: Any = None,
    aspect: Any = None,
) -> tuple[float, float]:
    """Return inches for (rows, columns) of panels, `size` high and `ratio` times as wide.

    `margin` is the height to add for each row, and once for the figure.
    """
    if figsize is not None:
        return tuple(figsize)
    rows, columns = shape
    if aspect is not None and not isinstance(aspect, str):
        ratio = checks.positive("aspect", aspect)
    if size is None:
        width = 8.0 if columns == 1 else max(11.0 / columns, 2.4)
        size = min(width / ratio, max(9.0 / rows, 1.2), 4.8)
    size = checks.positive("size", size)
    return max(columns * size * ratio + 0.2, 3.5), rows * (size + margin[0]) + margin[1]
