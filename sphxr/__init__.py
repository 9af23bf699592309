"""Random fields and stochastic PDEs on the sphere, for xarray."""

import importlib

from sphxr import accessor  # noqa: F401
from sphxr.simulate import paths  # noqa: F401
from sphxr.core.sphere import EARTH_RADIUS  # noqa: F401
from sphxr.core.version import __version__  # noqa: F401

_WHERE = {
    "spectra": "Spectrum PowerLaw Matern SquaredExponential",
    "harmonics.grid": "Grid",
    "equations": "Equation Heat Relaxation Wave Schrodinger",
    "equations.fractional": "FractionalDiffusion",
    "noise": "Wiener Poisson NormalInverseGaussian Impulses Forcing",
    "simulate.fields": "zeros gaussian_field",
    "simulate.lognormal": "lognormal_field",
    "simulate.red_noise": "red_noise",
    "io.zarr": "open_zarr",
    "io.spectrum_tables": "read_spectrum",
    "io.coefficient_files": "read_coeffs",
    "io.pyshtools": "from_pyshtools",
    "io.healpy": "from_healpy",
    "theory.moments": "moments",
    "inference.emulator": "Emulator",
}


def __getattr__(name):
    if name == "convergence":
        return importlib.import_module("sphxr.convergence")
    for module, names in _WHERE.items():
        if name in names.split():
            return getattr(importlib.import_module(f"sphxr.{module}"), name)
    raise AttributeError(name)
