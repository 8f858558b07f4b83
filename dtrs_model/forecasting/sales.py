"""Users' sales and plans, checked and brought to monthly rows."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import polars as pl
import pyarrow as pa

from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import (
    batches,
    column_names,
    is_pandas,
    refuse,
    refuse_blanks,
    refuse_non_numbers,
    streamed,
    text_of,
    to_lazy,
    to_polars,
    value_of,
)
from dtrs_model.panel.absent import Absent, with_zeros
from dtrs_model.panel.calendar import MONTH, Calendar, doubt_about, iso_dates
from dtrs_model.panel.layout import UNLABELLED, Context, Layout
from dtrs_model.panel.monthly import monthly_sales, refuse_odd_exposure, regular_promotion
from dtrs_model.panel.spelling import respelled
from dtrs_model.panel.tally import from_frame, tally
from dtrs_model.panel.weights import NO_CHANCES, are_chances


@dataclass(frozen=True)
class Sales:
    """A checked monthly panel, as a query, and the `months` that it has rows in."""

    rows: pl.LazyFrame
    layout: Layout
    months: list[date]
    from_pandas: bool

    def during(self, months: list[date]) -> "Sales":
        """Keep a run of the `months`."""
        rows = self.rows.filter(pl.col("date").is_between(months[0], months[-1]))
        return replace(self, rows=rows, months=months)

    def filled(self, absent: Absent) -> "Sales":
        return replace(self, rows=with_zeros(self.rows, self.layout)) if absent == "zero" else self


def read_sales(sales: Any, context: Context) -> Sales:
    """Return the complete months of daily, weekly or monthly `sales`."""
    layout = Layout.of(column_names(sales), context)
    lines = _typed(to_lazy(sales, layout.columns), layout)
    dates = streamed(lines.select("date").unique())["date"]
    if dates.is_empty():
        raise InputError("The sales table has no rows.")
    refuse_non_numbers(lines, "units")
    lines = _labelled(lines.cast({"units": pl.Float64}), layout)

    calendar, rows = Calendar.detect(dates), lines.with_columns(MONTH)
    if calendar.grain != "monthly":
        rows, layout = _by_month(lines, layout, calendar), replace(layout, has_exposure=True)
    months = sorted(set(dates.dt.month_start()) - {calendar.incomplete_month})
    if not months:
        raise InputError("The sales cover no complete month. Add more history.")
    if doubt := doubt_about(months):
        warnings.warn(doubt, stacklevel=4)
    return Sales(rows, layout, months, is_pandas(sales)).during(months)


def read_plan(plan: Any, layout: Layout, known: Mapping[str, Iterable[str]]) -> pl.DataFrame:
    """Return the rows to forecast, in the caller's order, dated the first of their month.

    Each has a `weight`, and its ids in their `known` spellings.
    """
    given = to_polars(plan, layout.keys, [*layout.labels, "exposure", "weight"])
    rows, notices = respelled(_typed(given.lazy(), layout).collect(), known)
    if "weight" in rows.columns and not are_chances(rows["weight"]):
        rows = rows.drop("weight")
        notices.append(NO_CHANCES)
    for notice in notices:
        warnings.warn(notice, stacklevel=4)
    rows = rows.with_columns(weight=rows["weight"].cast(pl.Float64) if "weight" in rows else 1.0)
    if "exposure" not in rows.columns and (rows["date"].dt.day() != 1).any():
        refuse(
            rows,
            pl.col("date").n_unique().over(*layout.ids, MONTH) > 1,
            "plan the same offer on several dates of one month",
            "Forecasts are monthly: give one row per month, with its weeks as exposure.",
        )
    return rows.with_columns(MONTH)


def _typed(rows: pl.LazyFrame, layout: Layout) -> pl.LazyFrame:
    schema, day = rows.collect_schema(), pl.col("date").dt.date()
    if not isinstance(schema["date"], pl.Date | pl.Datetime):
        text = pl.col("date").cast(pl.String)
        day = iso_dates(text, streamed(rows.select(text).unique())["date"])
        fix = "Give dates, or text such as 2024-01-31."
        refuse(rows.select("date"), day.is_null(), "have an unreadable date", fix)
    texts = [
        text_of(name, schema[name]) for name in (*layout.ids, *layout.labels) if name in schema
    ]
    rows = rows.with_columns(*texts, day)
    refuse_blanks(rows, layout.keys)
    if "exposure" in schema:
        refuse_odd_exposure(rows)
        rows = rows.cast({"exposure": pl.Float64})
    return rows


def _labelled(lines: pl.LazyFrame, layout: Layout) -> pl.LazyFrame:
    """Give a line without a label the one that its member has elsewhere."""
    for mode, label in layout.modes.items():
        if label is not None and value_of(lines, pl.col(label).null_count()):
            known = streamed(lines.group_by(mode).agg(pl.max(label).fill_null(UNLABELLED)))
            lines = lines.with_columns(pl.coalesce(label, pl.col(mode).replace_strict(*known)))
    return lines


def _by_month(lines: pl.LazyFrame, layout: Layout, calendar: Calendar) -> pl.LazyFrame:
    regular = None
    if "promotion" in layout.modes:
        regular = regular_promotion(streamed(lines.group_by("promotion").agg(lines=pl.len())))
    tallies = pa.concat_tables(tally(from_frame(batch), layout) for batch in batches(lines))
    return monthly_sales(tallies, layout, calendar, regular).drop("periods", "lines").lazy()
