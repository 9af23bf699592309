"""The benchmarks' jobs as competent users write them with other tools, and with sphxr.

In the heat ensemble, every contender starts from zero, adds Wiener noise with
A_l = (l + 1)^-3, steps exactly to even times up to 1, and returns values of shape
(time, member, ...).
"""

from functools import cache

import numpy as np
import xarray as xr

import sphxr as sx


def step(lmax, h):
    """Return each degree's decay and added variance over a time h."""
    l = np.arange(lmax + 1.0)
    rate = l * (l + 1)
    variance = np.concatenate([[h], -np.expm1(-2 * rate[1:] * h) / (2 * rate[1:])])
    return np.exp(-rate * h), variance / (l + 1) ** 3


def loaded(result):
    return result.sphere.compute(progress=False).values


def sphxr_maps(lmax, members, times, dtype="float64"):
    axis, noise = np.arange(1, times + 1) / times, sx.Wiener(sx.PowerLaw(3))
    start = sx.zeros(lmax, dtype=dtype)
    return start.sphere.evolve(
        sx.Heat(), axis, noise=noise, samples=members, seed=0
    ).sphere.to_grid()


def pyshtools_maps(lmax, members, times):
    import pyshtools  # expand() runs ducc0 on every core

    decay, variance = step(lmax, 1 / times)
    variance /= 4 * np.pi  # from_random takes power per area, whatever the normalisation
    nodes = pyshtools.expand.SHGLQ(lmax)[0]
    out = np.empty((times, members, lmax + 1, 2 * lmax + 1))
    for member in range(members):
        state = pyshtools.SHCoeffs.from_zeros(lmax, normalization="ortho")
        for time in range(times):
            noise = pyshtools.SHCoeffs.from_random(
                variance, normalization="ortho", power_unit="per_lm"
            )
            state.coeffs *= decay[:, None]
            state.coeffs += noise.coeffs
            out[time, member] = state.expand(grid="GLQ", zeros=nodes, extend=False).data
    return out


def healpy_maps(lmax, members, times):
    import healpy

    decay, variance = step(lmax, 1 / times)
    decay = decay[healpy.Alm.getlm(lmax)[0]]
    nside = round((lmax + 1) / 6**0.5)  # about as many pixels as the Gaussian grid
    out = np.empty((times, members, 12 * nside**2))
    for member in range(members):
        state = 0
        for time in range(times):
            state = decay * state + healpy.synalm(variance, lmax)
            out[time, member] = healpy.alm2map(state, nside, lmax)
    return out


@cache
def _shtns_plan(lmax, rows):
    import shtns

    plan = shtns.sht(lmax, lmax, 1, shtns.sht_orthonormal, 0)  # OpenMP on every core
    plan.set_grid(rows, 2 * rows, shtns.sht_gauss | shtns.SHT_PHI_CONTIGUOUS)
    return plan


def shtns_maps(lmax, members, times):
    plan, generator = _shtns_plan(lmax, lmax + 1), np.random.Generator(np.random.SFC64(0))
    decay, variance = step(lmax, 1 / times)
    decay, scale = decay[plan.l], np.sqrt(variance[plan.l] / np.where(plan.m, 2, 1))
    out = np.empty((times, members, *plan.spat_shape))
    for member in range(members):
        state = np.zeros(plan.nlm, complex)
        for time in range(times):
            noise = generator.standard_normal(2 * plan.nlm).view(complex)
            noise *= scale
            state *= decay
            state += noise
            plan.SH_to_spat(state, out[time, member])
    return out


def shtns_fields(lmax, members):
    """Return independent fields with A_l = (l + 1)^-3."""
    plan, generator = _shtns_plan(lmax, lmax + 1), np.random.Generator(np.random.SFC64(0))
    scale = np.sqrt((plan.l + 1.0) ** -3 / np.where(plan.m, 2, 1))
    out = np.empty((members, *plan.spat_shape))
    for field in out:
        alm = generator.standard_normal(2 * plan.nlm).view(complex)
        alm *= scale
        plan.SH_to_spat(alm, field)
    return out


def shtns_spectra(maps, lmax):
    plan = _shtns_plan(lmax, lmax + 1)
    alm, degrees = np.empty(plan.nlm, complex), plan.l.astype(np.intp)
    out = np.empty((len(maps), lmax + 1))
    for index, field in enumerate(maps):
        plan.spat_to_SH(field, alm)
        squares = alm.real**2 + alm.imag**2
        out[index] = 2 * np.bincount(degrees, squares) - squares[: lmax + 1]
    return out / (2 * np.arange(lmax + 1) + 1)


def healpy_spectra(maps, lmax):
    import healpy

    return np.array([healpy.anafast(field, lmax=lmax) for field in maps])


def shtns_round_trips(lmax, rows, members, steps):
    """Return how far the coefficients have moved."""
    plan = _shtns_plan(lmax, rows)
    start = np.random.default_rng(0).normal(size=(members, plan.nlm))
    states, field = start.astype(complex), np.empty(plan.spat_shape)
    for _ in range(steps):
        for state in states:
            plan.SH_to_spat(state, field)
            plan.spat_to_SH(field, state)
    return states - start


def to_zarr(maps, store):
    """Write without compression, which is faster than Zarr's default for these maps."""
    dataset = xr.Dataset({"field": (("time", "sample", "lat", "lon"), maps)})
    encoding = {"field": {"compressors": None, "chunks": (1, *maps.shape[1:])}}
    dataset.to_zarr(store, encoding=encoding, consolidated=False)


def sphxr_euler(lmax, members, substeps):
    options = {"method": "backward-euler", "dt": 1 / substeps, "samples": members, "seed": 0}
    return sx.zeros(lmax).sphere.evolve(sx.Heat(), 1, noise=sx.Wiener(sx.PowerLaw(3)), **options)


def numpy_euler(lmax, members, substeps):
    """Return packed coefficients, from one thread per core."""
    from concurrent.futures import ThreadPoolExecutor

    from dask.system import CPU_COUNT

    l = np.repeat(np.arange(lmax + 1.0), 2 * np.arange(lmax + 1) + 1)
    factor, scale = 1 / (1 + l * (l + 1) / substeps), np.sqrt((l + 1) ** -3 / substeps)

    def one(member):
        generator = np.random.Generator(np.random.SFC64(member))
        state, noise = np.zeros(l.size), np.empty(l.size)
        for _ in range(substeps):
            generator.standard_normal(out=noise)
            noise *= scale
            state += noise
            state *= factor
        return state

    with ThreadPoolExecutor(CPU_COUNT) as pool:
        return np.array(list(pool.map(one, range(members))))
