"""Longitudes and latitudes in signed decimal degrees, however they are written."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cgfilter.core.errors import InputError
from cgfilter.io.tracks import cells
from cgfilter.io.tracks.columns import words
from cgfilter.io.tracks.log import ReadingLog
from cgfilter.io.tracks.options import Options
from cgfilter.io.tracks.table import SourceTable

_SIDES = {"x": ("east", "west"), "y": ("north", "south")}
_OTHER = {"x": "y", "y": "x"}
_NUMBER = r"(\d+\.?\d*|\.\d+)"
# An angle after tidying: `-48.7`, `48 42.0 N`, `N 48 42 00`, `48N42`. The groups are a letter, the
# sign, the degrees, a letter, the minutes, the seconds and a letter.
_SPELLED = (
    rf"^([NSEW]?) ?([-+]?) ?{_NUMBER}(?:(?: ?([NSEW]) ?| ){_NUMBER}(?: {_NUMBER})?)? ?([NSEW]?)$"
)
# Each is replaced in turn, in upper case, until only numbers, spaces and a hemisphere are left.
_TIDYING = (
    (r"[\u2010-\u2015\u2212]", "-"),  # dashes and the minus sign
    (r"^\s*\(([\d.]+)\)", r"-\1"),  # (63.1), as accountants write it
    (r"^\s*([\d.]+)-\s*$", r"-\1"),  # 63.1-
    (r"\b(N|S)[OU]+R?TH\b|\b(E|W)[AE]ST\b", r"\1\2"),  # NORTH, WEST
    (r"(\d) ?D ?([\d.]+) ?M(?: ?([\d.]+) ?S)?", r"\1 \2 \3 "),  # 48D 42M 00S, whose S is not south
    (r"DEG(?:REES?)?|MIN(?:UTES?)?|SEC(?:ONDS?)?", " "),
    (r"(?<=\d)-(?=\d)", " "),  # 48-42-00
    # The marks of degrees, minutes and seconds, and what wrong encodings make of them.
    (r"[\s°'\"`:*?_ÂØ\u00a1\u2018-\u201d\u2032\u0300-\u030a\u02b9\u02ba\ufffd]+", " "),
)
# The same for a header, until its signs and directions are words of their own.
_HEADER_TIDYING = (
    # A minus that is no hyphen: `Lon (-W)`, `Lon (W-)`, `west = -`, `west < 0`.
    (r"(?<![\w\s])-(?=\s?[A-Za-z=])|\s-(?=\S)|(?<=[A-Za-z=(])-(?![\w\s])|= -|< ?0", " negative "),
    (r"\+|> ?0", " positive "),
    # `degW`, `lonW`.
    (r"(?i)(?<=º)|(?<=deg)(?=[new]\b)|(?<=degrees)(?=[nsew]\b)|(?<=^lon)(?=[ew]\b)", " "),
    (r"(?i)(?:m|min)\W+s\b", ""),  # seconds of arc
)
_LARGEST = 1e300  # to which values are cut, so that arithmetic on them cannot overflow
_NMEA_SHARE = 0.99  # of the fixes, which must be valid as degrees and minutes to be taken so
_NMEA_FILL = 1e9  # and above: a fill value, which says nothing of the notation

FARTHEST_LONGITUDE = 720
"""Degrees. A track may be unwrapped past 360, but a number beyond this is no angle."""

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
class AngleReader:
    """Reads the angles of a table: first their sizes, then any packed minutes, then their signs.

    Attributes:
        table: The cells.
        options: What the user said of them.
        mark: The decimal mark.
        log: Where to say how they were read.
    """

    table: SourceTable
    options: Options
    mark: str
    log: ReadingLog

    def degrees(self) -> np.ndarray:
        """(row, 2): east and north, or NaN where missing. Fill values stay off the globe."""
        values, has_side = np.stack([self._column(axis) for axis in "xy"], -1)
        values = self._unpacked(values)
        for place, axis in enumerate("xy"):
            values[:, place] = self._signed(axis, values[:, place], has_side[:, place] > 0)
        return values

    def _header(self, axis: str) -> str:
        return f"{self.table.names[axis]} {self.table.units[axis]}"

    def _column(self, axis: str) -> np.ndarray:
        """(2, row): the numbers, and whether a letter has given each its sign."""
        values, has_side = self._cells(axis, axis)
        if f"{axis} minutes" in self.table.rows:
            values, has_side = self._with_minutes(axis, values, has_side)
        elif f"{_OTHER[axis]} minutes" in self.table.rows and not (values % 1 > 0).any():
            raise InputError(
                f"{self.table.names[axis]!r} holds whole degrees, but no column holds its minutes. "
                "Name that one like lon_min or lat_min."
            )
        radians = re.match(r"(?i)rad(ians?)?(\b|_)", self.table.units[axis])
        if radians and self.options.units is None:
            self.log.say(axis, "radians")
            values = np.degrees(values)
        return np.stack([values, has_side])

    def _cells(self, role: str, axis: str) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of one role, and 1 where the cell names its hemisphere; both (row,)."""
        column = self.table.rows[role]
        values, has_side = cells.plain_numbers(column, self.mark), np.zeros(len(column))
        if column.dtype.kind not in "fiu" and (left := np.isnan(values)).any():
            values[left], has_side[left] = self._spelled(column[left], axis)
        if scale := re.search(r"[*x] ?(1e\d)", self.table.names[role]):  # as in `lat (min*1e5)`
            values /= float(scale[1])
        wanted = "a number or an angle. Write decimal degrees"
        self.table.require_readable(role, values, wanted)
        return values.clip(-_LARGEST, _LARGEST), has_side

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
            self.log.say(axis, "degrees and minutes")
        size = np.where(foreign, np.nan, size)
        return np.where((parts[1] == "-") | (letter == own[1]), -size, size), letter.isin(own)

    def _with_minutes(
        self, axis: str, whole: np.ndarray, has_side: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A minus sign or a letter on any part belongs to the whole angle."""
        parts, negative = [], np.signbit(whole)
        for role in (f"{axis} minutes", f"{axis} seconds"):
            part = np.zeros(len(whole))
            if role in self.table.rows:
                part, part_has_side = self._cells(role, axis)
                negative, has_side = (
                    negative | np.signbit(part),
                    np.maximum(has_side, part_has_side),
                )
            parts.append(np.abs(part))
        degrees = np.abs(whole)
        is_fill = degrees > FARTHEST_LONGITUDE
        size = np.where(is_fill, degrees, _sexagesimal(degrees, *parts))
        role = f"{axis} minutes"
        wanted = "minutes of arc. Mend it"
        self.table.require_readable(role, size, wanted)
        return np.where(negative, -size, size), has_side

    def _unpacked(self, values: np.ndarray) -> np.ndarray:
        """From NMEA's 4842.000, which is 48°42.000', or a header's ddmmss, dd.mmss or dd.mm."""
        header = (self._header("x") + self._header("y")).lower()
        size = np.where(np.isin(values, cells.FILL_VALUES), np.nan, np.abs(values))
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
            self.log.say(axis, "degrees and minutes in one number")
        return np.where(np.isnan(size), values, np.copysign(unpacked, values))

    def _is_nmea(self, size: np.ndarray, unpacked: np.ndarray) -> bool:
        """Whether numbers of this `size` are ddmm.mmm, which gives `unpacked`. Both are (row, 2).

        They must be valid as that. And either the longitude is padded to five digits, as in
        00512.3, or most of them are too large to be degrees.
        """
        fixes = (size.max(-1) > 0) & (size.max(-1) < _NMEA_FILL)
        if not fixes.any() or (unpacked[fixes] <= (360, 90)).all(-1).mean() < _NMEA_SHARE:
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
            self.log.note("The positions are taken as NMEA's degrees and minutes, ddmm.mmm.")
        return True

    def _signed(self, axis: str, values: np.ndarray, has_side: np.ndarray) -> np.ndarray:
        """With the sign that an option, a column of hemispheres or the header gives."""
        rows, names, (plus, minus) = self.table.rows, self.table.names, _SIDES[axis]
        if self.options.positive is not None:
            flipped = minus[0].upper() in self.options.positive
        elif f"{axis} side" in rows and len(cells.sample(rows[f"{axis} side"])):
            return self._with_sides(axis, values)
        else:
            flipped = _counts_toward(self._header(axis), minus, plus)
            flipped |= bool(re.search(_in_a_title(minus), self.table.title))
            negative = values[~has_side & (np.abs(values) <= 360) & (values != 0)] < 0
            # `Longitude (W)` over negative numbers may say west twice.
            if flipped and len(negative) and negative.all():
                raise _unknown_sign(f"{names[axis]!r} is said to count {minus}, but is negative.")
            expected = f"{axis} side" in rows or f"{_OTHER[axis]} side" in rows
            if expected and not flipped and len(negative) and not negative.any():
                raise _unknown_sign(f"Columns give hemispheres, but not that of {names[axis]!r}.")
            if (candidate := f"{axis} candidate") in rows and not flipped and not negative.any():
                unsigned = self._sides(candidate, axis)[~has_side]
                if (unsigned < 0).any():
                    raise _unknown_sign(
                        f"{names[candidate]!r} may be the hemisphere of {names[axis]!r}."
                    )
        if flipped:
            self.log.say(axis, f"positive to the {minus}")
        return np.where(flipped & ~has_side, -values, values)

    def _sides(self, role: str, axis: str) -> np.ndarray:
        """1, -1 or NaN for each cell of a column of hemispheres."""
        plus, minus = (side[0] for side in _SIDES[axis])
        codes, text = cells.distinct(self.table.rows[role])
        text = text.str.lower().str.replace(r"orth|outh|ast|est", "", regex=True)
        # For the longitude, east is `e`, `ne`, `1` or `+`, and west is `w`, `sw`, `-1` or `-`.
        signs = [
            text.str.fullmatch(rf"[ns]?{letter}[ew]?|{number}(\.0)?|[{sign}]")
            for letter, number, sign in ((plus, r"\+?1", "+"), (minus, "-1", "-"))
        ]
        return np.select([sign.to_numpy(bool) for sign in signs], [1.0, -1.0], np.nan)[codes]

    def _with_sides(self, axis: str, values: np.ndarray) -> np.ndarray:
        """With the signs of the column of hemispheres. A number that is negative stays so."""
        role = f"{axis} side"
        signs, wanted = self._sides(role, axis), " or ".join(_SIDES[axis])
        fix = f"{wanted}. Set observations.positive"
        self.table.require_readable(role, signs, fix)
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
        raise _unknown_sign(
            "The O in its header may be Ost, which is east, or Ouest, which is west."
        )
    sides = [word for word in said if word in (plus, minus)]
    signs = [word for word in said if word in ("positive", "negative")]
    if sides and signs:
        return (sides[0] == minus) == (signs[0] == "positive")
    return set(sides) == {minus}


def _in_a_title(side: str) -> str:
    """A pattern for `positive west`, `west is positive` or `longitudes in degrees west`."""
    return (
        rf"(?i)positive\W+(to(wards?)? (the )?)?{side}|{side}\w*\W+(is |are )?positive"
        rf"|itudes?\W+(are |is )?(in )?deg\w*[ _]{side}"
    )


def _unknown_sign(cause: str) -> InputError:
    return InputError(
        f"{cause} Say in which hemispheres the numbers are positive, with observations.positive=NE "
        "(as usual), NW, SE or SW."
    )
