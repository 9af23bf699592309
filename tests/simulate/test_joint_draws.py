"""Draws from a joint spectrum: their laws, and the promises about seeds."""

import numpy as np
import pytest
import xarray as xr
from joint_support import (
    assert_law,
    matrices,
    on_levels,
    products,
    standard_errors,
    weather,
)
from numpy.polynomial import legendre
from scipy.stats import ks_2samp

import sphxr as sx

C = matrices(4)
JOINT = on_levels(C)
L = np.arange(5)[:, None, None]
RATES = 0.1 * L * (L + 1) + 0.5
HEAT = sx.Heat(0.1, damping=0.5)
MANY = {"samples": 2000, "seed": 0}


@pytest.fixture(scope="module")
def estimate():
    return weather().sphere.joint_spectrum("level")


class TestLaws:
    def test_cross_spectra_match_the_matrix(self):
        values = matrices(70, 9)  # more rows and orders than the kernel takes at once
        joint = sx.JointSpectrum(xr.DataArray(values, dims=("l", "shell", "other")))
        found, counts = products(sx.gaussian_field(joint, samples=40, seed=0))
        errors = (found - values) / standard_errors(values, counts)
        assert abs(errors).max() < 5
        assert errors.std() == pytest.approx(1, abs=0.1)

    def test_agrees_in_law_with_healpy(self):
        hp = pytest.importorskip("healpy")
        values, pairs = matrices(199), [(i, i + k) for k in range(3) for i in range(3 - k)]
        spectra = np.array([values[:, i, j] for i, j in pairs])
        before = np.random.get_state()  # noqa: NPY002
        np.random.seed(0)  # noqa: NPY002
        try:
            theirs = [hp.alm2cl(hp.synalm(list(spectra), new=True)) for _ in range(5)]
        finally:
            np.random.set_state(before)  # noqa: NPY002
        c = sx.gaussian_field(on_levels(values), samples=5, seed=0).compute()
        ours = np.stack([c[:, i].sphere.cross_spectrum(c[:, j]) for i, j in pairs], axis=1)
        scatter = standard_errors(values, 2 * np.arange(200)[:, None, None] + 1)
        for k, (i, j) in enumerate(pairs):
            errors = ((np.array(x)[:, k] - spectra[k]) / scatter[:, i, j] for x in (ours, theirs))
            assert ks_2samp(*map(np.ravel, errors), method="asymp").pvalue > 1e-3

    def test_each_field_has_its_mean(self, estimate):
        mean = {"t": xr.DataArray([1, 2, 3], dims="level"), "ps": 1e5, "q": 0}
        shifted, plain = (sx.gaussian_field(estimate, mean=m, seed=0) for m in (mean, 0))
        shift = (shifted - plain).sphere.global_mean()
        np.testing.assert_allclose([*shift.t.values, shift.ps], [1, 2, 3, 1e5])
        with pytest.raises(ValueError, match="mean lacks the variable 'ps'"):
            sx.gaussian_field(estimate, mean={"t": 0})

    def test_red_noise(self, estimate):
        timescale = 1 + np.arange(5.0)
        run = sx.red_noise(estimate, timescale, [0, 2], **MANY).compute()
        first, later = run.isel(time=0), run.isel(time=1)
        expected, kept = estimate.matrix.values, np.exp(-2 / timescale)[:, None, None]
        assert_law(first, expected)
        assert_law(later, expected)
        assert_law(later - first, 2 * (1 - kept) * expected)
        assert later.ps.units == "Pa"

    @pytest.mark.parametrize(
        ("method", "dt", "variance"),
        [
            ("exact", None, -np.expm1(-2 * RATES) / (2 * RATES)),
            ("forward-euler", 0.5, 0.5 * (1 + (1 - RATES / 2) ** 2)),
            ("backward-euler", 0.5, 0.5 * ((1 + RATES / 2) ** -2 + (1 + RATES / 2) ** -4)),
            ("exponential-euler", 0.5, -np.expm1(-2 * RATES) / (2 * RATES)),
            ("exponential-rk4", 0.5, -np.expm1(-2 * RATES) / (2 * RATES)),
        ],
    )
    def test_every_method(self, estimate, method, dt, variance):
        noise = sx.Wiener(estimate)
        run = sx.zeros(4).sphere.evolve(HEAT, 1, noise=noise, method=method, dt=dt, **MANY)
        assert_law(run.compute(), variance * estimate.matrix.values)

    @pytest.mark.parametrize("equation", [sx.Wave(), sx.FractionalDiffusion(0.75)])
    def test_other_equations_scale_the_matrix_by_their_variance(self, equation):
        run = sx.zeros(4).sphere.evolve(equation, 1, noise=sx.Wiener(JOINT), **MANY)
        variance = sx.moments(equation, 1, lmax=4, noise=sx.Wiener(np.ones(5)))["variance"]
        if equation.components:
            run, variance = run.position, variance.sel(component="position")
        assert_law(run, variance.values.reshape(5, 1, 1) * C)

    def test_paths_with_onsets_and_other_terms(self, estimate):
        path = (sx.Wiener(JOINT, onset=1) + sx.Wiener(np.ones(5))).path(3, 4, **MANY)
        assert_law(path, 2 * C + 3 * np.eye(3))
        assert_law(sx.Wiener(estimate).path(3, 4, **MANY).compute(), 3 * estimate.matrix.values)

    def test_a_path_drives_a_run_as_its_noise_does(self):
        noise, options = sx.Wiener(JOINT), {"method": "backward-euler", "seed": 3}
        path = noise.path([0.5, 1], 4, seed=3)
        runs = (
            sx.zeros(4).sphere.evolve(HEAT, [0.5, 1], noise=n, **options) for n in (noise, path)
        )
        np.testing.assert_allclose(*runs, atol=1e-13)

    def test_a_scaled_noise_is_stepped_or_refused(self):
        two = 2 + sx.zeros(4).sphere.to_grid().compute()
        noise, options = sx.Wiener(JOINT), {"method": "exponential-euler", "dt": 0.5, "seed": 0}
        scaled, plain = (
            sx.zeros(4).sphere.evolve(HEAT, 1, noise=n, **options)
            for n in (noise.scaled(two), noise)
        )
        np.testing.assert_allclose(scaled, 2 * plain, atol=1e-12)
        with pytest.raises(ValueError, match="cannot take a joint spectrum.*exponential"):
            sx.zeros(4).sphere.evolve(HEAT, 1, noise=noise.scaled(two))


class TestLognormal:
    GAUSSIAN = 0.15 * matrices(12) * 0.3 ** np.arange(13)[:, None, None]
    MEAN = xr.DataArray([1e-5, 1, 1e5], dims="level")

    def test_of_log_is_the_exponential(self):
        joint, grid = on_levels(self.GAUSSIAN), sx.Grid.gaussian(13)
        expected = np.exp(sx.gaussian_field(joint, grid=grid, seed=0))
        xr.testing.assert_allclose(sx.lognormal_field(joint, seed=0), expected)
        fields = sx.lognormal_field(weather()[["t", "q"]].sphere.joint_spectrum("level"))
        assert list(fields) == ["t", "q"]
        assert "units" not in fields.t.attrs

    def test_of_field_finds_the_gaussian_fields(self):
        x, weights = legendre.leggauss(200)
        terms = legendre.legvander(x, 12)
        k = np.einsum("xl,lij->xij", terms * (2 * np.arange(13) + 1) / (4 * np.pi), self.GAUSSIAN)
        relative = 2 * np.pi * np.einsum("x,xl,xij->lij", weights, terms, np.expm1(k))
        target = on_levels(relative * np.outer(self.MEAN, self.MEAN))
        found = sx.lognormal_field(target, mean=self.MEAN, of="field", seed=0)
        variances = np.einsum("l,lii->i", 2 * np.arange(13) + 1, self.GAUSSIAN) / (4 * np.pi)
        centre = np.log(self.MEAN) - variances / 2
        expected = sx.lognormal_field(on_levels(self.GAUSSIAN), mean=centre, seed=0)
        np.testing.assert_allclose(found, expected, rtol=1e-7)

    def test_correlations_out_of_reach_warn_and_keep_the_variances(self):
        covariance = xr.DataArray(1.5 * np.eye(3) - 0.5, dims=("tracer", "other"))
        joint = sx.JointSpectrum.separable(sx.Matern(1.5, 1, variance=0.3), covariance)
        with pytest.warns(UserWarning, match="misfit of tracer=. with tracer=."):
            fields = sx.lognormal_field(joint, 15, of="field", samples=1000, seed=0)
        np.testing.assert_allclose(((fields - 1) ** 2).mean(["sample", "lat", "lon"]), 0.3, 0.15)


def field(joint, lmax=4, **options):
    return sx.gaussian_field(joint, lmax, seed=7, **options)


def red(joint, lmax=4, **options):
    return sx.red_noise(joint, 2, [1, 2, 3], lmax, seed=7, **options)


def forced(joint, lmax=4, start=None, times=(1, 2, 3), **options):
    start = sx.zeros(lmax) if start is None else start
    return start.sphere.evolve(HEAT, times, noise=sx.Wiener(joint), seed=7, **options)


class TestRandomness:
    @pytest.mark.parametrize("make", [field, red, forced])
    def test_chunks_members_and_resolutions(self, estimate, make):
        whole = make(estimate, samples=5).compute(scheduler="synchronous")
        chunked = make(estimate, samples=5, chunks={"sample": 2, "level": 1, "time": 2})
        assert (chunked.chunks["sample"], chunked.chunks["level"]) == ((2, 2, 1), (1, 1, 1))
        xr.testing.assert_equal(chunked.compute(scheduler="threads"), whole)
        xr.testing.assert_equal(make(estimate, samples=[3, 1]), whole.sel(sample=[3, 1]))
        xr.testing.assert_equal(make(estimate), whole.sel(sample=0, drop=True))
        xr.testing.assert_equal(make(estimate, 2, samples=5), whole.sphere.truncate(2))

    def test_variables_draw_by_name(self, estimate):
        reordered = weather()[["q", "t", "ps"]].sphere.joint_spectrum("level")
        xr.testing.assert_allclose(field(reordered), field(estimate), rtol=1e-9, atol=0)

    def test_different_things_are_independent(self):
        start = field(JOINT, samples=2000)
        assert_law(start.sphere.evolve(sx.Heat(0), 1, noise=sx.Wiener(JOINT), seed=7), 2 * C)
        assert_law((sx.Wiener(JOINT) + sx.Wiener(JOINT)).path(1, 4, **MANY), 2 * C)
        zero = sx.zeros(4).expand_dims(case=2)
        run = xr.Dataset({"a": zero, "b": zero}).sphere.evolve(
            sx.Heat(0), 1, noise=sx.Wiener(JOINT), **MANY
        )
        run = run.transpose("sample", "case", ...).compute()
        assert_law(run, np.array([np.kron(np.eye(4), matrix) for matrix in C]))

    def test_runs_continue_whole_or_in_part(self, estimate):
        def go_on(state):
            return sx.red_noise(estimate, 2, [2, 3], initial=state, seed=7)

        for run, resume in (
            (red(estimate, samples=2), go_on),
            (forced(estimate, samples=2), lambda state: forced(estimate, 4, state, [2, 3])),
        ):
            run = run.compute()
            for part in (run, run.sel(level=[200, 850]), run.q.sel(level=500), run[["ps"]]):
                xr.testing.assert_equal(resume(part.isel(time=0)), part.isel(time=[1, 2]))

    def test_seeds_are_permanent(self):
        found = [
            make(JOINT).sel(level=500, l=3, m=-2).values.flat[-1] for make in (field, red, forced)
        ]
        np.testing.assert_allclose(
            found, [0.10726761064529605, -0.38425005364567766, -0.2327278592339498], rtol=1e-11
        )


@pytest.mark.parametrize(
    ("change", "match"),
    [
        (lambda state: state.rename(q="w"), "none named 'w'"),
        (lambda state: state.assign_coords(level=[850, 500, 100]), "no level=100"),
        (lambda state: state.drop_vars("level").isel(level=[0]), "3 entries along 'level'"),
        (lambda state: state.assign(t=state.t.expand_dims(case=2)), "cannot be paired"),
    ],
)
def test_a_state_that_does_not_fit_is_refused(estimate, change, match):
    with pytest.raises(ValueError, match=match):
        forced(estimate, start=change(weather().isel(time=0)))


def test_a_grid_with_holes_implies_a_degree():
    cap = sx.zeros(7).sphere.to_grid(sx.Grid.healpix(8))
    ocean = xr.DataArray(cap.values, dims="x").assign_coords(
        lat=("x", cap.lat.values), lon=("x", cap.lon.values)
    )[:-24]
    joint = sx.JointSpectrum.separable(sx.PowerLaw(3), JOINT.matrix[0])
    assert sx.gaussian_field(joint, grid=ocean).shape == (3, ocean.size)
