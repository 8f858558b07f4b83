"""Adjustments of the history: periods to ignore, and a predecessor's sales."""

from dataclasses import replace
from datetime import date
from functools import partial
from itertools import groupby

import polars as pl

from dtrs_model.common.tables import DataFrame, streamed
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


def for_the_history(table: DataFrame, sales: Sales) -> pl.DataFrame:
    """Read the lines that change `sales`."""
    members = {mode: streamed(sales.rows.select(mode).unique())[mode] for mode in SERIES}
    lines = read_adjustments(table, sales.calendar, members, sales.are_finer)
    lines = lines.filter(in_history(members, sales.calendar.last_day(sales.dates[-1])))
    refuse_unmatched_history(sales, lines)
    return lines


def with_history_adjusted(sales: Sales, lines: pl.DataFrame, by_stock: bool) -> Sales:
    """Return `sales` that will apply `lines` once they are filled.

    With `by_stock`, for a model that reads `in_stock`, ignored rows are marked there instead of
    dropped. Their items then do not seem to have stopped selling.
    """
    if lines.is_empty():
        return sales
    return replace(sales, adjust=partial(_adjusted_history, lines=lines, by_stock=by_stock))


def refuse_unmatched_history(sales: Sales, lines: pl.DataFrame) -> None:
    """Refuse the lines that select none of the sales, or all of them."""
    columns = sales.layout.columns
    tests = {
        str(line.number): line.selects(columns, line.source)
        if line.action == "like"
        else line.selects(columns) & line.during
        for line in each_line(lines, sales.calendar, "like", "ignore")
    }
    if not tests:
        return
    shares = sales.rows.select(test.mean().alias(number) for number, test in tests.items())
    share = pl.Series(streamed(shares).row(0), dtype=pl.Float64)
    refuse_lines(lines.filter(share == 0), "match no sales", "Correct their ids and dates.")
    refuse_lines(lines.filter(share == 1), "select all of the sales", "Give ids or dates.")


def _adjusted_history(sales: Sales, lines: pl.DataFrame, by_stock: bool) -> Sales:
    rows = sales.rows
    layout = sales.layout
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


def _spliced(line: Line, target: pl.DataFrame, source: pl.DataFrame) -> pl.DataFrame:
    """Give the target the source's rows before the line's `first`, or else its own first sale."""
    selected = line.selects(target.columns)
    start = line.periods[0]
    if start == date.min:
        first_sale = target.filter(selected, pl.col("units") > 0).select(pl.min("date")).item()
        start = first_sale or date.max
    is_before = pl.col("date") < start
    copies = source.filter(line.selects(source.columns, line.source), is_before)
    return pl.concat([target.remove(selected, is_before), renamed(line, copies, target)])
