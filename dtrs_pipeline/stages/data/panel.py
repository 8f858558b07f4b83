"""From the ledger to the panel, which is stored by month. Only changed months are built."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from pathlib import Path

import polars as pl

from dtrs_model.common.files import replacing
from dtrs_model.panel.calendar import MONTHS, Calendar
from dtrs_model.panel.layout import (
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
from dtrs_pipeline.runner.parts import Part, copies, in_parts
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary, read_summary
from dtrs_pipeline.runner.task import MOST_OFFENDERS, Task
from dtrs_pipeline.stages.data.extracts import (
    CALENDAR,
    RAW_EXTRACTS,
    published_extracts,
)
from dtrs_pipeline.workspace.files import digest, file_digest
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.parquet import write_parquet
from dtrs_pipeline.workspace.records import read_record

SUMMED, FILES = "lines summed as transactions", "source files"
MOST_FILES = 20


def build_panel(task: Task) -> Summary:
    extracts = published_extracts(task.workspace)
    earlier = read_summary(task.workspace, task.stage.name)
    known = earlier.by_month if earlier else {}
    rules = digest(release(), task.stage.suites)
    sources = {month: digest(rules, each) for month, each in extracts.fingerprints().items()}
    by_month, stale = {}, []
    for month in extracts.months:
        name, key = panel_file(month), MONTHS.key(month)
        if task.previous.sources.get(name) == sources[month] and key in known and task.has(name):
            task.keep(name)
            by_month[key] = known[key]
        else:
            stale.append(month)

    due = [month for month in stale if task.months is None or MONTHS.key(month) in task.months]
    by_month |= _build_months(task, extracts, due, known)
    present = [month for month in extracts.months if MONTHS.key(month) in by_month]
    task.record.sources.update({panel_file(month): sources[month] for month in present})

    # A corrected month changes how its neighbours look, so all are compared anew.
    volumes = changes(extracts).filter(MONTHS.dates().is_in(present))
    for breach in task.check(volumes, "panel_volumes"):
        _note(task, breach, present)
    task.judge([breach for each in task.breaches_by_month.values() for breach in each])
    files = _source_files(extracts)
    for key, part in by_month.items():
        warnings = [breach.shortened() for breach in task.breaches_by_month.get(key, [])]
        by_month[key] = replace(part, warnings=warnings, facts=part.facts | {FILES: files[key]})

    if missing := [MONTHS.key(month) for month in stale if month not in due]:
        objection = f"{len(missing):,} month(s) are still to be built: {', '.join(missing[:6])}"
        task.record = task.record.model_copy(update={"objection": objection})
    for notice in summed_notices(sum(part.facts.get(SUMMED, 0) for part in by_month.values())):
        task.notice(notice)
    preview = by_month[max(by_month)].preview if by_month else pl.DataFrame()
    return Summary(sum(part.rows for part in by_month.values()), preview, by_month=by_month)


def _source_files(extracts: Extracts) -> dict[str, str]:
    """List by month the files that have its lines."""
    by_month = extracts.dated.group_by(MONTHS.dates(pl.col("period")))
    return {
        MONTHS.key(month): ", ".join(names[:MOST_FILES])
        + f" and {len(names) - MOST_FILES:,} more" * (len(names) > MOST_FILES)
        for month, names in by_month.agg(pl.col("source").unique().sort()).iter_rows()
    }


@dataclass(frozen=True)
class _Built:
    """A batch's `totals` by period, and what its gate found in the months that have changed."""

    months: list[date]
    totals: pl.DataFrame
    changed: dict[str, Summary]
    breaches: list[Breach]


def _build_months(
    task: Task, extracts: Extracts, months: list[date], known: dict[str, Summary]
) -> dict[str, Summary]:
    """Draft and check `months`. All are checked, so that one run shows every bad month."""
    if not months:
        return {}
    intact = (m for m in months if MONTHS.key(m) in known and task.has(panel_file(m)))
    passed = {month: task.previous.files.get(panel_file(month)) for month in intact}
    write = partial(_write_months, task.draft(f"{MONTHLY_PANEL.path}/month").parent, passed)
    found = in_parts(task, write, extracts.batches(months))
    totals, by_month = pl.concat(built.totals for built in found), dict[str, Summary]()
    for built in found:
        task.built_months += built.changed
        task.breaches_by_month |= {key: [] for key in built.changed}
        by_month |= built.changed
    for month, summed in totals.group_by(MONTHS.dates()).agg(pl.sum("summed")).sort("date").rows():
        key = MONTHS.key(month)
        by_month[key] = by_month.get(key) or known[key]
        by_month[key].facts[SUMMED] = summed
    for breach in _reconcile(task, extracts, months, totals):
        _note(task, breach, months)
    for built in found:
        for breach in task.noted(built.breaches, Counter()):
            if "rows_with_this_key" in breach.rows.columns:
                breach = replace(breach, rows=with_repeated_lines(extracts, breach.rows))
            _note(task, breach, built.months)
    return by_month


def _write_months(folder: Path, passed: dict[date, str | None], part: Part, batch: Batch) -> _Built:
    """Write a file for each month of `batch`, and check those whose bytes have not `passed`."""
    (rows, repeats, lines), files = batch.rows(), []
    for month, own in _by_month(rows):
        with replacing(path := folder / Path(panel_file(month)).name) as draft:
            write_parquet(own, draft)
        # A source of many months changes as a whole, but most of them come out the same.
        if len(repeats) or month not in passed or passed[month] != file_digest(path):
            files.append(path)
    units = rows.group_by("date").agg(
        panel_units=pl.sum("units"), scale=pl.col("units").abs().sum()
    )
    totals = lines.rename({"lines": "panel_lines"}).join(units, on="date")
    if not files:
        return _Built(batch.months, totals, {}, [])
    # The gate reads the very files that will be published.
    rows = pl.read_parquet(files, glob=False)
    changed = {
        MONTHS.key(m): Summary.of(own, units=own["units"].sum()) for m, own in _by_month(rows)
    }
    return _Built(batch.months, totals, changed, _check_rows(part, rows, repeats, batch.calendar))


def _by_month(rows: pl.DataFrame) -> Iterator[tuple[date, pl.DataFrame]]:
    """Cut rows that are sorted by date, without copying them."""
    first, runs = 0, rows["date"].rle().struct.unnest()
    by_month = runs.group_by(MONTHS.dates(pl.col("value")), maintain_order=True).agg(pl.sum("len"))
    for month, count in by_month.iter_rows():
        yield month, rows.slice(first, count)
        first += count


def _check_rows(
    part: Part, rows: pl.DataFrame, repeats: pl.DataFrame, calendar: Calendar
) -> list[Breach]:
    keys = repeats.drop("copies").columns
    count = copies(rows, keys)
    if len(repeats):
        summed = rows.join(repeats.unique(keys), keys, "left", maintain_order="left")["copies"]
        count = pl.max_horizontal(count, summed)
    # A context mode may have the name of a price.
    ids = {name: f"{name}_id" for name in (*PRICES, IN_STOCK) if name in keys}
    rows = rows.with_columns(rows_with_this_key=count).rename(ids)
    return part.checks(rows, dates_its_period=pl.col("date") == calendar.dates())


def _reconcile(
    task: Task, extracts: Extracts, months: list[date], panel: pl.DataFrame
) -> list[Breach]:
    sources = extracts.totals.filter(MONTHS.dates().is_in(months))
    sources = sources.select("date", source_lines="lines", source_units="units")
    totals = sources.join(panel, on="date", how="left", maintain_order="left").with_columns(
        relative_gap=(pl.col("panel_units") - pl.col("source_units")) / (1 + pl.col("scale")),
        lines_lost=pl.col("source_lines") - pl.col("panel_lines"),
    )
    return task.check(totals.drop("scale", "summed"), "panel_totals")


def _note(task: Task, breach: Breach, months: list[date]) -> None:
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
    months, wanted = list(panel_months(workspace)), {day.replace(day=1) for day in dates}
    chosen = [month for month in months if month in wanted] or months
    return [workspace / panel_file(month) for month in chosen]
