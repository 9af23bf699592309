"""Inference."""

from sphxr.accessor.base import Methods


class Inference(Methods):
    pass
