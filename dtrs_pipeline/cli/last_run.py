"""The last `dtrs run`, kept so that its repetition need not import Dagster and the models.

A run's result follows from the code, the command, the user's files and the workspace. If the last
run succeeded and none of these has changed, every stage would be reused. In any doubt, the job
runs, and the stages decide for themselves.

Dagster shows every asset as the last run left it. So the next run need include only those that are
due.
"""

from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from dtrs_model import InputError
from dtrs_pipeline.readers.sources.discovery import side_files
from dtrs_pipeline.release import release
from dtrs_pipeline.runner.freshness import basis, damaged_file, is_current
from dtrs_pipeline.runner.listener import Listener
from dtrs_pipeline.runner.summary import read_summary
from dtrs_pipeline.shipped import shipped_folder
from dtrs_pipeline.stages.data.arrivals import Arrivals
from dtrs_pipeline.stages.data.extracts import RAW_EXTRACTS
from dtrs_pipeline.workspace.files import digest, file_digest, write_atomically
from dtrs_pipeline.workspace.folder import GIVEN, LAST_RUN, Workspace
from dtrs_pipeline.workspace.records import read_record


class LastRun(BaseModel, frozen=True):
    """A run that has succeeded.

    Attributes:
        request: Its `request_digest`, from before it began.
        state: A digest of the workspace's records, and of what users have given, from its end.
        stages: Their names, in order.
        summary: The lines with which it closed, each with its title.
    """

    request: str
    state: str
    stages: list[str]
    summary: list[tuple[str, str]]


def replay(workspace: Workspace, stages: list[str], listener: Listener) -> None:
    """Tell `listener` what `stages` would, on being reused."""
    for stage in stages:
        if summary := read_summary(workspace, stage):
            for notice in summary.notices:
                listener.notice(notice)
            for warning in summary.warnings:
                listener.warned(warning)
            listener.reused(stage, summary.rows)


def request_digest(workspace: Workspace, *options: Any) -> str:
    """Fingerprint the code, the settings, the user's files but for the sales, and `options`."""
    settings = workspace.settings()
    files = [*side_files(settings), *filter(None, [settings.input.adjustments])]
    files += sorted(shipped_folder("data_contracts").iterdir())
    return digest(release(), workspace, settings.model_dump(), _digests(files), options)


def keep_run(
    workspace: Workspace, request: str, stages: list[str], summary: list[tuple[str, str]]
) -> None:
    """Note that a run has succeeded. The next run of the job, however started, deletes this."""
    run = LastRun(request=request, state=_state(workspace, stages), stages=stages, summary=summary)
    write_atomically(workspace / LAST_RUN, run.model_dump_json(indent=1))


def last_run(workspace: Workspace) -> LastRun | None:
    """Return the last run, if the workspace's records are as it left them."""
    with suppress(OSError, ValidationError):
        last = LastRun.model_validate_json((workspace / LAST_RUN).read_bytes())
        if last.state == _state(workspace, last.stages):
            return last
    return None


def repeats(workspace: Workspace, request: str, last: LastRun) -> bool:
    """Whether `request` would only repeat the `last` run. The caller holds the lock."""
    settings = workspace.settings()
    # Only a database can tell what it now holds.
    if settings.input.database or settings.output_database or request != last.request:
        return False
    # The job is the one to report a fault.
    with suppress(InputError, OSError, ValidationError):
        records = {stage: read_record(workspace, stage) for stage in last.stages}
        return (
            not Arrivals.of(workspace, settings).changed
            and is_current(records[RAW_EXTRACTS.name], basis(workspace, RAW_EXTRACTS, settings))
            and not any(damaged_file(workspace, record) for record in records.values())
        )
    return False


def _state(workspace: Workspace, stages: list[str]) -> str:
    records = (path for stage in stages for path in (workspace / "records").rglob(f"{stage}.json"))
    return digest(_digests([*records, *(workspace / GIVEN).glob("*")]))


def _digests(paths: list[Path]) -> dict[str, str]:
    return {str(path): file_digest(path) for path in paths if path.is_file()}
