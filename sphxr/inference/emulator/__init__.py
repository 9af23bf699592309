"""Emulators: x(t) = forced response + spread · z(t), in which z has unit variance.

`record` reads the data, `forced` fits the response and the spread, and `anomalies` fits z.
What they find is one Dataset, which an `Emulator` saves, and simulates through `draws`.
"""

from sphxr.inference.emulator.model import Emulator

__all__ = ["Emulator"]
