"""The paper's Tables 2 and 3, its errors by period and its category plots, for any sales."""

from datetime import date

import polars as pl

from dtrs_model.common.tables import streamed
from dtrs_model.evaluation.comparison import Comparison
from dtrs_model.panel.sales import Sales
from dtrs_pipeline.report import pictures
from dtrs_pipeline.report.page import render
from dtrs_pipeline.report.planner import MOST_CHARTS, TITLES, by_period

# The paper's RMSE and MAE, on the licensed IRI drug-store data.
PUBLISHED = {
    "dtrs_in": (12.504, 3.897),
    "dtrs_ar": (13.266, 4.075),
    "bptf": (16.571, 4.474),
    "rem": (13.679, 4.432),
}


def comparison_page(sales: Sales, comparison: Comparison, scores: pl.DataFrame) -> str:
    """Write the page. `sales` include the test periods."""
    period = sales.calendar.period
    methods = comparison.choices["method"].to_list()
    overall = comparison.choices.join(
        scores.filter(grouping="all"), on="method", maintain_order="left"
    )
    # Each method's error, relative to that of the first.
    relative = {f"r{name}": pl.col(name) / pl.first(name) - 1 for name in ("rmse", "mae")}
    errors = {name: by_period(scores, period, name, methods) for name in ("rmse", "mae")}
    first_test = errors["mae"]["date"][0]
    categories = [
        {"name": means["category"][0], "pictures": _picture_by_method(means, first_test)}
        for means in comparison.means.partition_by("category")[:MOST_CHARTS]
    ]
    return render(
        "comparison.html",
        titles=TITLES,
        published=PUBLISHED,
        period=period,
        dates=sales.dates,
        first_test=first_test,
        **_sizes(sales),
        overall=overall.with_columns(**relative),
        errors={name.upper(): pictures.lines(table) for name, table in errors.items()},
        categories=categories,
    )


def _picture_by_method(means: pl.DataFrame, first_test: date) -> dict[str, str]:
    """Draw one category's `means` for each method, unless they end before the test."""
    by_method = {}
    for rows in means.partition_by("method"):
        test = rows.filter(pl.col("date") >= first_test)
        if len(test):
            by_method[rows["method"][0]] = pictures.fit_and_forecast(rows, test)
    return by_method


def _sizes(sales: Sales) -> dict[str, object]:
    """Count the rows, and the members and subgroups of each mode and of time."""
    layout = sales.layout
    counts = streamed(sales.rows.select(pl.col(*layout.ids, *layout.labels).n_unique(), pl.len()))
    modes = [
        (mode, counts[mode][0], counts[label][0] if label else 1)
        for mode, label in layout.modes.items()
    ]
    seasons = pl.DataFrame({"date": sales.dates}).select(sales.calendar.seasons()).n_unique()
    return {
        "modes": [*modes, (sales.calendar.period, len(sales.dates), seasons)],
        "records": counts["len"][0],
    }
