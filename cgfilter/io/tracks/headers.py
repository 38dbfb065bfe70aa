"""Where the rows of delimited text begin, what parts their cells, and what names their columns."""

import csv
import re
from typing import NamedTuple

from cgfilter.core.errors import InputError
from cgfilter.io.tracks.choice import find_columns
from cgfilter.io.tracks.columns import Columns, NoTracksError, is_angle, without_attributes
from cgfilter.io.tracks.headless import FEWEST_COLUMNS, names_by_layout, names_in_comments
from cgfilter.io.tracks.pairs import is_pair
from cgfilter.io.tracks.table import MOST_COLUMNS

_DELIMITERS = (",", ";", "\t", "|", " ")
_DELIMITERS_OF_NUMBERS = (";", "\t", "|", ",", " ")  # a comma may mark their decimals
_NAME_THEM = "Name them from the left, as in 'observations.columns.names=[id,time,lat,lon]'."
_BY_LAYOUT = (
    "It has no header, and is read as the Global Drifter Program's buoydata.dat: id, month, day, "
    "year, latitude, longitude. If it is not, set observations.columns.names."
)
_LONGEST_LINE = 2**16
_ROWS_COMPARED = 20
_NUMERIC_CELL = r"[-+]?\d[-+\d.,:/ TZeENSW]*"  # `-63.1`, `41.3N`, `2023-04-24T12:00Z`


class Header(NamedTuple):
    """What the top of a text says about its rows."""

    line: int
    """The last line above the rows, from 0. It is -1 if there is none."""
    delimiter: str
    names: list[str]
    notes: tuple[str, ...] = ()


def find_header(lines: list[str], given: Columns) -> Header:
    """The names that the user gives; or else a header line's, the comments', or a known layout's.

    Args:
        lines: The first lines of the text. The last of them may be cut short.
        given: The user's names.
    """
    first, delimiter = _first_row(lines)
    whole = lines[first:-1][:_ROWS_COMPARED] or lines[first:]
    rows = [split_line(line, delimiter) for line in whole if line.strip()]
    width = len(rows[0]) if rows else 0

    def named(names: list[str], *notes: str) -> Header:
        if len(names) > width:
            raise InputError(f"It has {width} columns, not {len(names)}. {_NAME_THEM}")
        rest = [f"column {place + 1}" for place in range(len(names), width)]
        return Header(first - 1, delimiter, [*names, *rest], notes)

    if isinstance(given.names, str):
        raise InputError(f"observations.columns.names must be a list. {_NAME_THEM}")
    if given.names:
        return named([str(name) for name in given.names])
    above = [line.replace("\xa0", " ").strip() for line in lines[:first] if line.strip()]
    legend = names_in_comments(above)
    has_legend = any(map(is_angle, legend)) and len(legend) <= width
    try:
        header = _header_line(lines, given)
    except NoTracksError:
        if has_legend:
            return named(legend)
        if known := names_by_layout(rows):
            return named(known, _BY_LAYOUT)
        if rows and not any(_as_wide(line, lines[first]) for line in above):
            raise NoTracksError(f"It has no header that names its columns. {_NAME_THEM}") from None
        raise
    # A comment such as `Columns: id, time, lat, lon` passes for a header line too.
    is_comment = header.delimiter != delimiter or re.search("[:=]", header.names[0])
    return named(legend) if has_legend and is_comment else header


def _as_wide(header: str, row: str) -> bool:
    """Whether some delimiter cuts both into as many cells."""
    return any(
        FEWEST_COLUMNS <= len(split_line(header.lstrip("#% "), d)) == len(split_line(row, d))
        for d in _DELIMITERS
    )


def _first_row(lines: list[str]) -> tuple[int, str]:
    """The first line in which a third of the cells are numbers or dates, and its delimiter."""
    for number, line in enumerate(lines):
        if line.lstrip().startswith(("#", "%")):
            continue
        for delimiter in _DELIMITERS_OF_NUMBERS:
            row = split_line(line, delimiter)
            numbers = sum(bool(re.fullmatch(_NUMERIC_CELL, cell)) for cell in row)
            if FEWEST_COLUMNS <= len(row) <= MOST_COLUMNS and numbers >= max(
                FEWEST_COLUMNS, len(row) / 3
            ):
                return number, delimiter
    return len(lines), ","


def _header_line(lines: list[str], given: Columns) -> Header:
    """The line that names a time and a position. Titles and comments may come before it.

    Of several, one with rows as wide below it goes first, then one that is not parted by mere
    spaces, and then the last. If there is none, the complaint is about the likeliest line.
    """
    headers: dict[tuple[bool, bool, int], Header] = {}
    failures: dict[tuple[bool, bool, int], InputError] = {}
    is_convincing = False
    for number, line in enumerate(lines):
        if (split := _as_names(line)) is not None:
            delimiter, names = split
            # A title may mention every name, but has no rows of numbers to match its width.
            below = (
                split_line(row, delimiter) for row in lines[number + 1 : number + _ROWS_COMPARED]
            )
            fits = any(len(row) == len(names) and re.search(r"\d", "".join(row)) for row in below)
            is_delimited = delimiter != " "
            try:
                find_columns(without_attributes(names), given)
            except InputError as error:
                failures[fits, is_delimited, -number] = error
            else:
                headers[fits, is_delimited, number] = Header(number, delimiter, names)
                is_convincing = fits and is_delimited
        if is_convincing and not line.startswith(("#", "%")):
            break
    if headers:
        return headers[max(headers)]
    if failures:
        raise failures[max(failures)]
    raise NoTracksError("It has no header line that names the id, the time and the position.")


def _as_names(line: str) -> tuple[str, list[str]] | None:
    """The first delimiter that cuts a line into enough names for tracks, and those; or None."""
    for delimiter in _DELIMITERS:
        names = split_line(line.lstrip("#% "), delimiter)
        paired = len(names) == 2 and delimiter != " " and any(map(is_pair, names))
        if paired or FEWEST_COLUMNS <= len(names) <= MOST_COLUMNS:
            return delimiter, names
    return None


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells of one line."""
    line = line.strip().replace("\t", " ") if delimiter == " " else line
    cells = next(csv.reader([line[:_LONGEST_LINE]], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]
