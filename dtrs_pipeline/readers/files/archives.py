"""Zip archives as folders. Their files are read where they are, and never unpacked to disk."""

import os
import zipfile
from collections.abc import Generator
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dtrs_model import InputError
from dtrs_pipeline.workspace.files import stamp

# Before Python 3.12, only the system's own kind of path can be subclassed.
if TYPE_CHECKING:
    _SystemPath = Path
else:
    _SystemPath = type(Path())
# What makes a zip archive a workbook.
WORKBOOK_PARTS = ("xl/", "content.xml")
# The bit among an entry's flags that says that it has a password.
_ENCRYPTED = 1


def is_archive(path: Path) -> bool:
    """Whether `path` is a zip archive. A workbook is none, nor is an archive within another."""
    if isinstance(path, ZipPath) or not path.is_file():
        return False
    if path.suffix.lower() == ".zip":
        return True
    if path.suffix.lower().startswith(".xls") or not zipfile.is_zipfile(path):
        return False
    return not any(entry.filename.startswith(WORKBOOK_PARTS) for entry in _entries(path))


def on_disk(path: Path) -> Path:
    """Return the archive that holds `path`, or else `path` itself."""
    return path.split()[0] if isinstance(path, ZipPath) else path


def size_of(path: Path) -> int:
    """Return a file's size in bytes: for one in an archive, that which it has when unpacked."""
    return path.member().file_size if isinstance(path, ZipPath) else path.stat().st_size


class ZipPath(_SystemPath):
    """A path that goes on into an archive, as in `sales.zip/north/2024.csv`.

    It is a real `Path`, because the readers sort paths, look them up, take them relative to the
    data and send them to a cluster's workers. In Python 3.11, `zipfile.Path` can do none of that.
    """

    def split(self) -> tuple[Path, str]:
        """Return the archive, and the name within it."""
        plain = Path(str(self))
        archive = next(path for path in (plain, *plain.parents) if path.exists())
        return archive, "/".join(plain.relative_to(archive).parts)

    def member(self) -> zipfile.ZipInfo:
        """Return the archive's entry for this file."""
        archive, name = self.split()
        return _members(archive)[name]

    def stat(self, **options: Any) -> os.stat_result:
        """Return the archive's status, which changes whenever one of its files does."""
        return on_disk(self).stat()

    def exists(self, **options: Any) -> bool:
        return self.is_file() or self.is_dir()

    def is_file(self, **options: Any) -> bool:
        archive, name = self.split()
        return name in _members(archive)

    def is_dir(self, **options: Any) -> bool:
        return any(True for _ in self.iterdir())

    def iterdir(self) -> Generator["ZipPath", None, None]:
        archive, folder = self.split()
        prefix = f"{folder}/" if folder else ""
        below = [name.removeprefix(prefix) for name in _members(archive) if name.startswith(prefix)]
        for child in {name.partition("/")[0] for name in below}:
            yield self / child

    def open(self, mode: str = "rb", *arguments: Any, **options: Any) -> Any:
        """Open the file to read its bytes, whatever the `mode`."""
        try:
            # The file stays open after its archive is closed.
            with zipfile.ZipFile(on_disk(self)) as archive:
                return archive.open(self.member())
        except (RuntimeError, zipfile.BadZipFile) as error:
            reason = "it has a password" if self.member().flag_bits & _ENCRYPTED else error
            raise InputError(f"Cannot read {self}: {reason}. Unpack it first.") from None


def _entries(archive: Path) -> list[zipfile.ZipInfo]:
    try:
        with zipfile.ZipFile(archive) as opened:
            return opened.infolist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise InputError(f"{archive} is a damaged zip archive ({error}). Copy it again.") from None


def _members(archive: Path) -> dict[str, zipfile.ZipInfo]:
    """Return an archive's files by name. No name leads out of the archive, or stands twice."""
    return _read_members(archive, stamp(archive))


@lru_cache(maxsize=256)
def _read_members(archive: Path, stamp: str) -> dict[str, zipfile.ZipInfo]:
    members: dict[str, zipfile.ZipInfo] = {}
    for entry in _entries(archive):
        # Some programs on Windows write backslashes.
        parts = entry.filename.replace("\\", "/").split("/")
        name = "/".join(part for part in parts if part not in ("", ".", ".."))
        is_folder = parts[-1] == ""
        if is_folder or not name:
            continue
        if name in members:
            raise InputError(f"{archive} holds two files called {name}. Pack it again.")
        members[name] = entry
    return members
