"""What a stored file may hold: plain values, tensors, and records under names that never change.

The records' names and the names of their fields are part of the file format.
"""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from cgfilter.core.errors import InputError

T = TypeVar("T", bound=type)

Tree: TypeAlias = Any
"""Nested dicts and lists of tensors and JSON's values. What a file holds has no static type."""

_BUILDERS: dict[str, Callable[..., object]] = {
    "rows": lambda rows: rows.unbind(),
    "list": lambda items: list(items),
    "mapping": lambda items: dict(items),
    "array": lambda values: values.numpy(force=True),
}
_RECORDS: dict[type, tuple[str, dict[str, str]]] = {}


def storable(name: str, **attributes: str) -> Callable[[T], T]:
    """A decorator that lets `save` and checkpoints hold a class of your own.

    `load` builds only classes that are registered by then: it never imports one.

    Args:
        name: What the file calls the class.
        **attributes: For each argument of the constructor, the attribute that holds it. A dataclass
            or a named tuple needs none.

    Returns:
        The decorator, which leaves the class as it is.
    """

    def register(cls: T) -> T:
        if (taken := _BUILDERS.get(name, cls)).__module__ != cls.__module__:
            raise InputError(f"The name {name!r} is taken by {taken.__module__}. Choose another.")
        names = getattr(cls, "_fields", ())
        if is_dataclass(cls):
            names = [f.name for f in fields(cls) if f.init and f.metadata.get("stored", True)]
        _BUILDERS[name], _RECORDS[cls] = cls, (name, attributes or {n: n for n in names})
        return cls

    return register


def is_record(value: object) -> bool:
    """Whether its class is `storable`."""
    return type(value) in _RECORDS


def to_tree(value: object) -> Tree:
    """`value`, ready to be written."""
    if is_record(value):
        name, attributes = _RECORDS[type(value)]
        return {"type": name, **{k: to_tree(getattr(value, a)) for k, a in attributes.items()}}
    match value:
        case None | Tensor() | int() | float() | str():
            return value
        case np.ndarray():
            return {"type": "array", "values": torch.from_numpy(value.copy())}
        case dict():
            return {"type": "mapping", "items": to_tree(tuple(value.items()))}
        case list():
            return {"type": "list", "items": to_tree(tuple(value))}
        case tuple() if type(value) is tuple:
            if value and all(_alike(item, value[0]) for item in value):
                return {"type": "rows", "rows": torch.stack(value)}
            return [to_tree(item) for item in value]
    raise InputError(
        f"A {type(value).__name__} cannot be saved. Tensors, numbers, text and Gaussians can, in "
        "tuples, lists and dicts, and so can a dataclass marked with @cgfilter.storable('name')."
    )


def _alike(a: object, b: object) -> bool:
    tensors = isinstance(a, Tensor) and isinstance(b, Tensor)
    return tensors and all(getattr(a, key) == getattr(b, key) for key in ("shape", "dtype"))


def from_tree(tree: Tree) -> Tree:
    """The inverse of `to_tree`."""
    if isinstance(tree, dict):
        values = {name: from_tree(value) for name, value in tree.items() if name != "type"}
        try:
            return _BUILDERS[tree["type"]](**values)
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"The file holds a {tree.get('type')!r}, which is not known here. Import the "
                "module that defines it first, or upgrade cgfilter."
            ) from error
    return tuple(from_tree(item) for item in tree) if isinstance(tree, list) else tree
