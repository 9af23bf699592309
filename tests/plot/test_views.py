"""What a map shows of the globe, and the colours, lines and labels that go with that."""

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from drawn_maps import GREY, assert_shows_truth, colours_at, field
from numpy.testing import assert_allclose, assert_array_equal

BARE = {"coastlines": False, "gridlines": False}


def height():
    """A field whose value is its latitude plus 100."""
    return (100 + field().lat).broadcast_like(field())


@pytest.mark.parametrize(
    ("options", "limits"),
    [
        ({"extent": (170, -170, 10, 40)}, (110, 140)),
        ({"extent": (1, 2, 10, 11)}, (110, 111)),  # between the nodes
        ({"extent": (0, 20, 11, 39), "interpolation": "nearest"}, (112.5, 137.5)),
        ({"extent": (0, 20, 11, 39), "kind": "scatter"}, (112.5, 137.5)),
        ({"extent": (0, 360, 60, 90)}, (160, 187.5)),  # and not the corners around the disc
        ({"projection": ccrs.SouthPolarStereo()}, (12.5, 55)),
        ({"xlim": (-30, 60), "ylim": (20, 70)}, (120, 170)),
        ({"extent": (0, 20, 10, 40), "vmin": 0}, (0, 140)),
    ],
)
def test_the_colours_span_what_is_shown(options, limits):
    artist = height().sphere.plot(**BARE, **options)
    assert_allclose(artist.get_clim(), limits, atol=0.05)
    assert artist.colorbar.extend == "neither"


def test_the_colours_of_panels_frames_and_given_axes():
    series, box = xr.concat([height(), height() + 5], "time"), {"extent": (0, 20, 10, 40), **BARE}
    assert_allclose(series.sphere.plot(col="time", **box).cbar.mappable.get_clim(), (110, 145))
    assert_allclose(series.sphere.animate(**box)._fig.axes[0].images[0].get_clim(), (110, 145))
    ax = plt.figure().add_subplot(xlim=(-60, -20), ylim=(10, 40))
    assert_allclose(height().sphere.plot(ax=ax, **BARE).get_clim(), (110, 140))
    missed = height().sel(lat=slice(-50, -30)).sphere.plot(**box)
    assert missed.get_clim() == (52.5, 67.5)


@pytest.mark.parametrize(
    ("south", "options", "rim"),
    [
        (-90, {"extent": (-180, 180, 60, 90)}, 60),
        (-90, {"extent": (0, 360, -90, -50), "projection": ccrs.SouthPolarStereo(100)}, -50),
        (-90, {"projection": ccrs.NorthPolarStereo()}, 45),
        (60, {}, 62.5),
    ],
)
def test_a_polar_view_is_a_disc_that_ends_at_its_latitude(south, options, rim):
    ax = field().sel(lat=slice(south, 90)).sphere.plot(size=3, **GREY, **options).axes
    inward, lon = np.sign(rim), np.array([45, 135, 225, 315])
    lon = lon + ax.projection.proj4_params["lon_0"]
    assert_shows_truth(ax, [rim + 2 * inward, 80 * inward], [*lon, *lon + 45])
    assert_array_equal(colours_at(ax, [rim - 2 * inward] * 4, lon), 1)


def test_longitudes_past_180_wrap_on_a_plate_carree():
    options = {"projection": ccrs.PlateCarree(), "size": 2, **GREY}
    ax = field().sphere.plot(extent=(200, 260, 0, 40), **options).axes
    assert_allclose(ax.get_xlim(), (-160, -100))
    markers = field().sphere.plot(kind="scatter", **options)
    assert markers.get_offsets()[:, 0].max() == 180


def test_other_views_keep_their_shape():
    whole = ccrs.LambertAzimuthalEqualArea(0, 90)
    assert field().sphere.plot(projection=whole, **BARE).axes.get_xlim() == whole.x_limits
    ax = field().sphere.plot(extent=(0, 360, -30, 30), **BARE).axes
    assert ax.projection == ccrs.PlateCarree(180)
    ax = field().sphere.plot(xlim=(-1e6, 1e6), **BARE).axes
    assert isinstance(ax.projection, ccrs.Robinson) and ax.get_xlim() == (-1e6, 1e6)


@pytest.mark.parametrize("value", [-1, 1])
def test_coastlines_show_on_black_and_on_white(value):
    options = GREY | {"coastlines": True, "extent": (10, 30, -40, -30)}
    ax = xr.full_like(field(), value).sphere.plot(size=1.5, **options).axes
    ax.figure.set_dpi(150)
    across_the_cape = colours_at(ax, np.linspace(-37, -32, 200), [22] * 200)[:, 0]
    assert np.ptp(across_the_cape) > 0.4


def test_outer_panels_of_a_region_show_degrees():
    panels = (
        field()
        .expand_dims(time=3)
        .sphere.plot(
            col="time", col_wrap=2, extent=(170, -150, 10, 40), gridlines=True, coastlines=False
        )
    )
    panels.figure.canvas.draw()
    shown = []
    for ax in panels.axs.flat[:3]:
        (lines,) = ax.artists
        texts = [label.get_text() for label in lines.label_artists if label.get_visible()]
        shown.append(("20°N" in texts, "160°W" in texts))
    assert shown == [(True, False), (False, True), (True, True)]


def test_a_long_title_breaks_between_coordinates_and_fits():
    date = np.datetime64("2024-03-23T12:00", "ns")
    grib = field().assign_coords(number=0, time=date, step=0, surface=0, valid_time=date)
    ax = grib.sphere.plot(**BARE).axes
    ax.figure.canvas.draw()
    assert ax.get_title().endswith(",\nvalid_time = 2024-03-23 12:00")
    assert ax.title.get_window_extent().y1 <= ax.figure.bbox.y1
