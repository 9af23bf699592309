"""Systems of fields, against Lyapunov's equation, dense matrices and ordinary solvers."""

import pickle

import dense_oracle as oracle
import numpy as np
import pytest
import xarray as xr
from dense_oracle import LMAX, SIZE, L, X, Y, Z, as_coeffs, as_map, packed
from geography_support import EULER, RK4, angles, field, solid_body
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, expm, solve_continuous_lyapunov

import sphxr as sx
from sphxr.simulate.schemes import stepped

FLAT = sx.Wiener(np.ones(LMAX + 1))
ONE = 0 * angles(5)[0] + 1
START = xr.Dataset({"a": field(LMAX), "b": field(LMAX, 1)}).drop_attrs().compute()
PAIR = sx.System(a=sx.Heat(0.1, 1), b=sx.Heat(0.3, 2, capacity=2))
COUPLED = PAIR + sx.Coupling(a={"b": 1.5}, b={"a": -1, "b": 0.2})
NOISES = {"a": FLAT, "b": sx.Wiener(np.full(LMAX + 1, 9.0))}
STEPS = {"method": RK4, "dt": 0.05}


def drift(l):
    laplacian = l * (l + 1)
    return np.array([[-0.1 * laplacian - 1, 1.5], [-0.5, (-0.3 * laplacian - 1.8) / 2]])


def covariances(run):
    """Return (degrees, fields, fields), and how many values stand behind each degree."""
    values = packed(run).reshape(-1, len(run), SIZE)
    found = [np.einsum("sim,sjm->ij", *[values[..., l == L]] * 2) for l in range(LMAX + 1)]
    counts = len(values) * (2 * np.arange(LMAX + 1) + 1)
    return np.array(found) / counts[:, None, None], counts


def assert_law(run, right):
    found, counts = covariances(run)
    scale = np.sqrt(np.einsum("lii,ljj->lij", right, right) * 2 / counts[:, None, None])
    assert (np.abs(found - right) < 4.5 * scale).all()


def stationary(kicks):
    return np.array([solve_continuous_lyapunov(drift(l), -kicks) for l in range(LMAX + 1)])


@pytest.mark.parametrize("options", [{}, {"method": EULER, "dt": 5}], ids=["exact", "stepped"])
def test_a_uniform_system_follows_lyapunovs_equation(options):
    run = START.sphere.evolve(COUPLED, 40, noise=NOISES, samples=2000, seed=0, **options)
    assert_law(run, stationary(np.diag([1, 9 / 4])))


def test_moments_of_a_uniform_system():
    found = sx.moments(COUPLED, [0.5, 40], lmax=LMAX, initial=START, noise=NOISES)
    right = np.einsum("lii->il", stationary(np.diag([1, 9 / 4])))
    np.testing.assert_allclose(found.variance[1], right, rtol=1e-12)
    mean = np.einsum(
        "mij,jm->im", expm(0.5 * np.array([*map(drift, L)])), packed(START).reshape(2, -1)
    )
    np.testing.assert_allclose(packed(found.expectation[0]), mean, atol=1e-14)


@pytest.mark.parametrize(
    "noise", [FLAT, sx.Poisson(np.ones(5), 3), sx.Impulses(2, 30), FLAT + FLAT, sx.Forcing(ONE)]
)
@pytest.mark.parametrize("options", [{}, STEPS], ids=["exact", "stepped"])
def test_fields_that_are_not_coupled_draw_as_a_datasets_variables_do(noise, options):
    options = {"samples": 2, "seed": 3, **options}
    run = START.sphere.evolve(PAIR, [0.2, 0.5], noise={"a": noise, "b": noise}, **options)
    for name, equation in PAIR.equations.items():
        alone = START[[name]].sphere.evolve(equation, [0.2, 0.5], noise=noise, **options)
        np.testing.assert_allclose(run[name], alone[name], atol=1e-13)


@pytest.mark.parametrize(
    "noise",
    [sx.NormalInverseGaussian(np.ones(5)), FLAT.scaled(as_map(1 + X)), FLAT.scaled(np.cos)],
)
def test_so_do_noises_without_an_exact_draw(noise):
    options = {"seed": 3, "method": EULER, "dt": 0.01}
    run = START.sphere.evolve(PAIR, 0.05, noise={"b": noise}, **options)
    alone = START[["b"]].sphere.evolve(PAIR.equations["b"], 0.05, noise=noise, **options)
    np.testing.assert_allclose(run.b, alone.b, atol=1e-13)


def test_a_stored_path_drives_one_field():
    path = FLAT.path(np.linspace(0, 0.5, 11), LMAX, seed=0)
    run = START.sphere.evolve(PAIR, [0.25, 0.5], noise={"b": path}, method=EULER)
    alone = START.b.sphere.evolve(PAIR.equations["b"], [0.25, 0.5], noise=path, method=EULER)
    np.testing.assert_allclose(run.b, alone, atol=1e-14)
    assert run.attrs["noise"] == f"{{'b': path of {FLAT!r} with seed 0}}"


def layers(exchange=1 + Y, back=None):
    """Return a system with maps, its drift, and the matrix through which sources enter."""
    upper, own, inputs = oracle.heat(0.2, 0, 2 + X * Z)
    back = exchange if back is None else back
    system = sx.System(a=upper, b=sx.Heat(0, capacity=5)) + sx.Coupling(
        a={"a": as_map(-exchange), "b": as_map(exchange)}, b={"a": as_map(back), "b": as_map(-back)}
    )
    inputs = block_diag(inputs, np.eye(SIZE) / 5)
    rows = [
        np.kron(sign, oracle.integrals(c + 0 * X))
        for sign, c in [([-1, 1], exchange), ([1, -1], back)]
    ]
    return system, block_diag(own, 0 * own) + inputs @ np.vstack(rows), inputs


@pytest.mark.parametrize("maps", [(1 + Y, None), (0.7, None), (1 + Y, 0.3)])
@pytest.mark.parametrize("options", [{}, {"method": RK4, "dt": 0.5}], ids=["exact", "stepped"])
def test_a_system_with_maps_against_its_matrix(maps, options):
    system, matrix, inputs = layers(*maps)
    forcing = sx.Forcing(START * xr.DataArray([0.0, 1.0], {"time": [0, 1]}))
    run = START.sphere.evolve(system, 1, noise=forcing, **options)
    forced = oracle.forced(matrix, [0, 1], np.outer([0, 1], inputs @ packed(START)), 1)
    right = expm(matrix) @ packed(START) + forced
    np.testing.assert_allclose(packed(run), right, atol=1e-12)


def test_implicit_stages_serve_each_field_past_the_limit(monkeypatch):
    monkeypatch.setattr(stepped, "_MAX_FACTORISED", -1)
    system, matrix, inputs = layers()
    run = START.sphere.evolve(system, 0.2, noise={"b": sx.Forcing(START.a)}, method=RK4, dt=0.04)
    forced = oracle.forced(matrix, [0], (inputs[:, SIZE:] @ packed(START.a))[None], 0.2)
    np.testing.assert_allclose(packed(run), expm(0.2 * matrix) @ packed(START) + forced, atol=1e-6)


@pytest.mark.parametrize("back", [None, 0.3])
def test_a_stiff_coupling_is_exact_beside_a_reaction_and_a_noise(back):
    system, matrix, inputs = layers(30 * (1 + Y), back)
    start, path = packed(START), FLAT.path([0, 0.5, 1], LMAX, seed=0).compute()
    pushes = np.diff(packed(path), axis=0) / 0.5

    def rates(t, u):
        squares = oracle.integrals(u[:SIZE] @ oracle.HARMONICS) @ u[:SIZE]
        return matrix @ u + inputs @ np.append(-squares, pushes[int(t > 0.5)])

    options = {"method": "LSODA", "rtol": 1e-10, "atol": 1e-12}
    right = solve_ivp(rates, (0, 1), start, **options).y[:, -1]
    fine = path.interp(time=np.linspace(0, 1, 129))
    system += sx.Reaction(lambda a, b: (-a * a, 0))
    run = START.sphere.evolve(system, 1, noise={"b": fine}, method=RK4)
    np.testing.assert_allclose(packed(run), right, atol=1e-7)


def test_past_the_limit_a_stiff_coupling_warns():
    system = PAIR + sx.Coupling(a={"a": -30 * ONE})
    assert START.sphere.evolve(system, 1, method=EULER, dt=0.5).a.sphere.norm() < 1e-12
    with pytest.warns(sx.SphxrWarning, match="too long for it; use dt=0.01 "):
        START.sphere.evolve(system, 1, method=EULER, dt=0.5, lmax=45)


@pytest.mark.parametrize("back", [None, 0.3])
@pytest.mark.parametrize("noise", [FLAT, FLAT.scaled(lambda u: 1 + 0 * u)], ids=["plain", "scaled"])
def test_short_steps_give_a_system_with_maps_its_law(back, noise):
    system, matrix, inputs = layers(back=back)
    options = {"noise": {"a": noise}, "samples": 1000, "seed": 0, "method": EULER, "dt": 0.01}
    found = packed(sx.zeros(LMAX).sphere.evolve(system, 0.1, **options)).var(axis=0)
    right = oracle.covariance(matrix, inputs[:, :SIZE], 0.1).diagonal()
    assert found[:SIZE].sum() == pytest.approx(right[:SIZE].sum(), rel=0.05)


def test_an_exchange_by_a_map_keeps_the_total_heat():
    run = START.sphere.evolve(layers()[0], [0, 3, 1e4]).sphere.to_grid(as_map(X))
    total = (as_map(2 + X * Z) * run.a + 5 * run.b).sphere.global_mean()
    np.testing.assert_allclose(total, total[0], rtol=1e-10)


@pytest.mark.parametrize("back", [None, 0.3])
def test_a_noise_for_each_layer_has_its_law(back):
    system, matrix, inputs = layers(back=back)
    right = oracle.covariance(matrix, inputs * np.repeat([1, 3], SIZE), 1.5)
    variance = sx.moments(system, 1.5, lmax=LMAX, noise=NOISES).variance
    by_degree = np.add.reduceat(right.diagonal().reshape(2, -1), np.arange(5) ** 2, axis=1)
    np.testing.assert_allclose(variance * (2 * variance.l + 1), by_degree, rtol=1e-10)
    run = sx.zeros(LMAX).sphere.evolve(system, [0.5, 1.5], noise=NOISES, samples=4000, seed=0)
    scale = np.sqrt(np.outer(right.diagonal(), right.diagonal()) * 2 / 4000)
    assert (np.abs(np.cov(packed(run.isel(time=1)).T) - right) < 5 * scale).all()


def test_winds_carry_every_field_and_a_fields_own_carry_it_alone():
    turned = START.sphere.to_grid(sx.Grid.gaussian(6)).roll(lon=1).sphere.to_coeffs(LMAX)
    still, wind = sx.Heat(0), sx.Advection(solid_body())
    for options in {}, {"method": RK4, "dt": 0.01}:
        both = START.sphere.evolve(sx.System(a=still, b=still) + wind, np.pi / 6, **options)
        np.testing.assert_allclose(packed(both), packed(turned), atol=1e-6)
        one = START.sphere.evolve(sx.System(a=still, b=wind), np.pi / 6, **options)
        np.testing.assert_allclose(packed(one), packed(turned.assign(a=START.a)), atol=1e-6)


def test_constant_fields_follow_the_ordinary_equation():
    def rates(v, w, current):
        return v - v * v * v / 3 - w + current, v + 0.7 - 0.8 * w

    neuron = sx.System(v=sx.Heat(1), w=sx.Heat(2, capacity=12.5)) + sx.Reaction(rates, ONE / 2)
    run = xr.Dataset({"v": -ONE}).sphere.evolve(neuron, 10, **STEPS)
    right = solve_ivp(
        lambda t, y: np.divide(rates(*y, 0.5), [1, 12.5]), (0, 10), [-1, 0], rtol=1e-10, atol=1e-12
    )
    np.testing.assert_allclose(run.to_dataarray().T - right.y[:, -1], 0, atol=1e-6)


def test_a_rate_may_be_a_number_or_another_field_itself():
    system = sx.System(a=sx.Heat(0), b=sx.Heat(0), c=sx.Heat(0))
    run = ONE.sphere.evolve(system + sx.Reaction(lambda a, b, c: (2, a, b)), 1, **STEPS)
    np.testing.assert_allclose(run.to_dataarray().T - [3, 2, 5 / 6], 0, atol=1e-12)


def test_turings_instability_has_its_rates():
    system = sx.System(u=sx.Heat(0.01), v=sx.Heat(0.2))
    system += sx.Reaction(lambda u, v: (0.1 - u + u * u * v, 0.9 - u * u * v))
    start = xr.Dataset({"u": 1 + 1e-7 * field(9).sphere.to_grid(), "v": 0.9 + 0 * angles(10)[0]})
    run = (
        start.sphere.evolve(system, [6, 7], method=RK4, dt=0.1).u.sphere.power_spectrum().compute()
    )
    for l in 4, 5, 6:
        matrix = np.array([[0.8, 1], [-1.8, -1]]) - l * (l + 1) * np.diag([0.01, 0.2])
        rate = np.linalg.eigvals(matrix).real.max()
        assert rate > 0
        assert float(np.log(run[1, l] / run[0, l])) / 2 == pytest.approx(rate, rel=1e-4)


def joint(levels):
    z = sx.gaussian_field(np.ones(5), samples=400, seed=0).compute().drop_attrs()
    other = z.roll(sample=1)
    data = xr.Dataset({"b": 3 * (0.8 * z + 0.6 * other), "a": z})
    if levels:
        data["a"] = xr.concat([z, -other], xr.DataArray([850, 500], dims="level"))
    return data.sphere.joint_spectrum(**({"dims": "level"} if levels else {}))


@pytest.mark.parametrize("options", [{}, {"method": RK4, "dt": 2}], ids=["exact", "stepped"])
@pytest.mark.parametrize("levels", [False, True])
def test_a_joint_noise_is_matched_to_the_fields(options, levels):
    noise = sx.Wiener(joint(levels))
    path = noise.path(1, LMAX, samples=20_000, seed=1)[["a", "b"]]
    run = sx.zeros(LMAX).sphere.evolve(COUPLED, 20, noise=noise, samples=1000, seed=0, **options)
    if levels:
        path, run = path.sel(level=500), run.sel(level=500)
    kicks = covariances(path)[0] * np.outer([1, 0.5], [1, 0.5])
    assert_law(run, np.array([solve_continuous_lyapunov(drift(l), -kicks[l]) for l in range(5)]))


@pytest.mark.parametrize("levels", [False, True])
def test_moments_of_a_joint_noise_follow_lyapunovs_equation(levels):
    spectrum = joint(levels)
    noise = {"noise": sx.Wiener(spectrum), "lmax": LMAX}
    found = sx.moments(COUPLED, 40, lag=0.3, grid=sx.Grid.gaussian(2), **noise)
    found = found.sel(level=500) if levels else found
    fields = ["a level=500" if levels else "a", "b"]
    kicks = spectrum.matrix.sel(field=fields, other=fields).values * np.outer([1, 0.5], [1, 0.5])
    right = np.array([solve_continuous_lyapunov(drift(l), -kicks[l]) for l in range(5)])
    lagged = expm(0.3 * np.array([*map(drift, range(5))])) @ right
    np.testing.assert_allclose(found.variance, np.einsum("lii->il", right), rtol=1e-11)
    np.testing.assert_allclose(found.covariance, np.einsum("lii->il", lagged), rtol=1e-11)
    at_a_point = np.einsum("lii->i", right[L]) / (4 * np.pi)
    np.testing.assert_allclose(found.pointwise_variance[:, 0, 0], at_a_point, rtol=1e-11)


def test_a_study_takes_a_joint_noise_of_the_fields():
    options = {"noise": sx.Wiener(joint(False)), "reference": LMAX}
    right = sx.convergence.in_degree(COUPLED, 1, [1, 2], **options)
    found = sx.convergence.in_degree(COUPLED, 1, [1, 2], samples=400, seed=0, **options)
    assert (abs(found.error - right.error) < 4 * found.standard_error).all()
    assert (found.standard_error < 0.02 * right.error).all()


@pytest.mark.parametrize(
    "system, options",
    [
        (COUPLED, {}),
        (layers()[0], {}),
        (COUPLED + sx.Reaction(lambda a, b: (-a * b, a * a)), STEPS),
    ],
)
def test_runs_continue_resume_and_mind_no_chunks(system, options, tmp_path):
    options = {"noise": NOISES, "seed": 1, **options}
    run = START.sphere.evolve(system, [0.1, 0.3, 0.4], samples=3, **options)
    rest = run.isel(time=0).sphere.evolve(
        system, [0.3, 0.4], chunks={"time": 1, "sample": 1}, **options
    )
    xr.testing.assert_allclose(rest, run.isel(time=[1, 2]), atol=1e-12)
    for _ in range(2):
        run.sphere.to_zarr(tmp_path / "run.zarr", mode="resume", progress=False)
    xr.testing.assert_allclose(sx.open_zarr(tmp_path / "run.zarr"), pickle.loads(pickle.dumps(run)))


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.lists(st.floats(-2, 2), min_size=9, max_size=9), st.permutations("abc"))
def test_the_order_of_the_fields_plays_no_part_in_the_law(entries, order):
    rows = {a: dict(zip("abc", entries[3 * i :], strict=False)) for i, a in enumerate("abc")}
    own = {"a": sx.Heat(0.1), "b": sx.Relaxation(2), "c": sx.Heat(0, capacity=3)}
    found = [
        sx.moments(
            sx.System(**{name: own[name] for name in names}) + sx.Coupling(**rows),
            1, lmax=LMAX, initial=START, noise=NOISES,
        ).sel(component=list("abc"))
        for names in ("abc", order)
    ]  # fmt: skip
    xr.testing.assert_allclose(*found, rtol=1e-9, atol=1e-12)


def test_a_lone_array_is_the_field_of_its_name_or_else_the_first():
    assert START.b.sphere.evolve(PAIR, 1).a.sphere.norm() == 0
    assert START.b.rename(None).sphere.evolve(PAIR, 1).b.sphere.norm() == 0
    assert START.assign(b=0).sphere.evolve(PAIR, 1).b.sphere.norm() == 0


def test_results_come_in_the_order_of_the_fields():
    assert list(START[["b"]].sphere.evolve(PAIR, 1)) == ["a", "b"]
    assert list(START[["b", "a"]].assign(note=1).sphere.evolve(PAIR, 1)) == ["a", "b", "note"]


def test_the_order_of_the_noises_changes_nothing():
    orders = NOISES, dict(reversed(NOISES.items()))
    xr.testing.assert_identical(*(evolve(COUPLED, noise=noise, seed=0) for noise in orders))


def test_a_system_reads_as_it_was_written():
    assert repr(COUPLED) == (
        "System(a=Heat(diffusivity=0.1, damping=1), b=Heat(diffusivity=0.3, damping=2, capacity=2))"
        " + Coupling(a={'b': 1.5}, b={'a': -1, 'b': 0.2})"
    )
    assert len({COUPLED, pickle.loads(pickle.dumps(COUPLED))}) == 1
    np.testing.assert_allclose(PAIR.drift(np.ones(1), 2), [np.diag([-1.2, -1.3])])


def evolve(equation, state=START, **options):
    return state.sphere.evolve(equation, 1, **options)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: sx.System(), "an equation for each field"),
        (lambda: sx.System(a=sx.Wave()), "a=Wave.. has several components"),
        (lambda: sx.System(a=PAIR), "several components"),
        (lambda: sx.System(a=sx.Schrodinger()), "is complex"),
        (lambda: sx.System(a=sx.FractionalDiffusion(0.5)), "has a memory"),
        (lambda: PAIR.noise_input(np.ones(1), 2), "its own noise_input"),
        (lambda: sx.System(a=sx.Heat), "the class itself"),
        (lambda: sx.System(time=sx.Heat()), "cannot be named 'time'"),
        (lambda: sx.Coupling(a=1.0), "a dict for each field"),
        (lambda: sx.Coupling(a={"b": np.nan}), r"a\['b'\] must be finite"),
        (lambda: PAIR + sx.Coupling(a={"c": 1}), "names 'c'"),
        (lambda: PAIR + sx.Coupling(c={"a": 1}), "names 'c'"),
        (lambda: sx.Heat() + sx.Coupling(a={"a": 1}), "has to be added to one"),
        (lambda: evolve(sx.Coupling(a={"a": 1})), "has to be added to one"),
        (lambda: PAIR + sx.Barotropic(), "cannot be added to a System"),
        (lambda: PAIR + sx.Heat(), "both whole equations"),
        (lambda: evolve(PAIR, START.assign(c=START.a)), "the Dataset has 'c'"),
        (lambda: evolve(PAIR, START.assign(b=15.0)), "the initial 'b' has the dims .., but"),
        (lambda: evolve(PAIR, xr.Dataset({"a": ONE, "b": ONE.mean("lon")})), "must be a global"),
        (lambda: evolve(sx.Wave(), xr.Dataset({"position": ONE, "velocity": 2})), "a global"),
        (lambda: evolve(PAIR, noise={"c": FLAT}), "the noise names 'c'"),
        (lambda: evolve(PAIR, noise=sx.Forcing(START.rename(b="c"))), "the noise names 'c'"),
        (lambda: evolve(PAIR, noise=FLAT), "which of the fields"),
        (lambda: evolve(PAIR, noise=sx.Forcing(ONE)), "which of the fields"),
        (lambda: evolve(sx.Heat(), noise={"a": FLAT}), "is for System"),
        (lambda: evolve(sx.Heat(), noise=sx.Forcing(START)), "for a whole System"),
        (lambda: evolve(PAIR, method="backward-euler", dt=0.1), "not offered here"),
        (lambda: evolve(PAIR + sx.Reaction(lambda a, b: a), **STEPS), "a rate for each of.*gave 1"),
        (lambda: evolve(PAIR + sx.Reaction(lambda a, b: (a, b, a)), **STEPS), "but gave 3"),
        (lambda: evolve(PAIR + sx.Reaction(lambda a: (a, a)), **STEPS), "a, b and then"),
        (lambda: evolve(layers()[0], lmax=64), "past the limit of lmax=63"),
    ],
)
def test_bad_input_is_refused_at_the_call(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


class TestConservativeAdvection:
    east, north = 3 * np.sin(oracle.THETA) * (1 + X), np.sin(oracle.THETA) * (1 + Y)
    winds = xr.Dataset({"u": as_map(east), "v": as_map(north)})

    @pytest.mark.parametrize("options", [{}, {"method": RK4, "dt": 0.002}])
    def test_it_is_minus_the_adjoint_of_transport_and_keeps_the_total(self, options):
        plain = sx.Advection(self.winds)
        basis = as_coeffs(np.eye(SIZE), unit=np.arange(SIZE))
        backward = packed(basis.sphere.evolve(sx.Advection(-self.winds), 0.2))
        run = START.a.sphere.evolve(sx.Advection(self.winds, conservative=True), 0.2, **options)
        np.testing.assert_allclose(packed(run), backward @ packed(START.a), atol=1e-8)
        assert float(run.sphere.global_mean()) == pytest.approx(float(START.a.sphere.global_mean()))
        assert abs((START.a.sphere.evolve(plain, 0.2) - START.a).sphere.global_mean()) > 1e-3

    def test_a_complex_equation_has_both_its_parts_carried(self):
        class Still(sx.Equation):
            def drift(self, l, dimension):
                return 0j

        carried, start = sx.Advection(self.winds, conservative=True), START.a + 1j * START.b
        with pytest.warns(sx.SphxrWarning, match="no transport"):
            found = start.sphere.evolve(Still() + carried, 0.2)
        np.testing.assert_allclose(found, start.sphere.evolve(carried, 0.2), atol=1e-13)

    def test_a_uniform_tracer_gathers_where_the_winds_converge(self):
        lat = angles(8)[0]
        poleward = xr.Dataset({"u": 0 * lat, "v": np.cos(lat)})
        run = (0 * lat + 1).sphere.evolve(sx.Advection(poleward, conservative=True), 0.1)
        np.testing.assert_allclose(
            run, (np.cosh(0.1) - np.sin(lat) * np.sinh(0.1)) ** -2, rtol=1e-7
        )


class TestOnePath:
    allen_cahn = sx.Heat(0.1) + sx.Reaction(lambda u: u - u * u * u)

    def run(self, equation, method, dt, noise=FLAT, **options):
        options = {"noise": noise, "seed": 0, "samples": 20, "noise_dt": 1 / 64, **options}
        return START.a.sphere.evolve(equation, [0, 0.5, 1], method=method, dt=dt, **options)

    @pytest.mark.parametrize("noise", [FLAT, sx.Poisson(np.ones(5), 4)])
    def test_a_linear_run_is_the_same_for_any_step(self, noise):
        steps = (EULER, 1 / 64), (EULER, 0.5), (RK4, 1 / 8)
        first, *others = (self.run(sx.Heat(), *step, noise) for step in steps)
        for other in others:
            np.testing.assert_allclose(other, first, atol=1e-13)
        assert first.attrs["noise_dt"] == 1 / 64
        assert "noise_dt" not in first.isel(time=-1).sphere.evolve(sx.Heat(), 2).attrs

    def test_halving_the_step_halves_the_error(self):
        fine = self.run(self.allen_cahn, RK4, 1 / 32)
        errors = [
            float(((self.run(self.allen_cahn, EULER, dt) - fine).sphere.norm() ** 2).mean()) ** 0.5
            for dt in (1 / 8, 1 / 16)
        ]
        assert errors[0] / errors[1] == pytest.approx(2, abs=0.3)

    def test_without_it_the_draws_are_those_of_the_substeps(self):
        own = self.run(self.allen_cahn, RK4, 1 / 32, noise_dt=None)
        assert own.equals(self.run(self.allen_cahn, RK4, 1 / 32))

    def test_the_error_names_a_step_that_works(self):
        with pytest.raises(ValueError, match="an even number.*dt=0.03125 works"):
            self.run(sx.Heat(), RK4, 1 / 64)
        with pytest.raises(ValueError, match="a whole number.*dt=0.0625 works"):
            self.run(sx.Heat(), EULER, 0.1)
        with pytest.raises(ValueError, match="no dt works"):
            self.run(sx.Heat(), RK4, 0.5, noise_dt=0.1)
        with pytest.raises(ValueError, match="^noise_dt makes 5e.14 substeps"):
            self.run(sx.Heat(), RK4, 0.5, noise_dt=1e-15)
        with pytest.raises(ValueError, match="noise_dt is for"):
            self.run(sx.Heat(), "exact", None)


class TestStudies:
    def test_a_linear_problem_by_runs_has_the_error_of_its_closed_form(self):
        options = {"noise": {"a": sx.Wiener(sx.PowerLaw(2))}, "reference": 12}
        right = sx.convergence.in_degree(COUPLED, 1, [2, 5], **options)
        system = COUPLED + sx.Reaction(lambda a, b: (0, 0))
        found = sx.convergence.in_degree(
            system, 1, [2, 5], samples=100, seed=0, method=EULER, dt=0.5, **options
        )
        assert list(found.component) == ["a", "b"]
        assert (abs(found.error - right.error) < 4 * found.standard_error).all()
        assert (found.standard_error < 0.03 * right.error).all()

    @pytest.mark.parametrize(
        "equation, noise, options",
        [
            (TestOnePath.allen_cahn, FLAT.scaled(np.sin), {"method": EULER, "dt": 1 / 64}),
            (oracle.CASES["maps"][0], FLAT, {}),
        ],
    )
    def test_each_degree_is_a_run_on_the_same_noise(self, equation, noise, options):
        shared = {"noise": noise, "samples": 3, "seed": 2}
        study = sx.convergence.in_degree(
            equation, 1, [2], initial=START.a, reference=LMAX, **shared, **options
        )
        coarse, fine = (
            START.a.sphere.evolve(equation, 1, lmax=lmax, method=EULER, dt=1 / 64, **shared)
            for lmax in (2, LMAX)
        )
        right = ((fine - coarse.sphere.pad(LMAX)).sphere.norm() ** 2).mean() ** 0.5
        assert float(study.error[0]) == pytest.approx(float(right), rel=1e-10)

    def test_what_cannot_be_studied_says_what_it_needs(self):
        equation = TestOnePath.allen_cahn
        with pytest.raises(ValueError, match="only in steps"):
            sx.convergence.in_degree(equation, 1, [2], noise=FLAT, samples=3, reference=4)
        with pytest.raises(ValueError, match="pass samples="):
            sx.convergence.in_degree(equation, 1, [2], noise=FLAT, reference=4, **STEPS)

    def test_a_reacting_system_has_the_order_of_its_method(self):
        system = COUPLED + sx.Reaction(lambda a, b: (-a * b, a * a))
        study = sx.convergence.in_time(system, 1, [1 / 8, 1 / 16], method=RK4, initial=START)
        np.testing.assert_allclose(study.rate, study.predicted_rate, atol=0.3)
        assert (study.predicted_rate == 4).all()


@pytest.mark.parametrize("unit", [1e-20, 1e15])
@pytest.mark.parametrize("options", [{}, STEPS], ids=["exact", "stepped"])
def test_fields_with_maps_may_have_units_of_any_size(unit, options):
    system = sx.System(a=sx.Heat(0.1, 1), b=sx.Heat(0.3, 2, capacity=2 * ONE))
    start = START.assign(b=START.b / unit)
    found = start.sphere.evolve(system + sx.Coupling(a={"b": unit}), 0.5, **options)
    right = START.sphere.evolve(PAIR + sx.Coupling(a={"b": 1}), 0.5)
    np.testing.assert_allclose(found.a, right.a, atol=1e-13)


def test_a_huge_field_leaves_an_exchange_between_two_others_alone():
    exchange = sx.Coupling(a={"a": -1, "c": 1}, c={"a": 1, "c": -1})
    a, b, c = (sx.Heat(k, capacity=2 + k * as_map(X)) for k in (0.1, 0.2, 0.3))
    start = START.assign(b=1e20 * START.b)
    found = start.sphere.evolve(sx.System(a=a, b=b, c=c) + exchange, 0.5)
    right = start[["a"]].sphere.evolve(sx.System(a=a, c=c) + exchange, 0.5)
    np.testing.assert_allclose(found.c, right.c, atol=1e-13)


def test_a_slow_field_keeps_its_rate_beside_a_fast_one_with_maps():
    system = sx.System(a=sx.Heat(1e6 * ONE), b=sx.Heat(0, 1e-10))
    system += sx.Coupling(a={"a": -1e-11, "b": 1e-11}, b={"a": 1e-11, "b": -1e-11})
    found = START.sphere.evolve(system, 1e10).b
    np.testing.assert_allclose(found[1:], np.exp(-1.1) * START.b[1:], atol=1e-9)


def test_a_scaled_noise_reaches_a_slow_field_through_a_fast_one():
    # All that enters the first passes to the second, which so gains the noise's own variance.
    chain = sx.System(a=sx.Heat(0), b=sx.Heat(0)) + sx.Coupling(a={"a": -200}, b={"a": 200})
    options = {"noise": {"a": FLAT.scaled(ONE)}, "samples": 200, "seed": 0}
    with pytest.warns(sx.SphxrWarning, match="of the variance"):
        run = (0 * START).sphere.evolve(chain, 2, method=EULER, dt=0.1, **options)
    assert packed(run.b).var() == pytest.approx(2, rel=4 * np.sqrt(2 / (200 * SIZE)))


@pytest.mark.parametrize("scaled", [True, False], ids=["scaled", "beside maps"])
def test_steps_do_not_overstate_the_covariance_of_a_fast_and_a_slow_field(scaled):
    draws = sx.gaussian_field(np.ones(LMAX + 1), samples=2000, seed=1)
    noise = sx.Wiener(xr.Dataset({"a": draws, "b": draws}).sphere.joint_spectrum())
    system = sx.System(a=sx.Heat(0, 100), b=sx.Heat(0), c=sx.Heat(1 if scaled else ONE))
    options = {"noise": noise.scaled(ONE) if scaled else noise, "samples": 400, "seed": 0}
    with pytest.warns(sx.SphxrWarning, match="of the variance"):
        run = (0 * START).sphere.evolve(system, 0.2, method=EULER, dt=0.2, **options)
    found = (packed(run.a) * packed(run.b)).mean()
    assert found == pytest.approx(1 / 100, rel=4 * np.sqrt(2 / (400 * SIZE)))


def test_moments_record_no_noises_as_text():
    assert sx.moments(COUPLED, 1, lmax=2, noise={}).attrs["noise"] == "{}"
