"""Large tables, which threads or a cluster's workers make, gate and write a part at a time.

A stage cuts its work into items, as with `part_slices`, and gives `in_parts` a function that makes
the rows of one item. That function passes them to its `TablePart`, in place of the task.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import polars as pl

from dtrs_model.common.memory import release_memory
from dtrs_model.common.tables import streamed, value_of
from dtrs_model.common.workers import Runtime, on_workers, scratch, thread_pool, with_progress
from dtrs_pipeline.gates.validation import Breach
from dtrs_pipeline.runner.summary import PREVIEW_ROWS, Summary
from dtrs_pipeline.runner.task import Checker, Task
from dtrs_pipeline.workspace.parquet import PartsWriter, write_part

Item = TypeVar("Item")
Result = TypeVar("Result")
# Larger parts take more memory, and smaller ones more overhead. Set by judgement.
PART_ROWS = 1_000_000


@dataclass
class TablePart:
    """Stands in for the task in the work on one part, and can go to a worker.

    Attributes:
        threads: How many threads this work may use.
        folder: Where its rows wait for the stage's writer.
        number: Its place among the parts, from 0.
        breaches: The rules that it broke. The task judges them once all parts are done.
        files: What it has written: the name of the workspace file, and where the rows wait.
    """

    checker: Checker
    threads: int
    folder: Path
    number: int
    breaches: list[Breach] = field(default_factory=list)
    files: list[tuple[str | None, Path]] = field(default_factory=list)

    def gate(self, table: pl.DataFrame, contract: str | None = None, /, **audits: Any) -> None:
        """Check `table` as `Task.gate` does, but only take note of what it breaks."""
        self.breaches += self.checker.check(table, contract, **audits)

    def write(self, table: pl.DataFrame, name: str | None = None) -> None:
        """Append to the workspace file `name`, by default the stage's own."""
        path = self.folder / f"{self.number}-{len(self.files)}.arrow"
        write_part(table, path)
        self.files.append((name, path))


def in_parts(
    task: Task, work: Callable[[TablePart, Item], Result], items: Sequence[Item]
) -> list[Result]:
    """Do `work` on each item, draft the files that it writes, and judge the gates.

    Returns:
        What `work` returned for each item, in order. That should be small, since all is kept.
    """
    options = task.settings.forecast
    folder = scratch()
    results = []
    breaches = []
    writers: dict[str | None, PartsWriter] = {}
    with thread_pool(options.n_jobs) as threads, ExitStack() as open_files:
        threads_per_part = threads if len(items) == 1 else 1
        # Great Expectations judges the first part, and any later one that fails the screening.
        jobs = [
            (TablePart(task.checker(screened=number > 0), threads_per_part, folder, number), item)
            for number, item in enumerate(items)
        ]
        at_once = Runtime(threads=threads, memory_gb=options.memory_gb).blocks_at_once
        do_job = partial(_do_job, work)
        finished = on_workers(do_job, jobs, at_once) if len(jobs) > 1 else map(do_job, jobs)
        for part, result in with_progress(finished, len(items), task.listener.progress):
            results.append(result)
            task.rows_checked.update(part.checker.rows)
            breaches += task.with_acceptances(part.breaches)
            # Encoded while later parts are being made, so that few wait on the disk.
            for name, path in part.files:
                if name not in writers:
                    writers[name] = open_files.enter_context(PartsWriter(task.draft(name)))
                writers[name].append(path)
    task.judge(breaches)
    return results


def _do_job(
    work: Callable[[TablePart, Item], Result], job: tuple[TablePart, Item]
) -> tuple[TablePart, Result]:
    """The part comes back too, since a worker has filled in a copy of it."""
    part, item = job
    result = work(part, item)
    if part.number > 0:
        release_memory()
    return part, result


def part_slices(count: int, rows_each: int = 1) -> list[slice]:
    """Cut `count` things into equal slices of about `PART_ROWS` rows. There is at least one."""
    parts = max(min(round(count * rows_each / PART_ROWS), count), 1)
    return [slice(count * n // parts, count * (n + 1) // parts) for n in range(parts)]


def part_steps(periods: int, rows_each: int) -> list[range]:
    """Cut the `periods` ahead as `part_slices` does. The first period ahead is step 0."""
    return [range(periods)[part] for part in part_slices(periods, rows_each)]


def key_counts(table: pl.DataFrame, keys: Sequence[str]) -> pl.Expr:
    """Count for each row of `table` the rows that have the same `keys`."""
    # Usually all hashes differ, which is far quicker to see.
    all_distinct = table.select(keys).hash_rows().n_unique() == len(table)
    return pl.lit(1, pl.UInt32) if all_distinct else pl.len().over(keys)


def summary_of_file(path: Path, **facts: pl.Expr) -> Summary:
    """Summarise a Parquet file without holding it. Each of `facts` gives one value."""
    table = pl.scan_parquet(path, glob=False)
    values = streamed(table.select(**facts)).row(0, named=True)
    return Summary(value_of(table, pl.len()), table.head(PREVIEW_ROWS).collect(), values)
