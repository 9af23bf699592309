"""`moments` against matrix exponentials, quadrature and plain recursions."""

from dataclasses import dataclass

import cftime
import numpy as np
import pytest
import scipy.stats
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.special import erfcx

import sphxr as sx

A = np.array([1.0, 0.5, 0.25, 2.0])
H = 2 * np.arange(4) + 1
HOUR = np.timedelta64(1, "h")


def field(seed, **options):
    return sx.gaussian_field(A, seed=seed, **options).compute().drop_attrs()


@dataclass(frozen=True)
class Chain(sx.Equation):
    components = ("top", "middle", "bottom")

    def drift(self, l, dimension):
        return np.array([[-1, 1, 0], [-2, -0.5, 1], [0, 0.3, -1]]) * (1 + l[:, None, None])


@pytest.mark.parametrize("equation", [sx.Wave(), sx.Wave(1.5, 0.7), sx.Wave(1, 9), Chain()])
def test_vectors_match_the_matrix_exponential(equation):
    first, last = equation.components[0], equation.components[-1]
    start, t, lag, onset = field(1), 0.9, 0.13, 0.2
    noise = sx.Poisson(A, 3, jumps=scipy.stats.norm(2, 1), onset=onset)
    found = sx.moments(
        equation, t, lmax=3, initial={first: start, last: 2 * A}, noise=noise, lag=lag
    )
    second = increment = 0
    for l, drift in enumerate(equation.drift(np.arange(4.0), 2)):
        values = start.sel(l=l, m=slice(-l, l)).values

        def law(time, other, drift=drift, l=l, values=values):
            def g(s):
                return expm(np.multiply.outer(s, drift))[..., -1]

            # These integrands are entire, so 32 nodes are exact to rounding.
            nodes, weights = np.polynomial.legendre.leggauss(32)
            nodes, weights = (nodes + 1) * (time - onset) / 2, weights * (time - onset) / 2
            kernel = g(nodes)
            forced = weights @ kernel
            mean = np.outer(expm(drift * time)[:, 0], values) + 6 * A[l] ** 0.5 * forced[:, None]
            noisy = weights @ (kernel * g(nodes + other - time))
            return mean, 2 * A[l] * g(time) * g(other) + 15 * A[l] * noisy

        (mean, variance), (later, spread) = law(t, t), law(t + lag, t + lag)
        covariance = law(t, t + lag)[1]
        assert_allclose(found.expectation.sel(l=l, m=slice(-l, l)), mean, atol=1e-11)
        assert_allclose(found.variance.sel(l=l), variance, rtol=1e-10)
        assert_allclose(found.covariance.sel(l=l), covariance, rtol=1e-10)
        second += (mean**2).sum(axis=1) + H[l] * variance
        increment += ((later - mean) ** 2).sum(axis=1) + H[l] * (variance + spread - 2 * covariance)
    assert_allclose(found.second_moment, second, rtol=1e-10)
    assert_allclose(found.increment**2, increment, rtol=1e-9)
    assert list(found.component) == list(equation.components)


def test_schrodinger_conserves_mass_and_gains_the_trace():
    start, times = field(1) + 1j * field(2), np.array([0, 0.3, 7])
    found = sx.moments(sx.Schrodinger(), times, lmax=3, initial=start, noise=sx.Wiener(A), lag=0.1)
    assert_allclose(found.second_moment, float((abs(start) ** 2).sum()) + times * (H * A).sum())
    turn = np.exp(0.1j * np.arange(4) * np.arange(1, 5))
    assert_allclose(found.covariance, times[:, None] * A * turn)
    assert_allclose(found.expectation, start.sphere.evolve(sx.Schrodinger(), times), atol=1e-14)


@pytest.mark.parametrize("method", ["forward-euler", "backward-euler"])
@pytest.mark.parametrize(("dt", "substeps"), [(None, 1), (0.035, 3)])
def test_euler_matches_the_recursion(method, dt, substeps):
    times, onset, h = 0.1 * np.arange(1, 7), 0.15, 0.1 / substeps
    noise = sx.Poisson(A, 2, onset=onset)
    found = sx.moments(
        sx.Heat(damping=1), times, lmax=3, initial=3 * A, noise=noise, method=method, dt=dt, lag=0.2
    )
    x = h * (1 + np.arange(4) * np.arange(1, 5))
    xi, gain = (1 - x, 1) if method == "forward-euler" else (1 / (1 + x), 1 / (1 + x))
    means, variances = [np.zeros(4)], [3 * A]
    for step in range(1, 6 * substeps + 1):
        on = np.clip(step * h - onset, 0, h)
        means.append(xi * means[-1] + gain * 2 * np.sqrt(A) * on)
        variances.append(xi**2 * variances[-1] + gain**2 * 2 * A * on)
    mean, variance = np.array(means[substeps::substeps]), np.array(variances[substeps::substeps])
    covariance = variance * xi ** (2 * substeps)
    assert_allclose(found.expectation.sel(m=0), mean, atol=1e-14)
    assert_allclose(found.variance, variance, rtol=1e-12)
    assert_allclose(found.covariance, covariance, rtol=1e-12)
    change = (mean[2:] - mean[:4]) ** 2 + variance[2:] + variance[:4] - 2 * covariance[:4]
    assert_allclose(found.increment[:4] ** 2, change @ H, rtol=1e-11)


def test_forward_euler_at_the_edge_of_stability():
    found = sx.moments(sx.Heat(), 3, lmax=1, noise=sx.Wiener(A), method="forward-euler", dt=1)
    assert_allclose(found.variance, [3, 1.5])  # ξ = -1
    found = sx.moments(sx.Heat(), 3, lmax=1, noise=sx.Wiener(A), method="forward-euler", dt=0.5)
    assert_allclose(found.variance, [3, 0.25])  # ξ = 0


@pytest.mark.parametrize("t", [0.1, 0.25, 0.8])
def test_fractional_matches_quadrature(t):
    lag, onset, start, source = 0.1, 0.3, field(1), field(2)
    noise = sx.Wiener(A, onset=onset) + sx.Forcing(source)
    equation = sx.FractionalDiffusion(0.5)
    found = sx.moments(equation, t, lmax=3, initial=start, noise=noise, lag=lag)
    random = sx.moments(equation, t, lmax=3, initial=A, lag=lag)
    increment = 0
    for l in range(4):

        def f(age, l=l):
            return erfcx(l * (l + 1) * np.sqrt(age))

        def k(time, gap, f=f, l=l):
            return A[l] * quad(lambda r: f(r) * f(r + gap), 0, max(time - onset, 0))[0]

        mean, later = [f(s) * start[l] + quad(f, 0, s)[0] * source[l] for s in (t, t + lag)]
        assert_allclose(found.expectation[l], mean, rtol=1e-8)
        assert_allclose(found.variance[l], k(t, 0), rtol=1e-7)
        assert_allclose(found.covariance[l], k(t, lag), rtol=1e-7)
        assert_allclose(random.covariance[l], A[l] * f(t) * f(t + lag))
        increment += ((later - mean) ** 2).sum() + H[l] * (k(t, 0) + k(t + lag, 0) - 2 * k(t, lag))
    assert_allclose(found.increment**2, increment, rtol=1e-7)


@pytest.mark.parametrize("method", ["exact", "backward-euler"])
def test_a_tiny_lag_does_not_cancel(method):
    found = sx.moments(sx.Heat(), 0, lmax=3, initial=A, lag=1e-14, method=method)
    rates = np.arange(4) * np.arange(1, 5)
    assert_allclose(found.increment, 1e-14 * np.sqrt((H * A * rates**2).sum()), rtol=1e-10)


def test_a_tiny_lag_of_a_wave_does_not_cancel():
    found = sx.moments(sx.Wave(), 0, lmax=3, initial=A, lag=1e-9)
    size = np.sqrt((H * A * (np.arange(4) * np.arange(1, 5)) ** 2).sum())
    assert_allclose(found.increment, [0.5e-18 * size, 1e-9 * size], rtol=1e-10)


@given(st.integers(1, 6), st.floats(1e-6, 1e3))
def test_wave_energy_follows_the_trace_formula(dimension, t):
    found = sx.moments(sx.Wave(), t, lmax=3, noise=sx.Wiener(A), dimension=dimension)
    position, velocity = found.variance.values
    assert_allclose(velocity + np.arange(4) * (np.arange(4) + dimension - 1) * position, t * A)


def test_other_spheres_count_their_harmonics():
    found = sx.moments(sx.Heat(0), 2, lmax=3, noise=sx.Wiener(A), dimension=3)
    assert_allclose(found.second_moment, 2 * (A * [1, 4, 9, 16]).sum())
    assert found.expectation.sphere.lmax == 3
    assert found.sphere_dimension == 3


@pytest.mark.parametrize("date", [np.datetime64("2001-01-01"), cftime.Datetime360Day(1, 2, 30)])
def test_dates_count_from_the_initial_field(date):
    start, equation = field(1), sx.Relaxation(6 * HOUR)
    options = {"lmax": 3, "method": "backward-euler"}
    dated = sx.moments(
        equation,
        HOUR * np.array([1, 5]),
        initial=start.assign_coords(time=date),
        noise=sx.Wiener(A, onset=2 * HOUR),
        dt=HOUR,
        lag=HOUR,
        **options,
    )
    plain = sx.moments(
        sx.Relaxation(21600),
        [3600, 18000],
        initial=start,
        noise=sx.Wiener(A, onset=7200),
        dt=3600,
        lag=3600,
        **options,
    )
    xr.testing.assert_allclose(dated.drop_vars("time"), plain.drop_vars("time"))
    run = start.assign_coords(time=date).sphere.evolve(equation, HOUR * np.array([1, 5]))
    assert (dated.time.values == run.time.values).all()


def test_maps_with_other_dims_stay_lazy(no_compute):
    start = sx.gaussian_field(A, samples=3, seed=1).rename(sample="level")
    source = sx.gaussian_field(A, samples=2, seed=2)
    with no_compute():
        maps = start.sphere.to_grid()
        found = sx.moments(sx.Heat(), [0.1, 1], lmax=5, initial=maps, noise=sx.Forcing(source))
    run = start.sphere.evolve(sx.Heat(), [0.1, 1], noise=sx.Forcing(source), lmax=5)
    assert found.expectation.dims == run.dims
    assert_allclose(found.expectation, run, atol=1e-13)
    assert_allclose(found.second_moment, run.sphere.norm() ** 2)


def test_a_large_expectation_is_lazy_and_the_rest_is_not():
    noise = sx.Poisson(sx.PowerLaw(3))
    found = sx.moments(sx.Heat(), np.arange(200), lmax=1500, noise=noise)
    assert found.expectation.chunks
    assert not found.second_moment.chunks
    assert_allclose(found.expectation[7, 1500, 3], 1501**-1.5 / (1500 * 1501))


def test_jumps_without_a_variance_or_a_mean():
    def of(law):
        noise = sx.Poisson([1, 0], jumps=law, onset=1) + sx.Wiener([1, 1])
        return sx.moments(sx.Heat(0), [0.5, 2], lmax=1, noise=noise, lag=0.1)

    heavy, wild = of(scipy.stats.t(2, loc=3)), of(scipy.stats.cauchy())
    for found in (heavy, wild):
        assert_allclose(found.variance, [[0.5, 0.5], [np.inf, 2]])
        assert_allclose(found.covariance, [[0.5, 0.5], [np.nan, 2]])
        assert_allclose(found.second_moment, [2, np.inf])
        assert_allclose(found.increment**2, [0.4, np.inf])
    assert_allclose(heavy.expectation.sel(m=0), [[0, 0], [3, 0]])
    assert_allclose(wild.expectation.sel(m=0), [[0, 0], [np.nan, 0]])


def test_a_real_map_keeps_its_units(data):
    t2m = xr.load_dataset(data / "T2m.nc")["T"].isel(time=0)
    heat, day = sx.Heat(1e6, radius=sx.EARTH_RADIUS), 24 * HOUR
    found = sx.moments(heat, day, lmax=20, initial=t2m)
    run = t2m.astype(float).sphere.evolve(heat, day, lmax=20).sphere.to_coeffs(20)
    assert_allclose(found.expectation, run, atol=1e-3)
    assert found.expectation.attrs["units"] == t2m.attrs["units"]


def test_an_estimated_spectrum_is_a_random_initial_field():
    power = field(1).assign_coords(member=3).sphere.power_spectrum()
    assert_allclose(sx.moments(sx.Heat(0), 1, lmax=3, initial=power).variance, power)


def test_too_many_times_are_refused():
    with pytest.raises(ValueError, match="fewer times"):
        sx.moments(sx.Heat(), np.arange(10**5), lmax=2000)


def test_results_can_be_saved(tmp_path):
    found = sx.moments(sx.Wave(), [1, 2], lmax=3, initial=field(1), noise=sx.Wiener(A), lag=1)
    assert found.expectation.dims == ("time", "component", "l", "m")
    found.to_netcdf(tmp_path / "moments.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "moments.nc"), found)


@pytest.mark.parametrize(
    ("equation", "options", "message"),
    [
        (sx.Heat, {}, "class itself"),
        (sx.Wave(), {"method": "forward-euler"}, "not offered"),
        (sx.Heat(), {"method": "forward-euler"}, "largest dt"),
        (sx.Heat(), {"dt": 0.1}, "dt needs"),
        (sx.Heat(), {"lag": -1}, "must not be negative"),
        (sx.Heat(), {"lag": HOUR}, "timedelta"),
        (sx.Heat(), {"initial": A[:3]}, "too short"),
        (sx.Heat(), {"initial": {"position": A}}, "one field or one spectrum"),
        (sx.Wave(), {"initial": {"speed": A}}, "position and velocity"),
        (sx.Heat(), {"initial": sx.zeros(3, dimension=3)}, "pass dimension=3"),
        (sx.Heat(), {"initial": sx.zeros(3).compute() * np.nan}, "initial field"),
        (sx.Heat(), {"initial": sx.zeros(3).sel(m=0)}, "both dims"),
        (sx.Heat(), {"noise": sx.zeros(3)}, "has no law"),
        (sx.FractionalDiffusion(0.5), {"noise": sx.Poisson(A)}, "not offered"),
    ],
)
def test_bad_input_is_refused(equation, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sx.moments(equation, 1, lmax=3, **options)


def test_the_start_is_when_the_initial_fields_are_valid():
    field = sx.gaussian_field(sx.PowerLaw(3), 3, seed=1).compute()
    dated = field.assign_coords(valid_time=np.datetime64("2000-01-01T00:00:00"))

    def second(time, position, velocity):
        initial = {"position": position, "velocity": velocity}
        return sx.moments(sx.Wave(), time, lmax=3, initial=initial)

    found = second("2000-01-01T00:00:02", field, dated)
    assert_allclose(found.second_moment, second(2, field, field).second_moment)
    assert "valid_time" not in found.coords
    with pytest.raises(ValueError, match="different times"):
        second(2, field.assign_coords(time=0), field.assign_coords(time=1))


def test_a_length_scale_in_the_wrong_unit_warns():
    noise = sx.Wiener(sx.Matern(1.5, 500, radius=sx.EARTH_RADIUS))
    with pytest.warns(UserWarning, match="variance"):
        sx.moments(sx.Heat(), 1, lmax=8, noise=noise)


@pytest.mark.parametrize(
    "equation, options",
    [(sx.Wave(), {}), (sx.FractionalDiffusion(0.5), {}), (sx.Heat(), {"method": "backward-euler"})],
)
def test_each_level_of_a_joint_noise_has_the_moments_of_its_own_spectrum(equation, options):
    matrix = xr.DataArray([[4, 1], [1, 9.0]], {"level": [850, 500]}, ("level", "other"))
    joint = sx.Wiener(sx.JointSpectrum.separable(sx.PowerLaw(2), matrix), onset=0.2)
    start, other = sx.gaussian_field(np.ones(3), seed=0), sx.Wiener([1, 2, 3])
    options = {"equation": equation, "times": [0.1, 1], "lmax": 2, "lag": 0.5, **options}
    found = sx.moments(initial=start, noise=joint + other, **options)
    own = sx.Wiener(9 * sx.PowerLaw(2)(np.arange(3)), onset=0.2)
    right = sx.moments(initial=start, noise=own + other, **options)
    assert found.variance.dims[:2] == ("time", "level")
    xr.testing.assert_allclose(found.sel(level=500, drop=True), right, rtol=1e-12)
    alone = sx.moments(initial=start.expand_dims(level=[500]), noise=joint + other, **options)
    xr.testing.assert_allclose(alone.squeeze("level", drop=True), right, rtol=1e-12)
    with pytest.raises(ValueError, match="has no level=300"):
        sx.moments(initial=start.assign_coords(level=300), noise=joint, **options)
