"""GeoJSON: a point for each fix, or a line for each buoy with its times among the properties."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from cgfilter.io.datasets import Match
from cgfilter.io.tracks.columns import Columns, is_angle
from cgfilter.io.tracks.documents import head_of, is_json, load_json, position_fields, table_of
from cgfilter.io.tracks.formats.json_tables import Row, fields_of
from cgfilter.io.tracks.identity import likely_ids
from cgfilter.io.tracks.table import SourceTable

NAME = "GeoJSON"

# The type of a feature; or, where a long file gives its type last, the start of its first feature.
_SIGNS = r'"Feature(Collection)?"|"features"\s*:\s*\[\s*\{\s*"(geometry"\s*:\s*\{\s*"coord|bbox)'
# The property with a time for each vertex: `coordTimes`, `coordinateProperties.times`.
_TIMES = r"(?i)(.*\.)?(coord)?_?(times?|timestamps?|datetimes?|dates)"
_IN_DEGREES = r"CRS:?8[34]|\b(4326|4269|4258|4979)\b"  # WGS 84, NAD83 and ETRS89, by their codes


def recognise(source: object) -> Match:
    head = head_of(source)
    return Match.BY_CONTENT if is_json(head) and re.search(_SIGNS, head) else Match.NO


def read(source: Path, given: Columns) -> SourceTable:
    document = load_json(source)
    features = list(_features(document))
    # Beside lines with times, points only mark them. Beside points, lines only join them.
    numbered = enumerate(features, 1) if len(features) > 1 else [(0, one) for one in features]
    fixes = [fix for number, feature in numbered for fix in _line(feature, number)]
    fixes = fixes or [fix for feature in features for fix in _point(feature)]
    table = table_of(fixes, given, "It is GeoJSON, but it has no points, nor lines with times.")
    system = str(document.get("crs") or "") if isinstance(document, dict) else ""
    if system and not re.search(_IN_DEGREES, system):
        # Projected coordinates: the user is asked for their units.
        return replace(table, names=table.names | {"x": "x", "y": "y"})
    return table


def _features(value: object) -> Iterator[dict]:
    if isinstance(value, dict) and isinstance(value.get("geometry"), dict):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _features(item)


def _properties(feature: dict) -> Row:
    """With the feature's id if they have none, and without copies of the position."""
    stated = feature.get("properties")
    fields = fields_of(stated) if isinstance(stated, dict) else {}
    if "id" in feature and not likely_ids(fields):
        fields["id"] = str(feature["id"])
    return {name: value for name, value in fields.items() if not is_angle(name)}


def _position(coordinates: object) -> Row:
    return position_fields(coordinates if isinstance(coordinates, list) else [])


def _point(feature: dict) -> Iterator[Row]:
    if feature["geometry"].get("type") == "Point":
        single = {k: v for k, v in _properties(feature).items() if not isinstance(v, list)}
        yield single | _position(feature["geometry"].get("coordinates"))


def _line(feature: dict, number: int) -> Iterator[Row]:
    """Its vertices, if it has a time for each. One without an id goes by its `number`, if any."""
    kind, points = feature["geometry"].get("type"), feature["geometry"].get("coordinates")
    if kind not in ("LineString", "MultiPoint", "MultiLineString") or not isinstance(points, list):
        return
    points = _end_to_end(points) if kind == "MultiLineString" else points
    fields = _properties(feature)
    arrays = {k: _end_to_end(v) for k, v in fields.items() if isinstance(v, list)}
    arrays = {name: array for name, array in arrays.items() if len(array) == len(points)}
    if times := [name for name in arrays if re.fullmatch(_TIMES, name)]:
        arrays["time"] = arrays.pop(times[0])
    elif all(isinstance(point, list) and len(point) == 4 for point in points):
        arrays["time"] = [point[3] for point in points]  # after the altitude
    else:
        return
    shared = {k: v for k, v in fields.items() if not (isinstance(v, list) or re.search("time", k))}
    if number and not likely_ids(shared):
        shared["track"] = number
    for n, point in enumerate(points):
        yield shared | {name: str(array[n]) for name, array in arrays.items()} | _position(point)


def _end_to_end(parts: list) -> list:
    return [item for part in parts for item in (part if isinstance(part, list) else [part])]
