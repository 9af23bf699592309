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


def winds():
    psi, chi = ensemble()[:2].drop_vars("sample").compute()
    return xr.Dataset({"streamfunction": psi, "velocity_potential": chi / 9}).sphere.to_winds()


def slope(line):
    x, y = np.log(line.get_xydata()).T
    return np.ptp(y) / np.ptp(x) * np.sign(y[1] - y[0])


def test_kinetic_energy_with_reference_slopes():
    energy = winds().sphere.kinetic_energy_spectrum()
    for source in (energy, energy.drop_attrs(), winds()):
        ax = source.sphere.plot_spectrum()
        assert legend(ax) == ["rotational", "divergent", "total"]
        assert ax.get_ylabel() == "kinetic energy per degree"
        assert_allclose(ax.lines[2].get_ydata(), energy.total[1:])
        assert_allclose([slope(line) for line in ax.lines[3:]], [-3, -5 / 3])
        assert [text.get_text() for text in ax.texts] == [r"$\ell^{-3}$", r"$\ell^{-5/3}$"]
    assert len(energy.total.sphere.plot_spectrum(slopes=()).lines) == 1
    with pytest.raises(ValueError, match="per must be"):
        energy.sphere.plot_spectrum(per="coefficient")


def test_rounding_past_a_truncation_is_out_of_view():
    scalars = winds().sphere.helmholtz()[["vorticity"]].sphere.truncate(6)
    ax = scalars.sphere.to_winds().sphere.plot_spectrum()
    assert ax.get_ylim()[0] == pytest.approx(ax.lines[0].get_ydata()[:6].min() / 10)
    assert ax.lines[-1].get_xdata()[-1] == pytest.approx(6)


def test_one_wind_component_warns_as_a_spectrum_but_not_as_a_map():
    with pytest.warns(UserWarning, match="kinetic_energy_spectrum"):
        winds().u.sphere.plot_spectrum()
    assert winds().u.sphere.plot(size=1).axes.images


def test_degree_variances_sum_to_the_variance():
    field = ensemble()[0].sphere.filter(lambda l: l > 0).sphere.to_grid()
    ax = field.sphere.plot_spectrum(per="degree", model=sx.PowerLaw(3), slopes=-2)
    data, reference, model = ax.lines
    assert data.get_ydata().sum() == pytest.approx(float((field**2).sphere.global_mean()))
    assert_allclose(model.get_ydata(), (2 * L + 1) / (4 * np.pi * (L + 1.0) ** 3))
    assert slope(reference) == pytest.approx(-2)
    assert ax.get_ylabel() == "degree variance"


def test_bins_with_a_negative_estimate():
    binned = xr.DataArray([4.0, -1, 2], {"l": [3.5, 7.5, 15.5]})
    ax = binned.sphere.plot_spectrum(per="degree", slopes=-1, model=sx.PowerLaw(3))
    assert_allclose(ax.lines[0].get_ydata(), np.array([8, np.nan, 16]) / np.pi)
    assert slope(ax.lines[1]) == pytest.approx(-1)


def test_variables_share_one_colour_bar_and_differ_by_dashes():
    many = ensemble()[:9]
    ds = xr.Dataset({"a": many, "b": 9 * many, "c": many.mean("sample")})
    ax = ds.sphere.plot_spectrum(hue="sample")
    assert len(ax.figure.axes) == 2
    assert legend(ax) == ["a", "b", "c"]
    assert_array_equal(ax.lines[4].get_color(), ax.lines[13].get_color())
    assert ax.lines[4].get_linestyle() != ax.lines[13].get_linestyle()


def test_a_value_between_negative_ones_shows():
    cross = xr.DataArray([-1.0, 5, -1, 2, 3, -1, 1], {"l": np.arange(1, 8)})
    line = cross.sphere.plot_spectrum().lines[0]
    assert line.get_marker() == "." and list(cross.l[line.get_markevery()]) == [2, 7]
    with pytest.warns(UserWarning, match="negative"):
        (-cross).sphere.plot_spectrum()
    assert_array_equal((-cross).sphere.plot_spectrum(yscale="symlog").lines[0].get_ydata(), -cross)


def test_variables_in_other_units_are_all_in_view():
    ax = winds().sphere.helmholtz(radius=sx.EARTH_RADIUS).sphere.plot_spectrum()
    assert all(line.get_ydata().max() > 100 * ax.get_ylim()[0] for line in ax.lines)


def test_a_short_axis_has_plain_degrees():
    ax = xr.DataArray([3.0, 2, 1], {"l": [12, 30, 62]}).sphere.plot_spectrum()
    ax.figure.canvas.draw()
    assert {"20", "30", "40"} <= {text.get_text() for text in ax.get_xticklabels(minor=True)}
