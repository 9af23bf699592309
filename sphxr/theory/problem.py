"""A checked question: an equation, its inputs and its times."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.core import times as clock
from sphxr.core.layout import Layout
from sphxr.core.sphere import multiplicity
from sphxr.equations import Equation
from sphxr.equations.fractional import has_memory
from sphxr.equations.relaxation import is_timed
from sphxr.noise import NormalInverseGaussian
from sphxr.noise.base import terms_of
from sphxr.simulate import methods
from sphxr.simulate.graph import check_finite
from sphxr.simulate.timeline import Timeline, timeline
from sphxr.theory.parts import Part, Reach, initial_values, product
from sphxr.transforms.coefficients import MODE


@dataclass(frozen=True, eq=False)
class Problem:
    """The solution of `equation` is the sum of its responses to the `parts`."""

    equation: Equation
    line: Timeline
    parts: tuple[Part, ...]
    dimension: int

    @property
    def width(self) -> int:
        """The number of components; a complex number is one."""
        return len(self.equation.components) or 1

    def since(self, part: Part) -> np.ndarray:
        """Return for how long a part has acted at each time: negative before its onset."""
        line = self.line
        if part.term is None or part.term.onset is None:
            return line.elapsed
        since = clock.between(line.locate("onset", part.term.onset), line.labels)
        return np.minimum(since, line.elapsed)

    def loaded(self) -> Problem:
        """Return the problem of a study, whose fields are single and in memory."""
        parts = []
        for part in self.parts:
            if part.field is not None:
                what = "the initial field" if part.term is None else "the forcing"
                if others := [d for d, n in part.field.sizes.items() if d != MODE and n != 1]:
                    raise ValueError(
                        f"a study takes one field, but {what} has the dim {others[0]!r}; select "
                        "one, or for a random initial field give its spectrum"
                    )
                field = xr.DataArray(part.field.values.ravel(), dims=MODE)
                if np.isfinite(part.variance):
                    check_finite(field.data, what)
                part = dataclasses.replace(part, field=field)
            parts.append(part)
        return dataclasses.replace(self, parts=tuple(parts))

    # Below, l is 0, 1, 2, ... or lies past every fixed field. There is an array of shape
    # (degrees, components) for each part, and the result has that shape too.

    def sum_variances(self, l: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
        """Return each degree's share of a mean squared norm, from factors of the variances."""
        total = np.zeros((l.size, self.width))
        for part, factor in zip(self.parts, factors, strict=True):
            total += product(part.variance, part.powers(l, self.dimension)[:, None] * factor)
        return multiplicity(l, self.dimension)[:, None] * total

    def inner_means(
        self, l: np.ndarray, first: list[np.ndarray], second: list[np.ndarray] | None = None
    ) -> np.ndarray:
        """Return each degree's share of the inner product of two sums of the parts' means."""
        last = min(max((part.field_lmax for part in self.parts), default=-1), l.size - 1)
        layout = Layout(last, self.dimension) if last >= 0 and l[0] == 0 else None
        shared, packed = self._mean(l, first, layout)
        other, other_packed = (shared, packed) if second is None else self._mean(l, second, layout)
        total = multiplicity(l, self.dimension)[:, None] * (shared * other.conj()).real
        if layout is not None:
            total[: last + 1] = layout.sum_orders((packed * other_packed.conj()).real).T
        return total

    def _mean(
        self, l: np.ndarray, factors: list[np.ndarray], layout: Layout | None
    ) -> tuple[np.ndarray, np.ndarray]:
        shared = np.zeros((l.size, self.width))
        for part, factor in zip(self.parts, factors, strict=True):
            shared = shared + product(part.means(l, self.dimension)[:, None], factor)
        if layout is None:
            return shared, shared
        packed = layout.spread(shared[: layout.lmax + 1].T)
        for part, factor in zip(self.parts, factors, strict=True):
            if part.field is not None:
                values = part.field.values[: layout.size]
                values = np.pad(values, (0, layout.size - values.size))
                packed = packed + product(layout.spread(factor[: layout.lmax + 1].T), values)
        return shared, packed


def pose(
    equation: Any, times: Any, initial: Any, noise: Any, method: str, dt: Any, reach: Reach
) -> Problem:
    """Check the arguments that `moments` and the studies share with `evolve`."""
    equation = methods.check_equation(equation)
    if isinstance(noise, xr.DataArray):
        raise TypeError(
            "noise must be a noise such as Wiener(spectrum), not an array: a stored path is one "
            "realisation, and has no law. Use Forcing(field) for a steady source"
        )
    terms = terms_of(noise)
    # This noise cannot be sampled exactly, but the exact solution has moments all the same.
    sampled = [t for t in terms if has_memory(equation) or not isinstance(t, NormalInverseGaussian)]
    methods.check_combination(equation, tuple(sampled), method, dt)
    values = initial_values(equation, initial)
    line = line_of(equation, times, values)
    parts = [reach.initial(component, value) for component, value in values.items()]
    parts += [reach.noise(term) for term in terms]
    return Problem(equation, line, tuple(parts), reach.dimension)


def line_of(equation: Equation, times: Any, values: dict[int, Any]) -> Timeline:
    """Return the times, which start where `evolve` would start them."""
    state = next((value for value in values.values() if isinstance(value, xr.DataArray)), None)
    line = timeline(times, None, state)
    line.require_unit("the equation's timescale", is_timed(equation))
    return line


def sphere(dimension: Any) -> int:
    """Return the `dimension` argument, checked."""
    return checks.integer("dimension", dimension, 1)
