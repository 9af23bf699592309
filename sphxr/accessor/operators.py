"""Operators."""

from sphxr.accessor.base import Methods


class Operators(Methods):
    pass
