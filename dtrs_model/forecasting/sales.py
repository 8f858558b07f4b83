"""Users' sales and plans, checked and brought to monthly rows."""

from dataclasses import replace
from typing import Any

import polars as pl

from dtrs_model.errors import InputError
from dtrs_model.panel.absent import Absent, with_zeros
from dtrs_model.panel.calendar import MONTH, Calendar
from dtrs_model.panel.layout import UNLABELLED, Context, Layout
from dtrs_model.panel.monthly import monthly_sales, regular_promotion
from dtrs_model.panel.tally import from_frame, tally
from dtrs_model.tables import (
    as_text,
    refuse,
    refuse_blanks,
    refuse_non_numbers,
    to_polars,
)


def read_sales(
    sales: Any, context: Context, absent: Absent = "unobserved"
) -> tuple[pl.DataFrame, Layout]:
    """Return the monthly panel of daily, weekly or monthly `sales`, and its layout."""
    layout = Layout.of(getattr(sales, "columns", ()), context)
    lines = _typed(to_polars(sales, layout.columns), layout)
    if lines.is_empty():
        raise InputError("The sales table has no rows.")
    refuse_non_numbers(lines, "units")
    lines = lines.with_columns(pl.col("units").cast(pl.Float64))
    for mode, label in layout.modes.items():
        if label is not None and lines[label].has_nulls():
            known = pl.col(label).cast(pl.String)
            lines = lines.with_columns(
                pl.coalesce(known, known.max().over(mode), pl.lit(UNLABELLED))
            )

    calendar, rows = Calendar.detect(lines["date"]), lines.with_columns(MONTH)
    if calendar.grain != "monthly":
        regular = None
        if "promotion" in layout.modes:
            regular = regular_promotion(lines.group_by("promotion").agg(lines=pl.len()))
        tallies = tally(from_frame(lines), layout)
        rows = monthly_sales(tallies, layout, calendar, regular).drop("lines")
    if calendar.incomplete_month is not None:
        rows = rows.filter(pl.col("date") < calendar.incomplete_month)
    if rows.is_empty():
        raise InputError("The sales cover no complete month. Add more history.")
    layout = replace(layout, has_exposure="exposure" in rows.columns)
    return with_zeros(rows, layout) if absent == "zero" else rows, layout


def read_plan(plan: Any, layout: Layout) -> pl.DataFrame:
    """Return the rows to forecast, in the caller's order, dated the first of their month."""
    rows = _typed(to_polars(plan, layout.keys, [*layout.labels, "exposure"]), layout)
    if "exposure" not in rows.columns and (rows["date"].dt.day() != 1).any():
        refuse(
            rows,
            pl.col("date").n_unique().over(*layout.ids, MONTH) > 1,
            "plan the same offer on several dates of one month",
            "Forecasts are monthly: give one row per month, with its weeks as exposure.",
        )
    return rows.with_columns(MONTH)


def _typed(rows: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    texts = [as_text(rows[name]) for name in (*layout.ids, *layout.labels) if name in rows.columns]
    rows = rows.with_columns(*texts, _as_dates(rows["date"]))
    refuse_blanks(rows, layout.keys)
    if "exposure" in rows.columns:
        refuse_non_numbers(rows, "exposure")
        fix = "Exposure is the weeks that the offer ran; drop offers that did not run."
        refuse(rows, pl.col("exposure") <= 0, "have an exposure of zero or less", fix)
    return rows


def _as_dates(column: pl.Series) -> pl.Series:
    if isinstance(column.dtype, pl.Date | pl.Datetime):
        return column.dt.date()
    dates = column.cast(pl.String).str.to_date("%Y-%m-%d", strict=False)
    fix = "Give dates, or text such as 2024-01-31."
    refuse(column.to_frame(), pl.lit(dates.is_null()), "have an unreadable date", fix)
    return dates
