"""The choice among a planner's options, in four steps.

1. `appraisal.py` forecasts each option alone.
2. `interactions.py` puts those forecasts together, through rivals and the dip after a deal.
3. `search.py` finds the best calendars by that.
4. The whole model forecasts those, since its trees follow no formula. The best is chosen.

An option's gain is the calendar's worth with it, less that without it and its fixed cost. Its
bounds allow for two errors, which add in squares: that of its lift, in all of its stores at once,
and that of the diversion from rivals.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import get_args

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Bools, Floats
from dtrs_model.common.errors import InputError, refuse_unless_whole
from dtrs_model.common.tables import refuse
from dtrs_model.decisions.promotions.appraisal import Appraisal, Measure
from dtrs_model.decisions.promotions.interactions import DealCalendar
from dtrs_model.decisions.promotions.options import NUMBER, Options
from dtrs_model.decisions.promotions.search import CalendarSearch
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.plans import FIXED_COST, OPTION
from dtrs_model.uncertainty.levels import bound_names, z_value

# That of the bounds of a gain, in percent.
COVERAGE = 80
# The whole model forecasts at most so many calendars, and fewer if those come to more rows.
MOST_CALENDARS = 32
MOST_ROWS = 500_000
# The standard error of the diversion d, which the model does not keep. Set by judgement.
# `python -m benchmarks.promotions choice` measures the coverage that results.
DIVERSION_ERROR = 0.03
STRAY_PRICE = "price outside those seen"


@dataclass(frozen=True)
class Choice:
    """The chosen `plan`, a row for each of the `options`, their joint `gain`, and any notices."""

    plan: pl.DataFrame
    options: pl.DataFrame
    gain: float
    notices: list[str]


def choose(
    fitted: FittedForecaster,
    options: Options,
    measure: Measure,
    most: int | None,
    regular: str | None,
    threads: int,
) -> Choice:
    """Choose for the most of a `measure`, with at `most` so many options in a period."""
    _refuse_unknown_worth(fitted, options, measure)
    if most is not None:
        refuse_unless_whole("max_per_period", most, 1)
    fixed_costs = options.fixed_costs if measure == "margin" else np.zeros(len(options))
    is_stray = options.stray_prices(fitted)
    appraisal = Appraisal(fitted, options, measure, regular, threads)

    @cache
    def value(numbers: frozenset[int]) -> float:
        chosen = np.isin(np.arange(len(options)), list(numbers))
        return appraisal.value(chosen) - float(fixed_costs[chosen].sum())

    search = CalendarSearch(
        DealCalendar(appraisal.cells, appraisal.changes, fixed_costs),
        _periods(fitted, options),
        ~is_stray,
        most,
    )
    affordable = int(np.clip(MOST_ROWS // (appraisal.rows + 1), 1, MOST_CALENDARS))
    found = [frozenset(np.flatnonzero(each).tolist()) for each in search.best(affordable)]
    # Of equals, the one with the fewest options.
    best = max(sorted([frozenset(), *found], key=len), key=lambda each: round(value(each), 6))
    chosen = np.isin(np.arange(len(options)), list(best))

    calendar = DealCalendar(appraisal.cells, appraisal.changes, fixed_costs)
    gain, overlapping = _gains(calendar, chosen)
    half_width = z_value(COVERAGE) * _standard_errors(appraisal, fixed_costs, chosen, gain)
    # Among few options, the whole model can give each gain too.
    if len(options) <= affordable:
        rests = [best - {number, *others} for number, others in enumerate(overlapping)]
        gain = np.array([value(rest | {n}) - value(rest) for n, rest in enumerate(rests)])

    outcomes = {
        "chosen": chosen,
        STRAY_PRICE: is_stray,
        "no gain": gain <= search.least_gain,
        "overlaps a chosen option": np.array(list(map(bool, overlapping))),
        "its period is full": (search.runs & search.full_periods(chosen)).any(axis=1),
    }
    lower, upper = bound_names(COVERAGE)
    figures = {"gain": gain, lower: gain - half_width, upper: gain + half_width}
    outcome = np.select(list(outcomes.values()), list(outcomes), "no clear gain")
    table = _described(options).with_columns(outcome=outcome, **figures)
    plan = options.plan_with(chosen).join(
        table[NUMBER, OPTION, *figures], NUMBER, "left", maintain_order="left"
    )
    return Choice(
        plan.select(OPTION, pl.exclude(OPTION, NUMBER)),
        table.sort(~pl.Series(chosen), -pl.col("gain"), NUMBER).drop(NUMBER),
        value(best) - value(frozenset()),
        _notices(options, measure, is_stray),
    )


def _refuse_unknown_worth(fitted: FittedForecaster, options: Options, measure: str) -> None:
    if measure not in get_args(Measure):
        raise InputError(f"maximize is {measure!r}; use margin, revenue or units.")
    if measure == "units":
        return
    if fitted.covariates.prices is None:
        raise InputError(f"The model has no prices, and so no {measure}. Maximize units instead.")
    if measure != "margin":
        return
    if not fitted.has_margin(options.rows):
        raise InputError(
            "A margin needs a cost. Add that column to the sales or the options, or maximize "
            "revenue or units."
        )
    rows = options.rows
    rows = rows.select(*fitted.layout.keys, cost=fitted.costs_of(rows, fitted.prices_of(rows)))
    fix = "Give it in the options or the sales."
    refuse(rows, pl.col("cost").is_null(), "of the options have no known cost", fix)


def _periods(fitted: FittedForecaster, options: Options) -> Bools:
    """Return (options, periods) when each one runs."""
    period = options.rows.select(fitted.calendar.numbers()).to_series().to_numpy()
    runs = np.zeros((len(options), np.ptp(period) + 1), bool)
    runs[options.rows[NUMBER].to_numpy(), period - period.min()] = True
    return runs


def _gains(calendar: DealCalendar, chosen: Bools) -> tuple[Floats, list[list[int]]]:
    """Return each option's gain beside the `chosen` ones, and which of those it would replace."""
    for option in np.flatnonzero(chosen).tolist():
        calendar.flip(option)
    gains = calendar.gains(range(len(chosen))) * np.where(chosen, -1, 1)
    overlapping = list(map(calendar.overlapping, range(len(chosen))))
    for option, others in enumerate(overlapping):
        if others:
            for other in others:
                calendar.flip(other)
            gains[option] = calendar.gains(range(option, option + 1))[0]
            for other in others:
                calendar.flip(other)
    return gains, overlapping


def _standard_errors(
    appraisal: Appraisal, fixed_costs: Floats, chosen: Bools, gain: Floats
) -> Floats:
    """Return how far each `gain` moves with a standard error of its lift, and of the diversion."""
    cells = appraisal.cells
    changes = appraisal.changes
    less_diverted = replace(cells, diversion=cells.diversion - DIVERSION_ERROR)
    moved = (
        DealCalendar(cells, changes, fixed_costs, z=1),
        DealCalendar(less_diverted, changes, fixed_costs),
    )
    return np.hypot(*(_gains(calendar, chosen)[0] - gain for calendar in moved))


def _described(options: Options) -> pl.DataFrame:
    spans = options.rows.group_by(NUMBER).agg(first=pl.min("date"), last=pl.max("date"))
    return spans.sort(NUMBER).select(NUMBER, options.names, "first", "last")


def _notices(options: Options, measure: Measure, is_stray: Bools) -> list[str]:
    notices = []
    if is_stray.any():
        notices.append(
            f"{is_stray.sum():,} option(s), such as {options.names.filter(is_stray)[0]}, have a "
            "price outside those that their product has had, and are not chosen."
        )
    if measure != "margin" and options.fixed_costs.any():
        notices.append(f"{FIXED_COST} counts only against margin, so here it has no effect.")
    return notices
