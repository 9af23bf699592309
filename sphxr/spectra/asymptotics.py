"""What other layers ask about the far end of a spectrum, without adding to its public names."""

from __future__ import annotations

from sphxr.spectra.base import Spectrum


def last_degree(spectrum: Spectrum) -> int | None:
    """Return the last degree of a table, or None for a series without end."""
    return spectrum._lmax


def decay(spectrum: Spectrum, dimension: int = 2) -> float:
    """Return α in A_l ~ l^-α: inf if it falls faster than any power."""
    return spectrum._decay(dimension)


def smooth_from(spectrum: Spectrum) -> int:
    """Return the degree from which A_l may be summed as a smooth function of l."""
    return spectrum._split
