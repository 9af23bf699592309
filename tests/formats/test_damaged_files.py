"""Whatever a file holds, the text readers give finite numbers or a ValueError that names it."""

import contextlib
import io
import warnings
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sphxr as sx

SPECTRUM = b"l TT\n2 1000.5\n3 950.25\n"
GRACE = b"SHM 2 2 1.00 fully normalized\nGRCOF2 2 0 -4.8e-4 0.0 3e-12 0.0 20020405 20020501 ynnn\n"
VARYING = b"end_of_head\ngfct 2 0 1.5 0.0 20050101 20150101\nacos 2 0 0.5 0.0 20050101 20150101 1\n"
READERS = {
    SPECTRUM: lambda path: sx.read_spectrum(path, convention="Dl")(np.arange(4)),
    GRACE: sx.read_coeffs,
    VARYING: lambda path: sx.read_coeffs(path, epoch=2010.0),
}


@pytest.mark.parametrize("word", [b"1e308", b"1e999", b"1e-320", b"99991231", b"-1", b'"', b""])
@pytest.mark.parametrize("text", READERS, ids=["spectrum", "grace", "varying"])
def test_any_cell_may_be_wrong(tmp_path, text, word):
    words, path = text.replace(b"\n", b" \n ").split(b" "), tmp_path / "file"
    for place in range(len(words)):
        path.write_bytes(b" ".join([*words[:place], word, *words[place + 1 :]]))
        with warnings.catch_warnings(action="ignore", category=sx.SphxrWarning):
            try:
                assert np.isfinite(READERS[text](path)).all()
            except ValueError as error:
                assert str(error).startswith(str(path))
                assert "domain" not in str(error) and "out of range" not in str(error)


def test_an_interval_may_last_for_ever(tmp_path):
    (tmp_path / "model").write_bytes(VARYING.replace(b"20150101", b"99991231"))
    coeffs = sx.read_coeffs(tmp_path / "model", epoch=2030.0)
    assert coeffs.sel(l=2, m=0) == pytest.approx(2 * np.sqrt(4 * np.pi))


def zipped(method):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", method) as archive:
        archive.writestr(zipfile.ZipInfo("a"), SPECTRUM, method)
    return bytearray(content.getvalue())


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.sampled_from([0, 8, 12, 14]), st.integers(4, 120), st.integers(1, 255))
def test_a_damaged_archive_is_refused_or_read_right(tmp_path_factory, method, place, flip):
    content, path = zipped(method), tmp_path_factory.getbasetemp() / "damaged.zip"
    content[place] ^= flip
    path.write_bytes(content)
    with contextlib.suppress(ValueError):
        assert sx.read_spectrum(path, convention="Cl")(3) == 950.25


def test_an_encrypted_archive_says_so(tmp_path):
    content = zipped(zipfile.ZIP_STORED)
    content[content.index(b"PK\x01\x02") + 8] |= 1
    (tmp_path / "locked.zip").write_bytes(content)
    with pytest.raises(ValueError, match="unpack it first.*password"):
        sx.read_spectrum(tmp_path / "locked.zip", convention="Cl")
