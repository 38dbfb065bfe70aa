"""What a provider says of each fix: that it is bad, or how accurate it is."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from cgfilter.core.errors import InputError
from cgfilter.io.tracks import cells
from cgfilter.io.tracks.columns import Attributes, Columns, MeterColumns, named_column, run_together
from cgfilter.io.tracks.identity import as_labels

YES, NO = r"1(\.0*)?|true|t|yes|y", r"0(\.0*)?|false|f|no|n"
"""Patterns for a cell in lower case."""

# The names of Argos's location class, run together: `LC`, `Loc. quality`, `POSITION_ACCURACY`.
ARGOS_NAMES = (
    "(argos)?(lc|lq|(loc|location|pos|position|fix)(class|quality|qual))|argos(class|quality)"
    "|class|quality|positionaccuracy"
)

# These match a whole name, with its words run together.
_OF_FIX = (
    "(pos|position|loc|location|coordinates?|lat|latitude|lon|longitude|gps|gnss|fix|time|juld)"
)
_QC = "(qc|qartod|quality|qual|q)(flags?|code|control|test|agg|aggregate)?|flags?"
# `position_qc`, `qartod_location_test`, `flag`.
_FLAG = f"{_OF_FIX}*({_QC})|(qc|qartod|flag){_OF_FIX}+(test)?(flag)?|status"
# `GPS valid`, `is_good`, `has_fix`.
_VALID = (
    f"(is|has|data)?{_OF_FIX}*(is)?(valid|validity|ok|good){_OF_FIX}*(flag)?|visible|has(gps)?fix"
)
# `bad_fix`, `manually-marked-outlier`.
_INVALID = f"(is)?{_OF_FIX}*(invalid|bad|rejected|(\\w+marked)?outlier){_OF_FIX}*(flag)?"
# `GPS quality`, `fix_type`.
_GPS_STATE = "(gps|gnss|fix)+(quality|type|mode|status|state|lock)|(gps|gnss)?fix"

# Within one of CF's `flag_meanings`, such as `probably_bad_data`.
_BAD_MEANING = (
    r"bad|fail|invalid|not_valid|wrong|erron|reject|missing|outlier|suspect|unusable|no_fix"
)
# A whole cell.
_BAD_WORDS = (
    r"(probably.)?bad.*|fail.*|(in|not.)valid.*|void|reject.*|outlier|suspect|no.?(fix|gps)"
)
_GOOD_WORDS = r"(probably.)?good.*|pass(ed)?|valid|ok"
_MOST_STATES = 12  # of a receiver; a column with more values counts or measures something
_BAD_CODES = ("3", "4", "9")  # probably bad, bad and missing, for Argo, OceanSITES and QARTOD alike
_USUAL_FLAGS = "Write them as good and bad, or as Argo's 1 and 4."

# Metres along one axis. Argos states bounds for classes 3, 2 and 1, and none for the others, whose
# values here only put them in their usual order. G is a GPS fix that Argos relayed.
_ARGOS_ERRORS = {"G": 30.0, "3": 250.0, "2": 500.0, "1": 1500.0, "0": 4e3, "A": 4e3, "B": 8e3}
# Those of `ARGOS_NAMES` that nothing else is called, unlike `class` and `quality`.
_SURELY_ARGOS = r"(?i)argos|^l[cq]$|(loc|pos|fix).*class|loc.*qual|(?-i:^POSITION_ACC)"
_ARGOS_NUMBERS = {"-1": "A", "-2": "B", "-3": "Z", "-9": "Z"}  # Z is a rejected fix
_SCHEME_SHARE = 0.95  # of the rows, whose flags must be of one scheme


@dataclass(frozen=True)
class _Spellings:
    """A column of flags as its different texts, in lower case, with each row's index into them."""

    texts: pd.Series
    codes: np.ndarray
    counts: np.ndarray
    """The rows that have each text, or 0 for one that says that the flag is missing."""

    @classmethod
    def of(cls, column: pd.Series) -> "_Spellings":
        labels = as_labels(column)
        texts = pd.Series([*labels.categories, ""], dtype=str).str.lower()
        texts = texts.str.replace(r"[.,]0*$", "", regex=True)
        codes = labels.codes.astype(int) % len(texts)  # a blank's -1 becomes the last
        counts = np.bincount(codes, minlength=len(texts)) * ~cells.is_missing(texts).to_numpy()
        return cls(texts, codes, counts)

    def mostly(self, chosen: pd.Series) -> bool:
        """Whether the `chosen` texts fill the column, but for stray cells such as a total."""
        return bool(self.counts[chosen.to_numpy(bool)].sum() >= _SCHEME_SHARE * self.counts.sum())


def argos_classes(column: pd.Series, name: str) -> np.ndarray | None:
    """Each row's Argos location class; None if the column holds something else.

    Digits alone could be any kind of flag, so they count only under a name that Argos uses.
    """
    spelled = _Spellings.of(column)
    texts = spelled.texts.str.upper().str.replace(r"^LC ?", "", regex=True).replace(_ARGOS_NUMBERS)
    if not spelled.mostly(texts.isin([*_ARGOS_ERRORS, "Z"])):
        return None
    named = re.search(_SURELY_ARGOS, name.strip())
    mixed = texts.isin(["A", "B", "Z"]).any() and texts.isin(["1", "2", "3"]).any()
    return texts.to_numpy(object)[spelled.codes] if named or mixed else None


def argos_errors(column: pd.Series, name: str) -> np.ndarray | None:
    """The error in metres that goes with each row's Argos class; None if they are no classes."""
    classes = argos_classes(column, name)
    return None if classes is None else pd.Series(classes).map(_ARGOS_ERRORS).to_numpy(float)


@dataclass
class FlagReport:
    """What the provider's flags say of the rows of a table.

    Attributes:
        reasons: (row,), why each is bad, or "" if it is not.
        columns: The names of the flags that were read.
        warnings: About those that could not be.
    """

    reasons: np.ndarray
    columns: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def reject(self, bad: np.ndarray, reason: str) -> None:
        """Give the reason to those of the `bad` rows that have none yet."""
        self.reasons[bad & (self.reasons == "")] = reason


def flag_columns(attributes: Attributes, subjects: Collection[str], given: Columns) -> list[str]:
    """The columns that may say whether the values in the columns `subjects` are good."""
    if given.quality is not None:
        return [named_column("quality", given.quality, attributes)] if given.quality else []
    # CF ties a flag to its variable with `ancillary_variables`.
    ties = {n: str(a.get("ancillary_variables", "")).split() for n, a in attributes.items()}
    tied = {flag for name in subjects for flag in ties[name]}
    tied_to_any = {flag for flags in ties.values() for flag in flags}
    of_subject = "|".join(re.escape(run_together(name)) for name in subjects)
    usual = f"{_FLAG}|{_VALID}|{_INVALID}|{_GPS_STATE}|{ARGOS_NAMES}|({of_subject})(qc|flags?)"

    def is_flag(name: str) -> bool:
        key, described = run_together(name), attributes[name]
        if name in tied and re.search("flag|qc|qual", f"{name} {described}".lower()):
            return True
        # Such as a thermometer's flag, or a particle model's record of what became of each.
        of_another = name in tied_to_any - tied or (
            key == "status" and "flag_meanings" in described
        )
        return bool(re.fullmatch(usual, key) and (not of_another or re.match(_OF_FIX, key)))

    return [name for name in attributes if name not in subjects and is_flag(name)]


def read_flags(
    frame: pd.DataFrame, attributes: Attributes, subjects: Collection[str], given: Columns
) -> FlagReport:
    """Find the rows that the provider marks as bad.

    Args:
        frame: The cells.
        attributes: CF's attributes of each column.
        subjects: The columns whose values matter: the time, the position, a meter's velocity.
        given: The user's names, of which `quality` chooses a flag or turns all this off.

    Returns:
        The reason against each row, and which flags were read.
    """
    report = FlagReport(np.full(len(frame), "", object))
    for name in flag_columns(attributes, subjects, given):
        bad = _flagged(frame[name], name, attributes[name])
        if bad is not None:
            report.columns.append(name)
            report.reject(bad, f"marked as bad by {name.strip()!r}")
        elif given.quality:
            raise InputError(f"Nothing says which values of {name!r} are bad. {_USUAL_FLAGS}")
        elif re.search("(?i)qc|flag|valid", name) and frame[name].nunique() > 1:
            warning = f"{name!r} is not used, since nothing says which of its values are bad."
            warning += f" {_USUAL_FLAGS}"
            if not isinstance(given, MeterColumns):  # that option is only the tracks'
                warning += " observations.columns.quality='' turns it off."
            report.warnings.append(warning)
    for name in subjects if given.quality != "" else ():
        outside = _out_of_range(frame[name], attributes[name])
        if 2 * outside.sum() > frame[name].count():  # as when 0 to 360 is said to be -180 to 180
            report.warnings.append(
                f"Most of {name!r} is outside its valid range, which is ignored."
            )
        elif outside.any():
            report.reject(outside, f"outside the valid range of {name!r}")
    return report


def _flagged(column: pd.Series, name: str, attributes: Mapping[str, object]) -> np.ndarray | None:
    """(row,): whether each is marked as bad. None if the column's scheme is not known."""
    spelled = _Spellings.of(column)
    if "flag_meanings" in attributes:
        bad = _by_meanings(spelled.texts, attributes)
    elif (classes := argos_classes(column, name)) is not None:
        return np.asarray(classes == "Z")
    else:
        bad = _by_convention(spelled, run_together(name))
    return None if bad is None else bad.to_numpy(bool)[spelled.codes]


def _by_meanings(texts: pd.Series, attributes: Mapping[str, object]) -> pd.Series | None:
    """By CF's `flag_meanings`, with its `flag_values` or `flag_masks`."""
    meanings = re.findall(r"[^\s,]+", str(attributes["flag_meanings"]).lower())
    stated = attributes.get("flag_values", attributes.get("flag_masks", ""))
    if isinstance(stated, str | bytes):
        flags = re.findall(r"-?\d+|\b[a-z]\b", str(as_labels(pd.Series([stated]))[0]).lower())
    else:
        flags = [str(flag).lower() for flag in as_labels(pd.Series(np.ravel(np.asarray(stated))))]
    if len(flags) != len(meanings):
        return None
    bad = [
        flag for flag, said in zip(flags, meanings, strict=True) if re.search(_BAD_MEANING, said)
    ]
    if "flag_values" in attributes:
        return texts.isin(bad)
    bits = pd.to_numeric(texts, errors="coerce").fillna(0).astype(int)
    return (bits & sum(int(flag) for flag in bad if flag.isdecimal())) > 0


def _by_convention(spelled: _Spellings, name: str) -> pd.Series | None:
    """By the usual words and numbers. `name` is the column's, run together."""
    texts = spelled.texts
    commonest = texts.iloc[spelled.counts.argmax()]
    worded, yes, no = (texts.str.fullmatch(usual) for usual in (_BAD_WORDS, YES, NO))
    boolean = spelled.mostly(yes | no)
    if boolean and re.fullmatch(_INVALID, name):
        return yes
    if boolean and re.fullmatch(_VALID, name):
        return no
    # NMEA's status is A for active and V for void.
    if spelled.mostly(texts.isin(["a", "v"])) and re.search("stat|valid|fix", name):
        return texts == "v"
    if re.fullmatch(_GPS_STATE, name):  # NMEA's quality, in which 4 is the best there is
        # 0 is no fix there, so a column that is mostly 0 follows another scheme.
        unusable = commonest == "0" or len(texts) > _MOST_STATES
        return None if unusable else worded | no | (texts == "none")
    if worded.any() or texts.str.fullmatch(_GOOD_WORDS).any():
        return worded
    # Under a vaguer name, 0 and 1 may each mean good, so only Argo's usual 1 shows its scheme.
    usual = commonest == "1" and not no.any() and "status" not in name
    if spelled.mostly(texts.str.fullmatch(r"\d")) and (usual or re.search("qc|qartod", name)):
        return texts.isin(_BAD_CODES)
    return None


def _out_of_range(column: pd.Series, attributes: Mapping[str, object]) -> np.ndarray:
    """By CF's `valid_min`, `valid_max` and `valid_range`."""
    ends = np.ravel(np.asarray(attributes.get("valid_range", ()))).tolist()
    low, high = ends if len(ends) == 2 else (attributes.get(f"valid_{e}") for e in ("min", "max"))
    if column.dtype.kind not in "fiu" or (low is None and high is None):
        return np.zeros(len(column), bool)
    low, high = pd.to_numeric(pd.Series([str(low), str(high)]), errors="coerce")
    values = column.to_numpy(float, na_value=np.nan)
    return np.asarray((values < low) | (values > high))
