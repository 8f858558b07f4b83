"""Published sets: `outputs/` is the present one, and `history/` holds those before it.

A new set takes its place in one of two ways. If `outputs/` holds nothing but the last set, the two
folders are exchanged. Otherwise it stays where it is, and its files are replaced, the manifest
last. A run may be killed at any step, so whoever comes next first calls `_settle`.
"""

import ctypes
import re
import shutil
import sys
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path
from typing import Any

from dtrs_model import InputError
from dtrs_model.panel.calendar import Period
from dtrs_pipeline.workspace.files import (
    Versioned,
    copy_durably,
    file_digest,
    flush,
    is_intact,
    move,
)
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.migrations import outputs_of_format_1
from dtrs_pipeline.workspace.ownership import SET_NAME, refuse_users_files

OUTPUTS = "outputs"
HISTORY = "history"
# Files of a set that later runs and commands read.
MANIFEST = "manifest.json"
WORKBOOK_FILE = "workbook.xlsx"
ADJUSTMENTS_FILE = "adjustments.parquet"
MODEL_FILE = "forecaster.dtrs"
MANIFEST_FORMAT = 1
# The custom property that holds a workbook's id.
WORKBOOK_PROPERTY = "dtrs workbook"
# Where a set waits to be exchanged with outputs/, and where the old set then finds itself.
SWAP = f"{HISTORY}/.swap"
# Where a set is copied together.
ASSEMBLY = f"{HISTORY}/.copy"
# Where a whole set waits to enter an outputs/ that cannot be moved.
INCOMING = f"{HISTORY}/.incoming"


class Manifest(Versioned, frozen=True):
    """What a set holds, and all that it was made from.

    Attributes:
        origin: The date of the last period of sales.
        files: The digest of each file in the set.
        inputs: The fingerprint of each source file, lookup and plan.
        lines: The source lines that were read, kept, quarantined and filtered.
        model: The fingerprints of the model's settings, its tuning, and each period that it saw.
        test: The model's errors on the test split.
        workbook: The id that the workbook has among its properties. None before dtrs 0.4.
    """

    format: int = MANIFEST_FORMAT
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
    workbook: str | None = None

    @property
    def period(self) -> Period:
        return self.settings["forecast"].get("period", "month")

    @property
    def has_plan(self) -> bool:
        return any(self.settings["input"].get(name) for name in ("plan", "carried_plan"))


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
        remedy = "Restore it, or delete it to go on without that set."
        return cls(folder, Manifest.read(path, remedy))

    @property
    def workbook_id(self) -> str:
        """The revision of the adjustments that its workbook shows, a hyphen, and a unique rest."""
        return self.manifest.workbook or f"0-{self.manifest.number}"

    def has(self, name: str) -> bool:
        """Whether the file `name` is still as it was published."""
        return is_intact(self.folder / name, self.manifest.files.get(name))


def published_sets(workspace: Workspace) -> list[PublishedSet]:
    """Return the sets that are kept, the present one last. The caller holds the lock."""
    _settle(workspace)
    folders = [*_archived(workspace), workspace / OUTPUTS]
    sets = filter(None, map(PublishedSet.at, folders))
    # Someone who rolls back by copying a set into outputs/ leaves it in both places.
    by_number = {published.manifest.number: published for published in sets}
    return list(by_number.values())


def present_set(workspace: Workspace) -> PublishedSet | None:
    """Return the set in outputs/ or, if that is gone, the last before it."""
    if (workspace / INCOMING).exists():
        _settle(workspace)
    if present := PublishedSet.at(workspace / OUTPUTS):
        return present
    earlier = published_sets(workspace)
    return earlier[-1] if earlier else None


def next_number(workspace: Workspace) -> int:
    numbers = [published.manifest.number for published in published_sets(workspace)]
    return max(numbers, default=0) + 1


def put_in_place(workspace: Workspace, folder: Path, recorded: Iterable[str] = ()) -> list[str]:
    """Make the set in `folder` the outputs, keep the set that was there, and return notices.

    `recorded` names the files that were last published, in case their manifest is gone.
    """
    _settle(workspace)
    outputs = workspace / OUTPUTS
    if outputs.is_symlink() and not outputs.exists():
        raise InputError(f"{outputs} is a link to {outputs.readlink()}, which is not there.")
    present = PublishedSet.at(outputs)
    members = _members(outputs, recorded)
    refuse_users_files(outputs / path.name for path in folder.iterdir() if path.name not in members)
    listed = set(members) & set(present.manifest.files if present else ())
    place = _place_for(workspace, outputs)
    notices = [
        f"{OUTPUTS}/{name} was changed after it was published. It is kept in {place}."
        for name in sorted(listed)
        if present and not present.has(name)
    ]
    for path in (*folder.iterdir(), folder):
        flush(path)
    if not outputs.exists():
        folder.rename(outputs)
    else:
        (workspace / HISTORY).mkdir(exist_ok=True)
        if _can_move(workspace, members):
            _exchange_folders(workspace, folder)
        else:
            _replace_files(workspace, folder, members)
    flush(workspace.root)
    return notices


def prune(workspace: Workspace, keep: int) -> None:
    """Delete all but `keep` earlier sets. Files that someone put or edited there stay."""
    _settle(workspace)
    earlier = list(filter(None, map(PublishedSet.at, _archived(workspace))))
    for old in earlier[: max(len(earlier) - keep, 0)]:
        for name in (*filter(old.has, old.manifest.files), MANIFEST):
            (old.folder / Path(name).name).unlink(missing_ok=True)
        with suppress(OSError):
            old.folder.rmdir()


def _members(outputs: Path, recorded: Iterable[str]) -> list[str]:
    """Name the files in `outputs` that dtrs published, its manifest last."""
    if present := PublishedSet.at(outputs):
        recorded = [*recorded, *present.manifest.files]
    else:
        recorded = [*recorded, *outputs_of_format_1(outputs)]
    names = sorted({Path(name).name for name in recorded} - {MANIFEST})
    return [name for name in (*names, MANIFEST) if (outputs / name).is_file()]


def _can_move(workspace: Workspace, members: list[str]) -> bool:
    """Whether outputs/ is wholly ours: no link or mount, and without a file of anyone else's."""
    outputs = workspace / OUTPUTS
    disks = {path.stat().st_dev for path in (workspace.root, outputs, workspace / HISTORY)}
    holds_only_a_set = bool(members) and {path.name for path in outputs.iterdir()} == set(members)
    return holds_only_a_set and len(disks) == 1 and not (outputs.is_symlink() or outputs.is_mount())


def _exchange_folders(workspace: Workspace, folder: Path) -> None:
    outputs = workspace / OUTPUTS
    swap = folder.rename(workspace / SWAP)
    if not _exchange(swap, outputs):
        _archive(workspace, outputs)
        swap.rename(outputs)
    _settle(workspace, exchanged=True)


def _replace_files(workspace: Workspace, folder: Path, members: list[str]) -> None:
    """Leave outputs/ where it is. Once the new set is `INCOMING`, any run finishes the job."""
    outputs = workspace / OUTPUTS
    assembly = workspace / ASSEMBLY
    # A run that was cut off may have archived the old set already.
    archived = (_digests(earlier, members) for earlier in _archived(workspace))
    if members and _digests(outputs, members) not in archived:
        _copy_files([outputs / name for name in members], assembly)
        _archive(workspace, assembly)
    _copy_files(list(folder.iterdir()), assembly)
    for name in members:
        if not (folder / name).exists():
            (outputs / name).unlink()
    shutil.rmtree(folder)
    assembly.rename(workspace / INCOMING)
    _settle(workspace)


def _digests(folder: Path, names: list[str]) -> list[str | None]:
    return [file_digest(folder / name) if (folder / name).is_file() else None for name in names]


def _copy_files(paths: list[Path], folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for path in paths:
        copy_durably(path, folder / path.name)


def _archived(workspace: Workspace) -> list[Path]:
    """Return the folders of earlier sets, in the order of their numbers."""
    folders = (workspace / HISTORY).glob("[0-9]*")
    sets = [folder for folder in folders if re.fullmatch(SET_NAME, folder.name)]
    return sorted(sets, key=lambda folder: (len(folder.name.split("_")[0]), folder.name))


def _settle(workspace: Workspace, exchanged: bool = False) -> None:
    """Finish putting a set in place, or undo the start of an exchange that never took place."""
    outputs = workspace / OUTPUTS
    swap = workspace / SWAP
    if swap.exists():
        if exchanged or _number(swap) < _number(outputs):
            _archive(workspace, swap)
        else:
            shutil.rmtree(swap)

    incoming = workspace / INCOMING
    if incoming.exists() and outputs.exists():
        # The run that was cut off kept a copy of the workbook. One that differs has new edits.
        if (incoming / WORKBOOK_FILE).exists() and (outputs / WORKBOOK_FILE).exists():
            archived = [_digests(folder, [WORKBOOK_FILE]) for folder in _archived(workspace)]
            if archived and _digests(outputs, [WORKBOOK_FILE]) not in archived:
                (incoming / WORKBOOK_FILE).unlink()
        for path in sorted(incoming.iterdir(), key=lambda path: path.name == MANIFEST):
            move(path, outputs / path.name)
        incoming.rmdir()


def _number(folder: Path) -> int:
    published = PublishedSet.at(folder)
    return published.manifest.number if published else 0


def _archive(workspace: Workspace, folder: Path) -> None:
    folder.rename(_place_for(workspace, folder))


def _place_for(workspace: Workspace, folder: Path) -> Path:
    """Return a free place in history/ for the set in `folder`, named by its number and origin."""
    name = "0000"
    if published := PublishedSet.at(folder):
        name = f"{published.manifest.number:04}_{published.manifest.origin:%Y-%m}"
    while (workspace / HISTORY / name).exists():
        name += "_again"
    return workspace / HISTORY / name


def _exchange(one: Path, other: Path) -> bool:
    """Swap two folders in one step, if the system and its file system can."""
    at_fdcwd = -100  # These two are Linux's own constants.
    rename_exchange = 2
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    if rename is None:
        return False
    return rename(at_fdcwd, bytes(one), at_fdcwd, bytes(other), rename_exchange) == 0
