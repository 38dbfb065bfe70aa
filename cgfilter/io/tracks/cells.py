"""One column's cells: what kind they are, and their numbers. What is ambiguous is refused."""

import re

import numpy as np
import pandas as pd

from cgfilter.core.errors import InputError

FILL_VALUES = (-999.0, -9999.0, -99999.0, -999999.0)
"""What files write for a missing number, often without saying so."""

HUGE = 1e15
"""Any number of a greater size is a fill value too, such as -1e34 or netCDF's 9.97e36."""

UNREADABLE_SHARE = 0.01
"""Beyond this it is the column that is misunderstood, not a few rows."""

CLOCK = (
    r"(?i)^(?:(?:1899-12-3[01]|19(?:00|04|70)-01-01)[ T]|0 days )?(\d\d?)[:h](\d\d)"
    r"(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?"
)
"""A time of day: `13:45:00.5`, `13h45`, `1:45 p.m.`, or `1899-12-30 13:45` from a spreadsheet.

The groups are the hour, the minute, the second, and `a` or `p`.
"""

_MISSING = ["", "nan", "nat", "na", "n/a", "#n/a", "null", "none", "-", "--", "?", "<na>"]
# A column's kind is judged on a sample, which is quick however long the column is.
_SAMPLED_FIRST, _SAMPLED_LATER = 100, 300
# With either decimal mark: `-63.1`, `63,1`, `1.234,5`, `1e-3`.
_NUMBER = r"[-+]?\d*([.,]\d*|([.,]\d{3})+[.,]?\d*)?([eE][-+]?\d+)?"
_MAYBE_THOUSANDS = r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"  # `41,300` and `1,234.5`, not `41,3`
# A date of 1900 to 2099, perhaps with hours, minutes and seconds: `20230424`, `202304241200`.
_COMPACT = r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(([01]\d|2[0-3])([0-5]\d){0,2})?(\.0)?"
_COMPACT_SHARE = 0.9  # a count may pass through such numbers, but hardly stays on them


def is_missing(column: pd.Series) -> pd.Series:
    """Where a column is empty, or says that it is."""
    return column.isna() | column.astype(str).str.strip().str.lower().isin(_MISSING)


def sample(column: pd.Series) -> pd.Series:
    """Some of the cells that are not missing, as text: the first, and others from all along."""
    count = len(column)
    stride = count // _SAMPLED_LATER + 1
    places = np.r_[: min(_SAMPLED_FIRST, count), _SAMPLED_FIRST:count:stride]
    texts = (str(cell).strip() for cell in column.array.take(places).tolist())
    return pd.Series([text for text in texts if text.lower() not in _MISSING], dtype=str)


def is_numeric(column: pd.Series) -> bool:
    """Whether most of a column is plain numbers."""
    if column.dtype.kind in "mM":
        return False
    plain = sample(column).str.fullmatch(_NUMBER)
    return bool(2 * plain.sum() >= len(plain))


def is_compact_date(column: pd.Series) -> bool:
    """Whether the numbers are dates such as 20230424 or 20230424120000."""
    return bool(sample(column).str.fullmatch(_COMPACT).mean() > _COMPACT_SHARE)


def decimal_mark(columns: list[pd.Series]) -> str:
    """The point or the comma, from all the numeric columns of one table."""
    texts = [column.astype(str).str.strip() for column in columns if column.dtype.kind not in "fiu"]
    commas = [text[text.str.contains(",", regex=False)] for text in texts]
    if not any(len(text) for text in commas):
        return "."
    with_comma = pd.concat(commas)
    if not with_comma.str.fullmatch(_MAYBE_THOUSANDS).all():
        return ","
    if any(text.str.contains(".", regex=False).any() for text in texts):
        return "."
    raise InputError(
        f"The comma in {with_comma.iloc[0]!r} may mark decimals or thousands. Say which marks "
        "decimals with observations.decimal=comma or point."
    )


def plain_numbers(column: pd.Series, decimal: str) -> np.ndarray:
    """Float64, with NaN for every cell that is not a number."""
    if column.dtype.kind in "fiu":
        return column.to_numpy(float, na_value=np.nan, copy=True)
    text = column.astype(str).str.strip().str.replace("\N{MINUS SIGN}", "-")
    grouping = "." if decimal == "," else ","
    if text.str.contains(grouping, regex=False).any():
        # The other mark is dropped only where it parts groups of three digits.
        grouped = text.str.fullmatch(rf"[-+]?\d{{1,3}}([{grouping}]\d{{3}})+([{decimal}]\d*)?")
        text = text.mask(grouped, text.str.replace(grouping, "", regex=False))
    text = text.str.replace(",", ".") if decimal == "," else text
    values = pd.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
    values[text.str.fullmatch("-0+").to_numpy(bool)] = -0.0  # as in -0° 30'
    return values


def numbers(column: pd.Series, name: str, decimal: str) -> np.ndarray:
    """Float64, with NaN for what is missing."""
    values = plain_numbers(column, decimal)
    if column.dtype.kind not in "fiu" and (left := np.isnan(values)).any():  # such as wide digits
        values[left] = plain_numbers(column[left].astype(str).str.normalize("NFKC"), decimal)
    require_readable(column, values, name, "a number. Write decimal numbers")
    return values


def instant(value: object, name: str) -> float:
    """One date, year first, in seconds since 1970. It is in UTC unless it says otherwise."""
    try:
        if re.match(r"\d{4}-\d", str(value)):
            return float(pd.Timestamp(str(value)).timestamp())
    except ValueError:
        pass
    raise InputError(f"{name} must be a date such as 2023-04-24T12:00, not {value!r}.")


def as_dates(seconds: np.ndarray) -> np.ndarray:
    """Seconds since 1970 as datetime64, to the millisecond."""
    return np.round(seconds * 1e3).astype("int64").astype("datetime64[ms]")


def distinct(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Each cell's place among the column's different texts, and those."""
    codes, spellings = pd.factorize(column.astype(str), use_na_sentinel=False)
    return codes, pd.Series(spellings, dtype=str).fillna("").str.strip()


def require_readable(column: pd.Series, values: np.ndarray, name: str, wanted: str) -> None:
    """Refuse a column in which more than a few cells became NaN without being missing.

    Args:
        column: The cells.
        values: What they were read as, (row,).
        name: The column's.
        wanted: What a cell should be, and how to mend it: "a number. Write decimal numbers".
    """
    failed = column[np.isnan(values)]
    failed = failed[~is_missing(failed)]
    # Even a short table may have two stray cells, such as a total, but no more than one in four.
    strays = min(2, len(column) // 4)
    if len(failed) > max(UNREADABLE_SHARE * len(column), strays):
        raise InputError(
            f"{len(failed):,} cells of the column {name!r} cannot be read: "
            f"{str(failed.iloc[0])[:40]!r} is not {wanted}, or name another column with "
            "observations.columns."
        )
