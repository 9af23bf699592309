"""Estimating how levels and variables vary together."""

from __future__ import annotations

from typing import Any

from sphxr.accessor.base import Methods
from sphxr.inference.joint_spectrum import joint_spectrum
from sphxr.spectra import JointSpectrum


class JointFields(Methods):
    """The methods on several fields at once."""

    def joint_spectrum(self, dims: Any = ()) -> JointSpectrum:
        r"""Estimate the covariances between levels and variables, at each degree.

        .. math:: C_l^{ij} = \frac{1}{2l + 1} \sum_m \overline{c^i_{lm}\, c^j_{lm}}

        The bar is the mean over all other dims, such as time. No mean is removed, so subtract a
        climatology first. Lazy data is computed, block by block.

        Parameters
        ----------
        dims : str or sequence of str
            The dims along which fields vary together. The variables of a `Dataset` always do,
            and a surface variable may lack these dims.

        Returns
        -------
        JointSpectrum
            Up to the degree that all variables resolve. Its draws have the data's variables,
            labels and units.

        Examples
        --------
        >>> import xarray as xr, sphxr as sx
        >>> t = sx.gaussian_field([1.0, 1.0], samples=5000, seed=0)
        >>> joint = xr.Dataset({"t": t, "q": -2 * t}).sphere.joint_spectrum()
        >>> joint.matrix.sel(l=1).values.round(1)
        array([[ 1., -2.],
               [-2.,  4.]])
        """
        return joint_spectrum(self._scalars, dims)
