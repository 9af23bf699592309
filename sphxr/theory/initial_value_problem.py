"""An equation with its initial values, its noises and its times, all checked."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sphxr.core.layout import Layout
from sphxr.core.sphere import multiplicity
from sphxr.equations import Equation
from sphxr.equations.base import tabulate
from sphxr.equations.fractional import has_memory
from sphxr.equations.relaxation import is_timed
from sphxr.equations.terms import linear_part
from sphxr.labels import times as clock
from sphxr.labels.timeline import Timeline, timeline
from sphxr.labels.valid_time import differ, valid_time
from sphxr.noise import NormalInverseGaussian
from sphxr.noise.base import Term, terms_of
from sphxr.simulate import methods
from sphxr.simulate.geography import has_geography
from sphxr.simulate.graph import check_finite
from sphxr.theory.inputs import DegreeRange, Input, initial_values, product
from sphxr.transforms.coefficients import MODE


@dataclass(frozen=True, eq=False)
class InitialValueProblem:
    """The solution of `equation` is the sum of its responses to the `inputs`."""

    equation: Equation
    line: Timeline
    inputs: tuple[Input, ...]
    dimension: int

    @property
    def width(self) -> int:
        """The number of components; a complex number is one."""
        return len(self.equation.components) or 1

    def since(self, source: Input) -> np.ndarray:
        """Return for how long an input has acted at each time: negative before its onset."""
        line = self.line
        if source.term is None or source.term.onset is None:
            return line.elapsed
        since = clock.between(line.locate("onset", source.term.onset), line.labels)
        return np.minimum(since, line.elapsed)

    def eigenvalues(self, l: np.ndarray) -> np.ndarray:
        """Return those of the drift, as (degrees, components)."""
        k = len(self.equation.components)
        drift = tabulate(self.equation, "drift", l, self.dimension, (k, k) if k else ())
        return np.linalg.eigvals(drift) if k else drift[:, None]

    def decay_rates(self, l: np.ndarray) -> np.ndarray:
        """Return the rate at which the most lasting state of each degree decays."""
        return -self.eigenvalues(l).real.max(axis=1)

    def driven_by(self, inputs: Iterable[Input]) -> InitialValueProblem:
        """Return the problem with these inputs in place of its own."""
        return dataclasses.replace(self, inputs=tuple(inputs))

    def loaded(self) -> InitialValueProblem:
        """Return the problem of a study, whose fields are single and in memory."""
        if not self.inputs:
            raise ValueError("there is nothing to study: pass initial= or noise=")
        inputs = []
        for source in self.inputs:
            if source.field is not None:
                if others := [d for d, n in source.field.sizes.items() if d != MODE and n != 1]:
                    raise ValueError(
                        f"a study takes one field, but {source.what} has the dim {others[0]!r}; "
                        "select one, or for a random initial field give its spectrum"
                    )
                field = xr.DataArray(source.field.values.ravel(), dims=MODE)
                if np.isfinite(source.variance):
                    check_finite(field.data, source.what)
                source = dataclasses.replace(source, field=field)
            inputs.append(source)
        return self.driven_by(inputs)

    # Below, l is 0, 1, 2, ... or lies past every fixed field. There is an array of shape
    # (degrees, components) for each input, and the result has that shape too.

    def sum_variances(self, l: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
        """Return each degree's share of a mean squared norm, from factors of the variances."""
        total = np.zeros((l.size, self.width))
        for source, factor in zip(self.inputs, factors, strict=True):
            total += product(source.variance, source.powers(l, self.dimension)[:, None] * factor)
        return multiplicity(l, self.dimension)[:, None] * total

    def by_input(
        self, l: np.ndarray, variances: list[np.ndarray], means: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `sum_variances` and `inner_means` of each input alone, along a first axis."""
        alone = [self.driven_by([source]) for source in self.inputs]
        return (
            np.array([one.sum_variances(l, [f]) for one, f in zip(alone, variances, strict=True)]),
            np.array([one.inner_means(l, [f]) for one, f in zip(alone, means, strict=True)]),
        )

    def inner_means(
        self, l: np.ndarray, first: list[np.ndarray], second: list[np.ndarray] | None = None
    ) -> np.ndarray:
        """Return each degree's share of the inner product of two sums of the inputs' means."""
        last = min(max((source.field_lmax for source in self.inputs), default=-1), l.size - 1)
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
        for source, factor in zip(self.inputs, factors, strict=True):
            shared = shared + product(source.means(l, self.dimension)[:, None], factor)
        if layout is None:
            return shared, shared
        packed = layout.spread(shared[: layout.lmax + 1].T)
        for source, factor in zip(self.inputs, factors, strict=True):
            if source.field is not None:
                values = source.field.values[: layout.size]
                values = np.pad(values, (0, layout.size - values.size))
                packed = packed + product(layout.spread(factor[: layout.lmax + 1].T), values)
        return shared, packed


def pose(
    equation: Any, times: Any, initial: Any, noise: Any, method: str, dt: Any, degrees: DegreeRange
) -> InitialValueProblem:
    """Check the arguments that `moments` and the studies share with `evolve`."""
    equation = methods.check_equation(equation)
    terms = terms_with_a_law(noise)
    if has_geography(equation, terms):
        raise ValueError(
            "this closed form needs an equation and a noise that act on each harmonic alone, but "
            f"got {equation!r} with {noise!r}; take the statistics of an ensemble from evolve, "
            "or study an exponential method with convergence.in_time"
        )
    # This noise cannot be sampled exactly, but the exact solution has moments all the same.
    sampled = [t for t in terms if has_memory(equation) or not isinstance(t, NormalInverseGaussian)]
    methods.check_combination(equation, tuple(sampled), method, dt)
    values = initial_values(equation, initial)
    line = line_of(equation, times, values)
    inputs = [degrees.initial(component, value) for component, value in values.items()]
    inputs += [degrees.noise(term) for term in terms]
    return InitialValueProblem(equation, line, tuple(inputs), degrees.dimension)


def terms_with_a_law(noise: Any) -> tuple[Term, ...]:
    """Return the terms of a noise, refusing a stored path."""
    if isinstance(noise, xr.DataArray):
        raise TypeError(
            "noise must be a noise such as Wiener(spectrum), not an array: a stored path is one "
            "realisation, and has no law. Use Forcing(field) for a steady source"
        )
    return terms_of(noise)


def line_of(equation: Equation, times: Any, values: dict[int, Any]) -> Timeline:
    """Return the times, which start where `evolve` would start them."""
    fields = [value for value in values.values() if isinstance(value, xr.DataArray)]
    dated = [(field, time) for field in fields if (time := valid_time(field)) is not None]
    if any(differ(time, dated[0][1]) for _, time in dated):
        raise ValueError("the components of initial are valid at different times; select one time")
    line = timeline(times, None, dated[0][0] if dated else next(iter(fields), None))
    line.require_unit("the equation's timescale", is_timed(linear_part(equation)))
    return line
