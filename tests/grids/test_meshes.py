"""Analysis on the meshes of models: reduced rows, unstructured cells, and their relatives."""

import pickle

import dask
import model_meshes as meshes
import numpy as np
import pytest
import xarray as xr
from harmonic_oracles import field_on, gaussian_latitudes, longitudes, random_coeffs, series
from numpy.testing import assert_allclose, assert_array_equal

import sphxr as sx
from sphxr.core.layout import Layout
from sphxr.grids import voronoi
from sphxr.grids.grid import labelled_mesh
from sphxr.grids.mesh import base_of
from sphxr.transforms.engines import ducc

COEFFS = random_coeffs(5)
EXAMPLES = {
    "octahedral": meshes.octahedral(6),
    "sinusoidal": meshes.sinusoidal(6),
    "cube": meshes.cubed_sphere(6),
    "spiral": meshes.spiral(300),
    "halo": meshes.folded(12),
}


def test_octahedral_grids_are_ecmwfs():
    field = COEFFS.sphere.to_grid(sx.Grid.octahedral(6))
    xr.testing.assert_allclose(field, meshes.field_at(COEFFS, *meshes.octahedral(6)))
    grid = sx.Grid.octahedral(96)
    for lmax in (95, grid.lmax):
        coeffs = random_coeffs(lmax)
        assert_allclose(coeffs.sphere.to_grid(grid).sphere.to_coeffs(lmax), coeffs, atol=1e-10)


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_rough_field_gets_its_weighted_least_squares_fit(name):
    lat, lon = EXAMPLES[name]
    field = meshes.field_at(COEFFS, lat, lon)
    field = field.copy(data=np.sign(field.values))
    lmax = field.sphere.lmax
    l, m = np.array([(l, m) for l in range(lmax + 1) for m in range(-l, l + 1)]).T
    units = 0 * random_coeffs(lmax, mode=l.size)
    units.values[np.arange(l.size), l, lmax + m] = 1
    roots = np.sqrt(field.sphere.areas().values.ravel())
    basis = series(units, lat.ravel(), lon.ravel()).T * roots[:, None]
    expected = np.linalg.lstsq(basis, roots * field.values.ravel())[0]
    assert_allclose(field.sphere.to_coeffs().values[l, lmax + m], expected, atol=1e-9)
    assert_allclose(field.sphere.global_mean(), expected[0] / np.sqrt(4 * np.pi), atol=1e-9)
    assert np.linalg.cond(basis) < 2


@pytest.mark.parametrize("refinement", [1, 3])
def test_a_step_rings_no_more_than_its_own_series(refinement):
    field = meshes.field_at(COEFFS, *meshes.spiral(6000, refinement))
    step = field.copy(data=1.0 * (field.values > 0))
    between = step.sphere.to_grid(sx.Grid.regular(1))
    fine = COEFFS.sphere.to_grid(sx.Grid.regular(0.5)) > 0
    series = fine.sphere.truncate(step.sphere.lmax)
    assert abs(between - 0.5).max() < abs(series - 0.5).max() + 0.15


@pytest.mark.parametrize("name", ["octahedral", "halo"])
def test_every_method_agrees_with_that_on_coefficients(name):
    field = meshes.field_at(COEFFS, *EXAMPLES[name])
    coeffs = COEFFS.sphere.pad(field.sphere.lmax)
    noise = sx.Wiener(sx.PowerLaw(3))
    for method in (
        lambda x: x.smooth(20),
        lambda x: x.laplacian(),
        lambda x: x.rotate(10, 20, 30),
        lambda x: x.evolve(sx.Heat(), [0.1, 0.2], noise=noise, samples=2, seed=0),
    ):
        xr.testing.assert_allclose(
            method(field.sphere), method(coeffs.sphere).sphere.to_grid(field), atol=1e-7
        )
    for method in (
        lambda x: x.power_spectrum(),
        lambda x: x.cross_spectrum(COEFFS),
        lambda x: x.norm(1),
        lambda x: x.at([10, 20], [30, 40]),
        lambda x: x.to_grid(),
    ):
        xr.testing.assert_allclose(method(field.sphere), method(coeffs.sphere), atol=1e-7)
    drawn = sx.gaussian_field(sx.PowerLaw(3), grid=field, seed=0).sphere.to_coeffs()
    assert_allclose(drawn, sx.gaussian_field(sx.PowerLaw(3), coeffs.sphere.lmax, seed=0), atol=1e-7)
    single = field.astype("float32").sphere.to_coeffs()
    assert single.dtype == "float32"
    assert_allclose(single, coeffs, atol=1e-5)
    assert not (0 * field).sphere.to_coeffs().any()
    with pytest.raises(ValueError, match="Gaussian and Driscoll-Healy"):
        field.sphere.to_coeffs(engine="pyshtools")


@pytest.mark.parametrize("name", EXAMPLES)
def test_gaps_are_refused_or_filled(name):
    field = meshes.field_at(random_coeffs(1), *EXAMPLES[name])
    gappy = field.where(abs(field.lat - 30) > 8)
    with pytest.raises(ValueError, match="missing values.*power_spectrum.*missing='skip'"):
        gappy.sphere.to_coeffs()
    assert_allclose(gappy.sphere.to_coeffs(1, missing="fill"), random_coeffs(1), atol=0.05)


def test_the_fill_solves_laplaces_equation_on_stretched_cells():
    lat, lon = np.linspace(-90, 90, 61), longitudes(40) + np.sin(np.arange(40))
    # The real part of the stereographic coordinate is harmonic, but for the south pole.
    plane = np.tan(np.deg2rad(90 - lat).clip(max=2) / 2)[:, None] * np.cos(np.deg2rad(lon))
    field = xr.DataArray(plane, {"lat": lat, "lon": lon})
    filled = field.where(field.lat < 40).sphere.to_coeffs(missing="fill")
    assert_allclose(filled, field.sphere.to_coeffs(), atol=2e-3)


def partial_fields():
    smooth = 10 + random_coeffs(2)
    spiral = meshes.field_at(smooth, *meshes.spiral(3000))
    return {
        "two holes": spiral[(spiral.lat > -70) & (np.hypot(spiral.lat, spiral.lon - 100) > 18)],
        "rows": field_on(smooth, np.arange(-72, 91, 6), longitudes(60)),
    }


@pytest.mark.parametrize("name", ["two holes", "rows"])
def test_where_there_are_no_cells_values_count_as_missing(name):
    field = partial_fields()[name]
    with pytest.raises(ValueError, match="no cells.*power_spectrum.*'skip'.*smooth.*'fill'"):
        field.sphere.smooth(1)
    with pytest.raises(ValueError, match="cannot skip gaps.*global_mean"):
        field.sphere.smooth(1, missing="skip")
    assert field.sphere.lmax >= 18
    spread = np.ptp(field.values)
    whole = field.sphere.to_coeffs(missing="fill").sphere.to_grid()
    assert field.min() - 0.01 * spread < whole.min() and whole.max() < field.max() + 0.01 * spread
    gappy = field.where(field.lat < 75)
    back = (
        gappy.chunk()
        .sphere.evolve(sx.Heat(), 1e-9, missing="fill")
        .drop_vars(["time", "noise_step"])
    )
    xr.testing.assert_allclose(back, gappy, atol=0.02 * spread)
    ones = xr.ones_like(field, int).sphere.smooth(5, missing="fill")
    assert_allclose(ones, 1, atol=1e-9)


@pytest.mark.parametrize("name", ["octahedral", "spiral"])
def test_the_fit_takes_any_spin(name):
    field = meshes.field_at(COEFFS, *EXAMPLES[name])
    mesh = base_of(labelled_mesh(field).cells)
    # The gradient of cos θ has the components -sin θ and 0, and E = √(l(l + 1))·c_10.
    gradient = np.stack([-np.sin(mesh.angles()[0]), np.zeros(mesh.shape)])
    modes = ducc.analyse(gradient[None], Layout(mesh.lmax), mesh, 1, spin=1)[0]
    expected = np.zeros_like(modes)
    expected[0, 2] = np.sqrt(2 * 4 * np.pi / 3)
    assert_allclose(modes, expected, atol=1e-9)


def test_an_unfilled_halo_does_not_count():
    field = meshes.field_at(COEFFS, *meshes.folded(24))
    for filler in (0, np.nan):
        field[:, [0, -1]] = field[-1] = filler
        assert_allclose(field.sphere.to_coeffs(5), COEFFS, atol=1e-8)
    rows = field_on(COEFFS, np.r_[-90:1:30, 0:91:30], longitudes(12))
    assert_allclose(rows.sphere.to_coeffs(), COEFFS, atol=1e-12)


def test_a_square_mesh_is_not_taken_for_its_transpose():
    field = meshes.field_at(COEFFS, *EXAMPLES["cube"])
    for turned in (field, field.transpose("face", "x", "y")):
        assert_allclose(turned.sphere.to_coeffs(5), COEFFS, atol=1e-8)


def test_positions_repeated_over_time_are_no_copies():
    field = meshes.field_at(COEFFS, *EXAMPLES["spiral"])
    joined = xr.concat([field, 2 * field], "time", coords="all")
    with pytest.raises(ValueError, match="repeat along 'time'"):
        joined.sphere.global_mean()
    means = joined.rename("f").reset_coords().sphere.global_mean().f
    assert_allclose(means, np.array([1, 2]) * COEFFS.sphere.global_mean().item())


def test_a_mesh_is_set_up_once_and_travels_with_its_tasks(monkeypatch):
    calls, delaunay = [], voronoi._delaunay
    monkeypatch.setattr(voronoi, "_delaunay", lambda x: calls.append(1) or delaunay(x))
    coeffs = random_coeffs(5, time=4)
    field = meshes.field_at(coeffs, *meshes.spiral(301))
    sx.gaussian_field(sx.PowerLaw(3), lmax=5, grid=field).compute()
    assert not calls
    eager = field.sphere.to_coeffs(5)
    lazy = xr.Dataset({"a": field, "b": -field}).chunk(time=1).sphere.to_coeffs(5)
    voronoi.cells_of.cache_clear()
    voronoi.tessellate.cache_clear()
    with dask.config.set(scheduler="synchronous"):
        assert_array_equal(pickle.loads(pickle.dumps(lazy)).a, eager)
    assert len(calls) == 1


def test_a_stacked_grid_comes_back_stacked():
    field = field_on(COEFFS, gaussian_latitudes(8), longitudes(16))
    field = field.copy(data=np.sign(field.values))
    stacked = field.stack(p=("lon", "lat"))
    assert_allclose(stacked.sphere.to_coeffs(), field.sphere.to_coeffs(), atol=1e-13)
    for method in (lambda x: x.sphere.smooth(20), lambda x: x.sphere.evolve(sx.Heat(), [0.1])):
        assert method(stacked).indexes["p"].equals(stacked.indexes["p"])
        xr.testing.assert_allclose(method(stacked).unstack().transpose(..., "lon"), method(field))
    ds = xr.Dataset({"f": field, "g": -field}).stack(p=("lon", "lat"))
    assert_allclose(ds.sphere.smooth(20).unstack().g.T, -field.sphere.smooth(20), atol=1e-13)
    series = sx.red_noise(sx.PowerLaw(3), 2, np.arange(30), grid=field, seed=0).compute()
    runs = (
        x.sphere.fit_emulator().simulate([0], seed=0)
        for x in (series, series.stack(p=("lat", "lon")))
    )
    assert_allclose(*(run.values.ravel() for run in runs), atol=1e-10)


@pytest.mark.parametrize(
    "lon",
    [
        longitudes(36) + 3 * np.sin(np.arange(36)),
        longitudes(60) + 40 * np.sin(np.deg2rad(longitudes(60))),
        np.random.default_rng(0).uniform(-180, 180, 150),
    ],
)
def test_uneven_longitudes(lon):
    lat = np.linspace(-90, 90, 19)
    coeffs = random_coeffs(field_on(COEFFS, lat, lon).sphere.lmax)
    assert coeffs.sphere.lmax >= 10
    assert_allclose(field_on(coeffs, lat, lon).sphere.to_coeffs(), coeffs, atol=1e-7)


@pytest.mark.parametrize("cut", [np.trunc, np.floor, np.round])
@pytest.mark.parametrize(
    ("lat", "lon"),
    [
        (gaussian_latitudes(64), longitudes(128)),
        (gaussian_latitudes(94)[::-1], longitudes(192, -180)),
        (np.linspace(90, -90, 73), longitudes(145)[::-1]),
        (np.linspace(-90, 90, 361), longitudes(720)),
        (np.arange(-88.75, 90, 2.5), np.roll(longitudes(144, 1.25), 7)),
    ],
)
def test_coordinates_cut_to_integers(lat, lon, cut):
    field = field_on(COEFFS, lat, lon)
    saved = field.assign_coords(lat=cut(lat).astype("int16"), lon=cut(lon).astype("int16"))
    assert saved.sphere.lmax == field.sphere.lmax
    assert_allclose(saved.sphere.to_coeffs(5), COEFFS, atol=1e-11)


@pytest.mark.parametrize("rows", [slice(1, None), slice(-1)])
def test_a_missing_pole_row_costs_degrees_only_by_default_and_says_so(rows):
    coeffs = random_coeffs(35)
    field = coeffs.sphere.to_grid(sx.Grid.regular(5))[rows]
    assert repr(sx.Grid.of(field)).endswith("lmax 17, or up to 35 on request>")
    assert_allclose(field.sphere.to_coeffs(35), coeffs, atol=1e-11)
    for source in (field, field.chunk()):
        with pytest.warns(UserWarning, match="lacks a row at a pole.*lmax=35"):
            assert source.sphere.power_spectrum().compute().size == 18
    field.sphere.to_coeffs(17)
    (290 + field.sphere.truncate(17)).astype("float32").sphere.to_coeffs()
    assert coeffs.sphere.to_grid(sx.Grid.driscoll_healy(17)).sphere.power_spectrum().size == 18


def test_what_leaves_part_of_the_globe_out_is_refused_with_the_reason():
    field = meshes.field_at(COEFFS, *meshes.spiral(4000))
    cube = meshes.field_at(COEFFS, *meshes.cubed_sphere(12))
    stacked = field_on(COEFFS, np.arange(-60, 61, 5), longitudes(72)).stack(p=("lat", "lon"))
    for part, kind, message in (
        (field[field.lat > 0], "regional", "regional.*latitudes 0.01.* to 88.7"),
        (field[abs(field.lat) < 30], "regional", "regional"),
        (field[abs(field.lon - 180) > 140], "regional", "longitudes 320.* to 39.9"),
        (field[field.lat > -70], "partial", "no cells on (2.[89]|3)% of the globe.*within 20° of"),
        (field[:3], "regional", r"regional.*weighted.*areas.*\.where"),
        (cube[0], "regional", "regional"),
        (cube[:5], "partial", "no cells on 1[67]% of the globe"),
        (stacked, "partial", "no cells on 11%"),
        (stacked[stacked.lat == 0], "regional", "regional"),
    ):
        assert (labelled_mesh(part).coverage, sx.Grid.of(part).lmax) == (kind, None)
        with pytest.raises(ValueError, match=message):
            part.sphere.to_coeffs()


def test_at_warns_of_positions_that_a_template_would_read_as_radians():
    lat, lon = np.deg2rad(meshes.spiral(50))
    for places in ((lat, lon), (xr.DataArray(lat[:2], name="latCell"), lon[:2])):
        with pytest.warns(UserWarning, match="look like radians"):
            COEFFS.sphere.at(*places)
    COEFFS.sphere.at([-1.5, 0, 1.5], [0, 3, 6])


def test_random_points_have_no_holes():
    rng = np.random.default_rng(0)
    for count in (200, 5000):
        field = meshes.field_at(random_coeffs(2), *meshes.degrees(*rng.normal(size=(3, count))))
        assert_allclose(field.sphere.to_coeffs(2), random_coeffs(2), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "name", "lmax", "mean", "digit"),
    [
        ("camse_unstructured_grid.nc", "T850", 120, 277.929, 1e-3),
        ("MPAS.nc", "surface_pressure", 172, 98531, 1),
        ("O32_global.grib1", "t2m", 57, 287.62, 1e-2),
    ],
)
def test_known_values_of_real_meshes(data, file, name, lmax, mean, digit):
    options = {}
    if "grib" in file:
        pytest.importorskip("cfgrib")
        options = {"engine": "cfgrib", "indexpath": ""}
    ds = xr.load_dataset(data / file, **options)
    assert ds.sphere.lmax == lmax
    assert_allclose(ds.sphere.global_mean()[name], mean, atol=digit, rtol=0)
    assert_allclose(ds[name].weighted(ds.sphere.areas()).mean(), mean, atol=digit, rtol=0)
    coeffs = random_coeffs(lmax)
    assert_allclose(coeffs.sphere.to_grid(ds).sphere.to_coeffs(), coeffs, atol=1e-7, rtol=0)
    field, between = ds[name], ds.sphere.to_grid(sx.Grid.regular(0.5))[name]
    margin = 0.1 * np.ptp(field.values)
    assert field.min() - margin < between.min() and between.max() < field.max() + margin


@pytest.mark.slow
def test_an_ocean_grid_is_neither_regional_nor_whole(data):
    ds = xr.load_dataset(data / "pop.nc")
    with pytest.raises(ValueError, match=r"no cells on 0.98% .* within 11° of the south pole"):
        ds.t.fillna(0).sphere.to_coeffs()
    assert "regional" not in repr(sx.Grid.of(ds))
    # In the south its rows are parallels, 0.534° apart.
    row = np.diff(np.sin(np.deg2rad(ds.lat2d[0, 0].item() + np.array([-0.267, 0.267]))))
    assert_allclose(ds.sphere.areas()[0], np.full(320, row * 2 * np.pi / 320), rtol=0.03)
    back = ds.t.sphere.smooth(0, missing="fill")
    assert back.isnull().sum() == 36_526 and (back - ds.t).std() < 0.02 * ds.t.std()


def test_an_ocean_grid_is_no_map_for_an_equation(data):
    capacity = xr.where(xr.load_dataset(data / "pop.nc").t.isnull(), 5e6, 3e8)
    with pytest.raises(ValueError, match="capacity needs a value everywhere"):
        sx.zeros(7).sphere.evolve(sx.Heat(capacity=capacity), 1)
