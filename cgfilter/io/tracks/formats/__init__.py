"""The formats that hold tracks. Every module in this folder is a `Format`, and is found here."""

import pkgutil
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Protocol, cast

from cgfilter.core.errors import InputError
from cgfilter.io.datasets import Match
from cgfilter.io.tracks.columns import Columns, EmptyError, NoTracksError
from cgfilter.io.tracks.table import SourceTable


class Format(Protocol):
    """What each module defines. A source is a `Path` that exists, or an object in memory."""

    NAME: str
    """As it is listed for the user. It is empty for formats that are only recognised."""

    def recognise(self, source: object) -> Match:
        """How surely `source` is in this format, from a quick look that needs no extra."""

    def read(self, source: object, given: Columns) -> SourceTable | list[SourceTable]:
        """The fixes in a source that it recognised. `given` are the columns that the user named."""


def best_format(source: object) -> tuple[Format, Match]:
    """The format that matches `source` best, and how well."""
    return max(((one, one.recognise(source)) for one in _formats()), key=lambda pair: pair[1])


def read_tables(source: object, given: Columns) -> list[SourceTable]:
    """Read `source` in the format that matches best. A workbook has a table for each sheet."""
    if isinstance(source, Path) and source.is_file() and not source.stat().st_size:
        raise EmptyError("It is empty.")
    chosen, match = best_format(source)
    if match:
        found = chosen.read(source, given)
        tables = found if isinstance(found, list) else [found]
        return [replace(table, format=table.format or chosen.NAME) for table in tables]
    known = ", ".join(one.NAME for one in _formats() if one.NAME)
    if not isinstance(source, Path):
        raise InputError(f"Expected paths or one of {known}; not {type(source).__name__}.")
    raise NoTracksError(f"It is none of {known}. Save it as CSV.")


def _formats() -> list[Format]:
    modules = pkgutil.iter_modules(__path__, f"{__name__}.")
    return [cast(Format, import_module(module.name)) for module in modules]
