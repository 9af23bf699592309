"""What a seed promises, for every equation, method and noise."""

import functools

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import sphxr as sx

SPECTRUM = sx.PowerLaw(2)
TIMES = np.array([0, 0.1, 0.25, 0.3, 0.7])
UNEVEN = abs(sx.gaussian_field(SPECTRUM, 12, seed=99)).compute()
NOISES = {
    "wiener": sx.Wiener(SPECTRUM),
    "anisotropic": sx.Wiener(UNEVEN, onset=0.27),
    "poisson": sx.Poisson(SPECTRUM, 9, jumps=stats.expon(), compensated=True, onset=0.05),
    "shared": sx.Poisson(SPECTRUM, 20, shared=True),
    "impulses": sx.Impulses(20, 15),
    "forced": sx.Wiener(SPECTRUM) + sx.Forcing(UNEVEN, onset=0.2),
    "inverse gaussian": sx.NormalInverseGaussian(SPECTRUM, onset=0.13),
}
MODELS = {
    "heat": {"equation": sx.Heat(0.1)},
    "relaxation": {"equation": sx.Relaxation(lambda l: 1 / (l + 1))},
    "wave": {"equation": sx.Wave()},
    "damped wave": {"equation": sx.Wave(damping=5)},
    "schrodinger": {"equation": sx.Schrodinger()},
    "forward": {"equation": sx.Heat(0.3), "method": "forward-euler", "dt": 0.03},
    "backward": {"equation": sx.Relaxation(0.2), "method": "backward-euler"},
}
CASES = [
    pytest.param({**MODELS[model], "noise": NOISES[noise]}, id=f"{model}, {noise}")
    for model in MODELS
    for noise in NOISES
    if noise != "inverse gaussian" or "method" in MODELS[model]
    if noise == "wiener" or model != "relaxation"  # which only has other rates than heat
]


@functools.cache
def initial(lmax, samples):
    return sx.gaussian_field(SPECTRUM, lmax, samples=samples, seed=1)


def simulate(case, lmax=12, samples=4, seed=2, **options):
    return initial(lmax, samples).sphere.evolve(times=TIMES, seed=seed, **case, **options)


@pytest.mark.parametrize("case", CASES)
def test_chunks_members_degrees_and_restarts(case):
    whole = simulate(case).compute(scheduler="synchronous")
    assert list(whole.noise_step) == [0, 1, 2, 3, 4]
    assert not whole.equals(simulate(case, seed=3))
    xr.testing.assert_equal(simulate(case, chunks={"time": 1, "sample": 3}), whole)
    xr.testing.assert_equal(simulate(case, samples=range(2, 4)), whole.sel(sample=[2, 3]))
    xr.testing.assert_equal(simulate(case, samples=None), whole.sel(sample=0, drop=True))
    for lmax in (0, 5):
        xr.testing.assert_equal(simulate(case, lmax=lmax), whole.sphere.truncate(lmax))
    for k, members in [(0, slice(None)), (2, 3)]:
        part = whole.isel(sample=members)
        rest = part.isel(time=k).sphere.evolve(times=whole.time[k + 1 :], seed=2, **case)
        xr.testing.assert_equal(rest, part.isel(time=slice(k + 1, None)))


@given(st.integers(1, 5), st.integers(1, 7), st.integers(1, 4), st.integers(0, 2**63 - 1))
def test_any_chunks_threads_and_seed(times, members, threads, seed):
    case = {"equation": sx.Wave(), "noise": NOISES["wiener"] + NOISES["poisson"]}
    with dask.config.set(num_workers=threads):
        found = simulate(case, 4, 7, seed, chunks={"time": times, "sample": members}).compute()
    xr.testing.assert_identical(found, simulate(case, 4, 7, seed).compute())


def test_processes_give_the_same_bits():
    case = {"equation": MODELS["relaxation"]["equation"], "noise": sum(list(NOISES.values())[:6])}
    run = simulate(case, chunks={"time": 2, "sample": 2})
    xr.testing.assert_identical(run.compute(scheduler="processes", num_workers=1), run.compute())


def test_batches_of_jumps_do_not_show(monkeypatch):
    case = {
        "equation": sx.Wave(),
        "noise": NOISES["poisson"] + NOISES["shared"] + NOISES["impulses"],
    }
    run = simulate(case, 3)
    whole = run.compute()
    monkeypatch.setattr("sphxr.core.limits.BLOCK_BYTES", 32 * 7)
    xr.testing.assert_equal(run.compute(), whole)


def assert_independent(*fields):
    z = np.array([field.values[..., -1, :].ravel() for field in fields])
    correlation = np.corrcoef(z)[np.triu_indices(len(z), 1)]
    assert np.abs(correlation).max() < 4 / np.sqrt(z.shape[1])


def noise_only(start, noise=NOISES["wiener"], **options):
    return start.sphere.evolve(sx.Heat(0), 1, noise=noise, samples=100, seed=0, **options)


def test_purposes_variables_and_positions_are_independent():
    zero = sx.zeros(12)
    variables = noise_only(xr.Dataset({"a": zero, "b": zero}))
    levels = noise_only(zero.expand_dims(level=[850, 500]))
    red = sx.red_noise(SPECTRUM, 1e-3, [0, 1], 12, samples=100, seed=0)
    assert_independent(
        sx.gaussian_field(SPECTRUM, 12, samples=100, seed=0),
        noise_only(zero),
        noise_only(zero, NOISES["wiener"] + NOISES["wiener"]) - noise_only(zero),
        noise_only(zero, sx.Poisson(SPECTRUM, 30)),
        noise_only(zero, sx.NormalInverseGaussian(SPECTRUM), method="forward-euler"),
        *variables.values(),
        *levels.transpose("level", ...),
        noise_only(zero.expand_dims(depth=1)),
        *red,
    )


def test_draws_follow_names_of_dims_and_variables_not_their_order():
    zero = sx.zeros(3)
    xr.testing.assert_equal(noise_only(zero.rename("T")), noise_only(zero))
    both = noise_only(xr.Dataset({"a": zero, "b": zero}))
    xr.testing.assert_equal(noise_only(xr.Dataset({"b": zero})).b, both.b)
    start = zero.expand_dims(x=2, y=3)
    turned = noise_only(start.transpose("m", "y", "l", "x"), chunks={"y": 2})
    xr.testing.assert_equal(turned.transpose("sample", *start.dims), noise_only(start))


def test_a_sum_reuses_the_draws_of_its_terms():
    zero, terms = sx.zeros(5), [NOISES[name] for name in ("poisson", "wiener", "impulses")]
    alone = sum(noise_only(zero, term) for term in terms)
    xr.testing.assert_allclose(noise_only(zero, sum(terms)), alone, rtol=0, atol=1e-13)


def test_an_input_brings_its_own_sample_labels():
    whole = noise_only(sx.zeros(3))

    def continued(labels):
        start = sx.zeros(3).expand_dims(sample=labels)
        return start.sphere.evolve(sx.Heat(0), 1, noise=NOISES["wiener"], seed=0)

    xr.testing.assert_equal(continued([70, 5]), whole.sel(sample=[70, 5]))
    with pytest.warns(UserWarning, match="sample_dim='sample'"):
        named = continued(["x", "y"])
    assert list(named.sample) == ["x", "y"]
    np.testing.assert_array_equal(named, whole[:2])
    with pytest.raises(ValueError, match="label 5 is repeated"):
        continued([5, 5])


@pytest.mark.parametrize(("form", "tolerance"), [("maps", 1e-13), ("float32", 1e-6)])
def test_continuing_from_maps_or_single_precision(form, tolerance):
    case = {"equation": sx.Wave(), "noise": NOISES["wiener"]}
    whole = simulate(case)
    whole = whole.sphere.to_grid() if form == "maps" else whole.astype("float32")
    rest = whole.isel(time=1).sphere.evolve(times=whole.time[2:], seed=2, **case)
    scale = float(abs(whole.velocity).max())
    xr.testing.assert_allclose(
        rest, whole.isel(time=slice(2, None)), rtol=0, atol=tolerance * scale
    )


def test_replaying_the_noise_warns():
    case = {"equation": sx.Heat(), "noise": NOISES["wiener"]}
    state = simulate(case).isel(time=1).drop_vars("noise_step")
    with pytest.warns(UserWarning, match="replayed") as caught:
        state.sphere.evolve(times=1, seed=2, **case)
    assert caught[0].filename == __file__
    assert state.sphere.evolve(times=1, seed=3, **case).noise_step == 1


def test_a_seed_is_picked_once_and_recorded():
    makers = [
        lambda seed: sx.gaussian_field(SPECTRUM, 3, seed=seed),
        lambda seed: sx.zeros(3).sphere.evolve(sx.Heat(), 1, noise=NOISES["wiener"], seed=seed),
        lambda seed: sx.red_noise(SPECTRUM, 1, TIMES, 3, seed=seed),
        lambda seed: NOISES["wiener"].path(TIMES, 3, seed=seed),
    ]
    for make in makers:
        first = make(None)
        xr.testing.assert_identical(first.compute(), make(first.attrs["seed"]).compute())
        assert first.attrs["seed"] != make(None).attrs["seed"]


def test_gaussian_field_members_chunks_and_degrees():
    whole = sx.gaussian_field(SPECTRUM, 30, samples=6, seed=4).compute()
    part = sx.gaussian_field(SPECTRUM, 7, samples=[5, 0, 2], seed=4, chunks={"sample": 2})
    xr.testing.assert_identical(part, whole.sel(sample=[5, 0, 2]).sphere.truncate(7))
    xr.testing.assert_equal(sx.gaussian_field(SPECTRUM, 30, seed=4), whole.sel(sample=0, drop=True))
    single = sx.gaussian_field(SPECTRUM, 30, samples=6, seed=4, dtype="float32")
    np.testing.assert_array_equal(single.values, whole.values.astype("float32"), strict=True)


@pytest.mark.parametrize("grid", [None, sx.Grid.regular(10)])
def test_red_noise_restarts(grid):
    options = {"lmax": 8, "grid": grid, "samples": 3, "seed": 6}
    whole = sx.red_noise(SPECTRUM, 0.3, TIMES, **options)
    rest = sx.red_noise(SPECTRUM, 0.3, TIMES[3:], initial=whole.isel(time=2), **options)
    bare = sx.red_noise(SPECTRUM, 0.3, TIMES[3:], 8, initial=whole.isel(time=2), seed=6)
    for found in (rest, bare):
        xr.testing.assert_allclose(found, whole[3:], rtol=0, atol=1e-13 if grid else 0)
    options |= {"samples": [2], "chunks": {"time": 2}}
    other = sx.red_noise(SPECTRUM, 0.3, TIMES, **options)
    xr.testing.assert_allclose(other, whole.sel(sample=[2]), rtol=0, atol=1e-13 if grid else 0)
