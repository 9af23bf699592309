import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sphxr as sx
from sphxr.plot import surface


@pytest.fixture
def drawn(monkeypatch):
    """The corners of the faces last handed to matplotlib, on a coarse mesh."""
    corners = []

    def record(quads, **style):
        corners[:] = [quads.reshape(-1, 3)]
        return polygons(quads, **style)

    polygons = surface.Poly3DCollection
    monkeypatch.setattr(surface, "Poly3DCollection", record)
    monkeypatch.setattr(surface, "_ROWS", 24)
    return corners


def east(grid=None):
    """The field y, the second component of the unit vector."""
    coeffs = sx.zeros(1).compute()
    coeffs.loc[1, -1] = np.sqrt(4 * np.pi / 3)
    return coeffs.sphere.to_grid(grid or sx.Grid.regular(2.5))


@pytest.mark.parametrize("grid", [sx.Grid.gaussian(60), sx.Grid.healpix(32)])
def test_a_positive_field_is_the_radius(drawn, grid):
    artist = np.exp(0.5 * east(grid)).rename("r_$").sphere.plot_surface()
    radius = np.linalg.norm(drawn[0], axis=1)
    assert_allclose(radius, np.exp(0.5 * drawn[0][:, 1] / radius), rtol=2e-3)
    assert artist.colorbar.ax.get_xlabel() == "r_$"
    artist.figure.canvas.draw()


@pytest.mark.parametrize(("offset", "relief", "depth"), [(0, None, 0.2), (300, 0.5, 0.5)])
def test_other_fields_are_a_relief(drawn, offset, relief, depth):
    _, ax = plt.subplots(subplot_kw={"projection": "3d"})
    artist = (east() + offset).sphere.to_coeffs(2).sphere.plot_surface(relief=relief, ax=ax)
    radius = np.linalg.norm(drawn[0], axis=1)
    assert artist.axes is ax
    assert_allclose(radius, 1 + depth * drawn[0][:, 1] / radius, rtol=1e-3)


def test_a_relief_is_about_the_mean_by_area(drawn):
    z = np.sin(np.radians(east().lat)).broadcast_like(east())
    (z**2).sphere.plot_surface(relief=0.2, add_colorbar=False)
    radius = np.linalg.norm(drawn[0], axis=1)
    assert_allclose([radius.min(), radius.max()], [0.9, 1.2], atol=1e-3)  # the mean is 1/3


def test_a_round_sphere_is_not_clipped(drawn):
    artist = (0 * east() + 1).sphere.plot_surface(add_colorbar=False, add_labels=False)
    canvas, pictures = artist.figure.canvas, []
    canvas.draw()
    artist.figure.set_layout_engine("none")
    for clipped in (True, False):
        artist.set_clip_on(clipped)
        canvas.draw()
        pictures.append(np.array(canvas.buffer_rgba()))
    np.testing.assert_array_equal(*pictures)


def test_refusals():
    with pytest.raises(ValueError, match=r"isel\(sample=0\)"):
        east().expand_dims(sample=2).sphere.plot_surface()
    with pytest.raises(ValueError, match="below 1"):
        east().sphere.plot_surface(relief=2)
    with pytest.raises(TypeError, match="3-D"):
        east().sphere.plot_surface(ax=plt.subplots()[1])
