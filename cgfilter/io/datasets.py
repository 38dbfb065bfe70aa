"""Opening netCDF, zarr and Parquet, with one message for whatever is wrong with a file."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import xarray as xr

from cgfilter.core.errors import InputError

_SIGNATURES = {b"CDF": "netCDF", b"\x89HDF": "netCDF", b"PAR1": "Parquet"}
_SUFFIXES = {".nc": "netCDF", ".nc4": "netCDF", ".parquet": "Parquet", ".npz": "npz"}


def file_kind(path: Path) -> str:
    """netCDF, zarr, Parquet, npz or text: by the content where that tells."""
    if path.is_dir():
        if not any((path / name).is_file() for name in (".zgroup", "zarr.json")):
            raise InputError("It is a folder, but not a zarr store. Name one file.")
        return "zarr"
    with path.open("rb") as file:
        head = file.read(4)
    if not head:
        raise InputError("It is empty.")
    marked = (kind for mark, kind in _SIGNATURES.items() if head.startswith(mark))
    return next(marked, _SUFFIXES.get(path.suffix.lower(), "text"))


def is_saved(path: Path) -> bool:
    """Whether `path` is an archive such as `save` writes, and not gridded output."""
    if path.suffix.lower() == ".npz" or not path.is_file():
        return not path.is_dir()
    with path.open("rb") as file:
        return file.read(2) == b"PK"


def optional(module: str, extra: str) -> Any:
    """A module that one of the package's extras installs."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"This format needs {module}: pip install 'cgfilter[{extra}]'.") from None


@contextmanager
def reading(path: Path, option: str) -> Iterator[None]:
    """Name the file in every complaint about it."""
    if not path.exists():
        raise InputError(f"There is no file {path}. Check {option}.")
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__


@contextmanager
def intact(kind: str) -> Iterator[None]:
    """Turn the many failures of a library on a broken file into one."""
    try:
        yield
    except (InputError, PermissionError):
        raise
    except (OSError, ValueError, KeyError, RuntimeError, TypeError, IndexError) as error:
        raise InputError(f"It is cut short, damaged or not {kind}. Copy it again.") from error


@contextmanager
def opened(path: Path) -> Iterator[xr.Dataset]:
    """A netCDF file or zarr store, not yet loaded, with its times left as numbers."""
    kind = file_kind(path)
    if kind not in ("netCDF", "zarr"):
        raise InputError("It is neither netCDF nor zarr.")
    options: dict[str, Any] = {"engine": "netcdf4"}
    if kind == "zarr":
        optional("zarr", "zarr")
        _refuse_pickles(path)
        options = {"engine": "zarr", "consolidated": False}
    with (
        intact(kind),
        xr.open_dataset(
            path,
            decode_times=False,
            decode_timedelta=False,
            create_default_indexes=False,
            **options,
        ) as dataset,
    ):
        if kind == "netCDF":
            _require_whole(path, dataset)
        yield dataset


def _refuse_pickles(store: Path) -> None:
    for header in (*store.glob("*/.zarray"), *store.glob("*/zarr.json")):
        text = header.read_text(encoding="utf-8", errors="replace")
        if 'pickle"' in text.encode().decode("unicode_escape", errors="replace"):
            raise InputError("It holds pickled objects, which are never loaded. Store plain text.")


def _require_whole(path: Path, dataset: xr.Dataset) -> None:
    """The library reads zeros beyond the end of a classic netCDF file, without complaint."""
    with path.open("rb") as file:
        if file.read(3) != b"CDF":
            return
    stored = (
        v.size * v.encoding.get("dtype", v.dtype).itemsize for v in dataset.variables.values()
    )
    if sum(stored) > path.stat().st_size:
        raise InputError("It is cut short. Copy it again.")
