"""Whether a stage's files may be used, and whether they need to be built again."""

from collections.abc import Iterable

from dtrs_pipeline.release import release
from dtrs_pipeline.runner.declaration import Declaration
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.workspace.files import digest, is_intact
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.records import Record, read_record

# What records from before these settings were built with.
ADDED: dict[str, object] = {
    "forecast.period": "month",
    "forecast.quantiles": [],
    "adjustments": [],
    "revision of the adjustments": None,
}


class RefusedInputError(Exception):
    """A stage's input has no passing record for its present content."""

    def __init__(self, stage: str, reason: str) -> None:
        self.cause = f"{stage} cannot be used: {reason}."
        super().__init__(f"{self.cause} Materialize it and what follows, or use `dtrs run`.")


def current_records(workspace: Workspace, stages: Iterable[Declaration]) -> dict[str, Record]:
    """Return the records of `stages` and all before them, if they are passing and in step."""
    settings, records = workspace.settings(), {}

    def visit(stage: Declaration) -> Record:
        if stage.name not in records:
            record = records[stage.name] = read_record(workspace, stage.name)
            if record.objection:
                raise RefusedInputError(stage.name, record.objection)
            for source in stage.inputs:
                if visit(source).version != record.inputs.get(source.name):
                    reason = f"{source.name} has changed since it was built"
                    raise RefusedInputError(stage.name, reason)
            for name, value in stage.settings_used(workspace, settings).items():
                if _as_set(then := record.settings.get(name, ADDED.get(name, value))) != _as_set(
                    value
                ):
                    reason = f"it was built with {name} = {then}, which is now {value}"
                    raise RefusedInputError(stage.name, reason)
        return records[stage.name]

    for stage in stages:
        visit(stage)
    return records


def _as_set(value: object) -> object:
    """A setting that a later release added to a section changes nothing while it is unset."""
    return {k: v for k, v in value.items() if v is not None} if isinstance(value, dict) else value


def require(workspace: Workspace, stages: tuple[Declaration, ...]) -> dict[str, str]:
    """Return the versions of `stages`, once they are current and their files are intact."""
    records = current_records(workspace, stages)
    for stage in stages:
        if name := damaged_file(workspace, records[stage.name]):
            raise RefusedInputError(stage.name, f"{name} has changed or gone since its gate")
    return {stage.name: records[stage.name].version for stage in stages}


def damaged_file(workspace: Workspace, record: Record) -> str | None:
    files = record.files.items()
    return next((name for name, sound in files if not is_intact(workspace / name, sound)), None)


def basis(workspace: Workspace, stage: Declaration, settings: Settings) -> Record:
    """Return all that `stage` would be built from now, as a record without files."""
    return Record(
        inputs=require(workspace, stage.inputs),
        settings=stage.settings_used(workspace, settings),
        outside=digest(release(), stage.suites, stage.outside(settings)),
    )
