"""Published sets: `outputs/` is the present one, and `history/` holds those before it."""

import ctypes
import os
import shutil
import sys
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from dtrs_model import InputError
from dtrs_model.errors import refuse_newer_format
from dtrs_pipeline.workspace.files import is_intact
from dtrs_pipeline.workspace.folder import Workspace

OUTPUTS, HISTORY, MANIFEST = "outputs", "history", "manifest.json"
MANIFEST_FORMAT = 1
# Where a set waits to be exchanged with outputs/, and where the old set then finds itself.
SWAP = f"{HISTORY}/.swap"


class _Versioned(BaseModel, frozen=True):
    format: int = MANIFEST_FORMAT


class Manifest(_Versioned, frozen=True):
    """What a set holds, and all that it was made from.

    Attributes:
        origin: The last month of sales.
        files: The digest of each file in the set.
        inputs: The fingerprint of each source file, lookup and plan.
        lines: The source lines that were read, kept, quarantined and filtered.
        model: The fingerprints of the model's settings, its tuning, and each month that it saw.
        test: The model's errors on the test split.
    """

    number: int
    published: datetime
    origin: date
    horizon: int
    files: dict[str, str]
    inputs: dict[str, str]
    lines: dict[str, int]
    model: dict[str, str]
    test: dict[str, float | None]
    settings: dict[str, Any]
    versions: dict[str, str]


@dataclass(frozen=True)
class PublishedSet:
    folder: Path
    manifest: Manifest

    @classmethod
    def at(cls, folder: Path) -> "PublishedSet | None":
        """Open the set in `folder`. Outputs from a workspace of format 1 have no manifest."""
        path = folder / MANIFEST
        if not path.is_file():
            return None
        try:
            text = path.read_bytes()
            refuse_newer_format(path, _Versioned.model_validate_json(text).format, MANIFEST_FORMAT)
            return cls(folder, Manifest.model_validate_json(text))
        except ValidationError:
            raise InputError(
                f"{path} is damaged. Restore it, or delete it to go on without that set."
            ) from None

    def has(self, name: str) -> bool:
        """Whether the file `name` is still as it was published."""
        return is_intact(self.folder / name, self.manifest.files.get(name))


def published_sets(workspace: Workspace) -> list[PublishedSet]:
    """Return the sets that are kept, the present one last. The caller holds the lock."""
    _settle(workspace)
    folders = [*_archived(workspace), workspace / OUTPUTS]
    found = filter(None, map(PublishedSet.at, folders))
    # Someone who rolls back by copying a set into outputs/ leaves it in both places.
    return list({each.manifest.number: each for each in found}.values())


def present_set(workspace: Workspace) -> PublishedSet | None:
    """Return the set in outputs/ or, if that is gone, the last before it."""
    earlier = [] if (present := PublishedSet.at(workspace / OUTPUTS)) else published_sets(workspace)
    return earlier[-1] if earlier else present


def next_number(workspace: Workspace) -> int:
    return 1 + max((each.manifest.number for each in published_sets(workspace)), default=0)


def put_in_place(workspace: Workspace, folder: Path) -> None:
    """Make the set in `folder` the outputs, and move the set that was there into the history."""
    _settle(workspace)
    outputs, swap = workspace / OUTPUTS, workspace / SWAP
    for path in (*folder.iterdir(), folder):
        _flush(path)
    if outputs.exists():
        swap.parent.mkdir(exist_ok=True)
        folder = folder.rename(swap)
        if not _exchange(swap, outputs):
            _archive(workspace, outputs)
    if not outputs.exists():
        folder.rename(outputs)
    _flush(workspace.root)
    _settle(workspace, exchanged=True)


def prune(workspace: Workspace, keep: int) -> None:
    """Delete all but `keep` earlier sets. Files that someone else put there stay."""
    _settle(workspace)
    earlier = list(filter(None, map(PublishedSet.at, _archived(workspace))))
    for old in earlier[: max(len(earlier) - keep, 0)]:
        for name in (*old.manifest.files, MANIFEST):
            (old.folder / Path(name).name).unlink(missing_ok=True)
        with suppress(OSError):
            old.folder.rmdir()


def _archived(workspace: Workspace) -> list[Path]:
    folders = (workspace / HISTORY).glob("[0-9]*")
    return sorted(folders, key=lambda folder: (len(folder.name.split("_")[0]), folder.name))


def _settle(workspace: Workspace, exchanged: bool = False) -> None:
    """Finish an exchange, or undo the start of one that never took place."""
    if (swap := workspace / SWAP).exists():
        if exchanged or _number(swap) < _number(workspace / OUTPUTS):
            _archive(workspace, swap)
        else:
            shutil.rmtree(swap)


def _number(folder: Path) -> int:
    return found.manifest.number if (found := PublishedSet.at(folder)) else 0


def _archive(workspace: Workspace, folder: Path) -> None:
    found = PublishedSet.at(folder)
    name = f"{found.manifest.number:04}_{found.manifest.origin:%Y-%m}" if found else "0000"
    while (place := workspace / HISTORY / name).exists():
        name += "_again"
    folder.rename(place)


def _exchange(one: Path, other: Path) -> bool:
    """Swap two folders in one step, if the system and its file system can."""
    here, exchange = -100, 2  # AT_FDCWD and RENAME_EXCHANGE
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    return rename is not None and rename(here, bytes(one), here, bytes(other), exchange) == 0


def _flush(path: Path) -> None:
    """Get a file or folder onto the disk, so that a power cut cannot leave half a set."""
    if os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
