"""Faults that someone has looked at and let through, so that they do not stop every later run."""

from dataclasses import replace

import polars as pl

from dtrs_pipeline.gates.contracts import load_contract
from dtrs_pipeline.gates.validation import Breach
from dtrs_pipeline.workspace.files import digest, write_atomically
from dtrs_pipeline.workspace.folder import Workspace

# A fingerprint of each accepted row with its rule, one to a line.
ACCEPTED = "records/accepted.txt"


def apply_acceptances(workspace: Workspace, breach: Breach) -> list[Breach]:
    """Remember the rows that this run accepts, and only warn of those that an earlier one did.

    Returns:
        The breach, or its two parts if only some of its rows were accepted before.
    """
    if breach.gate is None:
        return [breach]
    path = workspace / ACCEPTED
    accepted = set(path.read_text(errors="replace").split()) if path.is_file() else set()
    rows = breach.rows.drop(load_contract(breach.contract).audits, strict=False)
    fingerprints = [digest(breach.rule, row) for row in rows.iter_rows()]
    if not breach.blocking:
        # A gate that blocks in the saved settings, and only warns now, was accepted for this run.
        if getattr(workspace.saved_settings().gates, breach.gate).action == "block":
            write_atomically(path, "\n".join(sorted(accepted.union(fingerprints))))
        return [breach]
    was_accepted = pl.Series([fingerprint in accepted for fingerprint in fingerprints])
    new = replace(breach, rows=breach.rows.filter(~was_accepted))
    old = replace(
        breach, rows=breach.rows.filter(was_accepted), blocking=False, fix="This was accepted."
    )
    return [replace(part, count=len(part.rows)) for part in (new, old) if len(part.rows)]
