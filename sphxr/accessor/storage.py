"""Storage."""

from sphxr.accessor.base import Methods


class Storage(Methods):
    pass
