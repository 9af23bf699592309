"""Synthesis and analysis against SciPy, the engines against each other, and laziness."""

import subprocess
import sys
import threading

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from harmonic_oracles import field_on, gaussian_latitudes, longitudes, random_coeffs, series
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import sph_harm_y

import sphxr as sx
from sphxr.core import limits
from sphxr.core.layout import Layout
from sphxr.lazy import threads
from sphxr.transforms import engines
from sphxr.transforms.coefficients import MODE, unpacked
from sphxr.transforms.expansion import expand


def template(lat, lon):
    return xr.DataArray(np.zeros((len(lat), len(lon))), [("lat", lat), ("lon", lon)])


@pytest.mark.parametrize("engine", ["auto", "ducc", "pyshtools"])
@pytest.mark.parametrize(("l", "m"), [(0, 0), (1, -1), (1, 0), (1, 1), (4, 3), (5, -2), (9, -9)])
def test_harmonics_match_scipy_in_sign_and_size(l, m, engine):
    coeffs = xr.zeros_like(random_coeffs(9))
    coeffs.loc[l, m] = 1
    field = coeffs.sphere.to_grid(engine=engine)
    theta, phi = np.deg2rad(90 - field.lat.values), np.deg2rad(field.lon.values)
    harmonic = sph_harm_y(l, abs(m), theta[:, None], phi) * (-1) ** abs(m) * (2**0.5 if m else 1)
    assert_allclose(field, harmonic.imag if m < 0 else harmonic.real, atol=1e-14)


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize(
    "grid",
    [
        sx.Grid.gaussian(32),
        sx.Grid.gaussian(32, 63),
        sx.Grid.gaussian(40, 70),
        sx.Grid.driscoll_healy(31),
        template(gaussian_latitudes(32)[::-1], np.linspace(-177, 183, 65)),
        template(np.arange(-90, 90, 2.5), longitudes(72, 10)),
    ],
)
def test_the_engines_agree(grid, dtype):
    coeffs = random_coeffs(31, dtype=dtype, sample=2) / 10
    field = coeffs.sphere.to_grid(grid, engine="ducc")
    lazy = coeffs.chunk(sample=1).sphere.to_grid(grid, engine="pyshtools")
    xr.testing.assert_allclose(lazy, field, atol=1e-12, rtol=0)
    rough = field + np.random.default_rng(0).normal(size=field.shape)
    for lmax in (None, 10):
        both = [rough.sphere.to_coeffs(lmax, engine=engine) for engine in ("ducc", "pyshtools")]
        xr.testing.assert_allclose(*both, atol=1e-12, rtol=0)


def test_the_fortran_routines_run_one_at_a_time(monkeypatch):
    import pyshtools

    fortran, held = pyshtools.backends.shtools, []
    original, backend = fortran.MakeGridGLQ, pyshtools.backends.preferred_backend()

    def spy(*args, **kwargs):
        held.append(engines.shtools.LOCK.locked())
        return original(*args, **kwargs)

    monkeypatch.setattr(fortran, "MakeGridGLQ", spy)
    random_coeffs(4, sample=3).sphere.to_grid(engine="pyshtools")
    assert held == [True] * 3
    assert pyshtools.backends.preferred_backend() == backend


def test_bad_engines_are_refused_at_the_call():
    coeffs = random_coeffs(8).chunk()
    with pytest.raises(ValueError, match="Gaussian and Driscoll-Healy"):
        coeffs.sphere.to_grid(sx.Grid.regular(5), engine="pyshtools")
    with pytest.raises(ValueError, match="stops at 3"):
        coeffs.sphere.to_grid(sx.Grid.gaussian(4), engine="pyshtools")
    with pytest.raises(ValueError, match="'auto', 'ducc', 'pyshtools'"):
        coeffs.sphere.to_grid(engine="shtns")


@pytest.mark.parametrize(
    "grid",
    [
        sx.Grid.gaussian(5),
        sx.Grid.gaussian(3, 1),
        sx.Grid.regular(30),
        sx.Grid.regular(1.5),
        sx.Grid.healpix(2),
        template(np.arange(70, 20, -2.5), np.arange(-130, -60, 3.0)),
        template([10.0], [20.0]),
    ],
)
def test_synthesis_gives_point_values_on_any_grid(grid):
    coeffs = random_coeffs(24, time=2)
    field = coeffs.sphere.to_grid(grid)
    lat, lon = field.lat.values, field.lon.values
    expected = series(coeffs, lat, lon) if "cell" in field.dims else field_on(coeffs, lat, lon)
    assert_allclose(field, expected, atol=2e-11, rtol=0)


def test_synthesis_on_a_curvilinear_template_keeps_its_labels_and_order():
    y, x = np.mgrid[-80:81:20, 0:360:20]
    coords = {"XLAT": (("y", "x"), y + x / 100), "XLONG": (("y", "x"), x - y), "y": y[:, 0]}
    grid = xr.DataArray(np.zeros(y.shape), coords, ("y", "x")).T.expand_dims(level=[1, 2])
    coeffs = random_coeffs(12)
    field = coeffs.sphere.to_grid(grid)
    assert field.dims == ("x", "y") and set(field.coords) == {"XLAT", "XLONG", "y"}
    assert_allclose(field, series(coeffs, field.XLAT, field.XLONG), atol=1e-11)


def test_a_field_is_regridded():
    coeffs = random_coeffs(8)
    field = coeffs.sphere.to_grid(sx.Grid.regular(15))
    target = sx.Grid.healpix(4)
    xr.testing.assert_allclose(field.sphere.to_grid(target), coeffs.sphere.to_grid(target))


@pytest.mark.parametrize("count", [0, 1, 5, 700])
@pytest.mark.parametrize("lmax", [0, 1, 20])
def test_at_scattered_points(count, lmax):
    rng = np.random.default_rng(count)
    lat, lon = rng.uniform(-90, 90, count), rng.uniform(-400, 400, count)
    lat[:2], lon[:2] = [90, -90][:count], [-1e-20, 360][:count]
    coeffs = random_coeffs(lmax, dtype="complex128", sample=2)
    values = coeffs.sphere.at(lat, lon)
    assert values.dims == ("sample", "point")
    assert_array_equal(values.lon, lon)
    assert_allclose(values, series(coeffs, lat, lon), atol=2e-11, rtol=0)
    phi, lam = np.deg2rad([lat, lon])
    points = np.column_stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)])
    assert_allclose(coeffs.chunk(sample=1).sphere.at(points=points), values, atol=2e-11)


def test_at_follows_the_form_of_its_arguments():
    coeffs = random_coeffs(6)
    field = coeffs.sphere.to_grid()
    for source in (coeffs, coeffs.chunk(), field):
        single = source.sphere.at(10, 20)
        assert single.dims == () and single.lat == 10
        assert_allclose(single, series(coeffs, 10, 20))
    assert_allclose(coeffs.sphere.at(points=[0, 0, 1]), series(coeffs, 90, 0))
    assert_allclose(coeffs.sphere.at(0, [10, 20]), series(coeffs, [0, 0], [10, 20]))
    xr.testing.assert_allclose(coeffs.sphere.at(field.lat, field.lon), field)
    lat = xr.DataArray([1.0, 2.0], {"station": ["a", "b"]})
    stations = coeffs.sphere.at(lat, [3, 4])
    assert list(stations.station) == ["a", "b"]
    assert_allclose(stations, series(coeffs, [1, 2], [3, 4]))
    xr.testing.assert_identical(coeffs.sphere.at(stations.lat, stations.lon), stations)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"lat": 1}, TypeError, "both lat and lon"),
        ({"lat": 1, "lon": 1, "points": [0, 0, 1]}, TypeError, "either"),
        ({"lat": [1, 2], "lon": [1, 2, 3]}, ValueError, "same length"),
        ({"lat": 120, "lon": 30}, ValueError, "outside -90"),
        ({"lat": [1, np.nan], "lon": 0}, ValueError, "NaN"),
        ({"lat": np.ma.masked_equal([1, 2], 2), "lon": 0}, ValueError, "NaN"),
        ({"lat": "north", "lon": 0}, TypeError, "real numbers"),
        ({"lat": np.zeros((2, 2)), "lon": 0}, ValueError, "1-D"),
        ({"lat": xr.DataArray([1, 2, 3], dims="time"), "lon": 0}, ValueError, "labels differ"),
        ({"points": [[0, 0, 1], [0, 2, 0]]}, ValueError, "row 1 has length 2"),
        ({"points": [[0, 0, 0, 1]]}, ValueError, "3 components"),
    ],
)
def test_bad_positions(arguments, error, message):
    with pytest.raises(error, match=message):
        random_coeffs(2, time=2).sphere.at(**arguments)


@pytest.mark.parametrize("dimension", [1, 3, 4])
def test_at_on_other_spheres_obeys_the_addition_theorem(dimension, monkeypatch):
    monkeypatch.setattr(limits, "BLOCK_BYTES", 500)
    layout = Layout(3, dimension)
    basis = unpacked(xr.DataArray(np.eye(layout.size), dims=("k", MODE)), layout)
    points = np.random.default_rng(0).normal(size=(9, dimension + 1))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    values = basis.sphere.at(points=points)
    area = {1: 2 * np.pi, 3: 2 * np.pi**2, 4: 8 * np.pi**2 / 3}[dimension]
    assert_allclose((values**2).sum("k"), layout.size / area)
    assert_allclose(basis.chunk(k=3).sphere.at(points=points[4]), values[:, 4], atol=1e-14)
    with pytest.raises(ValueError, match=r"at\(points="):
        basis.sphere.to_grid()
    with pytest.raises(ValueError, match="points="):
        basis.sphere.at(0, 0)


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("grid", [None, sx.Grid.regular(10), sx.Grid.healpix(8)])
@pytest.mark.parametrize("lazy", [False, True])
def test_single_precision_stays_single(dtype, grid, lazy):
    coeffs = random_coeffs(15, dtype=dtype)
    source = coeffs.chunk() if lazy else coeffs
    field, points = source.sphere.to_grid(grid), source.sphere.at(np.linspace(0, 9, 99), 0)
    back = field.sphere.to_coeffs(15)
    for result in (field, points, back):
        assert result.dtype == result.values.dtype == dtype
        assert isinstance(result.data, da.Array if lazy else np.ndarray)
    assert_allclose(back, coeffs, atol=5e-6)


def test_coefficients_in_any_order_and_broken_selections():
    coeffs = random_coeffs(4, time=2)
    shuffled = coeffs.transpose("m", "time", "l").isel(l=slice(None, None, -1))
    xr.testing.assert_allclose(shuffled.sphere.to_grid(), coeffs.sphere.to_grid())
    assert shuffled.sphere.smooth(3).dims == shuffled.dims
    for broken in (coeffs.sel(m=0), coeffs.sel(l=2, m=0), coeffs.sel(m=0).to_dataset(name="c")):
        with pytest.raises(ValueError, match="need both dims"):
            broken.sphere.to_grid()
    with pytest.raises(ValueError, match="truncate"):
        coeffs.sel(l=slice(2)).sphere.to_grid()


def test_an_empty_series_gives_an_empty_result():
    empty = random_coeffs(3, time=0)
    for source in (empty, empty.chunk()):
        assert source.sphere.to_grid().sphere.to_coeffs().values.shape == empty.shape


def test_synthesis_is_one_task_per_block_and_skips_the_table(no_compute):
    layout = Layout(7)
    modes = xr.DataArray(da.ones((6, layout.size), chunks=(2, -1)), dims=("sample", MODE))
    with no_compute():
        field = unpacked(modes, layout).sphere.to_grid()
    assert field.chunks == ((2, 2, 2), (8,), (16,))
    assert len(field.data.dask.layers) == 2
    assert field.data.name == unpacked(modes, layout).sphere.to_grid().data.name
    assert field.data.name != unpacked(modes, layout).sphere.to_grid(field[:, ::-1]).data.name


def test_blocks_that_would_grow_are_split_evenly(no_compute):
    coeffs = random_coeffs(3, time=250, sample=6).chunk(time=100, sample=6)
    spatial = xr.DataArray(
        da.zeros((5000, 181, 360), chunks=(-1, 10, 10)),
        {"lat": np.arange(-90, 91), "lon": np.arange(360)},
        ("time", "lat", "lon"),
    )
    with no_compute():
        results = [
            coeffs.sphere.to_grid(sx.Grid.regular(1)),
            coeffs.sphere.at(np.zeros(10**6), 0),
            coeffs.sphere.pad(500),
            spatial.sphere.to_coeffs(),
        ]
    for result in results:
        assert np.prod(result.data.chunksize) * 8 <= 2 * limits.BLOCK_BYTES
        assert all(len(set(sizes[:-1])) <= 1 and sizes[-1] <= sizes[0] for sizes in result.chunks)
    expected = coeffs[137, 4].compute().sphere.to_grid(sx.Grid.regular(1))
    assert_allclose(results[0][137, 4], expected, atol=1e-14)


def test_threads_go_to_a_lone_large_map_and_not_to_an_ensemble(monkeypatch):
    used = []

    def spy(modes, module, layout, mesh, threads):
        used.append(threads)
        return np.zeros((len(modes), *mesh.shape))

    monkeypatch.setattr(engines, "synthesise", spy)
    monkeypatch.setattr(threads, "cores", lambda: 8)
    coeffs = random_coeffs(1, sample=4)
    coeffs.chunk(sample=1).sphere.to_grid(sx.Grid.gaussian(256)).compute()
    assert used == [1] * 4
    coeffs[0].sphere.to_grid(sx.Grid.gaussian(256))
    coeffs.chunk(sample=1).sphere.to_grid(sx.Grid.gaussian(1024))[2].compute()
    assert used[4:] == [8, 8]
    with threads.share(False), threads.share(True) as second:
        assert second == 4


def test_a_limit_on_workers_limits_threads():
    with dask.config.set(num_workers=1):
        assert threads.cores() == 1


def test_tasks_pickle_and_run_in_any_thread():
    import cloudpickle

    coeffs = random_coeffs(5, sample=2)
    lazy = coeffs.chunk(sample=1).sphere.to_grid().sphere.rotate(0, 0, 0).sphere.to_coeffs()
    results = []
    copy = cloudpickle.loads(cloudpickle.dumps(lazy))
    worker = threading.Thread(target=lambda: results.append(copy.compute(scheduler="sync")))
    worker.start()
    worker.join()
    assert_allclose(results[0], coeffs, atol=1e-13)


def test_restore_keeps_gained_dims_in_front():
    field = random_coeffs(3, level=2).sphere.to_grid().transpose("lon", "level", "lat")
    expansion = expand(field.where(field.lon > 0), missing="fill")
    result = expansion.restore(expansion.modes.expand_dims(time=3, sample=2))
    assert result.dims == ("time", "sample", "lon", "level", "lat")
    assert_array_equal(result.isnull().any(["time", "sample", "level", "lat"]), field.lon == 0)


def test_small_transforms_load_neither_pyshtools_nor_numba():
    code = (
        "import sys, xarray as xr, sphxr\n"
        "c = xr.DataArray([[1.0]], {'l': [0], 'm': [0]})\n"
        "c.sphere.pad(3).sphere.to_grid().sphere.smooth(9).sphere.at(0, 0)\n"
        "assert not {'pyshtools', 'numba', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_pyshtools_is_refused_past_the_degree_that_it_is_accurate_for():
    assert sx.zeros(2800).sphere.to_grid(engine="pyshtools").sizes["lat"] == 2801
    with pytest.raises(ValueError, match="limit of 2,800 for engine='pyshtools'"):
        sx.zeros(2801).sphere.to_grid(engine="pyshtools")
