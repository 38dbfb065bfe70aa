"""Delimited text, as people and spreadsheets save it."""

import io
import re
import warnings
from dataclasses import replace
from pathlib import Path

import pandas as pd

from cgfilter.core.errors import InputError
from cgfilter.io.datasets import Match, marked_encoding
from cgfilter.io.tracks.choice import find_columns
from cgfilter.io.tracks.columns import Columns, EmptyError, without_attributes
from cgfilter.io.tracks.headers import find_header, split_line
from cgfilter.io.tracks.table import SourceTable, require_few_fixes, select

NAME = "delimited text"

_MOST_BYTES = 2**30
_HEAD = 2**16  # characters within which the header must lie
_HEAD_LINES = 200
_LATIN_1 = {0xDC00 + byte: byte for byte in range(128, 256)}  # for bytes that are not UTF-8
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")  # not tabs, line ends or DOS's end of file


def recognise(source: object) -> Match:
    """Text has no signature, so any file without control characters may be it."""
    if not (isinstance(source, Path) and source.is_file()):
        return Match.NO
    with source.open("rb") as file:
        head = file.read(_HEAD)
    text = head.decode(_wide_encoding(head) or "utf-8", "replace")
    return Match.NO if _CONTROL.search(text) else Match.POSSIBLE


def read(source: Path, given: Columns) -> SourceTable:
    if (size := source.stat().st_size) > _MOST_BYTES:
        raise InputError(
            f"It has {size / 2**30:.1f} GB, and the limit for text is 1 GB. Cut it to the region "
            "and dates that you need."
        )
    text, notes = _decode(source.read_bytes())
    table = read_text(text, given)
    return replace(table, notes=(*table.notes, *notes))


def read_text(text: str, given: Columns) -> SourceTable:
    """The cells under the first line that names a time and a position, as text."""
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    require_few_fixes(text.count("\n") - 1)
    lines = text[:_HEAD].split("\n")[:_HEAD_LINES]
    line, delimiter, names, notes = find_header(lines, given)
    frame = _cells(text, line, delimiter, names)
    found = find_columns(without_attributes(names), given)
    roles = [role for role in ("x", "y", "time") if role in found]
    core = pd.DataFrame({r: frame.iloc[:, names.index(found[r])].str.strip() for r in roles})
    # Files that were joined repeat their header.
    kept = (core != "").any(axis=1) & (core["y"] != found["y"])
    described = {}
    # ERDDAP, for one, puts a row of units under the names.
    if kept.any() and _holds_units(core.iloc[first := int(kept.argmax())]):
        units = frame.iloc[first].str.strip().str.strip("()[]")
        described = {name: {"units": unit} for name, unit in units.items()}
        kept &= (core != core.iloc[first]).any(axis=1)
    title = "\n".join(lines[: max(line, 0)])
    return replace(select(frame[kept], given, described), title=title, notes=notes)


def _wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, by its mark or its zero bytes."""
    encoding = marked_encoding(content)
    # In UTF-16 every other byte of plain text is zero: half of all, less a few for accents.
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


def _cells(text: str, line: int, delimiter: str, names: list[str]) -> pd.DataFrame:
    """The rows below the line of this number, as text under `names`."""
    body = "".join(text.split("\n", line + 1)[line + 1 :])
    if not body.strip():
        raise EmptyError("It has a header but no rows.")
    last = body[body.rfind("\n") + 1 :]
    if re.search(r"\d", last) and len(split_line(last, delimiter)) < len(names):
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
    """Whether the x, y and time of a row are like `degrees_east`, `degrees_north` and `UTC`."""
    position = f"{row['x']} {row['y']}".casefold()
    return not re.search(r"\d|nan|n/a|null", position) and not row.get("time", "")[:1].isdecimal()
