"""Adjustments of the history: periods to ignore, and a predecessor's sales."""

from dataclasses import replace
from datetime import date
from functools import partial
from typing import Any

import polars as pl

from dtrs_model.common.tables import streamed
from dtrs_model.forecasting.planning.adjustments import (
    Line,
    each_line,
    identity,
    in_history,
    read_adjustments,
    refuse_lines,
)
from dtrs_model.forecasting.sales import Sales
from dtrs_model.panel.layout import IGNORED, IN_STOCK, SERIES, STANDARD_MODES


def for_the_history(table: Any, sales: Sales) -> pl.DataFrame:
    """Read the lines that change `sales`."""
    known = {mode: streamed(sales.rows.select(mode).unique())[mode] for mode in SERIES}
    lines = read_adjustments(table, sales.calendar, known).filter(
        in_history(known, sales.dates[-1])
    )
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
        str(line.number): line.source(columns)
        if line.action == "like"
        else line.selects(columns) & line.during
        for line in each_line(lines, "like", "ignore")
    }
    if not tests:
        return
    found = streamed(sales.rows.select(test.mean().alias(n) for n, test in tests.items())).row(0)
    share = pl.Series(found, dtype=pl.Float64)
    refuse_lines(lines.filter(share == 0), "match no sales", "Correct their ids and dates.")
    refuse_lines(lines.filter(share == 1), "select all of the sales", "Give ids or dates.")


def _adjusted_history(sales: Sales, lines: pl.DataFrame, by_stock: bool) -> Sales:
    rows, layout = sales.rows, sales.layout
    for line in each_line(lines, "like", "ignore"):
        own = line.selects(layout.columns)
        if line.action == "like":
            rows = _spliced(rows, line, layout.columns)
        elif by_stock:
            stock = pl.col(IN_STOCK) if layout.has_stock else pl.lit(None, pl.Float64)
            rows = rows.with_columns(
                in_stock=pl.when(own & line.during).then(IGNORED).otherwise(stock)
            )
            layout = replace(layout, has_stock=True)
        else:
            rows = rows.remove(own & line.during)
    applied = tuple(lines.select(identity()).to_series())
    return replace(sales, rows=rows, layout=layout, adjustments=applied)


def _spliced(rows: pl.LazyFrame, line: Line, columns: list[str]) -> pl.LazyFrame:
    """Give the line's member the other's rows up to `first`, or else up to its own first sale."""
    mode, label = line.mode, STANDARD_MODES[line.mode]
    own = rows.filter(pl.col(mode) == line.selection[mode])
    facts = streamed(
        own.select(pl.col("date").filter(pl.col("units") > 0).min(), pl.max(f"^{label}$"))
    )
    cut = line.first if line.first > date.min else facts["date"].item() or date.max
    before, names = pl.col("date") < cut, {mode: line.selection[mode]}
    names |= {label: facts[label].item()} if label in columns and facts[label].count() else {}
    copies = rows.filter(line.source(columns), before)
    copies = copies.with_columns(pl.lit(name).alias(column) for column, name in names.items())
    return pl.concat([rows.remove(line.selects(columns), before), copies])
