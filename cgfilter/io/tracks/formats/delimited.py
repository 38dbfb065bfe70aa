"""Delimited text, as people and spreadsheets save it."""

import codecs
import csv
import io
import re
import warnings
from dataclasses import replace
from pathlib import Path

import pandas as pd

from cgfilter.core.errors import InputError
from cgfilter.io.datasets import Match
from cgfilter.io.tracks.choice import find_columns
from cgfilter.io.tracks.columns import Columns, EmptyError, NoTracksError, is_angle
from cgfilter.io.tracks.headless import names_by_layout, names_in_comments
from cgfilter.io.tracks.pairs import is_pair
from cgfilter.io.tracks.table import MOST_COLUMNS, Table, require_few_fixes, select

NAME = "delimited text"

_MOST_BYTES = 2**30
_HEAD = 2**16  # characters within which the header must lie
_DELIMITERS = (",", ";", "\t", "|", " ")
_DELIMITERS_OF_NUMBERS = (";", "\t", "|", ",", " ")  # a comma may mark their decimals
_HEAD_LINES = 200
_NAME_THEM = "Name them from the left, as in 'observations.columns.names=[id,time,lat,lon]'."
_BY_LAYOUT = (
    "It has no header, and is read as the Global Drifter Program's buoydata.dat: id, month, day, "
    "year, latitude, longitude. If it is not, set observations.columns.names."
)
_LATIN_1 = {0xDC00 + byte: byte for byte in range(128, 256)}  # for bytes that are not UTF-8
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def recognise(source: object) -> Match:
    """Text has no signature, so any file without control characters may be it."""
    if not (isinstance(source, Path) and source.is_file()):
        return Match.NO
    with source.open("rb") as file:
        head = file.read(_HEAD)
    text = head.decode(_wide_encoding(head) or "utf-8", "replace")
    return Match.NO if re.search(r"[\x00-\x08\x0e-\x19]", text) else Match.POSSIBLE


def read(source: Path, given: Columns) -> Table:
    if (size := source.stat().st_size) > _MOST_BYTES:
        raise InputError(
            f"It has {size / 2**30:.1f} GB, and the limit for text is 1 GB. Cut it to the region "
            "and dates that you need."
        )
    text, notes = _decode(source.read_bytes())
    table = read_text(text, given)
    return replace(table, notes=(*table.notes, *notes))


def read_text(text: str, given: Columns) -> Table:
    """The cells under the first line that names a time and a position, as text."""
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    require_few_fixes(text.count("\n") - 1)
    lines = text[:_HEAD].split("\n")[:_HEAD_LINES]
    line, delimiter, names, notes = _layout(lines, given)
    frame = _cells(text, line, delimiter, names)
    found = find_columns({name: {} for name in names}, given)
    roles = [role for role in ("x", "y", "time") if role in found]
    core = pd.DataFrame({r: frame.iloc[:, names.index(found[r])].str.strip() for r in roles})
    # Files that were joined repeat their header.
    kept = (core != "").any(axis=1) & (core["y"] != found["y"])
    described = {}
    if kept.any() and _holds_units(core.iloc[first := int(kept.argmax())]):
        units = frame.iloc[first].str.strip().str.strip("()[]")
        described = {name: {"units": unit} for name, unit in units.items()}
        kept &= (core != core.iloc[first]).any(axis=1)
    title = "\n".join(lines[: max(line, 0)])
    return replace(select(frame[kept], given, described), title=title, notes=notes)


def _wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, by its mark or its zero bytes."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    head = content[:200]
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if encoding is None and high_bytes.count(0) > 0.4 * len(head):
            encoding = name
    return encoding


def _decode(content: bytes) -> tuple[str, list[str]]:
    encoding, notes = _wide_encoding(content), []
    try:
        text = content.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        if encoding is not None:
            raise InputError(f"It is cut short, or is not the {encoding} it seems.") from None
        # Numbers and dates are the same in every code page, and different ids stay different.
        text = content.decode("utf-8-sig", "surrogateescape").translate(_LATIN_1)
        notes.append("The file is not UTF-8, so accents in its ids were read as Latin-1.")
    if "\0" in text:
        raise InputError("It is damaged: there are zero bytes in its text. Copy it again.")
    if not text.strip():
        raise EmptyError("It is empty.")
    return text, notes


def _split(line: str, delimiter: str) -> list[str]:
    line = line.strip().replace("\t", " ") if delimiter == " " else line
    cells = next(csv.reader([line[:_HEAD]], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _layout(lines: list[str], given: Columns) -> tuple[int, str, list[str], tuple[str, ...]]:
    """The last line above the rows, their delimiter, the columns' names, and any notes."""
    first, delimiter = _first_row(lines)
    rows = [
        _split(line, delimiter) for line in lines[first:-1][:20] or lines[first:] if line.strip()
    ]
    width = len(rows[0]) if rows else 0

    def named(names: list[str], *notes: str) -> tuple[int, str, list[str], tuple[str, ...]]:
        if len(names) > width:
            raise InputError(f"It has {width} columns, not {len(names)}. {_NAME_THEM}")
        rest = [f"column {place + 1}" for place in range(len(names), width)]
        return first - 1, delimiter, [*names, *rest], notes

    if given.names:
        if isinstance(given.names, str):
            raise InputError(f"observations.columns.names must be a list. {_NAME_THEM}")
        return named([str(name) for name in given.names])
    above = [line.replace("\xa0", " ").strip() for line in lines[:first] if line.strip()]
    legend = names_in_comments(above)
    described = any(map(is_angle, legend)) and len(legend) <= width
    try:
        line, between, names = _header(lines, given)
    except NoTracksError:
        if described:
            return named(legend)
        if known := names_by_layout(rows):
            return named(known, _BY_LAYOUT)
        if rows and not any(_as_wide(line, lines[first]) for line in above):
            raise NoTracksError(f"It has no header that names its columns. {_NAME_THEM}") from None
        raise
    in_legend = line < first and (between != delimiter or not re.match(r"[^:=]*$", names[0]))
    return named(legend) if described and in_legend else (line, between, names, ())


def _as_wide(header: str, row: str) -> bool:
    """Whether some delimiter cuts both into as many cells."""
    return any(
        3 <= len(_split(header.lstrip("#% "), d)) == len(_split(row, d)) for d in _DELIMITERS
    )


def _first_row(lines: list[str]) -> tuple[int, str]:
    """The first line that is largely numbers, and its delimiter."""
    for number, line in enumerate(lines):
        for delimiter in _DELIMITERS_OF_NUMBERS if line.strip()[:1] not in "#%" else ():
            row = _split(line, delimiter)
            numbers = sum(bool(re.fullmatch(r"[-+]?\d[-+\d.,:/ TZeENSW]*", cell)) for cell in row)
            if 3 <= len(row) <= MOST_COLUMNS and numbers >= max(3, len(row) / 3):
                return number, delimiter
    return len(lines), ","


def _header(lines: list[str], given: Columns) -> tuple[int, str, list[str]]:
    """The header's line, its delimiter and its names. Titles and comments may come before it."""
    headers, failures = [], []
    for number, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            names = _split(line.lstrip("#% "), delimiter)
            paired = len(names) == 2 and delimiter != " " and any(map(is_pair, names))
            if not (paired or 3 <= len(names) <= MOST_COLUMNS):
                continue
            # A title may mention every name, but has no rows of numbers to match its width.
            below = [_split(row, delimiter) for row in lines[number + 1 : number + 20]]
            fits = any(len(row) == len(names) and re.search(r"\d", "".join(row)) for row in below)
            try:
                find_columns({name: {} for name in names}, given)
            except InputError as error:
                failures.append(((not fits, delimiter == " ", number), error))
            else:
                headers.append((not fits, delimiter == " ", -number, delimiter, names))
            break
        if headers and not any(headers[-1][:2]) and not line.startswith(("#", "%")):
            break
    if headers:
        *_, number, delimiter, names = min(headers)
        return -number, delimiter, names
    if failures:
        raise min(failures, key=lambda failure: failure[0])[1]
    raise NoTracksError("It has no header line that names the id, the time and the position.")


def _cells(text: str, line: int, delimiter: str, names: list[str]) -> pd.DataFrame:
    body = "".join(text.split("\n", line + 1)[line + 1 :])
    if not body.strip():
        raise EmptyError("It has a header but no rows.")
    last = body[body.rfind("\n") + 1 :]
    if re.search(r"\d", last) and len(_split(last, delimiter)) < len(names):
        raise InputError(
            f"It is cut short in its last line, {last[:60]!r}. Copy it again, or remove that line."
        )
    uneven = (
        f"Some rows do not have the header's {len(names)} cells. Close every quote, and quote "
        "cells that contain the delimiter."
    )
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.ParserWarning):
            frame = pd.read_csv(
                io.BytesIO(body.encode()),
                sep=r"\s+" if delimiter == " " else delimiter,
                names=range(len(names) + 1),  # a spare column shows up rows that are too long
                index_col=False,
                dtype=str,
                na_filter=False,
                skipinitialspace=True,
            )
    except pd.errors.ParserError as error:
        raise InputError(uneven) from error
    if (frame.pop(len(names)).str.strip() != "").any():
        raise InputError(uneven)
    return frame.set_axis(names, axis=1)


def _holds_units(row: pd.Series) -> bool:
    position = f"{row['x']} {row['y']}".casefold()
    return not re.search(r"\d|nan|n/a|null", position) and not row.get("time", "")[:1].isdecimal()
