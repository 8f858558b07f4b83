"""The workspace's copy of the plan, which stays in force though its file be moved or deleted."""

from datetime import date
from pathlib import Path

from dtrs_model import InputError
from dtrs_pipeline.workspace.files import (
    Versioned,
    copy_atomically,
    file_digest,
    is_intact,
    write_atomically,
)
from dtrs_pipeline.workspace.folder import GIVEN, Workspace

FORMAT = 1
PLAN_RECORD = f"{GIVEN}/plan_kept.json"
PLAN_COPY = f"{GIVEN}/plan_kept"


class KeptPlan(Versioned, frozen=True):
    """The `source` of the copy and its `digest`, and the last period of sales when it was new."""

    format: int = FORMAT
    source: Path | None = None
    digest: str | None = None
    origin: date | None = None


def kept_plan(workspace: Workspace) -> KeptPlan:
    """Return what is known of the copy. Every field is empty if there is none."""
    path = workspace / PLAN_RECORD
    return KeptPlan.read(path, "Restore it, or delete it.") if path.exists() else KeptPlan()


def plan_in_force(workspace: Workspace) -> Path | None:
    """Return the plan that lies over demand: its own file or, if that is gone, the copy."""
    path = workspace.settings().input.any_plan
    if path is None or path.is_file():
        return path
    kept = kept_plan(workspace)
    if kept.source == path and is_intact(workspace / PLAN_COPY, kept.digest):
        return workspace / PLAN_COPY
    raise InputError(f'There is no file {path}. Restore it, or go without a plan with --plan "".')


def keep_plan(workspace: Workspace, origin: date | None = None, anew: bool = False) -> None:
    """Copy the plan of the saved settings. One that a single run names does not last.

    Args:
        origin: The last period of the sales, to be noted if the plan has none yet.
        anew: Whether it was just given, so that it counts as new though it has not changed.
    """
    path = workspace.saved_settings().input.any_plan
    kept = kept_plan(workspace)
    if path is None or not path.is_file():
        return
    content = file_digest(path)
    if not is_intact(workspace / PLAN_COPY, content):
        copy_atomically(path, workspace / PLAN_COPY)
    if kept.origin and content == kept.digest and not anew:
        origin = kept.origin
    now = KeptPlan(source=path, digest=content, origin=origin)
    if now != kept:
        write_atomically(workspace / PLAN_RECORD, now.model_dump_json(indent=1), durable=True)
