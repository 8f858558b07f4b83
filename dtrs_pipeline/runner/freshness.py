"""Whether a stage's files may be used, and whether they need to be built again."""

from collections.abc import Iterable

from dtrs_pipeline.release import release
from dtrs_pipeline.runner.declaration import Declaration
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.workspace.files import digest, is_intact
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.migrations import recorded_setting
from dtrs_pipeline.workspace.records import StageRecord, read_record


class RefusedInputError(Exception):
    """A stage's input has no passing record for its present content.

    `cause` is the message without its advice.
    """

    def __init__(self, stage: str, reason: str) -> None:
        self.cause = f"{stage} cannot be used: {reason}."
        super().__init__(f"{self.cause} Materialize it and what follows, or use `dtrs run`.")


def current_records(workspace: Workspace, stages: Iterable[Declaration]) -> dict[str, StageRecord]:
    """Return the records of `stages` and of all that they are built from, by name.

    Raises:
        RefusedInputError: If one did not pass, or was built from other inputs or settings.
    """
    settings = workspace.settings()
    records: dict[str, StageRecord] = {}

    def visit(stage: Declaration) -> StageRecord:
        if stage.name in records:
            return records[stage.name]
        record = read_record(workspace, stage.name)
        records[stage.name] = record
        if record.objection:
            raise RefusedInputError(stage.name, record.objection)
        for source in stage.inputs:
            if visit(source).version != record.inputs.get(source.name):
                raise RefusedInputError(stage.name, f"{source.name} has changed since it was built")
        for name, now in stage.settings_used(workspace, settings).items():
            then = recorded_setting(record.settings, name, now)
            if _without_unset(then) != _without_unset(now):
                reason = f"it was built with {name} = {then}, which is now {now}"
                raise RefusedInputError(stage.name, reason)
        return record

    for stage in stages:
        visit(stage)
    return records


def _without_unset(setting: object) -> object:
    """Drop what is unset in a section of settings, since that changes nothing."""
    if not isinstance(setting, dict):
        return setting
    return {name: value for name, value in setting.items() if value is not None}


def require(workspace: Workspace, stages: tuple[Declaration, ...]) -> dict[str, str]:
    """Return the versions of `stages`, once they are current and their files are intact."""
    records = current_records(workspace, stages)
    for stage in stages:
        if name := damaged_file(workspace, records[stage.name]):
            raise RefusedInputError(stage.name, f"{name} has changed or gone since its gate")
    return {stage.name: records[stage.name].version for stage in stages}


def damaged_file(workspace: Workspace, record: StageRecord) -> str | None:
    """Name a file of `record` that has changed or gone, if there is one."""
    for name, expected in record.files.items():
        if not is_intact(workspace / name, expected):
            return name
    return None


def is_current(record: StageRecord, present_basis: StageRecord) -> bool:
    """Whether the build of `record` passed, and rests on what a new one would."""
    return record.model_copy(update={"files": {}, "sources": {}}) == present_basis


def basis(workspace: Workspace, stage: Declaration, settings: Settings) -> StageRecord:
    """Return all that `stage` would be built from now, as a record without files.

    Raises:
        RefusedInputError: If an input, or a stage that it waits for, is not current.
    """
    inputs = require(workspace, stage.inputs)
    if stage.waits_for:
        current_records(workspace, stage.waits_for)
    return StageRecord(
        inputs=inputs,
        settings=stage.settings_used(workspace, settings),
        outside=outside_digest(stage, settings),
    )


def outside_digest(stage: Declaration, settings: Settings) -> str:
    """Fingerprint the code, the stage's contracts, and what it reads outside the workspace."""
    return digest(release(), stage.suites, stage.outside(settings))
