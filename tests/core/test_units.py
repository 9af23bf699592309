import pytest

from sphxr.labels import units


@pytest.mark.parametrize(
    "text",
    [
        "m/s",
        "m s-1",
        "m s**-1",
        "m s^-1",
        "m.s-1",
        "m*s-1",
        "ms-1",
        "M/S",
        "m s⁻¹",
        " m / sec ",
        "meters per second",
    ],
)
def test_spellings_of_metres_per_second(text):
    assert units.powers(text) == {"m": 1, "s": -1}


@pytest.mark.parametrize(
    ("given", "radius", "power", "expected"),
    [
        ("m2/s", 6e6, -1, "m s-1"),
        ("1/s", 3.4e6, 2, "m2 s-1"),
        ("m", 6e6, -1, "1"),
        ("m/s", 0.5, 1, "m2 s-1"),
        ("K", 6371, -1, "K km-1"),
        ("K", 1, -1, "K rad-1"),
        ("K", 2, -1, None),
        ("1e-5 s-1", 6e6, 1, "(1e-5 s-1) m"),
        ("kg/(m2 s)", 6e6, -1, "(kg/(m2 s)) m-1"),
        ("%", 6e6, -1, "(%) m-1"),
        (None, 6e6, 1, None),
        (" ", 6e6, 1, None),
    ],
)
def test_a_length_gained_or_lost(given, radius, power, expected):
    assert units.times_length(given, radius, power) == expected
