"""Taking what a planner has typed into the store of adjustments.

The user's file is taken whole. Of the published workbook, only the edits are taken: how its sheet
differs from what it held before. So a workbook that was open during a run can still be saved.
"""

import zipfile
from pathlib import Path

import polars as pl

import dtrs_model
from dtrs_model import InputError
from dtrs_model.panel.calendar import Calendar, Period
from dtrs_pipeline.readers.lists.adjustments import read_adjustment_lines, workbook_id
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.workspace.adjustments import (
    Revision,
    TypedLine,
    add_revision,
    less,
    read_revision,
)
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.sets import ADJUSTMENTS, MODEL, OUTPUTS, WORKBOOK, PublishedSet

Lines = tuple[TypedLine, ...]


def take_up(workspace: Workspace, clear: bool = False) -> list[str]:
    """Store what is new, and return notices. With `clear`, the lines so far are dropped first."""
    notices: list[str] = []
    add_revision(workspace, _latest(workspace, notices, clear))
    return notices


def refuse_unread_lines(workspace: Workspace) -> None:
    """Raise if a workbook is about to be replaced while it has lines that are not in the store."""
    if _latest(workspace, []).lines != read_revision(workspace).lines:
        raise InputError("The adjustments were edited during the run. Run again to apply them.")


def edited_workbook(workspace: Workspace) -> Path | None:
    """Return the published workbook, if someone has saved it since."""
    path, published = workspace / OUTPUTS / WORKBOOK, PublishedSet.at(workspace / OUTPUTS)
    return path if path.is_file() and not (published and published.has(WORKBOOK)) else None


def _latest(workspace: Workspace, notices: list[str], clear: bool = False) -> Revision:
    settings, stored = workspace.settings(), read_revision(workspace)
    book, published = workspace / OUTPUTS / WORKBOOK, PublishedSet.at(workspace / OUTPUTS)
    must_read_sheet = edited_workbook(workspace) is not None
    if published and not stored.number and published.manifest.workbook is None:
        stored = _from_earlier_release(published)
    elif published and not stored.number:
        # The store was deleted, if this workbook shows a revision of it.
        must_read_sheet |= not _id_of(published).startswith("0-")
    if clear:
        stored = Revision(sheets=stored.sheets)

    path = settings.input.adjustments
    if path == book.resolve():
        # The sheet shows the file's lines too, and from now on it is their only home.
        stored = Revision(from_sheet=stored.lines, sheets=stored.sheets)
    else:
        stored = _with_file(workspace, stored, path, notices)
    # A workbook that is no archive is damaged. It is kept with its set, and made again.
    if must_read_sheet and zipfile.is_zipfile(book):
        stored = _with_edits(workspace, stored, published, notices)
    return stored


def _with_file(
    workspace: Workspace, stored: Revision, path: Path | None, notices: list[str]
) -> Revision:
    if path is None:
        return Revision(from_sheet=stored.from_sheet, sheets=stored.sheets)
    if not path.is_file():
        raise InputError(
            f"The adjustments are kept in {path}, which is not there. Restore it, or go without "
            'them with --adjustments "".'
        )
    # A workbook that was saved under another name stands for the lines that it began with.
    copied = _first_lines(workspace, book_id) if (book_id := workbook_id(path)) else ()
    settings = workspace.settings()
    numbers, lines = _read(path, settings, settings.forecast.period, stored.lines, copied, notices)
    superseded = (*lines, *copied) if path != stored.file else less(lines, stored.from_file)
    return Revision(
        file=path,
        file_numbers=numbers,
        from_file=lines,
        from_sheet=less(stored.from_sheet, superseded),
        sheets=stored.sheets,
    )


def _with_edits(
    workspace: Workspace, stored: Revision, published: PublishedSet | None, notices: list[str]
) -> Revision:
    book, settings = workspace / OUTPUTS / WORKBOOK, workspace.settings()
    # Some programs drop a workbook's properties as they save it.
    book_id = workbook_id(book) or (_id_of(published) if published else "0")
    before = stored.sheets.get(book_id, _first_lines(workspace, book_id))
    period = published.manifest.period if published else settings.forecast.period
    _, now = _read(book, settings, period, (*stored.lines, *before), before, notices)
    if now == before:
        return stored
    if published and published.manifest.workbook is None and not workbook_id(book):
        shown, meant = _shown_and_meant(published)
        translated = dict(zip(shown, meant, strict=True))
    else:
        translated = {}
    edits = (tuple(translated.get(line, line) for line in lines) for lines in (before, now))
    from_sheet = _merged(stored, *edits)
    notices.append(f"The edits to the Adjustments sheet of {book} are applied from now on.")
    sheets = stored.sheets | {book_id: now}
    return stored.model_copy(update={"from_sheet": from_sheet, "sheets": sheets})


def _merged(stored: Revision, before: Lines, now: Lines) -> Lines:
    """Return the sheet's own lines, after its edit from `before` to `now`."""
    deleted = less(before, now)
    _refuse_edits_of_the_file(stored, less(deleted, stored.from_sheet), now)
    # An old workbook may show lines that have been removed since, and lack some that were added.
    removed_since = less(less(before, deleted), stored.lines)
    kept = less(now, (*removed_since, *stored.from_file))
    return (*kept, *less(stored.from_sheet, (*deleted, *kept)))


def _refuse_edits_of_the_file(stored: Revision, deleted: Lines, now: Lines) -> None:
    """The file would bring such a line back."""
    undated = {line.without("first", "last", "per") for line in deleted}
    missing = less(stored.from_file, now)
    if count := sum(line.without("first", "last", "per") in undated for line in missing):
        raise InputError(
            f"{count:,} line(s) of {stored.file} have been changed or deleted on the workbook's "
            "Adjustments sheet. Make that change in the file too, or undo it. To keep all lines on "
            "the sheet from now on, give the workbook as --adjustments."
        )


def _read(
    path: Path,
    settings: Settings,
    period: Period,
    earlier: Lines,
    written: Lines,
    notices: list[str],
) -> tuple[tuple[int, ...], Lines]:
    """Return a table's line numbers and lines.

    A `set` without `per` keeps that of its `earlier` self, so that a change of the period does not
    change its meaning. A new one is per `period`. `written` are the lines that dtrs put there.
    """
    values = {line.value for line in written if line.value}
    rows = read_adjustment_lines(path, settings, notices, values)
    per_of = {line.without("per", "note"): line.per for line in earlier}
    lines = []
    for line in (TypedLine(**row) for row in rows.drop("line").iter_rows(named=True)):
        if line.action == "set" and line.per is None:
            line = line.model_copy(update={"per": per_of.get(line.without("note"), period)})
        lines.append(line)
    return tuple(rows["line"]), tuple(lines)


def _id_of(published: PublishedSet) -> str:
    return published.manifest.workbook or f"0-{published.manifest.number}"


def _first_lines(workspace: Workspace, book_id: str) -> Lines:
    """Return the lines with which a workbook was published. Its id starts with their revision."""
    number = book_id.partition("-")[0]
    return read_revision(workspace, int(number)).lines if number.isdecimal() else ()


def _from_earlier_release(published: PublishedSet) -> Revision:
    """Start the store from the lines of a set that was published before there was one."""
    shown, meant = _shown_and_meant(published)
    if not shown:
        return Revision()
    source = published.manifest.settings["input"].get("adjustments")
    sheets = {_id_of(published): shown}
    if source is None or Path(source).parts[-2:] == (OUTPUTS, WORKBOOK):
        return Revision(from_sheet=meant, sheets=sheets)
    return Revision(file=Path(source), from_file=meant, sheets=sheets)


def _shown_and_meant(published: PublishedSet) -> tuple[Lines, Lines]:
    """Return such a set's lines as its sheet shows them, and with the days that they stood for.

    Each date was rounded to that of its period, and meant all of that.
    """
    if not published.has(ADJUSTMENTS):
        return (), ()
    rows = pl.read_parquet(published.folder / ADJUSTMENTS, glob=False)
    if rows.is_empty():
        return (), ()
    rows = rows.with_columns(per=pl.when(action="set").then(pl.lit(published.manifest.period)))
    calendar = Calendar(published.manifest.period)
    if published.has(MODEL):
        # Named only here, since `dtrs inspect` should not wait for the import of Numba.
        calendar = dtrs_model.Forecaster.load(published.folder / MODEL).fitted.calendar
    meant = rows.with_columns(
        first=calendar.first_days(pl.col("first")), last=calendar.last_days(pl.col("last"))
    )
    return _typed(rows), _typed(meant)


def _typed(rows: pl.DataFrame) -> Lines:
    texts = rows.select(*TypedLine.model_fields).cast(pl.String)
    return tuple(TypedLine(**row) for row in texts.iter_rows(named=True))
