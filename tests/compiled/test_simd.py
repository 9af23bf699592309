"""The vector kernels at the widths that other processors take."""

import os
import subprocess
import sys

import pytest

from sphxr.compiled.simd import LANES

# Only the choice of width is deceived: LLVM splits any vector into this processor's registers.
SCRIPT = """
import sys
from unittest import mock

import numba
import numpy as np

numba.njit(lambda: 0)()  # so that numba itself has seen the real processor
with mock.patch("numba.core.codegen.get_host_cpu_features", return_value=sys.argv[1]):
    from sphxr.compiled.simd import LANES
from sphxr.core.layout import Layout
from sphxr.grids.grid import Grid, labelled_mesh
from sphxr.transforms.engines import ducc
from sphxr.transforms.engines.batched import rings

layout, mesh = Layout(42), labelled_mesh(Grid.regular(4)).mesh
modes = np.random.default_rng(0).normal(size=(11, layout.size))
expected = ducc.synthesise(modes, layout, mesh, 1)
maps, back = rings.synthesise(modes, layout, mesh, 1), rings.analyse(expected, layout, mesh, 1)
print(LANES, abs(maps - expected).max() / abs(expected).max(), abs(back - modes).max())
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("features", "lanes"),
    [case for case in [("+neon", 4), ("+avx2", 8), ("+avx2,+avx512f", 16)] if case[1] != LANES],
)
def test_other_widths_agree_with_ducc(features, lanes, tmp_path):
    settings = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
    settings["NUMBA_CACHE_DIR"] = str(tmp_path)
    output = subprocess.check_output([sys.executable, "-c", SCRIPT, features], env=settings)
    width, synthesis, analysis = map(float, output.split())
    assert width == lanes
    assert synthesis < 1e-13
    assert analysis < 1e-12
