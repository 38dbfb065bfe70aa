"""Longitudes and latitudes in signed decimal degrees, however they are written."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cgfilter.core.errors import InputError
from cgfilter.io.tracks import cells
from cgfilter.io.tracks.columns import words
from cgfilter.io.tracks.options import Options, ReadingLog
from cgfilter.io.tracks.table import FILL_VALUES, SourceTable

_SIDES = {"x": ("east", "west"), "y": ("north", "south")}
_OTHER = {"x": "y", "y": "x"}
_NUMBER = r"(\d+\.?\d*|\.\d+)"
_SPELLED = (
    rf"^([NSEW]?) ?([-+]?) ?{_NUMBER}(?:(?: ?([NSEW]) ?| ){_NUMBER}(?: {_NUMBER})?)? ?([NSEW]?)$"
)
# Each is replaced in turn, in upper case, until only numbers, spaces and a hemisphere are left.
_TIDYING = (
    (r"[\u2010-\u2015\u2212]", "-"),
    (r"^\s*\(([\d.]+)\)", r"-\1"),  # as accountants write it
    (r"^\s*([\d.]+)-\s*$", r"-\1"),
    (r"\b(N|S)[OU]+R?TH\b|\b(E|W)[AE]ST\b", r"\1\2"),
    (r"(\d) ?D ?([\d.]+) ?M(?: ?([\d.]+) ?S)?", r"\1 \2 \3 "),
    (r"DEG(?:REES?)?|MIN(?:UTES?)?|SEC(?:ONDS?)?", " "),
    (r"(\d)-(\d)", r"\1 \2"),
    (r"(\d)-(\d)", r"\1 \2"),
    # The marks of degrees, minutes and seconds, and what wrong encodings make of them.
    (r"[\s°'\"`:*?_ÂØ\u00a1\u2018-\u201d\u2032\u0300-\u030a\u02b9\u02ba\ufffd]+", " "),
)
_HEADER_TIDYING = (
    (r"(?<![\w\s])-(?=\s?[A-Za-z=])|\s-(?=\S)|(?<=[A-Za-z=(])-(?![\w\s])|= -|< ?0", " negative "),
    (r"\+|> ?0", " positive "),
    (r"(?i)(?<=º)|(?<=deg)(?=[new]\b)|(?<=degrees)(?=[nsew]\b)|(?<=^lon)(?=[ew]\b)", " "),
    (r"(?i)(?:m|min)\W+s\b", ""),  # seconds of arc
)
_MEANINGS = {
    word: meaning
    for meaning, spellings in {
        "north": "n north northward",
        "south": "s south southward sud sur",
        "east": "e east eastward",
        "west": "w west westward ouest oeste",
        "east or west": "o",
        "positive": "pos positive",
        "negative": "neg negative minus",
    }.items()
    for word in spellings.split()
}


@dataclass(frozen=True)
class Angles:
    """Reads the positions of a table whose decimal mark is `mark`."""

    table: SourceTable
    options: Options
    mark: str
    findings: ReadingLog

    def degrees(self) -> np.ndarray:
        """(row, 2): east and north, or NaN where missing. Fill values stay off the globe."""
        values, lettered = np.stack([self._column(axis) for axis in "xy"], -1)
        values = self._unpacked(values)
        for place, axis in enumerate("xy"):
            values[:, place] = self._signed(axis, values[:, place], lettered[:, place] > 0)
        return values

    def _header(self, axis: str) -> str:
        return f"{self.table.names[axis]} {self.table.units[axis]}"

    def _column(self, axis: str) -> np.ndarray:
        """(2, row): the numbers, and whether a letter has given each its sign."""
        values, lettered = self._cells(axis, axis)
        if f"{axis} minutes" in self.table.rows:
            values, lettered = self._with_minutes(axis, values, lettered)
        elif f"{_OTHER[axis]} minutes" in self.table.rows and not (values % 1 > 0).any():
            raise InputError(
                f"{self.table.names[axis]!r} holds whole degrees, but no column holds its minutes. "
                "Name that one like lon_min or lat_min."
            )
        radians = re.match(r"(?i)rad(ians?)?(\b|_)", self.table.units[axis])
        if radians and self.options.units is None:
            self.findings.say(axis, "radians")
            values = np.degrees(values)
        return np.stack([values, lettered])

    def _cells(self, role: str, axis: str) -> tuple[np.ndarray, np.ndarray]:
        column = self.table.rows[role]
        values, lettered = cells.plain_numbers(column, self.mark), np.zeros(len(column))
        if column.dtype.kind not in "fiu" and (left := np.isnan(values)).any():
            values[left], lettered[left] = self._spelled(column[left], axis)
        if scale := re.search(r"[*x] ?(1e\d)", self.table.names[role]):  # as in `lat (min*1e5)`
            values /= float(scale[1])
        wanted = "a number or an angle. Write decimal degrees"
        cells.require_readable(column, values, self.table.names[role], wanted)
        return values.clip(-1e300, 1e300), lettered

    def _spelled(self, column: pd.Series, axis: str) -> tuple[np.ndarray, np.ndarray]:
        """48°42.0'N, N 48 42 00, 48:42:00 and the like."""
        text = column.astype(str).fillna("").str.replace("º", "°").str.normalize("NFKC").str.upper()
        text = text.str.replace(",", ".") if self.mark == "," else text
        for pattern, replacement in _TIDYING:
            text = text.str.replace(re.compile(pattern), replacement, regex=True)
        parts = text.str.strip().str.extract(_SPELLED)
        letter = (parts[0] + parts[3].fillna("") + parts[6]).fillna("")
        own = [side[0].upper() for side in _SIDES[axis]]
        if 2 * (foreign := ~letter.isin(["", *own])).sum() > len(self.table.rows):
            raise InputError(
                f"{self.table.names[axis]!r} holds {column[foreign].iloc[0]!r}, which is not "
                f"{' or '.join(_SIDES[axis])}. Check observations.columns.x and .y."
            )
        whole, minutes, seconds = (cells.plain_numbers(parts[n], ".") for n in (2, 4, 5))
        size = _sexagesimal(whole, np.nan_to_num(minutes), np.nan_to_num(seconds))
        if not np.isnan(minutes).all():
            self.findings.say(axis, "degrees and minutes")
        size = np.where(foreign, np.nan, size)
        return np.where((parts[1] == "-") | (letter == own[1]), -size, size), letter.isin(own)

    def _with_minutes(
        self, axis: str, whole: np.ndarray, lettered: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A minus sign or a letter on any part belongs to the whole angle."""
        parts, negative = [], np.signbit(whole)
        for role in (f"{axis} minutes", f"{axis} seconds"):
            part = np.zeros(len(whole))
            if role in self.table.rows:
                part, has_letter = self._cells(role, axis)
                negative, lettered = negative | np.signbit(part), np.maximum(lettered, has_letter)
            parts.append(np.abs(part))
        size = np.where(np.abs(whole) > 720, np.abs(whole), _sexagesimal(np.abs(whole), *parts))
        role = f"{axis} minutes"
        wanted = "minutes of arc. Mend it"
        cells.require_readable(self.table.rows[role], size, self.table.names[role], wanted)
        return np.where(negative, -size, size), lettered

    def _unpacked(self, values: np.ndarray) -> np.ndarray:
        """From NMEA's 4842.000, which is 48°42.000', and its kin."""
        header = (self._header("x") + self._header("y")).lower()
        size = np.where(np.isin(values, FILL_VALUES), np.nan, np.abs(values))
        if self.options.units == "degrees":
            return values
        if self.options.units is None and re.search(r"dd\.?mmss", header):
            size = size * (1e4 if "dd.mm" in header else 1)
            unpacked = _sexagesimal(size // 1e4, size // 100 % 100, size % 100)
        else:
            dotted = self.options.units is None and re.search(r"dd\.mm", header)
            size = size * (100 if dotted else 1)
            unpacked = _sexagesimal(size // 100, size % 100, 0)
            if not (dotted or self.options.units == "nmea" or self._is_nmea(size, unpacked)):
                return values
        for axis in "xy":
            self.findings.say(axis, "degrees and minutes in one number")
        return np.where(np.isnan(size), values, np.copysign(unpacked, values))

    def _is_nmea(self, size: np.ndarray, unpacked: np.ndarray) -> bool:
        fixes = (size.max(-1) > 0) & (size.max(-1) < 1e9)
        if not fixes.any() or (unpacked[fixes] <= (360, 90)).all(-1).mean() < 0.99:
            return False
        padded = cells.sample(self.table.rows["x"]).str.match(r"\D*0\d{4}[.,]")
        if len(padded) and padded.all():
            return True
        named = re.search(r"(?i)ddmm|nmea", self._header("x") + self._header("y"))
        if (size[fixes] > ((180, 90) if named else 360)).any(-1).mean() < 0.5:
            return False
        if not (size[fixes] % 1).any():  # such as degrees times 100
            return bool(named)
        if not named:
            self.findings.note("The positions are taken as NMEA's degrees and minutes, ddmm.mmm.")
        return True

    def _signed(self, axis: str, values: np.ndarray, lettered: np.ndarray) -> np.ndarray:
        """With the sign that an option, a column of hemispheres or the header gives."""
        rows, names, (plus, minus) = self.table.rows, self.table.names, _SIDES[axis]
        if self.options.positive is not None:
            flipped = minus[0].upper() in self.options.positive
        elif f"{axis} side" in rows and len(cells.sample(rows[f"{axis} side"])):
            return self._sided(axis, values)
        else:
            flipped = _counts_toward(self._header(axis), minus, plus)
            flipped |= bool(re.search(_in_a_title(minus), self.table.title))
            negative = values[~lettered & (np.abs(values) <= 360) & (values != 0)] < 0
            if flipped and len(negative) and negative.all():
                raise _ask(f"{names[axis]!r} is said to count {minus}, but is negative.")
            expected = f"{axis} side" in rows or f"{_OTHER[axis]} side" in rows
            if expected and not flipped and len(negative) and not negative.any():
                raise _ask(f"Columns give hemispheres, but not that of {names[axis]!r}.")
            if (candidate := f"{axis} candidate") in rows and not flipped and not negative.any():
                unsigned = self._sides(candidate, axis)[~lettered]
                if (unsigned < 0).any():
                    raise _ask(f"{names[candidate]!r} may be the hemisphere of {names[axis]!r}.")
        if flipped:
            self.findings.say(axis, f"positive to the {minus}")
        return np.where(flipped & ~lettered, -values, values)

    def _sides(self, role: str, axis: str) -> np.ndarray:
        """1, -1 or NaN for each cell of a column of hemispheres."""
        plus, minus = (side[0] for side in _SIDES[axis])
        codes, text = cells.distinct(self.table.rows[role])
        text = text.str.lower().str.replace(r"orth|outh|ast|est", "", regex=True)
        signs = [
            text.str.fullmatch(rf"[ns]?{letter}[ew]?|{number}(\.0)?|[{sign}]")
            for letter, number, sign in ((plus, r"\+?1", "+"), (minus, "-1", "-"))
        ]
        return np.select([sign.to_numpy(bool) for sign in signs], [1.0, -1.0], np.nan)[codes]

    def _sided(self, axis: str, values: np.ndarray) -> np.ndarray:
        role = f"{axis} side"
        signs, wanted = self._sides(role, axis), " or ".join(_SIDES[axis])
        fix = f"{wanted}. Set observations.positive"
        cells.require_readable(self.table.rows[role], signs, self.table.names[role], fix)
        return np.where(values < 0, values, signs * values)


def _sexagesimal(whole: np.ndarray, minutes: np.ndarray, seconds: np.ndarray | float) -> np.ndarray:
    """Degrees, and NaN where the parts cannot be minutes and seconds."""
    valid = (minutes <= 60) & (seconds <= 60) & ((whole == np.floor(whole)) | (minutes == 0))
    return np.where(valid, whole + minutes / 60 + seconds / 3600, np.nan)


def _counts_toward(header: str, minus: str, plus: str) -> bool:
    """Whether a header such as `Longitude (°W)` or `lon, east negative` counts toward `minus`."""
    for pattern, replacement in _HEADER_TIDYING:
        header = re.sub(pattern, replacement, header)
    said = [_MEANINGS[word] for word in words(header, bracketed=True) if word in _MEANINGS]
    if "east or west" in said and minus == "west":
        raise _ask("The O in its header may be Ost, which is east, or Ouest, which is west.")
    sides = [word for word in said if word in (plus, minus)]
    signs = [word for word in said if word in ("positive", "negative")]
    if sides and signs:
        return (sides[0] == minus) == (signs[0] == "positive")
    return set(sides) == {minus}


def _in_a_title(side: str) -> str:
    return (
        rf"(?i)positive\W+(to(wards?)? (the )?)?{side}|{side}\w*\W+(is |are )?positive"
        rf"|itudes?\W+(are |is )?(in )?deg\w*[ _]{side}"
    )


def _ask(cause: str) -> InputError:
    return InputError(
        f"{cause} Say in which hemispheres the numbers are positive, with observations.positive=NE "
        "(as usual), NW, SE or SW."
    )
