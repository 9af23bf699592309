import matplotlib.pyplot as plt
import pytest


@pytest.fixture(autouse=True)
def small_figures(monkeypatch):
    monkeypatch.setattr("sphxr.plot.image._CONTOUR_POINTS", 80_000)  # one for each pixel
    with plt.rc_context({"figure.dpi": 50}):
        yield
    plt.close("all")
