"""Checking the free disk before long work, so that a run does not fill it hours later."""

import shutil

from dtrs_pipeline.workspace.folder import Workspace


def lack_of_space(workspace: Workspace, needed: float, purpose: str) -> str | None:
    """Say what is wrong, if fewer bytes are free than are `needed`."""
    free = shutil.disk_usage(workspace.root).free
    if free >= needed:
        return None
    return (
        f"{purpose} may need {needed / 1e9:,.1f} GB of disk, and {workspace.root} has "
        f"{free / 1e9:,.1f} GB free. Make room, as by deleting sets under history/, or move the "
        "workspace."
    )
