"""What a notebook shows of equations, fits and studies."""

import re
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
import xarray as xr
from matplotlib.mathtext import MathTextParser

import sphxr as sx
from sphxr.core import reprs
from sphxr.lazy import schedulers

MAP = sx.zeros(3).sphere.to_grid() + 1


def lines_of(equation):
    """Return the lines of a formula, each of which has to typeset."""
    body = re.fullmatch(r"\$.*?\\begin\{aligned\}(.*)\\end\{aligned\}\$", equation._repr_latex_())
    lines = [line.replace("&=", "=").strip() for line in body[1].split(r" \\ ")]
    for line in lines:
        MathTextParser("path").parse(f"${line}$")
    return lines


def cells_of(shown):
    cells, parser = [], HTMLParser()
    parser.handle_data = cells.append
    parser.feed(shown._repr_html_())
    return cells


@pytest.mark.parametrize(
    ("equation", "formula"),
    [
        (sx.Heat(), r"\partial_t u = \Delta u"),
        (
            sx.Heat(1e16, 2.5e-6, order=2, capacity=3),
            r"3\,\partial_t u = - 10^{16}\,(-\Delta)^{2} u - 2.5\times10^{-6}\,u",
        ),
        (
            sx.Heat(MAP, MAP, capacity=MAP),
            r"C(x)\,\partial_t u = \nabla\cdot(\kappa(x)\,\nabla u) - \gamma(x)\,u",
        ),
        (sx.Relaxation("6h"), r"\partial_t u = -\frac{u}{\mathrm{21600\ seconds}}"),
        (sx.Relaxation([1, 2]), r"\partial_t u = -u / \tau_l"),
        (sx.Wave(3, 0.5), r"\partial_t^2 u = 9\,\Delta u - 0.5\,\partial_t u"),
        (sx.Schrodinger() + sx.Reaction(np.add, MAP), r"i\,\partial_t u = \Delta u + f(u, a_{1})"),
        (sx.FractionalDiffusion(0.75, 2), r"\partial_t u = 2\,D_t^{0.25} \Delta u"),
        (sx.Advection(xr.Dataset()), r"\partial_t u = - \mathbf{v}\cdot\nabla u"),
        (
            sx.Barotropic(1.5) + sx.Heat(0, 1),
            r"\partial_t u = - u - (\mathbf{k}\times\nabla\Delta^{-1} u)"
            r"\cdot\nabla (u + 3\,\sin\phi)",
        ),
    ],
)
def test_an_equation_shows_its_formula(equation, formula):
    assert lines_of(equation) == [formula + r" + \dot L"]


def test_a_system_has_a_line_for_each_field_and_names_stay_text():
    odd, text = "$\\x_{1}^ <b>&", r"\mathrm{\$\backslash x\_\{1\}\hat{}\ \lt b\gt \&}"
    carried = sx.Heat(0) + sx.Advection(xr.Dataset(), conservative=True)
    system = sx.System(a=carried, b=sx.Heat(2)) + sx.Coupling(b={"a": -3, "b": MAP})
    a, b = r"\mathrm{a}", r"\mathrm{b}"
    assert lines_of(system + sx.Reaction(max)) == [
        rf"\partial_t {a} = - \nabla\cdot(\mathbf{{v}}\,{a}) + f_{{{a}}}({a}, {b}) + \dot L_{{1}}",
        rf"\partial_t {b} = 2\,\Delta {b} - 3\,{a} + c(x)\,{b}"
        rf" + f_{{{b}}}({a}, {b}) + \dot L_{{2}}",
    ]
    assert rf"\partial_t {text} &= \Delta {text} +" in sx.System(**{odd: sx.Heat()})._repr_latex_()


def test_shallow_water_shows_its_three_equations():
    flux = r"[(\zeta + 3\,\sin\phi)\,\mathbf{v}]"
    assert lines_of(sx.ShallowWater(5, 1.5, gravity=2, orography=1, damping=4)) == [
        rf"\partial_t \zeta = - \nabla\cdot{flux} - 4\,\zeta + \dot L_{{1}}",
        rf"\partial_t \delta = \mathbf{{k}}\cdot\nabla\times{flux}"
        r" - \Delta(2\,\eta + |\mathbf{v}|^2/2) - 4\,\delta + \dot L_{2}",
        r"\partial_t \eta = - \nabla\cdot[(4 + \eta)\,\mathbf{v}] - 4\,\eta + \dot L_{3}",
    ]
    assert "(5 - b(x) + " in lines_of(sx.ShallowWater(5, orography=MAP))[2]


def test_a_radius_is_shown_and_a_drift_of_ones_own_is_not_guessed():
    assert lines_of(sx.Heat(radius=6.371e6))[1] == r"\text{radius} = 6.371\times10^{6}"

    class Own(sx.Equation):
        def drift(self, l, dimension):
            return -l

    class Changed(sx.Heat):
        drift = Own.drift

    unknown = Own(), Changed(), Own() + sx.Reaction(abs), sx.System(a=Changed()), sx.Coupling()
    for equation in unknown:
        assert equation._repr_latex_() is None


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.50312, 0.01234, "1.503 ± 0.012"),
        (-1234.5, 250.0, "-1230 ± 250"),
        (1.23456e6, 4.56e4, "(1.235 ± 0.046)e6"),
        (2e-7, 3.1e-6, "(0.2 ± 3.1)e-6"),
        (0.0, 0.5, "0.00 ± 0.50"),
        (3.14159, np.inf, "3.142 ± inf"),
        (3.0, 0.0, "3 ± 0"),
    ],
)
def test_an_estimate_is_rounded_to_its_error(value, error, text):
    owner = type("Fit", (), {"x": value})
    assert f"<td>x</td><td>{text}</td>" in reprs.fit_table("", {"x": error}, owner)


def test_a_fit_shows_its_parameters_and_keeps_its_repr():
    fields = sx.gaussian_field(sx.Matern(1.5, 0.2), 31, samples=20, seed=0)
    fit = fields.sphere.fit_spectrum(sx.Matern)
    title, *cells = cells_of(fit)
    assert (title, cells[::2]) == ("Fitted Matern", ["nu", "length_scale", "variance", "radius"])
    shown = [float(x) for x in cells[1].split(" ± ")]
    assert shown == pytest.approx([fit.nu, fit.standard_errors["nu"]], abs=1e-3)
    assert repr(fit).startswith(f"Matern(nu={fit.nu!r},")
    assert sx.Matern(1.5, 0.2)._repr_html_() is (2 * fit)._repr_html_() is None


def test_an_emulator_shows_a_summary_in_which_text_stays_text():
    series = sx.red_noise(sx.Matern(1, 0.5), 2, np.arange(60), 7, seed=0).sphere.to_grid()
    series = (series + 280).rename("<b>t</b>").assign_attrs(units="<i>$K$")
    emulator = series.sphere.fit_emulator()
    title, *cells = cells_of(emulator)
    assert title == repr(emulator)[1:-1] and "<b>t</b>" in title
    mean = f"{float(emulator.mean.min()):.4g} to {float(emulator.mean.max()):.4g}"
    assert cells[-4:-1] == ["<b>t</b>", "<i>$K$", mean]


@pytest.mark.parametrize("stepped", [False, True])
def test_a_study_shows_its_progress_in_a_terminal_alone(capsys, monkeypatch, stepped):
    def study():
        options = {"noise": sx.Wiener(sx.PowerLaw(3)), "samples": 6, "seed": 0}
        if not stepped:
            return sx.convergence.in_degree(sx.Heat(), 1, [2, 4], reference=8, **options)
        method = {"method": "exponential-euler", "lmax": 3, "reference": 0.125}
        return sx.convergence.in_time(sx.Reaction(np.sin), 1, [0.5, 0.25], **method, **options)

    quiet = study()
    assert not capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setitem(schedulers.PASSING, "delay", 0)
    monkeypatch.setitem(schedulers.PASSING, "mininterval", 0)
    xr.testing.assert_identical(study(), quiet)
    shown = capsys.readouterr().err
    assert "6/6" in shown and ("stepping" in shown) == stepped


def test_a_fitted_process_shows_the_parameters_of_its_spectrum_and_equation():
    process = sx.Process(sx.Matern(1.5, 0.3), sx.Heat(0.01, damping=0.2))
    fit = process.simulate(np.arange(40), 7, seed=0).sphere.fit_process(sx.Matern, sx.Heat)
    title, *cells = cells_of(fit)
    shown = dict(zip(cells[::2], cells[1::2], strict=True))
    assert title == "Fitted Process" and set(fit.standard_errors) < set(shown)
    value, error = map(float, shown["damping"].split(" ± "))
    assert value == pytest.approx(fit.equation.damping, abs=error / 10)
    assert process._repr_html_() is None
