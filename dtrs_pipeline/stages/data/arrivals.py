"""What has arrived since the last run, told without reading more than the new files' dates.

Stamps decide only whether a run starts. Fingerprints decide what it builds.
"""

import json
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import polars as pl

from dtrs_pipeline.readers.files.archives import on_disk
from dtrs_pipeline.readers.panel.extracts import dates_by_source
from dtrs_pipeline.readers.panel.survey import survey
from dtrs_pipeline.readers.sources.discovery import (
    find_sources,
    side_files,
    source_name,
    unfinished_copies,
)
from dtrs_pipeline.runner.task import table_of
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.extracts import RAW_EXTRACTS
from dtrs_pipeline.stages.data.intake import edited_workbook
from dtrs_pipeline.stages.data.panel import panel_months
from dtrs_pipeline.workspace.files import is_intact, seconds_untouched, stamp, write_atomically
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.records import read_record
from dtrs_pipeline.workspace.sets import OUTPUTS, WORKBOOK_FILE

# The stamps with which a run began: the last to reach its end, and one that has not yet.
SEEN = "records/seen.json"
BEGUN = "records/begun.json"


@dataclass(frozen=True)
class Arrivals:
    """The stamp of each input file, when the last run began and now."""

    then: dict[str, str]
    now: dict[str, str]

    @classmethod
    def of(cls, workspace: Workspace, settings: Settings) -> "Arrivals":
        try:
            then = dict(json.loads((workspace / SEEN).read_bytes()))
        except (OSError, ValueError, TypeError):
            then = {}
        files = _sales_files(settings)
        # Each run writes the workbook anew, so that counts only while it has someone's edits.
        book = (workspace / OUTPUTS / WORKBOOK_FILE).resolve()
        if settings.input.adjustments and settings.input.adjustments != book:
            files.append(settings.input.adjustments)
        if edited_workbook(workspace):
            files.append(book)
        else:
            then.pop(str(book), None)
        present = filter(Path.is_file, dict.fromkeys([*files, *side_files(settings)]))
        return cls(then, {str(path): stamp(path) for path in present})

    @property
    def changed(self) -> list[str]:
        """The files that are new, changed or gone."""
        return [name for name in self.now | self.then if self.now.get(name) != self.then.get(name)]

    def begin(self, workspace: Workspace, publishes: bool = True) -> None:
        """Note that a run is on these files. They count as seen only once it has ended.

        A backfill is several runs, so one that never `publishes` may be ended by a later one.
        """
        write_atomically(workspace / BEGUN, json.dumps(self.now, indent=1))
        if publishes:
            (workspace / SEEN).unlink(missing_ok=True)

    def still_arriving(self, settings: Settings) -> Path | None:
        """Return a file that has been written too recently to be trusted as whole."""
        paths = [*map(Path, self.now), *unfinished_copies(settings)]
        # A folder that a file has just left may be about to get its replacement.
        paths += [Path(name).parent for name in self.then if name not in self.now]
        quiet = settings.automation.quiet_seconds
        return next((p for p in paths if p.exists() and seconds_untouched(p) < quiet), None)


def _sales_files(settings: Settings) -> list[Path]:
    """Return the files on disk that hold the sales. A database server has none."""
    database = settings.input.database
    if database is None:
        return [on_disk(path) for source in find_sources(settings) for path in source.files()]
    if isinstance(database, str):
        return []
    # SQLite may hold its latest rows in a log, which a mere reader leaves empty.
    log = database.with_name(f"{database.name}-wal")
    return [database, log] if log.is_file() and log.stat().st_size > 0 else [database]


def last_run_start(workspace: Workspace) -> float | None:
    """Return when the last run began, if it reached its end."""
    return (workspace / SEEN).stat().st_mtime if (workspace / SEEN).exists() else None


def end_run(workspace: Workspace) -> None:
    """Note that a run has published or has met a fault. One that is cut off never gets here."""
    if (workspace / BEGUN).exists():
        (workspace / BEGUN).replace(workspace / SEEN)


def surveyed_months(workspace: Workspace, settings: Settings) -> list[date]:
    """Return the months of the sales, and raise what can be told from their dates alone."""
    if settings.input.database:
        return list(panel_months(workspace))
    changed = set(Arrivals.of(workspace, settings).changed)
    dates_read = _dates_read(workspace, settings)
    sources = find_sources(settings)
    still_valid = {}
    for source in sources:
        name = source_name(source.path, settings)
        is_unchanged = changed.isdisjoint(str(on_disk(path)) for path in source.files())
        if is_unchanged and name in dates_read:
            still_valid[name] = dates_read[name]
    return list(survey(settings, sources, still_valid).months)


def _dates_read(workspace: Workspace, settings: Settings) -> dict[str, pl.Series]:
    """Return each source's dates as the last run found them, if it read them as we would."""
    record = read_record(workspace, RAW_EXTRACTS.name)
    alike = settings.values(["columns", "reading"]).items() <= record.settings.items()
    intact = is_intact(workspace / RAW_EXTRACTS.path, record.files.get(RAW_EXTRACTS.path))
    if record.objection or not (alike and intact):
        return {}
    return dates_by_source(table_of(workspace, RAW_EXTRACTS))
