"""Maximum likelihood for a spectrum or a process: from stations, and from a series of maps."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import cast

import dask
import numpy as np
import scipy
import xarray as xr

from sphxr.core import Floats, checks
from sphxr.equations import Heat, Relaxation
from sphxr.grids import locate, missing
from sphxr.grids.grid import labelled_mesh
from sphxr.grids.voronoi import vectors_at
from sphxr.inference.fit_spectrum import (
    Parametric,
    attach,
    degrees_with_power,
    inverse,
    mean_power,
    parameters_of,
    real_variable,
    require_degrees,
    shaped,
    warn_of_misfit,
)
from sphxr.inference.process import Process
from sphxr.inference.stations.covariance import SAME_PLACE, CovarianceTable
from sphxr.inference.stations.likelihood import (
    Conditional,
    Likelihood,
    Point,
    Search,
    approximated,
    likelihood,
)
from sphxr.inference.stations.observations import (
    Observed,
    Stations,
    by_network,
    distinct_times,
    first_at_place,
    read_observations,
    warn_of_outliers,
)
from sphxr.labels import metadata
from sphxr.labels import times as clock
from sphxr.labels.valid_time import over_time
from sphxr.spectra import Matern, PowerLaw, Spectrum
from sphxr.spectra.models import log_shape
from sphxr.transforms.datasets import spherical_variables, with_time_coords
from sphxr.transforms.expansion import expand

MAX_EXACT = 2500
# The most stations in a group, and how many it is given: in space, and in space and time.
_VECCHIA = {3: (64, 256), 4: (32, 96)}
_PILOT = 1000  # stations that are enough to come near the maximum
_NARROW = 0.1  # relative errors below which the likelihood is a parabola in all parameters
_LEAST_NOISE = 1e-10  # of the variance: it keeps a smooth field's matrix positive definite
_STEADY = 0.75  # the correlation over a whole series that betrays a climatology
_STEP = 1e-6  # in the log of a parameter, for derivatives
_RATES = {None: (), Heat: ("diffusivity", "damping"), Relaxation: ("timescale",)}
Forgetting = type[Heat] | type[Relaxation]


def fit_stations(obj: Observed, model: type[Parametric], radius: float) -> Spectrum:
    """Return the spectrum of the class `model` under which the observations are most likely."""
    parameters_of(model)
    radius = checks.positive("radius", radius)
    fields = _without_copies(read_observations(obj, error=1, timed=False).fields)
    spectrum = _from_stations(fields, model, radius)
    _warn_of_memory(fields)
    return cast(Spectrum, spectrum)


def fit_process(
    obj: Observed,
    model: type[Parametric],
    equation: Forgetting,
    radius: float,
    lmin: int,
    lmax: int | None,
) -> Process:
    """Return the process of those classes under which the data are most likely."""
    parameters_of(model)
    if equation is not Heat and equation is not Relaxation:
        raise TypeError(
            "equation must be one of the classes sx.Heat and sx.Relaxation, without parameters, "
            f"but got {checks.describe(equation)}"
        )
    radius, lmin = checks.positive("radius", radius), checks.integer("lmin", lmin)
    if lmin != 1 or lmax is not None or _are_maps(obj):
        return _from_maps(_in_order(obj), model, equation, radius, lmin, lmax)
    fields = _without_copies(read_observations(obj, error=1, timed=True).fields)
    return cast(Process, _from_stations(fields, model, radius, equation))


def _in_order(obj: Observed) -> xr.DataArray:
    """Return maps along the dim `time`, with its labels decoded and increasing."""
    series = over_time(real_variable(with_time_coords(obj), "fit_process"))
    if "time" not in series.indexes:
        raise ValueError(f"fit_process needs maps along labelled times, but got {series.dims}")
    times, index = distinct_times(series["time"])
    if times.size < index.size or index.min() < 0:
        raise ValueError("the maps repeat a time, or lack one; drop those maps")
    series = series.assign_coords(time=times.values[index])
    return series if series.indexes["time"].is_monotonic_increasing else series.sortby("time")


def _are_maps(obj: Observed) -> bool:
    """Tell coefficients and whole maps from stations, which may cover the globe too."""
    array = obj
    if isinstance(obj, xr.Dataset):
        ds, names = spherical_variables(obj)
        array = ds[names[0]] if names else obj
    if metadata.is_coefficients(array):
        return True
    if isinstance(array, xr.Dataset) or not (dims := locate.spatial_dims(array)):
        return False
    if len(dims) == array.ndim or not array.size or {"station", "point"} & set(dims):
        return False
    try:
        grid = labelled_mesh(array)
        grid.resolved()
    except ValueError:  # a region, or positions that move
        return False
    if missing.is_missing(missing.decoded(array)).any():
        return False
    if grid.kind != "unstructured":
        return True
    # A model's cells keep their distance. Of random places, a tenth are under 0.2 cells apart.
    points = vectors_at(*grid.points())
    gaps = scipy.spatial.KDTree(points).query(points, 2)[0][:, 1]
    return bool(np.mean(gaps**2 < 0.4**2 * grid.cells.areas()) < 0.05)


class Family:
    """Models of unit scale, by the logs of their parameters, and of alpha - 2.

    `gaps` are the distances from each place to the nearest other, and `times` are distinct and in
    order. A spectrum is the case without `equation`, and with one time.
    """

    def __init__(
        self,
        model: type[Parametric],
        gaps: Floats,
        extent: float,
        equation: Forgetting | None,
        times: np.ndarray,
    ) -> None:
        if equation and times.size < 2:
            raise ValueError(
                "the data are all at one time, which says nothing of how the field forgets; use "
                "fit_stations or fit_spectrum"
            )
        self.model, self.equation, self.per_second = model, equation, clock.kind(times) != "number"
        self.times = clock.between(times[:1], times)
        self.nearest, spacing = max(gaps.min() / 2, SAME_PLACE), max(np.median(gaps), SAME_PLACE)
        self.spatial = parameters_of(model)
        self.names = *self.spatial[:-1], *_RATES[equation]
        shortest, longest = (np.diff(self.times).min(), self.times[-1]) if equation else (1, 1)
        bounds = {
            "alpha": (0.01, 30),
            "nu": (0.02, 50),
            "length_scale": (self.nearest / 5, min(100, 1000 * extent)),
            "diffusivity": (1e-4 * spacing**2 / longest, 100 * extent**2 / shortest),
            "damping": (1e-4 / longest, 100 / shortest),
            "timescale": (shortest / 100, 1e4 * longest),
        }
        alphas, lengths = (
            ((0.3, 1, 3), [extent / 10])
            if model is PowerLaw
            else ([1], np.geomspace(spacing, extent / 2, 5))
        )
        starts = [
            {"alpha": alpha, "nu": 1, "length_scale": length, "timescale": time}
            | {"diffusivity": length**2 / time / 2, "damping": 0.5 / time}
            for alpha, length in itertools.product(alphas, lengths)
            for time in np.unique(np.geomspace(max(shortest, longest / 1000), longest, 3))
        ]
        self.bounds = np.log([bounds[name] for name in self.names])
        self.starts = np.log([[start[name] for name in self.names] for start in starts])

    def spectrum(self, shape: Floats, radius: float = 1.0, scale: float = 1.0) -> Parametric:
        own = np.exp(shape[: len(self.spatial) - 1]) + 2 * (self.model is PowerLaw)
        return shaped(self.model, own, radius, scale)

    def process(self, shape: Floats, radius: float = 1.0, scale: float = 1.0) -> Process:
        *_, before, last = np.exp(shape)
        if self.equation is Heat:
            equation = Heat(before * radius**2, last, radius=radius)
            return Process(self.spectrum(shape, radius, scale), equation)
        return Process(self.spectrum(shape, radius, scale), Relaxation(last))

    def table(self, shape: Floats) -> CovarianceTable:
        if self.equation is None:
            return CovarianceTable.of(self.spectrum(shape), nearest=self.nearest)
        return self.process(shape)._field(self.times, self.nearest)

    def evaluate(
        self, blocks: Sequence[Conditional], shape: Floats, ratio: float, slopes: bool = True
    ) -> Point | None:
        """Evaluate a shape, with `ratio` times its scale as the error's variance."""
        table, steps = self.table(shape), _STEP * np.eye(shape.size * slopes)
        least = _LEAST_NOISE * table.variance
        ratio = min(max(ratio, least), 1e6 * table.variance)
        changes = [self.table(shape + step).slope(table, _STEP) for step in steps]
        if (found := likelihood(blocks, table, changes, ratio)) is None:
            return None
        return Point(shape, found.factor, ratio * found.factor, least * found.factor, found)

    def skewed(self, relative: Floats) -> list[tuple[int, int]]:
        """Return the axes, with signs, along which such relative errors understate the truth.

        One field's fit errs towards a short scale, a small variance and a large error, and then
        looks too sure of itself. So those are followed the other way, and so are the rates.
        """
        if relative[:-1].max() <= _NARROW:
            return []
        ends = [(axis, -1 if name == "alpha" else 1) for axis, name in enumerate(self.names)]
        ends += [(-2, 1), (-1, -1)]  # the variance and the error
        if self.equation is None:
            return ends[self.model is Matern :]  # but for nu
        if self.equation is Heat and relative[-2] > _NARROW:
            ends.append((-3, -1))  # less damping allows a larger variance, and another mean
        return [(axis, sign) for axis, sign in ends if relative[axis] > _NARROW]

    def parameters(self, point: Point, radius: float, unit: float) -> dict[str, float]:
        """Return the parameters by name, for data that were divided by `unit`."""
        spectrum = self.spectrum(point.shape, radius, point.variance * unit**2)
        found = {name: getattr(spectrum, name) for name in self.spatial}
        for name in _RATES[self.equation]:
            found[name] = getattr(self.process(point.shape, radius).equation, name)
        return found | {
            "mean": unit * point.likelihood.mean,
            "error": unit * math.sqrt(point.noise),
        }


def _from_stations(
    fields: list[Stations],
    model: type[Parametric],
    radius: float,
    equation: Forgetting | None = None,
) -> Spectrum | Process:
    values = np.concatenate([stations.values for stations in fields])
    points = np.concatenate([stations.points for stations in fields])
    points = points[np.unique(first_at_place(points))]
    most = max(np.unique(first_at_place(stations.points)).size for stations in fields)
    count = len(parameters_of(model)) + len(_RATES[equation]) + 2
    if values.size <= count or most < 3:
        raise ValueError(
            f"too few stations: the fit has {count} parameters, and needs more values "
            f"than that, from 3 or more places at once, but has {values.size} from {most}"
        )
    if not np.ptp(values):
        raise ValueError(f"all the observations are {values[0]:g}, so there is nothing to fit")
    used = np.unique(np.concatenate([stations.time for stations in fields]))
    gaps = scipy.spatial.KDTree(points).query(points, [2])[0]
    extent = float(np.linalg.norm(np.ptp(points, axis=0)))
    family = Family(model, gaps, extent, equation, fields[0].times[used])
    centre, unit, networks = values.mean(), values.std(), []
    for group in by_network(fields):
        first, columns = fields[group[0]], np.column_stack([fields[i].values for i in group])
        sites, time = first.points, family.times[np.searchsorted(used, first.time)]
        sites = np.column_stack([sites, time / family.times[-1]]) if equation else sites
        networks.append(Conditional(sites, (columns - centre) / unit))
    fit = _fitted(family, *_near_the_top(family, networks), radius, values.size, centre, unit)
    # A code for gaps would hide in a spread that it widens, so the two extreme values are left out.
    if (usual := np.unique(values)[1:-1]).size >= 10:
        centre, unit = usual.mean(), usual.std()
    for stations in fields:
        if warn_of_outliers(stations, (stations.values - centre) / unit, "mean"):
            break
    return fit


def _near_the_top(family: Family, networks: list[Conditional]) -> tuple[Search, Point]:
    """Return the search over all stations, and a start from a cheap part of them."""

    def split(shape: Floats, past: int) -> list[Conditional]:
        metric = family.table(shape).metric()
        parts = (
            approximated(x, metric, *_VECCHIA[metric.size]) if len(x.points) > past else [x]
            for x in networks
        )
        return list(itertools.chain(*parts))

    count, pilot = sum(len(network.points) for network in networks), networks
    if count > _PILOT:
        pilot = split(family.starts[len(family.starts) // 2], 0)[:: count // _PILOT]
    if not any(np.ptp(block.values[block.given :]) for block in pilot):
        pilot = split(family.starts[0], MAX_EXACT)
    starts = (family.evaluate(pilot, shape, 0.1, slopes=False) for shape in family.starts)
    point = max(filter(None, starts), key=lambda point: point.likelihood.value)
    if count > _PILOT:
        point, _ = Search(family.bounds, partial(family.evaluate, pilot)).climb(point, 0.3)
    return Search(family.bounds, partial(family.evaluate, split(point.shape, MAX_EXACT))), point


def _fitted(
    family: Family,
    search: Search,
    start: Point,
    radius: float,
    count: int,
    centre: float | None = None,
    unit: float = 1.0,
) -> Spectrum | Process:
    """Return the most likely model, with its standard errors. Maps are exact, and lack `centre`."""
    is_timed, data = family.equation is not None, "maps" if centre is None else "stations"
    has_both = is_timed and centre is not None  # a memory and a mean, which are hard to tell apart
    best, arrived = search.climb(start, 3e-3 if has_both else 1e-4)
    fitted, found = family.parameters(best, radius, unit), best.likelihood
    relative = np.sqrt(inverse(found.information).diagonal())
    names = *family.names, family.spatial[-1]
    errors = {
        k: (fitted[k] - 2 * (k == "alpha")) * x for k, x in zip(names, relative, strict=False)
    }
    errors["mean"] = unit * found.mean_error
    # To first order this is half the variance's relative error, and it stays finite at error = 0.
    errors["error"] = fitted["error"] * (math.sqrt(1 + relative[-1]) - 1)
    for point, spare in search.far_ends(best, family.skewed(relative), restricted=has_both):
        for name, value in family.parameters(point, radius, unit).items():
            beyond = spare * unit * point.likelihood.mean_error * (name == "mean")
            errors[name] = max(errors[name], (abs(value - fitted[name]) + beyond) / 2)

    fit = (family.process if is_timed else family.spectrum)(best.shape, radius, fitted[names[-1]])
    level = {} if centre is None else {"mean": centre + fitted["mean"], "error": fitted["error"]}
    if isinstance(fit, Process):
        attach(fit.spectrum, {name: errors[name] for name in (*family.spatial, *level)}, **level)
        object.__setattr__(fit, "_per_second", family.per_second)
    shown = {name: errors[name] for name in (*family.spatial, *_RATES[family.equation], *level)}
    value = found.value - count * math.log(unit)
    attach(fit, shown, **{"mean": 0, "error": 0} | level, log_likelihood=value)

    if not arrived:
        checks.warn(
            "the search for the most likely parameters stopped short of a maximum, so they and "
            f"their standard errors are uncertain; another model may suit the {data}"
        )
    at_end = np.abs(family.bounds - best.shape[:, None]).min(axis=1) < 0.1
    if loose := list(itertools.compress(names, at_end | (relative[:-2] > 3))):
        checks.warn(
            f"these {data} do not determine {' and '.join(loose)} in {fit!r}, so its standard "
            f"errors mean little; they may be too few{', too short in time' * is_timed} or too far "
            "apart, or another model may suit them"
        )
    return fit


def _from_maps(
    series: xr.DataArray,
    model: type[Parametric],
    equation: Forgetting,
    radius: float,
    lmin: int,
    lmax: int | None,
) -> Process:
    """Fit to coefficients, each of which is an autoregression: y = ρ x + noise of A_l (1 - ρ²)."""
    expansion = expand(series, lmax)
    modes, layout = expansion.modes.transpose("time", ...), expansion.layout
    if layout.dimension != 2:
        raise ValueError(f"a Process is on S^2, but these fields are on S^{layout.dimension}")
    power, change = dask.compute(*(mean_power(x, layout, 1) for x in (modes, modes.diff("time"))))
    l = degrees_with_power(power.mean(axis=0), expansion, lmin, lmax is None)
    require_degrees(model, l, lmin)
    family = Family(model, np.array([0.1, 4]) / l[-1], 2, equation, series["time"].values)
    # The sums of y², x² and (y - x)² for each length of a step. The first map follows one of inf.
    steps, which = np.unique(np.append(np.inf, np.diff(family.times)), return_inverse=True)
    terms = np.stack([power, np.roll(power, 1, axis=0), np.vstack([power[:1], change])], axis=1)
    each = layout.counts[l] * (modes[0].size // layout.size)
    sums = np.zeros((steps.size, 3, l.size))
    np.add.at(sums, which, terms[..., l] * each)
    after, before, moved = sums.swapaxes(0, 1)
    counts, degrees = np.outer(np.bincount(which), each), l.astype(float)

    def autoregression(shape: Floats) -> Floats:
        """Return the log of the noise's variance, its sum of squares, ρ and 1 - ρ²."""
        spectrum = family.spectrum(shape)
        decay = np.outer(steps, family.process(shape)._rates(degrees))
        kept, new = np.exp(-decay), -np.expm1(-2 * decay)
        logs = log_shape(spectrum, degrees, 2) + np.log(spectrum(0) * new)
        squares = kept * moved - np.expm1(-decay) * (after - kept * before)
        return np.array([logs, squares, kept, new])

    @np.errstate(all="ignore")
    def evaluate(shape: Floats, ratio: float) -> Point | None:
        logs, squares, _, new = here = autoregression(shape)
        scale = np.sum(squares * np.exp(-logs)) / counts.sum()
        if not 0 < scale < np.inf:
            return None
        slopes = [(autoregression(shape + h) - here) / _STEP for h in _STEP * np.eye(shape.size)]
        # The last two parameters are the variance, and an error that is held at 0.
        slopes += [np.eye(4, 1)[..., None] + 0 * here, 0 * here]
        of_logs, of_squares, of_kept, _ = np.swapaxes(slopes, 0, 1)
        weights = np.exp(-logs) / scale
        gradient = np.sum((squares * weights - counts) * of_logs - weights * of_squares, (1, 2)) / 2
        information = np.einsum("isl,jsl,sl->ij", of_logs, of_logs, counts / 2)
        information += np.einsum("isl,jsl,sl->ij", of_kept, of_kept, counts / new)
        information[-1, -1] = counts.sum()
        value = -np.sum(counts * (logs + 1 + math.log(2 * math.pi * scale))) / 2
        return Point(shape, scale, 1, 1, Likelihood(value, 0, 0, scale, gradient, information))

    starts = filter(None, (evaluate(shape, 0) for shape in family.starts))
    start = max(starts, key=lambda point: point.likelihood.value)
    fit = cast(Process, _fitted(family, Search(family.bounds, evaluate), start, radius, 0))
    ratios = np.log(power.mean(axis=0)[l] / fit.spectrum(l).clip(1e-150))
    kept = np.exp(-fit._rates(degrees) * family.times[-1])
    lasting = np.average(kept, weights=each * power.mean(axis=0)[l])
    if not warn_of_misfit(fit.spectrum, l, ratios, each) and lasting > _STEADY:
        checks.warn(
            f"the maps keep {lasting:.0%} of their pattern from the first to the last, which the "
            "fit takes for a very long memory; subtract a climatology, or give a longer series"
        )
    return fit


def _without_copies(fields: list[Stations]) -> list[Stations]:
    """Merge duplicates if all of them agree: they are copies, and would prove an error of 0."""
    pairs = [(stations, first_at_place(stations.events)) for stations in fields if len(stations)]
    copies = not any(stations.differ_from(first).any() for stations, first in pairs)
    return [stations[np.unique(first)] if copies else stations for stations, first in pairs]


def _warn_of_memory(fields: list[Stations]) -> None:
    """Warn if the pattern over the stations plainly lasts from one field to the next."""
    correlations = []
    for pair in itertools.pairwise(fields):
        before, after = (stations.lat + 1j * stations.lon for stations in pair)
        _, *rows = np.intersect1d(before, after, return_indices=True)
        a, b = (stations.values[row] for stations, row in zip(pair, rows, strict=True))
        if a.size > 2 and np.ptp(a) and np.ptp(b):
            correlations.append(np.corrcoef(a, b)[0, 1])
    if correlations and (found := np.mean(correlations)) > 0.5 + 1 / math.sqrt(len(correlations)):
        checks.warn(
            f"successive fields have the correlation {found:.2f} over the stations, but are taken "
            "to be independent, so standard_errors are too small; subtract each station's "
            "climatology, and keep only times that lie far enough apart, or use fit_process"
        )
