"""Joint spectra: their factor, what they refuse, and their file."""

from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from joint_support import LEVELS, matrices, on_levels, weather

import sphxr as sx
from sphxr.spectra.joint import factors_of


def factor(matrix):
    return factors_of(matrix[None], str)[0]


def test_the_factor_is_the_deviations_times_the_symmetric_root():
    (matrix,) = matrices(0, 5)
    s = np.sqrt(matrix.diagonal())
    expected = s[:, None] * scipy.linalg.sqrtm(matrix / np.outer(s, s))
    np.testing.assert_allclose(factor(matrix), expected, atol=1e-12)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(1, 8), st.integers(1, 8), st.integers(0, 1000))
def test_the_factor_holds_for_any_rank_units_order_and_rounding(n, rank, seed):
    rng = np.random.default_rng(seed)
    root, units = rng.normal(size=(n, rank)), 10 ** rng.uniform(-10, 10, (n, 1))
    matrix, order = root @ root.T, rng.permutation(n)
    found = factor(matrix)
    np.testing.assert_allclose(found @ found.T, matrix, atol=1e-11)
    np.testing.assert_allclose(factor(units * matrix * units.T) / units, found, atol=1e-11)
    np.testing.assert_allclose(factor(matrix[order][:, order]), found[order][:, order], atol=1e-11)
    nudged = matrix * (1 + 1e-15 * rng.normal(size=(n, n)))
    np.testing.assert_allclose(factor(nudged), found, atol=1e-11)


def test_equal_eigenvalues_leave_no_choice():
    nudged = np.eye(3) + 1e-12 * matrices(0)[0]
    np.testing.assert_allclose(factor(nudged), np.eye(3), atol=1e-10)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_singular_matrices_may_be_rounded_and_underflow(dtype):
    root = np.array([0.3, -0.7, 0])
    values = 0.1 ** np.arange(330)[:, None, None] * np.outer(root, root)
    a, b, c = sx.gaussian_field(on_levels(values.astype(dtype)), 20, seed=0).values
    np.testing.assert_allclose(a[0] * -0.7, b[0] * 0.3, rtol=1e-2)
    assert not c.any()


@pytest.mark.parametrize(
    ("entries", "match"),
    [
        ([[1, 1.000001, 0], [1.000001, 1, 0], [0, 0, 1]], "not positive semidefinite"),
        ([[1e20, 0, 0], [0, 1, 2], [0, 2, 1]], "not positive semidefinite"),
        ([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], "not positive semidefinite"),
        ([[0, 1e-9, 0], [1e-9, 1, 0], [0, 0, 1]], "not positive semidefinite"),
        (np.diag([1, -1e-9, 1]), "not positive semidefinite"),
        ([[1, 0.5, 0], [0, 1, 0], [0, 0, 1]], "not symmetric"),
        (np.diag([1, np.nan, 1]), "NaN"),
    ],
)
def test_a_bad_matrix_is_refused_by_degree(entries, match):
    values = matrices(5)
    values[3] = entries
    with pytest.raises(ValueError, match=f"l = 3 .*{match}"):
        on_levels(values)


def test_dims_and_labels_may_come_in_any_order():
    matrix = on_levels(matrices(3)).matrix
    shuffled = matrix.isel(l=[2, 0, 3, 1], other=[1, 2, 0]).transpose("other", "level", "l")
    for variant in (shuffled, shuffled.rename(other="level2")):
        xr.testing.assert_identical(sx.JointSpectrum(variant).matrix, matrix)


@pytest.mark.parametrize(
    ("change", "match"),
    [
        (lambda m: m.values, "must be labelled"),
        (lambda m: m.isel(l=0), "needs dims"),
        (lambda m: m.isel(l=slice(2, None)), "every degree"),
        (lambda m: m.isel(other=[0, 1]), "square"),
        (lambda m: m.assign_coords(other=[1, 2, 3]), "must be the same"),
        (lambda m: m.assign_coords(level=[1, 1, 3]), "repeated"),
        (lambda m: m.rename(level="sample"), "reserved"),
        (lambda m: m + 0j, "real"),
    ],
)
def test_bad_labels_are_refused(change, match):
    with pytest.raises((ValueError, TypeError), match=match):
        sx.JointSpectrum(change(on_levels(matrices(3)).matrix))


def test_separable_is_the_product():
    covariance = on_levels(matrices(0)).matrix.isel(l=0).assign_attrs(units="(m s-1)^2")
    spectrum = sx.PowerLaw(3)
    joint = sx.JointSpectrum.separable(spectrum, covariance)
    table = sx.JointSpectrum.separable(spectrum(range(7)), covariance).matrix
    np.testing.assert_allclose(table, spectrum(range(7))[:, None, None] * covariance.values)
    draws = sx.gaussian_field(joint, 6, seed=0)
    xr.testing.assert_allclose(draws, sx.gaussian_field(sx.JointSpectrum(table), seed=0))
    assert draws.units == "m s-1"
    assert draws.level.values.tolist() == LEVELS
    with pytest.raises(ValueError, match="no last degree"):
        sx.gaussian_field(joint)
    with pytest.raises(ValueError, match="no last degree"):
        joint.to_netcdf("unwritten.nc")


@pytest.mark.parametrize(
    "call",
    [
        lambda joint: sx.Poisson(joint, rate=1),
        lambda joint: sx.NormalInverseGaussian(joint, 1),
        lambda joint: sx.convergence.in_degree(sx.Heat(), 1, [1, 2], noise=sx.Wiener(joint)),
    ],
)
def test_what_needs_one_spectrum_says_so(call):
    with pytest.raises(TypeError, match="one field's spectrum"):
        call(on_levels(matrices(3)))


@pytest.mark.parametrize(
    ("select", "dims"),
    [
        (lambda data: data, "level"),
        (lambda data: data.ps.rename(None), ()),
        (lambda data: data.t.assign_coords(level=["a", "b", "c"]), "level"),
        (lambda data: data.t.assign_coords(level=np.array([0, 6, 12], "m8[h]")), "level"),
        (
            lambda data: data.t.assign_coords(level=("level", [0, 6, 9], {"units": "hours"})),
            "level",
        ),
        (lambda data: data.q.drop_vars("level").assign_attrs(units="days since 2000-1-1"), "level"),
    ],
)
def test_an_estimate_is_saved_and_loaded(select, dims, tmp_path):
    joint = select(weather()).sphere.joint_spectrum(dims)
    joint.to_netcdf(tmp_path / "joint.nc")
    loaded = sx.JointSpectrum.from_netcdf(tmp_path / "joint.nc")
    xr.testing.assert_identical(*(sx.gaussian_field(j, seed=0) for j in (loaded, joint)))


def test_a_file_of_format_1_keeps_its_draws():
    joint = sx.JointSpectrum.from_netcdf(Path(__file__).with_name("joint_format_1.nc"))
    draws = sx.gaussian_field(joint, seed=0).sel(l=2, m=-1, level=500)
    assert (draws.ps.units, draws.level.units) == ("Pa", "hPa")
    found = [float(draws[name]) for name in ("t", "ps", "q")]
    np.testing.assert_allclose(
        found, [-0.48127543404363, -2353.4713804966, -2.0227209545118e-7], rtol=1e-9
    )


@pytest.mark.parametrize(
    ("change", "match"),
    [
        (lambda data: data.drop_attrs(), "not a saved joint spectrum"),
        (lambda data: data.assign_attrs(sphxr_joint_spectrum_format=2), "format 2.*upgrade"),
        (lambda data: data.drop_vars("ps"), "damaged"),
    ],
)
def test_other_files_are_refused(change, match, tmp_path):
    data = xr.load_dataset(Path(__file__).with_name("joint_format_1.nc"))
    change(data).to_netcdf(tmp_path / "other.nc")
    with pytest.raises(ValueError, match=match):
        sx.JointSpectrum.from_netcdf(tmp_path / "other.nc")


def test_tables_that_are_no_spectrum_get_the_right_advice():
    with pytest.raises(ValueError, match="wrap it in JointSpectrum"):
        sx.gaussian_field(on_levels(matrices(3)).matrix)
    with pytest.raises(ValueError, match=r"binned.*\.interp"):
        sx.gaussian_field(xr.DataArray([2.0, 1], {"l": [1.5, 5.5]}))
