"""Observations at points: fitting a model to them, kriging, and conditioning samples."""
