"""The origins and the horizon of `dtrs backtest`, as far as the user has left them open."""

from dataclasses import dataclass

import polars as pl

from dtrs_model import InputError
from dtrs_model.evaluation.against import OwnForecasts
from dtrs_model.evaluation.backtest import LEAST_HISTORY, history_lengths, possible_origins
from dtrs_model.panel.sales import Sales
from dtrs_pipeline.cli.display import show_notice

# Each origin costs a fit. These are as many as are made unasked.
USUAL_ORIGINS = 4
MOST_OWN_ORIGINS = 12


@dataclass(frozen=True)
class Origins:
    """The periods that each origin sees, and how many it forecasts."""

    lengths: list[int]
    horizon: int


def rolling(sales: Sales, count: int | None, horizon: int | None) -> Origins:
    """Place origins a horizon apart. As in a run's test, a third of the history comes first."""
    periods = len(sales.dates)
    period = sales.calendar.period
    least = max(periods // 3, LEAST_HISTORY)
    if periods <= LEAST_HISTORY:
        raise InputError(
            f"The sales cover {periods} complete {period}(s), and a backtest needs "
            f"{LEAST_HISTORY + 1}. Add more history."
        )
    if horizon is None:
        usual = sales.calendar.default_horizon
        horizon = min(usual, max(periods // 3, 1))
        if horizon < usual:
            show_notice(f"With {periods} {period}s of history, the horizon shrinks to {horizon}.")
    if count is None:
        count = min(max((periods - least) // horizon, 1), USUAL_ORIGINS)
    step = horizon
    if count > 1 and periods - count * horizon < min(least, max(horizon, LEAST_HISTORY)):
        step = max((periods - horizon - least) // (count - 1), 1)
    lengths = history_lengths(sales, horizon, count, step)
    if step < horizon:
        show_notice(f"So that {count} origins fit, they lie {step} {period}(s) apart.")
    return Origins(lengths, horizon)


def as_in(own: OwnForecasts, sales: Sales, count: int | None, horizon: int | None) -> Origins:
    """Take the latest origins of a user's own forecasts, and look as far ahead as those do."""
    calendar = sales.calendar
    ahead = calendar.numbers() - calendar.numbers(pl.col("origin"))
    usable = own.rows.filter(
        pl.col("origin").is_in(possible_origins(sales)),
        pl.col("date").is_in(sales.dates),
        ahead > 0,
    )
    if usable.is_empty():
        first, last = (own.rows["date"].sort()[at] for at in (0, -1))
        raise InputError(
            f"Your forecasts run from {calendar.key(first)} to {calendar.key(last)}, and the sales "
            f"from {calendar.key(sales.dates[0])} to {calendar.key(sales.dates[-1])}. Give "
            f"forecasts of {calendar.period}s that have sold, each with an origin before its date "
            f"and with at least {LEAST_HISTORY} {calendar.period}s of sales up to that."
        )
    origins = usable["origin"].unique().sort().to_list()
    chosen = origins[-(count or MOST_OWN_ORIGINS) :]
    if len(chosen) < len(origins) or len(chosen) < (count or 0):
        advice = " For more, give --origins." if count is None else ""
        show_notice(
            f"Your forecasts have {len(origins)} origin(s), and the last {len(chosen)} are tested."
            + advice
        )
    reach = usable.filter(pl.col("origin") >= chosen[0]).select(ahead.max()).item()
    horizon = horizon or reach
    return Origins(history_lengths(sales, horizon, chosen), horizon)
