"""KML: tracks with a time for each point, or a placemark for each fix. A KMZ is a zip of it."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

from cgfilter.core.errors import InputError
from cgfilter.io.datasets import Match
from cgfilter.io.tracks.columns import Columns, is_angle
from cgfilter.io.tracks.documents import head_of, load_xml, position_fields, table_of, xml_root
from cgfilter.io.tracks.table import SourceTable

NAME = "KML"

Fix = dict[str, object]


def recognise(source: object) -> Match:
    return Match.BY_CONTENT if xml_root(head_of(source)) == "kml" else Match.NO


def read(source: Path, given: Columns) -> SourceTable:
    root = load_xml(source)
    tracked = root.find(".//Track/when") is not None  # placemarks beside tracks only mark them
    fixes = _tracks(root) if tracked else _points(root, "")
    return table_of(fixes, given, "It is KML, but it has no points with times. Export a track.")


def _tracks(root: Element) -> Iterator[Fix]:
    placemarks = [mark for mark in root.iter("Placemark") if mark.find(".//Track") is not None]
    for number, placemark in enumerate(placemarks, 1):
        name = _text(placemark, "name") or (str(number) if len(placemarks) > 1 else "")
        shared = _data(placemark) | ({"track": name} if name else {})
        for track in placemark.iter("Track"):
            times, places = track.findall("when"), track.findall("coord")
            if len(times) != len(places):
                raise InputError(
                    f"The track {name!r} has {len(times):,} times for {len(places):,} positions. "
                    "Export it again."
                )
            arrays = {array.get("name", ""): array for array in track.iter("SimpleArrayData")}
            arrays = {key: array for key, array in arrays.items() if len(array) == len(times)}
            for n, (time, place) in enumerate(zip(times, places, strict=True)):
                own = {key: array[n].text for key, array in arrays.items()}
                yield shared | own | {"time": time.text} | _position(place.text or "")


def _points(container: Element, folder: str) -> Iterator[Fix]:
    """Buoys go by the names of placemarks or of their folders, so both are given."""
    for child in container:
        if child.tag in ("Folder", "Document"):
            yield from _points(child, _text(child, "name") or folder)
        elif child.tag == "Placemark" and (place := _text(child, ".//Point/coordinates")):
            time = _text(child, "TimeStamp/when") or _text(child, "TimeSpan/begin")
            labels = {"name": _text(child, "name"), "folder name": folder, "time": time}
            if (data := _data(child)) or time:
                yield {key: text for key, text in labels.items() if text} | data | _position(place)


def _data(placemark: Element) -> Fix:
    """Its own fields, but for copies of its position."""
    named = {data.get("name", ""): data.findtext("value") for data in placemark.iter("Data")}
    named |= {data.get("name", ""): data.text for data in placemark.iter("SimpleData")}
    return {name: value for name, value in named.items() if not is_angle(name)}


def _position(coordinates: str) -> Fix:
    return position_fields(coordinates.replace(",", " ").split())


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()
