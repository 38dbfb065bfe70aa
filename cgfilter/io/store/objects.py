"""Saving and loading calibrations, filter states and constant covariances."""

from pathlib import Path

import torch

from cgfilter.core.errors import InputError
from cgfilter.core.storable import Tree, from_tree, is_record, to_tree
from cgfilter.io.store.archive import read_archive, write_archive

_KIND = "saved object"


def save(value: object, path: str | Path) -> None:
    """Store a `Calibration`, `Setup`, `FilterState`, `Tuning` or `ConstantCovariance` in a file.

    Args:
        value: One of those, another `storable` record, or a list of them.
        path: The file, which is written whole or not at all.
    """
    if not (is_record(value) or isinstance(value, tuple | list)):
        raise InputError(
            f"A {type(value).__name__} cannot be saved; a Calibration, Setup, FilterState, Tuning "
            "or ConstantCovariance can."
        )
    write_archive(path, _KIND, to_tree(value))


def load(path: str | Path, device: torch.device | str = "cpu") -> Tree:
    """What `save` stored, in this release or an earlier one. The file is never run as code.

    Args:
        path: The file.
        device: Where its tensors are put.

    Returns:
        The object that was saved.
    """
    return from_tree(read_archive(path, _KIND, device))
