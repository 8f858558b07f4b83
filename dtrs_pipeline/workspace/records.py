"""Gate records: proof that a stage's files passed its gate, and of what they were built from.

Dagster's checks stop only the run that they are in. A click on a downstream asset, or a backfill,
would go straight past a failed one. So every consumer reads these records first.
"""

from typing import Any

from pydantic import BaseModel, ValidationError

from dtrs_pipeline.workspace.files import digest, write_atomically
from dtrs_pipeline.workspace.folder import Workspace


class StageRecord(BaseModel, frozen=True):
    """What a stage last published.

    Attributes:
        objection: Why the files must not be used; None when they may.
        files: The digest of each file, by its path in the workspace.
        inputs: The `version` of each input stage at the time.
        settings: The settings that the stage used. Records of format 1 have none.
        outside: A digest of all else that it used: users' files, and the code of dtrs.
        sources: What the stage needs to know in order to keep some of its files next time.
    """

    objection: str | None = None
    files: dict[str, str] = {}
    inputs: dict[str, str] = {}
    settings: dict[str, Any] = {}
    outside: str | None = None
    sources: dict[str, str] = {}

    @property
    def version(self) -> str:
        """A digest of its files, by which later stages see that they have changed."""
        return digest(self.files)


def read_record(workspace: Workspace, stage: str) -> StageRecord:
    """Return a stage's record. One that is missing or damaged says so in its `objection`."""
    try:
        return StageRecord.model_validate_json((workspace / f"records/{stage}.json").read_bytes())
    except FileNotFoundError:
        return StageRecord(objection="it has not been built")
    except ValidationError:
        return StageRecord(objection="its record is damaged")


def write_record(workspace: Workspace, stage: str, record: StageRecord) -> None:
    write_atomically(workspace / f"records/{stage}.json", record.model_dump_json(indent=1))
