"""Parquet, whose columns may carry CF attributes as metadata."""

from collections.abc import Mapping
from pathlib import Path

from cgfilter.io.datasets import Match, intact, match_file, optional
from cgfilter.io.tracks.columns import Columns
from cgfilter.io.tracks.table import SourceTable, require_few_fixes, select, with_attributes

NAME = "Parquet"


def recognise(source: object) -> Match:
    return match_file(source, signatures=(b"PAR1",), suffixes=(".parquet",))


def read(source: Path, given: Columns) -> SourceTable:
    with intact(NAME), optional("pyarrow.parquet", "parquet").ParquetFile(source) as file:
        require_few_fixes(file.metadata.num_rows)
        schema = file.schema_arrow
        attributes = {column.name: _texts(column.metadata) for column in schema}
        table = select(file.read().to_pandas(), given, attributes)
    return with_attributes(table, _texts(schema.metadata))


def _texts(metadata: Mapping[bytes, bytes] | None) -> dict[str, str]:
    return {key.decode(): value.decode(errors="replace") for key, value in (metadata or {}).items()}
