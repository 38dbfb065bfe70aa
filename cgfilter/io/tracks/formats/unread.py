"""Formats that may come with a deployment and are not read, so that a refusal can name them."""

import re
from pathlib import Path
from typing import NoReturn

from cgfilter.io.datasets import Match, match_file
from cgfilter.io.tracks.columns import Columns, NoTracksError
from cgfilter.io.tracks.documents import head_of, xml_root

NAME = ""

_SIGNATURES = {
    "a PDF document": (b"%PDF",),
    "a picture": (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"II*\0", b"MM\0*"),
    "a shapefile": (b"\0\0\x27\x0a",),
    "an SQLite database or a GeoPackage": (b"SQLite format 3",),
    "GRIB": (b"GRIB",),
    "BUFR": (b"BUFR",),
    "HDF4": (b"\x0e\x03\x13\x01",),
    "an Arrow or Feather file": (b"ARROW1",),
    "a NumPy array": (b"\x93NUMPY",),
    "a pickle": (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
    "R's data": (b"RDX", b"X\n\0\0\0"),
    "a 7-Zip or RAR archive": (b"7z\xbc\xaf", b"Rar!"),
}
_XML_ROOTS = {"html": "a web page", "trainingcenterdatabase": "Garmin's TCX"}


def recognise(source: object) -> Match:
    return Match.BY_NAME if _name(source) else Match.NO


def read(source: Path, given: Columns) -> NoReturn:
    raise NoTracksError(f"It is {_name(source)}, a format that is not read. Save it as CSV.")


def _name(source: object) -> str | None:
    head = head_of(source)
    if (root := xml_root(head)) and ("</" in head or head.lstrip().startswith("<?xml")):
        return _XML_ROOTS.get(root, f"XML of the kind <{root[:30]}>")
    if re.match(r"\s*\$G[A-Z]{4},", head):
        return "a log of NMEA sentences"
    if head[8:12] == ".FIT":
        return "Garmin's FIT"
    return next((name for name, marks in _SIGNATURES.items() if match_file(source, marks)), None)
