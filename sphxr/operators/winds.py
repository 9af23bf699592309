"""Winds: their vorticity and divergence, the way back, their energy, and gradients."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from sphxr.core import checks
from sphxr.core.layout import Layout
from sphxr.core.sphere import eigenvalue
from sphxr.grids.grid import Grid, labelled_mesh
from sphxr.grids.locate import spatial_dims
from sphxr.grids.mesh import Mesh
from sphxr.labels import metadata, units
from sphxr.lazy.blocks import map_fields
from sphxr.operators.filters import inverse_eigenvalues, scaled
from sphxr.transforms import engines, vectors
from sphxr.transforms.coefficients import MODE, coordinates
from sphxr.transforms.datasets import only_variable, require_spherical
from sphxr.transforms.expansion import Expansion, GridLike, expand, on_positions, resized
from sphxr.transforms.winds import Winds, pairs_in

ENERGIES = ("rotational", "divergent", "total")


class Scalar(NamedTuple):
    """How one of the four is labelled."""

    long_name: str
    standard_name: str
    length: int
    """The power of length by which its units differ from those of the winds."""
    other_standard_names: str
    usual_names: str


SCALARS = {
    "vorticity": Scalar(
        "relative vorticity",
        "atmosphere_relative_vorticity",
        -1,
        "atmosphere_upward_relative_vorticity ocean_relative_vorticity",
        "relative_vorticity vort vor vrt vr vo svo",
    ),
    "divergence": Scalar("divergence", "divergence_of_wind", -1, "", "div divg dv d sd"),
    "streamfunction": Scalar(
        "streamfunction",
        "atmosphere_horizontal_streamfunction",
        1,
        "",
        "stream_function stream strf psi sf",
    ),
    "velocity_potential": Scalar(
        "velocity potential", "atmosphere_horizontal_velocity_potential", 1, "", "velopot vp chi"
    ),
}
PARTS = (("vorticity", "streamfunction"), ("divergence", "velocity_potential"))
"""The rotational and the divergent part, each as a Laplacian and its inverse."""

# A result keeps its input's name, so the inverse Laplacian of `vorticity` is still called that.
_SOMETHING_ELSE = {-1: "^inverse Laplacian|absolute|potential.vorticity", 1: "^Laplacian"}
_HINTS = ("vor|vrt|relv|stream|strf|psi", "div|velocity.?pot|vpot|chi")  # by part, in a name
_UNITS = {-1: {"s": -1}, 1: {"m": 2, "s": -1}}


def helmholtz(
    ds: xr.Dataset, u: Hashable = None, v: Hashable = None, *, radius: float = 1
) -> xr.Dataset:
    """Return vorticity, divergence, and their inverse Laplacians, on the winds' grid."""
    radius = checks.positive("radius", radius)
    winds = Winds.of(ds, u, v)
    flow, results = _flow_of(winds.u, winds.v), {}
    for (derivative, potential), part in zip(PARTS, winds.expansions(radius), strict=True):
        inverse = inverse_eigenvalues(part.layout, radius)
        results[derivative] = part.restore(part.modes)
        results[potential] = part.restore(scaled(part.modes, part.layout, inverse))
    for name, scalar in SCALARS.items():
        unit = units.times_length(winds.units, radius, scalar.length)
        results[name].attrs = _attrs(scalar.long_name, unit, scalar.standard_name)
        if flow != "wind":  # CF's names for winds are not those of currents
            results[name].attrs = _attrs(f"{scalar.long_name} of {flow}", unit)
    return xr.Dataset({name: results[name] for name in SCALARS}, attrs=dict(ds.attrs))


def to_winds(
    obj: xr.DataArray | xr.Dataset, grid: GridLike | None = None, *, radius: float = 1
) -> xr.Dataset:
    """Return k × ∇ψ + ∇χ, with zero for a part that is not given."""
    radius = checks.positive("radius", radius)
    given = find_scalars(obj)
    units.warn_of_radius([array.attrs.get("units") for array in given.values()], radius)
    speed = _units_of_the_winds(given, radius)
    expansions = {name: _on_the_sphere(array, "to_winds") for name, array in given.items()}
    u, v = _components(expansions, radius, grid)
    flow = _flow_of(*given.values())
    for component, name in ((u, f"eastward {flow}"), (v, f"northward {flow}")):
        component.attrs = _attrs(name, speed, name.replace(" ", "_"))
    return xr.Dataset(
        {"u": u, "v": v}, attrs=dict(obj.attrs) if isinstance(obj, xr.Dataset) else {}
    )


def vorticity_of(flow: xr.DataArray | xr.Dataset, radius: float) -> Expansion:
    """Return the vorticity of winds, or of what `to_winds` takes."""
    if not isinstance(flow, xr.DataArray | xr.Dataset):
        raise TypeError(f"flow must be a Dataset of winds, but got {checks.describe(flow)}")
    if isinstance(flow, xr.Dataset) and pairs_in(flow):
        flow = helmholtz(flow, radius=radius)
    given = find_scalars(flow)
    if not (name := next((name for name in PARTS[0] if name in given), None)):
        raise ValueError(f"the flow has no rotational part, but only {' and '.join(given)}")
    if given[name].dtype.kind == "c":
        raise TypeError(f"a flow must be real, but its {name} is complex")
    stated, length = given[name].attrs.get("units"), SCALARS[name].length
    units.warn_of_radius([stated], radius)
    source = _on_the_sphere(given[name], "a flow")
    factors = (-eigenvalue(source.layout.degrees) / radius**2) ** (length > 0)
    modes = scaled(source.modes, source.layout, factors * (source.layout.degrees > 0))
    unit = units.times_length(stated, radius, -1 - length)
    modes.attrs = _attrs(SCALARS["vorticity"].long_name, unit)
    return dataclasses.replace(source, modes=modes)


def gradient(obj: xr.DataArray | xr.Dataset, radius: float = 1) -> xr.Dataset:
    """Return the eastward and northward derivatives of a scalar."""
    radius = checks.positive("radius", radius)
    array = only_variable(obj, "gradient")
    units.warn_of_radius([array.attrs.get("units")], radius)
    source = _on_the_sphere(array, "gradient")
    u, v = _components({"streamfunction": source}, radius)  # k × ∇, which is turned back
    east, north, modes = v, -u, source.modes
    unit = units.times_length(array.attrs.get("units"), radius, -1)
    east.attrs = metadata.derived(modes.attrs, "eastward gradient", unit)
    north.attrs = metadata.derived(modes.attrs, "northward gradient", unit)
    return xr.Dataset({"east": east, "north": north})


def kinetic_energy_spectrum(ds: xr.Dataset, u: Hashable = None, v: Hashable = None) -> xr.Dataset:
    """Return Σ_m (ζ² + δ²)/(8π l(l + 1)) on the unit sphere, and its two terms."""
    winds = Winds.of(ds, u, v)
    rotational, divergent = winds.energies()
    energies = rotational, divergent, rotational + divergent
    results = {}
    for name, energy in zip(ENERGIES, energies, strict=True):
        energy.attrs = _attrs(f"{name} kinetic energy per degree", units.squared(winds.units))
        results[name] = energy.rename({MODE: "l"})
    return xr.Dataset(results, {"l": coordinates(winds.layout)["l"]}, dict(ds.attrs))


def _on_the_sphere(array: xr.DataArray, method: str) -> Expansion:
    # As for winds, a grid that lacks a pole gives all its degrees, and not just the default.
    expansion = expand(array, labelled_mesh(array).cells.limit if spatial_dims(array) else None)
    if (dimension := expansion.layout.dimension) != 2:
        raise ValueError(f"{method} works on S^2, but these coefficients are on S^{dimension}")
    return expansion


def _flow_of(*arrays: xr.DataArray) -> str:
    """Return what flows, in CF's words."""
    keys = "standard_name", "long_name"
    labels = " ".join(str(array.attrs.get(key)) for array in arrays for key in keys).lower()
    if re.search("sea.ice.(. |._)?velocity", labels):
        return "sea ice velocity"
    is_current = re.search("sea.water|ocean_", labels) or arrays[0].name == "uo"
    return "sea water velocity" if is_current else "wind"


def _attrs(long_name: str, unit: str | None, standard_name: str = "") -> dict[str, str]:
    """Return the attributes that are known."""
    attrs = {"standard_name": standard_name, "long_name": long_name, "units": unit}
    return {key: value for key, value in attrs.items() if value}


def _components(
    expansions: dict[str, Expansion], radius: float, grid: GridLike | None = None
) -> list[xr.DataArray]:
    """Return u and v for some of the four scalars, by default on their own grid."""
    layout = Layout(max(expansion.layout.lmax for expansion in expansions.values()))

    # All become the vorticity or divergence that the same winds have on the unit sphere.
    factors = {-1: np.full(layout.lmax + 1, radius), 1: -eigenvalue(layout.degrees) / radius}
    parts = [
        scaled(resized(expansion.modes, layout), layout, factors[SCALARS[name].length])
        for name, expansion in expansions.items()
    ]
    parts = [modes.transpose(..., MODE) for modes in xr.broadcast(*parts)]
    stacked = np.stack([modes.data for modes in parts], axis=-2)
    source = next((e for e in expansions.values() if e.grid), next(iter(expansions.values())))
    target = labelled_mesh(
        (source.grid or Grid.gaussian(layout.lmax + 1)) if grid is None else grid
    )
    job, shape = (stacked, layout, target.mesh, tuple(expansions)), (2, *target.shape)
    data = map_fields(_winds, *job, axes=2, shape=shape, dtype=stacked.dtype, name="vectors")
    both = np.moveaxis(data, parts[0].ndim - 1, 0)
    fields = [on_positions(part, parts[0], target.dims, target.coords()) for part in both]
    fields = [metadata.ending_with(field, target.order) for field in fields]
    return [source.like_source(x) for x in fields] if grid is None and source.grid else fields


def _winds(
    given: np.ndarray, layout: Layout, mesh: Mesh, names: tuple[str, ...], threads: int
) -> np.ndarray:
    """Return the winds of the scalars `names`, each packed as a vorticity or a divergence."""
    modes = np.zeros((len(given), 2, layout.size), given.dtype)
    for index, part in enumerate(PARTS):
        if found := [given[:, names.index(name)] for name in part if name in names]:
            modes[:, index] = found[0]
        if len(found) == 2 and _disagree(found[0], found[1], layout):
            checks.warn(
                f"{part[0]} is not the Laplacian of {part[1]}, and the winds follow {part[0]} "
                "alone. Was only one of them changed, or is the radius another than theirs? "
                f"Drop the one that you do not mean, as in .drop_vars({part[0]!r})"
            )
    return engines.on_real_and_imaginary(vectors.synthesise, modes, layout, mesh, threads)


def _disagree(first: np.ndarray, second: np.ndarray, layout: Layout) -> bool:
    """Tell whether the winds of two vorticities differ by more than 1% anywhere in a batch."""
    both = np.stack([first - second, first], axis=1)[..., 1:]
    weights = 1 / layout.spread(eigenvalue(layout.degrees))[1:]
    difference, size = (np.square(np.abs(both), dtype=float) * weights).sum(axis=-1).T
    return bool(np.any(difference > 1e-4 * size))


def find_scalars(obj: xr.DataArray | xr.Dataset) -> dict[str, xr.DataArray]:
    """Return those of the four that `obj` has, by their own, CF's or the usual names."""
    ds = obj.to_dataset(name=obj.name or "") if isinstance(obj, xr.DataArray) else obj
    ds, names = require_spherical(ds)
    found = {}
    for key, scalar in SCALARS.items():
        standard = (scalar.standard_name, *scalar.other_standard_names.split())
        others = [name for name in names if name not in SCALARS]
        matches: list[Hashable] = (
            [name for name in names if name == key]
            or [name for name in others if str(ds[name].attrs.get("standard_name")) in standard]
            or [name for name in others if _is_usual(ds[name], key)]
        )
        if len(matches) > 1:
            raise ValueError(f"each of {tuple(matches)} could be the {key}; select one of them")
        if matches:
            found[key] = ds[matches[0]]
            _warn_if_contradicted(found[key], key)
    if not found:
        raise ValueError(
            f"a flow needs one of {tuple(SCALARS)}, by name or CF standard name, but found "
            f"{tuple(names)}; say what the data are, as in .rename('streamfunction')"
        )
    taken = [array.name for array in found.values()]
    for name in (name for name in names if name not in taken):
        _warn_if_left_out(ds[name], found)
    for alike in zip(*PARTS, strict=True):
        units.check_same(found[key] for key in alike if key in found)
    return found


def _units_of_the_winds(found: dict[str, xr.DataArray], radius: float) -> str | None:
    """Return the units of the winds, if all that state theirs agree."""
    speeds = {
        units.times_length(array.attrs.get("units"), radius, -SCALARS[key].length)
        for key, array in found.items()
    } - {None}
    return speeds.pop() if len(speeds) == 1 else None


def _is_usual(array: xr.DataArray, key: str) -> bool:
    """Tell by the name, which counts only if no standard name says otherwise."""
    unstated = str(array.attrs.get("standard_name", "unknown")) == "unknown"
    return unstated and str(array.name).lower() in (key, *SCALARS[key].usual_names.split())


def _warn_if_left_out(array: xr.DataArray, found: dict[str, xr.DataArray]) -> None:
    """Warn if a variable that is not used looks like the part of the flow that is missing."""
    labels = f"{array.name} {array.attrs.get('long_name')} {array.attrs.get('standard_name')}"
    hinted = [bool(re.search(hint, labels, re.IGNORECASE)) for hint in _HINTS]
    has_units = units.powers(array.attrs.get("units")) in _UNITS.values()
    stem = str(array.name).lower().rstrip("0123456789_")  # without a level
    for part, is_hinted in zip(PARTS, hinted, strict=True):
        is_usual = any(stem in SCALARS[key].usual_names.split() for key in part)
        if not found.keys() & part and (is_hinted or is_usual or (has_units and not any(hinted))):
            checks.warn(
                f"to_winds leaves out {array.name!r}, and takes the {part[0]} as zero. If it is "
                f"one of {part}, rename it so; if not, drop it"
            )


def _warn_if_contradicted(array: xr.DataArray, key: str) -> None:
    length, attrs = SCALARS[key].length, array.attrs
    against = [
        name
        for name in ("long_name", "standard_name")
        if re.search(_SOMETHING_ELSE[length], str(attrs.get(name)), re.IGNORECASE)
    ]
    if units.powers(attrs.get("units")) == _UNITS[-length]:
        against.append("units")
    if against:
        checks.warn(
            f"{array.name!r} is taken as the {SCALARS[key].long_name}, but has "
            f"{against[0]}={attrs[against[0]]!r}; rename it to what it is, or correct that"
        )
