"""Make the pictures in this folder: python docs/images/make.py [name ...]

ensemble.png is drawn here. The gallery's pictures are the outputs of the cells tagged "gallery" in
the notebooks of their names.
"""

import base64
import io
import shutil
import sys
import tempfile
from pathlib import Path

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import nbformat
import numpy as np
from nbclient import NotebookClient
from PIL import Image

import sphxr as sx

HERE = Path(__file__).parent
EXAMPLES = HERE.parents[1] / "examples"


def ensemble():
    """Draw one member of a heat ensemble at four times, as globes."""
    start = sx.gaussian_field(sx.PowerLaw(2.8, amplitude=6, shift=3), lmax=400, seed=12)
    times = [0, 1e-4, 1e-3, 5e-3]
    noise = sx.Wiener(sx.PowerLaw(2, amplitude=30, shift=3))
    run = start.sphere.evolve(sx.Heat(), times, noise=noise, seed=2).compute()
    style = {"cmap": "RdYlBu_r", "vmin": -1.2, "vmax": 1.4, "add_colorbar": False, "title": ""}

    # A shadow that deepens away from a lamp at the upper left makes the discs look round.
    x, y = np.meshgrid(*[np.linspace(-1, 1, 500)] * 2)
    lit = -0.3 * x + 0.3 * y + 0.9 * np.sqrt(np.clip(1 - x**2 - y**2, 0, 1))
    shadow = np.zeros((*x.shape, 4))
    shadow[..., 3] = 0.75 * (1 - lit.clip(0, 1)) ** 1.5

    figure = plt.figure(figsize=(12, 3.45), facecolor="#0d1321")
    for index, time in enumerate(times):
        globe, middle = ccrs.Orthographic(10, 20), 0.134 + 0.244 * index
        ax = figure.add_axes((middle - 0.114, 0.14, 0.228, 0.8), projection=globe)
        run.sel(time=time).sphere.plot(ax=ax, **style)
        ax.imshow(shadow, origin="lower", extent=ax.get_extent(), transform=globe, zorder=3)
        figure.text(middle, 0.045, f"t = {time:g}", ha="center", size=12, color="0.8")
    png = io.BytesIO()
    figure.savefig(png, dpi=125)
    return png


def from_notebook(path):
    notebook = nbformat.read(path, as_version=4)
    tagged = ["gallery" in cell.metadata.get("tags", []) for cell in notebook.cells]
    notebook.cells = notebook.cells[: tagged.index(True) + 1]
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(EXAMPLES / "sample_data.py", folder)
        NotebookClient(notebook, resources={"metadata": {"path": folder}}).execute()
    return io.BytesIO(base64.b64decode(notebook.cells[-1].outputs[-1].data["image/png"]))


def save(png, name, width):
    image = Image.open(png).convert("RGB")
    image.thumbnail((width, width), Image.Resampling.LANCZOS)
    image = image.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
    image.save(HERE / f"{name}.png", optimize=True)


if __name__ == "__main__":
    notebooks = {path.stem.split("_", 1)[1]: path for path in sorted(EXAMPLES.glob("*.ipynb"))}
    for name in sys.argv[1:] or ["ensemble", *notebooks]:
        if name == "ensemble":
            save(ensemble(), name, 1500)
        else:
            save(from_notebook(notebooks[name]), name, 720)
