"""From the ledger to the panel, which is stored by month. Only changed months are built."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from pathlib import Path

import polars as pl

from dtrs_model.common.files import replacing
from dtrs_model.panel.calendar import MONTHS, Calendar
from dtrs_model.panel.layout import (
    COST,
    IN_STOCK,
    PRICES,
)
from dtrs_pipeline.gates.validation import Breach
from dtrs_pipeline.readers.lists.lookups import read_lookups
from dtrs_pipeline.readers.panel.batches import Batch
from dtrs_pipeline.readers.panel.continuity import changes
from dtrs_pipeline.readers.panel.extracts import Extracts
from dtrs_pipeline.readers.panel.offenders import with_repeated_lines
from dtrs_pipeline.readers.panel.repeats import summed_notices
from dtrs_pipeline.release import release
from dtrs_pipeline.runner.parts import TablePart, in_parts, key_counts
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary, read_summary
from dtrs_pipeline.runner.task import MOST_OFFENDERS, Task
from dtrs_pipeline.stages.data.extracts import (
    CALENDAR,
    RAW_EXTRACTS,
    extracts_of,
)
from dtrs_pipeline.workspace.files import digest, file_digest
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.parquet import write_parquet
from dtrs_pipeline.workspace.records import read_record

# The titles of two facts about each month.
SUMMED = "lines summed as transactions"
FILES = "source files"
# How many of a month's source files, and of the months that are still to be built, are named.
MOST_FILES = 20
MOST_MONTHS = 6


def build_panel(task: Task) -> Summary:
    """Build the months whose sources have changed, and keep the others."""
    extracts = extracts_of(task.workspace)
    last_summary = read_summary(task.workspace, task.stage.name)
    earlier = last_summary.by_month if last_summary else {}
    rules = digest(release(), task.stage.suites)
    sources = {month: digest(rules, lines) for month, lines in extracts.fingerprints().items()}
    by_month = {}
    stale = []
    for month in extracts.months:
        name = panel_file(month)
        key = MONTHS.key(month)
        if task.previous.sources.get(name) == sources[month] and key in earlier and task.has(name):
            task.keep(name)
            by_month[key] = earlier[key]
        else:
            stale.append(month)

    to_build = [month for month in stale if task.months is None or MONTHS.key(month) in task.months]
    by_month |= _build_months(task, extracts, to_build, earlier)
    present = [month for month in extracts.months if MONTHS.key(month) in by_month]
    task.record.sources.update({panel_file(month): sources[month] for month in present})

    # A corrected month changes how its neighbours look, so all are compared anew.
    volumes = changes(extracts).filter(MONTHS.dates().is_in(present))
    for breach in task.check(volumes, "panel_volumes"):
        _charge_to_months(task, breach, present)
    task.judge([breach for breaches in task.breaches_by_month.values() for breach in breaches])
    files = _source_files(extracts)
    for key, part in by_month.items():
        warnings = [breach.shortened() for breach in task.breaches_by_month.get(key, [])]
        by_month[key] = replace(part, warnings=warnings, facts=part.facts | {FILES: files[key]})

    # A backfill of some months publishes them, but no later stage may use the panel yet.
    if missing := [MONTHS.key(month) for month in stale if month not in to_build]:
        named = ", ".join(missing[:MOST_MONTHS])
        objection = f"{len(missing):,} month(s) are still to be built: {named}"
        task.record = task.record.model_copy(update={"objection": objection})
    for notice in summed_notices(sum(part.facts.get(SUMMED, 0) for part in by_month.values())):
        task.notice(notice)
    preview = by_month[max(by_month)].preview if by_month else pl.DataFrame()
    return Summary(sum(part.rows for part in by_month.values()), preview, by_month=by_month)


def _source_files(extracts: Extracts) -> dict[str, str]:
    """List by month the files that have its lines."""
    by_month = extracts.dated.group_by(MONTHS.dates(pl.col("period")))
    listings = {}
    for month, names in by_month.agg(pl.col("source").unique().sort()).iter_rows():
        listing = ", ".join(names[:MOST_FILES])
        if len(names) > MOST_FILES:
            listing += f" and {len(names) - MOST_FILES:,} more"
        listings[MONTHS.key(month)] = listing
    return listings


@dataclass(frozen=True)
class _BuiltBatch:
    """A batch's `totals` by period, and what its gate found in the months that have changed."""

    months: list[date]
    totals: pl.DataFrame
    changed: dict[str, Summary]
    breaches: list[Breach]


def _build_months(
    task: Task, extracts: Extracts, months: list[date], earlier: dict[str, Summary]
) -> dict[str, Summary]:
    """Draft and check `months`. All are checked, so that one run shows every bad month.

    Returns:
        Each month's summary. One that comes out as it was keeps its `earlier` one.
    """
    if not months:
        return {}
    passed = {
        month: task.previous.files[panel_file(month)]
        for month in months
        if MONTHS.key(month) in earlier and task.has(panel_file(month))
    }
    folder = task.draft(panel_file(months[0])).parent
    batches = in_parts(task, partial(_write_months, folder, passed), extracts.batches(months))

    by_month: dict[str, Summary] = {}
    for batch in batches:
        task.built_months += batch.changed
        task.breaches_by_month |= {key: [] for key in batch.changed}
        by_month |= batch.changed
    totals = pl.concat(batch.totals for batch in batches)
    for month, summed in totals.group_by(MONTHS.dates()).agg(pl.sum("summed")).sort("date").rows():
        key = MONTHS.key(month)
        by_month[key] = by_month.get(key) or earlier[key]
        by_month[key].facts[SUMMED] = summed

    for breach in _reconcile(task, extracts, months, totals):
        _charge_to_months(task, breach, months)
    for batch in batches:
        for breach in task.with_acceptances(batch.breaches):
            if "rows_with_this_key" in breach.rows.columns:
                breach = replace(breach, rows=with_repeated_lines(extracts, breach.rows))
            _charge_to_months(task, breach, batch.months)
    return by_month


def _write_months(
    folder: Path, passed: dict[date, str], part: TablePart, batch: Batch
) -> _BuiltBatch:
    """Write a file for each month of `batch`, and check those whose bytes have not `passed`."""
    rows, repeats, lines = batch.rows()
    to_check = []
    for month, month_rows in _by_month(rows):
        path = folder / Path(panel_file(month)).name
        with replacing(path) as draft:
            write_parquet(month_rows, draft)
        # A source of many months changes as a whole, but most of them come out the same.
        if len(repeats) or month not in passed or passed[month] != file_digest(path):
            to_check.append(path)
    units = rows.group_by("date").agg(
        panel_units=pl.sum("units"), scale=pl.col("units").abs().sum()
    )
    totals = lines.rename({"lines": "panel_lines"}).join(units, on="date")
    if not to_check:
        return _BuiltBatch(batch.months, totals, changed={}, breaches=[])
    # The gate reads the very files that will be published.
    rows = pl.read_parquet(to_check, glob=False)
    changed = {
        MONTHS.key(month): Summary.of(month_rows, units=month_rows["units"].sum())
        for month, month_rows in _by_month(rows)
    }
    breaches = _check_rows(part, rows, repeats, batch.calendar)
    return _BuiltBatch(batch.months, totals, changed, breaches)


def _by_month(rows: pl.DataFrame) -> Iterator[tuple[date, pl.DataFrame]]:
    """Cut rows that are sorted by date, without copying them."""
    dates = rows["date"].rle().struct.unnest()
    counts = dates.group_by(MONTHS.dates(pl.col("value")), maintain_order=True).agg(pl.sum("len"))
    first = 0
    for month, count in counts.iter_rows():
        yield month, rows.slice(first, count)
        first += count


def _check_rows(
    part: TablePart, rows: pl.DataFrame, repeats: pl.DataFrame, calendar: Calendar
) -> list[Breach]:
    """Check the panel's `rows`. `repeats` has the keys that stood more than once in the sources."""
    keys = repeats.drop("copies").columns
    count = key_counts(rows, keys)
    if len(repeats):
        summed = rows.join(repeats.unique(keys), keys, "left", maintain_order="left")["copies"]
        count = pl.max_horizontal(count, summed)
    # A context mode may have the name of a price.
    ids = {name: f"{name}_id" for name in (*PRICES, COST, IN_STOCK) if name in keys}
    rows = rows.with_columns(rows_with_this_key=count).rename(ids)
    return part.checker.check(rows, dates_its_period=pl.col("date") == calendar.dates())


def _reconcile(
    task: Task, extracts: Extracts, months: list[date], panel: pl.DataFrame
) -> list[Breach]:
    """Check that each period of the `panel` has the lines and units of the sources."""
    sources = extracts.totals.filter(MONTHS.dates().is_in(months))
    sources = sources.select("date", source_lines="lines", source_units="units")
    totals = sources.join(panel, on="date", how="left", maintain_order="left").with_columns(
        relative_gap=(pl.col("panel_units") - pl.col("source_units")) / (1 + pl.col("scale")),
        lines_lost=pl.col("source_lines") - pl.col("panel_lines"),
    )
    return task.check(totals.drop("scale", "summed"), "panel_totals")


def _charge_to_months(task: Task, breach: Breach, months: list[date]) -> None:
    """Charge a breach to the months of its rows, or to all `months` if it is about the table."""
    parts = dict.fromkeys(months, breach)
    if breach.count and breach.count == len(breach.rows):
        parts = {
            month: replace(breach, count=len(rows), rows=rows)
            for (month,), rows in breach.rows.group_by(MONTHS.dates(), maintain_order=True)
        }
    for month, part in parts.items():
        task.breaches_by_month.setdefault(MONTHS.key(month), []).append(
            part.shortened(MOST_OFFENDERS)
        )


def panel_file(month: date) -> str:
    """Name the workspace file that holds the month of a date."""
    return f"{MONTHLY_PANEL.path}/{MONTHS.key(month)}.parquet"


def panel_months(workspace: Workspace) -> dict[date, str]:
    """Return the fingerprint of each month of the panel, in order."""
    files = sorted(read_record(workspace, MONTHLY_PANEL.name).files.items())
    return {date.fromisoformat(f"{Path(name).stem}-01"): content for name, content in files}


MONTHLY_PANEL = Stage(
    name="monthly_panel",
    inputs=(RAW_EXTRACTS,),
    contracts=("monthly_panel", "panel_totals", "panel_volumes"),
    path="panel",
    build=build_panel,
    settings=(
        "sales.grain",
        "sales.regular_promotion",
        "sales.label_changes",
        "sales.repeats",
        "context",
        *CALENDAR,
    ),
    outside=lambda settings: [pairs.rows() for pairs in read_lookups(settings)],
    by_month=True,
)


def whole_panel(workspace: Workspace, dates: Iterable[date] = ()) -> pl.LazyFrame:
    """Scan the panel, or only the months that hold some `dates`."""
    return pl.scan_parquet(panel_files(workspace, dates), glob=False)


def panel_files(workspace: Workspace, dates: Iterable[date]) -> list[Path]:
    """Return the files of the months that hold some `dates`, or all files if none does."""
    months = list(panel_months(workspace))
    wanted = {day.replace(day=1) for day in dates}
    chosen = [month for month in months if month in wanted] or months
    return [workspace / panel_file(month) for month in chosen]
