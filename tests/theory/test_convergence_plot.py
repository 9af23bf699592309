"""The figure of a convergence study."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import sphxr as sx
from sphxr.convergence import in_degree, in_time, plot

NOISE = sx.Wiener(sx.PowerLaw(3))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def slope(line):
    return np.polyfit(*np.log(line.get_data()), 1)[0]


def legend(ax):
    ax.figure.canvas.draw()
    return [text.get_text() for text in ax.get_legend().texts]


def test_each_component_has_its_points_and_its_predicted_slope():
    study = in_degree(sx.Wave(), 1, [16, 0, 4, 8], noise=NOISE, reference=64)
    ax = plot(study)
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    assert_allclose(ax.lines[2].get_ydata(), study.error.sel(component="velocity", lmax=[4, 8, 16]))
    assert_allclose([slope(line) for line in ax.lines[1::2]], [-1.5, -0.5])
    assert legend(ax)[0] == f"position, rate {study.rate[0]:.2f}, predicted 1.5"


def test_joined_studies_in_time_have_error_bars():
    options = {"method": "backward-euler", "samples": 5, "seed": 1}
    studies = [
        in_time(sx.Heat(), 1, [1 / 64, 1 / 256], noise=sx.Wiener(sx.PowerLaw(alpha)), **options)
        for alpha in (1, 2)
    ]
    ax = plot(xr.concat(studies, xr.DataArray([1, 2], dims="alpha")), ms=9)
    assert_allclose([slope(line) for line in ax.lines[1::2]], [0.25, 0.5])
    assert legend(ax)[1].startswith("alpha = 2, rate")
    heights = [np.ptp(bar[:, 1]) for bar in ax.collections[0].get_segments()]
    assert_allclose(heights, 4 * studies[0].standard_error[::-1])


def test_text_stays_text_and_studies_share_axes():
    ax = plot(in_degree(sx.Heat(), 1, [4, 8], noise=NOISE), label=r"_$\oops$", title=r"$\bad$")
    plot(in_degree(sx.Heat(), 0.01, [4, 8], initial=sx.PowerLaw(3)), ax=ax)
    assert len(ax.lines) == 3  # the second has no prediction
    assert legend(ax)[0].startswith(r"_$\oops$, rate")
    assert ax.get_title() == r"$\bad$"


def test_a_selection_shows_its_own_rate():
    study = in_degree(sx.Heat(), 1e-4, [2, 8, 512, 2048], noise=NOISE).sel(lmax=[512, 2048])
    assert legend(plot(study)) == ["rate 1.50"]


def test_kinds_of_error_are_named_truly():
    ax = plot(in_degree(sx.Heat(), 1, [4, 8], noise=NOISE, error="max", reference=16, samples=2))
    assert "maximum" in ax.get_ylabel()
    assert plot(in_degree(sx.Heat(), 1, [4, 8], noise=NOISE), ax=ax).get_ylabel() == "error"


def test_studies_joined_without_labels_are_numbered():
    study = in_degree(sx.Heat(), 1, [4, 8], noise=NOISE)
    assert legend(plot(xr.concat([study, study], "run")))[1].startswith("run = 1, rate")


def test_errors_of_zero_draw_without_a_warning():
    assert legend(plot(in_degree(sx.Heat(), 1, [4, 8], noise=NOISE, error="mean"))) == ["no rate"]


def test_anything_else_is_refused():
    study = in_degree(sx.Heat(), 1, [4, 8], noise=NOISE)
    with pytest.raises(TypeError, match="Dataset of in_degree"):
        plot(study.error)
    with pytest.raises(ValueError, match="needs the dim"):
        plot(study.sel(lmax=4))


@pytest.mark.parametrize("lmaxes", [[2, 64], [200, 800], [1, 2], [1, 20_000]])
def test_the_labels_of_degrees_do_not_overlap(lmaxes):
    ax = plot(in_degree(sx.Heat(), 1, lmaxes, noise=NOISE), ax=plt.subplots(figsize=(4, 3))[1])
    ax.figure.canvas.draw()
    low, high = ax.get_xlim()
    shown = [t for t in ax.get_xticklabels(which="both") if low <= t.get_position()[0] <= high]
    boxes = [text.get_window_extent() for text in shown if text.get_text()]
    assert len(boxes) >= 2
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
