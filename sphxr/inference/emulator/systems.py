"""The anomalies z of an emulator as a linear system: drawing them, and following observed maps.

An isotropic emulator is red noise in `Harmonics`. The others are `Patterns`: global ones, whose
weights fade or drive one another, and a local part. That is red noise at each place, with kicks
that are random sums of the other patterns, drawn anew in each patch.

Patterns are whole numbers and their weights are rounded, so that every sum of products is exact.
A member then has the same bits in any block. A seed's values depend on all of this.

A *column* is one place of one variable. A *stamp* is a time as three numbers: the time since
some origin, the whole steps of the record since then, and the share of the year that has passed.
A *belief* is a flat array with the law of the state, given the maps that have been seen.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import dask.array as da
import numpy as np
import xarray as xr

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

    from sphxr.inference.emulator.dynamic import InverseModel

_OVERLAP = 8  # patches that cover a place, on average
UNIT = 2**14  # what stands for one standard deviation in a pattern
_FINEST = 2.0**-24
_BATCH_VALUES, _THREADED = 2**22, 2**24
LONG_AGO = np.array([-np.inf, -np.inf, 0])
"""The stamp of a state that is forgotten."""


@dataclass(frozen=True, eq=False)
class Request:
    """What `simulate` was asked for."""

    line: Timeline
    stamps: Floats
    """Of the start, and then of each time."""
    samples: np.ndarray | None
    seed: int
    dtype: np.dtype
    chunks: object
    belief: da.Array | None
    """At the start: (member, entry), with one member if all share it."""


def stamps_of(data: xr.Dataset, times: np.ndarray) -> Floats:
    """Return the stamp of each time."""
    counts = Step.of_emulator(data).counts(times) if "time_step" in data.attrs else 0
    phases = phases_of(times, data.attrs.get("season", "none"))
    columns = clock.between(times[:1], times), np.floor(counts + 0.5), phases
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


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


def whole_numbers(patterns: np.ndarray) -> np.ndarray:
    """Return patterns in the form in which an emulator keeps them."""
    return np.asarray(np.rint(patterns * UNIT), np.int16)


def _rounded(weights: Floats) -> Floats:
    """Return weights as whole multiples of the finest, with few enough bits for exact sums."""
    return np.rint(weights / _FINEST)


class Fading:
    """The weights of global patterns as independent red noises."""

    def __init__(self, timescales: Floats) -> None:
        self.timescales, self.size = timescales, timescales.size
        self.reach = timescales.max(initial=0)

    def transition(self, length: float, steps: float, phase: float) -> Transition:
        """Return what a stretch of that `length` does."""
        decay = np.exp(-length / self.timescales)
        return Transition(np.diag(decay), (np.diag(1 - decay**2),))

    def root(self, covariance: Floats) -> Floats:
        """Return the factor by which normals get the covariance of a transition."""
        return np.sqrt(covariance)


class Patterns:
    """z = G g + the local part, which is fast red noise at each column, and maybe slow as well."""

    def __init__(
        self, data: xr.Dataset, like: xr.DataArray, weights: Fading | InverseModel
    ) -> None:
        self.like, self.weights, self.count = like, weights, int(data.attrs["global_patterns"])
        self.step, self.radius = float(data.attrs["time_step"]), data.attrs["patch_radius"]
        patterns = data["patterns"].values.reshape(-1, data.sizes["pattern"])
        self.whole, self.others = patterns[:, : self.count] / UNIT, patterns[:, self.count :]
        self.active = np.flatnonzero(patterns.any(axis=1))
        self.timescales = np.nan_to_num(data["timescale"].values.reshape(1, -1), nan=self.step)
        self.shares = np.ones(self.timescales.shape)
        if (
            "slow_share" in data
            and (slow := np.nan_to_num(data["slow_share"].values.ravel())).any()
        ):
            longer = np.full(slow.size, data.attrs["slow_timescale"])
            self.timescales, self.shares = (
                np.vstack([self.timescales, longer]),
                np.array([1 - slow, slow]),
            )
        self.reach = max(self.timescales.max(), weights.reach)

    def blend(self) -> csc_array:
        """Return ψ at the `active` columns."""
        places = unit_places(labelled_mesh(self.like))
        return patch_weights(places[self.active % len(places)], self.radius)

    @functools.cached_property
    def variances(self) -> Floats:
        """Of the local part, at each column."""
        return np.einsum("pk,pk->p", self.others, self.others, dtype=float) / UNIT**2

    def move(self, earlier: Floats, later: Floats) -> Transition:
        """Return what the time between two stamps does to the global state."""
        return self.weights.transition(later[0] - earlier[0], later[1] - earlier[1], later[2])

    def parts(self, belief: Floats) -> list[Floats]:
        """Return views of the mean and covariance of the global state, and of the local one.

        The local ones end in the column, and their covariance is a share of `variances`.
        """
        size, (kinds, columns) = self.weights.size, self.timescales.shape
        shapes = [(size,), (size, size), (kinds, columns), (kinds, kinds, columns)]
        pieces = np.split(belief, np.cumsum([math.prod(shape) for shape in shapes])[:-1], axis=1)
        return [x.reshape(len(belief), *shape) for x, shape in zip(pieces, shapes, strict=True)]

    @property
    def belief_size(self) -> int:
        """The entries of a belief."""
        size, kinds = self.weights.size, len(self.timescales)
        return size + size**2 + (1 + kinds) * self.timescales.size

    def _moved(self, belief: Floats, earlier: Floats, later: Floats) -> Floats:
        belief, move = belief.copy(), self.move(earlier, later)
        state, covariance, local, doubt = self.parts(belief)
        state[:], covariance[:] = move.apply(state), move.predict(covariance)
        decay = np.exp((earlier[0] - later[0]) / self.timescales)
        local *= decay
        doubt *= decay * decay[:, None]
        for kind, added in enumerate(self.shares * (1 - decay**2)):
            doubt[:, kind, kind] += added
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

    def seen(self, belief: Floats, z: Floats, earlier: Floats, now: Floats) -> Floats:
        """Return the belief after maps z (member, column), which may have gaps: a Kalman step."""
        belief, count = self._moved(belief, earlier, now), self.count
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
            surprise = (
                projection @ filled - state[:count] - projection[:, gaps] @ local[:, gaps].sum(0)
            )
            state += gain @ surprise
            covariance -= gain @ ties
            ties = doubt.sum(axis=0)
            gain = ties * ~gaps / np.maximum(ties.sum(axis=0), 1e-300)
            local += gain * (filled - self.whole @ state[:count] - local.sum(axis=0))
            doubt -= gain * ties[:, None]
        return belief

    def outlook(self, belief: Floats, stamps: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the variance (time, member, column) at the stamps after the first."""
        means, variances = np.empty((2, len(stamps) - 1, len(belief), len(self.whole)))
        for mean, variance, earlier, later in zip(
            means, variances, stamps, stamps[1:], strict=False
        ):
            belief = self._moved(belief, earlier, later)
            state, covariance, local, doubt = self.parts(belief)
            mean[:] = state[:, : self.count] @ self.whole.T + local.sum(axis=1)
            spread = self.whole @ covariance[:, : self.count, : self.count]
            variance[:] = np.einsum("rpk,pk->rp", spread, self.whole)
            variance += doubt.sum(axis=(1, 2)) * self.variances
        return means, variances

    def draw(self, request: Request) -> list[da.Array]:
        """Return lazy anomalies of each variable, over time, any members, and the grid."""
        rows, scheme, drivers = ensemble(request.samples), _PatternScheme(self, request), []
        if request.belief is not None:
            drivers = [Driver("the initial state", _of_members(request.belief))]
        fields = unfold(
            scheme,
            request.line,
            rows,
            [None] * scheme.shape[0],
            {0: rows.keys(Stream(request.seed, "emulator"))},
            drivers,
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
"""The global state (row, entry), and the local one (fast or slow, row, column)."""


class _PatternScheme(Scheme[_State]):
    def __init__(self, system: Patterns, request: Request) -> None:
        self.system, self.stamps, self.numbers = system, request.stamps, request.line.numbers
        self.shape = len(system.whole) // system.like.size, system.like.size
        psi = system.blend()
        self.columns, self.psi = system.active[psi.indices], psi.data * (_FINEST / UNIT)
        self.ends = np.unique(psi.indptr)  # patches without places draw nothing
        # The normals of one kick: for the global state, then for the other patterns in each patch.
        self.draws = system.weights.size + (self.ends.size - 1) * system.others.shape[1]

    def start(self, initial: np.ndarray) -> _State:
        kinds, columns = self.system.timescales.shape
        return np.zeros((len(initial), self.system.weights.size)), np.zeros(
            (kinds, len(initial), columns)
        )

    def _drawn_from(self, belief: Floats, keys: np.ndarray) -> _State:
        state, covariance, local, doubt = self.system.parts(belief)
        step, kinds = self.numbers[0] - 1, local.shape[1]
        draws = np.array([normals(keys, self.draws, step=step, slot=2 + k) for k in range(kinds)])
        whole = [roots.symmetric(x, np.ones((1, len(x)))) if x.size else x for x in covariance]
        state = state + Transition(np.array(whole).mT).apply(draws[0, :, : state.shape[1]])
        factors = np.moveaxis(
            roots.cholesky(np.moveaxis(doubt, -1, 1) + 1e-14 * np.eye(kinds)), 1, -1
        )
        kicks = self._kicks(draws).swapaxes(0, 1)
        return state, (local + (factors * kicks[:, None]).sum(axis=2)).swapaxes(0, 1)

    def advance(self, state: _State, span: slice, inputs: Inputs) -> tuple[_State, np.ndarray]:
        system, keys = self.system, inputs.keys[0]
        if span.start == 0 and inputs.fields:
            state = self._drawn_from(inputs.fields[0][0], keys)
        (weights, local), size = state, system.weights.size
        local = local.copy()

        @functools.lru_cache(8)
        def fading(length: float) -> tuple[Floats, Floats]:
            decay = np.exp(-length / system.timescales)[:, None]
            return decay, np.sqrt(system.shares[:, None] * (1 - decay**2))

        root = functools.lru_cache(32)(
            lambda move: Transition(system.weights.root(*move.covariances))
        )
        pieces = [piece for step in range(span.start, span.stop) for piece in self._pieces(step)]
        batch = max(1, _BATCH_VALUES // (keys.size * max(local.shape[2], self.draws)))
        values = np.empty((span.stop - span.start, *local.shape[1:]))
        seen = np.empty((*values.shape[:2], system.count))
        for some in (pieces[first : first + batch] for first in range(0, len(pieces), batch)):
            draws = np.array(
                [
                    [
                        normals(keys, self.draws, step=self.numbers[i], substep=j, slot=kind)
                        for kind in range(len(local))
                    ]
                    for i, j, *_ in some
                ]
            )
            for (step, _, length, steps), own, kicks in zip(
                some, draws, self._kicks(draws), strict=True
            ):
                move = system.weights.transition(length, steps, self.stamps[step + 1, 2])
                weights = move.apply(weights) + root(move).apply(own[0, :, :size])
                decay, gain = fading(length)
                local *= decay
                local += gain * kicks
                local.sum(axis=0, out=values[step - span.start])
                seen[step - span.start] = weights[:, : system.count]
        values += _rounded(seen) * _FINEST @ system.whole.T
        return (weights, local), values.reshape(len(values), keys.size, *self.shape)

    def _pieces(self, step: int) -> list[tuple[int, int, float, float]]:
        """Cut a long step into pieces that halve towards its end: (step, substep, length, count).

        A place's own law is exact for any length. But one kick over a long step, such as the
        endless one before the start, would tie places of unlike memory closer than short ones do.
        The first piece has the whole `count` of the record's steps.
        """
        (length, count, _), ages = self.stamps[step + 1] - self.stamps[step], [0.0]
        while (age := 2 * ages[-1] or self.system.step) < min(length / 1.5, 2 * self.system.reach):
            ages.append(age)
        lengths = np.diff([*ages, length])[::-1]
        return [(step, j, piece, 0 if j else count) for j, piece in enumerate(lengths)]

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
        self.like, self.layout, self.spectrum = (
            like,
            Layout(data.sizes["l"] - 1),
            data["spectrum"].values,
        )
        self.timescales = np.atleast_2d(data["timescale"].values)
        self.mixing = (
            data["mixing"].values if "mixing" in data else np.sqrt(self.spectrum)[:, None, None]
        )
        self.is_fixed = ~(data["std"].values.ravel() > 0)
        self.belief_size = len(self.timescales) * self.layout.size

    def _mixed(self, matrices: Floats, modes: Floats) -> Floats:
        return np.einsum(
            "abp,...bp->...ap", self.layout.spread(np.moveaxis(matrices, 0, -1)), modes
        )

    def seen(self, belief: Floats, z: Floats, earlier: Floats, now: Floats) -> Floats:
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

    def outlook(self, belief: Floats, stamps: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the variance (time, member, column) at the stamps after the first."""
        decay = np.exp((stamps[0, 0] - stamps[1:, 0, None, None]) / self.timescales)
        modes = self.layout.spread(decay)[:, None] * belief.reshape(
            len(belief), -1, self.layout.size
        )
        modes = xr.DataArray(
            self._mixed(self.mixing, modes), dims=("_time", "_row", "_field", MODE)
        )
        means = synthesise(modes, self.layout, self.like).values.reshape(*modes.shape[:2], -1)
        variances = np.einsum("l,lac,tcl->ta", self.layout.counts, self.mixing**2, 1 - decay**2)
        return means, np.repeat(variances / (4 * math.pi), self.like.size, axis=1)[:, None]

    def draw(self, request: Request) -> list[da.Array]:
        """Return lazy anomalies of each variable, over time, any members, and the grid."""
        line, layout = request.line, self.layout
        starts: Sequence[xr.DataArray | None] = [None] * len(self.timescales)
        if request.belief is not None:
            scale = layout.spread(self.mixing[:, 0, 0]) if self.spectrum.ndim == 1 else 1
            parts = (
                request.belief[:, k * layout.size :][:, : layout.size] for k in range(len(starts))
            )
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
