"""Filters, rotation, spectra and norms against closed forms, healpy and pyshtools."""

import healpy as hp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from harmonic_oracles import field_on, longitudes, random_coeffs, series
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import sphxr as sx
from sphxr.core.layout import Layout
from sphxr.transforms.coefficients import MODE, unpacked

METHODS = {
    "to_coeffs": lambda x: x.sphere.to_coeffs(3),
    "to_grid": lambda x: x.sphere.to_grid(sx.Grid.regular(30)),
    "at": lambda x: x.sphere.at([1, 2], [3, 4]),
    "truncate": lambda x: x.sphere.truncate(3),
    "pad": lambda x: x.sphere.pad(6),
    "filter": lambda x: x.sphere.filter(lambda l: 1 / (1 + l)),
    "smooth": lambda x: x.sphere.smooth(20),
    "laplacian": lambda x: x.sphere.laplacian(2),
    "rotate": lambda x: x.sphere.rotate(10, 20, 30),
    "power_spectrum": lambda x: x.sphere.power_spectrum(),
    "cross_spectrum": lambda x: x.sphere.cross_spectrum(x),
    "norm": lambda x: x.sphere.norm(1),
    "global_mean": lambda x: x.sphere.global_mean(),
}


def as_alm(coeffs):
    lmax = coeffs.sizes["l"] - 1
    l, m = hp.Alm.getlm(lmax)
    cosine, sine = coeffs.values[l, lmax + m], coeffs.values[l, lmax - m]
    return np.where(m == 0, cosine, (-1.0) ** m * (cosine - 1j * sine) / np.sqrt(2))


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("gridded", [False, True])
def test_every_method_on_every_kind_of_input(name, gridded, no_compute):
    method = METHODS[name]
    source = random_coeffs(6, dtype="complex128", time=3)
    source = source.sphere.to_grid() if gridded else source
    before = source.copy(deep=True)
    source.values.flags.writeable = False
    expected = method(source)
    assert isinstance(expected.data, np.ndarray) and expected.name is None
    if name not in ("power_spectrum", "cross_spectrum", "norm"):
        assert_allclose(method(source.real) + 1j * method(source.imag), expected, atol=1e-13)

    ds = xr.Dataset({"a": source, "b": source.astype("complex64"), "co2": ("time", [1, 2, 3])})
    ds = ds.assign(c=source.real.astype("float32")).assign_attrs(title="kept")
    with no_compute():
        lazy = method(ds.chunk({dim: 2 for dim in source.dims}))
        assert method(source.chunk()).name is None
    assert list(lazy) == list(ds) and lazy.attrs == ds.attrs and lazy.a.chunks
    computed = lazy.compute()
    xr.testing.assert_allclose(computed.a, expected, atol=1e-13)
    xr.testing.assert_allclose(computed.b, expected, atol=1e-4)
    xr.testing.assert_identical(computed.co2, ds.co2)
    assert lazy.c.dtype == computed.c.dtype == "float32"
    assert lazy.b.dtype == computed.b.dtype and np.finfo(lazy.b.dtype).bits == 32
    xr.testing.assert_identical(source, before)


def test_truncate_and_pad():
    coeffs = random_coeffs(6)
    low = coeffs.sphere.truncate(2)
    xr.testing.assert_equal(low, coeffs.sel(l=slice(2), m=slice(-2, 2)))
    xr.testing.assert_equal(low.sphere.pad(6), coeffs.where(coeffs.l <= 2, 0))
    field = coeffs.sphere.to_grid()
    assert_allclose(field.sphere.truncate(2), field_on(low, field.lat, field.lon), atol=1e-13)
    with pytest.raises(ValueError, match="stop at 6.*pad"):
        coeffs.sphere.truncate(7)
    with pytest.raises(ValueError, match="reach 6.*truncate"):
        coeffs.sphere.pad(5)
    with pytest.raises(ValueError, match="limit of 6"):
        field.sphere.pad(7)
    with pytest.raises(TypeError, match="lmax"):
        coeffs.sphere.truncate(None)


@pytest.mark.parametrize(
    "response",
    [
        lambda l: (1 + l) ** -2,
        lambda l: 1 if l == 0 else 1 / (1 + l) ** 2,
        lambda l: np.where(l == 0, 1, l / l / (1 + l) ** 2),
        lambda l: (1 / np.arange(1, 9) ** 2)[l],
        sx.PowerLaw(2),
        list(1 / np.arange(1, 30) ** 2),
        xr.DataArray(1 / np.arange(9, 0, -1) ** 2, {"l": np.arange(8, -1, -1)}),
    ],
)
def test_forms_of_a_response(response):
    coeffs = random_coeffs(5)
    assert_allclose(coeffs.sphere.filter(response), coeffs / (1 + coeffs.l) ** 2)


def test_responses_with_other_dims_or_complex_values():
    coeffs = random_coeffs(5, time=2).rename("u")
    bands = xr.concat([coeffs.l < 3, coeffs.l >= 3], "band").assign_coords(band=["low", "high"])
    field = coeffs.sphere.to_grid()
    parts = field.sphere.filter(bands)
    assert parts.name == "u" and parts.dims[-2:] == ("lat", "lon")
    assert_allclose(parts.sel(band="low"), field.sphere.truncate(2), atol=1e-13)
    assert_allclose(parts.sum("band"), field, atol=1e-13)
    assert_allclose(field.sphere.filter(lambda l: 1j), 1j * field, atol=1e-13)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda c: c.filter([1, 1]), ValueError, "no value for l = 2"),
        (lambda c: c.filter(lambda l: 1 / l), ValueError, "not finite at l = 0"),
        (lambda c: c.filter(xr.DataArray([1] * 9, {"l": range(1, 10)})), ValueError, "l = 0"),
        (lambda c: c.filter(0.5), TypeError, "function of l"),
        (lambda c: c.filter(list("abcdef")), TypeError, "numbers"),
        (lambda c: c.filter(random_coeffs(5)), ValueError, "not m"),
        (lambda c: c.smooth(-1), ValueError, "fwhm"),
        (lambda c: c.smooth(1, missing="skip"), ValueError, "missing"),
        (lambda c: c.laplacian(0), ValueError, "radius"),
        (lambda c: c.rotate(0, np.nan, 0), ValueError, "beta"),
        (lambda c: c.norm("1"), TypeError, "s must"),
        (lambda c: c.norm(1000), ValueError, "overflows"),
        (lambda c: c.cross_spectrum(np.ones(3)), TypeError, "other"),
    ],
)
def test_bad_arguments_are_refused_at_the_call(call, error, message):
    with pytest.raises(error, match=message):
        call(random_coeffs(5).chunk().sphere)


def test_smooth_is_healpys_beam():
    coeffs = random_coeffs(20)
    assert_allclose(as_alm(coeffs.sphere.smooth(12)), hp.smoothalm(as_alm(coeffs), np.deg2rad(12)))


def test_laplacian_of_a_polynomial():
    lat, lon = np.arange(-90, 91, 15), longitudes(24)
    z = np.sin(np.deg2rad(xr.DataArray(lat, {"lat": lat}))).expand_dims(lon=lon)
    assert_allclose((z**3).sphere.laplacian(radius=2), (6 * z - 12 * z**3) / 4, atol=1e-13)


@given(st.lists(st.floats(-400, 400), min_size=3, max_size=3))
def test_rotation_carries_values_along(angles):
    coeffs = random_coeffs(7)
    points = Rotation.random(5, 0).apply([0, 0, 1])
    x, y, z = Rotation.from_euler("ZYZ", angles, degrees=True).apply(points).T
    moved = series(coeffs.sphere.rotate(*angles), *np.rad2deg([np.arcsin(z), np.arctan2(y, x)]))
    assert_allclose(moved, coeffs.sphere.at(points=points), atol=1e-11)


def test_a_positive_alpha_moves_features_east():
    field = random_coeffs(5).sphere.to_grid()
    assert_allclose(field.sphere.rotate(30, 0, 0), field.roll(lon=1), atol=1e-13)


def test_spectra_match_healpy_and_pyshtools():
    from pyshtools.spectralanalysis import spectrum

    a, b = random_coeffs(12), random_coeffs(12, seed=1)
    power = a.sphere.power_spectrum()
    assert power.dims == ("l",)
    assert_allclose(power, hp.alm2cl(as_alm(a)))
    cilm = np.stack([a.values[:, 12:], a.values[:, 12::-1] * (np.arange(13) > 0)])
    assert_allclose(
        power, spectrum(cilm, normalization="ortho", convention="energy", unit="per_lm")
    )
    cross = hp.alm2cl(as_alm(a), as_alm(b))
    assert_allclose(a.sphere.cross_spectrum(b), cross)
    assert_allclose(a.sphere.cross_spectrum(b.sphere.to_grid(sx.Grid.regular(5))), cross)
    assert_allclose(a.sphere.cross_spectrum(b.sphere.truncate(4)), cross[:5])
    assert_allclose(a.sphere.cross_spectrum(1j * b), -1j * cross)
    assert_allclose((a + 1j * b).sphere.power_spectrum(), power + b.sphere.power_spectrum())


def test_cross_spectrum_pairs_variables_by_name():
    a, b = random_coeffs(3), random_coeffs(3, seed=1)
    ds = xr.Dataset({"a": a, "b": b})
    assert_allclose(ds.sphere.cross_spectrum(ds[["b", "a"]]).a, a.sphere.power_spectrum())
    assert_allclose(ds.sphere.cross_spectrum(a).b, a.sphere.cross_spectrum(ds).b)
    with pytest.raises(ValueError, match="no variable 'b'"):
        ds.sphere.cross_spectrum(ds[["a"]])


def test_norms_and_the_mean_are_integrals():
    lat = np.arange(-85, 90, 10)
    z = np.sin(np.deg2rad(xr.DataArray(lat, {"lat": lat}))).expand_dims(lon=longitudes(36))
    assert_allclose((z**16).sphere.global_mean(), 1 / 17)
    assert_allclose((z**2).sphere.norm() ** 2, 4 * np.pi / 5)
    gradient = 2 * np.pi * 4 * (2 / 3 - 2 / 5)  # ∫ (1 - z²)(2z)²
    assert_allclose((z**2).sphere.norm(s=1) ** 2, 4 * np.pi / 5 + gradient)
    tiny = (1e-30 * z**2).astype("float32")
    assert_allclose(tiny.sphere.norm(), 1e-30 * np.sqrt(4 * np.pi / 5), rtol=1e-6)


@pytest.mark.parametrize(
    ("dimension", "counts", "area"),
    [(1, [1, 2, 2, 2], 2 * np.pi), (3, [1, 4, 9, 16], 2 * np.pi**2)],
)
def test_other_spheres(dimension, counts, area):
    layout = Layout(3, dimension)
    coeffs = unpacked(xr.DataArray(np.full(layout.size, 2.0), dims=MODE), layout)
    eigenvalues = coeffs.l * (coeffs.l + dimension - 1)
    assert coeffs.sphere.lmax == 3
    assert_allclose(coeffs.sphere.power_spectrum(), 4)
    assert_allclose(coeffs.sphere.cross_spectrum(-coeffs), -4)
    assert_allclose(coeffs.sphere.norm(1) ** 2, (4 * (1 + eigenvalues) * counts).sum())
    assert_allclose(coeffs.sphere.global_mean(), 2 / np.sqrt(area))
    assert_allclose(coeffs.sphere.laplacian(), -coeffs * eigenvalues)
    xr.testing.assert_equal(coeffs.sphere.truncate(1).sphere.pad(3), coeffs.where(coeffs.l < 2, 0))
    with pytest.raises(ValueError, match=r"S\^2"):
        coeffs.sphere.rotate(1, 2, 3)
    with pytest.raises(ValueError, match="one sphere"):
        coeffs.sphere.cross_spectrum(random_coeffs(3))


def test_a_width_in_metres_is_refused():
    with pytest.raises(ValueError, match=r"degrees, at most 360, but got 500000.*length / radius"):
        random_coeffs(3).sphere.smooth(500e3)


def test_a_response_keeps_its_index_and_its_mask():
    coeffs = random_coeffs(2, time=2)
    backwards = coeffs.sphere.filter(pd.Series([5.0, 3, 2], index=[2, 1, 0]))
    assert_allclose(backwards, coeffs.sphere.filter([2, 3, 5]))
    with pytest.raises(ValueError, match="no value for l = 0"):
        coeffs.sphere.filter(pd.Series(1.0, index=[2, 3, 4]))
    with pytest.raises(ValueError, match="not finite at l = 1"):
        coeffs.sphere.filter(np.ma.masked_equal([1, -999, 1], -999))
    with pytest.raises(ValueError, match="the response both run along 'time'"):
        coeffs.sphere.filter(xr.DataArray(np.ones((3, 3)), dims=("time", "l")))
