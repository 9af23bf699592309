"""The notebooks are stored without outputs. Building the manual runs them."""

import hashlib
import json
import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
NOTEBOOKS = sorted(EXAMPLES.glob("*.ipynb"))
every_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


@pytest.fixture
def sample_data():
    return runpy.run_path(str(EXAMPLES / "sample_data.py"))


@every_notebook
def test_is_stored_without_outputs(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert code
    assert not any(cell["outputs"] or cell["execution_count"] for cell in code)


def test_the_gallery_lists_every_notebook():
    gallery = (EXAMPLES.parent / "docs" / "gallery.md").read_text(encoding="utf-8")
    assert NOTEBOOKS
    assert [path.name for path in NOTEBOOKS if path.name not in gallery] == []


def test_the_hashes_are_those_of_the_files(sample_data, data):
    for name, (_, digest) in sample_data["FILES"].items():
        assert hashlib.sha256(sample_data["fetch"](name).read_bytes()).hexdigest() == digest


def test_a_file_missing_from_the_folder_is_named(sample_data, tmp_path, monkeypatch):
    monkeypatch.setenv("SPHXR_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match="T2m.nc is missing.*unset SPHXR_DATA"):
        sample_data["fetch"]("T2m.nc")
    with pytest.raises(ValueError, match="no sample file 'T3m.nc'"):
        sample_data["fetch"]("T3m.nc")
