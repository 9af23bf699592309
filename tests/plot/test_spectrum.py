import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import sphxr as sx

L = np.arange(1, 13)


def ensemble(**options):
    return sx.gaussian_field(sx.PowerLaw(3), lmax=12, samples=30, seed=1, **options)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_mean_band_and_model():
    power = ((ensemble() ** 2).sum("m").values / np.arange(1, 26, 2))[:, 1:]
    for source in (ensemble(), ensemble().sphere.to_grid(), ensemble().sphere.power_spectrum()):
        ax = source.sphere.plot_spectrum(model=sx.PowerLaw(3))
        assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
        assert_allclose(ax.lines[0].get_xydata().T, [L, power.mean(axis=0)])
        assert_allclose(ax.lines[1].get_ydata(), (L + 1.0) ** -3)
        band = ax.collections[0].get_paths()[0].vertices
        assert_allclose(np.unique(band[band[:, 0] == 5, 1]), np.percentile(power[:, 4], [5, 95]))
        assert legend(ax) == ["mean over sample", "5–95% of 30", "PowerLaw(alpha=3)"]


def test_models_of_every_kind_on_another_sphere():
    matern = sx.Matern(1, 0.5)
    models = {"_a $": matern, "short": [1.0, 0.5, 0.25], "f": lambda l: 1 / l}
    ax = ensemble(dimension=3)[0].sphere.plot_spectrum(model=models, label=r"$\x$", title="$^$")
    assert_allclose(ax.lines[1].get_ydata(), matern(L, 3))
    assert_array_equal(ax.lines[2].get_ydata(), [0.5, 0.25])
    assert legend(ax) == [r"$\x$", "_a $", "short", "f"]
    ax.figure.canvas.draw()


def test_times_get_a_line_each_unless_pooled():
    run = ensemble().sphere.evolve(sx.Heat(), np.arange(12) / 100)
    ax = run.isel(time=[0, 5]).sphere.plot_spectrum()
    assert legend(ax)[:2] == ["time = 0", "time = 0.05"]
    assert_allclose(ax.lines[1].get_ydata() / ax.lines[0].get_ydata(), np.exp(-0.1 * L * (L + 1)))
    assert len(run.sphere.plot_spectrum().lines) == 12
    assert legend(run.sphere.plot_spectrum(hue=None)) == ["mean over time, sample", "5–95% of 360"]


def test_datasets_and_overlays():
    one = ensemble()[0]
    ax = xr.Dataset({"a": one, "b": 2 * one}).sphere.plot_spectrum()
    assert one.sphere.plot_spectrum(ax=ax, label="c", color="k") is ax
    assert legend(ax) == ["a", "b", "c"]
    assert_allclose(ax.lines[1].get_ydata(), 4 * ax.lines[2].get_ydata())


def test_zero_power_is_left_out():
    ax = sx.zeros(4).sphere.plot_spectrum()
    ax.figure.canvas.draw()
    assert np.isnan(ax.lines[0].get_ydata()).all()


def test_refusals():
    with pytest.raises(ValueError, match="from l = 1"):
        sx.zeros(0).sphere.plot_spectrum()
    with pytest.raises(ValueError, match="hue='level'"):
        ensemble().sphere.plot_spectrum(hue="level")
    with pytest.raises(ValueError, match="both dims"):
        ensemble().sel(m=0).sphere.plot_spectrum()


def test_a_fitted_model_is_rounded_in_the_legend():
    ax = ensemble().sphere.plot_spectrum(model=sx.PowerLaw(np.pi, 1e-7 / 3))
    assert legend(ax)[-1] == "PowerLaw(alpha=3.142, amplitude=3.333e-08)"


def test_a_steep_fall_does_not_flatten_the_rest():
    ax = ensemble().sphere.plot_spectrum(model=sx.SquaredExponential(1))
    lowest = ax.collections[0].get_paths()[0].vertices[:, 1].min()
    assert ax.get_ylim()[0] == pytest.approx(lowest / 100)
    assert ensemble().sphere.plot_spectrum(model=sx.PowerLaw(3, 1e-9)).get_ylim()[0] < 1e-11
    run = ensemble().isel(sample=0).sphere.evolve(sx.Heat(), [0, 1])
    ax = run.sphere.plot_spectrum()
    peak = ax.lines[0].get_ydata().max()
    assert_allclose(ax.get_ylim(), [1e-20 * peak, 10 * peak])
    assert run.sphere.plot_spectrum(ylim=(1e-99, 1)).get_ylim() == (1e-99, 1)
