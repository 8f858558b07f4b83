"""`dtrs predict`: a plan forecast with the published model, or two plans compared."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from dtrs_model.decisions.demand.totals import totals_of
from dtrs_model.uncertainty.levels import STD_LEVEL, bound_names, quantile_name
from dtrs_pipeline.cli.display import messages, show_notice, show_table
from dtrs_pipeline.cli.output import check_output, hand_over
from dtrs_pipeline.cli.published import Published
from dtrs_pipeline.cli.questions import Answers, answered
from dtrs_pipeline.settings import ForecastSettings, Settings
from dtrs_pipeline.stages.forecasts.planning import planned_rows, unplaced_notice, with_promotion


def predict_plans(
    root: Path, paths: list[Path], chosen: dict[str, Any], answers: Answers, output: Path | None
) -> None:
    """Show or write the forecast of one plan, or the difference between two.

    `chosen` has the levels and quantiles that were asked for.
    """
    check_output(output, paths)
    published = Published.open(root)
    check_output(output, published.inputs)
    if len(paths) > 1 and chosen:
        show_notice("Two plans are compared by their means, so they get no bounds or quantiles.")
    plans = []
    notices = []
    for path in paths:
        settings = published.as_now.updated(input={"plan": path}, forecast=chosen)
        rows, reading_notices = answered(partial(_planned, published, settings), answers)
        plans.append(with_promotion(rows))
        notices += [*reading_notices, *published.forecaster.fitted.failures_in(rows)]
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
    fitted = published.forecaster.fitted
    levels = options.levels
    rows = published.forecaster.predict(plan, [*levels, STD_LEVEL], options.quantiles)
    for notice in unplaced_notice(rows.filter("unseen_group")[plan.columns]):
        show_notice(notice)
    columns = (
        *published.settings.modes,
        "date",
        *(["exposure"] if fitted.has_exposure else []),
        *(name for name in fitted.layout.prices if name in plan.columns),
        "forecast",
        *(["weight"] if "weight" in plan.columns else []),
        *(name for level in levels for name in bound_names(level)),
        *map(quantile_name, options.quantiles),
        "cold_start",
        "^(unusual_price|failed_test)$",
    )
    hand_over(fitted.with_exposure(rows).select(columns), output)
    totals = totals_of(fitted, rows, levels[-1:], ["all"]).drop("grouping", "key")
    messages.print(f"\n{totals['forecast'].sum():,.0f} units in all", style="bold")
    show_table(totals, messages)


def _compare(
    published: Published, plans: list[pl.DataFrame], paths: list[Path], output: Path | None
) -> None:
    first, second = plans
    table = published.forecaster.compare(first, second, regular=published.regular)
    hand_over(table, output)
    sums = pl.sum("^(other_)?(forecast|revenue|margin)$|^(revenue_|margin_)?difference$")
    total = table.select(sums).row(0, named=True)

    def change(base: str, gain: str, unit: str) -> str:
        share = f" ({total[gain] / total[base]:+.1%})" if total[base] > 0 else ""
        return f"{total[gain]:+,.0f} {unit}{share}"

    changes = [change("forecast", "difference", "units")]
    for measure in ("revenue", "margin"):
        if measure in total and not table[f"{measure}_difference"].has_nulls():
            changes.append(change(measure, f"{measure}_difference", f"in {measure}"))
    messages.print(f"\n{paths[1]} against {paths[0]}: {', '.join(changes)}", style="bold")
    show_table(table.group_by("date").agg(sums).sort("date"), messages)
    if published.forecaster.fitted.model.has_rivals:
        show_notice(
            "That leaves out what deals take from rivals and periods that the plans do not list. "
            "`dtrs choose-promotions` counts it."
        )
