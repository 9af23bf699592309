"""Write sphxr/plot/coastlines/outline.json from the npm package world-atlas 2.0.2.

npm pack world-atlas@2.0.2 && tar xzf world-atlas-2.0.2.tgz
python tools/build_coastlines.py package/land-110m.json
"""

from __future__ import annotations

import itertools
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np


def shorelines(topology: dict[str, Any]) -> list[list[int]]:
    """Return the arcs of a TopoJSON file as flat lists of lon, lat in hundredths of a degree."""
    transform = topology["transform"]
    lines = []
    for arc in topology["arcs"]:
        points = np.cumsum(arc, axis=0) * transform["scale"] + transform["translate"]
        points = np.rint(100 * points).astype(int)
        pieces = _cut_at_date_line(points.tolist())
        lines += [np.ravel(piece).tolist() for piece in pieces if len(piece) > 1]
    return lines


def _cut_at_date_line(points: list[list[int]]) -> list[list[list[int]]]:
    """Split a line where it jumps between ±180°. Each such step has an end on the date line."""
    pieces = [[points[0]]]
    for before, after in itertools.pairwise(points):
        if abs(after[0] - before[0]) <= 18_000:
            pieces[-1].append(after)
        elif abs(after[0]) == 18_000:
            pieces[-1].append([-after[0], after[1]])
            pieces.append([after])
        else:
            pieces.append([[-before[0], before[1]], after])
    return pieces


if __name__ == "__main__":
    outline = shorelines(json.loads(Path(sys.argv[1]).read_text()))
    rows = ",\n".join(json.dumps(line, separators=(",", ":")) for line in outline)
    target = Path(__file__).parents[1] / "sphxr/plot/coastlines/outline.json"
    target.write_text(f"[\n{rows}\n]\n")
