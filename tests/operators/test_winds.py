"""The wind methods, against closed forms and windspharm's reference solutions."""

import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sphxr as sx

R = sx.EARTH_RADIUS
SCALARS = ["vorticity", "divergence", "streamfunction", "velocity_potential"]
EAST, NORTH = {"standard_name": "eastward_wind"}, {"standard_name": "northward_wind"}


def rows(lat, lon):
    return xr.DataArray(0.0, {"lat": lat, "lon": lon}, ("lat", "lon"))


def cells(lat, lon, dims="cell"):
    return xr.DataArray(0 * lat, {"lat": (dims, lat), "lon": (dims, lon)}, dims)


def on(grid):
    return sx.zeros(0).sphere.to_grid(grid).compute()


def spiral(count):
    k = np.arange(count) + 0.5
    return cells(np.degrees(np.arcsin(1 - 2 * k / count)), 137.50776 * k % 360)


def warped():
    """Curvilinear, with rows that collapse into the poles."""
    lat, lon = np.meshgrid(np.arange(-90, 91, 15.0), np.arange(0, 360, 15.0), indexing="ij")
    lat = lat + 3 * np.sin(np.radians(lon)) * np.cos(np.radians(lat))
    return cells(lat, lon + lat / 9, ("y", "x"))


LAT, LON = np.arange(90, -91, -15.0), np.arange(0, 360, 15.0)
MESHES = {
    "poles": lambda: rows(LAT, LON),
    "ascending and transposed": lambda: rows(LAT[::-1], LON - 172).T,
    "westward, with a repeated column": lambda: rows(LAT, np.arange(360, -1, -15.0)),
    "centred": lambda: rows(LAT[1:] + 7.5, LON),
    "no south pole": lambda: rows(LAT[:-1], LON),
    "no north pole": lambda: rows(LAT[1:], LON),
    "neither pole": lambda: rows(LAT[1:-1], LON),
    "irregular": lambda: rows(LAT + 2 * np.sin(np.radians(2 * LAT)), LON),
    "stacked": lambda: rows(LAT, LON).stack(cell=["lon", "lat"]),
    "gaussian": lambda: on(sx.Grid.gaussian(5)),
    "healpix": lambda: on(sx.Grid.healpix(4)).isel(cell=slice(None, None, -1)),
    "octahedral": lambda: on(sx.Grid.octahedral(4)),
    "unstructured": lambda: spiral(300),
    "curvilinear": warped,
}


def flow(template, radius=1):
    """A Rossby-Haurwitz wave of degree 3, a tilted rotation, and a flow across the poles."""
    lat, lon = (np.radians(template[name]) + template for name in ("lat", "lon"))
    c, s = np.cos(lat), np.sin(lat)
    wave, tilt, chi = c**2 * s * np.cos(2 * lon), c * np.sin(lon) - s, c * s * np.cos(lon)
    fields = {
        "u": (2 * c * s**2 - c**3) * np.cos(2 * lon) + c,
        "v": -2 * c * s * np.sin(2 * lon) + np.cos(lon) + (c**2 - s**2) * np.cos(lon),
        "east": -s * np.sin(lon),
        "north": (c**2 - s**2) * np.cos(lon),
        "vorticity": (-12 * wave - 2 * tilt) / radius,
        "divergence": -6 * chi / radius,
        "streamfunction": (wave + tilt) * radius,
        "velocity_potential": chi * radius,
    }
    return xr.Dataset(
        {k: v.transpose(*template.dims).drop_attrs(deep=False) for k, v in fields.items()}
    )


EXACT = flow(rows(LAT, LON))
WINDS = EXACT[["u", "v"]]
# l(l+1)/2 times the mean square of each potential.
ROTATIONAL, DIVERGENT = [0, 2 / 3, 0, 6 * 4 / 105], [0, 0, 3 / 15, 0]


def labelled(ds=WINDS, units="m/s"):
    return ds.assign(
        u=ds.u.assign_attrs(EAST, units=units), v=ds.v.assign_attrs(NORTH, units=units)
    )


def close(found, expected, atol=1e-8):
    """Compare each variable, relative to its largest value, with its dims and coordinates."""
    for name, array in found.items():
        scale = float(abs(expected[name]).max())
        xr.testing.assert_allclose(array, expected[name], rtol=0, atol=atol * scale)


@pytest.mark.parametrize("mesh", MESHES)
def test_closed_forms_on_every_mesh(mesh):
    exact = flow(MESHES[mesh](), 3)
    winds = exact[["u", "v"]]
    scalars = winds.sphere.helmholtz(radius=3)
    assert list(scalars) == SCALARS
    close(scalars, exact)
    close(scalars.sphere.to_winds(radius=3), exact)
    close(exact.velocity_potential.sphere.gradient(3), exact)
    energy = winds.sphere.kinetic_energy_spectrum()
    assert_allclose(energy.rotational[:4], ROTATIONAL, atol=1e-9)
    assert_allclose(energy.divergent[:4], DIVERGENT, atol=1e-9)
    assert energy.total.sum() == pytest.approx(sum(ROTATIONAL + DIVERGENT))


@pytest.mark.parametrize("mesh", [m for m in MESHES if m not in ("stacked", "curvilinear")])
def test_random_winds_of_every_degree_have_no_divergence(mesh):
    template = MESHES[mesh]()
    lmax = flow(template)[["u", "v"]].sphere.kinetic_energy_spectrum().sizes["l"] - 1
    assert lmax >= (10 if "pole" in mesh else template.sphere.lmax)
    psi = sx.gaussian_field(sx.PowerLaw(2), lmax=lmax, seed=0).rename("streamfunction").compute()
    found = psi.sphere.to_winds(template).sphere.helmholtz()
    assert abs(found.divergence).max() < (1e-8 if mesh == "unstructured" else 1e-10)
    expected = psi.where(psi.l > 0, 0).sphere.to_grid(template)
    assert_allclose(found.streamfunction, expected, atol=1e-9)


@pytest.mark.parametrize("ascending", [False, True])
@pytest.mark.parametrize("dims", [("lat", "lon"), ("lon", "lat")])
def test_windspharm(data, ascending, dims):
    template = rows(np.linspace(90, -90, 73), np.arange(144) * 2.5)
    radius = 6.3712e6

    def references(**files):
        arrays = {k: np.load(data / f"windspharm/{file}.ref.npy") for k, file in files.items()}
        ds = xr.Dataset({k: template.copy(data=v.squeeze()) for k, v in arrays.items()})
        return ds.sortby("lat", ascending).transpose(*dims)

    scalars = references(**dict(zip(SCALARS, ["vrt", "div", "psi", "chi"], strict=True)))
    close(references(uwnd="uwnd", vwnd="vwnd").sphere.helmholtz(radius=radius), scalars, 1e-5)
    for name, part in zip(SCALARS, ["psi", "chi"] * 2, strict=True):
        expected = references(u=f"u{part}", v=f"v{part}")
        close(scalars[[name]].sphere.to_winds(radius=radius), expected, 1e-5)
    gradient = scalars.velocity_potential.sphere.gradient(radius)
    close(gradient, references(east="chigradu", north="chigradv"), 1e-5)
    psi = scalars.vorticity.sphere.inverse_laplacian(radius)
    close({"streamfunction": psi}, scalars, 1e-5)


def test_the_energy_of_real_winds_is_their_area_mean(data):
    ds = xr.load_dataset(data / "nc4uvt.nc", decode_times=False).isel(lev=[1, 7])
    energy = ds.sphere.kinetic_energy_spectrum()
    weights = xr.DataArray(np.polynomial.legendre.leggauss(64)[1], dims="lat")
    mean = ((ds.U**2 + ds.V**2) / 2).weighted(weights).mean(["lat", "lon"])
    assert_allclose(energy.total.sum("l"), mean, rtol=1e-4)
    assert energy.total.dims == ("time", "lev", "l")
    assert energy.total.attrs["units"] == "m2 s-2"


@given(st.integers(0, 6), st.integers(0, 99), st.floats(0.01, 1e7))
def test_coefficients_come_back(lmax, seed, radius):
    coeffs = sx.zeros(lmax).compute() + np.random.default_rng(seed).normal(size=2 * lmax + 1)
    coeffs = coeffs.where((abs(coeffs.m) <= coeffs.l) & (coeffs.l > 0), 0)
    ds = xr.Dataset({"vorticity": coeffs, "velocity_potential": radius**2 * coeffs})
    found = ds.sphere.to_winds(radius=radius).sphere.helmholtz(radius=radius).sphere.to_coeffs()
    assert_allclose(found.vorticity, coeffs, atol=1e-11)
    assert_allclose(found.divergence.sphere.inverse_laplacian(), coeffs, atol=1e-11)


def test_lazy_and_single_precision_keep_their_kind_and_labels(no_compute):
    level = xr.DataArray([1.0, 2, 3], {"level": [850, 500, 200]})
    exact = (EXACT * level).transpose("lat", "level", "lon").assign_coords(band=EXACT.lat // 30)
    lazy = exact.drop_vars(["east", "north"]).astype("f4").chunk(level=2, lat=7)
    with no_compute():
        results = [
            lazy.sphere.helmholtz(),
            lazy.sphere.to_winds(),
            lazy.velocity_potential.sphere.gradient(),
            lazy.divergence.sphere.inverse_laplacian().to_dataset(name="velocity_potential"),
            lazy.sphere.kinetic_energy_spectrum(),
        ]
    assert all(array.chunks and array.dtype == "f4" for ds in results for array in ds.values())
    for result in results[:-1]:
        close(result.compute(), exact, 1e-5)
    assert_allclose(results[-1].divergent.sel(l=2), level**2 / 5, rtol=1e-5)


def test_parts_broadcast_and_may_differ_in_resolution():
    members = xr.DataArray([0.0, 1], dims="member")
    coarse = flow(on(sx.Grid.gaussian(4))).divergence.sphere.to_coeffs()
    winds = xr.Dataset({"psi": EXACT.streamfunction, "div": coarse * members}).sphere.to_winds()
    close(winds.isel(member=1), EXACT)
    assert_allclose(winds.v[0], EXACT.v - EXACT.north, atol=1e-12)


def test_winds_on_a_region_and_gradients_of_other_kinds():
    region = rows([10.0, 20, 90], [-5.0, 30])
    close(EXACT[SCALARS[:2]].sphere.to_winds(region), flow(region))
    coeffs = EXACT[["velocity_potential"]].sphere.to_coeffs(2)
    close(coeffs.sphere.gradient(), flow(on(sx.Grid.gaussian(3))))
    close((1j * EXACT.velocity_potential).sphere.gradient(), 1j * EXACT)


def test_the_inverse_laplacian_drops_the_mean_on_any_sphere():
    coeffs = sx.gaussian_field(sx.PowerLaw(4), lmax=3, dimension=3, seed=0)
    back = coeffs.sphere.inverse_laplacian(2).sphere.laplacian(2)
    assert_allclose(back, coeffs.where(coeffs.l > 0, 0))


def test_units_and_names(tmp_path):
    scalars = labelled(units="m s**-1").sphere.helmholtz(radius=R)
    assert [(x.attrs["standard_name"], x.attrs["units"]) for x in scalars.values()] == [
        ("atmosphere_relative_vorticity", "s-1"),
        ("divergence_of_wind", "s-1"),
        ("atmosphere_horizontal_streamfunction", "m2 s-1"),
        ("atmosphere_horizontal_velocity_potential", "m2 s-1"),
    ]
    scalars.to_netcdf(tmp_path / "scalars.nc")
    renamed = xr.load_dataset(tmp_path / "scalars.nc").rename(vorticity="a", divergence="b")
    winds = renamed[["a", "b"]].sphere.to_winds(radius=R)
    close(winds, EXACT)
    assert winds.v.attrs == {**NORTH, "long_name": "northward wind", "units": "m s-1"}
    assert scalars.vorticity.sphere.inverse_laplacian(R).attrs["units"] == "m2 s-1"
    slope = EXACT.divergence.assign_attrs(units="K", long_name="warmth").sphere.gradient(R)
    assert slope.north.attrs == {"long_name": "northward gradient of warmth", "units": "K m-1"}


def test_currents_get_no_names_of_the_atmosphere():
    currents = WINDS.assign(u=WINDS.u.assign_attrs(standard_name="eastward_sea_water_velocity"))
    assert "standard_name" not in currents.sphere.helmholtz().vorticity.attrs


@pytest.mark.parametrize(
    "names",
    [
        "U,V",
        "ua,va",
        "uas,vas",
        "u10,v10",
        "10u,10v",
        "U850,V850",
        "UGRD_10m,VGRD_10m",
        "uo,vo",
        "east,north",
        "10m_u_component_of_wind,10m_v_component_of_wind",
    ],
)
def test_the_usual_names(names):
    u, v = names.split(",")
    ds = EXACT[["v", "vorticity", "u"]].rename(u=u, v=v)
    close(ds.sphere.helmholtz(), EXACT)


def test_components_by_standard_name_or_as_named():
    close(labelled(units="1").rename(u="b", v="a").sphere.helmholtz(), EXACT)
    close(WINDS.rename(u="b", v="a").sphere.helmholtz("b", "a"), EXACT)
    with pytest.raises(ValueError, match="several pairs"):
        EXACT.sphere.helmholtz()
    close(EXACT.sphere.helmholtz("u"), EXACT)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: WINDS.u.sphere.helmholtz(), "Dataset of two"),
        (lambda: WINDS[["u"]].sphere.helmholtz(), "no pair"),
        (lambda: WINDS.sphere.helmholtz("U"), "'U' is not among"),
        (lambda: WINDS.sphere.helmholtz(WINDS.u, WINDS.v), "name of a variable"),
        (lambda: WINDS.sphere.helmholtz("u", "u"), "both name"),
        (lambda: labelled().sphere.helmholtz("v", "u"), "u points east"),
        (lambda: WINDS.sphere.helmholtz(radius=0), "positive"),
        (lambda: WINDS.sphere.to_coeffs().sphere.helmholtz(), "are coefficients"),
        (lambda: (1j * WINDS).sphere.helmholtz(), "must be real"),
        (lambda: flow(rows(np.arange(-70.0, 91, 5), LON)).sphere.helmholtz("u"), "with zeros"),
        (lambda: WINDS.isel(lat=slice(5)).sphere.helmholtz(), "regional"),
        (lambda: WINDS.assign(v=WINDS.v[1:].rename(lat="latitude")).sphere.helmholtz(), "stagger"),
        (lambda: labelled().assign(v=labelled(units="kt").v).sphere.helmholtz(), "same units"),
        (lambda: WINDS.where(WINDS.lat < 90).sphere.kinetic_energy_spectrum(), "48 missing"),
        (lambda: WINDS.where(WINDS.lat < 90).chunk().sphere.helmholtz().compute(), "fillna"),
        (
            lambda: (
                in_si().assign(divergence=WINDS.u.assign_attrs(units="1/day")).sphere.to_winds()
            ),
            "same units",
        ),
        (lambda: WINDS.sphere.to_winds(), "needs one of"),
        (lambda: sx.zeros(2).sphere.to_winds(), "rename"),
        (lambda: WINDS.rename(u="psi", v="sf").sphere.to_winds(), "select one"),
        (lambda: WINDS.sphere.gradient(), "one variable"),
        (lambda: sx.zeros(2, dimension=3).sphere.gradient(), "on S\\^3"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def along_the_grid(**attrs):
    return WINDS.assign(u=WINDS.u.assign_attrs(attrs)).sphere.kinetic_energy_spectrum()


def in_si():
    return labelled().sphere.helmholtz(radius=R)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: labelled().sphere.helmholtz(), "radius=1; for the Earth"),
        (lambda: labelled().sphere.helmholtz(radius=6371), "radius=6371"),
        (lambda: labelled(units="knots").sphere.helmholtz(radius=R), "convert them"),
        (lambda: in_si()[SCALARS[:2]].sphere.to_winds(), "radius=1"),
        (lambda: in_si().sphere.inverse_laplacian(), "radius=1"),
        (lambda: in_si().streamfunction.sphere.gradient(), "radius=1"),
        (lambda: along_the_grid(standard_name="x_wind"), "own axes"),
        (lambda: along_the_grid(standard_name="grid_eastward_wind"), "own axes"),
        (lambda: along_the_grid(GRIB_uvRelativeToGrid=1), "own axes"),
        (lambda: along_the_grid(long_name="Velocity in grid-x direction"), "own axes"),
        (lambda: EXACT.assign(vorticity=1.02 * EXACT.vorticity).sphere.to_winds(), "not the Lap"),
        (lambda: EXACT.vorticity.sphere.inverse_laplacian().sphere.to_winds(), "rename it"),
        (lambda: labelled().sphere.power_spectrum(), "'u' and 'v'.*kinetic_energy_spectrum"),
        (lambda: labelled().u.sphere.cross_spectrum(labelled().v), "'u' and 'v'"),
        (lambda: labelled().sphere.smooth(20), "helmholtz"),
        (lambda: labelled().sphere.to_coeffs(), "no scalar"),
        (lambda: labelled().sphere.to_grid(), "no scalar"),
        (lambda: labelled().sphere.at(0, 0), "no scalar"),
        (lambda: labelled().sphere.rotate(0, 90, 0), "no scalar"),
        (lambda: labelled().sphere.norm(1), "no scalar"),
        (lambda: labelled().u.sphere.gradient(R), "no scalar"),
    ],
)
def test_warnings_come_once_and_point_at_the_caller(call, message):
    with pytest.warns(UserWarning, match=message) as caught:
        call()
    assert [warning.filename for warning in caught] == [__file__]


def test_no_warning_where_the_scalar_reading_is_right():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert labelled().sphere.global_mean().u == pytest.approx(np.pi / 4, rel=0.01)
        labelled().sphere.norm()
        labelled().sphere.kinetic_energy_spectrum()
        WINDS.sphere.smooth(20)  # u and v are also the names of chemicals
    assert not caught


@pytest.mark.parametrize("flow", ["sea_water_velocity", "sea_ice_velocity", "wind"])
def test_what_flows_keeps_its_name_on_the_way_back(flow):
    given = WINDS.assign(
        u=WINDS.u.assign_attrs(standard_name=f"eastward_{flow}"),
        v=WINDS.v.assign_attrs(standard_name=f"northward_{flow}"),
    )
    scalars = given.sphere.helmholtz(radius=R)
    for part in (scalars, scalars.velocity_potential.sphere.smooth(5)):
        back = part.sphere.to_winds(radius=R)
        assert back.u.standard_name == f"eastward_{flow}"
        assert back.v.standard_name == f"northward_{flow}"


def test_a_part_under_an_unknown_name_is_not_left_out_in_silence():
    zero = on(sx.Grid.regular(10))
    sine = (zero + np.sin(np.radians(zero.lat))).drop_attrs()
    flow = xr.Dataset({"vort": 20 * sine, "height": sine})
    assert_allclose(
        flow.assign(divg=-10 * sine).sphere.to_winds().v ** 2, 25 - 25 * sine**2, atol=1e-9
    )
    flow.assign(absolute_vorticity=sine).sphere.to_winds()
    others = {"D850": {}, "hdiv": {}, "x": {"long_name": "Divergence"}, "y": {"units": "1/s"}}
    for name, attrs in others.items():
        with pytest.warns(sx.SphxrWarning, match=f"leaves out '{name}'"):
            flow.assign({name: sine.assign_attrs(attrs)}).sphere.to_winds(radius=R)


def test_polarisation_is_not_taken_as_scalars_in_silence():
    maps = sx.from_healpy(np.random.default_rng(0).normal(size=(3, 192)))
    for polarised in (maps, maps.isel(component=2), maps.to_dataset(name="sky")):
        with pytest.warns(sx.SphxrWarning, match="Q and U are no scalars"):
            polarised.sphere.rotate(0, 60, 0)
    scalars = maps.drop_vars("spin").sphere.power_spectrum()
    assert_allclose(maps.isel(component=0).sphere.power_spectrum(), scalars[0])
