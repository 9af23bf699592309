"""The stations that observe one field: their positions, values and errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sphxr.core import Floats, checks
from sphxr.grids.voronoi import vectors_at

MAX_STATIONS = 20_000


def first_at_place(points: Floats) -> np.ndarray:
    """Return, for each unit vector, the row of the first at the same place."""
    places = np.round(points, 12) + 0.0
    _, first, place = np.unique(places, axis=0, return_index=True, return_inverse=True)
    return first[place.ravel()]


@dataclass(frozen=True)
class Stations:
    """The observations that have a value; `index` is their place along the dim of stations."""

    lat: Floats
    lon: Floats
    values: Floats
    errors: Floats
    index: np.ndarray
    labels: np.ndarray
    when: str = ""

    def __len__(self) -> int:
        return self.values.size

    def __getitem__(self, rows: np.ndarray) -> Stations:
        lat, lon, values, errors = (x[rows] for x in (self.lat, self.lon, self.values, self.errors))
        return Stations(lat, lon, values, errors, self.index[rows], self.labels[rows], self.when)

    @property
    def points(self) -> Floats:
        """Unit vectors in rows."""
        return vectors_at(self.lat, self.lon)

    def describe(self, i: int) -> str:
        """Name a station for an error message."""
        return f"station {self.labels[i]} (lat {self.lat[i]:g}, lon {self.lon[i]:g}{self.when})"

    def check(self) -> None:
        """Refuse too many stations, and any that cannot be."""
        if len(self) > MAX_STATIONS:
            raise ValueError(
                f"{len(self):,} stations are past the limit of {MAX_STATIONS:,}; average "
                "neighbouring ones, and reduce their error to match"
            )
        for valid, fault in (
            (~(np.abs(self.lat) > 90), "needs a latitude from -90 to 90; are lat and lon swapped?"),
            (~np.isnan(self.lat), "needs a latitude from -90 to 90"),
            (np.abs(self.lon) <= 720, "needs a longitude in degrees"),
            (np.isfinite(self.values), "has an infinite value; set it to NaN to leave it out"),
            (
                (self.errors >= 0) & (self.errors < 1e150),
                "has an error that is negative or not finite; error is a standard deviation",
            ),
        ):
            if not valid.all():
                raise ValueError(f"{self.describe(int(valid.argmin()))} {fault}")
        twins = self.twins()
        if (clash := self.differ_from(twins)).any():
            one, other = twins[clash][0], int(clash.argmax())
            raise ValueError(
                f"{self.describe(one)} and {self.describe(other)} are duplicates with the "
                f"different values {self.values[one]:g} and {self.values[other]:g}; "
                "average them, or give an error= above 0"
            )

    def twins(self) -> np.ndarray:
        """Return for each exact station the first exact one at its place, and for others itself."""
        twins = np.arange(len(self))
        (exact,) = np.nonzero(self.errors == 0)
        twins[exact] = exact[first_at_place(self.points[exact])]
        return twins

    def differ_from(self, rows: np.ndarray) -> np.ndarray:
        """Tell which values are not those of the stations in `rows`."""
        return ~np.isclose(self.values, self.values[rows], rtol=1e-9, atol=1e-300)


def by_network(fields: Sequence[Stations]) -> list[list[int]]:
    """Group the fields that have the same places and errors, and so the same covariance."""
    groups: dict[bytes, list[int]] = {}
    for i, stations in enumerate(fields):
        if len(stations):
            key = np.stack([stations.lat, stations.lon, stations.errors]).tobytes()
            groups.setdefault(key, []).append(i)
    return list(groups.values())


def warn_of_outliers(stations: Stations, distances: Floats, origin: str) -> bool:
    """Warn if a station is absurdly many standard deviations from `origin`, and tell if so."""
    if found := bool((far := np.abs(distances) > 10).any()):
        checks.warn(
            f"{stations.describe(int(far.argmax()))} is over 10 standard deviations from the "
            f"{origin}; set a code for a missing value to NaN, and check that observations and "
            "model have the same units and the same mean"
        )
    return found
