"""The public files that the notebooks read.

They come from the folder named by SPHXR_DATA. Without it they are downloaded once, and kept in
pooch's cache. Downloads are checked against their hashes, or for R's files against known values.
"""

import contextlib
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

GEOCAT = "https://github.com/NCAR/geocat-datafiles/raw/{}/netcdf_files/"
EARTHKIT = "https://github.com/ecmwf/earthkit-data/raw/{}/tests/data/"
BRAHE = "https://github.com/duncaneddy/brahe/raw/{}/data/gravity_models/"
GPGP = "https://github.com/joeguinness/GpGp/raw/841d42685e894358ef5bed2c8263c36a1298b99b/data/"
MINIGIBBS = "https://github.com/ananya971/minigibbs/raw/{}/"
SINKR = "https://github.com/marchtaylor/sinkr/raw/7ab011ccbb1f6dd8d8472205a7d974b0301d8b2a/data/"

# name: (the folder at a commit or branch, SHA-256)
FILES = {
    # NCEP reanalysis, 2 m temperature of January 1979, from NCAR's GeoCAT data files.
    "T2m.nc": (
        GEOCAT.format("3fdbb1e0174ea571e38d181d07cb9dd68f2a5c6d"),
        "dcee27fcfeca981e4de19674815e28a8f2943999a08452e3f2b47110b699b698",
    ),
    # Annual mean temperatures of the climate model run B06.57, from the same collection.
    "TREFHT.B06.57.atm.1890-1999ANN.nc": (
        GEOCAT.format("22279c17078b4741a5cff97b301ed83146d6f9a8"),
        "47d0377633703d8a98183ac24a6cdf87335f862dcc67bd5d05a61c02e4238d21",
    ),
    # From the same collection: temperature and winds on 14 levels,
    "nc4uvt.nc": (
        GEOCAT.format("main"),
        "251b44808d79bc145c2ab31b87b2f6b7b62641c28475441a50f10e0b1bdf2cc6",
    ),
    # the atmosphere model CAM-SE on its own mesh,
    "camse_unstructured_grid.nc": (
        GEOCAT.format("main"),
        "e55c7a0dd44ead9644f2ae7d307c3b7d149a9448960708f06b1bb1ef9d081dde",
    ),
    # and the ocean model POP, on a grid with a displaced pole.
    "pop.nc": (
        GEOCAT.format("main"),
        "59f84d0befc15adb03057a88cd8de12799fd81c5f872f6bdf20f7b28a8b107ae",
    ),
    # ECMWF's 2 m temperature on an octahedral grid, from the test data of earthkit-data.
    "O32_global.grib1": (
        EARTHKIT.format("58ea2f94e29845d1a13209e50dc602996d6cafd5"),
        "4c7cc62d579a87235fb851131b1500bc7c8bf3b0d17cd2dbc34cf373060ce090",
    ),
    # The gravity model EGM2008 (NGA; Pavlis and others) to degree 120, from the package brahe.
    "EGM2008_120.gfc": (
        BRAHE.format("5ec67e671b4b169b535f62cc7126e5fc9ea40757"),
        "d733d2c4c19b968e2325c755924e448c91077024679e7a1f72c80ebcb0480b36",
    ),
    # The temperature spectrum of ESA and the Planck Collaboration (2018), from a public copy.
    "COM_PowerSpect_CMB-TT-full_R3.01.txt": (
        MINIGIBBS.format("78b01c0ba0c44c0450f4200175312d671f67f826"),
        "0ae1f548b750508c158e13e824dc94ef2a24d0ef19805ae162f4b77a738fdc78",
    ),
}

# name: (shape, weighted mean), as `_check` compares them
JASON3 = {
    "windspeed": ((18973,), 7.5819813),
    "lon": ((18973,), 200.49489),
    "lat": ((18973,), -13.188676),
    "time": ((18973,), 345647.76),
}
KAPLAN = {
    "sst": ((1906, 264), 0.06639888),
    "lat": ((264,), 9.9683143),
    "lon": ((264,), 236.53042),
}


def fetch(name):
    """Return the path of one of FILES."""
    if name not in FILES:
        raise ValueError(f"there is no sample file {name!r}; choose from {list(FILES)}")
    source, digest = FILES[name]
    return _in_folder(name) or _download(source, name, f"sha256:{digest}")


def jason3():
    """Return the wind speeds that the satellite Jason-3 measured in August 2016, as a table.

    The R package GpGp publishes them in R's format. SPHXR_DATA holds them as jason3.csv.
    """
    path = _in_folder("jason3.csv") or _download(GPGP, "jason3.RData")
    with _reading(path):
        table = pd.read_csv(path) if path.suffix == ".csv" else _read_r(path)["jason3"]
        table = table.rename(columns=str).reset_index(drop=True)[list(JASON3)]
        _check(table, JASON3)
    return table


def kaplan():
    """Return monthly sea temperature anomalies of the tropical Pacific, from 1856 to 2014.

    They are those of Kaplan and others (1998), from NOAA PSL, which the R package sinkr publishes
    in R's format. SPHXR_DATA holds them as kaplan_pacific.nc.
    """
    path = _in_folder("kaplan_pacific.nc") or _download(SINKR, "sst.rda")
    with _reading(path):
        data = xr.load_dataset(path) if path.suffix == ".nc" else _from_sinkr(_read_r(path)["sst"])
        _check(data, KAPLAN)
    return data["sst"].assign_attrs(units="K", long_name="sea temperature anomaly")


def _from_sinkr(parts):
    lon, lat = np.asarray(parts["grid"], float).T
    field = np.asarray(parts["field"], np.float32)
    months = xr.date_range("1856", periods=len(field), freq="MS")
    coords = {"time": months, "lat": ("cell", lat), "lon": ("cell", lon % 360)}
    return xr.Dataset({"sst": (("time", "cell"), field)}, coords)


def _in_folder(name):
    """Return the path of a file in SPHXR_DATA, or None if that is not set."""
    if not (folder := os.environ.get("SPHXR_DATA")):
        return None
    path = Path(folder, name).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"{path} is missing; add it, or unset SPHXR_DATA to download")
    return path


def _download(source, name, digest=None):
    try:
        import pooch
    except ImportError:
        raise ImportError(f"to download {name}, run: pip install pooch rdata") from None
    try:
        return Path(pooch.retrieve(source + name, digest, name, pooch.os_cache("sphxr")))
    except OSError as error:
        raise OSError(
            f"could not download {source + name}; try again, or set SPHXR_DATA to a folder "
            "that has the sample files"
        ) from error


def _read_r(path):
    import rdata

    with warnings.catch_warnings(action="ignore"):  # of R's dates, which are not used
        return rdata.read_rda(path)


@contextlib.contextmanager
def _reading(path):
    """Name the file if it cannot be read, or holds something else."""
    try:
        yield
    except ImportError:
        raise
    except Exception as error:
        raise ValueError(
            f"{path} is not the expected sample file ({error!r}); delete or replace it"
        ) from error


def _check(data, known):
    """Compare each array's shape, and a mean whose weights rise so that it depends on the order."""
    for name, (shape, mean) in known.items():
        values = np.asarray(data[name], float)
        if values.shape != shape:
            raise ValueError(f"{name} has the shape {values.shape}, not {shape}")
        found = np.nanmean(values.ravel() * np.linspace(0, 2, values.size))
        if not np.isclose(found, mean, rtol=1e-6, atol=0):
            raise ValueError(f"{name} has other values")
