"""Small plots of a stage's table, for the Dagster UI."""

import base64
import io
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from dtrs_model.panel.calendar import Calendar

MOST_TICKS = 4
# A line of this many points or more has no markers, which would run together.
MOST_MARKERS = 200
# The share of the space between two labels that their bars fill.
BARS_WIDTH = 0.8
# Left, bottom, width and height, as shares. Fitting them to the labels would double the time.
AXES = (0.11, 0.17, 0.67, 0.72)


@dataclass(frozen=True)
class Plot:
    """A line or bars for each column of `table` but the first, which is the x axis."""

    title: str
    table: pl.DataFrame
    kind: Literal["lines", "bars"] = "lines"


def axis(calendar: Calendar) -> pl.Expr:
    """Label a plot's x axis with the periods of `date`."""
    return pl.col("date").dt.strftime(calendar.key_format).alias(calendar.period)


def picture(plot: Plot) -> str:
    """Draw `plot` as a Markdown image that holds its own data."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(6.4, 2.9), dpi=90)
    axes = figure.add_axes(AXES)
    x, *columns = plot.table.get_columns()
    if plot.kind == "bars":
        for number, column in enumerate(columns):
            width = BARS_WIDTH / len(columns)
            places = np.arange(len(x)) + (number + 0.5) * width - BARS_WIDTH / 2
            axes.bar(places, column.to_numpy(), width, label=column.name)
        axes.set_xticks(range(len(x)), x.to_list())
    else:
        marker = "." if len(x) < MOST_MARKERS else ""
        for column in columns:
            filled = column.is_not_null()
            axes.plot(x.filter(filled), column.filter(filled), marker=marker, label=column.name)
        axes.xaxis.set_major_locator(MaxNLocator(MOST_TICKS, integer=not x.dtype.is_float()))
    axes.set(title=plot.title, xlabel=x.name)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")

    image = io.BytesIO()
    figure.savefig(image, format="png")
    encoded = base64.b64encode(image.getvalue()).decode()
    return f"![{plot.title}](data:image/png;base64,{encoded})"
