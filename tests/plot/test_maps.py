import io
import warnings

import cartopy
import cartopy.crs as ccrs
import healpy
import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapely
import xarray as xr
from drawn_maps import GREY, PLAIN, assert_shows_truth, colours_at, field, truth
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import LogNorm
from numpy.testing import assert_allclose, assert_array_equal

import sphxr as sx
from sphxr.grids.grid import labelled_mesh
from sphxr.plot.coastlines import outline
from sphxr.plot.figures import title_of
from sphxr.plot.sampling import Sampler


def rotated():
    x, y = np.meshgrid(np.linspace(-25, 25, 30), np.linspace(-20, 20, 24))
    lon, lat, _ = ccrs.PlateCarree().transform_points(ccrs.RotatedPole(0, 40), x, y).T
    coords = {"lat": (("x", "y"), lat), "lon": (("x", "y"), lon)}
    return xr.DataArray(truth(lat, lon), dims=("x", "y"), coords=coords)


def nested(nside=16):
    lon, lat = healpy.pix2ang(nside, np.arange(12 * nside**2), nest=True, lonlat=True)
    coords = {"lat": ("cell", lat), "lon": ("cell", lon)}
    return xr.DataArray(truth(lat, lon), dims="cell", coords=coords)


def test_default_map():
    signed = field().assign_attrs(long_name="wind", units="m/s").assign_coords(time=3.5)
    image = signed.sphere.plot()
    assert isinstance(image.axes.projection, ccrs.Robinson)
    assert image.colorbar.ax.get_xlabel() == "wind [m/s]"
    assert image.axes.get_title() == "time = 3.5"
    assert image.get_cmap().name == "RdBu_r"
    assert image.get_clim() == (-abs(signed).max(), abs(signed).max())
    assert_array_equal(image.get_array(), signed)
    positive = (signed + 2).sphere.plot()
    assert signed.sphere.plot(vmin=-2, vmax=2).get_cmap().name == "RdBu_r"
    assert positive.get_cmap().name == "viridis"
    assert positive.get_clim() == (signed.min() + 2, signed.max() + 2)


SOURCES = {
    "cell centres": field,
    "descending, from -180, transposed": lambda: field(
        np.arange(90, -91, -5), np.arange(-180, 181, 5)
    ).transpose(),
    "rolled": lambda: field().roll(lon=20, roll_coords=True),
    "healpix": nested,
    "coefficients": lambda: field().sphere.to_coeffs(4),
    "curvilinear": lambda: xr.DataArray(
        field().values,
        dims=("y", "x"),
        coords={
            "lat": (("y", "x"), field().lat.values[:, None] + 0.1 * np.cos(np.arange(72))),
            "lon": (("y", "x"), np.tile(field().lon.values, (36, 1))),
        },
    ),
}


@pytest.mark.parametrize("kind", ["image", "contourf"])
@pytest.mark.parametrize("source", SOURCES)
def test_values_are_drawn_where_they_are_without_a_seam(source, kind):
    levels = {"levels": 101} if kind == "contourf" else {}
    ax = SOURCES[source]().sphere.plot(kind=kind, **GREY, **levels).axes
    longitudes = [-170, -90, *np.arange(-6, 6, 0.5), 60, 170]
    assert_shows_truth(ax, [-70, -30, 0, 45, 70], longitudes, atol=0.05)


@pytest.mark.parametrize(
    "projection",
    [
        ccrs.Orthographic(180, 30),
        ccrs.Mollweide(180),
        ccrs.PlateCarree(180),
        ccrs.RotatedPole(0, 40),
    ],
)
def test_any_projection(projection):
    ax = field().sphere.plot(projection=projection, **GREY).axes
    assert ax.projection == projection
    assert_shows_truth(ax, [0, 30, 60], [150, 179.5, 180.5, 220])


def test_drawing_into_axes_and_zooming_afterwards():
    figure = plt.figure()
    plain, mapped = figure.add_subplot(211), figure.add_subplot(212, projection=ccrs.Mercator())
    mapped.set_extent([0, 60, 10, 50], ccrs.PlateCarree())
    view = mapped.get_xlim()
    for ax in (plain, mapped):
        assert field().sphere.plot(ax=ax, **GREY).axes is ax
        assert_shows_truth(ax, [20, 40], [10, 50])
    assert mapped.get_xlim() == view
    mapped.set_extent([-120, -60, -40, 0], ccrs.PlateCarree())
    assert_shows_truth(mapped, [-30, -10], [-110, -70])


def test_mirrored_axes_and_pictures_sampled_in_blocks(monkeypatch):
    monkeypatch.setattr("sphxr.plot.image._MAX_PIXELS", 30_000)
    ax = field().sphere.plot(xincrease=False, **GREY).axes
    assert ax.xaxis_inverted()
    plt.tight_layout()
    assert_shows_truth(ax, [-40, 40], [-100, 0, 100])


def test_regions_fill_the_view_and_nothing_beyond():
    region = field(np.arange(20, 61, 2), np.r_[160:180:2, -180:-139:2])
    ax = region.sphere.plot(**GREY).axes
    assert np.ptp(ax.get_xlim()) == pytest.approx(60)
    assert_shows_truth(ax, [25, 55], [165, 180, 215])
    ax = region.sphere.plot(extent=(120, -100, 0, 80), **GREY).axes
    assert_array_equal(colours_at(ax, [40, 40, 10, 70], [150, 230, 180, 180]), 1)
    ax = rotated().sphere.plot(**GREY).axes
    assert_shows_truth(ax, [35, 50, 65], [165, 180, 195])
    assert_array_equal(colours_at(ax, [28], [135]), 1)


def test_an_extent_of_a_global_field_gets_a_projection_centred_on_it():
    ax = field().sphere.plot(extent=(150, -130, -20, 30), **GREY).axes
    assert np.ptp(ax.get_xlim()) == pytest.approx(80)
    assert_shows_truth(ax, [-15, 25], [155, 180, 225])
    ax = field().sphere.plot(extent=(0, 360, 60, 90), **GREY).axes
    assert isinstance(ax.projection, ccrs.LambertAzimuthalEqualArea)
    assert_shows_truth(ax, [65, 85], [0, 100, 200])


def test_rounding_past_a_limit_gets_no_arrow():
    for excess, arrow in [(1e-7, "neither"), (1e-3, "max")]:
        values = (2 * field()).clip(-1, 1 + excess)
        assert values.sphere.plot(vmin=-1, vmax=1).colorbar.extend == arrow


@given(st.integers(4, 40), st.floats(-360, 360), st.integers(0, 40), st.booleans())
def test_the_nearest_cell_is_found_on_any_rectilinear_grid(nlon, origin, roll, flip):
    grid = field(np.linspace(-80, 80, 9), origin + np.arange(nlon) * 360 / nlon)
    grid = grid.roll(lon=roll, roll_coords=True)[:: -1 if flip else 1]
    sampler = Sampler(labelled_mesh(grid))
    stencil = sampler.stencil(sampler.lat + 9, sampler.lon - 0.45 * 360 / nlon)
    assert_array_equal(stencil(grid.values, smooth=False), grid)


def test_healpix_cells_are_healpys():
    lat, lon = np.random.default_rng(0).uniform([-90, -180], [90, 180], (500, 2)).T
    values = nested(4)
    stencil = Sampler(labelled_mesh(values)).stencil(lat, lon)
    own = values.values[healpy.ang2pix(4, lon, lat, nest=True, lonlat=True)]
    assert_array_equal(stencil(values.values, smooth=False), own)
    smooth = healpy.get_interp_val(values.values, lon, lat, nest=True, lonlat=True)
    assert_allclose(
        stencil(values.values, smooth=True)[abs(lat) < 75], smooth[abs(lat) < 75], atol=1e-6
    )


@pytest.mark.parametrize("marker", [np.nan, np.inf, healpy.UNSEEN])
def test_masks_are_grey_and_stay_out_of_the_scale(marker):
    masked = (field() + 2).where(field().lat < 30, marker)
    image = masked.sphere.plot(cmap="Reds", **PLAIN)
    assert 1 < image.norm.vmin < image.norm.vmax < 3
    above, below = colours_at(image.axes, [32, 28], [0, 0])
    assert_allclose(above, 0.8, atol=0.01)
    assert np.ptp(below) > 0.2


@pytest.mark.parametrize("kind", ["image", "contourf", "contour"])
@pytest.mark.parametrize("value", [0, 285.0, np.nan])
def test_flat_and_empty_fields_draw(value, kind):
    artist = xr.full_like(field(), value).sphere.plot(kind=kind, coastlines=False)
    artist.figure.canvas.draw()
    assert artist.norm.vmin < np.nan_to_num(value) < artist.norm.vmax


@pytest.mark.parametrize(
    ("part", "function"),
    [(None, np.real), ("imag", np.imag), ("abs", np.abs), ("phase", np.angle)],
)
def test_parts_of_a_complex_field(part, function):
    values = field() + 0.3j
    image = values.sphere.plot(part=part, coastlines=False)
    assert_array_equal(image.get_array(), function(values.values))
    assert image.colorbar.ax.get_xlabel().startswith(
        {None: "real", "abs": "modulus"}.get(part, part)
    )


def test_xarrays_keywords():
    values = field() + 0.5
    for options in [{"vmin": -3}, {"vmax": 0.5, "vmin": -1}, {"center": 1}, {"center": False},
                    {"levels": [0, 0.5, 1]}, {"robust": True}, {"cmap": "magma"}]:  # fmt: skip
        ours = values.sphere.plot(coastlines=False, **options)
        theirs = values.plot(ax=plt.figure().add_subplot(), **options)
        assert_allclose(ours.get_clim(), theirs.get_clim(), rtol=0.02)
        assert ours.colorbar.extend == theirs.colorbar.extend
        assert_allclose(ours.to_rgba(np.r_[0.2, 0.7]), theirs.to_rgba(np.r_[0.2, 0.7]), atol=0.03)
    norm = LogNorm()
    image = np.exp(values).sphere.plot(
        norm=norm,
        figsize=(5, 3),
        transform=ccrs.PlateCarree(),
        subplot_kws={"projection": ccrs.Mollweide()},
        cbar_kwargs={"orientation": "vertical", "label": "mine"},
    )
    assert isinstance(image.norm, LogNorm) and not norm.scaled()
    assert isinstance(image.axes.projection, ccrs.Mollweide)
    assert image.colorbar.ax.get_ylabel() == "mine"
    assert tuple(image.figure.get_size_inches()) == (5, 3)
    assert values.sphere.plot(add_colorbar=False).colorbar is None
    faint = xr.full_like(values, -1).sphere.plot(alpha=0.5, **GREY)
    assert_allclose(colours_at(faint.axes, [0], [0]), 0.5, atol=0.01)


def test_contour_lines_follow_their_level():
    lines = field().sphere.plot(kind="contour", levels=[0.25], colors="k")
    x, y = lines.get_paths()[0].vertices.T
    lon, lat, _ = ccrs.PlateCarree().transform_points(lines.axes.projection, x, y).T
    assert np.isfinite(lat).mean() > 0.95
    assert_allclose(truth(lat[np.isfinite(lat)], lon[np.isfinite(lat)]), 0.25, atol=0.01)


def test_panels_share_one_scale():
    factor = xr.DataArray([[1, 2, 3], [4, 5, 6]], coords={"sample": [0, 1], "time": [0.5, 1, 2]})
    stack = field() * factor
    grid = stack.sphere.plot(row="sample", col="time", coastlines=False)
    assert grid.axs.shape == (2, 3)
    assert grid.axs[1, 0].get_title() == "sample = 1, time = 0.5"
    assert_array_equal(grid.axs[1, 0].images[0].get_array(), 4 * field())
    assert {ax.images[0].get_clim() for ax in grid.axs.flat} == {(grid.cbar.vmin, grid.cbar.vmax)}
    assert grid.cbar.vmax == abs(stack).max()
    wrapped = stack.isel(sample=0).sphere.plot(col="time", col_wrap=2, coastlines=False)
    assert [ax.get_visible() for ax in wrapped.axs.flat] == [True, True, True, False]
    assert wrapped.figure is wrapped.fig
    wrapped.figure.canvas.draw()


@pytest.mark.parametrize("options", [{}, {"size": 2}, {"extent": (0, 60, 10, 70)}, {"col": "z"}])
def test_no_text_falls_off_the_figure(options):
    result = field().assign_coords(time=1).expand_dims(z=1).sphere.plot(**options)
    figure = result.figure
    figure.canvas.draw()
    drawn = figure.get_tightbbox()
    assert (drawn.p0 >= 0).all() and (drawn.p1 <= figure.get_size_inches()).all()


@pytest.mark.parametrize("lines", [2, 3])
def test_a_long_label_pushes_no_text_off_the_figure(lines):
    named = field().assign_coords(time=1).assign_attrs(long_name="temperature " * (5 * lines - 1))
    figure = named.sphere.plot().figure
    figure.canvas.draw()
    drawn = figure.get_tightbbox()
    assert (drawn.p0 >= 0).all() and (drawn.p1 <= figure.get_size_inches()).all()


@pytest.mark.parametrize("nested", [False, True])
def test_the_colour_bar_leaves_the_degrees_of_plain_axes_visible(nested):
    figure = plt.figure()
    ax = (figure.subfigures(2)[0] if nested else figure).add_subplot()
    bar = field().sphere.plot(ax=ax).colorbar
    figure.canvas.draw()
    assert bar.ax.bbox.y1 < ax.xaxis.get_tightbbox().y0


def test_gaps_in_filled_contours_are_grey():
    ax = field().where(field().lat > 0).sphere.plot(kind="contourf", coastlines=False).axes
    ax.figure.canvas.draw()
    x, y = ax.transAxes.transform((0.5, 0.25)).astype(int)
    assert_array_equal(np.asarray(ax.figure.canvas.buffer_rgba())[-y, x], [204, 204, 204, 255])


def test_datasets():
    ds = xr.Dataset({"a": field(), "b": field() + 5, "count": 3})
    images = ds.sphere.plot()
    assert [image.colorbar.ax.get_xlabel() for image in images.values()] == ["a", "b"]
    assert images["a"].figure is images["b"].figure
    assert_array_equal(ds[["b"]].sphere.plot().get_array(), ds.b)


def test_users_text_stays_text():
    text = r"cost_a in $ \frac{ or $ 100%"
    named = field().rename(text).assign_attrs(units="$_^$").expand_dims({"_$x$": [text]})
    grid = named.sphere.plot(col="_$x$", title=text, coastlines=False)
    for suffix in "png", "svg", "pdf":
        grid.fig.savefig(io.BytesIO(), format=suffix)
    assert grid.cbar.ax.get_xlabel() == f"{text} [$_^$]"
    assert grid.fig.get_suptitle() == text


@pytest.mark.parametrize(
    ("time", "title"),
    [
        (np.datetime64("2001-02-03T06:00", "ns"), "time = 2001-02-03 06:00"),
        (np.timedelta64(36, "h"), "time = 1.5 d"),
        (np.timedelta64(0, "D"), "time = 0"),
        (1e-9, "time = 1e-09"),
        (b"spring", "time = spring"),
        (((), 197901.0, {"units": "yyyymm"}), "time = 1979-01"),
        (((), 1979010206, {"units": "YYYYMMDDHH"}), "time = 1979-01-02 06:00"),
        (((), 19790102.75, {"units": "day as %Y%m%d.%f"}), "time = 1979-01-02 18:00"),
        (((), 1979.5, {"units": "yyyy"}), "time = 1979.5"),
        (((), 3, {"units": "mm"}), "time = 3 mm"),
    ],
)
def test_titles(time, title):
    assert title_of(field().assign_coords(time=time, noise_step=4)) == title


def test_coastlines_are_drawn_without_a_download(monkeypatch):
    monkeypatch.setattr(cartopy.io.Downloader, "acquire_resource", None)
    pictures = []
    for coastlines in (True, False):
        figure = field().sphere.plot(coastlines=coastlines).figure
        figure.canvas.draw()
        pictures.append(np.array(figure.canvas.buffer_rgba()))
    assert 0.01 < (pictures[0] != pictures[1]).any(axis=-1).mean() < 0.1
    cape_agulhas, mid_pacific = shapely.points([[20.0, -34.8], [-130, -30]])
    assert outline().distance(cape_agulhas) < 0.3 and outline().distance(mid_pacific) > 20
    assert max(abs(np.diff(line.xy[0])).max() for line in outline().geoms) < 15


@pytest.mark.parametrize(
    "name",
    ["T2m.nc", "ice5g_21k_1deg.nc", "sstdata_netcdf.nc", "absolute.nc", "era5_1995-07-14T12.nc",
     "uwnd_mean.nc"],
)  # fmt: skip
def test_real_files(data, name):
    with warnings.catch_warnings(action="ignore"):
        ds = xr.load_dataset(data / name, decode_times=False)
    ds = ds.isel({dim: 0 for dim in ds.dims if dim not in labelled_mesh(ds).dims})
    result = ds.sphere.plot(**PLAIN)
    for image in result.values() if isinstance(result, dict) else [result]:
        assert (
            image.norm.vmin <= image.get_array().min() < image.get_array().max() <= image.norm.vmax
        )
    image.figure.canvas.draw()


def ensemble():
    return sx.gaussian_field(sx.PowerLaw(3), lmax=4, samples=120, seed=0).expand_dims(time=[0, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: ensemble().sphere.plot(),
            r"'time' \(2\), 'sample' \(120\).*isel\(time=0, sample=0\)",
        ),
        (lambda: ensemble().sphere.plot(col="time"), r"isel\(sample=0\)"),
        (lambda: ensemble().sphere.plot(col="level"), "'level' is not among"),
        (lambda: ensemble().sphere.plot(col="time", row="sample"), "240 panels"),
        (lambda: ensemble().sel(m=0).sphere.plot(), "both dims"),
        (lambda: sx.zeros(2, dimension=3).sphere.plot(), r"S\^3"),
        (lambda: xr.DataArray([1.0, 2.0]).sphere.plot(), "found no latitude"),
        (lambda: field()[:1].sphere.plot(), "2 × 2 cells"),
        (lambda: field().sphere.plot(transform=ccrs.Mollweide()), "only be PlateCarree"),
        (lambda: field().sphere.plot(projection="mollweide"), "cartopy projection"),
        (lambda: field().sphere.plot(kind="lines"), "'contourf'"),
        (lambda: field().sphere.plot(part="size"), "'abs'"),
        (lambda: field().sphere.plot(vmin=1, vmax=0), "below vmax"),
        (lambda: field().sphere.plot(extent=(0, 10, 50, 20)), "west, east"),
    ],
)
def test_refusals_compute_nothing_and_leave_no_figure(call, message, no_compute):
    with no_compute(), pytest.raises((ValueError, TypeError), match=message):
        call()
    assert not plt.get_fignums()


def test_mapping_over_facets_keeps_their_titles_and_layout():
    grid = field().expand_dims(sample=["$a", r"$\b$"]).sphere.plot(col="sample", **PLAIN)
    titles, engine = [ax.get_title() for ax in grid.axs.flat], grid.fig.get_layout_engine()
    grid.map(lambda: plt.plot([0, 1], [0, 1]))
    assert [len(ax.lines) for ax in grid.axs.flat] == [1, 1]
    assert [ax.get_title() for ax in grid.axs.flat] == titles
    assert grid.fig.get_layout_engine() is engine
