"""`dtrs predict` and `dtrs recommend`: answers from the published model, without Dagster."""

import warnings
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from dtrs_model import DataWarning, InputError
from dtrs_model.decisions.demand.totals import totals_of
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.spelling import known_spellings, respelled, spelling_notice
from dtrs_model.uncertainty.levels import SPREAD_LEVEL, bound_names, quantile_name
from dtrs_pipeline.cli.display import messages, show_notice, show_table
from dtrs_pipeline.cli.output import check_output, hand_over
from dtrs_pipeline.cli.published import Published
from dtrs_pipeline.cli.questions import Answers, answered
from dtrs_pipeline.readers.lists.prices import price_list, recent_takings
from dtrs_pipeline.settings import ForecastSettings, Settings
from dtrs_pipeline.stages.forecasts.planning import planned_rows, unplaced_notice, with_promotion


def predict_plans(
    root: Path, paths: list[Path], chosen: dict[str, Any], answers: Answers, output: Path | None
) -> None:
    check_output(output, paths)
    published, plans, notices = Published.open(root), [], []
    check_output(output, published.inputs)
    if len(paths) > 1 and chosen:
        show_notice("Two plans are compared by their means, so they get no bounds or quantiles.")
    for path in paths:
        settings = published.as_now.updated(input={"plan": path}, forecast=chosen)
        rows, own = answered(partial(_planned, published, settings), answers)
        plans.append(with_promotion(rows))
        notices += [*own, *published.forecaster.fitted.failures_in(rows)]
    for notice in dict.fromkeys(notices):
        show_notice(notice)
    # The notices have said all that the library would warn of.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        if len(plans) == 1:
            _predict(published, plans[0], settings.forecast, output)
        else:
            _compare(published, plans, paths, output)


def _planned(
    published: Published, settings: Settings, answers: Answers
) -> tuple[pl.DataFrame, list[str]]:
    fitted = published.forecaster.fitted
    return planned_rows(published.workspace, settings.with_values(answers), fitted)


def _predict(
    published: Published, plan: pl.DataFrame, options: ForecastSettings, output: Path | None
) -> None:
    forecaster, levels = published.forecaster, options.levels
    answers = forecaster.predict(plan, [*levels, SPREAD_LEVEL], options.quantiles)
    for notice in unplaced_notice(answers.filter("unseen_group")[plan.columns]):
        show_notice(notice)
    weeks = ["exposure"] * forecaster.fitted.has_exposure
    bounds = [name for level in levels for name in bound_names(level)]
    weight = ["weight"] * ("weight" in plan.columns)
    columns = (
        *published.settings.modes,
        "date",
        *weeks,
        *(name for name in forecaster.fitted.layout.prices if name in plan.columns),
        "forecast",
        *weight,
        *bounds,
        *map(quantile_name, options.quantiles),
        "cold_start",
        "^(unusual_price|failed_test)$",
    )
    hand_over(forecaster.fitted.with_exposure(answers).select(columns), output)
    totals = totals_of(forecaster.fitted, answers, levels[-1:], ["all"]).drop("grouping", "key")
    messages.print(f"\n{totals['forecast'].sum():,.0f} units in all", style="bold")
    show_table(totals, messages)


def _compare(
    published: Published, plans: list[pl.DataFrame], paths: list[Path], output: Path | None
) -> None:
    table = published.forecaster.compare(*plans, regular=published.regular)
    hand_over(table, output)
    sums = pl.sum("^(other_)?(forecast|revenue)$|^(revenue_)?difference$")
    total = table.select(sums).row(0, named=True)

    def change(first: str, gain: str, unit: str) -> str:
        share = f" ({total[gain] / total[first]:+.1%})" if total[first] > 0 else ""
        return f"{total[gain]:+,.0f} {unit}{share}"

    changes = [change("forecast", "difference", "units")]
    if "revenue_difference" in total:
        changes.append(change("revenue", "revenue_difference", "in revenue"))
    messages.print(f"\n{paths[1]} against {paths[0]}: {', '.join(changes)}", style="bold")
    show_table(table.group_by("date").agg(sums).sort("date"), messages)


def recommend_products(
    root: Path, store: str, top: int, by: str | None, prices: Path | None, output: Path | None
) -> None:
    if prices and by == "units":
        raise InputError("--prices ranks by revenue. Leave out either it or --by units.")
    check_output(output, [prices] if prices else [])
    published, known = Published.open(root), None
    check_output(output, published.inputs)
    changes = known_spellings(pl.Series([store]), published.forecaster.fitted.spellings["store"])
    if changes:
        show_notice(spelling_notice("store", changes))
    store = changes.get(store, store)
    settings = published.as_now
    if prices:
        notes: list[str] = []
        listed = price_list(prices, settings, notes)
        known, respellings = respelled(listed, published.forecaster.fitted.spellings)
        for notice in (*notes, *respellings):
            show_notice(notice)
    elif by == "revenue":
        calendar, origin = published.forecaster.fitted.calendar, published.manifest.origin
        first = calendar.days_in(calendar.date_of(origin, 1 - calendar.span(YEAR)))[0]
        known = recent_takings(settings, first, calendar.days_in(origin)[-1] + timedelta(1))
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        ranked = published.forecaster.recommend(
            store, None, prices=known, regular=published.regular
        )
    for failure in published.forecaster.fitted.failures_in(ranked.head(top)):
        show_notice(failure)
    hand_over(ranked.head(top), output)
    if ranked.is_empty():
        show_notice(f"Store {store} has had every product that is on sale.")
        return
    messages.print("The forecast is of units in the next three months, without a promotion.")
    if known is not None and (unpriced := ranked["price"].null_count()):
        show_notice(f"{unpriced:,} of {len(ranked):,} products have no price, and come last.")
