"""Small plots of a stage's table, for the Dagster UI."""

from base64 import b64encode
from dataclasses import dataclass

import polars as pl

from dtrs_model.panel.calendar import Calendar
from dtrs_pipeline.runner.drawing import Kind, png
from dtrs_pipeline.side_process import SIDE_PROCESS


@dataclass(frozen=True)
class Plot:
    """A line or bars for each column of `table` but the first, which is the x axis."""

    title: str
    table: pl.DataFrame
    kind: Kind = "lines"


def axis(calendar: Calendar) -> pl.Expr:
    """Label a plot's x axis with the periods of `date`."""
    return pl.col("date").dt.strftime(calendar.key_format).alias(calendar.period)


def picture(plot: Plot) -> str:
    """Draw `plot` as a Markdown image that holds its own data."""
    image = SIDE_PROCESS.call(png, plot.title, plot.table.to_dict(as_series=False), plot.kind)
    return f"![{plot.title}](data:image/png;base64,{b64encode(image).decode()})"
