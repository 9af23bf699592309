"""Maximum likelihood for a parametric spectrum, from the power of each degree.

The mean square S_l of the ν_l coefficients of degree l is A_l χ²(ν_l) / ν_l, so minus
twice the log-likelihood is Σ ν_l (S_l / A_l - 1 - log(S_l / A_l)), up to a constant.
Under a mask the fit compares the pseudo-spectrum with M A, so it needs no inverse of M.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable
from functools import partial

import dask
import numpy as np
import scipy
import xarray as xr
from scipy.special import logsumexp

from sphxr.core import Floats, checks
from sphxr.core.layout import Layout
from sphxr.grids.mesh import Points, base_of
from sphxr.lazy.blocks import map_fields
from sphxr.operators import coupling
from sphxr.operators.coupling import Window
from sphxr.operators.masks import Masked, masked, skips
from sphxr.operators.power import packed_power
from sphxr.spectra import Matern, PowerLaw, Spectrum, SquaredExponential
from sphxr.spectra.models import log_shape
from sphxr.transforms.datasets import only_variable
from sphxr.transforms.expansion import Array, Expansion, expand

Parametric = PowerLaw | Matern | SquaredExponential

# The parameters of the shape, then the one that scales it.
_PARAMETERS: dict[type, tuple[str, ...]] = {
    PowerLaw: ("alpha", "amplitude"),
    Matern: ("nu", "length_scale", "variance"),
    SquaredExponential: ("length_scale", "variance"),
}
_DRAWS = 64  # of the fitted model, which give its standard errors to a tenth


def parameters_of(model: object) -> tuple[str, ...]:
    """Return the names of what is fitted in a class of spectra."""
    if not isinstance(model, type) or model not in _PARAMETERS:
        raise TypeError(
            "model must be one of the classes sx.PowerLaw, sx.Matern and sx.SquaredExponential, "
            f"without parameters, but got {checks.describe(model)}"
        )
    return _PARAMETERS[model]


def shaped(
    model: type[Parametric], shape: Floats, radius: float = 1, scale: float = 1
) -> Parametric:
    """Return a spectrum from the parameters of its shape, whose length is in radii."""
    make: Callable[..., Parametric] = model
    if model is PowerLaw:
        return make(shape[0], scale)
    return make(*shape[:-1], shape[-1] * radius, scale, radius)


def fit_spectrum(
    obj: xr.DataArray | xr.Dataset,
    model: type[Parametric],
    lmin: int,
    lmax: int | None,
    radius: float,
    missing: str,
) -> Spectrum:
    """Return the spectrum of the class `model` under which the fields are most likely."""
    names = parameters_of(model)
    lmin, radius = checks.integer("lmin", lmin), checks.positive("radius", radius)
    array = real_variable(obj, "fit_spectrum")
    field = masked(array, missing) if skips(array, missing) and array.size else None
    if field and (window := _common_window(field)):
        top = coupling.top_degree(field.mesh, field.lmax)
        if lmax is not None and checks.integer("lmax", lmax) > top:
            raise ValueError(f"lmax={lmax} is past the limit of {top} for this grid")
        modes, layout = field.values, Layout(coupling.last_row(top))
        data = map_fields(
            _windowed, modes.data, window, layout, shape=(layout.size,), dtype=float, name="window"
        )
        modes = xr.DataArray(data, dims=modes.dims)
    else:
        field, expansion = None, expand(array, lmax)
        layout, modes = expansion.layout, expansion.modes
    fields = modes.size // layout.size
    if not fields:
        raise ValueError(f"there are no fields to fit: the sizes are {dict(obj.sizes)}")
    dims = [dim for dim in modes.dims[:-1] if modes.sizes[dim] > 1]
    changes = [mean_power(modes.diff(dim), layout) for dim in dims]
    power, changes = dask.compute(mean_power(modes, layout), changes)
    if field and window:
        coupled = coupling.coupling(window, window, top, layout.lmax)
        mixing = MaskedPower(coupled, power, lmin, lmax, field.lmax)
        l = mixing.l if power[mixing.l].all() else mixing.l[:0]
    else:
        mixing, l = None, degrees_with_power(power, expansion, lmin, lmax is None)
    require_degrees(model, l, lmin)
    freedom = fields * layout.counts[l] * np.float64(mixing.share if mixing else 1)
    for dim, change in zip(dims, changes, strict=True):
        correlation = np.average(1 - change[l] / (2 * power[l]), weights=freedom)
        if correlation > 0.5 + 4 / np.sqrt(freedom.sum()):
            checks.warn(
                f"neighbouring fields along {dim!r} have the correlation {correlation:.2f}, but "
                "are taken to be independent, so standard_errors are too small; subtract any mean "
                "that they share, and keep only fields far enough apart, or use fit_process"
            )
    degrees, log_power, n = l.astype(np.float64), np.log(power[l]), layout.dimension
    scaled = partial(mixing.scaled if mixing else _scaled, log_power=log_power, freedom=freedom)
    spectrum = _most_likely(model, degrees, log_power, freedom, scaled, n, radius)
    units = np.array([1.0 if name == "alpha" else getattr(spectrum, name) for name in names])
    slopes = _slopes(spectrum, units, degrees, n)
    if mixing:
        relative = mixing.errors(spectrum(degrees), slopes) / np.sqrt(fields)
    else:
        relative = np.sqrt(inverse(slopes.T * freedom @ slopes / 2).diagonal())
    attach(spectrum, dict(zip(names, units * relative, strict=True)))
    return spectrum


def attach(fit: object, errors: dict[str, float], **estimates: float) -> None:
    """Give a fitted model, which is frozen, its standard errors and other estimates."""
    for name, value in estimates.items():
        object.__setattr__(fit, name, float(value))
    object.__setattr__(fit, "standard_errors", {name: float(x) for name, x in errors.items()})


def require_degrees(model: type[Parametric], l: np.ndarray, lmin: int) -> None:
    """Refuse fewer degrees than a model has parameters."""
    if l.size < (count := len(_PARAMETERS[model])):
        raise ValueError(
            f"{model.__name__} has {count} parameters, but there are only "
            f"{l.size} degrees with power from lmin={lmin}; lower lmin, or raise lmax"
        )


def warn_of_misfit(spectrum: Spectrum, l: np.ndarray, ratios: Floats, freedom: Floats) -> bool:
    """Warn if the logs of the data's power over the fit's are far from 0, and tell if so."""
    # By chance the deviance is about 1 a degree. At 1 a coefficient, powers are off fourfold.
    if found := bool(freedom @ (np.expm1(ratios) - ratios) > freedom.sum() + 30):
        checks.warn(
            f"{spectrum!r} is far from the power of degrees {l[0]:.0f} to {l[-1]:.0f}, so its "
            "parameters mean little; compare with .sphere.plot_spectrum(model=...), subtract any "
            "climatology, lower lmax if the high degrees are damped or mere rounding, or try "
            "another model"
        )
    return found


def degrees_with_power(power: Floats, source: Expansion, lmin: int, trim: bool) -> np.ndarray:
    """Return the degrees to fit. Past a field's band limit there is only rounding."""
    if not np.isfinite(power).all():
        raise ValueError(
            f"the coefficients are not finite at l = {np.isfinite(power).argmin()}; "
            "drop those fields first"
        )
    layout, last = source.layout, source.layout.lmax
    if trim:
        is_fitted = source.grid is not None and isinstance(base_of(source.grid.mesh), Points)
        share = 1e-12 if source.modes.dtype == np.float32 else 1e-19 if is_fitted else 1e-24
        last = np.nonzero(power > share * (layout.counts @ power) / layout.size)[0].max(initial=-1)
    l = np.arange(lmin, last + 1)
    if not power[l].all():
        raise ValueError(
            f"the fields have no power at l = {l[power[l].argmin()]}, which no model allows; "
            "choose lmin and lmax to leave that degree out"
        )
    return l


def _scaled(log_form: Floats, log_power: Floats, freedom: Floats) -> tuple[float, Floats]:
    """Return the log of the best factor on a spectrum's form, and of the power it implies."""
    log_scale = float(logsumexp(log_power - log_form, b=freedom / freedom.sum()))
    return log_scale, log_form + log_scale


def _most_likely(
    model: type[Parametric],
    l: Floats,
    log_power: Floats,
    freedom: Floats,
    scaled: Callable[[Floats], tuple[float, Floats]],
    dimension: int,
    radius: float,
) -> Parametric:
    names = _PARAMETERS[model]
    ranges = {
        "alpha": (-100.0, 100.0),
        "nu": np.log([1e-3, 1e3]),
        "length_scale": np.log([1e-2 / l[-1], 1e2]),
    }
    bounds = np.array([ranges[name] for name in names[:-1]])

    def make(x: Floats, radius: float = 1.0, scale: float = 1.0) -> Parametric:
        return shaped(model, x if model is PowerLaw else np.exp(x), radius, scale)

    def residuals(x: Floats) -> Floats:
        ratio = log_power - scaled(log_shape(make(x), l, dimension))[1]
        return np.sign(ratio) * np.sqrt(freedom * np.maximum(np.expm1(ratio) - ratio, 0))

    starts = itertools.product(*(np.linspace(low, high, 14)[1:-1] for low, high in bounds))
    # Under a mask all very steep laws look alike, so the search has to begin among usual ones.
    usual = [(alpha,) for alpha in range(7)] if model is PowerLaw else []
    start = min([*starts, *usual], key=lambda x: np.sum(residuals(np.array(x)) ** 2))
    best = scipy.optimize.least_squares(
        residuals, start, "3-point", bounds.T, ftol=1e-13, xtol=1e-11, gtol=1e-15, max_nfev=1000
    ).x
    unit = make(best, radius)
    log_unit = log_shape(unit, l, dimension) + np.log(unit(0, dimension))
    spectrum = make(best, radius, np.exp(scaled(log_unit)[0]))
    if warn_of_misfit(spectrum, l, log_power - scaled(log_unit)[1], freedom):
        return spectrum
    for name, value, ends in zip(names, best, bounds, strict=False):
        if np.abs(ends - value).min() < 0.1:
            checks.warn(
                f"{name} ran to the end of its range in {spectrum!r}: degrees {l[0]:.0f} to "
                f"{l[-1]:.0f} do not determine it, and its standard error means little; "
                "another model may suit the data"
            )
    return spectrum


def _slopes(spectrum: Parametric, units: Floats, l: Floats, dimension: int) -> Floats:
    """Return ∇log A_l, with a column for each parameter, counted in `units`."""
    names = _PARAMETERS[type(spectrum)]

    def log_values(name: str, change: float) -> Floats:
        moved = dataclasses.replace(spectrum, **{name: getattr(spectrum, name) + change})
        return log_shape(moved, l, dimension) + np.log(moved(0, dimension))

    slopes = [
        (log_values(name, 1e-5 * unit) - log_values(name, -1e-5 * unit)) / 2e-5
        for name, unit in zip(names, units, strict=True)
    ]
    return np.column_stack(slopes)


def inverse(information: Floats) -> Floats:
    """Return the inverse of an information matrix, which may be singular to rounding."""
    sizes = np.sqrt(np.abs(information.diagonal())) + 1e-100
    values, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    vectors /= sizes[:, None]
    return vectors / np.maximum(values, 1e-16) @ vectors.T


def _common_window(field: Masked) -> Window | None:
    """Return the tapered window of what is valid in every field; None if that is the sphere."""
    values = field.values
    valid = values.notnull().all(values.dims[:-1]).values
    if valid.all() and field.mesh.lmax is not None:
        return None
    if valid.sum() < 100:
        raise ValueError(
            f"only {valid.sum()} positions are valid in every field, which is too little for a "
            "fit; drop the fields with the most gaps"
        )
    top = coupling.top_degree(field.mesh, field.lmax)
    return coupling.tapered(Window(field.mesh, 1.0 * valid), top)


def _windowed(values: np.ndarray, window: Window, layout: Layout, threads: int) -> np.ndarray:
    return np.array([window.split(field, layout.lmax)[1] for field in values])


class MaskedPower:
    """The pseudo-spectrum at the fitted degrees `l`, as `matrix` @ A_l + `leak`.

    The leak comes from white noise and from `others`, the estimate of A at the degrees that the
    model does not describe. Without `lmax`, the fit ends at `limit`, or where only leak is left.
    """

    def __init__(
        self, coupled: coupling.MaskCoupling, power: Floats, lmin: int, lmax: int | None, limit: int
    ) -> None:
        first, end = max(lmin, 1), coupled.into_mean.size
        matrix = coupled.matrix[:end].clip(0)
        flat = np.append(0, power[1:end] / matrix[1:].sum(axis=1))
        rows = coupling.find_estimator(coupled, coupling.edges_of(None, end - 1))
        estimate = flat if rows is None else rows @ power
        excess = np.sum(power[end:] - coupled.matrix[end:] @ estimate)
        white = 0 if rows is None else max(excess / coupled.white[end:].sum(), 0)
        if lmax is None and first <= limit and flat[1:].all():
            own = estimate[first : limit + 1] / flat[first : limit + 1]
            lmax = first + int(np.cumsum(own - 0.25).argmax())
            if lmax < min(first + 3, limit):
                raise ValueError(
                    f"past l = {lmax}, nearly all power has leaked through the mask from lower "
                    "degrees, so there is nothing to fit; subtract a climatology first"
                )
        self.l = l = np.arange(first, (limit if lmax is None else lmax) + 1)
        estimate[:1] = estimate[l] = 0
        self.of_others = (matrix[l] @ estimate).clip(0)
        self.leak = self.of_others + white * coupled.white[l].clip(0)
        self.matrix, self.others = matrix[np.ix_(l, l)], estimate.clip(0)
        self.window, self.share = coupled.windows[0], coupled.share

    def scaled(self, log_form: Floats, log_power: Floats, freedom: Floats) -> tuple[float, Floats]:
        """Return the log of the best factor on a spectrum's form, and of the power it implies."""
        mixed, power = self.matrix @ np.exp(log_form - log_form.max()) + 1e-300, np.exp(log_power)
        scale = np.average(power, weights=freedom) / np.average(mixed, weights=freedom)
        for _ in range(30):
            expected = scale * mixed + self.leak
            scale *= np.average(power / expected, weights=freedom * scale * mixed / expected)
        return float(np.log(scale) - log_form.max()), np.log(scale * mixed + self.leak)

    def errors(self, values: Floats, slopes: Floats) -> Floats:
        """Return the standard errors from one field, for A_l and the gradient of its log.

        The mask correlates the degrees, so the spread of the score is measured on draws.
        """
        layout, spectrum = Layout(self.others.size - 1), self.others.copy()
        spectrum[self.l] = values
        expected = self.matrix @ values + self.leak
        slopes = self.matrix @ (values[:, None] * slopes) / expected[:, None]
        drawn = self.matrix @ values + self.of_others
        weighted = slopes.T * layout.counts[self.l]
        normals, misfits = np.random.default_rng(0).standard_normal, []
        for _ in range(_DRAWS):
            modes = layout.spread(np.sqrt(spectrum)) * normals(layout.size)
            field = self.window.synthesis(modes, layout.lmax)
            power = layout.sum_orders(self.window.split(field, layout.lmax)[1] ** 2) / layout.counts
            misfits.append(power[self.l] / drawn - 1)
        steps = np.linalg.lstsq(weighted @ slopes, weighted @ np.transpose(misfits), 1e-30)[0]
        return np.sqrt(np.mean(steps**2, axis=1))


def real_variable(obj: xr.DataArray | xr.Dataset, method: str) -> xr.DataArray:
    """Return a real DataArray, or the one spherical variable of a Dataset."""
    obj = only_variable(obj, method)
    if obj.dtype.kind == "c":
        raise TypeError(f"{method} needs a real field, but got {obj.dtype}; use .real or .imag")
    return obj


def mean_power(modes: xr.DataArray, layout: Layout, kept: int = 0) -> Array:
    """Return the mean square of each degree in float64, over all but the first `kept` dims."""
    shape = (layout.lmax + 1,)
    power = map_fields(packed_power, modes.data, layout, shape=shape, dtype=float, name="power")
    return power.mean(tuple(range(kept, modes.ndim - 1)))
