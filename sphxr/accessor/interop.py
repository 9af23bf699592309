"""Interop."""

from sphxr.accessor.base import Methods


class Interop(Methods):
    pass
