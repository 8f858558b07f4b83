"""From source files to the monthly panel."""

import shutil
from collections.abc import Iterator
from datetime import date
from functools import partial
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.files import replacing
from dtrs_model.workers import on_workers
from dtrs_pipeline.readers.discovery import find_sources
from dtrs_pipeline.readers.extracts import parse_sources
from dtrs_pipeline.readers.panel import Batch, Extracts, month_key
from dtrs_pipeline.stages.stage import Stage, Summary, Task
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.records import Record, is_intact


def parse_extracts(task: Task) -> Summary:
    sources, cache = find_sources(task.settings), task.workspace / "raw"
    ledgers = []
    for ledger in parse_sources(sources, cache, task.settings):
        ledgers.append(ledger)
        task.listener.progress(len(ledgers), len(sources))
    ledger = pl.concat(ledgers)
    task.gate(ledger, files_with_this_content=pl.col("source").n_unique().over("part"))
    ledger.write_parquet(task.draft())

    in_use = {part.split("/")[0] for part in ledger["part"].unique()}
    for folder in cache.iterdir():
        if folder.is_dir() and folder.name not in in_use:
            shutil.rmtree(folder)
    extracts = Extracts(cache, ledger, task.settings)
    for notice in extracts.notices():
        task.notice(notice)
    facts = {"files": len(sources), "lines": ledger["lines"].sum(), "units": ledger["units"].sum()}
    return Summary.of(ledger, **facts, grain=extracts.calendar.grain)


def build_panel(task: Task) -> Summary:
    extracts = published_extracts(task.workspace)
    months = [m for m in extracts.months if task.months is None or month_key(m) in task.months]
    if not months:
        raise InputError(f"The sales have no complete month among {task.months}.")
    batches, by_month = extracts.batches(months), {}
    write = partial(_write_months, task.draft(panel_file(months[0])).parent)
    written = on_workers(write, batches, task.settings.forecast.n_jobs)
    for batch, (files, repeats) in zip(batches, written, strict=True):
        # The gate reads the very files that will be published.
        rows = pl.read_parquet(files, glob=False)
        _gate_months(
            task, rows, repeats, extracts.totals.filter(pl.col("date").is_in(batch.months))
        )
        for month, part in _by_month(rows):
            by_month[month_key(month)] = Summary.of(part, units=part["units"].sum())
        task.listener.progress(len(by_month), len(months))
    task.record = _other_months(task, extracts, months)
    first = by_month[month_key(months[0])]
    return Summary(sum(part.rows for part in by_month.values()), first.preview, by_month=by_month)


def _write_months(folder: Path, batch: Batch) -> tuple[list[Path], pl.DataFrame]:
    """Write a file for each month of `batch`, and return them with its repeated keys."""
    rows, repeats = batch.rows()
    files = []
    for month, part in _by_month(rows):
        files.append(folder / Path(panel_file(month)).name)
        with replacing(files[-1]) as draft:
            part.write_parquet(draft)
    return files, repeats


def _by_month(rows: pl.DataFrame) -> Iterator[tuple[date, pl.DataFrame]]:
    """Cut rows that are sorted by month, without copying them."""
    first = 0
    for count, month in rows["date"].rle().struct.unnest().iter_rows():
        yield month, rows.slice(first, count)
        first += count


def _gate_months(
    task: Task, rows: pl.DataFrame, repeats: pl.DataFrame, sources: pl.DataFrame
) -> None:
    keys = repeats.drop("copies").columns
    copies = pl.len().over(keys)
    if len(repeats):
        summed = rows.join(repeats.unique(keys), keys, "left", maintain_order="left")["copies"]
        copies = pl.max_horizontal(copies, summed)
    task.gate(rows, rows_with_this_key=copies, day_of_month=pl.col("date").dt.day())
    panel = rows.group_by("date").agg(
        panel_units=pl.sum("units"), scale=pl.col("units").abs().sum()
    )
    totals = sources.select("date", source_units="units").join(panel, on="date", how="left")
    gap = (pl.col("panel_units") - pl.col("source_units")) / (1 + pl.col("scale"))
    task.gate(totals.with_columns(relative_gap=gap).drop("scale"), "panel_totals")


def _other_months(task: Task, extracts: Extracts, built: list[date]) -> Record:
    """Keep the months that were not rebuilt, if their sources are still the same."""
    fingerprints, previous = extracts.fingerprints(), task.previous
    sources = {panel_file(month): fingerprints[month] for month in extracts.months}
    kept, missing = {}, []
    for month in sorted(set(extracts.months) - set(built)):
        name = panel_file(month)
        current = previous.sources.get(name) == sources[name]
        if current and is_intact(task.workspace, name, previous.files[name]):
            kept[name] = previous.files[name]
        else:
            missing.append(month_key(month))
            del sources[name]
    objection = f"{len(missing):,} month(s) are still to be built: {', '.join(missing[:6])}"
    return Record(objection=objection if missing else None, files=kept, sources=sources)


def published_extracts(workspace: Workspace) -> Extracts:
    ledger = pl.read_parquet(workspace / RAW_EXTRACTS.path, glob=False)
    return Extracts(workspace / "raw", ledger, workspace.settings())


def panel_file(month: date) -> str:
    return f"{MONTHLY_PANEL.path}/{month_key(month)}.parquet"


RAW_EXTRACTS = Stage("raw_extracts", (), "raw_extracts", "raw/ledger.parquet", parse_extracts)
MONTHLY_PANEL = Stage(
    "monthly_panel",
    ("raw_extracts",),
    "monthly_panel",
    "panel",
    build_panel,
    by_month=True,
    other_contracts=("panel_totals",),
)
