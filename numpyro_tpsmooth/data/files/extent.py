"""Where the table lies among a sheet's rows: its header, and what above or below it isn't data."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

from numpyro_tpsmooth.data.files.cells import SAMPLE, Sheet
from numpyro_tpsmooth.data.files.columns import Cell, is_value
from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.tables.text import is_missing_word, looks_like

_UNIT = re.compile(
    r"[\[(].*[\])]|[%°$€£].{0,2}|deg(rees?)?( ?[CF])?|rad|UTC|GMT|EUR|USD|GBP|units?|days?"
    r"|(?:[kcmµ]?[mgsl]|h|min|hPa|k?Hz|[kM]?Wh?)(?:/\w{1,3})?|[yYmMdDhHsS]{2,4}[-/.:][-/.: \w]+"
)
_REMARK = re.compile(r"#|```|.*:$")
_TOTAL = re.compile(
    r"(?i)((grand |sub)?totals?|sum(me|a)?|mean|average|gesamt|totale|totaal|somme):?"
)


class Body(NamedTuple):
    names: list[str]
    rows: list[list[Cell]]
    """Each as wide as `names`, or with no cells for an empty line."""
    lines: list[int]
    notes: list[str]


def _filled(row: Sequence[Cell]) -> list[int]:
    return [k for k, cell in enumerate(row) if cell != ""]


def _reads_as_value(cell: Cell) -> bool:
    """A number with its unit, or in brackets, is no name either."""
    return is_value(cell) or looks_like(str(cell), "numbers")


def measured(sheet: Sheet) -> list[int]:
    """The columns that mostly hold numbers or dates, to judge by the later rows of a sample."""
    rows = [row for row in sheet.rows[:SAMPLE] if _filled(row)]
    found = []
    for k, cells in enumerate(zip_longest(*rows[len(rows) // 3 :], fillvalue="")):
        present = [cell for cell in cells if not is_missing_word(cell)]
        if present and 2 * sum(map(_reads_as_value, present)) >= len(present):
            found.append(k)
    return found


def find_header(sheet: Sheet) -> int | None:
    """The row of names: the fullest row of words just above the numbers."""
    columns, rows = measured(sheet), sheet.rows[:SAMPLE]
    filled = [k for k, row in enumerate(rows) if _filled(row)]
    if not columns:
        return max(filled, key=lambda k: len(_filled(rows[k])), default=None)
    later = sorted(len(_filled(rows[k])) for k in filled[len(filled) // 3 :])
    width = later[len(later) // 2]
    candidates: list[int] = []
    for k in filled:
        cells = [
            rows[k][c] for c in columns if c < len(rows[k]) and not is_missing_word(rows[k][c])
        ]
        values = sum(map(_reads_as_value, cells))
        if 2 * (len(cells) - values) > len(columns) - (len(columns) == 2 and not values):
            candidates.append(k)
        elif _ends_details(rows[k + 1 : k + 3]) and candidates[-1:] == [k - 1]:
            continue
        elif len(_filled(rows[k])) >= width and (
            2 * values > len(columns) if width > 2 else values and _run_of_values(rows[k:], columns)
        ):
            break

    def fullness(k: int) -> int:
        return len({rows[k][c] for c in _filled(rows[k])})

    def size(k: int) -> int:
        return min(fullness(k), max(width, len(columns)))

    below = [k for k in candidates if k - 1 in candidates and fullness(k - 1) >= fullness(k)]
    names = [k for k in candidates if not (k in below and _is_units(rows[k]))]
    best = [k for k in names if size(k) == max(map(size, names))]
    best = [k for k in best if not _REMARK.match(str(rows[k][0]))] or best[-1:]
    adjoining = len(best) > 1 and not any(
        all(map(is_missing_word, row)) for row in rows[best[-2] : best[-1]]
    )
    if adjoining and fullness(best[-2]) >= fullness(best[-1]):
        one, other = (f"line {sheet.lines[k]}, {rows[k][:3]}" for k in best[-2:])
        raise InputError(
            f"The columns' names could be in {one}, or in {other}. Say which with header_line=, "
            "and delete the other if it is below the names and isn't data."
        )
    return best[-1] if best else None


def _ends_details(following: Sequence[Sequence[Cell]]) -> bool:
    """Details of an export may be a table of one row, with a blank row and new names below."""
    if len(following) < 2 or _filled(following[0]):
        return False
    return not any(map(_reads_as_value, following[1]))


def _run_of_values(rows: Sequence[Sequence[Cell]], columns: list[int]) -> bool:
    """In a narrow table, one number may yet be a detail of the export."""
    return all(
        c >= len(row) or _reads_as_value(row[c]) or is_missing_word(row[c])
        for row in rows[:3]
        for c in columns
    )


def _is_units(row: Sequence[Cell]) -> bool:
    cells = [cell for cell in row if not is_missing_word(cell)]
    units = sum(bool(_UNIT.fullmatch(str(cell))) for cell in cells)
    return 2 * units >= len(cells) > 0 and not any(map(is_value, cells))


def find_body(sheet: Sheet, header_line: int | None, names: Sequence[str] | None) -> Body:
    if header_line is not None and header_line not in sheet.lines:
        raise InputError(f"header_line counts from 1 to {len(sheet.lines)}, not {header_line!r}.")
    if header_line is not None:
        header: int | None = sheet.lines.index(header_line)
    else:
        header = find_header(sheet) if names is None else -1
    if header is None:
        raise InputError(
            "No line above the data holds the columns' names. Give them with names=[...], or if "
            "they are numbers, their line with header_line=."
        )
    notes = []
    if any(map(_filled, sheet.rows[: max(header, 0)])):
        notes.append(f"names from line {sheet.lines[header]}")
    own = sheet.rows[header] if names is None else names
    titles = [unicodedata.normalize("NFC", str(name)) for name in own]
    rows, lines = sheet.rows[header + 1 :], sheet.lines[header + 1 :]
    skipped = _not_data(rows, own, measured(Sheet(rows, lines)))
    for reason in dict.fromkeys(skipped.values()):
        where = sorted(lines[k] for k in skipped if skipped[k] == reason)
        more = f" and {len(where) - 1} more" if len(where) > 1 else ""
        notes.append(f"left out {reason} (line {where[0]}{more})")
    kept = [k for k in range(len(rows)) if k not in skipped]
    rows, lines = [rows[k] for k in kept], [lines[k] for k in kept]
    if not any(map(_filled, rows)):
        raise InputError(f"It has the names {titles!r:.100}, but no rows below them.")
    return _squared(Body(titles, rows, lines, notes))


def _not_data(rows: list[list[Cell]], header: Sequence[Cell], columns: list[int]) -> dict[int, str]:
    found = {k: "a repeated header" for k, row in enumerate(rows) if row == header and columns}
    first_row = rows[0] if rows else []
    words = [k for k, cell in enumerate(first_row) if not is_missing_word(cell)]
    if _is_units(first_row) and any(k in columns for k in words):
        found[0] = "the units"
    apart: dict[int, str] = {}
    for k in range(len(rows) - 1, max(len(rows) - 30, 0), -1):
        if not (filled := _filled(rows[k])):
            found |= apart
            continue
        first = rows[k][filled[0]]
        if _reads_as_value(first) or is_missing_word(first):
            break
        if any(row[filled[0] : filled[0] + 1] == [first] for row in rows[:k] if _filled(row)):
            break  # a label like any other
        if _TOTAL.fullmatch(str(first)):
            found[k] = "a total"
        elif len(filled) > 1:
            break
        elif str(first).startswith(("```", "#")) or (filled[0] in columns and len(columns) > 1):
            found[k] = "a note"
        else:
            apart[k] = "a note"  # if a blank row sets it off from the data
    return found


def _squared(body: Body) -> Body:
    """Give each row a cell for each name."""
    names, rows, lines, notes = body
    filled = [row for row in rows if any(row)]
    if all(len(row) == len(names) + 1 and row[-1] != "" for row in filled[:1]) and all(
        row[0] == str(k) for k, row in enumerate(filled, 1)
    ):
        names = ["", *names]  # R's write.table gives its row numbers no name
    width, short = len(names), []
    for k, row in enumerate(rows):
        if len(row) == width or not row:
            continue
        if any(row[width:]):
            raise InputError(
                f"Line {lines[k]} has {len(row)} cells, but there are {width} names. Look for a "
                "separator or a decimal comma in a cell without quotes, or pass sep= or names=."
            )
        if any(names[len(row) :]) and any(row):
            short.append(lines[k])
        rows[k] = row[:width] + [""] * (width - len(row))
    if short:
        warn(
            f"Line {short[0]} has fewer cells than there are names ({len(short):,} such in all). "
            "Its last cells are taken as missing: check that it isn't cut off, or others shifted."
        )
    return Body(names, rows, lines, notes)
