"""Euler-Maruyama: stability, stored paths and order of convergence."""

import re
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import sphxr as sx

SPECTRUM = sx.PowerLaw(2)
START = sx.gaussian_field(SPECTRUM, 5, seed=0).compute()
WIENER = sx.Wiener(SPECTRUM)
METHODS = ["forward-euler", "backward-euler"]
GRID = np.linspace(0, 0.4, 9)


def close(found, expected):
    xr.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


def along(path, times=GRID, start=START, method="backward-euler", **options):
    return start.sphere.evolve(sx.Heat(), times, noise=path, method=method, **options)


@pytest.mark.parametrize("method", METHODS)
def test_a_path_drives_the_textbook_recursion(method):
    path = WIENER.path(GRID, 5, samples=3, seed=1)
    rate, u, expected = (START.l * (START.l + 1)).values[:, None], START.values, []
    for increment in np.diff(path.values, axis=0):
        forward = method == "forward-euler"
        u = u - 0.05 * rate * u + increment if forward else (u + increment) / (1 + 0.05 * rate)
        expected.append(u)
    found = along(path, [0.15, 0.2, 0.4], method=method, chunks={"time": 2, "sample": 2})
    np.testing.assert_allclose(found, np.array(expected)[[2, 3, 7]], atol=1e-13)
    assert found.chunksizes["time"] == (2, 1)
    assert list(found.noise_step) == [3, 4, 8]


@pytest.mark.parametrize("times", [GRID, GRID[1:]])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "noise",
    [
        WIENER,
        sx.NormalInverseGaussian(SPECTRUM, onset=0.12),
        sx.Poisson(SPECTRUM, 9, jumps=stats.norm(1), compensated=True) + sx.Impulses(30, 20),
        sx.Poisson(SPECTRUM, 9, shared=True) + sx.Forcing(START, onset=0.33),
    ],
)
def test_a_noise_and_its_path_give_one_run(noise, method, times):
    direct = along(noise, times, method=method, samples=3, seed=4)
    close(along(noise.path(times, 5, samples=3, seed=4), times, method=method), direct)


def test_paths_as_maps_at_other_degrees_and_with_other_origins():
    path = WIENER.path(GRID, 5, seed=1)
    expected = along(path)
    close(along(path.sphere.to_grid().compute().transpose("lon", "time", "lat")), expected)
    close(along(WIENER.path(GRID, 9, seed=1)), expected)
    close(along(path + START), expected)
    close(along(path.sphere.truncate(2)), along(path.sphere.truncate(2).sphere.pad(5)))
    close(along(path.assign_coords(time=np.cumsum([0] + [0.05] * 8))), expected)
    close(along(path, GRID[4:], start=expected[3]), expected[4:])
    close(along(path.isel(time=slice(1, None))), expected)


def test_dated_paths():
    hours = np.arange(4) * np.timedelta64(1, "h")
    start = START.assign_coords(time=np.datetime64("2000-01-01"))
    expected = along(WIENER, hours, start, seed=1)
    for times in (hours, expected.time):
        close(along(WIENER.path(times, 5, seed=1), hours, start), expected)


@pytest.mark.parametrize("method", METHODS)
def test_strong_order_one_on_one_realisation(method):
    path = WIENER.path(np.linspace(0, 0.5, 1025), 2, samples=200, seed=0).compute()
    runs = [along(path[::thin], 0.5, sx.zeros(2), method) for thin in (1, 16, 32, 64)]
    errors = [float(((run - runs[0]) ** 2).mean() ** 0.5) for run in runs[1:]]
    np.testing.assert_allclose(np.diff(np.log2(errors)), 1, atol=0.15)


def test_jumps_converge_to_the_exact_run_with_the_same_seed():
    noise = sx.Poisson(SPECTRUM, 20) + sx.Impulses(20, 30)
    exact = along(noise, 0.4, method="exact", seed=1)
    errors = [float(abs(along(noise, 0.4, dt=dt, seed=1) - exact).max()) for dt in (1e-3, 1e-6)]
    assert errors[1] < errors[0] / 300


def test_an_unstable_step_names_the_largest_dt():
    with pytest.raises(ValueError, match="unstable") as caught:
        along(None, [1], method="forward-euler")
    largest = float(re.search(r"works is ([\d.e-]+\d)", str(caught.value))[1])
    assert 2 / 30 * (1 - 1e-5) < largest <= 2 / 30
    run = along(None, 101 * largest, method="forward-euler", dt=largest)
    np.testing.assert_allclose(run[5], START[5] * (1 - 30 * largest) ** 101, rtol=1e-11)
    with pytest.raises(ValueError, match="unstable"):
        along(WIENER.path([0.1, 0.2], 5), [0.2], method="forward-euler")


def test_a_factor_of_zero_forgets_all_but_the_last_substep():
    run = START.sphere.evolve(
        sx.Relaxation(0.25), 1, noise=sx.Forcing(START), method="forward-euler", dt=0.25
    )
    np.testing.assert_allclose(run, START / 4)


def test_substeps_are_never_stored():
    def peak(steps):
        run = along(WIENER, 1, sx.zeros(32), dt=1 / steps, seed=0)
        tracemalloc.start()
        run.compute(scheduler="synchronous")
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    # The least of some runs, since in one of them a cache of the process may happen to grow.
    many, few = (min(peak(steps) for _ in range(3)) for steps in (16_384, 16))
    assert many < 1.2 * few


PATH = WIENER.path(GRID, 5, samples=2, seed=1)


@pytest.mark.parametrize(
    ("path", "options", "message"),
    [
        (PATH, {"times": 0.12}, "output time 0.12 is not among"),
        (PATH, {"times": 0.5}, "output time 0.5 is not among"),
        (PATH, {"times": 0.4, "start": START.assign_coords(time=0.12)}, "no value at the start"),
        (
            PATH[4:],
            {"times": 0.4, "start": START.assign_coords(time=0.15)},
            "no value at the start",
        ),
        (PATH[::-1], {}, "the path's times must increase"),
        (PATH, {"dt": 0.01}, "leave dt out"),
        (PATH, {"method": "exact"}, "a stored path needs method='forward-euler'"),
        (PATH, {"samples": 3}, "differ along 'sample'"),
        (PATH[0], {}, "needs the labelled dim 'time'"),
        (PATH * 1j, {}, "must be real"),
        (WIENER.path(GRID, 5, dimension=3), {}, r"on S\^3"),
    ],
)
def test_bad_paths(path, options, message, no_compute):
    with no_compute(), pytest.raises((TypeError, ValueError), match=message):
        along(path, **options)
