"""Sources that hold files: a list, a pattern, a folder or an archive."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from io import BufferedIOBase
from pathlib import Path, PurePosixPath
from tempfile import mkdtemp
from typing import IO

from cgfilter.core.errors import InputError
from cgfilter.io.datasets import MOST_UNPACKED, Match, intact, match_file, naming, too_large
from cgfilter.io.tracks.columns import Columns, EmptyError, NoTracksError, listed
from cgfilter.io.tracks.formats import best_format, read_tables
from cgfilter.io.tracks.table import SourceTable, require_few_fixes

_MOST_FILES = 20_000
_DEEPEST = 4  # archives within archives
_COMPRESSIONS: dict[bytes, Callable[..., IO[bytes] | BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_BLOCK = 2**20  # bytes copied at once
# Names of files that describe a deployment, and so need hold no tracks.
_DOCUMENTATION = (
    r"(?i)read.?me|licen[cs]e|meta|info|notes?\b|summary|manifest|citation|index|checksum"
)


@dataclass(frozen=True)
class _File:
    path: Path
    name: PurePosixPath
    """Within the source. It is empty if the source is just this file."""

    @property
    def stem(self) -> PurePosixPath:
        """Without suffixes such as `.csv.gz`. Each begins with a letter, so `buoy.12` is whole."""
        return PurePosixPath(re.sub(r"(\.[A-Za-z][A-Za-z0-9]{0,6})+$", "", str(self.name)))


def matching(path: Path) -> list[Path]:
    """The path itself, or what it matches if it is a pattern such as `buoys/*.csv`."""
    if path.exists() or not re.search(r"[*?\[]", str(path)):
        return [path]
    root = next(folder for folder in path.parents if folder.exists())
    try:
        found = sorted(root.glob(str(path.relative_to(root))))
    except ValueError as error:
        raise InputError(f"{path}: {error}.") from None
    return [match for match in found if _is_visible(match.name)] or [path]


@dataclass
class Unpacker:
    """Reads all the files in a source, with one limit on what is unpacked into `scratch`."""

    scratch: Path
    given: Columns
    bytes_unpacked: int = 0
    files_seen: int = 0

    def tables(self, paths: Sequence[Path], *, several: bool) -> list[SourceTable]:
        """Those of every file. If the source names `several`, their names are kept."""
        names = [PurePosixPath(path.as_posix() if several else "") for path in paths]
        files = [
            file
            for path, name in zip(paths, names, strict=True)
            for file in self._files(_File(path, name), 0)
        ]
        tables: list[SourceTable] = []
        others: dict[_File, NoTracksError] = {}
        suffixes, fixes = set(), 0
        for file, label in zip(files, _labels(files), strict=True):
            try:
                with naming(str(file.name) if file.name.name else ""):
                    found = read_tables(file.path, self.given)
            except NoTracksError as error:
                others[file] = error
                continue
            suffixes.add(file.path.suffix.lower())
            require_few_fixes(fixes := fixes + sum(len(table.rows) for table in found))
            for table in found:
                tables.append(replace(table, source="/".join(filter(None, (label, table.source)))))
        if not tables:
            raise next(iter(others.values()), InputError("It holds no files."))
        for file, reason in others.items():
            # One that is named like the buoys' files may be a buoy's, with other column names.
            alike = file.path.suffix.lower() in suffixes and not re.search(
                _DOCUMENTATION, file.name.name
            )
            if alike and not isinstance(reason, EmptyError):
                raise InputError(f"{reason} To leave a file out, give a pattern such as B*.csv.")
        if others:
            note = f"There are no tracks in {listed(file.name.name for file in others)}."
            tables[0] = replace(tables[0], notes=(*tables[0].notes, note))
        return tables

    def _files(self, file: _File, depth: int) -> Iterator[_File]:
        """The file itself, or all those within it. `depth` counts the archives around it."""
        path = file.path
        self._count_file()
        if best_format(path)[1] == Match.BY_CONTENT:  # a workbook is a zip, and zarr a folder
            yield file
        elif path.is_dir():
            for inner in sorted(path.iterdir()):
                looped = inner.is_symlink() and inner.is_dir()
                if _is_visible(inner.name) and not looped and (inner.is_dir() or inner.is_file()):
                    yield from self._files(_File(inner, file.name / inner.name), depth)
        elif unpacked := self._unpacked(path):
            if depth == _DEEPEST:
                raise InputError(f"Its archives are more than {_DEEPEST} deep. Unpack it.")
            name = file.stem if unpacked.is_dir() and file.name.name else file.name
            yield from self._files(_File(unpacked, name), depth + 1)
        else:
            yield file

    def _unpacked(self, path: Path) -> Path | None:
        """The folder that an archive holds, or the file that was compressed; else None."""
        openers = [opener for mark, opener in _COMPRESSIONS.items() if match_file(path, (mark,))]
        zipped = match_file(path, (b"PK\x03\x04", b"PK\x05\x06"))
        if not (openers or zipped or path.suffix.lower() == ".tar"):
            return None
        folder = Path(mkdtemp(dir=self.scratch))
        is_inner = path.parent.is_relative_to(self.scratch)  # the outermost is named already
        with naming(path.name if is_inner else ""), intact("an archive"):
            if zipped:
                self._unzip(path, folder)
            elif not openers or re.search(r"(?i)\.(tar\.\w+|tgz|tbz2?|txz)$", path.name):
                with tarfile.open(path) as bundle:
                    for member in bundle:
                        self._require_room(member.size)
                        if member.isfile() and (content := bundle.extractfile(member)):
                            self._copy(content, folder, member.name)
            else:
                with openers[0](path) as stream:
                    return self._copy(stream, folder, path.stem)
        return folder

    def _unzip(self, path: Path, folder: Path) -> None:
        with zipfile.ZipFile(path) as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
            self._require_room(sum(member.file_size for member in members))
            if any(member.flag_bits & 1 for member in members):
                raise InputError("It needs a password. Unpack it first.")
            for member in members:
                with archive.open(member) as content:
                    self._copy(content, folder, member.filename)

    def _copy(self, content: IO[bytes] | BufferedIOBase, folder: Path, name: str) -> Path:
        """Write one member into `folder`, even if its `name` points outside, as `../x` does."""
        self._count_file()
        parts = [part.replace(":", "") for part in re.split(r"[/\\]", name) if part.strip(".")]
        target = folder.joinpath(*parts or ["unnamed"])
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("xb") as file:
            while block := content.read(_BLOCK):
                self._require_room(len(block))
                self.bytes_unpacked += file.write(block)
        return target

    def _require_room(self, size: int) -> None:
        if self.bytes_unpacked + size > MOST_UNPACKED:
            raise too_large()

    def _count_file(self) -> None:
        self.files_seen += 1
        if self.files_seen > _MOST_FILES:
            raise InputError(
                f"It passes the limit of {_MOST_FILES:,} files. Join some, or name fewer."
            )


def _is_visible(name: str) -> bool:
    """Not what systems and open spreadsheets leave beside a file."""
    return not name.startswith((".", "~$", "__MACOSX")) and name not in ("Thumbs.db", "desktop.ini")


def _labels(files: Sequence[_File]) -> list[str]:
    """The files' names without suffixes, with as many of their folders as tell them apart."""
    stems = [file.stem.parts for file in files]
    depths = range(1, max(map(len, stems), default=0) + 2)
    depth = next(n for n in depths if len({stem[-n:] for stem in stems}) == len(set(stems)))
    return ["/".join(stem[-depth:]) for stem in stems]
