"""Recover every layer of a turbulent flow, with its uncertainty, from tracers on its surface.

`__all__` is the public API. Submodules, and names that start with an underscore, are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cgfilter._api import *  # noqa: F403

__version__ = "0.1.0"


def __getattr__(name: str) -> object:
    """Load the API on first use, so that `cgfilter --help` need not wait for PyTorch."""
    if name == "__all__" or not name.startswith("_"):
        api = import_module("cgfilter._api")
        if name == "__all__" or name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module 'cgfilter' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*import_module("cgfilter._api").__all__, "__version__"]
