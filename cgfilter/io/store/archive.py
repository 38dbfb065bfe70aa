"""cgfilter's own files: a tree of tensors and plain values in a NumPy archive, never a pickle.

The member `header` is JSON with `kind`, `format` and `tree`. In the tree, {"tensor": name} stands
for the archive's member of that name.
"""

import io
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch

from cgfilter.core.errors import InputError
from cgfilter.core.storable import Tree
from cgfilter.io.store.migration import from_format_1, with_ensemble_form

FORMAT = 3
"""Format 3 only adds records and fields to format 2, which is therefore read as it is."""

DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, RuntimeError)
"""What NumPy raises on an archive that is cut short, overwritten or of another kind."""


@contextmanager
def whole_file(path: Path, *, locked: bool = False) -> Iterator[Path]:
    """Yield a temporary path that becomes `path` only once it is completely on disk.

    A caller that has `locked` others out reuses one name, and so replaces what a kill left there.
    """
    stem = path.stem if locked else uuid.uuid4().hex[:12]
    temporary = path.with_name(f".{stem}.partial{path.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text, whole or not at all."""
    with whole_file(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_archive(path: str | Path, kind: str, tree: Tree, *, locked: bool = False) -> None:
    """Store a tree, whole or not at all.

    Args:
        path: The file.
        kind: What it holds. `read_archive` must ask for the same.
        tree: Nested dicts and lists of tensors, numbers, text and None.
        locked: As for `whole_file`.
    """
    arrays: dict[str, Tree] = {}

    def encode(node: Tree) -> Tree:
        if isinstance(node, torch.Tensor):
            name = f"t{len(arrays)}"
            arrays[name] = node.numpy(force=True)
            return {"tensor": name}
        if isinstance(node, dict):
            return {key: encode(value) for key, value in node.items()}
        return [encode(item) for item in node] if isinstance(node, list | tuple) else node

    header = json.dumps({"kind": kind, "format": FORMAT, "tree": encode(tree)})
    target = Path(path).expanduser()
    with whole_file(target, locked=locked) as temporary, temporary.open("wb") as file:
        np.savez(file, header=np.frombuffer(header.encode(), np.uint8), **arrays)


def read_archive(path: str | Path, kind: str, device: torch.device | str = "cpu") -> Tree:
    """The tree that `write_archive` stored, with its tensors on `device`."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")

    def member(name: str) -> np.ndarray:
        """Read to its end first, for only then is its checksum compared."""
        return np.lib.format.read_array(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)

    def decode(node: Tree) -> Tree:
        if isinstance(node, dict):
            if set(node) == {"tensor"}:
                return torch.from_numpy(member(node["tensor"])).to(device)
            return {key: decode(value) for key, value in node.items()}
        return [decode(item) for item in node] if isinstance(node, list) else node

    try:
        with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as archive:
            header = json.loads(member("header").tobytes())
            if header["kind"] != kind:
                raise InputError(f"{path} holds a {header['kind']}, not a {kind}.")
            if header["format"] > FORMAT:
                raise InputError(
                    f"{path} has format {header['format']}; upgrade cgfilter to open it."
                )
            tree = decode(header["tree"])
            return with_ensemble_form(from_format_1(tree) if header["format"] == 1 else tree)
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"{path} is damaged, or is not a {kind} stored by cgfilter.") from error
