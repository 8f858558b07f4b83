"""The last stage: the tables of one run, with their manifest, take the place of outputs/."""

import shutil
from datetime import UTC, datetime
from functools import partial
from itertools import product
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.common.workers import on_workers
from dtrs_model.panel.calendar import Calendar
from dtrs_pipeline.database.publishing import publish_tables, published_tables
from dtrs_pipeline.readers.sources.discovery import side_files
from dtrs_pipeline.release import versions
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, read_published
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.adjustments import ADJUSTMENTS
from dtrs_pipeline.stages.data.extracts import ACCOUNTS, RAW_EXTRACTS, line_counts
from dtrs_pipeline.stages.data.intake import refuse_unread_lines
from dtrs_pipeline.stages.data.labels import panel_periods
from dtrs_pipeline.stages.data.splits import horizon_of
from dtrs_pipeline.stages.decisions.effects import ELASTICITIES
from dtrs_pipeline.stages.decisions.promotions import PROMOTION_RANKING
from dtrs_pipeline.stages.exports import fits, write_table
from dtrs_pipeline.stages.forecasts.demand import DEMAND, DEMAND_TOTALS, PLANNED
from dtrs_pipeline.stages.forecasts.outputs import FORECASTS, INTERVALS
from dtrs_pipeline.stages.forecasts.set_aside import SET_ASIDE
from dtrs_pipeline.stages.forecasts.totals import TOTALS
from dtrs_pipeline.stages.model.modelling import TEST_EVALUATION, TUNED_MODEL
from dtrs_pipeline.stages.review.accuracy import FORECAST_ACCURACY
from dtrs_pipeline.stages.review.demand import DEMAND_ACCURACY, EXCEPTIONS
from dtrs_pipeline.stages.review.reporting import REPORT
from dtrs_pipeline.stages.review.workbook import BOOK_ID, WORKBOOK
from dtrs_pipeline.workspace import sets
from dtrs_pipeline.workspace.files import file_digest, write_atomically
from dtrs_pipeline.workspace.plan import COPY
from dtrs_pipeline.workspace.records import read_record
from dtrs_pipeline.workspace.sets import MANIFEST, OUTPUTS, Manifest, PublishedSet

EXPORTED = (
    FORECASTS,
    INTERVALS,
    TOTALS,
    PROMOTION_RANKING,
    ELASTICITIES,
    SET_ASIDE,
    DEMAND,
    EXCEPTIONS,
)
MEMBERS = (
    *EXPORTED,
    WORKBOOK,
    REPORT,
    ADJUSTMENTS,
    DEMAND_ACCURACY,
    FORECAST_ACCURACY,
    TEST_EVALUATION,
    TUNED_MODEL,
)
# Each file of a set, with the stage that gated it.
FILES = {stage.path: stage for stage in MEMBERS} | {DEMAND_TOTALS: DEMAND, PLANNED: DEMAND}
# Copies mostly wait for the disk, so this does not follow the cores.
COPIES_AT_ONCE = 4


def publish(task: Task) -> Summary:
    workspace, folder = task.workspace, task.draft(f"{OUTPUTS}/{MANIFEST}").parent
    passed = {
        Path(n).name: read_record(workspace, stage.name).files[n] for n, stage in FILES.items()
    }
    staged = [workspace / name for name in FILES]
    copies = dict(on_workers(partial(_copied, folder), staged, COPIES_AT_ONCE))
    files = pl.DataFrame(
        {"file": path.name, "bytes": path.stat().st_size, "digest": content}
        for path, content in copies.items()
    )
    task.gate(files, is_what_passed=pl.col("digest") == pl.Series(passed.values()))

    for stage, format_ in product(EXPORTED, task.settings.outputs.formats):
        table = folder / Path(stage.path).name
        rows, path = pl.scan_parquet(table, glob=False), table.with_suffix(f".{format_}")
        if format_ == "xlsx" and stage in (DEMAND, EXCEPTIONS):
            continue  # The workbook has them.
        if stage in (TOTALS, PROMOTION_RANKING, SET_ASIDE) and not fits(rows, format_):
            task.notice(f"{stage.name} has too many rows for {format_}, and is left out of it.")
            continue
        write_table(rows, path, format_, path.stem)
        passed[path.name] = file_digest(path)

    manifest, present = _manifest(task, passed), PublishedSet.at(workspace / OUTPUTS)
    same = present and present.manifest.files == passed and all(map(present.has, passed))
    if present and same:
        # The same set. Its inputs may differ all the same, as when a file was renamed.
        first = {"number": present.manifest.number, "published": present.manifest.published}
        manifest = manifest.model_copy(update=first)
    # The database goes first, since it is the likelier to fail. Both then keep the last set.
    if task.settings.output_database:
        refuse_unread_lines(workspace)
        tables = {path.stem: path for path in copies if path.suffix == ".parquet"}
        earlier = present.manifest if present else None
        for notice in publish_tables(task.settings, tables, manifest, workspace.root, earlier):
            task.notice(notice)
    if same:
        write_atomically(workspace / OUTPUTS / MANIFEST, manifest.model_dump_json(indent=1))
        shutil.rmtree(folder)
    else:
        (folder / MANIFEST).write_text(manifest.model_dump_json(indent=1), encoding="utf-8")
        refuse_unread_lines(workspace)
        for notice in sets.put_in_place(workspace, folder, task.previous.files):
            task.notice(notice)
    sets.prune(workspace, task.settings.outputs.keep)
    task.record.sources["number"] = str(max(manifest.number, _last_number(task)))
    passed[MANIFEST] = file_digest(workspace / OUTPUTS / MANIFEST)
    task.record.files.update({f"{OUTPUTS}/{name}": each for name, each in passed.items()})
    return Summary.of(
        files, set=manifest.number, origin=Calendar(manifest.period).key(manifest.origin)
    )


def _copied(folder: Path, path: Path) -> tuple[Path, str]:
    return (copy := sets.copy_into(folder, path)), file_digest(copy)


def _in_the_database(settings: Settings) -> object:
    if settings.outputs.database_schema and not isinstance(settings.output_database, str):
        raise InputError("outputs.database_schema needs PostgreSQL. Set outputs.database.")
    return published_tables(settings) or None


def _last_number(task: Task) -> int:
    """A number is never used again, even if its set was overwritten or deleted."""
    return int(task.previous.sources.get("number", 0))


def _manifest(task: Task, files: dict[str, str]) -> Manifest:
    workspace = task.workspace
    accounts = pl.read_parquet(workspace / ACCOUNTS, glob=False)
    # A plan whose file is gone is read from the workspace's copy.
    files_read = (
        path if path.is_file() else workspace / COPY for path in side_files(task.settings)
    )
    others = {str(path): file_digest(path) for path in files_read}
    return Manifest(
        number=max(sets.next_number(workspace), _last_number(task) + 1),
        published=datetime.now(UTC).replace(microsecond=0),
        origin=max(panel_periods(workspace)),
        horizon=horizon_of(workspace),
        files=files,
        inputs=dict(accounts["source", "fingerprint"].iter_rows()) | others,
        lines=line_counts(workspace),
        model=read_record(workspace, TUNED_MODEL.name).sources,
        test=read_published(workspace, TEST_EVALUATION)
        .select(pl.selectors.float())
        .row(0, named=True),
        settings=task.settings.model_dump(mode="json"),
        versions=versions(),
        workbook=read_record(workspace, WORKBOOK.name).sources.get(BOOK_ID),
    )


PUBLISHED_OUTPUTS = Stage(
    "published_outputs",
    (*MEMBERS, RAW_EXTRACTS),
    ("published_outputs",),
    OUTPUTS,
    publish,
    settings=("outputs",),
    outside=_in_the_database,
)
