"""A seed's values are permanent. These numbers must never be regenerated."""

import numpy as np
import pytest
import xarray as xr
from geography_support import angles, continents, field, solid_body
from joint_support import matrices, on_levels, weather
from scipy import stats

import sphxr as sx

SPECTRUM = sx.PowerLaw(2)
OPTIONS = {"samples": [0, 2**40], "seed": 2**62 + 12345}
EULER = {"method": "backward-euler", "dt": 0.07}
WIENER = sx.Wiener(SPECTRUM)
FIRST = {"method": "exponential-euler", "dt": 0.07}
FOURTH = {"method": "exponential-rk4", "dt": 0.07}
CUBIC = sx.Heat(0.01) + sx.Reaction(lambda u: u - u * u * u)
JUMPS = sx.Poisson(SPECTRUM, 5, jumps=stats.norm(1), compensated=True) + sx.Impulses(9, 20)


def evolve(equation, noise=WIENER, start=None, **options):
    start = sx.zeros(30) if start is None else start
    return start.sphere.evolve(equation, [0, 0.2, 0.5], noise=noise, **OPTIONS, **options)


def small(equation, noise=WIENER, lmax=7, **options):
    return evolve(equation, noise, field(lmax), **options)


def smooth():
    lat, lon = angles(8)
    return 1.5 + np.cos(lat) * np.sin(lon)


def earth(damping=0.5):
    return sx.Heat(0.01 * smooth(), damping, radius=2, capacity=1 + 2.0 * continents(12))


def changing(fields):
    return fields * xr.DataArray([1, -1, 0.5], {"time": [0, 0.33, 1]})


def fractional(count):
    times, noise = np.arange(1, count + 1) ** 1.5 / 50, WIENER + sx.Forcing(field(5, 1))
    return field(7).sphere.evolve(sx.FractionalDiffusion(0.6), times, noise=noise, **OPTIONS)


class OneComponent(sx.Equation):
    components = ("x",)

    def drift(self, l, dimension):
        return -l[:, None, None]


RECIPES = {
    "field": lambda: sx.gaussian_field(SPECTRUM, 30, **OPTIONS),
    "matern": lambda: sx.gaussian_field(sx.Matern(1.5, 0.3), 30, **OPTIONS),
    "circle": lambda: sx.gaussian_field(SPECTRUM, 30, dimension=1, **OPTIONS),
    "three-sphere": lambda: sx.gaussian_field(SPECTRUM, 6, dimension=3, **OPTIONS),
    "red noise": lambda: sx.red_noise(SPECTRUM, 0.3, [0, 0.2], 30, **OPTIONS),
    "heat": lambda: evolve(sx.Heat()),
    "dataset": lambda: evolve(sx.Heat(), start=xr.Dataset({"T": sx.zeros(3).expand_dims(z=2)})),
    "second term": lambda: evolve(sx.Heat(), WIENER + sx.Wiener(SPECTRUM, onset=0.1)),
    "wave": lambda: evolve(sx.Wave()),
    "damped wave": lambda: evolve(sx.Wave(damping=4)),
    "schrodinger": lambda: evolve(sx.Schrodinger()),
    "euler": lambda: evolve(sx.Heat(), **EULER),
    "inverse gaussian": lambda: evolve(sx.Heat(), sx.NormalInverseGaussian(SPECTRUM), **EULER),
    "poisson": lambda: evolve(sx.Heat(), sx.Poisson(SPECTRUM, 5, jumps=stats.norm())),
    "shared": lambda: evolve(sx.Heat(), sx.Poisson(SPECTRUM, 5, shared=True), **EULER),
    "impulses": lambda: evolve(sx.Wave(), sx.Impulses(9, 10)),
    "first order": lambda: small(CUBIC, **FIRST),
    "fourth order": lambda: small(CUBIC, **FOURTH),
    "many substeps": lambda: small(CUBIC, lmax=3, method="exponential-rk4", dt=0.005),
    "stepped onset": lambda: small(CUBIC, sx.Wiener(SPECTRUM, onset=0.11), **FOURTH),
    "stepped jumps": lambda: small(CUBIC, JUMPS, **FOURTH),
    "stepped inverse gaussian": lambda: small(CUBIC, sx.NormalInverseGaussian(SPECTRUM), **FIRST),
    "stepped wave": lambda: small(sx.Wave(damping=1) + sx.Reaction(np.sin), **FOURTH),
    "stepped schrodinger": lambda: small(sx.Schrodinger() + sx.Reaction(np.abs), **FIRST),
    "stepped path": lambda: small(
        CUBIC, WIENER.path(np.arange(11) / 20, 7, **OPTIONS), method="exponential-euler"
    ),
    "stepped forcing": lambda: small(CUBIC, sx.Forcing(changing(field(5)), onset=0.1), **FOURTH),
    "barotropic": lambda: small(sx.Heat(0.01) + sx.Barotropic(1), **FOURTH),
    "changing winds": lambda: small(sx.Advection(changing(solid_body(tilt=1))), **FOURTH),
    "scaled by a map": lambda: small(sx.Heat(0.1), WIENER.scaled(continents(12))),
    "scaled by a map, stepped": lambda: small(CUBIC, WIENER.scaled(smooth()), **FOURTH),
    "scaled jumps": lambda: small(sx.Wave(), JUMPS.scaled(smooth()), **FIRST),
    "scaled by a function": lambda: small(CUBIC, WIENER.scaled(np.cos), **FIRST),
    "scaled by both": lambda: small(CUBIC, WIENER.scaled(np.cos).scaled(smooth()), **FOURTH),
    "maps": lambda: small(earth(), WIENER + sx.Forcing(changing(field(5)))),
    "maps and winds": lambda: small(earth() + sx.Advection(solid_body(tilt=1))),
    "wave and a map": lambda: small(sx.Wave(), WIENER.scaled(smooth())),
    "maps, first order": lambda: small(earth(), WIENER + JUMPS, **FIRST),
    "maps, fourth order": lambda: small(earth() + sx.Reaction(np.sin), **FOURTH),
    "maps, undamped": lambda: small(earth(0), method="exponential-euler", dt=0.05),
    "one component": lambda: small(OneComponent(), WIENER.scaled(smooth()), **FIRST),
    "maps and a function": lambda: small(earth(), WIENER.scaled(np.cos), **FIRST),
    "maps past lmax 63": lambda: small(earth(), lmax=64, method="exponential-euler", dt=0.15),
    "graded": lambda: small(sx.Heat(1, 1e-9, capacity=smooth())),
    "graded, first order": lambda: small(sx.Heat(1, 1e-9, capacity=smooth()), **FIRST),
    "graded, fourth order": lambda: small(sx.Heat(1, 1e-9, capacity=smooth()), **FOURTH),
    "joint": lambda: small(sx.Heat(), sx.Wiener(on_levels(matrices(7)))),
    "joint, stepped": lambda: small(CUBIC, sx.Wiener(on_levels(matrices(7))), **FOURTH),
    "joint variables": lambda: (
        small(sx.Heat(), sx.Wiener(weather().sphere.joint_spectrum("level")), 4).t
    ),
    "joint red noise": lambda: (
        sx.red_noise(weather().sphere.joint_spectrum("level"), 0.3, [0, 0.2], **OPTIONS).t
    ),
    "fractional, 20 steps": lambda: fractional(20),
    "fractional, 21 steps": lambda: fractional(21),
}

GOLDEN = {
    "field": [-5.077193313932, 0.3282039539584],
    "matern": [-5.491138042342, -2.555860195317],
    "circle": [0.4044244982005, -0.8203202340208],
    "three-sphere": [1.09997070573, -2.993857067283],
    "red noise": [0.4493890607272, 4.891382431933],
    "heat": [-1.388662707688, -1.36066427396],
    "dataset": [1.329740682996, -0.3339727120453],
    "second term": [-3.038810871181, -1.38775475577],
    "wave": [-3.483938427634, -0.1170700930566],
    "damped wave": [-1.470817436854, -0.3483142460229],
    "schrodinger": [0.5266774534757, -2.5260647314],
    "euler": [-0.8013809553769, -1.026569298715],
    "inverse gaussian": [1.789974473363, 1.20089033046],
    "poisson": [0.6360629954504, 0.485105670394],
    "shared": [-7.830197234538, -4.186242487322],
    "impulses": [-1.444372485189, -0.9303709173608],
    "first order": [-2.285593437353, -1.395148089557],
    "fourth order": [-2.326206682968, -2.712140051897],
    "many substeps": [0.213084738221, 0.8305943355316],
    "stepped onset": [-2.388114769106, -1.449716255291],
    "stepped jumps": [-17.77585757723, -1.926006060689],
    "stepped inverse gaussian": [1.172073963638, -0.7546574024812],
    "stepped wave": [-2.472997871016, 1.295657618329],
    "stepped schrodinger": [-4.269038048273, 0.464280111215],
    "stepped path": [-3.786874285797, -3.012425994369],
    "stepped forcing": [-1.208379411108, -0.3242660593572],
    "barotropic": [-2.439341151375, -1.615757005515],
    "changing winds": [-2.359054149915, -2.092081357876],
    "scaled by a map": [-0.874182688138, -0.1379197535136],
    "scaled by a map, stepped": [-2.712934717965, -3.987790597418],
    "scaled jumps": [-3.648288693818, 2.197798975492],
    "scaled by a function": [-2.211115171093, -1.36015266349],
    "scaled by both": [-2.387297930822, -4.284387324754],
    "maps": [0.1739120132292, -1.176499283859],
    "maps and winds": [-0.3667035082057, -0.459764084639],
    "wave and a map": [-3.582466346221, 0.8651758734228],
    "maps, first order": [-9.254581445958, -0.4755700327623],
    "maps, fourth order": [-1.726521231748, -1.782832483777],
    "maps, undamped": [-1.89312634926, -0.7545948775178],
    "one component": [-2.276494562525, 0.002942139064083],
    "maps and a function": [-1.906393428905, 0.3376578590643],
    "maps past lmax 63": [0.5731905676564, -3.799844212857],
    "graded": [-0.7027714166773, 0.532283405878],
    "graded, first order": [-1.643602391832, 0.7890391862335],
    "graded, fourth order": [-1.269087402847, -0.1841711531758],
    "joint": [2.638866358878, 1.253246573654],
    "joint, stepped": [7.401977900489, 2.417259121778],
    "joint variables": [-9.425540860265, 8.045623545211],
    "joint red noise": [-29.88785367672, -16.54473305815],
    "fractional, 20 steps": [-0.1938565963368, -10.51396146532],
    "fractional, 21 steps": [5.217528439608, -7.886716315686],
}


def fingerprint(result):
    """Return two sums with irregular weights, which any changed value would move."""
    result = result.to_dataarray() if isinstance(result, xr.Dataset) else result
    values = np.ascontiguousarray(result.values).view(np.float64).ravel()
    index = np.arange(values.size)
    return [values @ np.cos(index), values @ np.sin(index**1.5)]


@pytest.mark.filterwarnings("ignore:.*of the variance:UserWarning")  # some steps are long
@pytest.mark.parametrize("name", RECIPES)
def test_values_have_not_changed(name):
    # The conventions promise less for paths with memory.
    tolerance = 1e-5 if name.startswith("fractional") else 1e-9
    np.testing.assert_allclose(fingerprint(RECIPES[name]()), GOLDEN[name], rtol=0, atol=tolerance)
