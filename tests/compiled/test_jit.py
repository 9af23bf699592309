"""What users see of compiling: a message the first time, and nothing when it is turned off."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import sphxr as sx


def tour():
    """Return results that pass through each module of kernels."""
    spectrum, times = sx.PowerLaw(3), [0.1, 0.3]
    start = sx.gaussian_field(spectrum, 5, samples=2, seed=1)
    wiener, heavy = sx.Wiener(spectrum), sx.NormalInverseGaussian(spectrum, shape=3)
    draws = [
        start,
        start.sphere.evolve(sx.Wave(), times, noise=wiener + sx.Poisson(spectrum, rate=4), seed=2),
        start.sphere.evolve(sx.Heat(), times, noise=heavy, method="backward-euler", dt=0.1, seed=2),
    ]
    one = sx.zeros(63).copy(data=np.ones((64, 127))).expand_dims(sample=4)
    stations = start[0].sphere.at(lat=[0, 30, -50], lon=[0, 100, 200]).compute()
    others = [
        start.sphere.evolve(sx.Heat(), times, noise=sx.Impulses(rate=9, width=40), seed=2),
        start.sphere.evolve(sx.FractionalDiffusion(0.5), times, noise=wiener, seed=2),
        one.sphere.to_grid().sphere.to_coeffs(),
        start.sphere.condition(stations, spectrum, error=0.1, seed=3),
        sx.gaussian_field(spectrum, 3, dimension=3, seed=1).sphere.at(points=np.eye(4)),
    ]
    return [[result.compute() for result in results] for results in (draws, others)]


def run(script, **environment):
    arguments = [sys.executable, "-W", "error", "-c", script]
    finished = subprocess.run(arguments, env=os.environ | environment, capture_output=True)
    assert finished.returncode == 0, finished.stderr.decode()
    return finished


def test_without_the_compiler_draws_keep_their_bits_and_the_rest_its_values():
    script = f"import pickle, runpy, sys; tour = runpy.run_path({__file__!r})['tour']; "
    finished = run(script + "sys.stdout.buffer.write(pickle.dumps(tour()))", NUMBA_DISABLE_JIT="1")
    assert finished.stderr == b""
    (draws, others), expected = pickle.loads(finished.stdout), tour()
    for found, wanted in zip(draws, expected[0], strict=True):
        xr.testing.assert_equal(found, wanted)
    for found, wanted in zip(others, expected[1], strict=True):
        xr.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-11)


@pytest.mark.slow
def test_compiling_is_announced_once_and_loading_is_not(tmp_path):
    (tmp_path / "toy.py").write_text(
        "from sphxr.compiled.jit import kernel\n@kernel\ndef twice(x):\n    return 2 * x\n"
    )
    script = (
        f"import sys; sys.path.append({str(tmp_path)!r}); import toy; toy.twice(1); toy.twice(0.5)"
    )
    settings = {"NUMBA_BOUNDSCHECK": "0", "NUMBA_DISABLE_JIT": "0"}
    assert run(script, **settings).stderr.count(b"sphxr is compiling its kernels") == 1
    assert run(script, **settings).stderr == b""
