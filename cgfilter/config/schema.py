"""From plain nested values to dataclasses of settings, refusing every stray key or type."""

import difflib
import types
import typing
from collections.abc import Iterable, Mapping
from dataclasses import MISSING, fields, is_dataclass
from typing import Any, TypeVar

from cgfilter.core.errors import InputError, require_number

T = TypeVar("T")

_WORDS = {
    int: "a whole number",
    bool: "true or false",
    str: "text",
    list: "a list",
    dict: "a mapping",
}


def unknown_key(key: str, known: Iterable[str]) -> InputError:
    """The error for a setting that does not exist, with the nearest that does."""
    nearest = difflib.get_close_matches(key, list(known), 1)
    fix = f"Did you mean {nearest[0]}?" if nearest else "See cgfilter --help for the settings."
    return InputError(f"There is no setting {key}. {fix}")


def parse(cls: type[T], values: Any, prefix: str = "") -> T:
    """An instance of the dataclass `cls`. `prefix` names its section in errors."""
    if not isinstance(values, Mapping):
        raise InputError(f"{prefix.rstrip('.')} must be a section of settings, not {values!r}.")
    hints = typing.get_type_hints(cls)
    for key in values:
        if key not in hints:
            raise unknown_key(f"{prefix}{key}", (prefix + name for name in hints))
    for field in fields(cls):  # type: ignore[arg-type]
        if field.name not in values and field.default is field.default_factory is MISSING:
            raise InputError(f"The setting {prefix}{field.name} is missing.")
    return cls(**{key: _convert(hints[key], value, prefix + key) for key, value in values.items()})


def _convert(hint: Any, value: Any, key: str) -> Any:
    if isinstance(hint, types.UnionType) or typing.get_origin(hint) is typing.Union:
        options = [option for option in typing.get_args(hint) if option is not type(None)]
        if value is None and len(options) < len(typing.get_args(hint)):
            return None
        exact = [o for o in options if type(value) is (typing.get_origin(o) or o)]
        return _convert((exact or options)[0], value, key)
    if is_dataclass(hint):
        return parse(hint, value, f"{key}.")  # type: ignore[arg-type]
    if hint is Any:
        return value
    if hint is float:
        return require_number(key, value)
    if hint is int and isinstance(value, float) and value.is_integer():
        return int(value)
    kind = typing.get_origin(hint) or hint
    if not isinstance(value, kind) or (kind is int and isinstance(value, bool)):
        raise InputError(f"{key} must be {_WORDS[kind]}, not {value!r}.")
    if kind is list:
        return [_convert(typing.get_args(hint)[0], item, f"Each of {key}") for item in value]
    return value
