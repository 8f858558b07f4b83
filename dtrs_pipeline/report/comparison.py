"""The paper's Tables 2 and 3, its errors by period and its category plots, for any sales."""

from datetime import date
from typing import Any

import polars as pl

from dtrs_model.common.tables import streamed
from dtrs_model.evaluation.comparison import Comparison
from dtrs_model.panel.calendar import Period
from dtrs_model.panel.sales import Sales
from dtrs_model.uncertainty.levels import BANDS, bound_names
from dtrs_pipeline.report.charts import COLOURS, Chart, band, chart, line
from dtrs_pipeline.report.scores import TITLES, by_period
from dtrs_pipeline.report.shell import page

# The categories that get charts.
MOST_CHARTS = 36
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
        {"name": means["category"][0], "charts": _chart_by_method(means, first_test, period)}
        for means in comparison.means.partition_by("category")[:MOST_CHARTS]
    ]
    return page(
        "comparison.html",
        titles=TITLES,
        published=PUBLISHED,
        period=period,
        dates=sales.dates,
        first_test=first_test,
        **_sizes(sales),
        overall=overall.with_columns(**relative),
        errors=[_error_chart(name, table, period) for name, table in errors.items()],
        categories=categories,
    )


def _error_chart(measure: str, errors: pl.DataFrame, period: Period) -> Chart:
    lines = [
        line(TITLES[method.name], errors["date"], method, colour)
        for method, colour in zip(errors.drop("date"), COLOURS, strict=False)
    ]
    return chart(measure.upper(), lines, period=period)


def _chart_by_method(means: pl.DataFrame, first_test: date, period: Period) -> list[Chart]:
    """Chart one category's `means` for each method, unless they end before the test."""
    charts = []
    for rows in means.partition_by("method"):
        fitted = rows.filter(pl.col("date") < first_test)
        test = rows.filter(pl.col("date") >= first_test)
        if test.is_empty():
            continue
        series = [
            line("Observed", rows["date"], rows["units"], "sales"),
            line("Fitted", fitted["date"], fitted["forecast"], dashed=True),
            line("Forecast", test["date"], test["forecast"]),
        ]
        if "upper_95" in test.columns and test["upper_95"].count():
            for level in BANDS:
                lower, upper = bound_names(level)
                series.append(band(f"{level:g}% interval", test["date"], test[lower], test[upper]))
        charts.append(chart(TITLES[rows["method"][0]], series, period=period))
    return charts


def _sizes(sales: Sales) -> dict[str, Any]:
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
