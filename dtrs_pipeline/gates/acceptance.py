"""Faults that someone has looked at and let through, so that they do not stop every later run."""

from dataclasses import replace

import polars as pl

from dtrs_pipeline.gates.contracts import load_contract
from dtrs_pipeline.gates.validation import Breach
from dtrs_pipeline.workspace.files import digest, write_atomically
from dtrs_pipeline.workspace.folder import Workspace

ACCEPTED = "records/accepted.txt"


def with_acceptances(workspace: Workspace, breach: Breach) -> list[Breach]:
    """Remember the rows that this run accepts, and only warn of those that an earlier one did."""
    if breach.gate is None:
        return [breach]
    path = workspace / ACCEPTED
    known = set(path.read_text(errors="replace").split()) if path.is_file() else set()
    rows = breach.rows.drop(load_contract(breach.contract).audits, strict=False).iter_rows()
    marks = [digest(breach.rule, row) for row in rows]
    if not breach.blocking:
        standing = getattr(replace(workspace, overrides={}).settings().gates, breach.gate)
        if standing.action == "block":
            write_atomically(path, "\n".join(sorted(known.union(marks))))
        return [breach]
    accepted = pl.Series([mark in known for mark in marks])
    parts = (
        replace(breach, rows=breach.rows.filter(~accepted)),
        replace(
            breach, rows=breach.rows.filter(accepted), blocking=False, fix="This was accepted."
        ),
    )
    return [replace(part, count=len(part.rows)) for part in parts if len(part.rows)]
