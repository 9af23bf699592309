"""Angular power spectra: models, tables and functions, and what follows from them."""

from sphxr.spectra.base import Spectrum, SpectrumLike, as_spectrum, variances
from sphxr.spectra.joint import JointSpectrum
from sphxr.spectra.models import Matern, PowerLaw, SquaredExponential

__all__ = [
    "JointSpectrum",
    "Matern",
    "PowerLaw",
    "Spectrum",
    "SpectrumLike",
    "SquaredExponential",
    "as_spectrum",
    "variances",
]
