"""The two steps of migration that need the readers or the model.

`workspace.migrations` lists every step, and has the others.
"""

import json
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import polars as pl

import dtrs_model
from dtrs_model import InputError
from dtrs_model.panel.calendar import Calendar
from dtrs_pipeline.readers.cells.names import is_named
from dtrs_pipeline.readers.roles.wanted import EVERY_COLUMN
from dtrs_pipeline.readers.sources.discovery import find_sources
from dtrs_pipeline.runner.summary import read_summary
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.extracts import RAW_EXTRACTS, READER
from dtrs_pipeline.workspace.adjustments import (
    Revision,
    TypedLine,
    TypedLines,
)
from dtrs_pipeline.workspace.files import write_atomically
from dtrs_pipeline.workspace.folder import SETTINGS, Workspace
from dtrs_pipeline.workspace.records import read_record
from dtrs_pipeline.workspace.sets import (
    ADJUSTMENTS_FILE,
    MODEL_FILE,
    OUTPUTS,
    WORKBOOK_FILE,
    PublishedSet,
)

# The columns that `with_held_mapping` found a workspace of dtrs 0.2 to be built with.
HELD_COLUMNS = "records/columns.json"


def with_held_mapping(
    workspace: Workspace, settings: Settings, notice: Callable[[str], None]
) -> Settings:
    """From dtrs 0.2 to 0.3: keep a workspace to the columns that it was built with.

    Later readers recognise more columns, and using one would change the forecasts unasked. So the
    first call saves the old columns, and gives a `notice` of each that is left out. They hold
    under a --config file too, until it or the workspace's own settings name others.
    """
    if settings.input.database or not (workspace / SETTINGS).is_file():
        return settings
    path = workspace / HELD_COLUMNS
    record = read_record(workspace, RAW_EXTRACTS.name)
    was_read_by_0_2 = bool(record.files) and READER not in record.sources
    if was_read_by_0_2 and not path.exists():
        order = _save_held_columns(replace(workspace, overrides={}), settings, notice)
        settings = settings.updated(reading={"date_order": settings.reading.date_order or order})
    if not path.exists():
        return settings
    saved = Settings.read(workspace / SETTINGS).columns
    still_held = json.loads(path.read_bytes()).items() & saved.items()
    return settings.updated(columns=dict(sorted(still_held)) | settings.columns)


def _save_held_columns(
    workspace: Workspace, settings: Settings, notice: Callable[[str], None]
) -> str | None:
    """Save the columns, and the order of day and month if that was a guess. Return the order."""
    saved = workspace.settings()
    held = {role: name for role, name in saved.columns.items() if is_named(role, name)}
    given = settings.updated(columns=held | settings.columns)
    try:
        recognised = find_sources(given)[0].mapping()
    except InputError:
        # A wide table was read whatever its figures looked like.
        held.setdefault("units", EVERY_COLUMN)
        recognised = find_sources(given.updated(columns=held))[0].mapping()
    for role, name in recognised.items():
        if role not in given.columns and role not in ("product", "units"):
            held[role] = ""
            notice(
                f"Warning: {name!r} looks like the {role}, but this workspace was built without "
                f'it, and stays so. To use it, set {role} = "{name}" under [columns] in '
                f"{workspace / SETTINGS}."
            )
    order = saved.reading.date_order or _date_order_guessed_by_0_2(workspace)
    saved = saved.updated(columns=held, reading={"date_order": order})
    workspace.save_settings(saved, keep_comments=True)
    write_atomically(workspace / HELD_COLUMNS, json.dumps(held))
    return order


def _date_order_guessed_by_0_2(workspace: Workspace) -> str | None:
    """Its guess is kept nowhere but in a notice."""
    summary = read_summary(workspace, RAW_EXTRACTS.name)
    notices = " ".join(summary.notices) if summary else ""
    guess = re.search(r"Dates are read as (\w+-first)", notices)
    return guess[1] if guess else None


def is_of_0_3(published: PublishedSet) -> bool:
    """Whether a set is of dtrs 0.3 or earlier, which had no store of adjustments in `given/`."""
    return published.manifest.workbook is None


def adjustments_of_0_3(published: PublishedSet) -> Revision:
    """From dtrs 0.3 to format 1 of `given/`: start the store from a set's own adjustments."""
    shown, meant = _shown_and_meant(published)
    if not shown:
        return Revision()
    source = published.manifest.settings["input"].get("adjustments")
    sheets = {published.workbook_id: shown}
    if source is None or Path(source).parts[-2:] == (OUTPUTS, WORKBOOK_FILE):
        return Revision(from_sheet=meant, sheets=sheets)
    return Revision(file=Path(source), from_file=meant, sheets=sheets)


def meanings_of_0_3(published: PublishedSet) -> dict[TypedLine, TypedLine]:
    """From dtrs 0.3 to format 1 of `given/`: map each line on a set's sheet to what it meant."""
    shown, meant = _shown_and_meant(published)
    return dict(zip(shown, meant, strict=True))


def _shown_and_meant(published: PublishedSet) -> tuple[TypedLines, TypedLines]:
    """Return a set's lines as its sheet shows them, and with the days that they stood for.

    In dtrs 0.3 a date stood for the whole of its period. Now it stands for its own day.
    """
    if not published.has(ADJUSTMENTS_FILE):
        return (), ()
    shown = pl.read_parquet(published.folder / ADJUSTMENTS_FILE, glob=False)
    if shown.is_empty():
        return (), ()
    period = published.manifest.period
    shown = shown.with_columns(per=pl.when(action="set").then(pl.lit(period)))
    calendar = Calendar(period)
    if published.has(MODEL_FILE):
        # The model knows the day on which weeks start. It is named only here, since
        # `dtrs inspect` should not wait for the import of Numba.
        calendar = dtrs_model.Forecaster.load(published.folder / MODEL_FILE).fitted.calendar
    meant = shown.with_columns(
        first=calendar.first_days(pl.col("first")), last=calendar.last_days(pl.col("last"))
    )
    return _typed(shown), _typed(meant)


def _typed(rows: pl.DataFrame) -> TypedLines:
    texts = rows.select(*TypedLine.model_fields).cast(pl.String)
    return tuple(TypedLine(**row) for row in texts.iter_rows(named=True))
