"""The last stage: the outputs of one run, with their manifest, take the place of `outputs/`."""

import shutil
from collections.abc import Sequence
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
from dtrs_pipeline.runner.freshness import outside_digest
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, table_of
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.extracts import ACCOUNTS, RAW_EXTRACTS, line_counts
from dtrs_pipeline.stages.data.horizon import horizon_of
from dtrs_pipeline.stages.data.intake import refuse_unread_lines
from dtrs_pipeline.stages.data.periods import panel_periods
from dtrs_pipeline.stages.exports import fits, write_table
from dtrs_pipeline.stages.forecasts.demand import DEMAND, DEMAND_TOTALS, PLANNED
from dtrs_pipeline.stages.forecasts.forecasts import FORECASTS
from dtrs_pipeline.stages.forecasts.intervals import INTERVALS
from dtrs_pipeline.stages.model.published_fit import TUNED_MODEL
from dtrs_pipeline.stages.model.testing import TEST_EVALUATION
from dtrs_pipeline.stages.review.exceptions import EXCEPTIONS
from dtrs_pipeline.stages.review.overview import BY_PERIOD, OVERVIEW
from dtrs_pipeline.stages.review.workbook import BOOK_ID, WORKBOOK
from dtrs_pipeline.workspace import sets
from dtrs_pipeline.workspace.files import copy_durably, file_digest, write_atomically
from dtrs_pipeline.workspace.plan import PLAN_COPY
from dtrs_pipeline.workspace.records import read_record
from dtrs_pipeline.workspace.sets import MANIFEST, OUTPUTS, Manifest, PublishedSet

# Files that are published beside their stage's main one.
FURTHER_FILES = {DEMAND_TOTALS: DEMAND, PLANNED: DEMAND, BY_PERIOD: OVERVIEW}
# These tables are sheets of the workbook, and so get no xlsx file of their own.
IN_THE_WORKBOOK = (DEMAND, EXCEPTIONS, OVERVIEW)
# A run fails if these are too long for a format that was asked for. Other tables are left out.
MUST_FIT = (FORECASTS, INTERVALS)
# Copies mostly wait for the disk, so this does not follow the cores.
COPIES_AT_ONCE = 4


def publishing_stage(stages: Sequence[Stage]) -> Stage:
    """Return the stage that publishes each of `stages` that declares an `output`."""
    tables = [stage for stage in stages if stage.output == "table"]
    files = [stage for stage in stages if stage.output == "file"]
    return Stage(
        name="published_outputs",
        inputs=(*tables, *files, RAW_EXTRACTS),
        contracts=("published_outputs",),
        path=OUTPUTS,
        build=publish,
        settings=("outputs",),
        outside=_in_the_database,
    )


def publish(task: Task) -> Summary:
    """Put the set together among the drafts, and then make it the outputs in one step."""
    workspace = task.workspace
    folder = task.draft(f"{OUTPUTS}/{MANIFEST}").parent
    copies = _copy_outputs(task, folder)
    digests = dict(copies["file", "digest"].iter_rows()) | _export_tables(task, folder)
    manifest = _manifest(task, digests)

    present = PublishedSet.at(workspace / OUTPUTS)
    unchanged = present and present.manifest.files == digests and all(map(present.has, digests))
    if present and unchanged:
        # It stays the same set. Its inputs may differ all the same, as when a file was renamed.
        identity = {"number": present.manifest.number, "published": present.manifest.published}
        manifest = manifest.model_copy(update=identity)

    # The database goes first, since it is the likelier to fail. Both then keep the last set.
    if task.settings.output_database:
        refuse_unread_lines(workspace)
        paths = [folder / name for name in copies["file"]]
        tables = {path.stem: path for path in paths if path.suffix == ".parquet"}
        earlier = present.manifest if present else None
        for notice in publish_tables(task.settings, tables, manifest, workspace.root, earlier):
            task.notice(notice)
        # As it is now. Otherwise a database that was empty, and is emptied again, would stay so.
        in_database = outside_digest(task.stage, task.settings)
        task.record = task.record.model_copy(update={"outside": in_database})
    if unchanged:
        write_atomically(workspace / OUTPUTS / MANIFEST, manifest.model_dump_json(indent=1))
        shutil.rmtree(folder)
    else:
        (folder / MANIFEST).write_text(manifest.model_dump_json(indent=1), encoding="utf-8")
        refuse_unread_lines(workspace)
        for notice in sets.put_in_place(workspace, folder, task.previous.files):
            task.notice(notice)
    sets.prune(workspace, task.settings.outputs.keep)

    task.record.sources["number"] = str(max(manifest.number, _last_number(task)))
    digests[MANIFEST] = file_digest(workspace / OUTPUTS / MANIFEST)
    task.record.files.update({f"{OUTPUTS}/{name}": digests[name] for name in digests})
    origin = Calendar(manifest.period).key(manifest.origin)
    return Summary.of(copies, set=manifest.number, origin=origin)


def _copy_outputs(task: Task, folder: Path) -> pl.DataFrame:
    """Copy the outputs into `folder`, and check that each copy is the file that passed its gate.

    Returns:
        The name, `bytes` and `digest` of each `file`.
    """
    workspace = task.workspace
    stage_of = {stage.path: stage for stage in task.stage.inputs if stage.output} | FURTHER_FILES
    passed = [read_record(workspace, stage.name).files[name] for name, stage in stage_of.items()]
    originals = [workspace / name for name in stage_of]
    copies = pl.DataFrame(
        {"file": path.name, "bytes": path.stat().st_size, "digest": content}
        for path, content in list(on_workers(partial(_copied, folder), originals, COPIES_AT_ONCE))
    )
    task.gate(copies, is_what_passed=pl.col("digest") == pl.Series(passed))
    return copies


def _export_tables(task: Task, folder: Path) -> dict[str, str]:
    """Write the tables in `folder` as `outputs.formats` asks. Return each new file's digest."""
    tables = [stage for stage in task.stage.inputs if stage.output == "table"]
    digests = {}
    for stage, format_ in product(tables, task.settings.outputs.formats):
        if format_ == "xlsx" and stage in IN_THE_WORKBOOK:
            continue
        rows = pl.scan_parquet(folder / stage.file_name, glob=False)
        if stage not in MUST_FIT and not fits(rows, format_):
            task.notice(f"{stage.name} has too many rows for {format_}, and is left out of it.")
            continue
        path = (folder / stage.file_name).with_suffix(f".{format_}")
        write_table(rows, path, format_, path.stem)
        digests[path.name] = file_digest(path)
    return digests


def _copied(folder: Path, path: Path) -> tuple[Path, str]:
    copy = folder / path.name
    return copy, copy_durably(path, copy)


def _in_the_database(settings: Settings) -> object:
    """Return what the database holds now, so that tables which it has lost are published again."""
    if settings.outputs.database_schema and not isinstance(settings.output_database, str):
        raise InputError("outputs.database_schema needs PostgreSQL. Set outputs.database.")
    return published_tables(settings) or None


def _last_number(task: Task) -> int:
    """A number is never used again, even if its set was overwritten or deleted."""
    return int(task.previous.sources.get("number", 0))


def _manifest(task: Task, files: dict[str, str]) -> Manifest:
    workspace = task.workspace
    accounts = pl.read_parquet(workspace / ACCOUNTS, glob=False)
    inputs = dict(accounts["source", "fingerprint"].iter_rows())
    for side_file in side_files(task.settings):
        # A plan whose file is gone is read from the workspace's copy.
        path = side_file if side_file.is_file() else workspace / PLAN_COPY
        inputs[str(path)] = file_digest(path)
    test_errors = table_of(workspace, TEST_EVALUATION).select(pl.selectors.float())
    return Manifest(
        number=max(sets.next_number(workspace), _last_number(task) + 1),
        published=datetime.now(UTC).replace(microsecond=0),
        origin=max(panel_periods(workspace)),
        horizon=horizon_of(workspace),
        files=files,
        inputs=inputs,
        lines=line_counts(workspace),
        model=read_record(workspace, TUNED_MODEL.name).sources,
        test=test_errors.row(0, named=True),
        settings=task.settings.model_dump(mode="json"),
        versions=versions(),
        workbook=read_record(workspace, WORKBOOK.name).sources.get(BOOK_ID),
    )
