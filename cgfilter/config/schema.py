"""Dataclasses of settings as OmegaConf's structured configs: their defaults and their checks."""

import difflib
import re
from collections.abc import Iterable, Mapping
from dataclasses import MISSING, field, fields, is_dataclass
from typing import TypeVar, get_args, get_origin, get_type_hints

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from cgfilter.core.errors import InputError, require_number

T = TypeVar("T")

_WORDS = {
    int: "a whole number",
    float: "a finite number",
    bool: "true or false",
    str: "text",
    dict: "a mapping",
}


def added(default: T, *, legacy: T) -> T:
    """A field whose default would change a run that was stored before the field existed.

    With `every: int = added(20, legacy=1)`, a new run gets 20, and a stored config.yaml that lacks
    the key gets 1. A field with a plain default gives that default to both.
    """
    return field(default=default, metadata={"legacy": legacy})


def with_defaults(
    cls: type, values: Mapping[str, object], *, stored: bool = False
) -> dict[str, object]:
    """`values`, and the defaults of the fields that they lack: if `stored`, the legacy ones."""
    filled: dict[str, object] = {}
    hints = get_type_hints(cls)
    for entry in fields(cls):
        name, given = entry.name, values.get(entry.name, {})
        if is_dataclass(hints[name]) and isinstance(given, Mapping):
            filled[name] = with_defaults(hints[name], given, stored=stored)
        elif name in values:
            filled[name] = given
        elif stored and "legacy" in entry.metadata:
            filled[name] = entry.metadata["legacy"]
        elif entry.default is not MISSING:
            filled[name] = entry.default
        elif entry.default_factory is not MISSING:
            filled[name] = entry.default_factory()
    return filled | {key: value for key, value in values.items() if key not in filled}


def unknown_key(key: str, known: Iterable[str]) -> InputError:
    """The error for a setting that does not exist, with the nearest that does."""
    nearest = difflib.get_close_matches(key, list(known), 1)
    fix = f"Did you mean {nearest[0]}?" if nearest else "See cgfilter --help for the settings."
    return InputError(f"There is no setting {key}. {fix}")


def parse(cls: type[T], values: object, prefix: str = "") -> T:
    """An instance of the dataclass `cls`, from plain values. `prefix` names its section."""
    if not isinstance(values, Mapping):
        raise InputError(f"{prefix.rstrip('.')} must be a section of settings, not {values!r}.")
    hints, checked = get_type_hints(cls), {}
    schema = OmegaConf.structured(cls, flags={"allow_objects": True})
    OmegaConf.set_readonly(schema, False)
    for key, value in values.items():
        if key not in hints:
            raise unknown_key(f"{prefix}{key}", (prefix + name for name in hints))
        if is_dataclass(hints[key]):
            checked[key] = parse(hints[key], value, f"{prefix}{key}.")
            continue
        kinds = _kinds(hints[key])
        try:
            schema[key] = escaped(_whole(value) if int in kinds else value)
            node = schema[key]
            checked[key] = OmegaConf.to_object(node) if OmegaConf.is_config(node) else node
        except OmegaConfBaseException:
            expected = "a list, with each entry " * kinds.count(list)
            expected += next((_WORDS[kind] for kind in kinds if kind in _WORDS), "a value")
            raise InputError(f"{prefix}{key} must be {expected}, not {value!r}.") from None
        if float in kinds:
            _require_finite(prefix + key, checked[key])
    for key in hints:
        if OmegaConf.is_missing(schema, key) and key not in checked:
            raise InputError(f"The setting {prefix}{key} is missing.")
    return cls(**checked)


def _kinds(hint: object) -> list[object]:
    """The types that a hint is made of, outermost first."""
    return [get_origin(hint) or hint, *(kind for part in get_args(hint) for kind in _kinds(part))]


def _whole(value: object) -> object:
    """`value` with 1e5 as an integer, which OmegaConf would refuse for one."""
    if isinstance(value, list):
        return [_whole(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _require_finite(key: str, value: object) -> None:
    if isinstance(value, list):
        for item in value:
            _require_finite(f"Each of {key.removeprefix('Each of ')}", item)
    elif isinstance(value, float):
        require_number(key, value)


def escaped(value: object) -> object:
    """Plain values, with text that OmegaConf interpolates nothing into."""
    if isinstance(value, dict):
        return {key: escaped(item) for key, item in value.items()}
    if isinstance(value, list):
        return [escaped(item) for item in value]
    if isinstance(value, str):
        return re.sub(r"(\\*)\$\{", lambda match: 2 * match[1] + "\\${", value)
    return value
