"""The equations: a file for each, and for each term that can be added to them."""

from sphxr.equations.advection import Advection
from sphxr.equations.barotropic import Barotropic
from sphxr.equations.base import Equation
from sphxr.equations.heat import Heat
from sphxr.equations.reaction import Reaction
from sphxr.equations.relaxation import Relaxation
from sphxr.equations.schrodinger import Schrodinger
from sphxr.equations.shallow_water import ShallowWater
from sphxr.equations.system import Coupling, System
from sphxr.equations.wave import Wave

__all__ = [
    "Advection",
    "Barotropic",
    "Coupling",
    "Equation",
    "Heat",
    "Reaction",
    "Relaxation",
    "Schrodinger",
    "ShallowWater",
    "System",
    "Wave",
]
