"""Gate records: proof that a stage's files passed its gate, and of what they were built from.

Dagster's checks stop only the run that they are in. A click on a downstream asset, or a backfill,
would go straight past a failed one. So every consumer reads these records first.
"""

from pydantic import BaseModel, ValidationError

from dtrs_pipeline.workspace.files import digest, file_digest, write_atomically
from dtrs_pipeline.workspace.folder import Workspace


class RefusedInputError(Exception):
    """A stage's input has no passing record for its present content."""


class Record(BaseModel, frozen=True):
    """What a stage last published.

    Attributes:
        objection: Why the files must not be used; None when they may.
        files: The digest of each file, by its path in the workspace.
        sources: For files that can be rebuilt one by one, a digest of what each was built from.
        inputs: The `version` of each input stage at the time.
    """

    objection: str | None = None
    files: dict[str, str] = {}
    sources: dict[str, str] = {}
    inputs: dict[str, str] = {}

    @property
    def version(self) -> str:
        return digest(self.files)


def read_record(workspace: Workspace, stage: str) -> Record:
    try:
        return Record.model_validate_json((workspace / f"records/{stage}.json").read_bytes())
    except FileNotFoundError:
        return Record(objection="it has not been built")
    except ValidationError:
        return Record(objection="its record is damaged")


def write_record(workspace: Workspace, stage: str, record: Record) -> None:
    write_atomically(workspace / f"records/{stage}.json", record.model_dump_json(indent=1))


def require(workspace: Workspace, stages: tuple[str, ...]) -> dict[str, str]:
    """Return the versions of `stages`, once they and all before them are passing and current."""
    records: dict[str, Record] = {}

    def refuse(stage: str, reason: str) -> None:
        raise RefusedInputError(
            f"{stage} cannot be used: {reason}. Materialize it and what follows, or use `dtrs run`."
        )

    def visit(stage: str) -> Record:
        if stage not in records:
            record = records[stage] = read_record(workspace, stage)
            if record.objection:
                refuse(stage, record.objection)
            for source, version in record.inputs.items():
                if visit(source).version != version:
                    refuse(stage, f"{source} has changed since it was built")
        return records[stage]

    for stage in stages:
        for name, expected in visit(stage).files.items():
            if not is_intact(workspace, name, expected):
                refuse(stage, f"{name} has changed or gone since it passed its gate")
    return {stage: records[stage].version for stage in stages}


def is_intact(workspace: Workspace, name: str, expected: str) -> bool:
    return (workspace / name).is_file() and file_digest(workspace / name) == expected
