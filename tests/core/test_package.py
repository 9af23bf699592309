"""The package as it is imported."""

import subprocess
import sys


def test_importing_and_planning_a_run_load_no_heavy_library():
    script = """
import sys, sphxr as sx
sx.zeros(3).sphere.evolve(sx.Heat(), 1, noise=sx.Wiener(sx.PowerLaw(3)))
print(sorted({"pyshtools", "numba", "cartopy", "matplotlib"} & set(sys.modules)))
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.strip() == "[]", result.stderr
