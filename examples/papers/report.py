"""What the scripts in this folder share: their options, progress, figures and table of rates."""

import argparse
from pathlib import Path

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
from tqdm import tqdm

import sphxr as sx


class Report:
    """Collects the figures of one paper, draws them in turn and prints their rates."""

    def __init__(self, name, description):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="small sizes, in seconds")
        parser.add_argument("--output", type=Path, default=Path("output"), help="the folder")
        options = parser.parse_args()
        self.name, self.quick, self.output = name, options.quick, options.output
        self.figures, self.rows, self.values = [], [], {}

    def size(self, full, quick):
        """Return the paper's parameter, or a small one under --quick."""
        return quick if self.quick else full

    def figure(self, draw):
        """Register a function that makes a figure, which is saved under its name."""
        self.figures.append(draw)

    def panels(self, columns, rows=1, *, surfaces=(), maps=False):
        """Return the axes of a new figure. Those at the positions `surfaces` are 3-D."""
        height = 3.7 if maps else 4.2
        layout = self.size("constrained", None)  # which takes most of a quick run
        figure = plt.figure(figsize=(4.8 * columns, height * rows), layout=layout)
        flat = ccrs.Mollweide() if maps else None
        return [
            figure.add_subplot(rows, columns, i + 1, projection="3d" if i in surfaces else flat)
            for i in range(rows * columns)
        ]

    def study(self, ax, study, title, label=None, fit=slice(None)):
        """Draw a study and note its rates, fitted to the points at the positions `fit`."""
        dim = "dt" if "dt" in study.dims else "lmax"
        some = study.isel({dim: fit})
        x = np.log(some.step if dim == "dt" else 1 / some.lmax)
        x = x - x.mean()
        study = study.assign(rate=(x * np.log(some.error)).sum(dim) / (x**2).sum())
        sx.convergence.plot(study, ax=ax, label=label, title=title)
        names = study.component.values if "component" in study.dims else [None]
        for name in names:
            one = study if name is None else study.sel(component=name)
            what = ", ".join(filter(None, [title, label, name]))
            self.note(what, one.predicted_rate, one.rate, one.error.values)

    def note(self, what, predicted, measured, values):
        """Add a row to the table of rates, and keep the values that it was fitted to."""
        self.rows.append((self.current, what, float(predicted), float(measured)))
        self.values[self.current, what] = values

    def run(self):
        """Draw and save every figure, and print the table."""
        self.output.mkdir(parents=True, exist_ok=True)
        for draw in (bar := tqdm(self.figures, unit="figure")):
            self.current = draw.__name__
            bar.set_description(self.current)
            draw()
            path = self.output / f"{self.name}_{self.current}.png"
            plt.gcf().savefig(path, dpi=self.size(110, 30))
            plt.close("all")
        print(f"{'':74} predicted  measured")
        for figure, what, predicted, measured in self.rows:
            known = "none" if np.isnan(predicted) else f"{predicted:.2f}"
            print(f"{figure:10} {what:63} {known:>9} {measured:9.2f}")
        print(f"Saved {len(self.figures)} figures in {self.output}")
