"""The package as it is imported and installed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import sphxr as sx


def python(script, **options):
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, **options
    )
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


def test_importing_and_planning_a_run_load_no_heavy_library():
    script = """
import sys, sphxr as sx
sx.zeros(3).sphere.evolve(sx.Heat(), 1, noise=sx.Wiener(sx.PowerLaw(3)))
print(sorted({"pyshtools", "numba", "cartopy", "matplotlib"} & set(sys.modules)))
"""
    assert python(script) == "[]"


def test_kernels_are_cached_for_an_install_that_cannot_be_written(tmp_path):
    package = tmp_path / "site" / "sphxr"
    shutil.copytree(Path(sx.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # Permissions do not stop root, but a file in the place of the folder does.
    (package / "random" / "__pycache__").touch()
    blocked = tmp_path / "blocked"
    blocked.touch()
    script = """
import sphxr as sx
from sphxr.random.kernels import normal_rows
sx.gaussian_field([1]).values
print(sum(normal_rows.stats.cache_hits.values()))
"""
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA_")}

    def hits(home):
        folders = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(home))
        return python(script, cwd=package.parent, env=inherited | folders)

    assert [hits(tmp_path / "home"), hits(tmp_path / "home"), hits(blocked)] == ["0", "1", "0"]
