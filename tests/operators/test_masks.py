"""Spectra and means under masks.

A spectrum is quadratic in the field, so its sum over the harmonics, each scaled by √A_l, is its
expectation. That tests the bias without sampling.
"""

import healpy
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sphxr as sx
from sphxr.core.layout import Layout
from sphxr.operators import coupling

SKIP = {"missing": "skip"}


def harmonics(lmax, grid, slope=3):
    layout = Layout(lmax)
    table = layout.unpack(np.diag(layout.spread((layout.degrees + 1.0) ** (-slope / 2))))
    return sx.zeros(lmax).expand_dims(k=layout.size).copy(data=table).sphere.to_grid(grid)


def ocean(grid, seed=0):
    height = sx.gaussian_field(sx.PowerLaw(2.5), 20, grid=grid, seed=seed).compute()
    return height < np.quantile(height, 0.7)


def band_means(slope, bins):
    return [np.mean((np.arange(a, b) + 1.0) ** -slope) for a, b in zip(bins, bins[1:])]  # noqa: B905, RUF007


def spiral(count):
    k = np.arange(count)
    lat, lon = np.rad2deg(np.arcsin((2 * k + 1) / count - 1)), k * 137.50776405 % 360
    return xr.DataArray(np.zeros(count), {"lat": ("n", lat), "lon": ("n", lon)}, "n")


def degrees(lat, lon):
    return xr.DataArray(np.zeros((len(lat), len(lon))), {"lat": lat, "lon": lon})


MESHES = {
    "gaussian": sx.Grid.gaussian(9),
    "cyclic": degrees(np.arange(90, -91, -18), np.arange(-180, 181, 18)),
    "no south pole": sx.Grid.driscoll_healy(5),
    "healpix": sx.Grid.healpix(4),
    "octahedral": sx.Grid.octahedral(6),
    "unstructured": spiral(200),
    "no antarctica": degrees(np.arange(-62, 90, 15), np.arange(0, 360, 15)),
}


@pytest.mark.parametrize("grid", MESHES.values(), ids=MESHES)
def test_every_degree_is_unbiased_on_every_mesh(grid):
    found = harmonics(5, grid).where(ocean(grid)).sphere.power_spectrum(**SKIP).sum("k")
    assert_allclose(found, (found.l <= 5) * (found.l + 1.0) ** -3, atol=1e-9)


@pytest.mark.parametrize("slope", [1, 3])
def test_tapered_bands_are_unbiased_and_ignore_the_mean(slope):
    grid, bins = sx.Grid.gaussian(25), range(1, 26, 4)
    fields = (harmonics(24, grid, slope) + 290).where(ocean(grid))
    found = fields.sphere.power_spectrum(**SKIP, bins=bins).sum("k")
    assert_allclose(found, band_means(slope, bins), rtol=1e-6)
    assert_allclose(found.l, np.arange(2.5, 24, 4))


@pytest.mark.parametrize("slope", [1, 3])
def test_under_wmaps_mask_with_power_past_the_grids_lmax(data, slope):
    path = data / "wmap_band_iqumap_r9_7yr_W_v4_udgraded32_masked.fits"
    mask = sx.from_healpy(healpy.read_map(path)).notnull()
    fields = sx.gaussian_field(sx.PowerLaw(slope), 95, grid=mask, mean=290, samples=120, seed=0)
    bins = range(2, 63, 4)
    found = fields.compute().where(mask).sphere.power_spectrum(**SKIP, bins=bins)
    ratio = found / band_means(slope, bins)
    assert (abs(ratio.mean("sample") - 1) < 4 * ratio.std("sample") / np.sqrt(120)).all()
    pooled = ratio[:, 5:].mean("l")
    assert abs(pooled.mean() - 1) < 3 * pooled.std() / np.sqrt(120)


def test_a_large_grid_removes_the_mean_only_where_it_matters():
    grid = sx.Grid.gaussian(130)
    found = harmonics(4, grid).where(ocean(grid)).sphere.power_spectrum(**SKIP, bins=range(1, 6))
    assert_allclose(found.sum("k"), (found.l + 1.0) ** -3, rtol=2e-3)


def test_the_taper_saves_the_high_degrees_of_a_steep_field():
    grid, bins = sx.Grid.gaussian(64), [32, 48, 64]
    fields = sx.gaussian_field(sx.PowerLaw(4), grid=grid, samples=12, seed=3).compute()
    sea = sx.gaussian_field(sx.SquaredExponential(0.25), grid=grid, seed=0).compute() < 0.6
    soft, sharp = (
        abs(fields.sphere.power_spectrum(weights=weights, bins=bins) / band_means(4, bins) - 1)
        for weights in (sea, sea * (1e9 + sea.lat))  # graded weights are used as they are
    )
    assert soft.mean() < 0.2 < 1 < sharp.mean()


@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(-6, 6))
def test_any_weights_are_corrected_for(seed, log_scale):
    grid = sx.Grid.gaussian(7)
    weights = sx.gaussian_field(sx.PowerLaw(2), grid=grid, mean=1, seed=seed).compute().clip(0.1)
    weights = (10**log_scale * weights).where(weights.lat < 60).T
    fields = harmonics(6, grid).where(weights.notnull())  # gaps without weight need no "skip"
    found = fields.sphere.power_spectrum(weights=weights).sum("k")
    assert_allclose(found, (found.l + 1.0) ** -3, rtol=1e-8)


def test_cross_spectra_across_masks_grids_and_coefficients():
    a, b = sx.Grid.gaussian(8), sx.Grid.healpix(4)
    first, second = harmonics(7, a, 2), harmonics(7, b, 4)
    expected = (np.arange(8) + 1.0) ** -3
    first, table = first.where(ocean(a)), second.sphere.to_coeffs(7)
    for x, y in [(first, second.where(ocean(b, 1))), (first, table), (table, first)]:
        assert_allclose(x.sphere.cross_spectrum(y, **SKIP).sum("k"), expected, rtol=1e-6)
    turned = first.sphere.cross_spectrum(1j * first, **SKIP)
    assert_allclose(turned, -1j * first.sphere.power_spectrum(**SKIP), atol=1e-12)


def test_a_small_region_is_told_which_bins_it_allows():
    grid = sx.Grid.gaussian(24)
    fields = harmonics(23, grid)
    with pytest.raises(ValueError, match=r"of the sphere.*single degrees.*bins=range") as caught:
        fields[0].where(fields.lat > 45).sphere.power_spectrum(**SKIP)
    bins = eval(str(caught.value).partition("bins=")[2])
    found = fields.where(fields.lat > 45).sphere.power_spectrum(**SKIP, bins=bins).sum("k")
    assert_allclose(found, band_means(3, bins), rtol=0.03)
    with pytest.raises(ValueError, match="no choice of bins"):
        fields[0].where(fields.lat > 80).sphere.power_spectrum(**SKIP, bins=bins)


def test_a_spectrum_too_steep_for_its_mask_warns():
    fields = harmonics(23, sx.Grid.gaussian(24), 5)
    options = {"bins": range(4, 25, 4), **SKIP}
    with pytest.warns(sx.SphxrWarning, match="too steeply"):
        fields.where(fields.lat > 45).sphere.power_spectrum(**options)
    found = fields.where(fields.lat > -30).sphere.power_spectrum(**options)
    assert_allclose(found.sum("k"), band_means(5, options["bins"]), rtol=1e-6)


def test_single_fields_tell_whether_they_are_too_steep():
    options = {"bins": range(4, 25, 4), **SKIP}
    steep, usual = (
        sx.gaussian_field(sx.PowerLaw(alpha), grid=sx.Grid.gaussian(24), samples=20, seed=0)
        .where(lambda x: x.lat > 45)
        .compute()
        for alpha in (5, 3)
    )
    with pytest.warns(sx.SphxrWarning, match="too steeply") as caught:
        [field.sphere.power_spectrum(**options) for field in steep]
    assert len(caught) >= 18  # a few fields look flatter than their spectrum
    for field in usual:
        field.sphere.power_spectrum(**options)


@pytest.mark.parametrize("grid", [sx.Grid.healpix(8), sx.Grid.gaussian(17)], ids=repr)
def test_pixel_noise_is_white_under_small_holes(grid):
    areas = sx.zeros(0).sphere.to_grid(grid).sphere.areas()
    impulses = np.eye(areas.size).reshape(-1, *areas.shape)
    noise = areas.expand_dims(k=areas.size).copy(data=impulses) / np.sqrt(areas)
    noise = noise.where(np.random.default_rng(0).random(areas.shape) > 0.15)
    found = noise.sphere.power_spectrum(bins=range(2, 18, 3), **SKIP)
    assert_allclose(found.sum("k"), 1, atol=0.003)
    fit = noise.sphere.fit_spectrum(sx.PowerLaw, lmax=16, **SKIP)
    assert_allclose(areas.size * fit([2, 16]), 1, atol=0.005)


def test_rough_weights_allow_the_low_bands():
    fields = harmonics(8, sx.Grid.healpix(16))
    rough = np.random.default_rng(0).lognormal(0, 1.2, fields[0].size)
    weights = fields[0].copy(data=rough) * (abs(fields.lat) > 20)
    found = fields.sphere.power_spectrum(weights=weights, bins=[2, 5, 9])
    assert_allclose(found.sum("k"), band_means(3, [2, 5, 9]), rtol=1e-6)


def test_a_lazy_series_pays_once_for_each_mask(no_compute):
    grid = sx.Grid.regular(15)
    fields = sx.gaussian_field(sx.PowerLaw(3), grid=grid, samples=6, seed=0, chunks={"sample": 2})
    fields = fields.assign_attrs(units="K").rename("t").astype("float32")
    valid = (ocean(grid, 7) & ((fields.lon % 90 > 0) | (fields.sample < 3))) | (fields.sample == 5)
    with no_compute():
        lazy = fields.where(valid).to_dataset().sphere.power_spectrum(**SKIP).t
    before = coupling._coupling.cache_info().misses
    found = lazy.compute()
    assert coupling._coupling.cache_info().misses == before + 2
    assert (found.dtype, found.units, found.dims) == (np.float32, "K^2", ("sample", "l"))
    assert_allclose(found[3], fields[3].where(valid.isel(sample=3)).sphere.power_spectrum(**SKIP))
    assert_allclose(found[5], fields[5].sphere.power_spectrum(), rtol=1e-5)


def test_bins_without_a_mask():
    c = sx.gaussian_field(sx.PowerLaw(2), 9, samples=2, seed=0)
    whole = c.sphere.power_spectrum()
    for found in (
        c.sphere.power_spectrum(bins=[0, 0.2, 0.5, 2.5, 8, 50, np.inf], **SKIP),
        c.sphere.cross_spectrum(c.sphere.to_grid(), bins=[0, 1, 3, 8, 10]),
    ):
        assert_allclose(found, whole.groupby_bins("l", [0, 1, 3, 8, 10], right=False).mean())
        assert found.l.values.tolist() == [0, 1.5, 5, 8.5]


def test_the_mean_of_the_valid_part():
    zeros = degrees(np.arange(-89, 90, 2), np.arange(0, 361, 4))
    field = np.sin(np.radians(zeros.lat)) + zeros
    series = xr.concat([field.where(field.lat > 30), field**2, field * np.nan], "time")
    midpoint_sum = 0.75 / np.cos(np.radians(1))
    assert_allclose(series.sphere.global_mean(**SKIP), [midpoint_sum, 1 / 3, np.nan], rtol=1e-12)


def test_an_ocean_models_grid(data):
    t = xr.open_dataset(data / "pop.nc").t
    expected = t.weighted(t.sphere.areas()).mean()
    assert_allclose(t.sphere.global_mean(**SKIP), expected, rtol=1e-5)


@pytest.mark.parametrize(
    "model", [pytest.param(sx.Matern(1.5, 0.3), marks=pytest.mark.slow), sx.PowerLaw(3)], ids=repr
)
def test_fits_are_unbiased_and_know_their_errors(model):
    grid = sx.Grid.gaussian(32)
    fields = sx.gaussian_field(model, grid=grid, mean=290, samples=96, seed=0).compute()
    fields = fields.where(ocean(grid))
    fits = [fields[i::16].sphere.fit_spectrum(type(model), **SKIP) for i in range(16)]
    for name in fits[0].standard_errors:
        scores = [(getattr(f, name) - getattr(model, name)) / f.standard_errors[name] for f in fits]
        assert abs(np.mean(scores)) < 3 / 4
        assert 0.55 < np.sqrt(np.mean(np.square(scores))) < 1.45


def test_a_fit_leaves_out_large_scales_and_empty_degrees():
    grid = sx.Grid.gaussian(48)
    spectrum = np.append([0, 0.2, 0.2], sx.PowerLaw(3)(np.arange(3, 33)))
    fields = sx.gaussian_field(spectrum, 32, grid=grid, samples=60, seed=0).where(ocean(grid))
    fit = fields.sphere.fit_spectrum(sx.PowerLaw, lmin=3, **SKIP)
    assert abs(fit.alpha - 3) < 3 * fit.standard_errors["alpha"] < 0.3
    with pytest.raises(ValueError, match="leaked through the mask.*climatology"):
        (fields + 100 * np.sin(np.radians(fields.lat))).sphere.fit_spectrum(
            sx.Matern, lmin=3, **SKIP
        )


FIELD = degrees(np.arange(-80, 90, 20), np.arange(0, 360, 20))
GAPPY = FIELD.where(FIELD.lat < 70)


@pytest.mark.parametrize(
    "field, options, message",
    [
        (GAPPY, {}, "missing='skip'"),
        (GAPPY, {"missing": "fill"}, "would bias.*missing='skip'"),
        (GAPPY, {"weights": FIELD + 1}, "18 missing values where the weights"),
        (FIELD * np.nan, SKIP, "no valid value"),
        (FIELD[:3, :4], SKIP, "regional"),
        (FIELD, {"weights": FIELD - 1}, "zero or more"),
        (FIELD, {"weights": FIELD}, "not all zero"),
        (FIELD, {"weights": FIELD[::-1] + 1}, "labels differ"),
        (FIELD, {"weights": FIELD.expand_dims(time=2)}, "one map"),
        (FIELD, {"weights": FIELD.values}, "real DataArray"),
        (sx.zeros(3), {"weights": FIELD}, "to_grid"),
        (FIELD, {"bins": 4}, "two or more edges"),
        (FIELD, {"bins": [4, 2]}, "must increase"),
        (FIELD, {"bins": [20, 30]}, "last degree is 8"),
    ],
)
def test_refusals_name_the_cause(field, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        field.sphere.power_spectrum(**options)


def test_the_coasts_of_a_mesh_without_land_cells_are_faded_too():
    mesh = spiral(20_000)
    height = sx.gaussian_field(sx.PowerLaw(2), 8, grid=mesh, seed=0).compute()
    wet = (height < np.quantile(height, 0.7)).values
    field = sx.gaussian_field(sx.PowerLaw(3), 40, grid=mesh, seed=1).compute()
    field = field + 30 * np.cos(np.deg2rad(mesh.lat)) ** 2
    cut, masked = (
        x.sphere.power_spectrum(bins=[24, 40], **SKIP) for x in (field[wet], field.where(wet))
    )
    assert_allclose(cut, masked, rtol=0.15)


def test_weights_in_another_order_of_cells_are_refused():
    ring = sx.gaussian_field(sx.PowerLaw(3), grid=sx.Grid.healpix(4), seed=0)
    nested = ring[healpy.nest2ring(4, np.arange(ring.size))]
    with pytest.raises(ValueError, match="other values of 'l(at|on)'"):
        nested.sphere.power_spectrum(weights=ring.lat > -30)
