"""The equations: a file for each, with its propagator and step covariance per degree."""

from sphxr.equations.base import Equation
from sphxr.equations.heat import Heat
from sphxr.equations.relaxation import Relaxation
from sphxr.equations.schrodinger import Schrodinger
from sphxr.equations.wave import Wave

__all__ = ["Equation", "Heat", "Relaxation", "Schrodinger", "Wave"]
