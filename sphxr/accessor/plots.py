"""Plots."""

from sphxr.accessor.base import Methods


class Plots(Methods):
    pass
