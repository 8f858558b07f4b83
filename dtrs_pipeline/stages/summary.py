"""What a stage reports about its table. It is kept, so that a reused stage says the same."""

from dataclasses import dataclass, field
from typing import Any, Literal

import polars as pl
from pydantic import TypeAdapter, ValidationError

from dtrs_pipeline.gates.validation import Breach
from dtrs_pipeline.workspace.files import StoredTable, first_rows, write_atomically
from dtrs_pipeline.workspace.folder import Workspace

PREVIEW_ROWS = 15


@dataclass(frozen=True)
class Plot:
    """A line or bars for each column of `table` but the first, which is the x axis."""

    title: str
    table: StoredTable
    kind: Literal["lines", "bars"] = "lines"


@dataclass(frozen=True)
class Summary:
    """A stage's `facts` in general, and `by_month` for each partition.

    Attributes:
        contract: The table's contract, where it is not the stage's usual one.
        notices, warnings, rows_checked: Filled in by the task.
    """

    rows: int
    preview: StoredTable
    facts: dict[str, Any] = field(default_factory=dict)
    by_month: dict[str, "Summary"] = field(default_factory=dict)
    contract: str | None = None
    plots: list[Plot] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    warnings: list[Breach] = field(default_factory=list)
    rows_checked: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, table: pl.DataFrame, *plots: Plot, **facts: Any) -> "Summary":
        return cls(len(table), first_rows(table, PREVIEW_ROWS), facts, plots=list(plots))


_JSON = TypeAdapter(Summary)


def read_summary(workspace: Workspace, stage: str) -> Summary | None:
    try:
        return _JSON.validate_json((workspace / f"records/summaries/{stage}.json").read_bytes())
    except (FileNotFoundError, ValidationError):
        return None


def write_summary(workspace: Workspace, stage: str, summary: Summary) -> None:
    text = _JSON.dump_json(summary).decode()
    write_atomically(workspace / f"records/summaries/{stage}.json", text)
