"""The paper's Tables 2 and 3, its errors by period and its category plots, for any sales."""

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
    methods = comparison.choices["method"].to_list()
    overall = comparison.choices.join(
        scores.filter(grouping="all"), on="method", maintain_order="left"
    )
    gains = {f"r{name}": pl.col(name) / pl.first(name) - 1 for name in ("rmse", "mae")}
    errors = {
        name: by_period(scores, sales.calendar.period, name, methods) for name in ("rmse", "mae")
    }
    first_test = errors["mae"]["date"][0]
    categories = [
        {
            "name": rows["category"][0],
            "pictures": {
                own["method"][0]: pictures.fit_and_forecast(
                    own, own.filter(pl.col("date") >= first_test)
                )
                for own in rows.partition_by("method")
                if own["date"][-1] >= first_test
            },
        }
        for rows in comparison.means.partition_by("category")[:MOST_CHARTS]
    ]
    return render(
        "comparison.html",
        titles=TITLES,
        published=PUBLISHED,
        period=sales.calendar.period,
        dates=sales.dates,
        first_test=first_test,
        **_sizes(sales),
        overall=overall.with_columns(**gains),
        errors={name.upper(): pictures.lines(table) for name, table in errors.items()},
        categories=categories,
    )


def _sizes(sales: Sales) -> dict[str, object]:
    layout = sales.layout
    counts = streamed(sales.rows.select(pl.col(*layout.ids, *layout.labels).n_unique(), pl.len()))
    modes = [
        (m, counts[m][0], counts[label][0] if label else 1) for m, label in layout.modes.items()
    ]
    seasons = pl.DataFrame({"date": sales.dates}).select(sales.calendar.seasons()).n_unique()
    return {
        "modes": [*modes, (sales.calendar.period, len(sales.dates), seasons)],
        "records": counts["len"][0],
    }
