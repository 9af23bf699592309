"""From a local file to lines of text: the one place that unpacks and decodes."""

from __future__ import annotations

import codecs
import gzip
import os
import re
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

from sphxr.core import checks

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    rb"SIMPLE  = +T": "this is a FITS file, which healpy reads; for a spectrum use "
    "sx.Spectrum.from_values(np.atleast_2d(healpy.read_cl(path))[0]), and for coefficients "
    "sx.from_healpy(healpy.read_alm(path))",
    rb"(?s)GRIB...[\x01\x02]": "this is a GRIB file; if it is spectral, put it on a grid with "
    "`cdo -f nc sp2gp in.grib out.nc`, then use xr.open_dataset and .sphere.to_coeffs()",
}
# What word processors and old systems put in place of plain characters.
_PLAIN = {
    **dict.fromkeys("\u2212\u2013", "-"),
    **dict.fromkeys("\u00a0\u2009\u202f\u3000", " "),
    **dict.fromkeys("\ufeff\u200b\x1a", ""),
    **{chr(code + 0xFEE0): chr(code) for code in range(ord("!"), ord("~") + 1)},  # full width
}


def local_path(path: Any) -> Path:
    """Return the path of a local file, refusing URLs."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, but got {checks.describe(path)}")
    name = os.fsdecode(path)
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", name):
        raise ValueError(f"path must be a local file, but got the URL {name!r}; download it first")
    return Path(name).expanduser()


def read_lines(path: Path, max_bytes: int) -> list[str]:
    """Return the lines of a text file, which may be gzipped or alone in a zip archive."""
    try:
        text = _decode(_read_bytes(path, max_bytes))
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile, UnicodeError) as error:
        raise ValueError(f"the file is damaged or cut short ({error})") from None
    if "\0" in text:
        raise ValueError("this is a binary file, not a text table; export it as text or CSV")
    if not text.isascii() or "\x1a" in text:
        for fancy, plain in _PLAIN.items():
            text = text.replace(fancy, plain)
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    def bounded(stream: IO[bytes] | gzip.GzipFile, size: int = 0) -> bytes:
        content = bytearray()
        while size <= max_bytes and (block := stream.read(2**22)):
            content += block
            size = len(content)
        if size > max_bytes:
            raise ValueError(f"the text is past the limit of {max_bytes // 2**20:,} MiB")
        return bytes(content)

    with path.open("rb") as file:
        magic = file.peek(4)[:4]
        if magic[:2] == b"\x1f\x8b":
            with gzip.GzipFile(fileobj=file) as stream:
                return bounded(stream)
        if magic == b"PK\x03\x04":
            with zipfile.ZipFile(file) as archive, archive.open(_sole_member(archive)) as member:
                return bounded(member, _sole_member(archive).file_size)
        return bounded(file, path.stat().st_size)


def _sole_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    members = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not member.filename.startswith("__MACOSX/")
    ]
    if len(members) != 1:
        raise ValueError(
            f"this is a zip archive of {len(members)} files; unpack the one you need, "
            "or, if it is a workbook, save the sheet as CSV"
        )
    return members[0]


def _decode(content: bytes) -> str:
    for start, advice in _NOT_TEXT.items():
        if re.match(start, content):
            raise ValueError(advice)
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    # Without a mark, UTF-16 of mostly ASCII text has a zero in every other byte.
    even, odd = content[0:4096:2], content[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.7 * len(high) and low.count(0) < 0.1 * len(low):
            return content.decode(encoding)
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        # Digits are the same in every code page, so a wrong guess can only garble a title.
        return content.decode("cp1252", errors="replace")
