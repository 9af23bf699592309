"""Conversions to neighbouring libraries."""

from __future__ import annotations

from typing import Any

from sphxr.accessor.base import Methods
from sphxr.formats import healpy, pyshtools


class Interop(Methods):
    """Methods that hand data to pyshtools and healpy."""

    def to_pyshtools(self, *, normalization: str = "ortho", csphase: int = 1) -> Any:
        """Convert one field or its coefficients for pyshtools, computing them if lazy.

        Parameters
        ----------
        normalization : {"ortho", "4pi", "schmidt", "unnorm"}
            The normalisation of the returned coefficients.
        csphase : {1, -1}
            -1 includes the Condon-Shortley phase.

        Returns
        -------
        SHCoeffs or SHGrid
            The same function, real or complex; for a Dataset, a dict of them by name. A field
            on one of pyshtools' Driscoll-Healy grids keeps its values. Any other global field
            goes onto the Gauss-Legendre grid, of 2·nlat - 1 longitudes, that resolves it.

        Examples
        --------
        >>> import sphxr as sx
        >>> coeffs = sx.gaussian_field(sx.PowerLaw(3), lmax=15, seed=1)
        >>> coeffs.sphere.to_pyshtools(normalization="4pi").coeffs.shape
        (2, 16, 16)
        >>> coeffs.sphere.to_grid().sphere.to_pyshtools().data.shape
        (16, 31)
        """
        return pyshtools.to_pyshtools(self._obj, normalization, csphase)

    def to_healpy(self) -> Any:
        """Convert real fields or their coefficients for healpy, computing them if lazy.

        Returns
        -------
        ndarray
            Complex a_lm for coefficients. For a field, a map in ring order, with UNSEEN for
            NaN; one on another global grid is evaluated at the lowest power of two for which
            2·nside reaches its degree. Other dims come first, and a Dataset gives a dict.

        Examples
        --------
        >>> import sphxr as sx
        >>> coeffs = sx.gaussian_field(sx.PowerLaw(3), lmax=15, seed=1)
        >>> coeffs.sphere.to_healpy().shape
        (136,)
        >>> coeffs.sphere.to_grid(sx.Grid.healpix(8)).sphere.to_healpy().shape
        (768,)
        """
        return healpy.to_healpy(self._obj)
