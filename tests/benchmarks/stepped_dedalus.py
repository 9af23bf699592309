"""Print the seconds that Dedalus takes for a four-stage step of the barotropic equation.

stepped.py runs this with the Python of an environment that has Dedalus 3, on one core. The
problem is that of `sphxr_barotropic` there, in Earth radii and days.
"""

import logging
import time

import dedalus.public as d3
import numpy as np

LMAX, STEPS, DT = 127, 20, 1 / 144
ROTATION, VISCOSITY = 7.292e-5 * 86400, 1e15 * 86400 / 6.371e6**4

logging.disable(logging.INFO)
coords = d3.S2Coordinates("phi", "theta")
cores = d3.Distributor(coords, dtype=np.float64)
basis = d3.SphereBasis(coords, (2 * LMAX + 2, LMAX + 1), radius=1, dealias=3 / 2, dtype=np.float64)
psi, coriolis, gauge = cores.Field(bases=basis), cores.Field(bases=basis), cores.Field()
coriolis["g"] = 2 * ROTATION * np.cos(cores.local_grids(basis)[1])
psi.fill_random("g", seed=0, distribution="normal", scale=1e-4)

vorticity, winds = d3.lap(psi), d3.skew(d3.grad(psi))
friction = VISCOSITY * d3.lap(d3.lap(vorticity))
problem = d3.IVP([psi, gauge])
problem.add_equation((d3.dt(vorticity) + friction + gauge, -winds @ d3.grad(vorticity + coriolis)))
problem.add_equation((d3.ave(psi), 0))
solver, times = problem.build_solver(d3.RK443), []
for _ in range(STEPS):
    began = time.perf_counter()
    solver.step(DT)
    times.append(time.perf_counter() - began)
assert np.isfinite(psi["g"]).all()
print(np.median(times))
