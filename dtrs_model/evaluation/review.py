"""Demand as it was forecast, against what then sold, and the items that need a look."""

import math
from collections.abc import Sequence
from datetime import date

import polars as pl

from dtrs_model.common.tables import Frame, streamed, value_of
from dtrs_model.decisions.demand.overlay import KEYS
from dtrs_model.panel.calendar import Calendar
from dtrs_model.panel.layout import SERIES

FORECASTS = ("forecast", "model_forecast", "lower_95", "upper_95")
# The limits below keep the list of exceptions short enough to read. They change no forecast, and
# were set by judgement.
# A change or a bias counts from this share of the units on, and from so many of them.
LARGE_SHARE = 0.25
LEAST_UNITS = 3
# A bias lasts if the forecast was off on one side in this many periods, and in this share of all.
# By chance, four errors in a row have one sign one time in eight.
LASTING_PERIODS = 4
LASTING_SHARE = 0.85
# The units of periods that were set aside count half after this long.
HALF_LIFE_MONTHS = 3
_UNITS = pl.col("units")
_FORECAST = pl.col("forecast")


def like_period(day: date, origin: date, first: date, calendar: Calendar) -> date:
    """Return the period whose sales seasonal naive takes, or `origin` if that is before `first`."""
    season = calendar.season_length
    ahead = calendar.number(day) - calendar.number(origin)
    like = calendar.date_of(day, -math.ceil(ahead / season) * season)
    return like if like >= first else origin


def against_sales(
    forecasts: pl.DataFrame, sold: pl.DataFrame, periods: pl.DataFrame
) -> pl.DataFrame:
    """Set `forecasts` against all that `sold` in `periods`: the `date`, `origin` and `like` one.

    An item that sold without a forecast, or the other way round, counts with a zero.
    """
    actual = sold.join(periods, "date", "semi")
    rows = forecasts.select(*KEYS, *FORECASTS).join(actual, KEYS, "full", coalesce=True)
    naive = sold.rename({"date": "like", "units": "seasonal_naive"})
    rows = rows.join(periods, "date").join(naive, [*SERIES, "like"], "left")
    figures = pl.col("units", *FORECASTS, "seasonal_naive").fill_null(0)
    return rows.select(*KEYS, "origin", figures).sort("date", *SERIES)


def accuracy(rows: Frame, by: Sequence[str] = ()) -> pl.DataFrame:
    """Sum up what `against_sales` gave. `model_wape` is the error before adjustments."""
    sold = pl.when(_UNITS.abs().sum() > 0).then(_UNITS.abs().sum())

    def wape(forecast: str) -> pl.Expr:
        return (pl.col(forecast) - _UNITS).abs().sum() / sold

    def bias(forecast: str) -> pl.Expr:
        return (pl.col(forecast) - _UNITS).sum() / sold

    figures = {
        "units": _UNITS.sum(),
        "forecast": _FORECAST.sum(),
        "wape": wape("forecast"),
        "model_wape": wape("model_forecast"),
        "naive_wape": wape("seasonal_naive"),
        "bias": bias("forecast"),
        "naive_bias": bias("seasonal_naive"),
        "coverage_95": _UNITS.is_between("lower_95", "upper_95").mean(),
    }
    # Rounded, because threads add in any order.
    figures = {name: figure.round(6) for name, figure in figures.items()}
    rows = rows.lazy()
    return streamed(rows.group_by(by).agg(**figures).sort(by) if by else rows.select(**figures))


def exceptions(
    changes: pl.DataFrame,
    scored: Frame,
    set_aside: pl.DataFrame,
    unreliable: pl.DataFrame,
    calendar: Calendar,
    origin: date,
) -> pl.DataFrame:
    """Return each item's `reason` for a look, the `units` at stake and a `detail`, largest first.

    Args:
        changes: Each item's `forecast` and its `last_run`, over the periods that both have.
        scored: As `against_sales` gives it.
        set_aside: The runs of periods that were not taken as demand.
        unreliable: The `forecast` of items whose kind failed its test.
        calendar: That of the dates.
        origin: The last period of the sales.
    """
    scored = scored.lazy()
    last_period = streamed(scored.filter(date=pl.lit(value_of(scored, pl.max("date")))))
    by_reason = [
        _changed(changes),
        _outside(last_period, calendar),
        _biased(scored, calendar),
        _set_aside(set_aside, calendar, origin),
        _listed(
            unreliable,
            pl.lit("failed its test"),
            _FORECAST,
            pl.lit("Forecasts of this kind were far off in their test"),
        ),
    ]
    return pl.concat(by_reason).sort(-_UNITS, *SERIES, "reason")


def _listed(rows: pl.DataFrame, reason: pl.Expr, units: pl.Expr, detail: pl.Expr) -> pl.DataFrame:
    return rows.select(*SERIES, reason=reason, units=units.abs().round(3), detail=detail)


def _whole(name: str) -> pl.Expr:
    return pl.col(name).round().cast(pl.Int64, strict=False)


def _is_large(gap: pl.Expr, size: pl.Expr) -> pl.Expr:
    """A Poisson count's standard deviation is its square root, so within two of those is chance."""
    return gap.abs() >= pl.max_horizontal(LARGE_SHARE * size, LEAST_UNITS, 2 * size.abs().sqrt())


def _changed(changes: pl.DataFrame) -> pl.DataFrame:
    """List the items whose demand has moved far since the last run."""
    gap = _FORECAST - pl.col("last_run")
    detail = pl.format(
        "Now {} units, against {} in the last run", *map(_whole, ("forecast", "last_run"))
    )
    large = changes.filter(_is_large(gap, pl.col("last_run")))
    return _listed(large, pl.lit("changed since the last run"), gap, detail)


def _outside(last: pl.DataFrame, calendar: Calendar) -> pl.DataFrame:
    """List the items whose sales in the `last` period lay outside their 95% interval."""
    day, made = (pl.col(name).dt.to_string(calendar.key_format) for name in ("date", "origin"))
    gap = _UNITS - _FORECAST
    above = pl.col("upper_95") < _UNITS
    outside = last.filter(above | (pl.col("lower_95") > _UNITS), gap.abs() >= LEAST_UNITS)
    side = pl.when(above).then(pl.lit("above")).otherwise(pl.lit("below"))
    figures = map(_whole, ("units", "forecast", "lower_95", "upper_95"))
    when = pl.lit({"month": "In ", "week": "In the week of ", "day": "On "}[calendar.period]) + day
    detail = pl.format(
        "{} it sold {}, against {} ({} to {}) forecast after {}", when, *figures, made
    )
    unforeseen = pl.format("{} it sold {}, without a forecast", when, _whole("units"))
    detail = pl.when(pl.col("model_forecast") == 0).then(unforeseen).otherwise(detail)
    return _listed(outside, pl.format("sold {} its range", side), gap, detail)


def _biased(scored: pl.LazyFrame, calendar: Calendar) -> pl.DataFrame:
    """List the items with a lasting bias. Only the errors of separate forecasts can show one."""
    gap = _FORECAST - _UNITS
    if value_of(scored, pl.n_unique("origin")) < LASTING_PERIODS:
        scored = scored.clear()
    items = scored.group_by(SERIES).agg(
        pl.sum("units", "forecast").round(6),
        high=(gap > 0).sum(),
        low=(gap < 0).sum(),
        periods=pl.len(),
        origins=pl.n_unique("origin"),
    )
    items = items.with_columns(same=pl.when(gap > 0).then("high").otherwise("low"))
    lasting = items.filter(
        pl.min_horizontal("same", "origins") >= LASTING_PERIODS,
        pl.col("same") >= LASTING_SHARE * pl.col("periods"),
        _is_large(gap, _UNITS),
    )
    side = pl.when(gap > 0).then(pl.lit("high")).otherwise(pl.lit("low"))
    text = f"Too {{}} in {{}} of the last {{}} {calendar.period}s: {{}} forecast, {{}} sold"
    detail = pl.format(text, side, "same", "periods", _whole("forecast"), _whole("units"))
    return _listed(streamed(lasting), pl.lit("lasting bias"), gap, detail)


def _set_aside(runs: pl.DataFrame, calendar: Calendar, origin: date) -> pl.DataFrame:
    """The older a run, the less it bears on the forecast, and the fewer units are at stake."""
    age = (calendar.number(origin) - calendar.numbers(pl.col("last"))) / calendar.per_month
    recency = 0.5 ** (age / HALF_LIFE_MONTHS)
    gap = (pl.col("demand") - _UNITS).abs()
    items = runs.group_by(*SERIES, "reason").agg(
        pl.sum("units", "demand").round(6),
        pl.max("first", "last").dt.to_string(calendar.key_format),
        stake=(gap * recency).sum(),
        times=pl.len(),
    )
    first, last = pl.col("first"), pl.col("last")
    span = pl.when(first == last).then(first).otherwise(pl.format("{} to {}", first, last))
    when = pl.when(pl.col("times") > 1).then(pl.format("{} times, last {}", "times", span))
    sums = pl.format(": sold {}, where about {} is usual", _whole("units"), _whole("demand"))
    detail = when.otherwise(span) + pl.when(pl.col("demand") > 0).then(sums).otherwise(pl.lit(""))
    return _listed(items, pl.col("reason"), pl.col("stake"), detail)
