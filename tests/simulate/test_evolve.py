"""What `evolve` and the generators take and give: forms, labels, laziness and errors."""

import numpy as np
import pytest
import xarray as xr

import sphxr as sx
from sphxr.core import limits

SPECTRUM = sx.PowerLaw(3)
NOISE = sx.Wiener(SPECTRUM)
START = sx.gaussian_field(SPECTRUM, 7, seed=0).compute()
DAY = np.timedelta64(1, "D")


def test_a_large_run_is_lazy_and_in_bounded_blocks(no_compute):
    with no_compute():
        start = sx.gaussian_field(SPECTRUM, 511, samples=200, seed=1)
        noise = NOISE + sx.Forcing(start.isel(sample=0).sphere.to_grid())
        run = start.sphere.evolve(sx.Heat(), np.linspace(0, 1, 100), noise=noise)
        maps = run.sphere.to_grid()
    assert run.dims == ("time", "sample", "l", "m")
    assert maps.shape == (100, 200, 512, 1024)
    for array in (start, run, maps):
        assert 8 * np.prod(array.data.chunksize) <= limits.BLOCK_BYTES


def test_selecting_computes_only_the_chain_that_leads_there():
    run = START.sphere.evolve(
        sx.Heat(), np.arange(12), noise=NOISE, samples=10, chunks={"time": 3, "sample": 4}
    )
    assert run.chunks == ((3, 3, 3, 3), (4, 4, 2), (8,), (15,))
    wanted = run.sphere.to_grid().isel(time=4, sample=9).data
    graph = wanted.dask.cull({(wanted.name, 0, 0)})
    names = [key[0] for key in graph if isinstance(key, tuple)]
    assert sum("advance" in name for name in names) == 2
    assert not any("unpack" in name for name in names)


def test_a_field_comes_back_on_its_own_coordinates():
    grid = sx.Grid.regular(10)
    field = START.sphere.to_grid(grid).rename(lat="Latitude").isel(Latitude=slice(None, None, -1))
    field = field.roll(lon=7, roll_coords=True).expand_dims(level=[850]).rename("T")
    field.attrs = {"units": "K", "long_name": "heat", "actual_range": [0, 1]}
    field.encoding = {"scale_factor": 0.1, "dtype": "int16"}
    before = field.copy(deep=True)
    run = field.sphere.evolve(sx.Heat(), [0, 0.1], samples=2)
    assert run.dims == ("time", "sample", "level", "Latitude", "lon")
    assert (run.name, run.encoding) == ("T", {})
    assert run.attrs == {
        "units": "K",
        "long_name": "heat",
        "model": "Heat()",
        "method": "exact",
        "sphxr_version": sx.__version__,
    }
    decayed = START * np.exp(-0.1 * START.l * (START.l + 1))
    expected = decayed.sphere.to_grid(field.isel(level=0, drop=True))
    xr.testing.assert_allclose(run.isel(time=1, sample=1, level=0, drop=True), expected, atol=1e-13)
    xr.testing.assert_identical(field, before)


def test_changing_the_input_afterwards_changes_nothing():
    start, spectrum, times = START.copy(deep=True), np.ones(8), np.array([1.0, 2.0])
    run = start.sphere.evolve(sx.Heat(0.01), times, noise=sx.Wiener(spectrum), seed=0)
    expected = run.compute()
    start[:], spectrum[:], times[:] = 0, 0, 0
    xr.testing.assert_identical(run.compute(), expected)
    assert list(run.time) == [1, 2]


def test_lmax_truncates_or_pads():
    for lmax, start in [(3, START.sphere.truncate(3)), (9, START.sphere.pad(9))]:
        found = START.sphere.evolve(sx.Heat(), 1, noise=NOISE, seed=0, lmax=lmax)
        xr.testing.assert_equal(found, start.sphere.evolve(sx.Heat(), 1, noise=NOISE, seed=0))


@pytest.mark.parametrize(
    ("given", "equation", "result"),
    [
        ("float32", sx.Heat(), "float32"),
        ("int16", sx.Heat(), "float64"),
        ("float32", sx.Schrodinger(), "complex64"),
        ("complex64", sx.Heat(), "complex64"),
        ("complex128", sx.Schrodinger(), "complex128"),
    ],
)
def test_precision_follows_the_input(given, equation, result):
    run = START.astype(given).sphere.evolve(equation, [1], noise=NOISE)
    assert run.dtype == run.values.dtype == result


@pytest.mark.parametrize("options", [{}, {"method": "backward-euler", "dt": 0.03}])
def test_real_noise_drives_the_real_part_of_a_complex_field(options):
    def evolve(field, noise):
        return field.sphere.evolve(sx.Heat(), [0.1, 0.2], noise=noise, seed=0, **options)

    xr.testing.assert_equal(
        evolve((1 + 2j) * START, NOISE), evolve(START, NOISE) + 2j * evolve(START, None)
    )


def test_datasets_pass_other_variables_through():
    ds = xr.Dataset(
        {"u": START, "note": ("x", [1, 2]), "v": START.expand_dims(z=2)}, attrs={"a": 1}
    )
    run = ds.expand_dims(time=[1.0]).sphere.evolve(
        sx.Heat(), [2, 3], noise=NOISE, seed=5, chunks={"z": 1}
    )
    assert list(run) == ["u", "note", "v"]
    assert run.v.dims == ("time", "z", "l", "m")
    xr.testing.assert_identical(run.note, ds.note)
    assert (run.attrs["a"], run.attrs["seed"], run.u.attrs["seed"]) == (1, 5, 5)


def test_a_wave_starts_at_rest_or_from_either_component():
    field = START.assign_attrs(units="m", long_name="height")
    run = field.sphere.evolve(sx.Wave(1e-6), DAY)
    assert (run.position.units, run.velocity.units) == ("m", "m s-1")
    assert "units" not in field.sphere.evolve(sx.Wave(), 1).velocity.attrs
    pair = xr.Dataset({"velocity": 0 * START, "position": START})
    xr.testing.assert_equal(pair.sphere.evolve(sx.Wave(1e-6), DAY), run)
    pushed = xr.Dataset({"velocity": START}).sphere.evolve(sx.Wave(), 0.5)
    np.testing.assert_allclose(pushed.position[1], START[1] * np.sin(0.5 * 2**0.5) / 2**0.5)


def test_forcing_as_a_map_or_for_each_member():
    sources = sx.gaussian_field(SPECTRUM, 3, samples=[4, 9], seed=2)
    for field in (sources, sources.sphere.to_grid()):
        run = sx.zeros(7).sphere.evolve(sx.Heat(0), 3, noise=sx.Forcing(field, onset=1))
        np.testing.assert_allclose(run, 2 * sources.sphere.pad(7), atol=1e-14)
        assert list(run.sample) == [4, 9]


def test_gaussian_field_on_a_grid_or_a_template():
    grid = sx.Grid.regular(15)
    field = sx.gaussian_field(SPECTRUM, grid=grid, mean=3, seed=1)
    coefficients = sx.gaussian_field(SPECTRUM, grid.lmax, mean=3, seed=1)
    xr.testing.assert_allclose(field.sphere.to_coeffs(), coefficients, atol=1e-13)
    region = field.isel(lat=slice(2, 5), lon=slice(3, 7))
    found = sx.gaussian_field(SPECTRUM, grid.lmax, grid=region, mean=3, seed=1)
    xr.testing.assert_allclose(found, region, atol=1e-11)
    with pytest.raises(ValueError, match="pass lmax="):
        sx.gaussian_field(SPECTRUM, grid=region)


def test_results_save_as_they_are(tmp_path):
    dated = START.sphere.to_grid().assign_coords(time=np.datetime64("2000-01-01"))
    noise = NOISE + sx.Poisson(SPECTRUM, 1e-5, onset=DAY)
    results = [
        dated.sphere.evolve(sx.Wave(1e-5), DAY * np.array([1, 2]), noise=noise, samples=2),
        START.sphere.evolve(
            sx.Heat(), DAY * np.array([1, 2]), method="backward-euler", dt=DAY
        ).rename("c"),
        noise.path(DAY * np.array([1, 2]), 2, dimension=3).rename("L"),
    ]
    for index, result in enumerate(results):
        result.to_netcdf(tmp_path / f"{index}.nc")
        load = xr.load_dataset if isinstance(result, xr.Dataset) else xr.load_dataarray
        xr.testing.assert_identical(load(tmp_path / f"{index}.nc"), result.compute())


@pytest.mark.filterwarnings("ignore:some coefficients of a field are NaN")
def test_nan_is_refused_at_the_call_or_when_lazy_at_compute():
    broken = START.where(START.l != 1)
    with pytest.raises(ValueError, match="3 coefficients that are NaN"):
        broken.sphere.evolve(sx.Heat(), 1)
    lazy = broken.chunk().sphere.evolve(sx.Heat(), 1)
    with pytest.raises(ValueError, match="3 coefficients that are NaN"):
        lazy.compute()


def evolve(start=START, equation=sx.Heat(), times=(1, 2), **options):  # noqa: B008
    return start.sphere.evolve(equation, times, **options)


EULER = {"method": "backward-euler"}
FRACTIONAL = {"equation": sx.FractionalDiffusion(0.5)}


class Misshapen(sx.Equation):
    def drift(self, l, dimension):
        return np.ones((l.size, 2, 2))


class Singular(sx.Equation):
    def drift(self, l, dimension):
        return np.where(l == 3, np.inf, -1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: evolve(equation=sx.Heat), r"write Heat\(...\)"),
        (lambda: evolve(equation="heat"), "must be an Equation"),
        (lambda: evolve(equation=Misshapen()), "Misshapen.drift must have the shape"),
        (lambda: evolve(equation=Singular()), "not finite at l = 3"),
        (lambda: evolve(noise=SPECTRUM), r"such as Wiener\(spectrum\)"),
        (lambda: evolve(noise=sx.Wiener([1, 1, 1])), "l = 3"),
        (lambda: evolve(noise=sx.Wiener(lambda l: 4.5 - l)), "l = 5"),
        (lambda: evolve(method="euler"), "'exact', 'forward-euler', 'backward-euler'"),
        (lambda: evolve(dt=0.1), "dt needs method='forward-euler'"),
        (lambda: evolve(equation=sx.Wave(), **EULER), "Wave offers method='exact'"),
        (lambda: evolve(equation=sx.Schrodinger(), **EULER), "for Heat, Relaxation"),
        (lambda: evolve(noise=sx.NormalInverseGaussian(SPECTRUM)), "needs method='forward-euler'"),
        (lambda: evolve(**FRACTIONAL, **EULER), "with Wiener and Forcing"),
        (lambda: evolve(**FRACTIONAL, noise=sx.Poisson(SPECTRUM)), "with Wiener and Forcing"),
        (lambda: evolve(evolve(**FRACTIONAL)[0], times=3, **FRACTIONAL), "has memory"),
        (lambda: evolve(evolve()), "at one time, but has 2"),
        (lambda: evolve(START.sel(m=0)), "both dims"),
        (lambda: evolve(START.sel(l=slice(0, 3))), "truncate"),
        (lambda: evolve(xr.Dataset({"T": START}), sx.Wave()), "the Dataset has 'T'"),
        (lambda: evolve(xr.Dataset({"T": ("x", [1])})), "none of the variables"),
        (lambda: evolve(START.expand_dims(sample=3), samples=2), "leave samples= out"),
        (lambda: evolve(START.expand_dims(level=0)), "'level' is empty"),
        (lambda: evolve(samples=0), "at least 1"),
        (lambda: evolve(samples=2.5), "integer"),
        (lambda: evolve(samples=[0.5]), "integers"),
        (lambda: evolve(samples=[]), "at least one label"),
        (lambda: evolve(samples=10**30), "members are past the limit"),
        (lambda: evolve(seed=-1), "seed"),
        (lambda: evolve(missing="drop"), "'raise', 'fill'"),
        (lambda: evolve(chunks=4), "chunks must be like"),
        (lambda: evolve(chunks={"samples": 4}), "chunks names 'samples'"),
        (lambda: evolve(chunks={"l": 4}), "a field is made whole"),
        (lambda: evolve(chunks={"time": 0}), "must be positive"),
        (lambda: evolve(samples=10**6, chunks={"sample": 1}), "tasks, past the limit"),
        (lambda: sx.gaussian_field(SPECTRUM), "pass lmax="),
        (lambda: sx.gaussian_field(SPECTRUM, -1), "lmax must be at least 0"),
        (lambda: sx.gaussian_field(SPECTRUM, 10**9), "past the limit"),
        (lambda: sx.gaussian_field([1, -1]), "l = 1"),
        (lambda: sx.gaussian_field([1, 1], 5), "l = 2"),
        (lambda: sx.gaussian_field([1], mean=np.nan), "mean must be finite"),
        (lambda: sx.gaussian_field([1], dtype=int), "'float64' or 'float32'"),
        (lambda: sx.zeros(2000, dimension=4), "GiB for one field"),
        (lambda: sx.zeros(2, dimension=0), "dimension must be at least 1"),
    ],
)
def test_bad_requests_are_refused_at_the_call(call, message, no_compute):
    with no_compute(), pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("start", [START, START.sphere.to_grid()], ids=["coefficients", "map"])
def test_time_and_sample_lead_whatever_the_order_of_the_input(start):
    given = start.expand_dims(sample=2, level=3).transpose(..., "level", "sample")
    expected = ("time", "sample", "level", *start.dims)
    assert given.sphere.evolve(sx.Heat(), [1, 2], noise=NOISE).dims == expected
    assert sx.red_noise(SPECTRUM, 1, [1, 2], initial=given).dims == expected


@pytest.mark.parametrize("lazy", [False, True])
def test_forcing_ignores_later_changes_to_its_field(lazy):
    field = START.chunk() if lazy else START.copy()
    forcing = sx.Forcing(field)
    field[0] = 99.0
    np.testing.assert_array_equal(forcing.path(1, 7), START)


def test_an_equation_of_ones_own_may_have_a_private_memory():
    class Forgetful(sx.Equation):
        _memory = 2.0

        def drift(self, l, dimension):
            return -1 / self._memory

    np.testing.assert_allclose(START.sphere.evolve(Forgetful(), 1), START * np.exp(-0.5))
