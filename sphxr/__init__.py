"""Random fields and stochastic PDEs on the sphere, for xarray.

The public interface is the names in `__all__` and the `.sphere` accessor, which importing
this package adds to every DataArray and Dataset. The subpackages are private.
"""

from sphxr import accessor, convergence  # noqa: F401
from sphxr.core.checks import SphxrWarning
from sphxr.core.sphere import EARTH_RADIUS
from sphxr.core.version import __version__
from sphxr.equations import (
    Advection,
    Barotropic,
    Coupling,
    Equation,
    Heat,
    Reaction,
    Relaxation,
    Schrodinger,
    ShallowWater,
    System,
    Wave,
)
from sphxr.equations.fractional import FractionalDiffusion
from sphxr.formats.coefficient_files import read_coeffs
from sphxr.formats.neighbours import from_healpy, from_pyshtools
from sphxr.formats.spectrum_tables import read_spectrum
from sphxr.grids.grid import Grid
from sphxr.inference.emulator import Emulator
from sphxr.inference.process import Process
from sphxr.noise import Forcing, Impulses, NormalInverseGaussian, Poisson, Wiener
from sphxr.simulate.fields import gaussian_field, zeros
from sphxr.simulate.lognormal import lognormal_field
from sphxr.simulate.red_noise import red_noise
from sphxr.spectra import JointSpectrum, Matern, PowerLaw, Spectrum, SquaredExponential
from sphxr.store import open_zarr
from sphxr.theory.moments import moments

__all__ = [
    "EARTH_RADIUS",
    "Advection",
    "Barotropic",
    "Coupling",
    "Emulator",
    "Equation",
    "Forcing",
    "FractionalDiffusion",
    "Grid",
    "Heat",
    "Impulses",
    "JointSpectrum",
    "Matern",
    "NormalInverseGaussian",
    "Poisson",
    "PowerLaw",
    "Process",
    "Reaction",
    "Relaxation",
    "Schrodinger",
    "ShallowWater",
    "Spectrum",
    "SphxrWarning",
    "SquaredExponential",
    "System",
    "Wave",
    "Wiener",
    "__version__",
    "convergence",
    "from_healpy",
    "from_pyshtools",
    "gaussian_field",
    "lognormal_field",
    "moments",
    "open_zarr",
    "read_coeffs",
    "read_spectrum",
    "red_noise",
    "zeros",
]
