"""The stored panel as the library's `Sales`, for the stages that fit or score a model."""

from dataclasses import replace
from datetime import date

import polars as pl

from dtrs_model.common.tables import plain_text, streamed
from dtrs_model.panel.layout import UNLABELLED, Layout
from dtrs_model.panel.sales import Sales
from dtrs_pipeline.readers.panel.drivers import IRI_DRIVERS
from dtrs_pipeline.runner.freshness import require
from dtrs_pipeline.runner.task import Task, table_of
from dtrs_pipeline.stages.data.extracts import extracts_of
from dtrs_pipeline.stages.data.labels import LABELS, MEMBER_LABELS, attributes_of, attributes_until
from dtrs_pipeline.stages.data.panel import MONTHLY_PANEL, panel_file, whole_panel
from dtrs_pipeline.stages.data.periods import panel_periods


def layout_of(task: Task) -> Layout:
    """Return the columns of the panel that the preset uses."""
    settings = task.settings
    names = whole_panel(task.workspace).collect_schema().names()
    if settings.forecast.preset == "paper":
        return replace(Layout.of(names, settings.context_modes).without_prices(), has_stock=False)
    # IRI's drivers are not stored, but told from the name of the promotion.
    has_iri_promotions = extracts_of(task.workspace).is_iri and "promotion" in names
    implied = list(IRI_DRIVERS) if has_iri_promotions else []
    drivers = dict.fromkeys([*implied, *settings.drivers])
    return Layout.of([*names, *implied], settings.context_modes, drivers)


def sales_of(task: Task, dates: list[date]) -> Sales:
    """Return a span of the panel's periods, under their gated labels."""
    require(task.workspace, (MONTHLY_PANEL, *LABELS))
    files = dict.fromkeys(task.workspace / panel_file(day) for day in dates)
    panel = pl.scan_parquet(list(files), glob=False)
    layout = layout_of(task)
    derived: dict[str, pl.Expr] = {}
    if set(IRI_DRIVERS) <= set(layout.drivers) - set(panel.collect_schema()):
        derived |= IRI_DRIVERS
    for mode, stage in MEMBER_LABELS.items():
        if label := layout.modes.get(mode):
            derived[label] = pl.col(mode).replace_strict(*table_of(task.workspace, stage))
    coverage = extracts_of(task.workspace).coverage
    sales = Sales(
        panel.with_columns(**derived).select(layout.columns),
        layout,
        coverage.calendar,
        dates,
        is_stored=True,
        derived=derived,
        attributes=attributes_of(task.workspace),
        are_finer=coverage.frequency.is_finer_than(coverage.calendar.period),
        later_days=coverage.later_days if dates[-1] == coverage.dates[-1] else 0,
    )
    return sales.during(dates)


def sales_known_at(task: Task, origin: date) -> Sales:
    """Return the sales up to an `origin`, with the labels and attributes that they had by then."""
    dates = [day for day in panel_periods(task.workspace) if day <= origin]
    sales = sales_of(task, dates)
    panel = whole_panel(task.workspace, dates).filter(pl.col("date") <= origin)
    labels = {}
    for mode in MEMBER_LABELS:
        if label := sales.layout.modes.get(mode):
            pairs = plain_text(streamed(panel.group_by(mode, label).agg(pl.max("date"))))
            latest = pairs.drop_nulls().sort("date", label).unique(mode, keep="last")
            labels[label] = pl.col(mode).replace_strict(*latest[mode, label], default=UNLABELLED)
    products = sales.counts("product")["product"]
    return replace(
        sales,
        rows=sales.rows.with_columns(**labels),
        derived={**sales.derived, **labels},
        attributes=attributes_until(task, products, sales.calendar.last_day(origin)),
    )


def actual_sales(task: Task, dates: list[date]) -> pl.LazyFrame:
    """Return the rows that happened in a span of periods, with zeros if missing rows mean that."""
    absent = task.settings.sales.absent
    # Whether a missing row is a zero depends on what the item sold in the other periods.
    needed = dates if absent == "unobserved" else list(panel_periods(task.workspace))
    return sales_of(task, needed).filled(absent).during(dates).rows
