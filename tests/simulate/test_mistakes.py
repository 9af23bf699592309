"""Valid calls that hardly mean what they say keep their result, and warn."""

import numpy as np
import pytest
import xarray as xr

import sphxr as sx

R = sx.EARTH_RADIUS
GLOBE = sx.zeros(3).sphere.to_grid().compute()
COS = np.cos(np.radians(GLOBE.lat))
FIELD = GLOBE + COS * np.cos(np.radians(GLOBE.lon))
WINDS = xr.Dataset({"u": GLOBE + 20 * COS, "v": GLOBE})
NOISE = sx.Wiener(sx.PowerLaw(3))
STEPS = {"method": "exponential-rk4", "dt": 0.1}


def moments(equation, times, noise=None):
    return sx.moments(equation, times, lmax=3, initial=FIELD, noise=noise)


both = pytest.mark.parametrize("run", [FIELD.sphere.evolve, moments], ids=["evolve", "moments"])


@both
@pytest.mark.parametrize("times", ["2000-01-31", ["2000-01-31"]])
def test_a_lone_date_has_nothing_to_count_from(run, times):
    with pytest.warns(UserWarning, match="no date to start from"):
        run(sx.Heat(0), times)
    run(sx.Heat(0), ["2000-01-01", "2000-01-31"])


def test_a_lone_date_may_be_the_start_on_purpose():
    date = np.datetime64("2000-01-31")
    FIELD.sphere.evolve(sx.Heat(0), date, start=date)
    FIELD.assign_coords(time=date).sphere.evolve(sx.Heat(0), date)
    with pytest.warns(UserWarning, match="no date to start from"):
        NOISE.path(date, lmax=1)


@pytest.mark.parametrize("step", [1.0, "1s"])
def test_times_are_not_steps(step):
    once = FIELD.sphere.evolve(sx.Heat(), step)
    with pytest.warns(UserWarning, match="already at the time 1.0"):
        np.testing.assert_allclose(once.sphere.evolve(sx.Heat(), step), once, atol=1e-14)
    twice = once.sphere.evolve(sx.Heat(), step, start=0)
    np.testing.assert_allclose(twice, once / np.e**2, atol=1e-14)


@both
@pytest.mark.parametrize(
    ("equation", "message"),
    [
        (sx.Heat(1e5), "radius=1"),
        (sx.Heat(GLOBE + 1e5), "radius=1"),
        (sx.Relaxation(5), "timescale=5 is in seconds"),
        (sx.Heat(1e5, radius=R) + sx.Advection(WINDS, radius=6371), "seem to be in m/s"),
        (sx.Heat(0.5, capacity=3e8) + sx.Advection(WINDS, radius=R), "divided by the capacity"),
    ],
)
def test_units_that_do_not_go_together(run, equation, message):
    with pytest.warns(UserWarning, match=message):
        run(equation, "1D")


def test_winds_times_the_capacity_move_a_field_as_winds_do():
    heavy = sx.Heat(0, capacity=1e7) + sx.Advection(1e7 * WINDS, radius=R)
    wanted = GLOBE + COS * np.cos(np.radians(GLOBE.lon) - 20 * 86400 / R)
    np.testing.assert_allclose(FIELD.sphere.evolve(heavy, "1D"), wanted, atol=1e-9)


@both
def test_months_of_a_climatology_are_not_times(run):
    forcing = sx.Forcing(GLOBE + xr.DataArray([1, 2], {"month": [1, 2]}))
    with pytest.warns(UserWarning, match="'month' of the forcing is not taken as time"):
        assert run(sx.Heat(), 1, noise=forcing).sizes["month"] == 2
    FIELD.expand_dims(month=[1, 2]).sphere.evolve(sx.Heat(), 1, noise=forcing)


@pytest.mark.parametrize("field", [FIELD.rename("streamfunction"), FIELD.assign_attrs(units="m/s")])
def test_barotropic_flow_starts_from_vorticity(field):
    with pytest.warns(UserWarning, match="as relative vorticity"):
        field.sphere.evolve(sx.Barotropic(1), 1, **STEPS)
    field.sphere.laplacian().sphere.evolve(sx.Barotropic(1), 1, **STEPS)


def test_euler_steps_amplify_rossby_waves():
    weak, flow = 1e-9 * FIELD, sx.Barotropic(7.292e-5)
    options = {"method": "exponential-euler", "dt": "2h"}
    with pytest.warns(UserWarning, match="amplifies Rossby waves"):
        assert weak.sphere.evolve(flow, "2D", **options).sphere.norm() > 10 * weak.sphere.norm()
    weak.sphere.evolve(flow, "1D", **options)
    weak.sphere.evolve(sx.Heat(0, damping=2e-5) + flow, "20D", **options)


def test_studies_warn_as_runs_do():
    heat, options = sx.Heat(1e5), {"method": "backward-euler", "lmax": 3}
    with pytest.warns(UserWarning, match="radius=1"):
        sx.convergence.in_degree(heat, "1D", [2, 4], noise=NOISE)
    with pytest.warns(UserWarning, match="radius=1"):
        sx.convergence.in_time(heat, "1D", ["6h"], noise=NOISE, **options)


def test_a_wave_needs_its_velocity_to_continue():
    wave = FIELD.sphere.evolve(sx.Wave(), 1)
    with pytest.warns(UserWarning, match="only part of an earlier run"):
        wave.position.sphere.evolve(sx.Wave(), 2)
    wave.position.drop_vars("noise_step").sphere.evolve(sx.Wave(), 2)


def test_a_width_in_radians_leaves_nearly_nothing():
    with pytest.warns(UserWarning, match="width is in degrees"):
        FIELD.sphere.evolve(sx.Heat(), 1, noise=sx.Impulses(5, width=0.1))


@both
@pytest.mark.parametrize(
    ("equation", "noise", "name"),
    [
        (sx.Heat(COS), None, "diffusivity"),
        (sx.Heat(), NOISE.scaled(COS), "the noise's scale"),
        (sx.Heat(), sx.Forcing(COS * xr.DataArray([0, 1], {"time": [0, 1]})), "the forcing"),
        (sx.Heat(), sx.Forcing(xr.DataArray([0, 1], {"time": [0, 1]})), "the forcing"),
    ],
)
def test_a_profile_is_refused_by_name(run, equation, noise, name):
    with pytest.raises(ValueError, match=f"{name} has the dims .* xr.zeros_like"):
        run(equation, 1, noise=noise)


def test_undecoded_times_of_a_forcing():
    hours = xr.Variable("time", [0, 48], {"units": "hours since 2000-01-01"})
    ramp = sx.Forcing(GLOBE + xr.DataArray([0, 2], {"time": hours}))
    found = GLOBE.sphere.evolve(sx.Heat(0), ["2000-01-01", "2000-01-02"], noise=ramp)
    np.testing.assert_allclose(found[-1], 86400 / 2)
    days = xr.DataArray([0, 2], dims="time", attrs={"units": "days since 2000-01-01"})
    with pytest.warns(UserWarning, match="are in 'hours since 2000-01-01', but are read as 'days"):
        GLOBE.sphere.evolve(sx.Heat(0), days, noise=ramp)


class Tracers(sx.Equation):
    components = ("a", "b")

    def drift(self, l, dimension):
        return np.zeros((len(l), 2, 2))


@pytest.mark.parametrize("term", [sx.Advection(WINDS / 20), sx.Barotropic()])
@pytest.mark.parametrize("equation", [Tracers(), sx.Schrodinger(), sx.Wave()])
def test_transport_needs_one_real_field(equation, term):
    with pytest.warns(sx.SphxrWarning, match="no transport here"):
        FIELD.sphere.evolve(equation + term, 1, **STEPS)


def test_a_reaction_that_lands_in_another_component():
    class Stated(Tracers):
        def noise_input(self, l, dimension):
            return [0, 1]

    with pytest.warns(sx.SphxrWarning, match="gets 'a', but is added to the equation of 'b'"):
        run = FIELD.sphere.evolve(Tracers() + sx.Reaction(np.negative), 1, **STEPS)
    np.testing.assert_allclose(run.b, -FIELD, atol=1e-12)
    for equation in Stated(), sx.Wave(), sx.Schrodinger():
        FIELD.sphere.evolve(equation + sx.Reaction(np.negative), 1, **STEPS)
