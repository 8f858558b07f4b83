"""A budget: for each group and span of time, what has sold, what will, and what did last year.

    forecast = sold + demand + launches

With A, `lasting` and B of each period as in `sums.py`, the variance of a span has the parts

    items' own = sum(A - lasting) + sum(sqrt(lasting))^2
    shared     = (1 - r) sum(B) + r sum(sqrt(B))^2 + (c * launches)^2,

where r is `SHARED_SERIAL_CORRELATION` and c is `LAUNCH_ERROR`. Bounds follow from those two as they
do for one period, in `decisions/demand/totals.py`.
"""

from collections.abc import Iterable
from datetime import date
from typing import Literal, get_args

import polars as pl

from dtrs_model.common.errors import InputError
from dtrs_model.decisions.budget.launches import launches
from dtrs_model.decisions.budget.sums import PeriodSums, period_sums
from dtrs_model.decisions.demand.demand import Demand
from dtrs_model.decisions.demand.totals import DEGREES_OF_FREEDOM, bounds_of_sums
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.layout import SERIES
from dtrs_model.uncertainty.levels import bound_names

Over = Literal["period", "quarter", "horizon"]
# r: the correlation between two periods of the error that items share. Of 0, 0.25 and 0.5, this
# brought the 80% ranges nearest to 80% on the years before those that benchmarks.budgets hides,
# without leaving them too narrow.
SHARED_SERIAL_CORRELATION = 0.25
# c: the standard deviation of launches, as a share of them. They are few, and differ widely in
# size, but partly make up for the products that end. Set by judgement.
LAUNCH_ERROR = 0.3
# Until the history has a whole year, its errors cannot show what the other seasons bring, so the
# shared variance is this many times larger. It was chosen on the same years, cut to nine months.
UNSEEN_SEASON_FACTOR = 2.5
# What each figure is called, in units and in money.
NAMES = {
    "units": {"total": "forecast", "prefix": ""},
    "revenue": {"total": "revenue", "prefix": "revenue_"},
    "margin": {"total": "margin", "prefix": "margin_"},
}
OLD_MODEL = (
    "This model is from a dtrs that kept no past sales, so its budget lacks launches, what has "
    "sold, and last year. Fit it again, or use `dtrs run`."
)


def checked_groups(
    fitted: FittedForecaster, group_by: Iterable[str] | None, over: str
) -> list[str]:
    """Return the distinct columns to group by. Refuse those, or a span, that make no sense."""
    if over not in get_args(Over):
        raise InputError(f"over is {over!r}; use period, quarter or horizon.")
    names = list(dict.fromkeys([group_by] if isinstance(group_by, str) else group_by or ()))
    choices = [*SERIES, *filter(None, map(fitted.layout.modes.get, SERIES))]
    if unknown := [name for name in names if name not in choices]:
        raise InputError(f"The sales have no {unknown[0]} to group by. Use {', '.join(choices)}.")
    if len(fitted.past_sales) > 1 and "product" in names and {"store", "market"} & set(names):
        raise InputError(
            "The model of a large panel keeps no past sales by product and place together. Group "
            "by one of them, or use demand."
        )
    return names


def budget(demand: Demand, group_by: list[str], over: Over, levels: list[float]) -> pl.DataFrame:
    """Forecast all of `demand`, and return its budget."""
    parts = [period_sums(demand.fitted, rows, group_by) for _, rows in demand.batches([])]
    if not parts:
        raise InputError("Nothing is on sale within the horizon. Give a longer one, or a plan.")
    return budget_of(demand, PeriodSums.joined(parts), group_by, over, levels)


def budget_of(
    demand: Demand, sums: PeriodSums, group_by: list[str], over: Over, levels: list[float]
) -> pl.DataFrame:
    """Return the table of `Forecaster.budget`, from the `sums` of all periods of `demand`."""
    fitted = demand.fitted
    periods = _periods(fitted, demand.periods, over)
    measures = [name for name in NAMES if name in sums.groups.columns]
    keys = [*group_by, "span"]

    def by_span(rows: pl.DataFrame, on: str, **figures: pl.Expr) -> pl.DataFrame:
        rows = rows.join(periods.select(on, "span"), on, maintain_order="left")
        return rows.group_by(keys).agg(**figures)

    def named(part: str) -> dict[str, pl.Expr]:
        return {f"{measure}_{part}": pl.sum(measure) for measure in measures}

    moments = {name: each for measure in measures for name, each in _moments(measure).items()}
    parts = [by_span(sums.groups, "date", **moments)]
    added = launches(demand, sums.shelves)
    if added is not None:
        parts.append(by_span(added, "date", **named("launches")))
    if fitted.past_sales:
        past = fitted.past_sales[-1 if "product" in group_by else 0].table(fitted.modes)
        parts.append(by_span(past, "back", **named("sold")))
        past = past.rename({"back": "last_year_back"})
        parts.append(by_span(past, "last_year_back", **named("last_year")))

    figures = [*moments, *(n for part in ("launches", "sold", "last_year") for n in named(part))]
    table = pl.concat(
        [pl.DataFrame(schema=dict.fromkeys(figures, pl.Float64)), *parts], how="diagonal"
    )
    spans = periods.group_by("span").agg(
        periods=pl.len().cast(pl.Int64), has_last_year=pl.col("has_last_year").all()
    )
    table = table.group_by(keys).agg(pl.sum(*figures)).join(spans, "span").sort(keys)
    columns = [column for each in measures for column in _figures(fitted, table, each, levels)]
    return table.select(*group_by, pl.col("span").alias("date"), "periods", *columns)


def _periods(fitted: FittedForecaster, count: int, over: Over) -> pl.DataFrame:
    """Return each period's `date` and `span`, and how far `back` it and its like a year ago lie.

    A quarter that is under way begins with periods that are over.
    """
    calendar = fitted.calendar
    first_ahead = calendar.date(fitted.origin + 1)
    first = fitted.origin + 1
    if over == "quarter" and fitted.past_sales:
        quarter = date(first_ahead.year, first_ahead.month - (first_ahead.month - 1) % 3, 1)
        while first > (fitted.first_period or 0) and calendar.date(first - 1) >= quarter:
            first -= 1
    spans = {
        "period": pl.col("date"),
        "quarter": pl.col("date").dt.truncate("1q"),
        "horizon": pl.lit(first_ahead),
    }
    back = (fitted.origin - calendar.numbers()).cast(pl.Int64)
    last_year_back = back + calendar.year_before
    oldest = fitted.origin - (fitted.first_period or 0) if fitted.past_sales else -1
    return fitted.dates(first, fitted.origin + count).with_columns(
        span=spans[over],
        back=back,
        last_year_back=last_year_back,
        has_last_year=last_year_back.is_between(0, oldest),
    )


def _moments(measure: str) -> dict[str, pl.Expr]:
    """Sum the periods of a span into its demand, and the two parts of its variance."""
    variance, lasting, shared = (
        pl.col(f"{measure}_{part}") for part in ("variance", "lasting", "covariance")
    )
    r = SHARED_SERIAL_CORRELATION
    return {
        measure: pl.sum(measure),
        f"{measure}_own": (variance - lasting).sum() + lasting.sqrt().sum() ** 2,
        f"{measure}_shared": (1 - r) * shared.sum() + r * shared.sqrt().sum() ** 2,
    }


def _figures(
    fitted: FittedForecaster, table: pl.DataFrame, measure: str, levels: list[float]
) -> list[pl.Series | pl.Expr]:
    """Return the columns of a budget in units, or in money."""
    prefix = NAMES[measure]["prefix"]
    added = table[f"{measure}_launches"]
    sold = table[f"{measure}_sold"]
    to_come = (table[measure] + added).to_numpy()
    own = table[f"{measure}_own"].to_numpy()
    shared = table[f"{measure}_shared"].to_numpy()
    first_period = fitted.first_period
    if first_period is not None and fitted.origin - first_period + 1 < fitted.calendar.year_before:
        shared = UNSEEN_SEASON_FACTOR * shared
    shared = shared + (LAUNCH_ERROR * added.to_numpy()) ** 2
    # Student's t is scaled to unit variance here. Unscaled, it made the ranges too wide.
    shared = shared * (DEGREES_OF_FREEDOM - 2) / DEGREES_OF_FREEDOM
    total = (sold + to_come).alias(NAMES[measure]["total"])
    columns: list[pl.Series | pl.Expr] = [total]
    never_negative = fitted.model.never_negative and measure != "margin"
    for level in levels:
        lower, upper = bounds_of_sums(to_come, own, shared, level, never_negative)
        lower_name, upper_name = bound_names(level)
        columns.append((sold + lower.clip(max=to_come)).alias(prefix + lower_name))
        columns.append((sold + upper.clip(min=to_come)).alias(prefix + upper_name))
    last_year = pl.when("has_last_year").then(f"{measure}_last_year")
    return [
        *columns,
        last_year.alias(f"{prefix}last_year"),
        added.alias(f"{prefix}launches"),
        sold.alias(f"{prefix}sold"),
    ]
