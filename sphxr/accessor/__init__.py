"""The `.sphere` accessor: one-line methods with their docstrings, a file for each group."""

import xarray as xr

from sphxr.accessor.evolution import Evolution
from sphxr.accessor.inference import Inference
from sphxr.accessor.interop import Interop
from sphxr.accessor.joint import JointFields
from sphxr.accessor.operators import Operators
from sphxr.accessor.plots import Plots
from sphxr.accessor.results import Results
from sphxr.accessor.stations import Stations
from sphxr.accessor.storage import Storage
from sphxr.accessor.transforms import Transforms
from sphxr.accessor.winds import Winds


@xr.register_dataset_accessor("sphere")
@xr.register_dataarray_accessor("sphere")
class SphereAccessor(
    Evolution,
    Transforms,
    Operators,
    Winds,
    JointFields,
    Inference,
    Stations,
    Results,
    Storage,
    Plots,
    Interop,
):
    """The methods under `.sphere`, on a DataArray or a Dataset.

    They take coefficients or fields alike. Variables of a Dataset without spherical dims
    pass through.
    """
