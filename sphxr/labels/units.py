"""The `units` attribute of a result that gains or loses a length, and radii that contradict it."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterable

import xarray as xr

from sphxr.core import checks

_FACTOR = re.compile(r"\s*([/.*·]?)\s*([^\W\d]+|1)(?:(?:\*\*|\^)?([+-]?\d+))?\s*")
_SPELLINGS = {
    "m": "(?i:met(er|re)s?)",
    "cm": "(?i:centimet(er|re)s?)",
    "s": "(?i:sec(ond)?s?)",
    "h": "(?i:hr|hours?)",
    "knot": "(?i:knots?|kts?|kn)",
}
_OTHER_SPEEDS = ({"cm": 1, "s": -1}, {"km": 1, "h": -1}, {"knot": 1}, {"mph": 1})
# Winds and their streamfunction, and then their vorticity.
_IN_METRES = ({"m": 1, "s": -1}, {"m": 2, "s": -1})
_OF_A_FLOW = (*_IN_METRES, {"s": -1})


def powers(units: object) -> dict[str, int] | None:
    """Return the power of each symbol, so that "m/s" equals "m s**-1"; None if there are none."""
    if not isinstance(units, str):
        return None
    text = re.sub(r"\s+per\s+", "/", units.strip()).translate(str.maketrans("⁻¹²³", "-123"))
    if re.fullmatch(r"ms(\*\*|\^)?-1|M/S", text):  # in files, never milliseconds or siemens
        text = "m/s"
    if not text or _FACTOR.sub("", text) or re.search(r"\d\.\d|\b1[\de+-]", text):
        return None
    found: Counter[str] = Counter()
    for sign, word, power in _FACTOR.findall(text):
        symbol = next((k for k, forms in _SPELLINGS.items() if re.fullmatch(forms, word)), word)
        found[symbol] += int(power or 1) * (-1 if sign == "/" else 1)
    return {symbol: power for symbol, power in found.items() if power and symbol != "1"}


def times_length(units: object, radius: float, power: int) -> str | None:
    """Return `units` times a power of the unit of `radius`, if both are known."""
    found, length = powers(units), _unit_of(radius, units)
    if length is None or not isinstance(units, str) or not units.strip():
        return None
    if found is None:
        return f"({units}) {_spelled({length: power})}"
    product = found | {length: found.get(length, 0) + power}
    return _spelled(dict(sorted(product.items(), key=lambda factor: factor[1] < 0)))


def squared(units: object) -> str | None:
    """Return the square of `units`, if they are known."""
    if (found := powers(units)) is not None:
        return _spelled({symbol: 2 * power for symbol, power in found.items()})
    return f"({units})^2" if isinstance(units, str) and units.strip() else None


def check_same(arrays: Iterable[xr.DataArray]) -> None:
    """Refuse DataArrays that state different units, however those are spelled."""
    stated = [(x.name, x.attrs["units"]) for x in arrays if "units" in x.attrs]
    for (name, units), (other, theirs) in itertools.pairwise(stated):
        if (powers(units) or str(units)) != (powers(theirs) or str(theirs)):
            raise ValueError(
                f"{name!r} is in {units}, but {other!r} in {theirs}; give both the same units"
            )


def warn_of_radius(stated: Iterable[object], radius: float) -> None:
    """Warn once if any of the `stated` units are those of a flow, and do not go with `radius`."""
    for units in stated:
        found = powers(units)
        if found in _OTHER_SPEEDS and (radius == 1 or _unit_of(radius, units) == "m"):
            advice = "convert them to m/s, set their units, and pass"
        elif found in _OF_A_FLOW and (radius == 1 or _is_the_earths_in_km(radius)):
            advice = "for the Earth, pass"
        else:
            continue
        checks.warn(
            f"the data are in {units}, which does not go with radius={radius:g}; "
            f"{advice} radius=sx.EARTH_RADIUS, which is in metres"
        )
        return


def _unit_of(radius: float, units: object) -> str | None:
    """Return the unit that a radius is in, as far as its size and the data tell."""
    if radius == 1:
        return "rad"
    if _is_the_earths_in_km(radius):
        return "km"
    planet = 1e6 <= radius <= 1e8  # from Pluto to Jupiter
    return "m" if planet or powers(units) in _IN_METRES else None


def _is_the_earths_in_km(radius: float) -> bool:
    return 6350 <= radius <= 6400


def _spelled(found: dict[str, int]) -> str:
    return " ".join(f"{k}{n}" if n != 1 else k for k, n in found.items() if n) or "1"
