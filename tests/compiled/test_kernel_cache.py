"""The disk cache of kernels, on a package of two files that is imported afresh each time."""

import errno
import importlib
import sys
from pathlib import Path

import numba
import pytest

from sphxr.compiled import jit

KERNEL = """
from sphxr.compiled.jit import kernel
from toy.helper import STEP

@kernel
def advance(x):
    return x + STEP
"""


@pytest.fixture
def toy(tmp_path, monkeypatch):
    package = tmp_path / "site" / "toy"
    package.mkdir(parents=True)
    (package / "kernels.py").write_text(KERNEL)
    (package / "helper.py").write_text("STEP = 1")
    monkeypatch.syspath_prepend(package.parent)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", None)
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    return package


def session(x=10):
    """Return the kernel's value, and whether it came from the cache."""
    jit._sources.cache_clear()
    try:
        advance = importlib.import_module("toy.kernels").advance
        return advance(x), bool(advance.stats.cache_hits)
    finally:
        for name in ("toy", "toy.kernels", "toy.helper"):
            sys.modules.pop(name, None)


def test_each_signature_is_compiled_once(toy):
    found = [session(), session(0.5), session(), session(0.5)]
    assert found == [(11, False), (1.5, False), (11, True), (1.5, True)]


def test_a_change_in_an_imported_file_is_seen(toy):
    session()
    (toy / "helper.py").write_text("STEP = 2")
    assert [session(), session()] == [(12, False), (12, True)]
    assert len(list(toy.glob("__pycache__/*"))) == 1


def test_a_full_disk_neither_fails_nor_revives_old_code(toy, monkeypatch):
    def full(path, data):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    session()
    (toy / "kernels.py").write_text(KERNEL.replace("x + STEP", "x - STEP"))
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", full)
        assert session() == (9, False)
    assert len(list(toy.glob("__pycache__/*"))) == 1
    assert [session(), session()] == [(9, False), (9, True)]


def test_a_damaged_entry_is_replaced(toy):
    session()
    (entry,) = toy.glob("__pycache__/*")
    entry.write_bytes(entry.read_bytes()[:-100])
    assert [session(), session()] == [(11, False), (11, True)]


def test_an_install_that_cannot_be_written_uses_the_home_folder(toy):
    # Permissions do not stop root, but a file in the place of the folder does.
    (toy / "__pycache__").touch()
    assert [session(), session()] == [(11, False), (11, True)]


def test_kernels_run_with_nowhere_to_write(toy, tmp_path):
    (toy / "__pycache__").touch()
    (tmp_path / "home").touch()
    assert [session(), session()] == [(11, False), (11, False)]


@pytest.mark.parametrize("broken", ["absent", "__init__", "load"])
def test_the_stock_cache_serves_when_ours_no_longer_fits_numba(toy, monkeypatch, broken):
    if broken == "absent":
        monkeypatch.setattr(jit, "_Entries", None)
    else:
        monkeypatch.setattr(jit._Entries, broken, lambda self: None)
    assert [session(), session()] == [(11, False), (11, True)]
    assert list(toy.glob("__pycache__/*.nbi"))
