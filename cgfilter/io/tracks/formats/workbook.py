"""Excel workbooks. Each sheet is read as the text that it would be saved as."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from cgfilter.core.errors import InputError
from cgfilter.io.datasets import MOST_UNPACKED, Match, intact, match_file, naming, too_large
from cgfilter.io.tracks.columns import Columns, EmptyError, NoTracksError, listed
from cgfilter.io.tracks.formats.delimited import read_text
from cgfilter.io.tracks.table import MOST_COLUMNS, SourceTable, require_few_fixes

NAME = "an Excel workbook"

_BEFORE_2007 = b"\xd0\xcf\x11\xe0"


def recognise(source: object) -> Match:
    if isinstance(source, Path) and match_file(source, (b"PK\x03\x04",)):
        with intact("an archive"), zipfile.ZipFile(source) as archive:
            return Match.BY_CONTENT if "xl/workbook.xml" in archive.namelist() else Match.NO
    return min(match_file(source, (_BEFORE_2007,)), Match.BY_NAME)  # Word's files begin so too


def read(source: Path, given: Columns) -> list[SourceTable]:
    """The sheets that hold tracks. Where several do, each may be a buoy."""
    if match_file(source, (_BEFORE_2007,)):
        raise NoTracksError("It is an old or locked Office file. Save it as .xlsx or CSV.")
    tables, others = [], {}
    for name, text in _sheets(source).items():
        try:
            with naming(f"sheet {name!r}"):
                tables.append(replace(read_text(text, given), source=name))
        except NoTracksError as error:
            others[name] = error
    if not tables:
        raise next(iter(others.values()), EmptyError("It is empty."))
    if len(tables) == 1:  # its name is then no buoy's
        tables = [replace(tables[0], source="")]
    notes = [f"There are no tracks in the sheets {listed(others)}."] if others else []
    return [replace(table, notes=(*table.notes, *notes)) for table in tables]


def _sheets(path: Path) -> dict[str, str]:
    import openpyxl  # slow to load

    with intact(NAME), path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        if sum(member.file_size for member in zipfile.ZipFile(file).infolist()) > MOST_UNPACKED:
            raise too_large()
        texts = {}
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # which many programs state wrongly
            texts[sheet.title] = _as_text(sheet.iter_rows(values_only=True))
    return {name: text for name, text in texts.items() if text}


def _as_text(rows: Iterable[Sequence[object]]) -> str:
    kept = []
    for row in rows:
        texts = ["" if cell is None else " ".join(str(cell).split()) for cell in row]
        while texts and not texts[-1]:
            texts.pop()
        if len(texts) > MOST_COLUMNS:
            raise InputError(f"A sheet passes the limit of {MOST_COLUMNS} columns. Remove some.")
        if texts:
            kept.append(texts)
            require_few_fixes(len(kept) - 1)
    width, text = max(map(len, kept), default=0), io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in kept)
    return text.getvalue()
