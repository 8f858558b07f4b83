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
from dtrs_pipeline.runner.parts import TablePart, in_parts, part_slices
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
    # Only a few columns are read, so a part can have four times the usual rows.
    batches = [files[part] for part in part_slices(len(files), rows // len(files) // 4)]
    return pl.concat(in_parts(task, partial(_sums_in, keys, priced), batches))


def _sums_in(keys: list[str], priced: bool, part: TablePart, files: list[Path]) -> pl.DataFrame:
    """Arrow groups by the codes that the files hold, in a third of the time that text takes."""
    stored = pq.read_schema(files[0]).names
    present = [name for name in keys if name in stored]
    columns = [*present, "date", "units"]
    figures = {"units": ("units", "sum")}
    if priced:
        columns.append("price")
        figures |= {"lowest": ("price", "min"), "highest": ("price", "max")}
        figures |= {"logs": ("log", "sum"), "priced": ("log", "count")}

    def read(path: Path) -> pa.Table:
        with pq.ParquetFile(path, read_dictionary=present) as file:
            return file.read(columns, use_threads=False)

    rows = pa.concat_tables(map(read, files)).unify_dictionaries()
    if priced:
        rows = rows.append_column("log", pc.ln(rows["price"]))
    grouped = rows.group_by([*present, "date"], use_threads=False).aggregate(list(figures.values()))
    sums = to_frame(grouped).rename({"_".join(how): name for name, how in figures.items()})
    # The keys are a mode and perhaps its label. A panel may lack the promotion, or any label.
    defaults = dict(zip(keys, (NO_PROMOTION, "all"), strict=False))
    return sums.with_columns(
        pl.lit(text).alias(name) for name, text in defaults.items() if name not in present
    )
