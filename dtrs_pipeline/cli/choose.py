"""`dtrs choose-promotions`: the best calendar among some options, by the published model."""

import warnings
from functools import partial
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.common.workers import thread_pool
from dtrs_model.decisions.promotions.appraisal import Measure
from dtrs_model.decisions.promotions.choice import choose
from dtrs_model.decisions.promotions.options import Options
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_pipeline.cli.display import messages, results, show_notice, show_table
from dtrs_pipeline.cli.output import SHOWN_ROWS, check_output, hand_over
from dtrs_pipeline.cli.published import Published
from dtrs_pipeline.cli.questions import Answers, answered
from dtrs_pipeline.stages.forecasts.planning import planned_rows


def choose_among(
    root: Path,
    path: Path,
    measure: Measure,
    most: int | None,
    answers: Answers,
    output: Path | None,
    by_option: bool,
) -> None:
    """Show each option's gain, and write the chosen plan. Options lie over the plan in force."""
    check_output(output, [path])
    published = Published.open(root)
    check_output(output, published.inputs)
    fitted = published.forecaster.fitted
    table, notices = answered(partial(_read_options, published, path), answers)
    demand = published.demand()
    if len(demand.lines):
        notices.append("The gains are the model's own. Your adjustments do not change them.")
    if demand.plan is None:
        notices.append(
            "No plan is in force, so each option is set against business as usual, with its usual "
            "deals. To set it against regular prices, run with a plan of those."
        )
    for notice in (*notices, *fitted.failures_in(table)):
        show_notice(notice)

    plan = None if demand.plan is None else _as_plan(fitted, demand.plan)
    try:
        options = Options.of(fitted, table, _as_plan(fitted, table), plan)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    with thread_pool(published.settings.forecast.n_jobs) as threads:
        choice = choose(fitted, options, measure, most, published.regular, threads)
    for notice in choice.notices:
        show_notice(notice)

    if by_option or (output is None and results.is_terminal):
        hand_over(choice.options, output)
    else:
        hand_over(choice.plan, output)
        show_table(choice.options.head(SHOWN_ROWS), messages)
    count = (choice.options["outcome"] == "chosen").sum()
    messages.print(
        f"\n{count:,} of {len(options):,} option(s) are chosen. Together they add "
        f"{choice.gain:,.0f} in {measure}."
    )


def _read_options(
    published: Published, path: Path, answers: Answers
) -> tuple[pl.DataFrame, list[str]]:
    settings = published.as_now.updated(input={"plan": path}).with_values(answers)
    fitted = published.forecaster.fitted
    return planned_rows(published.workspace, settings, fitted, as_options=True)


def _as_plan(fitted: FittedForecaster, rows: pl.DataFrame) -> pl.DataFrame:
    """Keep a plan's own columns. The notices have said all that this would warn of."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return fitted.read_plan(rows)
