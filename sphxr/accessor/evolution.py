"""Evolution."""

from sphxr.accessor.base import Methods


class Evolution(Methods):
    pass
