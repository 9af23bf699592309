"""Recovering the axes of a global grid from coordinates that were cut to whole degrees."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from sphxr.grids import latitudes

Degrees = NDArray[np.float64]

_FEWEST = 8  # a shorter axis could match by chance
_CUTS = (
    np.trunc,
    np.floor,
    np.rint,
    lambda x: np.trunc(x + np.sign(x) / 2),  # Fortran's NINT
)


def uncut(lat: Degrees, lon: Degrees) -> tuple[Degrees, Degrees]:
    """Return the rows of a rule and the even columns that give just these integers.

    An axis that is evenly spaced as it stands, or that nothing gives, is taken at its word.
    """
    lat = _source(lat, _rows(lat))
    centred = lat.size > 1 and np.isclose(np.abs(lat).max(), 90 - 90 / lat.size)
    return lat, _source(lon, _columns(lon, bool(centred)))


def _source(values: Degrees, candidates: Iterable[Degrees]) -> Degrees:
    if values.size < _FEWEST or np.any(values % 1) or np.ptp(np.diff(values) % 360) == 0:
        return values
    sources = list(candidates)
    matches = (x for cut in _CUTS for x in sources if np.array_equal(cut(x.round(9)), values))
    return next(matches, values)


def _rows(lat: Degrees) -> Iterator[Degrees]:
    # Several rules may cut to the same integers, so the most common come first.
    rules = latitudes.rules(lat.size)
    for key in sorted(rules, key=lambda key: key[0] not in ("CC", "F1")):
        yield (90 - np.rad2deg(rules[key]))[:: 1 if lat[0] > lat[-1] else -1]


def _columns(lon: Degrees, centred: bool) -> Iterator[Degrees]:
    """Yield even longitudes near `lon`, on whole steps and on half steps from 0."""
    eastward = np.all(np.diff(lon) % 360 < 180)
    for count in (lon.size, lon.size - 1):  # the first column may be repeated at the end
        step = 360 / count if eastward else -360 / count
        near = round(lon[0] / step) + np.arange(-(count // 360) - 2, count // 360 + 3)
        for origin in (*(near + 0.5), *near) if centred else (*near, *(near + 0.5)):
            exact = (origin + np.arange(lon.size)) * step
            yield exact + 360 * np.rint((lon - exact) / 360)
