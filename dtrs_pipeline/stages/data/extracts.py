"""The first stage: from source files to a ledger of their lines, by file and date.

Each file is parsed once, into a folder of `raw/` that is named by its fingerprint.
"""

from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.common.workers import connected, on_workers, with_progress
from dtrs_model.panel.calendar import MONTHS, Calendar
from dtrs_pipeline.database.fetching import fetch
from dtrs_pipeline.readers.files.archives import size_of
from dtrs_pipeline.readers.panel.continuity import gaps
from dtrs_pipeline.readers.panel.extracts import Extracts
from dtrs_pipeline.readers.panel.plausibility import deliveries
from dtrs_pipeline.readers.sources.delivery import Delivery
from dtrs_pipeline.readers.sources.discovery import find_files, source_name
from dtrs_pipeline.readers.sources.extracts import fingerprint, parse_sources, tallied_by
from dtrs_pipeline.readers.sources.source import Source
from dtrs_pipeline.release import release
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, table_of
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.losses import (
    are_the_same_sales,
    earlier_set,
    periods_lost,
    published_files,
)
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.ownership import delete_parses
from dtrs_pipeline.workspace.plan import keep_plan
from dtrs_pipeline.workspace.space import lack_of_space

# For each source file, how many of its lines were read, and what became of them.
ACCOUNTS = "raw/accounts.parquet"
# Under this key a record names the release that read the files. Those of dtrs 0.2 have none.
READER = "reader"
# The settings that decide the periods.
CALENDAR = ("forecast.period", "forecast.week_start")
# A parsed file's size as a share of its text's, as measured on IRI extracts.
PARSED_SHARE = 0.4
# What can become of a line.
FATES = ("kept", "quarantined", "filtered")


def parse_extracts(task: Task) -> Summary:
    """Parse what is new, and gate the lines, the files and the periods of the whole delivery."""
    cache = task.workspace / "raw"
    files = find_files(task.settings)
    for notice in files.notices():
        task.notice(notice)
    _warn_of_a_full_disk(task, files.sources, cache)
    parsing = parse_sources(files.sources, cache, task.settings)
    parses = list(with_progress(parsing, len(files.sources), task.listener.progress))
    delivery = Delivery(parses, task.settings)
    for notice in delivery.notices():
        task.notice(notice)

    ledger = delivery.ledger
    task.set_aside = delivery.set_aside()
    task.gate(
        ledger,
        files_with_these_lines=delivery.files_with_these_lines(),
        share_unpriced=pl.col("unpriced") / pl.sum("lines").over("source", "date"),
        best_month=pl.sum("units").over(MONTHS.dates()).max(),
    )
    ledger = ledger.drop("content", strict=False)

    extracts = Extracts(cache, ledger, task.settings)
    accounts = delivery.accounts(extracts.dated["used"])
    _gate_accounts(task, delivery, accounts)
    delivery.refuse_unreadable()
    if len(task.set_aside):
        task.notice(f"{len(task.set_aside):,} unreadable line(s) are set aside.")

    published = earlier_set(task, accounts["fingerprint"])
    if published:
        task.gate(published_files(task, published, files, accounts, ledger), "published_files")
    lost = periods_lost(task, published, extracts.coverage)
    task.gate(pl.concat([gaps(extracts), *lost]), "periods")
    task.gate(deliveries(extracts, _totals_before(task, accounts)), "deliveries")

    ledger.write_parquet(task.draft())
    accounts.write_parquet(task.draft(ACCOUNTS))
    # Recorded as this stage's files, so that a damaged parse is noticed and made again.
    for part, content in ledger["part", "digest"].unique(maintain_order=True).iter_rows():
        task.record.files[f"raw/{part}"] = content
    task.record.sources[READER] = release()
    task.record.sources["data"] = str(task.settings.input.data)
    delete_parses(cache, keep={parse.fingerprint for parse in parses})

    for notice in extracts.notices():
        task.notice(notice)
    lines = {f"lines {fate}": accounts[fate].sum() for fate in ("read", *FATES)}
    facts = {"files": len(files.sources), **lines, "units": ledger["units"].sum()}
    latest_first = ledger.sort("date", descending=True, maintain_order=True)
    return Summary.of(latest_first, **facts, grain=extracts.grain)


def _warn_of_a_full_disk(task: Task, sources: list[Source], cache: Path) -> None:
    """Only warn, since a file may be mostly columns that are not needed."""
    fingerprints = _fingerprints(sources, task.settings)
    unparsed_bytes = sum(
        size_of(source.path)
        for source, content in zip(sources, fingerprints, strict=True)
        if not (cache / content).exists()
    )
    if lack := lack_of_space(task.workspace, PARSED_SHARE * unparsed_bytes, "The parsed files"):
        task.listener.notice(f"Warning: {lack}")


def _gate_accounts(task: Task, delivery: Delivery, accounts: pl.DataFrame) -> None:
    copy_of = pl.col("source").replace_strict(delivery.copies, default="", return_dtype=pl.String)
    task.gate(
        accounts,
        "source_files",
        cut_off=pl.Series(delivery.cut_off()),
        share_lost=1 - pl.col("read") / _lines_read_before(task, accounts),
        copy_of=copy_of,
        unaccounted=pl.col("read") - pl.sum_horizontal(FATES),
    )


def _accounts_before(task: Task, accounts: pl.DataFrame) -> pl.DataFrame | None:
    """Return the accounts that last passed, if they were of the same sales."""
    if not task.has(ACCOUNTS):
        return None
    before = pl.read_parquet(task.workspace / ACCOUNTS, glob=False)
    data = task.previous.sources.get("data")
    same = are_the_same_sales(task, accounts["fingerprint"], data, before["fingerprint"])
    return before if same else None


def _lines_read_before(task: Task, accounts: pl.DataFrame) -> pl.Expr:
    """The lines that each file had when it last passed, or has now if it is new."""
    before = _accounts_before(task, accounts)
    if before is None:
        return pl.col("read")
    return pl.col("source").replace_strict(before["source"], before["read"], default=pl.col("read"))


def _totals_before(task: Task, accounts: pl.DataFrame) -> pl.DataFrame | None:
    """Return each period's totals as they last passed, if those sales fit the present settings."""
    if _accounts_before(task, accounts) is not None and task.has(task.stage.path):
        with suppress(InputError):
            return extracts_of(task.workspace).totals
    return None


def _fetch(task: Task) -> None:
    """Copy in what lies outside the workspace: the plan, and the sales of a database."""
    keep_plan(task.workspace)
    if task.settings.input.database:
        # Not among the stage's notices, which are repeated whenever it is reused.
        task.listener.notice(fetch(task.settings, task.listener.progress))
    elif task.settings.input.table or task.settings.input.query:
        raise InputError("input.table and input.query need input.database. Name one.")


def _source_state(settings: Settings) -> tuple[object, ...]:
    """Return the data's path, each source's fingerprint, and the files that are not read."""
    files = find_files(settings)
    names = [source_name(source.path, settings) for source in files.sources]
    address = settings.cluster.address
    with connected(address) if address else nullcontext():
        fingerprints = _fingerprints(files.sources, settings)
    return settings.input.data, dict(zip(names, fingerprints, strict=True)), files.unread


def _fingerprints(sources: list[Source], settings: Settings) -> list[str]:
    of_source = partial(fingerprint, calendar=tallied_by(settings))
    return list(on_workers(of_source, sources, settings.forecast.n_jobs))


def line_counts(workspace: Workspace) -> dict[str, int]:
    """Return the source lines that were read, and how many met each of the `FATES`."""
    accounts = pl.read_parquet(workspace / ACCOUNTS, glob=False)
    return accounts.select(pl.sum("read", *FATES)).row(0, named=True)


def source_fingerprints(workspace: Workspace) -> set[str]:
    """Return those of the files that have lines in the ledger. Each names its parts' folder."""
    parts = table_of(workspace, RAW_EXTRACTS)["part"].unique()
    return {part.partition("/")[0] for part in parts}


def extracts_of(workspace: Workspace) -> Extracts:
    """Open the parsed sales, as this stage last left them."""
    return Extracts(workspace / "raw", table_of(workspace, RAW_EXTRACTS), workspace.settings())


def calendar_of(workspace: Workspace) -> Calendar:
    """Return the panel's calendar. Only weeks depend on the sales, for the day that dates them."""
    period = workspace.settings().forecast.period
    return extracts_of(workspace).calendar if period == "week" else Calendar(period)


RAW_EXTRACTS = Stage(
    name="raw_extracts",
    inputs=(),
    contracts=("raw_extracts", "source_files", "published_files", "periods", "deliveries"),
    path="raw/ledger.parquet",
    build=parse_extracts,
    settings=(
        "columns",
        "context",
        "reading",
        "iri",
        "input.first_month",
        "input.last_month",
        "sales.grain",
        "sales.repeats",
        "forecast.drivers",
        "gates.unreadable_share",
        *CALENDAR,
    ),
    outside=_source_state,
    prepare=_fetch,
)
