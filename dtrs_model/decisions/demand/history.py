"""Adjustments of the history: periods to ignore, and a predecessor's sales."""

from dataclasses import replace
from datetime import date
from functools import partial
from itertools import groupby
from typing import Any

import polars as pl

from dtrs_model.common.tables import streamed
from dtrs_model.decisions.demand.adjustments import (
    Line,
    each_line,
    identity,
    in_history,
    read_adjustments,
    refuse_lines,
)
from dtrs_model.decisions.demand.likes import line_by_line, renamed
from dtrs_model.panel.layout import IGNORED, IN_STOCK, SERIES
from dtrs_model.panel.sales import Sales


def for_the_history(table: Any, sales: Sales) -> pl.DataFrame:
    """Read the lines that change `sales`."""
    known = {mode: streamed(sales.rows.select(mode).unique())[mode] for mode in SERIES}
    lines = read_adjustments(table, sales.calendar, known, sales.are_finer)
    lines = lines.filter(in_history(known, sales.calendar.last_day(sales.dates[-1])))
    refuse_unmatched_history(sales, lines)
    return lines


def with_history_adjusted(sales: Sales, lines: pl.DataFrame, by_stock: bool) -> Sales:
    """Apply `lines` when the sales are filled. A model that heeds stock is told `by_stock`.

    For that one, ignored rows stay, so that their items do not seem to have fallen silent.
    """
    if lines.is_empty():
        return sales
    return replace(sales, adjust=partial(_adjusted_history, lines=lines, by_stock=by_stock))


def refuse_unmatched_history(sales: Sales, lines: pl.DataFrame) -> None:
    columns = sales.layout.columns
    tests = {
        str(line.number): line.selects(columns, line.source)
        if line.action == "like"
        else line.selects(columns) & line.during
        for line in each_line(lines, sales.calendar, "like", "ignore")
    }
    if not tests:
        return
    found = streamed(sales.rows.select(test.mean().alias(n) for n, test in tests.items())).row(0)
    share = pl.Series(found, dtype=pl.Float64)
    refuse_lines(lines.filter(share == 0), "match no sales", "Correct their ids and dates.")
    refuse_lines(lines.filter(share == 1), "select all of the sales", "Give ids or dates.")


def _adjusted_history(sales: Sales, lines: pl.DataFrame, by_stock: bool) -> Sales:
    rows, layout = sales.rows, sales.layout
    applied = each_line(lines, sales.calendar, "like", "ignore")
    for action, run in groupby(applied, lambda line: line.action):
        if action == "like":
            rows = line_by_line(rows, run, _spliced)
            continue
        ignored = pl.any_horizontal(line.selects(layout.columns) & line.during for line in run)
        if by_stock:
            stock = pl.col(IN_STOCK) if layout.has_stock else pl.lit(None, pl.Float64)
            rows = rows.with_columns(in_stock=pl.when(ignored).then(IGNORED).otherwise(stock))
            layout = replace(layout, has_stock=True)
        else:
            rows = rows.remove(ignored)
    identities = tuple(lines.select(identity(sales.calendar)).to_series())
    return replace(sales, rows=rows, layout=layout, adjustments=identities)


def _spliced(line: Line, own: pl.DataFrame, other: pl.DataFrame) -> pl.DataFrame:
    """Give the selection the other's rows up to `first`, or else up to its own first sale."""
    selected = line.selects(own.columns)
    cut = line.periods[0]
    if cut == date.min:
        cut = own.filter(selected, pl.col("units") > 0).select(pl.min("date")).item() or date.max
    before = pl.col("date") < cut
    copies = other.filter(line.selects(other.columns, line.source), before)
    return pl.concat([own.remove(selected, before), renamed(line, copies, own)])
