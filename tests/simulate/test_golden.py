"""A seed's values are permanent. These numbers must never be regenerated."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import sphxr as sx

SPECTRUM = sx.PowerLaw(2)
OPTIONS = {"samples": [0, 2**40], "seed": 2**62 + 12345}
EULER = {"method": "backward-euler", "dt": 0.07}
WIENER = sx.Wiener(SPECTRUM)


def evolve(equation, noise=WIENER, start=None, **options):
    start = sx.zeros(30) if start is None else start
    return start.sphere.evolve(equation, [0, 0.2, 0.5], noise=noise, **OPTIONS, **options)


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
}


def fingerprint(result):
    """Return two sums with irregular weights, which any changed value would move."""
    result = result.to_dataarray() if isinstance(result, xr.Dataset) else result
    values = np.ascontiguousarray(result.values).view(np.float64).ravel()
    index = np.arange(values.size)
    return [values @ np.cos(index), values @ np.sin(index**1.5)]


@pytest.mark.parametrize("name", RECIPES)
def test_values_have_not_changed(name):
    np.testing.assert_allclose(fingerprint(RECIPES[name]()), GOLDEN[name], rtol=0, atol=1e-9)
