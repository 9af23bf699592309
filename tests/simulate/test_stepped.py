"""The exponential methods: their noise, and their place in the lazy graph."""

import importlib
import subprocess
import sys

import dask
import mpmath
import numpy as np
import pytest
import scipy.stats
import xarray as xr
from clusters import local_cluster
from geography_support import EULER, RK4, SMOOTH, angles, continents, field, solid_body

import sphxr as sx
from sphxr.equations.terms import model_of

R = sx.EARTH_RADIUS
CUBIC = sx.Reaction(lambda u: u - u**3)
both_methods = pytest.mark.parametrize("method", [EULER, RK4])


def assert_mean(values, right):
    """Each mean over members is within 4.5 standard errors, which are small enough to tell."""
    error = values.std("sample") / values.sizes["sample"] ** 0.5
    assert (abs(values.mean("sample") - right) <= 4.5 * error + 1e-12).all()
    assert error.max() < 0.05 * np.abs(right).max()


@pytest.mark.parametrize("z", [0, 1e-12, 1e-3, 0.9, 30, 1e7])
def test_phi_functions_do_not_cancel(z):
    found = model_of(sx.Heat(0, z)).system([0], 2).phi(np.zeros(1, int), np.array(1.0), 3)[:, 0, 0]
    with mpmath.workdps(40):
        right = [float(mpmath.hyp1f1(1, j + 2, -z) / (j + 1)) for j in range(3)]
    np.testing.assert_allclose(found, right, rtol=1e-14)


class TestAdditiveNoise:
    @pytest.mark.parametrize("equation", [sx.Heat(), sx.Wave(damping=1), sx.Schrodinger()])
    def test_one_substep_has_the_draws_of_the_exact_method(self, equation):
        noise = sx.Wiener(SMOOTH, onset=0.05) + sx.Poisson(SMOOTH, 5) + sx.Impulses(9, 30)
        options = {"noise": noise + sx.Forcing(field(3, 1), onset=0.2), "samples": 2, "seed": 0}
        exact = field(3).sphere.evolve(equation, [0, 0.1, 0.4], **options)
        stepped = field(3).sphere.evolve(equation, [0, 0.1, 0.4], method=EULER, dt=1, **options)
        xr.testing.assert_allclose(stepped, exact, atol=1e-14)

    @both_methods
    @pytest.mark.parametrize(
        "equation, noise",
        [
            (sx.Heat(3), sx.Wiener([1.0] * 3, onset=0.33)),
            (sx.Wave(3), sx.Wiener([1.0] * 3)),
            (sx.Heat(3), sx.Poisson([1.0] * 3, 6, jumps=scipy.stats.norm(1, 1), onset=0.33)),
            (sx.Heat(3), sx.Impulses(8, 40)),
        ],
    )
    def test_substeps_have_the_law_of_the_exact_method(self, method, equation, noise):
        options = {"noise": noise, "samples": 3000, "seed": 0, "method": method, "dt": 0.2}
        run = sx.zeros(2).sphere.evolve(equation, [0.5, 1], **options).compute()
        law = sx.moments(equation, [0.5, 1], lmax=2, noise=noise)
        run = run.to_dataarray("component") if equation.components else run
        assert_mean(((run - law.expectation) ** 2).sel(m=0), law.variance)

    def test_heavy_tails_keep_their_variance_and_kurtosis(self):
        options = {"samples": 20_000, "seed": 0, "method": EULER, "dt": 0.25}
        noise = sx.NormalInverseGaussian([2.0], shape=3)
        values = sx.zeros(0).sphere.evolve(sx.Heat(), 1, noise=noise, **options).compute()
        assert_mean(values**2, 2)
        assert_mean(values**4, 4 * (3 + 1))

    @both_methods
    def test_forcing_is_exact_whenever_it_switches_on(self, method):
        noise = sx.Forcing(field(3, 1), onset=0.27) + sx.Forcing(field(3, 2))
        for equation in sx.Heat(), sx.Wave():
            stepped = field(3).sphere.evolve(equation, 1, noise=noise, method=method, dt=0.2)
            xr.testing.assert_allclose(
                stepped, field(3).sphere.evolve(equation, 1, noise=noise), atol=1e-14
            )

    def test_forcing_keeps_the_fourth_order(self):
        options = {"method": RK4, "initial": field(3), "noise": sx.Forcing(5 * field(3, 1))}
        study = sx.convergence.in_time(
            sx.Heat(0.1) + CUBIC, 1, [0.05, 0.025], reference=0.005, **options
        )
        assert study.rate == pytest.approx(4, abs=0.2)

    @both_methods
    def test_a_stored_path_is_linear_between_its_times(self, method):
        times = xr.DataArray([0, 0.1, 0.3, 0.6], dims="time")
        path = field(3, 1).drop_attrs() * times.assign_coords(time=times)
        options = {"noise": path, "method": method, "samples": 2, "chunks": {"sample": 1}}
        run = field(3).sphere.evolve(sx.Wave(), [0.3, 0.6], **options)
        right = field(3).sphere.evolve(sx.Wave(), [0.3, 0.6], noise=sx.Forcing(field(3, 1)))
        np.testing.assert_allclose(run.velocity.isel(sample=1), right.velocity, atol=1e-14)


class TestScaledNoise:
    @both_methods
    def test_geometric_brownian_motion(self, method):
        s, start = 0.3, (0 * angles(2)[0] + 1).sphere.to_coeffs()
        noise = sx.Wiener([4 * np.pi * s, 0]).scaled(lambda u: u)
        options = {"noise": noise, "samples": 3000, "seed": 0, "method": method, "dt": 0.1}
        u = start.sphere.evolve(sx.Heat(), 1, **options).sphere.global_mean().compute()
        assert_mean(u, 1)
        assert_mean(u**2, np.exp(s))

    def test_one_step_is_the_formula(self):
        start, noise, grid = field(4), sx.Wiener(SMOOTH), sx.Grid.gaussian(12)
        increment = noise.path(0.1, 4, seed=0).sphere.to_grid(grid)
        u = start.sphere.to_grid(grid)
        kick, reaction = (x.sphere.to_coeffs(4) for x in (u**2 * increment, u - u**3))
        rate = start.l * (start.l + 1) + 1
        right = (start + kick) * np.exp(-0.1 * rate) - reaction * np.expm1(-0.1 * rate) / rate
        options = {"noise": noise.scaled(np.square), "seed": 0, "method": EULER, "dt": 0.1}
        with pytest.warns(sx.SphxrWarning, match="of the variance"):
            run = start.sphere.evolve(sx.Heat(1, 1) + CUBIC, 0.1, **options)
        np.testing.assert_allclose(run, right, atol=1e-14)

    def test_a_map_multiplies_the_path_of_every_noise(self):
        noise, scale, grid = (
            sx.Wiener(SMOOTH) + sx.Poisson(SMOOTH, 4),
            field(6, 1),
            sx.Grid.gaussian(9),
        )
        noise += sx.Forcing(field(3))
        product = noise.path([1, 2], 3, seed=0).sphere.to_grid(grid) * scale.sphere.to_grid(grid)
        found = noise.scaled(scale).path([1, 2], 3, seed=0)
        np.testing.assert_allclose(found, product.sphere.to_coeffs(3), atol=1e-13)

    def test_a_map_keeps_the_variance_of_degrees_that_the_step_does_not_resolve(self):
        noise, options = sx.Wiener(SMOOTH), {"seed": 0, "method": EULER, "dt": 0.5}
        plain = sx.zeros(7).sphere.evolve(sx.Heat(), 1, noise=noise, **options)
        tripled = sx.zeros(7).sphere.evolve(
            sx.Heat(), 1, noise=noise.scaled(0 * angles(4)[0] + 3), **options
        )
        np.testing.assert_allclose(tripled, 3 * plain, atol=1e-13)

    def test_forcing_scaled_by_a_function_is_a_reaction(self):
        options, source = {"method": RK4, "dt": 0.1}, field(3, 1)
        run = field(3).sphere.evolve(
            sx.Heat(), 1, noise=sx.Forcing(source).scaled(np.cos), **options
        )
        reaction = sx.Reaction(lambda u, f: np.cos(u) * f, source)
        np.testing.assert_allclose(
            run, field(3).sphere.evolve(sx.Heat() + reaction, 1, **options), atol=1e-14
        )


def everything(start, times, method=RK4, function=lambda u, land: land - u**3, **options):
    winds = solid_body() * xr.DataArray([1.0, 2.0, 0.0, 1.0], {"time": [0, 0.13, 0.27, 1]})
    equation = sx.Heat(0.1) + sx.Reaction(function, continents(8)) + sx.Advection(winds)
    noise = sx.Wiener(SMOOTH).scaled(np.sin) + sx.Poisson(SMOOTH, 3) + sx.Wiener(SMOOTH)
    return start.sphere.evolve(
        equation, times, noise=noise, method=method, dt=0.04, seed=3, **options
    )


class TestInTheGraph:
    TIMES = (0.1, 0.2, 0.3, 0.45)

    @pytest.fixture(scope="class")
    @classmethod
    def run(cls):
        return everything(field(5), cls.TIMES, samples=3).compute()

    def test_the_call_computes_nothing(self, no_compute):
        start = sx.gaussian_field(SMOOTH, lmax=5, seed=0)
        winds = solid_body().expand_dims(time=[0, 1]).chunk()
        with no_compute():
            start.sphere.evolve(sx.Advection(winds) + CUBIC, 1, method=RK4, dt=0.1)

    def test_a_run_continues_bit_for_bit(self, run):
        assert everything(run.isel(time=1), self.TIMES[2:]).equals(run.isel(time=[2, 3]))

    def test_chunks_and_other_members_change_the_rounding_at_most(self, run):
        other = everything(field(5), self.TIMES, samples=[2, 1], chunks={"time": 1, "sample": 1})
        np.testing.assert_allclose(other, run.sel(sample=[2, 1]), atol=1e-13)

    def test_threads_change_nothing(self):
        options = {"noise": sx.Wiener(SMOOTH), "samples": 20, "seed": 0, "method": EULER, "dt": 0.1}
        run = field(63).sphere.evolve(sx.Heat() + CUBIC + sx.Barotropic(), 0.1, **options)
        with dask.config.set(scheduler="synchronous", num_workers=1):
            alone = run.compute()
        assert run.compute(num_workers=2).equals(alone)

    def test_a_store_is_resumed_only_with_the_same_function(self, run, tmp_path):
        store, options = tmp_path / "run.zarr", {"samples": 3, "chunks": {"time": 2}}
        for _ in range(2):
            everything(field(5), self.TIMES, **options).sphere.to_zarr(store, mode="resume")
        np.testing.assert_array_equal(sx.open_zarr(store).coeffs, run)
        other = everything(field(5), self.TIMES, function=lambda u, land: land - u, **options)
        with pytest.raises(ValueError, match="other values|differ"):
            other.sphere.to_zarr(store, mode="resume")

    def test_a_function_is_taken_as_it_is_at_the_call(self):
        runs = []
        for rate in 1.0, 2.0, 2.0:
            term = sx.Reaction(lambda u: rate + 0 * u)  # noqa: B023
            runs.append(sx.zeros(0).sphere.evolve(term, 1, method=EULER, dt=1))
        assert [float(run.sphere.global_mean()) for run in runs] == pytest.approx([1, 2, 2])
        assert runs[0].data.name != runs[1].data.name == runs[2].data.name

    def test_a_function_may_write_to_its_arguments(self):
        def careless(u, a):
            u *= a
            a[:] = 0
            return u

        terms = (sx.Reaction(f, field(3, 1)) + CUBIC for f in (careless, np.multiply))
        first, second = (field(3).sphere.evolve(t, 0.2, method=EULER, dt=0.1) for t in terms)
        assert first.equals(second)

    def test_the_name_is_the_same_in_another_process_and_follows_a_modules_function(
        self, tmp_path, monkeypatch
    ):
        (tmp_path / "own_rates.py").write_text(
            "import sphxr as sx\n"
            "RATE = 1\n"
            "def f(u, a):\n"
            "    return RATE * u + a\n"
            "def name():\n"
            "    noise = sx.Wiener([1.0, 1.0]).scaled(lambda u: u + 1)\n"
            f"    options = dict(noise=noise, seed=0, dt=1, method={EULER!r})\n"
            "    term = sx.Reaction(f, sx.zeros(2))\n"
            "    return sx.zeros(1).sphere.evolve(term, 1, **options).data.name\n"
        )
        command = [sys.executable, "-c", "import own_rates; print(own_rates.name())"]
        elsewhere = subprocess.check_output(command, cwd=tmp_path, text=True).strip()
        monkeypatch.syspath_prepend(tmp_path)
        own = importlib.import_module("own_rates")
        assert own.name() == elsewhere
        own.RATE = 2
        assert own.name() != elsewhere

    def test_lambdas_reach_a_cluster(self, run, tmp_path):
        system = sx.System(a=sx.Heat(), b=sx.Heat(0)) + sx.Reaction(lambda a, b: (b, -a * b))
        steps = {"method": RK4, "dt": 0.1, "noise_dt": 0.025, "seed": 0}
        pair = field(3).sphere.evolve(
            system, [0.1, 0.3], noise={"b": sx.Wiener(np.ones(4))}, **steps
        )
        here = pair.compute()
        with local_cluster(tmp_path, workers=1) as cluster, cluster.get_client():
            assert everything(field(5), self.TIMES, samples=3).compute().equals(run)
            assert pair.compute().equals(here)


class TestBadInput:
    def evolve(self, equation=sx.Heat() + CUBIC, start=None, **options):  # noqa: B008
        start = field(5) if start is None else start
        return start.sphere.evolve(equation, 1, **{"method": RK4, "dt": 0.1} | options)

    def test_a_blow_up_names_the_time_and_the_member_and_stores_nothing(self, tmp_path):
        size = xr.DataArray([0.0, 50.0], {"sample": [4, 7]})
        start = (size * field(3)).assign_coords(time=np.datetime64("2000-01-01"))
        run = start.sphere.evolve(CUBIC, ["1s", "9s"], method=EULER, dt="1s")
        message = r"time 2000-01-01T00:00:0[2-8], in the member sample=7.*Shorten dt"
        with pytest.raises(ValueError, match=message):
            run.sphere.to_zarr(tmp_path / "run.zarr")
        with pytest.raises(ValueError, match="incomplete|not complete|unfinished"):
            sx.open_zarr(tmp_path / "run.zarr")

    def test_single_precision_does_not_overflow_silently(self):
        run = self.evolve(sx.Reaction(lambda u: 1e6 * u), field(1).astype("float32"), method=EULER)
        with pytest.raises(ValueError, match="blew up at the time 0.8"):
            run.compute()

    def test_steps_too_long_for_the_winds_warn_although_they_stay_finite(self):
        flow = sx.Advection(solid_body())
        with pytest.warns(UserWarning, match="grow more than 1.1-fold.*dt=0.2 or less"):
            run = field(5).sphere.evolve(flow, 20, method=RK4, dt=0.8)
        assert 1e4 < run.sphere.norm() < np.inf
        assert field(5).sphere.evolve(flow, 20, method=RK4, dt=0.5).sphere.norm() < 2
        assert field(5).sphere.evolve(sx.Heat() + flow, 20, method=EULER, dt=0.2).sphere.norm() < 2

    def test_lengths_in_metres_need_their_radius(self):
        for equation in sx.Heat(1e6), sx.Heat(1e6, radius=6371), sx.Wave(200, radius=6371):
            with pytest.warns(UserWarning, match="pass radius=sx.EARTH_RADIUS"):
                field(1).sphere.evolve(equation + CUBIC, "1h", method=EULER, dt="1h")
        field(1).sphere.evolve(sx.Heat(1e3, capacity=1e8), "1h")

    def test_the_exact_method_names_those_that_serve(self):
        for equation, noise in (CUBIC, None), (sx.Heat(), sx.Wiener(SMOOTH).scaled(np.sin)):
            with pytest.raises(ValueError, match="'exponential-euler' or 'exponential-rk4'"):
                self.evolve(equation, noise=noise, method="exact", dt=None)

    def test_the_exact_method_names_a_dt_that_serves_the_winds(self):
        winds = (50 * solid_body()).expand_dims(time=np.array([0, 9], "m8[D]"))
        with pytest.raises(ValueError, match="'exponential-rk4', with dt='7h'"):
            field(5).sphere.evolve(sx.Advection(winds, radius=R), "5D")

    @pytest.mark.parametrize(
        "options, error, message",
        [
            ({"dt": None}, ValueError, "needs dt"),
            ({"method": "backward-euler"}, ValueError, "not offered here.*exponential-rk4"),
            ({"equation": sx.FractionalDiffusion(0.5) + CUBIC}, ValueError, "has memory"),
            ({"equation": sx.Reaction(lambda u: max(u, 0))}, TypeError, "NumPy arrays"),
            ({"equation": sx.Reaction(lambda u, a: u)}, TypeError, "each of the 0 maps"),
            ({"equation": sx.Reaction(lambda u: u[1:])}, TypeError, "a number for each point"),
            ({"equation": sx.Reaction(lambda u: u - u.mean())}, TypeError, "point by point"),
            ({"equation": sx.Reaction(lambda u: 1j * u)}, TypeError, "a real one"),
            ({"start": sx.zeros(3, dimension=3)}, ValueError, r"S\^2 alone"),
            ({"start": 1j * sx.zeros(3)}, TypeError, "need a real field"),
            (
                {"equation": sx.Advection(solid_body().expand_dims(time=[0, 0.5]))},
                ValueError,
                "does not cover the run from 0.0 to 1.0",
            ),
            (
                {"equation": sx.Advection(solid_body().where(lambda w: w.lat > 0))},
                ValueError,
                "missing values in the winds",
            ),
            (
                {"equation": sx.Reaction(np.add, continents(4).expand_dims(level=2))},
                ValueError,
                "must be one map, but has 2 along 'level'",
            ),
            ({"equation": sx.Heat(capacity=field(3))}, ValueError, "capacity must be positive"),
        ],
    )
    def test_refusals_at_the_call(self, options, error, message):
        with pytest.raises(error, match=message):
            self.evolve(**options)

    @pytest.mark.parametrize(
        "make, error, message",
        [
            (lambda: sx.Heat(capacity=0), ValueError, "capacity must be positive"),
            (lambda: sx.Heat(capacity=continents(4)), ValueError, "capacity must be positive"),
            (lambda: sx.Heat(angles(4)[0]), ValueError, "diffusivity must not be negative"),
            (lambda: sx.Heat(continents(4), order=2), ValueError, "needs order=1"),
            (lambda: sx.Heat(damping=continents(4).where(False)), ValueError, "damping has gaps"),
            (lambda: sx.Heat(np.ones((4, 8))), TypeError, "a map as a DataArray"),
            (lambda: sx.Heat() + sx.Wave(), TypeError, "both whole equations"),
            (lambda: sx.Advection(angles(4)[0]), TypeError, "must be a Dataset"),
            (lambda: sx.Reaction(2), TypeError, "function must be"),
            (lambda: sx.Reaction(np.sin, continents(4)), TypeError, "sin takes 1 values"),
            (lambda: sx.Wiener(SMOOTH).scaled(2), TypeError, "scale its spectrum"),
            (lambda: sx.Wiener(SMOOTH).scaled(np.sin).path(1, 2), ValueError, "has no path"),
            (
                lambda: sx.moments(CUBIC, 1, lmax=2, initial=SMOOTH),
                ValueError,
                "function of the solution",
            ),
        ],
    )
    def test_refusals_of_the_parts(self, make, error, message):
        with pytest.raises(error, match=message):
            make()


def test_sums_read_compare_and_hash():
    flow = sx.Barotropic(2) + sx.Heat(0.5) + CUBIC
    assert (
        repr(flow) == "Barotropic(rotation=2) + Heat(diffusivity=0.5) + Reaction(<function lambda>)"
    )
    assert len({flow, sum([sx.Barotropic(2), sx.Heat(0.5), sx.Reaction(CUBIC.function)])}) == 1
    land = 1 + continents(4)
    assert repr(sx.Heat(capacity=land)) == "Heat(capacity=<lat: 4, lon: 8>)"
    assert (
        len(
            {sx.Heat(land), sx.Heat(land.copy()), sx.Heat(2 * land), sx.Heat(capacity=2), sx.Heat()}
        )
        == 4
    )
    assert hash(sx.Heat(2, 3)) == hash((2.0, 3.0, 1.0, 1.0))
    assert repr(sx.Wiener([1.0]).scaled(land)).endswith(".scaled(<lat: 4, lon: 8>)")
