"""Coefficients, grids, the transforms between them, and operators on either."""
