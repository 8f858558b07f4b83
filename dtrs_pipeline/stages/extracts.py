"""From source files to the ledger of their lines."""

import shutil
from collections.abc import Iterable
from datetime import date

import polars as pl

from dtrs_model.panel.calendar import add_months, month_number
from dtrs_pipeline.readers.continuity import gaps
from dtrs_pipeline.readers.delivery import Delivery
from dtrs_pipeline.readers.discovery import find_sources, source_name
from dtrs_pipeline.readers.extracts import fingerprint, parse_sources
from dtrs_pipeline.readers.panel import Extracts
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.stage import Stage
from dtrs_pipeline.stages.summary import Summary
from dtrs_pipeline.stages.task import Task, read_published
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.sets import present_set

ACCOUNTS = "raw/accounts.parquet"
FATES = ("kept", "quarantined", "filtered")


def parse_extracts(task: Task) -> Summary:
    sources, cache, parses = find_sources(task.settings), task.workspace / "raw", []
    for parse in parse_sources(sources, cache, task.settings):
        parses.append(parse)
        task.listener.progress(len(parses), len(sources))
    delivery = Delivery(parses, task.settings)
    ledger, task.set_aside = delivery.ledger, delivery.set_aside()
    task.gate(ledger, files_with_these_lines=delivery.files_with_these_lines())
    ledger = ledger.drop("content", strict=False)

    extracts = Extracts(cache, ledger, task.settings)
    accounts = delivery.accounts(extracts.months)
    task.gate(
        accounts,
        "source_files",
        cut_off=pl.Series(delivery.cut_off()),
        share_lost=1 - pl.col("read") / _lines_read_before(task, accounts),
        copy_of=pl.col("source").replace_strict(
            delivery.copies, default="", return_dtype=pl.String
        ),
        unaccounted=pl.col("read") - pl.sum_horizontal(FATES),
    )
    delivery.refuse_unreadable(cut_lines=False)
    lost = _months_lost(task, accounts, extracts.months[-1])
    task.gate(pl.concat([gaps(extracts), *lost]), "periods")
    ledger.write_parquet(task.draft())
    accounts.write_parquet(task.draft(ACCOUNTS))

    # Recorded as this stage's files, so that a damaged parse is noticed and made again.
    for part, content in ledger["part", "digest"].unique(maintain_order=True).iter_rows():
        task.record.files[f"raw/{part}"] = content
    task.record.sources["data"] = str(task.settings.input.data)
    in_use = {parse.fingerprint for parse in parses}
    for folder in cache.iterdir():
        if folder.is_dir() and folder.name not in in_use:
            shutil.rmtree(folder)
    for notice in [*delivery.notices(), *extracts.notices()]:
        task.notice(notice)
    lines = {f"lines {fate}": accounts[fate].sum() for fate in ("read", *FATES)}
    facts = {"files": len(sources), **lines, "units": ledger["units"].sum()}
    return Summary.of(ledger, **facts, grain=extracts.calendar.grain)


def _lines_read_before(task: Task, accounts: pl.DataFrame) -> pl.Expr:
    """The lines that each file had when it last passed, or has now if it is new."""
    if not task.has(ACCOUNTS):
        return pl.col("read")
    before = pl.read_parquet(task.workspace / ACCOUNTS, glob=False)
    if not _continues(task, accounts, task.previous.sources.get("data"), before["fingerprint"]):
        return pl.col("read")
    return pl.col("source").replace_strict(before["source"], before["read"], default=pl.col("read"))


def _months_lost(task: Task, accounts: pl.DataFrame, last: date) -> list[pl.DataFrame]:
    """Return, as a gap, the last months that the published set had and the sales now lack."""
    published = present_set(task.workspace)
    if published is None or task.settings.input.last_month or published.manifest.origin <= last:
        return []
    then = published.manifest
    if not _continues(task, accounts, then.settings["input"]["data"], then.inputs.values()):
        return []
    lost = month_number(then.origin) - month_number(last)
    gap = {"source": "the published set", "previous": last, "date": add_months(then.origin, 1)}
    return [pl.DataFrame(gap | {"missing": lost})]


def _continues(task: Task, accounts: pl.DataFrame, data: str | None, files: Iterable[str]) -> bool:
    """Whether these are the same sales as before: under the same path, or with a file in common."""
    return data == str(task.settings.input.data) or not set(files).isdisjoint(
        accounts["fingerprint"]
    )


def _fingerprints(settings: Settings) -> dict[str, str]:
    return {source_name(s.path, settings): fingerprint(s) for s in find_sources(settings)}


def line_counts(workspace: Workspace) -> dict[str, int]:
    """Return the source lines that were read, and how many met each of the `FATES`."""
    accounts = pl.read_parquet(workspace / ACCOUNTS, glob=False)
    return accounts.select(pl.sum("read", *FATES)).row(0, named=True)


def published_extracts(workspace: Workspace) -> Extracts:
    return Extracts(
        workspace / "raw", read_published(workspace, RAW_EXTRACTS), workspace.settings()
    )


RAW_EXTRACTS = Stage(
    "raw_extracts",
    (),
    ("raw_extracts", "source_files", "periods"),
    "raw/ledger.parquet",
    parse_extracts,
    settings=(
        *("columns", "context", "reading", "iri", "input.first_month", "input.last_month"),
        *("sales.grain", "gates.unreadable_share"),
    ),
    outside=lambda settings: (settings.input.data, _fingerprints(settings)),
)
