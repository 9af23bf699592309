import gzip
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sphxr as sx
from sphxr.formats import spectrum_tables

CLEAN = "l,TT,EE\n2,1225.5,0.5\n3,0.75,0.25\n4,0.0125,2\n"
TT = [0, 0, 1225.5, 0.75, 0.0125]
EE = [0, 0, 0.5, 0.25, 2]


@pytest.fixture
def read(tmp_path):
    def read(content, convention="Cl", **options):
        path = tmp_path / "table.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        spectrum = sx.read_spectrum(path, convention=convention, **options)
        return spectrum(np.arange(spectrum._lmax + 1))

    return read


def test_planck(data):
    path = data / "COM_PowerSpect_CMB-TT-full_R3.01.txt"
    with pytest.raises(ValueError, match=r"33 value.*negative.*l = 2302.*negative='clip'"):
        sx.read_spectrum(path, convention="Dl")
    spectrum = sx.read_spectrum(path, convention="Dl", negative="clip")
    assert spectrum(2) == pytest.approx(236.557, abs=5e-4)
    l, dl, _, upper = np.loadtxt(path).T
    assert_allclose(spectrum(l.astype(int)), np.maximum(dl, 0) * 2 * np.pi / (l * (l + 1)))
    assert_array_equal(spectrum([0, 1]), 0)
    assert_array_equal(sx.read_spectrum(path, convention="Cl", column="+dDl")(l.astype(int)), upper)


SPELLINGS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("Spektrum in µK²\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "titles": "2018 Planck spectra,,\nVersion 3\nlmax,4\n" + CLEAN + "Source: page 12\n",
    "units row": CLEAN.replace("EE\n", "EE\n-,K2,K2\n"),
    "full-width digits": CLEAN.replace("1225.5", "１２２５．５"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "spaces and decimal commas": CLEAN.replace(",", "  ").replace(".", ","),
    "quoted": '"l","TT","EE"\n"2","1,225.5","0.5"\n"3","0.75","0.25"\n"4","0.0125","2"\n',
    "grouped": "sep=;\nl;TT;EE;\n2;1.225,5;0,5;\n3;0,75;0,25;\n4;1,25E-02;2;\n",
    "fortran": "# L TT EE\n2 1.2255D+03 5.d-1\n3 0.75D0 .25\n4 0.125-001 2.\n",
    "class": "# dimensionless total [l(l+1)/2pi] C_l's\n# for l=2 to 4, i.e. 3 in all\n#\n"
    "#  1:l  2:TT  3:EE\n 2 1225.5 0.5\n 3 0.75 0.25\n 4 0.0125 2\n",
    "units": "# ell TT [K^2] EE [K^2]\n2.0 1225.5 0.5 # quadrupole\n3.0 0.75 0.25\n4.0 0.0125 2",
    "index column": ",l,TT,EE\n0,2,1225.5,0.5\n1,3,0.75,0.25\n2,4,0.0125,2\n",
    "row labels": "l TT EE\n1 2 1225.5 0.5\n2 3 0.75 0.25\n3 4 0.0125 2\n",
    "text column": "run,l,TT,EE\na,2,1225.5,0.5\na,3,0.75,0.25\na,4,0.0125,2\n",
    "descending": "l, TT, EE\n4, 0.0125, 2\n3, 0.75, 0.25\n2, 1225.5, 0.5\n",
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_reads_like_the_clean_file(read, name):
    assert_array_equal(read(SPELLINGS[name]), TT)
    assert_array_equal(read(SPELLINGS[name], column="EE"), EE)


def test_zip_archives(read, tmp_path):
    with zipfile.ZipFile(tmp_path / "one.zip", "w") as archive:
        archive.writestr("table.csv", CLEAN)
    assert_array_equal(read((tmp_path / "one.zip").read_bytes()), TT)
    with zipfile.ZipFile(tmp_path / "one.zip", "a") as archive:
        archive.writestr("other.csv", CLEAN)
    with pytest.raises(ValueError, match="archive of 2 files"):
        read((tmp_path / "one.zip").read_bytes())


def test_columns_by_position_and_in_any_case(read):
    assert_array_equal(read(CLEAN, column=1), TT)
    assert_array_equal(read(CLEAN, column=np.int64(2)), EE)
    assert_array_equal(read(CLEAN, column="ee"), EE)
    assert_array_equal(read("power,ell\n5,1\n7,2\n"), [0, 5, 7])


@pytest.mark.parametrize(
    "text", ["4\n0.5\n0.25\n", "Cl\n4\n0,5\n0,25\n", "4,0\n0,5\n0,25", "Run 7\n4;\n0,5;\n0,25;\n"]
)
def test_one_column_starts_at_zero(read, text):
    assert_array_equal(read(text), [4, 0.5, 0.25])


def test_whole_numbers_and_commas_are_two_columns(read):
    assert_array_equal(read("1,5\n2,25\n3,4\n"), [0, 5, 25, 4])


def test_dl_from_zero(read):
    assert_allclose(read("0 0\n1 1\n2 3\n", "Dl"), [0, np.pi, np.pi])
    with pytest.raises(ValueError, match="zero at l = 0"):
        read("225\n936\n", "Dl")


@given(
    values=st.lists(st.floats(0, 1e300), min_size=2, max_size=6),
    first=st.integers(0, 1200),
    style=st.sampled_from([(" ", "."), (",", "."), ("\t", "."), (";", "."), (";", ",")]),
    header=st.booleans(),
)
def test_any_values_come_back_exactly(tmp_path_factory, values, first, style, header):
    separator, mark = style
    rows = [f"{first + i}{separator}{value!r}".replace(".", mark) for i, value in enumerate(values)]
    path = tmp_path_factory.mktemp("tables") / "table.csv"
    path.write_text("\n".join([f"l{separator}Cl"] * header + rows))
    spectrum = sx.read_spectrum(path, convention="Cl")
    assert_array_equal(spectrum(np.arange(first + len(values))), [0] * first + values)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("2 1\n3 1\n7 1\n8 1\n20 1\n", {}, "2 gap.*from 3 to 7 on line 3.*l = 4 to 6"),
        ("47.7 1\n76.4 1\n", {}, "line 1 has l = 47.7.*binned"),
        ("2 1\n3 1\n3 2\n", {}, "l = 3 is on both line 2 and 3"),
        ("-1 1\n0 1\n", {}, "l = -1, outside"),
        ("1e12 1\n", {}, "outside 0 to"),
        ("l,a\n2,n/a\n3,1\n4,1\n", {}, "line 2 has 'n/a'"),
        ("l,a\n2,\n3,1\n4,1\n", {}, "line 2 has nothing"),
        ("l,a,b\n2,,1\n3,1,1\n4,1,1\n", {}, "line 2 has nothing"),
        ("l,a\n2x,1\n3,1\n4,1\n", {}, "line 2 has '2x'"),
        ("2 1\n3 nan\n", {}, "line 2 has 'nan'"),
        ("1\n#N/A\n3\n", {}, "line 2 has '#N/A'"),
        ('Cl\n""\n2.5\n1.5\n', {}, "line 2 has '\"\"'"),
        ("Cl\nabout 3.5\n2.5\n1.5\n", {}, "line 2 has 'about 3.5'"),
        ("2 1 5\n3 5\n4 1 5\n", {}, "line 2 has 2 cells"),
        ("2 1\noops 1\n4 1\n", {}, "line 2 has 'oops'"),
        ("2\t1,225\n3\t1,100\n", {}, "decimals or thousands"),
        ("", {}, "no rows of numbers"),
        ("l\n2\n3\n", {}, "none of values"),
        (b"\x89HDF\0\0\0\x01", {}, "binary file"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], {}, "cut short"),
        (CLEAN, {"column": "BB"}, "'l', 'TT', 'EE'"),
        (CLEAN, {"column": 3}, "past the last of 3"),
        (CLEAN, {"column": 0}, "column of degrees"),
        ("l,a,a\n2,1,1\n", {"column": "a"}, "all called 'a'"),
        (CLEAN, {"convention": "dl"}, "'Cl', 'Dl'"),
        (CLEAN, {"negative": "ignore"}, "'raise', 'clip'"),
    ],
)
def test_refusals_name_the_cause(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_paths_are_local_files(tmp_path):
    with pytest.raises(ValueError, match="local file"):
        sx.read_spectrum((tmp_path / "table.txt").as_uri(), convention="Cl")
    with pytest.raises(FileNotFoundError):
        sx.read_spectrum(tmp_path / "absent.txt", convention="Cl")
    with pytest.raises(TypeError, match="name of a file"):
        sx.read_spectrum(3, convention="Cl")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_size_limit(read, monkeypatch, pack):
    monkeypatch.setattr(spectrum_tables, "MAX_BYTES", 2**20)
    with pytest.raises(ValueError, match="limit of 1 MiB"):
        read(pack(b"1\n" * 2**20))


def test_line_limit(read):
    with pytest.raises(ValueError, match="limit of 250,000"):
        read("1\n" * 250_001)


def test_tables_that_pandas_saved_with_their_index(read):
    assert_array_equal(read(",0\n0,1.0\n1,0.5\n2,0.25\n"), [1, 0.5, 0.25])
    assert_array_equal(read(",n,power\n0,2,1.0\n1,3,0.5\n"), [0, 0, 1, 0.5])


def test_values_are_not_lost_to_a_title_or_a_single_row(read):
    with pytest.raises(ValueError, match="line 2 has 'O'"):
        read("l C\nO 1.5\n1 2.5\n2 1.0\n")
    with pytest.raises(ValueError, match=r"only row.*4 cells"):
        read("1,0.5,0.25,0.125\n")
