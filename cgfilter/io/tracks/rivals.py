"""Which of several times or positions in a table is the fix's own, by what their names add."""

import re
from collections.abc import Iterable
from enum import IntEnum
from functools import lru_cache

from cgfilter.io.tracks.columns import STEMS, angle_part, date_parts, is_yearday, words


class Precedence(IntEnum):
    """How near a column's time or position is to the fix's own. Of two, the higher is chosen."""

    OTHER_EVENT = -2
    """The deployment, say, or the record's end."""
    SECOND_BEST = -1
    """The message that carried the fix, the satellite's estimate, or Argos's mirror solution."""
    PLAIN = 0
    """The name says nothing more, as `time` or `lat`."""
    READING = 1
    """The moment at which the buoy took its data."""
    FIX = 2
    """It is named as the receiver's, as `GPS time` or `fix_lat`."""


_CACHED_NAMES = 4096  # the same ones come again in each of a deployment's files
_TIME_WORDS = (
    "datetime|timestamp|datenum|time|date|stamp|juld|epoch|unix|utc|gmt|doy|yearday|yday|dayofyear"
)
# These say how a value is written, and not whose it is.
_NOTATION_WORDS = "of|at|iso|z|ms|s|dd|deg|degs|degrees|dec|decimal|n|e|north|east|wgs84"
# These match within a name, whatever else it says: `deploy_date`, `Received (UTC)`, `lat2`.
_OTHER_EVENT = (
    r"deploy|launch|release|drog|origin|initial|home|target|prev|creation|reference"
    r"|\b(start|end|first|next|to|since|err|error|qc|flag)\b"
)
_MESSAGE = (
    r"rece[ip]|recv|rcv|transmi|messag|session|upload|download|server|report|creat|updat|modif"
    r"|insert|ingest|arriv|deliver|process|mail|iridium|\b(rx|tx|xmit|sent|send|msg|sbd)\b"
)
_SECOND_POSITION = r"iridium|irid|argos|doppler|cep|sbd|cell|mirror|\b(sat|satellite|alt|2|2nd)\b"
# These match all that a name adds to the words for a time or an angle: `lastfix` of
# `last_fix_time`, `sample` of `sampleTime`, `gps` of `GPS_LAT`, and `1` of Argos's `lat1`.
_FIX = r"(last|gps|gnss|fix|position|pos|location|loc)*(gps|gnss|fix|position|pos|location|loc)"
_READING = r"data|sample|sampled|sampling|obs|observed|observation|measured|measurement|acquisition"
_GPS = r"(gps|gnss)(fix|pos|position)?|fix"
_FIRST_SOLUTION = r"(sol|solution)?1"


@lru_cache(_CACHED_NAMES)
def precedence(name: str, role: str) -> Precedence:
    """That of a column which may hold the `role` "time", "x" or "y"."""
    own_words = _TIME_WORDS if role == "time" else STEMS[role]
    name = re.sub(r"[(\[](\w+)[)\]]", r" \1 ", name)  # as in `Latitude (GPS)`
    others, is_named = re.subn(own_words, " ", " ".join(words(name)))
    spaced = " ".join(re.findall(r"\d+nd|\d+|[^\W\d]+", others))  # digits as words of their own
    if re.search(_OTHER_EVENT, spaced):
        return Precedence.OTHER_EVENT
    if re.search(_MESSAGE if role == "time" else _SECOND_POSITION, spaced):
        return Precedence.SECOND_BEST
    added = _added(name, own_words) or ""
    if role != "time":
        return Precedence.FIX if re.fullmatch(_GPS, added) else Precedence.PLAIN
    if re.fullmatch(_FIX, added) or (is_named and re.search(rf"\b{_FIX}\b", spaced)):
        return Precedence.FIX
    return Precedence.READING if re.fullmatch(_READING, added) else Precedence.PLAIN


@lru_cache(_CACHED_NAMES)
def is_rival(name: str, role: str) -> bool:
    """Whether the name is that of some time, longitude or latitude, if not the fix's."""
    said = words(name)
    if {"zone", "offset", "err", "error", "qc", "flag"} & {*said}:
        return False
    if role == "time":
        timed = any(re.fullmatch(f"({_TIME_WORDS})+", word) for word in said) or is_yearday(name)
        return timed or precedence(name, role) > Precedence.PLAIN
    added = _added(name, STEMS[role])
    if added is None or angle_part(name, role):
        return False
    plain = not added or re.fullmatch(_FIRST_SOLUTION, added)
    return bool(plain) or precedence(name, role) != Precedence.PLAIN


def highest(names: Iterable[str], role: str) -> list[str]:
    """Those of `names` that share the highest precedence."""
    precedences = {name: precedence(name, role) for name in names}
    return [name for name, own in precedences.items() if own == max(precedences.values())]


def date_parts_of_fix(names: Iterable[str]) -> dict[str, str]:
    """Columns such as `GPS year` and `fix hour`, by role, if they make up a whole time."""
    bare = {re.sub(f"^{_FIX} ", "", " ".join(words(name))): name for name in names if _of_fix(name)}
    parts = {role: bare[name] for role, name in date_parts(bare).items()}
    return parts if {"year", "month", "day", "hour"} <= parts.keys() else {}


def _of_fix(name: str) -> bool:
    return bool(re.match(f"{_FIX} ", " ".join(words(name))))


def _added(name: str, own_words: str) -> str | None:
    """What a name says besides `own_words`, run together; None if it has none of them."""
    said = "".join(word for word in words(name) if not re.fullmatch(_NOTATION_WORDS, word))
    added, count = re.subn(own_words, "", said)
    return added if count else None
