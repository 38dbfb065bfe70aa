"""Recognising and opening files, with one message for whatever is wrong with one."""

import codecs
import errno
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from importlib import import_module
from pathlib import Path
from types import ModuleType

import xarray as xr

from cgfilter.core.errors import InputError

MOST_UNPACKED = 2**30
"""The bytes that the archives of one source may unpack to."""

_BYTE_ORDER_MARKS = {  # UTF-32 first, since its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}

_FAILURES = (
    *(OSError, ValueError, LookupError, RuntimeError, TypeError, EOFError, SyntaxError),
    *(zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile),
)


class Match(IntEnum):
    """How surely a source is in a format. Content counts for more than a name."""

    NO = 0
    POSSIBLE = 1
    BY_NAME = 2
    BY_CONTENT = 3


def match_file(
    source: object, signatures: tuple[bytes, ...] = (), suffixes: tuple[str, ...] = ()
) -> Match:
    """Whether `source` is a file with one of these first bytes, or else one of these suffixes."""
    if not (isinstance(source, Path) and source.is_file()):
        return Match.NO
    with source.open("rb") as file:
        if file.read(max(map(len, signatures), default=0)).startswith(signatures):
            return Match.BY_CONTENT
    return Match.BY_NAME if source.suffix.lower() in suffixes else Match.NO


def match_dataset(source: object) -> Match:
    """Whether `source` is a netCDF file or a zarr store."""
    if isinstance(source, Path) and any((source / n).is_file() for n in (".zgroup", "zarr.json")):
        return Match.BY_CONTENT
    return match_file(source, (b"CDF", b"\x89HDF"), (".nc", ".nc4"))


def is_saved(path: Path) -> bool:
    """Whether `path` is an archive such as `save` writes, and not gridded output."""
    return not path.exists() or bool(match_file(path, (b"PK",), (".npz",)))


def marked_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, if a text begins with the byte-order mark of one; else None."""
    return next((name for bom, name in _BYTE_ORDER_MARKS.items() if content.startswith(bom)), None)


def optional(module: str, extra: str) -> ModuleType:
    """A module that one of the package's extras installs."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"This format needs {module}: pip install 'cgfilter[{extra}]'.") from None


@contextmanager
def reading(path: Path, option: str) -> Iterator[None]:
    """Name the file in every complaint about it."""
    require_file(path, option)
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path}: It is empty.")
    with naming(str(path)):
        yield


def require_file(path: Path, option: str) -> None:
    """Refuse a path that does not exist."""
    if not path.exists():
        raise InputError(f"There is no file {path}. Check {option}.")


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put `name`, unless it is empty, before every complaint."""
    try:
        yield
    except InputError as error:
        if name:
            error.args = (f"{name}: {error}",)
        raise


def too_large() -> InputError:
    """The refusal of an archive that passes `MOST_UNPACKED`."""
    return InputError(
        "Unpacked, it passes the limit of 1 GB. Cut it to the region and dates that you need."
    )


@contextmanager
def intact(kind: str) -> Iterator[None]:
    """Turn the many failures of a library on a broken file into one."""
    try:
        yield
    except (InputError, PermissionError):
        raise
    except _FAILURES as error:
        if isinstance(error, OSError) and error.errno == errno.ENOSPC:
            raise
        raise InputError(f"It is cut short, damaged or not {kind}. Copy it again.") from error


@contextmanager
def opened(path: Path) -> Iterator[xr.Dataset]:
    """A netCDF file or zarr store, not yet loaded, with its times left as numbers."""
    if not match_dataset(path):
        raise InputError("It is neither netCDF nor zarr.")
    kind, engine, options = "netCDF", "netcdf4", {}
    if path.is_dir():
        optional("zarr", "zarr")
        _refuse_pickles(path)
        kind, engine, options = "zarr", "zarr", {"consolidated": False}
    with (
        intact(kind),
        xr.open_dataset(
            path,
            engine=engine,
            decode_times=False,
            decode_timedelta=False,
            create_default_indexes=False,
            backend_kwargs=options,
        ) as dataset,
    ):
        _require_whole(path, dataset)
        yield dataset


def _refuse_pickles(store: Path) -> None:
    for header in (*store.glob("*/.zarray"), *store.glob("*/zarr.json")):
        text = header.read_text(encoding="utf-8", errors="replace")
        # JSON may spell the codec's name with escapes.
        if 'pickle"' in text.encode().decode("unicode_escape", errors="replace"):
            raise InputError("It holds pickled objects, which are never loaded. Store plain text.")


def _require_whole(path: Path, dataset: xr.Dataset) -> None:
    """The library reads zeros beyond the end of a classic netCDF file, without complaint."""
    if not match_file(path, (b"CDF",)):
        return
    stored = (
        v.size * v.encoding.get("dtype", v.dtype).itemsize for v in dataset.variables.values()
    )
    if sum(stored) > path.stat().st_size:
        raise InputError("It is cut short. Copy it again.")
