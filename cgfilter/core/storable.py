"""The dataclasses that a stored file may hold, under names that never change.

The names and the dataclasses' field names are part of the file format.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

import torch
from torch import Tensor

from cgfilter.core.errors import InputError

T = TypeVar("T", bound=type)

_CLASSES: dict[str, type] = {}
_NAMES: dict[type, str] = {}


def storable(name: str) -> Callable[[T], T]:
    """Register a dataclass. A field with metadata {"stored": False} comes back as its default."""

    def register(cls: T) -> T:
        _CLASSES[name], _NAMES[cls] = cls, name
        return cls

    return register


def to_tree(value: Any) -> Any:
    """Nested dicts and lists of tensors and plain values."""
    if type(value) in _NAMES:
        names = [f.name for f in fields(value) if f.metadata.get("stored", True)]
        return {"type": _NAMES[type(value)], **{n: to_tree(getattr(value, n)) for n in names}}
    if isinstance(value, tuple) and value and all(_alike(item, value[0]) for item in value):
        return {"type": "rows", "rows": torch.stack(value)}
    return [to_tree(item) for item in value] if isinstance(value, tuple | list) else value


def _alike(item: object, first: Any) -> bool:
    return isinstance(item, Tensor) and isinstance(first, Tensor) and item.shape == first.shape


def from_tree(tree: Any) -> Any:
    """The inverse of `to_tree`. It builds registered dataclasses and nothing else."""
    if isinstance(tree, dict):
        if tree.get("type") == "rows":
            return tree["rows"].unbind()
        values = {name: from_tree(value) for name, value in tree.items() if name != "type"}
        try:
            return _CLASSES[tree["type"]](**values)
        except (KeyError, TypeError) as error:
            raise InputError(
                f"The file holds a {tree.get('type')!r} that this cgfilter cannot read; upgrade it."
            ) from error
    return tuple(from_tree(item) for item in tree) if isinstance(tree, list) else tree
