import datetime
import gzip

import cftime
import numpy as np
import pyshtools
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import sphxr as sx

ROOT = np.sqrt(4 * np.pi)

GFC = """A model whose radius and norm are given below
begin_of_head ======
product_type gravity_field
modelname tiny
earth_gravity_constant 0.3986004415D+15
radius 6378136.3
max_degree 2
errors formal
norm fully_normalized
key L M C S sigmaC sigmaS
end_of_head ======
gfc 0 0 1.0d0 0.0d0 0.0 0.0
gfc 2 1 0.25 -0.5 0.0 0.0
gfc 2 2 1.5 2.5 0.0 0.0
"""
VARIABLE = """gfct 2 0 -4.0 0.0 0.0 0.0 20050101
trnd 2 0 0.5 0.0 0.0 0.0
acos 2 0 0.25 0.0 0.0 0.0 1.0
asin 2 0 0.125 0.0 0.0 0.0 0.5
"""
PIECEWISE = """gfct 1 1 1.0 2.0 0.0 0.0 20000101.0000 20040101.0000
trnd 1 1 0.5 1.0 0.0 0.0 20000101.0000 20040101.0000
gfct 1 1 7.0 8.0 0.0 0.0 20040101.0000 20100101.1230
trnd 1 1 -1.0 2.0 0.0 0.0 20040101.0000 20100101.1230
acos 1 1 3.0 0.0 0.0 0.0 20040101.0000 20100101.1230 1.0
"""
SHC = "# dipole\n1 1 2 2 1\n2000.0 2005.0\n1 0 -3.5 -3.25\n1 1 -1.5 -1.25\n1 -1 5.5 5.25\n"
SHTOOLS = "0 0 1.5 0.0\n1 0 2.5 0.0\n1 1 -0.5 0.25\n"


@pytest.fixture
def read(tmp_path):
    def read(content, name="model.txt", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return sx.read_coeffs(path, **options)

    return read


def assert_same_series(coeffs, cilm):
    lmax = cilm.shape[1] - 1
    assert_allclose(coeffs.sel(m=slice(0, lmax)), ROOT * cilm[0], rtol=1e-14)
    assert_allclose(coeffs.sel(m=-np.arange(1, lmax + 1)), ROOT * cilm[1, :, 1:], rtol=1e-14)


def test_egm2008(data):
    coeffs = sx.read_coeffs(data / "EGM2008_120.gfc")
    assert coeffs.sel(l=2, m=0) / ROOT == pytest.approx(-4.84165143790815e-4, rel=1e-15, abs=0)
    cilm, gm, radius = pyshtools.shio.read_icgem_gfc(data / "EGM2008_120.gfc")
    assert_same_series(coeffs, cilm)
    assert (coeffs.earth_gravity_constant, coeffs.radius) == (gm, radius)


def test_igrf(data, tmp_path):
    coeffs = sx.read_coeffs(data / "IGRF14.shc")
    assert coeffs.sizes == {"time": 27, "l": 14, "m": 27}
    dipole = coeffs.sel(time=2025).sphere.truncate(1)
    assert_allclose(dipole.sphere.at([90, 0, 0], [0, 0, 90]), [-29350.0, -1410.3, 4545.5])
    coeffs.to_netcdf(tmp_path / "igrf.nc")
    assert_array_equal(xr.load_dataarray(tmp_path / "igrf.nc").time, np.arange(1900, 2031, 5))


def test_topography(data):
    coeffs = sx.read_coeffs(data / "srtmp300.msl")
    assert_allclose(coeffs.sphere.at([33, 0], [88, 200]), [5062.141, -4682.770], rtol=0, atol=5e-4)


@pytest.mark.parametrize("kind", ["real", "complex"])
@pytest.mark.parametrize("csphase", [1, -1])
@pytest.mark.parametrize("normalization", ["4pi", "ortho", "schmidt", "unnorm"])
def test_files_written_by_pyshtools(tmp_path, normalization, csphase, kind):
    convention = {"normalization": normalization, "csphase": csphase}
    theirs = pyshtools.SHCoeffs.from_random(np.ones(7), kind=kind, seed=1, **convention)
    theirs.to_file(str(tmp_path / "model.sh"), header="6371000.0, 3.986e14, 0.0, 6")
    ours = sx.read_coeffs(tmp_path / "model.sh", **convention)
    lat, lon = [10.0, -50.0, 80.0], [20.0, 130.0, 275.0]
    assert_allclose(ours.sphere.at(lat, lon), theirs.expand(lat=lat, lon=lon), rtol=1e-11)
    assert ours.header.startswith("6371000.0")


RESAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "code page": lambda text: ("Modell für die Erde\n" + text).encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "blank lines": lambda text: text.replace("\n", "\n \n"),
    "tabs": lambda text: text.replace(" ", "\t"),
    "commas": lambda text: text.replace(" ", ", "),
    "decimal commas": lambda text: text.replace(" ", ";").replace(".", ","),
    "minus signs": lambda text: text.replace("-", "\u2212"),
}


@pytest.mark.parametrize("change", RESAVED)
@pytest.mark.parametrize("text", [GFC, SHC, SHTOOLS], ids=["gfc", "shc", "shtools"])
def test_reads_like_the_clean_file(read, text, change):
    xr.testing.assert_equal(read(RESAVED[change](text)), read(text))


def test_rows_may_come_in_any_order_or_with_signed_orders(read):
    clean = read(SHTOOLS)
    assert_allclose(clean / ROOT, [[0, 1.5, 0], [0.25, 2.5, -0.5]])
    xr.testing.assert_equal(read("\n".join(SHTOOLS.splitlines()[::-1])), clean)
    xr.testing.assert_equal(read("0 0 1.5\n1 -1 0.25\n1 0 2.5\n1 1 -0.5\n"), clean)
    xr.testing.assert_equal(read("1738.0, 1, 1, 1\n" + SHTOOLS), clean)
    xr.testing.assert_equal(read(SHC.replace("1 -1 5.5", "1 1 5.5")), read(SHC))


def test_icgem_states_its_normalization(read):
    unnormalized = read(GFC.replace("fully_normalized", "unnormalized")).sel(l=2, m=2)
    assert unnormalized == pytest.approx(1.5 * ROOT * np.sqrt(24 / 10))
    xr.testing.assert_equal(read(GFC, normalization="4pi", csphase=1), read(GFC))


@pytest.mark.parametrize(
    "epoch",
    [
        "2008-03-15",
        20080315,
        "20080315",
        datetime.date(2008, 3, 15),
        np.datetime64("2008-03-15", "ns"),
        2008 + 74 / 366,
    ],
)
def test_time_variable_terms_match_pyshtools(read, tmp_path, epoch):
    coeffs = read(GFC + VARIABLE, epoch=epoch)
    cilm, _, _ = pyshtools.shio.read_icgem_gfc(tmp_path / "model.txt", epoch="20080315")
    assert_same_series(coeffs, cilm)
    assert coeffs.epoch == pytest.approx(2008 + 74 / 366)


@pytest.mark.parametrize(
    ("epoch", "expected"), [(2002, [2, 4]), (2004, [10, 8]), (2006.5, [1.5, 13])]
)
def test_the_interval_that_holds_the_epoch_is_used(read, epoch, expected):
    assert_allclose(read(GFC + PIECEWISE, epoch=epoch).sel(l=1, m=[1, -1]) / ROOT, expected)


def test_rows_past_the_stated_degree_are_kept(read):
    assert read(GFC + "gfc 3 3 2.0 0.0\n").sel(l=3, m=3) == pytest.approx(2 * ROOT)


def test_a_file_cut_short_warns(read):
    with pytest.warns(UserWarning, match="ends at l = 2, though its header says 9") as caught:
        read(GFC.replace("max_degree 2", "max_degree 9"))
    assert caught[0].filename == __file__
    rows = [f"{l} {m} 1.0 1.0" for l in range(8) for m in range(l + 1)]
    with pytest.warns(UserWarning, match="lacks 2 coefficient.*l = 7, m = 7"):
        read("\n".join(rows[:-1]))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (GFC + VARIABLE, {}, "varies in time.*line 15.*epoch="),
        (GFC + PIECEWISE, {"epoch": 2020}, "none of the intervals.*2000.000 to 2010.001"),
        (GFC + "trnd 2 2 1.0 1.0\n", {"epoch": 2000}, "no 'gfct' row"),
        (GFC + VARIABLE + "dot 2 0 1.0 0.0\n", {"epoch": 2000}, "lines 16 and 19"),
        (GFC + "gfct 2 0 1.0 0.0 0.0 0.0\n", {"epoch": 2000}, "valid date"),
        (GFC + "gfx 2 0 1.0 0.0\n", {}, "line 15 starts with 'gfx'"),
        (GFC + "gfc 2 2 1.0 0.0\n", {}, "l = 2, m = 2 is on both line 14 and line 15"),
        (GFC + "gfc 2 0 1.0\n", {}, "line 15 has nothing"),
        (GFC.replace("fully_normalized", "other"), {}, "norm is 'other'"),
        (GFC, {"normalization": "schmidt"}, "fixes normalization='4pi'"),
        (GFC, {"epoch": "soon"}, "epoch must be a date"),
        (SHC, {"csphase": -1}, "fixes csphase=1"),
        (SHC, {"epoch": 2000}, "along time"),
        (SHC + "2 0 1.0\n", {}, "line 7 has 1 values for 2 epochs"),
        (SHC.replace("2005.0", ""), {"name": "model.shc"}, "says 2 epochs"),
        ("1 2 1.0 1.0\n" + SHTOOLS, {}, "line 1 has l = 1, m = 2"),
        (SHTOOLS + "2 0 nan 0.0\n", {}, "line 4 has 'nan'"),
        (SHTOOLS + "999999 0 1.0 0.0\n", {}, "past the limit"),
        ("300 300 1.0 1.0\n", {"normalization": "unnorm"}, "overflow"),
        ("nothing here\n", {}, "no rows"),
        (SHTOOLS, {"normalization": "full"}, "'4pi', 'ortho'"),
        (SHTOOLS, {"csphase": 0}, "csphase must be"),
    ],
)
def test_refusals_name_the_cause(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_urls_are_refused(tmp_path):
    with pytest.raises(ValueError, match="local file"):
        sx.read_coeffs((tmp_path / "model.gfc").as_uri())


@pytest.mark.parametrize("order", [(1, 0, 2, 3), (0, 1, 3, 2), (3, 2, 1, 0)])
def test_named_columns_in_another_order(read, order):
    rows = [line.split() for line in f"degree order Clm Slm\n{SHTOOLS}".splitlines()]
    text = "A title\n" + "\n".join(",".join(row[i] for i in order) for row in rows)
    assert_array_equal(read(text), read(SHTOOLS))


def test_an_epoch_from_a_model_calendar(read):
    found = read(GFC + VARIABLE, epoch=cftime.DatetimeNoLeap(2007, 3, 1))
    xr.testing.assert_identical(found, read(GFC + VARIABLE, epoch="2007-03-01"))
