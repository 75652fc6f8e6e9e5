"""A file's bytes as rows of cells: its compression, encoding and separator, or its sheets."""

import bz2
import codecs
import csv
import datetime
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections import Counter
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from numpyro_tpsmooth.data.extras import import_extra
from numpyro_tpsmooth.data.files.columns import Cell, is_value
from numpyro_tpsmooth.errors import InputError

SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
SAMPLE = 300
"""Rows enough to tell a file's form."""
_COMPRESSED = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ": lzma}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Sheet(NamedTuple):
    rows: list[list[Cell]]
    """An empty line has no cells, which tells it from a row of blank ones."""
    lines: list[int]
    """Where each row starts, counted from 1 as an editor does."""


def contents(path: Any) -> bytes:
    """The bytes of a file, or of an open one, unpacked."""
    if hasattr(path, "read"):
        raw = path.read()
        raw = raw.encode() if isinstance(raw, str) else raw
    elif not isinstance(path, str | os.PathLike):
        raise InputError(f"read_table takes a file's name or an open file, not {path!r:.60}.")
    elif "://" in str(path):
        raise InputError("read_table reads files on this computer. Download the file first.")
    else:
        raw = Path(path).expanduser().read_bytes()
    try:
        for start, module in _COMPRESSED.items():
            raw = module.decompress(raw) if raw.startswith(start) else raw
        if raw.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(raw))
            names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
            raw = archive.read(names[0]) if len(names) == 1 else raw
    except (OSError, EOFError, RuntimeError, lzma.LZMAError, zipfile.error, zlib.error) as error:
        raise InputError(f"It can't be unpacked ({error}). Save or download it again.") from error
    if not raw.strip():
        raise InputError("It is empty. Export it again.")
    return raw


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def sheets(raw: bytes) -> dict[str, Sheet]:
    """A workbook's sheets. Formulas give the values that were saved with them."""
    calamine = import_extra("python_calamine", "excel", "Reading a workbook")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        found = {n: book.get_sheet_by_name(n).to_python(False) for n in book.sheet_names}
    except calamine.CalamineError as error:
        raise InputError(
            f"It can't be opened as a workbook ({error}). Remove any password, unpack an archive "
            "of several files, or save it again as .xlsx or CSV."
        ) from error
    return {
        name: Sheet([list(map(_cell, row)) for row in rows], list(range(1, len(rows) + 1)))
        for name, rows in found.items()
    }


def _cell(value: Any) -> Cell:
    """Fractions stay numbers, so that no decimal mark is in doubt. The rest is as in a CSV."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e18 else value
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(days=1)
    return str(value).strip()


def decoded(raw: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, with plain line ends, and its encoding."""
    encoding = encoding or _encoding(raw)
    try:
        text = raw.decode(encoding)
    except (LookupError, UnicodeError) as error:
        raise InputError(f"It isn't text in {encoding} ({error}). Pass encoding=.") from None
    text = text.removeprefix("\ufeff").replace("\0", "").removesuffix("\x1a")
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:2000])) > 5:
        raise InputError("It is neither text nor a workbook. Save it as CSV or .xlsx.")
    if re.match(r"\s*(<[?!a-zA-Z]|\{\s*\"|\[\s*[{\[])", text[:200]):
        raise InputError("It holds HTML, XML or JSON, not a table. Export it as CSV or .xlsx.")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text, encoding


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if (half := raw[offset:2000:2]).count(0) > len(half) / 2:
            return encoding
    with suppress(UnicodeError):
        raw.decode()
        return "utf-8"
    # Western accents stand alone among plain letters, too few for a sniffer to go by.
    runs = re.findall(rb"[\x80-\xff]+", raw)
    if sum(map(len, runs)) < 1.5 * len(runs) and "\ufffd" not in raw.decode("cp1252", "replace"):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = dict.fromkeys(re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", raw[:200_000]))
    best = from_bytes(b" ".join(words) or raw).best()
    if best is None:
        raise InputError("Its encoding isn't known. Pass encoding=, or save it as CSV in UTF-8.")
    return best.encoding


def split(text: str, sep: str | None) -> tuple[Sheet, str | None]:
    """The rows, and the separator, which is None for a single column."""
    if told := re.match(r'"?sep=(.)"?\n', text):  # a line for Excel
        sep, text = sep or told[1], text[told.end() - 1 :]
    sep = sep or _separator(text)
    if sep is None:  # pandas marks a missing value so, to tell it from an empty line
        text = re.sub(r'(?m)^""$', "NA", text)
    rows: list[list[Cell]] = []
    lines = []
    reader = _reader(text, sep)
    line = 1
    try:
        for row in reader:
            row = list(map(str.strip, row))
            if reader.line_num > line and _swallows_rows(row, sep, len(rows[-1]) if rows else 2):
                raise csv.Error
            rows.append([] if row == [""] and sep else row)
            lines.append(line)
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"A quotation mark in line {line} isn't closed, and takes in the lines after it. "
            "Close it or remove it."
        ) from None
    return Sheet(rows, lines), sep


def _reader(text: str, sep: str | None) -> Any:
    if sep == " ":
        text = re.sub(r"(?m)[ \t]+$|\A#(?= )", "", text).replace("\t", " ")
    return csv.reader(io.StringIO(text), delimiter=sep or "\x1f", skipinitialspace=True)


def _swallows_rows(row: list[str], sep: str | None, width: int) -> bool:
    later = [line for cell in row for line in cell.split("\n")[1:]]
    parts = [line.split(sep) for line in later]
    return sep is None or any(len(cut) >= width and any(map(is_value, cut)) for cut in parts)


def _separator(text: str) -> str | None:
    """The one that cuts most lines, and into numbers and dates.

    The standard library's sniffer goes by counts alone, so titles and decimal commas mislead it.
    """
    head = "".join(islice(filter(str.strip, io.StringIO(text[:2_000_000])), SAMPLE))
    scores: dict[str, tuple[float, bool, int]] = {}
    for sep in SEPARATORS:
        if sep == " " and scores:
            break
        try:
            rows = [row for row in _reader(head, sep) if row]
        except csv.Error:
            continue
        cut = [row for row in rows if len(row) > 1]
        width, even = Counter(map(len, cut or [[]])).most_common(1)[0]
        # Under a long preamble, the table is the last lines.
        if 2 * len(cut) > len(rows) or (len(cut) > 2 and all(len(r) > 1 for r in rows[-3:])):
            named = any(not any(map(is_value, row)) for row in cut)
            if not named and len(rows[0]) == 1 and width == 2 and sep == ",":
                continue  # one column with decimal commas
            if sep == " " and not (named and 2 * even > len(rows) and any(map(is_value, cut[-1]))):
                continue
            if sep == " " and re.fullmatch(r"\S+ \d+:[\d:.]+", " ".join(cut[-1])):
                continue  # one column of dates with times
            cells = [cell.strip() for row in cut for cell in row]
            scores[sep] = (round(sum(map(is_value, cells)) / len(cells), 1), named, even)
    best = [sep for sep, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise InputError(f"Its separator could be any of {best}. Say which, with sep=.")
    return best[0] if best else None
