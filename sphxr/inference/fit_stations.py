"""Maximum likelihood for a spectrum, a mean and a measurement error, from stations."""

from __future__ import annotations

import dataclasses
import itertools
import math
from typing import Any

import numpy as np

from sphxr.core import checks
from sphxr.inference.fit_spectrum import parameters_of
from sphxr.inference.likelihood import Block
from sphxr.inference.observations import read_observations
from sphxr.inference.scoring import Family, Point, covariance, far_ends, most_likely
from sphxr.inference.stations import Stations, by_network, first_at_place, warn_of_outliers
from sphxr.spectra import Spectrum

_NARROW = 0.1  # relative errors below which the likelihood is a parabola in all parameters


def fit_stations(obj: Any, model: Any, *, radius: float = 1.0) -> Spectrum:
    """Return the spectrum of the class `model` under which the observations are most likely."""
    names, radius = parameters_of(model), checks.positive("radius", radius)
    fields = _without_copies(read_observations(obj, error=1).fields)
    values = np.concatenate([stations.values for stations in fields])
    points = np.concatenate([stations.points for stations in fields])
    points = points[np.unique(first_at_place(points))]
    most = max(np.unique(first_at_place(stations.points)).size for stations in fields)
    if values.size <= len(names) + 2 or most < 3:
        raise ValueError(
            f"too few stations: the fit has {len(names) + 2} parameters, and needs more values "
            f"than that, from 3 or more places at once, but has {values.size} from {most}"
        )
    if not np.ptp(values):
        raise ValueError(f"all the observations are {values[0]:g}, so there is nothing to fit")
    centre, unit = values.mean(), values.std()
    networks = [
        Block(
            fields[group[0]].points,
            (np.column_stack([fields[i].values for i in group]) - centre) / unit,
        )
        for group in by_network(fields)
    ]
    family = Family(model, points)
    best, blocks = most_likely(family, networks)

    def parameters(point: Point) -> dict[str, float]:
        shape = family.spectrum(point.shape, radius)
        return {name: getattr(shape, name) for name in names[:-1]} | {
            names[-1]: point.variance * unit**2,
            "mean": centre + unit * point.likelihood.mean,
            "error": unit * math.sqrt(point.noise),
        }

    fitted, found = parameters(best), best.likelihood
    relative = np.sqrt(covariance(found.information).diagonal())
    sizes = [fitted[name] - 2 * (name == "alpha") for name in names]
    errors = dict(zip(names, sizes * relative[:-1], strict=True))
    errors["mean"] = unit * found.mean_error
    # To first order this is half the variance's relative error, and it stays finite at error = 0.
    errors["error"] = fitted["error"] * (math.sqrt(1 + relative[-1]) - 1)
    for point, spare in far_ends(family, blocks, best) if relative[:-1].max() > _NARROW else ():
        for name, value in parameters(point).items():
            beyond = spare * unit * point.likelihood.mean_error * (name == "mean")
            errors[name] = max(errors[name], (abs(value - fitted[name]) + beyond) / 2)

    spectrum = family.spectrum(best.shape, radius)
    spectrum = dataclasses.replace(spectrum, **{names[-1]: fitted[names[-1]]})
    for name, attribute in {
        "mean": float(fitted["mean"]),
        "error": float(fitted["error"]),
        "log_likelihood": float(found.value - values.size * math.log(unit)),
        "standard_errors": {name: float(value) for name, value in errors.items()},
    }.items():
        object.__setattr__(spectrum, name, attribute)

    at_end = np.abs(family.bounds - best.shape[:, None]).min(axis=1) < 0.1
    if loose := [name for name, x in zip(names, at_end | (relative[:-2] > 3), strict=False) if x]:
        checks.warn(
            f"these stations do not determine {' and '.join(loose)} in {spectrum!r}, so its "
            "standard errors mean little; they may be too few or too far apart, or another "
            "model may suit them"
        )
    # A code for gaps would hide in a spread that it widens, so the two extreme values are left out.
    if (usual := np.unique(values)[1:-1]).size >= 10:
        centre, unit = usual.mean(), usual.std()
    for stations in fields:
        if warn_of_outliers(stations, (stations.values - centre) / unit, "mean"):
            break
    _warn_of_memory(fields)
    return spectrum


def _without_copies(fields: list[Stations]) -> list[Stations]:
    """Merge duplicates if all of them agree: they are copies, and would prove an error of 0."""
    pairs = [(stations, first_at_place(stations.points)) for stations in fields if len(stations)]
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
            "climatology, and keep only times that lie far enough apart"
        )
