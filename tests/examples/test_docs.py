"""The Python blocks of the README and the manual run as written, top to bottom in each page."""

import re
import sys
import textwrap
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(
    r"^(?P<skip> *<!-- not run -->\s*\n)?(?P<fence> *```+) ?python *\n(?P<code>.*?)^(?P=fence) *$",
    re.MULTILINE | re.DOTALL,
)


def blocks_of(text):
    """Return the blocks to run, padded so that a traceback gives the page's line numbers."""
    return [
        "\n" * text.count("\n", 0, block.start("code")) + textwrap.dedent(block["code"])
        for block in BLOCK.finditer(text)
        if not block["skip"]
    ]


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PAGES = [page for page in PAGES if blocks_of(page.read_text(encoding="utf-8"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Dataclasses look their module up, and classes of __main__ are pickled whole.
    script = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", script)
    try:
        for code in blocks_of(page.read_text(encoding="utf-8")):
            exec(compile(code, page, "exec"), vars(script))
    finally:
        plt.close("all")


def test_blocks_are_found_and_skipped():
    text = (
        "```python\na\n```\n<!-- not run -->\n```python\nb\n```\n"
        "```sh\nc\n```\n- item\n  ```python\n  d\n  ```\n"
    )
    assert blocks_of(text) == ["\na\n", "\n" * 12 + "d\n"]
    assert ROOT / "docs" / "guide.md" in PAGES
