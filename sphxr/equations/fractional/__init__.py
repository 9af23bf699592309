"""Time-fractional diffusion: the equation, its covariance and its path sampler."""

from sphxr.equations.fractional.diffusion import FractionalDiffusion, Memory

__all__ = ["FractionalDiffusion", "Memory"]
