"""JSON and XML as trees, within limits on their size and their nesting."""

import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np
import pandas as pd
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from cgfilter.core.errors import InputError
from cgfilter.io.tracks.columns import Columns, NoTracksError
from cgfilter.io.tracks.table import MOST_COLUMNS, SourceTable, require_few_fixes, select

MOST_BYTES = 200 * 2**20  # as a tree, a document takes ten times its size
DEEPEST = 64
_HEAD = 2**16  # bytes within which a document says what it is
_JSON_STRING = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"?')  # with its escapes; it may be cut short
# Any `<?xml ...?>`, comments and DOCTYPE, and then the root's tag, whose name is the group.
_XML_PROLOGUE = re.compile(
    r"\s*(?:<\?.*?\?>\s*|<!--.*?-->\s*|<!DOCTYPE[^>\[]*(?:\[.*?\])?\s*>\s*)*+<(?:[\w.-]+:)?([\w.-]+)",
    re.DOTALL | re.IGNORECASE,
)


def head_of(source: object) -> str:
    """The start of a file as text, or "" if `source` is no file."""
    if not (isinstance(source, Path) and source.is_file()):
        return ""
    with source.open("rb") as file:
        head = file.read(_HEAD)
    return head.decode(json.detect_encoding(head), "replace")


def is_json(head: str) -> bool:
    """Whether a file that starts so is JSON."""
    # `{"key":`, `{}`, `[{`, `[[` or `[]`. A text's title in brackets is none of those.
    return bool(re.match(r'\s*(\{\s*("[^"\n]*"\s*:|\})|\[\s*[\[{\]])', head))


def xml_root(head: str) -> str:
    """The name of the root element in lower case, or "" if the file is not XML."""
    found = _XML_PROLOGUE.match(head)
    return found[1].lower() if found else ""


def load_json(path: Path) -> object:
    """The value in a file. Several values, as in JSON Lines, come as a list."""
    _require_small(path)
    content = path.read_bytes()
    text = content.decode(json.detect_encoding(content), "replace").strip()
    _require_shallow(_json_depth(text))  # before parsing, which recurses
    decoder, blank = json.JSONDecoder(), re.compile(r"[\s,]*")
    values, place = [], 0
    try:
        while place < len(text):
            value, place = decoder.raw_decode(text, place)
            values.append(value)
            place = gap.end() if (gap := blank.match(text, place)) else place
    except ValueError as error:
        raise NoTracksError(f"It is cut short, or is not JSON: {error}. Copy it again.") from None
    return values[0] if len(values) == 1 else values


def load_xml(path: Path) -> Element:
    """The root, with tags that have no namespace. No entity is expanded, and no file is opened."""
    _require_small(path)
    depth = 0
    try:
        with path.open("rb") as file:
            for event, element in iterparse(file, ("start", "end")):
                depth += 1 if event == "start" else -1
                _require_shallow(depth)
                element.tag = element.tag.rpartition("}")[2]
    except DefusedXmlException:
        raise InputError(
            "It declares XML entities, which are never expanded. Remove its DOCTYPE."
        ) from None
    except (ParseError, ValueError, LookupError) as error:
        raise NoTracksError(f"It is cut short, or is not XML: {error}. Copy it again.") from None
    return element


def table_of(rows: Iterable[Mapping[str, object]], given: Columns, empty: str) -> SourceTable:
    """The table with a row for each mapping. `empty` is the complaint if there is none."""
    kept: list[Mapping[str, object]] = []
    names: set[str] = set()
    for row in rows:
        kept.append(row)
        names.update(row)
        require_few_fixes(len(kept))
        if len(names) > MOST_COLUMNS:
            raise InputError(f"Its fixes pass the limit of {MOST_COLUMNS} fields. Remove some.")
    if not kept:
        raise NoTracksError(empty)
    return select(pd.DataFrame(kept), given)


def _json_depth(text: str) -> int:
    """The deepest nesting, from the brackets that are outside strings."""
    brackets = re.sub(rb"[^][{}]+", b"", _JSON_STRING.sub(b"", text.encode()))
    opens = np.isin(np.frombuffer(brackets, np.uint8), list(b"[{"))
    steps = 2 * opens.astype(np.int8) - 1
    return int(np.cumsum(steps, dtype=np.int32).max(initial=0))


def position_fields(coordinates: Iterable[object]) -> dict[str, object]:
    """A position as cells, from the order in which GeoJSON and KML both give it."""
    return dict(zip(("lon", "lat", "altitude"), map(str, coordinates), strict=False))


def _require_small(path: Path) -> None:
    if (size := path.stat().st_size) > MOST_BYTES:
        raise InputError(
            f"It has {size / 2**20:,.0f} MB, and the limit for JSON and XML is "
            f"{MOST_BYTES / 2**20:,.0f} MB. Cut it to what you need, or save it as CSV."
        )


def _require_shallow(depth: int) -> None:
    if depth > DEEPEST:
        raise InputError(f"Its nesting passes the limit of {DEEPEST} levels. Save it as CSV.")
