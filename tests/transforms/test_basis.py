import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from sphxr.core.layout import Layout
from sphxr.core.sphere import area
from sphxr.transforms.basis import harmonics_at


def scattered(count, dimension, seed=0):
    points = np.random.default_rng(seed).normal(size=(count, dimension + 1))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def with_axes(points):
    axes = np.eye(points.shape[1])
    return np.concatenate([points, axes, -axes])


def quadrature(lmax, dimension):
    """Return points and weights that integrate products of two harmonics exactly."""
    angle = 2 * np.pi * np.arange(2 * lmax + 1) / (2 * lmax + 1)
    points = np.stack([np.cos(angle), np.sin(angle)], axis=1)
    weights = np.full(angle.size, 2 * np.pi / angle.size)
    for n in range(2, dimension + 1):
        nodes, polar = special.roots_jacobi(lmax + 1, n / 2 - 1, n / 2 - 1)
        rings = [np.c_[np.sqrt(1 - z * z) * points, np.full(len(points), z)] for z in nodes]
        points, weights = np.concatenate(rings), np.outer(polar, weights).ravel()
    return points, weights


def scipy_harmonic(l, m, points):
    x, y, z = points.T
    value = (-1) ** abs(m) * special.sph_harm_y(
        l, abs(m), np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    )
    return value.real if m == 0 else np.sqrt(2) * (value.real if m > 0 else value.imag)


def test_the_sphere_matches_scipy_in_sign_and_size():
    points = with_axes(scattered(20, 2))
    expected = [scipy_harmonic(l, m, points) for l in range(31) for m in range(-l, l + 1)]
    assert_allclose(harmonics_at(points, Layout(30)).T, expected, rtol=0, atol=1e-13)


def test_the_circle_lists_cosine_then_sine():
    angle = np.array([0.3, 2.0, -1.0])
    values = harmonics_at(np.c_[np.cos(angle), np.sin(angle)], Layout(2000, 1))
    phases = np.outer(angle, np.arange(1, 2001))
    assert_allclose(values[:, 0], (2 * np.pi) ** -0.5)
    assert_allclose(values[:, 1::2], np.cos(phases) / np.sqrt(np.pi), rtol=0, atol=1e-12)
    assert_allclose(values[:, 2::2], np.sin(phases) / np.sqrt(np.pi), rtol=0, atol=1e-12)


@pytest.mark.parametrize("dimension", [3, 4, 5])
def test_m_counts_the_harmonics_of_the_sphere_below(dimension):
    points = scattered(6, dimension)
    cosine, sine = points[:, -1:], np.linalg.norm(points[:, :-1], axis=1, keepdims=True)
    layout, below = Layout(5, dimension), Layout(5, dimension - 1)
    values, lower = harmonics_at(points, layout), harmonics_at(points[:, :-1] / sine, below)
    for l in range(6):
        k = below.spread(below.degrees)[: layout.counts[l]]
        index = k + (dimension - 1) / 2
        norm = np.pi * 2 ** (1 - 2 * index) * special.gamma(l - k + 2 * index)
        norm /= special.factorial(l - k) * (l - k + index) * special.gamma(index) ** 2
        polar = sine**k * special.eval_gegenbauer(l - k, index, cosine) / np.sqrt(norm)
        degree = values[:, layout.offsets[l] : layout.offsets[l + 1]]
        assert_allclose(degree, polar * lower[:, : k.size], rtol=0, atol=1e-13)


@pytest.mark.parametrize(("dimension", "lmax"), [(1, 40), (2, 16), (3, 7), (4, 4), (6, 2)])
def test_orthonormal_by_quadrature(dimension, lmax):
    points, weights = quadrature(lmax, dimension)
    values = harmonics_at(points, Layout(lmax, dimension))
    assert_allclose(values.T * weights @ values, np.eye(values.shape[1]), rtol=0, atol=1e-13)


@given(st.integers(1, 7), st.integers(0, 7), st.integers(0, 1000))
def test_addition_theorem(dimension, lmax, seed):
    layout = Layout(lmax, dimension)
    points = with_axes(scattered(3, dimension, seed))
    values = harmonics_at(points, layout)
    cosine, l = np.clip(points @ points[0], -1, 1)[:, None], layout.degrees
    power = dimension / 2 - 1
    shape = special.eval_jacobi(l, power, power, cosine) / special.eval_jacobi(l, power, power, 1)
    found = layout.sum_orders(values * values[0]) * area(dimension) / layout.counts
    assert_allclose(found, shape, rtol=0, atol=1e-12)


@pytest.mark.parametrize(("dimension", "lmax"), [(2, 3000), (3, 200)])
@pytest.mark.parametrize("theta", [0, 1e-200, 1e-60, 1e-8, 1e-3, 0.38, np.pi / 2, 3.1, np.pi])
def test_high_degrees_keep_their_power(dimension, lmax, theta):
    layout = Layout(lmax, dimension)
    point = np.c_[np.sin(theta) * scattered(1, dimension - 1), np.cos(theta)]
    power = layout.sum_orders(harmonics_at(point, layout)[0] ** 2)
    assert_allclose(power, layout.counts / area(dimension), rtol=5e-12)


@pytest.mark.parametrize(("theta", "m"), [(1e-4, 0), (2e-3, 3), (0.38, 1100), (3.14, 1)])
def test_degree_3000_matches_mpmath(theta, m):
    l = 3000
    value = harmonics_at([[np.sin(theta), 0, np.cos(theta)]], Layout(l))[0, l * l + l + m]
    with mpmath.workdps(40):
        expected = float((-1) ** m * mpmath.spherharm(l, m, mpmath.mpf(theta), 0).real)
    assert value == pytest.approx(expected * (np.sqrt(2) if m else 1), rel=5e-12)


@pytest.mark.parametrize(("dimension", "low", "high"), [(1, 5, 9), (2, 301, 422), (4, 3, 8)])
def test_values_depend_on_neither_lmax_nor_the_other_points(dimension, low, high):
    points = with_axes(scattered(4, dimension))
    points[1, :-1] *= 0.05
    points[1] /= np.linalg.norm(points[1])
    small = Layout(low, dimension)
    together = harmonics_at(points, Layout(high, dimension))
    for point, row in zip(points, together, strict=True):
        assert_array_equal(harmonics_at([point], small)[0], row[: small.size])


def test_shapes():
    assert harmonics_at(np.empty((0, 3)), Layout(4)).shape == (0, 25)
    with pytest.raises(ValueError, match=r"rows of 4 numbers.*\(2, 3\)"):
        harmonics_at(scattered(2, 2), Layout(4, 3))
