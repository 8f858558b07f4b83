"""Fingerprints of content, and writes that happen whole or not at all."""

import errno
import hashlib
import json
import os
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Self

import polars as pl
import xxhash
from pydantic import BaseModel, PlainSerializer, PlainValidator, TypeAdapter, ValidationError

from dtrs_model import InputError
from dtrs_model.common.errors import refuse_newer_format
from dtrs_model.common.files import replacing

# The coarsest step of a file system's clock. A file younger than this could change unseen.
CLOCK_STEP = 2
# There, st_ctime is when a file was made, so a write that keeps its size and date leaves no trace.
WINDOWS = sys.platform == "win32"
# A smaller file is hashed in under a millisecond, so its digest is not worth keeping on disk.
LARGE_BYTES = 1_000_000
# How much of a file is copied at a time.
PIECE_BYTES = 2**23

# By its path, a file's stamp when it was last hashed, and its digest.
Hashed = dict[str, tuple[str, str]]
_HASHED = TypeAdapter(Hashed)
_large_files: Hashed = {}

# A small table inside a JSON file, for display: dates come back as text.
StoredTable = Annotated[
    pl.DataFrame,
    PlainValidator(lambda columns: pl.DataFrame(columns, strict=False)),
    PlainSerializer(lambda table: table.to_dict(as_series=False)),
]


class Versioned(BaseModel, frozen=True):
    """A stored file's `format`, which is read before anything else of it."""

    format: int = 1

    @classmethod
    def read(cls, path: Path, remedy: str) -> Self:
        """Refuse a newer format than the class's own, and a damaged file with its `remedy`."""
        text = path.read_bytes()
        newest = cls.model_fields["format"].default
        try:
            refuse_newer_format(path, Versioned.model_validate_json(text).format, newest)
            return cls.model_validate_json(text)
        except ValidationError:
            raise InputError(f"{path} is damaged. {remedy}") from None


def first_rows(table: pl.DataFrame, most: int) -> pl.DataFrame:
    """Copy the first rows. A slice would keep the whole table alive."""
    return table[list(range(min(len(table), most)))] if len(table) else table


def stamp(path: Path) -> str:
    """Describe a file without reading it. Outside `WINDOWS`, any write changes this."""
    status = path.stat()
    return f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}"


def seconds_untouched(path: Path) -> float:
    """Return how long ago a file or folder was last changed."""
    status = path.stat()
    now = time.time()
    if WINDOWS and path.is_file():
        try:
            path.open("rb").close()
        except PermissionError:
            return 0  # A copy holds its file until it is whole.
    # Copying tools set the date of modification as they please, but not that of the last change.
    modified = status.st_mtime if status.st_mtime <= now else 0
    return now - max(status.st_ctime, modified)


def file_digest(path: Path) -> str:
    """Fingerprint a file. It guards against accidents, not forgery, so a fast hash will do."""
    stamp_may_miss_a_write = WINDOWS or seconds_untouched(path) < CLOCK_STEP
    return _hash_file(path) if stamp_may_miss_a_write else _hash_file_once(path, stamp(path))


def _hash_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, xxhash.xxh3_128).hexdigest()


@lru_cache(maxsize=8192)
def _hash_file_once(path: Path, stamp: str) -> str:
    if path.stat().st_size < LARGE_BYTES:
        return _hash_file(path)
    then, content = _large_files.get(str(path), ("", ""))
    if then != stamp:
        content = _hash_file(path)
        _large_files[str(path)] = stamp, content
    return content


@contextmanager
def digests_kept_in(path: Path) -> Iterator[None]:
    """Carry the digests of large files from process to process, by way of the file at `path`.

    Such a file is then read again only once its stamp has changed. Losing `path` costs only time.
    """
    kept: Hashed = {}
    with suppress(OSError, ValidationError):
        kept = _HASHED.validate_json(path.read_bytes())
    _large_files.update(kept | _large_files)
    yield
    for name in list(_large_files):
        if not Path(name).is_file():
            del _large_files[name]
    if _large_files != kept:
        with suppress(OSError):
            write_atomically(path, json.dumps(_large_files, indent=1))


def is_intact(path: Path, expected: str | None) -> bool:
    """Whether there is a file at `path` with the `expected` digest."""
    return path.is_file() and file_digest(path) == expected


def digest(*values: Any) -> str:
    """Fingerprint values that JSON can hold, or that print the same when equal."""
    text = json.dumps(values, sort_keys=True, default=str)
    return xxhash.xxh3_128_hexdigest(text.encode())


def write_atomically(path: Path, text: str, durable: bool = False) -> None:
    """Write a text file whole or not at all.

    A `durable` one cannot be made again, and so is on the disk before it takes its place.
    """
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")
        if durable:
            flush(draft)


def flush(path: Path) -> None:
    """Get a file or folder onto the disk, so that a power cut cannot leave half of it."""
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def copy_durably(path: Path, copy: Path) -> str:
    """Copy a file onto the disk, and return the digest of what the copy holds.

    It goes a piece at a time. Otherwise the system would keep both files whole in its cache, and
    finding gigabytes of memory for them can take longer than the disk does.
    """
    content = xxhash.xxh3_128()
    with path.open("rb") as source, copy.open("w+b") as target:
        while piece := source.read(PIECE_BYTES):
            start = target.tell()
            target.write(piece)
            target.seek(start)
            content.update(target.read())
            os.fsync(target.fileno())
            if sys.platform == "linux" and len(piece) == PIECE_BYTES:
                for file in (source, target):
                    os.posix_fadvise(file.fileno(), start, PIECE_BYTES, os.POSIX_FADV_DONTNEED)
    return content.hexdigest()


def copy_atomically(path: Path, place: Path) -> None:
    with replacing(place) as draft:
        shutil.copyfile(path, draft)


def move(path: Path, place: Path) -> None:
    """Put a file in its `place` in one step, though a link may lead to another disk."""
    place.parent.mkdir(parents=True, exist_ok=True)
    try:
        path.replace(place)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        copy_atomically(path, place)
        path.unlink()
