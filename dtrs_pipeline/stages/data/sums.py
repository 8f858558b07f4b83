"""The panel's units and prices, summed by period and by a store, product or promotion."""

from collections.abc import Iterable
from datetime import date
from functools import partial
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dtrs_model.common.tables import value_of
from dtrs_model.panel.layout import NO_PROMOTION
from dtrs_model.panel.tally import to_frame
from dtrs_pipeline.runner.parts import Part, in_parts, runs_of
from dtrs_pipeline.runner.task import Task
from dtrs_pipeline.stages.data.panel import panel_files


def sums_by_period(
    task: Task, keys: list[str], dates: Iterable[date], priced: bool = False
) -> pl.DataFrame:
    """Return the `units` by period and `keys`, in the months of some `dates`.

    If `priced`, the `lowest` and `highest` price come too, and the sum and count of their logs.
    """
    files = panel_files(task.workspace, dates)
    rows = value_of(pl.scan_parquet(files, glob=False), pl.len())
    runs = [files[run] for run in runs_of(len(files), rows // len(files) // 4)]
    return pl.concat(in_parts(task, partial(_sums_in, keys, priced), runs))


def _sums_in(keys: list[str], priced: bool, part: Part, files: list[Path]) -> pl.DataFrame:
    """Arrow groups by the codes that the files hold, in a third of the time that text takes."""
    figures = {"units": ("units", "sum")}
    if priced:
        figures |= {"lowest": ("price", "min"), "highest": ("price", "max")}
        figures |= {"logs": ("log", "sum"), "priced": ("log", "count")}
    stored = pq.read_schema(files[0]).names
    present = [name for name in keys if name in stored]

    def read(path: Path) -> pa.Table:
        with pq.ParquetFile(path, read_dictionary=present) as file:
            return file.read([*present, "date", "units", *["price"] * priced], use_threads=False)

    rows = pa.concat_tables(map(read, files)).unify_dictionaries()
    rows = rows.append_column("log", pc.ln(rows["price"])) if priced else rows
    sums = rows.group_by([*present, "date"], use_threads=False).aggregate(list(figures.values()))
    found = to_frame(sums).rename({"_".join(how): name for name, how in figures.items()})
    defaults = dict(zip(keys, (NO_PROMOTION, "all"), strict=False))
    return found.with_columns(
        pl.lit(text).alias(name) for name, text in defaults.items() if name not in present
    )
