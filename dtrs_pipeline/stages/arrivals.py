"""What has arrived since the last run, told without reading more than the new files' dates.

Stamps decide only whether a run starts, and over which months. Fingerprints decide what it builds.
"""

import json
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import polars as pl

from dtrs_pipeline.readers.archives import on_disk
from dtrs_pipeline.readers.discovery import find_sources, side_files, source_name, unfinished_copies
from dtrs_pipeline.readers.panel import dates_by_source
from dtrs_pipeline.readers.survey import survey
from dtrs_pipeline.runner.task import read_published
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.extracts import RAW_EXTRACTS
from dtrs_pipeline.stages.panel import MONTHLY_PANEL, panel_file, panel_months
from dtrs_pipeline.workspace.files import is_intact, seconds_untouched, stamp, write_atomically
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.records import read_record
from dtrs_pipeline.workspace.sets import OUTPUTS

# The stamps with which the last run to reach its end began, and those of a run that has not.
SEEN, BEGUN = "records/seen.json", "records/begun.json"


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
        # Each run writes the published workbook anew, so a change of that is no arrival.
        if (own := settings.input.adjustments) and own.parent != (workspace / OUTPUTS).resolve():
            files.append(own)
        present = filter(Path.is_file, dict.fromkeys([*files, *side_files(settings)]))
        return cls(then, {str(path): stamp(path) for path in present})

    @property
    def changed(self) -> list[str]:
        """The files that are new, changed or gone."""
        return [name for name in self.now | self.then if self.now.get(name) != self.then.get(name)]

    def begin(self, workspace: Workspace) -> None:
        """Note that a run is on these files. They count as seen only once it has ended."""
        write_atomically(workspace / BEGUN, json.dumps(self.now, indent=1))
        (workspace / SEEN).unlink(missing_ok=True)

    def still_arriving(self, settings: Settings) -> Path | None:
        """Return a file that has been written too recently to be trusted as whole."""
        paths = [*map(Path, self.now), *unfinished_copies(settings)]
        # A folder that a file has just left may be about to get its replacement.
        paths += [Path(name).parent for name in self.then if name not in self.now]
        quiet = settings.automation.quiet_seconds
        return next((p for p in paths if p.exists() and seconds_untouched(p) < quiet), None)


def _sales_files(settings: Settings) -> list[Path]:
    if (database := settings.input.database) is None:
        return [on_disk(path) for source in find_sources(settings) for path in source.files()]
    if isinstance(database, str):
        return []
    # SQLite may hold its latest rows in a log, which a mere reader leaves empty.
    log = database.with_name(f"{database.name}-wal")
    return [database, *[log] * (log.is_file() and log.stat().st_size > 0)]


def began(workspace: Workspace) -> float | None:
    """Return when the last run began, if it reached its end."""
    return (workspace / SEEN).stat().st_mtime if (workspace / SEEN).exists() else None


def end_run(workspace: Workspace) -> None:
    """Note that a run has published or has met a fault. One that is cut off never gets here."""
    if (workspace / BEGUN).exists():
        (workspace / BEGUN).replace(workspace / SEEN)


@dataclass(frozen=True)
class Months:
    """`every` month of the panel, and those `due`: missing, or with a source that has changed."""

    every: list[date]
    due: list[date]


def months_known(workspace: Workspace) -> Months:
    """Go by the records alone, which takes no time. The run itself finds any further months."""
    months = list(panel_months(workspace))
    failed = read_record(workspace, MONTHLY_PANEL.name).objection
    due = [month for month in months if failed or not (workspace / panel_file(month)).is_file()]
    return Months(months, due or months[-1:])


def months_due(workspace: Workspace, settings: Settings) -> Months:
    """Survey the inputs. With no month due, the last one is, since a run needs a range."""
    if settings.input.database:
        return months_known(workspace)
    changed, dates = set(Arrivals.of(workspace, settings).changed), _dates_read(workspace, settings)
    sources = find_sources(settings)
    steady = [s for s in sources if changed.isdisjoint(str(on_disk(p)) for p in s.files())]
    known = {n: dates.pop(n) for n in (source_name(s.path, settings) for s in steady) if n in dates}
    coverage = survey(settings, sources, known)
    months, calendar = list(coverage.months), coverage.calendar
    periods = coverage.periods_of(set(coverage.days) - set(known))
    periods += [calendar.date_of(day) for days in dates.values() for day in days]
    touched, panel = (
        {day.replace(day=1) for day in periods},
        read_record(workspace, MONTHLY_PANEL.name),
    )
    # After a failure, Dagster shows that run's whole range as failed until it is built again.
    sound = (
        known
        and not panel.objection
        and panel.settings.get("forecast.period", "month") == calendar.period
    )
    built = panel_months(workspace) if sound else {}
    due = [
        month
        for month in months
        if month in touched or month not in built or not (workspace / panel_file(month)).is_file()
    ]
    return Months(months, due or months[-1:])


def _dates_read(workspace: Workspace, settings: Settings) -> dict[str, pl.Series]:
    """Return each source's dates as the last run found them, if it read them as we would."""
    record = read_record(workspace, RAW_EXTRACTS.name)
    alike = settings.values(["columns", "reading"]).items() <= record.settings.items()
    intact = is_intact(workspace / RAW_EXTRACTS.path, record.files.get(RAW_EXTRACTS.path))
    if record.objection or not (alike and intact):
        return {}
    return dates_by_source(read_published(workspace, RAW_EXTRACTS))
