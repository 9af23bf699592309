"""GRACE's level-2 files, standard errors in every format, and files that are not text."""

import healpy
import numpy as np
import pyshtools
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import sphxr as sx

ROOT = np.sqrt(4 * np.pi)
YAML = """header:
  dimensions:
    degree                : 2
    order                 : 2
  global_attributes:
    summary               : Made up, for 1, 2, 3 tests; not a real solution
    ids                   : 1, 2
  non-standard_attributes:
    normalization         : fully normalized
    permanent_tide_flag   : inclusive
    earth_gravity_param:
      long_name           : gravitational constant times mass of Earth
      units               : m3/s2
      value               : 3.9860044150E+14
    mean_equator_radius:
      units               : meters
      value               : 6.3781363000E+06
  variables:
    - record_key:
        comment           : GRCOF2, in column 1
# End of YAML header
"""
SHM = """FIRST GSM-2_2002095-2002120 SHM 20040213
CMMNT Made up, for 1, 2, 3 tests
EARTH 0.3986004415D+15 0.6378136300E+07
SHM       2    2 1.00 fully normalized inclusive permanent tide
"""
ROWS = """GRCOF2    2    0 -.484169000000E-03 0.000000000000E+00 0.3000E-11 0.0000E+00 20020405.0000 20020501.0000 ynnn
GRCOF2    2    1 -.250000000000E-09 0.150000000000E-08 0.4000E-11 0.5000E-11 20020405.0000 20020501.0000 yynn
GRCOF2    2    2 0.243900000000E-05 -.140000000000E-05 0.6000E-11 0.7000E-11 20020405.0000 20020501.0000 yynn
"""  # noqa: E501
TREND = "GRDOTA    2    0 0.100000000000E-05 0.0 0.2000E-11 0.0 20000101 nnnn\n"
VALUES = [-1.4e-6, 1.5e-9, -4.84169e-4, -2.5e-10, 2.439e-6]
ERRORS = [7e-12, 5e-12, 3e-12, 4e-12, 6e-12]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "model").write_text(text)
        return sx.read_coeffs(tmp_path / "model", **options)

    return read


@pytest.mark.parametrize("header", [YAML, SHM])
def test_a_monthly_solution(read, header, tmp_path):
    month = read(header + ROWS)
    assert_allclose(month.sel(l=2) / ROOT, VALUES, rtol=1e-14)
    assert not month.sel(l=[0, 1]).any()
    assert month.time == np.datetime64("2002-04-18")
    assert month.attrs == {
        "earth_gravity_constant": 3.986004415e14,
        "radius": 6378136.3,
        "tide_system": "zero_tide",
        "time_coverage_start": "2002-04-05T00:00:00",
        "time_coverage_end": "2002-05-01T00:00:00",
    }
    assert_allclose(read(header + ROWS, errors=True).sel(l=2) / ROOT, ERRORS, rtol=1e-14)
    xr.concat([month, read(header + ROWS.replace("2002", "2003"))], "time").to_netcdf(
        tmp_path / "months.nc"
    )


def test_trends_need_an_epoch(read):
    with pytest.raises(ValueError, match="varies in time.*epoch="):
        read(SHM + ROWS + TREND)
    later = read(SHM + ROWS + TREND, epoch="2002-01-01")
    assert_allclose(later.sel(l=2) / ROOT, np.add(VALUES, [0, 0, 2e-6, 0, 0]), rtol=1e-14)
    with pytest.warns(UserWarning, match="as if they were independent"):
        errors = read(SHM + ROWS + TREND, epoch=2002, errors=True)
    assert errors.sel(l=2, m=0) / ROOT == pytest.approx(5e-12, rel=1e-14, abs=0)


def test_a_solution_that_was_cut_short_warns(read):
    with pytest.warns(UserWarning, match="header says 60"):
        read(YAML.replace(": 2\n", ": 60\n") + ROWS)


@pytest.mark.parametrize(
    "text, message",
    [
        (SHM + ROWS + "GRXXXX 2 0 1 1\n", "line 8 starts with 'GRXXXX'"),
        (SHM + ROWS + ROWS.splitlines()[0], "on both line 5 and line 8"),
        (SHM + ROWS + TREND.replace("20000101", "nnnn"), "line 8 needs a valid date"),
        (SHM.replace("fully ", "un") + ROWS, "header says otherwise"),
    ],
)
def test_bad_solutions_are_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, epoch=2002)


def test_errors_of_a_real_model_match_pyshtools(data):
    path = data / "EGM2008_120.gfc"
    *_, theirs = pyshtools.shio.read_icgem_gfc(str(path), errors="calibrated")
    errors = sx.read_coeffs(path, errors=True)
    assert_allclose(errors.sphere.to_pyshtools(normalization="4pi").coeffs, theirs, rtol=1e-13)


@pytest.mark.parametrize(
    "text", ["1 0 2 0 0.1 0\n1 1 3 4 0.2 0.3\n", "m,l,C,sigC,S,sigS\n0,1,2,.1,0,0\n1,1,3,.2,4,.3\n"]
)
def test_errors_are_scaled_as_values_are_and_keep_their_sign(read, text):
    errors = read(text, errors=True, normalization="schmidt", csphase=-1)
    assert_allclose(errors.sel(l=1), np.array([0.3, 0.1, 0.2]) * ROOT / np.sqrt(3), rtol=1e-14)


@pytest.mark.parametrize(
    "text",
    [
        "1 0 2 0\n1 1 3 4\n",
        "1 0 2 0 0 0\n1 1 3 4 0 0\n",
        "1 0 2 0 -1 0\n",
        "1 -1 4\n1 0 2\n1 1 3\n",
        "errors no\nend_of_head\ngfc 1 0 2 0 1 1\n",
        "gfct 1 0 2 0 20000101.0000 20040101.0000\n",
        "1 1 2 2 1\n2000.0 2005.0\n1 0 -3.5 -3.25\n1 1 -1.5 -1.25\n1 -1 5.5 5.25\n",
    ],
)
def test_a_file_without_errors_says_so(read, text):
    with pytest.raises(ValueError, match="no (standard )?errors|states none"):
        read(text, errors=True, **({"epoch": 2001} if "gfct" in text else {}))


@pytest.mark.parametrize("columns", [1, 4])
def test_fits_is_refused_with_a_recipe_that_works(tmp_path, columns):
    path = tmp_path / "cl.fits"
    healpy.write_cl(path, np.squeeze([[4.0, 2, 1]] + [[9.0, 9, 9]] * (columns - 1)))
    with pytest.raises(ValueError, match="FITS") as caught:
        sx.read_spectrum(path, convention="Cl")
    recipe = str(caught.value).split("a spectrum use ")[1].split(", and for")[0]
    assert_allclose(eval(recipe)([0, 1, 2]), [4, 2, 1])


def test_grib_is_refused_with_the_way_to_convert_it(read):
    with pytest.raises(ValueError, match="cdo -f nc sp2gp"):
        read("GRIB\0\0\0\2")


def test_fields_are_drawn_from_the_errors(read):
    errors = read(YAML + ROWS, errors=True)
    drawn = sx.gaussian_field(errors**2, samples=3, seed=1)
    normals = sx.gaussian_field(np.ones(3), samples=3, seed=1)
    assert_allclose(drawn, normals * errors, rtol=1e-15)
    assert drawn.attrs["model"] == "<l: 3, m: 5>"
    with pytest.raises(ValueError, match="not negative.*at l = 2"):
        sx.gaussian_field(read(YAML + ROWS))
    with pytest.raises(ValueError, match="lack l = 3"):
        sx.gaussian_field(errors**2, lmax=3)
