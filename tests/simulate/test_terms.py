"""Reaction, Advection and Barotropic against closed forms and independent solutions."""

import numpy as np
import pytest
import xarray as xr
from geography_support import EULER, RK4, angles, continents, field, solid_body
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.special import ellipj

import sphxr as sx

R, OMEGA = sx.EARTH_RADIUS, 7.292e-5


def tendency(term, start, h=1.0):
    """One Euler step of a term alone is u + h N(u)."""
    return (start.sphere.evolve(term, h, method=EULER, dt=h).drop_vars("time") - start) / h


def constant(value, lmax=2):
    return (0 * angles(lmax + 1)[0] + value).sphere.to_coeffs()


class TestReaction:
    @pytest.mark.parametrize("method, order", [(EULER, 1), (RK4, 4)])
    def test_allen_cahn_from_a_constant(self, method, order):
        # Half of the cubic's slope is put into the linear part, so that both parts count.
        equation = sx.Heat(damping=0.5) + sx.Reaction(lambda u: 1.5 * u - u**3)
        right = 0.3 / np.sqrt(0.09 + 0.91 * np.exp(-2))
        runs = (constant(0.3).sphere.evolve(equation, 1, method=method, dt=h) for h in (0.04, 0.02))
        coarse, fine = (abs(float(run.sphere.global_mean()) - right) for run in runs)
        assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)

    @settings(max_examples=6)
    @given(st.integers(0, 9), st.integers(0, 99))
    def test_cubes_do_not_alias(self, lmax, seed):
        start = sx.gaussian_field(sx.PowerLaw(0), lmax=lmax, seed=seed).compute()
        fine = start.sphere.to_grid(sx.Grid.gaussian(3 * lmax + 2))
        found = tendency(sx.Reaction(lambda u: u**3), start)
        np.testing.assert_allclose(found, (fine**3).sphere.to_coeffs(lmax), atol=1e-10)

    def test_wave_with_a_reaction_is_the_duffing_oscillator(self):
        equation = sx.Wave() + sx.Reaction(lambda u: -u - 2 * u**3)
        run = constant(1.0).sphere.evolve(equation, 2, method=RK4, dt=0.02).sphere.global_mean()
        sn, cn, dn, _ = ellipj(np.sqrt(3) * 2, 1 / 3)
        np.testing.assert_allclose(
            [run.position, run.velocity], [cn, -(3**0.5) * sn * dn], atol=1e-6
        )

    def test_a_linear_reaction_shifts_every_frequency_of_a_wave(self):
        start, equation = field(5), sx.Wave(2) + sx.Reaction(lambda u: -3 * u)
        run = start.sphere.evolve(equation, 1, method=RK4, dt=0.01)
        right = start * np.cos(np.sqrt(4 * start.l * (start.l + 1) + 3))
        np.testing.assert_allclose(run.position, right, atol=1e-7)

    def test_cubic_schrodinger_turns_a_constant(self):
        equation = sx.Schrodinger() + sx.Reaction(lambda u: abs(u) ** 2 * u)
        run = (constant(1.5) * 1j).sphere.evolve(equation, 1, method=RK4, dt=0.01)
        assert complex(run.sphere.global_mean()) == pytest.approx(1.5j * np.exp(-2.25j), rel=1e-6)

    def test_terms_are_divided_by_the_capacity(self):
        equation = sx.Heat(1, 2, capacity=4) + sx.Reaction(lambda u, a: a, 6)
        run = constant(0.0).sphere.evolve(equation, 1, method=EULER, dt=0.3)
        assert float(run.sphere.global_mean()) == pytest.approx(-3 * np.expm1(-0.5))

    def test_a_smooth_map_is_interpolated_to_rounding(self):
        start, rate = field(6), field(4, seed=1)
        given = rate.sphere.to_grid(sx.Grid.regular(10)).sortby("lat", ascending=False).T
        grid = sx.Grid.gaussian(16)
        right = (start.sphere.to_grid(grid) * rate.sphere.to_grid(grid)).sphere.to_coeffs(6)
        for form in given, rate:
            found = tendency(sx.Reaction(np.multiply, form), start)
            np.testing.assert_allclose(found, right, atol=1e-13)

    @pytest.mark.parametrize("land", [continents(24), angles(24)[0] > np.radians(30)])
    def test_a_mask_stays_a_mask(self, land):
        term = sx.Reaction(lambda u, land: np.where(land, 1.0, 0.0), land)
        share = float(tendency(term, sx.zeros(23)).sphere.global_mean())
        assert share == pytest.approx(float(land.sphere.global_mean()), abs=0.02)


class TestAdvection:
    def test_solid_body_winds_rotate_the_field(self):
        start, winds = field(7), solid_body(tilt=0.7) * 3
        run = start.sphere.evolve(sx.Advection(winds, radius=6), 2, method=RK4, dt=0.01)
        right = start.sphere.rotate(0, -np.degrees(0.7), 0).sphere.rotate(np.degrees(1), 0, 0)
        np.testing.assert_allclose(run, right.sphere.rotate(0, np.degrees(0.7), 0), atol=2e-8)

    def test_winds_are_linear_between_their_times(self):
        hours = np.datetime64("2000-01-01") + np.array([-2, 1, 2, 5], "m8[h]")
        speeds = xr.DataArray([0.0, 3.0, -1.0, 2.0], {"time": hours}) * 1e-4 * R
        winds = (solid_body() * speeds).chunk(time=3)
        start = field(5).assign_coords(time=np.datetime64("2000-01-01"))
        options = {"method": RK4, "dt": "2min", "chunks": {"time": 1}}
        run = start.sphere.evolve(sx.Advection(winds, radius=R), ["90min", "3h"], **options)
        for found, turned in zip(run, 0.36 * np.array([2.5 + 1, 2.5 + 1 - 0.5]), strict=True):
            right = start.sphere.rotate(np.degrees(turned), 0, 0)
            np.testing.assert_allclose(found, right, atol=1e-6)

    def test_each_member_may_have_its_own_winds(self):
        speeds = xr.DataArray([1.0, -0.5], {"sample": [3, 4]})
        own = (solid_body() * speeds).expand_dims(time=[7])
        equation = sx.Advection(own) + sx.Advection(solid_body())
        run = field(3).sphere.evolve(equation, 0.5, method=RK4, dt=0.02)
        for member, turned in (3, 1.0), (4, 0.25):
            right = field(3).sphere.rotate(np.degrees(turned), 0, 0)
            np.testing.assert_allclose(run.sel(sample=member), right, atol=1e-6)

    def test_a_deforming_flow_matches_trajectories_halfway(self):
        def velocity(t, x):
            """Shear about the x axis and a sink at the pole, which reverse at t = 1."""
            shear = x[0] * np.array([0 * x[0], -x[2], x[1]])
            return (1 - t) * (
                shear + 0.3 * (np.array([0 * x[0], 0 * x[0], 1 + 0 * x[0]]) - x[2] * x)
            )

        lat, lon = angles(8)
        x = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        east = np.array([-np.sin(lon), np.cos(lon), 0 * lon])
        north = np.cross(x, east, axis=0)
        winds = xr.Dataset(
            {
                name: (("time", *lat.dims), [(velocity(t, x) * axis).sum(0) for t in (0, 2)])
                for name, axis in (("u", east), ("v", north))
            },
            {"time": [0, 2], **lat.coords},
        )
        start = field(3)
        run = start.sphere.evolve(sx.Advection(winds), 1, lmax=15, method=RK4, dt=0.05)
        ends = x[:, ::2, ::3].reshape(3, -1)
        back = solve_ivp(
            lambda t, y: velocity(t, y.reshape(3, -1)).ravel(),
            (1, 0),
            ends.ravel(),
            rtol=1e-10,
            atol=1e-12,
        )
        origins = back.y[:, -1].reshape(3, -1)
        right = start.sphere.at(points=(origins / np.linalg.norm(origins, axis=0)).T)
        assert abs(right - start.sphere.at(points=ends.T)).max() > 0.03
        np.testing.assert_allclose(run.sphere.at(points=ends.T), right, atol=1e-6)

    def test_a_complex_field_is_carried_part_by_part(self):
        start, flow = field(3) + 1j * field(3, seed=1), sx.Advection(solid_body())
        run = start.sphere.evolve(flow, 0.5, method=RK4, dt=0.02)
        np.testing.assert_allclose(run, start.sphere.rotate(np.degrees(0.5), 0, 0), atol=1e-6)


class TestBarotropic:
    def test_rossby_haurwitz_wave_moves_east_unchanged(self):
        def vorticity(shift):
            lat, lon = angles(8)
            wave = np.cos(lat) ** 4 * np.sin(lat) * np.cos(4 * (lon - np.radians(shift)))
            return (R**2 * 7.848e-6 * (wave - np.sin(lat))).sphere.laplacian(radius=R)

        flow = sx.Barotropic(OMEGA, radius=R)
        run = vorticity(0).sphere.evolve(flow, "5D", method=RK4, dt="30min")
        speed = np.degrees(28 * 7.848e-6 - 2 * OMEGA) / 30 * 86_400
        assert round(speed, 5) == 12.19504
        right = vorticity(5 * speed)
        assert float((run - right).sphere.norm() / right.sphere.norm()) < 4.5e-7

    def test_energy_and_enstrophy_are_constant_to_the_error_in_time(self):
        start = 3 * sx.gaussian_field(sx.PowerLaw(1), lmax=10, seed=0).compute()
        start = start.where(start.l > 0, 0)

        def losses(dt):
            run = start.sphere.evolve(sx.Barotropic(1), [0, 1], method=RK4, dt=dt).compute()
            assert (run[1] - run[0]).sphere.norm() > 0.5 * start.sphere.norm()
            squares = (run**2).sum("m")[:, 1:]
            sums = squares.sum("l"), (squares / (squares.l * (squares.l + 1))).sum("l")
            return np.array([abs(total[1] / total[0] - 1) for total in sums])

        coarse, fine = losses(0.02), losses(0.01)
        assert (fine < 1e-6).all() and (fine < coarse / 14).all()

    def test_stirring_sets_the_mean_energy_whatever_the_nonlinear_term_does(self):
        l, rate, members = np.arange(6), 2.0, 300
        stirring = np.where(l >= 3, 400.0, 0.0)
        options = {"noise": sx.Wiener(stirring), "samples": members, "seed": 0}
        equation = sx.Heat(0, rate) + sx.Barotropic(1)
        run = sx.zeros(5).sphere.evolve(equation, 2, method=RK4, dt=0.05, **options).compute()
        squares = (run**2).sum("m")[:, 1:]
        assert squares.sel(l=2).mean() > 5  # only the nonlinear term brings anything there
        energy = (squares / (squares.l * (squares.l + 1))).sum("l") / (8 * np.pi)
        right = sum((2 * n + 1) * stirring[n] / (16 * np.pi * rate * n * (n + 1)) for n in l[1:])
        assert abs(energy.mean() - right) < 4 * energy.std() / members**0.5 < 0.1 * right
