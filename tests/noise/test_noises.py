"""The laws of the noises themselves, through their paths."""

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, special, stats

import sphxr as sx
from sphxr.noise.impulses import bump_profile

SPECTRUM = sx.PowerLaw(2)


@pytest.mark.parametrize("rate", [0.02, 3, 80])
def test_poisson_counts_are_poisson_and_independent(rate):
    counts = sx.Poisson([1, 1, 1], rate).path([1, 2], 2, samples=4000, seed=0)
    counts = np.diff(counts.sel(l=2).values, axis=0, prepend=0)
    np.testing.assert_array_equal(counts, counts.round())
    for level in np.unique(stats.poisson.ppf([0.05, 0.5, 0.95], rate)):
        p = stats.poisson.cdf(level, rate)
        assert abs((counts <= level).mean() - p) < 4 * np.sqrt(p * (1 - p) / counts.size)
    correlation = np.corrcoef(counts.transpose(0, 2, 1).reshape(10, -1))
    assert np.abs(correlation - np.eye(10)).max() < 4.5 / np.sqrt(4000)


def test_a_shared_process_moves_all_coefficients_together():
    path = sx.Poisson(SPECTRUM, 5, shared=True).path([1, 2], 4, samples=3, seed=0).compute()
    expected = path.sel(l=0, m=0, drop=True) / (path.l + 1) * (abs(path.m) <= path.l)
    xr.testing.assert_allclose(path, expected)
    assert path.max() > 0


@pytest.mark.parametrize("law", [stats.cauchy(1, 2), stats.randint(1, 7)])
def test_jump_sizes_follow_their_law(law):
    counts, sums = (
        sx.Poisson([1], jumps=jumps).path(1, 0, samples=20_000, seed=0).values.ravel()
        for jumps in (None, law)
    )
    single = sums[counts == 1]
    for level in law.ppf([0.1, 0.5, 0.8]):
        p = law.cdf(level)
        assert abs((single <= level).mean() - p) < 4 * np.sqrt(p * (1 - p) / single.size)


@pytest.mark.parametrize(("shape", "time"), [(1, 1), (4, 0.01), (0.5, 300)])
@pytest.mark.parametrize("steps", [1, 5])
def test_normal_inverse_gaussian_law(shape, time, steps):
    times = np.linspace(0, time, steps + 1)
    path = sx.NormalInverseGaussian([0, 4], shape).path(times, 1, samples=10_000, seed=1)
    values = path.isel(time=-1, l=1).values.ravel() / 2
    law = stats.norminvgauss(shape * time, 0, scale=time * np.sqrt(shape))
    assert law.stats("vk") == pytest.approx((time, 3 / (shape * time)))
    for level in np.sqrt(time) * np.array([-2, -0.3, 0.05, 1]):
        p = law.cdf(level)
        assert abs((values <= level).mean() - p) < 4 * np.sqrt(p * (1 - p) / values.size)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("width", [0.01, 3, 70])
def test_the_profile_of_a_bump(width, dimension):
    sigma, profile = np.radians(width), bump_profile(sx.Impulses(1, width, -2), 70, dimension)
    ring = {1: 2, 2: 2 * np.pi, 3: 4 * np.pi}[dimension]

    def integrand(theta, l):
        zonal = {
            1: np.cos(l * theta),
            2: special.eval_legendre(l, np.cos(theta)),
            3: np.sin((l + 1) * theta) / ((l + 1) * np.sin(theta)),
        }[dimension]
        return (
            -2
            * ring
            * np.exp(-((theta / sigma) ** 2) / 2)
            * zonal
            * np.sin(theta) ** (dimension - 1)
        )

    l = np.array([0, 1, 15, 16, 70])
    expected = integrate.fixed_quad(
        lambda t: integrand(t, l[:, None]), 0, min(np.pi, 12 * sigma), n=300
    )[0]
    np.testing.assert_allclose(profile[l], expected, rtol=0, atol=1e-12 * abs(profile[0]))
    np.testing.assert_array_equal(
        bump_profile(sx.Impulses(1, width, -2), 20, dimension), profile[:21]
    )


def test_one_impulse_is_a_gaussian_bump_at_a_uniform_place():
    noise = sx.Impulses(rate=1, width=10, amplitude=3)
    low = noise.path(1, 1, samples=6000, seed=0).compute()
    counts = low.sel(l=0, m=0, drop=True) / bump_profile(noise, 0, 2)[0] * np.sqrt(4 * np.pi)
    assert abs(counts.mean() - 1) < 4 / np.sqrt(6000)
    single = low.sel(l=1, m=[1, -1, 0])[abs(counts - 1) < 1e-9]
    places = single.values / np.linalg.norm(single.values, axis=1, keepdims=True)
    assert min(stats.kstest(axis, "uniform", (-1, 2)).pvalue for axis in places.T) > 1e-3

    field = noise.path(1, 60, samples=single.sample[:1], seed=0)
    aside = np.cross(places[0], [0, 0, 1])
    angles = np.radians([0, 5, 10, 30, 170])[:, None]
    points = np.cos(angles) * places[0] + np.sin(angles) * aside / np.linalg.norm(aside)
    expected = 3 * np.exp(-((angles.T / np.radians(10)) ** 2) / 2)
    np.testing.assert_allclose(field.sphere.at(points=points), expected, atol=1e-12)


def test_anisotropic_variances_scale_each_coefficient():
    variances = abs(sx.gaussian_field(SPECTRUM, 6, seed=3))
    for kind in (sx.Wiener, sx.Poisson, sx.NormalInverseGaussian):
        white = kind(np.ones(5)).path([1, 2], 4, seed=0)
        found = kind(variances.transpose().isel(m=slice(None, None, -1))).path([1, 2], 4, seed=0)
        xr.testing.assert_allclose(found, white * np.sqrt(variances))


def test_nothing_happens_before_the_onset_or_at_rate_zero():
    late = sum(
        kind(SPECTRUM, onset=2) for kind in (sx.Wiener, sx.Poisson, sx.NormalInverseGaussian)
    ) + sx.Impulses(50, 10, onset=2)
    size = (
        (late + sx.Poisson(SPECTRUM, 0) + sx.Impulses(0, 5))
        .path([1, 2, 3], 3, seed=0)
        .sphere.norm()
    )
    assert list(size.values > 0) == [False, False, True]


def test_reprs():
    noise = sx.Wiener(SPECTRUM, onset=1) + sx.Poisson(
        [1, 2], 3, jumps=stats.norm(0, 2), shared=True
    )
    assert repr(noise) == (
        "Wiener(spectrum=PowerLaw(alpha=2), onset=1) + Poisson(spectrum=Spectrum.from_values("
        "<l = 0..1>), rate=3, jumps=norm(0, 2), shared=True)"
    )
    assert repr(sx.Forcing(sx.zeros(2))) == "Forcing(field=<l: 3, m: 5>)"


TABLE = xr.ones_like(sx.zeros(2).compute())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sx.Wiener([1, -1]), "l = 1"),
        (lambda: sx.Wiener(SPECTRUM, onset=np.nan), "onset must be one finite time"),
        (lambda: sx.Wiener(SPECTRUM) + 1, "unsupported operand"),
        (lambda: sx.Wiener(TABLE.expand_dims(sample=2)), "exactly the labelled dims"),
        (lambda: sx.Wiener(TABLE).path(1, 3), "lack l = 3"),
        (lambda: sx.Wiener(TABLE.where(TABLE.m != 2, -1)).path(1, 2), "-1 at l = 2"),
        (lambda: sx.Poisson(SPECTRUM, -1), "rate must not be negative"),
        (lambda: sx.Poisson(SPECTRUM, jumps=stats.norm), "frozen"),
        (lambda: sx.Poisson(SPECTRUM, jumps=stats.norm(0, -1)), "valid, scalar parameters"),
        (lambda: sx.Poisson(SPECTRUM, jumps=stats.cauchy(), compensated=True), "no mean"),
        (lambda: sx.Poisson(SPECTRUM, shared="no"), "True or False"),
        (lambda: sx.Poisson(SPECTRUM).path(np.timedelta64(365, "D"), 100), "per second"),
        (lambda: sx.Poisson(SPECTRUM, 1e300, shared=True).path(1, 1), "jumps in each member"),
        (lambda: sx.Impulses(1e9, 1).path(1, 100), "jumps in each member"),
        (lambda: sx.Impulses(1, 0), "width must be positive"),
        (lambda: sx.NormalInverseGaussian(SPECTRUM, 0), "shape must be positive"),
        (lambda: sx.Forcing(1.0), "must be a DataArray"),
        (lambda: sx.Forcing(TABLE * 1j), "must be real"),
        (lambda: sx.Forcing(TABLE.expand_dims(time=0)), "empty"),
    ],
)
def test_bad_noises(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_tabulated_jump_sizes_that_differ_in_rare_jumps_are_told_apart():
    def path(law):
        return sx.Poisson([1], jumps=law).path(1, 0, samples=2000, seed=0)

    small, large = (path(stats.rv_discrete(values=([0, n], [0.99, 0.01]))) for n in (1, 50))
    both = xr.Dataset({"small": small, "large": large}).compute()
    assert both.small.any()
    np.testing.assert_array_equal(both.large, 50 * both.small)
    edges = ([0, 1, 2], [0, 1, 50], [0, 1, 50])
    names = [path(stats.rv_histogram(([99, 1], e), density=False)).data.name for e in edges]
    assert names[0] != names[1] == names[2]
