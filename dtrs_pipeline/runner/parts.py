"""Large tables, which threads or a cluster's workers make, gate and write a part at a time."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import polars as pl

from dtrs_model.common.memory import release_memory
from dtrs_model.common.tables import streamed, value_of
from dtrs_model.common.workers import Effort, on_workers, own_threads, scratch, watched
from dtrs_pipeline.gates.validation import Breach
from dtrs_pipeline.runner.summary import PREVIEW_ROWS, Summary
from dtrs_pipeline.runner.task import Checks, Task
from dtrs_pipeline.workspace.parquet import PartsWriter, write_part

Item = TypeVar("Item")
Result = TypeVar("Result")
PART_ROWS = 1_000_000


@dataclass
class Part:
    """What the work on one part has of its task. The task judges the `breaches` afterwards."""

    checks: Checks
    threads: int
    folder: Path
    number: int
    breaches: list[Breach] = field(default_factory=list)
    files: list[tuple[str | None, Path]] = field(default_factory=list)

    def gate(self, table: pl.DataFrame, contract: str | None = None, /, **audits: Any) -> None:
        self.breaches += self.checks(table, contract, **audits)

    def write(self, table: pl.DataFrame, name: str | None = None) -> None:
        """Append to the workspace file `name`, by default the stage's own."""
        self.files.append((name, self.folder / f"{self.number}-{len(self.files)}.arrow"))
        write_part(table, self.files[-1][1])


def in_parts(
    task: Task, work: Callable[[Part, Item], Result], items: Sequence[Item]
) -> list[Result]:
    """Do `work` on each item, pass the gates, and draft the files. Results should be small."""
    options, folder = task.settings.forecast, scratch()
    with own_threads(options.n_jobs) as threads, ExitStack() as open_files:
        own = threads if len(items) == 1 else 1
        parts = [Part(task.checks(screened=n > 0), own, folder, n) for n in range(len(items))]
        at_once = Effort(threads=threads, memory_gb=options.memory_gb).blocks_at_once
        pairs, run = list(zip(parts, items, strict=True)), partial(_run, work)
        results = on_workers(run, pairs, at_once) if len(pairs) > 1 else map(run, pairs)
        found, writers, breaches = [], dict[str | None, PartsWriter](), []
        for part, result in watched(results, len(items), task.listener.progress):
            found.append(result)
            breaches += task.noted(part.breaches, part.checks.rows)
            # Encoded while later parts are being made, so that few wait on the disk.
            for name, path in part.files:
                if name not in writers:
                    writers[name] = open_files.enter_context(PartsWriter(task.draft(name)))
                writers[name].append(path)
    task.judge(breaches)
    return found


def _run(work: Callable[[Part, Item], Result], given: tuple[Part, Item]) -> tuple[Part, Result]:
    result = work(*given)
    if given[0].number:
        release_memory()
    return given[0], result


def runs_of(count: int, each: int = 1) -> list[slice]:
    """Cut `count` things of `each` rows into equal runs of about `PART_ROWS`, and at least one."""
    parts = max(min(round(count * each / PART_ROWS), count), 1)
    return [slice(count * n // parts, count * (n + 1) // parts) for n in range(parts)]


def steps_in_runs(count: int, each: int) -> list[range]:
    """The `runs_of` so many periods ahead. The first is 0."""
    return [range(count)[run] for run in runs_of(count, each)]


def copies(table: pl.DataFrame, keys: Sequence[str]) -> pl.Expr:
    """How many rows share each one's `keys`. That all hashes differ is far quicker to see."""
    distinct = table.select(keys).hash_rows().n_unique() == len(table)
    return pl.lit(1, pl.UInt32) if distinct else pl.len().over(keys)


def summary_of_file(path: Path, **facts: pl.Expr) -> Summary:
    table = pl.scan_parquet(path, glob=False)
    found = streamed(table.select(**facts)).row(0, named=True)
    return Summary(value_of(table, pl.len()), table.head(PREVIEW_ROWS).collect(), found)
