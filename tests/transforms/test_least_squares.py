"""Least squares against a dense solver, and the number of transforms that it takes."""

import numpy as np
import pytest

from sphxr.core.layout import Layout
from sphxr.grids import latitudes
from sphxr.grids.mesh import Healpix, Rings
from sphxr.transforms.engines import batched, ducc, least_squares

UNEVEN = (np.arange(24) + 0.5 + 0.3 * np.sin(np.arange(24) ** 2)) * np.pi / 24


@pytest.mark.parametrize(
    ("engine", "mesh"),
    [
        (ducc, Rings(UNEVEN, 40, 0.3)),
        (ducc, Healpix(7)),
        (batched, Healpix(7)),
        (batched, Healpix(8, np.random.default_rng(0).permutation(768))),
    ],
)
def test_rough_fields_get_the_solution_of_a_dense_solver(engine, mesh, monkeypatch):
    whole, layout = Layout(mesh.lmax), Layout(mesh.lmax - 2)
    harmonics = ducc.synthesise(np.eye(whole.size), whole, mesh, 1).reshape(whole.size, -1)
    areas = np.repeat(latitudes.band_areas(UNEVEN), 40) if isinstance(mesh, Rings) else 1
    values = np.random.default_rng(0).standard_normal((11, *mesh.shape))
    values[3] = 0
    rows = values.reshape(11, -1) * np.sqrt(areas)
    expected = np.linalg.lstsq((harmonics * np.sqrt(areas)).T, rows.T)[0].T[:, : layout.size]
    if engine is batched:
        monkeypatch.setattr(batched, "_MIN_VALUES", 0)
        monkeypatch.setattr(ducc, "analyse", lambda *args: pytest.fail("left to ducc0"))
    sizes = 10.0 ** np.linspace(-200, 200, 11)
    found = engine.analyse((values.T * sizes).T, layout, mesh, 1) / sizes[:, None]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("engine", "mesh", "most"),
    [(ducc, Rings(UNEVEN, 40), 1), (ducc, Healpix(64), 4), (batched, Healpix(64), 4)],
)
def test_few_iterations_recover_a_band_limited_field(engine, mesh, most, monkeypatch):
    solve, calls = least_squares.solve, []

    def counting(normal, *args):
        calls.clear()
        return solve(lambda modes: calls.append(1) or normal(modes), *args)

    monkeypatch.setattr(least_squares, "solve", counting)
    layout = Layout(mesh.lmax)
    modes = np.random.default_rng(0).standard_normal((3, layout.size))
    found = engine.analyse(ducc.synthesise(modes, layout, mesh, 1), layout, mesh, 1)
    np.testing.assert_allclose(found, modes, rtol=0, atol=3e-13)
    assert 0 < len(calls) <= most
