"""GPX, as GPS loggers write it: tracks, or else routes or waypoints that have times."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

from cgfilter.io.datasets import Match
from cgfilter.io.tracks.columns import Columns
from cgfilter.io.tracks.documents import head_of, load_xml, table_of, xml_root
from cgfilter.io.tracks.table import SourceTable

NAME = "GPX"


def recognise(source: object) -> Match:
    return Match.BY_CONTENT if xml_root(head_of(source)) == "gpx" else Match.NO


def read(source: Path, given: Columns) -> SourceTable:
    root = load_xml(source)
    for line, point in (("trk", "trkpt"), ("rte", "rtept")):
        if root.find(f"{line}//{point}/time") is not None:
            return table_of(_lines(root.findall(line), point), given, "")
    waypoints = (_fix(point) for point in root.iterfind("wpt[time]"))
    return table_of(waypoints, given, "It is GPX, but its points have no times. Export a track.")


def _lines(lines: list[Element], point: str) -> Iterator[dict[str, object]]:
    """The fixes of each. A line without a name is known by its number, if it is not alone."""
    for number, line in enumerate(lines, 1):
        name = (line.findtext("name") or "").strip() or (str(number) if len(lines) > 1 else "")
        for element in line.iter(point):
            fix = _fix(element)
            fix.pop("name", None)  # the point's own label
            yield fix | ({"track": name} if name else {})


def _fix(point: Element) -> dict[str, object]:
    fields: dict[str, object] = {leaf.tag: leaf.text for leaf in point.iter() if len(leaf) == 0}
    fields.pop(point.tag, None)
    if "depth" in fields:  # an echo sounder's, in Garmin's extension
        fields["water depth"] = fields.pop("depth")
    return fields | {"lat": point.get("lat"), "lon": point.get("lon")}
