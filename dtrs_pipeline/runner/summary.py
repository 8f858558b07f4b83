"""What a stage reports about its table. It is kept, so that a reused stage says the same."""

from dataclasses import dataclass, field
from typing import Any

import polars as pl
from pydantic import TypeAdapter, ValidationError

from dtrs_pipeline.gates.validation import Breach
from dtrs_pipeline.runner.plots import Plot, picture
from dtrs_pipeline.workspace.files import StoredTable, first_rows, write_atomically
from dtrs_pipeline.workspace.folder import Workspace

PREVIEW_ROWS = 15


@dataclass(frozen=True)
class Summary:
    """What the terminal and Dagster show of a stage's table.

    Attributes:
        rows: How many rows it has.
        preview: The first of them.
        facts: Figures about it, by their titles.
        by_month: A summary of each partition, by its key.
        contract: The table's contract, where it is not the stage's usual one.
        pictures: Plots as Markdown, by their titles.
        notices: What the stage told the user. The runner fills in this and the next two.
        warnings: The rules that it broke without being stopped.
        rows_checked: How many rows were held to each contract.
    """

    rows: int
    preview: StoredTable
    facts: dict[str, Any] = field(default_factory=dict)
    by_month: dict[str, "Summary"] = field(default_factory=dict)
    contract: str | None = None
    pictures: dict[str, str] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    warnings: list[Breach] = field(default_factory=list)
    rows_checked: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, table: pl.DataFrame, *plots: Plot, **facts: Any) -> "Summary":
        """Summarise `table`, with any `plots` and `facts`."""
        pictures = {plot.title: picture(plot) for plot in plots}
        return cls(len(table), first_rows(table, PREVIEW_ROWS), facts, pictures=pictures)


_JSON = TypeAdapter(Summary)


def read_summary(workspace: Workspace, stage: str) -> Summary | None:
    """Return the summary of a stage's last build, unless it is missing or damaged."""
    try:
        return _JSON.validate_json((workspace / f"records/summaries/{stage}.json").read_bytes())
    except (FileNotFoundError, ValidationError):
        return None


def write_summary(workspace: Workspace, stage: str, summary: Summary) -> None:
    text = _JSON.dump_json(summary).decode()
    write_atomically(workspace / f"records/summaries/{stage}.json", text)
