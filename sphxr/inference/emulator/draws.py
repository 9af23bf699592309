"""Drawing an emulator's anomalies. A seed's values depend on all of this, so it never changes.

In an empirical emulator, the weight of each global pattern is red noise. So is the local part at
each place, with kicks that are random sums of the other patterns, drawn anew in each patch.

Patterns are whole numbers and their weights are rounded, so that every sum of products is exact
in double precision. A member then has the same bits whatever order BLAS sums in for its block.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from sphxr.core import Floats
from sphxr.core.layout import Layout
from sphxr.grids.grid import LabelledMesh, labelled_mesh
from sphxr.grids.voronoi import unit_vectors, vectors_at
from sphxr.labels.timeline import opening_timeline
from sphxr.lazy.blocks import map_fields
from sphxr.random.stream import Stream, normals
from sphxr.simulate import chunks as chunking
from sphxr.simulate.ensemble import ensemble
from sphxr.simulate.graph import Inputs, Scheme, unfold
from sphxr.simulate.red_noise import red_noise
from sphxr.transforms.expansion import expand, synthesise

if TYPE_CHECKING:
    from scipy.sparse import csc_array

_OVERLAP = 8  # patches that cover a place, on average
_UNIT = 2**14  # what stands for one standard deviation in a pattern
_FINEST = 2.0**-24
_BATCH_VALUES = 2**22


def flat(values: Floats, grid: LabelledMesh) -> Floats:
    """Return values in the shape of a mesh as a list, in the order of the user's dims."""
    return xr.Variable(grid.dims, values).transpose(*grid.order).values.ravel()


def unit_places(grid: LabelledMesh) -> Floats:
    """Return the unit vector of each place."""
    return vectors_at(*(flat(angle, grid).astype(float) for angle in grid.points()))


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


class Patterns(Scheme[Floats]):
    """Carries the local part at each column, and the weights of the global patterns."""

    def __init__(self, data: xr.Dataset, places: Floats, lengths: Floats) -> None:
        self.shape = data.sizes.get("field", 1), len(places)
        self.patterns = data["patterns"].values.reshape(-1, data.sizes["pattern"])
        self.count = int(data.attrs["global_patterns"])
        own = np.nan_to_num(data["timescale"].values.ravel(), nan=data.attrs["time_step"])
        self.timescales = np.append(own, data["pattern_timescale"].values[: self.count])
        self.step, self.lengths = float(data.attrs["time_step"]), np.append(np.inf, lengths[1:])
        active = np.flatnonzero(self.patterns.any(axis=1))
        psi = patch_weights(places[active % len(places)], data.attrs["patch_radius"])
        self.columns, self.psi = active[psi.indices], psi.data
        self.ends = np.unique(psi.indptr)  # patches without places draw nothing

    @property
    def draws(self) -> int:
        """The normals of one kick: for the global patterns, then for the others in each patch."""
        return self.count + (self.ends.size - 1) * (self.patterns.shape[1] - self.count)

    def start(self, initial: np.ndarray) -> Floats:
        return np.zeros((len(initial), self.timescales.size))

    def advance(self, state: Floats, span: slice, inputs: Inputs) -> tuple[Floats, np.ndarray]:
        keys, columns = inputs.keys[0], len(self.patterns)
        pieces = [piece for step in range(span.start, span.stop) for piece in self._pieces(step)]
        batch = max(1, _BATCH_VALUES // (keys.size * max(columns, self.draws)))
        values = np.empty((span.stop - span.start, keys.size, columns))
        weights = np.empty((*values.shape[:2], self.count))
        for first in range(0, len(pieces), batch):
            some = pieces[first : first + batch]
            draws = np.concatenate(
                [normals(keys, self.draws, step=i, substep=j) for i, j, _ in some]
            )
            kicks = self._kicks(draws).reshape(len(some), keys.size, -1)
            for (step, _, length), kick in zip(some, kicks, strict=True):
                decay = np.exp(-length / self.timescales)
                state = decay * state + np.sqrt(1 - decay**2) * kick
                values[step - span.start], weights[step - span.start] = np.hsplit(state, [columns])
        values += _exactly(weights) @ self.patterns[:, : self.count].T.astype(float)
        return state, values.reshape(len(values), keys.size, *self.shape)

    def _pieces(self, step: int) -> list[tuple[int, int, float]]:
        """Cut a long step into pieces that halve towards its end: (step, substep, length).

        A place's own law is exact for any length. But one kick over a long step, such as the
        endless one before the start, would tie places of unlike memory closer than short ones do.
        """
        length, ages = self.lengths[step], [0.0]
        while (age := 2 * ages[-1] or self.step) < min(length / 1.5, 2 * self.timescales.max()):
            ages.append(age)
        return [(step, j, piece) for j, piece in enumerate(np.diff([*ages, length])[::-1])]

    def _kicks(self, draws: Floats) -> Floats:
        """Return a kick to the state for each row of normals."""
        kicks = np.zeros((self.timescales.size, len(draws)))
        kicks[len(self.patterns) :] = draws[:, : self.count].T
        by_patch = np.split(_exactly(draws[:, self.count :]), self.ends.size - 1, axis=1)
        for first, last, weights in zip(self.ends, self.ends[1:], by_patch, strict=False):
            columns = self.columns[first:last]
            sums = self.patterns[columns, self.count :].astype(float) @ weights.T
            kicks[columns] += self.psi[first:last, None] * sums
        return kicks.T


def whole_numbers(patterns: np.ndarray) -> np.ndarray:
    """Return patterns in the form in which an emulator keeps them."""
    return np.asarray(np.rint(patterns * _UNIT), np.int16)


def _exactly(weights: Floats) -> Floats:
    """Return weights for patterns in whole numbers, with few enough bits for exact sums."""
    return np.rint(weights / _FINEST) * (_FINEST / _UNIT)


def empirical_anomalies(
    data: xr.Dataset,
    like: xr.DataArray,
    times: Any,
    seed: int,
    dtype: np.dtype,
    *,
    samples: Any,
    chunks: Any,
) -> list[xr.DataArray]:
    """Return lazy anomalies of each variable, on the grid of `like`."""
    line, rows, grid = opening_timeline(times), ensemble(samples), labelled_mesh(like)
    scheme = Patterns(data, unit_places(grid), line.lengths)
    fields = unfold(
        scheme,
        line,
        rows,
        [None] * scheme.shape[0],
        {0: rows.keys(Stream(seed, "emulator"))},
        field_bytes=8 * like.size,
        chunks=chunking.requested(chunks, ()),
        dtype=dtype,
    )
    maps = (
        map_fields(_as_maps, x.data, shape=like.shape, dtype=dtype, name="maps") for x in fields
    )
    coords, dims = {**fields[0].coords, **grid.coords()}, (*fields[0].dims[:-1], *like.dims)
    return [xr.DataArray(values, coords, dims) for values in maps]


def _as_maps(values: np.ndarray, threads: int) -> np.ndarray:
    return values


def isotropic_anomalies(
    data: xr.Dataset, like: xr.DataArray, times: Any, seed: int, dtype: np.dtype, **options: Any
) -> list[xr.DataArray]:
    """Return lazy anomalies of each variable, on the grid of `like`."""
    layout, timescale = Layout(data.sizes["l"] - 1), data["timescale"].values
    if "mixing" not in data:
        arguments = data["spectrum"].values, timescale, times, layout.lmax
        return [red_noise(*arguments, grid=like, seed=seed, dtype=dtype, **options)]
    seeds = Stream(seed, "emulator").keys({"component": np.arange(len(timescale))}) >> 1
    noises = [
        expand(
            red_noise(np.ones(tau.size), tau, times, layout.lmax, seed=int(own), **options)
        ).modes
        for tau, own in zip(timescale, seeds, strict=True)
    ]
    fields = []
    for weights in data["mixing"].transpose("field", "component", "l").values:
        mixed: Any = sum(x.data * layout.spread(w) for x, w in zip(noises, weights, strict=True))
        fields.append(synthesise(noises[0].copy(data=mixed.astype(dtype)), layout, like))
    return fields
