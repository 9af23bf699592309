"""The manual's pages as notebooks: each of their Python blocks is a cell.

python docs/pages.py PAGE_OR_NOTEBOOK ...   # run them, print their results, save their pictures
"""

import ast
import contextlib
import json
import re
import sys
import tempfile
import time
import types
import warnings
from pathlib import Path

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
PICTURES = Path(__file__).resolve().parent / "_build" / "pictures"
BLOCK = re.compile(r"(?<!<!-- not run -->\n)^```python\n(.*?)\n```$", re.MULTILINE | re.DOTALL)


def notebook(text):
    """Return a page as a notebook, for MyST-NB. Its links lead to the executed examples."""
    from nbformat import v4

    text = re.sub(r"\(\.\./examples/(\w+\.ipynb)\)", r"(generated/\1)", text)
    kinds = v4.new_markdown_cell, v4.new_code_cell
    cells = [kinds[k % 2](source) for k, source in enumerate(BLOCK.split(text)) if source.strip()]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})


def prepare():
    """Set up the process in which a page runs."""
    import matplotlib
    import numpy as np
    import xarray as xr

    sys.path.append(str(EXAMPLES))  # for sample_data
    for category in UserWarning, RuntimeWarning:
        warnings.simplefilter("error", category)
    warnings.filterwarnings("ignore", "numpy.ndarray size changed")
    np.set_printoptions(precision=4, legacy="1.25")
    xr.set_options(display_expand_attrs=False, display_expand_data=False, display_max_rows=8)
    matplotlib.rcParams["figure.max_open_warning"] = 0


def is_drawn(value):
    """Tell whether a value is what a plotting call returned, so that its picture shows it."""
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure
    from xarray.plot import FacetGrid

    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        return bool(value) and all(map(is_drawn, value))
    return isinstance(value, Artist | FacetGrid) and not isinstance(value, Figure)


def load_ipython_extension(shell):
    """Set up a kernel."""

    def hide(value):
        if not is_drawn(value):
            raise NotImplementedError  # IPython then shows it as usual

    prepare()
    shell.display_formatter.formatters["text/plain"].float_precision = "%.5g"
    for kind in list, dict, "matplotlib.artist.Artist", "xarray.plot.facetgrid.FacetGrid":
        shell.display_formatter.ipython_display_formatter.for_type(kind, hide)


def cells_of(path):
    """Return the code of a page or notebook. A traceback gives a page's own line numbers."""
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".ipynb":
        cells = json.loads(text)["cells"]
        return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    return ["\n" * text.count("\n", 0, code.start(1)) + code[1] for code in BLOCK.finditer(text)]


def run(path):
    """Run a page or notebook in an empty folder, and show what the manual would."""
    import matplotlib.pyplot as plt

    # Dataclasses look their module up, and classes of __main__ are pickled whole.
    sys.modules["__main__"] = script = types.ModuleType("__main__")
    PICTURES.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for number, code in enumerate(cells_of(path), 1):
            began, (*body, last) = time.process_time(), ast.parse(code).body
            exec(compile(ast.Module(body, []), path, "exec"), vars(script))
            if not isinstance(last, ast.Expr):
                exec(compile(ast.Module([last], []), path, "exec"), vars(script))
            else:
                value = eval(compile(ast.Expression(last.value), path, "eval"), vars(script))
                if value is not None and not is_drawn(value):
                    print(repr(value))
            for figure in plt.get_fignums():
                picture = PICTURES / f"{path.stem}-{number}-{figure}.png"
                plt.figure(figure).savefig(picture, dpi=70, bbox_inches="tight")
                print(picture)
            plt.close("all")
            print(f"-- {path.name}, cell {number}: {time.process_time() - began:.1f} s of CPU time")


if __name__ == "__main__":
    prepare()
    for name in sys.argv[1:]:
        run(Path(name).resolve())
