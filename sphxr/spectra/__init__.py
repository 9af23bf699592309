"""Angular power spectra: models, tables and functions, and what follows from them."""

from sphxr.spectra.base import Spectrum
from sphxr.spectra.given import as_spectrum, variances
from sphxr.spectra.models import Matern, PowerLaw, SquaredExponential

__all__ = ["Matern", "PowerLaw", "Spectrum", "SquaredExponential", "as_spectrum", "variances"]
