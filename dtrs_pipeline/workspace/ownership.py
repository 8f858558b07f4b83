"""Telling dtrs's files from the user's, who may keep anything anywhere in a workspace.

A file is proven to be dtrs's by a digest in a record or a manifest, or by a name that no person
would choose: a hidden scratch folder, or a fingerprint. No other is deleted, moved or overwritten.
"""

import re
from collections.abc import Callable, Container, Iterable
from contextlib import suppress
from pathlib import Path

from dtrs_model import InputError
from dtrs_pipeline.workspace.files import move
from dtrs_pipeline.workspace.folder import GIVEN, MARKER, RESERVED, SETTINGS, Workspace
from dtrs_pipeline.workspace.records import read_record

CHANGED = "changed"
_FINGERPRINT = "[0-9a-f]{32}"
_PARSE_FILE = r"(?:\d+\.arrow|ledger\.parquet|rejects\.parquet|parse\.json)"
SET_NAME = r"(?:\d{4,}_\d{4}-\d\d|0000)(?:_again)*"
_OWN_PLACES = re.compile(
    rf"{MARKER}|{SETTINGS}|{'|'.join(RESERVED)}|{CHANGED}|\.(?:lock|running|drafts|database)"
    rf"|raw/{_FINGERPRINT}|history/(?:{SET_NAME}|\..*)"
    rf"|{GIVEN}/(?:adjustments_\d+\.json|plan_kept(?:\.json)?)"
)


def refuse_users_files(paths: Iterable[Path]) -> None:
    """Raise if any of `paths`, which dtrs needs and has never written, is taken."""
    if taken := [str(path) for path in paths if path.exists() or path.is_symlink()]:
        raise InputError(
            f"{len(taken):,} file(s) stand where dtrs writes its own, and it has no record of "
            f"writing them: {', '.join(taken[:5])}. Move or rename them."
        )


def keep_changed(workspace: Workspace, name: str) -> str:
    """Save a file of dtrs's that was edited or damaged, before it is made again. Say where."""
    place = workspace / f"{CHANGED}/{name}"
    while place.exists():
        place = place.with_stem(f"{place.stem}_again")
    move(workspace / name, place)
    return f"{name} was changed after dtrs wrote it, and is made again. It is kept as {place}."


def delete_parses(cache: Path, keep: Container[str]) -> None:
    """Delete the parsed source files under `cache`, but for the fingerprints in `keep`."""
    parse_or_its_draft = re.compile(rf"{_PARSE_FILE}|\.{_PARSE_FILE}\.{_FINGERPRINT}")
    for folder in cache.iterdir():
        if re.fullmatch(_FINGERPRINT, folder.name) and folder.name not in keep and folder.is_dir():
            for path in folder.iterdir():
                if parse_or_its_draft.fullmatch(path.name):
                    path.unlink()
            # It stays if someone has put a file there.
            with suppress(OSError):
                folder.rmdir()


def own_files_around(folder: Path) -> Callable[[Path], bool]:
    """Return a test for the files and folders of the workspace that `folder` is, or lies in."""
    real = folder.resolve()
    root = next((path for path in (real, *real.parents) if (path / MARKER).is_file()), None)
    if root is None:
        return lambda path: False
    stages = [path.stem for path in (root / "records").glob("*.json")]
    recorded = {name for stage in stages for name in read_record(Workspace(root), stage).files}
    recorded |= {f"quarantine/{stage}.parquet" for stage in stages}

    def is_own(path: Path) -> bool:
        name = (real / path.relative_to(folder)).relative_to(root).as_posix()
        return name in recorded or bool(_OWN_PLACES.fullmatch(name))

    return is_own
