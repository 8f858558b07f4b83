"""Taking what a planner has typed into the store of adjustments.

The user's file is taken whole. Of the published workbook, only the edits are taken: how its sheet
differs from what it held before. So a workbook that was open during a run can still be saved.
"""

import zipfile
from pathlib import Path

from dtrs_model import InputError
from dtrs_model.panel.calendar import Period
from dtrs_pipeline.readers.lists.adjustments import read_adjustment_lines, workbook_id
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.migrations import adjustments_of_0_3, is_of_0_3, meanings_of_0_3
from dtrs_pipeline.workspace.adjustments import (
    Revision,
    TypedLine,
    TypedLines,
    add_revision,
    difference,
    read_revision,
)
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.sets import OUTPUTS, WORKBOOK_FILE, PublishedSet


def take_up(workspace: Workspace, clear: bool = False) -> list[str]:
    """Store what is new, and return notices. With `clear`, the lines so far are dropped first."""
    notices: list[str] = []
    add_revision(workspace, _as_typed_now(workspace, notices, clear))
    return notices


def lines_typed_now(workspace: Workspace) -> TypedLines:
    """Return the lines that `take_up` would store."""
    return _as_typed_now(workspace, []).lines


def refuse_unread_lines(workspace: Workspace) -> None:
    """Raise if a workbook is about to be replaced while it has lines that are not in the store."""
    if lines_typed_now(workspace) != read_revision(workspace).lines:
        raise InputError("The adjustments were edited during the run. Run again to apply them.")


def edited_workbook(workspace: Workspace) -> Path | None:
    """Return the published workbook, if someone has saved it since."""
    path = workspace / OUTPUTS / WORKBOOK_FILE
    published = PublishedSet.at(workspace / OUTPUTS)
    return path if path.is_file() and not (published and published.has(WORKBOOK_FILE)) else None


def _as_typed_now(workspace: Workspace, notices: list[str], clear: bool = False) -> Revision:
    """Return the stored adjustments with all that has been typed since. Add to the `notices`."""
    settings = workspace.settings()
    stored = read_revision(workspace)
    book = workspace / OUTPUTS / WORKBOOK_FILE
    published = PublishedSet.at(workspace / OUTPUTS)
    must_read_sheet = edited_workbook(workspace) is not None
    if published and not stored.number and is_of_0_3(published):
        stored = adjustments_of_0_3(published)
    elif published and not stored.number:
        # The store was deleted, if this workbook shows a revision of it.
        must_read_sheet |= not published.workbook_id.startswith("0-")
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
    """Put the lines of the user's file at `path` in place of the stored ones from a file."""
    if path is None:
        return Revision(from_sheet=stored.from_sheet, sheets=stored.sheets)
    if not path.is_file():
        raise InputError(
            f"The adjustments are kept in {path}, which is not there. Restore it, or go without "
            'them with --adjustments "".'
        )
    # A workbook that was saved under another name stands for the lines that it began with.
    book_id = workbook_id(path)
    copied = _first_lines(workspace, book_id) if book_id else ()
    settings = workspace.settings()
    numbers, lines = _read(path, settings, settings.forecast.period, stored.lines, copied, notices)
    superseded = (*lines, *copied) if path != stored.file else difference(lines, stored.from_file)
    return Revision(
        file=path,
        file_numbers=numbers,
        from_file=lines,
        from_sheet=difference(stored.from_sheet, superseded),
        sheets=stored.sheets,
    )


def _with_edits(
    workspace: Workspace, stored: Revision, published: PublishedSet | None, notices: list[str]
) -> Revision:
    """Apply the changes that the workbook's sheet has had since it was last read."""
    book = workspace / OUTPUTS / WORKBOOK_FILE
    settings = workspace.settings()
    # Some programs drop a workbook's properties as they save it.
    book_id = workbook_id(book) or (published.workbook_id if published else "0")
    before = stored.sheets.get(book_id, _first_lines(workspace, book_id))
    period = published.manifest.period if published else settings.forecast.period
    _, now = _read(book, settings, period, (*stored.lines, *before), before, notices)
    if now == before:
        return stored
    translated: dict[TypedLine, TypedLine] = {}
    if published and is_of_0_3(published) and not workbook_id(book):
        translated = meanings_of_0_3(published)
    edits = (tuple(translated.get(line, line) for line in lines) for lines in (before, now))
    from_sheet = _merged(stored, *edits)
    notices.append(f"The edits to the Adjustments sheet of {book} are applied from now on.")
    sheets = stored.sheets | {book_id: now}
    return stored.model_copy(update={"from_sheet": from_sheet, "sheets": sheets})


def _merged(stored: Revision, before: TypedLines, now: TypedLines) -> TypedLines:
    """Return the sheet's own lines, after its edit from `before` to `now`."""
    deleted = difference(before, now)
    _refuse_edits_of_the_file(stored, difference(deleted, stored.from_sheet), now)
    # An old workbook may show lines that have been removed since, and lack some that were added.
    removed_since = difference(difference(before, deleted), stored.lines)
    kept = difference(now, (*removed_since, *stored.from_file))
    return (*kept, *difference(stored.from_sheet, (*deleted, *kept)))


def _refuse_edits_of_the_file(stored: Revision, deleted: TypedLines, now: TypedLines) -> None:
    """Raise if a line of the user's file was deleted on the sheet, since it would come back."""
    undated = {line.without("first", "last", "per") for line in deleted}
    missing = difference(stored.from_file, now)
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
    earlier: TypedLines,
    written: TypedLines,
    notices: list[str],
) -> tuple[tuple[int, ...], TypedLines]:
    """Return a table's line numbers and lines.

    A `set` without `per` keeps that of its `earlier` self, so that a change of the period does not
    change its meaning. A new one is per `period`. `written` are the lines that dtrs put there.
    """
    values = {line.value for line in written if line.value}
    rows = read_adjustment_lines(path, settings, notices, values)
    per_of = {line.without("per", "note"): line.per for line in earlier}
    lines = []
    for row in rows.drop("line").iter_rows(named=True):
        line = TypedLine(**row)
        if line.action == "set" and line.per is None:
            line = line.model_copy(update={"per": per_of.get(line.without("note"), period)})
        lines.append(line)
    return tuple(rows["line"]), tuple(lines)


def _first_lines(workspace: Workspace, book_id: str) -> TypedLines:
    """Return the lines with which a workbook was published. Its id starts with their revision."""
    number = book_id.partition("-")[0]
    return read_revision(workspace, int(number)).lines if number.isdecimal() else ()
