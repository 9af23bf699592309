"""Transforms."""

from sphxr.accessor.base import Methods


class Transforms(Methods):
    pass
