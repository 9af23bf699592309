"""Simulate a heat ensemble, store it as Zarr and draw one member.

python examples/quickstart.py              # from a random field
python examples/quickstart.py T2m.nc T     # from your own global field
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import xarray as xr

import sphxr as sx


def from_a_spectrum():
    start = sx.gaussian_field(sx.PowerLaw(3), lmax=127, samples=4, seed=1)
    noise = sx.Wiener(sx.PowerLaw(3))
    run = start.sphere.evolve(
        sx.Heat(diffusivity=0.001), np.linspace(0, 1, 11), noise=noise, seed=2
    )
    return run.sphere.to_grid()


def from_a_file(path, variable):
    grib = (
        {"engine": "cfgrib", "indexpath": ""} if path.suffix.startswith((".grib", ".grb")) else {}
    )
    dataset = xr.open_dataset(path, **grib)
    largest = max((array.size for array in dataset.values()), default=0)
    names = [name for name, array in dataset.items() if array.ndim >= 2 or array.size == largest]
    if variable is None and names:
        variable = max(names, key=lambda name: dataset[name].size)
    if variable not in names:
        raise ValueError(f"{path} has no field {variable!r}; choose from {names}")
    # Some files keep their latitudes, longitudes and times as data variables.
    labels = [name for name in dataset if name != variable and dataset[name].ndim <= 1]
    field = dataset.set_coords(labels)[variable]
    field = field.isel({dim: 0 for dim in field.dims if not is_spatial(field, dim)})

    # Over ten days the noise grows to about a tenth of the field's own spread.
    variance = float(field.var()) / 100 / (10 * 86400) or 1e-6
    noise = sx.Wiener(sx.Matern(1.5, length_scale=1e6, variance=variance, radius=sx.EARTH_RADIUS))
    heat = sx.Heat(diffusivity=1e5, radius=sx.EARTH_RADIUS)  # m²/s, m
    # The days count from the date at which the field is valid, if it has one.
    days = np.arange(1, 11) * np.timedelta64(1, "D")
    member = "number" if "number" in field.coords else None  # in GRIB and ERA5 files
    return field.sphere.evolve(
        heat, days, noise=noise, samples=4, seed=0, start=0, missing="fill", sample_dim=member
    )


def is_spatial(field, dim):
    """Tell whether the field needs this dim to lie on a grid."""
    try:
        return sx.Grid.of(field.isel({dim: 0})) != sx.Grid.of(field)
    except ValueError:
        return True


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "file", nargs="?", type=Path, help="a NetCDF or GRIB file with a global field"
    )
    parser.add_argument("variable", nargs="?", help="its variable (default: the largest)")
    parser.add_argument("--output", type=Path, default=Path("output"), help="(default: output)")
    options = parser.parse_args()
    try:
        maps = from_a_file(options.file, options.variable) if options.file else from_a_spectrum()
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")

    store, picture = options.output / "quickstart.zarr", options.output / "quickstart.png"
    options.output.mkdir(parents=True, exist_ok=True)
    maps.sphere.to_zarr(store, mode="w")
    stored = sx.open_zarr(store)[maps.name or "field"]
    stored.isel(time=-1, sample=0).sphere.plot().figure.savefig(picture, bbox_inches="tight")
    print(f"Wrote {dict(maps.sizes)} to {store}, and the last map of member 0 to {picture}")


if __name__ == "__main__":
    main()
