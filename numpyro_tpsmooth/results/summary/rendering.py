"""Headed tables and sentences, as plain text and as HTML."""

import textwrap
from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_WIDTH = 96
_MAX_ROWS = 40


class Section(NamedTuple):
    title: str
    lines: Sequence[str] = ()
    table: pd.DataFrame | None = None
    attribute: str = ""
    """Where the user finds the whole of a table that is cut short."""


def as_text(sections: Sequence[Section]) -> str:
    parts = []
    for section in sections:
        lines = [section.title]
        if section.table is not None:
            columns = [
                [(cell.rjust if numeric else cell.ljust)(max(map(len, cells))) for cell in cells]
                for cells, numeric in _columns(section.table)
            ]
            lines += [("  " + "  ".join(row)).rstrip() for row in zip(*columns, strict=True)]
        for line in _sentences(section):
            lines += textwrap.wrap(line, _WIDTH, initial_indent="  ", subsequent_indent="    ")
        parts.append("\n".join(lines))
    return "\n\n".join(parts)


def as_html(sections: Sequence[Section]) -> str:
    # The classes keep MathJax from reading a label such as "$x$" as mathematics.
    parts = ['<div class="tex2jax_ignore mathjax_ignore">']
    for section in sections:
        parts.append(f"<h4>{escape(section.title)}</h4>")
        if section.table is not None:
            columns = [
                [_html_cell(cell, "td" if k else "th", numeric) for k, cell in enumerate(cells)]
                for cells, numeric in _columns(section.table)
            ]
            head, *body = (f"<tr>{''.join(row)}</tr>" for row in zip(*columns, strict=True))
            parts.append(f"<table><thead>{head}</thead><tbody>{''.join(body)}</tbody></table>")
        parts += [f"<p>{escape(line)}</p>" for line in _sentences(section)]
    return "\n".join([*parts, "</div>"])


def _html_cell(text: str, tag: str, numeric: bool) -> str:
    return f'<{tag} style="text-align: {"right" if numeric else "left"}">{escape(text)}</{tag}>'


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    """Of a long table, the first rows, with preference for those that carry a note."""
    if len(table) <= _MAX_ROWS:
        return table
    plain = (table["note"] == "").to_numpy()
    return table.iloc[np.sort(np.argsort(plain, kind="stable")[:_MAX_ROWS])]


def _sentences(section: Section) -> list[str]:
    extra = 0 if section.table is None else len(section.table) - _MAX_ROWS
    cut = [f"{extra} more rows are in summary().{section.attribute}."] * (extra > 0)
    return [*cut, *section.lines]


def _columns(table: pd.DataFrame) -> list[tuple[list[str], bool]]:
    """Each column that isn't blank: its name and cells, and whether they are numbers."""
    columns = [
        ([str(name), *(_cell(str(name), value) for value in values)], values.dtype.kind in "if")
        for name, values in _shown(table).items()
    ]
    return [(cells, numeric) for cells, numeric in columns if any(cells[1:])]


def _cell(column: str, value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return ""
    if column == "p_value":
        return "<0.0001" if value < 1e-4 else f"{value:.4f}"
    if column == "df":
        return f"{value:.2f}".removesuffix(".00")
    if column in ("log_likelihood", "reml", "edf", "aic", "bic") or 1e3 <= abs(value) < 1e7:
        return f"{value:.2f}"
    # A sticky state's probability of staying mustn't round to one.
    return f"{value:#.{7 if 0.999 < value < 1 else 4}g}"
