"""A pandas DataFrame."""

import pandas as pd

from cgfilter.io.datasets import Match
from cgfilter.io.tracks.columns import Columns
from cgfilter.io.tracks.table import SourceTable, select

NAME = "a DataFrame"


def recognise(source: object) -> Match:
    return Match.BY_CONTENT if isinstance(source, pd.DataFrame) else Match.NO


def read(source: pd.DataFrame, given: Columns) -> SourceTable:
    return select(source, given)
