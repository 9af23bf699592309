"""Shallow water against closed forms, conservation laws and published test cases."""

import re

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sphxr as sx

R, OMEGA, G, DAY = 6.37122e6, 7.292e-5, 9.80616, 86400
RK4 = {"method": "exponential-rk4"}
FIELDS = ["vorticity", "divergence", "height"]


def earth(depth, **options):
    return sx.ShallowWater(depth, OMEGA, gravity=G, radius=R, **options)


def angles(rows):
    zero = sx.zeros(0).sphere.to_grid(sx.Grid.gaussian(rows)).compute().drop_attrs(deep=False)
    lat, lon = (zero + np.radians(x.drop_attrs()) for x in (zero.lat, (zero.lon + 180) % 360 - 180))
    return lat, lon


def zonal_flow(speed, rows=16):
    """Return the steady state of Williamson and others (1992), case 2."""
    lat, _ = angles(rows)
    height = -(R * OMEGA * speed + speed**2 / 2) * np.sin(lat) ** 2 / G
    return xr.Dataset({"u": speed * np.cos(lat), "v": 0 * lat, "height": height})


def eddies(lmax, seed=0, **options):
    """Return a state of large scales, with winds of some 10 m/s."""
    spectrum = np.append(0, np.ones(3))
    fields = {
        name: size * sx.gaussian_field(spectrum, seed=seed + i, **options).sphere.pad(lmax)
        for i, (name, size) in enumerate(zip(FIELDS, (4e-6, 1e-6, 50), strict=True))
    }
    return xr.Dataset(fields).drop_attrs().compute()


def test_williamsons_zonal_flow_is_steady_and_is_what_balanced_gives():
    start, layer = zonal_flow(2 * np.pi * R / (12 * DAY)), earth(2.94e4 / G)
    run = start.sphere.evolve(layer, "5D", dt="2h", **RK4).compute()
    assert_allclose(run.height, start.height, rtol=0, atol=1e-8)
    winds = run.sphere.to_winds(radius=R)
    assert_allclose([winds.u, winds.v], [start.u, start.v], rtol=0, atol=1e-10)
    expected = start.height - start.height.sphere.global_mean()
    assert_allclose(layer.balanced(start).height, expected, rtol=0, atol=1e-9)


def test_a_flow_over_a_matching_bottom_and_a_lake_at_rest_are_steady():
    start, (lat, lon) = zonal_flow(20.0), angles(24)
    ridge, hills = 900 * np.sin(3 * lat) ** 2, 900.0 * (np.cos(lat) * np.cos(2 * lon) > 0.5)
    run = start.sphere.evolve(earth(5000, orography=ridge), "1D", dt="2h", **RK4)
    assert_allclose(run.height, start.height, rtol=0, atol=1e-8)
    lake = (0 * start).sphere.evolve(earth(5000, orography=hills), "1D", dt="2h", **RK4)
    assert float(abs(lake.height).max()) == 0


def test_galewskys_jet_after_four_hours_and_six_days():
    lat, lon = angles(128)
    a, b = np.pi / 7, np.pi / 2 - np.pi / 7
    u = 80 * np.exp(1 / ((lat - a) * (lat - b)).clip(max=-1e-9) + 4 / (b - a) ** 2)
    layer = earth(1e4, diffusivity=1e5)
    start = layer.balanced(xr.Dataset({"u": u, "v": 0 * u}))
    start["height"] += 120 * np.cos(lat) * np.exp(-((3 * lon) ** 2) - (15 * (np.pi / 4 - lat)) ** 2)
    run = start.sphere.to_coeffs(85).sphere.evolve(layer, "4h", dt="10min", **RK4)
    maps = run.sphere.to_grid(sx.Grid.gaussian(256)).compute()
    assert_allclose([maps.divergence.min(), maps.divergence.max()], [-2.07e-6, 3.64e-6], rtol=0.01)
    assert_allclose([maps.height.min(), maps.height.max()], [-947.7, 182.2], rtol=0, atol=0.3)
    # The extremes of the vortices need lmax 127, as in the benchmark, but their size does not.
    late = start.sphere.to_coeffs(42).sphere.evolve(layer, "144h", dt="30min", **RK4).vorticity
    assert float(late.sphere.norm()) / np.sqrt(4 * np.pi) == pytest.approx(2.008e-5, rel=0.005)


@settings(max_examples=10)
@given(st.integers(1, 6), st.floats(0.1, 30), st.floats(0.5, 3), st.sampled_from([1, 1.5, 2]))
def test_a_small_gravity_wave_is_exact_in_one_step(l, time, radius, order):
    options = {"gravity": 3, "radius": radius, "diffusivity": 1e-4, "damping": 0.02, "order": order}
    start = sx.zeros(6).compute()
    start.loc[{"l": l, "m": -1}] = 1e-12
    run = start.to_dataset(name="height").sphere.evolve(
        sx.ShallowWater(2, **options), time, dt=time, **RK4
    )
    laplacian = l * (l + 1) / radius**2
    omega, decay = np.sqrt(6 * laplacian), np.exp(-(1e-4 * laplacian**order + 0.02) * time)
    wave = 1e12 * run.sel(l=l, m=-1).compute()
    assert float(wave.height) == pytest.approx(decay * np.cos(omega * time), abs=1e-7)
    assert float(2 * wave.divergence / omega) == pytest.approx(
        decay * np.sin(omega * time), abs=1e-7
    )


def test_mass_energy_and_potential_enstrophy_are_conserved_over_mountains():
    lat, lon = angles(64)
    bottom = 600 * np.cos(lat) ** 2 * np.sin(2 * lon) + 200
    run = eddies(21).sphere.evolve(earth(4000, orography=bottom), ["0h", "12h"], dt="10min", **RK4)
    run = run.compute()
    maps, winds = run.sphere.to_grid(lat), run.sphere.to_winds(lat, radius=R)
    thickness = 4000 + maps.height - bottom
    kinetic = (thickness * (winds.u**2 + winds.v**2) / 2).sphere.global_mean()
    energy = kinetic + (G * maps.height**2 / 2).sphere.global_mean()
    enstrophy = ((maps.vorticity + 2 * OMEGA * np.sin(lat)) ** 2 / thickness).sphere.global_mean()
    assert abs(kinetic[1] / kinetic[0] - 1) > 0.02
    assert run.height[1].sel(l=0, m=0) == run.height[0].sel(l=0, m=0)
    assert float(energy[1] / energy[0]) == pytest.approx(1, abs=1e-6)
    assert float(enstrophy[1] / enstrophy[0]) == pytest.approx(1, abs=1e-8)


def test_a_stiff_layer_moves_as_the_barotropic_equation():
    layer, options = sx.ShallowWater(1e4, OMEGA, gravity=1e3, radius=R), {"dt": "5min", **RK4}
    start = layer.balanced(eddies(10)[["vorticity"]])
    found = start.sphere.evolve(layer, "6h", **options).vorticity
    expected = start.vorticity.sphere.evolve(sx.Barotropic(OMEGA, radius=R), "6h", **options)
    change = np.linalg.norm(expected - start.vorticity)
    assert np.linalg.norm(found.values - expected.values) < 0.03 * change


def test_weak_flows_are_geostrophic_in_both_hemispheres_in_any_form():
    lat, lon = angles(24)
    stream = 1e3 * np.cos(lat) ** 12 * np.sin(lat) ** 2 * np.cos(12 * lon)
    layer, flow = earth(8000), stream.to_dataset(name="streamfunction")
    state = layer.balanced(flow)
    geostrophic = 2 * OMEGA * np.sin(lat) * stream / G
    for half in (lat > 0, lat < 0):
        assert xr.corr(state.height.where(half), geostrophic.where(half)) > 0.98
    assert float(state.height.std() / geostrophic.std()) == pytest.approx(1, abs=0.1)
    assert not state.divergence.any()
    divergent = flow.assign(velocity_potential=stream).sphere.to_winds(radius=R)
    for other in (divergent, state.vorticity, flow.expand_dims(level=5).chunk(level=2)):
        assert abs(layer.balanced(other).height - state.height).max() < 1e-12
    assert_allclose(
        layer.balanced(flow.sphere.to_coeffs()).height.sphere.to_grid(), state.height, atol=1e-12
    )


@pytest.mark.parametrize("name", FIELDS)
def test_noise_on_each_field_has_the_variance_of_the_linear_equations(name):
    layer, time, size = sx.ShallowWater(2, gravity=3), 0.4, 1e-16
    noise = {name: sx.Wiener(size * np.ones(3))}
    run = sx.zeros(2).sphere.evolve(layer, time, noise=noise, dt=0.2, samples=300, seed=0, **RK4)
    run = run.compute()
    # The integrals of cos² and sin² of 6 t, at degree 2.
    own, other = time / 2 + np.array([1, -1]) * np.sin(12 * time) / 24
    expected = {
        "vorticity": [time, 0, 0],
        "divergence": [0, own, other / 9],
        "height": [0, 9 * other, own],
    }[name]
    found = (run.sel(l=2) ** 2).mean().to_dataarray() / size
    assert_allclose(found, expected, rtol=4 * np.sqrt(2 / 1500), atol=1e-9)
    assert not run[FIELDS[:2]].sel(l=0).to_dataarray().any()
    assert run.height.sel(l=0).any() == (name == "height")


def test_a_run_continues_and_resumes_whatever_its_chunks(tmp_path):
    noise = {"vorticity": sx.Wiener(np.full(11, 1e-17)), "height": sx.Wiener(np.full(11, 1e-3))}
    layer, times = earth(4000, orography=100 * angles(8)[0]), ["2h", "4h", "6h"]
    options = {"noise": noise, "seed": 1, "dt": "1h", **RK4}
    lazy = eddies(10).sphere.evolve(layer, times, samples=5, **options)
    run = lazy.compute()
    rest = run.isel(time=0).sphere.evolve(layer, times[1:], **options)
    assert rest.equals(run.isel(time=[1, 2]))
    alone = eddies(10).sphere.evolve(layer, times, samples=[4], chunks={"time": 1}, **options)
    xr.testing.assert_allclose(alone / run.std(), run.sel(sample=[4]) / run.std(), atol=1e-12)
    for _ in range(2):
        lazy.sphere.to_zarr(tmp_path / "run.zarr", mode="resume")
    assert sx.open_zarr(tmp_path / "run.zarr").equals(run)


def test_a_layer_that_runs_dry_names_the_time_and_the_member():
    drain = xr.DataArray([0.0, 0, 0, 0, 0, -1], dims="sample") + 0 * angles(4)[0]
    options = {"noise": {"height": sx.Forcing(drain)}, "dt": 0.25, **RK4}
    run = sx.zeros(3).sphere.evolve(sx.ShallowWater(1.1), 2, **options)
    with pytest.raises(ValueError, match=r"ran dry at the time 1.25, in the member sample=5"):
        run.compute()
    options["method"] = "exponential-euler"  # which never looks at the end of its last step
    with pytest.raises(ValueError, match="ran dry at the time 1.25"):
        sx.zeros(3).sphere.evolve(sx.ShallowWater(1.1), 1.25, **options).compute()


def test_eulers_method_warns_that_it_amplifies_waves():
    with pytest.warns(sx.SphxrWarning, match="amplifies"):
        eddies(5).sphere.evolve(earth(4000), "3D", method="exponential-euler", dt="30min")


@pytest.mark.parametrize(
    "speed, dt, time, cause", [(5, "4h", "4D", "rotation"), (120, "80min", "12D", "winds")]
)
def test_steps_that_amplify_waves_warn_and_name_one_that_does_not(speed, dt, time, cause):
    start = zonal_flow(speed)
    start["height"] += sx.gaussian_field(np.full(16, 1e-8), seed=0).sphere.to_grid().values

    def waves(dt):
        return float(start.sphere.evolve(earth(1e4), time, dt=dt, **RK4).divergence.sphere.norm())

    with pytest.warns(sx.SphxrWarning, match=f"too long for th.* {cause}") as said:
        coarse = waves(dt)
    assert coarse > 5 * waves(re.search(r"dt='(\w+)'", str(said[0].message))[1])


def test_bad_input_is_refused_at_the_call():
    start, lat = zonal_flow(20.0), angles(8)[0]

    def run(state=start, layer=None, **options):
        return state.sphere.evolve(layer or earth(4000), "1h", **({"dt": "1h"} | RK4 | options))

    for error, message, call in [
        (ValueError, "depth", lambda: earth(0)),
        (ValueError, "orography has gaps", lambda: earth(1, orography=lat.where(lat > 0))),
        (ValueError, "thickness", lambda: run(layer=earth(900))),
        (ValueError, "thickness", lambda: run(start[["u", "v"]], earth(900, orography=1e3 * lat))),
        (ValueError, "thickness", lambda: run(sx.zeros(3), earth(900, orography=900.5))),
        (ValueError, "'eta'", lambda: run(start.rename(height="eta"))),
        (ValueError, "has 'u'", lambda: run(start.u)),
        (ValueError, "also the winds", lambda: run(start.assign(vorticity=0 * start.u))),
        (ValueError, "exponential", lambda: run(method="exact", dt=None)),
        (ValueError, "'wind'", lambda: run(noise={"wind": sx.Wiener([1.0])})),
        ((TypeError, ValueError), "noise", lambda: run(noise=sx.Wiener([1.0]))),
        (TypeError, "ShallowWater", lambda: run(layer=earth(4000) + sx.Reaction(np.sin))),
        (TypeError, "must be real", lambda: earth(1).balanced(1j * lat.rename("vorticity"))),
        (ValueError, "no rotational part", lambda: earth(1).balanced(lat.rename("divergence"))),
    ]:
        with pytest.raises(error, match=message):
            call()
    with pytest.warns(sx.SphxrWarning, match="not shallow"):
        run(sx.zeros(3), sx.ShallowWater(4000, OMEGA))
