"""The anomalies z of an emulator as a linear system: drawing them, and following observed maps.

An isotropic emulator is red noise in `Harmonics`. The others are `Patterns`: global ones, whose
weights fade or drive one another, and a local part. That is red noise at each place, with kicks
that are random sums of the other patterns, drawn anew in each patch.

Patterns are whole numbers and their weights are rounded, so that every sum of products is exact.
A member then has the same bits in any block. A seed's values depend on all of this.

A *column* is one place of one variable. An *interval* is a stretch of time as three numbers: its
length, the whole steps of the record in it, and the share of the year that has passed at its end.
A *belief* is a flat array with the law of the state, given the maps that have been seen.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from sphxr.core import Floats
from sphxr.core.layout import Layout
from sphxr.grids.grid import LabelledMesh, labelled_mesh
from sphxr.grids.voronoi import unit_vectors, vectors_at
from sphxr.inference.emulator.forced import phases_of
from sphxr.inference.emulator.record import Step
from sphxr.labels import times as clock
from sphxr.labels.timeline import Timeline
from sphxr.lazy import schedulers, threads
from sphxr.lazy.blocks import map_fields
from sphxr.linear import roots
from sphxr.linear.by_degree import Decay
from sphxr.linear.system import Transition
from sphxr.random.stream import Stream, normals
from sphxr.simulate import chunks as chunking
from sphxr.simulate.ensemble import ensemble
from sphxr.simulate.graph import Inputs, Scheme, unfold
from sphxr.simulate.red_noise import red_noise
from sphxr.transforms.coefficients import MODE, unpacked
from sphxr.transforms.drivers import Driver
from sphxr.transforms.expansion import expand, resized, synthesise

if TYPE_CHECKING:
    from scipy.sparse import csc_array

_OVERLAP = 8  # patches that cover a place, on average
UNIT = 2**14  # what stands for one standard deviation in a pattern
_FINEST = 2.0**-24
_BATCH_VALUES, _THREADED = 2**22, 2**24
_FOREVER = 2**30  # steps, or timescales, after which a state is forgotten


@dataclass(frozen=True, eq=False)
class Request:
    """What `simulate` was asked for."""

    line: Timeline
    intervals: Floats
    """That which ends at each time."""
    samples: np.ndarray | None
    seed: int
    dtype: np.dtype
    chunks: object
    belief: da.Array | None
    """At the start: (member, entry), with one member if all share it."""


def intervals_of(data: xr.Dataset, times: np.ndarray) -> Floats:
    """Return the interval that ends at each time. Along their last axis, the first is endless."""
    listed = times.ravel()
    elapsed = clock.between(listed[:1], listed)
    counts = Step.of_emulator(data).counts(listed) if "time_step" in data.attrs else 0 * elapsed
    ends = np.reshape([elapsed, np.floor(counts + 0.5)], (2, *times.shape))
    phases = phases_of(listed, data.attrs.get("season", "none")).reshape(times.shape)
    return np.stack([*np.diff(ends, prepend=-np.inf), phases], axis=-1)


def flat(values: np.ndarray, grid: LabelledMesh) -> np.ndarray:
    """Return values in the shape of a mesh as a list, in the order of the user's dims."""
    return xr.Variable(grid.dims, values).transpose(*grid.order).values.ravel()


def flat_areas(grid: LabelledMesh) -> Floats:
    """Return the weight of each place."""
    try:
        return flat(grid.cells.areas(), grid)
    except ValueError:  # a few stations or a section span no area, and their places count alike
        return np.ones(math.prod(grid.shape))


def unit_places(grid: LabelledMesh) -> Floats:
    """Return the unit vector of each place, or zeros if it has no position."""
    return np.nan_to_num(vectors_at(*(flat(angle, grid).astype(float) for angle in grid.points())))


def patch_weights(places: Floats, radius: float) -> csc_array:
    """Return ψ as sparse columns (place, patch), for a radius in degrees, which may be infinite.

    The patches are round and overlap, and Σ ψ² is one at every place. So independent draws for
    each, blended by ψ, keep every variance. They multiply the covariance of two places by
    Σ ψ(x) ψ(y), which falls from one to zero at twice the radius.
    """
    from scipy.sparse import csc_array
    from scipy.spatial import KDTree

    if math.isinf(radius):
        return csc_array(np.ones((len(places), 1)))
    chord = 2 * math.sin(math.radians(radius) / 2)
    k = np.arange(math.ceil(4 * _OVERLAP / chord**2))  # a Fibonacci lattice
    centres = unit_vectors(np.arccos(1 - (2 * k + 1) / k.size), k * np.pi * (3 - 5**0.5))
    pairs = KDTree(places).sparse_distance_matrix(KDTree(centres), chord, output_type="ndarray")
    bumps = (1 - (pairs["v"] / chord) ** 2).clip(0) ** 1.5
    psi = csc_array((bumps, (pairs["i"], pairs["j"])), (len(places), k.size))
    psi.data /= np.sqrt(np.bincount(psi.indices, psi.data**2))[psi.indices]
    return psi


def _rounded(weights: Floats) -> Floats:
    """Return weights as whole multiples of the finest, with few enough bits for exact sums."""
    return np.rint(weights / _FINEST)


def _faded(timescales: Floats, length: float) -> tuple[Floats, Floats]:
    """Return the factor on red noises of unit variance after some time, and the variance added."""
    rates = 1 / timescales.ravel()
    longest = _FOREVER * timescales.max(initial=0)
    move = Decay.of(rates, np.sqrt(2 * rates)).transition(min(length, longest))
    return move.propagator.reshape(timescales.shape), move.covariances[0].reshape(timescales.shape)


def _root(covariance: Floats, variances: Floats) -> Floats:
    """Return the factor by which normals get a covariance, which may be singular or empty."""
    return roots.symmetric(covariance, variances[None]).T if variances.any() else covariance


class Fading:
    """The weights of an empirical emulator's global patterns: independent red noises."""

    def __init__(self, timescales: Floats) -> None:
        self.timescales, self.size = timescales, timescales.size
        self.reach = timescales.max(initial=0)

    def transition(self, length: float, steps: float, phase: float) -> Transition:
        """Return what an interval does."""
        decay, added = _faded(self.timescales, length)
        return Transition(np.diag(decay), (np.diag(added),))


class InverseModel:
    """The weights g of a dynamic emulator's global patterns, which move once in each step.

    g ← A (g, m₁, m₂) + noise,    m ← a m + (1 - a) g,    a = exp(-1 / memory).

    So the exponential means m make the system remember its past, and keep it linear and Markov.
    The `operator` A and the covariance of the `noise` are given for each part of the year.
    """

    def __init__(self, operator: Floats, noise: Floats, memories: Floats, step: Step) -> None:
        count, self.size = operator.shape[1:]
        kept = np.repeat(np.append(0, np.exp(-1 / memories)), count)
        gain = (1 - kept)[:, None] * np.tile(np.eye(count), (3, 1))
        pairs = zip(np.diag(kept) + gain @ operator, gain @ noise @ gain.T, strict=True)
        self.steps = [Transition(propagator, (covariance,)) for propagator, covariance in pairs]
        self.period = step.per_year if len(operator) > 1 else 1
        self.reach = memories.max() * step.length

    @classmethod
    def of(cls, data: xr.Dataset) -> InverseModel:
        """Return the model that an emulator's parameters hold."""
        operator, noise = data["operator"].values, data["noise_covariance"].values
        return cls(operator, noise, data["memories"].values, Step.of_emulator(data))

    def transition(self, length: float, steps: float, phase: float) -> Transition:
        """Return what an interval does: some steps, and then whole years up to its end."""
        year, parts = round(self.period), len(self.steps)
        years, rest = divmod(int(min(steps, _FOREVER)), year)
        phases = phase - np.arange(year if years else rest) / self.period
        latest = [self.steps[int(part) % parts] for part in phases % 1 * parts]
        moves = latest[:rest][::-1] + ([_chain(latest[::-1]).repeated(years)] if years else [])
        return _chain(moves or [Transition(np.eye(self.size), (np.zeros((self.size,) * 2),))])

    def seasons(self) -> list[Transition]:
        """Return what each whole part of the year does, or one step if there are no seasons."""
        return [step.repeated(max(1, round(self.period / len(self.steps)))) for step in self.steps]

    def growth(self) -> float:
        """Return the factor on the most lasting motion in a step, on average over a year."""
        factors = np.linalg.eigvals(_chain(self.seasons()).propagator)
        return float(np.abs(factors).max() ** (1 / self.period))

    def covariances(self) -> Floats:
        """Return the stationary covariance of g at the end of each part of the year."""
        seasons, count = self.seasons(), self.size // 3
        found = [*_chain(seasons).repeated(_FOREVER).covariances]
        for season in seasons:
            found.append(season.predict(found[-1]))
        return np.array(found)[1:, :count, :count]


def _chain(moves: list[Transition]) -> Transition:
    return functools.reduce(Transition.then, moves)


class Patterns:
    """z = G g + the local part, which is fast red noise at each column, and maybe slow as well."""

    weights: Fading | InverseModel

    def __init__(self, data: xr.Dataset, like: xr.DataArray) -> None:
        self.like, self.count = like, int(data.attrs["global_patterns"])
        self.step, self.radius = float(data.attrs["time_step"]), data.attrs["patch_radius"]
        patterns = data["patterns"].values.reshape(-1, data.sizes["pattern"])
        self.whole, self.others = patterns[:, : self.count] / UNIT, patterns[:, self.count :]
        self.active = np.flatnonzero(patterns.any(axis=1))
        fast = np.nan_to_num(data["timescale"].values.ravel(), nan=self.step)
        if "operator" in data:
            self.weights, slow = InverseModel.of(data), data["slow_share"].fillna(0).values.ravel()
        else:
            self.weights, slow = Fading(data["pattern_timescale"].values[: self.count]), 0 * fast
        kinds, size = 2 if slow.any() else 1, self.weights.size
        longer = np.full(fast.size, data.attrs.get("slow_timescale", np.nan))
        self.timescales, self.shares = np.array([[fast, longer], [1 - slow, slow]])[:, :kinds]
        self.reach = max(self.timescales.max(), self.weights.reach)
        shapes = [(size,), (size, size), (kinds, fast.size), (kinds, kinds, fast.size)]
        self.belief = np.dtype([("", float, shape) for shape in shapes])
        self.token = tokenize(data)  # far faster than pickling all of this to name a graph

    def __dask_tokenize__(self) -> str:
        return self.token

    def blend(self) -> csc_array:
        """Return ψ at the `active` columns."""
        places = unit_places(labelled_mesh(self.like))
        return patch_weights(places[self.active % len(places)], self.radius)

    @functools.cached_property
    def variances(self) -> Floats:
        """Of the local part, at each column."""
        return np.einsum("pk,pk->p", self.others, self.others, dtype=float) / UNIT**2

    def parts(self, beliefs: Floats) -> list[Floats]:
        """Return views of the mean and covariance of the global state, and of the local one.

        The local ones end in the column, and their covariance is a share of `variances`.
        """
        return [beliefs.view(self.belief)[name][:, 0] for name in self.belief.names or ()]

    def _moved(self, belief: Floats, interval: Floats) -> Floats:
        belief, move = belief.copy(), self.weights.transition(*interval)
        state, covariance, local, doubt = self.parts(belief)
        state[:], covariance[:] = move.apply(state), move.predict(covariance)
        decay, added = _faded(self.timescales, interval[0])
        local *= decay
        doubt *= decay * decay[:, None]
        doubt += np.eye(len(decay))[..., None] * self.shares * added
        return belief

    @functools.cached_property
    def _projection(self) -> tuple[Floats, Floats]:
        """The weights that the fit would give a map, and how local weather confuses them."""
        areas = flat_areas(labelled_mesh(self.like))
        varies = np.isin(np.arange(len(self.whole)), self.active).reshape(-1, areas.size)
        areas = (areas * varies / (varies @ areas)[:, None]).ravel()
        inverse = np.linalg.pinv(self.whole.T * areas @ self.whole)
        strongest = np.sum(areas @ (self.others[:, :1] / UNIT) ** 2)
        return inverse @ self.whole.T * areas, strongest * inverse

    def seen(self, belief: Floats, z: Floats, interval: Floats) -> Floats:
        """Return the belief after maps z (member, column), which may have gaps: a Kalman step."""
        belief, count = self._moved(belief, interval), self.count
        projection, confusion = self._projection
        for values, state, covariance, local, doubt in zip(z, *self.parts(belief), strict=True):
            gaps = np.isnan(values)
            filled = np.where(gaps, self.whole @ state[:count] + local.sum(axis=0), values)
            # A whole map gives the weights exactly, and one with gaps a part of them.
            hidden = projection[:, gaps] @ self.whole[gaps]
            shown = np.eye(count) - hidden
            ties = shown @ covariance[:count]
            spread = ties[:, :count] @ shown.T + hidden @ shown @ confusion + 1e-12 * np.eye(count)
            gain = np.linalg.solve(spread, ties).T
            shift = projection @ (filled - gaps * local.sum(axis=0)) - state[:count]
            state += gain @ shift
            covariance -= gain @ ties
            ties = doubt.sum(axis=0)
            gain = ties * ~gaps / np.maximum(ties.sum(axis=0), 1e-300)
            local += gain * (filled - self.whole @ state[:count] - local.sum(axis=0))
            doubt -= gain * ties[:, None]
        return belief

    def outlook(self, belief: Floats, intervals: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Yield the mean and the variance (member, column) after each of successive intervals."""
        for interval in intervals:
            belief = self._moved(belief, interval)
            state, covariance, local, doubt = self.parts(belief)
            spread = self.whole @ covariance[:, : self.count, : self.count]
            variance = np.einsum("rpk,pk->rp", spread, self.whole)
            variance += doubt.sum(axis=(1, 2)) * self.variances
            yield state[:, : self.count] @ self.whole.T + local.sum(axis=1), variance

    def draw(self, request: Request) -> list[da.Array]:
        """Return lazy anomalies of each variable, over time, any members, and the grid."""
        rows, belief = ensemble(request.samples), request.belief
        fields = unfold(
            _PatternScheme(self, request),
            request.line,
            rows,
            [None] * (len(self.whole) // self.like.size),
            {0: rows.keys(Stream(request.seed, "emulator"))},
            [] if belief is None else [Driver("the initial state", _of_members(belief))],
            field_bytes=8 * self.like.size,
            chunks=chunking.requested(request.chunks, ()),
            dtype=request.dtype,
        )
        shape, dtype = self.like.shape, request.dtype
        return [map_fields(_as_maps, x.data, shape=shape, dtype=dtype, name="maps") for x in fields]


def _of_members(values: da.Array) -> xr.DataArray:
    array = xr.DataArray(values, dims=("sample", MODE))
    return array.squeeze("sample") if len(values) == 1 else array


def _as_maps(values: np.ndarray, threads: int) -> np.ndarray:
    return values


_State = tuple[Floats, Floats]
"""The global state (row, entry), and the local one (row, fast or slow, column)."""


class _PatternScheme(Scheme[_State]):
    def __init__(self, system: Patterns, request: Request) -> None:
        self.system, self.intervals, self.numbers = system, request.intervals, request.line.numbers
        self.shape = len(system.whole) // system.like.size, system.like.size
        psi = system.blend()
        self.columns, self.psi = system.active[psi.indices], psi.data * (_FINEST / UNIT)
        self.ends = np.unique(psi.indptr)  # patches without places draw nothing
        # The normals of one kick: for the global state, then for the other patterns in each patch.
        self.draws = system.weights.size + (self.ends.size - 1) * system.others.shape[1]

    def start(self, initial: np.ndarray) -> _State:
        rows, system = len(initial), self.system
        return np.zeros((rows, system.weights.size)), np.zeros((rows, *system.timescales.shape))

    def _normals(self, keys: np.ndarray, step: int, substep: int = 0, slot: int = 0) -> Floats:
        """Return the normals (row, fast or slow, draw) of one kick."""
        draw = functools.partial(normals, keys, self.draws, step=step, substep=substep)
        return np.stack([draw(slot=slot + k) for k in range(len(self.system.shares))], axis=1)

    def _drawn_from(self, belief: Floats, keys: np.ndarray) -> _State:
        state, covariance, local, doubt = self.system.parts(np.ascontiguousarray(belief))
        draws = self._normals(keys, self.numbers[0] - 1, slot=2)
        # Unscaled, since the variance of what a map has shown is only rounding.
        spread = Transition(np.array([_root(x, np.ones(len(x))) for x in covariance]))
        factors = roots.cholesky(np.moveaxis(doubt, -1, 1) + 1e-14 * np.eye(local.shape[1]))
        kicks = np.moveaxis(factors, 1, -1) * self._kicks(draws)[:, None]
        return state + spread.apply(draws[:, 0, : state.shape[1]]), local + kicks.sum(axis=2)

    def advance(self, state: _State, span: slice, inputs: Inputs) -> tuple[_State, np.ndarray]:
        system, keys = self.system, inputs.keys[0]
        if span.start == 0 and inputs.fields:
            state = self._drawn_from(inputs.fields[0][0], keys)
        weights, local = state[0], state[1].copy()

        @functools.lru_cache(8)
        def fading(length: float) -> tuple[Floats, Floats]:
            decay, added = _faded(system.timescales, length)
            return decay, np.sqrt(system.shares * added)

        @functools.lru_cache(32)
        def root(move: Transition) -> Transition:
            return Transition(_root(move.covariances[0], move.covariances[0].diagonal()))

        transition = functools.lru_cache(32)(system.weights.transition)
        pieces = [piece for step in range(span.start, span.stop) for piece in self._pieces(step)]
        batch = max(1, _BATCH_VALUES // (keys.size * max(len(system.whole), self.draws)))
        values = np.empty((span.stop - span.start, keys.size, len(system.whole)))
        seen = np.empty((*values.shape[:2], system.count))
        for some in (pieces[first : first + batch] for first in range(0, len(pieces), batch)):
            draws = np.array([self._normals(keys, self.numbers[i], j) for i, j, _ in some])
            for (step, _, piece), own, kicks in zip(some, draws, self._kicks(draws), strict=True):
                move, (decay, gain) = transition(*piece), fading(piece[0])
                weights = move.apply(weights) + root(move).apply(own[:, 0, : system.weights.size])
                local *= decay
                local += gain * kicks
                local.sum(axis=1, out=values[step - span.start])
                seen[step - span.start] = weights[:, : system.count]
        values += _rounded(seen) * _FINEST @ system.whole.T
        return (weights, local), values.reshape(len(values), keys.size, *self.shape)

    def _pieces(self, step: int) -> list[tuple[int, int, tuple[float, float, float]]]:
        """Cut a long step into pieces that halve towards its end: (step, substep, interval).

        A place's own law is exact for any length. But one kick over a long step, such as the
        endless one before the start, would tie places of unlike memory closer than short ones do.
        The first piece has all of the record's steps.
        """
        (length, count, phase), ages = self.intervals[step], [0.0]
        while (age := 2 * ages[-1] or self.system.step) < min(length / 1.5, 2 * self.system.reach):
            ages.append(age)
        lengths = np.diff([*ages, length])[::-1]
        return [(step, j, (piece, 0 if j else count, phase)) for j, piece in enumerate(lengths)]

    def _kicks(self, draws: Floats) -> Floats:
        """Return a kick to the local part for each row of normals."""
        from sphxr.compiled import jit
        from sphxr.inference.emulator.kernels import LANES, add_patch

        others, rows = self.system.others, math.prod(draws.shape[:-1])
        weights = _rounded(draws[..., self.system.weights.size :])
        weights = weights.reshape(rows, self.ends.size - 1, others.shape[1])
        pairs = np.pad(others, ((0, 0), (0, others.shape[1] % 2))).view(np.int32)
        kicks = np.zeros((math.ceil(rows / LANES), len(others), LANES))

        def add(groups: slice) -> None:
            for patch, (first, last) in enumerate(itertools.pairwise(self.ends)):
                at, psi = self.columns[first:last], self.psi[first:last]
                own = weights[groups.start * LANES : groups.stop * LANES, patch].copy()
                if jit.DISABLED:
                    for row, values in enumerate(own, groups.start * LANES):
                        kicks[row // LANES, at, row % LANES] += psi * (others[at] @ values)
                else:
                    add_patch(kicks[groups], pairs, at, psi, own)

        with threads.share(rows * others.size > _THREADED) as share:
            threads.in_pieces(add, len(kicks), math.ceil(len(kicks) / share), share)
        return kicks.mT.reshape(-1, len(others))[:rows].reshape(*draws.shape[:-1], -1)


class Harmonics:
    """At each degree, the variables are a mixture of independent red noises of unit variance.

    The belief is the coefficients of those noises, from the last map alone.
    """

    reach = 0.0

    def __init__(self, data: xr.Dataset, like: xr.DataArray) -> None:
        self.like, self.layout = like, Layout(data.sizes["l"] - 1)
        self.timescales = np.atleast_2d(data["timescale"].values)
        self.spectrum = spectrum = data["spectrum"].values
        self.mixing = data["mixing"].values if "mixing" in data else spectrum[:, None, None] ** 0.5
        self.is_fixed = ~(data["std"].values.ravel() > 0)
        self.belief = np.dtype((float, len(self.timescales) * self.layout.size))

    def _mixed(self, matrices: Floats, modes: Floats) -> Floats:
        return np.einsum("abp,rbp->rap", self.layout.spread(np.moveaxis(matrices, 0, -1)), modes)

    def seen(self, belief: Floats, z: Floats, interval: Floats) -> Floats:
        """Return the belief after maps z (member, column). Masked places are filled smoothly."""
        if gaps := np.count_nonzero(np.isnan(z) & ~self.is_fixed):
            raise ValueError(
                f"an isotropic emulator starts from a whole map, but one lacks {gaps} values; fill "
                "them with .sphere.krige(emulator), or fit with covariance='empirical'"
            )
        if self.is_fixed.mean() > 0.01:
            schedulers.warn(
                "an isotropic emulator fills its masked places smoothly, so beside them the spread "
                "of a forecast can be an eighth too small; fit with covariance='dynamic'"
            )
        z = np.where(self.is_fixed, np.nan, z).reshape(len(z), -1, *self.like.shape)
        maps = xr.DataArray(z, self.like.coords, ("_row", "_field", *self.like.dims))
        modes = resized(expand(maps, missing="fill").modes, self.layout).values
        return self._mixed(np.linalg.pinv(self.mixing, 1e-5), modes).reshape(len(z), -1)

    def outlook(self, belief: Floats, intervals: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Yield the mean and the variance (member, column) after each of successive intervals."""
        layout, noises = self.layout, belief.reshape(len(belief), -1, self.layout.size)
        for length in np.cumsum(intervals[:, 0]):
            decay, added = _faded(self.timescales, length)
            modes = self._mixed(self.mixing, layout.spread(decay) * noises)
            mean = synthesise(xr.DataArray(modes, dims=("_row", "_field", MODE)), layout, self.like)
            variances = np.einsum("l,lac,cl->a", layout.counts, self.mixing**2, added) / (4 * np.pi)
            yield mean.values.reshape(len(belief), -1), variances.repeat(self.like.size)

    def draw(self, request: Request) -> list[da.Array]:
        """Return lazy anomalies of each variable, over time, any members, and the grid."""
        line, layout = request.line, self.layout
        starts: list[xr.DataArray | None] = [None] * len(self.timescales)
        if request.belief is not None:
            scale = layout.spread(self.mixing[:, 0, 0]) if self.spectrum.ndim == 1 else 1
            parts = request.belief.reshape(-1, len(starts), layout.size).swapaxes(0, 1)
            labels = {"time": line.start, "noise_step": line.taken}
            starts = [unpacked(_of_members(x * scale).assign_coords(labels), layout) for x in parts]
        noise = functools.partial(
            red_noise,
            times=line.labels,
            lmax=layout.lmax,
            samples=request.samples,
            chunks=request.chunks,
        )
        if self.spectrum.ndim == 1:
            alone = functools.partial(noise, grid=self.like, seed=request.seed, dtype=request.dtype)
            return [alone(self.spectrum, self.timescales[0], initial=starts[0]).data]
        seeds = Stream(request.seed, "emulator").keys({"component": np.arange(len(starts))}) >> 1
        noises = [
            expand(noise(np.ones(tau.size), tau, initial=start, seed=int(seed))).modes
            for tau, start, seed in zip(self.timescales, starts, seeds, strict=True)
        ]
        fields = []
        for weights in self.mixing.transpose(1, 2, 0):
            mixed = sum(x.data * layout.spread(w) for x, w in zip(noises, weights, strict=True))
            modes = noises[0].copy(data=mixed).astype(request.dtype)
            fields.append(synthesise(modes, layout, self.like).data)
        return fields
