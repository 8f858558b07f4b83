"""The quarantine: for each stage, the rows that its last build found fault with, and why."""

from pathlib import Path

import polars as pl

from dtrs_model.common.files import replacing
from dtrs_pipeline.gates.validation import Breach
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.ownership import refuse_users_files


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
    if path.exists() and not _is_quarantine(path):
        refuse_users_files([path])
    parts = [part for part in parts if len(part)]
    if parts:
        rows = pl.concat(parts, how="diagonal_relaxed")
        with replacing(path) as draft:
            rows.select("reason", "outcome", pl.exclude("reason", "outcome")).write_parquet(draft)
    else:
        path.unlink(missing_ok=True)


def _is_quarantine(path: Path) -> bool:
    """No record names a quarantine, so it is told from a user's file by its first columns."""
    try:
        names = pl.scan_parquet(path, glob=False).collect_schema().names()
    except pl.exceptions.PolarsError:
        return False
    return names[:2] == ["reason", "outcome"]
