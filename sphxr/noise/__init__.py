"""The noises: a file for each, with its increments."""

from sphxr.noise.base import Noise
from sphxr.noise.forcing import Forcing
from sphxr.noise.impulses import Impulses
from sphxr.noise.normal_inverse_gaussian import NormalInverseGaussian
from sphxr.noise.poisson import Poisson
from sphxr.noise.wiener import Wiener

__all__ = ["Forcing", "Impulses", "Noise", "NormalInverseGaussian", "Poisson", "Wiener"]
