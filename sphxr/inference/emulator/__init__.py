"""Emulators: x(t) = forced response + spread · z(t), in which z has unit variance.

`record` and `predictors` read the data, `forced` fits the response and the spread, and `anomalies`
and `dynamic` fit z. What they find is one Dataset, which an `Emulator` saves. `systems` draws z and
follows observed maps, which `history` turns into starts and forecasts. `covariance` serves kriging.
"""

from sphxr.inference.emulator.model import Emulator

__all__ = ["Emulator"]
