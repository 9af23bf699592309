"""The `.sphere` accessor: one-line methods with their docstrings, a file for each subject."""

import xarray as xr

from sphxr.accessor.evolution import EvolutionMethods
from sphxr.accessor.inference import InferenceMethods
from sphxr.accessor.operators import OperatorMethods
from sphxr.accessor.plots import PlotMethods
from sphxr.accessor.results import ResultMethods


@xr.register_dataset_accessor("sphere")
@xr.register_dataarray_accessor("sphere")
class SphereAccessor(
    EvolutionMethods, OperatorMethods, InferenceMethods, ResultMethods, PlotMethods
):
    """The methods under `.sphere`, on a DataArray or a Dataset.

    They take coefficients or fields alike. Variables of a Dataset without spherical dims
    pass through.
    """
