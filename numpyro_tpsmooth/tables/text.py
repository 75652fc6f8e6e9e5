"""Recognise numbers, dates and missing values that were read as text."""

import re

import pandas as pd

from numpyro_tpsmooth.tables.frames import describe_rows

MISSING_WORDS = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "nat", "<na>", "null", "none", "missing", "nd", "n.d."}
    | {"-", "--", "\u2013", "\u2014", ".", "?", "#n/a", "#value!", "#div/0!", "#num!"}
    | {"#ref!", "#name?", "#null!", "#nv", "#wert!"}
)
# Generous on purpose: what a person would call a number, in any locale, with or without a unit.
_NUMBER = re.compile(
    r"""['"=(<>~$€£\s]*[-+\u2212\u2013]?[$€£]?"""
    r"""(?:[.,]?\d[\d.,'\u2019\s]*(?:[eE][-+]?\d+)?[-%°$€£)"\s]*|\d+[.,]\d+\s*[^\W\d]{1,4}"""
    r"|\d[\d.,]*\s*(?:°[CF]|[kcm]?m(?:/[sh])?|[km]?g|min|hPa|k?Hz))"
)
_DATE = re.compile(
    r"(?:\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[-/. ]+[^\W\d]{3,9}[-/., ]+\d{2,4}"
    r"|[^\W\d]{3,9}\.? \d{1,2},? \d{4}|\d{8}(?=T\d))(?:[T, ].*)?"
    r"|\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?"
)


def is_missing_word(value: object) -> bool:
    """Tell whether a value is text that people write for a missing value."""
    return isinstance(value, str) and value.strip().casefold() in MISSING_WORDS


def looks_like(word: str, kind: str) -> bool:
    """Tell whether a person would take a word for one of the "numbers", or of the "dates"."""
    return len(word) < 64 and bool((_DATE if kind == "dates" else _NUMBER).fullmatch(word))


def disguise(values: pd.Series) -> str | None:
    """Return "numbers" or "dates" if that is what a column of text mostly holds."""
    counts = values.value_counts(sort=False)
    counts = counts.iloc[:: len(counts) // 500 + 1]
    words = [(str(word).strip(), n) for word, n in counts.items() if not is_missing_word(word)]
    for kind in ("dates", "numbers"):
        hits = [n for word, n in words if looks_like(word, kind)]
        if 2 * len(hits) > len(words) or 2 * sum(hits) > sum(n for _, n in words):
            return kind
    return None


def why_text(frame: pd.DataFrame, name: str) -> str:
    """Say why a column that should hold numbers holds text, and how to mend it."""
    values = frame[name].astype(object)
    kind = disguise(values)
    if kind == "dates":
        return (
            f"Column {name!r} holds dates or times as text, such as {values.dropna().iloc[0]!r}. "
            "Convert it with pandas.to_datetime, giving the format, or to a number such as hours."
        )
    unreadable = values.notna() & pd.to_numeric(values, errors="coerce").isna()
    if not unreadable.any():
        return (
            f"Column {name!r} holds numbers as text. "
            f"Convert it with table[{name!r}] = pandas.to_numeric(table[{name!r}])."
        )
    words = [str(word) for word in values[unreadable].unique()]
    found = f"{words[0][:60]!r} is not a number ({describe_rows(frame, unreadable)})"
    blanks = [word for word in words if is_missing_word(word)]
    if kind is None and len(blanks) < len(words):
        return f"Column {name!r} must hold numbers, but holds text: {found}."
    return f"Column {name!r} holds numbers read as text: {found}. {_remedy(name, words, blanks)}"


def _remedy(name: str, words: list[str], blanks: list[str]) -> str:
    def seen(pattern: str) -> bool:
        return any(re.fullmatch(rf"\s*[-+]?{pattern}\s*", word) for word in words)

    if name in words:
        return "The header is repeated there, as when files are joined: remove those rows."
    causes = []
    if seen(r"\d{1,3}(\.\d{3})+,\d+"):
        causes.append('decimal commas, use read_csv(..., decimal=",", thousands=".")')
    elif seen(r"\d{1,3}(,\d{3})+\.\d+"):
        causes.append('commas between thousands, use read_csv(..., thousands=",")')
    elif seen(r"\d*,\d+([eE][-+]?\d+)?"):
        causes.append('decimal commas, use read_csv(..., decimal=",")')
        if not seen(r"(0,\d+|\d*,(\d{1,2}|\d{4,}))"):
            causes.append('commas between thousands, use read_csv(..., thousands=",")')
    if blanks:
        causes.append(f"words that mean missing, use read_csv(..., na_values={blanks[:5]})")
    if any("\u2212" in word for word in words):
        causes.append("typographic minus signs, replace '\u2212' with '-'")
    return " ".join(f"For {cause}." for cause in causes) or (
        "Remove units and separators, write any minus sign in front, or list what means missing "
        "with na_values=[...] in read_table or read_csv."
    )
