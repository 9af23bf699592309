"""Time-fractional diffusion: the equation, its covariance and its path sampler."""

from sphxr.equations.fractional.diffusion import FractionalDiffusion, has_memory
from sphxr.equations.fractional.memory import Memory

__all__ = ["FractionalDiffusion", "Memory", "has_memory"]
