"""From a local file to numbers: packing, encodings, separators and decimal marks."""

from __future__ import annotations

import codecs
import contextlib
import csv
import gzip
import lzma
import math
import os
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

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

COMMENT_MARKS = "#%!"

# "2018 Planck spectra" starts with a digit, but is a title.
_NUMERIC = re.compile(r"[-+(]?[.,]?\d(?!.*\s[^\W\d]{4})")
_NUMERIC_LINE = re.compile(r"""(^|[\s,;|"'])[-+(]?\.?\d[-+.\deEdDj)]*($|[\s,;|"'])""")
_MISSING = re.compile(r"[-+]?(nan|inf|infinity)|n/?a|null|none|[-?*]+|#[A-Z/0]+[!?]?", re.I)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_REMARK = re.compile(r"\s[#!](?!N/A|[A-Z/0]+[!?]).*")
# Fortran writes D for E, and drops the letter when the exponent has three digits.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])([dD]|(?=[-+]\d{3}$))")
_GROUPED = {
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_SPACED = re.compile(r"[-+]?\d{1,3}([ '’]\d{3})+([.,]\d*)?")


@contextlib.contextmanager
def lines_of(path: str | os.PathLike[str], max_bytes: int) -> Iterator[list[str]]:
    """Give the lines of a local file, and put its name before any complaint about them."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, but got {checks.describe(path)}")
    name = os.fsdecode(path)
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", name):
        raise ValueError(f"path must be a local file, but got the URL {name!r}; download it first")
    try:
        with np.errstate(over="raise"):
            yield _read_lines(Path(name).expanduser(), max_bytes)
    except FloatingPointError:
        raise ValueError(f"{name}: its numbers are too large to be converted") from None
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _read_lines(path: Path, max_bytes: int) -> list[str]:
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
        if magic != b"PK\x03\x04":
            return bounded(file, path.stat().st_size)
        try:
            with zipfile.ZipFile(file) as archive, archive.open(_sole_member(archive)) as member:
                return bounded(member, _sole_member(archive).file_size)
        except (OSError, RuntimeError, lzma.LZMAError) as error:
            raise ValueError(
                "the zip archive is damaged, encrypted, or packed in a way that Python cannot "
                f"read; unpack it first ({str(error)[-80:]})"
            ) from None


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


class Row(NamedTuple):
    """The cells of a line, and its number counted from 1."""

    line: int
    cells: list[str]


def looks_numeric(cell: str) -> bool:
    """Tell whether a cell was meant as a number, even a mistyped or missing one."""
    return bool(_NUMERIC.match(cell) or _MISSING.fullmatch(cell))


def split(line: str, separator: str | None) -> list[str]:
    """Return the cells of a line, without quotes or empty cells at the end."""
    if separator is None:
        cells = line.split()
        if '"' in line:
            cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    if separator is not None or "'" in line:
        cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


class TextTable:
    """Lines of text, with the separator and decimal mark that their numbers use."""

    def __init__(self, lines: Sequence[str]) -> None:
        self.lines = lines
        sample = [
            text
            for line in lines[:: max(1, len(lines) // 5000)]
            if (text := _content(line)) and _NUMERIC_LINE.search(text)
        ]
        # Titles and notes have words in them, and must not outvote a short table.
        sample = [text for text in sample if not re.search(r"[^\W\d]{5}", text)] or sample
        self.separator = _separator(sample)
        if self.separator == "," and self._is_one_column():
            self.separator = ";"
        cells = [cell for text in sample for cell in split(text, self.separator)]
        self._decimal = _decimal_mark(cells, self.separator)

    def rows(self) -> Iterator[Row]:
        """Yield the lines that are neither blank nor comments."""
        for number, line in enumerate(self.lines, 1):
            cells = split(_content(line), self.separator)
            if cells and not _is_comment(cells[0]):
                yield Row(number, cells)

    def number(self, row: Row, index: int) -> float:
        """Return a cell as a finite number, or name it and its line."""
        cell = row.cells[index] if index < len(row.cells) else ""
        try:
            value = float(cell) if self._decimal == "." else self._parse(cell, row)
        except ValueError:
            value = self._parse(cell, row)
        if not math.isfinite(value):
            found = f"{cell[:40]!r}" if cell else "nothing"
            raise ValueError(f"line {row.line} has {found} where a finite number should be")
        return value

    def whole_number(self, row: Row, index: int, what: str) -> int:
        """Return a cell as an integer, which may be written as a float."""
        value = self.number(row, index)
        if not value.is_integer():
            raise ValueError(f"line {row.line} has {what} {value:g}, which is not a whole number")
        return int(value)

    def _parse(self, cell: str, row: Row) -> float:
        if self._decimal is None and _GROUPED[","].fullmatch(cell):
            raise ValueError(
                f"line {row.line} has {cell!r}, where the comma may mark decimals or thousands; "
                "save the table with decimal points and no thousands separators"
            )
        if _SPACED.fullmatch(cell):
            cell = re.sub("[ '’]", "", cell)
        grouping = "." if self._decimal == "," else ","
        if _GROUPED[grouping].fullmatch(cell):
            cell = cell.replace(grouping, "")
        if grouping in cell:
            return math.nan
        try:
            return float(_FORTRAN_EXPONENT.sub("e", cell.replace(",", "."), count=1))
        except ValueError:
            return math.nan

    def _is_one_column(self) -> bool:
        """Tell "0,25", one number, from "2,25", a degree and a number: degrees count up."""
        texts = [text for line in self.lines if (text := _content(line))]
        first = next((i for i, text in enumerate(texts) if _NUMERIC.match(text)), 0)
        if first and "," in texts[first - 1]:
            return False
        heads = []
        for text in filter(_NUMERIC.match, texts):
            if not (found := re.fullmatch(r"(-?\d+)(,\d+)?([eEdD][-+]?\d+)?", text)):
                return False
            heads.append(int(found[1]))
        if len(heads) < 2 or (heads == sorted(heads) and heads[0] < heads[-1]):
            return False
        return len(set(heads)) < len(heads) or max(heads) - min(heads) >= len(heads)


def _is_comment(text: str) -> bool:
    return text != "" and text[0] in COMMENT_MARKS and not _SPREADSHEET_ERROR.match(text)


def _content(line: str) -> str:
    if "#" in line or "!" in line:
        line = _REMARK.sub("", line)
    line = line.strip(" ")
    return "" if _is_comment(line.lstrip()) else line


def _separator(sample: Sequence[str]) -> str | None:
    """Return the separator that most lines use, or None for runs of white space."""

    def vote(text: str) -> str | None:
        bare = re.sub(r'"[^"]*"', "0", text).strip()
        for mark in ";|":
            if mark in bare:
                return mark
        if "," in bare and (re.search(r",(\s|$)|\s,", bare) or not re.search(r"\s", bare)):
            return ","
        # Tabs keep empty cells in place, unless they only line the columns up.
        return "\t" if "\t" in bare and not re.search(r"\S +(?!\d{3}\b)\S", bare) else None

    votes = Counter(map(vote, sample))
    if votes[None] and votes["\t"] and not any(votes[mark] for mark in ",;|"):
        return None
    separator = votes.most_common(1)[0][0] if votes else None
    if separator == "\t" and all("\t\t" in text.strip() for text in sample):
        return None
    return separator


def _decimal_mark(cells: Sequence[str], separator: str | None) -> str | None:
    """Return "." or ",", or None if every comma could as well group thousands."""
    numbers = [cell for cell in cells if _NUMERIC.match(cell)]
    votes: Counter[str] = Counter()
    for cell in numbers:
        mark = max(".,", key=cell.rfind)
        if mark in cell and not _GROUPED[mark].fullmatch(cell):
            votes[mark] += 1
    if votes:
        return votes.most_common(1)[0][0]
    if not any("," in cell for cell in numbers):
        return "."
    return "," if separator == ";" else None
