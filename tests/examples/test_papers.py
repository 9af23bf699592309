"""The scripts that redraw the papers' figures, at their quick sizes."""

import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
PAPERS = ROOT / "examples" / "papers"
FIGURES = {
    "lang_schwab": 6,
    "cohen_lang": 7,
    "lang_motschan_armen": 4,
    "lang_papini_schwarz": 6,
    "alodat_le_gia_sloan": 6,
}


@pytest.mark.parametrize("name", FIGURES)
def test_a_script_draws_every_figure_and_prints_its_rates(name, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(PAPERS)
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--output", str(tmp_path / "new")])
    report = runpy.run_path(str(PAPERS / f"{name}.py"), run_name="__main__")["report"]
    for number in range(1, FIGURES[name] + 1):
        assert plt.imread(tmp_path / "new" / f"{name}_figure_{number}.png").std() > 0.02
    assert np.isfinite([measured for *_, measured in report.rows]).all()
    printed = capsys.readouterr().out.splitlines()
    assert printed[0].split() == ["predicted", "measured"]
    assert len(printed) == len(report.rows) + 2 > 10


def test_the_table_in_the_docs_is_current(capsys):
    runpy.run_path(str(PAPERS / "rates.py"), run_name="__main__")
    assert capsys.readouterr().out in (ROOT / "docs" / "validation.md").read_text(encoding="utf-8")
