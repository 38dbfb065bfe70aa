"""Numbers and dates from the cells of a table. What is ambiguous is refused, never guessed."""

import re
import warnings

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from cgfilter.core.errors import InputError
from cgfilter.io.tracks.zones import split_zone

EPOCH = pd.Timestamp("1970-01-01", tz="UTC")

_MISSING = ["", "nan", "nat", "na", "n/a", "#n/a", "null", "none", "-", "--", "?", "<na>"]
UNREADABLE_SHARE = 0.01  # beyond this it is the column that is misunderstood, not a few rows
_COMPACT = r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(([01]\d|2[0-3])([0-5]\d){0,2})?(\.0)?"
_THREE_NUMBERS = r"^(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d\d)\b,?"
_MOST_SPELLINGS = 12


def is_missing(column: pd.Series) -> pd.Series:
    """Where a column is empty, or says that it is."""
    return column.isna() | column.astype(str).str.strip().str.lower().isin(_MISSING)


def sample(column: pd.Series) -> pd.Series:
    """Some of the cells that are not missing, as text: the first, and others from all along."""
    places = np.r_[: min(100, len(column)), 100 : len(column) : len(column) // 300 + 1]
    texts = (str(cell).strip() for cell in column.array.take(places).tolist())
    return pd.Series([text for text in texts if text.lower() not in _MISSING], dtype=str)


def is_numeric(column: pd.Series) -> bool:
    """Whether most of a column is plain numbers."""
    if column.dtype.kind in "mM":
        return False
    plain = sample(column).str.fullmatch(r"[-+]?\d*([.,]\d*|([.,]\d{3})+[.,]?\d*)?([eE][-+]?\d+)?")
    return bool(2 * plain.sum() >= len(plain))


def is_compact_date(column: pd.Series) -> bool:
    """Whether the numbers are dates such as 20230424 or 20230424120000."""
    return bool(sample(column).str.fullmatch(_COMPACT).mean() > 0.9)


def decimal_mark(columns: list[pd.Series]) -> str:
    """The point or the comma, from all the numeric columns of one table."""
    texts = [column.astype(str).str.strip() for column in columns if column.dtype.kind not in "fiu"]
    commas = [text[text.str.contains(",", regex=False)] for text in texts]
    if not any(len(text) for text in commas):
        return "."
    with_comma = pd.concat(commas)
    if not with_comma.str.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?").all():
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


def dates(column: pd.Series, name: str, order: str | None) -> tuple[np.ndarray, pd.Categorical]:
    """Seconds since 1970 on each cell's own clock, or NaN; and the zone that it names, or "".

    `order` settles 03/04/2023.
    """
    if column.dtype.kind == "M":
        zone = pd.Categorical(["" if column.dt.tz is None else "UTC"]).repeat(len(column))
        return _since_epoch(pd.to_datetime(column, utc=True)), zone
    codes, text = distinct(column)
    text, zones = split_zone(text)
    text = _year_first(text.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True), order)
    text = text.str.replace(r"^(\d{8,14})\.0$", r"\1", regex=True)
    text = text.str.replace(r"^(\d{8})_?((\d\d){1,3})$", r"\1T\2", regex=True)
    values = np.full(len(text), np.nan)
    iso = text.str.match(r"\d{4}([-/.]\d{1,2}[-/.]\d|\d{4})").to_numpy(bool)
    values[iso] = _parse(text[iso], "ISO8601")
    untried = np.isnan(values) & ~is_missing(text).to_numpy(bool)
    for _ in range(_MOST_SPELLINGS):
        if not untried.any():
            break
        first = int(untried.argmax())
        if pattern := _pattern(text.iloc[first]):
            values[untried] = _parse(text[untried], pattern)
        untried &= np.isnan(values)
        untried[first] = False
    require_readable(column, values[codes], name, "a date. Write dates as 2023-04-24 12:00")
    return values[codes], zones[codes]


def _year_first(text: pd.Series, order: str | None) -> pd.Series:
    """Rewrite dates such as 24/04/2023, all in one order of day and month."""
    numeric = text.str.match(_THREE_NUMBERS)
    if not numeric.any():
        return text
    days = pd.Series(text[numeric].str.replace(r"[ T,]+\d+:.*", "", regex=True).unique())
    parts = days.str.extract(_THREE_NUMBERS)
    short = bool((parts[2].str.len() == 2).any())
    if order is None:
        first, second = parts[0].astype(int), parts[1].astype(int)
        day_first, month_first = bool((first > 12).any()), bool((second > 12).any())
        if short or (day_first == month_first and (first != second).any()):
            raise InputError(
                f"Nothing settles the order of day, month and year in {days.iloc[0]!r}. Say which "
                f"with observations.date_order=dmy{', ymd' * short} or mdy."
            )
        order = "mdy" if month_first else "dmy"
    layout = {"dmy": r"\3-\2-\1", "mdy": r"\3-\1-\2", "ymd": r"\1-\2-\3"}[order]
    text = text.str.replace(_THREE_NUMBERS, layout, regex=True)
    if short:  # POSIX's rule for the century
        text = text.str.replace(r"^([0-5]\d|6[0-8])-(\d)", r"20\1-\2", regex=True)
        text = text.str.replace(r"^(\d\d)-(\d)", r"19\1-\2", regex=True)
    return text


def _pattern(example: str) -> str | None:
    """The format of one date, if it has a year, a month and a day."""
    example = re.sub(
        r"(?i)\b[ap]m\b",
        "AM",
        re.sub(r"\b\d{1,2}(?=:\d\d(:\d\d)? ?[AaPp][Mm])", "10", example, count=1),
    )
    padded = re.sub(r"^(\d{1,2}[- ][A-Za-z]{3}[- ])(\d\d)\b", r"\g<1>20\2", example)
    with warnings.catch_warnings(action="ignore"):
        pattern = guess_datetime_format(padded.title() if "AM" not in padded else padded) or ""
    if not ("%Y" in pattern and "%d" in pattern) or re.search("%d.%m|%m.%d.%Y", pattern):
        return None
    return pattern if padded == example else pattern.replace("%Y", "%y")


def _parse(text: pd.Series, pattern: str) -> np.ndarray:
    return _since_epoch(pd.to_datetime(text, format=pattern, utc=True, errors="coerce"))


def _since_epoch(times: pd.Series) -> np.ndarray:
    return (times - EPOCH).dt.total_seconds().to_numpy(float, na_value=np.nan)


def require_readable(column: pd.Series, values: np.ndarray, name: str, wanted: str) -> None:
    """Refuse a column in which more than a few cells became NaN without being missing."""
    failed = column[np.isnan(values)]
    failed = failed[~is_missing(failed)]
    if len(failed) > max(UNREADABLE_SHARE * len(column), min(2, len(column) // 4)):
        raise InputError(
            f"{len(failed):,} cells of the column {name!r} cannot be read: "
            f"{str(failed.iloc[0])[:40]!r} is not {wanted}, or name another column with "
            "observations.columns."
        )
