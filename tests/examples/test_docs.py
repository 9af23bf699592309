"""The README runs as written. The manual's pages run when it is built."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt

import sphxr as sx

ROOT = Path(__file__).parents[2]
cells_of = runpy.run_path(str(ROOT / "docs" / "pages.py"))["cells_of"]


def test_the_readme_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        exec("\n".join(cells_of(ROOT / "README.md")), {})
        assert plt.get_fignums()
    finally:
        plt.close("all")
    assert sx.open_zarr("run.zarr").sizes["sample"] == 8


def test_blocks_are_found_and_skipped(tmp_path):
    text = (
        "```python\na\n```\n<!-- not run -->\n```python\nb\n```\n```sh\nc\n```\n```python\nd\n```\n"
    )
    (page := tmp_path / "page.md").write_text(text)
    assert cells_of(page) == ["\na", "\n" * 11 + "d"]
