"""JSON and JSON Lines: records, columns, or names and rows, at any depth of the document."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from cgfilter.core.errors import InputError
from cgfilter.io.datasets import Match, match_file
from cgfilter.io.tracks.choice import find_position
from cgfilter.io.tracks.columns import Columns, NoTracksError, run_together, without_attributes
from cgfilter.io.tracks.documents import head_of, is_json, load_json, table_of
from cgfilter.io.tracks.identity import likely_ids
from cgfilter.io.tracks.pairs import is_pair
from cgfilter.io.tracks.table import SourceTable

NAME = "JSON"

Row = dict[str, object]

# The keys of a table that is stored as a list of names, a list of rows and perhaps one of units.
_NAMES = ("columnnames", "columns", "names", "fields", "header", "headers", "cols")
_ROWS = ("rows", "data", "values", "records")
_UNITS = ("columnunits", "units")
_FIXES = r"tracks?|trajectory|positions|locations|fixes|gps"  # keys that a track is stored under
_OF_A_BUOY = r"type|depth|drog.*"  # keys beside a track that hold for all its fixes


def recognise(source: object) -> Match:
    """Less surely than GeoJSON, which is JSON too."""
    head = head_of(source)
    named = "{" in head and match_file(source, (), (".json", ".geojson")) != Match.NO
    return Match.BY_NAME if is_json(head) or named else Match.NO


def read(source: Path, given: Columns) -> SourceTable:
    fixes = _TableSearch(given).fixes(load_json(source))
    complaint = (
        "It is JSON, but nothing in it has a longitude and a latitude. Name them with "
        "observations.columns.x and observations.columns.y."
    )
    return table_of(fixes, given, complaint)


def fields_of(record: dict, prefix: str = "") -> Row:
    """The values of an object, with those of the objects within it named like `position.lat`."""
    fields: Row = {}
    for key, value in record.items():
        if not isinstance(value, dict):
            fields[prefix + key] = value
        elif value.get("type") == "Point" and isinstance(value.get("coordinates"), list):
            fields["geometry"] = f"POINT ({' '.join(map(str, value['coordinates']))})"
        else:
            fields |= fields_of(value, f"{prefix}{key}.")
    return fields


@dataclass
class _TableSearch:
    """Finds the fixes in a document: the innermost objects or rows that have a position."""

    given: Columns
    has_position: dict[tuple[str, ...], bool] = field(default_factory=dict)
    """Whether these names include a position. Most records share theirs."""

    def fixes(self, value: object) -> list[Row]:
        """Those in any value, with the ids of the objects around them."""
        if isinstance(value, list):
            return self._rows(value[0], value[1:]) if _is_header(value) else self._each(value)
        if not isinstance(value, dict):
            return []
        if fixes := self._named_rows(value) or self._columns(value) or self._members(value):
            shared = self._of_buoy(value, fixes[0])
            return [shared | fix for fix in fixes] if shared else fixes
        return list(self._record(value))

    def _each(self, values: list) -> list[Row]:
        return [fix for item in values if isinstance(item, dict | list) for fix in self.fixes(item)]

    def _has_position(self, names: tuple[str, ...]) -> bool:
        if names not in self.has_position:
            try:
                find_position(without_attributes(names), self.given)
                self.has_position[names] = True
            except InputError as error:  # an open choice is reported for the whole table
                self.has_position[names] = not isinstance(error, NoTracksError)
        return self.has_position[names]

    def _record(self, record: dict) -> Iterator[Row]:
        """The object as a fix, if it has a position."""
        fields = {
            name: str(value) if isinstance(value, list) else value
            for name, value in fields_of(record).items()
            if not isinstance(value, list) or is_pair(name)
        }
        if self._has_position(tuple(fields)):
            yield fields

    def _rows(self, names: list, rows: list) -> list[Row]:
        """The fixes in lists of cells under these `names`."""
        if not self._has_position(tuple(names)):
            return []
        if not all(isinstance(row, list) and len(row) == len(names) for row in rows):
            raise InputError(f"Some of its rows do not have {len(names)} cells, as its names do.")
        return [fix for row in rows for fix in self._record(dict(zip(names, row, strict=True)))]

    def _named_rows(self, table: dict) -> list[Row]:
        """As ERDDAP's `columnNames`, `columnUnits` and `rows`."""
        lists = {run_together(key): v for key, v in table.items() if isinstance(v, list)}
        names, rows, units = (
            next((lists[key] for key in usual if key in lists), [])
            for usual in (_NAMES, _ROWS, _UNITS)
        )
        if not (names and rows and isinstance(rows[0], list)):
            return []
        names = [str(name.get("name") if isinstance(name, dict) else name) for name in names]
        if len(units) == len(names):
            labelled = zip(names, units, strict=True)
            named = vars(self.given).values()
            names = [f"{n} ({unit})" if unit and n not in named else n for n, unit in labelled]
        return self._rows(names, rows)

    def _columns(self, table: dict) -> list[Row]:
        """An array for each name; or as pandas has it, an object keyed by the row's number."""
        columns = {
            name: list(values.values()) if isinstance(values, dict) else values
            for name, values in table.items()
            if isinstance(values, list) or (isinstance(values, dict) and "0" in values)
        }
        columns = {name: v for name, v in columns.items() if v and not isinstance(v[0], dict)}
        if len(columns) < 2 or not self._has_position(tuple(columns)):
            return []
        length = max(map(len, columns.values()))
        whole = {name: values for name, values in columns.items() if len(values) == length}
        return self._rows(list(whole), [list(row) for row in zip(*whole.values(), strict=True)])

    def _members(self, container: dict) -> list[Row]:
        """The fixes under its keys. Where several keys have fixes without ids, they are the ids."""
        found = {key: self.fixes(v) for key, v in container.items() if isinstance(v, dict | list)}
        found = {key: fixes for key, fixes in found.items() if fixes}
        many = {k: v for k, v in found.items() if len(v) > 1 or isinstance(container[k], list)}
        numbered = all(key[:1].isdecimal() for key in found)
        if not many:  # single objects are parts of one record, unless they are numbered
            return [fixes[0] for fixes in found.values()] if numbered else []
        # A wave buoy's spectra have positions too, beside its track.
        many = {k: v for k, v in many.items() if re.fullmatch(_FIXES, run_together(k))} or many
        keyed = len(many) > 1 and not likely_ids(container)
        rows: list[Row] = []
        for key, fixes in many.items():
            key_is_id = keyed and not likely_ids(fixes[0])
            rows += [fix | {"track": key} for fix in fixes] if key_is_id else fixes
        return rows

    def _of_buoy(self, container: dict, fix: Row) -> Row:
        """What an object says of all the fixes in it. Their own `id` may only number them."""
        fields = {k: v for k, v in fields_of(container).items() if isinstance(v, str | int | float)}
        wanted = {*likely_ids(fields), self.given.id, self.given.type, self.given.depth}
        return {
            f"buoy {name}" if name in fix else name: value
            for name, value in fields.items()
            if name in wanted or re.fullmatch(_OF_A_BUOY, name, re.IGNORECASE)
        }


def _is_header(rows: list) -> bool:
    """Whether the first of some rows holds their names."""
    if len(rows) < 2 or not isinstance(rows[0], list):
        return False
    return all(isinstance(name, str) for name in rows[0])
