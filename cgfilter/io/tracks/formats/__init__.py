"""The formats that hold tracks. Every module in this folder is a `Format`, and is found here."""

import pkgutil
from importlib import import_module
from pathlib import Path
from typing import Protocol, cast

from cgfilter.core.errors import InputError
from cgfilter.io.datasets import Match
from cgfilter.io.tracks.columns import Columns
from cgfilter.io.tracks.table import Table


class Format(Protocol):
    """What each module defines. A source is a `Path` that exists, or an object in memory."""

    NAME: str

    def recognise(self, source: object) -> Match:
        """How surely `source` is in this format, from a quick look that needs no extra."""

    def read(self, source: object, given: Columns) -> Table:
        """The fixes in a source that it recognised. `given` are the columns that the user named."""


def read_table(source: object, given: Columns) -> Table:
    """Read `source` in the format that matches best. A container calls this on what it holds."""
    modules = pkgutil.iter_modules(__path__, f"{__name__}.")
    formats = [cast(Format, import_module(module.name)) for module in modules]
    matches = [one.recognise(source) for one in formats]
    if any(matches):
        return formats[matches.index(max(matches))].read(source, given)
    known = ", ".join(one.NAME for one in formats)
    if not isinstance(source, Path):
        raise InputError(f"Expected one of {known}; not {type(source).__name__}.")
    fix = "Name one file" if source.is_dir() else "Unpack an archive, or save a spreadsheet as CSV"
    raise InputError(f"It is none of {known}. {fix}.")
