"""Shallow water beside a loop of SHTns with classical Runge-Kutta, on Galewsky's jet.

`ensemble` times eight members at one step for both. `accuracy` runs one member for 144 hours,
checks the published values, and gives the time of each at several steps, with its error.
"""

import time
from functools import cache, partial

import numpy as np
import racing
import xarray as xr

import sphxr as sx

R, OMEGA, G, DEPTH, NU = 6.37122e6, 7.292e-5, 9.80616, 1e4, 1e5
LAYER = sx.ShallowWater(DEPTH, OMEGA, gravity=G, radius=R, diffusivity=NU)


def jet(lmax):
    """Return the start of Galewsky, Scott and Polvani (2004), as coefficients."""
    zero = sx.zeros(0).sphere.to_grid(sx.Grid.gaussian(2 * lmax + 2)).compute()
    lat, lon = np.radians(zero.lat), np.radians((zero.lon + 180) % 360 - 180)
    a, b = np.pi / 7, np.pi / 2 - np.pi / 7
    u = 80 * np.exp(1 / ((lat - a) * (lat - b)).clip(max=-1e-9) + 4 / (b - a) ** 2)
    state = LAYER.balanced(xr.Dataset({"u": zero + u, "v": zero}).drop_attrs())
    state["height"] += 120 * np.cos(lat) * np.exp(-((3 * lon) ** 2) - (15 * (np.pi / 4 - lat)) ** 2)
    return state.sphere.to_coeffs(lmax)


def grid(lmax):
    return sx.Grid.gaussian(3 * (lmax + 1) // 2)


def ours(start, members, dt, steps):
    """Return the last vorticity of each member, on the grid from north to south."""
    options = {"method": "exponential-rk4", "dt": dt, "samples": members}
    run = start.sphere.evolve(LAYER, dt * steps, **options).vorticity
    return run.sphere.to_grid(grid(start.sphere.lmax)).sortby("lat", ascending=False).values


@cache
def _plan(lmax):
    import shtns

    plan = shtns.sht(lmax, lmax, 1, shtns.sht_orthonormal, 0)  # OpenMP on every core
    rows = 3 * (lmax + 1) // 2
    plan.set_grid(rows, 2 * rows, shtns.sht_gauss | shtns.SHT_PHI_CONTIGUOUS)
    return plan


def theirs(start, members, dt, steps):
    """Return the same as `ours`. All work arrays are made once."""
    plan = _plan(start.sphere.lmax)
    minus_laplacian = plan.l * (plan.l + 1.0) / R**2
    inverse = np.append(0, 1 / (R * minus_laplacian[1:]))
    f = 2 * OMEGA * plan.cos_theta[:, None]
    south, east, q, h, x, y = np.empty((6, *plan.spat_shape))
    s, t = np.empty((2, plan.nlm), complex)

    def rates(state):
        vorticity, divergence, height = state
        result = -NU * minus_laplacian * state
        plan.SHsphtor_to_spat(-inverse * divergence, inverse * vorticity, south, east)
        plan.SH_to_spat(vorticity, q)
        plan.SH_to_spat(height, h)
        np.add(q, f, out=q)
        plan.spat_to_SHsphtor(np.multiply(q, south, out=x), np.multiply(q, east, out=y), s, t)
        result[0] += R * minus_laplacian * s
        result[1] += R * minus_laplacian * t
        plan.spat_to_SHsphtor(np.multiply(h, south, out=x), np.multiply(h, east, out=y), s, t)
        result[2] += R * minus_laplacian * s - DEPTH * divergence
        plan.spat_to_SH(np.add(np.square(south, out=x), np.square(east, out=y), out=x), s)
        result[1] += minus_laplacian * (s / 2 + G * height)
        return result

    maps = start.sphere.to_grid(grid(start.sphere.lmax)).sortby("lat", ascending=False)
    first = np.array([plan.analys(maps[name].values) for name in LAYER.components])
    last = []
    for _ in range(members):
        state = first
        for _ in range(steps):
            a = rates(state)
            b = rates(state + dt / 2 * a)
            c = rates(state + dt / 2 * b)
            state = state + dt / 6 * (a + 2 * (b + c) + rates(state + dt * c))
        last.append(plan.synth(state[0]))
    return np.array(last)


def ensemble(quick, rounds):
    lmax, members, dt, steps = (31, 8, 300, 2) if quick else (127, 8, 300, 48)
    start = jet(lmax)
    expected = ours(start, 1, dt, steps)[0]

    def check(name, found):
        assert np.abs(found - expected).max() < 1e-4 * np.abs(expected).max()

    runs = {"sphxr": ours, "SHTns": theirs}
    contenders = {name: partial(run, start, members, dt, steps) for name, run in runs.items()}
    title = f"A step of one of {members} members at lmax {lmax}"
    racing.race(title, contenders, check, members * steps, rounds)


def accuracy(quick, rounds):
    lmax, seconds = (31, 3600) if quick else (127, 144 * 3600)
    start = jet(lmax)
    reference = ours(start, 1, 150, seconds // 150)[0]
    weights = np.polynomial.legendre.leggauss(len(reference))[1] / 2

    def rms(field):
        return np.sqrt(weights @ (field**2).mean(axis=1))

    found = reference.min(), reference.max(), rms(reference)
    print("\nLeast, greatest and rms vorticity: {:.3e} {:.3e} {:.4e}".format(*found))
    if not quick:
        np.testing.assert_allclose(found, [-7.32e-5, 9.29e-5, 2.008e-5], rtol=5e-3)
    # Gravity waves make the classical method unstable past about 360 s.
    runs = [("sphxr", ours, dt) for dt in (300, 450, 600)]
    for name, run, dt in runs + [("SHTns", theirs, 300)] * racing.HAS_SHTNS:
        run(start, 1, dt, 1)
        began = time.perf_counter()
        error = rms(run(start, 1, dt, seconds // dt)[0] - reference) / rms(reference)
        print(f"  {name}, dt {dt:4} s: {time.perf_counter() - began:5.1f} s, error {error:.1e}")


if __name__ == "__main__":
    racing.main(__doc__, {"ensemble": ensemble, "accuracy": accuracy})
