import matplotlib.pyplot as plt
import pytest


@pytest.fixture(autouse=True)
def small_figures():
    with plt.rc_context({"figure.dpi": 50}):
        yield
    plt.close("all")
