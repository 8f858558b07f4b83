"""The quarantine: for each stage, the rows that its last build found fault with, and why."""

import polars as pl

from dtrs_model.files import replacing
from dtrs_pipeline.gates.validation import Breach
from dtrs_pipeline.workspace.folder import Workspace


def quarantine_file(stage: str) -> str:
    return f"quarantine/{stage}.parquet"


def write_quarantine(
    workspace: Workspace, stage: str, breaches: list[Breach], set_aside: pl.DataFrame | None
) -> None:
    """Write each row with its `reason`, and its `outcome`: blocked, warned, or set aside."""
    parts = [
        breach.rows.with_columns(
            reason=pl.lit(f'Breaks the rule "{breach.rule}"'),
            outcome=pl.lit("blocked" if breach.blocking else "warned"),
        )
        for breach in breaches
    ]
    if set_aside is not None:
        parts.append(set_aside.with_columns(outcome=pl.lit("set aside")))
    path = workspace / quarantine_file(stage)
    if parts := [part for part in parts if len(part)]:
        rows = pl.concat(parts, how="diagonal_relaxed")
        with replacing(path) as draft:
            rows.select("reason", "outcome", pl.exclude("reason", "outcome")).write_parquet(draft)
    else:
        path.unlink(missing_ok=True)
