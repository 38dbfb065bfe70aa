"""The files, patterns and Datasets that a field may be given as."""

import glob
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

import xarray as xr

from cgfilter.core.errors import InputError
from cgfilter.io.datasets import match_dataset, opened, reading

FieldInput: TypeAlias = str | os.PathLike | xr.Dataset | Sequence[str | os.PathLike | xr.Dataset]
FieldFile: TypeAlias = Path | xr.Dataset


def list_files(source: FieldInput, option: str) -> list[FieldFile]:
    """Each file or Dataset of `source`, with patterns and folders expanded in order of name."""
    if isinstance(source, xr.Dataset):
        return [source]
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if path.is_dir() and not match_dataset(path):
            matches = [inner for inner in path.iterdir() if match_dataset(inner)]
        elif path.exists():
            matches = [path]
        else:
            matches = [Path(name) for name in glob.glob(str(path))]  # noqa: PTH207
        if not matches:
            raise InputError(f"There is no netCDF or zarr file at {path}. Check {option}.")
        return [*sorted(matches)]
    if not isinstance(source, Sequence) or isinstance(source, bytes) or not source:
        raise InputError(f"{option} must be a file, a list of files or an xarray Dataset.")
    return [file for item in source for file in list_files(item, option)]


@contextmanager
def lazily(file: FieldFile) -> Iterator[xr.Dataset]:
    """The file with its values unpacked but not yet read. Complaints get the file's name."""
    if isinstance(file, xr.Dataset):
        yield xr.decode_cf(file, decode_times=False, decode_timedelta=False)
        return
    with reading(file, "its path"), opened(file) as dataset:
        yield dataset


def attribute(variable: xr.DataArray, name: str) -> str:
    """A variable's attribute as text, or ""."""
    return str(variable.attrs.get(name, variable.encoding.get(name, ""))).strip()
