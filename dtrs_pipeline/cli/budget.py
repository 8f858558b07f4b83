"""`dtrs budget`: all that will sell, by group and span of time, from the published model."""

from pathlib import Path
from typing import Any

import polars as pl

from dtrs_model.common.workers import thread_pool
from dtrs_model.decisions.budget.budget import OLD_MODEL, Over, budget, checked_groups
from dtrs_pipeline.cli.display import messages, results, show_notice
from dtrs_pipeline.cli.output import check_output, hand_over
from dtrs_pipeline.cli.published import Published


def show_budget(
    root: Path, group_by: list[str], over: Over, chosen: dict[str, Any], output: Path | None
) -> None:
    """Show or write the table of `Forecaster.budget`, under the published plan and adjustments.

    `chosen` has the levels that were asked for.
    """
    published = Published.open(root)
    check_output(output, published.inputs)
    levels = published.settings.updated(forecast=chosen).forecast.levels
    fitted = published.forecaster.fitted
    names = checked_groups(fitted, group_by, over)
    if not fitted.past_sales:
        show_notice(OLD_MODEL)
    with thread_pool(published.settings.forecast.n_jobs) as threads:
        table = budget(published.demand(threads), names, over, levels)
    if "product" in names:
        table = published.described(table)

    is_on_screen = output is None and results.is_terminal
    # So that a row fits on a line.
    hand_over(table.drop("^(revenue|margin)_.*$") if is_on_screen else table, output)
    messages.print(f"\n{_in_all(table)}")


def _in_all(table: pl.DataFrame) -> str:
    units, sold, launches = table.select(pl.sum("forecast", "sold", "launches")).row(0)
    text = f"{units:,.0f} units in all"
    last_year = table["last_year"].sum()
    if last_year and not table["last_year"].has_nulls():
        text += f", which is {units / last_year - 1:+.1%} on last year"
    text += "."
    if sold:
        text += f" Of those, {sold:,.0f} have sold already."
    if launches:
        text += f" Products that are not known yet add {launches:,.0f}, or {launches / units:.1%}."
    return text
