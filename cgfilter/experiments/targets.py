"""The classes that `_target_` names. None is called before it is known to be of the right kind."""

import inspect
from collections.abc import Iterable, Mapping
from importlib import import_module
from typing import TypeVar

from cgfilter.config.schema import escaped, unknown_key
from cgfilter.core.errors import InputError
from cgfilter.core.model import ConditionalGaussianModel
from cgfilter.models.layered import LayeredModel

T = TypeVar("T")


def locate(target: object, base: type[T]) -> type[T]:
    """The subclass of `base` that `target` names."""
    found = _imported(target)
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(f"{target} is not a subclass of cgfilter.{base.__name__}.")
    return found


def locate_model(section: Mapping[str, object]) -> type:
    """The class of the section `model`, which is of either kind."""
    found = _imported(target := section.get("_target_"))
    if not (isinstance(found, type) and issubclass(found, LayeredModel | ConditionalGaussianModel)):
        raise InputError(
            f"{target} is not a subclass of cgfilter.LayeredModel or "
            "cgfilter.ConditionalGaussianModel."
        )
    return found


def _imported(target: object) -> object:
    module, _, name = str(target).rpartition(".")
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(
            f"Cannot import {target}: {error}. Give it as module.Class, with the module "
            "installed, in the current folder or on PYTHONPATH."
        ) from error


def parameters(cls: type) -> set[str]:
    """The names of a class's arguments, with those that it hands to its bases by **keywords."""
    names: set[str] = set()
    for base in cls.__mro__[:-1]:
        own = inspect.signature(base).parameters.values()
        names |= {p.name for p in own if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
        if not any(p.kind is p.VAR_KEYWORD for p in own):
            break
    return names


def require_arguments(cls: type, keys: Iterable[str], prefix: str, others: Iterable[str]) -> None:
    """Refuse a key that `cls` has no argument for. The section also has the keys `others`."""
    own = inspect.signature(cls).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in own.values()):
        for key in set(keys) - own.keys():
            raise unknown_key(prefix + key, (prefix + name for name in (*others, *own)))


def build(cls: type[T], settings: Mapping[str, object], prefix: str, **offered: object) -> T:
    """`cls` with the `settings` of the section `prefix`, and those `offered` that it asks for."""
    from hydra.utils import instantiate  # not with the API, which needs no Hydra

    require_arguments(cls, settings, prefix, ())
    wanted = {name: offered[name] for name in parameters(cls) & offered.keys() - settings.keys()}
    node = {**{key: escaped(value) for key, value in settings.items()}, "_target_": cls}
    # Not recursive, or a nested _target_ could call any function at all.
    factory = instantiate(node, _partial_=True, _recursive_=False, _convert_="all")
    try:
        built: T = factory(**wanted)
    except TypeError as error:
        raise InputError(f"Cannot build {cls.__name__} from {prefix}*: {error}.") from error
    return built


def build_section(section: object, base: type[T], prefix: str, **offered: object) -> T:
    """The subclass of `base` that a section's `_target_` names, from the section's other keys."""
    if not isinstance(section, Mapping):
        raise InputError(
            f"{prefix.rstrip('.')} must be a section with a _target_, not {section!r}."
        )
    settings = dict(section)
    return build(locate(settings.pop("_target_", None), base), settings, prefix, **offered)
