"""What a mask does to the power that `fit_spectrum` sees, and to its errors.

The fit compares the pseudo-spectrum with M A, so it needs no inverse of M.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from sphxr.core import Floats
from sphxr.core.layout import Layout
from sphxr.labels import metadata
from sphxr.lazy.blocks import map_fields
from sphxr.operators import bands
from sphxr.operators.coupling import Window, coupling, tapered, top_degree
from sphxr.operators.masks import Masked

_DRAWS = 64  # of the fitted model, which give its standard errors to a tenth


def common_window(field: Masked) -> Window | None:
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
    return tapered(Window(field.mesh, 1.0 * valid), top_degree(field.mesh, field.lmax))


def pseudo_modes(field: Masked, window: Window) -> tuple[xr.DataArray, Layout]:
    """Return the packed coefficients of the windowed fields, less their means."""
    values, layout = field.values, Layout(top_degree(field.mesh, field.lmax))
    shape = (layout.size,)
    data = map_fields(_split, values.data, window, layout, shape=shape, dtype=float, name="window")
    return metadata.labelled(data, values.dims, values), layout


def _split(values: np.ndarray, window: Window, layout: Layout, threads: int) -> np.ndarray:
    return np.array([window.split(field, layout.lmax, threads)[1] for field in values])


@dataclass(frozen=True, eq=False)
class Mixing:
    """The pseudo-spectrum at the fitted degrees `l`, as `matrix` @ A_l + `leak`."""

    window: Window
    l: np.ndarray
    matrix: Floats
    others: Floats
    """The estimate of A at all other degrees, which the model does not describe."""
    leak: Floats
    share: float

    @classmethod
    def of(cls, window: Window, power: Floats, lmin: int, lmax: int, trim: bool) -> Mixing:
        """Return the mixing for a mean pseudo-spectrum; `trim` drops an end that is only leak."""
        top, first = power.size - 1, max(lmin, 1)
        coupled = coupling(window, window, top)
        matrix = coupled.matrix.clip(0)
        flat = np.append(0, power[1:] / matrix[1:].sum(axis=1))
        rows = bands.find_estimator(coupled, bands.edges_of(None, top))
        estimate = flat if rows is None else rows @ power
        if trim and first <= lmax and flat[1:].all():
            own = estimate[first : lmax + 1] / flat[first : lmax + 1]
            last = first + int(np.cumsum(own - 0.25).argmax())
            if last < min(first + 3, lmax):
                raise ValueError(
                    f"past l = {last}, nearly all power has leaked through the mask from lower "
                    "degrees, so there is nothing to fit; subtract a climatology first"
                )
            lmax = last
        l = np.arange(first, lmax + 1)
        estimate[:1] = estimate[l] = 0
        leak = (matrix[l] @ estimate).clip(0)
        return cls(window, l, matrix[np.ix_(l, l)], estimate.clip(0), leak, coupled.share)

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
        from sphxr.transforms.engines import fitted

        layout, spectrum = Layout(self.others.size - 1), self.others.copy()
        spectrum[self.l] = values
        expected = self.matrix @ values + self.leak
        slopes = self.matrix @ (values[:, None] * slopes) / expected[:, None]
        weighted = slopes.T * layout.counts[self.l]
        synthesis = fitted.transform(self.window.mesh, layout.lmax).synthesis
        normals, misfits = np.random.default_rng(0).standard_normal, []
        for _ in range(_DRAWS):
            (field,) = synthesis(layout.spread(np.sqrt(spectrum)) * normals((1, layout.size)))
            power = layout.sum_orders(self.window.split(field, layout.lmax)[1] ** 2) / layout.counts
            misfits.append(power[self.l] / expected - 1)
        steps = np.linalg.lstsq(weighted @ slopes, weighted @ np.transpose(misfits), 1e-30)[0]
        return np.sqrt(np.mean(steps**2, axis=1))
