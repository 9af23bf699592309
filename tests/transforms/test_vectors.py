"""Spin-1 transforms, against vector fields that are linear in Cartesian coordinates."""

import numpy as np
import pytest
import xarray as xr

import sphxr as sx
from sphxr.core.layout import Layout
from sphxr.grids.grid import labelled_mesh
from sphxr.transforms import vectors

LAYOUT = Layout(5)
# With the south pole and without the north pole, this is Driscoll and Healy's grid upside down.
MIRRORED = xr.Dataset(coords={"lat": np.arange(-90, 90, 15), "lon": np.arange(0, 360, 15)})
GRIDS = [sx.Grid.gaussian(8), sx.Grid.regular(20), sx.Grid.driscoll_healy(6), sx.Grid.of(MIRRORED)]


def dipole(axis):
    """Return the packed coefficients of axis·x."""
    modes = np.zeros(LAYOUT.size)
    modes[[3, 1, 2]] = np.sqrt(4 * np.pi / 3) * np.asarray(axis)
    return modes


def east_and_north(mesh):
    theta, phi = np.broadcast_arrays(*mesh.angles())
    east = [-np.sin(phi), np.cos(phi), 0 * phi]
    north = [-np.cos(theta) * np.cos(phi), -np.cos(theta) * np.sin(phi), np.sin(theta)]
    return np.moveaxis([east, north], 1, -1)


@pytest.mark.parametrize("grid", GRIDS, ids=repr)
def test_a_tilted_rotation_and_a_source(grid):
    mesh = labelled_mesh(grid).mesh
    spin, source = np.array([1.0, 2, 3]), np.array([-2, 0.5, 1])
    east, north = east_and_north(mesh)
    turning = np.array([north @ spin, -east @ spin])  # spin × x
    spreading = np.array([east @ source, north @ source])  # ∇(source·x)
    modes = np.array([[2 * dipole(spin), -2 * dipole(source)]])
    both = (turning + spreading)[None]
    for function, given, expected in [
        (vectors.synthesise, modes, both),
        (vectors.analyse, both, modes),
        (vectors.synthesise, modes * [[1], [0]], turning[None]),
    ]:
        np.testing.assert_allclose(function(given, LAYOUT, mesh, 1), expected, atol=1e-9)
