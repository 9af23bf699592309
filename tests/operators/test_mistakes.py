"""First attempts that would give a wrong number, were it not for a warning."""

import numpy as np
import pytest

import sphxr as sx

C = sx.gaussian_field(sx.PowerLaw(3), 15, seed=0)


@pytest.mark.parametrize("table", [C + 273.15, np.exp(C), 1 - C], ids=["sum", "exp", "difference"])
def test_treating_coefficients_as_a_field(table):
    with pytest.warns(UserWarning, match="added to every coefficient"):
        table.sphere.to_grid().compute()


def test_tables_that_are_meant_so_stay_quiet():
    for table in (C * 0 + 1, C + 1 / (C.l + 1), C.where(abs(C.m) <= C.l, 99)):
        clean = table.where(abs(C.m) <= C.l, 0)
        assert table.sphere.norm() == clean.sphere.norm()


@pytest.mark.parametrize(
    "call",
    [
        lambda angle: C.sphere.smooth(angle),
        lambda angle: C.sphere.rotate(0, -angle, 0),
        lambda angle: sx.Impulses(1, angle),
    ],
)
def test_radians_for_degrees(call):
    call(0.0436)
    with pytest.warns(UserWarning, match="in degrees, but .* looks like -?2.5° in radians"):
        call(np.radians(2.5))


def test_a_covariance_of_metres():
    with pytest.warns(UserWarning, match="flat.*radians"):
        sx.Spectrum.from_covariance(lambda distance: np.exp(-distance / 500e3), 7)
