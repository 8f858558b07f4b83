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


def is_archive(path: Path) -> bool:
    if isinstance(path, ZipPath) or not path.is_file():
        return False
    if path.suffix.lower() == ".zip":
        return True
    if path.suffix.lower().startswith(".xls") or not zipfile.is_zipfile(path):
        return False
    return not any(name.startswith(WORKBOOK_PARTS) for name in _opened(path).namelist())


def on_disk(path: Path) -> Path:
    """Return the archive that holds `path`, or else `path` itself."""
    return path.split()[0] if isinstance(path, ZipPath) else path


def size_of(path: Path) -> int:
    return path.member().file_size if isinstance(path, ZipPath) else path.stat().st_size


class ZipPath(_SystemPath):
    """A path that goes on into an archive, as in `sales.zip/north/2024.csv`."""

    def split(self) -> tuple[Path, str]:
        """Return the archive, and the name within it."""
        plain = Path(str(self))
        archive = next(each for each in (plain, *plain.parents) if each.exists())
        return archive, "/".join(plain.relative_to(archive).parts)

    def member(self) -> zipfile.ZipInfo:
        return self._members()[self.split()[1]]

    def stat(self, **options: Any) -> os.stat_result:
        return self.split()[0].stat()

    def exists(self, **options: Any) -> bool:
        return self.is_file() or self.is_dir()

    def is_file(self, **options: Any) -> bool:
        return self.split()[1] in self._members()

    def is_dir(self, **options: Any) -> bool:
        return any(True for _ in self.iterdir())

    def iterdir(self) -> Generator["ZipPath", None, None]:
        start = f"{self.split()[1]}/".lstrip("/")
        below = (name.removeprefix(start) for name in self._members() if name.startswith(start))
        yield from (self / name for name in {name.partition("/")[0] for name in below})

    def open(self, mode: str = "rb", *arguments: Any, **options: Any) -> Any:
        archive = self.split()[0]
        try:
            # The file stays open after its archive is closed.
            with zipfile.ZipFile(archive) as opened:
                return opened.open(self.member())
        except (RuntimeError, zipfile.BadZipFile) as error:
            reason = "it has a password" if self.member().flag_bits & 1 else error
            raise InputError(f"Cannot read {self}: {reason}. Unpack it first.") from None

    def _members(self) -> dict[str, zipfile.ZipInfo]:
        archive = self.split()[0]
        return _members(archive, stamp(archive))


def _opened(archive: Path) -> zipfile.ZipFile:
    try:
        with zipfile.ZipFile(archive) as opened:
            return opened
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise InputError(f"{archive} is a damaged zip archive ({error}). Copy it again.") from None


@lru_cache(maxsize=256)
def _members(archive: Path, stamp: str) -> dict[str, zipfile.ZipInfo]:
    members: dict[str, zipfile.ZipInfo] = {}
    for each in _opened(archive).infolist():
        parts = each.filename.replace("\\", "/").split("/")
        name = "/".join(part for part in parts if part not in ("", ".", ".."))
        if name and parts[-1] and members.setdefault(name, each) is not each:
            raise InputError(f"{archive} holds two files called {name}. Pack it again.")
    return members
