"""The progress bar: on in terminals and notebooks, off in logs."""

from __future__ import annotations

import importlib.util
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def progress_bar(
    wanted: bool | None, label: str, total: int, done: int = 0
) -> Iterator[Callable[[int], Any] | None]:
    """Yield a function that advances a bar by some bytes, or None if there is no bar."""
    notebook = _in_notebook()
    if wanted is None:
        wanted = notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
    if not wanted or done >= total:
        yield None
        return
    options: dict[str, Any] = {}
    # tqdm.auto would warn in a notebook without widgets.
    if notebook and importlib.util.find_spec("ipywidgets"):
        from tqdm.notebook import tqdm
    else:
        from tqdm import tqdm  # type: ignore[assignment]

        options["file"] = sys.stdout if notebook else sys.stderr
    with tqdm(desc=label, total=total, initial=done, unit="B", unit_scale=True, **options) as bar:
        yield bar.update


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")
