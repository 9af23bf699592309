"""Maps of models' meshes, of stations, and of grids about a rotated pole."""

import warnings

import cartopy.crs as ccrs
import model_meshes as meshes
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from drawn_maps import GREY, PLAIN, assert_shows_truth, colours_at, field, truth
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.collections import PathCollection
from numpy.testing import assert_allclose, assert_array_equal

from sphxr.grids.grid import labelled_mesh
from sphxr.plot.sampling import Sampler


def at(lat, lon):
    dims = ("face", "y", "x")[-lat.ndim :] if lat.ndim > 1 else ("cell",)
    return xr.DataArray(truth(lat, lon), {"lat": (dims, lat), "lon": (dims, lon)}, dims)


def anywhere(count, seed=0):
    z, lon = np.random.default_rng(seed).uniform([-1, -180], [1, 180], (count, 2)).T
    return np.degrees(np.arcsin(z)), lon


def looked_up(values, lat, lon, smooth=True):
    return Sampler(labelled_mesh(values)).stencil(lat, lon)(values.values, smooth)


def shuffled(values):
    return values[np.random.default_rng(0).permutation(values.size)]


def unfilled_halo():
    values = at(*meshes.folded(36))
    values[:, 0] = values[:, -1] = values[-1] = 99
    return values


MESHES = {
    "octahedral": lambda: at(*meshes.octahedral(24)),
    "sinusoidal, shuffled": lambda: shuffled(at(*meshes.sinusoidal(24))),
    "refined": lambda: at(*meshes.spiral(4000, 1.5)),
    "cube": lambda: at(*meshes.cubed_sphere(16)),
    "cube with shared edges": lambda: at(*meshes.cubed_sphere(16, corners=True)),
    "cube in two dims": lambda: at(*(x.reshape(-1, 16) for x in meshes.cubed_sphere(16))),
    "folded, with an unfilled halo": unfilled_halo,
    "stacked": lambda: shuffled(field(np.arange(-90, 91, 5)).stack(cell=["lon", "lat"])),
    "uneven longitudes": lambda: field(np.arange(-90, 91, 5), np.r_[0:180:2.0, 180:360:6]),
}


@pytest.mark.parametrize("mesh", MESHES)
def test_every_place_gets_its_value_to_second_order(mesh):
    values, (lat, lon) = MESHES[mesh](), anywhere(20_000)
    # The nearest cell alone is off by 0.04. Next to a pole, a reduced row may have just three.
    error = looked_up(values, lat, lon) - truth(lat, lon)
    assert abs(error[abs(lat) < 84]).max() < 0.006 and abs(error).max() < 0.03
    assert not Sampler(labelled_mesh(values)).stations


@pytest.mark.parametrize("mesh", ["refined", "cube", "folded, with an unfilled halo"])
def test_meshes_too_large_for_triangles(mesh, monkeypatch):
    monkeypatch.setattr("sphxr.plot.sampling._MOST_TRIANGULATED", 100)
    monkeypatch.setattr("sphxr.plot.sampling._MOST_JUDGED", 1000)
    monkeypatch.setattr("sphxr.grids.voronoi.tessellate", None)
    values, (lat, lon) = MESHES[mesh](), anywhere(5000)
    assert_allclose(looked_up(values, lat, lon), truth(lat, lon), atol=0.04)
    assert not Sampler(labelled_mesh(values)).stations


@settings(max_examples=10, deadline=None)
@given(st.integers(30, 300), st.integers(0, 99))
def test_any_points_show_their_voronoi_cells_and_their_own_values(count, seed):
    values, places = at(*anywhere(count, seed)), anywhere(500, seed + 100)
    nodes = values.lat.values, values.lon.values
    nearest = (np.transpose(meshes.vectors(*places)) @ meshes.vectors(*nodes)).argmax(axis=1)
    found = looked_up(values, *places, smooth=False)
    shown = np.isfinite(found)
    assert shown.mean() > 0.6
    assert_array_equal(found[shown], values.values[nearest][shown])
    assert_allclose(looked_up(values, *nodes), values, atol=1e-6)


def test_a_halo_stays_out_of_the_picture_and_the_scale():
    image = unfilled_halo().sphere.plot(coastlines=False, cmap="gray", size=3)
    assert image.norm.vmax < 1
    image.set_clim(-1, 1)
    assert_shows_truth(image.axes, [-60, 0, 50], np.arange(-170, 171, 5))


@pytest.mark.parametrize("most", [100, 10**6])
def test_a_hole_is_grey(most, monkeypatch):
    monkeypatch.setattr("sphxr.plot.sampling._MOST_TRIANGULATED", most)
    ocean = at(*meshes.spiral(3000))
    ocean = ocean[np.hypot(ocean.lat - 10, ocean.lon - 40) > 30]
    ax = ocean.sphere.plot(size=2, **GREY | {"cmap": "Reds"}).axes
    assert_allclose(colours_at(ax, [10, 10, 28], [40, 58, 40]), 0.8, atol=0.01)
    assert np.ptp(colours_at(ax, [10, 10, 45], [5, 75, 40]), axis=1).min() > 0.2


def test_dropped_cells_are_not_painted_over():
    whole = field()
    kept = (abs(whole.lat) > 20) & ((whole.lon < 100) | (whole.lon > 200))
    holed = whole.where(kept & (np.hypot(whole.lat - 52.5, whole.lon - 50) > 1))
    lat, lon = anywhere(5000)
    for values in holed.stack(cell=["lat", "lon"]).dropna("cell"), holed.where(kept, drop=True):
        found = looked_up(values, lat, lon, smooth=False)
        assert_array_equal(found, looked_up(holed, lat, lon, smooth=False))


def track():
    angle = np.arange(600) / 60
    return at(60 * np.sin(angle), np.degrees(0.9 * angle) % 360)


@pytest.mark.parametrize(
    "make",
    [
        lambda: at(*anywhere(500)),
        lambda: at(*(x.round() for x in anywhere(5000))),
        lambda: at(*(np.tile(x, 3) for x in anywhere(100))),
        lambda: at(*(x.reshape(10, 10) for x in anywhere(100))),
        lambda: at(*meshes.spiral(200)).rename(cell="station"),
        lambda: at(*anywhere(1)),
        track,
    ],
    ids=["random", "rounded", "repeated", "drifters", "by name", "one", "track"],
)
def test_stations_are_markers_at_their_places(make):
    stations = make()
    markers = stations.sphere.plot(**PLAIN)
    assert isinstance(markers, PathCollection)
    lon, lat = stations.lon.values.ravel(), stations.lat.values.ravel()
    places = markers.axes.projection.transform_points(ccrs.PlateCarree(), lon, lat)[:, :2]
    assert_allclose(markers.get_offsets(), places, atol=1e-6)
    assert_array_equal(markers.get_array(), stations.values.ravel())


def test_stations_that_come_and_go(tmp_path):
    stations = at(np.array([40.0, 45, 50]), np.array([170.0, -175, 178]))
    series = xr.concat([stations, stations * np.nan, stations.where(stations.lat > 42)], "time")
    movie = series.sphere.animate(size=2, s=300, ec="r", **GREY)
    movie.save(tmp_path / "stations.gif")
    ax = movie._fig.axes[0]
    assert len(ax.collections) == 1 and ax.get_title() == "time = 2"
    found = colours_at(ax, [40, 45, 50, 47], [170, -175, 178, 172])[:, 1]
    assert_allclose(found, [1, *(stations[1:] + 1) / 2, 1], atol=0.01)


def test_kind_overrules_the_guess():
    assert isinstance(field().sphere.plot(kind="scatter", **GREY), PathCollection)
    stations = at(*anywhere(2000))
    assert_shows_truth(stations.sphere.plot(kind="image", **GREY).axes, [-40, 40], [-90, 0, 90])
    with pytest.raises(ValueError, match="stations"):
        stations.sphere.plot_surface()


def rotated(**mapping):
    """A grid about a pole at 40°N 170°W, which puts its origin at 50°N 10°E."""
    rlat, rlon = np.arange(-20.0, 21), np.arange(-25.0, 26)
    lat, lon = meshes.tilted(rlat, rlon - mapping.get("north_pole_grid_longitude", 0), -50)
    pole = {"grid_north_pole_latitude": 40, "grid_north_pole_longitude": -170, **mapping}
    variables = {"u": (("rlat", "rlon"), truth(lat, lon + 10)), "crs": ((), b"", pole)}
    return xr.Dataset(variables, {"rlat": rlat, "rlon": rlon})


@pytest.mark.parametrize(
    "make",
    [
        rotated,
        lambda: rotated(north_pole_grid_longitude=8).set_coords("crs").u.T,
        lambda: rotated().assign_coords(
            rlat=rotated().rlat.assign_attrs(units="degrees_north"),
            rlon=rotated().rlon.assign_attrs(units="degrees_east"),
        ),
        lambda: (
            rotated()
            .assign_coords(
                rlat=rotated().rlat.assign_attrs(standard_name="grid_latitude"),
                rlon=rotated().rlon.assign_attrs(standard_name="grid_longitude"),
            )
            .rename(rlat="lat", rlon="lon")
        ),
    ],
    ids=["dataset", "array", "axes that claim to be true", "axes with true names"],
)
def test_a_rotated_pole_from_its_grid_mapping(make):
    ax = make().sphere.plot(size=3, **GREY).axes
    assert_shows_truth(ax, [38, 50, 62], [-5, 10, 25], atol=0.015)


def test_a_rotated_pole_without_its_mapping_is_refused():
    with pytest.raises(ValueError, match="decode_coords='all'"):
        rotated().u.sphere.plot()


def test_positions_repeated_in_time_are_refused():
    series = xr.concat([at(*meshes.spiral(100))] * 2, "time", coords="all")
    with pytest.raises(ValueError, match="repeat along 'time'"):
        series.sphere.plot()


@pytest.mark.parametrize(
    ("name", "variables", "dark", "bright"),
    [
        ("camse_unstructured_grid.nc", ["T850", "lat", "lon"], (-85, 0), (0, 20)),
        ("test-c12.native.nc4", ["PHIS"], (0, -150), (33, 88)),
    ],
)
def test_real_meshes(data, name, variables, dark, bright):
    with warnings.catch_warnings(action="ignore"):
        ds = xr.load_dataset(data / name, decode_times=False)[variables]
    ax = ds.sphere.plot(cmap="gray", center=False, coastlines=False, size=2).axes
    low, high = colours_at(ax, *zip(dark, bright, strict=True))[:, 0]
    assert low < 0.4 and high > 0.6


def test_real_tracks(data):
    winds = pd.read_csv(data / "jason3.csv").to_xarray()[["windspeed", "lat", "lon"]]
    for count in (808, None):
        assert Sampler(labelled_mesh(winds.isel(index=slice(count)))).stations
