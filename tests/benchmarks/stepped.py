"""Exponential methods beside their peers: python tests/benchmarks/stepped.py [--dedalus PYTHON]

Allen-Cahn is a stochastic ensemble on every core, against a loop of SHTns and NumPy on the same
grid. The barotropic equation runs on one core, against Dedalus if PYTHON has it.
"""

import argparse
import os
import subprocess
import time
from functools import cache, partial
from pathlib import Path

import dask
import numpy as np

import sphxr as sx

LMAX, MEMBERS, STEPS, DT, DIFFUSIVITY = 127, 16, 100, 0.02, 1e-3
FLOW_STEPS = 288  # two days, so that the set-up counts little, as that of Dedalus does not at all


def reaction(u):
    return u - u * u * u


def sphxr_allen_cahn():
    equation, noise = sx.Heat(DIFFUSIVITY) + sx.Reaction(reaction), sx.Wiener(sx.PowerLaw(3))
    options = {"method": "exponential-euler", "dt": DT, "samples": MEMBERS, "seed": 0}
    run = sx.zeros(LMAX).sphere.evolve(equation, STEPS * DT, noise=noise, **options)
    return (run.values**2).sum(axis=(1, 2)).mean()


def sphxr_pair():
    pair = sx.System(u=sx.Heat(DIFFUSIVITY), v=sx.Heat(2 * DIFFUSIVITY))
    pair += sx.Reaction(lambda u, v: (reaction(u) - v, u - v))
    noise = dict.fromkeys("uv", sx.Wiener(sx.PowerLaw(3)))
    options = {"method": "exponential-euler", "dt": DT, "samples": MEMBERS, "seed": 0}
    return sx.zeros(LMAX).sphere.evolve(pair, STEPS * DT, noise=noise, **options).compute()


@cache
def _shtns_plan():
    import shtns

    plan = shtns.sht(LMAX, LMAX, 1, shtns.sht_orthonormal, 0)  # OpenMP on every core
    plan.set_grid(2 * LMAX + 2, 4 * LMAX + 4, shtns.sht_gauss | shtns.SHT_PHI_CONTIGUOUS)
    return plan


def shtns_allen_cahn():
    from scipy.special import exprel

    plan, generator = _shtns_plan(), np.random.Generator(np.random.SFC64(0))
    z, copies = -DIFFUSIVITY * plan.l * (plan.l + 1.0) * DT, np.where(plan.m, 2, 1)
    decay, gain = np.exp(z), DT * exprel(z)
    scale = np.sqrt(DT * exprel(2 * z) / (plan.l + 1.0) ** 3 / copies)
    values, change, total = np.empty(plan.spat_shape), np.empty(plan.nlm, complex), 0.0
    for _ in range(MEMBERS):
        state = np.zeros(plan.nlm, complex)
        for _ in range(STEPS):
            plan.SH_to_spat(state, values)
            plan.spat_to_SH(reaction(values), change)
            noise = generator.standard_normal(2 * plan.nlm).view(complex)
            noise.imag[: LMAX + 1] = 0
            state = decay * state + gain * change + scale * noise
        total += copies @ np.abs(state) ** 2
    return total / MEMBERS


def sphxr_barotropic(members):
    radius = sx.EARTH_RADIUS
    flow = sx.Heat(1e15, order=2, radius=radius) + sx.Barotropic(7.292e-5, radius=radius)
    start = 1e-5 * sx.gaussian_field(sx.PowerLaw(2), lmax=LMAX, samples=members, seed=0)
    run = start.sphere.evolve(
        flow, f"{10 * FLOW_STEPS // members}min", method="exponential-rk4", dt="10min"
    )
    with dask.config.set(scheduler="synchronous", num_workers=1):
        return (run.values**2).sum()


def medians(*functions, repeats=5):
    """Return each function's median time and result. They take turns, after a first call each."""
    results, times = [function() for function in functions], []
    for function in functions * repeats:
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return np.median(np.reshape(times, (repeats, -1)), axis=0), results


def dedalus_step(python):
    script = Path(__file__).with_name("stepped_dedalus.py")
    alone = os.environ | {"OMP_NUM_THREADS": "1", "NUMEXPR_MAX_THREADS": "1"}
    return float(subprocess.check_output([python, script], env=alone).split()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dedalus", metavar="PYTHON", help="an interpreter that has Dedalus 3")
    python = parser.parse_args().dedalus
    times, squares = medians(sphxr_allen_cahn, shtns_allen_cahn)
    np.testing.assert_allclose(*squares, rtol=0.1)  # of 16 members, with other random numbers
    ours, theirs = 1e3 * times / (MEMBERS * STEPS)
    print(f"Allen-Cahn, a member's step: sphxr {ours:.2f} ms, SHTns {theirs:.2f} ms")
    print(f"  {theirs / ours:.2f} times as fast")
    (one, two), _ = medians(sphxr_allen_cahn, sphxr_pair)
    print(f"FitzHugh-Nagumo, with a noise for each field, takes {two / one:.2f} times as long")
    times, _ = medians(*(partial(sphxr_barotropic, members) for members in (1, 4)))
    theirs = python and dedalus_step(python)
    for members, step in zip((1, 4), times / FLOW_STEPS, strict=True):
        print(f"Barotropic, a step of 1 in {members} members: {1e3 * step:.2f} ms")
        if theirs:
            print(f"  Dedalus {1e3 * theirs:.0f} ms; {theirs / step:.1f} times as fast")


if __name__ == "__main__":
    main()
