"""The bar shows in terminals and notebooks, and stays out of logs."""

import sys
from types import SimpleNamespace

import pytest
from zarr_support import interrupt, numbers, watched


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(False, None, False), (True, None, True), (False, True, True), (True, False, False)],
)
@pytest.mark.parametrize("chunks", [(3, 2), None])
def test_terminals_and_logs(tmp_path, capsys, monkeypatch, terminal, progress, shown, chunks):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    numbers(chunks=chunks).sphere.to_zarr(tmp_path, progress=progress)
    out, err = capsys.readouterr()
    assert out == ""
    assert ("100%" in err and "2.69k/2.69k" in err) if shown else err == ""


def test_a_notebook_without_widgets(tmp_path, capsys, monkeypatch):
    shell = SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    numbers().sphere.to_zarr(tmp_path)
    out, err = capsys.readouterr()
    assert "100%" in out
    assert err == ""


def test_a_resumed_bar_starts_where_the_last_one_stopped(tmp_path, capsys):
    field = watched(numbers(range(8), chunks=(2, 4)), tmp_path / "watch")
    interrupt(field, tmp_path / "run.zarr", tmp_path / "watch", at=3)
    done = len(list(tmp_path.glob("run.zarr/field/c/*")))
    field.sphere.to_zarr(tmp_path / "run.zarr", mode="resume", progress=True)
    err = capsys.readouterr().err
    assert done and f" {25 * done}%" in err.split("\r")[1]
    assert "100%" in err
