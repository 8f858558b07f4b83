"""The column mapping that a run saves, so that later files are read as the first was."""

import json
import re
from collections.abc import Callable, Collection
from dataclasses import replace

from dtrs_model import InputError
from dtrs_model.panel.layout import STANDARD_MODES
from dtrs_pipeline.database.fetching import column_mapping
from dtrs_pipeline.readers.cells.names import is_named
from dtrs_pipeline.readers.cells.words import plain
from dtrs_pipeline.readers.roles.wanted import EVERY_COLUMN
from dtrs_pipeline.readers.sources.discovery import find_sources
from dtrs_pipeline.runner.summary import read_summary
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.extracts import RAW_EXTRACTS, READER
from dtrs_pipeline.workspace.files import write_atomically
from dtrs_pipeline.workspace.folder import SETTINGS, Workspace
from dtrs_pipeline.workspace.records import read_record

# The columns of a workspace that was built before roles were told from values.
HELD = "records/columns.json"


def with_mapping(settings: Settings, asked_for: Collection[str] = ()) -> Settings:
    """Add the columns that the reader finds.

    Args:
        asked_for: The roles whose columns were named just now. A saved name may give way to its
            like in a later file, but these must be there.
    """
    if settings.input.database:
        found = column_mapping(settings)
    else:
        found = find_sources(settings)[0].mapping()
    taken = {*map(plain, found.values())}
    for role in asked_for:
        name = settings.columns[role]
        if is_named(role, name) and plain(name) not in {*taken, plain(found.get(role, role))}:
            raise InputError(
                f"The sales have no column {name!r}"
                + (f", but {found[role]!r} suits the {role}." if role in found else ".")
                + " Correct the option, or leave it out."
            )
    guessed = found.keys() - settings.columns.keys()
    if guessed & {*STANDARD_MODES.values()} and settings.sales.label_changes is None:
        # Nobody asked for that label, so a member that has two must not stop the run.
        settings = settings.updated(sales={"label_changes": "latest"})
    return settings.updated(columns=found)


def with_held_mapping(
    workspace: Workspace, settings: Settings, notice: Callable[[str], None]
) -> Settings:
    """Keep a workspace of dtrs 0.2 to the columns that it was built with, and to no others.

    They hold under a --config file too, until it or the workspace's own settings name others.
    """
    record, path = read_record(workspace, RAW_EXTRACTS.name), workspace / HELD
    if settings.input.database or not (workspace / SETTINGS).is_file():
        return settings
    if record.files and READER not in record.sources and not path.exists():
        order = _hold(replace(workspace, overrides={}), settings, notice)
        settings = settings.updated(reading={"date_order": settings.reading.date_order or order})
    if not path.exists():
        return settings
    saved = Settings.read(workspace / SETTINGS).columns
    held = dict(json.loads(path.read_bytes()).items() & saved.items())
    return settings.updated(columns=dict(sorted(held.items())) | settings.columns)


def _hold(workspace: Workspace, settings: Settings, notice: Callable[[str], None]) -> str | None:
    """Save the columns, and the order of day and month if that was a guess. Return the order."""
    saved = workspace.settings()
    held = {role: name for role, name in saved.columns.items() if is_named(role, name)}
    given = settings.updated(columns=held | settings.columns)
    try:
        found = find_sources(given)[0].mapping()
    except InputError:
        # A wide table was read whatever its figures looked like.
        held["units"] = held.get("units", EVERY_COLUMN)
        found = find_sources(given.updated(columns=held))[0].mapping()
    for role, name in found.items():
        if role not in given.columns and role not in ("product", "units"):
            held[role] = ""
            notice(
                f"Warning: {name!r} looks like the {role}, but this workspace was built without "
                f'it, and stays so. To use it, set {role} = "{name}" under [columns] in '
                f"{workspace / SETTINGS}."
            )
    summary = read_summary(workspace, RAW_EXTRACTS.name)
    guess = re.search(
        r"Dates are read as (\w+-first)", " ".join(summary.notices if summary else ())
    )
    order = saved.reading.date_order or (guess[1] if guess else None)
    saved = saved.updated(columns=held, reading={"date_order": order})
    workspace.save_settings(saved, keep_comments=True)
    write_atomically(workspace / HELD, json.dumps(held))
    return order
